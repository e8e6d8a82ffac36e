//! The self-scaled Broyden update, in the form of Urbán, Stefanou and Pons (2025):
//!
//! ```text
//! P₊ = (P − P y yᵀP / yᵀP y + φ (yᵀP y) v vᵀ) / τ + t s sᵀ / sᵀy,   v = s / sᵀy − P y / yᵀP y
//! ```
//!
//! `τ` and `φ` follow from `b = sᵀP⁻¹s / sᵀy` and `h = yᵀP y / sᵀy`, and `t` is Biggs's factor. With
//! `τ = φ = t = 1` it is BFGS.

use super::symmetric::RankTwo;
use crate::solver::vector::dot;

/// `b h − 1` is 0 only if `P y` is parallel to `s`, and then `φ` has no effect.
const LEAST_SPREAD: f64 = 1e-12;

#[derive(Clone, Copy, Debug)]
pub(super) struct Parameters {
    tau: f64,
    phi: f64,
    biggs_factor: f64,
}

impl Parameters {
    pub fn bfgs(biggs_factor: f64) -> Self {
        Self { tau: 1.0, phi: 1.0, biggs_factor }
    }

    /// For `n` variables. `θ` never exceeds 1, so `φ ≥ 0`, which keeps `P` positive definite.
    pub fn self_scaled(b: f64, h: f64, biggs_factor: f64, n: usize) -> Self {
        let (b, h) = (b * biggs_factor, h / biggs_factor);
        let a = (b * h - 1.0).max(LEAST_SPREAD);
        // h (1 − √(a / (1 + a))), without its cancellation.
        let rho = (h / ((1.0 + a) + (a * (1.0 + a)).sqrt())).min(1.0);
        let theta = ((rho - 1.0) / a).max(rho.recip().min((1.0 - b) / b)).min(1.0);
        let (sigma, r) = (1.0 + a * theta, b.recip().min(1.0));
        let q = if n > 1 { sigma.powf(1.0 / (1.0 - n as f64)) } else { 1.0 };
        let tau = if theta <= 0.0 { (r * q).min(sigma) } else { r * q.min(theta.recip()) };
        let phi = (1.0 - theta) / sigma;
        let is_usable = tau.is_normal() && tau > 0.0 && phi.is_finite();
        if is_usable { Self { tau, phi, biggs_factor } } else { Self::bfgs(biggs_factor) }
    }
}

/// The update as `P₊ = P / τ + s aᵀ + (P y) bᵀ`. `parameters` is given `sᵀy` and `yᵀP y`; there is no
/// update unless both are positive.
pub(super) fn rank_two(
    step: Vec<f64>,
    change: &[f64],
    scaled_change: Vec<f64>,
    parameters: impl FnOnce(f64, f64) -> Parameters,
) -> Option<RankTwo> {
    let (sy, ypy) = (dot(&step, change), dot(change, &scaled_change));
    if !(sy > 0.0 && ypy > 0.0) {
        return None;
    }
    let Parameters { tau, phi, biggs_factor } = parameters(sy, ypy);
    let of_steps = (biggs_factor + phi / tau * (ypy / sy)) / sy;
    let (cross, of_changes) = (-phi / tau / sy, (phi - 1.0) / tau / ypy);
    let right =
        [(of_steps, cross), (cross, of_changes)].map(|(p, q)| combine(p, &step, q, &scaled_change));
    let is_finite = right.iter().flatten().all(|value| value.is_finite());
    is_finite.then_some(RankTwo { scale: tau.recip(), left: [step, scaled_change], right })
}

/// `p a + q b`
pub(crate) fn combine(p: f64, a: &[f64], q: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| p * a + q * b).collect()
}
