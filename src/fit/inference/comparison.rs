//! The extra-sum-of-squares test of two nested models:
//!
//! ```text
//! F = (loss of the smaller − loss of the larger) / (s² · the parameters added),
//! ```
//!
//! where both losses are under the larger model's weights, and `s²` is its variance. For counts `s²` is
//! 1, which makes it the likelihood-ratio test.

use std::fmt;

use serde::Serialize;
use statrs::distribution::{ContinuousCDF, FisherSnedecor};

use super::goodness::{chi_square_tail, finite};
use super::statistics::variance;
use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::output::display::significant;
use crate::fit::result::Fit;
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;

/// An F this far below 0 is more than rounding.
const LEAST_F: f64 = -1e-6;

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
        if !is_same {
            return Err(Error::Input(
                "the two models must have the same left sides in the same rows, or their fits cannot be compared".into(),
            ));
        }
        let is_first_larger = first.1.degrees_of_freedom <= other.1.degrees_of_freedom;
        let [larger, smaller] = if is_first_larger { [first, other] } else { [other, first] };
        let weighting = self.weighting(larger.0, Some(larger.1))?.0;
        let residuals = |(model, fit): (&BoundModel, &Fit)| {
            let errors = self.weighting(model, Some(fit))?.1;
            let evaluator = Evaluator::new(model, &[]).with_predictor_errors(&errors);
            Ok::<_, Error>(evaluator.values(&fit.values(), Some(&weighting.precisions)))
        };
        let (mut own, freedom) = (residuals(larger)?, larger.1.degrees_of_freedom);
        let gain = weighting.total(&residuals(smaller)?) - weighting.total(&own);
        let added = (smaller.1.degrees_of_freedom - freedom) as f64;
        own.iter_mut().enumerate().for_each(|(row, it)| *it = weighting.standardized(row, *it));
        let rise = match self.loss.is_for_counts() {
            true => Some(1.0),
            false => variance(&weighting, &own, freedom)
                .map(|[variance, curvature]| variance * curvature),
        };
        let f = rise.and_then(|rise| finite(gain / (added * rise)));

        let mut warnings = Vec::new();
        if f.is_some_and(|f| f < LEAST_F) {
            warnings.push("the larger model fits worse, so the smaller is no special case of it: go by the AIC".into());
        }
        if !(first.1.converged && other.1.converged) {
            warnings.push("a fit did not converge, so the comparison may not hold".into());
        }
        let f = f.filter(|f| *f >= LEAST_F).map(|f| f.max(0.0));
        let p_value = f.and_then(|f| match self.loss.is_for_counts() {
            true => chi_square_tail(f * added, added),
            false => finite(FisherSnedecor::new(added, freedom as f64).ok()?.sf(f)),
        });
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
