//! Variable projection (Golub and Pereyra 1973). For a model `Φ(θ) c + φ₀(θ)` that is linear in `c`,
//!
//! ```text
//! loss(θ) = min over c of ‖Φ(θ) c + φ₀(θ) − y‖².
//! ```
//!
//! The Jacobian is Kaufman's (1975), which leaves out a term of the size of the residuals.
//!
//! Under any other loss, `c` is only approached, by a few steps of reweighted least squares. That serves to
//! compare candidates, and their fits then vary all the parameters. So do those of a Jacobian with blocks.
//!
//! Positive parameters of differential equations are fitted as logarithms: rates span decades, and one
//! that steps below 0 makes the solution grow without limit.

use burn::tensor::DType;
use nalgebra::DVector;

use super::structure::Structure;
use crate::error::Error;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::scale::finite;
use crate::fit::likelihood::weighting::{Weighting, loss_tolerance};
use crate::fit::result::JacobianSource;
use crate::fit::solve::bordered::BorderedFactor;
use crate::fit::solve::factor::{Factor, usable};
use crate::fit::solve::levenberg_marquardt::{InexactResiduals, Linearization};
use crate::fit::solve::linearization::NonFiniteTerm;
use crate::fit::solve::problem::{FitProblem, Linearize, Linearized};
use crate::model::BoundModel;
use crate::model::dynamics::COARSE;
use crate::model::evaluator::Evaluator;
use crate::solver::active_set::BoxLimits;

/// A logarithm stays within this of its start, lest a rate that hardly matters be lost for good.
const FURTHEST_LOGARITHM: f64 = 12.0;

const REWEIGHTINGS: usize = 3;

pub(crate) struct Projection<'a> {
    linear: &'a [usize],
    /// In a fit: the parameters that are solved for at every point, and those that the solver varies.
    eliminated: &'a [usize],
    varied: Vec<usize>,
    /// Under any other loss, plain squares.
    plain: Option<Weighting>,
    /// For each varied one.
    is_in_equations: Vec<bool>,
    /// With the derivatives by the linear parameters, and by the eliminated and the varied ones.
    basis: Evaluator<'a>,
    derivatives: Evaluator<'a>,
    whole: &'a FitProblem,
    /// Of the varied parameters.
    task: FitProblem,
    /// Losses that differ by less are those of exact fits, and equal.
    pub floor: f64,
}

impl<'a> Projection<'a> {
    pub fn new(
        model: &'a BoundModel,
        structure: &'a Structure<'_>,
        whole: &'a FitProblem,
        weighting: Weighting,
    ) -> Self {
        let (linear, nonlinear) = (&structure.linear[..], &structure.nonlinear[..]);
        let wanted: Vec<Option<usize>> =
            linear.iter().chain(nonlinear).copied().map(Some).collect();
        let plain = (weighting.loss != Loss::Squares)
            .then(|| Weighting { loss: Loss::Squares, ..weighting.clone() });
        let (eliminated, varied) = match plain.is_some() || !model.block_labels().is_empty() {
            true => (&[][..], [linear, nonlinear].concat()),
            false => (linear, nonlinear.to_vec()),
        };
        let ends = |end: usize| varied.iter().map(|k| whole.range(*k)[end]).collect();
        let limits = whole.limits.as_ref().map(|_| BoxLimits { lower: ends(0), upper: ends(1) });
        let freedom = weighting.rows_used().saturating_sub(wanted.len()).max(1) as f64;
        let size = plain.as_ref().unwrap_or(&weighting).total(&model.observed());
        let names = varied.iter().map(|k| whole.names[*k].clone()).collect();
        Self {
            linear,
            eliminated,
            plain,
            is_in_equations: varied
                .iter()
                .map(|k| structure.in_equations.contains(&structure.grouped_of[*k]))
                .collect(),
            basis: Evaluator::with_tolerance(model, &wanted[..linear.len()], COARSE),
            derivatives: Evaluator::with_tolerance(model, &wanted, COARSE),
            whole,
            varied,
            floor: (10.0 * weighting.epsilon).powi(2).max(1e-17) * size,
            task: FitProblem {
                names,
                dtype: DType::F64,
                limits,
                weighting,
                deadline: whole.deadline.clone(),
                inexact: whole.inexact.clone().map(|inexact| InexactResiduals {
                    is_rough: true,
                    freedom,
                    ..inexact
                }),
            },
        }
    }

    /// About the operations in one evaluation.
    pub fn work(&self) -> f64 {
        let count = self.derivatives.columns();
        (self.derivatives.work() + self.derivatives.model.len() * count * count / 2) as f64
    }

    /// The weighted sum of squares between the curves at two points.
    pub fn distance(&self, a: &[f64], b: &[f64]) -> f64 {
        let [a, b] = [a, b].map(|point| self.basis.values(point, None));
        self.task.weighting.total(&a.iter().zip(b).map(|(a, b)| a - b).collect::<Vec<_>>())
    }

    pub fn ties(&self, a: f64, b: f64) -> bool {
        (a - b).abs() <= loss_tolerance(self.task.weighting.epsilon) * a.min(b) + self.floor
    }

    /// Sets the linear parameters to their best. Returns the loss, and those that no bound holds.
    fn project(&self, point: &mut [f64]) -> Result<(f64, Vec<usize>), NonFiniteTerm> {
        self.linear.iter().for_each(|k| point[*k] = 0.0);
        let Some(plain) = &self.plain else { return self.step(point, &self.task.weighting) };
        let (_, mut free) = self.step(point, plain)?;
        for _ in (0..REWEIGHTINGS).filter(|_| !self.linear.is_empty()) {
            free = self.step(point, &self.task.weighting)?.1;
        }
        Ok((self.linearize(point, &self.task.weighting)?.loss, free))
    }

    fn linearize(&self, point: &[f64], weighting: &Weighting) -> Linearized {
        let values: Vec<f64> = self.linear.iter().map(|k| point[*k]).collect();
        self.basis.linearize_at(point, &values, weighting)
    }

    /// One weighted least-squares step in the linear parameters.
    fn step(
        &self,
        point: &mut [f64],
        weighting: &Weighting,
    ) -> Result<(f64, Vec<usize>), NonFiniteTerm> {
        let mut r_factor = match self.linearize(point, weighting)?.r_factor {
            Factor::Dense(r_factor) => r_factor,
            Factor::Bordered(r_factor) => return self.step_in_blocks(point, r_factor, weighting),
        };
        let mut free: Vec<usize> = (0..self.linear.len()).collect();
        loop {
            let (mut values, rest) =
                r_factor.eliminate(&free, &[]).ok_or(NonFiniteTerm::Overflow)?;
            values
                .iter_mut()
                .zip(&free)
                .for_each(|(value, column)| *value += point[self.linear[*column]]);
            let held = |index: usize| self.whole.clamp(self.linear[free[index]], values[index]);
            if !values.iter().all(|value| value.is_finite()) {
                return Err(NonFiniteTerm::Overflow);
            }
            let Some(index) = (0..free.len()).find(|&index| held(index) != values[index]) else {
                free.iter()
                    .zip(values)
                    .for_each(|(column, value)| point[self.linear[*column]] = value);
                return Ok((rest.sum_of_squares(), free));
            };
            let before = std::mem::replace(&mut point[self.linear[free[index]]], held(index));
            r_factor.shift(free[index], held(index) - before);
            free.remove(index);
        }
    }

    /// The same, but all parameters that pass a bound are held at once.
    fn step_in_blocks(
        &self,
        point: &mut [f64],
        mut r_factor: BorderedFactor,
        weighting: &Weighting,
    ) -> Result<(f64, Vec<usize>), NonFiniteTerm> {
        let (norms, mut is_free) =
            (usable(&r_factor.column_norms()), vec![true; self.linear.len()]);
        let resolution = JacobianSource::Model.resolution(weighting.epsilon);
        loop {
            let solved = r_factor.newton(&is_free, norms.as_slice(), resolution);
            let (correction, _) = solved.ok_or(NonFiniteTerm::Overflow)?;
            let (mut step, mut has_held) = (vec![0.0; is_free.len()], false);
            for (column, &k) in self.linear.iter().enumerate() {
                let value = finite(point[k] - correction[column]).ok_or(NonFiniteTerm::Overflow)?;
                let held = self.whole.clamp(k, value);
                (step[column], point[k]) = (held - point[k], held);
                if held != value {
                    (is_free[column], has_held) = (false, true);
                }
            }
            r_factor.shift(&step);
            if !has_held {
                return Ok((r_factor.sum_of_squares(), Vec::new()));
            }
        }
    }

    pub fn score(&self, point: &[f64]) -> Option<Candidate> {
        let mut point = (!self.whole.is_overdue()).then(|| point.to_vec())?;
        let (loss, _) = self.project(&mut point).ok()?;
        Some(Candidate { point, loss, has_converged: self.varied.is_empty() })
    }

    fn in_logarithms(&self, units: &[Option<f64>]) -> FitProblem {
        let end = |side: usize| {
            let limit = |(index, unit): (usize, &Option<f64>)| {
                let limit = self.task.range(index)[side];
                unit.map_or(limit, |unit| {
                    1.0 + (limit.max(0.0) / unit)
                        .ln()
                        .clamp(-FURTHEST_LOGARITHM, FURTHEST_LOGARITHM)
                })
            };
            units.iter().enumerate().map(limit).collect()
        };
        let logarithms = (0..units.len()).filter(|k| units[*k].is_some()).collect();
        let inexact =
            self.task.inexact.clone().map(|inexact| InexactResiduals { logarithms, ..inexact });
        FitProblem {
            limits: Some(BoxLimits { lower: end(0), upper: end(1) }),
            inexact,
            ..self.task.clone()
        }
    }

    /// The solver's result from `start`, within `budget` evaluations.
    pub fn fit(&self, start: &[f64], budget: usize) -> Option<Candidate> {
        if self.varied.is_empty() || self.whole.is_overdue() {
            return self.score(start);
        }
        let starts = self.varied.iter().map(|k| start[*k]);
        let units: Vec<Option<f64>> = starts
            .clone()
            .zip(&self.is_in_equations)
            .map(|(value, is_in)| Some(value).filter(|_| *is_in && value > 0.0))
            .collect();
        let values = starts.zip(&units).map(|(value, unit)| unit.map_or(value, |_| 1.0)).collect();
        let task = units.iter().any(Option::is_some).then(|| self.in_logarithms(&units));
        let mut reduced = Reduced { projection: self, point: start.to_vec(), units };
        let local = task
            .as_ref()
            .unwrap_or(&self.task)
            .minimize(&mut reduced, values, None, budget)
            .ok()?;
        reduced.place(&local.point);
        let loss = match self.plain {
            Some(_) => local.report.loss,
            None => self.project(&mut reduced.point).ok()?.0,
        };
        Some(Candidate { point: reduced.point, loss, has_converged: local.report.converged() })
    }
}

struct Reduced<'a> {
    projection: &'a Projection<'a>,
    point: Vec<f64>,
    /// For a parameter `p` that the solver sees as `1 + ln(p / unit)`. The 1 gives its first step a scale.
    units: Vec<Option<f64>>,
}

impl Reduced<'_> {
    fn place(&mut self, values: &[f64]) {
        for ((&k, value), unit) in self.projection.varied.iter().zip(values).zip(&self.units) {
            let value = unit.map_or(*value, |unit| unit * (value - 1.0).exp());
            // The way through the logarithm must not take a value off its bound.
            let is_on = |limit: &f64| unit.is_some() && (value / limit - 1.0).abs() < 1e-12;
            self.point[k] = self.projection.whole.range(k).into_iter().find(is_on).unwrap_or(value);
        }
    }

    fn reduce(&mut self, values: &[f64]) -> Linearized {
        let Projection { eliminated: linear, varied, derivatives, task, .. } = self.projection;
        self.place(values);
        let free = if linear.is_empty() {
            Vec::new()
        } else {
            self.projection.project(&mut self.point)?.1
        };
        let all: Vec<f64> = linear.iter().chain(varied).map(|k| self.point[*k]).collect();
        let whole = derivatives.linearize_at(&self.point, &all, &task.weighting)?;
        let kept: Vec<usize> = (linear.len()..all.len()).collect();
        let mut r_factor = match whole.r_factor {
            Factor::Dense(it) if !linear.is_empty() => {
                Factor::Dense(it.eliminate(&free, &kept).ok_or(NonFiniteTerm::Overflow)?.1)
            }
            r_factor => r_factor,
        };
        if self.units.iter().any(Option::is_some) {
            let factor =
                |(column, unit): (&usize, &Option<f64>)| unit.map_or(1.0, |_| all[*column]);
            r_factor.scale(&kept.iter().zip(&self.units).map(factor).collect::<Vec<_>>());
        }
        Ok(Linearization { point: DVector::from_column_slice(values), r_factor, ..whole })
    }
}

impl Linearize for Reduced<'_> {
    fn source(&self) -> Option<JacobianSource> {
        Some(JacobianSource::Model)
    }

    fn linearize(&mut self, values: &[f64], _: &FitProblem) -> Result<Linearized, Error> {
        Ok(self.reduce(values))
    }
}

#[derive(Clone)]
pub(crate) struct Candidate {
    pub point: Vec<f64>,
    pub loss: f64,
    /// Whether its fit came to an end by itself.
    pub has_converged: bool,
}
