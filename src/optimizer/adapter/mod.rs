//! Burn's `Optimizer` trait, which sees one tensor at a time and no loss.
//!
//! Conjugate gradients on each tensor apart would be a wrong method. So the optimizer owns the
//! objective and a copy of the model: the first tensor of a round runs the whole step on the copy,
//! and each call hands out its own tensor's new value.

mod round;
pub(crate) mod state;

use std::sync::{Arc, Mutex};

use burn::module::Module;
use burn::optim::{LearningRate, Optimizer};
use burn::tensor::{Device, Tensor};

use super::conjugate_gradient::ConjugateGradient;
use super::objective::Objective;
use crate::solver::Report;
use round::Rounds;
pub use state::ClosureState;
use state::lock;

/// A [`ConjugateGradient`] that owns its objective, and so implements Burn's `Optimizer`. `.into()`
/// makes it a `ModuleOptimizer`, for a stock training loop or a `Learner`.
///
/// Each `ModuleOptimizer::step` is one [`ConjugateGradient::step`], with the same iterates. The
/// gradients passed to it only tell which tensors take part; the objective supplies those that are
/// used, so gradient clipping has no effect. Clones share one state.
///
/// The trait shows the optimizer one tensor at a time, which sets these rules:
/// - A tensor that the caller has changed between rounds keeps the caller's value for that round,
///   unless it is the first, and the next round goes on from there.
/// - A tensor that a round leaves out, for lack of a gradient or because it belongs to another
///   parameter group, is held fixed from the next round on.
/// - Changes to frozen or left-out tensors cannot be seen. Call [`Self::sync`] after any change to
///   have it taken into account at once.
/// - Tied weights are refused, since Burn would update only their first use.
/// - So are clones that step different copies of the model, as data-parallel workers do:
///   [`Sharded`](crate::Sharded) splits the data under one search.
///
/// A refusal leaves the model as it is, is logged, and shows in [`Self::report`].
pub struct ClosureOptimizer<M> {
    rounds: Arc<Mutex<Rounds<M>>>,
}

impl<M> Clone for ClosureOptimizer<M> {
    fn clone(&self) -> Self {
        Self { rounds: Arc::clone(&self.rounds) }
    }
}

impl ConjugateGradient {
    /// Binds this optimizer to a model and its objective; see [`ClosureOptimizer`].
    pub fn into_optimizer<M: Module + 'static>(
        self,
        model: &M,
        objective: impl Objective<M> + Send + 'static,
    ) -> ClosureOptimizer<M> {
        ClosureOptimizer {
            rounds: Arc::new(Mutex::new(Rounds::new(self, model.clone(), Box::new(objective)))),
        }
    }
}

impl<M: Module + 'static> ClosureOptimizer<M> {
    /// The report of the last round.
    pub fn report(&self) -> Option<Report> {
        lock(&self.rounds).optimizer.report().cloned()
    }

    /// Makes the next round start from `model`, frozen parameters included.
    pub fn sync(&self, model: &M) {
        lock(&self.rounds).sync(model.clone());
    }
}

impl<M: Module + 'static> Optimizer for ClosureOptimizer<M> {
    type State<const D: usize> = ClosureState;

    fn step<const D: usize>(
        &self,
        lr: LearningRate,
        tensor: Tensor<D>,
        grad: Tensor<D>,
        state: Option<ClosureState>,
    ) -> (Tensor<D>, Option<ClosureState>) {
        let mut rounds = lock(&self.rounds);
        let Some(served) = rounds.serve(lr, tensor.to_data(), || grad.to_data(), state) else {
            return (tensor, None);
        };
        let state = ClosureState::new(
            served.index,
            served.is_first.then(|| self.rounds.clone() as _),
            Some(served.token),
        );
        (Tensor::from_data(served.value, (&tensor.device(), tensor.dtype())), Some(state))
    }

    fn to_device<const D: usize>(state: ClosureState, _: &Device) -> ClosureState {
        state
    }
}
