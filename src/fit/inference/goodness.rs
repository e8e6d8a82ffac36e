//! Measures of fit, and tests of whether the residuals agree with the noise model.

use statrs::distribution::{ChiSquared, ContinuousCDF};

use crate::fit::config::FitConfig;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::NoiseModel;
use crate::fit::likelihood::reweighting::robust_sigma;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::display::significant;
use crate::fit::result::Fit;
use crate::setting::Setting;

/// A χ² is implausible if a more extreme one has less than this chance on its side. In a long table that
/// takes little, so the errors must also be off by the factor `NOTICEABLE`.
pub(crate) const IMPLAUSIBLE: f64 = 1e-3;
const NOTICEABLE: f64 = 1.1;

/// A robust loss whose scale is below this share of the noise leaves too few residuals inside it to
/// estimate its curvature from.
const LEAST_SCALE: f64 = 0.3;

/// For the constant that is best under a robust loss.
const REWEIGHTINGS: usize = 10;

pub(crate) fn finite(value: f64) -> Option<f64> {
    value.is_finite().then_some(value)
}

/// The chance that χ² is at least `value`.
pub(crate) fn chi_square_tail(value: f64, freedom: f64) -> Option<f64> {
    finite(ChiSquared::new(freedom).ok()?.sf(finite(value)?))
}

/// `−2 ln L` up to a constant, for a fit with this `loss`. A factor that all σ share is at its likeliest.
pub(crate) fn misfit(noise: &NoiseModel<'_>, weighting: &Weighting, loss: f64) -> f64 {
    let rows = weighting.rows_used() as f64;
    let used = weighting.precisions.iter().filter(|precision| **precision > 0.0);
    // A σ that is given is the same for every fit.
    let of_sigma =
        if noise.is_renewed() { -2.0 * used.map(|it| it.ln()).sum::<f64>() } else { 0.0 };
    of_sigma
        + match weighting.loss.scale().zip(noise.tuning) {
            Some((scale, tuning)) => loss * (tuning / scale).powi(2),
            None if noise.is_relative => rows * (loss / rows).ln(),
            None => loss,
        }
}

/// The share of the loss of a constant for each of the `strata` that the fit removes. The `residuals`
/// are standardized.
pub(crate) fn r_squared<S: Iterator<Item = usize> + Clone>(
    noise: &NoiseModel<'_>,
    weighting: &Weighting,
    residuals: &[f64],
    strata: impl Iterator<Item = S>,
) -> Option<f64> {
    let (observed, loss) = (noise.observed?, weighting.loss);
    // Successes are constant in proportion to their trials.
    let unit = |row: usize| weighting.trials.get(row).copied().unwrap_or(1.0);
    let of_constant = |stratum: S| {
        let rows = stratum.filter(|row| weighting.is_used(*row));
        let mean = |weight: &dyn Fn(usize) -> f64| {
            let sums = rows.clone().fold([0.0; 2], |[sum, all], row| {
                let weight = weight(row).powi(2);
                [sum + weight * observed[row], all + weight * unit(row)]
            });
            sums[0] / sums[1]
        };
        let mut level = mean(&|row| weighting.precisions[row]);
        for _ in (0..REWEIGHTINGS).filter(|_| loss.is_robust()) {
            level = mean(&|row| weighting.term(row, level - observed[row]).weight);
        }
        rows.map(|row| weighting.term(row, level * unit(row) - observed[row]).cost).sum::<f64>()
    };
    let left: f64 = residuals.iter().map(|residual| loss.value(*residual)).sum();
    finite(1.0 - left / strata.map(of_constant).sum::<f64>())
}

/// Pearson's χ² of counts, over the rows whose variance is at least 1.
#[derive(Default)]
pub(crate) struct Dispersion {
    chi_square: f64,
    rows: f64,
    /// The variance of that χ², which for small counts is well above twice the rows.
    variance: f64,
}

pub(crate) fn dispersion(weighting: &Weighting, residuals: &[f64]) -> Dispersion {
    let mut sums = Dispersion::default();
    for (row, (count, residual)) in weighting.counts.iter().zip(residuals).enumerate() {
        let variance = weighting.sigma(row, count + residual).powi(2);
        if weighting.is_used(row) && variance >= 1.0 {
            sums.chi_square += residual * residual / variance;
            sums.rows += 1.0;
            sums.variance +=
                2.0 + variance.recip() - weighting.trials.get(row).map_or(0.0, |it| 6.0 / it);
        }
    }
    sums
}

/// Adds the p-value, and warns where the standardized `residuals` contradict the noise model.
pub(crate) fn test_noise(
    config: &FitConfig,
    weighting: &Weighting,
    dispersion: Dispersion,
    residuals: &[f64],
    fit: &mut Fit,
) {
    let [sigma, relative] =
        [Setting::Noise, Setting::RelativeNoise].map(|it| config.setting_names.of(it));
    let freedom = fit.degrees_of_freedom as f64;
    let rank = fit.rows_used.saturating_sub(fit.degrees_of_freedom);
    if let Some(scale) = fit.loss.scale() {
        let used = (0..residuals.len()).filter(|row| weighting.is_used(*row));
        let spread = robust_sigma(used.map(|row| residuals[row]), rank);
        if scale < LEAST_SCALE * spread {
            fit.warnings.push(format!(
                "the scale of the loss, {}, is far below the noise of about {}, so the errors do not hold: raise it, or {}",
                significant(scale, 3),
                significant(spread, 3),
                config.setting_names.of(Setting::EstimatedScale)
            ));
        }
        return;
    }
    let (chi_square, freedom, advice) = match fit.loss {
        Loss::Squares if fit.absolute_sigma => {
            let advice = match config.sigma {
                Some(_) => "`Sigma::Relative`",
                None => relative,
            };
            (
                fit.rss,
                freedom,
                format!(
                    "check σ and the model, or take the size of the noise from the residuals ({advice})"
                ),
            )
        }
        loss if loss.is_for_counts() => {
            // A multiple of χ² with the same mean and variance.
            let factor = 0.5 * dispersion.variance / dispersion.rows;
            let advice = format!(
                "the model may lack a term, or these may be no independent counts; squares with {sigma} \"sqrt(fitted)\" and {relative} allow for that"
            );
            (dispersion.chi_square / factor, (dispersion.rows - rank as f64) / factor, advice)
        }
        _ => return,
    };
    fit.p_value = chi_square_tail(chi_square, freedom);
    let ratio = (chi_square / freedom).sqrt();
    let (side, factor) = match fit.p_value.filter(|_| fit.converged) {
        Some(p) if p < IMPLAUSIBLE && ratio > NOTICEABLE => ("more", "small"),
        Some(p) if 1.0 - p < IMPLAUSIBLE && ratio * NOTICEABLE < 1.0 => ("less", "large"),
        _ => return,
    };
    fit.warnings.push(format!(
        "the data scatter {side} than their σ allows (χ² is {} for each degree of freedom), so the errors are too {factor}: {advice}",
        significant(ratio * ratio, 3)
    ));
}

/// Bartlett's test of whether sets of residuals share one variance. Each is given as its sum of squares
/// and its degrees of freedom.
pub(crate) fn equal_variance_p_value(sets: &[[f64; 2]]) -> Option<f64> {
    let total = |of: &dyn Fn(&[f64; 2]) -> f64| sets.iter().map(of).sum::<f64>();
    let (freedom, others) = (total(&|it| it[1]), sets.len() as f64 - 1.0);
    let pooled = total(&|it| it[0]) / freedom;
    let statistic = total(&|[squares, own]| own * (pooled * own / squares).min(f64::MAX).ln());
    let correction = 1.0 + (total(&|it| it[1].recip()) - freedom.recip()) / (3.0 * others);
    chi_square_tail((statistic / correction).max(0.0), others)
}
