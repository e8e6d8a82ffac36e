//! The rates behind the cycles of lynx and hare. The loss has many minima, and the search for starts
//! finds the lowest.
//!
//! `cargo run --release --features dynamics --example predator_prey [-- --data lynx_hare.csv]`
//!
//! Columns: `year`, and `hare` and `lynx` in thousands.

mod support;

use burn_ncg::Bounds;
use burn_ncg::fit::FitConfig;

use support::equations::{Simulation, bind};
use support::measurements::Options;

fn main() -> anyhow::Result<()> {
    let options = Options::from_command_line();
    let first = options.first("year")?.unwrap_or(1900.0);
    let equations = format!(
        "dhare/dyear = (alpha - beta*lynx)*hare
         dlynx/dyear = (-gamma + delta*hare)*lynx
         hare({first}) = hare0; lynx({first}) = lynx0"
    );
    let (times, truth) =
        (support::span(&[1900.0, 1920.0], 21), &[0.55, 0.028, 0.8, 0.024, 34.0, 6.0]);
    let model = bind(
        &equations,
        ["year", "hare", "lynx"],
        &options,
        Simulation { times, truth, noise: 3.0 },
    )?;

    let config = FitConfig::new().with_bounds(Bounds::all(0.0..));
    let fit = config.fit_model(&model)?;
    let units = [
        "per year",
        "per thousand lynx per year",
        "per year",
        "per thousand hare per year",
        "thousand",
        "thousand",
    ];
    options.report(&fit, &units)?;

    let path = options.plot_path();
    config.plot(&model, &fit, &path)?;
    println!("plot written to {path:?}");
    Ok(())
}
