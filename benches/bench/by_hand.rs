//! Exact derivatives of a tanh network by its two inputs, written by hand in tensor operations.

use burn::tensor::Tensor;

use crate::support::network::Network;

pub struct ByHand {
    pub value: Tensor<2>,
    /// By each input.
    pub first: [Tensor<2>; 2],
    /// `Σ weights[k] ∂²/∂xₖ²`
    pub second: Tensor<2>,
}

pub fn by_hand(network: &Network, points: Tensor<2>, weights: [f64; 2]) -> ByHand {
    let input = &network.layers[0];
    let mut first = [0, 1].map(|axis| input.weight.val().narrow(0, axis, 1));
    let (mut value, mut second) = (input.forward(points), None::<Tensor<2>>);
    for layer in &network.layers[1..] {
        let tanh = value.tanh();
        let slope = -tanh.clone().square() + 1.0;
        let squares = first.iter().zip(weights).filter(|(_, weight)| *weight != 0.0);
        let squares = squares.map(|(first, weight)| first.clone().square() * (-2.0 * weight));
        let bend = squares.reduce(|a, b| a + b).expect("a weight is not 0") * tanh.clone();
        let inner = second.into_iter().fold(bend, |bend, second| bend + second);
        second = Some((inner * slope.clone()).matmul(layer.weight.val()));
        first = first.map(|first| (first * slope.clone()).matmul(layer.weight.val()));
        value = layer.forward(tanh);
    }
    ByHand { value, first, second: second.expect("there is a hidden layer") }
}
