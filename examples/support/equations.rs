//! For the examples with differential equations: readings, real or simulated, and their plot.

use anyhow::Result;
use burn_ncg::fit::Fit;
use burn_ncg::model::{BoundModel, Data, Model};

use super::measurements::{Options, column, with_noise};
use super::plot::{Panel, stacked};

/// What stands in for a file.
pub struct Simulation<'a> {
    pub times: Vec<f64>,
    /// In the order of the model's parameters.
    pub truth: &'a [f64],
    pub noise: f64,
}

/// The model on these `columns`, the time first: of the file if there is one, or else simulated.
pub fn bind<const N: usize>(
    equations: &str,
    columns: [&str; N],
    options: &Options,
    simulation: Simulation<'_>,
) -> Result<(BoundModel, Vec<f64>)> {
    let model = Model::parse(equations)?;
    let on = |values: &[Vec<f64>]| {
        model.bind(
            &columns
                .iter()
                .zip(values)
                .fold(Data::new(), |data, (name, values)| data.with_numbers(name, values.clone())),
        )
    };
    if let Some(values) = options.columns(columns)? {
        return Ok((on(&values)?, values[0].clone()));
    }
    let Simulation { times, truth, noise } = simulation;
    let blank = on(&[[times.clone()].as_slice(), &vec![vec![0.0; times.len()]; N - 1]].concat())?;
    println!(
        "No --data, so the readings are simulated: {:?} = {truth:?}, noise {noise}",
        blank.parameters()
    );
    let readings = with_noise(column(&blank.predict(truth)?), noise);
    let values: Vec<Vec<f64>> =
        [&times[..]].into_iter().chain(readings.chunks(times.len())).map(<[f64]>::to_vec).collect();
    Ok((on(&values)?, times))
}

/// Each observation's readings at these `times`, with its fitted curve from `start` on and its band.
pub fn plot(
    title: &str,
    labels: [&str; 2],
    model: &BoundModel,
    fit: &Fit,
    times: &[f64],
    start: f64,
) -> Result<String> {
    let grid = super::span(&[times, &[start]].concat(), 200);
    let curves =
        model.at(&Data::new().with_numbers(&model.observations()[0].columns[0], grid.clone()))?;
    let (band, along) = (fit.band_model(&curves)?, || grid.iter().copied());
    let (confidence, mut panel) = (band.confidence(), Panel::new(labels[0], labels[1]));
    for (observation, first) in model.observations().iter().zip((0..).step_by(grid.len())) {
        let readings = observation.rows.iter().zip(&observation.values);
        panel = panel
            .band(&observation.label, along().zip(confidence[first..].iter().copied()))
            .line(&observation.label, along().zip(band.values[first..].iter().copied()))
            .dots(&observation.label, readings.map(|(row, value)| (times[*row], *value, 0.0)));
    }
    Ok(stacked(title, &[panel])?)
}
