//! Least squares as the solver's problem, with Levenberg–Marquardt as the preconditioner.

use std::ops::{ControlFlow, Range};
use std::time::Instant;

use burn::tensor::DType;

use super::factor::Factor;
use super::levenberg_marquardt::{InexactResiduals, LevenbergMarquardt, Linearization};
use super::linearization::NonFiniteTerm;
use crate::deadline::Deadline;
use crate::error::Error;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::result::JacobianSource;
use crate::solver::active_set::BoxLimits;
use crate::solver::direction::Method;
use crate::solver::preconditioner::{FactorPlan, Location, Precondition, StepKind};
use crate::solver::vector::{Slot, Vectors};
use crate::solver::{
    Call, ConjugateGradientConfig, Evaluated, POWELLS_RULES, Problem, Progress, Report, Solver,
    WOLFE,
};

/// A linear model, or why there is none at that point.
pub(crate) type Linearized = Result<Linearization, NonFiniteTerm>;

/// Residuals as the solver needs them.
pub(crate) trait Linearize {
    /// None if the Jacobian is too large to form.
    fn source(&self) -> Option<JacobianSource>;

    fn linearize(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error>;

    /// The loss and its gradient, if they are cheaper than a linear model, or more exact.
    fn gradient(
        &mut self,
        _point: &[f64],
        _task: &FitProblem,
    ) -> Result<Option<(f64, Vec<f64>)>, Error> {
        Ok(None)
    }

    /// Those of the tensors that the variables are, for the default method's factors.
    fn shapes(&self) -> Vec<Vec<usize>> {
        Vec::new()
    }

    /// From now on, gives up a point that costs far more to evaluate than the last one did; or no longer does.
    fn limit_cost(&mut self, _is_limited: bool) {}

    /// The loss alone.
    fn loss(&mut self, point: &[f64], task: &FitProblem) -> Result<f64, Error> {
        match self.gradient(point, task)? {
            Some((loss, _)) => Ok(loss),
            None => Ok(self.linearize(point, task)?.map_or(f64::NAN, |here| here.loss)),
        }
    }

    /// If the Jacobian has blocks: the part of the loss that depends on each.
    fn block_losses(&mut self, _point: &[f64], _task: &FitProblem) -> Vec<f64> {
        Vec::new()
    }

    /// Ranges of the parameters that have one for each of those blocks.
    fn block_parameters(&self) -> Vec<Range<usize>> {
        Vec::new()
    }
}

/// Residuals as a whole fit needs them.
pub(crate) trait FitResiduals: Linearize {
    fn residuals(&mut self, point: &[f64], task: &FitProblem) -> Result<Vec<f64>, Error>;

    /// [`Linearize::linearize`], with any check that may change the source.
    fn linearize_checked(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        self.linearize(point, task)
    }

    /// Whether the Jacobian where a local fit ended is too coarse for its condition, so that that fit
    /// should go on with a better source.
    fn refine_jacobian(&mut self, _r_factor: &Factor, _task: &FitProblem) -> bool {
        false
    }
}

/// All that a local fit needs besides the residuals.
#[derive(Clone)]
pub(crate) struct FitProblem {
    pub names: Vec<String>,
    pub dtype: DType,
    /// A fixed parameter has both at its value.
    pub limits: Option<BoxLimits>,
    pub weighting: Weighting,
    pub deadline: Deadline,
    pub inexact: Option<InexactResiduals>,
}

pub(crate) struct LocalFit {
    pub point: Vec<f64>,
    pub report: Report,
    /// The linear model at `point`, if the solver's last was there.
    pub model: Option<Linearization>,
}

impl FitProblem {
    pub fn range(&self, parameter: usize) -> [f64; 2] {
        let unlimited = [f64::NEG_INFINITY, f64::INFINITY];
        self.limits
            .as_ref()
            .map_or(unlimited, |limits| [limits.lower[parameter], limits.upper[parameter]])
    }

    pub fn is_fixed(&self, parameter: usize) -> bool {
        let [lower, upper] = self.range(parameter);
        lower == upper
    }

    pub fn fix(&mut self, parameter: usize, value: f64) {
        let limits = self.limits.get_or_insert_with(|| BoxLimits::open(self.names.len()));
        (limits.lower[parameter], limits.upper[parameter]) = (value, value);
    }

    pub fn clamp(&self, parameter: usize, value: f64) -> f64 {
        let [lower, upper] = self.range(parameter);
        value.clamp(lower, upper)
    }

    pub fn is_overdue(&self) -> bool {
        self.deadline.has_passed()
    }

    /// Runs the solver from `start`, where `known` may be the linear model.
    pub fn minimize(
        &self,
        function: &mut dyn Linearize,
        start: Vec<f64>,
        known: Option<Linearization>,
        budget: usize,
    ) -> Result<LocalFit, Error> {
        let mut settings = ConjugateGradientConfig::new()
            .with_evaluation_budget(budget)
            .with_iteration_budget(usize::MAX);
        settings.time_budget =
            self.deadline.at.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let epsilon = self.weighting.epsilon;
        let preconditioner = function.source().map(|source| {
            LevenbergMarquardt::new(epsilon, source.resolution(epsilon), self.inexact.clone())
        });
        if preconditioner.is_some() {
            // Powell's equations 3.9 to 3.12, with his restart test.
            settings = settings
                .with_method(Method::HestenesStiefel)
                .with_restarts(POWELLS_RULES.iter().copied())
                .with_line_search(WOLFE);
        }
        let plan = FactorPlan::new(&function.shapes(), settings.factors, settings.history_bytes);
        let mut solver = Solver::new(Vectors::new(start.len(), self.dtype, None));
        let mut problem = LeastSquares {
            function,
            task: self,
            start,
            preconditioner,
            latest: known,
            rounding: 0.0,
        };
        let call = Call { plan, ..Call::to_the_end(&settings, self.limits.as_ref()) };
        let finish = solver.run(&mut problem, &call);
        problem.function.limit_cost(false);
        let at = finish.at.ok_or_else(|| Error::Input(finish.report.cause()))?;
        let point = solver.vectors.read_all(at.point);
        let model = problem.latest.filter(|latest| latest.point.as_slice() == point);
        let (mut report, reason) = (finish.report, problem.preconditioner.and_then(|it| it.reason));
        report.detail =
            report.detail.or(reason.filter(|_| report.stop.converged()).map(String::from));
        Ok(LocalFit { point, report, model })
    }
}

struct LeastSquares<'a> {
    function: &'a mut dyn Linearize,
    task: &'a FitProblem,
    start: Vec<f64>,
    preconditioner: Option<LevenbergMarquardt>,
    /// The latest linearization, which is usually at the point that the search then accepts.
    latest: Option<Linearization>,
    rounding: f64,
}

impl LeastSquares<'_> {
    fn linearize(&mut self, point: &[f64]) -> Result<Option<&Linearization>, Error> {
        if self.latest.as_ref().is_none_or(|latest| latest.point.as_slice() != point) {
            self.latest = self.function.linearize(point, self.task)?.ok();
        }
        Ok(self.latest.as_ref())
    }

    fn loss_and_gradient(&mut self, point: &[f64]) -> Result<(f64, Vec<f64>), Error> {
        if let Some(found) = self.function.gradient(point, self.task)? {
            return Ok(found);
        }
        // From the factors, so that it agrees with the preconditioner however ill-conditioned they are.
        Ok(match self.linearize(point)? {
            Some(here) => (here.loss, (2.0 * here.r_factor.gradient()).data.into()),
            None => (f64::NAN, vec![f64::NAN; point.len()]),
        })
    }
}

impl Problem for LeastSquares<'_> {
    fn start(&mut self, vectors: &mut Vectors, point: Slot) {
        vectors.write_all(point, self.start.clone());
    }

    fn evaluate(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        gradient: Slot,
    ) -> Result<f64, Error> {
        let (loss, values) = self.loss_and_gradient(&vectors.read_all(point))?;
        self.task.deadline.record(loss, self.task.weighting.precisions.len());
        vectors.write_all(gradient, values);
        Ok(loss)
    }

    fn name(&self, index: usize) -> String {
        self.task.names[index].clone()
    }

    fn epsilon(&self) -> f64 {
        self.task.weighting.epsilon
    }

    fn noise(&self) -> f64 {
        self.rounding
    }

    fn observe(&mut self, _: &mut Vectors, _: Evaluated, _: &Progress) -> ControlFlow<()> {
        match self.task.deadline.is_interrupted() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }

    fn preconditioner(&mut self) -> Option<&mut dyn Precondition> {
        self.preconditioner.is_some().then_some(self as &mut dyn Precondition)
    }
}

impl Precondition for LeastSquares<'_> {
    fn apply(
        &mut self,
        vectors: &mut Vectors,
        location: Location,
        out: Slot,
    ) -> Result<StepKind, Error> {
        let point = vectors.read_all(location.point);
        self.rounding = self.linearize(&point)?.map_or(0.0, |here| here.rounding);
        self.function.limit_cost(true);
        let free = location.free.map_or_else(
            || vec![true; point.len()],
            |free| vectors.read_all(free).iter().map(|flag| *flag > 0.0).collect(),
        );
        let leaves_box = |k: usize, change: f64| {
            let [lower, upper] = self.task.range(k);
            (change < 0.0 && point[k] <= lower) || (change > 0.0 && point[k] >= upper)
        };
        match self
            .preconditioner
            .as_mut()
            .zip(self.latest.as_ref())
            .and_then(|(preconditioner, here)| preconditioner.correction(here, free, leaves_box))
        {
            Some((correction, reach)) => {
                vectors.write_all(out, correction.data.into());
                Ok(reach)
            }
            // No usable model here, so a plain gradient step has to lead on.
            None => {
                vectors.combine(out, [(1.0, location.gradient)]);
                Ok(StepKind::Unscaled)
            }
        }
    }
}
