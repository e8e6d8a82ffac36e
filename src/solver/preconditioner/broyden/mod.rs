//! The preconditioner of a long run: a matrix that takes a [self-scaled update](update) after every step.
//!
//! It is dense, or acts within a [subspace] that holds the gradients so far. Either way an iteration needs one
//! product, since `s = −α P g₋` and `P y = P g − P g₋`.

mod basis;
mod record;
mod subspace;
mod symmetric;
#[cfg(test)]
mod tests;
mod update;

use super::initial::InitialRoot;
use super::lbfgs::biggs_factor;
use crate::solver::vector::dot;
use subspace::{Product, Subspace};
use symmetric::SymmetricMatrix;
use update::{Parameters, combine, rank_two};

/// Self-scaling keeps `P` on the large side, so that a unit step often overshoots. The first trial is
/// the moving geometric mean of the best steps, each clamped to this range, with this weight on the newest.
const BEST_STEP_RANGE: (f64, f64) = (0.05, 4.0);
const BEST_STEP_WEIGHT: f64 = 0.05;

/// The step that led to a gradient.
pub(crate) enum Secant {
    /// This multiple of the last `−P g`, and how far the loss fell, if that is known.
    Along { step_length: f64, decrease: Option<f64> },
    /// Any other step `s`, with its `y`.
    Other { step: Vec<f64>, change: Vec<f64> },
}

/// How a [`Broyden`] matrix is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BroydenForm {
    Dense,
    /// With at most this many basis vectors.
    Reduced(usize),
}

impl BroydenForm {
    /// The largest form for `len` variables that fits into `bytes`.
    pub fn within(len: usize, bytes: usize) -> Option<Self> {
        if len.checked_mul(len).is_some() && SymmetricMatrix::bytes(len) <= bytes {
            return Some(Self::Dense);
        }
        Subspace::capacity(len, bytes).map(Self::Reduced)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Broyden {
    matrix: SymmetricMatrix,
    subspace: Option<Subspace>,
    /// At the start of the last step, if that was aimed along `−P g`.
    previous: Option<Product>,
    /// The logarithm of the mean best step.
    log_step: f64,
}

impl Broyden {
    /// Starts from the L-BFGS matrix with this `P₀` and these pairs, each with its Biggs factor. The
    /// reduced form takes `P₀` alone.
    pub fn new(
        form: BroydenForm,
        root: InitialRoot,
        pairs: impl Iterator<Item = (Vec<f64>, Vec<f64>, f64)>,
    ) -> Self {
        let empty = |matrix, subspace| Self { matrix, subspace, previous: None, log_step: 0.0 };
        if let BroydenForm::Reduced(capacity) = form {
            return empty(
                SymmetricMatrix::with_capacity(capacity),
                Some(Subspace::new(root, capacity)),
            );
        }
        let mut dense = empty(SymmetricMatrix::zeros(root.diagonal.len()), None);
        root.for_each_entry(|i, j, value| dense.matrix.set(i, j, value));
        pairs.for_each(|(step, change, biggs_factor)| {
            dense.bfgs_update(step, &change, biggs_factor)
        });
        dense
    }

    pub fn form(&self) -> BroydenForm {
        self.subspace.as_ref().map_or(BroydenForm::Dense, |it| BroydenForm::Reduced(it.capacity))
    }

    /// The multiple of `−P g` to try first.
    pub fn first_trial(&self) -> f64 {
        self.log_step.exp().min(1.0)
    }

    /// Whether the last direction was `−P g`.
    pub fn has_aimed(&self) -> bool {
        self.previous.is_some()
    }

    /// Says that the next step will not be along the last `−P g`.
    pub fn forget_direction(&mut self) {
        self.previous = None;
    }

    /// Multiplies `P` by `factor`.
    pub fn scale(&mut self, factor: f64) {
        self.matrix.scale(factor);
        self.subspace.iter_mut().for_each(|subspace| subspace.outside *= factor);
        self.forget_direction();
    }

    /// Updates `P` by the step to `gradient`, and returns `P g`. None if rounding has cost `P` its
    /// positive definiteness.
    pub fn advance(&mut self, gradient: &[f64], secant: Option<Secant>) -> Option<Vec<f64>> {
        if let Some(subspace) = self.subspace.as_mut().filter(|subspace| subspace.is_full()) {
            subspace.compress(&mut self.matrix)?;
            self.forget_direction();
        }
        let along = match (secant, self.previous.take()) {
            (Some(Secant::Along { step_length, decrease }), Some(previous)) => {
                Some((previous, step_length, decrease))
            }
            // Such a step leaves a subspace, and its `sᵀP⁻¹s`, which self-scaling needs, is unknown.
            (Some(Secant::Other { step, change }), _) if self.subspace.is_none() => {
                self.bfgs_update(step, &change, 1.0);
                None
            }
            _ => None,
        };
        let mut now = match &mut self.subspace {
            Some(subspace) => subspace.multiply(&mut self.matrix, gradient),
            None => Product {
                gradient: gradient.to_vec(),
                product: self.matrix.multiply(gradient),
                expanded: Vec::new(),
            },
        };
        if let Some((previous, step_length, decrease)) = along {
            self.self_scaled_update(previous, &mut now, step_length, decrease, gradient.len());
        }
        let norm = dot(&now.gradient, &now.product);
        (norm > 0.0 && norm.is_finite()).then(|| {
            let product = match &self.subspace {
                Some(subspace) => subspace.root.multiply(false, &now.expanded),
                None => now.product.clone(),
            };
            self.previous = Some(now);
            product
        })
    }

    fn bfgs_update(&mut self, step: Vec<f64>, change: &[f64], biggs_factor: f64) {
        let scaled_change = self.matrix.multiply(change);
        self.matrix.pending =
            rank_two(step, change, scaled_change, |_, _| Parameters::bfgs(biggs_factor));
    }

    /// Queues the update for the next pass over the matrix, and corrects `now` for it.
    fn self_scaled_update(
        &mut self,
        mut previous: Product,
        now: &mut Product,
        alpha: f64,
        decrease: Option<f64>,
        len: usize,
    ) {
        // A subspace may have gained a vector.
        previous.gradient.resize(now.gradient.len(), 0.0);
        previous.product.resize(now.gradient.len(), 0.0);
        // Not the step that was taken, which is rounded to the model's type.
        let step: Vec<f64> = previous.product.iter().map(|value| -alpha * value).collect();
        let change = combine(1.0, &now.gradient, -1.0, &previous.gradient);
        let scaled_change = combine(1.0, &now.product, -1.0, &previous.product);
        let slope = dot(&step, &previous.gradient);
        self.matrix.pending = rank_two(step, &change, scaled_change, |curvature, change_norm| {
            // `b` is also where a parabola along `−P g₋` has its minimum.
            let b = -alpha * slope / curvature;
            let best_step = b.max(BEST_STEP_RANGE.0).min(BEST_STEP_RANGE.1);
            self.log_step += BEST_STEP_WEIGHT * (best_step.ln() - self.log_step);
            let t = decrease
                .map_or(1.0, |decrease| biggs_factor(decrease, slope + curvature, curvature));
            Parameters::self_scaled(b, change_norm / curvature, t, len)
        });
        let Some(update) = &self.matrix.pending else { return };
        let [p, q] = update.right.each_ref().map(|right| dot(right, &now.gradient));
        // P₊ g = P g / τ + p s + q P y
        let corrected =
            |new: &[f64], old: &[f64]| combine(update.scale + q, new, -alpha * p - q, old);
        now.product = corrected(&now.product, &previous.product);
        now.expanded = corrected(&now.expanded, &previous.expanded);
        self.subspace.iter_mut().for_each(|subspace| subspace.outside *= update.scale);
    }
}
