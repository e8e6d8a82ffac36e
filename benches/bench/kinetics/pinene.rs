//! Five first-order reactions among α-pinene and its four products.

use burn::tensor::Tensor;
use burn_ncg::ode::Integrator;

use super::readings::Readings;

/// What each reaction (a row) consumes: pinene → dipentene, pinene → allo-ocimene,
/// allo-ocimene → pyronene, allo-ocimene → dimer, dimer → allo-ocimene.
const REACTANTS: [[f64; 5]; 5] = [
    [1., 0., 0., 0., 0.],
    [1., 0., 0., 0., 0.],
    [0., 0., 1., 0., 0.],
    [0., 0., 1., 0., 0.],
    [0., 0., 0., 0., 1.],
];

/// How each reaction (a column) changes each species (a row).
const CHANGES: [[f64; 5]; 5] = [
    [-1., -1., 0., 0., 0.],
    [1., 0., 0., 0., 0.],
    [0., 1., -1., -1., 1.],
    [0., 0., 1., 0., 0.],
    [0., 0., 0., 1., -1.],
];

/// The concentrations in percent, from pure pinene at time 0.
pub fn concentrations(
    rates: &[Tensor<1>],
    readings: &Readings,
    integrator: Integrator,
) -> Tensor<1> {
    let options = (&readings.times.device(), readings.times.dtype());
    let (reactants, changes) =
        (Tensor::<2>::from_data(REACTANTS, options), Tensor::<2>::from_data(CHANGES, options));
    let pure = Tensor::<2>::from_data([[100.0], [0.0], [0.0], [0.0], [0.0]], options)
        .repeat_dim(1, readings.rows());

    let rates = Tensor::stack::<2>(rates.to_vec(), 0) * readings.times.clone();
    let react = |_, state: Tensor<2>| {
        changes.clone().matmul(rates.clone() * reactants.clone().matmul(state))
    };
    readings.of(integrator
        .solve(react, 0.0, pure, &[1.0])
        .expect("the settings are valid")
        .states
        .remove(0))
}
