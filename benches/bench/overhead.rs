//! The optimizer's own time and memory, beside streaming the same bytes.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use burn::module::Param;
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{ConjugateGradientConfig, Objective};
use rayon::prelude::*;

use crate::heap::Watermark;
use crate::median;
use crate::support::point::{Point, tensor};
use crate::support::span;

/// Vectors read or written in an iteration of one evaluation, besides three passes over the pairs:
/// the trial point 3, out to Burn and back 4, its slope 2, `s` and `y` 6, and the three sweeps 14.
const FIXED_PASSES: usize = 29;

/// Seconds for each byte of `a += b`, on all threads, over `count` vectors in turn.
fn streaming(bytes: usize, count: usize) -> f64 {
    let mut vectors = vec![vec![1f32; bytes / 4]; count];
    let mut round = || {
        let began = Instant::now();
        for [a, b] in vectors.as_chunks_mut::<2>().0 {
            a.par_chunks_mut(1 << 14)
                .zip(b.par_chunks(1 << 14))
                .for_each(|(a, b)| a.iter_mut().zip(b).for_each(|(a, b)| *a += b));
        }
        began.elapsed().as_secs_f64() / (3 * (count / 2) * bytes) as f64
    };
    median((0..15).map(|_| round()))
}

/// The median time of an iteration outside the closure, and the peak megabytes, on a quartic whose
/// gradient is written out, so that no graph counts as ours.
fn measure(n: usize, dtype: DType, iterations: usize) -> (f64, f64) {
    let device = Device::flex();
    let curvatures = tensor(&span(&[0.0, 10.0], n), &device, dtype).exp();
    let start: Point = Param::from_tensor(Tensor::ones([n], (&device.clone().autodiff(), dtype)));
    let (inside, mut times) =
        (std::cell::Cell::new(Duration::ZERO), Vec::with_capacity(iterations));
    let closure = |model: Point| {
        let (began, id) = (Instant::now(), model.id);
        let x = model.into_value().without_autodiff();
        let gradient = x.clone() * curvatures.clone() * x.clone() * x.clone();
        let loss = 0.25 * (x * gradient.clone()).sum().into_scalar::<f64>();
        let mut gradients = GradientsParams::new();
        gradients.register(id, gradient);
        inside.set(inside.get() + began.elapsed());
        (loss, gradients)
    };
    let mut last = Instant::now();
    let mut clock = Clock(closure, || {
        times.push((last.elapsed() - inside.take()).as_secs_f64());
        last = Instant::now();
    });
    let watermark = Watermark::new();
    ConjugateGradientConfig::new()
        .with_iteration_budget(iterations)
        .init()
        .minimize_with(start, &mut clock);
    // The later half, when the history is as full as it gets.
    (median(times.split_off(times.len() / 2)), watermark.megabytes())
}

/// Unlike `watch`, it does not have the model built at each iteration.
struct Clock<F, T>(F, T);

impl<F: FnMut(Point) -> (f64, GradientsParams), T: FnMut()> Objective<Point> for Clock<F, T> {
    fn evaluate(&mut self, model: Point) -> Result<(f64, GradientsParams), burn_ncg::Error> {
        Ok(self.0(model))
    }

    fn observe(&mut self, _: &burn_ncg::Progress, _: &mut dyn FnMut() -> Point) -> ControlFlow<()> {
        self.1();
        ControlFlow::Continue(())
    }
}

/// `filters` are sizes.
pub fn run(filters: &[String]) {
    println!(
        "{:>5}{:>10}{:>7}{:>16}{:>15}{:>8}{:>10}{:>9}",
        "type", "n", "pairs", "µs / iteration", "streaming µs", "ratio", "peak MB", "vectors"
    );
    for dtype in [DType::F32, DType::F64] {
        for n in [10, 100, 1_000_000, 10_000_000] {
            if !(filters.is_empty() || filters.contains(&n.to_string())) {
                continue;
            }
            let (bytes, config) = (n * dtype.size(), ConjugateGradientConfig::new());
            let pairs = (config.history_bytes.unwrap_or(usize::MAX) / (2 * bytes))
                .clamp(1, config.history_size);
            let (seconds, megabytes) = if n > 100 {
                measure(n, dtype, 30)
            } else {
                // One run is over in milliseconds, too soon to see past a busy moment.
                (median((0..101).map(|_| measure(n, dtype, 250).0)), 0.0)
            };
            print!("{:>5}{n:10}{pairs:7}{:16.1}", dtype.name(), 1e6 * seconds);
            if n > 100 {
                let streamed =
                    streaming(bytes, 2 * pairs + 8) * ((3 * pairs + FIXED_PASSES) * bytes) as f64;
                print!(
                    "{:15.1}{:8.2}{megabytes:10.0}{:9.1}",
                    1e6 * streamed,
                    seconds / streamed,
                    1e6 * megabytes / bytes as f64
                );
            }
            println!();
        }
    }
}
