//! What a fit may ask of a bound model, besides its values.

use super::bound::{BoundModel, ColumnKind, Core, Observation};
use super::data::Data;
use super::graph::{Binary, Id, Node};

impl BoundModel {
    pub(crate) fn data(&self) -> &Data {
        &self.core.data
    }

    #[cfg(feature = "plot")]
    pub(crate) fn text(&self) -> &str {
        &self.core.model.text
    }

    /// The graph with its columns and groups, for the search for starts, which reads the formula itself.
    pub(crate) fn formula(&self) -> &Core {
        &self.core
    }

    pub(crate) fn has_groups(&self) -> bool {
        !self.core.groups.is_empty()
    }

    pub(crate) fn column_index(&self, name: &str) -> Option<usize> {
        self.core.columns.iter().position(|it| it.name == name && it.kind == ColumnKind::Numbers)
    }

    /// Whether any right side reads a column of numbers.
    pub(crate) fn varies(&self) -> bool {
        self.observations.iter().any(|observation| !observation.columns.is_empty())
    }

    /// The column of times, if an observation reads a state.
    pub(crate) fn time(&self, observation: &Observation) -> Option<&str> {
        let system = self
            .core
            .system
            .as_ref()
            .filter(|_| self.core.graph.dependencies[observation.root].on_states)?;
        Some(&self.core.columns[system.time].name)
    }

    /// That, or else the only column of numbers that it reads.
    pub(crate) fn predictor<'a>(&'a self, observation: &'a Observation) -> Option<&'a str> {
        let only = if let [name] = &observation.columns[..] { Some(name.as_str()) } else { None };
        self.time(observation).or(only)
    }

    /// The indices of an observation's values, for each level of the group with the most levels among
    /// those that it reads.
    pub(crate) fn strata(&self, observation: &Observation) -> Vec<Vec<usize>> {
        let groups = observation.groups.iter().rev().map(|it| &self.core.groups[*it]);
        let Some(group) = groups.max_by_key(|it| it.levels.len()) else {
            return vec![(0..observation.rows.len()).collect()];
        };
        let mut strata = vec![Vec::new(); group.levels.len()];
        for (index, row) in observation.rows.iter().enumerate() {
            strata[group.codes[*row] as usize].push(index);
        }
        strata
    }

    /// The strata of all observations, as indices among all values.
    pub(crate) fn all_strata(&self) -> Vec<Vec<usize>> {
        let (mut all, mut first) = (Vec::new(), 0);
        for observation in self.observations() {
            all.extend(
                self.strata(observation)
                    .iter()
                    .map(|it| it.iter().map(|index| first + index).collect()),
            );
            first += observation.rows.len();
        }
        all
    }

    /// The columns that an observation tests for equality, as in `kind == "parent"`.
    pub(crate) fn compared_columns(&self, observation: &Observation) -> Vec<&str> {
        let (graph, mut names) = (&self.core.graph, Vec::new());
        for id in graph.parts([observation.root]) {
            let node = graph.nodes[id];
            let is_test = matches!(node, Node::Binary(Binary::Equal | Binary::Unequal, ..));
            for part in node.operands().chain([id]) {
                if let Node::Column(column) = graph.nodes[part]
                    && (is_test || self.core.columns[column].kind == ColumnKind::Test)
                {
                    names.push(self.core.columns[column].name.as_str());
                }
            }
        }
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Whether the parameter of this name is the base of a power.
    pub(crate) fn raises(&self, name: &str) -> bool {
        let nodes = &self.core.graph.nodes;
        let is_it = |id: Id| matches!(nodes[id], Node::GroupedParameter(it) if self.core.grouped_parameters[it].name == name);
        nodes
            .iter()
            .any(|node| matches!(node, Node::Binary(Binary::Power, base, _) if is_it(*base)))
    }
}
