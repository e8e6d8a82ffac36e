//! The positive definite solution of `K A K = B`, which is the geometric mean of `A⁻¹` and `B`:
//!
//! ```text
//! K = A^−½ (A^½ B A^½)^½ A^−½
//! ```
//!
//! With `B = I` it is `A^−½`.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Accum, Mat, MatMut, MatRef, Par};

/// Eigenvalues below this share of the largest are rounding.
const RESOLUTION: f32 = 1e-7;

/// `out = left · right`, on one thread, so that the thread count changes no bit.
pub(super) fn multiply(out: MatMut<'_, f32>, left: MatRef<'_, f32>, right: MatRef<'_, f32>) {
    matmul(out, Accum::Replace, left, right, 1.0, Par::Seq);
}

/// Writes `K` and its inverse. None, with nothing written, if `A` is not positive definite.
///
/// With `A = C Cᵀ` and `Cᵀ B C = Q Λ Qᵀ`, `K = U Uᵀ` for `U = C⁻ᵀ Q Λ^¼`.
pub(super) fn solve(
    mut changes: Mat<f32>,
    steps: Mat<f32>,
    root: MatMut<'_, f32>,
    inverse: MatMut<'_, f32>,
) -> Option<()> {
    let size = changes.nrows();
    let needs = self_adjoint_evd_scratch::<f32>(
        size,
        ComputeEigenvectors::Yes,
        Par::Seq,
        Default::default(),
    )
    .or(cholesky_in_place_scratch::<f32>(size, Par::Seq, Default::default()));
    let mut memory = MemBuffer::new(needs);
    let stack = MemStack::new(&mut memory);

    cholesky_in_place(changes.as_mut(), Default::default(), Par::Seq, stack, Default::default())
        .ok()?;
    (1..size).for_each(|column| changes.col_as_slice_mut(column)[..column].fill(0.0));
    let (lower, mut inner, mut basis) = (changes.as_ref(), steps, Mat::zeros(size, size));
    multiply(basis.as_mut(), inner.as_ref(), lower);
    multiply(inner.as_mut(), lower.transpose(), basis.as_ref());
    let mut values = Diag::<f32>::zeros(size);
    self_adjoint_evd(
        inner.as_ref(),
        values.as_mut(),
        Some(basis.as_mut()),
        Par::Seq,
        stack,
        Default::default(),
    )
    .ok()?;

    let mut dual = inner;
    multiply(dual.as_mut(), lower, basis.as_ref());
    solve_upper_triangular_in_place(lower.transpose(), basis.as_mut(), Par::Seq);
    for column in 0..size {
        let scale = values[column].max(RESOLUTION * values[size - 1]).sqrt().sqrt();
        basis.col_as_slice_mut(column).iter_mut().for_each(|value| *value *= scale);
        dual.col_as_slice_mut(column).iter_mut().for_each(|value| *value /= scale);
    }
    (basis.is_all_finite() && dual.is_all_finite()).then(|| {
        multiply(root, basis.as_ref(), basis.transpose());
        multiply(inverse, dual.as_ref(), dual.transpose());
    })
}
