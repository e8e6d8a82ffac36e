//! The picture of a fit.

use anyhow::Result;
use burn_ncg::fit::Fit;

use crate::fitting::Job;
use crate::plot::{Panel, stacked};

const CURVE_POINTS: usize = 400;

/// With one column on the right side, the curve over it; with any other number, the data against the fit.
pub fn draw(job: &Job, fit: &Fit, title: &str) -> Result<String> {
    let rows = job.observed.len();
    let model = job.model(rows, |name| job.table.column(name));
    let fitted = fit.band_rows(rows, &job.device, |parameters| model.evaluate(parameters))?;
    let columns: Vec<(&str, &[f64])> = job
        .formula
        .right
        .names()
        .into_iter()
        .filter_map(|name| Some((name, job.table.column(name)?)))
        .collect();
    let lines: Vec<f64> = job.table.lines.iter().map(|line| *line as f64).collect();
    let (x_label, x) = match columns[..] {
        [] => ("line", &lines[..]),
        [only] => only,
        _ => ("fitted value", &fitted.values[..]),
    };
    let (least, most) = x
        .iter()
        .fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), x| (least.min(*x), most.max(*x)));

    let confidence = format!("{}% confidence", (fit.level * 1e6).round() / 1e4);
    let mut top = Panel::new(x_label, &job.formula.left_text);
    if columns.len() <= 1 {
        let grid: Vec<f64> = (0..CURVE_POINTS)
            .map(|index| least + (most - least) * index as f64 / (CURVE_POINTS - 1) as f64)
            .collect();
        let model = job.model(CURVE_POINTS, |name| job.table.column(name).map(|_| &grid[..]));
        let band =
            fit.band_rows(CURVE_POINTS, &job.device, |parameters| model.evaluate(parameters))?;
        let along = || grid.iter().copied();
        top = top.line("fit", along().zip(band.values.iter().copied()));
        // Between the rows there is no σ to predict a measurement with.
        if job.sigma.is_none() {
            top = top.band(
                &confidence.replace("confidence", "prediction"),
                along().zip(band.prediction(|_| 1.0)),
            );
        }
        top = top.band(&confidence, along().zip(band.confidence()));
    } else {
        let mut band: Vec<(f64, [f64; 2])> = x
            .iter()
            .copied()
            .zip(fitted.confidence())
            .step_by(rows.div_ceil(CURVE_POINTS))
            .collect();
        band.sort_by(|a, b| a.0.total_cmp(&b.0));
        top = top.line("fit", [(least, least), (most, most)]).band(&confidence, band);
    }

    let bar = |row: usize| {
        job.sigma.as_ref().filter(|_| fit.absolute_sigma).map_or(0.0, |sigma| sigma[row])
    };
    let top = top.dots("data", (0..rows).map(|row| (x[row], job.observed[row], bar(row))));
    let residuals = Panel::new(x_label, "data − fit").guide([(least, 0.0), (most, 0.0)]).dots(
        "data",
        (0..rows).map(|row| (x[row], job.observed[row] - fitted.values[row], bar(row))),
    );
    Ok(stacked(title, &[top, residuals])?)
}
