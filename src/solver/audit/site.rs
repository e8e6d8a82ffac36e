//! The point under audit, and evaluations around it.

use crate::active_set::ActiveSet;
use crate::solver::evaluator::BudgetedProblem;
use crate::solver::explain;
use crate::solver::monitor::Monitor;
use crate::solver::{Halt, Iterate};
use crate::vector::{Map, Reduce, Slot, Vectors};

/// What one evaluation at `x + s` showed. All but `is_blocked` are 0 if it is set.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sounding {
    /// Whether the loss or its gradient is not finite there.
    pub is_blocked: bool,
    /// `f(x + s) − f(x)`
    pub rise: f64,
    /// `sᵀg`: the rise that the gradient at `x` predicts.
    pub linear: f64,
    /// `sᵀy`: how much the slope grew over the step.
    pub energy: f64,
    /// `max |y|`
    pub response: f64,
}

impl Sounding {
    /// The slope at the far end, per length of the step.
    pub fn slope(&self) -> f64 {
        self.linear + self.energy
    }
}

pub(super) struct Site<'a, 'b> {
    pub evaluator: &'a mut BudgetedProblem<'b>,
    pub monitor: &'a Monitor,
    pub at: Iterate,
    pub active_set: Option<ActiveSet>,
    /// Where the next sounding goes.
    pub direction: Slot,
    /// `s` and `y` of the last sounding, as rounding and the bounds left them.
    pub step: Slot,
    pub change: Slot,
    /// The furthest that any sounding came below the point.
    pub best_fall: f64,
}

impl Site<'_, '_> {
    pub fn vectors(&mut self) -> &mut Vectors {
        self.evaluator.vectors
    }

    pub fn epsilon(&self) -> f64 {
        self.evaluator.problem.epsilon()
    }

    /// The gradient of the variables that no bound holds.
    pub fn gradient(&self) -> Slot {
        self.active_set.map_or(self.at.gradient, |active_set| active_set.gradient)
    }

    /// Sets the direction to a random multiple, near ±1, of each element of `scale`.
    pub fn aim_at_random(&mut self, scale: Slot, seed: usize) {
        let direction = self.direction;
        self.vectors().scatter(direction, seed as u64);
        self.vectors().map(direction, Map::Product(1.0, direction, scale));
    }

    /// Whether a bound stands in the way of `x + t d`.
    pub fn is_deflected(&mut self, t: f64) -> bool {
        let Some(active_set) = self.active_set else { return false };
        let (vectors, free, clamped) = (&mut *self.evaluator.vectors, self.step, self.change);
        vectors.combine(free, [(1.0, self.at.point), (t, self.direction)]);
        vectors.map(clamped, Map::Clamp(free, active_set.limits));
        vectors.combine(clamped, [(1.0, clamped), (-1.0, free)]);
        vectors.measure(Reduce::Largest(clamped)) > 0.0
    }

    /// Evaluates at `x + t d`, leaving the variables that a bound holds where they are.
    pub fn sound(&mut self, t: f64) -> Result<Sounding, Halt> {
        let Self { at, active_set, direction, step, change, .. } = *self;
        let blocked = Sounding { is_blocked: true, ..Sounding::default() };
        let vectors = self.vectors();
        if let Some(active_set) = active_set {
            vectors.map(direction, Map::Product(1.0, direction, active_set.free));
        }
        vectors.combine(step, [(1.0, at.point), (t, direction)]);
        if !vectors.measure(Reduce::Largest(step)).is_finite() {
            return Ok(blocked);
        }
        if let Some(active_set) = active_set {
            vectors.map(step, Map::Clamp(step, active_set.limits));
        }
        let loss = self.evaluator.evaluate(step, change)?;

        let vectors = self.vectors();
        vectors.combine(step, [(1.0, step), (-1.0, at.point)]);
        vectors.combine(change, [(1.0, change), (-1.0, at.gradient)]);
        if let Some(active_set) = active_set {
            vectors.map(change, Map::Product(1.0, change, active_set.free));
        }
        let [linear, energy, response] =
            [Reduce::Dot(step, at.gradient), Reduce::Dot(step, change), Reduce::Largest(change)]
                .map(|reduction| vectors.reduce(reduction))
                .map(|pending| vectors.get(pending));
        if [loss, linear, energy, response].iter().all(|value| value.is_finite()) {
            self.best_fall = self.best_fall.max(at.loss - loss);
            return Ok(Sounding {
                is_blocked: false,
                rise: loss - at.loss,
                linear,
                energy,
                response,
            });
        }
        self.evaluator.fault = Some(explain::NonFinite::of(self.evaluator, loss, change));
        Ok(blocked)
    }
}
