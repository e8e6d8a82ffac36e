//! Derivatives by the inputs: their cost beside the same written by hand, and the error that they allow
//! on Poisson's equation beside central differences.

use std::f64::consts::PI;
use std::time::Instant;

use anyhow::Result;
use burn::module::Module;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::ConjugateGradientConfig;
use burn_ncg::jet::Derivatives;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::by_hand::by_hand;
use crate::support::network::Network;
use crate::support::point::{tensor, with_gradients};
use crate::support::rectangle::Rectangle;

const EVALUATIONS: usize = 3000;
const INNER_POINTS: usize = 2000;
const POINTS_PER_SIDE: usize = 100;

/// The widths of the central differences, of which the peer gets its best.
const WIDTHS: [f64; 3] = [0.003, 0.01, 0.03];

pub fn run(filters: &[String]) -> Result<()> {
    crate::run_parts(filters, &[("cost", cost), ("f64", double), ("f32", single)])
}

fn uniform(count: usize, device: &Device, dtype: DType) -> Tensor<2> {
    let mut rng = StdRng::seed_from_u64(5);
    let values: Vec<f64> = (0..2 * count).map(|_| rng.random_range(0.0..1.0)).collect();
    tensor(&values, device, dtype).reshape([count, 2])
}

/// The median over runs that take turns, of a mean squared Laplacian and its gradient.
fn cost() -> Result<()> {
    println!("{:32}{:>8}{:>12}{:>12}{:>16}", "", "points", "jet ms", "by hand ms", "times as fast");
    for (backend, device) in [("flex", Device::flex()), ("ndarray", Device::ndarray())] {
        for dtype in [DType::F32, DType::F64] {
            for (widths, count) in [(&[2, 20, 20, 1][..], 250), (&[2, 40, 40, 40, 1], 2000)] {
                let device = device.clone().autodiff();
                let (model, points) =
                    (Network::new(widths, &device, dtype), uniform(count, &device, dtype));
                let mut times = [Vec::new(), Vec::new()];
                for round in 0..100_000 / count {
                    let began = Instant::now();
                    let laplacian = match round % 2 {
                        0 => model
                            .forward_jet(Derivatives::new().laplacian([0, 1]).at(points.clone()))
                            .laplacian([0, 1])?,
                        _ => by_hand(&model, points.clone(), [1.0; 2]).second,
                    };
                    with_gradients(&model, laplacian.square().mean());
                    times[round % 2].push(1e3 * began.elapsed().as_secs_f64());
                }
                let [jet, hand] = times.map(crate::median);
                let label = format!("{backend} {} {widths:?}", dtype.name());
                println!("{label:32}{count:8}{jet:12.2}{hand:12.2}{:16.2}", hand / jet);
            }
        }
    }
    Ok(())
}

fn exact(points: Tensor<2>) -> Tensor<2> {
    let sines = (points * PI).sin();
    sines.clone().narrow(1, 0, 1) * sines.narrow(1, 1, 1)
}

/// Solves `−Δu = 2π² sin πx sin πy` on the unit square, with jets or else with central differences of
/// this `width`. Prints and returns the relative L2 error on a grid.
fn poisson(dtype: DType, width: Option<f64>) -> f64 {
    let device = Device::flex().autodiff();
    let inner = uniform(INNER_POINTS, &device, dtype);
    let along = (0..POINTS_PER_SIDE).map(|k| k as f64 / POINTS_PER_SIDE as f64);
    let boundary: Vec<f64> =
        along.flat_map(|s| [s, 0.0, 1.0, s, 1.0 - s, 1.0, 0.0, 1.0 - s]).collect();
    let boundary = tensor(&boundary, &device, dtype).reshape([4 * POINTS_PER_SIDE, 2]);
    let source = exact(inner.clone()) * (2.0 * PI * PI);
    let u = |model: &Network, points: Tensor<2>| model.forward(points * 2.0 - 1.0);
    let jet = Derivatives::new().laplacian([0, 1]).at(inner.clone()) * 2.0 - 1.0;
    let laplacian = |model: &Network| match width {
        None => model.forward_jet(jet.clone()).laplacian([0, 1]).expect("it is carried"),
        Some(h) => {
            let centre = u(model, inner.clone());
            let rises = [[h, 0.0], [-h, 0.0], [0.0, h], [0.0, -h]].map(|shift| {
                u(model, inner.clone() + tensor(&shift, &device, dtype).unsqueeze())
                    - centre.clone()
            });
            rises.into_iter().reduce(|sum, rise| sum + rise).expect("there are four") / (h * h)
        }
    };
    let (start, began) = (Network::new(&[2, 40, 40, 40, 1], &device, dtype), Instant::now());
    let mut optimizer = ConjugateGradientConfig::new().with_evaluation_budget(EVALUATIONS).init();
    let (model, report) = optimizer.minimize(start, |model: Network| {
        let equation = (laplacian(&model) + source.clone()).square().mean();
        with_gradients(&model, equation + u(&model, boundary.clone()).square().mean())
    });
    let grid = Rectangle::UNIT.grid();
    let gap = u(&model.no_grad(), grid.clone().cast(dtype)).cast(DType::F64) - exact(grid.clone());
    let error = (gap.square().sum() / exact(grid).square().sum()).sqrt().into_scalar();
    let method = width.map_or("jets".into(), |width| format!("differences of {width}"));
    println!(
        "{}, {method}: error {error:.2e}, loss {:.1e}, {:?} after {} evaluations and {:.0} s",
        dtype.name(),
        report.loss,
        report.stop,
        report.evaluations,
        began.elapsed().as_secs_f64()
    );
    error
}

fn double() -> Result<()> {
    poisson(DType::F64, None);
    Ok(())
}

fn single() -> Result<()> {
    let ours = poisson(DType::F32, None);
    let best = WIDTHS
        .map(|width| poisson(DType::F32, Some(width)))
        .into_iter()
        .fold(f64::INFINITY, f64::min);
    println!("f32: the error is {:.1} times below that of the best differences", best / ours);
    Ok(())
}
