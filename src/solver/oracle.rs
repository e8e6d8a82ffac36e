//! The problem, as the checks of a stalled run evaluate it.

use super::convergence::{Interrupted, Oracle};
use super::evaluator::{BudgetedProblem, NonFinite};
use super::state::LowestPoint;
use super::vector::{Reduce, Slot, Vectors};
use super::verdict::Halt;

/// The problem as a convergence check sees it. It keeps the reason for an interruption.
pub(super) struct ProblemOracle<'a, 'b> {
    pub evaluator: &'a mut BudgetedProblem<'b>,
    pub halt: Option<Halt>,
    /// A probe that is lower than this is offered to `lowest`.
    pub ceiling: f64,
    pub lowest: &'a mut Option<LowestPoint>,
}

impl Oracle for ProblemOracle<'_, '_> {
    fn vectors(&mut self) -> &mut Vectors {
        self.evaluator.vectors
    }

    fn epsilon(&self) -> f64 {
        self.evaluator.problem.epsilon()
    }

    fn known_noise(&self) -> f64 {
        self.evaluator.problem.noise()
    }

    fn evaluate(&mut self, point: Slot, gradient: Slot) -> Result<f64, Interrupted> {
        let loss = self.evaluator.evaluate(point, gradient).map_err(|halt| {
            self.halt = Some(halt);
            Interrupted
        })?;
        let vectors = &mut *self.evaluator.vectors;
        if loss < self.ceiling
            && loss.is_finite()
            && vectors.measure(Reduce::Largest(gradient)).is_finite()
        {
            LowestPoint { point, gradient, loss }.offer(self.lowest, vectors);
        }
        Ok(loss)
    }

    fn note_non_finite(&mut self, loss: f64, gradient: Slot) {
        self.evaluator.fault = Some(NonFinite::of(self.evaluator, loss, gradient));
    }
}
