//! `ncg`: fit a formula to a table.

mod arguments;
mod figure;
#[path = "../../stored/file.rs"]
mod file;
mod fitting;
mod formula;
#[path = "../../plot.rs"]
mod plot;
mod table;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use burn_ncg::fit::Fit;
use clap::Parser;
use serde::Serialize;

use arguments::{Command, FitArguments};
use fitting::Job;

#[derive(Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    fit: &'a Fit,
    formula: &'a str,
    rows_dropped: usize,
}

fn main() -> ExitCode {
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

/// Writes to standard error. Text from a file or a formula must not steer the terminal.
fn tell(kind: &str, message: &str) {
    let message = message.replace(|letter: char| letter.is_control() && letter != '\n', "\u{fffd}");
    let _ = writeln!(std::io::stderr(), "{kind}: {message}");
}

/// Returns whether the fit converged.
fn fit(arguments: &FitArguments) -> Result<bool> {
    let job = Job::prepare(arguments)?;
    job.warnings.iter().for_each(|warning| tell("warning", warning));
    let mut fit = job.fit(arguments)?;

    let rows_dropped = job.table.dropped.len();
    let text = if arguments.json {
        fit.warnings.extend_from_slice(&job.warnings);
        serde_json::to_string_pretty(&Json {
            fit: &fit,
            formula: &arguments.formula,
            rows_dropped,
        })?
    } else if rows_dropped > 0 {
        format!("{fit}\nrows dropped for a missing value: {rows_dropped}")
    } else {
        fit.to_string()
    };
    match writeln!(std::io::stdout(), "{text}") {
        Err(fault) if fault.kind() != ErrorKind::BrokenPipe => {
            return Err(fault).context("cannot print the result");
        }
        _ => {}
    }
    if let Some(path) = &arguments.plot {
        let svg = figure::draw(&job, &fit, &arguments.formula)?;
        file::write_whole(path, svg.as_bytes())
            .with_context(|| format!("cannot write the plot to {path:?}"))?;
    }
    Ok(fit.converged())
}
