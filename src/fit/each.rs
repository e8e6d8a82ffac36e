//! A separate fit for each of many curves, on all threads.

use std::collections::HashMap;
use std::fmt;
use std::time::Instant;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::config::FitConfig;
use super::likelihood::weighting::loss_tolerance;
use super::output::display::{aligned, measured, printable, significant};
use super::result::Fit;
use super::starts::Effort;
use crate::error::Error;
use crate::model::dynamics::FINE;
use crate::model::{BoundModel, Data, Model};
use crate::stored::Version;

/// Of at least `MANY` curves, this many get both the usual search for starts and the quick one. The
/// others get the quick one only if it was as good on all of these.
const PILOTS: usize = 6;
const MANY: usize = 30;

/// A quick fit stands only if it has no warning, and its `1 − R²` is within this factor of theirs.
const MOST_UNEXPLAINED: f64 = 3.0;

/// Labels that are listed with one message.
const MOST_LABELS: usize = 12;

/// One model on each of several data sets.
#[derive(Clone, Debug)]
pub struct Curves(pub(crate) Vec<Curve>);

#[derive(Clone, Debug)]
pub(crate) struct Curve {
    pub label: String,
    /// Those of the whole data that it has.
    pub rows: Vec<usize>,
    pub model: Result<BoundModel, Error>,
}

impl Curves {
    /// A curve for each value of a column, in the order in which they first occur. Rows that lack
    /// the value belong to none.
    ///
    /// # Errors
    /// If there is no such column, or it is empty.
    pub fn by_label(model: &Model, data: &Data, column: &str) -> Result<Self, Error> {
        data.rows()?;
        let labels = data.labels(column)?;
        let mut rows = vec![Vec::new(); labels.names.len()];
        for (row, code) in labels.codes.iter().enumerate() {
            rows.get_mut(*code as usize).into_iter().for_each(|rows| rows.push(row));
        }
        let each = rows.into_par_iter().zip(&labels.names[..]).filter(|(rows, _)| !rows.is_empty());
        let whole = data.unfiltered();
        Self::of(each.map(|(rows, label)| {
            let data = data
                .select(&rows)
                .with_unfiltered(whole.as_ref().and_then(|it| it.labelled(column, label)));
            Curve { label: label.clone(), model: model.bind(&data), rows }
        }))
    }

    /// A curve for each of the `columns`, which takes the place of `name` in the model.
    ///
    /// # Errors
    /// If one is absent, there is none, or the model does not use the name.
    pub fn by_column(
        model: &Model,
        data: &Data,
        name: &str,
        columns: &[&str],
    ) -> Result<Self, Error> {
        refuse_unless!(
            [model.required(), model.names(), model.states()].concat().contains(&name),
            "the model does not use {name:?}, so all its fits would be the same"
        );
        let (rows, used) = (data.rows()?, model.names());
        let (shared, own) = data.split(columns)?;
        // A blank may be subtracted from every well, itself included.
        let shared = (columns.iter().zip(&own))
            .filter(|(column, _)| used.contains(column) || model.required().contains(column))
            .fold(shared, |shared, (column, values)| shared.with_numbers(column, *values));
        let whole = data.unfiltered();
        Self::of(columns.par_iter().zip(own).map(|(column, values)| {
            let whole = whole.as_ref().and_then(|it| it.aliased(column, name));
            let model =
                model.bind(&shared.clone().with_numbers(name, values).with_unfiltered(whole));
            Curve { label: (*column).to_owned(), rows: (0..rows).collect(), model }
        }))
    }

    fn of(curves: impl ParallelIterator<Item = Curve>) -> Result<Self, Error> {
        let curves: Vec<Curve> = curves.collect();
        if curves.is_empty() {
            Err(input_error!("there is no curve to fit"))
        } else {
            Ok(Self(curves))
        }
    }

    /// The model of the curve with this label, for its bands or its inverse, if it could be bound.
    pub fn model(&self, label: &str) -> Option<&BoundModel> {
        self.0.iter().find(|curve| curve.label == label)?.model.as_ref().ok()
    }
}

/// The fits of many curves. It prints as one table, and serializes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fits {
    version: Version<1>,
    /// In the order of the curves.
    pub fits: Vec<CurveFit>,
}

/// The fit of one curve.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "StoredCurveFit", from = "StoredCurveFit")]
#[non_exhaustive]
pub struct CurveFit {
    /// The value of the column, or the column's name.
    pub label: String,
    /// The fit, or why there is none.
    pub fit: Result<Fit, String>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredCurveFit {
    Failed {
        label: String,
        converged: bool,
        error: String,
    },
    Fitted {
        label: String,
        #[serde(flatten)]
        fit: Box<Fit>,
    },
}

impl From<CurveFit> for StoredCurveFit {
    fn from(CurveFit { label, fit }: CurveFit) -> Self {
        match fit {
            Ok(fit) => Self::Fitted { label, fit: Box::new(fit) },
            Err(error) => Self::Failed { label, converged: false, error },
        }
    }
}

impl From<StoredCurveFit> for CurveFit {
    fn from(stored: StoredCurveFit) -> Self {
        match stored {
            StoredCurveFit::Fitted { label, fit } => Self { label, fit: Ok(*fit) },
            StoredCurveFit::Failed { label, error, .. } => Self { label, fit: Err(error) },
        }
    }
}

impl FitConfig {
    /// Fits each curve by itself, as [`Self::fit_model`] would. One that fails spoils no other. The
    /// time budget is for all of them together.
    pub fn fit_each(&self, curves: &Curves) -> Fits {
        let jobs: Vec<_> = curves
            .0
            .iter()
            .map(|it| it.model.as_ref().map(|model| (self, model)).map_err(Error::clone))
            .collect();
        let fits =
            self.fit_all(&jobs, Instant::now()).into_iter().zip(&curves.0).map(|(fit, curve)| {
                let fit = fit.map_err(|error| match error {
                    Error::Row { row, fault } => {
                        Error::Row { row: curve.rows[row], fault }.to_string()
                    }
                    error => error.to_string(),
                });
                (curve.label.clone(), fit)
            });
        Fits::new(fits)
    }

    /// Each model with its own settings, within the time budget of these, which `began` to run then.
    pub(crate) fn fit_all(
        &self,
        jobs: &[Result<(&Self, &BoundModel), Error>],
        began: Instant,
    ) -> Vec<Result<Fit, Error>> {
        let deadline = self.deadline(began);
        let fit = |index: usize, effort: Effort| {
            let (config, model) = jobs[index].clone()?;
            config.fit_by(model, deadline.clone(), effort)
        };
        let pilots = (0..if jobs.len() < MANY { 0 } else { PILOTS })
            .map(|k| k * (jobs.len() - 1) / (PILOTS - 1));
        let pilots: HashMap<usize, Result<Fit, Error>> = pilots
            .collect::<Vec<_>>()
            .into_par_iter()
            .map(|index| (index, fit(index, Effort::Usual)))
            .collect();
        let is_as_good = |(index, usual): (&usize, &Result<Fit, Error>)| match usual {
            Ok(usual) if usual.searched => fit(*index, Effort::Quick).is_ok_and(|quick| {
                (quick.rss - usual.rss).abs()
                    <= loss_tolerance(jobs[*index].as_ref().map_or(0.0, |it| it.1.epsilon(FINE)))
                        * usual.rss
                    && quick.warnings == usual.warnings
            }),
            _ => true,
        };
        let is_quick = pilots.values().any(|it| it.is_ok()) && pilots.par_iter().all(is_as_good);
        let unexplained = |fit: &Fit| 1.0 - fit.r_squared.unwrap_or(0.0);
        let usual = pilots.values().flatten().map(unexplained).fold(0.0, f64::max);
        let is_sound = |fit: &Fit| {
            !fit.searched
                || (fit.converged
                    && fit.warnings.is_empty()
                    && unexplained(fit) <= MOST_UNEXPLAINED * usual)
        };
        let best = |index: usize| match is_quick.then(|| fit(index, Effort::Quick)) {
            Some(Ok(quick)) if is_sound(&quick) || deadline.has_passed() => Ok(quick),
            _ => fit(index, Effort::Usual),
        };
        let each = (0..jobs.len()).into_par_iter();
        each.map(|index| pilots.get(&index).cloned().unwrap_or_else(|| best(index))).collect()
    }
}

impl Fits {
    pub(crate) fn new(fits: impl Iterator<Item = (String, Result<Fit, String>)>) -> Self {
        Self { version: Version, fits: fits.map(|(label, fit)| CurveFit { label, fit }).collect() }
    }

    /// Whether every curve has a fit, and that converged.
    pub fn converged(&self) -> bool {
        self.fits.iter().all(CurveFit::converged)
    }
}

impl CurveFit {
    fn converged(&self) -> bool {
        self.fit.as_ref().is_ok_and(Fit::converged)
    }

    /// Its estimates, then its derived values.
    fn values(&self) -> impl Iterator<Item = (&str, f64, Option<f64>)> {
        self.fit.iter().flat_map(|fit| {
            let estimates =
                fit.parameters.iter().map(|it| (it.name.as_str(), it.value, it.std_error));
            estimates.chain(fit.derived.iter().map(|it| (it.name.as_str(), it.value, it.std_error)))
        })
    }

    fn messages(&self) -> Vec<(&'static str, String)> {
        match &self.fit {
            Err(error) => vec![("error", error.clone())],
            Ok(fit) => {
                let verdict =
                    (!fit.report.converged()).then(|| ("not converged", fit.report.cause()));
                verdict
                    .into_iter()
                    .chain(fit.warnings.iter().map(|it| ("warning", it.clone())))
                    .collect()
            }
        }
    }
}

impl fmt::Display for Fits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let converged = self.fits.iter().filter(|it| it.converged()).count();
        writeln!(
            f,
            "{converged} of {} fits converged; each value is ± its standard error",
            self.fits.len()
        )?;
        let mut names: Vec<&str> = Vec::new();
        for (name, ..) in self.fits.iter().flat_map(CurveFit::values) {
            names.extend((!names.contains(&name)).then_some(name));
        }
        let row = |curve: &CurveFit| {
            let cell = |name: &&str| {
                let found = curve.values().find(|it| it.0 == *name);
                found.map_or("-".into(), |(_, value, error)| measured(value, error))
            };
            let [rss, rows, status] = match &curve.fit {
                Ok(fit) => [
                    significant(fit.rss, 5),
                    fit.rows_used.to_string(),
                    if !fit.converged {
                        "not converged"
                    } else if fit.warnings.is_empty() {
                        ""
                    } else {
                        "warning"
                    }
                    .into(),
                ],
                Err(_) => ["-", "-", "failed"].map(String::from),
            };
            [curve.label.clone()]
                .into_iter()
                .chain(names.iter().map(cell))
                .chain([rss, rows, status])
                .collect()
        };
        let header = [&["curve"], &names[..], &["rss", "rows"]]
            .concat()
            .into_iter()
            .map(String::from)
            .collect();
        let rows: Vec<Vec<String>> =
            rayon::iter::once(header).chain(self.fits.par_iter().map(row)).collect();
        write!(f, "{}", aligned(&rows))?;

        let (mut places, mut messages) = (HashMap::new(), Vec::<(_, Vec<&str>)>::new());
        for curve in &self.fits {
            for message in curve.messages() {
                let place = *places.entry(message.clone()).or_insert(messages.len());
                messages.extend((place == messages.len()).then(|| (message, Vec::new())));
                messages[place].1.push(&curve.label);
            }
        }
        for (index, ((kind, message), labels)) in messages.iter().enumerate() {
            let more = labels.len().saturating_sub(MOST_LABELS);
            let more = if more > 0 { format!(" and {more} more") } else { String::new() };
            let labels = labels[..labels.len().min(MOST_LABELS)].join(", ");
            let gap = if index == 0 { "\n" } else { "" };
            write!(f, "{gap}\n{kind} ({}{more}): {}", printable(&labels), printable(message))?;
        }
        Ok(())
    }
}
