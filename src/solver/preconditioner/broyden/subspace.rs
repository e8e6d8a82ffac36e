//! The reduced Hessian of Gill and Leonard (2001), for models whose dense matrix does not fit:
//!
//! ```text
//! P = C (Q M Qᵀ + σ (I − Q Qᵀ)) Cᵀ,   P₀ = C Cᵀ
//! ```
//!
//! The columns of `Q` are an orthonormal basis of the vectors `Cᵀg` so far. All updates lie in their span,
//! so until `Q` is full this is the dense method. Then it is cut down to some eigenvectors of `M`.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::{Mat, Par};

use super::basis::Basis;
use super::symmetric::SymmetricMatrix;
use super::update::combine;
use crate::solver::preconditioner::initial::InitialRoot;
use crate::solver::vector::dot;

/// With fewer vectors, as many bytes of L-BFGS pairs do better. With more, the eigendecomposition
/// takes longer than the iterations that fill the basis.
pub(super) const CAPACITIES: std::ops::RangeInclusive<usize> = 100..=1536;

/// A compression keeps these shares of the eigenvectors: those of the least eigenvalues, where `σ` would
/// overshoot, and those of the greatest, along which the run makes its progress.
const KEPT_STIFF: f64 = 0.5;
const KEPT_SOFT: f64 = 0.1;

/// A gradient with less than this share outside the subspace adds no vector.
const LEAST_RESIDUAL: f64 = 1e-10;

#[derive(Clone, Debug)]
pub(super) struct Subspace {
    /// `C`
    pub root: InitialRoot,
    /// `Q`
    pub basis: Basis,
    pub capacity: usize,
    /// `σ`
    pub outside: f64,
}

impl Subspace {
    /// How many vectors of `len` elements fit into `bytes` beside `M`, if enough do.
    pub fn capacity(len: usize, bytes: usize) -> Option<usize> {
        let most = (bytes / size_of::<f32>() / len.max(1)).min(len).min(*CAPACITIES.end());
        (*CAPACITIES.start()..=most)
            .rev()
            .find(|&count| Basis::bytes(len, count) + SymmetricMatrix::bytes(count) <= bytes)
    }

    pub fn new(root: InitialRoot, capacity: usize) -> Self {
        Self { basis: Basis::new(root.diagonal.len(), capacity), root, capacity, outside: 1.0 }
    }

    pub fn is_full(&self) -> bool {
        self.basis.count() >= self.capacity
    }

    /// Extends the subspace and its `matrix` to hold `Cᵀg`, and multiplies that.
    pub fn multiply(&mut self, matrix: &mut SymmetricMatrix, gradient: &[f64]) -> Product {
        let whitened = self.root.multiply(true, gradient);
        let mut gradient = self.basis.coordinates(&whitened);
        let mut product = matrix.multiply(&gradient);
        let [inside, mut expanded] = self.basis.expand([&gradient, &product]);
        let residual = combine(1.0, &whitened, -1.0, &inside);
        let norm = dot(&residual, &residual).sqrt();
        if norm > LEAST_RESIDUAL * dot(&whitened, &whitened).sqrt() {
            self.basis.push(residual.iter().map(|value| (value / norm) as f32));
            matrix.push_diagonal(self.outside);
            gradient.push(norm);
            product.push(self.outside * norm);
            expanded = combine(1.0, &expanded, self.outside, &residual);
        }
        Product { gradient, product, expanded }
    }

    /// Drops the middle of the spectrum, whose median becomes `σ`. None if `matrix` is not finite.
    pub fn compress(&mut self, matrix: &mut SymmetricMatrix) -> Option<()> {
        let len = matrix.len();
        let (values, vectors) = eigendecomposition(matrix)?;
        let (stiff, soft) =
            ((KEPT_STIFF * len as f64) as usize, len - (KEPT_SOFT * len as f64) as usize);
        let kept: Vec<usize> = (0..stiff).chain(soft..len).collect();
        // Anything less is the decomposition's rounding error, and may be negative.
        let value = |index: usize| values[index].max(4.0 * f64::EPSILON * values[len - 1]);
        self.outside = value(stiff.midpoint(soft));
        self.basis
            .rotate(Mat::from_fn(len, kept.len(), |i, j| vectors[(i, kept[j])] as f32).as_ref());
        matrix.clear();
        kept.into_iter().for_each(|index| matrix.push_diagonal(value(index)));
        Some(())
    }
}

/// In ascending order, and on one thread, since faer's sums depend on the thread count.
fn eigendecomposition(matrix: &mut SymmetricMatrix) -> Option<(Diag<f64>, Mat<f64>)> {
    let len = matrix.len();
    matrix.apply_pending();
    let square = Mat::from_fn(len, len, |i, j| matrix.get(i.max(j), i.min(j)));
    let (mut values, mut vectors) = (Diag::zeros(len), Mat::zeros(len, len));
    let scratch = self_adjoint_evd_scratch::<f64>(
        len,
        ComputeEigenvectors::Yes,
        Par::Seq,
        Default::default(),
    );
    let mut scratch = MemBuffer::new(scratch);
    let stack = MemStack::new(&mut scratch);
    square.is_all_finite().then_some(())?;
    self_adjoint_evd(
        square.as_ref(),
        values.as_mut(),
        Some(vectors.as_mut()),
        Par::Seq,
        stack,
        Default::default(),
    )
    .ok()?;
    Some((values, vectors))
}

/// A gradient `g`, and `P g`.
#[derive(Clone, Debug)]
pub(crate) struct Product {
    /// `g` in the coordinates of the matrix.
    pub gradient: Vec<f64>,
    /// The matrix times that.
    pub product: Vec<f64>,
    /// In a subspace, the vector that has `product` as its coordinates.
    pub expanded: Vec<f64>,
}
