//! The linear model of a network's weighted residuals, with its priors and bounds.

use super::dense::{plus, times};
use super::gram::{Gram, WeightedJacobian};
use super::jacobian::Jacobian;
use super::normal::NormalFactor;
use super::problem::NetworkProblem;
use crate::error::Error;
use crate::fit::solve::problem::FitProblem;
use crate::solver::vector::dot;

/// A parameter's effect on the residuals counts as linear if it is off by no more than this share.
const TOLERATED_BEND: f64 = 0.5;

/// A point, and its residuals without their weights.
#[derive(Clone)]
pub(super) struct Position {
    pub point: Vec<f64>,
    pub residuals: Vec<f64>,
}

impl Position {
    pub fn loss(&self, task: &FitProblem) -> f64 {
        task.weighting.total(&self.residuals) + task.weighting.prior_loss(&self.point, &mut [])
    }

    pub fn weighted_residuals(&self, task: &FitProblem) -> Vec<f64> {
        let rows = self.residuals.iter().enumerate();
        rows.map(|(row, residual)| task.weighting.standardized(row, *residual)).collect()
    }
}

/// The linear model at a position, under the present weights.
pub(super) struct NetworkModel {
    pub jacobian: WeightedJacobian,
    pub gram: Gram,
    /// The weighted residuals.
    pub residuals: Vec<f64>,
    /// Half the gradient of the loss, in the free variables.
    pub gradient: Vec<f64>,
    /// The same of the priors alone, and half their second derivatives.
    prior_gradient: Vec<f64>,
    pub prior_curvature: Vec<f64>,
    /// That of every weight.
    pub weight_curvature: f64,
}

impl NetworkModel {
    pub fn new(jacobian: Jacobian, here: &Position, task: &FitProblem, is_named: &[bool]) -> Self {
        let (weighting, point) = (&task.weighting, &here.point);
        let residuals = here.weighted_residuals(task);
        let (mut prior_gradient, mut prior_curvature) =
            (vec![0.0; point.len()], vec![0.0; point.len()]);
        for prior in &weighting.priors {
            prior_gradient[prior.parameter] = prior.residual(point) * prior.precision;
            prior_curvature[prior.parameter] = prior.precision.powi(2);
        }
        let of_rows = jacobian.transposed_product(&times(&residuals, &weighting.precisions));
        let mut gradient = plus(&of_rows, 1.0, &prior_gradient);
        let is_held = |k: usize| {
            let [lower, upper] = task.range(k);
            (point[k] <= lower && gradient[k] >= 0.0) || (point[k] >= upper && gradient[k] <= 0.0)
        };
        let is_free: Vec<bool> = (0..point.len()).map(|k| !is_held(k)).collect();
        (0..point.len()).filter(|k| !is_free[*k]).for_each(|k| gradient[k] = 0.0);
        let is_weight: Vec<f64> =
            (0..point.len()).map(|k| f64::from(is_free[k] && !is_named[k])).collect();
        let weight_curvature = times(&prior_curvature, &is_weight).into_iter().fold(0.0, f64::max);
        let named = (0..point.len()).filter(|k| is_free[*k] && is_named[*k]);
        let jacobian =
            WeightedJacobian::new(jacobian, weighting.precisions.clone(), is_weight, named);
        let gram = jacobian.gram();
        Self {
            jacobian,
            gram,
            residuals,
            gradient,
            prior_gradient,
            prior_curvature,
            weight_curvature,
        }
    }

    /// The mean of the diagonal of `JᵀJ`, over the weights.
    pub fn typical_curvature(&self) -> f64 {
        (self.gram.trace / self.gradient.len() as f64).max(f64::MIN_POSITIVE)
    }

    /// The factor of `JᵀJ` with the priors, and with `damping` times each variable's `unit`, which is 1 for a weight.
    pub fn factor(&self, damping: f64, unit: impl Fn(usize) -> f64) -> Option<NormalFactor> {
        let named = self.jacobian.named.iter();
        let shifts: Vec<f64> =
            named.map(|(k, _)| self.prior_curvature[*k] + damping * unit(*k)).collect();
        NormalFactor::new(&self.jacobian, &self.gram, self.weight_curvature + damping, &shifts)
    }

    /// What pulls on the fit but is no measurement: the residuals after those of so many `readings`, and the prior's
    /// gradient by the weights.
    pub fn noiseless_residuals(&self, readings: usize) -> (Vec<f64>, Vec<f64>) {
        let mut of_rows = self.residuals.clone();
        of_rows[..readings].fill(0.0);
        (of_rows, times(&self.prior_gradient, &self.jacobian.is_weight))
    }

    /// Whether the residuals follow this model when the named parameters alone take their part of a `step`.
    pub fn is_linear_in_named(
        &self,
        problem: &mut NetworkProblem<'_>,
        task: &FitProblem,
        here: &Position,
        step: &[f64],
    ) -> Result<bool, Error> {
        let (mut point, mut linear, mut tolerated) =
            (here.point.clone(), self.residuals.clone(), 0.0);
        let mut is_resolved = false;
        for (k, column) in &self.jacobian.named {
            point[*k] = task.clamp(*k, point[*k] + step[*k]);
            let change = point[*k] - here.point[*k];
            linear = plus(&linear, change, column);
            tolerated += (TOLERATED_BEND * change).powi(2) * dot(column, column);
            is_resolved |= change.abs() > task.weighting.epsilon.sqrt() * here.point[*k].abs();
        }
        // A change that is lost in rounding cannot be told from a linear one.
        if !(is_resolved
            && tolerated.is_finite()
            && tolerated > task.weighting.epsilon * dot(&linear, &linear))
        {
            return Ok(true);
        }
        let there = Position { residuals: problem.residuals(&point)?, point };
        let bend = plus(&there.weighted_residuals(task), -1.0, &linear);
        Ok(dot(&bend, &bend) <= tolerated)
    }

    /// The step to the minimum of this model under a `factor`'s damping.
    pub fn step(&self, factor: &NormalFactor) -> Vec<f64> {
        factor
            .solve(&self.jacobian, &self.residuals, &self.prior_gradient)
            .iter()
            .map(|it| -it)
            .collect()
    }
}
