//! Many problems at once: a batch beside a loop over `minimize`, and groups and spots beside SciPy.

mod likelihoods;

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Result, ensure};
use burn::tensor::{DType, Device};
use burn_ncg::ConjugateGradientConfig;
use burn_ncg::fit::FitConfig;
use burn_ncg::model::{Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::{Poisson, StandardNormal};
use serde_json::json;

use crate::heap::Watermark;
use crate::pipe::Pipe;
use crate::support::point::{closure, numbers, point};
use likelihoods::{HOPELESS, Samples};

/// Not tuned on.
const SEED: u64 = 1000;

const SAMPLES: usize = 3000;

const DECAYS: &str = "y = a[g]*exp(-k*t) + c[g]";
const DECAY_START: [(&str, f64); 3] = [("a", 100.0), ("k", 0.25), ("c", 8.0)];
const TIMES: usize = 16;

const SPOT: &str = "z = a*exp(-((x-x0)**2 + (y-y0)**2)/(2*s**2)) + b";
const SPOT_START: [(&str, f64); 5] =
    [("a", 400.0), ("x0", 2.0), ("y0", 2.0), ("s", 1.1), ("b", 15.0)];
const SPOTS: usize = 10_000;

/// The last result, and the least of three times.
fn timed<T>(mut run: impl FnMut() -> T) -> (T, f64) {
    let mut once = || {
        let began = Instant::now();
        (run(), began.elapsed().as_secs_f64())
    };
    let least = once().1.min(once().1);
    let (result, seconds) = once();
    (result, seconds.min(least))
}

fn rows() -> Result<()> {
    println!(
        "{:6}{:>17}{:>12}{:>15}{:>8}{:>22}",
        "", "minimize_each s", "loop s", "times as fast", "right", "hopeless rows"
    );
    for (dtype, tolerance) in [(DType::F32, 1e-2), (DType::F64, 1e-6)] {
        let (device, config) = (Device::flex().autodiff(), ConjugateGradientConfig::new());
        let samples = Samples::new(SAMPLES, SEED, &device, dtype);
        let ((ends, reports), ours) = timed(|| {
            config.init().minimize_each(samples.starts(), |x, rows| samples.losses(x, rows))
        });
        let ((), looped) = timed(|| {
            for row in 0..SAMPLES {
                config
                    .init()
                    .minimize(point(&[0.0; 2], &device, dtype), closure(samples.loss_of(row)));
            }
        });
        let ends = numbers(ends);
        let is_right = |row: &usize| {
            reports[*row].converged() && samples.error(*row, &ends[2 * row..]) < tolerance
        };
        println!(
            "{:6}{ours:17.3}{looped:12.3}{:15.1}{:8}   {:?}",
            format!("{dtype:?}"),
            looped / ours,
            (0..SAMPLES).filter(is_right).count(),
            HOPELESS.map(|row| reports[row].stop)
        );
    }
    Ok(())
}

fn groups() -> Result<()> {
    let mut scipy = Pipe::open("many_scipy.py")?;
    println!(
        "\n{:>7}{:>15}{:>6}{:>14}{:>17}{:>15}",
        "groups", "from starts s", "MB", "no starts s", "least_squares s", "times as fast"
    );
    for count in [3000, 30_000, 100_000] {
        let (mut rng, mut y) = (StdRng::seed_from_u64(SEED), Vec::new());
        let t: Vec<f64> = (0..count * TIMES).map(|row| (row % TIMES) as f64).collect();
        for times in t.chunks(TIMES) {
            let [a, c] = [50.0..150.0, 5.0..15.0].map(|range| rng.random_range(range));
            let noisy = |t: &f64| a * (-0.3 * t).exp() + c + rng.sample::<f64, _>(StandardNormal);
            y.extend(times.iter().map(noisy));
        }
        let request = json!({"t": t, "y": y, "rows": TIMES, "start": DECAY_START.map(|it| it.1)});
        let [theirs, rss]: [f64; 2] = serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        let labels = (0..t.len()).map(|row| (row / TIMES).to_string());
        let data = Data::new().with_labels("g", labels).with_numbers("t", t).with_numbers("y", y);
        let fit = |config: &FitConfig| config.fit_model(&Model::parse(DECAYS)?.bind(&data)?);
        let started =
            DECAY_START.iter().fold(FitConfig::new(), |config, it| config.with_start(it.0, it.1));
        let [(first, given), (second, searched)] =
            [&started, &FitConfig::new()].map(|it| timed(|| fit(it)));
        for fit in [first?, second?] {
            ensure!(fit.converged() && fit.rss <= rss * (1.0 + 1e-9), "our fit is worse");
        }
        let watermark = Watermark::new();
        fit(&started)?;
        let megabytes = watermark.megabytes();
        println!(
            "{count:7}{given:15.3}{megabytes:6.0}{searched:14.3}{theirs:17.3}{:9.2}{:6.2}",
            theirs / given,
            theirs / searched
        );
    }
    Ok(())
}

fn spots() -> Result<()> {
    let (mut scipy, folder) = (Pipe::open("many_scipy.py")?, tempfile::tempdir()?);
    println!(
        "\n{:>7}{:>12}{:>10}{:>14}{:>15}{:>22}",
        "spots", "background", "ours s", "curve_fit s", "times as fast", "worse fits: ours, its"
    );
    for (count, is_background) in [(SPOTS, false), (SPOTS / 10, true)] {
        let (mut rng, mut text) = (StdRng::seed_from_u64(SEED), "spot,x,y,z\n".to_owned());
        for spot in 0..count {
            let [a, x0, y0, s, b]: [f64; 5] =
                [300.0..700.0, 1.5..2.5, 1.5..2.5, 0.9..1.3, 10.0..20.0]
                    .map(|range| rng.random_range(range));
            for (x, y) in (0..25).map(|pixel| (f64::from(pixel % 5), f64::from(pixel / 5))) {
                let shape = (-((x - x0).powi(2) + (y - y0).powi(2)) / (2.0 * s * s)).exp();
                let mean = if is_background { b } else { a * shape + b };
                writeln!(text, "{spot},{x},{y},{}", rng.sample::<f64, _>(Poisson::new(mean)?))?;
            }
        }
        let path = folder.path().join("spots.csv");
        std::fs::write(&path, text)?;
        let request = json!({"ncg": env!("CARGO_BIN_EXE_ncg"), "file": path, "formula": SPOT, "start": SPOT_START});
        // Each is the seconds, and the sum of squares of every spot.
        let [ours, theirs]: [(f64, Vec<f64>); 2] =
            serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        let worse = |a: &[f64], b: &[f64]| {
            a.iter().zip(b).filter(|(a, b)| **a > **b * (1.0 + 1e-6)).count()
        };
        println!(
            "{count:7}{is_background:>12}{:10.3}{:14.3}{:15.2}{:16}{:6}",
            ours.0,
            theirs.0,
            theirs.0 / ours.0,
            worse(&ours.1, &theirs.1),
            worse(&theirs.1, &ours.1)
        );
    }
    Ok(())
}

pub fn run(filters: &[String]) -> Result<()> {
    crate::run_parts(filters, &[("rows", rows), ("groups", groups), ("spots", spots)])
}
