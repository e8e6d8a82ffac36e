//! A model inside a Burn loss.

use burn::tensor::{Tensor, TensorData};

use super::sweep::Evaluator;
use crate::error::Error;
use crate::model::bound::BoundModel;

impl BoundModel {
    /// [`Self::predict`] as a tensor that autodiff can differentiate by `parameters`, on their device
    /// and in their float type.
    ///
    /// The model runs on the host, and its exact Jacobian enters the graph, which takes 8 bytes for
    /// each value and parameter. Where a derivative is not finite the value is NaN, so that a line
    /// search retreats.
    ///
    /// # Errors
    /// If there are more or fewer values than parameters, or the device fails.
    pub fn tensor(&self, parameters: Tensor<1>) -> Result<Tensor<1>, Error> {
        let ([count], len) = (parameters.dims(), self.len());
        self.check_count(count)?;
        let point: Vec<f64> =
            (parameters.clone().without_autodiff().try_into_vec_as()).map_err(|fault| {
                Error::Evaluation(format!(
                    "the parameters could not be read from their device: {fault}"
                ))
            })?;
        let options = (&parameters.device(), parameters.dtype());
        if !parameters.is_tracked() {
            return Ok(Tensor::from_data(TensorData::new(self.predict(&point)?, [len]), options));
        }
        let rows = Evaluator::of_all(self).each_row(&point, |_, derivatives, value| {
            let mut row = vec![0.0; count];
            derivatives
                .iter()
                .for_each(|(k, derivative)| row[self.core.parameter(*k)] += derivative);
            (row, value)
        });
        let (derivatives, values): (Vec<Vec<f64>>, Vec<f64>) = rows.into_iter().unzip();
        let jacobian =
            Tensor::<2>::from_data(TensorData::new(derivatives.concat(), [len, count]), options);
        // Exactly 0, with the derivative 1.
        let change =
            parameters.clone() - Tensor::from_data(TensorData::new(point, [count]), options);
        let linear = (jacobian * change.unsqueeze::<2>()).sum_dim(1).reshape([len]);
        Ok(linear + Tensor::from_data(TensorData::new(values, [len]), options))
    }
}
