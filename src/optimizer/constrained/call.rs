//! One constrained call: its model, and every evaluation and run of the solver within its budgets.

use std::time::Instant;

use burn::module::Module;

use super::lagrangian::{Summary, violations};
use super::objective::{Augmented, Callback, Closure, Ending, ForwardPass, RoundHistory};
use super::probes::{Probes, Slopes, Steps};
use super::terms::Values;
use super::verdict::{self, Halt};
use crate::optimizer::conjugate_gradient::{ConjugateGradient, Purpose};
use crate::optimizer::flatten::FlatModule;
use crate::solver::active_set::BoxLimits;
use crate::solver::{Report, Stop};

/// An evaluated point.
pub(super) struct Position {
    pub point: Vec<f64>,
    pub values: Values,
}

pub(super) struct ConstrainedCall<'a, M> {
    optimizer: &'a mut ConjugateGradient,
    pub objective: Augmented<'a, M>,
    flat: FlatModule<M>,
    limits: Option<BoxLimits>,
    pub model: M,
    /// Of `model`, once it has been evaluated.
    pub summary: Option<Summary>,
    /// Of the models between rounds, the one with the least squared violation.
    pub least_violating: Option<(f64, M)>,
    /// The sum of the rounds' reports, with the gradient and the bounds of the last.
    report: Report,
    evaluations_before: usize,
}

pub(super) fn run<'a, M: Module>(
    optimizer: &'a mut ConjugateGradient,
    model: M,
    closure: Closure<'a, M>,
    callback: Option<Callback<'a, M>>,
) -> (M, Report) {
    let prepared = optimizer.config.validate().and_then(|()| {
        let mut flat = FlatModule::new(model.clone())?;
        Ok((optimizer.bounds.resolve(&mut flat.layout)?, flat))
    });
    let Ok((limits, flat)) = prepared else {
        // The solver refuses the same, in its own words and before any evaluation.
        return optimizer.minimize(model, |_| (f64::NAN, Default::default()));
    };
    let work = optimizer.work.as_mut().filter(|work| work.shapes == flat.layout.shapes());
    let mut schedule = work.and_then(|work| work.constraints.take()).unwrap_or_default();
    schedule.epsilon = flat.layout.epsilon();
    let mut call = ConstrainedCall {
        evaluations_before: schedule.evaluations,
        objective: Augmented {
            closure,
            callback,
            schedule,
            target_loss: optimizer.config.target_loss,
            began: Instant::now(),
            waiting: None,
            round: RoundHistory::default(),
        },
        optimizer,
        flat,
        limits,
        model,
        summary: None,
        least_violating: None,
        report: Report::new(Stop::Error),
    };
    let Err(halt) = call.run_rounds();
    call.finish(halt)
}

impl<M: Module> ConstrainedCall<'_, M> {
    /// Evaluates the caller's model, moved into the bounds, and sees what of the last call still holds.
    pub fn start(&mut self) -> Result<Position, Halt> {
        let given = self.flat.numbers(None);
        let mut point = given.clone();
        if let Some(BoxLimits { lower, upper }) = &self.limits {
            point.iter_mut().enumerate().for_each(|(j, x)| *x = x.clamp(lower[j], upper[j]));
        }
        let model = self.flat.at(&point, true);
        let output = self.objective.call(&model);
        let signatures = output.signatures()?;
        let values = output.values(&signatures)?;
        // The solver refuses any other start, and says why.
        let is_finite = given.iter().copied().chain([values.loss]).all(f64::is_finite)
            && violations(&signatures, &values).all(f64::is_finite);
        if !self.objective.schedule.is_continued_by(&signatures, &values) {
            self.objective.schedule.restart(signatures);
        }
        if is_finite && point != given {
            self.model = self.flat.at(&point, true);
        }
        let here = self.arrive(point, ForwardPass { model, output, values });
        if is_finite {
            if !self.objective.schedule.is_measured() {
                self.measure_scales(&here)?;
            }
            self.note_violation(&here);
        }
        Ok(here)
    }

    /// The forward pass also serves as the next round's first.
    pub fn move_to(&mut self, model: M) -> Result<Position, Halt> {
        self.reserve(1)?;
        self.objective.discard_waiting();
        let point = self.flat.numbers(Some(&model));
        let pass = self.objective.forward(self.flat.at(&point, true))?;
        self.model = model;
        let here = self.arrive(point, pass);
        self.note_violation(&here);
        Ok(here)
    }

    fn arrive(&mut self, point: Vec<f64>, pass: ForwardPass<M>) -> Position {
        let values = pass.values.clone();
        self.summary = Some(self.objective.schedule.lagrangian.evaluate(&values).0);
        self.objective.waiting = Some(pass);
        Position { point, values }
    }

    fn note_violation(&mut self, here: &Position) {
        let violation = self.objective.schedule.squared_violation(&here.values);
        if self.least_violating.as_ref().is_none_or(|(least, _)| violation <= *least) {
            self.least_violating = Some((violation, self.model.clone()));
        }
    }

    /// One run of the solver. It halts the call unless it ends with a verdict on `L`, or as a round may.
    pub fn solve(&mut self, purpose: Purpose, has_tolerances: bool) -> Result<Report, Halt> {
        if self.flat.has_buffers() {
            // The solver must see the closure update the running statistics.
            self.objective.discard_waiting();
        }
        let waiting = usize::from(self.objective.waiting.is_some());
        self.reserve(1 - waiting)?;
        let (mut config, elapsed) = (self.optimizer.config.clone(), self.objective.began.elapsed());
        config.iteration_budget -= self.report.iterations;
        if config.iteration_budget == 0 {
            return Err(Stop::IterationLimit.into());
        }
        config.evaluation_budget =
            config.evaluation_budget.map(|it| it - self.evaluations() + waiting);
        config.time_budget = config.time_budget.map(|it| it.saturating_sub(elapsed));
        config.target_loss = None;
        if !has_tolerances {
            (config.tolerance_grad, config.tolerance_change) = (0.0, 0.0);
        }
        self.objective.round = RoundHistory::default();
        let (model, round) =
            self.optimizer.run(&config, purpose, self.model.clone(), &mut self.objective);
        self.model = model;
        self.summary = self.objective.round.summaries_at(round.loss).next().or(self.summary);
        self.report.iterations += round.iterations;
        self.report.rescue_iterations += round.rescue_iterations;
        self.report.restarts.add(&round.restarts);
        self.report.gradient_norm = round.gradient_norm;
        self.report.active_bounds.clone_from(&round.active_bounds);
        match round.stop {
            Stop::Interrupted if self.objective.round.ending != Some(Ending::Callback) => Ok(round),
            Stop::Error | Stop::NotFinite | Stop::NoGradients | Stop::NoisyLoss => {
                Err(round.into())
            }
            stop if stop.converged() || stop.failed() => Ok(round),
            stop => Err(stop.into()),
        }
    }

    pub fn measure_scales(&mut self, here: &Position) -> Result<(), Halt> {
        let slopes = self.probe(here, self.objective.schedule.long_steps(&here.point))?;
        self.objective.schedule.set_scales(&here.point, &here.values, slopes);
        Ok(())
    }

    pub fn measure_sizes(&mut self, here: &Position) -> Result<(), Halt> {
        let slopes = self.probe(here, self.objective.schedule.short_steps())?;
        self.objective.schedule.set_sizes(slopes.constraints, true);
        Ok(())
    }

    fn probe(&mut self, here: &Position, steps: Steps) -> Result<Slopes, Halt> {
        let elements = here.values.constraints.len();
        let probes = Probes { centre: &here.point, limits: self.limits.as_ref(), steps, elements };
        let most = probes.most();
        self.reserve(most).map_err(|halt| verdict::no_room(halt, &self.optimizer.config, most))?;
        let mut slopes = Slopes { loss: 0.0, constraints: vec![0.0; elements] };
        for number in 0..most {
            if probes.is_needed(number, &slopes, &here.values) {
                let pass = self.objective.forward(self.flat.at(&probes.point(number), false))?;
                probes.record(&mut slopes, &here.values, &pass.values);
            }
        }
        Ok(slopes)
    }

    fn evaluations(&self) -> usize {
        self.objective.schedule.evaluations - self.evaluations_before
    }

    /// Halts unless the budgets allow `count` more evaluations.
    fn reserve(&self, count: usize) -> Result<(), Halt> {
        let (config, elapsed) = (&self.optimizer.config, self.objective.began.elapsed());
        if config.evaluation_budget.is_some_and(|budget| self.evaluations() + count > budget) {
            Err(Stop::EvaluationLimit.into())
        } else if count > 0 && config.time_budget.is_some_and(|budget| elapsed >= budget) {
            Err(Stop::TimeLimit.into())
        } else {
            Ok(())
        }
    }

    fn finish(mut self, halt: Halt) -> (M, Report) {
        self.objective.discard_waiting();
        self.report.evaluations = self.evaluations();
        let mut schedule = self.objective.schedule;
        let report = halt.complete(self.report, self.summary, &schedule.lagrangian);
        schedule.end = self.summary.map(|it| [it.loss, it.violation]).or(schedule.end);
        if let Some(work) =
            self.optimizer.work.as_mut().filter(|it| it.shapes == self.flat.layout.shapes())
        {
            work.constraints = Some(schedule);
        }
        self.optimizer.report = Some(report.clone());
        (self.model, report)
    }
}
