//! How differential equations are fitted.
pub(crate) mod accuracy;
