//! A small dense network, and losses for it.

use burn::module::{Module, Param};
use burn::nn::Linear;
use burn::tensor::activation::{log_sigmoid, log_softmax};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::jet::Jet;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::point::{point, tensor};

/// Linear layers with tanh between them.
#[derive(Module, Debug)]
pub struct Network {
    pub layers: Vec<Linear>,
}

impl Network {
    /// The same weights on every backend. A single layer starts at 0.
    pub fn new(widths: &[usize], device: &Device, dtype: DType) -> Self {
        Self::seeded(widths, device, dtype, 0)
    }

    pub fn seeded(widths: &[usize], device: &Device, dtype: DType, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let layer = |pair: &[usize]| {
            let spread = if widths.len() > 2 { (pair[0] as f64).sqrt().recip() } else { 0.0 };
            let mut draw = |count: usize| {
                (0..count).map(|_| spread * rng.random_range(-1.0..1.0)).collect::<Vec<f64>>()
            };
            let weight = Param::from_tensor(
                tensor(&draw(pair[0] * pair[1]), device, dtype).reshape([pair[0], pair[1]]),
            );
            Linear { weight, bias: Some(point(&draw(pair[1]), device, dtype)) }
        };
        Self { layers: widths.windows(2).map(layer).collect() }
    }

    pub fn forward(&self, inputs: Tensor<2>) -> Tensor<2> {
        self.forward_with(inputs, Tensor::tanh)
    }

    pub fn forward_with(
        &self,
        inputs: Tensor<2>,
        activation: fn(Tensor<2>) -> Tensor<2>,
    ) -> Tensor<2> {
        self.layers[1..]
            .iter()
            .fold(self.layers[0].forward(inputs), |hidden, layer| layer.forward(activation(hidden)))
    }

    /// [`Self::forward`], with whatever derivatives the inputs carry.
    pub fn forward_jet(&self, inputs: Jet) -> Jet {
        let first = inputs.linear(&self.layers[0]);
        self.layers[1..].iter().fold(first, |hidden, layer| hidden.tanh().linear(layer))
    }

    /// `strength · ‖weights‖² / 2`
    pub fn penalty(&self, strength: f64) -> Tensor<1> {
        let squares = |layer: &Linear| layer.weight.val().square().sum();
        self.layers[1..].iter().fold(squares(&self.layers[0]), |sum, layer| sum + squares(layer))
            * (0.5 * strength)
    }
}

/// The mean logistic loss; `signs` is +1 or −1 for each row.
pub fn logistic_loss(logits: Tensor<2>, signs: Tensor<2>) -> Tensor<1> {
    -log_sigmoid(logits * signs).mean()
}

/// The mean cross-entropy.
pub fn softmax_loss(logits: Tensor<2>, one_hot: Tensor<2>) -> Tensor<1> {
    let rows = logits.dims()[0] as f64;
    (log_softmax(logits, 1) * one_hot).sum() * -rows.recip()
}
