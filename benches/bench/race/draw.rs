//! The random choices that make one problem of a family.

use std::ops::RangeInclusive;

use burn::module::Param;
use burn::tensor::{DType, Device, Int, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::model::{Model, Setting};
use crate::support::datasets::Data;
use crate::support::network::Network;
use crate::support::point::tensor;

pub struct Problem {
    pub label: String,
    /// The evaluations in which L-BFGS sets the target.
    pub budget: usize,
    pub start: Model,
    pub loss: Box<dyn Fn(&Model) -> Tensor<1>>,
}

impl Problem {
    pub fn new(
        label: String,
        budget: usize,
        start: Model,
        loss: impl Fn(&Model) -> Tensor<1> + 'static,
    ) -> Self {
        Self { label, budget, start, loss: Box::new(loss) }
    }
}

pub struct Draw<'a> {
    pub device: &'a Device,
    pub dtype: DType,
    seed: u64,
    rng: StdRng,
}

impl<'a> Draw<'a> {
    pub fn new(Setting { device, dtype, seed }: Setting<'a>) -> Self {
        Self { device, dtype, seed, rng: StdRng::seed_from_u64(seed) }
    }

    /// The kinds of a family take turns, so that any run of seeds has as many of each.
    pub fn kind(&self, kinds: u64) -> u64 {
        self.seed % kinds
    }

    /// Uniform in the logarithm.
    pub fn number(&mut self, range: RangeInclusive<f64>) -> f64 {
        self.rng.random_range(range.start().ln()..=range.end().ln()).exp()
    }

    /// Uniform in the logarithm.
    pub fn size(&mut self, range: RangeInclusive<usize>) -> usize {
        self.number(*range.start() as f64..=*range.end() as f64 + 0.999) as usize
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }

    pub fn index(&mut self, count: usize) -> usize {
        self.rng.random_range(0..count)
    }

    pub fn tensor<const D: usize>(&self, values: &[f64], shape: [usize; D]) -> Tensor<D> {
        tensor(values, self.device, self.dtype).reshape(shape)
    }

    fn fill<const D: usize>(
        &mut self,
        shape: [usize; D],
        draw: fn(&mut StdRng) -> f64,
    ) -> Tensor<D> {
        let values: Vec<f64> =
            (0..shape.iter().product()).map(|_: usize| draw(&mut self.rng)).collect();
        self.tensor(&values, shape)
    }

    /// Between −1 and 1.
    pub fn uniform<const D: usize>(&mut self, shape: [usize; D]) -> Tensor<D> {
        self.fill(shape, |rng| rng.random_range(-1.0..1.0))
    }

    pub fn normal<const D: usize>(&mut self, shape: [usize; D]) -> Tensor<D> {
        self.fill(shape, |rng| rng.sample(StandardNormal))
    }

    pub fn weights<const D: usize>(&mut self, shape: [usize; D], spread: f64) -> Param<Tensor<D>> {
        Param::from_tensor(self.uniform(shape) * spread)
    }

    pub fn network(&mut self, widths: &[usize]) -> Network {
        Network::seeded(widths, self.device, self.dtype, self.rng.random())
    }

    pub fn indices(&self, values: Vec<i64>, columns: usize) -> Tensor<2, Int> {
        let shape = [values.len() / columns, columns];
        Tensor::from_data(TensorData::new(values, shape), self.device)
    }

    /// Consecutive rows of the digits.
    pub fn digits(&mut self, rows: usize) -> Data {
        let all = Data::digits(self.device, self.dtype);
        let first = self.index(all.rows() - rows) as i64;
        all.select(&(first..first + rows as i64).collect::<Vec<_>>())
    }
}
