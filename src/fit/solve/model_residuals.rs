//! The residuals of a model given as text, as the solver needs them.

use std::ops::Range;
use std::sync::Arc;

use super::bordered::BorderedQr;
use super::factor::Factor;
use super::linearization::{LinearizationBuilder, NonFiniteTerm, RowSums};
use super::problem::{FitProblem, FitResiduals, Linearize, Linearized};
use crate::error::Error;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::result::JacobianSource;
use crate::model::BoundModel;
use crate::model::blocks::Blocks;
use crate::model::evaluator::{Evaluator, PredictorErrors, RowBlock};

impl Evaluator<'_> {
    /// The linear model at `point`, whose parameters in this evaluator's columns have these `values`.
    pub(crate) fn linearize_at(
        &self,
        point: &[f64],
        values: &[f64],
        weighting: &Weighting,
    ) -> Linearized {
        if let Some(blocks) = &self.blocks {
            return self.linearize_in_blocks(blocks, point, values, weighting);
        }
        let new = || LinearizationBuilder::new(values.len());
        let push_rows = |builder: &mut LinearizationBuilder, block: RowBlock<'_>| {
            builder.push_rows(weighting, block.first, values, block.columns);
        };
        let mut all: Option<LinearizationBuilder> = None;
        self.sweep(point, Some(&weighting.precisions), new, push_rows, |next| match &mut all {
            Some(all) => all.join(next),
            None => all = Some(next),
        });
        all.unwrap_or_else(new).finish(weighting, point, values, |k| self.place(k))
    }

    /// The threads weight the rows, and one of them factorizes, since any row may belong to any block.
    fn linearize_in_blocks(
        &self,
        blocks: &Arc<Blocks>,
        point: &[f64],
        values: &[f64],
        weighting: &Weighting,
    ) -> Linearized {
        /// Each row's block, and the rows one after another.
        type Weighted = (RowSums, Vec<Option<usize>>, Vec<f64>);
        let (core, width) = (self.model.formula(), blocks.columns() + 1);
        let keep = |(sums, owners, kept): &mut Weighted, block: RowBlock<'_>| {
            let RowBlock { first, rows, columns } = block;
            let variable =
                |column, offset: usize| blocks.variable(core.block_of_row(rows[offset]), column);
            let value = |column, offset| variable(column, offset).map_or(0.0, |k| values[k]);
            let was_finite = sums.non_finite.is_none();
            if sums.weigh(weighting, [first, rows.len()], value, columns) {
                owners.extend(rows.iter().map(|row| core.block_of_row(*row)));
                for offset in 0..rows.len() {
                    kept.extend((0..width).map(|column| columns[column * rows.len() + offset]));
                }
            } else if let Some(NonFiniteTerm::Derivative { row, column }) = &mut sums.non_finite
                && was_finite
            {
                *column = variable(*column, *row - first).unwrap_or(0);
            }
        };
        let (mut sums, mut qr) = (RowSums::default(), BorderedQr::new(blocks.clone()));
        let factorize = |(next, owners, mut kept): Weighted| {
            sums.join(next);
            let rows = owners.into_iter().zip(kept.chunks_exact_mut(width));
            rows.for_each(|(block, row)| qr.push_row(block, row));
        };
        self.sweep(point, Some(&weighting.precisions), Weighted::default, keep, factorize);
        for prior in &weighting.priors {
            let mut row = sums.prior_row(prior, point, self.place(prior.parameter), width - 1);
            qr.push_row(core.block_of_parameter(prior.parameter), &mut row);
        }
        sums.finish(qr.finish().map(Factor::Bordered), weighting, values)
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

    fn block_losses(&mut self, point: &[f64], task: &FitProblem) -> Vec<f64> {
        let (model, weighting) = (self.values.model, &task.weighting);
        let residuals = self.values.values(point, Some(&weighting.precisions));
        let mut losses = model.sum_by_block(|index| weighting.term(index, residuals[index]).cost);
        for prior in &weighting.priors {
            let block = model.formula().block_of_parameter(prior.parameter);
            block.into_iter().for_each(|block| losses[block] += prior.residual(point).powi(2));
        }
        losses
    }

    fn block_parameters(&self) -> Vec<Range<usize>> {
        self.values.model.block_parameters()
    }
}

impl FitResiduals for ModelResiduals<'_> {
    fn residuals(&mut self, point: &[f64], task: &FitProblem) -> Result<Vec<f64>, Error> {
        Ok(self.values.values(point, Some(&task.weighting.precisions)))
    }
}
