//! What the table says of the runs of differential equations.
pub(crate) mod run;
mod timeline;
