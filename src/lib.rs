//! Nonlinear conjugate gradients.

mod direction;
mod error;
#[cfg(feature = "fit")]
pub mod fit;
pub mod linear;
mod metric;
pub mod ode;
mod optim;
#[cfg(feature = "plot")]
mod plot;
mod search;
mod solver;
mod stored;
mod vector;
mod watch;

pub use direction::{Method, Restart, Restarts};
pub use error::Error;
pub use metric::Preconditioner;
pub use optim::{
    Bounds, Chunked, ClosureOptimizer, ClosureState, ConjugateGradient, Disagreement,
    GradientCheck, Minima, Minimum, MultiStart, Objective, Sharded, Watched, WithLoss,
    check_gradient,
};
pub use search::LineSearch;
pub use solver::{ActiveBound, ConjugateGradientConfig, Kernels, Progress, Report, Stop};
pub use watch::History;
#[cfg(feature = "progress")]
pub use watch::ProgressBar;
