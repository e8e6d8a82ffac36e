//! A module and its objective, as the solver's flat problem.

use std::ops::ControlFlow;

use burn::module::Module;

use crate::error::Error;
use crate::metric::{Metric, UserMetric};
use crate::module::Layout;
use crate::objective::Objective;
use crate::solver::{Problem, Progress};
use crate::vector::{Slot, Vectors};

pub(super) struct ModuleProblem<'a, M> {
    pub module: M,
    pub layout: Layout,
    pub objective: &'a mut dyn Objective<M>,
    pub metric: Option<UserMetric<'a>>,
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
        let (loss, gradients) = self.objective.evaluate(self.layout.write(
            self.module.clone(),
            vectors,
            point,
            true,
        ))?;
        self.layout.read_gradients(&self.module, gradients, vectors, gradient)?;
        Ok(loss)
    }

    fn name(&self, index: usize) -> String {
        self.layout.name(index)
    }

    fn epsilon(&self) -> f64 {
        self.layout.epsilon()
    }

    fn has_gradients(&self) -> bool {
        self.layout.has_gradients
    }

    fn has_loss(&self) -> bool {
        self.objective.has_loss()
    }

    fn loss(&mut self, vectors: &mut Vectors, point: Slot) -> Result<f64, Error> {
        self.objective.loss(self.layout.write(self.module.clone(), vectors, point, false))
    }

    fn metric(&mut self) -> Option<&mut dyn Metric> {
        self.metric.as_mut().map(|metric| metric as &mut dyn Metric)
    }

    fn observe(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        progress: &Progress,
    ) -> ControlFlow<()> {
        self.objective
            .observe(progress, &mut || self.layout.write(self.module.clone(), vectors, point, true))
    }
}
