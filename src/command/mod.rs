//! The `ncg` command: its flags and its output. It is public only so that the binary can call it, and is
//! no part of the API.

mod analysis;
mod arguments;
mod job;
mod output;
mod predictions;
mod report;
mod settings;
mod terminal;

use std::path::Path;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use clap::Parser;
use rayon::prelude::*;

use crate::error::Error;
use crate::fit::each::Curve;
use crate::fit::{Fit, FitConfig};
use analysis::{Analysis, Prepared};
use arguments::{Command, FitArguments};
use job::Job;
use predictions::NewRows;
use terminal::{Spinner, tell};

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

fn prepare<'a>(
    job: &Job,
    curves: &'a [Curve],
    shared: &FitConfig,
    arguments: &FitArguments,
) -> Vec<Result<Prepared<'a>, Error>> {
    let prepare = |curve: &'a Curve| {
        let model = curve.model.as_ref().map_err(Error::clone)?;
        let config = settings::for_model(shared.clone(), arguments, model);
        let is_used = config.used_values(model).map_err(|error| job.locate_sigma(error, curve))?;
        Ok(Prepared { model, config, curve, is_used })
    };
    curves.par_iter().map(prepare).collect()
}

/// With `--each`, a failure of all the curves is one of the input. Without it, there is only one.
fn check_some<T>(outcomes: &[Result<T, String>], job: &Job) -> Result<()> {
    match (outcomes.iter().any(Result::is_ok), outcomes.first()) {
        (false, Some(Err(first))) if outcomes.len() == 1 => Err(anyhow!("{first}")),
        (false, Some(Err(first))) => {
            Err(anyhow!("no curve can be fitted; for {:?}: {first}", job.main.curves[0].label))
        }
        _ => Ok(()),
    }
}

fn fit_all(
    shared: &FitConfig,
    prepared: &[Result<Prepared<'_>, Error>],
    began: Instant,
) -> Vec<Result<Fit, Error>> {
    let jobs = prepared
        .iter()
        .map(|it| it.as_ref().map(|it| (&it.config, it.model)).map_err(Error::clone));
    shared.fit_all(&jobs.collect::<Vec<_>>(), began)
}

/// The lines of the rows of a curve that give its fit nothing.
fn unused_lines(job: &Job, own: &Prepared<'_>) -> Vec<usize> {
    let mut is_explained =
        vec![false; own.curve.rows.as_ref().map_or(job.table.lines.len(), Vec::len)];
    let rows = own.model.observations().iter().flat_map(|it| &it.rows);
    rows.zip(&own.is_used).for_each(|(row, is_used)| is_explained[*row] |= *is_used != Some(false));
    let unused =
        (0..is_explained.len()).filter(|row| !is_explained[*row] && !own.model.is_driven_by(*row));
    unused.map(|row| job.table.lines[own.curve.row(row)]).collect()
}

/// Returns whether every fit converged.
fn fit(arguments: &FitArguments) -> Result<bool> {
    let (began, progress) = (Instant::now(), Spinner::new("reading", None));
    let job = Job::prepare(arguments)?;
    let (curves, is_each) = (&job.main.curves, arguments.each.is_some());
    let mut shared = settings::shared(arguments, &job, terminal::interrupt())?;
    // The losses of different curves do not compare.
    shared.progress = (!is_each).then(Default::default);
    let prepared = prepare(&job, curves, &shared, arguments);
    let located = prepared
        .iter()
        .zip(curves)
        .map(|(it, curve)| it.as_ref().map_err(|error| job.locate(error.clone(), curve)));
    check_some(&located.collect::<Vec<_>>(), &job)?;
    let first = prepared.iter().flatten().next().context("there is no curve")?.model;
    let new_rows =
        arguments.predict.as_ref().map(|path| NewRows::read(path, arguments, first)).transpose()?;
    drop(progress);

    // With --each, these are the rows of no curve, and each fit tells of its own.
    let lost = match is_each {
        true => {
            let mut has_curve = vec![curves[0].rows.is_none(); job.table.lines.len()];
            curves.iter().flat_map(|it| &it.rows).flatten().for_each(|row| has_curve[*row] = true);
            job.table.lines.iter().zip(has_curve).filter(|it| !it.1).map(|it| *it.0).collect()
        }
        false => prepared.iter().flatten().flat_map(|own| unused_lines(&job, own)).collect(),
    };
    let (dropped, warning) = job.dropped(lost, true);
    let of_new_rows = new_rows.iter().flat_map(|it| &it.warnings);
    let warnings: Vec<String> =
        job.table.warnings.iter().chain(&warning).chain(of_new_rows).cloned().collect();
    warnings.iter().for_each(|warning| tell("warning", warning));
    job.table.notes.iter().for_each(|note| tell("note", note));

    let progress = Spinner::new(
        &match is_each {
            true => format!("fitting {} curves", curves.len()),
            false => format!("fitting {} parameters", first.parameters().len()),
        },
        shared.progress.clone(),
    );
    let fits = fit_all(&shared, &prepared, began);
    let rivals = job.rival.as_ref().map(|rival| {
        (rival, fit_all(&shared, &prepare(&job, &rival.curves, &shared, arguments), began))
    });
    let deadline = shared.deadline(began);
    let analyze = |(index, fit): (usize, Result<Fit, Error>)| {
        let locate = |error: Error| job.locate(error, &curves[index]);
        let (mut fit, own) =
            (fit.map_err(locate)?, prepared[index].as_ref().map_err(Error::to_string)?);
        let (dropped, warning) = match is_each {
            true => job.dropped(unused_lines(&job, own), false),
            false => (dropped, None),
        };
        fit.warnings.extend(warning);
        let mut analysis = Analysis::new(fit, &job.main.text, dropped);
        analysis
            .extend(arguments, &own.model.within(&deadline), new_rows.as_ref())
            .map_err(|error| format!("{error:#}"))?;
        if let Some((rival, fits)) = &rivals {
            let model = rival.curves[index].model.as_ref().map_err(Error::clone);
            let compared = model
                .and_then(|model| analysis.compare(own, &rival.text, model, fits[index].clone()?));
            compared.map_err(|error| format!("in --compare: {}", locate(error)))?;
        }
        Ok(analysis)
    };
    let mut analyses: Vec<Result<Analysis<'_>, String>> =
        fits.into_par_iter().enumerate().map(analyze).collect();
    drop(progress);
    check_some(&analyses, &job)?;

    report::print(arguments, &job, &mut analyses, warnings)?;
    let fitted = (curves.iter().zip(&prepared).zip(&analyses)).map(|((curve, own), analysis)| {
        (curve.label.as_str(), own.as_ref().ok().zip(analysis.as_ref().ok()))
    });
    match (&arguments.table, &analyses[..]) {
        (Some(path), [Ok(only)]) if !is_each => only.fit.write_table(path)?,
        (Some(path), all) => report::table(&job, all).write(path)?,
        (None, _) => {}
    }
    if let Some(path) = &arguments.output {
        let fitted =
            fitted.clone().filter_map(|(label, it)| it.map(|(own, it)| (label, own, &it.fit)));
        write(path, "the rows", &output::rows(&job, &fitted.collect::<Vec<_>>())?)?;
    }
    if let Some(path) = &arguments.plot {
        let fitted: Vec<_> =
            fitted.map(|(label, it)| (label, it.map(|(own, it)| (own.model, &it.fit)))).collect();
        let svg = match fitted[..] {
            [(_, Some((model, fit)))] if !is_each => {
                shared.svg(model, fit, Some(&job.table.lines))?
            }
            _ => shared.sheet_svg(&fitted)?,
        };
        write(path, "the plot", svg.as_bytes())?;
    }
    Ok(analyses.iter().all(|it| it.as_ref().is_ok_and(Analysis::converged)))
}

fn write(path: &Path, what: &str, contents: &[u8]) -> Result<()> {
    crate::stored::write_whole(path, contents)
        .with_context(|| format!("cannot write {what} to {path:?}"))
}
