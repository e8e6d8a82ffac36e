//! The one iteration loop, with its stop rules, bounds and report.

pub(crate) mod active_set;
mod config;
mod convergence;
pub(crate) mod direction;
mod evaluator;
mod iterate;
mod line;
pub(crate) mod line_search;
mod messages;
mod phase;
pub(crate) mod preconditioner;
mod record;
mod report;
mod run;
mod stall;
mod start;
mod step;
pub(crate) mod vector;

use std::ops::ControlFlow;

use crate::error::Error;
use active_set::ActiveSet;
pub use config::{ConjugateGradientConfig, Kernels};
#[cfg(feature = "fit")]
pub(crate) use config::{POWELLS_RULES, WOLFE};
use convergence::{Drift, Monitor};
use direction::{DirectionRule, LastStep, Method, SearchHint};
use iterate::Iterate;
use phase::Phase;
use preconditioner::{Location, Precondition};
pub use report::{ActiveBound, Progress, Report, Stop};
pub(crate) use run::Call;
use vector::{Slot, Vectors};

/// A reason to stop, and what was seen, if there is more to say than the reason does.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    stop: Stop,
    detail: Option<String>,
}

impl From<Stop> for Verdict {
    fn from(stop: Stop) -> Self {
        Self { stop, detail: None }
    }
}

/// Why a call ends.
#[derive(Debug)]
pub(crate) enum Halt {
    Verdict(Verdict),
    Error(Error),
}

impl From<Verdict> for Halt {
    fn from(verdict: Verdict) -> Self {
        Self::Verdict(verdict)
    }
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Self {
        Self::Verdict(stop.into())
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The function to minimize, over flat vectors.
pub(crate) trait Problem {
    /// Writes the starting point.
    fn start(&mut self, vectors: &mut Vectors, point: Slot);

    /// Returns the loss at `point`, and writes its gradient.
    fn evaluate(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        gradient: Slot,
    ) -> Result<f64, Error>;

    /// Whether the problem has more to learn about itself from evaluating the start again.
    fn needs_pass(&self) -> bool {
        false
    }

    /// The rounding unit of the parameters.
    fn epsilon(&self) -> f64;

    /// What the user calls the variable at `index`.
    fn name(&self, index: usize) -> String;

    /// Whether any evaluation has given a gradient.
    fn has_gradients(&self) -> bool {
        true
    }

    /// Whether [`Self::loss`] is cheaper than [`Self::evaluate`].
    fn has_loss(&self) -> bool {
        false
    }

    /// The loss alone; only asked of a problem that [has one](Self::has_loss).
    fn loss(&mut self, _vectors: &mut Vectors, _point: Slot) -> Result<f64, Error> {
        Err(Error::Evaluation("the problem has no loss-only function".into()))
    }

    /// The rounding error of the loss near the current point, where the problem knows it.
    fn noise(&self) -> f64 {
        0.0
    }

    fn preconditioner(&mut self) -> Option<&mut dyn Precondition> {
        None
    }

    fn observe(
        &mut self,
        _vectors: &mut Vectors,
        _at: Evaluated,
        _progress: &Progress,
    ) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }
}

/// The slots of a point and of its gradient. The latter is the one that the problem wrote.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Evaluated {
    pub point: Slot,
    pub gradient: Slot,
}

/// All that the solver knows, besides the contents of its vectors.
#[derive(Clone, Debug)]
pub(crate) struct State {
    /// The method that the run was set to use, with or without a preconditioner from the problem.
    method: (Method, bool),
    at: Iterate,
    active_set: Option<ActiveSet>,
    direction: Slot,
    rule: DirectionRule,
    /// Whether the default method has taken over from a stalled one.
    rescued: bool,
    /// The last step, until the rule has turned it into a direction.
    last: Option<LastStep>,
    /// Set while `direction` has yet to yield a step.
    hint: Option<SearchHint>,
    monitor: Monitor,
    phase: Phase,
    drift: Option<Drift>,
    iterations: usize,
    evaluations: usize,
}

impl State {
    fn free_gradient(&self) -> Slot {
        self.active_set.map_or(self.at.gradient, |active_set| active_set.gradient)
    }

    fn location(&self) -> Location {
        let free = self.active_set.map(|active_set| active_set.free);
        Location { point: self.at.point, gradient: self.free_gradient(), free }
    }

    fn drop_hint(&mut self, vectors: &mut Vectors) {
        vectors.release(self.hint.take().and_then(|hint| hint.second_axis));
    }

    fn replace_rule(&mut self, vectors: &mut Vectors, rule: DirectionRule) {
        self.drop_hint(vectors);
        vectors.release(self.last.take().iter().flat_map(|last| [last.step, last.change]));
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
