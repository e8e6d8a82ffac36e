//! One problem, run by each optimizer to the same loss.

use std::time::Instant;

use burn::optim::GradientsParams;
use burn::tensor::DType;
use burn_ncg::{ConjugateGradientConfig, LongMemory};

use super::draw::Problem;
use crate::heap::Watermark;
use crate::model::Model;
use crate::peers::burn_lbfgs;
use crate::support::point::with_gradients;

/// A run that takes this many times the evaluations that set the target has failed.
const PATIENCE: usize = 5;

/// Runs are repeated, and the fastest kept, up to five times or this many seconds.
const REPEAT_SECONDS: f64 = 0.3;

/// A looser target, as a share of the loss, which a neighbouring local minimum meets too.
const NEARLY: f64 = 0.01;

/// Beside `LongMemory::Never`, a problem gets this multiple of its budget, so that the run is long.
const LONGER: usize = 6;

#[derive(Clone, Copy)]
enum Racer {
    Ours(LongMemory),
    Lbfgs(usize),
}

impl Racer {
    /// How far above this racer's `lowest` loss the target lies. A long memory serves the last digits, so
    /// beside a short one only rounding is forgiven.
    fn margin(self, dtype: DType, lowest: f64, decrease: f64) -> f64 {
        let (share, rounding) = match dtype {
            DType::F64 => (1e-6, 100.0 * f64::EPSILON),
            _ => (1e-5, 100.0 * f64::from(f32::EPSILON)),
        };
        match self {
            Self::Lbfgs(_) => share * decrease,
            Self::Ours(_) => rounding * lowest.abs().max(rounding * decrease),
        }
    }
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

/// Where the default and its peer first reached the target.
pub struct Heat {
    /// Or the charge for a miss.
    pub ours: Mark,
    pub has_missed: bool,
    /// The peer gets its better setting for each measure apart.
    pub peer: Mark,
    /// Our evaluations over the peer's, to [`NEARLY`] above the target.
    pub nearly: f64,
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
    let (long_memory, history) = match racer {
        Racer::Ours(long_memory) => (long_memory, 1),
        Racer::Lbfgs(history) => (LongMemory::Auto, history),
    };
    let (mut ours, mut theirs) =
        (ConjugateGradientConfig::new().with_long_memory(long_memory).init(), burn_lbfgs(history));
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
    /// Beside Burn's L-BFGS with 100 pairs and with 10.
    pub fn beside_lbfgs(problem: &Problem, dtype: DType) -> Self {
        Self::run(problem, problem.budget, dtype, Racer::Lbfgs(100), Some(Racer::Lbfgs(10)))
    }

    pub fn beside_short_memory(problem: &Problem, dtype: DType) -> Self {
        Self::run(problem, LONGER * problem.budget, dtype, Racer::Ours(LongMemory::Never), None)
    }

    /// `leader` sets the target within `budget`, and `other` runs only while it can still be the better peer.
    fn run(
        problem: &Problem,
        budget: usize,
        dtype: DType,
        leader: Racer,
        other: Option<Racer>,
    ) -> Self {
        let reference = trace(problem, leader, f64::NEG_INFINITY, budget, None);
        let lowest = reference.iter().map(|mark| mark.loss).fold(f64::INFINITY, f64::min);
        let target = lowest + leader.margin(dtype, lowest, reference[0].loss - lowest);
        let arrival = |racer, first: &[Mark]| {
            let mut best = at_target(first, target)?;
            for _ in 0..4.min((REPEAT_SECONDS / best.seconds) as usize) {
                best.seconds = at_target(&trace(problem, racer, target, first.len(), None), target)
                    .map_or(best.seconds, |again| again.seconds.min(best.seconds));
            }
            Some(best)
        };
        let chase = |racer, rival| trace(problem, racer, target, PATIENCE * budget, rival);
        let mut peer = arrival(leader, &reference).unwrap_or(reference[0]);
        let default = Racer::Ours(LongMemory::Auto);
        let (own, second) =
            (chase(default, None), other.map_or(Vec::new(), |other| chase(other, Some(peer))));
        if let Some(second) = other.and_then(|other| arrival(other, &second)) {
            peer.evaluations = peer.evaluations.min(second.evaluations);
            peer.seconds = peer.seconds.min(second.seconds);
            peer.megabytes = peer.megabytes.min(second.megabytes);
        }
        let (ours, missed) =
            (arrival(default, &own), own[own.len() - 1].stretched(PATIENCE * budget));
        let [own, leader, other] = [&own, &reference, &second].map(|marks| {
            at_target(marks, target + NEARLY * target.abs()).unwrap_or(missed).evaluations
        });
        Self {
            ours: ours.unwrap_or(missed),
            has_missed: ours.is_none(),
            peer,
            nearly: own / leader.min(other),
        }
    }
}
