//! How the loss of a fit measures evidence. The errors, the profiles, and every test between two models
//! take it from here.
//!
//! With `ψ` for half the slope of the loss, the gradient of the readings has the variance `E ψ² JᵀJ`, and
//! their Hessian is `E ψ′ JᵀJ` (Huber 1981, section 7.6). Priors are exact squares, and need no such factors.

use statrs::distribution::{ChiSquared, ContinuousCDF, FisherSnedecor};

use super::noise::Likelihood;
use super::weighting::Weighting;

/// Under a robust loss, a residual beyond this many standard deviations is no part of the noise.
pub(crate) const OUTLIER: f64 = 3.5;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    /// `E ψ²` and `E ψ′`, over the mean weight that the Jacobian has already.
    pub gradient_variance: f64,
    pub curvature: f64,
    /// By how much the loss rises over one standard error.
    pub rise: f64,
    /// The likeliest σ² is too small by this factor.
    bias: f64,
    /// Those of the estimate of the noise; infinite if that is known.
    pub freedom: f64,
}

impl Scale {
    const KNOWN: Self = Self {
        gradient_variance: 1.0,
        curvature: 1.0,
        rise: 1.0,
        bias: 1.0,
        freedom: f64::INFINITY,
    };

    /// The factor on the variance along a direction in which priors give this `share` of the information.
    pub fn variance(&self, share: f64) -> f64 {
        (self.gradient_variance * (1.0 - share) + share)
            / (self.curvature * (1.0 - share) + share).powi(2)
    }

    /// The F statistic of a `gain` in the loss by so many `added` parameters.
    pub fn f_statistic(&self, gain: f64, added: f64) -> f64 {
        gain / (added * self.rise * self.bias)
    }

    /// The chance of one at least as large, were those parameters of no use.
    pub fn p_value(&self, f: f64, added: f64) -> Option<f64> {
        match self.freedom.is_finite() {
            true => finite(FisherSnedecor::new(added, self.freedom).ok()?.sf(finite(f)?)),
            false => chi_square_tail(f * added, added),
        }
    }
}

impl Likelihood<'_> {
    /// From the standardized `residuals`, which have so many degrees of `freedom`.
    pub fn scale(&self, weighting: &Weighting, residuals: &[f64], freedom: f64) -> Option<Scale> {
        let (loss, rows) = (weighting.loss, weighting.rows_used() as f64);
        let mean = |of: &dyn Fn(f64) -> f64| weighting.used(residuals).map(of).sum::<f64>() / rows;
        let square = |z: f64| (loss.weight(z) * z).powi(2);
        let (squares, slope, freedom) = match loss.scale() {
            None if self.is_known() => return Some(Scale::KNOWN),
            None if !self.is_relative => {
                return Some(Scale {
                    bias: mean(&square) * rows / freedom,
                    freedom,
                    ..Scale::KNOWN
                });
            }
            // What normal noise of the given σ would do, but for the outliers.
            Some(scale) if self.is_known() => {
                let or_usual = |of: &dyn Fn(f64) -> f64, usual: f64| {
                    mean(&|z| if z.abs() > OUTLIER.max(scale) { of(z) } else { usual })
                };
                let slope =
                    or_usual(&|z| loss.curvature(z), normal_mean(&|z| loss.weight(z) * z * z));
                (or_usual(&square, normal_mean(&square)), slope, f64::INFINITY)
            }
            // Huber's estimate, with his correction for few rows. For squares it is `rss / freedom`.
            _ => {
                let slope = mean(&|z| loss.curvature(z));
                let spread = mean(&|z| (loss.curvature(z) / slope - 1.0).powi(2));
                let correction = 1.0 + spread * (1.0 - freedom / rows);
                // The variance goes as `1 / slope²`, and the sampling error of that takes degrees of freedom.
                (
                    mean(&square) * rows / freedom * correction.powi(2),
                    slope,
                    freedom / (1.0 + 2.0 * spread),
                )
            }
        };
        let weight = mean(&|z| loss.weight(z));
        let (gradient_variance, curvature, rise) =
            (squares / weight, slope / weight, squares / slope);
        (rise.is_finite() && slope > 0.0).then_some(Scale {
            gradient_variance,
            curvature,
            rise,
            bias: 1.0,
            freedom,
        })
    }

    /// `−2 ln L` up to a constant, from the loss of the `readings` and that of the `priors`. A factor that
    /// all σ share is at its likeliest.
    pub fn deviance(&self, weighting: &Weighting, readings: f64, priors: f64) -> f64 {
        let rows = weighting.rows_used() as f64;
        // A σ that is given is the same for every fit.
        let logarithms = weighting.used(&weighting.precisions).map(f64::ln);
        let of_sigma = if self.is_reweighted() { -2.0 * logarithms.sum::<f64>() } else { 0.0 };
        let of_readings = match weighting.loss.scale().zip(self.tuning) {
            Some((scale, tuning)) => readings * (tuning / scale).powi(2),
            None if self.has_common_factor() => rows * (readings / rows).ln(),
            None => readings,
        };
        of_sigma + of_readings + priors
    }
}

/// The mean of an even function of a standard normal variable, by the midpoint rule.
fn normal_mean(of: &dyn Fn(f64) -> f64) -> f64 {
    let points = (0..400).map(|k| 0.02 * (f64::from(k) + 0.5));
    points.map(|z| 0.04 * of(z) * (-0.5 * z * z).exp()).sum::<f64>() / std::f64::consts::TAU.sqrt()
}

pub(crate) fn finite(value: f64) -> Option<f64> {
    value.is_finite().then_some(value)
}

/// The chance that χ² is at least `value`.
pub(crate) fn chi_square_tail(value: f64, freedom: f64) -> Option<f64> {
    finite(ChiSquared::new(freedom).ok()?.sf(finite(value)?))
}
