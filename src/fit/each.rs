//! A separate fit for each of many curves, on all threads.

use std::collections::HashMap;
use std::time::Instant;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::config::FitConfig;
use super::fitter::BACKGROUND_NOTE;
use super::likelihood::weighting::loss_tolerance;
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

/// One model on each of several data sets.
#[derive(Clone, Debug)]
pub struct Curves(pub(crate) Vec<Curve>);

#[derive(Clone, Debug)]
pub(crate) struct Curve {
    pub label: String,
    /// Those of the whole data that it has, unless it has all.
    pub rows: Option<Vec<usize>>,
    pub model: Result<BoundModel, Error>,
}

impl Curve {
    /// The row of the whole data behind one of its own.
    pub fn row(&self, own: usize) -> usize {
        self.rows.as_ref().map_or(own, |rows| rows[own])
    }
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
        let first =
            rows.iter().find(|it| !it.is_empty()).and_then(|it| model.bind(&data.select(it)).ok());
        let each = rows.into_par_iter().zip(&labels.names[..]).filter(|(rows, _)| !rows.is_empty());
        let whole = data.unfiltered();
        Self::of(each.map(|(rows, label)| {
            let data = data
                .select(&rows)
                .with_unfiltered(whole.as_ref().and_then(|it| it.labelled(column, label)));
            Curve {
                label: label.clone(),
                model: model.bind_like(first.as_ref(), &data),
                rows: Some(rows),
            }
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
        data.rows()?;
        let used = model.names();
        let (shared, own) = data.split(columns)?;
        // A blank may be subtracted from every well, itself included.
        let shared = (columns.iter().zip(&own))
            .filter(|(column, _)| used.contains(column) || model.required().contains(column))
            .fold(shared, |shared, (column, values)| shared.with_numbers(column, *values));
        let whole = data.unfiltered();
        let with_curve = |column: &str, values: &[f64]| {
            let whole = whole.as_ref().and_then(|it| it.aliased(column, name));
            shared.clone().with_numbers(name, values).with_unfiltered(whole)
        };
        let first = columns.first().and_then(|it| model.bind(&with_curve(it, own[0])).ok());
        Self::of(columns.par_iter().zip(own).map(|(column, values)| {
            let model = model.bind_like(first.as_ref(), &with_curve(column, values));
            Curve { label: (*column).to_owned(), rows: None, model }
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
    /// Fits each curve by itself, as [`Self::fit_model`] would, but among many curves the search for starts may be shorter. One that fails spoils no other. The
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
                        Error::Row { row: curve.row(row), fault }.to_string()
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
            config.fit_by(model, deadline.clone(), effort, jobs.len() >= MANY)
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
        let is_background = |fit: &Fit| fit.notes.iter().any(|note| note == BACKGROUND_NOTE);
        let usual = pilots
            .values()
            .flatten()
            .filter(|it| !is_background(it))
            .map(unexplained)
            .fold(0.0, f64::max);
        let is_sound = |fit: &Fit| {
            !fit.searched
                || is_background(fit)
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
    fn new(fits: impl Iterator<Item = (String, Result<Fit, String>)>) -> Self {
        Self { version: Version, fits: fits.map(|(label, fit)| CurveFit { label, fit }).collect() }
    }

    /// Whether every curve has a fit, and that converged.
    pub fn converged(&self) -> bool {
        self.fits.iter().all(|it| it.fit.as_ref().is_ok_and(Fit::converged))
    }
}
