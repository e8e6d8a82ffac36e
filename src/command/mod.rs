//! The `ncg` command: its flags and its output. It is public only so that the binary can call it, and is
//! no part of the API.

mod arguments;
mod job;
mod output;
mod predictions;
mod settings;
mod sigma;
mod terminal;

use std::io::{ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use crate::fit::Fit;
use anyhow::{Context, Result};
use clap::Parser;
use serde::Serialize;

use arguments::{Command, FitArguments};
use job::Job;
use predictions::{NewRows, Prediction};
use terminal::{Spinner, tell};

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    fit: &'a Fit,
    formula: &'a str,
    rows_dropped: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    predictions: Option<&'a [Prediction]>,
}

/// Runs the command on the arguments of the process.
pub fn run() -> ExitCode {
    let Command::Fit(arguments) = Command::parse();
    match fit(&arguments) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(1),
        Err(error) => {
            tell("error", &format!("{error:#}"));
            ExitCode::from(2)
        }
    }
}

/// Returns whether the fit converged.
fn fit(arguments: &FitArguments) -> Result<bool> {
    let progress = Spinner::new("reading");
    let job = Job::prepare(arguments)?;
    let config = settings::config(arguments, &job)?;
    let new_rows =
        arguments.predict.as_ref().map(|path| NewRows::read(path, arguments, &job)).transpose()?;
    drop(progress);
    let warnings = [&job.warnings[..], new_rows.as_ref().map_or(&[], |it| &it.warnings)].concat();
    warnings.iter().for_each(|warning| tell("warning", warning));
    job.table.notes.iter().for_each(|note| tell("note", note));

    let progress = Spinner::new(&format!("fitting {} parameters", job.model.parameters().len()));
    let mut fit = config.fit_model(&job.model).map_err(|error| job.locate(error))?;
    drop(progress);

    let predictions = new_rows.map(|rows| rows.predict(&fit)).transpose()?;

    let text = if arguments.json {
        fit.warnings.extend(warnings);
        fit.notes.extend_from_slice(&job.table.notes);
        let (formula, predictions) = (&job.formula, predictions.as_deref());
        serde_json::to_string_pretty(&Json {
            fit: &fit,
            formula,
            rows_dropped: job.dropped,
            predictions,
        })?
    } else {
        let dropped = (job.dropped > 0)
            .then(|| format!("\nrows dropped for a missing value: {}", job.dropped));
        let predictions = predictions.map(|it| predictions::as_text(&it, fit.level));
        format!("{fit}{}{}", dropped.unwrap_or_default(), predictions.unwrap_or_default())
    };
    match writeln!(std::io::stdout(), "{text}") {
        Err(fault) if fault.kind() != ErrorKind::BrokenPipe => {
            return Err(fault).context("cannot print the result");
        }
        _ => {}
    }
    if let Some(path) = &arguments.output {
        write(path, "the rows", &output::rows(&job, &fit)?)?;
    }
    if let Some(path) = &arguments.plot {
        write(path, "the plot", config.svg(&job.model, &fit, Some(&job.table.lines))?.as_bytes())?;
    }
    Ok(fit.converged())
}

fn write(path: &Path, what: &str, contents: &[u8]) -> Result<()> {
    crate::stored::write_whole(path, contents)
        .with_context(|| format!("cannot write {what} to {path:?}"))
}
