//! Symmetric products and Cholesky's factor on all threads. The work is split by size alone, so the thread count
//! changes no bit.

use std::ops::Range;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use rayon::prelude::*;

/// The columns that one task takes.
const STRIP: usize = 96;

/// The rows or columns of a tile of the Jacobian, and of a panel of the factorization.
const PANEL: usize = 256;

/// Element by element.
pub(super) fn times(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}

/// `a + factor · b`
pub(super) fn plus(a: &[f64], factor: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a + factor * b).collect()
}

pub(super) fn unit(index: usize, len: usize) -> Vec<f64> {
    (0..len).map(|k| f64::from(k == index)).collect()
}

pub(super) fn panels(len: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(PANEL).map(move |start| start..len.min(start + PANEL))
}

/// Calls `work` with each strip of columns, and the index of its first.
pub(super) fn each_strip(
    mut matrix: MatMut<'_, f64>,
    work: impl Fn(usize, MatMut<'_, f64>) + Sync,
) {
    let mut strips = Vec::new();
    while matrix.ncols() > 0 {
        let width = STRIP.min(matrix.ncols());
        let (strip, rest) = matrix.split_at_col_mut(width);
        strips.push((STRIP * strips.len(), strip));
        matrix = rest;
    }
    strips.into_par_iter().with_max_len(1).for_each(|(first, strip)| work(first, strip));
}

/// `sum += sign · factor factorᵀ`, in the lower triangle. The upper one is left undefined.
pub(super) fn add_gram(sum: MatMut<'_, f64>, sign: f64, factor: MatRef<'_, f64>) {
    each_strip(sum, |first, strip| {
        let (own, below) = (factor.subrows(first, strip.ncols()), factor.get(first.., ..));
        matmul(strip.get_mut(first.., ..), Accum::Add, below, own.transpose(), sign, Par::Seq);
    });
}

/// `sum += left · right`
pub(super) fn add_product(sum: MatMut<'_, f64>, left: MatRef<'_, f64>, right: MatRef<'_, f64>) {
    each_strip(sum, |first, strip| {
        let right = right.subcols(first, strip.ncols());
        matmul(strip, Accum::Add, left, right, 1.0, Par::Seq);
    });
}

/// The lower triangular `L` with `L Lᵀ = matrix + shift · I`.
pub(super) struct Cholesky(Mat<f64>);

impl Cholesky {
    /// None if rounding leaves that not positive definite.
    pub fn new(matrix: &Mat<f64>, shift: f64) -> Option<Self> {
        let mut whole = matrix.clone();
        (0..whole.nrows()).for_each(|k| whole[(k, k)] += shift);
        let needs = cholesky_in_place_scratch::<f64>(PANEL, Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(needs);
        for panel in panels(whole.nrows()) {
            let rest = whole.get_mut(panel.start.., panel.start..);
            let (mut top, _, mut below, trailing) = rest.split_at_mut(panel.len(), panel.len());
            let stack = MemStack::new(&mut scratch);
            cholesky_in_place(
                top.rb_mut(),
                Default::default(),
                Par::Seq,
                stack,
                Default::default(),
            )
            .ok()?;
            solve_lower_triangular_in_place(top.rb(), below.rb_mut().transpose_mut(), Par::Seq);
            add_gram(trailing, -1.0, below.rb());
        }
        Some(Self(whole))
    }

    /// `(L Lᵀ)⁻¹ vector`
    pub fn solve(&self, mut vector: Vec<f64>) -> Vec<f64> {
        let mut column = MatMut::from_column_major_slice_mut(&mut vector, self.0.nrows(), 1);
        solve_lower_triangular_in_place(self.0.as_ref(), column.rb_mut(), Par::Seq);
        solve_upper_triangular_in_place(self.0.transpose(), column, Par::Seq);
        vector
    }

    /// `cᵀ (L Lᵀ)⁻¹ c` for each of the `columns`. They may leave out leading rows that are 0.
    pub fn quadratic_forms(&self, mut columns: MatMut<'_, f64>) -> Vec<f64> {
        let first = self.0.nrows() - columns.nrows();
        each_strip(columns.rb_mut(), |_, strip| {
            solve_lower_triangular_in_place(self.0.get(first.., first..), strip, Par::Seq);
        });
        columns.rb().col_iter().map(|column| column.squared_norm_l2()).collect()
    }
}
