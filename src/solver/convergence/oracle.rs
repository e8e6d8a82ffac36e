//! The function under test, as the checks see it.

use crate::solver::vector::{Slot, Vectors};

/// The function under test.
pub(crate) trait Oracle {
    fn vectors(&mut self) -> &mut Vectors;

    /// The machine epsilon of the variables.
    fn epsilon(&self) -> f64;

    /// The rounding error of the loss, if the problem knows it, or else 0.
    fn known_noise(&self) -> f64;

    /// Returns the loss at `point`, and writes its gradient.
    fn evaluate(&mut self, point: Slot, gradient: Slot) -> Result<f64, Interrupted>;

    /// Called when the last evaluation gave a loss or a gradient that is not finite.
    fn note_non_finite(&mut self, loss: f64, gradient: Slot);
}

/// The oracle has refused an evaluation.
#[derive(Debug)]
pub(crate) struct Interrupted;
