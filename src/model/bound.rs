//! A model together with its data.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::data::{Data, MISSING};
use super::dynamics::system::OdeSystem;
use super::experiment::Experiment;
use super::graph::program::Program;
use super::graph::{Dependencies, Id, Node, SharedGraph};
use super::language::parsed::Model;
use super::language::syntax::distinct;
use crate::deadline::Deadline;
use crate::error::{Error, some_names};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ColumnKind {
    Numbers,
    /// As an input of differential equations, it keeps each row's value until the next.
    Held,
    /// The outcome of comparing the column of that name with text. It is held too.
    Test,
}

#[derive(Debug)]
pub(crate) struct Column {
    pub name: String,
    pub kind: ColumnKind,
    pub values: Arc<Vec<f64>>,
}

#[derive(Debug)]
pub(crate) struct Group {
    /// Each combination of their labels is a level.
    pub columns: Vec<String>,
    pub levels: Vec<String>,
    /// Each row's level.
    pub codes: Vec<u32>,
}

impl Group {
    pub fn name(&self) -> String {
        self.columns.join(",")
    }
}

/// A parameter as it is written. It has one member for each level of its group, or just one if it
/// has no group.
#[derive(Clone, Debug)]
pub(crate) struct GroupedParameter {
    pub name: String,
    pub group: Option<usize>,
    /// The index of its first parameter.
    pub first: usize,
    /// For one member such as `K["old"]`, its level. It stands for that parameter in derived values, under an index after
    /// those of all parameters.
    pub level: Option<String>,
}

/// The parts of a bound model that do not depend on the choice of rows.
#[derive(Debug)]
pub(crate) struct Core {
    pub model: Model,
    pub data: Data,
    pub graph: SharedGraph,
    /// The nodes before this are the model as written; the rest are derivatives.
    pub written: usize,
    pub columns: Vec<Column>,
    pub groups: Vec<Group>,
    pub grouped_parameters: Vec<GroupedParameter>,
    pub parameters: Vec<String>,
    /// For each such further index, the parameter that it stands for.
    pub aliases: Vec<usize>,
    /// The group whose levels are the [blocks](super::blocks) of the Jacobian.
    pub block_group: Option<usize>,
    /// The definitions that depend on parameters alone, with a row for each level of their group.
    pub derived: Vec<Observation>,
    pub system: Option<OdeSystem>,
    /// The states that are observed for having a column's name.
    pub observed_states: Vec<String>,
}

/// One statement `left = right`, on the rows that have all it needs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Observation {
    /// The left side, as written.
    pub label: String,
    /// The rows of the data, counted from 0.
    pub rows: Vec<usize>,
    /// The left side in each; NaN in a model from [`BoundModel::at`].
    pub values: Vec<f64>,
    /// The columns of numbers that the right side reads.
    pub columns: Vec<String>,
    /// The columns that it reads as labels.
    pub labels: Vec<String>,
    /// Those that the right side reads, as indices.
    pub(crate) groups: Vec<usize>,
    pub(crate) root: Id,
    /// Unless these are new rows.
    pub(super) left: Option<Id>,
    pub(crate) derivatives: Vec<(Node, Id)>,
    /// For the right side alone and with all its derivatives. Curves with one graph share them.
    pub(super) programs: Arc<[OnceLock<Arc<Program>>; 2]>,
}

impl Observation {
    pub(super) fn on_rows(&self, rows: Vec<usize>, values: Vec<f64>) -> Self {
        Self {
            label: self.label.clone(),
            rows,
            values,
            columns: self.columns.clone(),
            labels: self.labels.clone(),
            groups: self.groups.clone(),
            derivatives: self.derivatives.clone(),
            programs: self.programs.clone(),
            ..*self
        }
    }
}

/// A [`Model`] on its [`Data`]. Its values come observation by observation, and in each row by row.
#[derive(Clone, Debug)]
pub struct BoundModel {
    pub(super) core: Arc<Core>,
    pub(crate) observations: Arc<[Observation]>,
    /// How many times the usual accuracy of its differential equations has been raised.
    pub(crate) refinement: u8,
    /// After it, a long evaluation gives NaN.
    pub(crate) deadline: Deadline,
}

impl BoundModel {
    /// The names of the parameters, in the order in which they are written.
    pub fn parameters(&self) -> &[String] {
        &self.core.parameters
    }

    /// What is observed, and in which rows.
    pub fn observations(&self) -> &[Observation] {
        &self.observations
    }

    /// The left sides, which the predictions should match.
    pub fn observed(&self) -> Vec<f64> {
        self.left_sides().into_owned()
    }

    /// The same, without a copy where there is one observation.
    pub(crate) fn left_sides(&self) -> Cow<'_, [f64]> {
        match &self.observations[..] {
            [only] => Cow::Borrowed(&only.values),
            all => all.iter().flat_map(|observation| &observation.values).copied().collect(),
        }
    }

    pub(super) fn check_count(&self, found: usize) -> Result<(), Error> {
        match self.parameters() {
            names if names.len() == found => Ok(()),
            names => Err(input_error!(
                "there are {found} values, but the parameters are: {}",
                some_names(names)
            )),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.observations.iter().map(|observation| observation.rows.len()).sum()
    }

    /// The row of the data behind the value at `index`.
    pub(crate) fn row(&self, index: usize) -> usize {
        self.observations.iter().flat_map(|it| &it.rows).nth(index).copied().unwrap_or(0)
    }

    /// Only the values at these indices, which must rise.
    pub(crate) fn subset(&self, indices: &[usize]) -> Self {
        let mut end = 0;
        let narrow = |whole: &Observation| {
            let first = end;
            end += whole.rows.len();
            let kept = indices.iter().filter(|index| (first..end).contains(index));
            let (rows, values) =
                kept.map(|index| (whole.rows[index - first], whole.values[index - first])).unzip();
            whole.on_rows(rows, values)
        };
        Self { observations: self.observations.iter().map(narrow).collect(), ..self.clone() }
    }

    pub(crate) fn within(&self, deadline: &Deadline) -> Self {
        Self { deadline: deadline.clone(), ..self.clone() }
    }

    /// With its differential equations solved at this level of accuracy.
    pub(crate) fn refined(&self, refinement: u8) -> Self {
        Self { refinement, ..self.clone() }
    }

    /// The experiment of its differential equations.
    pub(crate) fn experiment(&self) -> Option<&Experiment> {
        self.core.system.as_ref().map(|system| &system.experiment)
    }

    /// Whether a row gives its differential equations an input or a dose.
    #[cfg(feature = "cli")]
    pub(crate) fn is_driven_by(&self, row: usize) -> bool {
        self.experiment().and_then(|it| it.rows[row]).is_some_and(|it| it.is_driving)
    }

    /// The columns of numbers that give its differential equations their inputs and doses.
    pub(crate) fn driving_columns(&self) -> Vec<&str> {
        let Some(system) = &self.core.system else { return Vec::new() };
        let of_doses = system.doses.iter().flat_map(|dose| &dose.columns);
        let columns = system.inputs.iter().chain(of_doses).map(|it| &self.core.columns[*it]);
        let is_setting =
            |name: &&str| self.observations.iter().any(|it| it.columns.iter().any(|it| it == name));
        let numbers = columns.filter(|it| it.kind != ColumnKind::Test).map(|it| it.name.as_str());
        distinct(numbers.filter(|name| !is_setting(name)))
    }

    /// With no rows in any observation but the one at `index`.
    pub(crate) fn only(&self, index: usize) -> Self {
        let first: usize = self.observations[..index].iter().map(|it| it.rows.len()).sum();
        self.subset(&(first..first + self.observations[index].rows.len()).collect::<Vec<_>>())
    }

    /// The derived values as a model of their own.
    pub(crate) fn derived(&self) -> Self {
        Self { observations: self.core.derived[..].into(), ..self.clone() }
    }

    pub(crate) fn derived_names(&self) -> Vec<String> {
        let core = &self.core;
        let names = core.derived.iter().flat_map(|derived| {
            let levels = core.data.levels(&derived.labels);
            derived.rows.iter().map(move |row| match &levels {
                Some(levels) => format!("{}[{}]", derived.label, levels.get(*row)),
                None => derived.label.clone(),
            })
        });
        names.collect()
    }
}

impl Core {
    pub(super) fn new(model: Model, data: Data) -> Self {
        Self {
            model,
            data,
            graph: SharedGraph::default(),
            written: 0,
            columns: Vec::new(),
            groups: Vec::new(),
            grouped_parameters: Vec::new(),
            parameters: Vec::new(),
            aliases: Vec::new(),
            block_group: None,
            derived: Vec::new(),
            system: None,
            observed_states: Vec::new(),
        }
    }

    pub(super) fn column(&mut self, name: &str, kind: ColumnKind, values: Arc<Vec<f64>>) -> Id {
        let known = self
            .columns
            .iter()
            .position(|it| it.name == name && it.kind == kind && kind != ColumnKind::Test);
        let index = known.unwrap_or_else(|| {
            self.columns.push(Column { name: name.to_owned(), kind, values });
            self.columns.len() - 1
        });
        self.graph
            .leaf(Node::Column(index), Dependencies { on_columns: true, ..Dependencies::default() })
    }

    /// The parameters and their aliases.
    pub fn variables(&self) -> usize {
        self.parameters.len() + self.aliases.len()
    }

    /// The parameter that one of those is.
    pub fn parameter(&self, variable: usize) -> usize {
        variable.checked_sub(self.parameters.len()).map_or(variable, |alias| self.aliases[alias])
    }

    /// The value of each of those, from the `point` of the parameters.
    pub fn with_aliases(&self, point: &[f64]) -> Vec<f64> {
        (0..self.variables()).map(|variable| point[self.parameter(variable)]).collect()
    }

    pub fn has_integrals(&self) -> bool {
        self.graph.dependencies.iter().any(|it| it.on_integrals)
    }

    /// The indices of a grouped parameter's members.
    pub fn members(&self, grouped: usize) -> Range<usize> {
        let GroupedParameter { first, group, .. } = self.grouped_parameters[grouped];
        first..first + group.map_or(1, |group| self.groups[group].levels.len())
    }

    /// Its member for `row`, unless its label is missing there.
    #[inline]
    pub fn member(&self, grouped: usize, row: usize) -> Option<usize> {
        let GroupedParameter { first, group, .. } = self.grouped_parameters[grouped];
        let code = group.map_or(0, |group| self.groups[group].codes[row]);
        (code != MISSING).then_some(first + code as usize)
    }

    /// The value of a column or a parameter.
    #[inline]
    pub fn leaf(&self, node: Node, row: usize, point: &[f64]) -> f64 {
        match node {
            Node::Column(column) => self.columns[column].values[row],
            Node::GroupedParameter(grouped) => {
                self.member(grouped, row).map_or(f64::NAN, |index| point[index])
            }
            _ => f64::NAN,
        }
    }

    /// The columns and the groups that the `roots` read.
    pub(super) fn inputs(&self, roots: impl IntoIterator<Item = Id>) -> (Vec<&Column>, Vec<usize>) {
        let (mut columns, mut groups) = (Vec::new(), Vec::new());
        for id in self.graph.parts(roots) {
            match self.graph.nodes[id] {
                Node::Column(column) => columns.push(&self.columns[column]),
                Node::State(_) => groups.extend(self.system.as_ref().and_then(|it| it.runs)),
                Node::GroupedParameter(grouped) => {
                    groups.extend(self.grouped_parameters[grouped].group)
                }
                _ => {}
            }
        }
        groups.sort_unstable();
        groups.dedup();
        (columns, groups)
    }

    /// Those of the first `rows` in which the `roots` miss nothing.
    pub(super) fn complete_rows(
        &self,
        roots: impl IntoIterator<Item = Id>,
        rows: usize,
    ) -> Vec<usize> {
        let (columns, groups) = self.inputs(roots);
        let mut complete: Vec<usize> = (0..rows).collect();
        columns.iter().for_each(|column| complete.retain(|row| !column.values[*row].is_nan()));
        groups
            .iter()
            .for_each(|group| complete.retain(|row| self.groups[*group].codes[*row] != MISSING));
        complete
    }

    /// Without its values and derivatives.
    pub(super) fn observation(
        &self,
        label: &str,
        root: Id,
        left: Option<Id>,
        rows: usize,
    ) -> Observation {
        let roots = self.with_equations(root);
        let (mut columns, groups) = self.inputs(roots.clone());
        // A measured input is no setting of a row: it belongs to the whole run.
        let inputs = self
            .system
            .iter()
            .filter(|_| self.graph.dependencies[root].on_states)
            .flat_map(|it| &it.inputs);
        columns.retain(|column| {
            !inputs.clone().any(|input| std::ptr::eq(*column, &self.columns[*input]))
        });
        let named = |is_test: bool| {
            columns
                .iter()
                .filter(move |it| (it.kind == ColumnKind::Test) == is_test)
                .map(|it| it.name.as_str())
        };
        let owned = |names: Vec<&str>| names.into_iter().map(str::to_owned).collect();
        let grouping = groups.iter().flat_map(|it| &self.groups[*it].columns).map(String::as_str);
        Observation {
            label: label.to_owned(),
            rows: self.complete_rows(roots.into_iter().chain(left), rows),
            values: Vec::new(),
            columns: owned(distinct(named(false))),
            labels: owned(distinct(grouping.chain(named(true)))),
            groups,
            root,
            left,
            derivatives: Vec::new(),
            programs: Arc::default(),
        }
    }

    /// A definition as a derived value, if it depends on parameters alone.
    pub(super) fn derived(
        &self,
        name: &str,
        root: Id,
        observations: &[Observation],
    ) -> Option<Observation> {
        let Dependencies { on_parameters: true, on_columns: false, .. } =
            self.graph.dependencies[root]
        else {
            return None;
        };
        let mut derived = self.observation(name, root, None, 0);
        derived.rows = match self.data.levels(&derived.labels) {
            None => vec![0],
            Some(levels) => {
                let mut firsts = vec![None; levels.names.len()];
                let has_members = |row: &&usize| {
                    derived.groups.iter().all(|it| self.groups[*it].codes[**row] != MISSING)
                };
                for &row in observations.iter().flat_map(|it| &it.rows).filter(has_members) {
                    firsts[levels.codes[row] as usize].get_or_insert(row);
                }
                firsts.into_iter().flatten().collect()
            }
        };
        derived.values = vec![f64::NAN; derived.rows.len()];
        Some(derived)
    }
}
