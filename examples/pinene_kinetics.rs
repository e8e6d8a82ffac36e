//! The five rate constants of the thermal isomerization of α-pinene, with no starting values.
//!
//! `cargo run --release --features dynamics --example pinene_kinetics [-- --data alpha_pinene.csv]`
//!
//! Columns: `time` in minutes, and each species in percent.

mod support;

use burn_ncg::Bounds;
use burn_ncg::fit::FitConfig;

use support::equations::{Simulation, bind};
use support::measurements::Options;

const EQUATIONS: &str = "
    dalpha_pinene/dtime = -(k1 + k2)*alpha_pinene
    ddipentene/dtime    = k1*alpha_pinene
    dallo_ocimene/dtime = k2*alpha_pinene - (k3 + k4)*allo_ocimene + k5*dimer
    dpyronene/dtime     = k3*allo_ocimene
    ddimer/dtime        = k4*allo_ocimene - k5*dimer
    alpha_pinene(0) = 100; dipentene(0) = 0; allo_ocimene(0) = 0; pyronene(0) = 0; dimer(0) = 0";

fn main() -> anyhow::Result<()> {
    let options = Options::from_command_line();
    let columns = ["time", "alpha_pinene", "dipentene", "allo_ocimene", "pyronene", "dimer"];
    let (times, truth) = (support::span(&[1500.0, 36_000.0], 12), &[6e-5, 3e-5, 2e-5, 27e-5, 4e-5]);
    let model = bind(EQUATIONS, columns, &options, Simulation { times, truth, noise: 0.7 })?;

    let config = FitConfig::new().with_bounds(Bounds::all(0.0..));
    let fit = config.fit_model(&model)?;
    options.report(&fit, &["per minute"; 5])?;

    let path = options.plot_path();
    config.plot(&model, &fit, &path)?;
    println!("plot written to {path:?}");
    Ok(())
}
