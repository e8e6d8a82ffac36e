//! Full-batch training in Burn's stock `Learner`, with its metrics, validation, early stopping and
//! checkpoints. Kill it and run it again: it resumes, and ends at the same loss.
//!
//! `cargo run --release --features train --example learner -- FOLDER`

mod support;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use burn::data::dataloader::DataLoaderBuilder;
use burn::data::dataloader::batcher::Batcher;
use burn::data::dataset::InMemDataset;
use burn::tensor::{DType, Device};
use burn::train::metric::store::{Aggregate, Direction, Split};
use burn::train::metric::{AccuracyMetric, LossMetric};
use burn::train::{
    ClassificationOutput, InferenceStep, Learner, MetricEarlyStoppingStrategy, StoppingCondition,
    SupervisedTraining, TrainOutput, TrainStep,
};
use burn_ncg::{Chunked, ConjugateGradientConfig};
use clap::Parser;

use support::datasets::Data;
use support::network::{Network, softmax_loss};

#[derive(Parser)]
struct Options {
    /// For checkpoints and logs
    folder: PathBuf,
    #[arg(long, default_value_t = 12)]
    epochs: usize,
}

impl InferenceStep for Network {
    type Input = Data;
    type Output = ClassificationOutput;

    fn step(&self, batch: Data) -> ClassificationOutput {
        let logits = self.forward(batch.inputs.clone());
        let loss = softmax_loss(logits.clone(), batch.one_hot(10)) + self.penalty(1e-3);
        ClassificationOutput::new(loss, logits, batch.targets.squeeze_dim::<1>(1).int())
    }
}

impl TrainStep for Network {
    type Input = Data;
    type Output = ClassificationOutput;

    fn step(&self, batch: Data) -> TrainOutput<ClassificationOutput> {
        let output = InferenceStep::step(self, batch);
        TrainOutput::new(self, output.loss.backward(), output)
    }
}

/// The items of a data set are indices of its rows.
impl Batcher<i64, Data> for Data {
    fn batch(&self, rows: Vec<i64>, _: &Device) -> Data {
        self.select(&rows)
    }
}

/// The last epoch of which all three files were written.
fn last_checkpoint(folder: &Path, epochs: usize) -> Option<usize> {
    (1..=epochs).rfind(|epoch| {
        ["model", "optim", "scheduler"]
            .iter()
            .all(|part| folder.join(format!("checkpoint/{part}-{epoch}.bpk")).exists())
    })
}

fn main() -> Result<()> {
    let (options, device) = (Options::parse(), Device::flex().autodiff());
    let (train, _) = Data::digits(&device, DType::F32).split();
    let (_, held_out) = Data::digits(&Device::flex(), DType::F32).split();
    let loader = |data: &Data, batch_size: usize| {
        DataLoaderBuilder::new(data.clone())
            .batch_size(batch_size)
            .build(InMemDataset::new((0..data.rows() as i64).collect()))
    };

    // The optimizer owns the objective, here summed over chunks. The learner's own batch serves its
    // metrics, and each batch triggers one step, so an epoch is one batch.
    let model = Network::new(&[64, 32, 10], &device, DType::F32);
    let objective = Chunked::from_loader(loader(&train, 500), |model: &Network, chunk: Data| {
        (InferenceStep::step(model, chunk.clone()).loss, chunk.rows())
    });
    let optimizer = ConjugateGradientConfig::new()
        .with_max_iter(10)
        .try_init()?
        .into_optimizer(&model, objective);

    let patience = StoppingCondition::NoImprovementSince { n_epochs: 4 };
    let mut training = SupervisedTraining::new(
        &options.folder,
        loader(&train, train.rows()),
        loader(&held_out, held_out.rows()),
    )
    .metrics((AccuracyMetric::new(), LossMetric::new()))
    .early_stopping(MetricEarlyStoppingStrategy::new(
        &LossMetric::new(),
        Aggregate::Mean,
        Direction::Lowest,
        Split::Valid,
        patience,
    ))
    .with_default_checkpointers()
    .num_epochs(options.epochs)
    .summary();
    if let Some(epoch) = last_checkpoint(&options.folder, options.epochs) {
        println!("resuming after epoch {epoch}");
        training = training.checkpoint(epoch);
    }
    let result = training.launch(Learner::new(model, optimizer.clone().into(), 1.0));
    if let Some(error) = result.error {
        bail!("training failed: {error}");
    }
    if let Some(report) = optimizer.report() {
        println!("the last step {report}");
    }
    println!(
        "final loss = {:e}",
        InferenceStep::step(&result.model, train).loss.into_scalar::<f64>()
    );
    Ok(())
}
