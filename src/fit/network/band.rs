//! Bands of a network's predictions, by the delta method over all its parameters.
//!
//! The covariance is `H⁻¹`, in which the prior on the weights and the σ of the equations count as uncertainty. Where no
//! reading decides the field, the band therefore widens to what those allow.

use std::sync::Arc;

use burn::module::Module;
use burn::tensor::Tensor;

use super::derivatives::{TermFunction, Variables};
use super::gram::WeightedJacobian;
use super::jacobian::Jacobian;
use super::normal::NormalFactor;
use super::term::by_column;
use crate::error::Error;
use crate::fit::inference::band::Band;
use crate::fit::result::Fit;
use crate::fit::solve::residuals::{JacobianOptions, ModuleResiduals};
use crate::optimizer::flatten::{FlatModule, numbers};
use crate::solver::vector::max_norm;

pub(crate) struct NetworkCovariance {
    pub(super) jacobian: WeightedJacobian,
    pub(super) factor: NormalFactor,
    /// Of all variables.
    pub(super) point: Vec<f64>,
    /// The largest residual of an equation in units of its σ, if that is above 1.
    pub(super) inflation: f64,
    pub(super) bytes: usize,
}

/// It is too large to store, so it takes no part in comparing two fits either.
#[derive(Clone, Default)]
pub(crate) struct Unstored(pub Option<Arc<NetworkCovariance>>);

impl PartialEq for Unstored {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl std::fmt::Debug for Unstored {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}

impl Fit {
    /// The band of any values that are computed from the `model` that
    /// [`fit_network`](crate::fit::FitConfig::fit_network) returned, row by row.
    ///
    /// Column `c` has the noise of column `c` of the readings in [`Band::measurement`] and [`Band::prediction`].
    ///
    /// # Errors
    /// If the closure does, or the model is not the fitted one. A fit that was stored and read again has lost the
    /// covariance of the weights, and gives a band without errors, as does one that had none.
    pub fn band_network<M: Module>(
        &self,
        model: &M,
        mut predict: impl FnMut(&M) -> Result<Tensor<2>, Error>,
    ) -> Result<Band, Error> {
        refuse_unless!(self.network.is_some(), "this is no fit of a network: use `band`");
        let Some(covariance) = &self.network_covariance.0 else {
            let values = predict(&model.clone().no_grad())?;
            let columns = values.dims()[1];
            let mut band = self.band_with_errors(numbers(values)?, None, columns);
            band.warnings.push("there are no errors, since the fit had none, or was stored without the covariance of its weights".into());
            return Ok(band);
        };
        let mut flat = FlatModule::new(model.clone())?;
        let (layout, point) = (flat.layout.clone(), flat.numbers(None));
        // A model in f32 holds the point rounded.
        let is_same = |(own, fitted): (&f64, &f64)| own == fitted || *own as f32 == *fitted as f32;
        refuse_unless!(
            point.len() == covariance.point.len()
                && point.iter().zip(&covariance.point).all(is_same),
            "the model's trainable parameters are not those that the fit returned"
        );
        let values = predict(&flat.at(&point, false))?;
        let shape @ [rows, columns] = values.dims();
        if rows * columns == 0 {
            return Ok(self.band_with_errors(Vec::new(), None, columns));
        }
        let values = numbers(values)?;

        let mut function =
            ModuleResiduals { flat, closure: |model: &M| predict(model).map(by_column) };
        let epsilon = layout.epsilon();
        let options =
            JacobianOptions { epsilon, limits: None, needs_passes: false, deadline: None };
        let variables = Variables { layout: &layout, options, bytes: covariance.bytes };
        let size = max_norm(&values);
        refuse_unless!(
            values.iter().all(|value| value.is_finite()),
            "some predictions are not finite: leave out the points at which the model is not defined"
        );
        let blocks =
            TermFunction::new(&mut function, shape).differentiate(&point, size, variables, true)?;
        let blocks = blocks.ok_or_else(|| {
            input_error!("the derivatives of so many values are too large for `with_jacobian_bytes`: ask for fewer at a time")
        })?;
        let jacobian = Jacobian { blocks, variables: point.len() };
        let variances = covariance.factor.variances(&covariance.jacobian, &jacobian);
        let errors = (0..values.len())
            .map(|it| covariance.inflation * variances[it % columns * rows + it / columns].sqrt());
        Ok(self.band_with_errors(values.clone(), Some(errors.collect()), columns))
    }
}
