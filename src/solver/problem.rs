//! The function to minimize, as the solver sees it.

use std::ops::ControlFlow;

use super::preconditioner::Precondition;
use super::report::Progress;
use super::vector::{Slot, Vectors};
use crate::error::Error;

/// The function to minimize, over flat vectors.
pub(crate) trait Problem {
    /// Writes the starting point.
    fn start(&mut self, vectors: &mut Vectors, point: Slot);

    /// Returns the loss at `point`, and writes its gradient.
    fn evaluate(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        gradient: Slot,
    ) -> Result<f64, Error>;

    /// Whether the problem has more to learn about itself from evaluating the start again.
    fn needs_pass(&self) -> bool {
        false
    }

    /// The rounding unit of the parameters.
    fn epsilon(&self) -> f64;

    /// What the user calls the variable at `index`.
    fn name(&self, index: usize) -> String;

    /// Whether any evaluation has given a gradient.
    fn has_gradients(&self) -> bool {
        true
    }

    /// Whether [`Self::loss`] is cheaper than [`Self::evaluate`].
    fn has_loss(&self) -> bool {
        false
    }

    /// The loss alone; only asked of a problem that [has one](Self::has_loss).
    fn loss(&mut self, _vectors: &mut Vectors, _point: Slot) -> Result<f64, Error> {
        Err(Error::Evaluation("the problem has no loss-only function".into()))
    }

    /// The rounding error of the loss near the current point, where the problem knows it.
    fn noise(&self) -> f64 {
        0.0
    }

    fn preconditioner(&mut self) -> Option<&mut dyn Precondition> {
        None
    }

    fn observe(
        &mut self,
        _vectors: &mut Vectors,
        _at: Evaluated,
        _progress: &Progress,
    ) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }
}

/// The slots of a point and of its gradient. The latter is the one that the problem wrote.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evaluated {
    pub point: Slot,
    pub gradient: Slot,
}
