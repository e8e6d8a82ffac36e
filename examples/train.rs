//! Trains two models on real data with Burn's L-BFGS and with conjugate gradients, through the same
//! loop, to the same loss.
//!
//! `cargo run --release --example train [-- --backend flex]`

mod support;

use std::time::Instant;

use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::ConjugateGradientConfig;
use clap::Parser;

use support::datasets::Data;
use support::network::{Network, logistic_loss, softmax_loss};
use support::peer::lbfgs_at_its_best;
use support::point::with_gradients;

const ITERATIONS_PER_STEP: usize = 10;
const MOST_STEPS: usize = 40;

/// Both must come within this share of the loss at which L-BFGS ends.
const MARGIN: f64 = 1e-3;

#[derive(Parser)]
struct Options {
    #[arg(long, default_value = "ndarray", value_parser = ["ndarray", "flex"])]
    backend: String,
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
                "  {name:9} step {count:2}: loss {loss:.6} after {} evaluations",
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

/// Trains with each optimizer, and returns the rows of the table.
fn compare(
    title: &str,
    model: &Network,
    held_out: &Data,
    loss: &dyn Fn(&Network) -> Tensor<1>,
) -> Vec<String> {
    println!("{title}");
    let mut lbfgs =
        lbfgs_at_its_best().with_max_iter(ITERATIONS_PER_STEP).with_max_eval(Some(1000)).init();
    let theirs =
        train("L-BFGS", model, loss, 0.0, |model, closure| lbfgs.step(1.0, model, closure));
    let target =
        theirs.iter().map(|stage| stage.loss).fold(f64::INFINITY, f64::min) * (1.0 + MARGIN);

    let mut ncg = ConjugateGradientConfig::new().with_max_iter(ITERATIONS_PER_STEP).init();
    let ours =
        train("burn-ncg", model, loss, target, |model, closure| ncg.step(1.0, model, closure));

    let row = |(name, stages): (&str, Vec<Stage>)| {
        let stage =
            stages.iter().find(|stage| stage.loss <= target).unwrap_or(&stages[stages.len() - 1]);
        let remark = if stage.loss <= target { "" } else { "  (short of the target)" };
        format!(
            "{title:32}{name:10}{:10.6}{:9.1}%{:13}{:9.3}{remark}",
            stage.loss,
            100.0 * accuracy(&stage.model, held_out),
            stage.evaluations,
            stage.seconds
        )
    };
    [("L-BFGS", theirs), ("burn-ncg", ours)].map(row).to_vec()
}

fn accuracy(model: &Network, data: &Data) -> f64 {
    let logits = model.forward(data.inputs.clone()).without_autodiff();
    let classes = if logits.dims()[1] == 1 {
        logits.greater_scalar(0.0).float()
    } else {
        logits.argmax(1).float()
    };
    classes.equal(data.targets.clone().without_autodiff()).float().mean().into_scalar()
}

fn main() {
    #[allow(deprecated)] // Burn still ships ndarray, and many programs use it.
    let device =
        if Options::parse().backend == "flex" { Device::flex() } else { Device::ndarray() }
            .autodiff();

    let (cancer, held_out) = Data::breast_cancer(&device, DType::F32).split();
    let signs = cancer.targets.clone() * 2.0 - 1.0;
    let mut table = compare(
        "logistic, raw breast cancer",
        &Network::new(&[30, 1], &device, DType::F32),
        &held_out,
        &|model| {
            logistic_loss(model.forward(cancer.inputs.clone()), signs.clone())
                + model.penalty(1.0 / cancer.rows() as f64)
        },
    );

    let (digits, held_out) = Data::digits(&device, DType::F32).split();
    let classes = digits.one_hot(10);
    table.extend(compare(
        "MLP 64-32-10, digits",
        &Network::new(&[64, 32, 10], &device, DType::F32),
        &held_out,
        &|model| {
            softmax_loss(model.forward(digits.inputs.clone()), classes.clone())
                + model.penalty(1.0 / digits.rows() as f64)
        },
    ));

    println!("\nAt the first step within {}% of the loss at which L-BFGS ends:", 100.0 * MARGIN);
    println!(
        "{:32}{:10}{:>10}{:>10}{:>13}{:>9}\n{}",
        "model",
        "optimizer",
        "loss",
        "held out",
        "evaluations",
        "seconds",
        table.join("\n")
    );
}
