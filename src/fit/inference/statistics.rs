//! Standard errors and measures of fit. With `J` for the weighted Jacobian at the solution, the covariance is
//!
//! ```text
//! C = s² (JᵀJ)⁺,   s² = rss / (n − rank J),
//! ```
//!
//! and `s² = 1` if the errors of the data are known.

use super::goodness::{self, finite};
use crate::fit::config::FitConfig;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::{NoiseModel, SigmaSource};
use crate::fit::likelihood::reweighting::robust_sigma;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::result::{Estimate, Fit, JacobianSource, Noise, NullSpace, Status};
use crate::fit::solve::problem::FitProblem;
use crate::fit::solve::qr::RFactor;
use crate::setting::Setting;
use crate::solver::Report;
use crate::stored::Version;

/// Under a robust loss, a residual beyond this many standard deviations is no part of the noise.
const OUTLIER: f64 = 3.5;

pub(crate) struct FitEnd<'a> {
    pub point: Vec<f64>,
    /// Standardized, and 0 in skipped rows.
    pub residuals: &'a [f64],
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
    null_space: Option<NullSpace>,
}

fn information(solution: &FitEnd<'_>, weighting: &Weighting, free: &[bool]) -> Option<Information> {
    let (r_factor, source) = solution.r_factor.as_ref().zip(solution.source)?;
    let (norms, resolution) = (r_factor.column_norms(), source.resolution(weighting.epsilon));
    let svd = r_factor.svd(free, &norms, resolution)?;
    let axes = || svd.axes.row_iter().zip(svd.values.iter());
    let least_part = source.axis_resolution(weighting.epsilon);
    let directions: Vec<Vec<f64>> = (axes().filter(|(_, value)| **value == 0.0))
        .map(|(axis, _)| axis.iter().zip(&svd.scales).map(|(part, scale)| part / scale).collect())
        .collect();
    let errors = (0..free.len()).map(|k| f64::from(free[k]) * least_part / svd.scales[k]).collect();
    Some(Information {
        null_space: (!directions.is_empty()).then_some(NullSpace { directions, errors }),
        factor: axes()
            .filter(|(_, value)| **value > 0.0)
            .map(|(axis, value)| {
                axis.iter().zip(&svd.scales).map(|(part, scale)| part / value / scale).collect()
            })
            .collect(),
        undetermined: (0..free.len())
            .map(|k| axes().any(|(axis, value)| *value == 0.0 && axis[k].abs() > least_part))
            .collect(),
        has_no_effect: (0..free.len()).map(|k| free[k] && !norms[k].is_normal()).collect(),
    })
}

/// The factor on `(JᵀJ)⁻¹`, and the loss's mean curvature. For a robust loss it is Huber's estimate,
/// with his correction for few rows; for squares that is `rss / (n − p)`.
pub(crate) fn variance(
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

/// The standard deviation of the standardized residuals that are no outliers.
fn inlier_std(weighting: &Weighting, residuals: &[f64], rank: usize) -> Option<f64> {
    let used = (0..residuals.len()).filter(|row| weighting.is_used(*row)).map(|row| residuals[row]);
    let sigma = robust_sigma(used.clone(), rank);
    let inliers = used.map(|it| it / sigma).filter(|it| it.abs() <= OUTLIER);
    let freedom = inliers.clone().count().saturating_sub(rank) as f64;
    finite(sigma * (inliers.map(|it| it * it).sum::<f64>() / freedom).sqrt())
}

/// `common` is the factor that all σ share, if that is unknown.
fn describe(noise: &NoiseModel<'_>, weighting: &Weighting, common: Option<f64>) -> Vec<Noise> {
    let described = noise.observations.iter().map(|own| {
        let estimate = noise.estimate(&own.values, weighting);
        Noise {
            observation: own.label.clone(),
            expression: match &own.source {
                SigmaSource::Expression(text) | SigmaSource::OfFitted(text) => Some(text.clone()),
                _ => None,
            },
            scale: estimate.or(common),
            is_fitted: estimate.is_some(),
            is_listed: own.source == SigmaSource::Listed,
        }
    });
    described.collect()
}

/// The fit, and by how much the loss rises one standard error away.
pub(crate) fn summarize(
    config: &FitConfig,
    noise: &NoiseModel<'_>,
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
    let degrees_of_freedom = (rows + weighting.priors.len()).saturating_sub(rank);

    let loss = weighting.loss;
    let rss = match loss {
        Loss::Likelihood => solution.report.loss,
        _ => {
            let squares = solution.residuals.iter().map(|residual| residual * residual);
            squares.sum::<f64>() + weighting.prior_loss(&solution.point, &mut [])
        }
    };
    let is_gaussian = !loss.is_for_counts() && loss != Loss::Likelihood;
    let absolute_sigma = is_gaussian && noise.is_known();
    // Huber's estimate is for the unweighted Jacobian. With the weighted one, scaled to match, the
    // errors also grow when an outlier takes away a row that has much leverage.
    let mean_weight = match loss.is_robust() {
        true => {
            (0..solution.residuals.len())
                .filter(|row| weighting.is_used(*row))
                .map(|row| loss.weight(solution.residuals[row]))
                .sum::<f64>()
                / rows as f64
        }
        false => 1.0,
    };
    let (variance, rise) = match noise.is_relative || loss.is_robust() {
        true => variance(weighting, solution.residuals, degrees_of_freedom),
        false => Some([1.0, 1.0]),
    }
    .map(|[variance, curvature]| (variance * mean_weight, variance * curvature))
    .unzip();
    let residual_std =
        finite((rss / degrees_of_freedom as f64).sqrt()).filter(|_| loss != Loss::Likelihood);
    let noise_scale = match noise.is_relative {
        true if loss.is_robust() => inlier_std(weighting, solution.residuals, rank),
        true => residual_std,
        false => None,
    };
    let (misfit, unknowns) =
        (goodness::misfit(noise, weighting, rss), rank + noise.estimated.len());
    let criterion =
        |penalty: f64| finite(misfit + penalty * unknowns as f64).filter(|_| !loss.is_robust());
    let values_by_observation = noise.observations.iter().map(|it| it.values.clone());

    let mut warnings = warnings(&task.names, &statuses, &has_no_effect);
    let derivatives = if loss == Loss::Likelihood { "Hessian" } else { "Jacobian" };
    match (&information, variance) {
        (None, _) => warnings.push(format!("there are no error bars, since the {derivatives} is too large to form or is not finite")),
        (_, None) if degrees_of_freedom == 0 => warnings.push(format!("there are no error bars, since no row is left over to estimate the noise: add rows, or give absolute σ ({})", config.setting_names.of(Setting::Sigma))),
        (_, None) => warnings.push("there are no error bars, since the loss takes nearly every row for an outlier: raise its scale".into()),
        _ => {}
    }

    let (unit_factor, null_space) = information.map(|it| (it.factor, it.null_space)).unzip();
    let unit_factor = unit_factor.filter(|_| variance.is_some());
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
        converged: solution.report.converged()
            && rss.is_finite()
            && !(has_no_effect.contains(&true) && rss != 0.0),
        parameters: Vec::new(),
        rss,
        rows_used: rows,
        degrees_of_freedom,
        residual_std,
        r_squared: goodness::r_squared(noise, weighting, solution.residuals, values_by_observation),
        p_value: None,
        noise: describe(noise, weighting, noise_scale),
        null_space: null_space.flatten(),
        variance_components: Vec::new(),
        trials: config.trials.clone(),
        searched: false,
        refinement: noise.model.map_or(0, |model| model.refinement),
        aic: criterion(2.0),
        bic: criterion((rows as f64).ln()),
        covariance: matrix(&|i, j| finite(std_error(i)? * std_error(j)? * correlation(i, j)?)),
        correlation: matrix(&correlation),
        level: config.level,
        absolute_sigma,
        loss,
        jacobian: solution.source,
        derived: Vec::new(),
        notes: Vec::new(),
        warnings,
        covariance_factor: unit_factor
            .as_ref()
            .and_then(|factor| factor.iter().map(scaled).collect()),
        report: solution.report.clone(),
    };
    for (k, (name, &value)) in task.names.iter().zip(&solution.point).enumerate() {
        fit.parameters.push(Estimate {
            name: name.clone(),
            value,
            std_error: std_error(k),
            interval: None,
            status: statuses[k],
            profile_interval: None,
        });
    }
    fit.set_intervals();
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
