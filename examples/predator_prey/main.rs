//! The rates behind the cycles of lynx and hare. The loss has many minima, so a multi-start on a
//! coarse grid finds the valley, and an accurate fit finishes.
//!
//! `cargo run --release --example predator_prey [-- --data lynx_hare.csv]`
//!
//! Columns: `year`, and `hare` and `lynx` in thousands.

mod model;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Result, ensure};
use burn::tensor::DType;
use burn_ncg::fit::FitConfig;
use burn_ncg::ode::Integrator;
use burn_ncg::{Bounds, MultiStart};

use model::{PARAMETERS, populations};
use support::measurements::{self, Options, column, copies, device, species_panel, with_noise};
use support::readings::Readings;

fn main() -> Result<()> {
    let options = Options::from_command_line();
    let accurate = Integrator::dormand_prince(1e-8, 1e-8);
    let readings_at = |years: &[f64]| {
        let first = support::span(years, 2)[0];
        Readings::new(
            &years.iter().map(|year| year - first).collect::<Vec<_>>(),
            2,
            &device(),
            DType::F64,
        )
    };

    let (years, measured) = match options.columns(["year", "hare", "lynx"])? {
        Some([years, hare, lynx]) => (years, [hare, lynx].concat()),
        None => {
            let (truth, sigma, years) =
                ([0.55, 0.028, 0.8, 0.024, 34.0, 6.0], 3.0, support::span(&[1900.0, 1920.0], 21));
            println!(
                "No --data, so the counts are simulated: {PARAMETERS:?} = {truth:?}, noise {sigma} thousand"
            );
            let readings = readings_at(&years);
            (
                years,
                with_noise(
                    populations(&copies(&truth, readings.rows()), &readings, accurate),
                    sigma,
                ),
            )
        }
    };
    let (readings, observed, grid) =
        (readings_at(&years), column(&measured), support::span(&years, 200));
    ensure!(grid[199] > grid[0], "the counts must span more than one year");

    // Starts at the scale of the data: a predator's rate of meetings goes as one over the other's numbers.
    let [hares, lynxes] = [0, 1].map(|species| {
        measured[species * years.len()..][..years.len()].iter().sum::<f64>() / years.len() as f64
    });
    let region = Bounds::all(0.2..=1.2)
        .with("beta", 0.2 / lynxes..=1.2 / lynxes)
        .with("delta", 0.2 / hares..=1.2 / hares)
        .with("hare0", 0.1 * hares..=2.0 * hares)
        .with("lynx0", 0.1 * lynxes..=2.0 * lynxes);
    let config = FitConfig::new().with_bounds(Bounds::all(0.0..));
    let half_years = Integrator::runge_kutta_4(0.5 / (grid[199] - grid[0]));
    let minima = MultiStart::new(12, 0).with_region(region).fit_rows(
        &config.clone().with_evaluation_budget(100),
        &PARAMETERS.map(|name| (name, 1.0)),
        readings.rows(),
        &device(),
        |parameters| populations(parameters, &readings, half_years) - observed.clone(),
    )?;
    for minimum in &minima.found {
        println!(
            "a minimum at RSS {:.1}, reached from {} of the starts",
            minimum.result.rss, minimum.hits
        );
    }
    println!("{} starts did not converge within their budget\n", minima.unconverged);

    let start: Vec<(&str, f64)> =
        PARAMETERS.into_iter().zip(minima.best().result.values()).collect();
    let fit = config.fit_rows(&start, readings.rows(), &device(), |parameters| {
        populations(parameters, &readings, accurate) - observed.clone()
    })?;
    measurements::print(
        &fit,
        &[
            "per year",
            "per thousand lynx per year",
            "per year",
            "per thousand hare per year",
            "thousand",
            "thousand",
        ],
    )?;

    let curves = readings_at(&grid);
    let band = fit.band_rows(curves.rows(), &device(), |parameters| {
        populations(parameters, &curves, accurate)
    })?;
    let panel = species_panel(
        ["year", "thousands"],
        &["hare", "lynx"],
        (&years, &measured),
        (&grid, &band),
    );
    options
        .save(&support::plot::stacked("Lotka–Volterra fit, with 95% confidence bands", &[panel])?)
}
