//! Recovers a 128 × 128 field of diffusivity from noisy temperatures, through the time stepping.
//!
//! `cargo run --release --example heat_inverse`

mod model;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Result, ensure};
use burn::module::Module;
use burn::tensor::{DType, Device};
use burn_ncg::{Bounds, ConjugateGradientConfig};

use model::{LARGEST_DIFFUSIVITY, NOISE, Plate};
use support::chart::{self, Chart};
use support::point::{closure, numbers, point};

/// The noise alone gives a misfit of 1 ± 0.008 over this many measurements, and the coarser grid adds a little.
const ACCEPTED_MISFIT: f64 = 1.02;

fn main() -> Result<()> {
    let plate =
        Plate { side: 128, ripples: 16, device: Device::flex().autodiff(), dtype: DType::F32 };
    println!(
        "Simulating temperatures on a {0} × {0} grid, with {NOISE} K of noise",
        2 * plate.side
    );
    let measured = plate.measure();

    let config =
        ConjugateGradientConfig::new().with_tolerance_change(1e-5).with_iteration_budget(150);
    let mut optimizer = config.try_init()?.with_bounds(Bounds::all(..=LARGEST_DIFFUSIVITY.ln()))?;
    let mut field = point(&vec![0.0; plate.side * plate.side], &plate.device, plate.dtype);
    let mut misfit: f64 = plate.misfit(field.clone().no_grad().val(), &measured).into_scalar();
    println!("uniform start: χ²/N = {misfit:.4}");

    // Morozov's principle: the smoothest field that explains the data down to their noise.
    for smoothing in [0.3, 0.1, 0.03, 0.01, 0.003] {
        let report;
        (field, report) = optimizer.minimize(
            field,
            closure(|field| {
                plate.misfit(field.clone(), &measured) + plate.roughness(field) * smoothing
            }),
        );
        ensure!(!report.stop.failed(), "{report}");
        misfit = plate.misfit(field.clone().no_grad().val(), &measured).into_scalar();
        println!(
            "smoothing {smoothing}: χ²/N = {misfit:.4} after {} evaluations",
            report.evaluations
        );
        if misfit <= ACCEPTED_MISFIT {
            break;
        }
    }
    ensure!(misfit <= ACCEPTED_MISFIT, "the misfit stayed above the level of the noise");

    let (truth, recovered) = (plate.truth(), field.no_grad().val());
    let error: f64 = (recovered.clone() - truth.clone()).square().mean().sqrt().into_scalar();
    let [truth, recovered] = [truth, recovered].map(|field| numbers(field.exp()));
    let [true_range, range] = [&truth, &recovered].map(|field| support::span(field, 2));
    println!("misfit = {:.6} K, beside a noise of {NOISE} K", NOISE * misfit.sqrt());
    println!(
        "diffusivity from {:.5} to {:.5} side²/s (truth: {:.5} to {:.5})",
        range[0], range[1], true_range[0], true_range[1]
    );
    println!("error = {:.2} % of the diffusivity, root mean square", 100.0 * error);

    let [least, most] = [true_range[0], true_range[1]];
    let charts = [("True", truth), ("Recovered", recovered)].map(|(name, values)| Chart {
        field: values.iter().map(|value| (value - least) / (most - least)).collect(),
        ..Chart::new(&format!("{name} diffusivity, {least:.2} (dark) to {most:.2}"), "x", "y")
    });
    chart::save("heat_inverse.svg", &charts, 2)
}
