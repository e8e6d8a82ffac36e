//! Equality and inequality constraints, by rounds of the solver on an augmented Lagrangian (Birgin and Martínez 2014).

mod call;
mod lagrangian;
mod objective;
mod probes;
mod record;
mod rounds;
mod scales;
mod schedule;
mod terms;
mod verdict;

use std::ops::ControlFlow;

use burn::module::Module;

use super::ConjugateGradient;
use crate::solver::{Progress, Report};
pub(super) use schedule::Schedule;
pub use terms::Constrained;

impl ConjugateGradient {
    /// [`Self::minimize`] under constraints. The closure returns the loss and the constraints as tensors, and does not call
    /// `backward`. The start need not be feasible, and units do not matter.
    ///
    /// The report has the loss alone, the largest [violation](Report::violation) and the [multipliers](Report::multipliers()). A later
    /// call goes on from the multipliers of the constraints whose names, kinds and shapes are the same.
    pub fn minimize_constrained<M: Module>(
        &mut self,
        module: M,
        mut closure: impl FnMut(&M) -> Constrained,
    ) -> (M, Report) {
        call::run(self, module, &mut closure, None)
    }

    /// [`Self::minimize_constrained`] with a callback that sees each iteration, and can end the run by returning `Break`.
    pub fn minimize_constrained_watched<M: Module>(
        &mut self,
        module: M,
        mut closure: impl FnMut(&M) -> Constrained,
        mut callback: impl FnMut(&Progress, &M) -> ControlFlow<()>,
    ) -> (M, Report) {
        call::run(self, module, &mut closure, Some(&mut callback))
    }
}
