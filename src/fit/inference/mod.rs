//! What follows from a fit: errors, intervals, bands, tests and inverses.
pub(crate) mod band;
pub(crate) mod comparison;
pub(crate) mod diagnostics;
pub(crate) mod goodness;
pub(crate) mod intervals;
pub(crate) mod inverse;
pub(crate) mod profile;
pub(crate) mod solved;
pub(crate) mod statistics;
