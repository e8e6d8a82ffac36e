//! Fits a Burn module to the diabetes data of Efron, Hastie, Johnstone and Tibshirani, and prints
//! every weight with its error.
//!
//! `cargo run --release --example regression`

mod support;

use anyhow::Result;
use burn::module::{Initializer, Module};
use burn::nn::{Linear, LinearConfig};
use burn::tensor::{DType, Device, DeviceConfig, FloatDType, Tensor};
use burn_ncg::fit::FitConfig;

use support::datasets::{Data, standardized};

/// Progression of the disease as the exponential of a linear score, which keeps it positive.
#[derive(Module, Debug)]
struct Progression {
    score: Linear,
}

impl Progression {
    fn predict(&self, patients: Tensor<2>) -> Tensor<1> {
        self.score.forward(patients).exp().squeeze_dim(1)
    }
}

fn main() -> Result<()> {
    let mut device = Device::flex();
    device.configure(DeviceConfig::default().float_dtype(FloatDType::F64))?;
    let device = device.autodiff();

    let data = Data::diabetes(&device, DType::F64);
    let (patients, measured) = (standardized(data.inputs), data.targets.squeeze_dim::<1>(1));
    let model = Progression {
        score: LinearConfig::new(10, 1).with_initializer(Initializer::Zeros).init(&device),
    };

    let config = FitConfig::new().with_observations(support::point::numbers(measured.clone()));
    let (model, fit) =
        config.fit(model, |model| model.predict(patients.clone()) - measured.clone())?;
    println!(
        "The weights are for age, sex, BMI, blood pressure and six serum values, each standardized.\n{fit}\n"
    );

    let band = fit.band(&model, |model| model.predict(patients.clone().narrow(0, 0, 3)))?;
    for (patient, (mean, single)) in
        band.confidence().iter().zip(band.prediction(|_| 1.0)).enumerate()
    {
        println!(
            "patient {patient}: {:.0}; 95% for the mean of such patients {mean:.0?}, for one of them {single:.0?}",
            band.values[patient]
        );
    }
    Ok(())
}
