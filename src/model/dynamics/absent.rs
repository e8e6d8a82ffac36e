//! What stands for the solver without the feature `dynamics`. No model then has a system, so no
//! value of these types can exist.

use crate::deadline::Stopwatch;
use crate::model::bound::{BoundModel, Core};
use crate::model::dynamics::system::OdeSystem;

pub(crate) enum Schedule {}

pub(crate) enum Trajectories {}

impl Schedule {
    pub fn new(_: &BoundModel, _: impl Fn(usize) -> bool, _: f64) -> Option<Self> {
        None
    }

    pub fn grouped_parameters(&self) -> &[usize] {
        match *self {}
    }

    pub fn time_indices(&self, _: usize) -> &[usize] {
        match *self {}
    }

    pub fn work(&self) -> usize {
        match *self {}
    }

    pub fn limit_steps(&mut self, _: bool) {}

    pub fn began_unstable(&self) -> bool {
        match *self {}
    }

    pub fn solve(&self, _: &Core, _: &OdeSystem, _: &[f64], _: &Stopwatch<'_>) -> Trajectories {
        match *self {}
    }
}

impl Trajectories {
    pub fn state(&self, _: usize, _: usize) -> f64 {
        match *self {}
    }

    pub fn derivative(&self, _: usize, _: usize, _: usize) -> f64 {
        match *self {}
    }
}
