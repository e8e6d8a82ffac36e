//! The QR factorization of a Jacobian of blocks, bordered by the columns of the shared parameters:
//!
//! ```text
//!     ⎡ R₁      S₁ ⎤
//! R = ⎢    ⋱    ⋮  ⎥
//!     ⎢      Rₙ Sₙ ⎥
//!     ⎣         R₀ ⎦
//! ```
//!
//! Givens rotations take each row into its block, in any order, and what is left of it goes into `R₀`. Time and
//! memory are linear in the blocks, and so are those of every solve.

use std::sync::Arc;

use nalgebra::DVector;

use super::factor::{Axes, SparseRow};
use super::qr::{RFactor, StreamingQr};
use crate::model::blocks::Blocks;

/// Eliminating the blocks multiplies the rounding error of the shared columns by the blocks' condition
/// numbers. So a smaller singular value of `R₀` may be no more than that error.
const SHARED_RESOLUTION: f64 = 1e-11;

/// Rows that go into `R₀` at a time.
const BATCH: usize = 256;

/// Rotates `row` into a `block` of rows of its width, from the pivot at `first` on.
#[inline(always)]
fn rotate_into(block: &mut [f64], row: &mut [f64], first: usize) {
    for (k, upper) in block.chunks_exact_mut(row.len()).enumerate().skip(first) {
        let (a, b) = (upper[k], std::mem::take(&mut row[k]));
        if b == 0.0 {
            continue;
        }
        let squares = a * a + b * b;
        upper[k] = if (1e-290..1e290).contains(&squares) { squares.sqrt() } else { a.hypot(b) };
        let (cosine, sine) = (a / upper[k], b / upper[k]);
        for (upper, lower) in upper[k + 1..].iter_mut().zip(&mut row[k + 1..]) {
            (*upper, *lower) = (cosine * *upper + sine * *lower, cosine * *lower - sine * *upper);
        }
    }
}

/// The factorization of the rows so far.
pub(crate) struct BorderedQr {
    blocks: Arc<Blocks>,
    /// The rows `[Rᵢ Sᵢ Qᵢᵀr]` of each block.
    rows: Vec<f64>,
    shared: StreamingQr,
    /// What is left of the last rows, column by column, and their number.
    left: Vec<f64>,
    waiting: usize,
}

impl BorderedQr {
    pub fn new(blocks: Arc<Blocks>) -> Self {
        let shared = blocks.shared.len();
        Self {
            rows: vec![0.0; blocks.count * blocks.own * (blocks.columns() + 1)],
            shared: StreamingQr::new(shared),
            left: vec![0.0; BATCH * (shared + 1)],
            waiting: 0,
            blocks,
        }
    }

    fn block(&mut self, block: usize) -> &mut [f64] {
        let len = self.blocks.own * (self.blocks.columns() + 1);
        &mut self.rows[block * len..][..len]
    }

    /// Takes in a `row` of derivatives with its residual last, and overwrites it.
    #[inline]
    pub fn push_row(&mut self, block: Option<usize>, row: &mut [f64]) {
        block.into_iter().for_each(|block| rotate_into(self.block(block), row, 0));
        self.push_shared(&row[self.blocks.own..]);
    }

    #[inline]
    fn push_shared(&mut self, row: &[f64]) {
        if row.iter().all(|entry| *entry == 0.0) {
            return;
        }
        self.left
            .iter_mut()
            .skip(self.waiting)
            .step_by(BATCH)
            .zip(row)
            .for_each(|it| *it.0 = *it.1);
        self.waiting += 1;
        if self.waiting == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.shared.push_rows(&mut self.left);
        self.left.fill(0.0);
        self.waiting = 0;
    }

    /// None if an entry was not finite.
    pub fn finish(mut self) -> Option<BorderedFactor> {
        self.flush();
        let Self { blocks, rows, shared, .. } = self;
        let shared = shared.finish().filter(|_| rows.iter().all(|entry| entry.is_finite()))?;
        Some(BorderedFactor { blocks, rows, shared })
    }
}

#[derive(Clone)]
pub(crate) struct BorderedFactor {
    blocks: Arc<Blocks>,
    rows: Vec<f64>,
    shared: RFactor,
}

impl BorderedFactor {
    fn width(&self) -> usize {
        self.blocks.columns() + 1
    }

    fn block(&self, block: usize) -> &[f64] {
        let len = self.blocks.own * self.width();
        &self.rows[block * len..][..len]
    }

    fn of_shared<T: Copy>(&self, all: &[T]) -> Vec<T> {
        self.blocks.shared.iter().map(|k| all[*k]).collect()
    }

    /// Shows each row of `R`, and its entry of `Qᵀr`.
    pub fn for_each_row(&self, mut visit: impl FnMut(&[(usize, f64)], f64)) {
        let mut entries = Vec::new();
        for (index, row) in self.rows.chunks_exact(self.width()).enumerate() {
            let (block, own) = (Some(index / self.blocks.own), index % self.blocks.own);
            let entry = |column: usize| Some((self.blocks.variable(block, column)?, row[column]));
            entries.clear();
            entries.extend((own..row.len() - 1).filter_map(entry));
            visit(&entries, row[row.len() - 1]);
        }
        for (row, projected) in self.shared.matrix.row_iter().zip(&self.shared.projected) {
            entries.clear();
            entries.extend(self.blocks.shared.iter().copied().zip(row.iter().copied()));
            visit(&entries, *projected);
        }
    }

    /// `Jᵀr`
    pub fn gradient(&self) -> DVector<f64> {
        let mut gradient = DVector::zeros(self.blocks.len);
        self.for_each_row(|row, projected| {
            row.iter().for_each(|(k, entry)| gradient[*k] += entry * projected)
        });
        gradient
    }

    pub fn column_norms(&self) -> DVector<f64> {
        let mut largest = DVector::<f64>::zeros(self.blocks.len);
        self.for_each_row(|row, _| {
            row.iter().for_each(|(k, entry)| largest[*k] = largest[*k].max(entry.abs()))
        });
        let mut squares = DVector::<f64>::zeros(self.blocks.len);
        self.for_each_row(|row, _| {
            row.iter().for_each(|(k, entry)| squares[*k] += (entry / largest[*k]).powi(2))
        });
        largest
            .zip_map(&squares, |it, squares| if it.is_normal() { it * squares.sqrt() } else { it })
    }

    /// By how much the sum of squares would fall over `step`, were the residuals linear.
    pub fn predicted_decrease(&self, step: &DVector<f64>) -> f64 {
        let mut decrease = 0.0;
        self.for_each_row(|row, projected| {
            let change: f64 = row.iter().map(|(k, entry)| entry * step[*k]).sum();
            decrease -= change * (2.0 * projected + change);
        });
        decrease
    }

    pub fn sum_of_squares(&self) -> f64 {
        let projected = self.rows.iter().skip(self.width() - 1).step_by(self.width());
        projected.map(|it| it * it).sum::<f64>() + self.shared.sum_of_squares()
    }

    /// Moves the residuals as this `step` would.
    pub fn shift(&mut self, step: &[f64]) {
        let (mut changes, width) = (Vec::new(), self.width());
        self.for_each_row(|row, _| {
            changes.push(row.iter().map(|(k, it)| it * step[*k]).sum::<f64>())
        });
        let projected = self.rows.iter_mut().skip(width - 1).step_by(width);
        projected.chain(self.shared.projected.iter_mut()).zip(changes).for_each(|it| *it.0 += it.1);
    }

    /// Multiplies each column by its factor.
    pub fn scale(&mut self, factors: &[f64]) {
        let width = self.width();
        for (index, entry) in self.rows.iter_mut().enumerate().filter(|it| (it.0 + 1) % width != 0)
        {
            let variable =
                self.blocks.variable(Some(index / width / self.blocks.own), index % width);
            *entry *= variable.map_or(1.0, |k| factors[k]);
        }
        self.shared.scale(&self.of_shared(factors));
    }

    /// The factor of the blocks' `free` columns over their `scales`, with `damping` on their diagonal, and of the
    /// shared columns as they are. A column is left out if it adds less than `resolution` to those before it.
    fn reduced(
        &self,
        free: &[bool],
        scales: &[f64],
        damping: f64,
        resolution: f64,
    ) -> Option<Self> {
        let (mut qr, own, width) =
            (BorderedQr::new(self.blocks.clone()), self.blocks.own, self.width());
        let mut row = vec![0.0; width];
        for block in 0..self.blocks.count {
            qr.block(block).iter_mut().step_by(width + 1).for_each(|it| *it = damping.sqrt());
            for given in self.block(block).chunks_exact(width) {
                row.copy_from_slice(given);
                for (entry, member) in row.iter_mut().zip(self.blocks.members(block)) {
                    *entry = member.filter(|k| free[*k]).map_or(0.0, |k| *entry / scales[k]);
                }
                qr.push_row(Some(block), &mut row);
            }
            for k in 0..own {
                let rows = qr.block(block);
                if rows[k * width + k].abs() <= resolution {
                    row.fill(0.0);
                    row.swap_with_slice(&mut rows[k * width..][..width]);
                    rotate_into(rows, &mut row, k + 1);
                    qr.push_shared(&row[own..]);
                }
            }
        }
        qr.shared.push_factor(&self.shared);
        qr.finish()
    }

    /// Of a [reduced](Self::reduced) factor: solves `Rᵢ x = right` in place, with 0 for a column that was left out.
    fn substitute(&self, block: usize, right: &mut [f64]) {
        for (k, row) in self.block(block).chunks_exact(self.width()).enumerate().rev() {
            let known: f64 = (k + 1..right.len()).map(|j| row[j] * right[j]).sum();
            right[k] = if row[k] == 0.0 { 0.0 } else { (right[k] - known) / row[k] };
        }
    }

    /// Of a reduced factor: all variables, from the `shared` ones, so that the blocks remove this `share` of their residuals.
    fn extended(&self, shared: &[f64], share: f64, scales: &[f64]) -> Vec<f64> {
        let (mut all, own) = (vec![0.0; self.blocks.len], self.blocks.own);
        self.blocks.shared.iter().zip(shared).for_each(|(k, value)| all[*k] = *value);
        let mut right = vec![0.0; own];
        for block in 0..self.blocks.count {
            for (right, row) in right.iter_mut().zip(self.block(block).chunks_exact(self.width())) {
                let known: f64 = row[own..].iter().zip(shared).map(|(a, b)| a * b).sum();
                *right = share * row[row.len() - 1] - known;
            }
            self.substitute(block, &mut right);
            self.own_entries(block, &right, scales).for_each(|(k, value)| all[k] = value);
        }
        all
    }

    fn own_entries(
        &self,
        block: usize,
        scaled: &[f64],
        scales: &[f64],
    ) -> impl Iterator<Item = (usize, f64)> {
        let pairs = self.blocks.members(block).iter().zip(scaled).filter(|it| *it.1 != 0.0);
        pairs.filter_map(|(k, value)| k.map(|k| (k, value / scales[k])))
    }

    /// `(JᵀJ)⁻ Jᵀr` over the `free` variables, and the length of the residuals that it removes.
    pub fn newton(
        &self,
        free: &[bool],
        norms: &[f64],
        resolution: f64,
    ) -> Option<(DVector<f64>, f64)> {
        let reduced = self.reduced(free, norms, 0.0, resolution)?;
        let (shared, removed) = reduced.shared.newton(
            &self.of_shared(free),
            &self.of_shared(norms).into(),
            resolution.max(SHARED_RESOLUTION),
        )?;
        let own = reduced.rows.iter().skip(self.width() - 1).step_by(self.width());
        let removed = own.fold(removed * removed, |sum, it| sum + it * it).sqrt();
        Some((reduced.extended(shared.as_slice(), 1.0, norms).into(), removed))
    }

    /// `(JᵀJ + λD²)⁻¹ Jᵀr` over the `free` variables.
    pub fn damped(&self, free: &[bool], scales: &[f64], damping: f64) -> Option<DVector<f64>> {
        let reduced = self.reduced(free, scales, damping, 0.0)?;
        let svd = reduced.shared.svd(&self.of_shared(free), &self.of_shared(scales).into(), 0.0)?;
        Some(reduced.extended(svd.correction(damping).as_slice(), 1.0, scales).into())
    }

    /// Of the `free` variables, whose columns have these `norms`.
    pub fn axes(&self, free: &[bool], norms: &[f64], resolution: f64) -> Option<Axes> {
        let reduced = self.reduced(free, norms, 0.0, resolution)?;
        let mut axes = reduced.shared.axes(
            &self.of_shared(free),
            &self.of_shared(norms).into(),
            resolution.max(SHARED_RESOLUTION),
        )?;
        for axis in axes.known.iter_mut().chain(&mut axes.null) {
            *axis = reduced.extended(axis, 0.0, norms);
        }
        for axis in &mut axes.null {
            let length = axis.iter().zip(norms).fold(0.0, |sum: f64, it| sum.hypot(it.0 * it.1));
            axis.iter_mut().for_each(|it| *it /= length);
        }
        let (mut axis, width) = (vec![0.0; self.blocks.own], self.width());
        for block in 0..self.blocks.count {
            let (rows, members) = (reduced.block(block), self.blocks.members(block));
            for k in (0..axis.len()).filter(|k| members[*k].is_some_and(|it| free[it])) {
                let is_known = rows[k * width + k] != 0.0;
                for (j, entry) in axis.iter_mut().enumerate() {
                    *entry = if is_known { f64::from(j == k) } else { -rows[j * width + k] };
                }
                reduced.substitute(block, &mut axis);
                if !is_known {
                    axis[k] = 1.0;
                    let length = axis.iter().copied().fold(0.0, f64::hypot);
                    axis.iter_mut().for_each(|it| *it /= length);
                }
                let entries: SparseRow = self.own_entries(block, &axis, norms).collect();
                if is_known { &mut axes.known_in_blocks } else { &mut axes.null_in_blocks }
                    .push(entries);
            }
        }
        Some(axes)
    }
}
