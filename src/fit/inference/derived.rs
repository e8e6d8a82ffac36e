//! The values that a model defines from its parameters alone: their errors, and how a profile holds one.

use super::solved::Solved;
use crate::error::Error;
use crate::fit::likelihood::scale::finite;
use crate::fit::output::warning::{Concern, Warning};
use crate::fit::result::{Derived, JacobianSource, Status};
use crate::fit::solve::levenberg_marquardt::Linearization;
use crate::fit::solve::linearization::NonFiniteTerm;
use crate::fit::solve::problem::{FitProblem, Linearize, Linearized};
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;

/// Adds them to the fit, with errors by the delta method.
pub(crate) fn derive(model: &BoundModel, Solved { fit, warnings, .. }: &mut Solved) {
    let names = model.derived_names();
    if names.is_empty() {
        return;
    }
    let has_held = fit.parameters.iter().any(|it| it.status != Status::Free);
    let (band, mut held) = (fit.band_of_model(&model.derived(), Some, true), Vec::new());
    for (k, (name, interval)) in names.into_iter().zip(band.confidence()).enumerate() {
        let is_held = band.std_errors[k] == 0.0 && fit.rss != 0.0 && has_held;
        held.extend(is_held.then(|| name.clone()));
        let std_error = finite(band.std_errors[k]).filter(|_| !is_held);
        let interval =
            std_error.and(Some(interval)).filter(|ends| ends.iter().all(|end| end.is_finite()));
        fit.derived.push(Derived {
            name,
            value: band.values[k],
            std_error,
            interval,
            profile_interval: None,
        });
    }
    warnings.extend((!held.is_empty()).then_some(Warning::Of(held, Concern::FollowsBound)));
    fit.warnings.extend(band.warnings);
}

/// The one value of a `definition` at `point`, and its gradient.
pub(super) fn evaluate(definition: &BoundModel, point: &[f64]) -> (f64, Vec<f64>) {
    let core = definition.formula();
    let variables = core.with_aliases(point);
    let rows = Evaluator::of_all(definition).each_row(&variables, |_, derivatives, value| {
        let mut gradient = vec![0.0; point.len()];
        derivatives.iter().for_each(|(variable, by)| gradient[core.parameter(*variable)] += by);
        (value, gradient)
    });
    rows.into_iter().next().unwrap_or((f64::NAN, Vec::new()))
}

/// Residuals with one more, `weight · (value − target)`. Whatever the weight, their least sum of squares is at a
/// point of the profile of that value, though not quite at the target.
pub(super) struct Penalized<'a> {
    pub function: &'a mut dyn Linearize,
    pub definition: &'a BoundModel,
    pub target: f64,
    pub weight: f64,
}

impl Linearize for Penalized<'_> {
    fn source(&self) -> Option<JacobianSource> {
        self.function.source()
    }

    fn linearize(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        let (value, gradient) = evaluate(self.definition, point);
        let residual = self.weight * (value - self.target);
        let slope = |(k, by): (usize, f64)| if task.is_fixed(k) { 0.0 } else { self.weight * by };
        let row: Vec<f64> = gradient.into_iter().enumerate().map(slope).chain([residual]).collect();
        if !row.iter().all(|it| (it * it).is_finite()) {
            return Ok(Err(NonFiniteTerm::Overflow));
        }
        let size = self.weight * value.abs();
        Ok(self.function.linearize(point, task)?.and_then(|here| {
            Ok(Linearization {
                loss: here.loss + residual * residual,
                rounding: here.rounding + 2.0 * f64::EPSILON * size * residual.abs(),
                r_factor: here.r_factor.with_row(row).ok_or(NonFiniteTerm::Overflow)?,
                point: here.point,
            })
        }))
    }

    fn limit_cost(&mut self, is_limited: bool) {
        self.function.limit_cost(is_limited);
    }
}
