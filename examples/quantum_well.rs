//! The lowest modes of an electron in a quantum well of GaAs between barriers of AlGaAs.
//!
//! Each mode has the least energy of all that are normalized and orthogonal to those below it. At that
//! minimum `Hψ + λψ = 0`, so the multiplier of the norm is minus the energy.

#[path = "support/mod.rs"]
mod support;

use anyhow::{Context, Result, ensure};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{ConjugateGradientConfig, Constrained};

use support::chart::{self, Chart};
use support::grid::{differences, framed};
use support::point::{Point, numbers, point, tensor, with_noise};

/// Lengths are in nm, and energies in meV.
const WIDTH: f64 = 15.0;
const DEPTH: f64 = 300.0;
const STEP: f64 = 0.1;
const POINTS: usize = 400;
/// `ħ²/2m`, with 0.067 electron masses on both sides.
const STIFFNESS: f64 = 38.099_821 / 0.067;
const MODES: usize = 3;

/// The root of `k w + 2 asin(k/k₀) = (n + 1) π`, as an energy.
fn exact_energy(mode: usize) -> f64 {
    let limit = (DEPTH / STIFFNESS).sqrt();
    let phase = (mode + 1) as f64 * std::f64::consts::PI;
    let k = (0..200).fold(0.0f64, |k, _| k.midpoint((phase - 2.0 * (k / limit).asin()) / WIDTH));
    STIFFNESS * k * k
}

fn main() -> Result<()> {
    let device = Device::flex().autodiff();
    let x: Vec<f64> = (0..POINTS).map(|i| STEP * (i as f64 - (POINTS - 1) as f64 / 2.0)).collect();
    let walls: Vec<f64> =
        x.iter().map(|x| if x.abs() < WIDTH / 2.0 { 0.0 } else { DEPTH }).collect();
    let potential = tensor(&walls, &device, DType::F64);
    let energy = |psi: Tensor<1>| {
        let kinetic = (differences(framed(psi.clone()), 0) / STEP).square().sum() * STIFFNESS;
        (kinetic + (psi.square() * potential.clone()).sum()) * STEP
    };

    let mut figure = Chart::new("Each mode, drawn at its energy", "x / nm", "energy / meV");
    figure.guides.push(x.iter().copied().zip(walls).collect());
    let mut lower: Vec<Tensor<1>> = Vec::new();
    for mode in 0..MODES {
        let start = point(&with_noise(potential.zeros_like(), 1.0), &device, DType::F64);
        let mut optimizer = ConjugateGradientConfig::new().init();
        let (psi, report) = optimizer.minimize_constrained(start, |psi: &Point| {
            let overlap = |other: &Tensor<1>| (psi.val() * other.clone()).sum() * STEP;
            let normalized = Constrained::new(energy(psi.val()))
                .with_equality("norm", overlap(&psi.val()) - 1.0);
            lower.iter().enumerate().fold(normalized, |all, (index, other)| {
                all.with_equality(format!("overlap {index}"), overlap(other))
            })
        });
        ensure!(report.converged(), "{report}");
        let level = -report.multipliers("norm").context("no multiplier")?[0];
        println!(
            "E{mode} = {level:.4} meV, beside {:.4} without a grid, in {} evaluations",
            exact_energy(mode),
            report.evaluations
        );
        // The sign of a mode is free, so each is drawn rising from the left.
        let values = numbers(psi.val());
        let heights = values.iter().map(|psi| level + 100.0 * values[POINTS / 4].signum() * psi);
        figure = figure.line(&format!("{level:.2} meV"), x.iter().copied().zip(heights));
        figure.guides.push(vec![(x[0], level), (x[POINTS - 1], level)]);
        lower.push(psi.val().detach());
    }
    chart::save("quantum_well.svg", &[figure], 1)
}
