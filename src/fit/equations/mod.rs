//! How differential equations are fitted.
pub(crate) mod accuracy;
mod horizon;
pub(crate) mod strategy;
