//! A fit of the residuals that a closure returns.

use super::problem::{Linearize, Linearized, Misfit, Task};
use super::residuals::{Derivatives, Residuals, check_rows, differentiate, differentiate_surely};
use super::weighting::{Tally, Weighting};
use super::{Fit, FitConfig, JacobianSource, solve};
use crate::error::Error;
use crate::module::Layout;
use crate::remark;

/// The factorizations take time as the cube of this.
const MOST_PARAMETERS: usize = 500;

/// Rows folded into the triangle at a time, so that the work stays in cache.
const BLOCK_ROWS: usize = 512;

struct Closure<'a> {
    function: &'a mut dyn Residuals,
    source: Option<JacobianSource>,
}

pub(super) fn fit(
    config: &FitConfig,
    mut layout: Layout,
    mut point: Vec<f64>,
    function: &mut dyn Residuals,
) -> Result<Fit, Error> {
    let deadline = solve::validate(config)?;
    let limits = solve::confine(config, &mut layout, &mut point)?;
    remark::take();
    let (residuals, observations) = (function.values(&point)?, config.observations.as_deref());
    let weighting = Weighting::new(config, observations, residuals.len(), layout.epsilon())?;
    let task = Task { names: layout.names(), dtype: layout.dtype(), limits, weighting, deadline };
    solve::check_residuals(&task, &residuals)?;

    let has_jacobian = point.len() <= MOST_PARAMETERS
        && 8 * point.len() * residuals.len() <= config.jacobian_bytes;
    let mut closure = Closure { function, source: has_jacobian.then_some(JacobianSource::OnePass) };
    let mut solved =
        solve::solve(config, &task, &mut closure, point, observations, config.evaluation_budget)?;
    solve::complete(config, &task, &mut closure, &layout, &mut solved)?;
    Ok(solved.fit)
}

impl Closure<'_> {
    fn fold(
        &mut self,
        point: &[f64],
        task: &Task,
        derivatives: Derivatives,
    ) -> Result<Linearized, Error> {
        let Derivatives { residuals, jacobian, source } = derivatives;
        check_rows(residuals.len(), task.weighting.precisions.len())?;
        self.source = Some(source);
        let (mut tally, mut block, rows) = (Tally::new(point.len()), Vec::new(), residuals.len());
        for first in (0..rows).step_by(BLOCK_ROWS) {
            block.clear();
            for column in jacobian.as_slice().chunks(rows).chain([&residuals[..]]) {
                block.extend_from_slice(&column[first..rows.min(first + BLOCK_ROWS)]);
            }
            tally.absorb(&task.weighting, first, point, &mut block);
        }
        Ok(Tally::finish(vec![tally], &task.weighting, point))
    }
}

impl Linearize for Closure<'_> {
    fn source(&self) -> Option<JacobianSource> {
        self.source
    }

    fn linearize(&mut self, point: &[f64], task: &Task) -> Result<Linearized, Error> {
        let derivatives =
            differentiate(self.function, point, task.weighting.epsilon, task.limits.as_ref())?;
        self.fold(point, task, derivatives)
    }

    fn gradient(&mut self, point: &[f64], task: &Task) -> Result<Option<(f64, Vec<f64>)>, Error> {
        if self.source == Some(JacobianSource::OnePass) {
            return Ok(None);
        }
        let (weighting, rows) = (&task.weighting, task.weighting.precisions.len());
        let mut weigh = |residuals: &[f64]| {
            let terms =
                (0..rows).zip(residuals).map(|(row, residual)| weighting.term(row, *residual));
            terms.map(|term| 2.0 * term.pull * term.weight).collect()
        };
        let (residuals, gradient) = self.function.pull_back(point, &mut weigh)?;
        check_rows(residuals.len(), rows)?;
        Ok(Some((weighting.total(&residuals), gradient)))
    }
}

impl Misfit for Closure<'_> {
    fn residuals(&mut self, point: &[f64]) -> Result<Vec<f64>, Error> {
        self.function.values(point)
    }

    fn linearize_surely(&mut self, point: &[f64], task: &Task) -> Result<Linearized, Error> {
        let derivatives = differentiate_surely(
            self.function,
            point,
            task.weighting.epsilon,
            task.limits.as_ref(),
        )?;
        self.fold(point, task, derivatives)
    }
}
