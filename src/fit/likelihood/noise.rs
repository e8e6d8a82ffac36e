//! The likelihood of a fit: all that is known or estimated of how the readings scatter. With the priors it
//! gives the weights, and every statistic, band and warning reads it.

use std::ops::Range;

use super::loss::Loss;
use super::weighting::{Prior, Weighting};
use crate::error::{Error, require};
use crate::fit::config::{FitConfig, Sigma};
use crate::model::BoundModel;
use crate::model::evaluator::PredictorErrors;
use crate::optimizer::flatten::Layout;
use crate::setting::Setting;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum SigmaSource {
    /// It is the same for all values.
    Equal,
    /// The program gave a number for each value.
    Listed,
    Expression(String),
    /// An expression that reads the fitted value.
    OfFitted(String),
    Estimated,
    /// It is estimated for each value of this column.
    EstimatedBy(String),
}

/// Values whose σ have one unknown factor.
#[derive(Clone)]
pub(crate) struct EstimatedSigma {
    /// They rise.
    pub values: Vec<usize>,
    /// The index of an observation and a label, if they are one group of it.
    pub group: Option<(usize, String)>,
}

impl EstimatedSigma {
    pub fn of(values: Range<usize>) -> Self {
        Self { values: values.collect(), group: None }
    }

    /// From the first of its values to the last.
    pub fn span(&self) -> Range<usize> {
        self.values.first().zip(self.values.last()).map_or(0..0, |(first, last)| *first..last + 1)
    }
}

/// The values of one observation.
#[derive(Clone)]
pub(crate) struct ObservationSigma {
    pub label: String,
    pub values: Range<usize>,
    pub source: SigmaSource,
}

#[derive(Default)]
pub(crate) struct Likelihood<'a> {
    pub model: Option<&'a BoundModel>,
    /// The left sides, where they are known.
    pub observed: Option<&'a [f64]>,
    pub observations: Vec<ObservationSigma>,
    pub predictors: Vec<PredictorErrors>,
    /// Whether all σ share an unknown factor. It does not move the minimum, so the weights leave it out.
    pub is_relative: bool,
    /// The same beside priors, which are weighed against the noise. The factor is then the one that is
    /// `estimated`, from the degrees of freedom that the readings have left.
    pub is_restricted: bool,
    /// Each expression of σ that is no number for some values, and those.
    pub undefined: Vec<(String, Vec<usize>)>,
    /// The weights include their factors. Those of groups come first.
    pub estimated: Vec<EstimatedSigma>,
    /// The scale of a robust loss in standard deviations, if it follows the residuals.
    pub tuning: Option<f64>,
    /// `1 / σ` without the estimated factors, if there are any.
    pub unscaled: Vec<f64>,
    /// For each observation, the degrees of freedom taken by parameters that the fit does not list.
    pub nuisance: Vec<f64>,
}

pub(super) fn conflict<T>(fault: String) -> Result<T, Error> {
    Err(Error::Combination(fault))
}

impl<'a> Likelihood<'a> {
    /// The model of so many `rows`, and the weights that a fit begins with.
    pub fn new(
        config: &FitConfig,
        layout: &Layout,
        model: Option<&'a BoundModel>,
        observed: Option<&'a [f64]>,
        rows: usize,
        epsilon: f64,
    ) -> Result<(Self, Weighting), Error> {
        check_settings(config, model.is_some(), observed, rows)?;
        let mut noise = Self { model, observed, ..Self::default() };
        let precisions = noise.resolve(config, rows)?;
        let priors = priors(config, layout)?;
        let mut weighting =
            Weighting { loss: config.loss, priors, ..Weighting::squares(precisions, epsilon) };
        if config.loss.is_for_counts() {
            noise.add_counts(config, &mut weighting)?;
        } else if config.loss != Loss::Likelihood {
            noise.find_unknowns(config, &mut weighting)?;
        }
        refuse_unless!(
            weighting.rows_used() != 0,
            "there are no rows, or every row has a missing value"
        );
        Ok((noise, weighting))
    }

    /// Whether the weights depend on the fit.
    pub fn is_reweighted(&self) -> bool {
        !self.estimated.is_empty() || self.tuning.is_some() || self.follows_fit()
    }

    pub fn follows_fit(&self) -> bool {
        self.observations.iter().any(|it| matches!(it.source, SigmaSource::OfFitted(_)))
    }

    /// Whether the size of the noise is given, or follows from the kind of data.
    pub fn is_known(&self) -> bool {
        !self.is_relative && self.estimated.is_empty()
    }

    pub fn has_common_factor(&self) -> bool {
        self.is_relative || self.is_restricted
    }

    /// The sum of [`Self::nuisance`] over these `values`.
    pub fn nuisance_in(&self, values: &Range<usize>) -> f64 {
        let pairs = self.observations.iter().zip(&self.nuisance);
        pairs.filter(|(own, _)| values.contains(&own.values.start)).map(|it| it.1).sum()
    }

    /// The factor of an estimated σ under this `weighting`, unless none of its values is in use.
    pub fn estimate(&self, sigma: &EstimatedSigma, weighting: &Weighting) -> Option<f64> {
        let row = *sigma.values.iter().find(|row| weighting.is_used(**row))?;
        Some(self.unscaled[row] / weighting.precisions[row])
    }

    /// The places in [`Fit::noise`](crate::fit::Fit::noise) that the estimated σ at `index` stands for.
    pub fn places(&self, index: usize) -> Range<usize> {
        let (all, sigma) = (&self.observations, &self.estimated[index]);
        let span = sigma.span();
        match sigma.group {
            Some(_) => all.len() + index..all.len() + index + 1,
            None => {
                all.partition_point(|it| it.values.start < span.start)
                    ..all.partition_point(|it| it.values.end <= span.end)
            }
        }
    }

    fn find_unknowns(
        &mut self,
        config: &FitConfig,
        weighting: &mut Weighting,
    ) -> Result<(), Error> {
        let names = config.setting_names;
        let estimated = self.observations.iter().filter(|it| it.source == SigmaSource::Estimated);
        self.estimated.retain(|it| it.values.iter().any(|row| weighting.is_used(*row)));
        self.estimated.extend(estimated.map(|it| EstimatedSigma::of(it.values.clone())));
        self.is_relative = match &config.sigma {
            Some(sigma) => matches!(sigma, Sigma::Relative(_)),
            None => config.noise.is_empty() || config.is_noise_relative,
        };
        if self.is_relative && !self.estimated.is_empty() {
            return conflict(format!(
                "a σ that is estimated cannot be relative too: leave out {}",
                names.of(Setting::RelativeNoise)
            ));
        }
        // A prior is weighed against the noise, so the size of that must enter the weights.
        if self.is_relative && !weighting.priors.is_empty() {
            if !self.predictors.is_empty()
                || self.follows_fit()
                || (config.loss.is_robust() && !config.is_scale_estimated)
            {
                return conflict(format!(
                    "a prior needs absolute σ ({}) beside errors in a predictor, a σ that follows the fit, or a robust loss of a given scale",
                    names.of(Setting::Sigma)
                ));
            }
            (self.is_relative, self.is_restricted) = (false, true);
            self.estimated.push(EstimatedSigma::of(0..weighting.precisions.len()));
        }
        // An estimated σ is robust already, so the scale is in its unit.
        self.tuning =
            config.loss.scale().filter(|_| config.is_scale_estimated && self.estimated.is_empty());
        if !self.estimated.is_empty() {
            self.unscaled = weighting.precisions.clone();
            self.guess_estimates(weighting);
        }
        Ok(())
    }

    fn add_counts(&self, config: &FitConfig, weighting: &mut Weighting) -> Result<(), Error> {
        let Some(counts) = self.observed else {
            return conflict("Poisson's loss needs the counts: see `with_observations`".into());
        };
        if let (Some(text), Some(model)) = (&config.trials, self.model) {
            let setting = config.setting_names.of(Setting::Trials);
            let trials = evaluate(model, text, setting)?;
            let rows = model.observations().iter().flat_map(|it| &it.rows);
            weighting.trials = rows.map(|row| trials[*row]).collect();
        }
        for (row, &count) in counts.iter().enumerate() {
            let fault = match weighting.trials.get(row) {
                _ if !weighting.is_used(row) => continue,
                _ if !(0.0..f64::INFINITY).contains(&count) => {
                    format!("the count is {count}, but must be at least 0")
                }
                Some(trials) if trials.is_nan() || (*trials == 0.0 && count == 0.0) => {
                    weighting.precisions[row] = 0.0;
                    continue;
                }
                Some(trials) if !(count..f64::INFINITY).contains(trials) => {
                    format!("there are {count} successes in {trials} trials")
                }
                _ => continue,
            };
            return Err(Error::Row { row, fault });
        }
        weighting.counts = counts.to_vec();
        Ok(())
    }
}

fn check_settings(
    config: &FitConfig,
    is_model: bool,
    observed: Option<&[f64]>,
    rows: usize,
) -> Result<(), Error> {
    let lengths = [
        ("σ", config.sigma.as_ref().map(|(Sigma::Absolute(it) | Sigma::Relative(it))| it.len())),
        ("observations", observed.map(<[f64]>::len)),
        ("flags for missing rows", config.missing.as_ref().map(Vec::len)),
    ];
    if let Some((name, Some(len))) =
        lengths.into_iter().find(|(_, len)| len.is_some_and(|len| len != rows))
    {
        refuse!("there are {rows} residuals, but {len} {name}");
    }
    let [sigma, noise, trials] =
        [Setting::Sigma, Setting::Noise, Setting::Trials].map(|it| config.setting_names.of(it));
    let has_noise = !config.noise.is_empty();
    conflict(match config.loss {
        _ if !is_model && (has_noise || config.loss == Loss::Binomial) => {
            format!(
                "{noise} and the binomial loss need a model: for a closure, see {sigma} and `fit_likelihood`"
            )
        }
        _ if has_noise && config.sigma.is_some() => format!("give {sigma} or {noise}, not both"),
        loss if loss.is_for_counts() && (has_noise || config.sigma.is_some()) => {
            format!("counts have their own errors, so their loss takes no {sigma}")
        }
        Loss::Binomial if config.trials.is_none() => format!("the binomial loss needs {trials}"),
        loss if loss != Loss::Binomial && config.trials.is_some() => {
            format!("{trials} needs the binomial loss")
        }
        _ => return Ok(()),
    })
}

pub(crate) fn priors(config: &FitConfig, layout: &Layout) -> Result<Vec<Prior>, Error> {
    let mut priors = vec![None; if config.priors.is_empty() { 0 } else { layout.len() }];
    for (name, [mean, deviation]) in &config.priors {
        let holds = mean.is_finite() && deviation.is_normal() && *deviation > 0.0;
        require(holds, "prior", "a finite mean and a deviation above 0", [mean, deviation])?;
        for parameter in layout.find(name)? {
            priors[parameter] =
                Some(Prior { parameter, mean: *mean, precision: deviation.recip() });
        }
    }
    Ok(priors.into_iter().flatten().collect())
}

/// For each row of the model's data.
pub(super) fn evaluate(model: &BoundModel, text: &str, setting: &str) -> Result<Vec<f64>, Error> {
    model.data().evaluate(text).map_err(|fault| input_error!("in {setting}: {fault}"))
}
