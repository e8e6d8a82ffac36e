//! A model's differential equations, as nodes of its graph.

use super::graph::{Id, Node};

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "dynamics"), allow(dead_code))]
pub(crate) struct StateVariable {
    pub name: String,
    pub rate: Id,
    pub initial: Id,
    pub rate_derivatives: Vec<(Node, Id)>,
    pub initial_derivatives: Vec<(Node, Id)>,
    /// The largest size that its own column shows, or 0 if it has none.
    pub measured: f64,
}

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "dynamics"), allow(dead_code))]
pub(crate) struct OdeSystem {
    pub states: Vec<StateVariable>,
    /// The column of times, and its node.
    pub time: usize,
    pub time_node: Id,
    pub start: f64,
    /// The group whose levels are separate runs.
    pub runs: Option<usize>,
}

impl OdeSystem {
    /// The rates, then the initial values.
    pub fn roots(&self) -> impl Iterator<Item = Id> {
        self.states
            .iter()
            .map(|state| state.rate)
            .chain(self.states.iter().map(|state| state.initial))
    }
}
