//! The problem as the searches see it: the one place where evaluations are counted, budgets are
//! enforced and the best trial is kept.

use std::time::Instant;

use super::active_set::ActiveSet;
use super::iterate::Iterate;
use super::line_search::plane::PlaneSample;
use super::line_search::{LineFunction, Sample};
use super::problem::Problem;
use super::report::{Report, Stop};
use super::vector::{Map, Reduce, Slot, Vectors};
use super::verdict::Halt;
use crate::error::Error;
use crate::failure_note;

/// The problem, behind its budgets.
pub(super) struct BudgetedProblem<'a> {
    pub problem: &'a mut dyn Problem,
    pub vectors: &'a mut Vectors,
    pub report: Report,
    pub most_evaluations: usize,
    pub deadline: Option<Instant>,
    /// What the closure said of its last evaluation.
    pub failure_note: Option<String>,
    /// What the convergence check last found not to be finite.
    pub fault: Option<NonFinite>,
}

impl BudgetedProblem<'_> {
    fn check_budgets(&mut self) -> Result<(), Halt> {
        if let Some(fault) = self.vectors.take_fault() {
            return Err(Error::Evaluation(format!("the device failed: {fault}")).into());
        }
        if self.report.evaluations >= self.most_evaluations {
            return Err(Stop::EvaluationLimit.into());
        }
        if self.report.evaluations > 0
            && self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
        {
            return Err(Stop::TimeLimit.into());
        }
        Ok(())
    }

    pub fn evaluate(&mut self, point: Slot, gradient: Slot) -> Result<f64, Halt> {
        self.check_budgets()?;
        self.report.evaluations += 1;
        failure_note::take();
        let loss = self.problem.evaluate(self.vectors, point, gradient)?;
        self.failure_note = failure_note::take();
        Ok(loss)
    }

    fn loss(&mut self, point: Slot) -> Result<f64, Halt> {
        self.check_budgets()?;
        self.report.loss_evaluations += 1;
        Ok(self.problem.loss(self.vectors, point)?)
    }
}

/// One evaluated point: `origin + Σ plane.at[k] · axis[k]`, clamped to the bounds.
#[derive(Clone, Copy)]
pub(super) struct TrialPoint {
    pub sample: PlaneSample,
    cosine: f64,
    pub deflected: bool,
}

impl TrialPoint {
    fn along_line(&self) -> Sample {
        Sample {
            step: self.sample.at[0],
            value: self.sample.value,
            slope: self.sample.slopes[0],
            cosine: self.cosine,
            deflected: self.deflected,
        }
    }
}

/// Trials along a direction from one origin.
pub(super) struct LineEvaluator<'a, 'b> {
    evaluator: &'b mut BudgetedProblem<'a>,
    origin: Iterate,
    active_set: Option<ActiveSet>,
    direction: Slot,
    pub second_axis: Option<Slot>,
    pub measures_angle: bool,
    /// The last trial's vectors.
    point: Slot,
    gradient: Slot,
    last: Option<TrialPoint>,
    /// Only its gradient is kept: the same formula gives its point again, bit for bit.
    lowest: Option<TrialPoint>,
    lowest_gradient: Option<Slot>,
    /// The step last asked for, which a budget may have refused.
    pub wanted: f64,
    pub saw_minus_infinity: bool,
}

impl<'a, 'b> LineEvaluator<'a, 'b> {
    pub fn new(
        evaluator: &'b mut BudgetedProblem<'a>,
        origin: Iterate,
        active_set: Option<ActiveSet>,
        direction: Slot,
    ) -> Self {
        let (point, gradient) = (evaluator.vectors.take(), evaluator.vectors.take());
        Self {
            evaluator,
            origin,
            active_set,
            direction,
            second_axis: None,
            measures_angle: false,
            point,
            gradient,
            last: None,
            lowest: None,
            lowest_gradient: None,
            wanted: 0.0,
            saw_minus_infinity: false,
        }
    }

    fn place(&mut self, at: [f64; 2]) {
        let vectors = &mut *self.evaluator.vectors;
        vectors.combine(
            self.point,
            [(1.0, self.origin.point), (at[0], self.direction)]
                .into_iter()
                .chain(self.second_axis.map(|axis| (at[1], axis))),
        );
        if let Some(active_set) = self.active_set {
            vectors.map(self.point, Map::Clamp(self.point, active_set.limits));
        }
    }

    fn swap_gradients(&mut self) {
        let other = self.lowest_gradient.get_or_insert_with(|| self.evaluator.vectors.take());
        std::mem::swap(&mut self.gradient, other);
    }

    pub fn trial(&mut self, at: [f64; 2]) -> Result<TrialPoint, Halt> {
        if let Some(known) =
            [self.last, self.lowest].into_iter().flatten().find(|known| known.sample.at == at)
        {
            return Ok(known);
        }
        self.wanted = at[0];
        if self.last.take().is_some_and(|last| {
            self.lowest.is_some_and(|lowest| lowest.sample.at == last.sample.at)
        }) {
            self.swap_gradients();
        }
        self.place(at);
        let value = self.evaluator.evaluate(self.point, self.gradient)?;
        self.saw_minus_infinity |= value == f64::NEG_INFINITY;

        let trial = self.measure(at, value);
        if trial.along_line().is_finite()
            && value < self.lowest.map_or(self.origin.loss, |lowest| lowest.sample.value)
        {
            self.lowest = Some(trial);
        }
        self.last = Some(trial);
        Ok(trial)
    }

    /// A gradient that is not finite shows in the slope, since 0 · ∞ is NaN.
    fn measure(&mut self, at: [f64; 2], value: f64) -> TrialPoint {
        let (vectors, gradient) = (&mut *self.evaluator.vectors, self.gradient);
        let mut tangent = self.direction;
        let blocked = self.active_set.map(|active_set| {
            tangent = vectors.take();
            let blocked = vectors.take();
            active_set.movable(vectors, self.point, self.direction, tangent);
            vectors.combine(blocked, [(1.0, self.direction), (-1.0, tangent)]);
            // Safe before the sweep: operations run in the order queued, and none below writes.
            vectors.release([tangent, blocked]);
            vectors.reduce(Reduce::Largest(blocked))
        });
        let slopes = [Some(tangent), self.second_axis]
            .map(|axis| axis.map(|axis| vectors.dot(gradient, axis)));
        let lengths = self
            .measures_angle
            .then(|| [gradient, tangent].map(|vector| vectors.dot(vector, vector)));
        if self.active_set.is_none() {
            // Most trials are accepted, and these are the next things asked of them.
            vectors.prefetch([gradient, self.point].map(Reduce::Size));
        }
        let slopes = slopes.map(|slope| slope.map_or(0.0, |slope| vectors.get(slope)));
        let cosine = lengths.map_or(0.0, |lengths| {
            lengths.iter().fold(slopes[0], |cosine, length| cosine / vectors.get(*length).sqrt())
        });
        TrialPoint {
            sample: PlaneSample { at, value, slopes },
            cosine,
            deflected: blocked.is_some_and(|blocked| vectors.get(blocked) > 0.0),
        }
    }

    /// The lowest finite trial, if any is below the origin.
    pub fn lowest(&self) -> Option<TrialPoint> {
        self.lowest
    }

    /// Ends the probe. If a trial is `chosen`, which must be the last or the lowest, its point and
    /// gradient pass to the caller.
    pub fn finish(mut self, chosen: Option<TrialPoint>) -> Option<(TrialPoint, Slot, Slot)> {
        if let Some(chosen) = chosen {
            if self.last.is_none_or(|last| last.sample.at != chosen.sample.at) {
                self.swap_gradients();
            }
            // A value-only trial may have used the point since.
            if self.wanted != chosen.sample.at[0] || self.second_axis.is_some() {
                self.place(chosen.sample.at);
            }
        }
        let vectors = &mut *self.evaluator.vectors;
        vectors.release(self.lowest_gradient);
        if chosen.is_none() {
            vectors.release([self.point, self.gradient]);
        }
        chosen.map(|chosen| (chosen, self.point, self.gradient))
    }
}

impl LineFunction for LineEvaluator<'_, '_> {
    type Halt = Halt;

    fn sample(&mut self, step: f64) -> Result<Sample, Halt> {
        Ok(self.trial([step, 0.0])?.along_line())
    }

    fn value(&mut self, step: f64) -> Result<f64, Halt> {
        if !self.has_cheap_values() {
            return Ok(self.sample(step)?.value);
        }
        self.wanted = step;
        self.place([step, 0.0]);
        self.evaluator.loss(self.point)
    }

    fn has_cheap_values(&self) -> bool {
        self.evaluator.problem.has_loss()
    }
}

/// What was not finite in an evaluation.
#[derive(Clone, Debug)]
pub(super) enum NonFinite {
    /// The closure's own account of it.
    Note(String),
    Loss(f64),
    /// The gradient alone, first at this parameter.
    Gradient(String),
}

impl NonFinite {
    /// Of the last evaluation, which gave `loss` and `gradient`.
    pub fn of(evaluator: &mut BudgetedProblem<'_>, loss: f64, gradient: Slot) -> Self {
        match evaluator.failure_note.take() {
            Some(failure_note) => Self::Note(failure_note),
            None if loss.is_finite() => Self::Gradient(name_of_largest(evaluator, gradient)),
            None => Self::Loss(loss),
        }
    }
}

/// The parameter at which `vector` is largest, or first not finite.
pub(super) fn name_of_largest(evaluator: &mut BudgetedProblem<'_>, vector: Slot) -> String {
    let index = evaluator.vectors.index_of_largest(vector);
    quoted_name(evaluator, index)
}

pub(super) fn quoted_name(evaluator: &BudgetedProblem<'_>, index: usize) -> String {
    format!("`{}`", evaluator.problem.name(index).escape_debug())
}
