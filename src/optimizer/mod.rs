//! All that knows a Burn module: `step` and `minimize`, checkpoints, Burn's `Optimizer` trait,
//! flattening, objectives, watchers and multi-start.

mod adapter;
mod batch_norm;
mod checkpoint;
mod conjugate_gradient;
pub(crate) mod flatten;
pub(crate) mod multistart;
pub(crate) mod objective;
mod problem;
pub(crate) mod watch;

pub use adapter::{ClosureOptimizer, ClosureState};
pub use conjugate_gradient::ConjugateGradient;
