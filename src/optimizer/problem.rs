//! A module and its objective, as the solver's flat problem.

use std::ops::ControlFlow;

use burn::module::Module;

use super::batch_norm::RunningStatistics;
use super::flatten::Layout;
use super::objective::Objective;
use crate::error::Error;
use crate::solver::preconditioner::{Precondition, UserPreconditioner};
use crate::solver::vector::{Slot, Vectors};
use crate::solver::{Evaluated, Problem, Progress};

pub(super) struct ModuleProblem<'a, M> {
    pub module: M,
    pub layout: Layout,
    pub objective: &'a mut dyn Objective<M>,
    pub preconditioner: Option<UserPreconditioner<'a>>,
    pub statistics: Option<RunningStatistics>,
    pub noise: f64,
}

/// `module` at an evaluated point, with the running statistics that belong there.
pub(super) fn model_at<M: Module>(
    module: &M,
    layout: &Layout,
    statistics: Option<&RunningStatistics>,
    vectors: &mut Vectors,
    Evaluated { point, gradient }: Evaluated,
) -> M {
    let copy = statistics.map_or_else(|| module.clone(), |known| known.at(module, gradient));
    layout.write(copy, vectors, point, true)
}

impl<M: Module> ModuleProblem<'_, M> {
    /// A model whose running statistics are not the caller's.
    fn trial(&self) -> M {
        let statistics = self.statistics.as_ref();
        statistics.map_or_else(|| self.module.clone(), |known| known.trial(&self.module))
    }
}

impl<M: Module> Problem for ModuleProblem<'_, M> {
    fn start(&mut self, vectors: &mut Vectors, point: Slot) {
        self.layout.read(&self.module, vectors, point);
    }

    fn evaluate(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        gradient: Slot,
    ) -> Result<f64, Error> {
        let trial = self.trial();
        let model = self.layout.write(trial.clone(), vectors, point, true);
        let (loss, gradients) = self.objective.evaluate(model)?;
        if let Some(statistics) = &mut self.statistics {
            let real_loss = statistics.loss_while_measuring();
            statistics.record(&trial, loss, gradient);
            if let Some(loss) = real_loss {
                return Ok(loss);
            }
        }
        self.layout.read_gradients(&self.module, gradients, vectors, gradient)?;
        Ok(loss)
    }

    fn needs_pass(&self) -> bool {
        self.statistics.as_ref().is_some_and(RunningStatistics::needs_pass)
    }

    fn name(&self, index: usize) -> String {
        self.layout.name(index)
    }

    fn epsilon(&self) -> f64 {
        self.layout.epsilon()
    }

    fn noise(&self) -> f64 {
        self.noise
    }

    fn has_gradients(&self) -> bool {
        self.layout.has_gradients
    }

    fn has_loss(&self) -> bool {
        self.objective.has_loss()
    }

    fn loss(&mut self, vectors: &mut Vectors, point: Slot) -> Result<f64, Error> {
        self.objective.loss(self.layout.write(self.trial(), vectors, point, false))
    }

    fn preconditioner(&mut self) -> Option<&mut dyn Precondition> {
        self.preconditioner.as_mut().map(|preconditioner| preconditioner as &mut dyn Precondition)
    }

    fn observe(
        &mut self,
        vectors: &mut Vectors,
        at: Evaluated,
        progress: &Progress,
    ) -> ControlFlow<()> {
        let Self { module, layout, statistics, objective, .. } = self;
        objective
            .observe(progress, &mut || model_at(module, layout, statistics.as_ref(), vectors, at))
    }
}
