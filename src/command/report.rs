//! What goes to standard output.

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;

use super::analysis::Analysis;
use super::arguments::FitArguments;
use super::job::Job;
use super::terminal::sanitized;
use crate::fit::CurveFit;
use crate::fit::output::curves::{CurveLine, FitsTable};
use crate::stored::Version;

/// It reads back as [`Fits`](crate::fit::Fits).
#[derive(Serialize)]
struct EachJson<'a> {
    version: Version<1>,
    fits: Vec<CurveJson<'a>>,
    warnings: Vec<String>,
    notes: &'a [String],
}

#[derive(Serialize)]
#[serde(untagged)]
enum CurveJson<'a> {
    Fitted {
        label: &'a str,
        #[serde(flatten)]
        analysis: &'a Analysis<'a>,
    },
    Failed(Box<CurveFit>),
}

pub fn table<'a>(job: &'a Job, analyses: &'a [Result<Analysis<'_>, String>]) -> FitsTable<'a> {
    let lines = job.main.curves.iter().zip(analyses).map(|(curve, analysis)| CurveLine {
        label: &curve.label,
        fit: analysis.as_ref().map(|it| &it.fit).map_err(String::as_str),
    });
    FitsTable(lines.collect())
}

/// The `warnings` are those of the input, which standard error has shown already.
pub fn print(
    arguments: &FitArguments,
    job: &Job,
    analyses: &mut [Result<Analysis<'_>, String>],
    warnings: Vec<String>,
) -> Result<()> {
    let labels = || job.main.curves.iter().map(|curve| curve.label.as_str());
    let text = match (analyses, &arguments.each, arguments.json) {
        ([Ok(only)], None, false) => only.as_text(),
        ([Ok(only)], None, true) => {
            only.fit.warnings.extend(warnings);
            only.fit.notes.extend_from_slice(&job.table.notes);
            serde_json::to_string_pretty(only)?
        }
        (all, _, true) => {
            let fits = labels().zip(&*all).map(|(label, analysis)| match analysis {
                Ok(analysis) => CurveJson::Fitted { label, analysis },
                Err(error) => CurveJson::Failed(Box::new(CurveFit {
                    label: label.into(),
                    fit: Err(error.clone()),
                })),
            });
            let (fits, notes) = (fits.collect(), &job.table.notes);
            serde_json::to_string_pretty(&EachJson { version: Version, fits, warnings, notes })?
        }
        (all, _, false) => {
            let additions = labels().zip(&*all).filter_map(|(label, analysis)| {
                let text = Some(analysis.as_ref().ok()?.additions()).filter(|it| !it.is_empty())?;
                Some(format!("\n\n{}:{}", sanitized(label), &text[1..]))
            });
            table(job, all).to_string() + &additions.collect::<String>()
        }
    };
    match writeln!(std::io::stdout(), "{text}") {
        Err(fault) if fault.kind() != ErrorKind::BrokenPipe => {
            Err(fault).context("cannot print the result")
        }
        _ => Ok(()),
    }
}
