//! Trains two models on real data with Burn's L-BFGS and with this optimizer, through the same loop,
//! and plots the loss against time.
//!
//! `cargo run --release --example train [-- --backend flex]`, or on a graphics card
//! `cargo run --release --example train --features wgpu -- --backend wgpu`

mod support;

use std::path::PathBuf;
use std::time::Instant;

use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::ConjugateGradientConfig;
use clap::Parser;

use support::chart::{self, Chart};
use support::datasets::Data;
use support::network::{Network, logistic_loss};
use support::peer::lbfgs_at_its_best;
use support::point::with_gradients;

/// Of 20 iterations each.
const MOST_STEPS: usize = 20;

/// Both must come within this share of the loss at which L-BFGS ends.
const MARGIN: f64 = 1e-3;

#[derive(Parser)]
struct Options {
    #[arg(long, default_value = "ndarray", value_parser = ["ndarray", "flex", "wgpu"])]
    backend: String,
    #[arg(long, default_value = "train.svg")]
    plot: PathBuf,
}

type Loss<'a> = &'a dyn Fn(&Network) -> Tensor<1>;
type Closure<'a> = &'a mut dyn FnMut(Network) -> (f64, GradientsParams);

/// Steps while the loss falls. Returns the seconds and the lowest loss after each evaluation.
fn train(
    mut model: Network,
    loss: Loss<'_>,
    mut step: impl FnMut(Network, Closure<'_>) -> (Network, f64),
) -> Vec<(f64, f64)> {
    let (began, mut curve, mut lowest) = (Instant::now(), Vec::new(), f64::INFINITY);
    for _ in 0..MOST_STEPS {
        let before = lowest;
        (model, _) = step(model, &mut |model| {
            let (loss, gradients) = with_gradients(&model, loss(&model));
            lowest = lowest.min(loss);
            curve.push((began.elapsed().as_secs_f64(), lowest));
            (loss, gradients)
        });
        if lowest >= before {
            break;
        }
    }
    curve
}

/// Trains with each optimizer, and prints a row for each.
fn compare(title: &str, model: &Network, loss: Loss<'_>) -> Chart {
    let mut lbfgs = lbfgs_at_its_best().with_max_eval(Some(1000)).init();
    let theirs = train(model.clone(), loss, |model, closure| lbfgs.step(1.0, model, closure));
    let mut ncg = ConjugateGradientConfig::new().init();
    let ours = train(model.clone(), loss, |model, closure| ncg.step(1.0, model, closure));

    let target = theirs[theirs.len() - 1].1 * (1.0 + MARGIN);
    let mut chart = Chart::new(title, "seconds", "loss (log scale)").log_y();
    for (name, curve) in [("burn-ncg", ours), ("L-BFGS", theirs)] {
        let (evaluations, seconds) = match curve.iter().position(|(_, loss)| *loss <= target) {
            Some(index) => ((index + 1).to_string(), format!("{:.3}", curve[index].0)),
            None => ("never".into(), "never".into()),
        };
        let last = curve[curve.len() - 1].1;
        println!("{title:36}{name:10}{last:12.6}{evaluations:>13}{seconds:>9}");
        chart = chart.line(name, curve);
    }
    chart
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
    println!(
        "Evaluations and seconds are to within {}% of the final loss of L-BFGS.\n",
        100.0 * MARGIN
    );
    println!(
        "{:36}{:10}{:>12}{:>13}{:>9}",
        "model", "optimizer", "final loss", "evaluations", "seconds"
    );

    let (cancer, _) = Data::breast_cancer(&device, DType::F32).split();
    let signs = cancer.targets.clone() * 2.0 - 1.0;
    let model = Network::new(&[30, 1], &device, DType::F32);
    let logistic = compare("Logistic regression, raw columns", &model, &|model| {
        logistic_loss(model.forward(cancer.inputs.clone()), signs.clone())
            + model.penalty(1.0 / cancer.rows() as f64)
    });

    let images = Data::digits(&device, DType::F32).split().0.inputs.narrow(0, 0, 300);
    let model = Network::new(&[64, 32, 8, 32, 64], &device, DType::F32);
    let autoencoder = compare("Autoencoder of digits", &model, &|model| {
        (model.forward(images.clone()) - images.clone()).square().mean()
    });

    println!();
    chart::save(options.plot, &[logistic, autoencoder], 2)
}
