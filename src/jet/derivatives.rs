//! Which derivatives are carried.

use std::sync::Arc;

use burn::tensor::{Tensor, TensorData};

use super::Jet;
use super::components::Components;
use super::rules::{Derivative, Rules};
use crate::error::Error;

/// The derivatives that a loss needs. Inputs are named by their column. Those of lower order that
/// the chain rule needs are carried too, and no others.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Derivatives {
    wanted: Vec<Derivative>,
}

impl Derivatives {
    /// None yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the derivative by each of these inputs in turn, up to the fourth order: `[0, 0]` is
    /// `∂²/∂x₀²`, and `[0, 1]` is `∂²/∂x₀∂x₁`.
    pub fn partial(mut self, inputs: impl IntoIterator<Item = usize>) -> Self {
        self.wanted.push(Derivative::partial(inputs));
        self
    }

    /// Adds the sum of the second derivatives by each of these inputs, which costs as much as one of them.
    pub fn laplacian(mut self, inputs: impl IntoIterator<Item = usize>) -> Self {
        self.wanted.push(Derivative::laplacian(inputs));
        self
    }

    /// The inputs as a jet. `points` has a row for each point, and a column for each input.
    pub fn at(&self, points: Tensor<2>) -> Jet {
        Jet(self.seed(points))
    }

    fn seed(&self, points: Tensor<2>) -> Result<Components, Error> {
        let [count, inputs] = points.dims();
        if count == 0 || inputs == 0 {
            refuse!("a jet needs a point and an input, but has the shape [{count}, {inputs}]");
        }
        let rules = Rules::new(&self.wanted, inputs)?;
        let unit = |input: usize| {
            let row: Vec<f64> =
                (0..inputs).map(|column| f64::from(u8::from(column == input))).collect();
            Tensor::from_data(TensorData::new(row, [1, inputs]), (&points.device(), points.dtype()))
        };
        let derivatives = rules.carried.iter().map(|rule| match &rule.derivative {
            Derivative::Partial(by) if by.len() == 1 => Some(unit(by[0])),
            _ => None,
        });
        Ok(Components {
            derivatives: derivatives.collect(),
            rules: Arc::new(rules),
            value: points,
            may_overflow: false,
            stack: None,
        })
    }
}
