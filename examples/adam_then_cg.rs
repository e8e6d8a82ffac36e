//! Solves the boundary-value problem `u'' = f` on 0..1, `u(0) = u(1) = 0`, with a small network:
//! by Adam alone, by Adam then L-BFGS, and by Adam then conjugate gradients, in equal time.
//!
//! `cargo run --release --example adam_then_cg [-- --seconds 4]`

mod support;

use std::f64::consts::PI;
use std::time::{Duration, Instant};

use anyhow::Result;
use burn::module::Module;
use burn::optim::{AdamConfig, ModuleOptimizer};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::ConjugateGradientConfig;
use burn_ncg::jet::{Derivatives, Jet};
use clap::Parser;

use support::network::Network;
use support::peer::lbfgs_at_its_best;
use support::point::{tensor, with_gradients};

const POINTS: usize = 64;

/// The share of the time that Adam gets before the other takes over.
const WARM_UP: f64 = 0.2;

#[derive(Parser)]
struct Options {
    /// For each of the three runs
    #[arg(long, default_value_t = 4.0)]
    seconds: f64,
}

/// The factor `x (1 − x)` meets the boundary conditions by construction.
fn solution(model: &Network, x: Jet) -> Jet {
    model.forward_jet(x.clone() * 4.0 - 2.0) * x.clone() * (1.0 - x)
}

fn exact(x: Tensor<2>) -> Tensor<2> {
    (x.clone() * PI).sin() + (x * (4.0 * PI)).sin() * 0.3
}

fn forcing(x: Tensor<2>) -> Tensor<2> {
    ((x.clone() * PI).sin() + (x * (4.0 * PI)).sin() * (0.3 * 16.0)) * -(PI * PI)
}

/// Repeats `step` until `time` is up, and returns the model of the lowest loss.
fn for_a_time(
    time: Duration,
    mut model: Network,
    mut step: impl FnMut(Network) -> (Network, f64),
) -> Network {
    let (began, mut best) = (Instant::now(), (model.clone(), f64::INFINITY));
    while began.elapsed() < time {
        let loss;
        (model, loss) = step(model);
        if loss < best.1 {
            best = (model.clone(), loss);
        }
    }
    best.0
}

fn main() -> Result<()> {
    let time = Duration::try_from_secs_f64(Options::parse().seconds)?;
    let device = Device::flex().autodiff();
    let grid = |count: usize| {
        tensor(&support::span(&[0.0, 1.0], count), &device, DType::F64).unsqueeze_dim::<2>(1)
    };
    let (x, target) = (Derivatives::new().partial([0, 0]).at(grid(POINTS)), forcing(grid(POINTS)));
    let closure = |model: Network| {
        let curvature = solution(&model, x.clone()).partial([0, 0]).expect("it is carried");
        with_gradients(&model, (curvature - target.clone()).square().mean())
    };

    let mut adam: ModuleOptimizer = AdamConfig::new().init();
    let mut adam_step = |rate: f64, model: Network| {
        let (loss, gradients) = closure(model.clone());
        (adam.step(rate, model, gradients), loss)
    };
    let warm = for_a_time(
        time.mul_f64(WARM_UP),
        Network::new(&[1, 20, 20, 1], &device, DType::F64),
        |model| adam_step(1e-2, model),
    );
    let rest = time.mul_f64(1.0 - WARM_UP);

    let began = Instant::now();
    let alone = for_a_time(rest, warm.clone(), |model| {
        adam_step(1e-2 * 0.01f64.powf(began.elapsed().div_duration_f64(rest)), model)
    });
    let mut lbfgs = lbfgs_at_its_best().with_max_eval(Some(200)).init();
    let with_lbfgs = for_a_time(rest, warm.clone(), |model| lbfgs.step(1.0, model, closure));
    let (with_cg, _) = ConjugateGradientConfig::new()
        .with_time_budget(rest)
        .with_iteration_budget(usize::MAX)
        .try_init()?
        .minimize(warm, closure);

    println!("{:22}{:>12}{:>16}", format!("after {time:?}"), "loss", "largest error");
    for (name, model) in
        [("Adam alone", alone), ("Adam, then L-BFGS", with_lbfgs), ("Adam, then burn-ncg", with_cg)]
    {
        let u = solution(&model.clone().no_grad(), grid(1000).into()).value()?;
        let error: f64 = (u - exact(grid(1000))).abs().max().into_scalar();
        println!("{name:22}{:12.2e}{error:16.2e}", closure(model).0);
    }
    Ok(())
}
