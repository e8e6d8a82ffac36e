//! Time for each fit beside SciPy's `least_squares`, and its growth with the rows.

use std::time::Instant;

use anyhow::{Context, Result};
use burn::tensor::Device;
use burn_ncg::fit::{Fit, FitConfig};

use crate::formula::{Binding, Formula};
use crate::geometric_mean;
use crate::heap::Watermark;
use crate::nist::{self, Reference, digits};
use crate::pipe::Pipe;
use crate::support::span;

const EQUAL_ACCURACY: f64 = 8.0;

/// The fit, with its error bars, as `ncg fit` does it, and the least of five times.
fn time(problem: &Reference, start: &[f64]) -> Result<(f64, Fit)> {
    let (formula, device, rows) =
        (Formula::parse(&problem.formula)?, Device::flex().autodiff(), problem.data[0].len());
    let bind = |name: &str| match [&problem.columns, &problem.names]
        .map(|names| names.iter().position(|known| known == name))
    {
        [Some(column), _] => Binding::Column(&problem.data[column]),
        [_, Some(index)] => Binding::Parameter(index),
        _ => Binding::Number(std::f64::consts::PI),
    };
    let model = formula
        .right
        .compile(bind, rows, &device)
        .less(&formula.left.numbers(bind, rows).context("a parameter is on the left")?, &device);
    let start: Vec<(&str, f64)> =
        problem.names.iter().map(String::as_str).zip(start.iter().copied()).collect();
    let once = |_| {
        let began = Instant::now();
        let fit = FitConfig::new()
            .fit_rows(&start, rows, &device, |parameters| model.evaluate(parameters))?;
        Ok((began.elapsed().as_secs_f64(), fit))
    };
    (0..5)
        .map(once)
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .context("no run")
}

pub fn run() -> Result<()> {
    let (mut scipy, mut rows) = (Pipe::open("nist_scipy.py")?, Vec::new());
    println!("{:14}{:>18}{:>18}{:>18}   (ms, digits)", "", "burn-ncg", "SciPy trf", "SciPy lm");
    for problem in nist::read("nist-nls")? {
        for (index, start) in problem.starts.iter().enumerate() {
            let request = serde_json::json!({"formula": problem.formula, "names": problem.names, "columns": problem.columns, "data": problem.data, "start": start});
            let [trf, lm]: [(f64, Vec<f64>); 2] =
                serde_json::from_str(&scipy.ask(&request.to_string())?)?;
            let (seconds, fit) = time(&problem, start)?;
            let row = [(seconds, fit.values()), trf, lm]
                .map(|(seconds, values)| (seconds, digits(&values, &problem.values)));
            println!(
                "{:12}{:2}{}",
                problem.name,
                index + 1,
                row.map(|(seconds, digits)| format!("{:12.2}{digits:6.1}", 1e3 * seconds)).concat()
            );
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

    println!("\n{:>9}{:>13}{:>10}{:>10}", "rows", "evaluations", "ms", "peak MB");
    for rows in [100_000, 1_000_000] {
        let x = span(&[0.0, 10.0], rows);
        let y = x.iter().map(|x| 3.0 * (-0.4 * x).exp() + 0.5 + 0.05 * (1e4 * x).sin()).collect();
        let strings = |names: &[&str]| names.iter().map(|name| (*name).to_owned()).collect();
        let problem = Reference {
            name: String::new(),
            formula: "y = a*exp(-k*x) + c".into(),
            columns: strings(&["y", "x"]),
            data: vec![y, x],
            names: strings(&["a", "k", "c"]),
            starts: Vec::new(),
            values: Vec::new(),
            errors: Vec::new(),
        };
        let watermark = Watermark::new();
        let (seconds, fit) = time(&problem, &[1.0; 3])?;
        println!(
            "{rows:9}{:13}{:10.0}{:10.0}",
            fit.report.evaluations,
            1e3 * seconds,
            watermark.megabytes()
        );
    }
    Ok(())
}
