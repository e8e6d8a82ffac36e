//! A Burn module as one flat vector, and back.

pub(crate) mod bounds;
pub(crate) mod buffers;
mod copying;
mod flat;
mod layout;
pub(crate) mod parameters;

pub use bounds::Bounds;
pub(crate) use flat::{FlatModule, numbers};
pub(crate) use layout::Layout;
