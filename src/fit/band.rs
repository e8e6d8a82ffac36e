//! Confidence and prediction bands, by the delta method.

use burn::module::Module;
use burn::tensor::{Device, Tensor};

use super::Fit;
use super::residuals::{ModuleResiduals, Residuals, RowResiduals, differentiate_surely};
use crate::error::Error;
use crate::module::FlatModule;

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
    /// sense of the fit's: `|_| 1.0` for a fit without weights.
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

    fn band_of(&self, function: &mut dyn Residuals, epsilon: f64) -> Result<Band, Error> {
        let (quantile, unit_noise) = (
            self.quantile(),
            if self.absolute_sigma { 1.0 } else { self.residual_std.unwrap_or(f64::NAN) },
        );
        let Some(factor) = &self.covariance_factor else {
            let values = function.values(&self.values())?;
            return Ok(Band {
                std_errors: vec![f64::NAN; values.len()],
                values,
                quantile,
                unit_noise,
            });
        };
        let derivatives = differentiate_surely(function, &self.values(), epsilon, None)?;
        let std_errors = derivatives
            .jacobian
            .row_iter()
            .map(|slopes| {
                factor
                    .iter()
                    .map(|row| row.iter().zip(&slopes).map(|(f, slope)| f * slope).sum::<f64>())
                    .fold(0.0, f64::hypot)
            })
            .collect();
        Ok(Band { values: derivatives.residuals, std_errors, quantile, unit_noise })
    }
}
