//! The scale of each layer against the others.
//!
//! Each layer estimates its own scale. L-BFGS has one for all, and that suits a Hessian whose flat
//! directions have the same curvature in every layer, as under a weight decay. So each estimate is
//! soft-thresholded, in its logarithm, towards the common scale.

use super::layer::{Layer, LayerForm};

/// An estimate is moved by up to this factor, which is about its error.
const ESTIMATE_ERROR: f64 = 1.5;

/// The geometric mean of the layers' typical values, weighted by size.
pub(super) fn common_scale(layers: &[Layer]) -> f64 {
    let known = layers.iter().filter(|layer| layer.gain > 0.0);
    let (sum, count) = known.fold((0.0, 0.0), |(sum, count), layer| {
        let size = layer.shape.range().len() as f64;
        (sum + size * layer.typical().ln(), count + size)
    });
    (sum / count).exp()
}

impl Layer {
    /// The value of its matrix in most directions, before any shrinkage.
    pub fn typical(&self) -> f64 {
        match self.choice {
            LayerForm::Factored => self.gain * self.sides[0].typical() * self.sides[1].typical(),
            _ => self.gain,
        }
    }

    /// A scalar that `is_early` goes all the way, so that the run begins as L-BFGS.
    pub fn shrink_towards(&mut self, common: f64, is_early: bool) {
        let error =
            if is_early && self.choice == LayerForm::Scalar { f64::MAX } else { ESTIMATE_ERROR };
        self.shrinkage = (common / self.typical()).clamp(error.recip(), error);
    }

    /// The scalar, or the multiplier of the two sides.
    pub fn scale(&self) -> f64 {
        self.shrinkage * self.gain
    }
}
