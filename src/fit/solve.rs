//! A fit from start to end: check the input, run the solver, take the statistics.

use super::problem::{LeastSquares, Weighting};
use super::residuals::{Derivatives, Residuals, differentiate_surely};
use super::statistics::{Solution, summarize};
use super::{Fit, FitConfig, JacobianSource, Loss, Sigma};
use crate::direction::{Method, Restart};
use crate::error::{Error, require};
use crate::metric::gauss_newton::GaussNewton;
use crate::module::Layout;
use crate::remark;
use crate::search::LineSearch;
use crate::solver::{BoxLimits, Call, ConjugateGradientConfig, Report, Solver};
use crate::vector::Vectors;

/// The factorizations take time as the cube of this.
const MOST_PARAMETERS: usize = 500;

pub(super) fn solve(
    config: &FitConfig,
    mut layout: Layout,
    mut point: Vec<f64>,
    function: &mut dyn Residuals,
) -> Result<Fit, Error> {
    validate(config)?;
    let (names, epsilon) = (layout.names(), layout.epsilon());
    let limits = confine(config, &mut layout, &mut point)?;
    remark::take();
    let residuals = function.values(&point)?;
    let weighting =
        Weighting { precisions: precisions(config, residuals.len())?, loss: config.loss, epsilon };
    if let Some(row) =
        weighting.standardized(&residuals).position(|residual| !residual.powi(2).is_finite())
    {
        let cause = remark::take()
            .unwrap_or_else(|| "check the data, or start where the model is finite".to_owned());
        let fault = format!("the residual is {:e} at the starting values: {cause}", residuals[row]);
        return Err(Error::Row { row, fault });
    }

    let has_jacobian = point.len() <= MOST_PARAMETERS
        && 8 * point.len() * residuals.len() <= config.jacobian_bytes;
    let derive = |function: &mut dyn Residuals, point: &[f64]| {
        has_jacobian
            .then(|| differentiate_surely(function, point, epsilon, limits.as_ref()))
            .transpose()
    };
    let mut derivatives = derive(function, &point)?;
    if let Some(Derivatives { jacobian, .. }) = &derivatives
        && let Some(index) = jacobian.iter().position(|entry| !entry.is_finite())
    {
        let (row, name) = (index % jacobian.nrows(), &names[index / jacobian.nrows()]);
        return Err(Error::Row {
            row,
            fault: format!(
                "the derivative with respect to {name:?} is not finite at the starting values: start it elsewhere"
            ),
        });
    }

    let mut spent = 0;
    let mut report = loop {
        let source = derivatives.as_ref().map(|derivatives| derivatives.source);
        let mut problem = LeastSquares {
            latest: derivatives
                .take()
                .and_then(|derivatives| weighting.linearize(&point, &derivatives)),
            metric: source.map(|source| GaussNewton::new(epsilon, source.resolution(epsilon))),
            function: &mut *function,
            weighting: &weighting,
            limits: limits.as_ref(),
            layout: &layout,
            start: point,
            noise: 0.0,
        };
        let mut report;
        (point, report) =
            run(config, &mut problem, config.evaluation_budget.saturating_sub(spent).max(1))?;
        report.evaluations += spent;
        spent = report.evaluations;
        derivatives = derive(function, &point)?;
        // Rows that looked independent at the start may prove not to be: then go on the slow way.
        if derivatives.as_ref().map(|derivatives| derivatives.source) == source {
            break report;
        }
    };
    if let Some(limits) = &limits {
        report.active_bounds = layout.active_bounds(limits, &point);
    }
    let (residuals, jacobian) = match derivatives {
        Some(Derivatives { residuals, jacobian, source }) => (residuals, Some((jacobian, source))),
        None => (function.values(&point)?, None),
    };
    Ok(summarize(
        config,
        &weighting,
        Solution { names, point, limits, residuals, jacobian, report },
    ))
}

fn run(
    config: &FitConfig,
    problem: &mut LeastSquares<'_>,
    evaluation_budget: usize,
) -> Result<(Vec<f64>, Report), Error> {
    let mut settings = ConjugateGradientConfig::new()
        .with_evaluation_budget(evaluation_budget)
        .with_iteration_budget(usize::MAX);
    settings.time_budget = config.time_budget;
    if problem.metric.is_some() {
        // Powell's equations 3.9 to 3.12, with his restart test.
        settings = settings
            .with_method(Method::HestenesStiefel)
            .with_restarts([Restart::Orthogonality(0.2), Restart::EveryN])
            .with_line_search(LineSearch::Wolfe { decrease: 1e-4, curvature: 0.9 });
    }
    let mut solver = Solver::new(Vectors::new(problem.layout.len(), problem.layout.dtype(), None));
    let call = Call::to_the_end(&settings, problem.limits);
    let finish = solver.run(problem, &call);
    match finish.at {
        Some(at) => Ok((solver.vectors.read_all(at.point), finish.report)),
        None => Err(Error::Input(finish.report.cause())),
    }
}

fn validate(config: &FitConfig) -> Result<(), Error> {
    require(config.level > 0.0 && config.level < 1.0, "level", "between 0 and 1", config.level)?;
    require(config.evaluation_budget > 0, "evaluation_budget", "at least 1", 0)?;
    match config.loss {
        Loss::Huber(scale) | Loss::Cauchy(scale) => require(
            scale > 0.0 && scale.is_finite(),
            "loss",
            "of a finite scale above 0",
            config.loss,
        ),
        Loss::Squares => Ok(()),
    }
}

/// The limits, with a fixed parameter's both at its value. Moves `point` inside them.
fn confine(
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

fn precisions(config: &FitConfig, rows: usize) -> Result<Vec<f64>, Error> {
    let sigma =
        config.sigma.as_ref().map(|(Sigma::Absolute(sigma) | Sigma::Relative(sigma))| sigma);
    for (name, values) in [("σ", sigma), ("observations", config.observations.as_ref())] {
        if let Some(values) = values.filter(|values| values.len() != rows) {
            return Err(Error::Input(format!(
                "there are {rows} residuals, but {} {name}",
                values.len()
            )));
        }
    }
    if rows == 0 {
        return Err(Error::Input("there are no rows".into()));
    }
    let Some(sigma) = sigma else { return Ok(vec![1.0; rows]) };
    match sigma.iter().position(|sigma| !(sigma.is_normal() && *sigma > 0.0)) {
        Some(row) => Err(Error::Row {
            row,
            fault: format!("σ is {}, but must be positive and finite", sigma[row]),
        }),
        None => Ok(sigma.iter().map(|sigma| sigma.recip()).collect()),
    }
}

impl JacobianSource {
    /// Singular values below this share of the largest may be no more than the Jacobian's own error.
    pub(super) fn resolution(self, epsilon: f64) -> f64 {
        match self {
            Self::OnePass | Self::PassPerRow => (16.0 * epsilon).max(200.0 * f64::EPSILON),
            Self::Differences => 10.0 * epsilon.powf(2.0 / 3.0),
        }
    }
}
