//! Signals, images and volumes, restored from noisy readings under a penalty.

use burn::module::Param;
use burn::tensor::Tensor;

use crate::model::Model;
use crate::race::draw::{Draw, Problem};

fn grid<const D: usize>(
    it: &Draw<'_>,
    side: usize,
    value: impl Fn([usize; D]) -> f64,
) -> Tensor<D> {
    let place =
        |index: usize| std::array::from_fn(|axis| index / side.pow((D - 1 - axis) as u32) % side);
    let values: Vec<f64> = (0..side.pow(D as u32)).map(|index| value(place(index))).collect();
    it.tensor(&values, [side; D])
}

/// Blocks of three greys.
fn blocks<const D: usize>(it: &mut Draw<'_>, side: usize) -> Tensor<D> {
    let widths: [usize; D] = std::array::from_fn(|_| it.size(side / 12 + 2..=side / 3).min(500));
    let grey = |place: [usize; D]| (0..D).map(|axis| place[axis] / widths[axis]).sum::<usize>() % 3;
    grid(it, side, |place| grey(place) as f64 / 2.0)
}

/// The smoothed absolute differences along each axis.
fn variation<const D: usize>(field: Tensor<D>, smoothing: f64) -> Tensor<1> {
    let count = field.dims()[0] - 1;
    let along = |axis| {
        let jumps = field.clone().narrow(axis, 1, count) - field.clone().narrow(axis, 0, count);
        (jumps.square() + smoothing).sqrt().sum()
    };
    (1..D).fold(along(0), |sum, axis| sum + along(axis))
}

fn blur(it: &mut Draw<'_>, side: usize) -> impl Fn(Tensor<2>) -> Tensor<2> + use<> {
    let width = it.number(1.0..=3.0);
    let kernel = grid(it, side, |[i, j]| match i.abs_diff(j) as f64 / width {
        distance @ ..4.0 => (-0.5 * distance * distance).exp() / (2.5 * width),
        _ => 0.0,
    });
    move |image| kernel.clone().matmul(image).matmul(kernel.clone())
}

fn table(start: Tensor<2>) -> Model {
    Model { tables: vec![Param::from_tensor(start)], ..Model::empty() }
}

/// Of 2,000 to 250,000 unknowns. The smaller ones get the longer budgets.
pub fn image(it: &mut Draw<'_>) -> Problem {
    let count = it.size(2000..=250_000);
    let budget = it.size(50..=(12_000_000 / count).clamp(60, 500));
    let (noise, weight, smoothing) =
        (it.number(0.02..=0.3), it.number(0.03..=0.5), it.number(1e-5..=1e-2));
    let (side, label) = (count.isqrt(), |name: &str| format!("{name}, smoothing {smoothing:.0e}"));
    match it.kind(5) {
        0 => {
            let seen = blocks::<1>(it, count) + it.normal([count]) * noise;
            let start = Model { vector: vec![Param::from_tensor(seen.clone())], ..Model::empty() };
            Problem::new(label("total variation"), budget, start, move |model| {
                let signal = model.vector[0].val();
                (signal.clone() - seen.clone()).square().sum()
                    + variation(signal, smoothing) * weight
            })
        }
        1 => {
            let noisy = blocks(it, side) + it.normal([side; 2]) * noise;
            let is_seen = it.uniform([side; 2]).abs().lower_scalar(it.number(0.2..=1.0));
            // In every other draw each pixel has a weight of its own.
            let spread = if it.chance(0.5) { it.number(1.0..=4.0) } else { 0.0 };
            let seen =
                noisy.zeros_like().mask_fill(is_seen, 1.0) * (it.uniform([side; 2]) * spread).exp();
            Problem::new(label("inpainting"), budget, table(noisy.zeros_like()), move |model| {
                let image = model.tables[0].val();
                ((image.clone() - noisy.clone()) * seen.clone()).square().sum()
                    + variation(image, smoothing) * weight
            })
        }
        2 => {
            let (blur, decay) = (blur(it, side), it.number(1e-4..=1e-2));
            let seen = blur(blocks(it, side)) + it.normal([side; 2]) * (0.1 * noise);
            let label = format!("deblurring, decay {decay:.0e}");
            Problem::new(label, budget, table(seen.zeros_like()), move |model| {
                let image = model.tables[0].val();
                (blur(image.clone()) - seen.clone()).square().sum() + image.square().sum() * decay
            })
        }
        3 => {
            // The logarithm of the intensity, by the Poisson likelihood.
            let blur = blur(it, side);
            let means = blur(blocks(it, side) * it.number(10.0..=100.0) + 2.0);
            let counts =
                (means.clone() + means.sqrt() * it.normal([side; 2])).round().clamp_min(0.0);
            Problem::new(label("photon counts"), budget, table(counts.ones_like()), move |model| {
                let means = blur(model.tables[0].val().exp());
                (means.clone() - counts.clone() * means.log()).sum()
                    + variation(model.tables[0].val(), smoothing) * weight
            })
        }
        _ => {
            // From a noisy scan and three projections.
            let side = (count as f64).cbrt() as usize;
            let body = blocks::<3>(it, side);
            let scan = body.clone() + it.normal([side; 3]) * noise;
            let volumes = vec![Param::from_tensor(body.zeros_like())];
            Problem::new(
                label("volume"),
                budget,
                Model { volumes, ..Model::empty() },
                move |model| {
                    let volume = model.volumes[0].val();
                    let error = volume.clone() - body.clone();
                    let prior = (volume.clone() - scan.clone()).square().sum() * 0.2
                        + variation(volume, smoothing) * weight;
                    (0..3).fold(prior, |sum, axis| {
                        sum + error.clone().sum_dim(axis).square().sum() * 0.1
                    })
                },
            )
        }
    }
}
