//! The residuals of a model given as text, as the solver needs them.

use super::linearization::LinearizationBuilder;
use super::problem::{FitProblem, FitResiduals, Linearize, Linearized};
use crate::error::Error;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::result::JacobianSource;
use crate::model::BoundModel;
use crate::model::evaluator::{Evaluator, PredictorErrors, RowBlock};

impl Evaluator<'_> {
    /// The linear model at `point`, whose parameters in this evaluator's columns have these `values`.
    pub(crate) fn linearize_at(
        &self,
        point: &[f64],
        values: &[f64],
        weighting: &Weighting,
    ) -> Linearized {
        let new = || LinearizationBuilder::new(values.len());
        let push_rows = |builder: &mut LinearizationBuilder, block: RowBlock<'_>| {
            builder.push_rows(weighting, block.first, values, block.columns);
        };
        let mut builders = self.sweep(point, Some(&weighting.precisions), new, push_rows);
        builders[0].push_priors(weighting, point, values.len(), |k| self.place(k));
        LinearizationBuilder::finish(builders, weighting, values)
    }
}

pub(crate) struct ModelResiduals<'a> {
    values: Evaluator<'a>,
    derivatives: Evaluator<'a>,
}

impl<'a> ModelResiduals<'a> {
    /// The derivatives are zeros for the parameters that are not `wanted`.
    pub fn new(
        model: &'a BoundModel,
        wanted: &[Option<usize>],
        errors: &[PredictorErrors],
    ) -> Self {
        let [values, derivatives] =
            [&[], wanted].map(|it| Evaluator::new(model, it).with_predictor_errors(errors));
        Self { values, derivatives }
    }
}

impl Linearize for ModelResiduals<'_> {
    fn source(&self) -> Option<JacobianSource> {
        Some(JacobianSource::Model)
    }

    fn linearize(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        Ok(self.derivatives.linearize_at(point, point, &task.weighting))
    }

    fn limit_cost(&mut self, is_limited: bool) {
        self.derivatives.limit_steps(is_limited);
    }

    fn loss(&mut self, point: &[f64], task: &FitProblem) -> Result<f64, Error> {
        let (residuals, weighting) = (self.residuals(point, task)?, &task.weighting);
        Ok(weighting.total(&residuals) + weighting.prior_loss(point, &mut []))
    }
}

impl FitResiduals for ModelResiduals<'_> {
    fn residuals(&mut self, point: &[f64], task: &FitProblem) -> Result<Vec<f64>, Error> {
        Ok(self.values.values(point, Some(&task.weighting.precisions)))
    }
}
