//! NIST's problems from their starts beside SciPy's `least_squares`, and a long table from file to result.

use std::fmt::Write;
use std::time::Instant;

use anyhow::{Context, Result};
use burn_ncg::fit::{Fit, FitConfig};
use burn_ncg::model::{Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;
use serde_json::json;

use crate::geometric_mean;
use crate::nist::{self, Reference, digits};
use crate::pipe::Pipe;

const EQUAL_ACCURACY: f64 = 8.0;

const LONG_FORMULA: &str = "y = a*exp(-k*x) + h1*exp(-((x-m1)/w1)**2) + h2*exp(-((x-m2)/w2)**2)";
const LONG_NAMES: [&str; 8] = ["a", "k", "h1", "m1", "w1", "h2", "m2", "w2"];
const LONG_TRUTH: [f64; 8] = [100.0, 0.01, 100.0, 68.0, 23.0, 72.0, 179.0, 18.0];
const LONG_START: [f64; 8] = [90.0, 0.012, 110.0, 62.0, 20.0, 65.0, 184.0, 21.0];

/// The fit with its error bars, and the least of five times.
fn time(problem: &Reference, start: &[f64]) -> Result<(f64, Fit)> {
    let model = problem.model()?;
    let starts = problem.names.iter().zip(start);
    let config =
        starts.fold(FitConfig::new(), |config, (name, value)| config.with_start(name, *value));
    let once = |_| {
        let began = Instant::now();
        let fit = config.fit_model(&model)?;
        Ok((began.elapsed().as_secs_f64(), fit))
    };
    (0..5)
        .map(once)
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .context("no run")
}

fn from_starts() -> Result<()> {
    let (mut scipy, mut rows) = (Pipe::open("nist_scipy.py")?, Vec::new());
    println!("{:14}{:>18}{:>18}{:>18}   (ms, digits)", "", "burn-ncg", "SciPy trf", "SciPy lm");
    for problem in nist::read("nist-nls")? {
        for (index, start) in problem.starts.iter().enumerate() {
            let request = json!({"formula": problem.formula, "names": problem.names, "columns": problem.columns, "data": problem.data, "start": start});
            let [trf, lm]: [(f64, Vec<f64>); 2] =
                serde_json::from_str(&scipy.ask(&request.to_string())?)?;
            let (seconds, fit) = time(&problem, start)?;
            let values =
                problem.names.iter().filter_map(|name| Some(fit.parameter(name)?.value)).collect();
            let row = [(seconds, values), trf, lm]
                .map(|(seconds, values)| (seconds, digits(&values, &problem.values)));
            let cells = row.map(|(seconds, digits)| format!("{:12.2}{digits:6.1}", 1e3 * seconds));
            println!("{:12}{:2}{}", problem.name, index + 1, cells.concat());
            rows.push(row);
        }
    }
    for (solver, name) in ["burn-ncg", "SciPy trf", "SciPy lm"].into_iter().enumerate() {
        let accurate = || rows.iter().filter(|row| row[solver].1 >= EQUAL_ACCURACY);
        let ratio = geometric_mean(
            accurate().filter(|row| row[0].1 >= EQUAL_ACCURACY).map(|row| row[solver].0 / row[0].0),
        );
        println!(
            "{name}: {} of {} runs to {EQUAL_ACCURACY} digits; on those it takes {ratio:.2} times our time",
            accurate().count(),
            rows.len()
        );
    }
    Ok(())
}

fn long_tables() -> Result<()> {
    let (mut scipy, folder) = (Pipe::open("table_scipy.py")?, tempfile::tempdir()?);
    println!(
        "\n{:>9}{:>14}{:>8}{:>14}{:>8}{:>16}{:>15}",
        "rows", "from starts s", "MB", "no starts s", "MB", "curve_fit s", "times as fast"
    );
    for rows in [100_000, 1_000_000] {
        let x: Vec<f64> = (0..rows).map(|row| 250.0 * f64::from(row) / f64::from(rows)).collect();
        let data = Data::new().with_numbers("x", x.clone()).with_numbers("y", x.clone());
        let exact = Model::parse(LONG_FORMULA)?.bind(&data)?.predict(&LONG_TRUTH)?;
        let (mut text, mut rng, path) =
            ("x,y\n".to_owned(), StdRng::seed_from_u64(0), folder.path().join("long.csv"));
        for (x, y) in x.iter().zip(exact) {
            writeln!(text, "{x:.8},{:.8}", y + 2.5 * rng.sample::<f64, _>(StandardNormal))?;
        }
        std::fs::write(&path, text)?;
        let request = json!({"ncg": env!("CARGO_BIN_EXE_ncg"), "file": path, "formula": LONG_FORMULA, "names": LONG_NAMES, "start": LONG_START});
        // Each is seconds, megabytes and the sum of squares.
        let [given, searched, theirs]: [[f64; 3]; 3] =
            serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        let remark = if given[2].max(searched[2]) > theirs[2] * (1.0 + 1e-9) {
            "  our fit is worse"
        } else {
            ""
        };
        println!(
            "{rows:9}{:14.3}{:8.0}{:14.3}{:8.0}{:16.3}{:9.2}{:6.2}{remark}",
            given[0],
            given[1],
            searched[0],
            searched[1],
            theirs[0],
            theirs[0] / given[0],
            theirs[0] / searched[0]
        );
    }
    Ok(())
}

pub fn run(filters: &[String]) -> Result<()> {
    crate::run_parts(filters, &[("nist", from_starts), ("long", long_tables)])
}
