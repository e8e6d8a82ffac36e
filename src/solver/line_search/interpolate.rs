//! Estimates of where the minimum lies, from two samples with `near.step < far.step`. Each may be
//! NaN or lie anywhere; the caller safeguards it.

use super::line::Sample;

/// The minimum of the cubic through both values and slopes.
pub(super) fn cubic(near: &Sample, far: &Sample) -> f64 {
    let width = far.step - near.step;
    let theta = 3.0 * (near.value - far.value) / width + near.slope + far.slope;
    // Scaled, since slopes may be too large to square.
    let scale = theta.abs().max(near.slope.abs()).max(far.slope.abs());
    let gamma =
        scale * ((theta / scale).powi(2) - (near.slope / scale) * (far.slope / scale)).sqrt();
    // Of two equal forms, the one whose numerator does not cancel.
    let fraction = if theta < 0.0 {
        -near.slope / (gamma - theta - near.slope)
    } else {
        (gamma - near.slope + theta) / (2.0 * gamma - near.slope + far.slope)
    };
    near.step + fraction * width
}

/// The minimum of the parabola through `near` and a further value.
pub(super) fn parabola(near: &Sample, step: f64, value: f64) -> f64 {
    let width = step - near.step;
    near.step - 0.5 * width * (near.slope / ((value - near.value) / width - near.slope))
}

/// The zero of the line through both slopes.
pub(super) fn secant(near: &Sample, far: &Sample) -> f64 {
    near.step + (far.step - near.step) * (near.slope / (near.slope - far.slope))
}
