//! The end of a run: the audit, what comes of it, and the check that the loss is not random.

use super::audit::{Audit, Finding};
use super::run::Run;
use super::{Halt, State, Stop, Verdict};
use crate::direction::{DirectionRule, Learned, Method, RestartCause, SearchHint};
use crate::preconditioner::{InitialDiagonal, Lbfgs};
use crate::vector::Reduce;

/// How often the loss must repeat itself before a stop is put down to anything but noise. A random
/// closure with few outcomes can fake a zero gradient for several draws, but hardly a whole descent.
const REPEATS_AT_A_MINIMUM: usize = 2;
const REPEATS_IN_DOUBT: usize = 16;

/// Pairs of vectors that an audit needs besides those of its model.
const AUDIT_PAIRS: usize = 2;

impl Run<'_, '_> {
    /// The method gets no further. The default takes over from any other, since a weak method that
    /// cannot go on is no evidence of a minimum; after that the audit is due.
    pub fn stall(&mut self) {
        if matches!(self.state.rule, DirectionRule::Conjugate(_)) {
            self.state.monitor.begin_again();
            self.start_afresh(InitialDiagonal::Relative);
        } else if self.state.verdict.is_none() || !self.retry() {
            self.state.repeats = Some(0);
        }
    }

    /// Before a failure stands, other metrics get their turn: one that scales each variable by its
    /// size leaves those on a kink or an edge at 0 alone. Returns whether one was left.
    fn retry(&mut self) -> bool {
        self.state
            .monitor
            .next_initial_diagonal()
            .map(|initial| self.start_afresh(initial))
            .is_some()
    }

    fn start_afresh(&mut self, initial: InitialDiagonal) {
        let preconditioner = Lbfgs::new(self.evaluator.vectors, initial, self.state.at.point);
        self.take_over(preconditioner);
        self.evaluator.report.restarts.count(RestartCause::NoProgress);
    }

    /// Ends a stalled run with a verdict, unless the audit finds a way on.
    pub fn conclude(&mut self) -> Result<(), Halt> {
        self.state.repeats.get_or_insert(0);
        if self.state.verdict.is_none() && self.state.audit.is_none() {
            if self.state.monitor.has_run_away(&self.state.at) {
                self.state.verdict = Some(Stop::Unbounded.into());
            } else {
                // The audit takes the room of a metric that has failed.
                let preconditioner = Lbfgs::new(
                    self.evaluator.vectors,
                    InitialDiagonal::Identity,
                    self.state.at.point,
                );
                self.take_over(preconditioner);
                self.state.audit = Some(Audit::new(true));
            }
        }
        self.audit()?;
        let Some(verdict) = self.state.verdict.clone().filter(|_| self.state.repeats.is_some())
        else {
            return Ok(());
        };
        let State { at, monitor, .. } = &*self.state;
        let is_sure = verdict.stop == Stop::PrecisionLimit
            && monitor.rounding.loss <= monitor.plausible_noise(at.loss);
        let needed = if is_sure { REPEATS_AT_A_MINIMUM } else { REPEATS_IN_DOUBT };
        while *self.state.repeats.get_or_insert(0) < needed {
            if !self.repeats_itself()? {
                (self.state.verdict, self.state.repeats) =
                    (Some(Stop::NoisyLoss.into()), Some(REPEATS_IN_DOUBT));
                return Err(Stop::NoisyLoss.into());
            }
            self.state.repeats = self.state.repeats.map(|repeats| repeats + 1);
        }
        Err(verdict.into())
    }

    /// Finishes the audit that is under way, if one is, and acts on its finding.
    pub fn audit(&mut self) -> Result<(), Halt> {
        let Some(mut audit) = self.state.audit.take() else { return Ok(()) };
        let history_size = self.history_size().saturating_sub(AUDIT_PAIRS).max(1);
        let (finding, rounding) = match audit.run(self.evaluator, self.state, history_size) {
            Ok(found) => found,
            Err(halt) => {
                self.state.audit = Some(audit);
                return Err(halt);
            }
        };
        audit.release(self.evaluator.vectors);
        if self.state.repeats.is_some() {
            self.state.monitor.note_audit(self.state.at.loss, rounding);
        }
        match finding {
            Finding::Nothing => {
                let State { drift, at, monitor, .. } = self.state;
                drift
                    .iter_mut()
                    .for_each(|drift| drift.catch_up(self.evaluator.vectors, at, monitor));
            }
            Finding::Verdict(verdict) => {
                let is_obstacle =
                    matches!(verdict.stop, Stop::NotSmooth | Stop::DomainEdge | Stop::Stalled);
                self.stop_with(verdict);
                if is_obstacle && self.state.at.gradient_norm > 0.0 && self.retry() {
                    self.state.repeats = None;
                }
            }
            Finding::Lead(step_length, preconditioner) => {
                self.take_over(preconditioner);
                self.state.hint =
                    Some(SearchHint { guess: Some(step_length), ..SearchHint::default() });
                self.state.repeats = None;
                self.evaluator.report.restarts.count(RestartCause::NoProgress);
            }
        }
        Ok(())
    }

    pub fn stop_with(&mut self, verdict: Verdict) {
        self.state.verdict = Some(verdict);
        self.state.repeats.get_or_insert(0);
    }

    /// The default method goes on in `preconditioner`, whichever was chosen.
    fn take_over(&mut self, preconditioner: Lbfgs) {
        let state = &mut *self.state;
        state.replace_rule(
            self.evaluator.vectors,
            DirectionRule::Learned(Learned::new(preconditioner)),
        );
        state.rescued = state.method.0 != Method::LearnedBealePowell;
    }

    fn repeats_itself(&mut self) -> Result<bool, Halt> {
        let (at, gradient) = (self.state.at, self.evaluator.vectors.take());
        let loss = self.evaluator.evaluate(at.point, gradient);
        let vectors = &mut *self.evaluator.vectors;
        vectors.combine(gradient, [(1.0, gradient), (-1.0, at.gradient)]);
        // Two draws may share a loss. Other gradients at a minimum are rounding, which a device
        // need not repeat, so only a zero one is compared.
        let stays_zero = at.gradient_norm > 0.0
            || self.state.active_set.is_some()
            || vectors.measure(Reduce::Largest(gradient)) == 0.0;
        vectors.release([gradient]);
        Ok((loss? - at.loss).abs() <= self.state.monitor.plausible_noise(at.loss) && stays_zero)
    }
}
