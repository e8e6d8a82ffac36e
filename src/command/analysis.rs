//! All that is found for one curve, as text and as JSON.

use serde::Serialize;

use super::arguments::FitArguments;
use super::predictions::{self, NewRows, Prediction};
use super::terminal::sanitized;
use crate::error::Error;
use crate::fit::each::Curve;
use crate::fit::output::display::aligned;
use crate::fit::output::numbers::{Precision, seven_digits};
use crate::fit::{Comparison, Fit, FitConfig, Inverse};
use crate::model::BoundModel;

/// A curve's model with its settings, before the fit.
pub struct Prepared<'a> {
    pub model: &'a BoundModel,
    pub config: FitConfig,
    pub curve: &'a Curve,
    /// For each value: whether it is used, or none if the fit itself says that it leaves it out.
    pub is_used: Vec<Option<bool>>,
}

#[derive(Serialize)]
pub struct Analysis<'a> {
    #[serde(flatten)]
    pub fit: Fit,
    formula: &'a str,
    rows_dropped: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    predictions: Option<Vec<Prediction>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    comparison: Option<Box<Rival<'a>>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    inverse: Vec<Inverse>,
}

#[derive(Serialize)]
struct Rival<'a> {
    #[serde(flatten)]
    comparison: Comparison,
    formula: &'a str,
    fit: Fit,
}

impl<'a> Analysis<'a> {
    pub fn new(fit: Fit, formula: &'a str, rows_dropped: usize) -> Self {
        Self {
            fit,
            formula,
            rows_dropped,
            predictions: None,
            comparison: None,
            inverse: Vec::new(),
        }
    }

    /// Adds what `--invert` and `--predict` ask for.
    pub fn extend(
        &mut self,
        arguments: &FitArguments,
        model: &BoundModel,
        new_rows: Option<&NewRows>,
    ) -> anyhow::Result<()> {
        for (column, readings) in &arguments.invert {
            let found = self.fit.invert(model, column, readings);
            self.inverse.extend(found.map_err(|error| anyhow::anyhow!("in --invert: {error}"))?);
        }
        self.predictions = new_rows.map(|rows| rows.predict(model, &mut self.fit)).transpose()?;
        Ok(())
    }

    pub fn compare(
        &mut self,
        own: &Prepared<'_>,
        formula: &'a str,
        model: &BoundModel,
        fit: Fit,
    ) -> Result<(), Error> {
        let comparison = own.config.compare((own.model, &self.fit), (model, &fit))?;
        self.comparison = Some(Box::new(Rival { comparison, formula, fit }));
        Ok(())
    }

    pub fn converged(&self) -> bool {
        self.fit.converged() && self.comparison.as_ref().is_none_or(|it| it.fit.converged())
    }

    pub fn as_text(&self) -> String {
        let dropped = match self.rows_dropped {
            0 => String::new(),
            count => format!("\nrows dropped for a missing value: {count}"),
        };
        let rival = self
            .comparison
            .as_ref()
            .map(|it| format!("\n\nbeside {}: {}", sanitized(it.formula.trim()), it.fit));
        format!("{}{dropped}{}{}", self.fit, rival.unwrap_or_default(), self.additions())
    }

    /// What follows the table of estimates.
    pub fn additions(&self) -> String {
        let percent = (self.fit.level * 1e6).round() / 1e4;
        let comparison = self.comparison.as_ref().map(|it| format!("\n\n{}", it.comparison));
        let predictions = self.predictions.as_ref().map(|it| predictions::as_text(it, percent));
        let inverse = (!self.inverse.is_empty()).then(|| inverse_as_text(&self.inverse, percent));
        [comparison, predictions, inverse].into_iter().flatten().collect()
    }
}

fn inverse_as_text(inverse: &[Inverse], percent: f64) -> String {
    let row = |it: &Inverse| {
        let x = it.x.unwrap_or(f64::NAN);
        let precision = Precision::new(x, it.std_error, &it.interval);
        let span = |ends: [Option<f64>; 2]| precision.span(ends);
        let spans: Vec<String> = [it.interval].into_iter().chain(it.other_ray).map(span).collect();
        vec![
            seven_digits(it.y)
                + &it.group.as_ref().map_or(String::new(), |group| format!(" ({group})")),
            precision.number(x),
            precision.error(it.std_error),
            if it.std_error.is_some() { spans.join(", or ") } else { "-".into() },
            it.warnings.join("; "),
        ]
    };
    let header = ["reading", &inverse[0].predictor, "std. error", &format!("{percent}% interval")]
        .map(String::from);
    "\n".to_owned()
        + &aligned(
            &[header.to_vec()].into_iter().chain(inverse.iter().map(row)).collect::<Vec<_>>(),
        )
}
