//! The optimizer: `step` and `minimize`, its checkpoints, and Burn's `Optimizer` trait.

mod adapter;
mod checkpoint;
mod optimizer;
mod problem;
mod statistics;

pub use adapter::{ClosureOptimizer, ClosureState};
pub use optimizer::ConjugateGradient;
