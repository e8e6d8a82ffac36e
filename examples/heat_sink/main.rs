//! Where should a limited amount of metal go, to keep a heated plate cool?
//!
//! The design has 10,000 cells between 0 and 1, and a limit on their mean. It is found twice, the second time with
//! partly filled cells less useful. That call goes on from the first one's design and multiplier.

mod model;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result, ensure};
use burn::module::{Module, Param};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{Bounds, ConjugateGradientConfig, Constrained};

use model::Plate;
use support::chart::{self, Chart};
use support::point::{numbers, tensor};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const CELLS: usize = 100;
const VOLUME: f64 = 0.3;

#[derive(Module, Debug)]
struct Design {
    metal: Param<Tensor<2>>,
    /// Of the sine waves that make up the stream function.
    amplitudes: Param<Tensor<2>>,
}

/// The stream function from its amplitudes. Each wave is divided by its wave number, so that all move the loss alike.
fn synthesis(device: &Device) -> impl Fn(Tensor<2>) -> Tensor<2> + use<> {
    let table = |of: fn(f64, f64) -> f64| {
        let pairs = (1..CELLS).flat_map(|i| (1..CELLS).map(move |j| of(i as f64, j as f64)));
        tensor(&pairs.collect::<Vec<_>>(), device, DType::F64).reshape([CELLS - 1; 2])
    };
    let waves = table(|i, j| (std::f64::consts::PI * i * j / CELLS as f64).sin());
    let weights = table(|i, j| 1.0 / (CELLS as f64 * i.hypot(j)));
    move |amplitudes| waves.clone().matmul(amplitudes * weights.clone()).matmul(waves.clone())
}

fn main() -> Result<()> {
    let device = Device::flex().autodiff();
    let plate = Plate::new(CELLS, CELLS / 10, &device);
    let stream = synthesis(&device);
    let full =
        |side, value| Param::from_tensor(Tensor::full([side; 2], value, (&device, DType::F64)));
    let mut design = Design { metal: full(CELLS, VOLUME), amplitudes: full(CELLS - 1, 0.0) };
    let bounds = Bounds::new().with("metal", 0.0..=1.0);
    let mut optimizer = ConjugateGradientConfig::new().init().with_bounds(bounds)?;

    let mut charts = Vec::new();
    for power in [1, 2] {
        let report;
        (design, report) = optimizer.minimize_constrained(design, |it: &Design| {
            Constrained::new(plate.mean_temperature(
                it.metal.val(),
                stream(it.amplitudes.val()),
                power,
            ))
            .with_inequality("volume", it.metal.val().mean() - VOLUME)
        });
        println!("With the conductivity as the metal's share to the power {power}:\n{report}");
        ensure!(report.converged(), "the design did not converge");
        let price = report.multipliers("volume").context("no multiplier")?[0];
        println!("temperature = {:.6}", report.loss);
        println!("volume = {:.9}", design.metal.val().mean().into_scalar::<f64>());
        println!("gain = {:.6} for metal on 1% more of the plate\n", 0.01 * price);
        let title = format!("Metal, power {power}");
        charts.push(Chart::field(
            &title,
            ["x", "y"],
            [[0.0, 1.0]; 2],
            &numbers(design.metal.val()),
        ));
    }
    chart::save("heat_sink.svg", &charts, 2)
}
