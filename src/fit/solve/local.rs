//! A fit from one start: check the input, run the solver, take the statistics.

use std::borrow::Cow;

use super::levenberg_marquardt::Linearization;
use super::linearization::NonFiniteTerm;
use super::problem::{FitProblem, FitResiduals, Linearize, LocalFit};
use crate::error::{Error, require};
use crate::failure_note;
use crate::fit::config::FitConfig;
use crate::fit::inference::information::{Factored, leverage};
use crate::fit::inference::solved::Solved;
use crate::fit::inference::statistics::summarize;
use crate::fit::inference::{components, goodness, linearity, profile};
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::output::warning::{Obstacle, Warning};
use crate::fit::result::JacobianSource;
use crate::model::blocks::MOST_PARAMETERS;
use crate::optimizer::flatten::Layout;
use crate::solver::Stop;
use crate::solver::active_set::BoxLimits;

/// Weights have settled when none changes by this share, or by the root of the residuals' own error.
const SETTLED: f64 = 1e-7;

/// After so many reweightings each goes only half of the way, and after so many they end.
const PLAIN_REWEIGHTINGS: usize = 25;
const MOST_REWEIGHTINGS: usize = 200;

/// Fits under fixed weights, and updates those that depend on the fit until they settle.
pub(crate) fn solve(
    config: &FitConfig,
    likelihood: &Likelihood<'_>,
    task: &FitProblem,
    function: &mut dyn FitResiduals,
    mut point: Vec<f64>,
    budget: usize,
) -> Result<Solved, Error> {
    let (mut task, mut reweightings, mut spent) = (Cow::Borrowed(task), 0, 0);
    let free = (0..point.len()).filter(|k| !task.is_fixed(*k)).count() as f64;
    if likelihood.is_reweighted() {
        // A σ that followed the predictions of a poor start could be absurd, so those wait.
        let residuals = function.residuals(&point, &task)?;
        task.to_mut().weighting = likelihood.reweighted(&task.weighting, &residuals, None, free);
    }
    let (local, mut residuals, has_settled) = loop {
        let local = minimize_checked(&task, function, point, spent, budget)?;
        let residuals = function.residuals(&local.point, &task)?;
        let is_cut = matches!(
            local.report.stop,
            Stop::EvaluationLimit | Stop::TimeLimit | Stop::Interrupted
        );
        if !likelihood.is_reweighted() || is_cut {
            break (local, residuals, true);
        }
        let (old, fitted) = (&task.weighting, likelihood.fitted(&local.point));
        let own = (likelihood.is_restricted || old.loss.is_robust())
            .then(|| leverage(factored(&local, function), &task, &local.point));
        let new = likelihood.reweighted(
            old,
            &residuals,
            fitted.as_deref(),
            own.flatten().unwrap_or(free),
        );
        let has_settled = new.change_from(old) <= SETTLED.max(old.epsilon.sqrt());
        if has_settled || reweightings == MOST_REWEIGHTINGS {
            fitted.iter().try_for_each(|fitted| likelihood.check_fitted(fitted, old))?;
            break (local, residuals, has_settled);
        }
        task.to_mut().weighting =
            if reweightings < PLAIN_REWEIGHTINGS { new } else { new.damped(old) };
        (point, spent, reweightings) = (local.point, local.report.evaluations, reweightings + 1);
    };

    let weighting = &task.weighting;
    let dispersion = goodness::dispersion(weighting, &residuals);
    residuals.iter_mut().enumerate().for_each(|(row, it)| *it = weighting.standardized(row, *it));
    let mut solved =
        summarize(config, likelihood, &task, &local, factored(&local, function), residuals);
    goodness::test_noise(weighting, dispersion, &mut solved);
    if !has_settled {
        solved.fail(Warning::UnsettledWeights);
    }
    Ok(solved)
}

fn factored<'a>(local: &'a LocalFit, function: &dyn FitResiduals) -> Factored<'a> {
    match (&local.model, function.source()) {
        (Some(model), Some(source)) => Ok((&model.r_factor, source)),
        (None, Some(_)) => Err(Obstacle::NotFinite),
        _ if local.point.len() > MOST_PARAMETERS => Err(Obstacle::TooManyParameters),
        _ => Err(Obstacle::TooLittleMemory),
    }
}

/// One run of the solver under fixed weights, after so many evaluations were `spent`. Its linear model is the
/// one that the errors rest on.
fn minimize_checked(
    task: &FitProblem,
    function: &mut dyn FitResiduals,
    mut point: Vec<f64>,
    mut spent: usize,
    budget: usize,
) -> Result<LocalFit, Error> {
    let has_jacobian = function.source().is_some();
    let first = has_jacobian.then(|| function.linearize_checked(&point, task)).transpose()?;
    let mut known = first.transpose().map_err(|non_finite| refuse(task, non_finite))?;
    loop {
        let source = function.source();
        let LocalFit { point: end, mut report, model } =
            task.minimize(function, point, known.take(), budget.saturating_sub(spent).max(1))?;
        (point, report.evaluations) = (end, report.evaluations + spent);
        spent = report.evaluations;
        let is_checked = source != Some(JacobianSource::OnePass);
        let model = match model.filter(|_| is_checked) {
            None if has_jacobian => function.linearize_checked(&point, task)?.ok(),
            model => model,
        };
        // Rows that looked independent at the start may prove not to be: then go on the slow way.
        let has_changed = function.source() != source && !task.is_overdue();
        let goes_on =
            |model: &Linearization| has_changed || function.refine_jacobian(&model.r_factor, task);
        if !model.as_ref().is_some_and(goes_on) {
            return Ok(LocalFit { point, report, model });
        }
    }
}

/// Adds what only the fit that is returned needs.
pub(crate) fn complete(
    config: &FitConfig,
    likelihood: &Likelihood<'_>,
    task: &FitProblem,
    function: &mut dyn Linearize,
    layout: &Layout,
    solved: &mut Solved,
) -> Result<(), Error> {
    let task = &*solved.task(task);
    components::add_variance_components(likelihood, task, function, solved)?;
    if let Some(limits) = &task.limits {
        solved.fit.report.active_bounds = layout.active_bounds(limits, &solved.fit.values());
    }
    linearity::check_parameters(task, function, solved)?;
    let rise = solved.scale.map_or(0.0, |it| it.rise);
    if config.profiles && rise > 0.0 {
        profile::add_intervals(task, function, solved, rise);
    }
    Ok(())
}

pub(crate) fn check_residuals(task: &FitProblem, residuals: &[f64]) -> Result<(), Error> {
    let is_bad =
        |row: &usize| !task.weighting.standardized(*row, residuals[*row]).powi(2).is_finite();
    let bad = (0..residuals.len()).find(is_bad);
    bad.map_or(Ok(()), |row| {
        Err(refuse(task, NonFiniteTerm::Residual { row, value: residuals[row] }))
    })
}

fn refuse(task: &FitProblem, non_finite: NonFiniteTerm) -> Error {
    match non_finite {
        NonFiniteTerm::Residual { row, value }
            if task.weighting.loss.is_for_counts() && value.is_finite() =>
        {
            let mean = value + task.weighting.counts[row];
            let most = task
                .weighting
                .trials
                .get(row)
                .map_or(String::new(), |it| format!(" and below the {it} trials"));
            Error::Row {
                row,
                fault: format!(
                    "the expected count is {mean:e} at the starting values, but must be above 0{most}"
                ),
            }
        }
        NonFiniteTerm::Residual { row, value } => {
            let cause = failure_note::take()
                .unwrap_or_else(|| "check the data, or start where the model is finite".into());
            Error::Row {
                row,
                fault: format!("the residual is {value:e} at the starting values: {cause}"),
            }
        }
        NonFiniteTerm::Derivative { row, column } => {
            let name = &task.names[column];
            let fault = format!(
                "the derivative with respect to {name:?} is not finite at the starting values: start it elsewhere"
            );
            Error::Row { row, fault }
        }
        NonFiniteTerm::Overflow => input_error!(
            "the sum of squares overflows at the starting values: start closer, or rescale the data"
        ),
    }
}

pub(crate) fn validate(config: &FitConfig) -> Result<(), Error> {
    require(config.level > 0.0 && config.level < 1.0, "level", "between 0 and 1", config.level)?;
    require(config.evaluation_budget > 0, "evaluation_budget", "at least 1", 0)?;
    if let Some(scale) = config.loss.scale() {
        require(
            scale > 0.0 && scale.is_finite(),
            "loss",
            "of a finite scale above 0",
            config.loss,
        )?;
    }
    require(config.loss != Loss::Likelihood, "loss", "one of residuals", config.loss)
}

/// The limits, with a fixed parameter's both at its value. Moves `point` inside them.
pub(crate) fn confine(
    config: &FitConfig,
    layout: &mut Layout,
    point: &mut [f64],
) -> Result<Option<BoxLimits>, Error> {
    refuse_unless!(!point.is_empty(), "there is no parameter to fit");
    let fixed = config.fixed_flags(layout)?;
    let mut limits = config
        .bounds
        .resolve(layout)?
        .or_else(|| fixed.contains(&true).then(|| BoxLimits::open(point.len())));
    for (k, value) in point.iter_mut().enumerate() {
        refuse_unless!(value.is_finite(), "the starting value of {:?} is {value}", layout.name(k));
        let Some(BoxLimits { lower, upper }) = &mut limits else { continue };
        if fixed[k] {
            refuse_unless!(
                (lower[k]..=upper[k]).contains(value),
                "{:?} is fixed at {value}, outside its bounds",
                layout.name(k)
            );
            (lower[k], upper[k]) = (*value, *value);
        }
        *value = value.clamp(lower[k], upper[k]);
    }
    Ok(limits)
}

impl JacobianSource {
    /// Singular values below this share of the largest may be no more than the Jacobian's own error.
    pub(crate) fn resolution(self, epsilon: f64) -> f64 {
        match self {
            Self::OnePass | Self::PassPerRow | Self::Model => {
                (16.0 * epsilon).max(200.0 * f64::EPSILON)
            }
            Self::Differences => 10.0 * epsilon.powf(2.0 / 3.0),
            // The singular values are the roots of its eigenvalues.
            Self::Hessian => 0.5 * epsilon.powf(0.25),
        }
    }

    /// A smaller part of a singular vector may be no more than that error.
    pub(crate) fn axis_resolution(self, epsilon: f64) -> f64 {
        match self {
            Self::Hessian => self.resolution(epsilon),
            _ => self.resolution(epsilon).sqrt(),
        }
    }
}
