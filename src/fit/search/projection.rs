//! Variable projection: the loss as a function of the nonlinear parameters alone, with the linear ones
//! always at their best. The Jacobian is Kaufman's, which leaves out a term of the size of the residuals.

use burn::tensor::DType;
use nalgebra::DVector;

use super::Candidate;
use super::structure::Structure;
use crate::error::Error;
use crate::fit::JacobianSource;
use crate::fit::problem::{Linearize, Linearized, Task};
use crate::fit::weighting::{Flaw, Weighting};
use crate::metric::gauss_newton::Linearization;
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;
use crate::solver::BoxLimits;

pub(super) struct Projection<'a> {
    linear: &'a [usize],
    nonlinear: &'a [usize],
    /// With the derivatives by the linear parameters, and by all with those first.
    basis: Evaluator<'a>,
    slopes: Evaluator<'a>,
    whole: &'a Task,
    /// Of the nonlinear parameters.
    task: Task,
    /// Losses that differ by less are those of exact fits, and equal.
    pub floor: f64,
}

impl<'a> Projection<'a> {
    pub fn new(
        model: &'a BoundModel,
        structure: &'a Structure<'_>,
        whole: &'a Task,
        weighting: Weighting,
    ) -> Self {
        let (linear, nonlinear) = (&structure.linear[..], &structure.nonlinear[..]);
        let wanted: Vec<Option<usize>> =
            linear.iter().chain(nonlinear).copied().map(Some).collect();
        let ends = |end: usize| nonlinear.iter().map(|k| whole.range(*k)[end]).collect();
        let limits = whole.limits.as_ref().map(|_| BoxLimits { lower: ends(0), upper: ends(1) });
        let names = nonlinear.iter().map(|k| whole.names[*k].clone()).collect();
        Self {
            linear,
            nonlinear,
            basis: Evaluator::new(model, &wanted[..linear.len()]),
            slopes: Evaluator::new(model, &wanted),
            whole,
            floor: 1e-17 * weighting.total(&model.observed()),
            task: Task { names, dtype: DType::F64, limits, weighting, deadline: whole.deadline },
        }
    }

    /// About the operations in one evaluation.
    pub fn work(&self) -> f64 {
        let count = self.linear.len() + self.nonlinear.len();
        (self.slopes.work() + self.slopes.model.len() * count * count / 2) as f64
    }

    pub fn ties(&self, a: f64, b: f64) -> bool {
        (a - b).abs() <= 1e-7 * a.min(b) + self.floor
    }

    /// Sets the linear parameters to their best. Returns the loss, and those that no bound holds.
    fn project(&self, point: &mut [f64]) -> Result<(f64, Vec<usize>), Flaw> {
        self.linear.iter().for_each(|k| point[*k] = 0.0);
        let zeros = vec![0.0; self.linear.len()];
        let mut triangle = self.basis.linearize_at(point, &zeros, &self.task.weighting)?.triangle;
        let mut free: Vec<usize> = (0..self.linear.len()).collect();
        loop {
            let (values, rest) = triangle.eliminate(&free, &[]).ok_or(Flaw::Overflow)?;
            let held = |index: usize| self.whole.clamp(self.linear[free[index]], values[index]);
            if !values.iter().all(|value| value.is_finite()) {
                return Err(Flaw::Overflow);
            }
            let Some(index) = (0..free.len()).find(|&index| held(index) != values[index]) else {
                free.iter()
                    .zip(values)
                    .for_each(|(column, value)| point[self.linear[*column]] = value);
                return Ok((rest.sum_of_squares(), free));
            };
            point[self.linear[free[index]]] = held(index);
            triangle.shift(free[index], held(index));
            free.remove(index);
        }
    }

    pub fn score(&self, point: &[f64]) -> Option<Candidate> {
        let mut point = point.to_vec();
        let (loss, _) = self.project(&mut point).ok().filter(|_| !self.whole.is_overdue())?;
        Some(Candidate { point, loss, is_settled: self.nonlinear.is_empty() })
    }

    /// The solver's result from `start`, within `budget` evaluations.
    pub fn fit(&self, start: &[f64], budget: usize) -> Option<Candidate> {
        if self.nonlinear.is_empty() {
            return self.score(start);
        }
        let mut reduced = Reduced { projection: self, point: start.to_vec() };
        let values = self.nonlinear.iter().map(|k| start[*k]).collect();
        let descent = self.task.descend(&mut reduced, values, None, budget).ok()?;
        reduced.place(&descent.point);
        let (loss, _) = self.project(&mut reduced.point).ok()?;
        Some(Candidate { point: reduced.point, loss, is_settled: descent.report.converged() })
    }
}

struct Reduced<'a> {
    projection: &'a Projection<'a>,
    point: Vec<f64>,
}

impl Reduced<'_> {
    fn place(&mut self, values: &[f64]) {
        self.projection.nonlinear.iter().zip(values).for_each(|(k, value)| self.point[*k] = *value);
    }

    fn reduce(&mut self, values: &[f64]) -> Linearized {
        let Projection { linear, nonlinear, slopes, task, .. } = self.projection;
        self.place(values);
        if linear.is_empty() {
            return slopes.linearize_at(&self.point, values, &task.weighting);
        }
        let (_, free) = self.projection.project(&mut self.point)?;
        let all: Vec<f64> = linear.iter().chain(*nonlinear).map(|k| self.point[*k]).collect();
        let whole = slopes.linearize_at(&self.point, &all, &task.weighting)?;
        let kept: Vec<usize> = (linear.len()..all.len()).collect();
        let (_, triangle) = whole.triangle.eliminate(&free, &kept).ok_or(Flaw::Overflow)?;
        Ok(Linearization { point: DVector::from_column_slice(values), triangle, ..whole })
    }
}

impl Linearize for Reduced<'_> {
    fn source(&self) -> Option<JacobianSource> {
        Some(JacobianSource::Model)
    }

    fn linearize(&mut self, values: &[f64], _: &Task) -> Result<Linearized, Error> {
        Ok(self.reduce(values))
    }
}
