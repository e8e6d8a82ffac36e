//! Nonlinear conjugate gradients with Beale–Powell restarts, as an optimizer for
//! [Burn](https://burn.dev). It takes the place of Burn's `LBFGS` in full-batch training, needs no
//! tuning, and says why it stopped.
//!
//! ```
//! use burn::nn::{Linear, LinearConfig};
//! use burn::optim::GradientsParams;
//! use burn::tensor::{Device, Tensor};
//! use burn_ncg::ConjugateGradientConfig;
//!
//! let device = Device::flex().autodiff();
//! let inputs = Tensor::<2>::from_data([[1.0], [2.0], [3.0]], &device);
//! let targets = Tensor::<2>::from_data([[3.0], [5.0], [8.0]], &device);
//! let closure = |model: Linear| {
//!     let loss = (model.forward(inputs.clone()) - targets.clone()).square().mean();
//!     let gradients = GradientsParams::from_grads(loss.backward(), &model);
//!     (loss.into_scalar::<f64>(), gradients)
//! };
//!
//! let model = LinearConfig::new(1, 1).init(&device);
//! let (model, report) = ConjugateGradientConfig::new().init().minimize(model, closure);
//! assert!(report.converged(), "{report}");
//! assert!((model.weight.val().into_scalar::<f64>() - 2.5).abs() < 1e-4);
//! ```
//!
//! | to | see |
//! |---|---|
//! | train a module | [`ConjugateGradientConfig`], [`ConjugateGradient`], [`Report`], [`Bounds`] |
//! | add equalities and inequalities | [`ConjugateGradient::minimize_constrained`], [`Constrained`] |
//! | solve many small problems at once | [`ConjugateGradient::minimize_each`] |
//! | watch or stop a run | [`Objective::watch`], [`History`] |
//! | use a `Learner` | [`ClosureOptimizer`] |
//! | split the data | [`Chunked`], [`Sharded`] |
//! | fit with error bars | the modules `fit`, `model` and `table` |
//! | estimate physical parameters | the module `model`, [`ode`], [`MultiStart`], [`check_gradient`] |
//! | put derivatives by the inputs into a loss | [`jet`] |
//! | solve `A x = b` | [`linear`] |
//!
//! | feature | adds |
//! |---|---|
//! | `fit` (default) | the modules `fit` and `model` |
//! | `dynamics` | differential equations in models |
//! | `table` | the module `table`, which reads text tables |
//! | `workbook` | .xlsx, .xls and .ods files in that module |
//! | `plot` | `History::plot` and `FitConfig::plot` |
//! | `progress` | `ProgressBar` |
//! | `flex` | Burn's flex backend, and faster [`jet`]s on it |
//! | `train` | Burn's `Learner` |
//! | `remote` | Burn's remote devices, over WebSocket |
//! | `wgpu` | Burn's wgpu backend with fusion, for this crate's examples, tests and benches |
//! | `cli` | the command `ncg` |
//!
//! Only `flex`, `cli` and `wgpu` turn on a Burn backend: choose yours in your own `Cargo.toml`.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

#[macro_use]
mod error;
#[macro_use]
mod setters;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod command;
#[cfg(feature = "fit")]
mod deadline;
mod failure_note;
#[cfg(feature = "fit")]
pub mod fit;
pub mod jet;
pub mod linear;
#[cfg(feature = "fit")]
pub mod model;
pub mod ode;
mod optimizer;
#[cfg(feature = "plot")]
mod plot;
#[cfg(feature = "fit")]
mod roots;
#[cfg(feature = "fit")]
mod setting;
mod solver;
mod stored;
#[cfg(feature = "table")]
pub mod table;

pub use error::Error;
pub use optimizer::flatten::Bounds;
pub use optimizer::multistart::{Minima, Minimum, MultiStart};
pub use optimizer::objective::{
    Chunked, Disagreement, GradientCheck, Objective, Sharded, Watched, WithLoss, check_gradient,
};
pub use optimizer::watch::History;
#[cfg(feature = "progress")]
pub use optimizer::watch::ProgressBar;
pub use optimizer::{ClosureOptimizer, ClosureState, ConjugateGradient, Constrained};
pub use solver::direction::{LongMemory, Method, Restart, Restarts};
pub use solver::line_search::LineSearch;
pub use solver::preconditioner::{Factors, Preconditioner};
pub use solver::{
    ActiveBound, ConjugateGradientConfig, Kernels, Progress, Report, Stop, Validation, Violation,
};

/// Makes every Rust block of the manual a doctest.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/training.md")]
#[doc = include_str!("../docs/constraints.md")]
#[doc = include_str!("../docs/from-lbfgs.md")]
#[doc = include_str!("../docs/methods.md")]
#[doc = include_str!("../docs/derivatives.md")]
#[doc = include_str!("../docs/many.md")]
#[cfg_attr(feature = "fit", doc = include_str!("../docs/fitting.md"))]
#[cfg_attr(feature = "fit", doc = include_str!("../docs/error-bars.md"))]
#[cfg_attr(feature = "fit", doc = include_str!("../docs/networks.md"))]
#[cfg_attr(feature = "fit", doc = include_str!("../docs/models.md"))]
#[cfg_attr(feature = "fit", doc = include_str!("../docs/physics.md"))]
#[cfg_attr(feature = "remote", doc = include_str!("../docs/shards.md"))]
mod manual {}
