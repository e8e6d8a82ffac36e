//! The run of one row: the solver in a coroutine, which is suspended at each evaluation.

use std::sync::Arc;
use std::time::Instant;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use crate::error::Error;
use crate::failure_note;
use crate::optimizer::flatten::Layout;
use crate::solver::active_set::BoxLimits;
use crate::solver::vector::{Slot, Vectors};
use crate::solver::{Call, ConjugateGradientConfig, Finish, Problem, Report, Solver};

/// Only the pages that a run touches take memory, which are a few.
const STACK_BYTES: usize = 1 << 20;

/// What all rows have in common.
pub(super) struct Settings {
    pub config: ConjugateGradientConfig,
    /// Of one row.
    pub layout: Layout,
    pub began: Instant,
}

/// A row's share of one call of the closure.
#[derive(Default)]
pub(super) struct Evaluation {
    pub loss: f64,
    /// None if the losses are not in the autodiff graph.
    pub gradient: Option<Vec<f64>>,
    pub failure_note: Option<String>,
}

pub(super) type Reply = Result<Evaluation, Error>;

/// Where a row ended, unless its start was not usable, and its report.
pub(super) type RowEnd = (Option<Vec<f64>>, Report);

/// It yields each point that it wants evaluated.
pub(super) struct RowRun(Coroutine<Reply, Vec<f64>, RowEnd>);

pub(super) fn new_stack() -> Result<DefaultStack, Error> {
    DefaultStack::new(STACK_BYTES)
        .map_err(|fault| Error::Evaluation(format!("there is no memory for a row's run: {fault}")))
}

impl RowRun {
    /// It begins at the first [`Self::resume`], whose reply is ignored.
    pub fn new(
        stack: DefaultStack,
        settings: Arc<Settings>,
        limits: Option<BoxLimits>,
        start: Vec<f64>,
    ) -> Self {
        Self(Coroutine::with_stack(stack, move |yielder, _| {
            let Settings { config, layout, began } = &*settings;
            // The time budget is that of the whole call.
            let mut config = config.clone();
            config.time_budget = config.time_budget.map(|it| it.saturating_sub(began.elapsed()));
            let mut solver = Solver::new(Vectors::new(layout.len(), layout.dtype(), None));
            let mut problem = RowProblem { yielder, layout, start, has_gradients: false };
            let Finish { mut report, at } =
                solver.run(&mut problem, &Call::to_the_end(&config, limits.as_ref()));
            let end = at.map(|at| solver.vectors.read_all(at.point));
            if let Some((limits, end)) = limits.as_ref().zip(end.as_ref()) {
                report.active_bounds = layout.active_bounds(limits, end);
            }
            (end, report)
        }))
    }

    pub fn resume(&mut self, reply: Reply) -> CoroutineResult<Vec<f64>, RowEnd> {
        self.0.resume(reply)
    }

    /// Of a run that has ended.
    pub fn into_stack(self) -> DefaultStack {
        self.0.into_stack()
    }
}

struct RowProblem<'a> {
    yielder: &'a Yielder<Reply, Vec<f64>>,
    layout: &'a Layout,
    start: Vec<f64>,
    has_gradients: bool,
}

impl Problem for RowProblem<'_> {
    fn start(&mut self, vectors: &mut Vectors, point: Slot) {
        vectors.write_all(point, self.start.clone());
    }

    fn evaluate(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        gradient: Slot,
    ) -> Result<f64, Error> {
        let found = self.yielder.suspend(vectors.read_all(point))?;
        failure_note::set(found.failure_note);
        self.has_gradients |= found.gradient.is_some();
        vectors.write_all(gradient, found.gradient.unwrap_or_else(|| vec![0.0; self.start.len()]));
        Ok(found.loss)
    }

    fn epsilon(&self) -> f64 {
        self.layout.epsilon()
    }

    fn name(&self, index: usize) -> String {
        self.layout.name(index)
    }

    fn has_gradients(&self) -> bool {
        self.has_gradients
    }
}
