//! The check of a fit through a numerical solve: once more, a hundred times more tightly and with other steps.

use crate::error::Error;
use crate::fit::inference::solved::Solved;
use crate::fit::likelihood::weighting::Weighting;
use crate::model::BoundModel;

/// The predictions may move by this share of σ, all of them together. No estimate then moves by more than
/// that share of its error.
const NOTICEABLE: f64 = 0.1;

/// Data with no noise are fitted to the solver's own error, and then this share of their size stands in for σ.
const LEAST_NOISE: f64 = 1e-5;

pub(crate) const MOST_REFINEMENTS: u8 = 2;

/// By how many σ the predictions move, if that is noticeable. It is NaN if the tighter solve fails.
pub(crate) fn noticeable_error(
    model: &BoundModel,
    weighting: &Weighting,
    solved: &Solved,
    observed: &[f64],
) -> Result<Option<f64>, Error> {
    let tighter = model.refined(model.refinement + 1).predict(&solved.fit.values())?;
    let used = || (0..observed.len()).filter(|row| weighting.is_used(*row));
    let change = |row: usize| {
        weighting.standardized(row, tighter[row] - observed[row]) - solved.residuals[row]
    };
    let moved = used().map(change).fold(0.0, f64::hypot);
    let size = used().map(|row| observed[row] * weighting.precisions[row]).fold(0.0, f64::hypot);
    let least = if weighting.loss.is_for_counts() { 0.0 } else { LEAST_NOISE * size };
    let share = moved / solved.scale.map_or(0.0, |it| it.rise).sqrt().max(least);
    Ok((share > NOTICEABLE || moved.is_nan()).then_some(share))
}
