//! From statements and data to a bound model.
mod binder;
mod equations;
pub(crate) mod expression;
mod states;
