//! The end of a run: the transitions between the [`Phase`]s that follow a stall.

use super::call::Run;
use super::convergence::{Check, CheckInput, Finding, SlopeDescent};
use super::direction::{DirectionRule, Learned, LongRun, Method, RestartCause, SearchHint};
use super::evaluator::LineEvaluator;
use super::messages;
use super::oracle::ProblemOracle;
use super::phase::Phase;
use super::preconditioner::{InitialDiagonal, Lbfgs};
use super::report::Stop;
use super::start::measure_iterate;
use super::state::{LowestPoint, State};
use super::vector::Reduce;
use super::verdict::Halt;

/// How often the loss must repeat itself before a stop is put down to anything but noise. A random
/// closure with few outcomes can give a zero gradient for several draws, but hardly a whole descent.
const REPEATS_AT_A_MINIMUM: usize = 2;
const REPEATS_IN_DOUBT: usize = 16;

/// How often in a row a long run may fail to descend through rounding error before it ends.
const ATTEMPTS_IN_NOISE: usize = 3;

impl Run<'_, '_> {
    /// The method gets no further. The default takes over from any other, since the stall of a weak
    /// method is no evidence of a minimum.
    pub fn stall(&mut self) {
        if matches!(self.state.rule, DirectionRule::Conjugate(_)) {
            self.state.monitor.reset_counts();
            self.restart_from(InitialDiagonal::Relative);
        } else if self.state.phase.verdict().is_none() || !self.retry() {
            self.state.phase.stall();
        }
    }

    /// Restarts, unless that was tried since the last progress. A diagonal that scales each variable by its
    /// size does not move those that sit on a kink or an edge at 0.
    fn retry(&mut self) -> bool {
        let is_first = self.state.monitor.is_first_stall();
        if is_first {
            self.restart_from(InitialDiagonal::Relative);
        }
        is_first
    }

    fn restart_from(&mut self, initial: InitialDiagonal) {
        let preconditioner = Lbfgs::new(self.evaluator.vectors, initial, self.state.at.point);
        self.restart_with(preconditioner);
    }

    fn restart_with(&mut self, preconditioner: Lbfgs) {
        self.continue_with(preconditioner);
        if let Some(long_run) = self.state.rule.long_run() {
            *long_run = LongRun::default();
        }
        self.evaluator.report.restarts.count(RestartCause::NoProgress);
    }

    /// The default method goes on with `preconditioner`, whichever method was chosen. A long run
    /// keeps its matrix.
    fn continue_with(&mut self, preconditioner: Lbfgs) {
        let state = &mut *self.state;
        let long_run = state.rule.long_run().map(std::mem::take).unwrap_or_default();
        state.replace_rule(
            self.evaluator.vectors,
            DirectionRule::Learned(Learned::new(preconditioner, long_run)),
        );
        state.rescued = state.method.0 != Method::LearnedBealePowell;
    }

    pub fn begin_check(&mut self, repeats: usize) {
        if self.state.monitor.saw_minus_infinity {
            return self.state.phase.confirm(Stop::Unbounded.into());
        }
        // The check that found the noise need not be repeated before the last attempt.
        if self.state.monitor.rounding.loss > 0.0 && self.may_descend_in_noise() {
            self.state.monitor.record_check(self.state.at.loss, self.state.monitor.rounding);
            return self.descend_in_noise();
        }
        let (room, state) =
            (self.history_size().saturating_sub(Check::MOST_PAIRS), &mut *self.state);
        let was_masked = state.monitor.slopes == SlopeDescent::UnderWay;
        if was_masked {
            state.monitor.slopes = SlopeDescent::Done;
            // Variables that have come to rest were not drifting, however level the loss is ahead of them.
            let drift = state.drift.take_if(|_| !state.monitor.is_out_of_patience());
            self.evaluator.vectors.release(drift.map(|drift| drift.origin));
        }
        match &mut state.rule {
            // What the run has learned serves the next problem, as far as the check leaves room for it.
            DirectionRule::Learned(rule) if !was_masked => {
                rule.keep_oldest(self.evaluator.vectors, room);
                state.drop_step(self.evaluator.vectors);
            }
            _ => {
                let empty =
                    Lbfgs::new(self.evaluator.vectors, InitialDiagonal::Identity, state.at.point);
                self.continue_with(empty);
            }
        }
        self.state.phase = Phase::Checking { check: Box::new(Check::full()), repeats };
    }

    /// Continues the check that is under way, and acts on its finding.
    pub fn run_check(&mut self) -> Result<(), Halt> {
        let history_size = self.history_size().saturating_sub(Check::OWN_PAIRS).max(1);
        let State {
            at,
            active_set,
            drift,
            direction,
            ref mut monitor,
            ref mut phase,
            ref mut lowest,
            ..
        } = *self.state;
        let has_stalled = phase.repeats().is_some();
        let (Phase::TestingRays { check, .. } | Phase::Checking { check, .. }) = phase else {
            return Ok(());
        };
        let mut oracle = ProblemOracle {
            evaluator: self.evaluator,
            halt: None,
            ceiling: at.loss - monitor.noise(at.loss),
            lowest,
        };
        let input = CheckInput { at, active_set, monitor, drift, direction, history_size };
        let Ok(finding) = check.run(&mut oracle, input) else {
            return oracle.halt.map_or(Ok(()), Err);
        };
        if matches!(finding, Finding::Hidden(_)) {
            monitor.reset_counts();
        } else if has_stalled {
            monitor.record_check(at.loss, check.rounding());
        }
        self.act_on(finding);
        Ok(())
    }

    /// Whether a long run has reached a loss with few digits. One step's decrease is then lost in rounding
    /// error, and so is the gradient to a check, while many steps together may still gain a factor of ten.
    pub fn is_descending_in_noise(&mut self) -> bool {
        self.state.rule.long_run().is_some_and(|long_run| long_run.has_matrix())
            && self.state.monitor.has_few_digits(self.state.at.loss)
    }

    fn may_descend_in_noise(&mut self) -> bool {
        self.is_descending_in_noise()
            && self.state.monitor.fruitless_checks(self.state.at.loss) <= ATTEMPTS_IN_NOISE
    }

    pub fn is_long_run_near_zero(&mut self) -> bool {
        self.state.rule.long_run().is_some_and(|long_run| long_run.has_matrix())
            && self.state.monitor.is_near_zero(self.state.at.loss)
    }

    /// Near a minimum of 0, rounding the variables can spoil one search of a long run whose loss is still falling. The
    /// check would take that for the end, so the run gets a second try after each gain.
    pub fn may_retry_near_zero(&mut self) -> bool {
        self.is_long_run_near_zero()
            && self.state.phase.verdict().is_none()
            && self.state.monitor.is_first_stall()
    }

    pub fn descend_in_noise(&mut self) {
        self.state.drop_step(self.evaluator.vectors);
        self.state.rule.long_run().into_iter().for_each(LongRun::note_noise);
        self.state.phase = Phase::DESCENDING;
        self.evaluator.report.restarts.count(RestartCause::NoProgress);
    }

    fn act_on(&mut self, finding: Finding) {
        let verdict = match finding {
            Finding::Bounded => {
                let State { drift, at, monitor, phase, .. } = self.state;
                if let Some(drift) = drift {
                    drift.advance_origin(self.evaluator.vectors, at, monitor);
                }
                *phase = Phase::Descending { pending: phase.verdict().cloned() };
                return;
            }
            Finding::Descent { step_length, preconditioner } => {
                self.continue_with(preconditioner);
                self.state.rule.long_run().into_iter().for_each(LongRun::note_missed_descent);
                self.state.hint =
                    Some(SearchHint { guess: Some(step_length), ..SearchHint::default() });
                self.state.phase = Phase::DESCENDING;
                return self.evaluator.report.restarts.count(RestartCause::NoProgress);
            }
            Finding::Minimum { .. } if self.may_descend_in_noise() => {
                return self.descend_in_noise();
            }
            Finding::Minimum { hidden: Some(index) } => messages::hidden(self.evaluator, index),
            Finding::Minimum { hidden: None } => {
                messages::precision_limit(self.evaluator, &self.state.monitor, self.state.at.loss)
            }
            Finding::Hidden(preconditioner) => {
                self.restart_with(preconditioner);
                self.state.hint = Some(SearchHint { guess: Some(1.0), ..SearchHint::default() });
                self.state.monitor.slopes = SlopeDescent::UnderWay;
                self.state.phase = Phase::DESCENDING;
                return;
            }
            Finding::RanAway(index) => messages::ran_away(self.evaluator, index),
            Finding::Collapsed(index) => messages::collapsed(self.evaluator, index),
            Finding::Saddle { step_length } => {
                self.state.phase = Phase::Escaping { step_length };
                return;
            }
            Finding::Degenerate => Stop::Saddle.into(),
            Finding::MissingSlope => messages::missing_slope(),
            Finding::ZeroGradient => Stop::GradientTolerance.into(),
            Finding::Diverged => Stop::Unbounded.into(),
            Finding::GradientMismatch => Stop::GradientMismatch.into(),
            Finding::Kink => Stop::NotSmooth.into(),
            Finding::Plateau => messages::plateau(),
            Finding::DomainEdge => messages::edge(self.evaluator),
            Finding::InfimumAtInfinity { fastest } => {
                messages::infimum_at_infinity(self.evaluator, fastest)
            }
            Finding::Unresolved { loss, noise, predicted_decrease } => {
                messages::stall(self.evaluator.problem.epsilon(), loss, noise, predicted_decrease)
            }
        };
        let decrease = self.move_to_lowest();
        if verdict.stop.converged()
            && decrease > self.state.monitor.rounding.explained
            && self.state.monitor.is_significant(self.state.at.loss, decrease)
        {
            self.state.phase = Phase::DESCENDING;
            return self.restart_from(InitialDiagonal::Identity);
        }
        let may_be_avoidable =
            matches!(verdict.stop, Stop::NotSmooth | Stop::DomainEdge | Stop::Stalled);
        if may_be_avoidable && self.state.at.gradient_norm > 0.0 && self.retry() {
            self.state.phase = Phase::Descending { pending: Some(verdict) };
        } else {
            self.state.phase.confirm(verdict);
        }
    }

    /// Makes the lowest point seen the current point, if it is lower. Returns the decrease.
    fn move_to_lowest(&mut self) -> f64 {
        let (state, vectors) = (&mut *self.state, &mut *self.evaluator.vectors);
        state.drop_lowest_within(vectors, state.monitor.noise(state.at.loss));
        let Some(LowestPoint { point, gradient, loss }) = state.lowest.take() else { return 0.0 };
        vectors.release([state.at.point, state.at.gradient]);
        let decrease = state.at.loss - loss;
        state.at = measure_iterate(vectors, state.active_set, point, gradient, loss).0;
        decrease
    }

    /// Steps off a saddle. No line search could, since the direction has no slope there.
    pub fn escape(&mut self, step_length: f64) -> Result<(), Halt> {
        let State { at, active_set, direction, .. } = *self.state;
        let mut trials = LineEvaluator::new(self.evaluator, at, active_set, direction);
        let outcome = trials.trial([step_length, 0.0]);
        let lowest = trials.lowest();
        let found = trials.finish(lowest);
        outcome?;
        let Some((trial, point, gradient)) = found else {
            self.state.phase.confirm(Stop::Saddle.into());
            return Ok(());
        };
        let vectors = &mut *self.evaluator.vectors;
        vectors.release([at.point, at.gradient]);
        self.state.at = measure_iterate(vectors, active_set, point, gradient, trial.sample.value).0;
        self.state.phase = Phase::DESCENDING;
        self.restart_from(InitialDiagonal::Identity);
        Ok(())
    }

    /// Whether a verdict of `stop` stands, now that the loss has repeated itself `repeats` times.
    pub fn is_confirmed(&self, stop: Stop, repeats: usize) -> bool {
        let State { at, monitor, .. } = &*self.state;
        let is_quiet = monitor.rounding.loss <= monitor.plausible_noise(at.loss);
        repeats
            >= if stop == Stop::PrecisionLimit && is_quiet {
                REPEATS_AT_A_MINIMUM
            } else {
                REPEATS_IN_DOUBT
            }
    }

    /// Evaluates the same point once more. Another result overrules any verdict.
    pub fn repeat_evaluation(&mut self) -> Result<(), Halt> {
        let (at, gradient) = (self.state.at, self.evaluator.vectors.take());
        let loss = self.evaluator.evaluate(at.point, gradient);
        let vectors = &mut *self.evaluator.vectors;
        vectors.combine(gradient, [(1.0, gradient), (-1.0, at.gradient)]);
        // Two draws may share a loss. Other gradients at a minimum are rounding error, which a device
        // need not repeat, so only a zero one is compared.
        let stays_zero = at.gradient_norm > 0.0
            || self.state.active_set.is_some()
            || vectors.measure(Reduce::Largest(gradient)) == 0.0;
        vectors.release([gradient]);
        if (loss? - at.loss).abs() <= self.state.monitor.plausible_noise(at.loss) && stays_zero {
            self.state.phase.count_repeat();
        } else {
            self.state.phase =
                Phase::Confirming { verdict: Stop::NoisyLoss.into(), repeats: REPEATS_IN_DOUBT };
        }
        Ok(())
    }
}
