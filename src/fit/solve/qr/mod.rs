//! A streaming QR factorization of `[J r]`, which never holds `J`. Each block of rows `B` updates
//!
//! ```text
//! R ← the R factor of [R; B]
//! ```
//!
//! by Householder reflections. This is sequential TSQR (Demmel, Grigori, Hoemmen and Langou 2012), and
//! two factors merge in the same way.

#[cfg(test)]
mod tests;

use nalgebra::{DMatrix, DVector};

use crate::solver::vector::{dot_in_lanes, max_norm};

/// The columns that [`RFactor::eliminate`] solves for are damped by this share of their length, in
/// case two of them are the same.
const RIDGE: f64 = 1e-10;

/// [`RFactor::agree_with`] changes `Qᵀr` by at most this share of `‖r‖`.
const LARGEST_CORRECTION: f64 = 1e-2;

/// Below this, the squares of a scaled column are underflow.
const NEGLIGIBLE: f64 = 1e-290;

/// All that least squares needs of `J = Q R` and the residuals `r`.
#[derive(Clone)]
pub(crate) struct RFactor {
    /// `R`
    pub(crate) matrix: DMatrix<f64>,
    /// `Qᵀr`
    pub(crate) projected: DVector<f64>,
    /// The length of the part of `r` that `J` cannot reach.
    rest: f64,
}

/// The factorization of the rows so far. The last column is the residuals.
pub(crate) struct StreamingQr {
    /// Each column over its scale, since the factorization squares the entries.
    matrix: DMatrix<f64>,
    scales: Vec<f64>,
    arch: pulp::Arch,
}

struct PushRows<'a> {
    qr: &'a mut StreamingQr,
    columns: &'a mut [f64],
}

impl pulp::WithSimd for PushRows<'_> {
    type Output = ();

    /// Householder's reflections of the R factor on top of the block. Each needs only one row of it.
    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        let (StreamingQr { matrix, scales, .. }, columns) = (self.qr, self.columns);
        let (count, len) = (scales.len(), columns.len() / scales.len());
        let matrix = matrix.as_mut_slice();
        for (k, (column, scale)) in columns.chunks_exact_mut(len).zip(scales).enumerate() {
            // The bits of sizes are in their order, and the largest of integers vectorizes.
            let largest =
                f64::from_bits(column.iter().fold(0, |most, it| most.max(it.abs().to_bits())));
            if largest > 2.0 * *scale {
                let power_of_two = f64::from_bits(largest.to_bits() & (0x7ff << 52));
                let ratio = std::mem::replace(scale, power_of_two) / power_of_two;
                matrix[k * count..][..=k].iter_mut().for_each(|entry| *entry *= ratio);
            }
            let factor = scale.recip();
            column.iter_mut().for_each(|entry| *entry *= factor);
        }
        for k in 0..count {
            let (own, later) = columns[k * len..].split_at_mut(len);
            let (squares, top) = (dot_in_lanes::<8>(own, own), matrix[k * count + k]);
            if squares < NEGLIGIBLE {
                continue;
            }
            let pivot = -(top * top + squares).sqrt().copysign(top);
            let (head, factor) = (top - pivot, (pivot * (pivot - top)).recip());
            matrix[k * count + k] = pivot;
            for (j, column) in (k + 1..count).zip(later.chunks_exact_mut(len)) {
                let share =
                    factor * (head * matrix[j * count + k] + dot_in_lanes::<8>(own, column));
                matrix[j * count + k] -= share * head;
                column.iter_mut().zip(&*own).for_each(|(entry, own)| *entry -= share * own);
            }
        }
    }
}

impl StreamingQr {
    /// For `count` columns besides the residuals.
    pub fn new(count: usize) -> Self {
        let scales = vec![2f64.powi(-1000); count + 1];
        Self { matrix: DMatrix::zeros(count + 1, count + 1), scales, arch: pulp::Arch::new() }
    }

    /// Takes in some rows, given column by column, and overwrites them.
    pub fn push_rows(&mut self, columns: &mut [f64]) {
        if !columns.is_empty() {
            let arch = self.arch;
            arch.dispatch(PushRows { qr: self, columns });
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.push_rows(other.unscaled().as_mut_slice());
    }

    /// Takes in the rows that a `factor` stands for.
    pub fn push_factor(&mut self, factor: &RFactor) {
        let count = factor.projected.len();
        let mut whole = factor.matrix.clone().resize(count + 1, count + 1, 0.0);
        whole.column_mut(count).rows_mut(0, count).copy_from(&factor.projected);
        whole[(count, count)] = factor.rest;
        self.push_rows(whole.as_mut_slice());
    }

    fn unscaled(mut self) -> DMatrix<f64> {
        self.matrix
            .column_iter_mut()
            .zip(&self.scales)
            .for_each(|(mut column, scale)| column *= *scale);
        self.matrix
    }

    /// None if an entry was not finite.
    pub fn finish(self) -> Option<RFactor> {
        let (count, whole) = (self.scales.len() - 1, self.unscaled());
        let (whole, mut matrix) = (whole.as_slice(), Vec::with_capacity(count * count));
        let (columns, last) = whole.split_at(count * (count + 1));
        columns.chunks(count + 1).for_each(|column| matrix.extend_from_slice(&column[..count]));
        whole.iter().all(|entry| entry.is_finite()).then(|| RFactor {
            matrix: DMatrix::from_vec(count, count, matrix),
            projected: last[..count].to_vec().into(),
            rest: last[count].abs(),
        })
    }
}

impl RFactor {
    /// From any square root of `JᵀJ`, for the errors alone.
    pub fn at_minimum(matrix: DMatrix<f64>) -> Self {
        Self { projected: DVector::zeros(matrix.nrows()), matrix, rest: 0.0 }
    }

    /// `Jᵀr`
    pub fn gradient(&self) -> DVector<f64> {
        self.matrix.tr_mul(&self.projected)
    }

    pub fn sum_of_squares(&self) -> f64 {
        self.projected.norm_squared() + self.rest * self.rest
    }

    pub fn column_norms(&self) -> DVector<f64> {
        let scaled_norm = |column: &[f64]| match max_norm(column) {
            largest if largest.is_normal() => {
                largest * column.iter().map(|entry| (entry / largest).powi(2)).sum::<f64>().sqrt()
            }
            largest => largest,
        };
        let norm = |column: &[f64]| match column.iter().map(|entry| entry * entry).sum::<f64>() {
            squares @ NEGLIGIBLE..f64::MAX => squares.sqrt(),
            _ => scaled_norm(column),
        };
        let count = self.matrix.ncols();
        DVector::from_iterator(count, self.matrix.as_slice().chunks(count.max(1)).map(norm))
    }

    /// By how much the sum of squares would fall over `step`, were the residuals linear.
    pub(crate) fn predicted_decrease(&self, step: &DVector<f64>) -> f64 {
        let change = &self.matrix * step;
        -change.dot(&(2.0 * &self.projected + &change))
    }

    /// Moves the residuals as `change` in the parameter of this `column` would.
    pub fn shift(&mut self, column: usize, change: f64) {
        self.projected.axpy(change, &self.matrix.column(column), 1.0);
    }

    /// Multiplies each column by its factor.
    pub fn scale(&mut self, factors: &[f64]) {
        self.matrix.column_iter_mut().zip(factors).for_each(|(mut column, by)| column *= *by);
    }

    /// Makes `gradient` its `Jᵀr`, if that is only a small correction: then the error of a Jacobian from
    /// differences changes the steps, but not where they end.
    pub fn agree_with(&mut self, gradient: DVector<f64>) {
        let reach = LARGEST_CORRECTION * self.sum_of_squares().sqrt();
        let projected = self.matrix.tr_solve_upper_triangular(&gradient);
        if let Some(projected) =
            projected.filter(|projected| (projected - &self.projected).norm() <= reach)
        {
            self.projected = projected;
        }
    }

    /// The best change in the parameters of the columns `solved`, and the R factor of the columns
    /// `kept` once those follow every change in these.
    pub fn eliminate(&self, solved: &[usize], kept: &[usize]) -> Option<(Vec<f64>, Self)> {
        let (rows, gone, norms) = (self.matrix.nrows(), solved.len(), self.column_norms());
        let len = rows + 1 + gone;
        let mut columns = vec![0.0; len * (gone + kept.len() + 1)];
        let sources = solved
            .iter()
            .chain(kept)
            .map(|&k| self.matrix.column(k))
            .chain([self.projected.column(0)]);
        for (index, (column, source)) in columns.chunks_exact_mut(len).zip(sources).enumerate() {
            column[..rows].copy_from_slice(source.as_slice());
            if index < gone {
                column[rows + 1 + index] = RIDGE * norms[solved[index]];
            } else if index == gone + kept.len() {
                column[rows] = self.rest;
            }
        }
        let mut qr = StreamingQr::new(gone + kept.len());
        qr.push_rows(&mut columns);
        let Self { matrix, projected, rest } = qr.finish()?;
        let mut change = vec![0.0; gone];
        for k in (0..gone).rev().filter(|&k| matrix[(k, k)].is_normal()) {
            let known: f64 = (k + 1..gone).map(|j| matrix[(k, j)] * change[j]).sum();
            change[k] = -(projected[k] + known) / matrix[(k, k)];
        }
        let matrix = matrix.view((gone, gone), (kept.len(), kept.len())).into();
        Some((change, Self { matrix, projected: projected.rows(gone, kept.len()).into(), rest }))
    }
}
