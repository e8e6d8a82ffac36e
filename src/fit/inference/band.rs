//! Confidence and prediction bands. Those of counts are taken on scales that keep them between 0 and the
//! trials: the logarithm or the logit for the curve, and the square root or its arcsine for a new count.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::intervals::Spread;
use crate::error::{Error, some_names};
use crate::failure_note;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::spec::sigma_at;
use crate::fit::result::{Fit, JacobianSource, Noise, Status};
use crate::fit::solve::residuals::{
    JacobianOptions, ModuleResiduals, Residuals, RowResiduals, differentiate_checked,
};
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;
use crate::optimizer::flatten::FlatModule;

/// Anscombe's (1948) offset, with which the root of a count has nearly a constant variance.
pub(crate) const ANSCOMBE: f64 = 0.375;

pub(super) const OTHER_PARAMETERS: &str = "the model's parameters are not those that were fitted";

/// Predictions of a fitted model, with their uncertainty at the fit's level.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Band {
    /// The predictions; NaN where the data do not determine them.
    pub values: Vec<f64>,
    /// Their standard errors; NaN there too, and where the fit has no error bars.
    pub std_errors: Vec<f64>,
    /// Why predictions are missing.
    pub warnings: Vec<String>,
    level: f64,
    rows: Vec<BandRow>,
    /// Whether a warning says that the data do not determine some.
    is_partial: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct BandRow {
    spread: Spread,
    /// The standard deviation of a measurement whose σ is 1.
    unit_noise: f64,
    /// By the fit's noise model, if that knows it.
    sigma: Option<f64>,
    /// For a count: the trials, or ∞.
    most: Option<f64>,
}

impl Band {
    /// For each prediction, the interval for the true curve.
    pub fn confidence(&self) -> Vec<[f64; 2]> {
        let interval = |(&value, row): (&f64, &BandRow)| {
            let reach = row.spread.reach(0.0, self.level);
            [-reach, reach].map(|reach| match row.most {
                Some(most) if value > 0.0 && value < most => {
                    let rest = 1.0 - value / most;
                    (most.recip() + rest / value * (-reach / (value * rest)).exp()).recip()
                }
                Some(most) => (value + reach).clamp(0.0, most),
                None => value + reach,
            })
        };
        self.values.iter().zip(&self.rows).map(interval).collect()
    }

    /// For each prediction, the interval for a new measurement. `sigma(index)` is its σ, in the
    /// sense of the fit's: `|_| 1.0` for a fit without weights, and the root of the prediction for counts.
    pub fn prediction(&self, sigma: impl Fn(usize) -> f64) -> Vec<[f64; 2]> {
        let interval = |(index, (&value, row)): (usize, (&f64, &BandRow))| {
            let reach = row.spread.reach(row.unit_noise * sigma(index), self.level);
            [-reach, reach].map(|reach| match row.most {
                Some(most) => count_after(value, reach, most),
                None => value + reach,
            })
        };
        self.values.iter().zip(&self.rows).enumerate().map(interval).collect()
    }

    /// [`Self::prediction`] with the σ that the fit's noise model gives each row. It is NaN where
    /// that has none, as for a σ from a column that these rows lack.
    pub fn measurement(&self) -> Vec<[f64; 2]> {
        self.prediction(|index| self.rows[index].sigma.unwrap_or(f64::NAN))
    }

    /// The standard deviation of a new measurement.
    pub(crate) fn noise(&self, index: usize) -> f64 {
        self.rows[index].unit_noise * self.rows[index].sigma.unwrap_or(f64::NAN)
    }
}

/// A count of at most `most`, moved by `change` on the scale that stabilizes its variance.
fn count_after(count: f64, change: f64, most: f64) -> f64 {
    let (shifted, range) = (count.max(0.0) + ANSCOMBE, most + 2.0 * ANSCOMBE);
    let step = change / (2.0 * (shifted * (1.0 - shifted / range)).sqrt());
    let moved = match most.is_finite() {
        true => {
            let angle = (shifted / range).sqrt().asin() + step / range.sqrt();
            range * angle.clamp(0.0, std::f64::consts::FRAC_PI_2).sin().powi(2)
        }
        false => (shifted.sqrt() + step).clamp(0.0, f64::INFINITY).powi(2),
    };
    (moved - ANSCOMBE).clamp(0.0, most)
}

/// A prediction, and its spread unless the data do not determine it.
type Predicted = (f64, Option<Spread>);

impl Fit {
    /// The band of `rows` predictions, from a closure like that of
    /// [`fit_rows`](crate::fit::FitConfig::fit_rows). Any quantity derived from the parameters will do.
    ///
    /// # Errors
    /// If the closure does not return `rows` values.
    pub fn band_rows(
        &self,
        rows: usize,
        device: &Device,
        mut predict: impl FnMut(&[Tensor<1>]) -> Tensor<1>,
    ) -> Result<Band, Error> {
        self.band_of(&mut RowResiduals::new(&mut predict, rows, device)?, f64::EPSILON)
    }

    /// The band of the predictions of a module that [`fit`](crate::fit::FitConfig::fit) fitted.
    ///
    /// # Errors
    /// If the module's trainable parameters are not those of the fit.
    pub fn band<M: Module>(
        &self,
        model: &M,
        mut predict: impl FnMut(&M) -> Tensor<1>,
    ) -> Result<Band, Error> {
        if self.network.is_some() {
            return self.band_network(model, |model| Ok(predict(model).unsqueeze_dim(1)));
        }
        let flat = FlatModule::new(model.clone())?;
        refuse_unless!(
            flat.layout.names().iter().eq(self.parameters.iter().map(|estimate| &estimate.name)),
            "the model's trainable parameters are not those that were fitted"
        );
        let epsilon = flat.layout.epsilon();
        self.band_of(
            &mut ModuleResiduals { flat, closure: |model: &M| Ok(predict(model)) },
            epsilon,
        )
    }

    /// The band of the predictions of the model that was fitted, on its own rows or [others](BoundModel::at).
    ///
    /// # Errors
    /// If the model's parameters are not those of the fit.
    pub fn band_model(&self, model: &BoundModel) -> Result<Band, Error> {
        refuse_unless!(self.is_of(model), "{OTHER_PARAMETERS}");
        Ok(self.band_of_model(model, Some, false))
    }

    pub(super) fn is_of(&self, model: &BoundModel) -> bool {
        model.parameters().iter().eq(self.parameters.iter().map(|estimate| &estimate.name))
    }

    /// The model's values are its observations, or else they are [derived](BoundModel::derived). `place` gives the
    /// index that each of its parameters has in the fit.
    pub(crate) fn band_of_model(
        &self,
        model: &BoundModel,
        place: impl Fn(usize) -> Option<usize> + Sync,
        is_derived: bool,
    ) -> Band {
        let place = |variable: usize| place(model.formula().parameter(variable));
        let value = |k: usize| place(k).map_or(f64::NAN, |k| self.parameters[k].value);
        let point: Vec<f64> = (0..model.formula().variables()).map(value).collect();
        let model = &model.refined(self.refinement);
        let (mut band, freedom) = (self.empty_band(), self.freedom());
        let ends: Vec<usize> = (model.observations().iter())
            .scan(0, |end, it| {
                *end += it.rows.len();
                Some(*end)
            })
            .collect();
        let groups: Vec<Vec<usize>> =
            (0..ends.len()).map(|it| self.noise_of_groups(model, it)).collect();
        let noise_of = |observation: usize, place: usize| {
            (!is_derived).then(|| groups[observation].get(place).copied().unwrap_or(observation))
        };
        failure_note::take();
        let rows = Evaluator::of_all(model).each_row(&point, |index, derivatives, value| {
            let derivatives: Vec<_> =
                derivatives.iter().filter_map(|(k, by)| Some((place(*k)?, *by))).collect();
            let observation = ends.partition_point(|end| *end <= index);
            let place = index + model.observations()[observation].rows.len() - ends[observation];
            (
                value,
                if value.is_nan() {
                    Some(Spread::UNKNOWN)
                } else {
                    self.checked_spread(&derivatives, noise_of(observation, place), freedom)
                },
            )
        });
        if rows.iter().any(|it| it.0.is_nan()) {
            let cause =
                failure_note::take().unwrap_or_else(|| "the model is not defined there".into());
            band.warnings.push(format!("some values are not numbers: {cause}"));
        }
        let (data, mut rows) = (model.data(), rows.into_iter());
        let trials = self.trials.as_ref().and_then(|text| data.evaluate(text).ok());
        for (index, observation) in model.observations().iter().enumerate() {
            let own: Vec<Predicted> = rows.by_ref().take(observation.rows.len()).collect();
            let fitted: Vec<f64> = own.iter().map(|it| it.0).collect();
            let noise = self.noise.get(index).filter(|_| !is_derived);
            let sigma = noise.and_then(|it| it.expression.as_ref()).map(|text| {
                sigma_at(data, observation, text, &fitted)
                    .unwrap_or_else(|_| vec![f64::NAN; own.len()])
            });
            for (place, (predicted, row)) in own.into_iter().zip(&observation.rows).enumerate() {
                let most = trials.as_ref().map(|it| it[*row]).filter(|it| *it >= 0.0);
                let sigma = sigma.as_ref().map(|it| it[place]);
                self.extend_band(&mut band, predicted, noise_of(index, place), sigma, most);
            }
        }
        band
    }

    /// If the σ of this `observation` is by group: the place in [`Self::noise`] for each of its rows. A row of no
    /// known group gets that of the observation.
    fn noise_of_groups(&self, model: &BoundModel, observation: usize) -> Vec<usize> {
        let Some(Noise { by: Some(column), .. }) = self.noise.get(observation) else {
            return Vec::new();
        };
        let rows = &model.observations()[observation].rows;
        let mut places = vec![observation; rows.len()];
        for (label, indices) in model.data().groups(column, rows).unwrap_or_default() {
            let is_it =
                |it: &Noise| it.part_of == Some(observation) && it.group.as_ref() == Some(&label);
            let place = self.noise.iter().position(is_it).unwrap_or(observation);
            indices.into_iter().for_each(|index| places[index] = place);
        }
        places
    }

    /// The predictions, as accurate as in the fit.
    #[cfg(feature = "plot")]
    pub(crate) fn predict(&self, model: &BoundModel) -> Result<Vec<f64>, Error> {
        model.refined(self.refinement).predict(&self.values())
    }

    fn band_of(&self, function: &mut dyn Residuals, epsilon: f64) -> Result<Band, Error> {
        let rows: Vec<Predicted> = if self.covariance_factor.is_none() {
            let values = function.values(&self.values())?;
            values.into_iter().map(|value| (value, Some(Spread::UNKNOWN))).collect()
        } else {
            let needs_passes = self.jacobian != Some(JacobianSource::Differences);
            let options = JacobianOptions { epsilon, limits: None, needs_passes, deadline: None };
            let found = differentiate_checked(function, &self.values(), options)?;
            let spreads = found.jacobian.row_iter().map(|derivatives| {
                let derivatives: Vec<_> = derivatives.iter().copied().enumerate().collect();
                self.checked_spread(&derivatives, Some(0), self.freedom())
            });
            found.residuals.iter().copied().zip(spreads).collect()
        };
        let mut band = self.empty_band();
        rows.into_iter().for_each(|it| self.extend_band(&mut band, it, Some(0), None, None));
        // A closure may compute any quantity, so one that is below 0 is no count.
        if band.values.iter().any(|value| *value < 0.0) {
            band.rows.iter_mut().for_each(|row| row.most = None);
        }
        Ok(band)
    }

    /// Of `values` in so many `columns`, each of which has the noise of the observation at its place.
    pub(crate) fn band_with_errors(
        &self,
        values: Vec<f64>,
        errors: Option<Vec<f64>>,
        columns: usize,
    ) -> Band {
        let (mut band, components) = (self.empty_band(), self.variance_components.iter());
        let freedom = components.map(|it| it.freedom).fold(f64::INFINITY, f64::min);
        for (index, value) in values.into_iter().enumerate() {
            let spread =
                errors.as_ref().map_or(Spread::UNKNOWN, |it| Spread::simple(it[index], freedom));
            let given = self.noise.get(index % columns).and_then(|it| it.expression.as_ref());
            let sigma = given.and_then(|number| number.parse().ok());
            self.extend_band(&mut band, (value, Some(spread)), Some(index % columns), sigma, None);
        }
        band
    }

    fn checked_spread(
        &self,
        derivatives: &[(usize, f64)],
        observation: Option<usize>,
        freedom: f64,
    ) -> Option<Spread> {
        self.determines(derivatives).then(|| self.spread(derivatives, observation, freedom))
    }

    fn empty_band(&self) -> Band {
        let (values, std_errors, warnings, rows) = Default::default();
        Band { values, std_errors, warnings, level: self.level, rows, is_partial: false }
    }

    /// Adds a value of an `observation`, or a derived one. It may have a `sigma` and `trials` from
    /// the expressions of the noise model.
    fn extend_band(
        &self,
        band: &mut Band,
        (value, spread): Predicted,
        observation: Option<usize>,
        sigma: Option<f64>,
        trials: Option<f64>,
    ) {
        if spread.is_none() && !std::mem::replace(&mut band.is_partial, true) {
            let undetermined =
                self.parameters.iter().filter(|it| it.status == Status::Undetermined);
            band.warnings.push(format!(
                "some values are left out, since they depend on what the data do not determine: {}",
                some_names(undetermined.map(|it| &it.name))
            ));
        }
        let (value, spread) = spread.map_or((f64::NAN, Spread::UNKNOWN), |spread| (value, spread));
        let most = (observation.is_some() && self.loss.is_for_counts())
            .then_some(trials.unwrap_or(f64::INFINITY));
        let noise = observation.and_then(|index| self.noise.get(index));
        let sigma = match (self.loss, most) {
            (Loss::Likelihood, _) => None,
            (Loss::Binomial, _) if trials.is_none() => None,
            (_, Some(most)) => Some((value * (1.0 - value / most)).max(0.0).sqrt()),
            _ => noise
                .filter(|it| !it.is_listed && it.by.is_some() == it.group.is_some())
                .map(|_| sigma.unwrap_or(1.0)),
        };
        let unit_noise = self.unit_noise(observation.unwrap_or(0));
        band.values.push(value);
        band.std_errors.push(spread.std_error);
        band.rows.push(BandRow { spread, unit_noise, sigma, most });
    }
}
