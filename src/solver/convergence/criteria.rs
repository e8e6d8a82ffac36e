//! The criteria for a minimum. With the predicted decrease `δ`, the noise `η`, and the model's step
//! `p` measured in the norm `‖v‖² = Σ h v²`, one of these must hold:
//!
//! ```text
//! δ + η ≤ τ |f|                  nothing significant is left to gain;
//! ‖p‖ ≤ ε^⅔ ‖x‖                  the variables would hardly change;
//! δ + η ≤ 32 ε ‖x‖ (√|f| + 4 ε ‖x‖) + 8 ε |f|,   and f or x is known to a few digits.
//! ```
//!
//! The last is the error of a sum of squares whose terms move by a few units in the last place of
//! the variables, and is how a loss of 0 ends.

use super::monitor::{ROUNDING_UNITS, relative_tolerance};
use super::probe::Prober;
use super::quadratic_model::QuadraticModel;
use crate::solver::vector::Reduce;

/// A decrease can be told from rounding error if it exceeds this multiple of the noise.
const RESOLVED_NOISE_MULTIPLE: f64 = 2.0;

/// The 32 and the 4 above: a residual is taken to be wrong by up to 16 units in the last place.
const EXPLAINED_LINEAR: f64 = 32.0;
const EXPLAINED_QUADRATIC: f64 = 4.0;

/// A loss is known to a few digits if its uncertainty is below this share of it.
const FEW_DIGITS: f64 = 1e-3;

/// A loss within this factor of underflow has no digits left.
const NEAR_UNDERFLOW: f64 = 1e3;

/// A step within this many units in the last place of the largest variable ever seen is 0 on the
/// problem's own scale.
const VANISHED_STEP: f64 = 64.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Evidence {
    /// `|f|`
    pub loss: f64,
    /// `δ`
    pub decrease: f64,
    /// `η`
    pub noise: f64,
    /// The largest error of the loss that rounding the variables would explain.
    pub explained_noise: f64,
    /// `‖p‖ / ‖x‖`
    relative_step: f64,
    /// Whether the run has reached a minimum of 0 at the origin, where relative tests never hold.
    pub has_vanished: bool,
    /// See [`Monitor::is_significant`](super::Monitor::is_significant).
    pub is_significant: bool,
    /// Whether `δ` can be trusted as an upper bound.
    is_model_complete: bool,
    epsilon: f64,
}

impl Evidence {
    pub fn new(prober: &mut Prober<'_>, model: &QuadraticModel, noise: f64) -> Self {
        let (epsilon, monitor, hessian) = (prober.epsilon(), prober.monitor, model.hessian);
        let (loss, point_norm) = (prober.at.loss.abs(), hessian.point_norm);
        let largest_step = prober.vectors().measure(Reduce::Largest(model.step));
        let step_norm = model.norm(prober.vectors(), model.step).max(hessian.gradient_norm);
        let decrease = model.decrease;
        let from_variables = EXPLAINED_LINEAR
            * epsilon
            * (loss.sqrt() * point_norm.sqrt() + EXPLAINED_QUADRATIC * epsilon * point_norm);
        Self {
            loss,
            decrease,
            noise,
            explained_noise: from_variables + monitor.least_noise(loss),
            relative_step: (step_norm / point_norm).sqrt(),
            is_significant: monitor.is_significant(prober.at.loss, decrease),
            has_vanished: decrease + noise <= NEAR_UNDERFLOW * monitor.underflow()
                || (decrease + noise <= epsilon * epsilon * monitor.total_decrease(prober.at.loss)
                    && largest_step <= VANISHED_STEP * epsilon * monitor.extent()),
            is_model_complete: hessian.is_reliable(),
            epsilon,
        }
    }

    /// Whether the loss could show the predicted decrease.
    pub fn is_resolved(&self) -> bool {
        self.decrease > RESOLVED_NOISE_MULTIPLE * self.noise
    }

    pub fn is_step_negligible(&self) -> bool {
        self.has_vanished || self.relative_step <= self.epsilon.powf(2.0 / 3.0)
    }

    /// Whether the step is no more than the rounding of the variables, whatever it gains.
    pub fn is_step_rounding(&self) -> bool {
        self.relative_step <= ROUNDING_UNITS * self.epsilon
    }

    pub fn is_minimum(&self) -> bool {
        let uncertainty = self.decrease + self.noise;
        let is_within_tolerance = uncertainty <= relative_tolerance(self.epsilon) * self.loss
            && !(self.is_resolved() && self.is_significant);
        let is_loss_known = uncertainty <= FEW_DIGITS * self.loss && !self.is_resolved();
        let is_point_known = self.relative_step <= self.epsilon.cbrt();
        let is_rounding_error =
            uncertainty <= self.explained_noise && (is_loss_known || is_point_known);
        self.has_vanished
            || (self.is_model_complete
                && (is_within_tolerance || is_rounding_error || self.is_step_negligible()))
    }
}
