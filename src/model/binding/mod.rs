//! From statements and data to a bound model.
pub(crate) mod binder;
mod equations;
pub(crate) mod expression;
mod members;
mod repeat;
mod states;
