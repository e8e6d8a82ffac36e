//! Recovers the conductivity `k(x, y)` of a heated plate, `−∇·(k ∇u) = f` with `u = 0` around it, from
//! noisy temperatures, with a band. One network has two outputs, for `u` and for `log k`.
//!
//! `cargo run --release --example conductivity_inverse`

mod support;

use std::f64::consts::PI;

use anyhow::{Result, ensure};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::Error;
use burn_ncg::fit::{FitConfig, Term};
use burn_ncg::jet::{Derivatives, Jet};

use support::chart::{self, Chart};
use support::network::Network;
use support::point::{numbers, tensor, with_noise};
use support::rectangle::Rectangle;

/// The system's allocator can double the time of a loss.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const X: usize = 0;
const Y: usize = 1;
const PLATE: Rectangle = Rectangle::UNIT;

const READINGS: usize = 600;
const NOISE: f64 = 0.005;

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
    let sensors = PLATE.scattered(READINGS);
    let exact = truth(sensors.clone().into())[0].value()?.reshape([READINGS]);
    let measured = tensor(&with_noise(exact, NOISE), &device, DType::F64).reshape([READINGS, 1]);

    let temperature = |model: &Network, at: Tensor<2>| forward(model, at.into())[0].value();
    let conductivity = |model: &Network, at: Tensor<2>| forward(model, at.into())[1].value();
    let balance = |model: &Network, at: Tensor<2>| {
        let points = Derivatives::new().laplacian([X, Y]).at(at);
        Ok(source(&forward(model, points.clone()))? - source(&truth(points))?)
    };
    let terms = [
        Term::readings("temperature", sensors.clone(), measured, temperature),
        Term::equation("heat balance", sensors, balance),
    ];
    // No parameter is named, since the unknown is a field.
    let start = Network::new(&[2, 16, 16, 2], &device, DType::F64);
    let (model, fit) = FitConfig::new().fit_network(start, &[], terms)?;
    println!("{fit}\n");
    ensure!(fit.converged(), "the fit did not converge");

    let true_k = |at: Tensor<2>| truth(at.into())[1].value().map(numbers);
    let (map, exact) = (
        fit.band_network(&model, |model| conductivity(model, PLATE.grid()))?,
        true_k(PLATE.grid())?,
    );
    let errors: Vec<f64> = map.values.iter().zip(&exact).map(|(k, exact)| k - exact).collect();
    let squares: f64 = errors.iter().zip(&exact).map(|(error, k)| (error / k).powi(2)).sum();
    let held = map
        .confidence()
        .iter()
        .zip(&exact)
        .filter(|([low, high], k)| (low..=high).contains(k))
        .count();
    let count = exact.len() as f64;
    println!("misfit = {:.5}, beside a noise of {NOISE}", fit.noise[0].scale.unwrap_or(f64::NAN));
    println!(
        "error = {:.2} % of the conductivity, root mean square",
        100.0 * (squares / count).sqrt()
    );
    println!("held = {:.1} % of the plate by the 95% band", 100.0 * held as f64 / count);

    let x = support::span(&[0.0, 1.0], 101);
    let line: Vec<f64> = x.iter().flat_map(|x| [*x, 0.4]).collect();
    let line = tensor(&line, &device, DType::F64).reshape([x.len(), 2]);
    let band = fit.band_network(&model, |model| conductivity(model, line.clone()))?;
    let section = Chart {
        band: x.iter().copied().zip(band.confidence()).collect(),
        ..Chart::new("Along y = 0.4, with the 95% band", "x", "conductivity")
    };
    let section = section
        .line("fit", x.iter().copied().zip(band.values))
        .line("truth", x.into_iter().zip(true_k(line)?));
    let field = |name: &str, values: &[f64]| Chart::field(name, ["x", "y"], PLATE.sides, values);
    let charts = [
        field("Conductivity", &map.values),
        section,
        field("Its standard error", &map.std_errors),
        field("Its true error", &errors),
    ];
    chart::save("conductivity_inverse.svg", &charts, 2)
}
