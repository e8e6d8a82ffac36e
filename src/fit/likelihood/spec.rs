//! From the settings, such as `y=0.05*fitted`, to the σ of each observation and predictor.

use std::sync::Arc;

use super::noise::{EstimatedSigma, Likelihood, ObservationSigma, SigmaSource, conflict, evaluate};
use crate::error::Error;
use crate::fit::config::{FitConfig, Sigma};
use crate::model::evaluator::PredictorErrors;
use crate::model::{BoundModel, Data, Expression, Observation};
use crate::setting::Setting;

/// These two words give way to columns of their names.
pub(crate) const FITTED: &str = "fitted";
pub(crate) const ESTIMATED: &str = "fit";

/// Each estimated σ keeps a matrix as large as the covariance.
pub(crate) const MOST_SIGMA_GROUPS: usize = 100;

/// The column of `fit[COLUMN]`.
pub(crate) fn estimated_by(text: &str) -> Option<&str> {
    let rest = text.strip_prefix(ESTIMATED)?.trim_start();
    Some(rest.strip_prefix('[')?.strip_suffix(']')?.trim().trim_matches(['"', '\'', '`']))
}

/// The column that `COLUMN=EXPRESSION` is for, if there is one, and the expression.
pub(crate) fn split(text: &str) -> (Option<&str>, &str) {
    let is_assignment =
        |(left, right): &(&str, &str)| !left.ends_with(['<', '>', '!']) && !right.starts_with('=');
    match text.split_once('=').filter(is_assignment) {
        Some((left, right)) => (Some(left.trim().trim_matches(['"', '\'', '`'])), right.trim()),
        None => (None, text.trim()),
    }
}

/// An expression of σ for each value of an observation, at these `fitted` values. A σ that follows
/// them is taken by its size, since they may be below 0.
pub(crate) fn sigma_at(
    data: &Data,
    observation: &Observation,
    text: &str,
    fitted: &[f64],
) -> Result<Vec<f64>, Error> {
    let mut column = vec![f64::NAN; data.rows()?];
    observation.rows.iter().zip(fitted).for_each(|(row, value)| column[*row] = *value);
    let sigma = match data.numbers(FITTED) {
        Some(_) => data.evaluate(text)?,
        None => data.clone().with_numbers(FITTED, column).evaluate(text)?,
    };
    Ok(observation.rows.iter().map(|row| sigma[*row].abs()).collect())
}

fn source(text: &str, data: &Data) -> SigmaSource {
    let reads_fitted = || Expression::parse(text).is_ok_and(|it| it.names().contains(&FITTED));
    match (text, estimated_by(text)) {
        _ if data.numbers(text).is_some() => SigmaSource::Expression(text.to_owned()),
        (ESTIMATED, _) => SigmaSource::Estimated,
        (_, Some(column)) => SigmaSource::EstimatedBy(column.to_owned()),
        _ if data.numbers(FITTED).is_none() && reads_fitted() => {
            SigmaSource::OfFitted(text.to_owned())
        }
        _ => SigmaSource::Expression(text.to_owned()),
    }
}

/// The columns of numbers that an expression of σ reads.
fn columns_in<'a>(data: &'a Data, text: &str) -> Result<Vec<&'a [f64]>, Error> {
    Ok(match data.numbers(text) {
        Some(column) => vec![column],
        None => Expression::parse(text)?.names().iter().filter_map(|it| data.numbers(it)).collect(),
    })
}

/// Before there is a fit the data stand in for it, and where they give no σ, the median of the others.
fn first_sigma(data: &Data, observation: &Observation, text: &str) -> Result<Vec<f64>, Error> {
    let sigma = sigma_at(data, observation, text, &observation.values)?;
    let mut usable: Vec<f64> = sigma.iter().copied().filter(|it| it.is_normal()).collect();
    usable.sort_by(f64::total_cmp);
    let median = usable.get(usable.len() / 2).copied().unwrap_or(1.0);
    let columns = columns_in(data, text)?;
    let first = |(sigma, row): (f64, &usize)| match sigma.is_normal() {
        _ if columns.iter().any(|column| column[*row].is_nan()) => f64::NAN,
        true => sigma,
        false => median,
    };
    Ok(sigma.into_iter().zip(&observation.rows).map(first).collect())
}

impl Likelihood<'_> {
    /// Fills in the observations and the predictors, and returns `1 / σ` for each of the `rows`.
    pub(super) fn resolve(&mut self, config: &FitConfig, rows: usize) -> Result<Vec<f64>, Error> {
        let listed = config.sigma.as_ref().map(|(Sigma::Absolute(it) | Sigma::Relative(it))| it);
        let source = if listed.is_some() { SigmaSource::Listed } else { SigmaSource::Equal };
        let sizes = self.model.map_or(vec![("", rows)], |model| {
            model.observations().iter().map(|it| (it.label.as_str(), it.rows.len())).collect()
        });
        let mut end = 0;
        for (label, len) in sizes {
            let (label, source) = (label.to_owned(), source.clone());
            self.observations.push(ObservationSigma { label, values: end..end + len, source });
            end += len;
        }
        let mut sigma = match self.model.filter(|_| !config.noise.is_empty()) {
            Some(model) => self.read_settings(config, model)?,
            None => listed.cloned().unwrap_or_else(|| vec![1.0; rows]),
        };
        for (row, sigma) in sigma.iter_mut().enumerate() {
            let is_flagged = config.missing.as_ref().is_some_and(|missing| missing[row]);
            *sigma = match *sigma {
                sigma if is_flagged || (sigma.is_nan() && listed.is_none()) => 0.0,
                sigma if sigma.is_normal() && sigma > 0.0 => sigma.recip(),
                sigma => {
                    let fault = format!("σ is {sigma}, but must be positive and finite");
                    return Err(Error::Row { row, fault });
                }
            };
        }
        Ok(sigma)
    }

    /// The σ of each value, and NaN where a σ is missing.
    fn read_settings(&mut self, config: &FitConfig, model: &BoundModel) -> Result<Vec<f64>, Error> {
        let (data, setting) = (model.data(), config.setting_names.of(Setting::Noise));
        let mut specs: Vec<(Option<&str>, &str)> = Vec::new();
        for text in &config.noise {
            let (target, text) =
                if data.numbers(text).is_some() { (None, &text[..]) } else { split(text) };
            if specs.iter().any(|(other, _)| *other == target) {
                return conflict(format!("{setting} is given twice for the same values"));
            }
            specs.push((target, text));
            let is_observed = |name: &&str| model.observations().iter().any(|it| it.observes(name));
            if let Some(name) = target.filter(|name| !is_observed(name)) {
                self.predictors.push(predictor_errors(model, name, text, setting)?);
            }
        }
        let mut all = Vec::new();
        let pairs = model.observations().iter().zip(&mut self.observations);
        for (place, (observation, own)) in pairs.enumerate() {
            let named = specs.iter().find(|(it, _)| it.is_some_and(|it| observation.observes(it)));
            let Some((_, text)) = named.or(specs.iter().find(|(target, _)| target.is_none()))
            else {
                return conflict(format!(
                    "{0:?} has no σ, though others do: add {setting} \"{0}=…\", or \"{0}=fit\" to estimate it",
                    observation.label
                ));
            };
            own.source = source(text, data);
            let mut sigma = match &own.source {
                SigmaSource::Estimated => vec![1.0; observation.rows.len()],
                SigmaSource::EstimatedBy(column) => {
                    let groups = data.groups(column, &observation.rows);
                    let groups = groups.map_err(|fault| input_error!("in {setting}: {fault}"))?;
                    refuse_unless!(
                        groups.len() <= MOST_SIGMA_GROUPS,
                        "in {setting}: {column:?} has {} values, but at most {MOST_SIGMA_GROUPS} groups can have a σ of their own: fit them apart ({})",
                        groups.len(),
                        config.setting_names.of(Setting::Each)
                    );
                    let mut sigma = vec![f64::NAN; observation.rows.len()];
                    for (label, indices) in groups {
                        indices.iter().for_each(|index| sigma[*index] = 1.0);
                        let values = indices.iter().map(|index| own.values.start + index).collect();
                        self.estimated.push(EstimatedSigma { values, group: Some((place, label)) });
                    }
                    sigma
                }
                SigmaSource::OfFitted(_) => first_sigma(data, observation, text)
                    .map_err(|fault| input_error!("in {setting}: {fault}"))?,
                _ => {
                    let by_row = evaluate(model, text, setting)?;
                    let columns = columns_in(data, text)?;
                    let is_undefined = |row: usize| {
                        by_row[row].is_nan() && !columns.iter().any(|it| it[row].is_nan())
                    };
                    let undefined =
                        own.values.clone().zip(&observation.rows).filter(|it| is_undefined(*it.1));
                    let undefined: Vec<usize> = undefined.map(|it| it.0).collect();
                    self.undefined
                        .extend((!undefined.is_empty()).then(|| ((*text).to_owned(), undefined)));
                    observation.rows.iter().map(|row| by_row[*row]).collect()
                }
            };
            let is_read = |it: &&PredictorErrors| observation.columns.contains(&it.name);
            for errors in self.predictors.iter().filter(is_read) {
                for (index, row) in observation.rows.iter().enumerate() {
                    let (name, value) = (&errors.name, errors.sigma[*row]);
                    if value < 0.0 || value.is_infinite() {
                        let fault = format!(
                            "the σ of {name:?} is {value}, but must be finite and at least 0"
                        );
                        return Err(Error::Row { row: all.len() + index, fault });
                    }
                    sigma[index] = if value.is_nan() { value } else { sigma[index] };
                }
            }
            all.extend(sigma);
        }
        Ok(all)
    }
}

fn predictor_errors(
    model: &BoundModel,
    name: &str,
    text: &str,
    setting: &str,
) -> Result<PredictorErrors, Error> {
    let readers: Vec<&Observation> =
        model.observations().iter().filter(|it| it.columns.iter().any(|it| it == name)).collect();
    let mut rows: Vec<usize> = readers.iter().flat_map(|it| &it.rows).copied().collect();
    rows.sort_unstable();
    let column = model.column_index(name);
    let fault = match column.filter(|_| !readers.is_empty()) {
        None => "which is not observed, nor a predictor",
        Some(_) if readers.iter().any(|it| model.time(it).is_some()) => {
            "but differential equations cannot have errors in their time or their inputs"
        }
        Some(_) if rows.windows(2).any(|pair| pair[0] == pair[1]) => {
            "whose error several observations in one row would share, which is not supported"
        }
        Some(_) if !matches!(source(text, model.data()), SigmaSource::Expression(_)) => {
            "a predictor, whose σ must come from columns and numbers"
        }
        Some(column) => {
            return Ok(PredictorErrors {
                column,
                name: name.to_owned(),
                sigma: Arc::new(evaluate(model, text, setting)?),
            });
        }
    };
    conflict(format!("{setting} names {name:?}, {fault}"))
}
