//! Measures of fit, and tests of whether the residuals agree with the noise model.

use super::solved::Solved;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::likelihood::reweighting::robust_sigma;
use crate::fit::likelihood::scale::{OUTLIER, chi_square_tail, finite};
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::warning::Warning;

/// A χ² is implausible if a more extreme one has less than this chance on its side. In a long table that
/// takes little, so the errors must also be off by the factor `NOTICEABLE`.
pub(crate) const IMPLAUSIBLE: f64 = 1e-3;
const NOTICEABLE: f64 = 1.1;

/// A robust loss whose scale is below this share of the noise leaves too few residuals inside it to
/// estimate its curvature from.
const LEAST_SCALE: f64 = 0.3;
/// With fewer rows than this for each parameter, Cauchy's 95% intervals cover only 90% to 92%.
const CAUCHY_ROWS: f64 = 5.0;

/// For the constant that is best under a robust loss.
const REWEIGHTINGS: usize = 10;

/// The share of the loss of a constant for each of the `strata` that the fit removes. The `residuals`
/// are standardized.
pub(crate) fn r_squared<S: Iterator<Item = usize> + Clone>(
    noise: &Likelihood<'_>,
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

/// Adds the p-value, and warns where the residuals contradict the likelihood.
pub(crate) fn test_noise(weighting: &Weighting, dispersion: Dispersion, solved: &mut Solved) {
    let (fit, residuals) = (&mut solved.fit, weighting.used(&solved.residuals));
    let (freedom, rank) = (fit.degrees_of_freedom as f64, fit.rank() as f64);
    let (chi_square, freedom) = match fit.loss.scale() {
        Some(scale) => {
            let spread = robust_sigma(residuals.clone(), rank);
            if scale < LEAST_SCALE * spread {
                return solved.warnings.push(Warning::SmallScale(spread));
            }
            let is_short =
                (fit.rows_used as f64) < CAUCHY_ROWS * rank && fit.robust_freedom.is_some();
            solved.warnings.extend(
                (is_short && matches!(fit.loss, Loss::Cauchy(_)))
                    .then_some(Warning::TooFewForCauchy),
            );
            let inliers = residuals.filter(|it| it.abs() <= OUTLIER.max(scale));
            let priors =
                (weighting.prior_loss(&fit.values(), &mut []), freedom - fit.rows_used as f64);
            inliers.fold(priors, |(sum, freedom), it| (sum + it * it, freedom + 1.0))
        }
        None if fit.loss.is_for_counts() => {
            // A multiple of χ² with the same mean and variance.
            let factor = 0.5 * dispersion.variance / dispersion.rows;
            (dispersion.chi_square / factor, (dispersion.rows - rank) / factor)
        }
        None => (fit.rss, freedom),
    };
    if fit.absolute_sigma || fit.loss.is_for_counts() {
        fit.p_value = chi_square_tail(chi_square, freedom);
    }
    if fit.converged && fit.p_value.is_some() && is_implausible(chi_square, freedom) {
        solved.warnings.push(Warning::Scatter(chi_square / freedom));
    }
}

pub(crate) fn is_implausible(chi_square: f64, freedom: f64) -> bool {
    let ratio = chi_square / freedom;
    chi_square_tail(chi_square, freedom).is_some_and(|p| p.min(1.0 - p) < IMPLAUSIBLE)
        && ratio.max(ratio.recip()).sqrt() > NOTICEABLE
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
