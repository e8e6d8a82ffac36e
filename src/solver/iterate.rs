//! An evaluated point of a run.

use super::vector::Slot;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Iterate {
    pub point: Slot,
    pub gradient: Slot,
    pub loss: f64,
    /// `‖g‖∞` over the variables that no bound holds.
    pub gradient_norm: f64,
    /// `‖x‖∞`
    pub size: f64,
}
