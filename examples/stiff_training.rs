//! Trains a Burn module through a stiff solve. A linear layer gives the rates of Robertson's
//! kinetics at any temperature, and is only ever shown concentrations.
//!
//! `cargo run --release --features dynamics --example stiff_training`

mod support;

use burn::module::Param;
use burn::nn::Linear;
use burn::tensor::Tensor;
use burn_ncg::ConjugateGradientConfig;
use burn_ncg::model::{Data, Model};

use support::measurements::column;
use support::point::{numbers, with_gradients};

const EQUATIONS: &str = "
    dA/dt = -k1*A + k2*B*C
    dB/dt = k1*A - k2*B*C - k3*B^2
    dC/dt = k3*B^2
    A(0) = 1; B(0) = 0; C(0) = 0
    a = A; b = 3e4*B";

/// Scaled to ±1.
const TEMPERATURES: [f64; 3] = [-1.0, 0.0, 1.0];

/// The logarithms of the three rates are linear in the temperature.
fn layer(slopes: [f64; 3], rates: [f64; 3]) -> Linear {
    let (weight, bias) = (column(&slopes).reshape([1, 3]), column(&rates).log());
    Linear { weight: Param::from_tensor(weight), bias: Some(Param::from_tensor(bias)) }
}

fn rates(layer: &Linear, temperature: f64) -> Tensor<1> {
    layer.forward(column(&[temperature])).exp()
}

fn main() -> anyhow::Result<()> {
    let times: Vec<f64> =
        support::span(&[-4.0, 4.0], 25).iter().map(|power| 10f64.powf(*power)).collect();
    let blank = Data::new().with_numbers("a", vec![0.0; 25]).with_numbers("b", vec![0.0; 25]);
    let kinetics = Model::parse(EQUATIONS)?.bind(&blank.with_numbers("t", times))?;
    let truth = layer([0.7, -0.2, 0.3], [0.04, 1e4, 3e7]);
    let readings =
        TEMPERATURES.map(|temperature| kinetics.predict(&numbers(rates(&truth, temperature))));
    let readings = column(&readings.into_iter().collect::<Result<Vec<_>, _>>()?.concat());

    let closure = |layer: Linear| {
        let solve = |temperature| {
            kinetics.tensor(rates(&layer, temperature)).expect("there are three rates")
        };
        let predictions = Tensor::cat(TEMPERATURES.map(solve).into(), 0);
        with_gradients(&layer, (predictions - readings.clone()).square().mean())
    };
    // The solves are good to about 1e-7, so a lower loss would mean nothing.
    let mut optimizer = ConjugateGradientConfig::new().with_target_loss(1e-12).init();
    let (trained, report) = optimizer.minimize(layer([0.0; 3], [0.2, 2e3, 1e8]), closure);
    println!("{report}\n");
    for (name, layer) in [("true", &truth), ("trained", &trained)] {
        let rates: Vec<String> =
            numbers(rates(layer, 0.5)).iter().map(|rate| format!("{rate:.4e}")).collect();
        println!("{name} rates at 0.5: {}", rates.join(", "));
    }
    anyhow::ensure!(report.converged(), "the training did not converge");
    Ok(())
}
