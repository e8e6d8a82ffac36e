//! Ready-made watchers for [`Objective::watch`](crate::Objective::watch).

#[cfg(feature = "progress")]
pub(crate) mod bar;
pub(crate) mod history;

#[cfg(feature = "progress")]
pub use bar::ProgressBar;
pub use history::History;
