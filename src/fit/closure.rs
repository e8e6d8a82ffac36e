//! A fit of the residuals that a closure returns.

use std::time::Instant;

use burn::module::Module;
use burn::tensor::{Device, Tensor};
use nalgebra::DVector;

use super::config::FitConfig;
use super::likelihood::noise::Likelihood;
use super::result::{Fit, JacobianSource};
use super::solve::factor::Factor;
use super::solve::linearization::LinearizationBuilder;
use super::solve::local::{check_residuals, complete, confine, solve, validate};
use super::solve::problem::{FitProblem, FitResiduals, Linearize, Linearized};
use super::solve::residuals::{
    Derivatives, JacobianOptions, MOST_PASSES, ModuleResiduals, Residuals, RowResiduals,
    check_rows, differentiate, differentiate_checked,
};
use crate::error::Error;
use crate::failure_note;
use crate::model::blocks::MOST_PARAMETERS;
use crate::optimizer::flatten::{FlatModule, Layout};
use crate::optimizer::multistart::{Minima, MultiStart};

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
    validate(config)?;
    let deadline = config.deadline(Instant::now());
    let limits = confine(config, &mut layout, &mut point)?;
    failure_note::take();
    let (residuals, observations) = (function.values(&point)?, config.observations.as_deref());
    let (noise, weighting) =
        Likelihood::new(config, &layout, None, observations, residuals.len(), layout.epsilon())?;
    let task = FitProblem {
        names: layout.names(),
        dtype: layout.dtype(),
        limits,
        weighting,
        deadline,
        inexact: None,
    };
    check_residuals(&task, &residuals)?;

    let has_jacobian = point.len() <= MOST_PARAMETERS
        && 8 * point.len() * residuals.len() <= config.jacobian_bytes;
    let mut closure = Closure {
        function,
        source: has_jacobian.then_some(JacobianSource::OnePass),
        needs_passes: false,
        exact: None,
    };
    let mut solved = solve(config, &noise, &task, &mut closure, point, config.evaluation_budget)?;
    complete(config, &noise, &task, &mut closure, &layout, &mut solved)?;
    Ok(solved.into_fit(config))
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
        Ok(builder.finish(&task.weighting, point, point, Some))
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
            && let Factor::Dense(r_factor) = &mut model.r_factor
        {
            r_factor.agree_with(0.5 * DVector::from_column_slice(gradient));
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
    fn residuals(&mut self, point: &[f64], task: &FitProblem) -> Result<Vec<f64>, Error> {
        let residuals = self.function.values(point)?;
        check_rows(residuals.len(), task.weighting.precisions.len()).map(|()| residuals)
    }

    fn linearize_checked(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        // It may be for other weights.
        self.exact = None;
        let options = self.options(task);
        let derivatives = differentiate_checked(self.function, point, options)?;
        self.factorize(point, task, derivatives)
    }

    fn refine_jacobian(&mut self, r_factor: &Factor, task: &FitProblem) -> bool {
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
        let axes = r_factor.axes(&free.collect::<Vec<_>>(), &norms, resolution);
        self.needs_passes = axes.is_none_or(|axes| !axes.null.is_empty());
        if self.needs_passes {
            self.source = Some(JacobianSource::PassPerRow);
        }
        self.needs_passes
    }
}

impl FitConfig {
    /// Fits named numbers, given with their starting values, in f64.
    ///
    /// `residuals` gets one tensor for each parameter, holding a copy of it for each of the `rows`,
    /// and returns one residual for each row. If each row uses only its own copies, the whole
    /// Jacobian comes from one backward pass. That is checked; rows that share copies are still
    /// fitted rightly, only more slowly.
    ///
    /// # Errors
    /// If a setting, a name or a shape is wrong, or a residual or derivative is not finite at the
    /// start. A fit that does not converge is no error: see [`Fit::converged`].
    pub fn fit_rows(
        &self,
        start: &[(&str, f64)],
        rows: usize,
        device: &Device,
        mut residuals: impl FnMut(&[Tensor<1>]) -> Tensor<1>,
    ) -> Result<Fit, Error> {
        if let Some((_, (name, _))) = start
            .iter()
            .enumerate()
            .find(|(index, (name, _))| start[..*index].iter().any(|(earlier, _)| earlier == name))
        {
            refuse!("the parameter {name:?} is given twice");
        }
        let (layout, point) = named(start);
        fit(self, layout, point, &mut RowResiduals::new(&mut residuals, rows, device)?)
    }

    /// Fits the trainable parameters of a module, in their own float type, and returns it fitted.
    ///
    /// A module cannot give each row its own parameters, so the Jacobian takes central differences,
    /// or for few rows or an ill-conditioned problem one backward pass for each row. Gradients, which
    /// decide where the fit ends, always come from autodiff.
    ///
    /// # Errors
    /// As for [`Self::fit_rows`].
    pub fn fit<M: Module>(
        &self,
        model: M,
        mut residuals: impl FnMut(&M) -> Tensor<1>,
    ) -> Result<(M, Fit), Error> {
        let mut flat = FlatModule::new(model)?;
        let (layout, point) = (flat.layout.clone(), flat.numbers(None));
        let mut function = ModuleResiduals { flat, closure: |model: &M| Ok(residuals(model)) };
        let fit = fit(self, layout, point, &mut function)?;
        Ok((function.flat.at(&fit.values(), true), fit))
    }
}

fn named(start: &[(&str, f64)]) -> (Layout, Vec<f64>) {
    (
        Layout::of_numbers(start.iter().map(|(name, _)| *name)),
        start.iter().map(|(_, value)| *value).collect(),
    )
}

impl MultiStart {
    /// Runs [`FitConfig::fit_rows`] from each start. Fixed parameters keep their value in `start`.
    ///
    /// # Errors
    /// If no parameter has two finite limits, or no run converges.
    pub fn fit_rows(
        &self,
        config: &FitConfig,
        start: &[(&str, f64)],
        rows: usize,
        device: &Device,
        mut residuals: impl FnMut(&[Tensor<1>]) -> Tensor<1>,
    ) -> Result<Minima<Fit>, Error> {
        let (layout, given) = named(start);
        let fixed = config.fixed_flags(&layout)?;
        self.search(layout, &config.bounds, &given, |drawn| {
            let start: Vec<(&str, f64)> = (0..start.len())
                .map(|k| (start[k].0, if fixed[k] { given[k] } else { drawn[k] }))
                .collect();
            let fit = config.fit_rows(&start, rows, device, &mut residuals)?;
            let report = fit.report.clone();
            Ok((fit.values(), fit, report))
        })
    }
}
