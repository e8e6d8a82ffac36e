//! What goes to standard output.

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;

use super::analysis::Analysis;
use super::arguments::FitArguments;
use super::job::Job;
use super::terminal::sanitized;
use crate::fit::{CurveFit, Fits};
use crate::stored::Version;

/// It reads back as [`Fits`].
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
            let fits =
                all.iter().map(|it| it.as_ref().map(|it| it.fit.clone()).map_err(String::clone));
            let additions = labels().zip(&*all).filter_map(|(label, analysis)| {
                let text = Some(analysis.as_ref().ok()?.additions()).filter(|it| !it.is_empty())?;
                Some(format!("\n\n{}:{}", sanitized(label), &text[1..]))
            });
            Fits::new(labels().map(String::from).zip(fits)).to_string()
                + &additions.collect::<String>()
        }
    };
    match writeln!(std::io::stdout(), "{text}") {
        Err(fault) if fault.kind() != ErrorKind::BrokenPipe => {
            Err(fault).context("cannot print the result")
        }
        _ => Ok(()),
    }
}
