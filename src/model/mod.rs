//! Models as text, compiled to an evaluator with exact derivatives. `docs/models.md` has the language.
//!
//! ```
//! use burn_ncg::fit::FitConfig;
//! use burn_ncg::model::{Data, Model};
//!
//! let data = Data::new()
//!     .with_numbers("t", [0.0, 100.0, 200.0, 300.0])
//!     .with_numbers("y", [8.1, 3.9, 2.1, 0.9]);
//! let model = Model::parse("y = a*exp(-k*t); half_life := log(2)/k")?.bind(&data)?;
//!
//! let fit = FitConfig::new().fit_model(&model)?;
//! assert!(fit.converged() && (fit.derived[0].value - 98.0).abs() < 1.0);
//! # Ok::<(), burn_ncg::Error>(())
//! ```

pub(crate) mod binding;
pub(crate) mod blocks;
pub(crate) mod bound;
pub(crate) mod data;
pub(crate) mod dates;
pub(crate) mod dynamics;
pub(crate) mod evaluator;
mod experiment;
pub(crate) mod graph;
mod interface;
mod language;
pub(crate) mod part;
#[cfg(test)]
mod tests;

pub use binding::expression::Expression;
pub use bound::{BoundModel, Observation};
pub use data::Data;
pub use language::parsed::Model;
