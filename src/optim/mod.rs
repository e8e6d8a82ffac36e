//! The optimizer: `step` and `minimize`, its checkpoints, and Burn's `Optimizer` trait.

mod adapter;
mod batch_norm;
mod checkpoint;
mod optimizer;
mod problem;

pub use adapter::{ClosureOptimizer, ClosureState};
pub use optimizer::ConjugateGradient;
