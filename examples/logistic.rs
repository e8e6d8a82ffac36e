//! Error bars for a likelihood written in Burn: a logistic regression on the Wisconsin breast cancer
//! data of Wolberg, Street and Mangasarian, beside the figures of statsmodels 0.15's `Logit`.
//!
//! `cargo run --release --example logistic`

mod support;

use anyhow::Result;
use burn::module::Initializer;
use burn::nn::{Linear, LinearConfig};
use burn::tensor::activation::{log_sigmoid, sigmoid};
use burn::tensor::{DType, Device, DeviceConfig, FloatDType, Tensor};
use burn_ncg::fit::FitConfig;

use support::datasets::Data;

/// The name, the estimate and the standard error.
const STATSMODELS: [(&str, f64, f64); 4] = [
    ("radius", 1.3969924, 0.15403241),
    ("texture", 0.38055892, 0.057113246),
    ("smoothness", 144.67424, 19.046876),
    ("constant", -42.019409, 4.4594270),
];

fn main() -> Result<()> {
    let mut device = Device::flex();
    device.configure(DeviceConfig::default().float_dtype(FloatDType::F64))?;
    let device = device.autodiff();

    let data = Data::breast_cancer(&device, DType::F64);
    let features =
        Tensor::cat([0, 1, 4].map(|it| data.inputs.clone().narrow(1, it, 1)).to_vec(), 1);
    // 1 for a malignant tumour, and −1 for a benign one.
    let signs = data.targets.squeeze_dim::<1>(1) * -2.0 + 1.0;
    let score = |model: &Linear| model.forward(features.clone()).squeeze_dim::<1>(1);

    let model = LinearConfig::new(3, 1).with_initializer(Initializer::Zeros).init(&device);
    let (model, fit) = FitConfig::new()
        .fit_likelihood(model, |model| -log_sigmoid(score(model) * signs.clone()))?;
    println!("{fit}\n");

    for (estimate, (name, value, error)) in fit.parameters.iter().zip(STATSMODELS) {
        let own_error = estimate.std_error.unwrap_or(f64::NAN);
        println!(
            "{name:11}{:.6} ± {own_error:.6}; statsmodels has {value:.6} ± {error:.6}",
            estimate.value
        );
    }
    let band = fit.band(&model, |model| sigmoid(score(model).narrow(0, 0, 1)))?;
    println!(
        "the first tumour is malignant with a chance of {:.3} ± {:.3}",
        band.values[0], band.std_errors[0]
    );
    Ok(())
}
