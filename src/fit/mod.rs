//! Least squares with error bars, from a [model](crate::model) or a closure that returns residuals.
//!
//! The solver is the optimizer's own, with Levenberg–Marquardt as the preconditioner.
//! [`FitConfig::fit_model`] takes a model and needs no starts, [`FitConfig::fit_rows`] named numbers, and
//! [`FitConfig::fit`] a Burn module. [`FitConfig::fit_likelihood`] takes any likelihood, and
//! [`FitConfig::fit_each`] many curves. [`FitConfig::fit_network`] fits a network to readings and equations.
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

mod closure;
mod config;
pub(crate) mod each;
mod equations;
mod fitter;
mod inference;
pub(crate) mod likelihood;
mod model_fit;
mod module_likelihood;
mod network;
pub(crate) mod output;
mod result;
pub(crate) mod solve;
mod starts;

pub use config::{FitConfig, Search, Sigma};
pub use each::{CurveFit, Curves, Fits};
pub use inference::band::Band;
pub use inference::comparison::Comparison;
pub use inference::inverse::Inverse;
pub use likelihood::loss::Loss;
pub use network::term::Term;
#[cfg(feature = "plot")]
pub use output::plot::config::{AxisScale, PlotConfig};
pub use result::{
    Derived, Estimate, Fit, JacobianSource, NetworkSummary, Noise, Status, TermSummary,
};
