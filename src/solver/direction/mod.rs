//! Where to search next.
//!
//! Notation: `g` is the gradient, `d` the direction, `s` the last step, `y` the change of gradient
//! over it, and `P` the preconditioner.

mod beta;
mod conjugate;
mod learned;
pub(crate) mod long_run;
mod record;
pub(crate) mod restart;

use serde::{Deserialize, Serialize};

use super::preconditioner::{FactorPlan, Location, Precondition, StepKind};
use super::vector::{Reduce, Slot, Vectors};
use crate::error::Error;
pub(crate) use conjugate::Conjugate;
pub(crate) use learned::Learned;
pub use long_run::LongMemory;
pub(crate) use long_run::{LongPlan, LongRun};
pub(crate) use restart::RestartCause;
pub use restart::{Restart, Restarts};

/// The rule for the search direction. `docs/methods.md` gives each formula and when to choose it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Method {
    /// Beale–Powell restarts, with a preconditioner that is learned at them: an L-BFGS matrix, and in a
    /// [long run](LongMemory) a self-scaled Broyden matrix. Given a
    /// [`Preconditioner`](crate::Preconditioner), it is [`Self::BealePowell`] with that preconditioner.
    #[default]
    LearnedBealePowell,
    /// The three-term method of section 4 of Powell (1977), to the letter.
    BealePowell,
    /// `β = gᵀg / g₋ᵀg₋`
    FletcherReeves,
    /// `β = gᵀy / g₋ᵀg₋`
    PolakRibiere,
    /// Polak–Ribière's `β`, or 0 if that is negative.
    PolakRibierePlus,
    /// `β = gᵀy / dᵀy`, also known as Beale–Sorenson.
    HestenesStiefel,
    /// `β = gᵀg / dᵀy`
    DaiYuan,
    /// `β = (y − 2 d yᵀy / dᵀy)ᵀg / dᵀy`
    HagerZhang,
    /// Polak–Ribière's `β`, kept within ± Fletcher–Reeves's.
    Hybrid,
    /// `β = 0`: a baseline.
    SteepestDescent,
    /// Miele and Cantrell's method: the lowest point in the plane of the gradient and the last step.
    MemoryGradient,
}

/// The last step. Its two vectors pass to the direction rule, which releases them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LastStep {
    /// `s`
    pub step: Slot,
    /// `y`
    pub change: Slot,
    /// The multiple of `d` that was taken.
    pub step_length: f64,
    /// `dᵀg` before the step.
    pub slope: f64,
    /// Whether the loss fell by more than rounding.
    pub has_decreased: bool,
    /// How far it fell, if rounding leaves that three digits.
    pub decrease: Option<f64>,
    /// Why the next direction cannot be conjugate to this step, if it cannot.
    pub break_cause: Option<RestartCause>,
}

/// How to search along the direction just set.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SearchHint {
    /// The first step to try, if the rule has an idea.
    pub guess: Option<f64>,
    /// Whether no step should go beyond the guess.
    pub capped: bool,
    /// Whether the guess is the Newton step of a model that the problem supplied.
    pub is_newton: bool,
    /// The memory gradient method's second axis, which the solver releases.
    pub second_axis: Option<Slot>,
    /// Whether the direction is `−P g`, with nothing of earlier steps in it.
    pub is_fresh: bool,
}

/// What a search needs to know of a direction: `gᵀd`, `Σ |g d|`, `Σ |g x|`, `max |d|` and `max |d / x|`.
pub(crate) fn line_reductions(
    Location { point, gradient, .. }: Location,
    direction: Slot,
) -> [Reduce; 5] {
    [
        Reduce::Dot(gradient, direction),
        Reduce::AbsDot(gradient, direction),
        Reduce::AbsDot(gradient, point),
        Reduce::Size(direction),
        Reduce::LargestRatio(direction, point),
    ]
}

/// The inputs and outputs of a direction rule.
pub(crate) struct RuleContext<'a> {
    pub vectors: &'a mut Vectors,
    pub location: Location,
    pub loss: f64,
    /// Holds the last direction, and receives the next.
    pub direction: Slot,
    pub rules: &'a [Restart],
    pub restarts: &'a mut Restarts,
    /// How many pairs the L-BFGS matrix may keep.
    pub history_size: usize,
    /// Whether it keeps fewer when the older ones are of no use.
    pub adapts_history_size: bool,
    pub plan: &'a FactorPlan,
    pub long_plan: LongPlan,
    /// Steps taken in the whole run.
    pub iterations: usize,
    /// Whether the search takes its first trial when that is good enough.
    pub accepts_guess: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum DirectionRule {
    Learned(Learned),
    Conjugate(Conjugate),
}

impl DirectionRule {
    /// Sets the next direction. None means that the preconditioner finds the point to be the minimum.
    pub fn advance(
        &mut self,
        context: RuleContext<'_>,
        last: Option<LastStep>,
        preconditioner: Option<&mut dyn Precondition>,
    ) -> Result<Option<SearchHint>, Error> {
        let rule = match self {
            Self::Learned(rule) => return Ok(Some(rule.advance(context, last))),
            Self::Conjugate(rule) => rule,
        };
        let Some(preconditioner) = preconditioner else {
            let gradient = context.location.gradient;
            return Ok(Some(rule.advance(context, last, gradient, StepKind::Unscaled)));
        };
        let RuleContext { vectors, location, .. } = context;
        let preconditioned = vectors.take();
        let hint = match preconditioner.apply(vectors, location, preconditioned) {
            Ok(kind) if kind != StepKind::Negligible => Ok(Some(rule.advance(
                RuleContext { vectors, ..context },
                last,
                preconditioned,
                kind,
            ))),
            outcome => {
                vectors.release(last.iter().flat_map(|last| [last.step, last.change]));
                outcome.map(|_| None)
            }
        };
        vectors.release([preconditioned]);
        hint
    }

    /// The default method's state for a long run.
    pub fn long_run(&mut self) -> Option<&mut LongRun> {
        match self {
            Self::Learned(rule) => Some(&mut rule.long_run),
            Self::Conjugate(_) => None,
        }
    }

    pub fn release(self, vectors: &mut Vectors) {
        match self {
            Self::Learned(rule) => rule.release(vectors),
            Self::Conjugate(rule) => rule.release(vectors),
        }
    }
}
