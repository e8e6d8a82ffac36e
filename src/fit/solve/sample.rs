//! A fit of a sample of a long table, which leaves only the last few steps to be taken on all rows.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::model_residuals::ModelResiduals;
use super::problem::FitProblem;
use crate::fit::likelihood::noise::Likelihood;
use crate::model::BoundModel;

/// The sample has one value of so many, and at least the second number.
const STRIDE: usize = 64;
const LEAST_VALUES: usize = 1500;

const MOST_EVALUATIONS: usize = 100;

/// Its result is used only if every error is below this share of the size of its value or its start. A narrow peak
/// that the sample hardly sees could be lost otherwise.
const LARGEST_ERROR: f64 = 0.1;

/// Where it ends from `start`, unless the table is short or the sample leaves a doubt.
pub(crate) fn fit_sample(
    model: &BoundModel,
    noise: &Likelihood<'_>,
    task: &FitProblem,
    start: &[f64],
    budget: usize,
) -> Option<Vec<f64>> {
    let count = model.len() / STRIDE;
    let is_plain = !noise.is_reweighted() && model.block_labels().is_empty();
    (count >= LEAST_VALUES && is_plain && budget >= MOST_EVALUATIONS).then_some(())?;
    // An even stride would alias a wave.
    let mut rng = StdRng::seed_from_u64(0);
    let sample: Vec<usize> = (0..count).map(|k| k * STRIDE + rng.random_range(0..STRIDE)).collect();
    let (model, weighting) =
        (model.subset(&sample), task.weighting.of_rows(&sample, task.weighting.priors.clone()));
    let task = FitProblem {
        names: task.names.clone(),
        limits: task.limits.clone(),
        weighting,
        deadline: task.deadline.clone(),
        inexact: None,
        ..*task
    };
    let wanted: Vec<_> = (0..start.len()).map(|k| (!task.is_fixed(k)).then_some(k)).collect();
    let mut function = ModelResiduals::new(&model, &wanted, &noise.predictors);
    let local = task.minimize(&mut function, start.to_vec(), None, MOST_EVALUATIONS).ok()?;
    let (r_factor, point) =
        (local.model.filter(|_| local.report.converged())?.r_factor, local.point);

    let free: Vec<bool> = (0..point.len()).map(|k| !task.is_fixed(k)).collect();
    let axes = r_factor.axes(&free, &r_factor.column_norms(), f64::EPSILON.sqrt())?;
    let sigma = (local.report.loss / task.weighting.rows_used() as f64).sqrt();
    let is_known = |k: usize| {
        let error = sigma * axes.known.iter().fold(0.0, |sum: f64, axis| sum.hypot(axis[k]));
        error <= LARGEST_ERROR * point[k].abs().max(start[k].abs())
    };
    (axes.null.is_empty() && (0..point.len()).all(is_known)).then_some(point)
}
