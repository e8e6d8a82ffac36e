//! What can be added to an objective: a loss-only closure, and callbacks.

use std::ops::ControlFlow;

use burn::optim::GradientsParams;

use super::Objective;
use crate::error::Error;
use crate::solver::Progress;

/// The result of [`Objective::with_loss`].
#[derive(Clone, Debug)]
pub struct WithLoss<O, L> {
    pub(super) inner: O,
    pub(super) loss: L,
}

impl<M, O: Objective<M>, L: FnMut(M) -> f64> Objective<M> for WithLoss<O, L> {
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        self.inner.evaluate(model)
    }

    fn has_loss(&self) -> bool {
        true
    }

    fn loss(&mut self, model: M) -> Result<f64, Error> {
        Ok((self.loss)(model))
    }

    fn observe(&mut self, progress: &Progress, model: &mut dyn FnMut() -> M) -> ControlFlow<()> {
        self.inner.observe(progress, model)
    }
}

/// The result of [`Objective::watch`].
#[derive(Clone, Debug)]
pub struct Watched<O, W> {
    pub(super) inner: O,
    pub(super) callback: W,
}

impl<M, O: Objective<M>, W: FnMut(&Progress, &M) -> ControlFlow<()>> Objective<M>
    for Watched<O, W>
{
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        self.inner.evaluate(model)
    }

    fn has_loss(&self) -> bool {
        self.inner.has_loss()
    }

    fn loss(&mut self, model: M) -> Result<f64, Error> {
        self.inner.loss(model)
    }

    fn observe(&mut self, progress: &Progress, model: &mut dyn FnMut() -> M) -> ControlFlow<()> {
        // Every callback sees the last iteration, whichever of them ends the run.
        let inner = self.inner.observe(progress, model);
        (self.callback)(progress, &model())?;
        inner
    }
}
