//! Ready-made watchers for [`Objective::watch`](crate::Objective::watch).

#[cfg(feature = "progress")]
mod bar;
mod history;

#[cfg(feature = "progress")]
pub use bar::ProgressBar;
pub use history::History;
