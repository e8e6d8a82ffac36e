//! A cluster of Lennard-Jones atoms. Lengths are in units of a pair's separation at rest, and
//! energies in units of its well depth ε.

use burn::tensor::{DType, Device, Tensor};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::point::tensor;

/// The energy `Σ r⁻¹² − 2 r⁻⁶` over all pairs, of x, y and z of each atom in turn.
pub fn energy(
    atoms: usize,
    device: &Device,
    dtype: DType,
) -> impl Fn(Tensor<1>) -> Tensor<1> + use<> {
    // A row for each pair, which subtracts one atom's position from the other's.
    let pair =
        |(i, j): (usize, usize)| (0..atoms).map(move |k| f64::from(k == i) - f64::from(k == j));
    let pairs: Vec<f64> =
        (0..atoms).flat_map(|i| (0..i).map(move |j| (i, j))).flat_map(pair).collect();
    let pairs = tensor(&pairs, device, dtype).reshape([pairs.len() / atoms, atoms]);
    move |positions| {
        let inverse_square =
            pairs.clone().matmul(positions.reshape([atoms, 3])).square().sum_dim(1).recip();
        let attraction = inverse_square.clone().square() * inverse_square;
        (attraction.clone() * (attraction - 2.0)).sum()
    }
}

/// Mackay's icosahedron of 55 atoms, each coordinate moved at random by up to `shake`.
pub fn shaken_icosahedron(shake: f64) -> Vec<f64> {
    let golden = (1.0 + 5f64.sqrt()) / 2.0;
    let corner = |index: usize| {
        let mut corner = [
            0.0,
            if index.is_multiple_of(2) { 1.0 } else { -1.0 },
            if index % 4 < 2 { golden } else { -golden },
        ]
        .map(|part| part / golden.hypot(1.0));
        corner.rotate_left(index / 4);
        corner
    };
    let mut atoms: Vec<[f64; 3]> = [[0.0; 3]].into_iter().chain((0..12).map(corner)).collect();
    // The outer shell: the sum of each corner with itself and with each neighbour.
    for (a, b) in (0..12).flat_map(|i| (0..=i).map(move |j| (corner(i), corner(j)))) {
        if (0..3).map(|k| a[k] * b[k]).sum::<f64>() > 0.4 {
            atoms.push([0, 1, 2].map(|k| a[k] + b[k]));
        }
    }
    let mut rng = StdRng::seed_from_u64(0);
    atoms.concat().iter().map(|coordinate| coordinate + rng.random_range(-shake..shake)).collect()
}
