//! The lowest energy of clusters of 13 and 55 atoms, and how soon each method gets there.
//!
//! `cargo run --release --example atomic_cluster`

mod model;
#[path = "../support/mod.rs"]
mod support;

use std::ops::ControlFlow;

use anyhow::Result;
use burn::tensor::{DType, Device};
use burn_ncg::{Bounds, ConjugateGradientConfig, History, Method, MultiStart, Objective, Restart};

use model::{energy, shaken_icosahedron};
use support::chart::{self, Chart};
use support::point::{Point, closure, point};

/// The largest force left on any atom, in ε per unit length.
const FORCE: f64 = 1e-6;

fn main() -> Result<()> {
    let device = Device::flex().autodiff();
    let config =
        ConjugateGradientConfig::new().with_tolerance_grad(FORCE).with_evaluation_budget(2000);

    // Turning a cluster or swapping two atoms gives the same minimum, so minima are told apart by energy.
    let search = MultiStart::new(200, 0).with_region(Bounds::all(-1.0..=1.0)).distinct_by_loss();
    let minima = search.minimize(
        &config.try_init()?,
        &point(&[0.0; 39], &device, DType::F64),
        closure(energy(13, &device, DType::F64)),
    )?;
    println!(
        "13 atoms, 200 random starts: {} distinct minima, and {} runs that did not converge",
        minima.found.len(),
        minima.unconverged
    );
    for minimum in minima.found.iter().take(3) {
        println!(
            "  E = {:.6} ε, largest force {:.0e}, reached {} times",
            minimum.report.loss, minimum.report.gradient_norm, minimum.hits
        );
    }

    println!(
        "\n55 atoms, from a shaken icosahedron\n  {:34}{:>12}{:>15}{:>12}{:>13}",
        "method", "E (ε)", "largest force", "iterations", "evaluations"
    );
    let plain =
        |method: Method| config.clone().with_method(method).with_restarts([Restart::EveryN]);
    let (energy, mut histories) = (energy(55, &device, DType::F64), Vec::new());
    for (name, config) in [
        ("Beale–Powell, learned (default)", config.clone()),
        ("Beale–Powell, plain", config.clone().with_method(Method::BealePowell)),
        ("Polak–Ribière", plain(Method::PolakRibiere)),
        ("Fletcher–Reeves", plain(Method::FletcherReeves)),
        ("steepest descent", plain(Method::SteepestDescent)),
    ] {
        let mut history = History::new();
        let record = |progress: &_, _: &Point| {
            history.record(progress);
            ControlFlow::Continue(())
        };
        let (_, report) = config.try_init()?.minimize_with(
            point(&shaken_icosahedron(0.15), &device, DType::F64),
            &mut closure(&energy).watch(record),
        );
        println!(
            "  {name:34}{:12.6}{:15.0e}{:12}{:13}{}",
            report.loss,
            report.gradient_norm,
            report.iterations,
            report.evaluations,
            if report.converged() { "" } else { "  not converged" }
        );
        histories.push((name, history));
    }

    let mut chart =
        Chart::new("55 Lennard-Jones atoms", "evaluations", "largest force (log scale)").log_y();
    for (name, history) in histories {
        let early = history.iterations.iter().filter(|progress| progress.evaluations <= 600);
        chart = chart.line(name, early.map(|it| (it.evaluations as f64, it.gradient_norm)));
    }
    chart::save("atomic_cluster.svg", &[chart], 1)
}
