//! `--predict`: the fitted curve at new rows.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Map, Value};

use super::arguments::{FLAGS, FitArguments};
use super::job::{NoiseColumns, locate};
use crate::fit::Fit;
use crate::fit::output::display::aligned;
use crate::fit::output::numbers::Precision;
use crate::model::data::Line;
use crate::model::{BoundModel, Data};
use crate::table::header::some_lines;
use crate::table::joined::read_all;
use crate::table::parsed::ParsedTable;
use crate::table::request::Request;

#[derive(Serialize)]
pub struct Prediction {
    observation: String,
    line: usize,
    /// The row's cells that the curve depends on.
    at: Map<String, Value>,
    value: f64,
    std_error: f64,
    /// For the true curve.
    confidence: [f64; 2],
    /// For a new measurement; unknown if the new rows lack a column that σ needs.
    prediction: Option<[f64; 2]>,
}

pub struct NewRows {
    table: ParsedTable,
    data: Data,
    pub warnings: Vec<String>,
}

impl NewRows {
    pub fn read(path: &Path, arguments: &FitArguments, fitted: &BoundModel) -> Result<Self> {
        let (observations, noise) = (fitted.observations(), NoiseColumns::new(arguments));
        let mut request = Request {
            required: observations.iter().flat_map(|it| &it.columns).map(String::as_str).collect(),
            labels: observations.iter().flat_map(|it| &it.labels).map(String::as_str).collect(),
            decimal: arguments.decimal(),
            setting_names: FLAGS,
            ..Request::default()
        };
        let mut read = || {
            anyhow::ensure!(!request.required.is_empty(), "the model uses no column of numbers");
            request.optional =
                [request.required.clone(), noise.numbers(), fitted.driving_columns()].concat();
            request.labels.extend(noise.labels());
            let mut table = read_all(&[path], &request, |_| false)?;
            let data = table.take_data();
            let model = fitted.at(&data).map_err(|error| locate(error, &table))?;
            let mut warnings = [&table.warnings[..], &table.notes].concat();
            let is_used = |row: &usize| {
                model.observations().iter().any(|it| it.rows.binary_search(row).is_ok())
                    || model.is_driven_by(*row)
            };
            let lacking: Vec<usize> = (0..table.lines.len())
                .filter(|row| !is_used(row))
                .map(|row| table.lines[row])
                .collect();
            warnings.extend(
                (!lacking.is_empty())
                    .then(|| format!("a value is missing ({})", some_lines(&lacking))),
            );
            let warnings =
                warnings.iter().map(|warning| format!("in --predict: {warning}")).collect();
            Ok(Self { table, data, warnings })
        };
        read().context("in --predict")
    }

    /// Adds to the fit's warnings why any prediction is missing.
    pub fn predict(&self, fitted: &BoundModel, fit: &mut Fit) -> Result<Vec<Prediction>> {
        let model = fitted
            .at(&self.data)
            .map_err(|error| locate(error, &self.table))
            .context("in --predict")?;
        let band = fit.band_model(&model)?;
        fit.warnings.extend(band.warnings.iter().map(|warning| format!("in --predict: {warning}")));
        let (confidence, prediction) = (band.confidence(), band.measurement());
        let rows =
            model.observations().iter().flat_map(|it| it.rows.iter().map(move |row| (it, *row)));
        let predictions = rows.enumerate().map(|(index, (observation, row))| {
            let numbers = observation
                .columns
                .iter()
                .filter_map(|name| Some((name.clone(), self.data.numbers(name)?[row].into())));
            let labels = observation
                .labels
                .iter()
                .filter_map(|name| Some((name.clone(), self.table.label(name)?[row].into())));
            Prediction {
                observation: observation.label.clone(),
                line: Line(self.table.lines[row]).number(),
                at: labels.chain(numbers).collect(),
                value: band.values[index],
                std_error: band.std_errors[index],
                confidence: confidence[index],
                prediction: Some(prediction[index]).filter(|ends| !ends[0].is_nan()),
            }
        });
        Ok(predictions.collect())
    }
}

pub fn as_text(predictions: &[Prediction], percent: f64) -> String {
    let row = |it: &Prediction| {
        let precision = Precision::new(it.value, Some(it.std_error), &it.confidence.map(Some));
        let span =
            |ends: [f64; 2]| if ends[0].is_finite() { precision.span(ends) } else { "-".into() };
        let at: Vec<String> =
            it.at.iter().map(|(name, value)| format!("{name} = {value}")).collect();
        vec![
            format!("{} at {}", it.observation, at.join(", ")),
            precision.number(it.value),
            precision.error(Some(it.std_error)),
            span(it.confidence),
            it.prediction.map_or("-".into(), span),
        ]
    };
    let header = vec![
        "prediction".into(),
        "value".into(),
        "std. error".into(),
        format!("{percent}% for the curve"),
        "for a new measurement".into(),
    ];
    "\n".to_owned()
        + &aligned(&[header].into_iter().chain(predictions.iter().map(row)).collect::<Vec<_>>())
}
