//! The augmented Lagrangian as the solver's objective, which also says when a round has gone far enough.

use std::ops::ControlFlow;
use std::time::Instant;

use burn::module::Module;
use burn::optim::GradientsParams;

use super::lagrangian::{Summary, violations};
use super::schedule::Schedule;
use super::terms::{Constrained, Values};
use crate::error::Error;
use crate::failure_note;
use crate::optimizer::objective::Objective;
use crate::solver::Progress;

/// A round may end once its last steps have lowered `L` by less than this share of what the next
/// multipliers will add. After a setback that share is less, and the gradient must have fallen too.
const DECREASE_SHARE: f64 = 0.1;
const LAST_STEPS: usize = 2;

/// Where rounding hides such a decrease, the gradient must fall to this share of the round's largest.
const GRADIENT_SHARE: f64 = 0.01;
const ROUNDING_UNITS: f64 = 8.0;

/// So many steps without that decrease end a round whatever its gradient.
const PATIENCE: usize = 50;

/// A round has diverged once its scaled violation is this multiple of 1 and of that at its start.
const DIVERGENCE: f64 = 3.0;

/// The search for a feasible point ends once the squared violation has fallen to this share.
const RESTORED: f64 = 1e-4;

pub(super) type Closure<'a, M> = &'a mut dyn FnMut(&M) -> Constrained;
pub(super) type Callback<'a, M> = &'a mut dyn FnMut(&Progress, &M) -> ControlFlow<()>;

/// An evaluation that has yet to see its backward pass.
pub(super) struct ForwardPass<M> {
    pub model: M,
    pub output: Constrained,
    pub values: Values,
}

/// Why the objective ended a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    AccurateEnough,
    Diverged,
    Callback,
}

/// What one round has seen.
#[derive(Default)]
pub(super) struct RoundHistory {
    start: Summary,
    /// The current iterate, and the evaluations since.
    recent: Vec<Summary>,
    /// `L` at each iterate.
    values: Vec<f64>,
    largest_gradient: f64,
    pub ending: Option<Ending>,
}

impl RoundHistory {
    /// The evaluations at which `L` had this value, from the current iterate on.
    pub fn summaries_at(&self, value: f64) -> impl Iterator<Item = Summary> {
        self.recent.iter().filter(move |it| it.value.to_bits() == value.to_bits()).copied()
    }

    /// The scaled violation beyond which the round has diverged.
    fn limit(&self) -> f64 {
        DIVERGENCE * self.start.scaled_violation.max(1.0)
    }
}

pub(super) struct Augmented<'a, M> {
    pub closure: Closure<'a, M>,
    pub callback: Option<Callback<'a, M>>,
    pub schedule: Schedule,
    pub target_loss: Option<f64>,
    pub began: Instant,
    /// Stands in for the solver's next evaluation, which is at the same point.
    pub waiting: Option<ForwardPass<M>>,
    pub round: RoundHistory,
}

impl<M: Module> Augmented<'_, M> {
    pub fn call(&mut self, model: &M) -> Constrained {
        self.schedule.evaluations += 1;
        (self.closure)(model)
    }

    pub fn forward(&mut self, model: M) -> Result<ForwardPass<M>, Error> {
        let output = self.call(&model);
        let values = output.values(&self.schedule.lagrangian.signatures)?;
        Ok(ForwardPass { model, output, values })
    }

    /// A graph that never sees a backward pass can leak.
    pub fn discard_waiting(&mut self) {
        if let Some(ForwardPass { model, output, values }) = self.waiting.take() {
            output.gradients(&model, 0.0, &values.constraints);
        }
    }

    pub fn has_reached_target(&self, now: &Summary) -> bool {
        self.target_loss.is_some_and(|target| now.loss <= target)
            && now.relative_violation <= self.schedule.tolerance()
    }

    fn ending(&self, now: &Summary, gradient_norm: f64) -> Option<Ending> {
        let (schedule, RoundHistory { start, values, largest_gradient, .. }) =
            (&self.schedule, &self.round);
        if schedule.lagrangian.is_restoring {
            let is_restored = now.squares < RESTORED * start.squares;
            return is_restored.then_some(Ending::AccurateEnough);
        }
        if now.scaled_violation > self.round.limit() {
            return Some(Ending::Diverged);
        }
        let allowed =
            schedule.inexactness * DECREASE_SHARE * schedule.lagrangian.penalty * now.squares;
        let is_resolved = allowed > ROUNDING_UNITS * schedule.epsilon * now.value.abs();
        let gradient_share =
            schedule.inexactness.sqrt().min(if is_resolved { 1.0 } else { GRADIENT_SHARE });
        let is_level =
            |steps| values.iter().nth_back(steps).is_some_and(|then| then - now.value <= allowed);
        let is_accurate = now.relative_residual > schedule.tolerance()
            && (is_level(LAST_STEPS) && gradient_norm <= gradient_share * largest_gradient
                || is_level(PATIENCE));
        (is_accurate || self.has_reached_target(now)).then_some(Ending::AccurateEnough)
    }
}

impl<M: Module> Objective<M> for Augmented<'_, M> {
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        let ForwardPass { model, output, values } =
            self.waiting.take().map_or_else(|| self.forward(model), Ok)?;
        let lagrangian = &self.schedule.lagrangian;
        let (summary, weights) = lagrangian.evaluate(&values);
        if !summary.value.is_finite() {
            let element =
                violations(&lagrangian.signatures, &values).position(|it| !it.is_finite());
            failure_note::set(element.map(|index| {
                let name = lagrangian.signatures.name(index);
                format!("the constraint {name} is {}", values.constraints[index])
            }));
        }
        if self.round.values.is_empty() {
            self.round.start = summary;
            self.round.values.push(summary.value);
        }
        self.round.recent.push(summary);
        // A loss may outgrow any quadratic penalty, so the search must not leap far.
        let is_too_far = summary.scaled_violation > DIVERGENCE * self.round.limit();
        let value = if is_too_far { f64::INFINITY } else { summary.value };
        Ok((value, output.gradients(&model, lagrangian.loss_weight(), &weights)))
    }

    fn observe(&mut self, progress: &Progress, model: &mut dyn FnMut() -> M) -> ControlFlow<()> {
        self.schedule.iterations += 1;
        let round = &mut self.round;
        let Some(now) = round.summaries_at(progress.loss).last() else {
            return ControlFlow::Continue(());
        };
        round.recent = vec![now];
        round.values.push(now.value);
        round.largest_gradient = round.largest_gradient.max(progress.gradient_norm);
        self.round.ending = self.ending(&now, progress.gradient_norm);
        let progress = Progress {
            iteration: self.schedule.iterations,
            evaluations: self.schedule.evaluations,
            loss: now.loss,
            violation: Some(now.violation),
            seconds: self.began.elapsed().as_secs_f64(),
            ..*progress
        };
        if self.callback.as_mut().is_some_and(|callback| callback(&progress, &model()).is_break()) {
            self.round.ending = Some(Ending::Callback);
        }
        self.round.ending.map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
    }
}
