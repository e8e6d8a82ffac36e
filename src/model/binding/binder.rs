//! From statements and data to a graph: says what each name is, and which rows each observation has.

use std::collections::HashMap;
use std::sync::Arc;

use crate::deadline::Deadline;
use crate::error::Error;
use crate::model::blocks::MOST_PARAMETERS;
use crate::model::bound::{BoundModel, ColumnKind, Core, Group, GroupedParameter, Observation};
use crate::model::data::{Data, MISSING};
use crate::model::dates;
use crate::model::graph::functions::Function;
use crate::model::graph::{Dependencies, Id, Node};
use crate::model::language::parsed::Model;
use crate::model::language::syntax::{Item, Postfix, Statement};

/// Definitions that may wait for one another.
const DEEPEST: usize = 200;

/// Each further one takes fifty times as long.
const MOST_NESTED_INTEGRALS: usize = 3;

/// Each observation's label, left side and right side, and each definition with its name.
type Statements<'a> = (Vec<(&'a str, Option<&'a Postfix>, Id)>, Vec<(&'a String, Id)>);

pub(crate) struct Binder<'a> {
    pub model: &'a Model,
    pub data: &'a Data,
    /// The model that was fitted, whose parameters hold for the new rows too.
    pub fitted: Option<&'a Core>,
    pub core: Core,
    /// None while one is being built.
    definitions: HashMap<&'a str, Option<Id>>,
    depth: usize,
    /// Of the integrals around what is being built, the outermost first.
    variables: Vec<&'a str>,
    pub states: StateNodes<'a>,
    /// Whether the runs have the inputs and the doses of the fitted model.
    pub keeps_schedule: bool,
    /// Whether it has the parameters of all groups that were fitted, or only of those in its rows.
    pub keeps_levels: bool,
    /// On a left side, the name of a state means its column.
    is_left: bool,
}

impl Model {
    /// Takes the names that `data` has as columns, and all others as parameters.
    ///
    /// # Errors
    /// If a column that the model needs is absent, a left side is not finite, no row is complete, or
    /// there is no parameter. There may be 500, and those by the largest group count only once.
    pub fn bind(&self, data: &Data) -> Result<BoundModel, Error> {
        Binder::new(self, data, None).finish()
    }
}

impl BoundModel {
    /// The same model and parameters on other rows, which need no left sides. If those have no columns
    /// for the inputs and the doses of differential equations, each run keeps its own.
    ///
    /// # Errors
    /// If a column of the right sides is absent, or a row is in a group that has no parameters.
    pub fn at(&self, data: &Data) -> Result<Self, Error> {
        let driving = self.driving_columns();
        if driving.is_empty() || driving.iter().any(|name| data.numbers(name).is_some()) {
            return self.rebound(data, false);
        }
        let empty = vec![f64::NAN; data.rows()?];
        self.at_times(
            &driving.iter().fold(data.clone(), |data, name| data.with_numbers(name, &empty[..])),
        )
    }

    /// The same, and each run keeps its inputs and doses whatever the data say.
    pub(crate) fn at_times(&self, data: &Data) -> Result<Self, Error> {
        self.rebound(data, self.has_schedule())
    }

    pub(crate) fn has_schedule(&self) -> bool {
        self.core.system.as_ref().is_some_and(|it| !it.inputs.is_empty() || !it.doses.is_empty())
    }

    fn rebound(&self, data: &Data, keeps_schedule: bool) -> Result<Self, Error> {
        let binder = Binder::new(&self.core.model, data, Some(&self.core));
        Ok(Binder { keeps_schedule, ..binder }.finish()?.within(&self.deadline))
    }
}

impl<'a> Binder<'a> {
    pub fn new(model: &'a Model, data: &'a Data, fitted: Option<&'a Core>) -> Self {
        Self {
            model,
            data,
            fitted,
            core: Core::new(model.clone(), data.clone()),
            definitions: HashMap::new(),
            depth: 0,
            variables: Vec::new(),
            states: StateNodes::new(model),
            keeps_schedule: false,
            keeps_levels: true,
            is_left: false,
        }
    }

    pub fn build(&mut self, items: &'a Postfix) -> Result<Id, Error> {
        let mut stack: Vec<Id> = Vec::new();
        for item in items {
            let id = match item {
                Item::Number(number) => self.core.graph.number(*number),
                Item::Name(name) => self.name(name)?,
                Item::Member { name, columns, is_quoted: true } if self.is_level(name, columns) => {
                    self.member(name, &columns[0])
                }
                Item::Member { name, columns, .. } => self.grouped(name, Some(columns))?,
                Item::Is { column, text } => self.comparison(column, text)?,
                Item::Rate { .. } | Item::Initial { .. } | Item::Held(_) | Item::Steady => {
                    self.of_states(item)?
                }
                Item::Call(function) => self.call(*function, &mut stack),
                Item::Integral { integrand, variable } => {
                    let limits = stack.split_off(stack.len() - 2);
                    self.integral(integrand, variable, [limits[0], limits[1]])?
                }
            };
            stack.push(id);
        }
        Ok(stack[0])
    }

    fn call(&mut self, function: Function, stack: &mut Vec<Id>) -> Id {
        let arguments = stack.split_off(stack.len() - function.arguments());
        self.core.graph.call(function, &arguments)
    }

    fn integral(
        &mut self,
        integrand: &'a Postfix,
        variable: &'a str,
        limits: [Id; 2],
    ) -> Result<Id, Error> {
        let level = self.variables.len();
        refuse_unless!(
            level != MOST_NESTED_INTEGRALS,
            "over {MOST_NESTED_INTEGRALS} integrals are inside one another"
        );
        // A definition may use the variable, so those that are finished are built anew.
        let outer = self.definitions.clone();
        self.definitions.retain(|_, id| id.is_none());
        self.variables.push(variable);
        let integrand = self.build(integrand)?;
        self.variables.pop();
        self.definitions = outer;
        Ok(self.core.graph.integral(level as u8, integrand, limits))
    }

    pub fn name(&mut self, name: &'a str) -> Result<Id, Error> {
        if let Some(level) = self.variables.iter().rposition(|variable| *variable == name) {
            return Ok(self.core.graph.variable(level as u8));
        }
        if let Some(right) = self.model.definition(name) {
            return self.definition(name, right);
        }
        if let Some(state) = self.states.index(name).filter(|_| !self.is_left) {
            return Ok(self.core.graph.state(state));
        }
        let was_column = self.fitted.map(|fitted| {
            fitted.columns.iter().any(|it| it.name == name && it.kind != ColumnKind::Test)
        });
        match self.data.shared_numbers(name).filter(|_| was_column != Some(false)) {
            Some(values) => Ok(self.core.column(name, ColumnKind::Numbers, values.clone())),
            None if was_column == Some(true) => Err(self.data.lacks(name)),
            None if name == "pi" => Ok(self.core.graph.number(std::f64::consts::PI)),
            None if was_column.is_none() && self.data.has_labels(name) => Err(input_error!(
                "the column {name:?} is text: compare it with a value in quotes, or write A[{name}] for a parameter for each value"
            )),
            None => match dates::literal(name)? {
                Some(days) => Ok(self.core.graph.number(days)),
                None => self.grouped(name, None),
            },
        }
    }

    pub fn required_column(&mut self, name: &str, kind: ColumnKind) -> Result<Id, Error> {
        let values = self.data.shared_numbers(name).ok_or_else(|| self.data.lacks(name))?;
        Ok(self.core.column(name, kind, values.clone()))
    }

    fn definition(&mut self, name: &'a str, right: &'a Postfix) -> Result<Id, Error> {
        match self.definitions.get(name) {
            Some(Some(id)) => return Ok(*id),
            Some(None) => refuse!("the definition of {name:?} depends on itself"),
            None if self.depth >= DEEPEST => {
                refuse!("over {DEEPEST} definitions wait for later ones: put each before its use");
            }
            None => self.definitions.insert(name, None),
        };
        self.depth += 1;
        let solving = self.states.solving.take();
        let id = self.build(right)?;
        self.states.solving = solving;
        self.depth -= 1;
        self.definitions.insert(name, Some(id));
        Ok(id)
    }

    fn comparison(&mut self, column: &str, text: &str) -> Result<Id, Error> {
        let labels = self.data.labels(column)?;
        let wanted = labels.names.iter().position(|name| name == text);
        // New rows may well lack a value, but in a fit it is a slip of the pen.
        if wanted.is_none()
            && self.fitted.is_none()
            && !(self.data.is_filtered() && self.model.clock().is_some())
        {
            let known: Vec<String> =
                labels.names.iter().take(12).map(|name| format!("{name:?}")).collect();
            refuse!(
                "no row has {text:?} in the column {column:?}; its values begin: {}",
                known.join(", ")
            );
        }
        let test = |code: &u32| {
            if *code == MISSING { f64::NAN } else { f64::from(wanted == Some(*code as usize)) }
        };
        Ok(self.core.column(
            column,
            ColumnKind::Test,
            Arc::new(labels.codes.iter().map(test).collect()),
        ))
    }

    fn grouped(&mut self, name: &str, group: Option<&[String]>) -> Result<Id, Error> {
        if group.is_some() && self.model.definition(name).is_some() {
            refuse!("{name:?} is a definition, so it cannot have a value for each group");
        }
        let group = group.map(|columns| self.group(columns)).transpose()?;
        let grouped_parameters = &mut self.core.grouped_parameters;
        let index = grouped_parameters
            .iter()
            .position(|grouped| grouped.name == name && grouped.level.is_none())
            .unwrap_or(grouped_parameters.len());
        if index == grouped_parameters.len() {
            grouped_parameters.push(GroupedParameter {
                name: name.to_owned(),
                group,
                first: 0,
                level: None,
            });
        }
        refuse_unless!(
            grouped_parameters[index].group == group,
            "the parameter {name:?} must have the same group wherever it is written, or none"
        );
        let dependencies = Dependencies {
            on_parameters: true,
            on_groups: group.is_some(),
            ..Dependencies::default()
        };
        Ok(self.core.graph.leaf(Node::GroupedParameter(index), dependencies))
    }

    pub fn group(&mut self, columns: &[String]) -> Result<usize, Error> {
        if let Some(index) = self.core.groups.iter().position(|group| group.columns == columns) {
            return Ok(index);
        }
        let (levels, codes) = self.data.joined_labels(columns)?.in_use();
        self.core.groups.push(Group { columns: columns.to_vec(), levels, codes });
        Ok(self.core.groups.len() - 1)
    }

    pub fn build_statements(&mut self) -> Result<Statements<'a>, Error> {
        let (mut sides, mut defined) = (Vec::new(), Vec::new());
        let integrands = self.model.integrands();
        // The right sides first, so that the parameters have the order in which they are written.
        for statement in self.model.statements.iter() {
            match statement {
                Statement::Observation { left, label, right } => {
                    let right = self.build(right)?;
                    sides.push((label.as_str(), Some(left), right));
                }
                Statement::Definition { name, .. } if integrands.contains(name.as_str()) => {}
                Statement::Definition { name, right } => {
                    defined.push((name, self.definition(name, right)?))
                }
                other => self.build_in_order(other)?,
            }
        }
        Ok((sides, defined))
    }

    pub fn finish(mut self) -> Result<BoundModel, Error> {
        let rows = self.data.rows()?;
        let (mut sides, defined) = self.build_statements()?;
        self.system()?.map_or(Ok(()), |system| self.add_experiment(system))?;
        let required = self.model.required();
        for state in self.states.names.clone().into_iter().filter(|state| !required.contains(state))
        {
            let was_observed =
                self.fitted.map(|fitted| fitted.observed_states.iter().any(|it| it == state));
            if was_observed.unwrap_or(self.data.numbers(state).is_some()) {
                sides.push((state, None, self.name(state)?));
                self.core.observed_states.push(state.to_owned());
            }
        }
        refuse_unless!(
            !sides.is_empty(),
            "the model observes nothing: add a statement such as \"y = a*x + b\", or name a state like its column"
        );
        let mut observations = Vec::new();
        for (label, left, right) in sides {
            observations.push(self.observation(label, left, right, rows)?);
        }
        self.keep_used_levels(&observations)?;
        self.core.check_runs(&observations)?;
        self.core.set_resolutions(&observations, self.fitted);
        self.name_parameters(&observations)?;
        let mut core = self.core;
        core.derived = defined
            .into_iter()
            .filter_map(|(name, id)| core.derived(name, id, &observations))
            .collect();
        core.written = core.graph.nodes.len();
        for observation in observations.iter_mut().chain(&mut core.derived) {
            observation.derivatives = core.graph.derivatives(observation.root);
        }
        core.system.iter_mut().for_each(|system| system.differentiate(&mut core.graph));
        let (core, observations) = (Arc::new(core), observations.into());
        Ok(BoundModel { core, observations, refinement: 0, deadline: Deadline::default() })
    }

    /// Without a left side, `label` is a state that is observed in the column of its name.
    fn observation(
        &mut self,
        label: &str,
        left: Option<&'a Postfix>,
        right: Id,
        rows: usize,
    ) -> Result<Observation, Error> {
        let left = match left {
            _ if self.fitted.is_some() => None,
            Some(left) => Some(self.left_side(left)?),
            None => Some(self.required_column(label, ColumnKind::Numbers)?),
        };
        let mut observation = self.core.observation(label, right, left, rows);
        observation.values = match left {
            Some(left) => self.core.evaluate(left, &observation.rows, &[]),
            None => vec![f64::NAN; observation.rows.len()],
        };
        if observation.rows.is_empty() && left.is_some() {
            let empty =
                self.core.columns.iter().find(|it| it.values.iter().all(|value| value.is_nan()));
            let cause =
                empty.map_or(String::new(), |it| format!(": the column {:?} is empty", it.name));
            refuse!("no row has all the values that {label:?} needs{cause}");
        }
        match observation.values.iter().position(|value| left.is_some() && !value.is_finite()) {
            Some(index) => Err(Error::Row {
                row: observation.rows[index],
                fault: format!("the left side of the formula is {}", observation.values[index]),
            }),
            None => Ok(observation),
        }
    }

    fn left_side(&mut self, left: &'a Postfix) -> Result<Id, Error> {
        self.is_left = true;
        let id = self.build(left);
        self.is_left = false;
        let id = id?;
        match self.core.graph.grouped_parameters([id]).first() {
            Some(&grouped) => Err(self.data.lacks(&self.core.grouped_parameters[grouped].name)),
            None if self.core.graph.dependencies[id].on_columns
                && !self.core.graph.dependencies[id].on_states =>
            {
                Ok(id)
            }
            None => Err(input_error!("the left side of the formula must name a column")),
        }
    }

    /// Keeps the levels that some observation has, or for new rows those that were fitted.
    fn keep_used_levels(&mut self, observations: &[Observation]) -> Result<(), Error> {
        for (number, group) in self.core.groups.iter_mut().enumerate() {
            let users = observations.iter().filter(|it| it.groups.contains(&number));
            let mut rows = users.flat_map(|observation| &observation.rows);
            let fitted =
                self.fitted.and_then(|it| it.groups.iter().find(|it| it.columns == group.columns));
            // A new run needs no parameters of its own unless they are by run.
            let has_parameters =
                self.core.grouped_parameters.iter().any(|grouped| grouped.group == Some(number));
            let levels: Vec<String> = match fitted.filter(|_| has_parameters && self.keeps_levels) {
                Some(fitted) => fitted.levels.clone(),
                None => {
                    let mut is_used = vec![false; group.levels.len()];
                    rows.clone().for_each(|row| is_used[group.codes[*row] as usize] = true);
                    group
                        .levels
                        .iter()
                        .zip(is_used)
                        .filter(|it| it.1)
                        .map(|it| it.0.clone())
                        .collect()
                }
            };
            let index: HashMap<&String, u32> = levels.iter().zip(0..).collect();
            let codes: Vec<u32> =
                group.levels.iter().map(|it| index.get(it).copied().unwrap_or(MISSING)).collect();
            if let Some(&row) = rows.find(|row| codes[group.codes[**row] as usize] == MISSING) {
                let level = &group.levels[group.codes[row] as usize];
                return Err(Error::Row {
                    row,
                    fault: format!("the fit had no {level:?} in the column {:?}", group.name()),
                });
            }
            group
                .codes
                .iter_mut()
                .for_each(|code| *code = codes.get(*code as usize).copied().unwrap_or(MISSING));
            group.levels = levels;
        }
        Ok(())
    }

    fn name_parameters(&mut self, observations: &[Observation]) -> Result<(), Error> {
        let used = self.core.graph.grouped_parameters(
            observations
                .iter()
                .map(|it| it.root)
                .chain(self.core.system.iter().flat_map(|it| it.roots())),
        );
        let Core { grouped_parameters, groups, parameters, .. } = &mut self.core;
        for (index, GroupedParameter { name, group, first, .. }) in
            grouped_parameters.iter_mut().enumerate().filter(|it| it.1.level.is_none())
        {
            refuse_unless!(
                used.contains(&index),
                "{name:?} is no column, and no observation depends on it, so it cannot be fitted"
            );
            *first = parameters.len();
            match group {
                Some(group) => parameters
                    .extend(groups[*group].levels.iter().map(|level| format!("{name}[{level}]"))),
                None => parameters.push(name.clone()),
            }
        }
        refuse_unless!(
            !parameters.is_empty(),
            "the formula has no parameter: every name in it is a column"
        );
        self.place_members(&used)?;
        let counted = self.core.choose_blocks();
        refuse_unless!(
            counted <= MOST_PARAMETERS,
            "the formula has {counted} parameters, which is more than the limit of {MOST_PARAMETERS}; those that have a value for each level of its largest group count only once"
        );
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Part {
    Rate,
    Initial,
}

pub(crate) struct StateNodes<'a> {
    pub names: Vec<&'a str>,
    /// An initial value that is only known from a solve is kept in a further state, which never
    /// changes. These are their initial values, after the `names`.
    pub remembered: Vec<(usize, Id)>,
    /// The state whose equation is being built, and what stands for its rate there.
    pub solving: Option<(usize, Id)>,
    /// None while one is being built.
    pub built: HashMap<(Part, usize), Option<Id>>,
}

impl<'a> StateNodes<'a> {
    pub fn new(model: &'a Model) -> Self {
        Self { names: model.states(), remembered: Vec::new(), solving: None, built: HashMap::new() }
    }

    pub fn index(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|state| *state == name)
    }
}
