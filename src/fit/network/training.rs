//! The course of a network's fit: the default method at first, then rounds of Levenberg–Marquardt, with a review of
//! the weights after each.

use std::ops::ControlFlow;

use super::balance::{Attempt, Balance};
use super::gram::{algebra_cost, matrix_bytes};
use super::jacobian::Jacobian;
use super::linear_model::{NetworkModel, Position};
use super::neighbours::Neighbours;
use super::problem::NetworkProblem;
use super::review::Review;
use super::steps::Steps;
use crate::error::Error;
use crate::fit::inference::diagnostics::AUTOCORRELATION_Z_SCORE;
use crate::fit::output::warning::Obstacle;
use crate::fit::solve::problem::FitProblem;
use crate::solver::vector::max_norm;
use crate::solver::{Report, Stop};

/// The default method has at least so many evaluations, and as many as so many steps would cost.
const FIRST_EVALUATIONS: usize = 100;
const FIRST_STEPS: f64 = 10.0;

/// The steps between two reviews, which cost about two steps each: more while a step gains `LARGE_GAIN` in χ².
const ROUND_STEPS: usize = 6;
const MOST_ROUND_STEPS: usize = 18;
const LARGE_GAIN: f64 = 10.0;

/// The weights have settled when no σ changes by more than this share, nor the prior by three times as much.
const SETTLED: f64 = 0.03;

/// A fit with readings is at its minimum if the linear model has less than this to gain, in units of χ². It also is if the
/// last round gained less than `CREEP_GAIN`, and no named parameter has `CREEP_DRIFT` of its error to go.
const LEFT_GAIN: f64 = 0.3;
const CREEP_GAIN: f64 = 0.1;
const CREEP_DRIFT: f64 = 0.5;

const TOO_LITTLE_TO_GAIN: &str = "what is left to gain is too little for the data to tell";

pub(super) struct Training<'a> {
    pub problem: NetworkProblem<'a>,
    pub task: FitProblem,
    pub balance: Balance<'a>,
    pub here: Position,
    pub steps: Steps,
    pub report: Report,
}

/// What the errors rest on, or why there are none.
pub(super) type Reviewed = Result<(NetworkModel, Review), Obstacle>;

impl Training<'_> {
    pub fn run(&mut self) -> Result<Reviewed, Error> {
        let reviewed = self.train()?;
        (self.report.evaluations, self.report.loss) =
            (self.steps.evaluations, self.here.loss(&self.task));
        if let Ok((model, _)) = &reviewed {
            self.steps.observe(model);
            self.report.gradient_norm = 2.0 * max_norm(&model.gradient);
        }
        Ok(reviewed)
    }

    fn train(&mut self) -> Result<Reviewed, Error> {
        let (start, weighting) = (self.here.clone(), self.task.weighting.clone());
        loop {
            let reviewed = self.train_from_here()?;
            let is_too_wide =
                |(_, review): &(_, Review)| self.balance.is_too_wide(&self.problem, review);
            let next = match self.balance.attempt {
                _ if self.limit().is_some() => return Ok(reviewed),
                Attempt::Wide if reviewed.as_ref().is_ok_and(is_too_wide) => Attempt::Narrow,
                Attempt::Narrow if self.patterns()?.contains(&true) => Attempt::WideToTheEnd,
                _ => return Ok(reviewed),
            };
            self.balance.restart(&self.problem, next, &start.point);
            self.steps.restart();
            (self.here, self.task.weighting) = (start.clone(), weighting.clone());
        }
    }

    /// For each column of readings, whether the residuals of neighbours agree more than noise would.
    pub fn patterns(&self) -> Result<Vec<bool>, Error> {
        let (residuals, mut found) = (self.here.weighted_residuals(&self.task), Vec::new());
        for (index, statement) in self.problem.statements.iter().enumerate() {
            let Some((points, _)) = statement.points.as_ref().zip(statement.measured.as_ref())
            else {
                continue;
            };
            let neighbours = Neighbours::of(points)?;
            let columns = self.problem.columns.iter().filter(|column| column.term == index);
            found.extend(columns.map(|it| {
                neighbours.agreement(&residuals[it.rows.clone()]) > AUTOCORRELATION_Z_SCORE
            }));
        }
        Ok(found)
    }

    fn train_from_here(&mut self) -> Result<Reviewed, Error> {
        let jacobian = self.jacobian(true)?.ok();
        self.reweigh(jacobian.as_ref(), None);
        let cost = jacobian.map_or(0.0, |it| step_cost(&it));
        self.run_default(
            self.task_of_weights(),
            FIRST_EVALUATIONS.max((FIRST_STEPS * cost) as usize),
        )?;

        let mut gain = f64::INFINITY;
        loop {
            let jacobian = match self.affordable_jacobian(true)? {
                Ok(jacobian) => jacobian,
                Err(obstacle) => return self.finish_by_default(obstacle),
            };
            self.reweigh(Some(&jacobian), None);
            gain = match self.review(jacobian, gain) {
                ControlFlow::Continue(jacobian) => self.round(jacobian)?,
                ControlFlow::Break(Err(Obstacle::NotFinite)) => {
                    return self.finish_by_default(Obstacle::NotFinite);
                }
                ControlFlow::Break(reviewed) => return Ok(reviewed),
            };
        }
    }

    /// The task with the named parameters held. The default method would let them run away while the field is still wrong.
    fn task_of_weights(&self) -> FitProblem {
        let (mut task, point) = (self.task.clone(), &self.here.point);
        for k in (0..point.len()).filter(|k| self.balance.is_named[*k]) {
            task.fix(k, point[k]);
        }
        task
    }

    /// After a round that had this `gain`, either ends the fit or chooses the weights of the next.
    fn review(&mut self, jacobian: Jacobian, gain: f64) -> ControlFlow<Reviewed, Jacobian> {
        if !self.problem.has_readings() {
            let Some(stop) = self.limit().or((gain == 0.0).then_some(Stop::PrecisionLimit)) else {
                return ControlFlow::Continue(jacobian);
            };
            self.stop(Report::new(stop));
            return ControlFlow::Break(Err(Obstacle::NoReadings));
        }
        let model = self.model(jacobian);
        let Some(review) = Review::new(&self.problem, &model) else {
            return ControlFlow::Break(Err(Obstacle::NotFinite));
        };
        if self.limit().is_none() && self.balance.is_too_wide(&self.problem, &review) {
            return ControlFlow::Break(Ok((model, review)));
        }
        let is_minimum =
            review.gain < LEFT_GAIN || (gain < CREEP_GAIN && review.drift < CREEP_DRIFT);
        self.balance.has_found_signal |= is_minimum || gain < LARGE_GAIN;
        let (old, old_std) = (self.task.weighting.clone(), self.balance.weight_std);
        self.reweigh(Some(&model.jacobian.jacobian), Some(&review));
        let prior_change = (self.balance.weight_std / old_std - 1.0).abs() / 3.0;
        let has_settled = self.task.weighting.change_from(&old).max(prior_change) < SETTLED;
        let report = match self.limit() {
            _ if has_settled && is_minimum => {
                Report::of_stop(Stop::ChangeTolerance, TOO_LITTLE_TO_GAIN)
            }
            Some(limit) => Report::new(limit),
            None if has_settled && gain == 0.0 => Report::new(Stop::Stalled),
            None => return ControlFlow::Continue(model.jacobian.jacobian),
        };
        self.stop(report);
        // The errors rest on the weights that the model was made with.
        (self.task.weighting, self.balance.weight_std) = (old, old_std);
        ControlFlow::Break(Ok((model, review)))
    }

    /// Returns what it gained, which is taken as infinite if a budget cut it short.
    fn round(&mut self, mut jacobian: Jacobian) -> Result<f64, Error> {
        let mut gain = 0.0;
        for step in 1..=MOST_ROUND_STEPS {
            let model = self.model(jacobian);
            let next = self.steps.advance(&mut self.problem, &self.task, &self.here, &model)?;
            drop(model);
            let Some(next) = next else { break };
            let own = self.here.loss(&self.task) - next.loss(&self.task);
            (gain, self.here) = (gain + own, next);
            self.report.iterations += 1;
            if step == MOST_ROUND_STEPS
                || (step >= ROUND_STEPS && own < LARGE_GAIN)
                || self.limit().is_some()
            {
                break;
            }
            let Ok(next) = self.affordable_jacobian(false)? else { break };
            jacobian = next;
            // On exact readings σ falls with every step, and a prior that lagged would hold the fit back.
            if self.problem.has_readings() {
                self.reweigh(Some(&jacobian), None);
            }
        }
        Ok(if self.limit().is_some() { f64::INFINITY } else { gain })
    }

    fn limit(&self) -> Option<Stop> {
        if self.task.deadline.is_interrupted() {
            Some(Stop::Interrupted)
        } else if self.task.is_overdue() {
            Some(Stop::TimeLimit)
        } else {
            (self.steps.evaluations_left() == 0).then_some(Stop::EvaluationLimit)
        }
    }

    fn stop(&mut self, Report { stop, detail, .. }: Report) {
        (self.report.stop, self.report.detail) = (stop, detail);
    }

    fn reweigh(&mut self, jacobian: Option<&Jacobian>, review: Option<&Review>) {
        self.task.weighting = self.balance.reweighted(
            &self.problem,
            &self.task.weighting,
            &self.here,
            jacobian,
            review,
        );
    }

    fn model(&self, jacobian: Jacobian) -> NetworkModel {
        NetworkModel::new(jacobian, &self.here, &self.task, &self.balance.is_named)
    }

    fn jacobian(&mut self, check: bool) -> Result<Result<Jacobian, Obstacle>, Error> {
        self.problem.jacobian(&self.here.point, &self.here.residuals, &self.task, check)
    }

    /// The same, if the normal equations fit beside it.
    fn affordable_jacobian(&mut self, check: bool) -> Result<Result<Jacobian, Obstacle>, Error> {
        Ok(self.jacobian(check)?.and_then(|jacobian| {
            let bytes =
                jacobian.bytes().saturating_add(matrix_bytes(jacobian.rows(), jacobian.variables));
            if bytes <= self.problem.bytes {
                Ok(jacobian)
            } else {
                Err(Obstacle::NeedsBytes(bytes))
            }
        }))
    }

    /// Runs the default method for at most so many `evaluations`, and returns its report.
    fn run_default(&mut self, task: FitProblem, evaluations: usize) -> Result<Report, Error> {
        if let Some(stop) = self.limit() {
            return Ok(Report::new(stop));
        }
        let budget = evaluations.min(self.steps.evaluations_left());
        let local = task.minimize(&mut self.problem, self.here.point.clone(), None, budget)?;
        if let Some(fault) = local.report.error {
            return Err(Error::Evaluation(fault));
        }
        self.steps.evaluations += local.report.evaluations;
        self.report.iterations += local.report.iterations;
        self.here =
            Position { residuals: self.problem.residuals(&local.point)?, point: local.point };
        Ok(local.report)
    }

    fn finish_by_default(&mut self, obstacle: Obstacle) -> Result<Reviewed, Error> {
        let report = self.run_default(self.task.clone(), usize::MAX)?;
        self.report.gradient_norm = report.gradient_norm;
        self.stop(report);
        self.reweigh(None, None);
        Ok(Err(obstacle))
    }
}

/// About how many gradients take as long as a step. It counts operations, so that a fit repeats.
fn step_cost(jacobian: &Jacobian) -> f64 {
    /// A gradient is three products with the Jacobian, at a third of the speed of a large matmul.
    const GRADIENT: f64 = 9.0;
    /// The Jacobian and the corrections.
    const PASSES: f64 = 10.0;
    PASSES + algebra_cost(jacobian) / (GRADIENT * jacobian.product_cost().max(1.0))
}
