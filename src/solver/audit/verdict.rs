//! Whether what is left to gain, and what rounding may hide, are small enough to call a minimum.

use super::model::Model;
use super::site::Site;
use crate::vector::Reduce;

/// The share of a loss that is not worth having.
pub(crate) fn tolerance(epsilon: f64) -> f64 {
    (0.3 * epsilon.sqrt()).max(1e-7)
}

/// The model's findings, each beside what it is judged against.
#[derive(Clone, Copy, Debug)]
pub(super) struct Balance {
    pub loss: f64,
    pub gain: f64,
    pub noise: f64,
    /// What rounding the variables alone would do to the loss.
    pub rounding: f64,
    /// The length of the model's step over that of the point, both in the problem's scales.
    step: f64,
    /// Whether the run has closed in on a minimum of 0 at the origin, where floats never run out.
    has_vanished: bool,
    pub is_worth_having: bool,
    /// Whether the model saw far enough to bound the gain.
    is_complete: bool,
    epsilon: f64,
}

impl Balance {
    pub fn new(site: &mut Site<'_, '_>, model: &Model, noise: f64) -> Self {
        let (epsilon, loss, size) = (site.epsilon(), site.at.loss.abs(), model.curvature.size);
        let length = site.vectors().measure(Reduce::Largest(model.step));
        // The model may have missed a lower point that a sounding came upon.
        let is_missed =
            site.best_fall > (4.0 * model.gain).max(2.0 * noise).max(tolerance(epsilon) * loss);
        let gain = if is_missed { site.best_fall } else { model.gain };
        let underflow = site.monitor.least_noise(0.0);
        Self {
            loss,
            gain,
            noise,
            // As for a sum of squares, whose terms move by a few last places of the variables.
            rounding: 32.0 * epsilon * (loss.sqrt() * size.sqrt() + 4.0 * epsilon * size)
                + site.monitor.least_noise(loss),
            step: (model.size_of(site.vectors(), model.step).max(model.curvature.steepness) / size)
                .sqrt(),
            is_worth_having: site.monitor.is_worth_having(site.at.loss, gain),
            has_vanished: gain + noise <= 1e3 * underflow
                || (gain + noise <= epsilon * epsilon * site.monitor.fall_to(site.at.loss)
                    && length <= 64.0 * epsilon * site.monitor.extent()),
            is_complete: model.curvature.is_sound()
                && !is_missed
                && !(model.is_open && gain > 2.0 * noise),
            epsilon,
        }
    }

    /// Whether the model's step would change the variables by next to nothing.
    pub fn is_located(&self) -> bool {
        self.has_vanished || self.step <= self.epsilon.powf(2.0 / 3.0)
    }

    pub fn has_vanished(&self) -> bool {
        self.has_vanished
    }

    pub fn is_minimum(&self) -> bool {
        let doubt = self.gain + self.noise;
        let is_resolved = self.gain > 2.0 * self.noise;
        let is_slight =
            doubt <= tolerance(self.epsilon) * self.loss && !(is_resolved && self.is_worth_having);
        // A loss near 0 is all rounding. That is the float type's limit only if the variables' own
        // rounding explains it, and then the loss or the variables must still be known to a few digits.
        let is_at_floor = doubt <= self.rounding
            && ((doubt <= 1e-3 * self.loss && !is_resolved) || self.step <= self.epsilon.cbrt());
        self.has_vanished || (self.is_complete && (is_slight || is_at_floor || self.is_located()))
    }
}
