//! Differential equations in a model: the states, and their derivatives by the parameters, at the
//! times of the observations.

#[cfg(feature = "dynamics")]
mod breaks;
#[cfg(feature = "dynamics")]
mod integrate;
#[cfg_attr(not(feature = "dynamics"), path = "absent.rs")]
mod schedule;
#[cfg(feature = "dynamics")]
mod tape;

use super::graph::{Id, Node};
pub(super) use schedule::{Schedule, Trajectories};

/// The relative tolerance of a solve whose result is reported, and of one that only looks for starts.
pub(crate) const FINE: f64 = 1e-8;
pub(crate) const COARSE: f64 = 1e-5;

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "dynamics"), allow(dead_code))]
pub(crate) struct State {
    pub name: String,
    pub rate: Id,
    pub initial: Id,
    pub rate_slopes: Vec<(Node, Id)>,
    pub initial_slopes: Vec<(Node, Id)>,
    /// The largest size that its own column shows, or 0 if it has none.
    pub measured: f64,
}

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "dynamics"), allow(dead_code))]
pub(crate) struct System {
    pub states: Vec<State>,
    /// The column of times, and its node.
    pub time: usize,
    pub time_node: Id,
    pub start: f64,
    /// The group whose levels are separate runs.
    pub runs: Option<usize>,
}

impl System {
    /// The rates, then the initial values.
    pub fn roots(&self) -> impl Iterator<Item = Id> {
        self.states
            .iter()
            .map(|state| state.rate)
            .chain(self.states.iter().map(|state| state.initial))
    }
}
