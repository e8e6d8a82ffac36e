//! A fit as text, as CSV and as a plot.

pub(crate) mod curves;
pub(crate) mod display;
#[cfg(feature = "table")]
pub(crate) mod estimates;
pub(crate) mod numbers;
#[cfg(feature = "plot")]
pub(super) mod plot;
pub(crate) mod warning;
