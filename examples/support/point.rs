//! A model that is just a vector of numbers, for losses written as formulas.

use burn::module::{Module, Param};
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

pub type Point = Param<Tensor<1>>;

pub fn tensor(values: &[f64], device: &Device, dtype: DType) -> Tensor<1> {
    Tensor::from_data(TensorData::new(values.to_vec(), [values.len()]), (device, dtype))
}

pub fn point(values: &[f64], device: &Device, dtype: DType) -> Point {
    Param::from_tensor(tensor(values, device, dtype))
}

pub fn numbers<const D: usize>(tensor: Tensor<D>) -> Vec<f64> {
    tensor.into_data().iter().collect()
}

/// The root mean square.
pub fn rms(values: Tensor<2>) -> f64 {
    values.square().mean().sqrt().into_scalar()
}

/// Each element as a tensor of its own.
pub fn parts<const N: usize>(x: Tensor<1>) -> [Tensor<1>; N] {
    std::array::from_fn(|index| x.clone().narrow(0, index, 1))
}

/// What an optimizer's closure returns for this loss.
pub fn with_gradients<M: Module>(model: &M, loss: Tensor<1>) -> (f64, GradientsParams) {
    let gradients = GradientsParams::from_grads(loss.backward(), model);
    (loss.into_scalar(), gradients)
}

/// The optimizer's closure for a formula.
pub fn closure(loss: impl Fn(Tensor<1>) -> Tensor<1>) -> impl Fn(Point) -> (f64, GradientsParams) {
    move |point| with_gradients(&point, loss(point.val()))
}

/// The values with seeded Gaussian noise of deviation `sigma`.
pub fn with_noise(exact: Tensor<1>, sigma: f64) -> Vec<f64> {
    let mut rng = StdRng::seed_from_u64(1);
    exact
        .into_data()
        .iter::<f64>()
        .map(|value| value + sigma * rng.sample::<f64, _>(StandardNormal))
        .collect()
}
