//! The one iteration loop, with its stop rules, bounds and report.

pub(crate) mod active_set;
mod call;
pub(crate) mod config;
mod convergence;
pub(crate) mod direction;
mod evaluator;
mod iterate;
mod line;
pub(crate) mod line_search;
mod messages;
mod oracle;
mod phase;
pub(crate) mod preconditioner;
mod problem;
mod record;
pub(crate) mod report;
mod run;
mod stall;
mod start;
pub(crate) mod state;
mod step;
pub(crate) mod vector;
mod verdict;

pub(crate) use call::Call;
pub use config::{ConjugateGradientConfig, Kernels};
#[cfg(feature = "fit")]
pub(crate) use config::{POWELLS_RULES, WOLFE};
pub(crate) use problem::{Evaluated, Problem};
pub(crate) use report::Multipliers;
pub use report::{ActiveBound, Progress, Report, Stop, Validation, Violation};
pub(crate) use state::{Finish, Solver};
