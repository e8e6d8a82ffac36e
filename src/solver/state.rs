//! What the solver keeps between calls.

use super::active_set::ActiveSet;
use super::convergence::{Drift, Monitor};
use super::direction::{DirectionRule, LastStep, Method, SearchHint};
use super::iterate::Iterate;
use super::phase::Phase;
use super::preconditioner::Location;
use super::problem::Evaluated;
use super::report::Report;
use super::vector::{Slot, Vectors};

/// All that the solver knows, besides the contents of its vectors.
#[derive(Clone, Debug)]
pub(crate) struct State {
    /// The method that the run was set to use, with or without a preconditioner from the problem.
    pub method: (Method, bool),
    pub at: Iterate,
    pub active_set: Option<ActiveSet>,
    pub direction: Slot,
    pub rule: DirectionRule,
    /// Whether the default method has taken over from a stalled one.
    pub rescued: bool,
    /// The last step, until the rule has turned it into a direction.
    pub last: Option<LastStep>,
    /// Set while `direction` has yet to yield a step.
    pub hint: Option<SearchHint>,
    pub monitor: Monitor,
    pub phase: Phase,
    pub drift: Option<Drift>,
    /// A probe of a check, or an iterate that was left for a higher one, while it is below `at`.
    /// A checkpoint does not store it.
    pub lowest: Option<LowestPoint>,
    pub iterations: usize,
    pub evaluations: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LowestPoint {
    pub point: Slot,
    pub gradient: Slot,
    pub loss: f64,
}

impl LowestPoint {
    /// Copies this point into `kept`, unless that holds a lower one.
    pub fn offer(self, kept: &mut Option<Self>, vectors: &mut Vectors) {
        if kept.is_none_or(|kept| self.loss < kept.loss) {
            let kept = kept.get_or_insert_with(|| Self {
                point: vectors.take(),
                gradient: vectors.take(),
                ..self
            });
            kept.loss = self.loss;
            vectors.combine(kept.point, [(1.0, self.point)]);
            vectors.combine(kept.gradient, [(1.0, self.gradient)]);
        }
    }
}

impl State {
    /// Forgets the lowest point unless it is below `at` by more than `noise`.
    pub(super) fn drop_lowest_within(&mut self, vectors: &mut Vectors, noise: f64) {
        let passed = self.lowest.take_if(|lowest| lowest.loss >= self.at.loss - noise);
        vectors.release(passed.iter().flat_map(|lowest| [lowest.point, lowest.gradient]));
    }

    pub(super) fn free_gradient(&self) -> Slot {
        self.active_set.map_or(self.at.gradient, |active_set| active_set.gradient)
    }

    pub(super) fn location(&self) -> Location {
        let free = self.active_set.map(|active_set| active_set.free);
        Location { point: self.at.point, gradient: self.free_gradient(), free }
    }

    pub(super) fn drop_hint(&mut self, vectors: &mut Vectors) {
        vectors.release(self.hint.take().and_then(|hint| hint.second_axis));
    }

    /// Forgets the last step, and the direction that was made of it.
    pub(super) fn drop_step(&mut self, vectors: &mut Vectors) {
        self.drop_hint(vectors);
        vectors.release(self.last.take().iter().flat_map(|last| [last.step, last.change]));
    }

    pub(super) fn replace_rule(&mut self, vectors: &mut Vectors, rule: DirectionRule) {
        self.drop_step(vectors);
        std::mem::replace(&mut self.rule, rule).release(vectors);
    }
}

/// The solver: its vectors, and its state once it has evaluated a finite start.
#[derive(Clone)]
pub(crate) struct Solver {
    pub vectors: Vectors,
    pub state: Option<State>,
}

/// What a call leaves behind.
pub(crate) struct Finish {
    pub report: Report,
    /// The point that the report describes; none if the start was not usable.
    pub at: Option<Evaluated>,
}

impl Solver {
    pub fn new(vectors: Vectors) -> Self {
        Self { vectors, state: None }
    }
}
