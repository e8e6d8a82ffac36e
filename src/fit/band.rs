//! Confidence and prediction bands, by the delta method: a prediction with the gradient `j` has the
//! variance `jᵀC j`, where `C` is the covariance of the parameters. A new measurement adds its own `σ²`.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::residuals::{
    JacobianOptions, ModuleResiduals, Residuals, RowResiduals, differentiate_checked,
};
use super::{Fit, JacobianSource, Loss};
use crate::error::Error;
use crate::flatten::FlatModule;
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;

/// Predictions of a fitted model, with their uncertainty at the fit's level.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Band {
    /// The predictions.
    pub values: Vec<f64>,
    /// Their standard errors; NaN where the fit has no error bars.
    pub std_errors: Vec<f64>,
    quantile: f64,
    /// The standard deviation of a row whose σ is 1.
    unit_noise: f64,
}

impl Band {
    /// For each prediction, the interval for the true curve.
    pub fn confidence(&self) -> Vec<[f64; 2]> {
        self.intervals(|_| 0.0)
    }

    /// For each prediction, the interval for a new measurement. `sigma(index)` is its σ, in the
    /// sense of the fit's: `|_| 1.0` for a fit without weights, and the root of the prediction for counts.
    pub fn prediction(&self, sigma: impl Fn(usize) -> f64) -> Vec<[f64; 2]> {
        self.intervals(|index| self.unit_noise * sigma(index))
    }

    fn intervals(&self, noise: impl Fn(usize) -> f64) -> Vec<[f64; 2]> {
        let interval = |(index, (value, error)): (usize, (&f64, &f64))| {
            [-1.0, 1.0].map(|side| value + side * self.quantile * error.hypot(noise(index)))
        };
        self.values.iter().zip(&self.std_errors).enumerate().map(interval).collect()
    }
}

impl Fit {
    /// The band of `rows` predictions, from a closure like that of
    /// [`fit_rows`](super::FitConfig::fit_rows). Any quantity derived from the parameters will do.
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

    /// The band of the predictions of a module that [`fit`](super::FitConfig::fit) fitted.
    ///
    /// # Errors
    /// If the module's trainable parameters are not those of the fit.
    pub fn band<M: Module>(
        &self,
        model: &M,
        mut predict: impl FnMut(&M) -> Tensor<1>,
    ) -> Result<Band, Error> {
        let mut flat = FlatModule::new(model.clone())?;
        if !flat.layout.names().iter().eq(self.parameters.iter().map(|estimate| &estimate.name)) {
            return Err(Error::Input(
                "the model's trainable parameters are not those that were fitted".into(),
            ));
        }
        let epsilon = flat.layout.epsilon();
        self.band_of(&mut ModuleResiduals { flat: &mut flat, closure: &mut predict }, epsilon)
    }

    /// The band of the predictions of the model that was fitted, on its own rows or [others](BoundModel::at).
    ///
    /// # Errors
    /// If the model's parameters are not those of the fit.
    pub fn band_model(&self, model: &BoundModel) -> Result<Band, Error> {
        if !model.parameters().iter().eq(self.parameters.iter().map(|estimate| &estimate.name)) {
            return Err(Error::Input(
                "the model's parameters are not those that were fitted".into(),
            ));
        }
        let rows = Evaluator::of_all(model).each_row(&self.values(), |derivatives, value| {
            (value, self.std_error(derivatives.iter()))
        });
        let (values, std_errors) = rows.into_iter().unzip();
        Ok(self.banded(values, std_errors))
    }

    fn band_of(&self, function: &mut dyn Residuals, epsilon: f64) -> Result<Band, Error> {
        if self.covariance_factor.is_none() {
            let values = function.values(&self.values())?;
            let std_errors = vec![f64::NAN; values.len()];
            return Ok(self.banded(values, std_errors));
        }
        let needs_passes = self.jacobian != Some(JacobianSource::Differences);
        let options = JacobianOptions { epsilon, limits: None, needs_passes, deadline: None };
        let derivatives = differentiate_checked(function, &self.values(), options)?;
        let std_errors = derivatives
            .jacobian
            .row_iter()
            .map(|derivatives| self.std_error(derivatives.iter()))
            .collect();
        Ok(self.banded(derivatives.residuals, std_errors))
    }

    /// Of a value with these derivatives. Those by a fixed parameter need not be finite.
    fn std_error<'a>(&self, derivatives: impl Iterator<Item = &'a f64> + Clone) -> f64 {
        let part = |row: &Vec<f64>| {
            row.iter()
                .zip(derivatives.clone())
                .filter(|it| *it.0 != 0.0)
                .map(|(f, derivative)| f * derivative)
                .sum()
        };
        self.covariance_factor
            .as_ref()
            .map_or(f64::NAN, |factor| factor.iter().map(part).fold(0.0, f64::hypot))
    }

    fn banded(&self, values: Vec<f64>, std_errors: Vec<f64>) -> Band {
        let is_noise_known = self.absolute_sigma || self.loss == Loss::Poisson;
        let unit_noise = if is_noise_known { 1.0 } else { self.residual_std.unwrap_or(f64::NAN) };
        Band { values, std_errors, quantile: self.quantile(), unit_noise }
    }
}
