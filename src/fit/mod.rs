//! Least squares with error bars, from a [model](crate::model) or a closure that returns residuals.
//!
//! The solver is the optimizer's own, with Levenberg–Marquardt as the preconditioner.
//! [`FitConfig::fit_model`] takes a model and needs no starts, [`FitConfig::fit_rows`] named numbers, and
//! [`FitConfig::fit`] a Burn module. [`FitConfig::fit_likelihood`] takes any likelihood, and
//! [`FitConfig::fit_each`] many curves.
//!
//! ```
//! use burn::tensor::{DType, Device, Tensor};
//! use burn_ncg::fit::FitConfig;
//!
//! let device = Device::flex().autodiff();
//! let t = Tensor::<1>::from_data([0.0, 1.0, 2.0, 3.0], (&device, DType::F64));
//! let y = Tensor::<1>::from_data([8.1, 3.9, 2.1, 0.9], (&device, DType::F64));
//!
//! let fit = FitConfig::new().fit_rows(&[("a", 1.0), ("k", 1.0)], 4, &device, |p| {
//!     p[0].clone() * (-p[1].clone() * t.clone()).exp() - y.clone()
//! })?;
//! println!("{fit}");
//! assert!(fit.converged() && (fit.parameters[1].value - 0.71).abs() < 0.01);
//! # Ok::<(), burn_ncg::Error>(())
//! ```

mod accuracy;
mod band;
mod closure;
mod comparison;
mod config;
pub(crate) mod deadline;
mod diagnostics;
pub(crate) mod display;
pub(crate) mod each;
mod fitter;
mod goodness;
mod intervals;
mod inverse;
mod levenberg_marquardt;
mod likelihood;
mod linearization;
mod loss;
mod model_fit;
mod model_residuals;
pub(crate) mod noise;
#[cfg(feature = "plot")]
mod plot;
mod problem;
mod profile;
mod qr;
mod residuals;
mod result;
mod solve;
mod starts;
mod statistics;
mod weighting;

pub use band::Band;
pub use comparison::Comparison;
pub use config::{FitConfig, Search, Sigma};
pub use each::{CurveFit, Curves, Fits};
pub use inverse::Inverse;
pub use loss::Loss;
pub use result::{Derived, Estimate, Fit, JacobianSource, Noise, Status};
