//! Recovers the conductivity `k(x, y)` of a heated plate, `−∇·(k ∇u) = f` with `u = 0` around it, from
//! noisy temperatures. One network has two outputs, for `u` and for `log k`.
//!
//! `cargo run --release --example conductivity_inverse`

mod support;

use std::f64::consts::PI;

use anyhow::{Result, ensure};
use burn::module::Module;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::jet::{Derivatives, Jet};
use burn_ncg::{ConjugateGradientConfig, Error};

use support::chart::{self, Chart};
use support::network::Network;
use support::point::{numbers, rms, tensor, with_gradients, with_noise};
use support::rectangle::Rectangle;

const X: usize = 0;
const Y: usize = 1;
const PLATE: Rectangle = Rectangle::UNIT;

const READINGS: usize = 600;
const NOISE: f64 = 0.005;

/// Keeps `k` from following the noise.
const SMOOTHING: f64 = 1e-6;

/// The factor `x (1 − x) y (1 − y)` meets the boundary condition by construction.
fn forward(model: &Network, points: Jet) -> [Jet; 2] {
    let (x, y) = (points.column(X), points.column(Y));
    let outputs = model.forward_jet(PLATE.centred(points));
    let envelope = x.clone() * (1.0 - x) * y.clone() * (1.0 - y) * 16.0;
    [envelope * outputs.column(0), outputs.column(1).exp()]
}

/// `u` and `k` of a plate with one patch that conducts twice as well.
fn truth(points: Jet) -> [Jet; 2] {
    let (x, y) = (points.column(X), points.column(Y));
    let distance = (x.clone() - 0.6).powi(2) + (y.clone() - 0.4).powi(2);
    [(x * PI).sin() * (y * PI).sin(), 1.0 + (distance * -20.0).exp()]
}

/// `−∇·(k ∇u)`
fn source([u, k]: &[Jet; 2]) -> Result<Tensor<2>, Error> {
    let drift = k.partial([X])? * u.partial([X])? + k.partial([Y])? * u.partial([Y])?;
    Ok(-(k.value()? * u.laplacian([X, Y])? + drift))
}

fn main() -> Result<()> {
    let device = Device::flex().autodiff();
    let points = Derivatives::new().laplacian([X, Y]).at(PLATE.scattered(READINGS));
    let exact = truth(points.clone());
    let heating = source(&exact)?;
    let readings = with_noise(exact[0].value()?.reshape([READINGS]), NOISE);
    let readings = tensor(&readings, &device, DType::F64).reshape([READINGS, 1]);

    let loss = |model: &Network| -> Result<Tensor<1>, Error> {
        let fields = forward(model, points.clone());
        let [u, k] = &fields;
        let misfit = (u.value()? - readings.clone()).square();
        let equation = ((source(&fields)? - heating.clone()) / (2.0 * PI * PI)).square();
        let roughness = k.partial([X])?.square() + k.partial([Y])?.square();
        Ok((misfit + equation + roughness * SMOOTHING).mean())
    };
    let start = Network::new(&[2, 16, 16, 2], &device, DType::F64);
    loss(&start)?;
    let mut optimizer = ConjugateGradientConfig::new().with_evaluation_budget(1000).init();
    let (model, report) = optimizer.minimize(start, |model: Network| {
        with_gradients(&model, loss(&model).expect("it was computed at the start"))
    });
    ensure!(!report.stop.failed(), "{report}");

    // The same function predicts, from points that carry no derivatives.
    let (model, grid) = (model.no_grad(), Jet::from(PLATE.grid()));
    let misfit = rms(forward(&model, points)[0].value()? - readings);
    let (k, true_k) = (forward(&model, grid.clone())[1].value()?, truth(grid)[1].value()?);
    let error = k.clone() - true_k.clone();
    println!("misfit = {misfit:.5}, beside a noise of {NOISE}");
    println!(
        "error = {:.2} % of the conductivity, root mean square",
        100.0 * rms(error.clone() / true_k)
    );
    let charts = [("Conductivity", k), ("Its error", error)]
        .map(|(name, values)| Chart::field(name, ["x", "y"], PLATE.sides, &numbers(values)));
    chart::save("conductivity_inverse.svg", &charts, 2)
}
