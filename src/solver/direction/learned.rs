//! The default method: Beale–Powell restarts, with a preconditioner `P` that is updated at them.
//!
//! ```text
//! d = −H g,   H = (I − s yᵀ/sᵀy) P (I − y sᵀ/sᵀy) + s sᵀ/sᵀy
//! ```
//!
//! `P` is fixed within a cycle, and `H` is its BFGS update by the newest pair alone. After an exact line
//! search this is preconditioned conjugate gradients (Powell 1977, equations 3.9 to 3.12); after any
//! step with `sᵀy > 0` it is a descent direction. At a restart the cycle's pairs are applied to `P`.
//! In a [long run](super::long_run) every cycle is one step long.
//! `docs/methods.md` has the pseudocode, and the sources of all references in this crate.

use super::long_run::LongRun;
use super::restart::{Cycle, RestartCause, lost_orthogonality};
use super::{LastStep, RuleContext, SearchHint, line_reductions};
use crate::solver::line_search::ACCURATE_SLOPE;
use crate::solver::preconditioner::{Lbfgs, LineSearchFeedback};
use crate::solver::vector::Vectors;

#[derive(Clone, Debug)]
pub(crate) struct Learned {
    pub(super) preconditioner: Lbfgs,
    pub(super) cycle: Cycle,
    pub(super) long_run: LongRun,
}

impl Learned {
    pub fn new(preconditioner: Lbfgs, long_run: LongRun) -> Self {
        Self { preconditioner, cycle: Cycle::default(), long_run }
    }

    pub(super) fn release(self, vectors: &mut Vectors) {
        self.preconditioner.release(vectors);
        self.cycle.release(vectors);
    }

    /// Keeps at most `count` pairs. The last of a run that has stalled are mostly rounding error.
    pub fn keep_oldest(&mut self, vectors: &mut Vectors, count: usize) {
        self.preconditioner.keep_oldest(vectors, count);
        self.cycle.length = 0;
    }

    pub(super) fn advance(
        &mut self,
        mut context: RuleContext<'_>,
        last: Option<LastStep>,
    ) -> SearchHint {
        self.long_run.count(&context, last.as_ref());
        if let Some(hint) = self.long_run.advance(&mut context, &mut self.preconditioner, last) {
            return hint;
        }
        let drops_stale_pairs = context.adapts_history_size && !self.long_run.is_due(&context);
        let cause = self.cycle.after(&mut context, last.as_ref());
        let (vectors, gradient, direction) =
            (context.vectors, context.location.gradient, context.direction);
        self.preconditioner.adopt_plan(context.plan, context.iterations == 0, context.history_size);
        let had_scale = self.preconditioner.has_scale();
        let newest = self.preconditioner.push_pair(
            vectors,
            gradient,
            last.map(|last| (last.step, last.change)),
        );

        // θ = sᵀg / sᵀy: the minimum of the line lay this share of the step behind its end.
        let overshoot = newest.map(|newest| newest.slope / newest.curvature);
        let is_accurate =
            overshoot.is_some_and(|theta| theta.abs() <= ACCURATE_SLOPE * (1.0 - theta).abs());
        let feedback = last
            .zip(overshoot)
            .filter(|(last, _)| last.break_cause.is_none())
            .map(|(last, theta)| LineSearchFeedback {
                best_step: had_scale.then_some(last.step_length * (1.0 - theta)),
                decrease: last.decrease,
            })
            .unwrap_or_default();

        // A cycle with a preconditioner whose steps are refused would pay two evaluations for each of them.
        let was_refused = context.accepts_guess && last.is_some_and(|last| last.step_length != 1.0);
        let mut cause = cause
            .or((last.is_some() && !is_accurate).then_some(RestartCause::InexactStep))
            .or(was_refused.then_some(RestartCause::RefusedStep));
        let goes_on = cause.is_none() && last.is_some();
        if !goes_on {
            self.preconditioner.update(vectors, newest, feedback);
        }
        // Bounds will change the direction, so then only Powell's test can look ahead.
        let reductions = line_reductions(context.location, direction);
        let ahead = if context.location.free.is_none() {
            &reductions
        } else {
            &reductions[..usize::from(goes_on)]
        };
        let coefficient = self.preconditioner.two_loop(vectors, gradient, direction, ahead);

        if let (true, Some(newest), Some(theta)) = (goes_on, newest, overshoot) {
            // Powell's test, on the gradient at the line's minimum, q = g − θy. Since
            // P q = −d − c s and H y = s, its products follow from the slope of d alone.
            let with_gradient = -vectors.measure(reductions[0]) - coefficient * newest.slope;
            let with_change = newest.slope - coefficient * newest.curvature;
            cause = lost_orthogonality(
                context.rules,
                with_gradient - with_change,
                with_gradient - theta * with_change,
            );
            if cause.is_some() {
                self.preconditioner.update(vectors, Some(newest), feedback);
            }
        }
        if let Some(cause) = cause {
            context.restarts.count(cause);
            self.cycle.length = 0;
        }
        let useful = if drops_stale_pairs {
            self.preconditioner.useful_history_size(vectors.len())
        } else {
            usize::MAX
        };
        self.preconditioner.trim(vectors, context.history_size.min(useful));
        let has_scale = self.preconditioner.has_scale();
        SearchHint {
            guess: has_scale.then_some(1.0),
            is_fresh: !has_scale,
            ..SearchHint::default()
        }
    }
}
