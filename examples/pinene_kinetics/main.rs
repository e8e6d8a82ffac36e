//! The five rate constants of the thermal isomerization of α-pinene, from all zeros.
//!
//! `cargo run --release --example pinene_kinetics [-- --data alpha_pinene.csv]`
//!
//! Columns: `time` in minutes, and each species in percent.

mod model;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Result, ensure};
use burn::tensor::DType;
use burn_ncg::Bounds;
use burn_ncg::fit::FitConfig;
use burn_ncg::ode::Integrator;

use model::concentrations;
use support::measurements::{self, Options, column, copies, device, species_panel, with_noise};
use support::readings::Readings;

const COLUMNS: [&str; 6] =
    ["time", "alpha_pinene", "dipentene", "allo_ocimene", "pyronene", "dimer"];

fn main() -> Result<()> {
    let options = Options::from_command_line();
    let integrator = Integrator::dormand_prince(1e-9, 1e-9).with_max_steps(1000);
    let readings_at = |times: &[f64]| Readings::new(times, 5, &device(), DType::F64);

    let (times, measured) = match options.columns(COLUMNS)? {
        Some([times, species @ ..]) => (times, species.concat()),
        None => {
            let (truth, sigma, times) =
                ([6e-5, 3e-5, 2e-5, 27e-5, 4e-5], 0.7, support::span(&[1500.0, 36_000.0], 12));
            println!(
                "No --data, so the readings are simulated: rates {truth:?} per minute, noise {sigma}%"
            );
            let readings = readings_at(&times);
            (
                times,
                with_noise(
                    concentrations(&copies(&truth, readings.rows()), &readings, integrator),
                    sigma,
                ),
            )
        }
    };
    ensure!(
        times.iter().all(|time| *time >= 0.0),
        "a time is negative, but the reaction starts at 0"
    );

    let (readings, observed) = (readings_at(&times), column(&measured));
    let start = ["k1", "k2", "k3", "k4", "k5"].map(|name| (name, 0.0));
    let fit = FitConfig::new().with_bounds(Bounds::all(0.0..)).fit_rows(
        &start,
        readings.rows(),
        &device(),
        |rates| concentrations(rates, &readings, integrator) - observed.clone(),
    )?;
    measurements::print(&fit, &["per minute"; 5])?;

    let grid = support::span(&[&times[..], &[0.0]].concat(), 100);
    let curves = readings_at(&grid);
    let band = fit
        .band_rows(curves.rows(), &device(), |rates| concentrations(rates, &curves, integrator))?;
    let panel = species_panel(
        ["time (minutes)", "concentration (%)"],
        &COLUMNS[1..],
        (&times, &measured),
        (&grid, &band),
    );
    options.save(&support::plot::stacked(
        "Isomerization of α-pinene, with 95% confidence bands",
        &[panel],
    )?)
}
