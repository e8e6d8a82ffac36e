//! Linear and preconditioned conjugate gradients: `A x = b` for a symmetric positive definite `A`
//! that is known only by its product with a vector.
//!
//! ```
//! use burn::tensor::{Device, Tensor};
//! use burn_ncg::linear::LinearConfig;
//!
//! let device = Device::flex();
//! let a = Tensor::<2>::from_data([[4.0, 1.0], [1.0, 3.0]], &device);
//! let b = Tensor::<1>::from_data([6.0, 7.0], &device);
//! let product = |v: Tensor<1>| a.clone().matmul(v.unsqueeze_dim(1)).squeeze_dim(1);
//!
//! let (x, report) = LinearConfig::new().solve(product, b)?;
//! assert!(report.converged());
//! assert!((x - Tensor::from_data([1.0, 2.0], &device)).abs().max().into_scalar::<f64>() < 1e-5);
//! # Ok::<(), burn_ncg::Error>(())
//! ```

mod iteration;
mod report;

use burn::tensor::{DType, Tensor};

use crate::error::{Error, require};
use crate::solver::preconditioner::Preconditioner;
use iteration::LinearSystem;
pub use report::{LinearReport, LinearStop};

/// Settings for solving a linear system.
#[derive(Clone, Debug, Default)]
pub struct LinearConfig {
    tolerance: Option<f64>,
    max_iter: Option<usize>,
    preconditioner: Option<Preconditioner>,
    start: Option<Tensor<1>>,
}

impl LinearConfig {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// Stop when `‖b − A x‖ ≤ tolerance · ‖b‖`; by default 1e-8 in f64 and 1e-5 in f32.
        with_tolerance(tolerance: f64) = Some(tolerance);
        /// Most iterations; by default ten times the size of the system.
        with_max_iter(max_iter: usize) = Some(max_iter);
        /// An estimate of the inverse of `A`.
        with_preconditioner(preconditioner: Preconditioner) = Some(preconditioner);
        /// The first guess; zero by default.
        with_start(start: Tensor<1>) = Some(start);
    }

    /// Solves `A x = b`, where `operator(v)` is `A v`. The solution is finite whatever the report
    /// says, has the type and device of `b`, and is not tracked by autodiff.
    ///
    /// # Errors
    /// If a setting is out of range, a shape is wrong, `b` or the start is not finite, or the type
    /// is neither f32 nor f64.
    pub fn solve(
        &self,
        mut operator: impl FnMut(Tensor<1>) -> Tensor<1>,
        b: Tensor<1>,
    ) -> Result<(Tensor<1>, LinearReport), Error> {
        let ([len], dtype) = (b.dims(), b.dtype());
        let tolerance = self.tolerance.unwrap_or(if dtype == DType::F64 { 1e-8 } else { 1e-5 });
        require((0.0..1.0).contains(&tolerance), "tolerance", "at least 0 and below 1", tolerance)?;
        require(self.max_iter != Some(0), "max_iter", "at least 1", 0)?;
        refuse_unless!(
            matches!(dtype, DType::F32 | DType::F64),
            "the right-hand side is {dtype:?}: cast it to f32 or f64"
        );
        refuse_unless!(len != 0, "the right-hand side is empty");
        LinearSystem::new(&mut operator, self.preconditioner.as_ref(), b, self.start.clone())?
            .solve(tolerance, self.max_iter.unwrap_or(10 * len))
    }
}
