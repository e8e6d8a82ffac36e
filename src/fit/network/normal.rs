//! The damped normal equations of a network, `H p = Jᵀb + c` with `H = JᵀJ + diag(μ, d)`.
//!
//! The weights share one `μ`, so with fewer rows than weights `J Jᵀ + μI` is factored in place of `JᵀJ + μI`. The
//! named parameters each have their own `d`, and are solved for by the Schur complement of the weights.

use std::ops::Range;

use faer::{Mat, MatMut, MatRef};
use nalgebra::{DMatrix, DVector};

use super::dense::{Cholesky, add_product, panels, plus, times};
use super::gram::{Gram, WeightedJacobian};
use super::jacobian::Jacobian;
use crate::solver::vector::dot;

/// A shift below this share of the Gram matrix's trace is lost in rounding.
const LEAST_SHIFT: f64 = 1e-17;
/// Likewise for a named parameter, as a share of its own squared column.
const LEAST_NAMED_SHIFT: f64 = 1e-20;

/// A named parameter, and how the weights follow it.
pub(super) struct Elimination {
    /// The change of the weights that best imitates its column.
    pub imitation: Vec<f64>,
    /// What is left of that column.
    pub remainder: Vec<f64>,
}

/// `H` in factored form.
pub(super) struct NormalFactor {
    cholesky: Cholesky,
    /// `μ`, which may have been raised to what rounding allows.
    pub shift: f64,
    pub eliminations: Vec<Elimination>,
    /// The inverse of the Schur complement.
    named_inverse: DMatrix<f64>,
}

impl NormalFactor {
    /// `named_shifts` has the `d` of each of the Jacobian's named parameters. None if it is not finite.
    pub fn new(
        jacobian: &WeightedJacobian,
        gram: &Gram,
        shift: f64,
        named_shifts: &[f64],
    ) -> Option<Self> {
        let least = shift.max(LEAST_SHIFT * gram.trace).max(f64::MIN_POSITIVE.sqrt());
        let shifts = [1.0, 4.0, 16.0, 1e2, 1e4].map(|factor| factor * least);
        let (cholesky, shift) =
            shifts.into_iter().find_map(|it| Some((Cholesky::new(&gram.matrix, it)?, it)))?;
        let (eliminations, named_inverse) = (Vec::new(), DMatrix::zeros(0, 0));
        let mut this = Self { cholesky, shift, eliminations, named_inverse };
        for (_, column) in &jacobian.named {
            let imitation = this.solve_weights(jacobian, column, &vec![0.0; jacobian.shape()[1]]);
            let remainder = plus(column, -1.0, &jacobian.product(&imitation));
            this.eliminations.push(Elimination { imitation, remainder });
        }
        let (all, count) = (&this.eliminations, jacobian.named.len());
        let mut schur = DMatrix::from_fn(count, count, |i, j| {
            dot(&all[i].remainder, &all[j].remainder)
                + shift * dot(&all[i].imitation, &all[j].imitation)
        });
        for (k, (_, column)) in jacobian.named.iter().enumerate() {
            let least =
                1e2 * f64::EPSILON * schur[(k, k)] + LEAST_NAMED_SHIFT * dot(column, column);
            schur[(k, k)] += named_shifts[k].max(least).max(f64::MIN_POSITIVE.sqrt());
        }
        this.named_inverse = schur.cholesky()?.inverse();
        Some(this)
    }

    /// [`Self::solve`] with the named parameters held.
    fn solve_weights(&self, jacobian: &WeightedJacobian, b: &[f64], c: &[f64]) -> Vec<f64> {
        let (c, mask) = (times(c, &jacobian.is_weight), &jacobian.is_weight);
        if !jacobian.is_wide() {
            return self.cholesky.solve(plus(
                &c,
                1.0,
                &times(&jacobian.transposed_product(b), mask),
            ));
        }
        let dual = self.cholesky.solve(plus(b, -self.shift.recip(), &jacobian.product(&c)));
        plus(&times(&jacobian.transposed_product(&dual), mask), self.shift.recip(), &c)
    }

    /// `H⁻¹ (Jᵀb + c)`
    pub fn solve(&self, jacobian: &WeightedJacobian, b: &[f64], c: &[f64]) -> Vec<f64> {
        let pairs = || jacobian.named.iter().map(|it| it.0).zip(&self.eliminations);
        let reduced = pairs().map(|(k, it)| dot(&it.remainder, b) + c[k] - dot(&it.imitation, c));
        let changes = &self.named_inverse * DVector::from_iterator(pairs().len(), reduced);
        let mut solution = self.solve_weights(jacobian, b, c);
        for ((k, elimination), change) in pairs().zip(&changes) {
            solution = plus(&solution, -change, &elimination.imitation);
            solution[k] = *change;
        }
        solution
    }

    /// The diagonal of `J H⁻¹ Jᵀ`, with the named parameters held.
    pub fn leverages(&self, jacobian: &WeightedJacobian) -> Vec<f64> {
        let [rows, count] = jacobian.shape();
        let of_panel = |panel: Range<usize>| {
            if jacobian.is_wide() {
                let mut units = Mat::identity(rows - panel.start, panel.len());
                let forms = self.cholesky.quadratic_forms(units.as_mut());
                return forms.into_iter().map(|form| 1.0 - self.shift * form).collect();
            }
            let (len, mut tile) = (panel.len(), jacobian.tile(panel, 0..count));
            self.cholesky
                .quadratic_forms(MatMut::from_column_major_slice_mut(&mut tile, count, len))
        };
        panels(rows).flat_map(of_panel).map(|leverage| leverage.clamp(0.0, 1.0)).collect()
    }

    /// `gᵀ H⁻¹ g` for each row `g` of `other`.
    pub fn variances(&self, jacobian: &WeightedJacobian, other: &Jacobian) -> Vec<f64> {
        let ([rows, count], ones) = (jacobian.shape(), vec![1.0; other.rows()]);
        let of_panel = |panel: Range<usize>| {
            let (len, mut tile) =
                (panel.len(), other.tile((panel, &ones), (0..count, &jacobian.is_weight)));
            let columns = MatMut::from_column_major_slice_mut(&mut tile, count, len);
            if !jacobian.is_wide() {
                return self.cholesky.quadratic_forms(columns);
            }
            let mut images = Mat::zeros(rows, len);
            for part in panels(count) {
                let own = jacobian.tile(0..rows, part.clone());
                let own = MatRef::from_row_major_slice(&own, rows, part.len());
                add_product(images.as_mut(), own, columns.as_ref().get(part, ..));
            }
            let explained = self.cholesky.quadratic_forms(images.as_mut());
            let left = |(row, explained): (&[f64], f64)| {
                // The difference is no smaller than its own rounding error.
                (dot(row, row) - explained).max(f64::EPSILON * explained) / self.shift
            };
            tile.chunks(count).zip(explained).map(left).collect()
        };
        let mut variances: Vec<f64> = panels(other.rows()).flat_map(of_panel).collect();
        let following = |((k, _), it): (&(usize, Vec<f64>), &Elimination)| {
            let mut direction = it.imitation.clone();
            direction[*k] = -1.0;
            other.product(&direction)
        };
        let changes: Vec<Vec<f64>> =
            jacobian.named.iter().zip(&self.eliminations).map(following).collect();
        for (row, variance) in variances.iter_mut().enumerate() {
            let own = DVector::from_fn(changes.len(), |k, _| changes[k][row]);
            *variance += own.dot(&(&self.named_inverse * &own));
        }
        variances
    }
}
