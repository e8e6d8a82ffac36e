//! For the examples with differential equations: readings, real or simulated.

use anyhow::Result;
use burn_ncg::model::{BoundModel, Data, Model};

use super::measurements::{Options, column, with_noise};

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
) -> Result<BoundModel> {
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
        return Ok(on(&values)?);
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
    Ok(on(&values)?)
}
