//! The larger problems of the race. The seed draws the starting weights, or else the noise.

use burn::module::Param;
use burn::tensor::Tensor;
use burn::tensor::activation::{gelu, relu};
use burn::tensor::module::conv2d;
use burn::tensor::ops::ConvOptions;

use crate::networks::{Entry, Setting, completion, convolve, problem};
use crate::problems::{Model, Problem};
use crate::support::datasets::Data;
use crate::support::network::{Network, softmax_loss};
use crate::support::point::tensor;

/// Every third is held out: no constant of the optimizer may be chosen by its results.
pub const LARGER: [Entry; 12] = [
    ("linear probe", 80, |it| {
        it.classifier(features(it, 300, 2048), &[2048, 10], Tensor::tanh, 1e-3)
    }),
    ("few rows, strong decay", 60, |it| teacher(it, 48, &[200, 300, 4], 1e-3)),
    ("many rows, weak decay", 60, |it| {
        it.classifier(it.digits(0..600), &[64, 256, 256, 10], gelu, 1e-5)
    }),
    ("few rows, weak decay", 60, |it| teacher(it, 48, &[784, 800, 10], 1e-5)),
    ("three convolutions", 100, deep_classifier),
    ("residual convolutions", 60, residual_denoiser),
    ("inpainting", 80, inpainting),
    ("volume", 60, volume),
    ("photon deconvolution", 60, deconvolution),
    ("sparse completion", 80, |it| completion(it, [1000, 800], 8, 0.06)),
    ("many rows, strong decay", 60, |it| teacher(it, 400, &[200, 300, 4], 1e-3)),
    ("two million weights", 40, |it| {
        it.classifier(features(it, 64, 1400), &[1400, 1400, 10], Tensor::tanh, 1e-4)
    }),
];

/// Digits after a random ReLU layer, with noise.
fn features(it: &Setting<'_>, rows: usize, width: usize) -> Data {
    let Data { inputs, targets } = it.digits(0..rows as i64);
    let hidden =
        inputs.matmul(it.uniform([64, width], 110) * 0.4) + it.uniform([1, width], 111) * 0.5;
    Data { inputs: relu(hidden) + it.uniform([rows, width], 112) * 0.2, targets }
}

/// Regression on a small network's outputs, from uncorrelated inputs.
fn teacher(it: &Setting<'_>, rows: usize, widths: &[usize; 3], decay: f64) -> Problem {
    let inputs = it.uniform([rows, widths[0]], 113) * 1.7;
    let teacher = Network::seeded(&[widths[0], 8, widths[2]], it.device, it.dtype, 114);
    let targets = (teacher.forward(inputs.clone()) * 6.0).sin().detach();
    it.regression(Data { inputs, targets }, widths, Tensor::tanh, decay)
}

fn deep_classifier(it: &Setting<'_>) -> Problem {
    let data = it.digits(0..100);
    let (images, classes) = (data.inputs.clone().reshape([100, 1, 8, 8]), data.one_hot(10));
    let start = Model {
        convolutions: it.convolutions(&[1, 12, 24, 32]),
        ..Model::of(it.network(&[128, 16, 10]))
    };
    problem(start, move |model| {
        let features =
            (0..3).fold(images.clone(), |maps, layer| convolve(model, layer, maps, 1).tanh());
        let filters =
            model.convolutions.iter().map(|(filters, _)| filters.val().square().sum() * 5e-4);
        let decay = filters.fold(model.network.penalty(1e-3), |sum, term| sum + term);
        softmax_loss(model.network.forward(features.reshape([100, 128])), classes.clone()) + decay
    })
}

fn residual_denoiser(it: &Setting<'_>) -> Problem {
    let clean = it.digits(600..624).inputs.reshape([24, 1, 8, 8]);
    let noisy = clean.clone() + it.uniform([24, 1, 8, 8], 115) * 0.4;
    let start = Model { convolutions: it.convolutions(&[1, 24, 24, 24, 1]), ..Model::empty() };
    problem(start, move |model| {
        let padded = |layer: usize, maps| {
            let (filters, bias) = &model.convolutions[layer];
            conv2d(
                maps,
                filters.val(),
                Some(bias.val()),
                ConvOptions::new([1; 2], [1; 2], [1; 2], 1),
            )
        };
        let maps = (1..3)
            .fold(padded(0, noisy.clone()), |maps, layer| maps.clone() + padded(layer, gelu(maps)));
        (noisy.clone() + padded(3, gelu(maps)) - clean.clone()).square().mean()
    })
}

fn grid<const D: usize>(
    it: &Setting<'_>,
    side: usize,
    value: impl Fn([usize; D]) -> f64,
) -> Tensor<D> {
    let place =
        |index: usize| std::array::from_fn(|axis| index / side.pow((D - 1 - axis) as u32) % side);
    let values: Vec<f64> = (0..side.pow(D as u32)).map(|index| value(place(index))).collect();
    tensor(&values, it.device, it.dtype).reshape([side; D])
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

/// Patches of three greys, of which three pixels in ten are seen.
fn inpainting(it: &Setting<'_>) -> Problem {
    const SIDE: usize = 256;
    let image = grid(it, SIDE, |[i, j]| ((i / 43 + j / 29) % 3) as f64 / 2.0);
    let seen = image.zeros_like().mask_fill(it.uniform([SIDE; 2], 116).greater_scalar(0.4), 1.0);
    let noisy = image + it.uniform([SIDE; 2], 200 + it.seed) * 0.1;
    problem(
        Model { tables: vec![Param::from_tensor(noisy.zeros_like())], ..Model::empty() },
        move |model| {
            let image = model.tables[0].val();
            ((image.clone() - noisy.clone()) * seen.clone()).square().sum()
                + variation(image, 1e-3) * 0.1
        },
    )
}

/// An ellipsoid, from a noisy scan and its three projections.
fn volume(it: &Setting<'_>) -> Problem {
    const SIDE: usize = 48;
    let body = grid(it, SIDE, |place: [usize; 3]| {
        let [x, y, z] = place.map(|index| 2.0 * index as f64 / SIDE as f64 - 1.0);
        f64::from(u8::from(x * x + 2.0 * y * y + (z - 0.2).powi(2) < 0.5))
    });
    let scan = body.clone() + it.uniform([SIDE; 3], 200 + it.seed) * 0.5;
    problem(
        Model { volumes: vec![Param::from_tensor(body.zeros_like())], ..Model::empty() },
        move |model| {
            let volume = model.volumes[0].val();
            let error = volume.clone() - body.clone();
            let prior = (volume.clone() - scan.clone()).square().sum() * 0.02
                + variation(volume, 1e-2) * 0.1;
            (0..3).fold(prior, |sum, axis| sum + error.clone().sum_dim(axis).square().sum() * 0.1)
        },
    )
}

/// The log intensity of blurred spots, by the Poisson likelihood.
fn deconvolution(it: &Setting<'_>) -> Problem {
    const SIDE: usize = 192;
    let kernel = grid(it, SIDE, |[i, j]| {
        if i.abs_diff(j) < 9 { (-(i.abs_diff(j).pow(2) as f64) / 10.0).exp() / 5.6 } else { 0.0 }
    });
    let blur = move |image: Tensor<2>| kernel.clone().matmul(image).matmul(kernel.clone());
    let spots = grid(it, SIDE, |[i, j]| {
        2.0 + 60.0 * ((i as f64 / 9.0).sin() * (j as f64 / 13.0 + i as f64 / 31.0).cos()).powi(6)
    });
    let means = blur(spots);
    let counts = (means.clone() + means.sqrt() * it.uniform([SIDE; 2], 200 + it.seed) * 1.7)
        .round()
        .clamp_min(0.0);
    problem(
        Model { tables: vec![Param::from_tensor(counts.ones_like())], ..Model::empty() },
        move |model| {
            let means = blur(model.tables[0].val().exp());
            (means.clone() - counts.clone() * means.log()).mean()
                + variation(model.tables[0].val(), 1e-2) * 1e-5
        },
    )
}
