//! The default method against Burn's L-BFGS, to the same loss.

use std::time::Instant;

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device};
use burn_ncg::ConjugateGradientConfig;

use crate::geometric_mean;
use crate::heap::Watermark;
use crate::peers::burn_lbfgs;
use crate::problems::{Model, PROBLEMS, Problem};
use crate::support::point::with_gradients;

/// A run that takes this many times the evaluations that set the target has failed.
const PATIENCE: usize = 5;

/// Runs are repeated, and the fastest kept, up to five times or this many seconds.
const REPEAT_SECONDS: f64 = 0.6;

#[derive(Clone, Copy)]
enum Racer {
    Ours,
    Lbfgs(usize),
}

/// A run just after one evaluation.
#[derive(Clone, Copy)]
struct Mark {
    loss: f64,
    evaluations: f64,
    seconds: f64,
    megabytes: f64,
}

/// Steps until the target is met, the evaluations run out, or a step no longer lowers the loss.
fn trace(problem: &Problem, racer: Racer, target: f64, most_evaluations: usize) -> Vec<Mark> {
    let mut marks: Vec<Mark> = Vec::with_capacity(2 * most_evaluations + 1000);
    let (mut ours, mut theirs) = (
        ConjugateGradientConfig::new().init(),
        burn_lbfgs(if let Racer::Lbfgs(history) = racer { history } else { 1 }),
    );
    let (watermark, began) = (Watermark::new(), Instant::now());
    let (mut model, mut last_loss, mut idle_steps) = (problem.start.clone(), f64::INFINITY, 0);
    while marks.len() < most_evaluations && last_loss > target && idle_steps < 3 {
        let closure = |model: Model| -> (f64, GradientsParams) {
            let (loss, gradients) = with_gradients(&model, (problem.loss)(&model));
            marks.push(Mark {
                loss,
                evaluations: marks.len() as f64 + 1.0,
                seconds: began.elapsed().as_secs_f64(),
                megabytes: watermark.megabytes(),
            });
            (loss, gradients)
        };
        let loss;
        (model, loss) = if let Racer::Ours = racer {
            ours.step(1.0, model, closure)
        } else {
            theirs.step(1.0, model, closure)
        };
        idle_steps = if loss < last_loss { 0 } else { idle_steps + 1 };
        last_loss = last_loss.min(loss);
    }
    marks.truncate(most_evaluations);
    marks
}

/// The first evaluation at the target in the run `first`, timed again if that is cheap.
fn arrival(problem: &Problem, racer: Racer, target: f64, first: &[Mark]) -> Option<Mark> {
    let at_target = |marks: &[Mark]| marks.iter().find(|mark| mark.loss <= target).copied();
    let mut best = at_target(first)?;
    for _ in 0..4.min((REPEAT_SECONDS / best.seconds) as usize) {
        best.seconds = at_target(&trace(problem, racer, target, first.len()))
            .map_or(best.seconds, |again| again.seconds.min(best.seconds));
    }
    Some(best)
}

/// Ours, then L-BFGS at history 100 and 10.
fn race(problem: &Problem, budget: usize, dtype: DType) -> [Option<Mark>; 3] {
    let reference = trace(problem, Racer::Lbfgs(100), f64::NEG_INFINITY, budget);
    let lowest = reference.iter().map(|mark| mark.loss).fold(f64::INFINITY, f64::min);
    let target =
        lowest + (reference[0].loss - lowest) * if dtype == DType::F64 { 1e-6 } else { 1e-5 };
    let chase =
        |racer| arrival(problem, racer, target, &trace(problem, racer, target, PATIENCE * budget));
    [
        chase(Racer::Ours),
        arrival(problem, Racer::Lbfgs(100), target, &reference),
        chase(Racer::Lbfgs(10)),
    ]
}

/// Each filter must occur in a row's backend, type or name.
pub fn run(filters: &[String]) {
    for (backend, device) in
        [("flex", Device::flex().autodiff()), ("ndarray", Device::ndarray().autodiff())]
    {
        for dtype in [DType::F32, DType::F64] {
            let setup = format!("{backend} {}", dtype.name());
            let chosen: Vec<_> = PROBLEMS
                .iter()
                .filter(|(name, ..)| {
                    filters.iter().all(|filter| format!("{setup} {name}").contains(filter))
                })
                .collect();
            if chosen.is_empty() {
                continue;
            }
            println!("\n{setup:32}{:^27}{:^27}{:^27}", "burn-ncg", "L-BFGS 100", "L-BFGS 10");
            println!(
                "{:24}{:>8}{}{:>8}{:>8}",
                "problem",
                "n",
                format_args!("{0}{0}{0}", format!("{:>8}{:>10}{:>9}", "evals", "ms", "MB")),
                "speed",
                "evals"
            );
            let (mut ratios, mut failures) = (Vec::new(), [0; 3]);
            for (name, budget, build) in chosen {
                let problem = build(&device, dtype);
                let marks = race(&problem, *budget, dtype);
                let cells = marks.map(|mark| {
                    mark.map_or(format!("{:>27}", "never arrives"), |mark| {
                        format!(
                            "{:8}{:10.1}{:9.2}",
                            mark.evaluations,
                            1e3 * mark.seconds,
                            mark.megabytes
                        )
                    })
                });
                failures
                    .iter_mut()
                    .zip(marks)
                    .for_each(|(count, mark)| *count += usize::from(mark.is_none()));
                // The peer gets its better history for each measure apart.
                let best = |measure: fn(&Mark) -> f64| {
                    marks[1..].iter().flatten().map(measure).fold(f64::INFINITY, f64::min)
                };
                let ratio = marks[0].map(|ours| {
                    (
                        best(|mark| mark.seconds) / ours.seconds,
                        ours.evaluations / best(|mark| mark.evaluations),
                    )
                });
                let verdict = ratio.map_or("  LOSS".into(), |(speed, evaluations)| {
                    format!(
                        "{speed:7.2}×{evaluations:7.2}×{}",
                        if speed < 1.0 { "  LOSS" } else { "" }
                    )
                });
                println!("{name:24}{:8}{}{verdict}", problem.start.num_params(), cells.concat());
                ratios.extend(ratio);
            }
            println!(
                "{setup}: {:.2} times as fast with {:.2} times the evaluations (geometric means), {:.2} at worst; never arrived: {} of ours, {} of L-BFGS 10",
                geometric_mean(ratios.iter().map(|ratio| ratio.0)),
                geometric_mean(ratios.iter().map(|ratio| ratio.1)),
                ratios.iter().map(|ratio| ratio.0).fold(f64::INFINITY, f64::min),
                failures[0],
                failures[2],
            );
        }
    }
}
