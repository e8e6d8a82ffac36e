//! The share of matter in a flat ΛCDM universe, and its rate of expansion, from supernovae.
//!
//! `cargo run --release --example dark_energy [-- --data union21.csv]`
//!
//! Columns: `z`, `mu`, `sigma_mu`.

mod support;

use std::f64::consts::LOG10_E;

use anyhow::Result;
use burn::tensor::Tensor;
use burn_ncg::Bounds;
use burn_ncg::fit::{FitConfig, Sigma};
use burn_ncg::ode::Integrator;

use support::measurements::{Curve, Options, column, copies, device, with_noise};

/// In km/s.
const LIGHT: f64 = 299_792.458;

/// The distance modulus `5 log₁₀(d / 10 pc)`, where `d = (1 + z) c/H₀ ∫ dz'/E(z')`.
fn modulus(parameters: &[Tensor<1>], redshift: Tensor<1>) -> Tensor<1> {
    let (matter, hubble) = (&parameters[0], &parameters[1]);
    // With z' = u z, every supernova's integral runs over the same 0 ≤ u ≤ 1.
    let integrand = |u: f64, _| {
        redshift.clone()
            / (matter.clone() * ((redshift.clone() * u + 1.0).powi_scalar(3) - 1.0) + 1.0).sqrt()
    };
    let mut solution = Integrator::dormand_prince(1e-10, 1e-12)
        .solve(integrand, 0.0, redshift.zeros_like(), &[1.0])
        .expect("the settings are valid");
    let megaparsecs = (redshift + 1.0) * solution.states.remove(0) * LIGHT / hubble.clone();
    megaparsecs.log() * (5.0 * LOG10_E) + 25.0
}

fn simulate() -> [Vec<f64>; 3] {
    let (truth, sigma, count) = ([0.3, 70.0], 0.17, 580);
    println!(
        "No --data, so the supernovae are simulated: Ωm = {}, H₀ = {} km/s/Mpc, noise {sigma} mag",
        truth[0], truth[1]
    );
    let redshift: Vec<f64> =
        support::span(&[0.12, 1.2], count).iter().map(|root| root * root).collect();
    let mu = with_noise(modulus(&copies(&truth, count), column(&redshift)), sigma);
    [redshift, mu, vec![sigma; count]]
}

fn main() -> Result<()> {
    let options = Options::from_command_line();
    let [redshift, mu, sigma] = options.columns(["z", "mu", "sigma_mu"])?.unwrap_or_else(simulate);

    let bounds = Bounds::new().with("Omega_m", 0.0..=1.0).with("H0", 0.0..);
    let config = FitConfig::new().with_sigma(Sigma::Absolute(sigma.clone())).with_bounds(bounds);
    let (x, y) = (column(&redshift), column(&mu));
    let fit =
        config.fit_rows(&[("Omega_m", 0.5), ("H0", 60.0)], mu.len(), &device(), |parameters| {
            modulus(parameters, x.clone()) - y.clone()
        })?;
    options.report(&fit, &["of the critical density", "km/s/Mpc"])?;

    let curve = Curve {
        labels: ["redshift", "distance modulus (mag)"],
        x: &redshift,
        y: &mu,
        sigma: &sigma,
    };
    curve.plot(
        options.plot_path(),
        &format!("Flat ΛCDM with Ωm = {:.3}", fit.parameters[0].value),
        &fit,
        modulus,
    )
}
