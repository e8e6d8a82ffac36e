use std::path::PathBuf;

pub use burn::module::{Module, Param};
pub use burn::optim::GradientsParams;
pub use burn::tensor::{DType, Device, Tensor};
pub use burn_ncg::*;

pub use crate::support::functions::rosenbrock;
pub use crate::support::point::*;

pub const METHODS: [Method; 11] = [
    Method::LearnedBealePowell,
    Method::BealePowell,
    Method::FletcherReeves,
    Method::PolakRibiere,
    Method::PolakRibierePlus,
    Method::HestenesStiefel,
    Method::DaiYuan,
    Method::HagerZhang,
    Method::Hybrid,
    Method::SteepestDescent,
    Method::MemoryGradient,
];

#[derive(Clone, Debug)]
pub struct Setup {
    pub device: Device,
    pub dtype: DType,
}

impl Setup {
    pub fn all() -> Vec<Self> {
        let devices = [Device::flex().autodiff(), Device::ndarray().autodiff()];
        devices
            .iter()
            .flat_map(|device| {
                [DType::F32, DType::F64].map(|dtype| Self { device: device.clone(), dtype })
            })
            .collect()
    }

    pub fn double() -> Self {
        Self { device: Device::flex().autodiff(), dtype: DType::F64 }
    }

    pub fn point(&self, values: &[f64]) -> Point {
        point(values, &self.device, self.dtype)
    }

    pub fn tensor(&self, values: &[f64]) -> Tensor<1> {
        tensor(values, &self.device, self.dtype)
    }

    /// How closely a well-conditioned minimum is found.
    pub fn tolerance(&self) -> f64 {
        if self.dtype == DType::F64 { 1e-9 } else { 2e-5 }
    }

    pub fn minimize(
        &self,
        config: &ConjugateGradientConfig,
        start: &[f64],
        loss: impl Fn(Tensor<1>) -> Tensor<1>,
    ) -> (Vec<f64>, Report) {
        let (model, report) = config.try_init().unwrap().minimize(self.point(start), closure(loss));
        (numbers(model.val()), report)
    }
}

pub fn defaults() -> ConjugateGradientConfig {
    ConjugateGradientConfig::new()
}

/// The first `count` seeds, unless the environment's `variable` names a range such as `0..3000`.
pub fn seeds(variable: &str, count: u64) -> std::ops::Range<u64> {
    std::env::var(variable).map_or(0..count, |range| {
        let (first, end) = range.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// Relative to each expected value, or absolute where that is 0.
pub fn is_close(actual: &[f64], expected: &[f64], tolerance: f64) -> bool {
    actual.len() == expected.len()
        && actual
            .iter()
            .zip(expected)
            .all(|(a, e)| (a - e).abs() <= tolerance * if *e == 0.0 { 1.0 } else { e.abs() })
}

#[track_caller]
pub fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    assert!(
        is_close(actual, expected, tolerance),
        "{actual:?} is not within {tolerance:e} of {expected:?}"
    );
}

pub fn fixture(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// A file of the reference data, which only the ignored tests read.
pub fn reference(name: &str) -> PathBuf {
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../shared/data").join(name);
    assert!(path.exists(), "{} is missing", path.display());
    path
}

/// Three layers with equal shapes among them, so that tensors are hard to tell apart.
#[derive(Module, Debug)]
pub struct Net {
    pub layers: Vec<burn::nn::Linear>,
}

impl Net {
    pub fn new(setup: &Setup) -> Self {
        let layer = |(inputs, outputs): (usize, usize)| {
            let weights: Vec<f64> =
                (0..inputs * outputs).map(|i| ((i * 7 + inputs) as f64).sin() * 0.7).collect();
            burn::nn::Linear {
                weight: Param::from_tensor(setup.tensor(&weights).reshape([inputs, outputs])),
                bias: Some(setup.point(&vec![0.0; outputs])),
            }
        };
        Self { layers: [(2, 4), (4, 4), (4, 1)].map(layer).to_vec() }
    }

    /// The mean squared error on some of 40 fixed rows.
    pub fn loss(&self, rows: std::ops::Range<usize>) -> Tensor<1> {
        let weight = self.layers[0].weight.val();
        let column = |f: fn(f64) -> f64| {
            tensor(
                &rows.clone().map(|row| f(row as f64)).collect::<Vec<_>>(),
                &weight.device(),
                weight.dtype(),
            )
            .unsqueeze_dim::<2>(1)
        };
        let inputs = Tensor::cat(vec![column(f64::sin), column(|row| row / 20.0 - 1.0)], 1);
        let hidden = self.layers[..2].iter().fold(inputs, |x, layer| layer.forward(x).tanh());
        (self.layers[2].forward(hidden) - column(|row| row.sin() * row / 20.0)).square().mean()
    }

    pub fn objective(self) -> (f64, GradientsParams) {
        with_gradients(&self, self.loss(0..40))
    }

    pub fn numbers(&self) -> Vec<f64> {
        self.layers
            .iter()
            .flat_map(|layer| {
                [numbers(layer.weight.val()), numbers(layer.bias.as_ref().unwrap().val())].concat()
            })
            .collect()
    }
}
