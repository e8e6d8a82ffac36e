//! The large problems, beside AUGLAG on the same closure. The time of the pipe is not counted.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{Bounds, ConjugateGradientConfig, Constrained, Report};

use super::Trace;
use super::problems::{Problem, draw};
use crate::pipe::Pipe;
use crate::support::point::{Point, numbers, point};

/// The defaults were tuned on seed 0.
const HELD_OUT: u64 = 1000;

/// AUGLAG runs with each: the history of its L-BFGS, and the relative change of the loss that ends a round.
const SETTINGS: [(usize, f64); 6] =
    [(5, 1e-6), (5, 1e-9), (5, 1e-12), (30, 1e-6), (30, 1e-9), (30, 1e-12)];

/// AUGLAG is given this many times our time to the solution.
const PATIENCE: f64 = 10.0;

fn scalars(rows: &[Tensor<1>]) -> Vec<f64> {
    rows.iter().map(|row| row.clone().into_scalar()).collect()
}

/// Also returns the time of each evaluation.
fn ours(problem: &Problem) -> Result<(Trace, Vec<f64>, Report)> {
    let bounds = problem.bounds.as_ref().map_or_else(Bounds::new, |[lower, upper]| {
        Bounds::new().with_elements("value", &lower[..], &upper[..])
    });
    let mut optimizer = ConjugateGradientConfig::new().init().with_bounds(bounds)?;
    let start = point(&problem.start, &Device::flex().autodiff(), DType::F64);
    let (mut trace, mut times, began) = (Trace::default(), Vec::new(), Instant::now());
    let (_, report) = optimizer.minimize_constrained(start, |model: &Point| {
        let rows = (problem.rows)(model.val());
        trace.record(&scalars(&rows), problem.equalities);
        times.push(began.elapsed().as_secs_f64());
        let constraints = rows[1..].iter().cloned().enumerate();
        constraints.fold(Constrained::new(rows[0].clone()), |all, (i, row)| {
            match i < problem.equalities {
                true => all.with_equality(i.to_string(), row),
                false => all.with_inequality(i.to_string(), row),
            }
        })
    });
    Ok((trace, times, report))
}

fn write(path: &Path, values: &[f64]) -> std::io::Result<()> {
    std::fs::write(path, values.iter().flat_map(|it| it.to_ne_bytes()).collect::<Vec<u8>>())
}

/// The evaluations and the seconds to the solution, if it comes within `limit` seconds.
fn auglag(
    problem: &Problem,
    setting: (usize, f64),
    best: f64,
    limit: f64,
) -> Result<Option<(usize, f64)>> {
    let (mut pipe, file) = (Pipe::open("auglag.py")?, tempfile::NamedTempFile::new()?);
    let open = [f64::NEG_INFINITY, f64::INFINITY].map(|end| vec![end; problem.start.len()]);
    let limits = problem.bounds.as_ref().unwrap_or(&open).concat();
    write(file.path(), &[&problem.start[..], &limits].concat())?;
    let device = Device::flex().autodiff();
    let constraints =
        (problem.rows)(point(&problem.start, &device, DType::F64).val().detach()).len() - 1;
    let (equalities, path) = (problem.equalities, file.path().display());
    let mut request = format!("{equalities} {constraints} {} {} {path}", setting.0, setting.1);
    let (mut trace, mut seconds) = (Trace::default(), 0.0);
    while let [own_seconds] = pipe.numbers(&std::mem::take(&mut request), &[])?[..]
        && seconds < limit
    {
        let bytes = std::fs::read(file.path())?;
        let x: Vec<f64> = bytes.as_chunks().0.iter().map(|it| f64::from_ne_bytes(*it)).collect();
        let began = Instant::now();
        let x = point(&x, &device, DType::F64).val();
        let rows = (problem.rows)(x.clone());
        let mut answer = scalars(&rows);
        trace.record(&answer, equalities);
        if trace.solution(best).is_some() {
            return Ok(Some((
                trace.0.len(),
                seconds + own_seconds + began.elapsed().as_secs_f64(),
            )));
        }
        let gradients = rows.iter().map(|row| x.grad(&row.backward()));
        let gradients = gradients.collect::<Option<Vec<_>>>().context("no gradient")?;
        seconds += own_seconds + began.elapsed().as_secs_f64();
        answer.extend(gradients.into_iter().flat_map(numbers));
        write(file.path(), &answer)?;
    }
    Ok(None)
}

/// `filters` are the first words of names, and `tuning` for the seed of the tuning.
pub fn run(filters: &[&String]) -> Result<()> {
    let (tuning, names): (Vec<&String>, Vec<_>) = filters.iter().partition(|it| **it == "tuning");
    for problem in draw(if tuning.is_empty() { HELD_OUT } else { 0 }) {
        if !(names.is_empty() || names.iter().any(|name| problem.name.starts_with(*name))) {
            continue;
        }
        let (trace, times, report) = ours(&problem)?;
        // All four are convex, in the condensate's case by its density, so a converged loss is the best.
        let best = trace.lowest();
        let solution = trace.solution(best).filter(|_| report.converged());
        let solution =
            solution.with_context(|| format!("{} is not solved: {report}", problem.name))?;
        println!(
            "{}, {} variables: solved in {} evaluations and {:.2} s; converged to {best:.9} in {} and {:.2} s",
            problem.name,
            problem.start.len(),
            solution + 1,
            times[solution],
            report.evaluations,
            times[times.len() - 1]
        );
        let mut fastest = PATIENCE * times[solution];
        for setting in SETTINGS {
            print!("  AUGLAG, history {}, inner tolerance {:e}: ", setting.0, setting.1);
            match auglag(&problem, setting, best, fastest)? {
                Some((evaluations, seconds)) => {
                    println!("{evaluations} evaluations and {seconds:.2} s");
                    fastest = fastest.min(seconds);
                }
                None => println!("not solved within {fastest:.2} s"),
            }
        }
        println!(
            "  {:.2} times as fast as its best, or more if it never solves",
            fastest / times[solution]
        );
    }
    Ok(())
}
