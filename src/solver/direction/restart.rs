//! When a cycle of conjugate directions ends:
//!
//! ```text
//! |g₋ᵀP g| ≥ ν gᵀP g            Powell (1977), inequality 4.1
//! ‖x − c‖ < η ‖x₋ − c‖          Kim (2024), where c is the point at which the cycle began
//! ```
//!
//! or after a number of steps, or when a line search gains nothing (Nash).

use serde::{Deserialize, Serialize};

use super::{LastStep, RuleContext};
use crate::solver::vector::{Slot, Vectors};

/// A reason to end a cycle. Rules combine: the first that holds restarts the method.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Restart {
    /// After this many steps, at least 1.
    Every(usize),
    /// After as many steps as there are variables.
    EveryN,
    /// When `|g₋ᵀP g| ≥ threshold · gᵀP g`, for a threshold between 0 and 1. Powell takes 0.2.
    Orthogonality(f64),
    /// Nash's rule: when a search lowers the loss by no more than rounding.
    NoProgress,
    /// Kim's rule: when a step shrinks the distance from the cycle's centre below this ratio, which
    /// is above 0 and at most 1. Kim takes 1.
    Distance(f64),
}

/// How many restarts each cause brought about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Restarts {
    /// [`Restart::Orthogonality`].
    pub orthogonality: usize,
    /// [`Restart::Every`] or [`Restart::EveryN`], or an update of a [long run's](crate::LongMemory) matrix.
    pub cycle_length: usize,
    /// The step ended too far from the line's minimum for conjugacy to hold.
    pub inexact_step: usize,
    /// The search refused the step that the L-BFGS matrix proposed.
    pub refused_step: usize,
    /// The conjugate direction was not downhill enough.
    pub not_downhill: usize,
    /// [`Restart::NoProgress`], a failed search, or a check that the minimum is real.
    pub no_progress: usize,
    /// [`Restart::Distance`].
    pub distance: usize,
    /// A variable met or left a bound.
    pub bounds: usize,
    /// The loss or the parameters changed between calls.
    pub changed: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RestartCause {
    Orthogonality,
    CycleLength,
    InexactStep,
    RefusedStep,
    NotDownhill,
    NoProgress,
    Distance,
    Bounds,
    Changed,
}

impl Restarts {
    /// The sum over all causes.
    pub fn total(&self) -> usize {
        self.by_cause().iter().map(|(_, count)| count).sum()
    }

    pub(crate) fn by_cause(&self) -> [(&'static str, usize); 9] {
        [
            ("orthogonality", self.orthogonality),
            ("cycle length", self.cycle_length),
            ("inexact step", self.inexact_step),
            ("refused step", self.refused_step),
            ("not downhill", self.not_downhill),
            ("no progress", self.no_progress),
            ("distance", self.distance),
            ("bounds", self.bounds),
            ("changed", self.changed),
        ]
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.orthogonality += other.orthogonality;
        self.cycle_length += other.cycle_length;
        self.inexact_step += other.inexact_step;
        self.refused_step += other.refused_step;
        self.not_downhill += other.not_downhill;
        self.no_progress += other.no_progress;
        self.distance += other.distance;
        self.bounds += other.bounds;
        self.changed += other.changed;
    }

    pub(crate) fn count(&mut self, cause: RestartCause) {
        *match cause {
            RestartCause::Orthogonality => &mut self.orthogonality,
            RestartCause::CycleLength => &mut self.cycle_length,
            RestartCause::InexactStep => &mut self.inexact_step,
            RestartCause::RefusedStep => &mut self.refused_step,
            RestartCause::NotDownhill => &mut self.not_downhill,
            RestartCause::NoProgress => &mut self.no_progress,
            RestartCause::Distance => &mut self.distance,
            RestartCause::Bounds => &mut self.bounds,
            RestartCause::Changed => &mut self.changed,
        } += 1;
    }
}

/// The state of the restart rules.
#[derive(Clone, Debug, Default)]
pub(super) struct Cycle {
    /// Steps taken in this cycle: Powell's `k − t`.
    pub length: usize,
    /// Kim's centre, and the distance from it after the last step.
    pub centre: Option<(Slot, f64)>,
}

impl Cycle {
    /// Counts a step and applies every rule that does not need the preconditioner.
    pub fn after(
        &mut self,
        context: &mut RuleContext<'_>,
        last: Option<&LastStep>,
    ) -> Option<RestartCause> {
        let turned_back = self.has_turned_back(context);
        let last = last?;
        self.length += 1;
        let applies = |rule: &Restart| match *rule {
            Restart::Every(steps) if self.length >= steps => Some(RestartCause::CycleLength),
            Restart::EveryN if self.length >= context.vectors.len() => {
                Some(RestartCause::CycleLength)
            }
            Restart::NoProgress if !last.has_decreased => Some(RestartCause::NoProgress),
            Restart::Distance(_) if turned_back => Some(RestartCause::Distance),
            _ => None,
        };
        last.break_cause.or_else(|| context.rules.iter().find_map(applies))
    }

    fn has_turned_back(&mut self, context: &mut RuleContext<'_>) -> bool {
        let Some(&Restart::Distance(ratio)) =
            context.rules.iter().find(|rule| matches!(rule, Restart::Distance(_)))
        else {
            return false;
        };
        let (vectors, point) = (&mut *context.vectors, context.location.point);
        let turned_back = self.centre.as_mut().map(|(centre, last_distance)| {
            let offset = vectors.take();
            vectors.combine(offset, [(1.0, point), (-1.0, *centre)]);
            let squared = vectors.dot(offset, offset);
            vectors.release([offset]);
            let distance = vectors.get(squared).sqrt();
            distance < ratio * std::mem::replace(last_distance, distance)
        });
        if turned_back != Some(false) {
            let centre = self.centre.map_or_else(|| vectors.take(), |(centre, _)| centre);
            vectors.combine(centre, [(1.0, point)]);
            self.centre = Some((centre, 0.0));
        }
        turned_back == Some(true)
    }

    pub fn release(self, vectors: &mut Vectors) {
        vectors.release(self.centre.map(|(centre, _)| centre));
    }
}

/// Powell's test (4.1): on a quadratic successive gradients are orthogonal in `P`, so a
/// large `overlap = g₋ᵀP g` beside `norm = gᵀP g` means that the cycle has nothing left to give.
pub(super) fn lost_orthogonality(
    rules: &[Restart],
    overlap: f64,
    norm: f64,
) -> Option<RestartCause> {
    let holds = |rule: &Restart| matches!(*rule, Restart::Orthogonality(threshold) if overlap.abs() >= threshold * norm);
    rules.iter().any(holds).then_some(RestartCause::Orthogonality)
}
