//! Levenberg–Marquardt with corrections, each of which uses the same factorization again:
//!
//! ```text
//! v = −(JᵀJ + λI)⁻¹ Jᵀr,   p = v,   then   p ← p − (JᵀJ + λI)⁻¹ Jᵀ (r(x + p) − r − J v).
//! ```
//!
//! The first correction is the geodesic acceleration of Transtrum and Sethna (2012). Anderson's method speeds up the later ones,
//! and `λ` follows Nielsen's rule.

use nalgebra::{DMatrix, DVector};

use super::dense::{plus, times};
use super::linear_model::{NetworkModel, Position};
use super::normal::NormalFactor;
use super::problem::NetworkProblem;
use crate::error::Error;
use crate::fit::solve::problem::FitProblem;
use crate::solver::vector::dot;

/// The corrections end once the step has this share of the predicted gain, or once so many of them have not lowered the loss.
const ENOUGH_GAIN: f64 = 0.85;
const MOST_MISSES: usize = 3;
const MOST_CORRECTIONS: usize = 30;

/// The earlier corrections that Anderson's method combines.
const MIXED_CORRECTIONS: usize = 8;

/// As a share of the mean of `JᵀJ`'s diagonal. It is small, since the default method has come near already.
const FIRST_DAMPING: f64 = 1e-6;

/// So many failures in a row have raised the damping by 2⁴⁵, so that no step helps.
const MOST_FAILURES: i32 = 9;

pub(super) struct Steps {
    /// `λ`, as a share of the typical curvature.
    damping: f64,
    /// For each named parameter, its squared column over the typical curvature: the last, and the largest so
    /// far. Damping by the largest keeps one whose effect fades from being sent far away.
    pub effects: Vec<[f64; 2]>,
    /// Those of the whole fit.
    pub evaluations: usize,
    budget: usize,
}

/// The search for one step, under one damping.
struct StepTrial<'a, 'b> {
    problem: &'a mut NetworkProblem<'b>,
    task: &'a FitProblem,
    here: &'a Position,
    model: &'a NetworkModel,
    factor: NormalFactor,
    evaluations_left: usize,
}

impl Steps {
    pub fn new(variables: usize, budget: usize) -> Self {
        Self { damping: FIRST_DAMPING, effects: vec![[0.0; 2]; variables], evaluations: 0, budget }
    }

    pub fn restart(&mut self) {
        *self =
            Self { evaluations: self.evaluations, ..Self::new(self.effects.len(), self.budget) };
    }

    pub fn evaluations_left(&self) -> usize {
        self.budget.saturating_sub(self.evaluations)
    }

    pub fn observe(&mut self, model: &NetworkModel) {
        for (k, column) in &model.jacobian.named {
            let effect = dot(column, column) / model.typical_curvature();
            self.effects[*k] = [effect, effect.max(self.effects[*k][1])];
        }
    }

    /// A position with a lower loss. None if no step finds one, or if a budget runs out first.
    pub fn advance(
        &mut self,
        problem: &mut NetworkProblem<'_>,
        task: &FitProblem,
        here: &Position,
        model: &NetworkModel,
    ) -> Result<Option<Position>, Error> {
        self.observe(model);
        let (first_damping, unit) = (self.damping, model.typical_curvature());
        for failures in 1..=MOST_FAILURES {
            let evaluations_left = self.evaluations_left();
            if evaluations_left == 0 || task.is_overdue() {
                break;
            }
            let Some(factor) = model.factor(self.damping * unit, |k| self.effects[k][1]) else {
                break;
            };
            // Rounding may have needed more.
            self.damping = self.damping.max((factor.shift - model.weight_curvature) / unit);
            let mut trial = StepTrial { problem, task, here, model, factor, evaluations_left };
            let (best, predicted) = trial.run()?;
            self.evaluations += evaluations_left - trial.evaluations_left;
            let gain = here.loss(task) - best.loss(task);
            if gain > 0.0 {
                let agreement = (gain / predicted).clamp(0.0, 1.0);
                self.damping *= (1.0 - (2.0 * agreement - 1.0).powi(3)).max(1.0 / 3.0);
                return Ok(Some(best));
            }
            self.damping *= 2f64.powi(failures);
        }
        self.damping = first_damping;
        Ok(None)
    }
}

impl StepTrial<'_, '_> {
    /// The best of the corrected steps, and the gain that the model predicts.
    fn run(&mut self) -> Result<(Position, f64), Error> {
        let (task, model, velocity) = (self.task, self.model, self.velocity()?);
        let change = model.jacobian.product(&velocity);
        let predicted = -2.0 * dot(&model.gradient, &velocity)
            - dot(&change, &change)
            - dot(&times(&model.prior_curvature, &velocity), &velocity);
        let (expected, enough) =
            (plus(&model.residuals, 1.0, &change), self.here.loss(task) - ENOUGH_GAIN * predicted);

        let (mut step, mut last) = (velocity.clone(), self.visit(&velocity)?);
        let (mut best, mut least) = (last.clone(), last.loss(task));
        let (mut mixing, mut misses, mut loss) = (Anderson::default(), 0, least);
        for _ in 0..MOST_CORRECTIONS.min(self.evaluations_left) {
            if least < enough || misses == MOST_MISSES || !loss.is_finite() {
                break;
            }
            let deviation = plus(&last.weighted_residuals(task), -1.0, &expected);
            let of_priors = times(&model.prior_curvature, &plus(&step, -1.0, &velocity));
            step = mixing.next(step, self.factor.solve(&model.jacobian, &deviation, &of_priors));
            last = self.visit(&step)?;
            loss = last.loss(task);
            if loss < least {
                (best, least) = (last.clone(), loss);
            } else {
                misses += 1;
            }
        }
        Ok((best, predicted))
    }

    /// The model's step, with the part of the named parameters halved until their own effect is nearly linear. The gain
    /// of the weights would otherwise hide a jump over a pole, or onto a plateau.
    fn velocity(&mut self) -> Result<Vec<f64>, Error> {
        let (model, mut velocity) = (self.model, self.model.step(&self.factor));
        while !model.jacobian.named.is_empty() && self.evaluations_left > 1 {
            self.evaluations_left -= 1;
            if model.is_linear_in_named(self.problem, self.task, self.here, &velocity)? {
                break;
            }
            for ((k, _), elimination) in model.jacobian.named.iter().zip(&self.factor.eliminations)
            {
                velocity[*k] *= 0.5;
                velocity = plus(&velocity, velocity[*k], &elimination.imitation);
            }
        }
        Ok(velocity)
    }

    fn visit(&mut self, step: &[f64]) -> Result<Position, Error> {
        let moved = |(k, change): (usize, &f64)| self.task.clamp(k, self.here.point[k] + change);
        let point: Vec<f64> = step.iter().enumerate().map(moved).collect();
        self.evaluations_left -= 1;
        // In f32 a finite step can overflow too.
        let largest =
            if self.task.weighting.epsilon > f64::EPSILON { f32::MAX.into() } else { f64::MAX };
        let residuals = match point.iter().all(|value| value.abs() <= largest) {
            true => self.problem.residuals(&point)?,
            false => vec![f64::NAN; self.here.residuals.len()],
        };
        Ok(Position { point, residuals })
    }
}

/// Anderson's acceleration of the corrections: it combines the earlier ones so that what is left is least.
#[derive(Default)]
struct Anderson {
    /// Each correction, and the step that it led to.
    history: Vec<[Vec<f64>; 2]>,
}

impl Anderson {
    /// The step after `step`, from which `correction` is to be taken.
    fn next(&mut self, step: Vec<f64>, correction: Vec<f64>) -> Vec<f64> {
        let plain = plus(&step, -1.0, &correction);
        let mut next = plain.clone();
        if !self.history.is_empty() {
            let change = |k: usize, j: usize| correction[k] - self.history[j][0][k];
            let changes = DMatrix::from_fn(step.len(), self.history.len(), change);
            let (products, right) = (
                changes.tr_mul(&changes),
                changes.tr_mul(&DVector::from_column_slice(&correction)),
            );
            let shares = products.cholesky().map(|it| it.solve(&right));
            for ([_, earlier], share) in self.history.iter().zip(shares.iter().flatten()) {
                next = plus(&next, -share, &plus(&plain, -1.0, earlier));
            }
        }
        self.history.push([correction, plain]);
        if self.history.len() > MIXED_CORRECTIONS {
            self.history.remove(0);
        }
        next
    }
}
