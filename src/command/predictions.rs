//! `--predict`: the fitted curve at new rows.

use std::path::Path;

use crate::fit::display::seven_digits;
use crate::fit::{Fit, Loss};
use crate::model::{BoundModel, Data};
use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Map, Value};

use super::arguments::{FLAGS, FitArguments};
use super::job::{Job, locate};
use super::terminal::sanitized;
use crate::table::parsed::{self, ParsedTable, Request};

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
    /// For a new measurement; unknown for a weighted fit, since new rows have no σ.
    prediction: Option<[f64; 2]>,
}

pub struct NewRows {
    table: ParsedTable,
    data: Data,
    model: BoundModel,
    is_weighted: bool,
    pub warnings: Vec<String>,
}

impl NewRows {
    pub fn read(path: &Path, arguments: &FitArguments, job: &Job) -> Result<Self> {
        let observations = job.model.observations();
        let mut request = Request {
            required: observations.iter().flat_map(|it| &it.columns).map(String::as_str).collect(),
            labels: observations.iter().flat_map(|it| &it.labels).map(String::as_str).collect(),
            decimal: arguments.decimal(),
            setting_names: FLAGS,
            ..Request::default()
        };
        let mut read = || {
            anyhow::ensure!(!request.required.is_empty(), "the model uses no column of numbers");
            request.optional.clone_from(&request.required);
            let mut table = parsed::read(path, &request)?;
            let data = table.take_data();
            let model = job.model.at(&data).map_err(|error| locate(error, &table))?;
            let mut warnings = [&table.warnings[..], &table.notes].concat();
            let is_used = |row: &usize| {
                model.observations().iter().any(|it| it.rows.binary_search(row).is_ok())
            };
            let lacking: Vec<usize> = (0..table.lines.len())
                .filter(|row| !is_used(row))
                .map(|row| table.lines[row])
                .collect();
            warnings.extend(
                (!lacking.is_empty())
                    .then(|| format!("a value is missing ({})", parsed::some_lines(&lacking))),
            );
            let warnings =
                warnings.iter().map(|warning| format!("in --predict: {warning}")).collect();
            Ok(Self { table, data, model, is_weighted: job.sigma.is_some(), warnings })
        };
        read().context("in --predict")
    }

    pub fn predict(&self, fit: &Fit) -> Result<Vec<Prediction>> {
        let band = fit.band_model(&self.model)?;
        let noise =
            |index: usize| if fit.loss == Loss::Poisson { band.values[index].sqrt() } else { 1.0 };
        let (confidence, prediction) = (band.confidence(), band.prediction(noise));
        let rows = self
            .model
            .observations()
            .iter()
            .flat_map(|it| it.rows.iter().map(move |row| (it, *row)));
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
                line: self.table.lines[row],
                at: labels.chain(numbers).collect(),
                value: band.values[index],
                std_error: band.std_errors[index],
                confidence: confidence[index],
                prediction: Some(prediction[index]).filter(|_| !self.is_weighted),
            }
        });
        Ok(predictions.collect())
    }
}

pub fn as_text(predictions: &[Prediction], level: f64) -> String {
    let percent = (level * 1e6).round() / 1e4;
    let span = |[lower, upper]: [f64; 2]| {
        if lower.is_finite() {
            format!("{} to {}", seven_digits(lower), seven_digits(upper))
        } else {
            "-".into()
        }
    };
    let row = |it: &Prediction| {
        let at: Vec<String> =
            it.at.iter().map(|(name, value)| format!("{name} = {value}")).collect();
        let place = sanitized(&format!("{} at {}", it.observation, at.join(", ")));
        [
            place,
            seven_digits(it.value),
            seven_digits(it.std_error),
            span(it.confidence),
            it.prediction.map_or("-".into(), span),
        ]
    };
    let header = [
        "prediction".into(),
        "value".into(),
        "std. error".into(),
        format!("{percent}% for the curve"),
        "for a new measurement".into(),
    ];
    let rows: Vec<[String; 5]> = [header].into_iter().chain(predictions.iter().map(row)).collect();
    let widths: [usize; 5] =
        std::array::from_fn(|k| rows.iter().map(|row| row[k].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; 5]| {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("\n{}", cells.join("  ").trim_end())
    };
    "\n".to_owned() + &rows.iter().map(line).collect::<String>()
}
