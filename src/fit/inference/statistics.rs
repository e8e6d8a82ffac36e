//! Standard errors and measures of fit. With `J` for the weighted Jacobian at the solution, the covariance is
//!
//! ```text
//! C = s² (JᵀJ)⁺,
//! ```
//!
//! where the [`Scale`] of the likelihood gives `s²`. That acts on the readings in `J`, and not on its priors.

use super::goodness::r_squared;
use super::information::{Factored, Information, status};
use super::solved::Solved;
use super::sparse::SparseMatrix;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::{Likelihood, ObservationSigma, SigmaSource};
use crate::fit::likelihood::reweighting::robust_sigma;
use crate::fit::likelihood::scale::{OUTLIER, finite};
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::warning::{Concern, Obstacle, Warning};
use crate::fit::result::{Estimate, Fit, Noise, Status};
use crate::fit::solve::problem::{FitProblem, LocalFit};
use crate::model::blocks::MOST_PARAMETERS;
use crate::stored::Version;

/// The standard deviation of the standardized residuals that are no outliers.
fn inlier_std(weighting: &Weighting, residuals: &[f64], rank: f64) -> Option<f64> {
    let sigma = robust_sigma(weighting.used(residuals), rank);
    let inliers = weighting.used(residuals).map(|it| it / sigma).filter(|it| it.abs() <= OUTLIER);
    let freedom = inliers.clone().count() as f64 - rank;
    finite(sigma * (inliers.map(|it| it * it).sum::<f64>() / freedom).sqrt())
}

/// `common` is the factor that all σ share, if that is unknown.
fn describe(noise: &Likelihood<'_>, weighting: &Weighting, common: Option<f64>) -> Vec<Noise> {
    let of_observation = |own: &ObservationSigma| Noise {
        observation: own.label.clone(),
        expression: match &own.source {
            SigmaSource::Expression(text) | SigmaSource::OfFitted(text) => Some(text.clone()),
            _ => None,
        },
        by: match &own.source {
            SigmaSource::EstimatedBy(column) => Some(column.clone()),
            _ => None,
        },
        group: None,
        part_of: None,
        scale: common,
        is_fitted: false,
        is_listed: own.source == SigmaSource::Listed,
    };
    let mut all: Vec<Noise> = noise.observations.iter().map(of_observation).collect();
    for (index, set) in noise.estimated.iter().enumerate() {
        if let Some((observation, label)) = &set.group {
            all.push(Noise {
                group: Some(label.clone()),
                part_of: Some(*observation),
                ..all[*observation].clone()
            });
        }
        if let Some(scale) = noise.estimate(set, weighting) {
            for own in &mut all[noise.places(index)] {
                (own.scale, own.is_fitted) = (Some(scale), true);
            }
        }
    }
    all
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
    let rank =
        known.map_or(statuses.iter().filter(|it| **it == Status::Free).count(), Information::rank);
    let nuisance = likelihood.nuisance_in(&(0..weighting.precisions.len()));
    let degrees_of_freedom =
        (rows + weighting.priors.len()).saturating_sub(rank + nuisance.round() as usize);
    let freedom =
        (rows as f64 - nuisance - known.map_or(rank as f64, Information::leverage)).max(0.0);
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
    let own = |share: f64| match scale {
        Some(scale) if share > 0.0 => (scale.variance(share) / unit).sqrt(),
        _ => 1.0,
    };
    let factor: Option<Vec<Vec<f64>>> = scale.and(known).map(|known| {
        let rows = known.factor.iter();
        rows.map(|(row, share)| row.iter().map(|it| it * own(*share)).collect()).collect()
    });
    let block_factor = SparseMatrix::from_rows(
        (scale.and(known).into_iter().flat_map(|it| &it.block_factor))
            .map(|(row, share)| row.iter().map(|(k, it)| (*k, it * own(*share))).collect()),
    );
    let length = |k: usize| {
        let dense =
            factor.as_ref().filter(|_| statuses[k] == Status::Free)?.iter().map(|row| row[k]);
        let parts = dense.chain(block_factor.column(k).map(|it| it.1)).filter(|it| *it != 0.0);
        finite(parts.fold(0.0, f64::hypot))
    };
    let lengths: Vec<Option<f64>> = (0..count).map(length).collect();
    let std_error = |k: usize| finite(lengths[k]? * unit.sqrt());
    let listed = 0..if count <= MOST_PARAMETERS { count } else { 0 };
    let correlations = |i: usize| {
        let rows: Vec<&Vec<f64>> = factor.iter().flatten().filter(|row| row[i] != 0.0).collect();
        let entry = |j: usize| {
            let (first, second) = (lengths[i]?, lengths[j]?);
            let cosine = rows.iter().fold(0.0, |sum, row| sum + row[i] / first * (row[j] / second));
            let cosine = finite(cosine).filter(|_| first > 0.0 && second > 0.0)?;
            Some(if i == j { 1.0 } else { cosine.clamp(-1.0, 1.0) })
        };
        listed.clone().map(entry).collect()
    };
    let correlation: Vec<Vec<Option<f64>>> = listed.clone().map(correlations).collect();
    let covariances = |i: usize| {
        let entry = |j: usize| finite(std_error(i)? * std_error(j)? * correlation[i][j]?);
        listed.clone().map(entry).collect()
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

    let factors = (factor.as_ref().and_then(|factor| factor.iter().map(scaled).collect()))
        .zip(block_factor.scaled(unit.sqrt()));
    let (covariance_factor, block_factor) = factors.unzip();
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
        covariance: listed.clone().map(covariances).collect(),
        correlation,
        level: config.level,
        absolute_sigma: !loss.is_for_counts() && loss != Loss::Likelihood && likelihood.is_known(),
        loss,
        jacobian,
        derived: Vec::new(),
        notes: Vec::new(),
        warnings: Vec::new(),
        covariance_factor,
        block_factor: block_factor.unwrap_or_default(),
        report: report.clone(),
        network: None,
        network_covariance: Default::default(),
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
