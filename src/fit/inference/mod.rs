//! What follows from a fit: errors, intervals, bands, tests and inverses.
pub(crate) mod band;
pub(crate) mod comparison;
pub(crate) mod components;
pub(crate) mod derived;
pub(crate) mod diagnostics;
pub(crate) mod goodness;
pub(crate) mod information;
pub(crate) mod intervals;
pub(crate) mod inverse;
pub(crate) mod linearity;
pub(crate) mod misfits;
pub(crate) mod profile;
pub(crate) mod solved;
pub(crate) mod sparse;
pub(crate) mod statistics;
