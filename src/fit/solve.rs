//! A fit from one start: check the input, run the solver, take the statistics.

use std::time::Instant;

use super::problem::{FitProblem, FitResiduals, LocalFit};
use super::residuals::check_rows;
use super::statistics::{FitEnd, summarize};
use super::weighting::{NonFiniteTerm, Weighting};
use super::{Fit, FitConfig, JacobianSource, Loss, profile};
use crate::active_set::BoxLimits;
use crate::error::{Error, require};
use crate::failure_note;
use crate::flatten::Layout;

pub(super) struct Solved {
    pub fit: Fit,
    /// Standardized, and 0 in skipped rows.
    pub residuals: Vec<f64>,
    /// By how much the loss rises one standard error away, if there are errors.
    pub rise: Option<f64>,
    /// The rounding error of the loss.
    pub noise: f64,
}

pub(super) fn solve(
    config: &FitConfig,
    task: &FitProblem,
    function: &mut dyn FitResiduals,
    mut point: Vec<f64>,
    observations: Option<&[f64]>,
    budget: usize,
) -> Result<Solved, Error> {
    let has_jacobian = function.source().is_some();
    let first = has_jacobian.then(|| function.linearize_checked(&point, task)).transpose()?;
    let mut known = first.transpose().map_err(|non_finite| refuse(task, non_finite))?;
    // The errors rest on the rows' own weights, not on those that a robust loss gives them.
    let unweighted = config.loss.is_robust().then(|| FitProblem {
        weighting: Weighting { loss: Loss::Squares, ..task.weighting.clone() },
        ..task.clone()
    });
    let mut spent = 0;
    let (report, model) = loop {
        let source = function.source();
        let LocalFit { point: end, mut report, model } =
            task.minimize(function, point, known.take(), budget.saturating_sub(spent).max(1))?;
        (point, report.evaluations) = (end, report.evaluations + spent);
        spent = report.evaluations;
        let is_checked = source != Some(JacobianSource::OnePass) && unweighted.is_none();
        let model = match model.filter(|_| is_checked) {
            None if has_jacobian => {
                function.linearize_checked(&point, unweighted.as_ref().unwrap_or(task))?.ok()
            }
            model => model,
        };
        // Rows that looked independent at the start may prove not to be: then go on the slow way.
        let has_changed = function.source() != source && !task.is_overdue();
        if !model
            .as_ref()
            .is_some_and(|model| has_changed || function.refine_jacobian(&model.r_factor, task))
        {
            break (report, model);
        }
    };
    let mut residuals = function.residuals(&point)?;
    check_rows(residuals.len(), task.weighting.precisions.len())?;
    residuals
        .iter_mut()
        .enumerate()
        .for_each(|(row, it)| *it = task.weighting.standardized(row, *it));
    let noise = model.as_ref().map_or(0.0, |model| model.noise);
    let (r_factor, source) = (model.map(|model| model.r_factor), function.source());
    let solution = FitEnd { point, residuals: &residuals, observations, r_factor, source, report };
    let (fit, rise) = summarize(config, task, solution);
    Ok(Solved { fit, residuals, rise, noise })
}

/// Adds what only the fit that is returned needs.
pub(super) fn complete(
    config: &FitConfig,
    task: &FitProblem,
    function: &mut dyn FitResiduals,
    layout: &Layout,
    solved: &mut Solved,
) -> Result<(), Error> {
    if let Some(limits) = &task.limits {
        solved.fit.report.active_bounds = layout.active_bounds(limits, &solved.fit.values());
    }
    let Some(rise) = solved.rise.filter(|rise| *rise > 0.0) else { return Ok(()) };
    if rise > 100.0 * solved.noise {
        profile::check_linearity(task, function, &mut solved.fit, rise, config)?;
    }
    if config.profiles {
        profile::add_intervals(task, function, &mut solved.fit, rise);
    }
    Ok(())
}

pub(super) fn check_residuals(task: &FitProblem, residuals: &[f64]) -> Result<(), Error> {
    let is_bad =
        |row: &usize| !task.weighting.standardized(*row, residuals[*row]).powi(2).is_finite();
    let bad = (0..residuals.len()).find(is_bad);
    bad.map_or(Ok(()), |row| {
        Err(refuse(task, NonFiniteTerm::Residual { row, value: residuals[row] }))
    })
}

fn refuse(task: &FitProblem, non_finite: NonFiniteTerm) -> Error {
    match non_finite {
        NonFiniteTerm::Residual { row, value } if task.weighting.loss == Loss::Poisson && value.is_finite() => {
            let mean = value + task.weighting.counts[row];
            Error::Row { row, fault: format!("the expected count is {mean:e} at the starting values, but must be above 0") }
        }
        NonFiniteTerm::Residual { row, value } => {
            let cause = failure_note::take().unwrap_or_else(|| "check the data, or start where the model is finite".into());
            Error::Row { row, fault: format!("the residual is {value:e} at the starting values: {cause}") }
        }
        NonFiniteTerm::Derivative { row, column } => {
            let name = &task.names[column];
            let fault = format!("the derivative with respect to {name:?} is not finite at the starting values: start it elsewhere");
            Error::Row { row, fault }
        }
        NonFiniteTerm::Overflow => Error::Input("the sum of squares overflows at the starting values: start closer, or rescale the data".into()),
    }
}

/// Returns the deadline, which begins to run here.
pub(super) fn validate(config: &FitConfig) -> Result<Option<Instant>, Error> {
    require(config.level > 0.0 && config.level < 1.0, "level", "between 0 and 1", config.level)?;
    require(config.evaluation_budget > 0, "evaluation_budget", "at least 1", 0)?;
    if let Loss::Huber(scale) | Loss::Cauchy(scale) = config.loss {
        require(
            scale > 0.0 && scale.is_finite(),
            "loss",
            "of a finite scale above 0",
            config.loss,
        )?;
    }
    Ok(config.time_budget.and_then(|budget| Instant::now().checked_add(budget)))
}

/// The limits, with a fixed parameter's both at its value. Moves `point` inside them.
pub(super) fn confine(
    config: &FitConfig,
    layout: &mut Layout,
    point: &mut [f64],
) -> Result<Option<BoxLimits>, Error> {
    if point.is_empty() {
        return Err(Error::Input("there is no parameter to fit".into()));
    }
    let (fixed, names) = (config.fixed_flags(layout)?, layout.names());
    let mut limits = config
        .bounds
        .resolve(layout)?
        .or_else(|| fixed.contains(&true).then(|| BoxLimits::open(point.len())));
    for (k, value) in point.iter_mut().enumerate() {
        if !value.is_finite() {
            return Err(Error::Input(format!("the starting value of {:?} is {value}", names[k])));
        }
        let Some(BoxLimits { lower, upper }) = &mut limits else { continue };
        if fixed[k] {
            if !(lower[k]..=upper[k]).contains(value) {
                return Err(Error::Input(format!(
                    "{:?} is fixed at {value}, outside its bounds",
                    names[k]
                )));
            }
            (lower[k], upper[k]) = (*value, *value);
        }
        *value = value.clamp(lower[k], upper[k]);
    }
    Ok(limits)
}

impl JacobianSource {
    /// Singular values below this share of the largest may be no more than the Jacobian's own error.
    pub(super) fn resolution(self, epsilon: f64) -> f64 {
        match self {
            Self::OnePass | Self::PassPerRow | Self::Model => {
                (16.0 * epsilon).max(200.0 * f64::EPSILON)
            }
            Self::Differences => 10.0 * epsilon.powf(2.0 / 3.0),
        }
    }
}
