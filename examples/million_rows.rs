//! Logistic regression on a million simulated rows, one chunk in memory at a time, with a progress
//! bar and a plot of the run. Ctrl-C stops it, and the best model so far is saved all the same.
//!
//! `cargo run --release --features progress,plot --example million_rows`

mod support;

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use burn::module::Module;
use burn::tensor::{DType, Device, Tensor, TensorData};
use burn_ncg::{Chunked, ConjugateGradientConfig, History, Objective, ProgressBar};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use support::network::{Network, logistic_loss};

const ROWS: usize = 1_000_000;
const CHUNK: usize = 30_000;
const COLUMNS: usize = 20;
const ITERATIONS: usize = 60;

#[global_allocator]
static HEAP: peak_alloc::PeakAlloc = peak_alloc::PeakAlloc;
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Stands in for reading a piece of a file: the same rows each time. Column `j` spans ±(j + 1), and
/// its true weight is `±1 / (j + 1)`.
fn read_chunk(first_row: usize, device: &Device) -> (Tensor<2>, Tensor<2>) {
    let (rows, mut rng) = (CHUNK.min(ROWS - first_row), StdRng::seed_from_u64(first_row as u64));
    let inputs: Vec<f32> = (0..rows * COLUMNS)
        .map(|index| rng.random_range(-1.0..1.0) * (index % COLUMNS + 1) as f32)
        .collect();
    let score = |row: &[f32]| {
        row.iter()
            .enumerate()
            .map(|(j, x)| x * (-1f32).powi(j as i32) / (j + 1) as f32)
            .sum::<f32>()
    };
    let signs: Vec<f32> = inputs
        .chunks(COLUMNS)
        .map(|row| if rng.random::<f32>() * (1.0 + (-score(row)).exp()) < 1.0 { 1.0 } else { -1.0 })
        .collect();
    (
        Tensor::from_data(TensorData::new(inputs, [rows, COLUMNS]), device),
        Tensor::from_data(TensorData::new(signs, [rows, 1]), device),
    )
}

fn main() -> Result<()> {
    ctrlc::set_handler(|| INTERRUPTED.store(true, Ordering::Relaxed))?;
    println!("{ROWS} rows in chunks of {CHUNK}; Ctrl-C stops and keeps the best model");
    let device = Device::flex().autodiff();
    let (bar, mut history) = (ProgressBar::new(ITERATIONS), History::new());

    let chunks = || (0..ROWS).step_by(CHUNK).map(|first_row| read_chunk(first_row, &device));
    let mut objective = Chunked::new(chunks, |model: &Network, (inputs, signs)| {
        (logistic_loss(model.forward(inputs), signs.clone()), signs.dims()[0])
    })
    .watch(|progress, _: &Network| {
        bar.update(progress);
        history.record(progress);
        if INTERRUPTED.load(Ordering::Relaxed) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    });
    let config =
        ConjugateGradientConfig::new().with_iteration_budget(ITERATIONS).with_tolerance_grad(1e-5);
    let (model, report) = config
        .try_init()?
        .minimize_with(Network::new(&[COLUMNS, 1], &device, DType::F32), &mut objective);
    drop(objective);
    drop(bar);

    println!(
        "{report}\nfirst weights {:.3?} (truth: 1, −0.5, 0.333)",
        &support::point::numbers(model.layers[0].weight.val())[..3]
    );
    println!(
        "peak heap = {:.1} MB, for {} MB of data",
        HEAP.peak_usage() as f64 / 1e6,
        ROWS * (COLUMNS + 1) * 4 / 1_000_000
    );
    model.save_file("million_rows.bpk")?;
    history.plot("million_rows.svg")?;
    println!("wrote million_rows.bpk and million_rows.svg");
    Ok(())
}
