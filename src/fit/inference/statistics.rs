//! Standard errors and measures of fit. With `J` for the weighted Jacobian at the solution, the covariance is
//!
//! ```text
//! C = s² (JᵀJ)⁺,
//! ```
//!
//! where the [`Scale`] of the likelihood gives `s²`. That acts on the readings in `J`, and not on its priors.

use nalgebra::{DMatrix, DVector};

use super::goodness::r_squared;
use super::solved::Solved;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::{Likelihood, SigmaSource};
use crate::fit::likelihood::reweighting::robust_sigma;
use crate::fit::likelihood::scale::{OUTLIER, finite};
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::warning::{Concern, Obstacle, Warning};
use crate::fit::result::{Estimate, Fit, JacobianSource, Noise, NullSpace, Status};
use crate::fit::solve::problem::{FitProblem, LocalFit};
use crate::fit::solve::qr::RFactor;
use crate::model::binding::binder::MOST_PARAMETERS;
use crate::stored::Version;

/// What the Jacobian says of the free parameters.
struct Information {
    /// Rows `f` with `(JᵀJ)⁺ = Σ f fᵀ`, as many as the rank, each with the share of it that is the priors'.
    factor: Vec<(Vec<f64>, f64)>,
    /// For each parameter, whether it has a part in a direction that changes no residual.
    undetermined: Vec<bool>,
    /// For each, whether it changes no residual by itself.
    has_no_effect: Vec<bool>,
    null_space: Option<NullSpace>,
}

/// The R factor of a Jacobian and its source, or why there is none.
pub(crate) type Factored<'a> = Result<(&'a RFactor, JacobianSource), Obstacle>;

impl Information {
    fn new(factored: Factored<'_>, task: &FitProblem, point: &[f64]) -> Result<Self, Obstacle> {
        let ((r_factor, source), Weighting { epsilon, priors, .. }) = (factored?, &task.weighting);
        let free: Vec<bool> =
            (0..point.len()).map(|k| status(task, k, point[k]) == Status::Free).collect();
        let (norms, least_part) = (r_factor.column_norms(), source.axis_resolution(*epsilon));
        let svd =
            r_factor.svd(&free, &norms, source.resolution(*epsilon)).ok_or(Obstacle::NotFinite)?;
        let (known, null): (Vec<usize>, Vec<usize>) =
            (0..svd.values.len()).partition(|axis| svd.values[*axis] > 0.0);
        let factor = DMatrix::from_fn(known.len(), free.len(), |row, k| {
            svd.axes[(known[row], k)] / svd.values[known[row]] / svd.scales[k]
        });
        // Along the eigenvectors of their share, the priors and the readings can be scaled apart.
        let root = DMatrix::from_fn(known.len(), priors.len(), |row, k| {
            factor[(row, priors[k].parameter)] * priors[k].precision
        });
        let (factor, shares) = match (!root.is_empty())
            .then(|| (&root * root.transpose()).try_symmetric_eigen(f64::EPSILON, 100_000))
            .flatten()
        {
            Some(eigen) => (eigen.eigenvectors.tr_mul(&factor), eigen.eigenvalues),
            None => (factor, DVector::zeros(known.len())),
        };
        let direction =
            |axis: &usize| (0..free.len()).map(|k| svd.axes[(*axis, k)] / svd.scales[k]).collect();
        let errors =
            (0..free.len()).map(|k| f64::from(free[k]) * least_part / svd.scales[k]).collect();
        Ok(Self {
            factor: factor
                .row_iter()
                .zip(&shares)
                .map(|(row, share)| (row.iter().copied().collect(), share.clamp(0.0, 1.0)))
                .collect(),
            undetermined: (0..free.len())
                .map(|k| null.iter().any(|axis| svd.axes[(*axis, k)].abs() > least_part))
                .collect(),
            has_no_effect: (0..free.len()).map(|k| free[k] && !norms[k].is_normal()).collect(),
            null_space: (!null.is_empty())
                .then(|| NullSpace { directions: null.iter().map(direction).collect(), errors }),
        })
    }

    fn leverage(&self) -> f64 {
        self.factor.iter().map(|(_, share)| 1.0 - share).sum()
    }
}

/// The number of parameters that the readings decide, and not the priors.
pub(crate) fn leverage(factored: Factored<'_>, task: &FitProblem, point: &[f64]) -> Option<f64> {
    Information::new(factored, task, point).ok().map(|it| it.leverage())
}

fn status(task: &FitProblem, parameter: usize, value: f64) -> Status {
    match task.range(parameter) {
        [lower, upper] if lower == upper => Status::Fixed,
        [lower, _] if value == lower => Status::AtLowerBound,
        [_, upper] if value == upper => Status::AtUpperBound,
        _ => Status::Free,
    }
}

/// The standard deviation of the standardized residuals that are no outliers.
fn inlier_std(weighting: &Weighting, residuals: &[f64], rank: f64) -> Option<f64> {
    let sigma = robust_sigma(weighting.used(residuals), rank);
    let inliers = weighting.used(residuals).map(|it| it / sigma).filter(|it| it.abs() <= OUTLIER);
    let freedom = inliers.clone().count() as f64 - rank;
    finite(sigma * (inliers.map(|it| it * it).sum::<f64>() / freedom).sqrt())
}

/// `common` is the factor that all σ share, if that is unknown.
fn describe(noise: &Likelihood<'_>, weighting: &Weighting, common: Option<f64>) -> Vec<Noise> {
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

/// The fit at the end of a `local` one, where it has these standardized `residuals`.
pub(crate) fn summarize(
    config: &FitConfig,
    likelihood: &Likelihood<'_>,
    task: &FitProblem,
    local: &LocalFit,
    factored: Factored<'_>,
    residuals: Vec<f64>,
) -> Solved {
    let (LocalFit { point, report, model }, weighting) = (local, &task.weighting);
    let (count, rows, loss) = (point.len(), weighting.rows_used(), weighting.loss);
    let jacobian = factored.as_ref().ok().map(|it| it.1);
    let information = Information::new(factored, task, point);
    let known = information.as_ref().ok();
    let has_no_effect = |k: usize| known.is_some_and(|it| it.has_no_effect[k]);
    let statuses: Vec<Status> = (0..count)
        .map(|k| {
            if known.is_some_and(|it| it.undetermined[k]) {
                Status::Undetermined
            } else {
                status(task, k, point[k])
            }
        })
        .collect();
    let rank = known
        .map_or(statuses.iter().filter(|it| **it == Status::Free).count(), |it| it.factor.len());
    let degrees_of_freedom = (rows + weighting.priors.len()).saturating_sub(rank);
    let freedom = (rows as f64 - known.map_or(rank as f64, Information::leverage)).max(0.0);
    let scale = likelihood.scale(weighting, &residuals, freedom);

    let priors = weighting.prior_loss(point, &mut []);
    let squares = if loss == Loss::Likelihood {
        report.loss - priors
    } else {
        residuals.iter().map(|it| it * it).sum()
    };
    let rss = squares + priors;
    let residual_std =
        finite((rss / degrees_of_freedom as f64).sqrt()).filter(|_| loss != Loss::Likelihood);
    let common_factor = match likelihood.is_relative {
        true if loss.is_robust() => inlier_std(weighting, &residuals, rank as f64),
        true => residual_std,
        false => None,
    };
    let unknowns = rank + if likelihood.is_restricted { 0 } else { likelihood.estimated.len() };
    let deviance = likelihood.deviance(weighting, squares, priors);
    let criterion =
        |penalty: f64| finite(deviance + penalty * unknowns as f64).filter(|_| !loss.is_robust());

    // Lengths and angles, since the square of an error may be beyond the range of f64. An exact fit has
    // errors of 0, so the angles are taken before the common factor.
    let unit = scale.map_or(f64::NAN, |it| it.variance(0.0));
    let factor: Option<Vec<Vec<f64>>> = known.zip(scale).map(|(known, scale)| {
        let own =
            |share: f64| if share > 0.0 { (scale.variance(share) / unit).sqrt() } else { 1.0 };
        known
            .factor
            .iter()
            .map(|(row, share)| row.iter().map(|it| it * own(*share)).collect())
            .collect()
    });
    let length = |k: usize| {
        finite(
            factor
                .as_ref()
                .filter(|_| statuses[k] == Status::Free)?
                .iter()
                .fold(0.0, |length: f64, row| length.hypot(row[k])),
        )
    };
    let lengths: Vec<Option<f64>> = (0..count).map(length).collect();
    let std_error = |k: usize| finite(lengths[k]? * unit.sqrt());
    let correlation = |i: usize, j: usize| {
        let (first, second) = (lengths[i]?, lengths[j]?);
        let cosine = factor.iter().flatten().map(|row| row[i] / first * (row[j] / second)).sum();
        finite(cosine).map(|cosine| if i == j { 1.0 } else { cosine.clamp(-1.0, 1.0) })
    };
    let matrix = |entry: &dyn Fn(usize, usize) -> Option<f64>| {
        let rows = if count <= MOST_PARAMETERS { count } else { 0 };
        (0..rows).map(|i| (0..count).map(|j| entry(i, j)).collect()).collect()
    };
    let scaled = |row: &Vec<f64>| {
        row.iter().map(|entry| finite(entry * unit.sqrt())).collect::<Option<Vec<f64>>>()
    };
    let estimate = |k: usize| Estimate {
        name: task.names[k].clone(),
        value: point[k],
        std_error: std_error(k),
        interval: None,
        status: statuses[k],
        profile_interval: None,
    };

    let mut fit = Fit {
        version: Version,
        converged: report.converged()
            && rss.is_finite()
            && (rss == 0.0 || !(0..count).any(has_no_effect)),
        parameters: (0..count).map(estimate).collect(),
        rss,
        rows_used: rows,
        degrees_of_freedom,
        residual_std,
        r_squared: r_squared(
            likelihood,
            weighting,
            &residuals,
            likelihood.observations.iter().map(|it| it.values.clone()),
        ),
        p_value: None,
        noise: describe(likelihood, weighting, common_factor),
        null_space: known.and_then(|it| it.null_space.clone()),
        variance_components: Vec::new(),
        priors: weighting.priors.clone(),
        robust_freedom: scale.map(|it| it.freedom).filter(|it| loss.is_robust() && *it < freedom),
        trials: config.trials.clone(),
        searched: false,
        refinement: likelihood.model.map_or(0, |model| model.refinement),
        aic: criterion(2.0),
        bic: criterion((rows as f64).ln()),
        covariance: matrix(&|i, j| finite(std_error(i)? * std_error(j)? * correlation(i, j)?)),
        correlation: matrix(&correlation),
        level: config.level,
        absolute_sigma: !loss.is_for_counts() && loss != Loss::Likelihood && likelihood.is_known(),
        loss,
        jacobian,
        derived: Vec::new(),
        notes: Vec::new(),
        warnings: Vec::new(),
        covariance_factor: factor.as_ref().and_then(|factor| factor.iter().map(scaled).collect()),
        report: report.clone(),
    };
    fit.set_intervals();
    let no_scale =
        if degrees_of_freedom == 0 { Obstacle::NoFreedom } else { Obstacle::AllOutliers };
    let warnings = [
        Warning::of(&fit, Concern::NoEffect, |k, _| has_no_effect(k)),
        Warning::of(&fit, Concern::Confounded, |k, it| {
            it.status == Status::Undetermined && !has_no_effect(k)
        }),
        Warning::of(&fit, Concern::OnBound, |_, it| {
            matches!(it.status, Status::AtLowerBound | Status::AtUpperBound)
        }),
        information
            .as_ref()
            .err()
            .cloned()
            .or(scale.is_none().then_some(no_scale))
            .map(Warning::NoErrors),
    ];
    let undefined =
        likelihood.undefined.iter().map(|it| Warning::UndefinedSigma(it.0.clone(), it.1.len()));
    let warnings = warnings.into_iter().flatten().chain(undefined).collect();
    let reweighted = likelihood
        .is_reweighted()
        .then(|| (weighting.clone(), likelihood.deviance(weighting, report.loss - priors, priors)));
    Solved {
        fit,
        warnings,
        residuals,
        scale,
        rounding: model.as_ref().map_or(0.0, |it| it.rounding),
        reweighted,
    }
}
