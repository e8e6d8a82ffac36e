//! The heat loss and the heat capacities of a house, from a logger's record of a week. The weather and the
//! heater are measured inputs, and the walls' temperature is never seen.
//!
//! `cargo run --release --features dynamics --example house_heating [-- --data logger.csv]`
//!
//! Columns: `hour` from 0, `outside` and `inside` in °C, and `power` in kW, which holds until the next row.

mod support;

use burn_ncg::Bounds;
use burn_ncg::fit::FitConfig;
use burn_ncg::model::{BoundModel, Data, Model};

use support::measurements::{Options, column, with_noise};

const EQUATIONS: &str = "
    air*dinside/dhour = hold(power) - contact*(inside - wall)
    mass*dwall/dhour = contact*(inside - wall) - leak*(wall - outside)
    inside(0) = steady(); wall(0) = steady()
    heat_loss := 1/(1/contact + 1/leak)";

const COLUMNS: [&str; 4] = ["hour", "outside", "power", "inside"];
const TRUTH: [f64; 4] = [1.5, 0.9, 12.0, 0.25];
const NOISE: f64 = 0.2;

fn bind(values: &[Vec<f64>; 4]) -> anyhow::Result<BoundModel> {
    let named = COLUMNS.iter().zip(values);
    let data = named.fold(Data::new(), |data, (name, it)| data.with_numbers(name, it.clone()));
    Ok(Model::parse(EQUATIONS)?.bind(&data)?)
}

/// A cold spell with daily swings, and a heater that is turned down at night.
fn simulate() -> anyhow::Result<[Vec<f64>; 4]> {
    let hours = support::span(&[0.0, 168.0], 337);
    let weather = |hour: &f64| {
        let day = hour / 24.0;
        5.0 - 4.0 * (std::f64::consts::TAU * day).cos() - 7.0 * (-(day - 4.0).powi(2)).exp()
    };
    let heater = |hour: &f64| if (6.0..22.0).contains(&(hour % 24.0)) { 4.0 } else { 2.5 };
    let (outside, power) =
        (hours.iter().map(weather).collect(), hours.iter().map(heater).collect());
    let mut values = [hours.clone(), outside, power, vec![0.0; hours.len()]];
    let blank = bind(&values)?;
    println!(
        "No --data, so the readings are simulated: {:?} = {TRUTH:?}, noise {NOISE}",
        blank.parameters()
    );
    values[3] = with_noise(column(&blank.predict(&TRUTH)?), NOISE);
    Ok(values)
}

fn main() -> anyhow::Result<()> {
    let options = Options::from_command_line();
    let model = bind(&options.columns(COLUMNS)?.map_or_else(simulate, Ok)?)?;

    let config = FitConfig::new().with_bounds(Bounds::all(0.0..));
    let fit = config.fit_model(&model)?;
    options.report(&fit, &["kWh/K", "kW/K", "kWh/K", "kW/K"])?;

    let path = options.plot_path();
    config.plot(&model, &fit, &path)?;
    println!("plot written to {path:?}");
    Ok(())
}
