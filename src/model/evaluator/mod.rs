//! A bound model's predictions and their derivatives.

mod orthogonal;
pub(crate) mod sweep;
mod tensor;
#[cfg(feature = "plot")]
mod terms;

pub(crate) use orthogonal::PredictorErrors;
pub(crate) use sweep::{Doubt, Evaluator, RowBlock};
