//! When a run hands over from the L-BFGS matrix to a [`Broyden`] matrix, and when it goes back.
//!
//! One count decides both. It starts at 100, each ordinary step takes 1 from it, and each event that
//! the Broyden matrix cannot learn from, or does not pay for, adds to it. The run hands over at 0, and goes back at 100.

use serde::{Deserialize, Serialize};

use super::restart::RestartCause;
use super::{LastStep, RuleContext, SearchHint};
use crate::solver::preconditioner::{Broyden, BroydenForm, Lbfgs, Secant};

/// Short runs are over by then, and `P₀` has settled.
pub(super) const HANDOVER: usize = 100;

/// A handover that has to wait is considered again after this many steps.
const WINDOW: usize = 25;

/// Beyond this many variables the matrix costs more than the pairs do. It then pays only while the loss
/// falls by orders of magnitude. So the handover waits while `−Σ sᵀg` over a window is below the first share of
/// the loss, and the run goes back if that over `HANDOVER` steps is below the second.
const CHEAP_VARIABLES: usize = 600;
const LEAST_GAIN: f64 = 1.0;
const LEAST_KEPT_GAIN: f64 = 0.5;

/// With few variables L-BFGS forgets little, and it follows a curved valley faster, so it gets longer.
const FEW_VARIABLES: usize = 100;
const HANDOVER_WITH_FEW_VARIABLES: usize = 1000;

/// A forced handover still waits for `P₀` to take shape, since the matrix never recovers from a poor one.
const FORCED_HANDOVER: usize = 30;

/// What a new loss adds to the count, and so does descent that only a convergence check found.
/// A loss that changes more often than this is left to L-BFGS, which forgets.
const SETBACK: usize = 60;

/// A matrix whose first step on a new loss is cut to less than this is far too large for it.
const SUITABLE_STEP: f64 = 0.05;

/// `P` is scaled by this when rounding error has stopped a search, since it magnifies that of the gradient.
const NOISE_DAMPING: f64 = 0.25;

/// Whether a long run changes from the L-BFGS matrix to one that keeps what it learns, by self-scaled
/// Broyden updates. `docs/methods.md` describes its two forms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LongMemory {
    /// After 100 iterations (1,000 for up to 100 parameters), if the matrix fits `history_bytes` and the
    /// kernels are the host's. Beyond 600 parameters it serves only while the loss keeps falling by a good part of itself.
    #[default]
    Auto,
    /// After 30 iterations and for good, with any kernels and however often the loss or the active
    /// bounds change. It is an error if the matrix does not fit `history_bytes`.
    Always,
    /// The L-BFGS matrix serves the whole run.
    Never,
}

/// What the settings allow a long run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LongPlan {
    pub mode: LongMemory,
    /// None if no Broyden matrix may be used.
    pub form: Option<BroydenForm>,
}

#[derive(Clone, Debug)]
pub(crate) struct LongRun {
    pub(super) countdown: usize,
    /// `−Σ sᵀg` over the last window, and over this one so far.
    pub(super) decreases: [f64; 2],
    pub(super) matrix: Option<Box<Broyden>>,
    /// None while the matrix is on trial for a new loss.
    pub(super) handover_loss: Option<f64>,
}

impl Default for LongRun {
    fn default() -> Self {
        Self { countdown: HANDOVER, decreases: [0.0; 2], matrix: None, handover_loss: None }
    }
}

impl LongRun {
    /// Whether the run has gone on for long enough to use all the memory that it may.
    pub(super) fn is_due(&self, context: &RuleContext<'_>) -> bool {
        match context.long_plan.mode {
            LongMemory::Auto => {
                self.countdown == 0
                    && (context.vectors.len() > FEW_VARIABLES
                        || context.iterations >= HANDOVER_WITH_FEW_VARIABLES)
            }
            LongMemory::Always => context.iterations >= FORCED_HANDOVER,
            LongMemory::Never => false,
        }
    }

    pub fn has_matrix(&self) -> bool {
        self.matrix.is_some()
    }

    /// The loss has changed between calls. If by more than the matrix has gained, it may be another problem,
    /// and the next step decides whether `P` still suits it.
    pub fn note_new_loss(&mut self, old: f64, new: f64) {
        self.handover_loss.take_if(|start| (new - old).abs() > *start - old);
    }

    /// The next step will follow a direction of the convergence check's.
    pub fn note_missed_descent(&mut self) {
        self.set_back(SETBACK);
        self.matrix.iter_mut().for_each(|matrix| matrix.forget_direction());
    }

    /// The run goes on although rounding error has stopped it.
    pub fn note_noise(&mut self) {
        self.matrix.iter_mut().for_each(|matrix| matrix.scale(NOISE_DAMPING));
    }

    fn set_back(&mut self, steps: usize) {
        self.countdown = (self.countdown + steps).min(HANDOVER);
    }

    /// Counts an ordinary step, with its `−sᵀg`. A gain is measured against `floor`.
    fn count_step(&mut self, decrease: f64, floor: f64, iterations: usize) {
        self.decreases[1] += decrease;
        let [earlier, later] = self.decreases;
        if self.countdown > 0 {
            self.countdown -= 1;
            if self.countdown.is_multiple_of(WINDOW) {
                self.decreases = [later, 0.0];
            }
            if self.countdown == 0 && later < LEAST_GAIN * floor {
                self.countdown = WINDOW;
            }
        } else if iterations.is_multiple_of(HANDOVER) {
            // The first of these periods may be short, so the one before it counts too.
            self.decreases = [later, 0.0];
            if earlier + later < LEAST_KEPT_GAIN * floor {
                self.countdown = HANDOVER;
            }
        }
    }

    /// Counts the last step, and drops a matrix that no longer suits the run or its settings.
    pub(super) fn count(&mut self, context: &RuleContext<'_>, last: Option<&LastStep>) {
        let (plan, before) = (context.long_plan, self.countdown);
        let floor = if context.vectors.len() > CHEAP_VARIABLES { context.loss.abs() } else { 0.0 };
        match last.map(|last| (last, last.break_cause)) {
            Some((_, Some(RestartCause::Changed))) => self.set_back(SETBACK),
            Some((_, Some(_))) => self.set_back(1),
            Some((last, None)) => {
                self.count_step(-last.slope * last.step_length, floor, context.iterations)
            }
            None => {}
        }
        let is_unfit = before.max(self.countdown) == HANDOVER && plan.mode != LongMemory::Always;
        if self.matrix.take_if(|matrix| is_unfit || Some(matrix.form()) != plan.form).is_some() {
            self.handover_loss = None;
        }
    }

    /// Sets the direction `−P g` and releases `last`, unless the direction is left to `lbfgs`.
    pub(super) fn advance(
        &mut self,
        context: &mut RuleContext<'_>,
        lbfgs: &mut Lbfgs,
        last: Option<LastStep>,
    ) -> Option<SearchHint> {
        if self.matrix.is_some()
            && self.handover_loss.is_none()
            && let Some(last) = last.filter(|last| last.break_cause != Some(RestartCause::Changed))
        {
            self.handover_loss = Some(context.loss);
            if last.step_length < SUITABLE_STEP {
                *self = Self::default();
            }
        }
        if self.matrix.is_none() {
            let form = context.long_plan.form.filter(|_| self.is_due(context))?;
            let root = lbfgs.initial_root(context.vectors)?;
            self.handover_loss = Some(context.loss);
            self.matrix = Some(Box::new(Broyden::new(form, root, lbfgs.pairs(context.vectors))));
        }
        let matrix = self.matrix.as_mut()?;
        // `P₀` stays, in case the run goes back.
        if lbfgs.trim(context.vectors, 0) {
            context.vectors.free_spare();
        }
        let gradient = context.vectors.read_all(context.location.gradient);
        let secant = last.map(|last| secant(context, last, &gradient, matrix.has_aimed()));
        let Some(product) = matrix.advance(&gradient, secant) else {
            *self = Self::default();
            return None;
        };
        // A variable on which the loss does not depend is not moved by its neighbours.
        let direction = product
            .iter()
            .zip(gradient)
            .map(|(value, slope)| if slope == 0.0 { 0.0 } else { -value });
        context.vectors.write_all(context.direction, direction.collect());
        if let Some(last) = last {
            context.restarts.count(last.break_cause.unwrap_or(RestartCause::CycleLength));
            context.vectors.release([last.step, last.change]);
        }
        Some(SearchHint { guess: Some(matrix.first_trial()), ..SearchHint::default() })
    }
}

/// `was_aimed` says whether the direction of `last` was `−P g` before any bound changed it.
fn secant(
    context: &mut RuleContext<'_>,
    last: LastStep,
    gradient: &[f64],
    was_aimed: bool,
) -> Secant {
    let vectors = &mut *context.vectors;
    let mut was_blocked = || {
        let [direction, change] =
            [context.direction, last.change].map(|slot| vectors.read_all(slot));
        // Where `y` differs from `g`, the gradient before the step was not 0.
        (0..gradient.len()).any(|i| direction[i] == 0.0 && change[i] != gradient[i])
    };
    if was_aimed
        && last.break_cause.is_none()
        && !(context.location.free.is_some() && was_blocked())
    {
        return Secant::Along { step_length: last.step_length, decrease: last.decrease };
    }
    // If the loss has changed since, both ends of this step still belong to the old one.
    Secant::Other { step: vectors.read_all(last.step), change: vectors.read_all(last.change) }
}
