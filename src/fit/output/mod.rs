//! A fit as text and as a plot.

pub(crate) mod display;
#[cfg(feature = "plot")]
mod plot;
pub(crate) mod warning;
