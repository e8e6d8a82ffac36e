//! Checks the terms and the settings of a network's fit, and turns them into rows with their σ.

use super::problem::TermColumn;
use super::term::{Statement, by_column};
use crate::error::{Error, require};
use crate::fit::config::{FitConfig, Sigma};
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::{EstimatedSigma, Likelihood, ObservationSigma, SigmaSource};
use crate::model::blocks::MOST_PARAMETERS;
use crate::optimizer::flatten::{Layout, numbers};

pub(super) fn check_settings(config: &FitConfig) -> Result<(), Error> {
    let on_terms = "give each `Term` its σ, and NaN for a reading that is missing";
    let unused = [
        (config.sigma.is_some(), "with_sigma", on_terms),
        (!config.noise.is_empty(), "with_noise", on_terms),
        (config.is_noise_relative, "with_relative_noise", on_terms),
        (config.missing.is_some(), "with_missing", on_terms),
        (config.observations.is_some(), "with_observations", "`Term::readings` has them"),
        (config.loss != Loss::Squares, "with_loss", "it fits squares"),
        (config.trials.is_some(), "with_trials", "it fits squares"),
        (config.profiles, "with_profiles", "refit with the parameter fixed at other values"),
        (!config.starts.is_empty(), "with_start", "the model holds the starting values"),
    ];
    if let Some((_, setting, advice)) = unused.into_iter().find(|it| it.0) {
        return Err(Error::Combination(format!("`fit_network` takes no `{setting}`: {advice}")));
    }
    let std = config.weight_std.unwrap_or(1.0);
    require(std > 0.0 && std.powi(-2).is_finite(), "weight_std", "above 0", std)
}

/// The variables that these `names` stand for.
pub(super) fn named_variables(layout: &Layout, names: &[&str]) -> Result<Vec<usize>, Error> {
    let mut named = Vec::new();
    for name in names {
        for k in layout.find(name)? {
            refuse_unless!(
                !named.contains(&k),
                "the parameter {:?} is named twice",
                layout.name(k)
            );
            named.push(k);
            refuse_unless!(
                named.len() <= MOST_PARAMETERS,
                "at most {MOST_PARAMETERS} parameters can be named: `band_network` gives the errors of a field"
            );
        }
    }
    refuse_unless!(
        named.len() < layout.len(),
        "every parameter is named, which leaves no network: use `fit`"
    );
    Ok(named)
}

/// The rows of all terms so far.
#[derive(Default)]
pub(super) struct TermRows {
    pub columns: Vec<TermColumn>,
    pub measured: Vec<f64>,
    /// `1 / σ` as far as it is given, and 0 for a missing reading.
    pub unscaled: Vec<f64>,
}

impl TermRows {
    /// Adds a term of this `shape`, which has these `values` at the start.
    pub fn push(
        &mut self,
        statement: &Statement,
        shape: [usize; 2],
        values: &[f64],
    ) -> Result<(), Error> {
        let ([rows, columns], first) = (shape, self.unscaled.len());
        let measured = match &statement.measured {
            Some(measured) => {
                refuse_unless!(
                    measured.dims() == shape,
                    "the predictions have the shape {shape:?}, but the readings {:?}",
                    measured.dims()
                );
                numbers(by_column(measured.clone()))?
            }
            None => vec![0.0; values.len()],
        };
        let sigmas = statement.sigma.as_ref().map(|(Sigma::Absolute(it) | Sigma::Relative(it))| it);
        if let Some(len) = sigmas.map(Vec::len).filter(|len| ![1, values.len()].contains(len)) {
            refuse!("there are {} values, but {len} σ", values.len());
        }
        for (index, (value, measured)) in values.iter().zip(&measured).enumerate() {
            let (row, column) = (index % rows, index / rows);
            let sigma = sigmas.map_or(1.0, |all| all[(row * columns + column) % all.len()]);
            let place = || format!("at row index {row} of column {column}");
            refuse_unless!(!measured.is_infinite(), "the reading {} is {measured}", place());
            refuse_unless!(
                value.is_finite(),
                "the value {} is {value} at the start: check the points, or start where the model is finite",
                place()
            );
            refuse_unless!(
                measured.is_nan() || (sigma > 0.0 && sigma.powi(2).is_normal()),
                "σ is {sigma} {}, but must be above 0: an exact value is a `Term::condition`",
                place()
            );
            self.unscaled.push(if measured.is_nan() { 0.0 } else { sigma.recip() });
        }
        if statement.measured.is_some() {
            self.measured.extend(measured.iter().map(|it| if it.is_nan() { 0.0 } else { *it }));
        }
        let term = self.columns.last().map_or(0, |last| last.term + 1);
        for column in 0..columns {
            let own = first + column * rows..first + (column + 1) * rows;
            refuse_unless!(
                self.unscaled[own.clone()].iter().any(|it| *it > 0.0),
                "every reading of column {column} is missing"
            );
            let name = &statement.name;
            self.columns.push(TermColumn {
                term,
                label: if columns == 1 { name.clone() } else { format!("{name}[{column}]") },
                rows: own,
                is_readings: statement.measured.is_some(),
                is_free: !matches!(statement.sigma, Some(Sigma::Absolute(_))),
            });
        }
        Ok(())
    }

    /// Each column of readings is an observation.
    pub fn likelihood(&self, statements: &[Statement]) -> Likelihood<'_> {
        let readings = || self.columns.iter().filter(|it| it.is_readings);
        let observation = |column: &TermColumn| ObservationSigma {
            label: column.label.clone(),
            values: column.rows.clone(),
            source: match &statements[column.term].sigma {
                None => SigmaSource::Estimated,
                Some(Sigma::Absolute(all)) if all.len() == 1 => {
                    SigmaSource::Expression(all[0].to_string())
                }
                Some(_) => SigmaSource::Listed,
            },
        };
        let estimated: Vec<_> = readings()
            .filter(|it| it.is_free)
            .map(|it| EstimatedSigma::of(it.rows.clone()))
            .collect();
        Likelihood {
            observed: (!self.measured.is_empty()).then_some(&self.measured),
            observations: readings().map(observation).collect(),
            is_restricted: !estimated.is_empty(),
            estimated,
            unscaled: self.unscaled.clone(),
            ..Likelihood::default()
        }
    }
}
