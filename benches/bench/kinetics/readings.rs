//! Readings of several species at several times, as the rows of a fit.

use burn::tensor::{DType, Device, Tensor};

use crate::support::point::tensor;

/// One row for each species at each time: all times of the first species, then of the next.
///
/// Each row integrates its own copy of the system, a column of the state, over its own time span
/// scaled to 0..1. So rows are independent, and one backward pass gives the whole Jacobian.
pub struct Readings {
    /// Each row's time since the start, as `[1, rows]`.
    pub times: Tensor<2>,
    /// 1 where a row reads a species, as `[species, rows]`.
    read: Tensor<2>,
}

impl Readings {
    pub fn new(times: &[f64], species: usize, device: &Device, dtype: DType) -> Self {
        let rows = species * times.len();
        let read: Vec<f64> = (0..species * rows)
            .map(|index| f64::from(index / rows == index % rows / times.len()))
            .collect();
        Self {
            times: tensor(&times.repeat(species), device, dtype).reshape([1, rows]),
            read: tensor(&read, device, dtype).reshape([species, rows]),
        }
    }

    pub fn rows(&self) -> usize {
        self.times.dims()[1]
    }

    /// Each row's own species, from the final states.
    pub fn of(&self, states: Tensor<2>) -> Tensor<1> {
        (states * self.read.clone()).sum_dim(0).squeeze_dim(0)
    }
}
