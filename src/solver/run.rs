//! One call of the solver: open at the given point, then direction, search and step until a rule stops it.

use std::convert::Infallible;
use std::time::Instant;

use super::call::{Call, Run};
use super::config::WOLFE;
use super::convergence::{Check, Drift, SlopeDescent, StepSize};
use super::direction::{DirectionRule, RestartCause, SearchHint};
use super::evaluator::BudgetedProblem;
use super::line::Line;
use super::line_search::LineSearch;
use super::messages;
use super::phase::Phase;
use super::problem::{Evaluated, Problem};
use super::report::{Progress, Report, Stop};
use super::start::{evaluate_start, resume};
use super::state::{Finish, Solver, State};
use super::step::{AcceptedStep, SearchResult};
use super::verdict::{Halt, Verdict};

impl Solver {
    pub fn run(&mut self, problem: &mut dyn Problem, call: &Call<'_>) -> Finish {
        let began = Instant::now();
        let mut evaluator = BudgetedProblem {
            problem,
            vectors: &mut self.vectors,
            report: Report::new(Stop::Error),
            most_evaluations: call.most_evaluations.unwrap_or(usize::MAX),
            deadline: call.config.time_budget.and_then(|budget| began.checked_add(budget)),
            failure_note: None,
            fault: None,
        };
        let mut end = None;
        let long_plan = call.config.long_plan(evaluator.vectors, call.plan.bytes());
        let Err(halt) = long_plan.map_err(Halt::from).and_then(|long_plan| {
            let (at, active_set) = evaluate_start(&mut evaluator, call)?;
            let state = resume(&mut self.state, &mut evaluator, call, at, active_set);
            let halt = Run { call, evaluator: &mut evaluator, state, long_plan, began }.drive();
            state.evaluations += evaluator.report.evaluations;
            (evaluator.report.loss, evaluator.report.gradient_norm) =
                (state.at.loss, state.at.gradient_norm);
            end = Some(Evaluated { point: state.at.point, gradient: state.at.gradient });
            halt
        });
        let halt = match halt {
            Halt::Verdict(Verdict { stop: Stop::EvaluationLimit, .. })
                if call.most_evaluations == Some(1) =>
            {
                messages::no_room_for_a_step(call.is_step)
            }
            halt => halt,
        };
        let mut report = evaluator.report;
        self.vectors.flush();
        match (self.vectors.take_fault(), halt) {
            (Some(fault), _) => report.error = Some(format!("the device failed: {fault}")),
            (None, Halt::Error(error)) => report.error = Some(error.to_string()),
            (None, Halt::Verdict(Verdict { stop, detail })) => {
                (report.stop, report.detail) = (stop, detail)
            }
        }
        Finish { report, at: end }
    }
}

impl Run<'_, '_> {
    fn drive(&mut self) -> Result<Infallible, Halt> {
        loop {
            let (config, at) = (self.call.config, self.state.at);
            if config.target_loss.is_some_and(|target| at.loss <= target) {
                return Err(Stop::TargetLoss.into());
            }
            match self.state.phase {
                // A gradient of exactly zero may be one draw of a random closure, so it is checked.
                Phase::Descending { .. } if at.gradient_norm == 0.0 => self.state.phase.stall(),
                Phase::Descending { .. } => {
                    self.check_limits()?;
                    self.iterate()?;
                }
                Phase::Stalled { .. } if !self.call.checks_stalls => {
                    return Err(Stop::Interrupted.into());
                }
                Phase::Stalled { repeats } => self.begin_check(repeats),
                Phase::TestingRays { .. } | Phase::Checking { .. } => self.run_check()?,
                Phase::Escaping { step_length } => self.escape(step_length)?,
                Phase::Confirming { ref verdict, repeats }
                    if self.is_confirmed(verdict.stop, repeats) =>
                {
                    return Err(verdict.clone().into());
                }
                Phase::Confirming { .. } => self.repeat_evaluation()?,
            }
        }
    }

    fn check_limits(&self) -> Result<(), Stop> {
        let at = &self.state.at;
        if at.gradient_norm <= self.call.config.tolerance_grad {
            Err(Stop::GradientTolerance)
        } else if self.state.monitor.has_escaped(at) {
            Err(Stop::Unbounded)
        } else if self.evaluator.report.iterations >= self.call.most_iterations {
            Err(Stop::IterationLimit)
        } else {
            Ok(())
        }
    }

    pub fn noise(&self) -> f64 {
        self.state.monitor.noise(self.state.at.loss).max(self.evaluator.problem.noise())
    }

    /// How many pairs of vectors the L-BFGS matrix may keep.
    pub fn history_size(&self) -> usize {
        let vectors = &*self.evaluator.vectors;
        self.call
            .config
            .history_size(vectors.len() * vectors.dtype().size(), self.call.plan.bytes())
            .min(vectors.most_pairs())
    }

    pub fn search(&self) -> LineSearch {
        if self.state.rescued { WOLFE } else { self.call.config.search(self.state.method.0) }
    }

    /// One search, and the step that it yields, if any.
    fn iterate(&mut self) -> Result<(), Halt> {
        let hint = self.hint()?;
        let line = self.line(hint);
        if !line.is_downhill() {
            self.recover(hint, &line);
            return Ok(());
        }
        let SearchResult { accepted, halt, scatter, wanted } = self.search_along(hint, &line);
        match (accepted, halt) {
            (Some(accepted), halt) => self.advance(accepted, &line, halt),
            (None, Some(halt)) => {
                // The next call goes on from the step that this search wanted to try.
                self.state.hint = Some(SearchHint { guess: Some(wanted), ..hint });
                if self.state.monitor.record_cut_off() {
                    self.stall();
                }
                Err(halt)
            }
            (None, None) => {
                if !self.state.monitor.accept_scatter(self.state.at.loss, scatter) {
                    self.recover(hint, &line);
                }
                Ok(())
            }
        }
    }

    /// Takes the step, shows it to the monitor and the callbacks, and applies `tolerance_change`.
    fn advance(
        &mut self,
        accepted: AcceptedStep,
        line: &Line,
        halt: Option<Halt>,
    ) -> Result<(), Halt> {
        let decrease = self.state.at.loss - accepted.trial.sample.value;
        self.step_to(&accepted, line);
        let step_length = accepted.trial.sample.at[0].abs();
        let step = StepSize {
            relative: step_length * line.relative_length,
            largest: step_length * line.length,
            is_newton_like: matches!(self.state.rule, DirectionRule::Learned(_))
                && !self.is_descending_in_noise(),
            is_salvaged: accepted.is_salvaged,
        };
        let State { at, drift, monitor, phase, .. } = self.state;
        if monitor.has_fallen_since_check(at.loss) || at.gradient_norm == 0.0 {
            *phase = Phase::DESCENDING;
        }
        let has_stalled = monitor.record(at, step, line.start.noise);
        let is_drifting = Drift::record(drift, self.evaluator.vectors, at, decrease, monitor);
        if has_stalled {
            self.stall();
        } else if is_drifting
            && monitor.slopes != SlopeDescent::UnderWay
            && at.gradient_norm > 0.0
            && self.call.config.target_loss.is_none()
        {
            let pending = phase.verdict().cloned();
            *phase = Phase::TestingRays { check: Box::new(Check::rays_only()), pending };
        }
        let watched = self.observe();
        halt.map_or(Ok(()), Err)?;
        watched?;
        let tolerance = self.call.config.tolerance_change;
        let is_small = decrease.abs() < tolerance || step.largest < tolerance;
        if is_small && accepted.is_full && self.state.at.gradient_norm > 0.0 {
            return Err(Stop::ChangeTolerance.into());
        }
        Ok(())
    }

    fn observe(&mut self) -> Result<(), Stop> {
        let State { at, iterations, evaluations, .. } = *self.state;
        let progress = Progress {
            iteration: iterations,
            evaluations: evaluations + self.evaluator.report.evaluations,
            loss: at.loss,
            gradient_norm: at.gradient_norm,
            violation: None,
            seconds: self.began.elapsed().as_secs_f64(),
        };
        let at = Evaluated { point: at.point, gradient: at.gradient };
        let flow = self.evaluator.problem.observe(self.evaluator.vectors, at, &progress);
        flow.continue_value().ok_or(Stop::Interrupted)
    }

    /// After a direction that gave no step: retry along `−P g`, or if that was it, with a fresh or damped preconditioner.
    fn recover(&mut self, hint: SearchHint, line: &Line) {
        self.state.drop_hint(self.evaluator.vectors);
        if hint.is_fresh && hint.is_newton && line.start.origin.slope.abs() <= line.start.noise {
            // The problem's own model promises no more than rounding.
            self.state.phase.confirm(Stop::PrecisionLimit.into());
        } else if self.may_retry_near_zero() {
            self.descend_in_noise();
        } else if hint.is_fresh || matches!(self.state.rule, DirectionRule::Learned(_)) {
            self.stall();
        } else {
            self.evaluator.report.restarts.count(RestartCause::NoProgress);
        }
    }
}
