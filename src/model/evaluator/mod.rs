//! A bound model's predictions and their derivatives.

mod doubts;
mod orthogonal;
pub(crate) mod sweep;
mod tensor;
#[cfg(feature = "plot")]
mod terms;

pub(crate) use doubts::Doubt;
pub(crate) use orthogonal::PredictorErrors;
pub(crate) use sweep::{Evaluator, RowBlock};
