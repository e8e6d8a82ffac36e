//! The positive definite solution of `K A K = B`, which is the geometric mean of `A⁻¹` and `B`:
//!
//! ```text
//! K = A^−½ (A^½ B A^½)^½ A^−½
//! ```
//!
//! With `B = I` it is `A^−½`.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{Mat, MatMut, Par};

use super::linalg::{eigen, multiply, product};

/// Eigenvalues below this share of the largest are rounding.
const RESOLUTION: f32 = 1e-7;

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
    let needs = cholesky_in_place_scratch::<f32>(size, Par::Seq, Default::default());
    let mut memory = MemBuffer::new(needs);
    let stack = MemStack::new(&mut memory);

    cholesky_in_place(changes.as_mut(), Default::default(), Par::Seq, stack, Default::default())
        .ok()?;
    (1..size).for_each(|column| changes.col_as_slice_mut(column)[..column].fill(0.0));
    let lower = changes.as_ref();
    let inner = product(lower.transpose(), product(steps.as_ref(), lower).as_ref());
    let (values, mut basis) = eigen(inner.as_ref())?;

    let mut dual = product(lower, basis.as_ref());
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
