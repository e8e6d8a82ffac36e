//! One start of one problem, run by every optimizer to the same loss.

use std::time::Instant;

use burn::optim::GradientsParams;
use burn::tensor::DType;
use burn_ncg::{ConjugateGradientConfig, Method};

use crate::heap::Watermark;
use crate::peers::burn_lbfgs;
use crate::problems::{Model, Problem};
use crate::support::point::with_gradients;

/// A run that takes this many times the evaluations that set the target has failed.
const PATIENCE: usize = 5;

/// Runs are repeated, and the fastest kept, up to five times or this many seconds.
const REPEAT_SECONDS: f64 = 0.6;

/// A looser target, as a share of the loss, which a neighbouring local minimum meets too.
const NEARLY: f64 = 0.01;

#[derive(Clone, Copy)]
enum Racer {
    Ours(Method),
    Lbfgs(usize),
}

/// A run just after one evaluation.
#[derive(Clone, Copy)]
pub struct Mark {
    loss: f64,
    pub evaluations: f64,
    pub seconds: f64,
    pub megabytes: f64,
}

impl Mark {
    /// What a run that missed is charged: all of its patience, at its own pace.
    fn stretched(self, evaluations: usize) -> Self {
        let evaluations = evaluations as f64;
        Self { evaluations, seconds: self.seconds * evaluations / self.evaluations, ..self }
    }
}

/// Where each optimizer first reached the target, if it did.
pub struct Heat {
    pub ours: Option<Mark>,
    /// That, or the charge for a miss.
    pub charged: Mark,
    /// Our evaluations over the peer's, to [`NEARLY`] above the target.
    pub nearly: f64,
    /// At history 100 and 10.
    pub lbfgs: [Option<Mark>; 2],
    pub powell: Option<Mark>,
}

/// Steps until the target is met, the evaluations run out, a step no longer lowers the loss, or
/// `rival` has won by both measures.
fn trace(
    problem: &Problem,
    racer: Racer,
    target: f64,
    most_evaluations: usize,
    rival: Option<Mark>,
) -> Vec<Mark> {
    let mut marks: Vec<Mark> = Vec::with_capacity(2 * most_evaluations + 1000);
    let (method, history) = match racer {
        Racer::Ours(method) => (method, 1),
        Racer::Lbfgs(history) => (Method::default(), history),
    };
    let (mut ours, mut theirs) =
        (ConjugateGradientConfig::new().with_method(method).init(), burn_lbfgs(history));
    let (watermark, began) = (Watermark::new(), Instant::now());
    let (mut model, mut last_loss, mut idle_steps) = (problem.start.clone(), f64::INFINITY, 0);
    let is_beaten = |marks: &[Mark]| {
        rival.zip(marks.last()).is_some_and(|(rival, last)| {
            last.evaluations > rival.evaluations && last.seconds > 1.3 * rival.seconds
        })
    };
    while marks.len() < most_evaluations
        && last_loss > target
        && idle_steps < 3
        && !is_beaten(&marks)
    {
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
        (model, loss) = match racer {
            Racer::Ours(_) => ours.step(1.0, model, closure),
            Racer::Lbfgs(_) => theirs.step(1.0, model, closure),
        };
        idle_steps = if loss < last_loss { 0 } else { idle_steps + 1 };
        last_loss = last_loss.min(loss);
    }
    marks.truncate(most_evaluations);
    marks
}

fn at_target(marks: &[Mark], target: f64) -> Option<Mark> {
    marks.iter().find(|mark| mark.loss <= target).copied()
}

impl Heat {
    /// L-BFGS sets the target within `budget`. A heat that `is_one_of_many` is timed once, since the
    /// median evens out the times, and runs history 10 only while it can still be the better one.
    pub fn run(
        problem: &Problem,
        budget: usize,
        dtype: DType,
        is_one_of_many: bool,
        with_powell: bool,
    ) -> Self {
        let reference = trace(problem, Racer::Lbfgs(100), f64::NEG_INFINITY, budget, None);
        let lowest = reference.iter().map(|mark| mark.loss).fold(f64::INFINITY, f64::min);
        let target =
            lowest + (reference[0].loss - lowest) * if dtype == DType::F64 { 1e-6 } else { 1e-5 };
        let arrival = |racer, first: &[Mark]| {
            let mut best = at_target(first, target)?;
            let repeats =
                if is_one_of_many { 0 } else { 4.min((REPEAT_SECONDS / best.seconds) as usize) };
            for _ in 0..repeats {
                best.seconds = at_target(&trace(problem, racer, target, first.len(), None), target)
                    .map_or(best.seconds, |again| again.seconds.min(best.seconds));
            }
            Some(best)
        };
        let chase = |racer, rival| trace(problem, racer, target, PATIENCE * budget, rival);
        let (default, powell) = (Racer::Ours(Method::default()), Racer::Ours(Method::BealePowell));
        let deep = arrival(Racer::Lbfgs(100), &reference);
        let (own, shallow) =
            (chase(default, None), chase(Racer::Lbfgs(10), deep.filter(|_| is_one_of_many)));
        let (ours, missed) =
            (arrival(default, &own), own[own.len() - 1].stretched(PATIENCE * budget));
        let [own_count, deep_count, shallow_count] = [&own, &reference, &shallow].map(|marks| {
            at_target(marks, target + NEARLY * target.abs()).unwrap_or(missed).evaluations
        });
        Self {
            ours,
            charged: ours.unwrap_or(missed),
            nearly: own_count / deep_count.min(shallow_count),
            lbfgs: [deep, arrival(Racer::Lbfgs(10), &shallow)],
            powell: with_powell.then(|| at_target(&chase(powell, None), target)).flatten(),
        }
    }

    /// The peer gets its better history for each measure apart.
    pub fn peer(&self, measure: fn(&Mark) -> f64) -> f64 {
        self.lbfgs.iter().flatten().map(measure).fold(f64::INFINITY, f64::min)
    }
}
