//! A fit of the residuals that a closure returns.

use nalgebra::DVector;

use super::config::FitConfig;
use super::deadline::Deadline;
use super::linearization::LinearizationBuilder;
use super::noise::NoiseModel;
use super::problem::{FitProblem, FitResiduals, Linearize, Linearized};
use super::qr::RFactor;
use super::residuals::{
    Derivatives, JacobianOptions, MOST_PASSES, Residuals, check_rows, differentiate,
    differentiate_checked,
};
use super::result::{Fit, JacobianSource};
use super::solve;
use crate::error::Error;
use crate::failure_note;
use crate::optimizer::flatten::Layout;

/// The factorizations take time as the cube of this.
pub(super) const MOST_PARAMETERS: usize = 500;

/// Rows folded into the R factor at a time, so that the work stays in cache.
const BLOCK_ROWS: usize = 512;

struct Closure<'a> {
    function: &'a mut dyn Residuals,
    source: Option<JacobianSource>,
    needs_passes: bool,
    /// The last point at which autodiff gave the gradient, and that.
    exact: Option<(Vec<f64>, Vec<f64>)>,
}

pub(super) fn fit(
    config: &FitConfig,
    mut layout: Layout,
    mut point: Vec<f64>,
    function: &mut dyn Residuals,
) -> Result<Fit, Error> {
    solve::validate(config)?;
    let deadline = Deadline::new(config);
    let limits = solve::confine(config, &mut layout, &mut point)?;
    failure_note::take();
    let (residuals, observations) = (function.values(&point)?, config.observations.as_deref());
    let (noise, weighting) =
        NoiseModel::new(config, &layout, None, observations, residuals.len(), layout.epsilon())?;
    let task = FitProblem {
        names: layout.names(),
        dtype: layout.dtype(),
        limits,
        weighting,
        deadline,
        inexact: None,
    };
    solve::check_residuals(&task, &residuals)?;

    let has_jacobian = point.len() <= MOST_PARAMETERS
        && 8 * point.len() * residuals.len() <= config.jacobian_bytes;
    let mut closure = Closure {
        function,
        source: has_jacobian.then_some(JacobianSource::OnePass),
        needs_passes: false,
        exact: None,
    };
    let mut solved =
        solve::solve(config, &noise, &task, &mut closure, point, config.evaluation_budget)?;
    solve::complete(config, &noise, &task, &mut closure, &layout, &mut solved)?;
    Ok(solved.fit)
}

impl Closure<'_> {
    fn options<'t>(&self, task: &'t FitProblem) -> JacobianOptions<'t> {
        JacobianOptions {
            epsilon: task.weighting.epsilon,
            limits: task.limits.as_ref(),
            needs_passes: self.needs_passes,
            deadline: task.deadline.at,
        }
    }

    fn factorize(
        &mut self,
        point: &[f64],
        task: &FitProblem,
        derivatives: Derivatives,
    ) -> Result<Linearized, Error> {
        let Derivatives { residuals, jacobian, source } = derivatives;
        check_rows(residuals.len(), task.weighting.precisions.len())?;
        self.source = Some(source);
        let (mut builder, mut block, rows) =
            (LinearizationBuilder::new(point.len()), Vec::new(), residuals.len());
        for first in (0..rows).step_by(BLOCK_ROWS) {
            block.clear();
            for column in jacobian.as_slice().chunks(rows).chain([&residuals[..]]) {
                block.extend_from_slice(&column[first..rows.min(first + BLOCK_ROWS)]);
            }
            builder.push_rows(&task.weighting, first, point, &mut block);
        }
        builder.push_priors(&task.weighting, point, point.len(), Some);
        Ok(LinearizationBuilder::finish(vec![builder], &task.weighting, point))
    }
}

impl Linearize for Closure<'_> {
    fn source(&self) -> Option<JacobianSource> {
        self.source
    }

    fn linearize(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        let options = self.options(task);
        let derivatives = differentiate(self.function, point, options)?;
        let mut model = self.factorize(point, task, derivatives)?;
        if let (Ok(model), Some(JacobianSource::Differences), Some((_, gradient))) =
            (&mut model, self.source, self.exact.as_ref().filter(|(at, _)| at == point))
        {
            model.r_factor.agree_with(0.5 * DVector::from_column_slice(gradient));
        }
        Ok(model)
    }

    fn gradient(
        &mut self,
        point: &[f64],
        task: &FitProblem,
    ) -> Result<Option<(f64, Vec<f64>)>, Error> {
        if self.source == Some(JacobianSource::OnePass) {
            return Ok(None);
        }
        let (weighting, rows) = (&task.weighting, task.weighting.precisions.len());
        let mut weigh = |residuals: &[f64]| {
            let terms =
                (0..rows).zip(residuals).map(|(row, residual)| weighting.term(row, *residual));
            terms.map(|term| 2.0 * term.weighted_residual * term.weight).collect()
        };
        let (residuals, mut gradient) = self.function.vector_jacobian_product(point, &mut weigh)?;
        check_rows(residuals.len(), rows)?;
        let loss = weighting.total(&residuals) + weighting.prior_loss(point, &mut gradient);
        self.exact = Some((point.to_vec(), gradient.clone()));
        Ok(Some((loss, gradient)))
    }
}

impl FitResiduals for Closure<'_> {
    fn residuals(&mut self, point: &[f64], _: &FitProblem) -> Result<Vec<f64>, Error> {
        self.function.values(point)
    }

    fn linearize_checked(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        // It may be for other weights.
        self.exact = None;
        let options = self.options(task);
        let derivatives = differentiate_checked(self.function, point, options)?;
        self.factorize(point, task, derivatives)
    }

    fn refine_jacobian(&mut self, r_factor: &RFactor, task: &FitProblem) -> bool {
        let source = JacobianSource::Differences;
        if self.source != Some(source)
            || self.needs_passes
            || task.is_overdue()
            || task.weighting.precisions.len() > MOST_PASSES
        {
            return false;
        }
        let (norms, free) =
            (r_factor.column_norms(), (0..task.names.len()).map(|k| !task.is_fixed(k)));
        let resolution = source.resolution(task.weighting.epsilon).sqrt();
        let svd = r_factor.svd(&free.collect::<Vec<_>>(), &norms, resolution);
        self.needs_passes = svd.is_none_or(|svd| svd.values.iter().any(|value| *value == 0.0));
        if self.needs_passes {
            self.source = Some(JacobianSource::PassPerRow);
        }
        self.needs_passes
    }
}
