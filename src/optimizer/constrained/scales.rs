//! What makes the units irrelevant: the scales that set the penalties, and the sizes that set the tolerances.

use super::probes::{Slopes, Steps};
use super::schedule::Schedule;
use super::terms::Values;

/// The probes for the scales move each variable by this share.
const REACH: f64 = 0.01;

/// So few probes measure a slope to about this factor.
const PROBE_ERROR: f64 = 2.0;

/// The scales are out of date once the variables have moved by this share.
const FAR: f64 = 0.5;

fn root_mean_square(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|it| it * it).sum::<f64>() / count).sqrt()
}

/// Moves the scales of one constraint towards their geometric mean, by as much as the probes may be wrong. Its elements are mostly alike, and
/// uneven penalties would spoil the conditioning.
fn even_out(scales: &mut [f64]) {
    let mean = (scales.iter().map(|it| it.ln()).sum::<f64>() / scales.len() as f64).exp();
    scales.iter_mut().for_each(|it| *it = mean.max(*it / PROBE_ERROR).min(*it * PROBE_ERROR));
}

impl Schedule {
    /// From the origin, as a share of the variables' magnitudes.
    pub(super) fn distance(&self, point: &[f64]) -> f64 {
        let share = |(new, old): (&f64, &f64)| (new - old) / old.abs().max(self.magnitude);
        root_mean_square(point.iter().zip(&self.origin).map(share))
    }

    pub(super) fn has_escaped(&self, point: &[f64]) -> bool {
        root_mean_square(point.iter().copied())
            > self.first_magnitude.max(1.0) * self.epsilon.powi(-2)
    }

    pub(super) fn has_moved(&self, point: &[f64]) -> bool {
        // A loss that was flat may have a slope at any other point.
        let far = if self.loss_slope > 0.0 { FAR } else { REACH };
        self.distance(point) > far
    }

    /// For the scales. Variables that head for 0 keep a magnitude.
    pub(super) fn long_steps(&self, point: &[f64]) -> Steps {
        let magnitude = root_mean_square(point.iter().copied()).max(0.1 * self.magnitude);
        let least_magnitude = if magnitude > 0.0 { magnitude } else { 1.0 };
        Steps { reach: REACH, least_magnitude, has_radial: false }
    }

    /// For the sizes, which must see each variable on its own scale.
    pub(super) fn short_steps(&self) -> Steps {
        let least_magnitude = self.epsilon.powf(0.25) * self.first_magnitude.min(self.magnitude);
        Steps { reach: self.epsilon.cbrt(), least_magnitude, has_radial: true }
    }

    pub(super) fn set_scales(&mut self, point: &[f64], values: &Values, slopes: Slopes) {
        let old_squares = self.lagrangian.evaluate(values).0.squares;
        let (root, is_restoring) = ((point.len() as f64).sqrt(), self.lagrangian.is_restoring);
        let per_constraint = (point.len() as f64 / values.constraints.len().max(1) as f64).max(1.0);
        // A slope may be 0 by chance, so the value counts too. That would bias the point of least violation.
        let scale = |(&slope, value): (&f64, &f64)| {
            let counts = value.is_finite() && !(is_restoring && slope > 0.0);
            let scale = if counts { slope.max(value.abs() / per_constraint.sqrt()) } else { slope };
            if scale > 0.0 { scale } else { 1.0 }
        };
        self.lagrangian.scales =
            slopes.constraints.iter().zip(&values.constraints).map(scale).collect();
        for (_, range) in self.lagrangian.signatures.ranges() {
            even_out(&mut self.lagrangian.scales[range]);
        }
        self.magnitude = self.long_steps(point).least_magnitude;
        if !self.is_measured() {
            (self.first_scales, self.first_magnitude) =
                (self.lagrangian.scales.clone(), self.magnitude);
            // The curvature of a loss on a fine grid is large beside its slope.
            self.stiffness *= per_constraint.powf(0.25);
        }
        if slopes.loss > 0.0 {
            self.loss_slope = slopes.loss;
        }
        self.origin = point.to_vec();
        self.previous = None;
        self.set_sizes(self.lagrangian.scales.iter().map(|scale| root * scale).collect(), false);
        self.set_stiffness(self.stiffness);
        // Progress is still measured from the last round.
        let factor = (self.lagrangian.evaluate(values).0.squares / old_squares).sqrt();
        if factor.is_normal() {
            self.norms = self.norms.map(|norms| norms.map(|norm| factor * norm));
        }
    }

    /// No size may grow far beyond the start's, or any violation would look small once the variables have run away.
    pub(super) fn set_sizes(&mut self, mut sizes: Vec<f64>, are_measured: bool) {
        let most_growth = (self.origin.len() as f64).sqrt() / self.epsilon.powf(0.25);
        for (size, first) in sizes.iter_mut().zip(&self.first_scales) {
            *size = size.min(most_growth * first).max(f64::MIN_POSITIVE);
        }
        (self.lagrangian.sizes, self.are_sizes_measured) = (sizes, are_measured);
    }
}
