//! What the optimizer minimizes: a closure, or a sum over chunks or shards.

pub(crate) mod additions;
pub(crate) mod chunks;
pub(crate) mod gradient_check;
mod mean;
pub(crate) mod shards;

use std::ops::ControlFlow;

use burn::optim::GradientsParams;

pub use additions::{Watched, WithLoss};
pub use chunks::Chunked;
pub use gradient_check::{Disagreement, GradientCheck, check_gradient};
pub use shards::Sharded;

use crate::error::Error;
use crate::solver::Progress;

/// A loss over models of type `M`. Every closure `FnMut(M) -> (f64, GradientsParams)` is one.
///
/// Pass it to [`step_with`](crate::ConjugateGradient::step_with) or
/// [`minimize_with`](crate::ConjugateGradient::minimize_with).
pub trait Objective<M> {
    /// The loss and its gradients. A loss that is not finite makes the search retreat.
    ///
    /// # Errors
    /// An error ends the run with the best model so far.
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error>;

    /// Whether [`Self::loss`] is cheaper than [`Self::evaluate`].
    fn has_loss(&self) -> bool {
        false
    }

    /// The loss alone, of a model that builds no graph. It is called only if [`Self::has_loss`].
    ///
    /// # Errors
    /// As for [`Self::evaluate`].
    fn loss(&mut self, _model: M) -> Result<f64, Error> {
        Err(Error::Evaluation("this objective has no loss-only function".into()))
    }

    /// Called after each iteration; `model` builds the current model. `Break` ends the run.
    fn observe(&mut self, _progress: &Progress, _model: &mut dyn FnMut() -> M) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }

    /// Adds a closure for the loss alone, which Nash's search and the exact search use at trial
    /// points. Its calls are counted in [`Report::loss_evaluations`](crate::Report::loss_evaluations).
    fn with_loss<L: FnMut(M) -> f64>(self, loss: L) -> WithLoss<Self, L>
    where
        Self: Sized,
    {
        WithLoss { inner: self, loss }
    }

    /// Adds a callback that sees each iteration and can end the run by returning `Break`.
    fn watch<W: FnMut(&Progress, &M) -> ControlFlow<()>>(self, callback: W) -> Watched<Self, W>
    where
        Self: Sized,
    {
        Watched { inner: self, callback }
    }
}

impl<M, F: FnMut(M) -> (f64, GradientsParams)> Objective<M> for F {
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        Ok(self(model))
    }
}
