//! Exact derivatives of a network by its inputs, for use inside a loss.
//!
//! Burn's autodiff is first order, so it cannot differentiate a loss that contains `∂u/∂x`. A [`Jet`]
//! carries such derivatives forward beside the values, in ordinary tensor operations, which Burn then
//! differentiates once. `docs/derivatives.md` is the manual.
//!
//! ```
//! use burn::tensor::{Device, Tensor};
//! use burn_ncg::jet::Derivatives;
//!
//! let points = Tensor::<2>::from_data([[2.0, 0.0]], &Device::flex());
//! let inputs = Derivatives::new().partial([1]).partial([0, 0]).at(points);
//! let u = inputs.column(0).powi(3) * inputs.column(1).exp();
//!
//! assert_eq!(u.partial([0, 0])?.into_scalar::<f32>(), 12.0);
//! assert!(u.partial([0, 1]).is_err());
//! # Ok::<(), burn_ncg::Error>(())
//! ```

mod components;
mod derivatives;
mod functions;
#[cfg(feature = "flex")]
mod fused;
mod operators;
mod rules;
#[cfg(feature = "fit")]
pub(crate) mod tape;

use std::ops::Range;

use burn::nn::Linear;
use burn::tensor::Tensor;

use crate::error::Error;
use components::Components;
pub use derivatives::Derivatives;
use rules::Derivative;

/// Values at some points, one row for each, with the derivatives that [`Derivatives`] asked for.
/// `Jet::from(points)` carries none, and serves for plain prediction.
///
/// The four arithmetic operators take another jet of the same points, an `f64`, or a `Tensor<2>` of one
/// row, such as a parameter. A single column is broadcast over the other operand's columns.
///
/// No operation panics or returns a `Result`. One that is invalid gives a jet that holds the error, as does
/// all that is computed from it, and [`Self::value`], [`Self::partial`] and [`Self::laplacian`] return it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Jet(Result<Components, Error>);

impl From<Tensor<2>> for Jet {
    fn from(points: Tensor<2>) -> Self {
        Derivatives::new().at(points)
    }
}

impl Jet {
    fn then(self, operation: impl FnOnce(Components) -> Result<Components, Error>) -> Self {
        Self(self.0.and_then(operation))
    }

    fn components(&self) -> Result<&Components, Error> {
        self.0.as_ref().map_err(Error::clone)
    }

    /// The values, as `[points, columns]`.
    ///
    /// # Errors
    /// Names the first invalid operation that led to this jet.
    pub fn value(&self) -> Result<Tensor<2>, Error> {
        Ok(self.components()?.value.clone())
    }

    /// The derivative by each of these inputs in turn, in the shape of the values.
    ///
    /// # Errors
    /// As [`Self::value`], or if this derivative was not carried.
    pub fn partial(&self, inputs: impl IntoIterator<Item = usize>) -> Result<Tensor<2>, Error> {
        self.components()?.get(&Derivative::partial(inputs))
    }

    /// The sum of the second derivatives by each of these inputs.
    ///
    /// # Errors
    /// As [`Self::value`], or if this Laplacian was not carried.
    pub fn laplacian(&self, inputs: impl IntoIterator<Item = usize>) -> Result<Tensor<2>, Error> {
        self.components()?.get(&Derivative::laplacian(inputs))
    }

    /// Passes through a linear layer.
    pub fn linear(self, layer: &Linear) -> Self {
        self.then(|jet| {
            let output = jet.affine(layer.weight.val(), layer.bias.as_ref().map(|it| it.val()))?;
            #[cfg(feature = "fit")]
            let output = tape::recorded(layer, &jet, output);
            Ok(output)
        })
    }

    /// Multiplies by a matrix that does not depend on the inputs, such as the frequencies of Fourier features.
    pub fn matmul(self, matrix: Tensor<2>) -> Self {
        self.then(|jet| jet.affine(matrix, None))
    }

    /// One column.
    pub fn column(&self, index: usize) -> Self {
        self.columns(index..index.saturating_add(1))
    }

    /// Some columns.
    pub fn columns(&self, range: Range<usize>) -> Self {
        self.clone().then(|jet| jet.columns(range))
    }

    /// The columns of several jets of the same points, side by side.
    pub fn cat(jets: impl IntoIterator<Item = Self>) -> Self {
        Self(jets.into_iter().map(|jet| jet.0).collect::<Result<_, _>>().and_then(Components::cat))
    }

    /// A jet of the same points whose derivatives are all 0. `values` has a row for each point or one
    /// for all, and must not be computed from the inputs.
    pub fn constant(&self, values: Tensor<2>) -> Self {
        Self(self.components().and_then(|jet| jet.constant(values)))
    }

    /// Applies your own function to each element. `derivatives(z, order)` returns `f(z)`, `f′(z)` and so on,
    /// at least up to `order`, written in tensor operations so that Burn can differentiate them.
    pub fn map(self, derivatives: impl FnOnce(Tensor<2>, usize) -> Vec<Tensor<2>>) -> Self {
        self.then(|jet| {
            let derivatives = derivatives(jet.value.clone(), jet.rules.order);
            jet.compose(derivatives)
        })
    }
}
