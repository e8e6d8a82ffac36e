//! The equations of Lotka and Volterra.

use burn::tensor::Tensor;
use burn_ncg::ode::Integrator;

use super::readings::Readings;

pub const PARAMETERS: [&str; 6] = ["alpha", "beta", "gamma", "delta", "hare0", "lynx0"];

/// `hare' = (α − β lynx) hare` and `lynx' = (δ hare − γ) lynx`.
pub fn populations(
    parameters: &[Tensor<1>],
    readings: &Readings,
    integrator: Integrator,
) -> Tensor<1> {
    let [alpha, beta, gamma, delta, hares, lynxes] =
        std::array::from_fn(|index| parameters[index].clone());
    let pair = |hare: Tensor<1>, lynx: Tensor<1>| Tensor::stack::<2>(vec![hare, lynx], 0);
    let growth = pair(alpha, -gamma) * readings.times.clone();
    let encounters = pair(-beta, delta) * readings.times.clone();

    let change = |_, state: Tensor<2>| {
        (growth.clone() + encounters.clone() * state.clone().flip([0])) * state
    };
    readings.of(integrator
        .solve(change, 0.0, pair(hares, lynxes), &[1.0])
        .expect("the settings are valid")
        .states
        .remove(0))
}
