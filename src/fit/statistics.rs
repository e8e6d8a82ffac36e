//! Standard errors and measures of fit. With `J` for the weighted Jacobian at the solution, the covariance is
//!
//! ```text
//! C = s² (JᵀJ)⁺,   s² = rss / (n − rank J),
//! ```
//!
//! and `s² = 1` if the errors of the data are known.

use statrs::distribution::{ContinuousCDF, Normal, StudentsT};

use super::problem::FitProblem;
use super::weighting::Weighting;
use super::{Estimate, Fit, FitConfig, JacobianSource, Loss, Sigma, Status};
use crate::fit::qr::RFactor;
use crate::setting::Setting;
use crate::solver::Report;
use crate::stored::Version;

pub(super) struct FitEnd<'a> {
    pub point: Vec<f64>,
    /// Standardized, and 0 in skipped rows.
    pub residuals: &'a [f64],
    pub observations: Option<&'a [f64]>,
    /// None if the Jacobian is too large or not finite.
    pub r_factor: Option<RFactor>,
    pub source: Option<JacobianSource>,
    pub report: Report,
}

/// What the Jacobian says of the free parameters.
struct Information {
    /// Rows `f` with `(JᵀJ)⁺ = Σ f fᵀ`: as many as the rank.
    factor: Vec<Vec<f64>>,
    /// For each parameter, whether it has a part in a direction that changes no residual.
    undetermined: Vec<bool>,
    /// For each, whether it changes no residual by itself.
    has_no_effect: Vec<bool>,
}

fn information(solution: &FitEnd<'_>, weighting: &Weighting, free: &[bool]) -> Option<Information> {
    let (r_factor, source) = solution.r_factor.as_ref().zip(solution.source)?;
    let (norms, resolution) = (r_factor.column_norms(), source.resolution(weighting.epsilon));
    let svd = r_factor.svd(free, &norms, resolution)?;
    let axes = || svd.axes.row_iter().zip(svd.values.iter());
    Some(Information {
        factor: axes()
            .filter(|(_, value)| **value > 0.0)
            .map(|(axis, value)| {
                axis.iter().zip(&svd.scales).map(|(part, scale)| part / value / scale).collect()
            })
            .collect(),
        undetermined: (0..free.len())
            .map(|k| axes().any(|(axis, value)| *value == 0.0 && axis[k].abs() > resolution.sqrt()))
            .collect(),
        has_no_effect: (0..free.len()).map(|k| free[k] && !norms[k].is_normal()).collect(),
    })
}

/// The factor on `(JᵀJ)⁻¹`, and the loss's mean curvature. For a robust loss it is Huber's estimate,
/// with his correction for few rows; for squares that is `rss / (n − p)`.
fn variance(
    weighting: &Weighting,
    residuals: &[f64],
    degrees_of_freedom: usize,
) -> Option<[f64; 2]> {
    let (loss, rows) = (weighting.loss, weighting.rows_used() as f64);
    let standardized =
        residuals.iter().zip(&weighting.precisions).filter(|it| *it.1 > 0.0).map(|it| *it.0);
    let weighted_residual = standardized
        .clone()
        .map(|residual| (loss.weight(residual) * residual).powi(2))
        .sum::<f64>()
        / degrees_of_freedom as f64;
    let mean = standardized.clone().map(|residual| loss.curvature(residual)).sum::<f64>() / rows;
    let spread =
        standardized.map(|residual| (loss.curvature(residual) / mean - 1.0).powi(2)).sum::<f64>()
            / rows;
    let correction = 1.0 + spread * (1.0 - degrees_of_freedom as f64 / rows);
    finite(weighted_residual * (correction / mean).powi(2))
        .filter(|_| mean > 0.0)
        .map(|variance| [variance, mean])
}

fn finite(value: f64) -> Option<f64> {
    value.is_finite().then_some(value)
}

impl Fit {
    /// How many standard errors an interval reaches to each side.
    pub(super) fn quantile(&self) -> f64 {
        let (probability, freedom) =
            ((0.5 + 0.5 * self.level).clamp(0.5, 1.0), self.degrees_of_freedom as f64);
        if probability.is_nan() {
            return f64::NAN;
        }
        let normal = Normal::standard().inverse_cdf(probability);
        if self.loss == Loss::Poisson || (self.absolute_sigma && self.loss == Loss::Squares) {
            normal
        } else if freedom > 1e4 {
            // Fisher's expansion, where inverting the beta function loses digits.
            normal
                + (normal.powi(3) + normal) / (4.0 * freedom)
                + (5.0 * normal.powi(5) + 16.0 * normal.powi(3) + 3.0 * normal)
                    / (96.0 * freedom * freedom)
        } else {
            StudentsT::new(0.0, 1.0, freedom).map_or(f64::NAN, |t| t.inverse_cdf(probability))
        }
    }
}

/// For counts, the share of a constant's deviance.
fn r_squared(observations: &[f64], weighting: &Weighting, rss: f64) -> Option<f64> {
    let rows =
        || observations.iter().zip(&weighting.precisions).enumerate().filter(|(_, it)| *it.1 > 0.0);
    let mean = rows().map(|(_, (value, precision))| value * precision * precision).sum::<f64>()
        / rows().map(|(_, (_, precision))| precision * precision).sum::<f64>();
    let total: f64 =
        rows().map(|(row, (value, _))| weighting.standardized(row, mean - value).powi(2)).sum();
    finite(1.0 - rss / total)
}

/// The fit, and by how much the loss rises one standard error away.
pub(super) fn summarize(
    config: &FitConfig,
    task: &FitProblem,
    solution: FitEnd<'_>,
) -> (Fit, Option<f64>) {
    let (count, weighting, rows) =
        (solution.point.len(), &task.weighting, task.weighting.rows_used());
    let mut statuses: Vec<Status> = (0..count)
        .map(|k| match &task.limits {
            Some(limits) if limits.lower[k] == limits.upper[k] => Status::Fixed,
            Some(limits) if solution.point[k] == limits.lower[k] => Status::AtLowerBound,
            Some(limits) if solution.point[k] == limits.upper[k] => Status::AtUpperBound,
            _ => Status::Free,
        })
        .collect();
    let free: Vec<bool> = statuses.iter().map(|status| *status == Status::Free).collect();
    let information = information(&solution, weighting, &free);
    let has_no_effect: Vec<bool> = information
        .as_ref()
        .map_or_else(|| vec![false; count], |information| information.has_no_effect.clone());
    for k in (0..count)
        .filter(|&k| information.as_ref().is_some_and(|information| information.undetermined[k]))
    {
        statuses[k] = Status::Undetermined;
    }
    let rank = information.as_ref().map_or_else(
        || free.iter().filter(|free| **free).count(),
        |information| information.factor.len(),
    );
    let degrees_of_freedom = rows.saturating_sub(rank);

    let rss: f64 = solution.residuals.iter().map(|residual| residual * residual).sum();
    let absolute_sigma = matches!(config.sigma, Some(Sigma::Absolute(_)));
    let is_noise_known = absolute_sigma || config.loss == Loss::Poisson;
    let (variance, rise) = match is_noise_known && !config.loss.is_robust() {
        true => Some([1.0, 1.0]),
        false => variance(weighting, solution.residuals, degrees_of_freedom),
    }
    .map(|[variance, curvature]| (variance, variance * curvature))
    .unzip();
    let misfit = if is_noise_known { rss } else { rows as f64 * (rss / rows as f64).ln() };
    let criterion =
        |penalty: f64| finite(misfit + penalty * rank as f64).filter(|_| !config.loss.is_robust());

    let mut warnings = warnings(&task.names, &statuses, &has_no_effect);
    match (&information, variance) {
        (None, _) => warnings.push("there are no error bars, since the Jacobian is too large to form or is not finite".into()),
        (_, None) if degrees_of_freedom == 0 => warnings.push(format!("there are no error bars, since no row is left over to estimate the noise: add rows, or give absolute σ ({})", config.setting_names.of(Setting::Sigma))),
        (_, None) => warnings.push("there are no error bars, since the loss takes nearly every row for an outlier: raise its scale".into()),
        _ => {}
    }

    let unit_factor =
        information.map(|information| information.factor).filter(|_| variance.is_some());
    // Lengths and angles, since the square of an error may be beyond the range of f64.
    let lengths: Vec<Option<f64>> = (0..count)
        .map(|k| {
            let factor = unit_factor.as_ref().filter(|_| statuses[k] == Status::Free)?;
            finite(factor.iter().fold(0.0, |length: f64, row| length.hypot(row[k])))
        })
        .collect();
    let std_error = |k: usize| finite(lengths[k]? * variance?.sqrt());
    let correlation = |i: usize, j: usize| {
        let (first, second) = (lengths[i]?, lengths[j]?);
        let cosine =
            unit_factor.iter().flatten().map(|row| row[i] / first * (row[j] / second)).sum();
        finite(cosine).map(|cosine| if i == j { 1.0 } else { cosine.clamp(-1.0, 1.0) })
    };
    let matrix = |entry: &dyn Fn(usize, usize) -> Option<f64>| {
        let rows = solution.source.iter().flat_map(|_| 0..count);
        rows.map(|i| (0..count).map(|j| entry(i, j)).collect()).collect()
    };
    let scaled = |row: &Vec<f64>| {
        row.iter().map(|entry| finite(entry * variance?.sqrt())).collect::<Option<Vec<f64>>>()
    };
    let mut fit = Fit {
        version: Version,
        converged: solution.report.converged() && !(has_no_effect.contains(&true) && rss > 0.0),
        parameters: Vec::new(),
        rss,
        rows_used: rows,
        degrees_of_freedom,
        residual_std: finite((rss / degrees_of_freedom as f64).sqrt()),
        r_squared: solution.observations.and_then(|values| r_squared(values, weighting, rss)),
        aic: criterion(2.0),
        bic: criterion((rows as f64).ln()),
        covariance: matrix(&|i, j| finite(std_error(i)? * std_error(j)? * correlation(i, j)?)),
        correlation: matrix(&correlation),
        level: config.level,
        absolute_sigma,
        loss: config.loss,
        jacobian: solution.source,
        derived: Vec::new(),
        notes: Vec::new(),
        warnings,
        covariance_factor: unit_factor
            .as_ref()
            .and_then(|factor| factor.iter().map(scaled).collect()),
        report: solution.report.clone(),
    };
    let quantile = fit.quantile();
    for (k, (name, &value)) in task.names.iter().zip(&solution.point).enumerate() {
        let std_error = std_error(k);
        let interval = std_error
            .and_then(|error| finite(quantile * error))
            .map(|reach| [value - reach, value + reach]);
        fit.parameters.push(Estimate {
            name: name.clone(),
            value,
            std_error,
            interval,
            status: statuses[k],
            profile_interval: None,
        });
    }
    (fit, rise)
}

fn warnings(names: &[String], statuses: &[Status], has_no_effect: &[bool]) -> Vec<String> {
    let kinds: [(&dyn Fn(usize) -> bool, &str); 3] = [
        (
            &|k| has_no_effect[k],
            "no effect on the residuals at these values: start elsewhere, or fix or remove",
        ),
        (
            &|k| statuses[k] == Status::Undetermined && !has_no_effect[k],
            "cannot be told apart by these data: fix or remove one",
        ),
        (
            &|k| matches!(statuses[k], Status::AtLowerBound | Status::AtUpperBound),
            "on a bound, so without an error, and taken as fixed in the errors of the rest",
        ),
    ];
    let warning = |(applies, advice): (&dyn Fn(usize) -> bool, &str)| {
        let named: Vec<&str> =
            (0..names.len()).filter(|&k| applies(k)).map(|k| names[k].as_str()).collect();
        (!named.is_empty()).then(|| format!("{}: {advice}", named.join(", ")))
    };
    kinds.into_iter().filter_map(warning).collect()
}
