//! Exact readings of the solution that starts from `−sin πx`, by the Cole–Hopf transform.

use std::f64::consts::PI;

use rand::{RngExt, SeedableRng, rngs::StdRng};

pub const LAMBDA: f64 = 1.0;
pub const NU: f64 = 0.05;

const READINGS: usize = 500;

/// A ratio of two Gaussian integrals, for which the trapezoid rule converges exponentially.
pub fn exact(x: f64, t: f64) -> f64 {
    let (weighted, total) = (-400..=400).fold((0.0, 0.0), |(weighted, total), node| {
        let z = f64::from(node) / 50.0;
        let phase = PI * (x - (4.0 * NU * t).sqrt() * z);
        let weight = (-LAMBDA * phase.cos() / (2.0 * PI * NU) - z * z).exp();
        (weighted - phase.sin() * weight, total + weight)
    });
    weighted / total
}

/// The columns `x`, `t` and `u`.
pub fn readings() -> [Vec<f64>; 3] {
    let mut rng = StdRng::seed_from_u64(3);
    let [x, t]: [Vec<f64>; 2] =
        [-1.0, 0.0].map(|least| (0..READINGS).map(|_| rng.random_range(least..1.0)).collect());
    let u = x.iter().zip(&t).map(|(x, t)| exact(*x, *t)).collect();
    [x, t, u]
}
