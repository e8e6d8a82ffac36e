//! The extra-sum-of-squares test of two nested models:
//!
//! ```text
//! F = (loss of the smaller − loss of the larger) / (s² · the parameters added),
//! ```
//!
//! where both losses are under the larger model's weights and include the priors, and `s²` is its variance.
//! With known σ and for counts `s²` is 1, which makes it the χ² test of the likelihood ratio.

use std::collections::HashSet;
use std::fmt;

use serde::Serialize;

use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::scale::finite;
use crate::fit::output::numbers::significant;
use crate::fit::result::{Estimate, Fit};
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;

/// An F this far below 0 is more than rounding.
const LEAST_F: f64 = -1e-6;
/// A prior matters if its parameter's error is above this share of its own deviation.
const INFORMATIVE: f64 = 0.1;

/// Two fits of the same data, side by side.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The F statistic of the parameters that the larger model adds. It holds only if the smaller
    /// model is a special case of that. None if they have equally many, or the larger fits worse.
    pub f: Option<f64>,
    /// The chance of an F at least this large, were the smaller model true.
    pub p_value: Option<f64>,
    /// The AIC of the other model, less that of the first. Above 0 it favours the first.
    pub aic_difference: Option<f64>,
    /// What a reader of these should know.
    pub warnings: Vec<String>,
}

impl FitConfig {
    /// Compares the fits of two models of the same values, both made with this noise and loss.
    ///
    /// # Errors
    /// If the models observe different values or rows, or a fit is not that of its model.
    pub fn compare(
        &self,
        first: (&BoundModel, &Fit),
        other: (&BoundModel, &Fit),
    ) -> Result<Comparison, Error> {
        let (ours, theirs) = (first.0.observations(), other.0.observations());
        let is_same = ours.len() == theirs.len()
            && ours.iter().zip(theirs).all(|(a, b)| a.rows == b.rows && a.values == b.values)
            && first.1.rows_used == other.1.rows_used;
        refuse_unless!(
            is_same,
            "the two models must have the same left sides in the same rows, or their fits cannot be compared"
        );
        let [larger, smaller] =
            if first.1.rank() >= other.1.rank() { [first, other] } else { [other, first] };
        let added = (larger.1.rank() - smaller.1.rank()) as f64;
        let observed = first.0.observed();
        let (likelihood, weighting) = self.likelihood(larger.0, &observed, Some(larger.1))?;
        let loss = |(model, fit): (&BoundModel, &Fit)| {
            let (errors, point) =
                (self.likelihood(model, &observed, Some(fit))?.0.predictors, fit.values());
            let residuals = Evaluator::new(model, &[])
                .with_predictor_errors(&errors)
                .values(&point, Some(&weighting.precisions));
            let priors: f64 = fit.priors.iter().map(|it| it.residual(&point).powi(2)).sum();
            Ok::<_, Error>((weighting.total(&residuals) + priors, residuals))
        };
        let (least, mut own) = loss(larger)?;
        let gain = loss(smaller)?.0 - least;
        own.iter_mut().enumerate().for_each(|(row, it)| *it = weighting.standardized(row, *it));
        let scale = likelihood.scale(&weighting, &own, larger.1.freedom_of_readings());
        let f = scale.and_then(|it| finite(it.f_statistic(gain, added)));

        let mut warnings = Vec::new();
        let shared: HashSet<&String> = smaller.1.parameters.iter().map(|it| &it.name).collect();
        let has_own_prior = larger.1.priors.iter().any(|prior| {
            let Estimate { name, std_error, .. } = &larger.1.parameters[prior.parameter];
            !shared.contains(name) && std_error.is_some_and(|it| it * prior.precision > INFORMATIVE)
        });
        if has_own_prior {
            warnings.push("only the larger model has some parameter with a prior, so the test holds only if the models agree at that prior's mean".into());
        }
        if f.is_some_and(|f| f < LEAST_F) {
            warnings.push("the larger model fits worse, so the smaller is no special case of it: go by the AIC".into());
        }
        if !(first.1.converged && other.1.converged) {
            warnings.push("a fit did not converge, so the comparison may not hold".into());
        }
        let f = f.filter(|f| *f >= LEAST_F).map(|f| f.max(0.0));
        let p_value = f.zip(scale).and_then(|(f, scale)| scale.p_value(f, added));
        let aic_difference = other.1.aic.zip(first.1.aic).map(|(other, first)| other - first);
        Ok(Comparison { f, p_value, aic_difference, warnings })
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.f.zip(self.p_value) {
            Some((statistic, p_value)) => write!(
                f,
                "F = {} and p = {}, if one model is a special case of the other; a small p favours the larger",
                significant(statistic, 5),
                significant(p_value, 3)
            )?,
            None => write!(f, "there is no F test")?,
        }
        if let Some(difference) = self.aic_difference {
            let better = if difference > 0.0 { "first" } else { "second" };
            write!(
                f,
                "\nthe AIC of the {better} model is lower, and so better, by {}",
                significant(difference.abs(), 4)
            )?;
        }
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {warning}"))
    }
}
