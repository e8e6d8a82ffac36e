//! Small wrappers of faer, all on one thread, so that the thread count changes no bit.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

/// `out = left · right`
pub(super) fn multiply(out: MatMut<'_, f32>, left: MatRef<'_, f32>, right: MatRef<'_, f32>) {
    matmul(out, Accum::Replace, left, right, 1.0, Par::Seq);
}

/// `out += left · right`
pub(super) fn add_product(out: MatMut<'_, f32>, left: MatRef<'_, f32>, right: MatRef<'_, f32>) {
    matmul(out, Accum::Add, left, right, 1.0, Par::Seq);
}

pub(super) fn product(left: MatRef<'_, f32>, right: MatRef<'_, f32>) -> Mat<f32> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    multiply(out.as_mut(), left, right);
    out
}

/// `out = diag(factors) · matrix`, in the order in which `out` lies in memory.
pub(super) fn scale_rows(mut out: MatMut<'_, f32>, factors: &[f32], matrix: MatRef<'_, f32>) {
    if out.row_stride() == 1 {
        for (out, column) in out.col_iter_mut().zip(matrix.col_iter()) {
            faer::zip!(out, column, faer::ColRef::from_slice(factors))
                .for_each(|faer::unzip!(out, value, factor)| *out = *value * *factor);
        }
    } else {
        for (i, factor) in factors.iter().enumerate() {
            faer::zip!(out.as_mut().row_mut(i), matrix.row(i))
                .for_each(|faer::unzip!(out, value)| *out = *value * factor);
        }
    }
}

/// The eigenvalues of a symmetric matrix in ascending order, and its eigenvectors.
pub(super) fn eigen(matrix: MatRef<'_, f32>) -> Option<(Vec<f32>, Mat<f32>)> {
    let (size, scale) = (matrix.nrows(), matrix.norm_max());
    if !(scale.is_normal() && matrix.is_all_finite()) {
        return None;
    }
    let scaled = Mat::from_fn(size, size, |i, j| matrix[(i, j)] / scale);
    let needs = self_adjoint_evd_scratch::<f32>(
        size,
        ComputeEigenvectors::Yes,
        Par::Seq,
        Default::default(),
    );
    let (mut values, mut vectors) = (Diag::<f32>::zeros(size), Mat::zeros(size, size));
    self_adjoint_evd(
        scaled.as_ref(),
        values.as_mut(),
        Some(vectors.as_mut()),
        Par::Seq,
        MemStack::new(&mut MemBuffer::new(needs)),
        Default::default(),
    )
    .ok()?;
    Some(((0..size).map(|index| values[index] * scale).collect(), vectors))
}
