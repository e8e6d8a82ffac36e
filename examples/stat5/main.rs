//! A stiff system: eight species of STAT5, with rates over ten decades. The equations are in
//! `model.txt`, which `ncg fit` takes too.
//!
//! `cargo run --release --features dynamics --example stat5 [-- --data stat5.csv]`
//!
//! Columns: `time` in minutes, and `pA`, `pB` and `rA` in percent.

#[path = "../support/mod.rs"]
mod support;

use burn_ncg::Bounds;
use burn_ncg::fit::{FitConfig, Sigma};

use support::equations::{Simulation, bind};
use support::measurements::Options;

/// The published estimates, in the order of the model.
const RATES: [f64; 6] = [15_766.5, 0.026_982_5, 97_749.0, 0.016_367_9, 0.006_170_23, 1.0007e-5];

/// The published errors of `pA`, `pB` and `rA`.
const ERRORS: [f64; 3] = [3.8526, 6.5915, 3.1527];

fn main() -> anyhow::Result<()> {
    let options = Options::from_command_line();
    let simulation =
        Simulation { times: support::span(&[0.0, 240.0], 25), truth: &RATES, noise: 3.0 };
    let model = bind(include_str!("model.txt"), ["time", "pA", "pB", "rA"], &options, simulation)?;

    let observations = model.observations().iter().zip(ERRORS);
    let sigma = observations.flat_map(|(it, error)| vec![error; it.rows.len()]).collect();
    let config =
        FitConfig::new().with_sigma(Sigma::Absolute(sigma)).with_bounds(Bounds::all(1e-5..=1e5));
    // Each starts ten times off, up and down in turn.
    let starts = model.parameters().iter().zip(RATES).zip([0.1, 10.0].iter().cycle());
    let config = starts
        .fold(config, |config, ((name, rate), factor)| config.with_start(name, rate * factor));
    let fit = config.fit_model(&model)?;
    options.report(
        &fit,
        &[
            "(in the model's units)",
            "per minute",
            "per minute",
            "per minute",
            "per minute",
            "per minute",
        ],
    )?;

    let path = options.plot_path();
    config.plot(&model, &fit, &path)?;
    println!("plot written to {path:?}");
    Ok(())
}
