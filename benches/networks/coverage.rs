//! How often the intervals of a coefficient and the bands of a field hold the truth, over draws of the noise.

use std::ops::Range;
use std::time::Instant;

use anyhow::Result;
use burn::module::Module;
use burn_ncg::fit::{Fit, FitConfig};

use crate::inverse::{BURGERS, FISHER, InverseProblem, KOVASZNAY};
use crate::statistics::median;
use crate::support::point::numbers;

/// An estimate that misses the truth by so many of its errors, or that has none, must come with a warning.
const RUNAWAY: f64 = 5.0;

const BAND_POINTS: usize = 200;

pub fn run(seeds: Range<u64>, is_chosen: &dyn Fn(&str) -> bool) -> Result<()> {
    println!("{:24}{:>9}{:>10}{:>10}{:>10}{:>8}", "", "held", "bias", "scatter", "error", "ratio");
    [BURGERS, KOVASZNAY, FISHER]
        .iter()
        .filter(|it| is_chosen(it.name))
        .try_for_each(|it| measure(it, seeds.clone()))
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

fn measure(problem: &InverseProblem, seeds: Range<u64>) -> Result<()> {
    let points = problem.domain.scattered(BAND_POINTS);
    let field: Vec<f64> =
        numbers(points.clone()).chunks(2).flat_map(|at| (problem.exact)(at[0], at[1])).collect();
    let (mut fits, mut seconds, mut in_band) = (Vec::<Fit>::new(), Vec::new(), Vec::new());
    for seed in seeds {
        let began = Instant::now();
        let (model, fit) = FitConfig::new().fit_network(
            problem.model(seed),
            &["coefficients"],
            problem.terms(seed),
        )?;
        seconds.push(began.elapsed().as_secs_f64());
        let band =
            fit.band_network(&model, |model| problem.predict(model, points.clone()))?.confidence();
        in_band.extend(
            band.iter().zip(&field).map(|([low, high], it)| f64::from(low <= it && it <= high)),
        );
        fit.warnings.iter().for_each(|warning| println!("  seed {seed}: {warning}"));
        fits.push(fit);
    }
    let mut silent = 0;
    for (k, truth) in problem.truth.iter().enumerate() {
        let estimates = || fits.iter().map(|fit| &fit.parameters[k]);
        let held = estimates()
            .filter(|it| it.interval.is_some_and(|[low, high]| (low..=high).contains(truth)));
        let centre = mean(estimates().map(|it| it.value));
        let squares: f64 = estimates().map(|it| (it.value - centre).powi(2)).sum();
        let scatter = (squares / (fits.len() - 1) as f64).sqrt();
        let error = mean(estimates().filter_map(|it| Some(it.std_error?.powi(2)))).sqrt();
        let is_silent = |fit: &&Fit| {
            let estimate = &fit.parameters[k];
            let is_near =
                estimate.std_error.is_some_and(|it| (estimate.value - truth).abs() < RUNAWAY * it);
            !is_near && fit.warnings.is_empty()
        };
        silent += fits.iter().filter(is_silent).count();
        let (label, held) =
            (format!("{} [{k}]", problem.name), format!("{}/{}", held.count(), fits.len()));
        println!(
            "{label:24}{held:>9}{:10.4}{scatter:10.4}{error:10.4}{:8.2}",
            centre - truth,
            error / scatter
        );
    }
    println!(
        "  {} weights, {} converged, {} with warnings, {silent} silent runaways; the band holds {:.1}% of the field; median {:.1} s, {} evaluations",
        problem.model(0).network.num_params(),
        fits.iter().filter(|fit| fit.converged()).count(),
        fits.iter().filter(|fit| !fit.warnings.is_empty()).count(),
        100.0 * mean(in_band.into_iter()),
        median(seconds),
        median(fits.iter().map(|fit| fit.report.evaluations as f64))
    );
    Ok(())
}
