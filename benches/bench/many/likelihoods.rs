//! The likelihoods of many normal samples, whose sizes span six decades.

use burn::tensor::{DType, Device, Int, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

const DRAWS: usize = 20;

/// A sample with a NaN, and one whose draws are all the same, so that its likelihood has no maximum.
pub const HOPELESS: [usize; 2] = [1, 4];

pub struct Samples {
    draws: Tensor<2>,
    /// The likeliest mean and standard deviation of each.
    exact: Vec<[f64; 2]>,
}

impl Samples {
    pub fn new(count: usize, seed: u64, device: &Device, dtype: DType) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut draws = Vec::new();
        for _ in 0..count {
            let (size, mean) =
                (10f64.powf(rng.random_range(-3.0..3.0)), rng.random_range(-3.0..3.0));
            draws.extend((0..DRAWS).map(|_| size * (mean + rng.sample::<f64, _>(StandardNormal))));
        }
        draws[HOPELESS[0] * DRAWS] = f64::NAN;
        draws[HOPELESS[1] * DRAWS..][..DRAWS].fill(2.0);
        let exact = draws.chunks(DRAWS).map(|sample| {
            let mean = sample.iter().sum::<f64>() / DRAWS as f64;
            let squares: f64 = sample.iter().map(|it| (it - mean).powi(2)).sum();
            [mean, (squares / DRAWS as f64).sqrt()]
        });
        let exact = exact.collect();
        let draws = Tensor::from_data(TensorData::new(draws, [count, DRAWS]), (device, dtype));
        Self { draws, exact }
    }

    /// A mean of 0, and a standard deviation of 1.
    pub fn starts(&self) -> Tensor<2> {
        self.draws.clone().narrow(1, 0, 2).zeros_like()
    }

    /// `x` has the mean and the logarithm of the standard deviation of each of these `rows`.
    pub fn losses(&self, x: Tensor<2>, rows: Tensor<1, Int>) -> Tensor<1> {
        negative_log_likelihood(x, self.draws.clone().select(0, rows))
    }

    /// The same for one row, as a loop over `minimize` would write it.
    pub fn loss_of(&self, row: usize) -> impl Fn(Tensor<1>) -> Tensor<1> + use<> {
        let draws = self.draws.clone().narrow(0, row, 1);
        move |x| negative_log_likelihood(x.unsqueeze(), draws.clone())
    }

    /// The error of an `end`, in standard deviations of its sample.
    pub fn error(&self, row: usize, end: &[f64]) -> f64 {
        let [mean, deviation] = self.exact[row];
        (end[0] - mean).hypot(end[1].exp() - deviation) / deviation
    }
}

fn negative_log_likelihood(x: Tensor<2>, draws: Tensor<2>) -> Tensor<1> {
    let (mean, logarithm) = (x.clone().narrow(1, 0, 1), x.narrow(1, 1, 1));
    let standardized = (draws - mean) / logarithm.clone().exp();
    (standardized.square().mean_dim(1) * 0.5 + logarithm).squeeze_dim(1)
}
