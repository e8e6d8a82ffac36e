//! Test functions from the papers.

use std::f64::consts::{PI, TAU};

use burn::tensor::{DType, Device, Tensor};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::point::{parts, tensor};

/// Rosenbrock's function, chained over any number of variables.
pub fn rosenbrock(x: Tensor<1>) -> Tensor<1> {
    let links = x.dims()[0] - 1;
    let (head, tail) = (x.clone().narrow(0, 0, links), x.narrow(0, 1, links));
    ((tail - head.clone().square()).square() * 100.0 + (head - 1.0).square()).sum()
}

/// Fletcher and Powell's helical valley; start at (−1, 0, 0).
pub fn helical_valley(x: Tensor<1>) -> Tensor<1> {
    let [a, b, c] = parts(x);
    let half_turn = if a.clone().into_scalar::<f64>() < 0.0 { PI } else { 0.0 };
    // Not `/ TAU`: Burn rounds the gradient of a division by a scalar to f32.
    let turns = ((b.clone() / a.clone()).atan() + half_turn) * TAU.recip();
    let radius = (a.square() + b.square()).sqrt();
    ((c.clone() - turns * 10.0).square() + (radius - 1.0).square()) * 100.0 + c.square()
}

/// Wood's function; start at (−3, −1, −3, −1).
pub fn wood(x: Tensor<1>) -> Tensor<1> {
    let [y, z, u, w] = parts(x);
    let valleys = (z.clone() - y.clone().square()).square() * 100.0
        + (w.clone() - u.clone().square()).square() * 90.0;
    let (z, w) = (z - 1.0, w - 1.0);
    valleys
        + (y - 1.0).square()
        + (u - 1.0).square()
        + (z.clone().square() + w.clone().square()) * 10.1
        + z * w * 19.8
}

/// Kim's quartic in two variables, with one local and one global minimum.
pub fn kim(x: Tensor<1>) -> Tensor<1> {
    let [a, b] = parts(x.clone());
    ((((x.clone() * 0.5 - 1.0) * x.clone() - 8.0) * x.clone() + 2.5) * x).sum() - a * b * 10.0
}

/// Powell's equation 4.4 with random data, and its start.
pub fn trigonometric(
    n: usize,
    seed: u64,
    device: &Device,
    dtype: DType,
) -> (impl Fn(Tensor<1>) -> Tensor<1> + use<>, Vec<f64>) {
    let mut rng = StdRng::seed_from_u64(seed);
    let entries: Vec<f64> =
        (0..2 * n * n).map(|_| f64::from(rng.random_range(-100..=100))).collect();
    let solution: Vec<f64> = (0..n).map(|_| rng.random_range(-PI..PI)).collect();
    let start = solution.iter().map(|x| x + 0.1 * rng.random_range(-PI..PI)).collect();

    let matrix = tensor(&entries, device, dtype).reshape([n, 2 * n]);
    let sums = move |x: Tensor<1>| {
        matrix.clone().matmul(Tensor::cat(vec![x.clone().sin(), x.cos()], 0).unsqueeze_dim(1))
    };
    let targets = sums(tensor(&solution, device, dtype));
    (move |x| (sums(x) - targets.clone()).square().sum(), start)
}
