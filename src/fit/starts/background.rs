//! Whether readings are only noise about a constant, as in most pixels of many images. A search would
//! spend all its effort on them, and find nothing.

use crate::fit::inference::band::ANSCOMBE;
use crate::fit::likelihood::weighting::Weighting;
use crate::model::BoundModel;
use crate::model::graph::Node;

/// Neighbours may agree by this many standard deviations. A reading may lie so many beyond the usual extreme.
const AGREEMENT: f64 = 2.5;
const EXCESS: f64 = 1.5;

/// The mean distance between two standard normal variables.
const MEAN_DISTANCE: f64 = std::f64::consts::FRAC_2_SQRT_PI;

/// Whether no reading stands out, and neighbours do not agree. A wave need show neither, so a model with one never passes.
pub(crate) fn looks_like_noise(model: &BoundModel, weighting: &Weighting) -> bool {
    let oscillates =
        |node: &Node| matches!(node, Node::Unary(function, _) if function.oscillates());
    let [observation] = model.observations() else { return false };
    if model.experiment().is_some() || model.formula().graph.nodes.iter().any(oscillates) {
        return false;
    }
    let mut order: Vec<usize> = (0..model.len()).filter(|it| weighting.is_used(*it)).collect();
    let columns: Vec<&[f64]> =
        observation.columns.iter().filter_map(|it| model.data().numbers(it)).collect();
    for x in columns {
        order.sort_by(|a, b| x[observation.rows[*a]].total_cmp(&x[observation.rows[*b]]));
    }
    // Twice the root of a count has the standard deviation 1.
    let is_count = weighting.loss.is_for_counts();
    let even = |value: f64| if is_count { 2.0 * (value + ANSCOMBE).sqrt() } else { value };
    let mut values: Vec<f64> = order.iter().map(|it| even(observation.values[*it])).collect();
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    values
        .iter_mut()
        .zip(order)
        .for_each(|(value, it)| *value = (*value - mean) * weighting.precisions[it]);

    let distance = values.windows(2).map(|it| (it[1] - it[0]).abs()).sum::<f64>() / (count - 1.0);
    let sigma = (distance / MEAN_DISTANCE).max(f64::from(is_count));
    let farthest = sigma * ((2.0 * count.ln()).sqrt() + EXCESS);
    let agreement: f64 = values.windows(2).map(|it| it[0] * it[1]).sum();
    let squares: f64 = values.iter().map(|it| it * it).sum();
    values.iter().all(|it| it.abs() <= farthest) && agreement * count.sqrt() <= AGREEMENT * squares
}
