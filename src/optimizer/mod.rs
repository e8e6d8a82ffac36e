//! All that knows a Burn module: `step` and `minimize`, batches of problems, constraints, early stopping, checkpoints, Burn's `Optimizer` trait,
//! flattening, objectives, watchers and multi-start.

mod adapter;
mod batch_norm;
mod checkpoint;
mod conjugate_gradient;
mod constrained;
#[cfg(any(target_arch = "x86_64", all(unix, target_arch = "aarch64")))]
mod each;
mod early_stopping;
pub(crate) mod flatten;
pub(crate) mod multistart;
pub(crate) mod objective;
mod problem;
pub(crate) mod watch;

pub use adapter::{ClosureOptimizer, ClosureState};
pub use conjugate_gradient::ConjugateGradient;
pub use constrained::Constrained;
