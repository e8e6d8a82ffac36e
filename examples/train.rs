//! Trains two models on real data with Burn's L-BFGS and with conjugate gradients, through the same
//! loop, to the same loss, and plots the loss against evaluations.
//!
//! `cargo run --release --example train [-- --backend flex]`, or on a graphics card
//! `cargo run --release --example train --features wgpu -- --backend wgpu`

mod support;

use std::path::PathBuf;
use std::time::Instant;

use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{ConjugateGradientConfig, Factors};
use clap::Parser;

use support::datasets::Data;
use support::network::{Network, logistic_loss};
use support::peer::lbfgs_at_its_best;
use support::plot::{Panel, grid};
use support::point::with_gradients;

const ITERATIONS_PER_STEP: usize = 10;
const MOST_STEPS: usize = 40;

/// Both must come within this share of the loss at which L-BFGS ends.
const MARGIN: f64 = 1e-3;

#[derive(Parser)]
struct Options {
    #[arg(long, default_value = "ndarray", value_parser = ["ndarray", "flex", "wgpu"])]
    backend: String,
    #[arg(long, default_value = "train.svg")]
    plot: PathBuf,
}

/// A run after one `step`.
#[derive(Clone)]
struct Stage {
    model: Network,
    loss: f64,
    evaluations: usize,
    seconds: f64,
}

type Closure<'a> = &'a mut dyn FnMut(Network) -> (f64, GradientsParams);

/// Steps until the loss reaches `target` or stops falling.
fn train(
    name: &str,
    model: &Network,
    loss: &dyn Fn(&Network) -> Tensor<1>,
    target: f64,
    mut step: impl FnMut(Network, Closure<'_>) -> (Network, f64),
) -> Vec<Stage> {
    let mut stages =
        vec![Stage { model: model.clone(), loss: f64::INFINITY, evaluations: 0, seconds: 0.0 }];
    for count in 1..=MOST_STEPS {
        let (last, began, mut calls) = (&stages[count - 1], Instant::now(), 0);
        let (model, loss) = step(last.model.clone(), &mut |model| {
            calls += 1;
            with_gradients(&model, loss(&model))
        });
        let stage = Stage {
            model,
            loss,
            evaluations: last.evaluations + calls,
            seconds: last.seconds + began.elapsed().as_secs_f64(),
        };
        let is_done = loss <= target || loss >= last.loss || loss.is_nan();
        if count % 5 == 1 || is_done {
            println!(
                "  {name:10} step {count:2}: loss {loss:.6} after {} evaluations",
                stage.evaluations
            );
        }
        stages.push(stage);
        if is_done {
            break;
        }
    }
    stages
}

/// Trains with each optimizer, and returns the rows of the table and the plot.
fn compare(
    title: &str,
    model: &Network,
    score: &dyn Fn(&Network) -> f64,
    loss: &dyn Fn(&Network) -> Tensor<1>,
) -> (Vec<String>, Panel) {
    println!("{title}");
    let mut lbfgs =
        lbfgs_at_its_best().with_max_iter(ITERATIONS_PER_STEP).with_max_eval(Some(1000)).init();
    let theirs =
        train("L-BFGS", model, loss, 0.0, |model, closure| lbfgs.step(1.0, model, closure));
    let lowest = theirs.iter().map(|stage| stage.loss).fold(f64::INFINITY, f64::min);
    let target = lowest * (1.0 + MARGIN);

    let ours = |name, factors| {
        let config = ConjugateGradientConfig::new().with_max_iter(ITERATIONS_PER_STEP);
        let mut ncg = config.with_factors(factors).init();
        (name, train(name, model, loss, target, |model, closure| ncg.step(1.0, model, closure)))
    };
    let mut runs = vec![("L-BFGS", theirs), ours("burn-ncg", Factors::Auto)];
    // A single column of weights gets no factors in any case.
    if model.layers.len() > 1 {
        runs.push(ours("no factors", Factors::Never));
    }

    let panel = Panel::new(
        &format!("evaluations ({title})"),
        "log10 of the share above L-BFGS's last loss",
    );
    let panel = runs.iter().fold(panel, |panel, (name, stages)| {
        let excess = |stage: &Stage| (stage.loss / lowest - 1.0).max(MARGIN).log10();
        let count = stages
            .iter()
            .position(|stage| stage.loss <= target)
            .map_or(stages.len(), |last| last + 1);
        panel.line(
            name,
            stages[..count].iter().map(|stage| (stage.evaluations as f64, excess(stage))),
        )
    });
    let row = |(name, stages): (&str, Vec<Stage>)| {
        let stage =
            stages.iter().find(|stage| stage.loss <= target).unwrap_or(&stages[stages.len() - 1]);
        let remark = if stage.loss <= target { "" } else { "  (short of the target)" };
        format!(
            "{title:32}{name:11}{:10.6}{:9.1}%{:13}{:9.3}{remark}",
            stage.loss,
            100.0 * score(&stage.model),
            stage.evaluations,
            stage.seconds
        )
    };
    (runs.into_iter().map(row).collect(), panel)
}

fn accuracy(model: &Network, data: &Data) -> f64 {
    let logits = model.forward(data.inputs.clone()).without_autodiff();
    let classes = logits.greater_scalar(0.0).float();
    classes.equal(data.targets.clone().without_autodiff()).float().mean().into_scalar()
}

fn device(backend: &str) -> anyhow::Result<Device> {
    Ok(match backend {
        "flex" => Device::flex(),
        #[allow(deprecated)] // Burn still ships ndarray, and many programs use it.
        "ndarray" => Device::ndarray(),
        #[cfg(feature = "wgpu")]
        "wgpu" => Device::wgpu(Default::default()),
        _ => anyhow::bail!("the {backend} backend needs `--features {backend}` before the `--`"),
    })
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let device = device(&options.backend)?.autodiff();

    let (cancer, held_out) = Data::breast_cancer(&device, DType::F32).split();
    let signs = cancer.targets.clone() * 2.0 - 1.0;
    let logistic = compare(
        "logistic, raw breast cancer",
        &Network::new(&[30, 1], &device, DType::F32),
        &|model| accuracy(model, &held_out),
        &|model| {
            logistic_loss(model.forward(cancer.inputs.clone()), signs.clone())
                + model.penalty(1.0 / cancer.rows() as f64)
        },
    );

    let (digits, held_out) = Data::digits(&device, DType::F32).split();
    let images = digits.inputs.narrow(0, 0, 300);
    let error = |model: &Network, images: &Tensor<2>| {
        (model.forward(images.clone()) - images.clone()).square().mean()
    };
    let variance: f64 = held_out.inputs.clone().var(0).mean().into_scalar();
    let autoencoder = compare(
        "autoencoder 64-32-8-32-64",
        &Network::new(&[64, 32, 8, 32, 64], &device, DType::F32),
        &|model| 1.0 - error(model, &held_out.inputs).into_scalar::<f64>() / variance,
        &|model| error(model, &images),
    );

    let (tables, panels): (Vec<_>, Vec<_>) = [logistic, autoencoder].into_iter().unzip();
    support::save(&options.plot, &grid("Loss against evaluations", &panels, 2)?)?;

    println!("\nAt the first step within {}% of the loss at which L-BFGS ends.", 100.0 * MARGIN);
    println!("Held out: the share of rows classified rightly, or of the variance explained.");
    println!(
        "{:32}{:11}{:>10}{:>10}{:>13}{:>9}\n{}",
        "model",
        "optimizer",
        "loss",
        "held out",
        "evaluations",
        "seconds",
        tables.concat().join("\n")
    );
    Ok(())
}
