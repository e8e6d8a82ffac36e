//! The augmented Lagrangian of Powell, Hestenes and Rockafellar, on numbers alone.
//!
//! ```text
//! L = f + Σ λᵢ vᵢ + ρᵢ vᵢ²/2,   vᵢ = cᵢ for an equality, max(cᵢ, −λᵢ/ρᵢ) for an inequality
//! ∇L = ∇f + Σ (λᵢ + ρᵢ vᵢ) ∇cᵢ,   ρᵢ = ρ/sᵢ²
//! ```
//!
//! The residual `v` is 0 where the constraints and complementarity hold. `s` is each element's scale.

use super::terms::{Signatures, Values};
use crate::solver::vector::dot;

/// The multipliers are extrapolated by at most this many of their last steps, and only if that explains this share of the squared residuals.
const LONGEST_EXTRAPOLATION: f64 = 3.0;
const LEAST_EXPLAINED: f64 = 0.5;

#[derive(Clone, Debug, Default)]
pub(super) struct Lagrangian {
    pub signatures: Signatures,
    /// Whether `f` is left out, in a search for any feasible point.
    pub is_restoring: bool,
    pub multipliers: Vec<f64>,
    /// `ρ`, in the units of the loss.
    pub penalty: f64,
    /// Added to `L`. The solver judges precision by the size of its loss, and `λᵀc` has a rounding error although it is 0.
    pub offset: f64,
    pub scales: Vec<f64>,
    /// What a change of all parameters by their own magnitudes does to each element. Tolerances are shares of it.
    pub sizes: Vec<f64>,
}

/// One evaluation, in a few numbers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Summary {
    /// `L`
    pub value: f64,
    pub loss: f64,
    /// `Σ (v/s)²`. The next change of the multipliers adds `ρ` times this to `L`.
    pub squares: f64,
    /// The largest `|v|` over its size.
    pub relative_residual: f64,
    /// The largest violation over its size, over its scale, and in the user's units.
    pub relative_violation: f64,
    pub scaled_violation: f64,
    pub violation: f64,
    /// The element that has the last of those.
    pub worst: usize,
}

/// `|h|` or `max(g, 0)` for each element. A NaN stays one.
pub(super) fn violations(signatures: &Signatures, values: &Values) -> impl Iterator<Item = f64> {
    let violation = |(is_equality, value): (bool, &f64)| match !is_equality && *value < 0.0 {
        true => 0.0,
        false => value.abs(),
    };
    signatures.kinds().zip(&values.constraints).map(violation)
}

impl Lagrangian {
    pub fn loss_weight(&self) -> f64 {
        f64::from(!self.is_restoring)
    }

    /// Also returns `λ + ρ v`, which are the weights of the gradient and the next multipliers.
    pub fn evaluate(&self, values: &Values) -> (Summary, Vec<f64>) {
        let mut all = Summary { loss: values.loss, ..Summary::default() };
        let mut weights = Vec::with_capacity(self.multipliers.len());
        let elements = self.signatures.kinds().zip(violations(&self.signatures, values));
        for (i, (is_equality, violation)) in elements.enumerate() {
            let (multiplier, scale) = (self.multipliers[i], self.scales[i]);
            let mut residual = values.constraints[i] / scale;
            let mut weight = multiplier + self.penalty * residual / scale;
            if !is_equality && weight < 0.0 {
                (residual, weight) = (-multiplier * scale / self.penalty, 0.0);
            }
            weights.push(weight);
            all.value += (multiplier * scale + 0.5 * self.penalty * residual) * residual;
            all.squares += residual * residual;
            all.relative_residual =
                all.relative_residual.max(residual.abs() * scale / self.sizes[i]);
            all.relative_violation = all.relative_violation.max(violation / self.sizes[i]);
            all.scaled_violation = all.scaled_violation.max(violation / scale);
            if violation > all.violation {
                (all.violation, all.worst) = (violation, i);
            }
        }
        all.value += self.loss_weight() * values.loss + self.offset;
        (all, weights)
    }

    /// Moves the multipliers to `next`, and on along the secant through the `previous` round to where the residuals
    /// would be least (Anderson 1965). Returns what the next call needs of this round.
    pub fn advance(&mut self, next: Vec<f64>, previous: Option<[Vec<f64>; 2]>) -> [Vec<f64>; 2] {
        let residual = |i: usize| (next[i] - self.multipliers[i]) * self.scales[i] / self.penalty;
        let residuals: Vec<f64> = (0..next.len()).map(residual).collect();
        self.multipliers.clone_from(&next);
        if let Some([earlier, mut change]) = previous {
            change.iter_mut().zip(&residuals).for_each(|(change, now)| *change -= now);
            let along = dot(&residuals, &change);
            let length = along / dot(&change, &change);
            if length.abs() < LONGEST_EXTRAPOLATION
                && length * along > LEAST_EXPLAINED * dot(&residuals, &residuals)
            {
                for (i, is_equality) in self.signatures.kinds().enumerate() {
                    let further = next[i] + length * (next[i] - earlier[i]);
                    if is_equality || next[i] > 0.0 {
                        self.multipliers[i] = if is_equality { further } else { further.max(0.0) };
                    }
                }
            }
        }
        [next, residuals]
    }
}
