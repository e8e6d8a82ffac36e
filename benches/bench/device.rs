//! On wgpu with fusion: the time to the loss that Burn's L-BFGS with 100 pairs has after some iterations, and what an
//! iteration asks of the device.
//!
//! Each contestant has a process of its own, so that its first run is cold: no shader is compiled yet.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device};
use burn_ncg::{ConjugateGradientConfig, Factors, Kernels};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::{Deserialize, Serialize};

use crate::support::network::Network;
use crate::support::peer::lbfgs_at_its_best;
use crate::support::point::{tensor, with_gradients};
use crate::support::tally::{Closure, Tally, between_calls};

/// Iterations of the run in which operations are counted.
const COUNTED: usize = 8;

/// A name, the widths of the network, its rows of data, and those iterations.
const PROBLEMS: [(&str, &[usize], usize, usize); 2] =
    [("small", &[8, 32, 1], 256, 60), ("large", &[1414, 1414, 1], 64, 20)];

const PEERS: [&str; 2] = ["L-BFGS 100", "L-BFGS 10"];
const OURS: [&str; 3] = ["default", "Tensor", "Tensor, no factors"];

#[derive(Serialize, Deserialize)]
struct Outcome {
    /// Cold, then warm.
    seconds: [f64; 2],
    loss: f64,
    evaluations: usize,
    counts: String,
}

/// A teacher network's outputs, under a weight penalty, so that the loss has a floor above rounding.
fn objective(
    widths: &[usize],
    rows: usize,
    device: &Device,
) -> impl Fn(Network) -> (f64, GradientsParams) {
    let mut rng = StdRng::seed_from_u64(7);
    let values: Vec<f64> = (0..rows * widths[0]).map(|_| rng.random_range(-2.0..2.0)).collect();
    let inputs = tensor(&values, device, DType::F32).reshape([rows, widths[0]]);
    let teacher = Network::seeded(&[widths[0], 8, 1], device, DType::F32, 1);
    let targets = (teacher.forward(inputs.clone()) * 4.0).sin().detach();
    move |model| {
        let misfit = (model.forward(inputs.clone()) - targets.clone()).square().mean();
        with_gradients(&model, misfit + model.penalty(1e-4))
    }
}

fn solve(
    name: &str,
    iterations: usize,
    target: f64,
    start: Network,
    closure: Closure<'_, Network>,
) -> f64 {
    if let Some(history) = name.strip_prefix("L-BFGS ").and_then(|size| size.parse().ok()) {
        let config = lbfgs_at_its_best().with_history_size(history).with_max_iter(iterations);
        let mut lowest = f64::INFINITY;
        let watched = |model| {
            let (loss, gradients) = closure(model);
            lowest = lowest.min(loss);
            if lowest <= target {
                // L-BFGS has no target, and each further call of `step` would cost it an evaluation.
                resume_unwind(Box::new(()));
            }
            (loss, gradients)
        };
        let mut lbfgs = config.with_max_eval(Some(10 * iterations)).init();
        _ = catch_unwind(AssertUnwindSafe(|| lbfgs.step(1.0, start, watched)));
        return lowest;
    }
    let config = ConjugateGradientConfig::new().with_max_iter(iterations).with_target_loss(target);
    let config = match name {
        "Tensor" => config.with_kernels(Kernels::Tensor),
        "Tensor, no factors" => config.with_kernels(Kernels::Tensor).with_factors(Factors::Never),
        _ => config,
    };
    config.init().step(1.0, start, closure).1
}

/// One contestant on one problem, in this process.
pub fn contest(arguments: &[String]) -> Result<()> {
    let [problem, name, target] = arguments else { anyhow::bail!("this is for `device` to call") };
    let (_, widths, rows, iterations) =
        PROBLEMS.iter().find(|it| it.0 == problem).context("no such problem")?;
    let (device, target) = (Device::wgpu(Default::default()).autodiff(), target.parse()?);
    let (objective, start) =
        (objective(widths, *rows, &device), Network::new(widths, &device, DType::F32));
    let iterations = if name == PEERS[0] { *iterations } else { 3 * iterations };
    let (mut seconds, mut loss, mut evaluations) = ([0.0; 2], 0.0, 0);
    for seconds in &mut seconds {
        device.sync()?;
        let began = Instant::now();
        evaluations = 0;
        loss = solve(name, iterations, target, start.clone(), &mut |model| {
            evaluations += 1;
            objective(model)
        });
        device.sync()?;
        *seconds = began.elapsed().as_secs_f64();
    }
    let tallies =
        between_calls(&device, &objective, |closure| _ = solve(name, COUNTED, 0.0, start, closure));
    let median = |of: fn(&Tally) -> usize| {
        let mut counts: Vec<usize> = tallies[tallies.len() / 2..].iter().map(of).collect();
        counts.sort_unstable();
        counts[counts.len() / 2]
    };
    let mut counts = format!("{:11}{:9}", median(|it| it.operations), median(|it| it.launches));
    if OURS.contains(&name.as_str()) {
        let transfers = [
            |it: &Tally| it.read_backs,
            |it: &Tally| it.bytes_read,
            |it: &Tally| it.bytes_uploaded,
        ];
        counts.extend(transfers.map(|of| format!("{:11}", median(of))));
    }
    println!("{}", serde_json::to_string(&Outcome { seconds, loss, evaluations, counts })?);
    Ok(())
}

fn spawn(problem: &str, name: &str, target: f64) -> Result<Outcome> {
    let output = Command::new(std::env::current_exe()?)
        .args(["contest", problem, name, &target.to_string()])
        .env("MESA_SHADER_CACHE_DISABLE", "true")
        .output()?;
    ensure!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn run(filters: &[String]) -> Result<()> {
    for (problem, widths, ..) in PROBLEMS {
        if !filters.iter().all(|filter| problem.contains(filter.as_str())) {
            continue;
        }
        println!(
            "\n{problem}: {widths:?}. Times as fast are over the faster L-BFGS, even if that falls short."
        );
        println!(
            "{:20}{:>11}{:>7}{:>9}{:>9}{:>8}{:>8}{:>11}{:>9}{:>11}{:>11}{:>11}",
            "",
            "loss",
            "evals",
            "cold s",
            "warm s",
            "cold ×",
            "warm ×",
            "operations",
            "launches",
            "read-backs",
            "bytes read",
            "uploaded"
        );
        let deep = spawn(problem, PEERS[0], 0.0)?;
        let target = deep.loss;
        let peers = [deep, spawn(problem, PEERS[1], target)?];
        let best = [0, 1].map(|run| peers[0].seconds[run].min(peers[1].seconds[run]));
        let print = |name: &str, Outcome { seconds, loss, evaluations, counts }: &Outcome| {
            let [cold, warm] = [0, 1].map(|run| best[run] / seconds[run]);
            let remark = if *loss > target { "  short of the loss" } else { "" };
            println!(
                "{name:20}{loss:11.3e}{evaluations:7}{:9.2}{:9.2}{cold:8.2}{warm:8.2}{counts}{remark}",
                seconds[0], seconds[1]
            );
        };
        PEERS.iter().zip(&peers).for_each(|(name, outcome)| print(name, outcome));
        for name in OURS {
            print(name, &spawn(problem, name, target)?);
        }
    }
    Ok(())
}
