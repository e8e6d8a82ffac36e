//! All that knows about Burn modules.

mod adapter;
mod bounds;
mod checkpoint;
mod chunks;
mod flat;
mod gradient_check;
mod layout;
mod multi_start;
mod objective;
mod optimizer;
mod parameters;
mod problem;
mod shards;

pub use adapter::{ClosureOptimizer, ClosureState};
pub use bounds::Bounds;
pub use chunks::Chunked;
#[cfg(feature = "fit")]
pub(crate) use flat::FlatModule;
pub use gradient_check::{Disagreement, GradientCheck, check_gradient};
pub(crate) use layout::Layout;
pub use multi_start::{Minima, Minimum, MultiStart};
pub use objective::{Objective, Watched, WithLoss};
pub use optimizer::ConjugateGradient;
pub use shards::Sharded;
