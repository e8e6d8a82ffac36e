//! Groups that the model fits far worse than the others. Among thousands, a few hardly show in the whole.

use crate::fit::likelihood::scale::chi_square_tail;
use crate::fit::likelihood::weighting::Weighting;
use crate::model::BoundModel;

/// A group's variance must be this multiple of the typical one, and the chance that any group's
/// is so large must be below `FALSE_ALARM`.
const LEAST_RATIO: f64 = 3.0;
const FALSE_ALARM: f64 = 1e-3;

/// A smaller multiple of the rounding error of the readings is an exact fit.
const ROUNDING_MULTIPLE: f64 = 1e6;

/// The blocks of a `model` that fit badly, given the `cost` of each of its values. If `is_noise_known`, a typical
/// cost is at least 1.
pub(crate) fn misfits(
    model: &BoundModel,
    weighting: &Weighting,
    is_noise_known: bool,
    cost: impl Fn(usize) -> f64,
) -> Vec<usize> {
    if model.block_labels().is_empty() {
        return Vec::new();
    }
    let (own, observed) = (model.block_parameters().len() as f64, model.observed());
    let rows = model.sum_by_block(|index| f64::from(weighting.is_used(index)));
    let sizes = model.sum_by_block(|index| (observed[index] * weighting.precisions[index]).powi(2));
    let costs = model.sum_by_block(cost);
    let judged: Vec<usize> = (0..rows.len()).filter(|block| rows[*block] > own).collect();
    // Over the median of χ², by Wilson and Hilferty's approximation.
    let variance = |block: &usize| {
        let freedom = rows[*block] - own;
        costs[*block] / (freedom * (1.0 - 2.0 / (9.0 * freedom)).powi(3))
    };
    let mut variances: Vec<f64> = judged.iter().map(variance).collect();
    variances.sort_by(f64::total_cmp);
    let Some(median) = variances.get(variances.len() / 2) else { return Vec::new() };
    let typical = median.max(f64::from(is_noise_known));
    let is_misfit = |&block: &usize| {
        let (chi_square, freedom) = (costs[block] / typical, rows[block] - own);
        let is_rare = || {
            chi_square_tail(chi_square, freedom)
                .is_none_or(|chance| chance * (judged.len() as f64) < FALSE_ALARM)
        };
        costs[block].is_nan()
            || (chi_square > LEAST_RATIO * freedom
                && costs[block]
                    > (ROUNDING_MULTIPLE * weighting.epsilon).min(1e-6).powi(2) * sizes[block]
                && is_rare())
    };
    judged.iter().copied().filter(is_misfit).collect()
}
