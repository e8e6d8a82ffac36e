//! The networks of the race. The seed draws their starting weights; the data stay the same.

use burn::module::Param;
use burn::tensor::activation::relu;
use burn::tensor::module::{conv2d, embedding};
use burn::tensor::ops::ConvOptions;
use burn::tensor::{DType, Device, Int, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::problems::{Model, Problem};
use crate::support::datasets::{Data, standardized};
use crate::support::network::{Network, softmax_loss};
use crate::support::point::tensor;
use crate::support::span;

pub struct Setting<'a> {
    pub device: &'a Device,
    pub dtype: DType,
    pub seed: u64,
}

/// A name, the evaluations in which L-BFGS sets the target, and how to build the problem.
pub type Entry = (&'static str, usize, fn(&Setting<'_>) -> Problem);

/// Every third is held out: no constant of the optimizer may be chosen by its results.
pub const NETWORKS: [Entry; 15] = [
    ("MLP, sine", 500, |it| {
        let inputs = it.column(&span(&[-3.0, 3.0], 200));
        it.regression(
            Data { targets: (inputs.clone() * 2.0).sin(), inputs },
            &[1, 20, 20, 1],
            Tensor::tanh,
            0.0,
        )
    }),
    ("MLP, diabetes", 200, |it| {
        it.regression(
            standardize(Data::diabetes(it.device, it.dtype)),
            &[10, 16, 1],
            Tensor::tanh,
            0.0,
        )
    }),
    ("deep ReLU, digits", 150, |it| {
        it.classifier(it.digits(200..400), &[64, 24, 16, 10], relu, 1.0 / 200.0)
    }),
    ("MLP, digits", 150, |it| {
        let data = Data::digits(it.device, it.dtype);
        let decay = 1.0 / data.rows() as f64;
        it.classifier(data, &[64, 64, 10], Tensor::tanh, decay)
    }),
    ("deep tanh, surface", 250, |it| {
        it.regression(it.surface(160), &[2, 24, 24, 24, 1], Tensor::tanh, 0.0)
    }),
    ("Poisson's equation", 250, poisson),
    ("ReLU, Friedman", 200, |it| it.regression(it.friedman(256, 8), &[8, 32, 1], relu, 1e-4)),
    ("autoencoder", 200, |it| {
        let inputs = it.digits(0..100).inputs;
        it.regression(
            Data { targets: inputs.clone(), inputs },
            &[64, 32, 8, 32, 64],
            Tensor::tanh,
            0.0,
        )
    }),
    ("two convolutions", 150, smoother),
    ("convolution, digits", 150, convolutional_classifier),
    ("oscillator equation", 250, oscillator),
    ("next token", 150, next_token),
    ("embedding factorization", 150, |it| completion(it, [80, 60], 5, 0.25)),
    ("wide tanh, Friedman", 80, |it| {
        it.regression(it.friedman(128, 12), &[12, 310, 310, 1], Tensor::tanh, 1e-5)
    }),
    ("deep tanh, housing", 200, |it| {
        let data = standardize(Data::housing(it.device, it.dtype));
        let rows: Vec<i64> = (0..data.rows() as i64).step_by(3).collect();
        it.regression(data.select(&rows), &[13, 20, 20, 1], Tensor::tanh, 1e-4)
    }),
];

fn standardize(data: Data) -> Data {
    Data { inputs: standardized(data.inputs), targets: standardized(data.targets) }
}

impl Setting<'_> {
    fn column(&self, values: &[f64]) -> Tensor<2> {
        tensor(values, self.device, self.dtype).unsqueeze_dim(1)
    }

    /// Between −1 and 1.
    pub fn uniform<const D: usize>(&self, shape: [usize; D], seed: u64) -> Tensor<D> {
        let mut rng = StdRng::seed_from_u64(seed);
        let values: Vec<f64> =
            (0..shape.iter().product()).map(|_: usize| rng.random_range(-1.0..1.0)).collect();
        tensor(&values, self.device, self.dtype).reshape(shape)
    }

    /// `number` tells the tensors of one model apart.
    fn weights<const D: usize>(
        &self,
        shape: [usize; D],
        spread: f64,
        number: u64,
    ) -> Param<Tensor<D>> {
        Param::from_tensor(self.uniform(shape, 1000 * (number + 1) + self.seed) * spread)
    }

    pub fn network(&self, widths: &[usize]) -> Network {
        Network::seeded(widths, self.device, self.dtype, self.seed)
    }

    /// 3 × 3 filters between each two numbers of channels.
    pub fn convolutions(&self, channels: &[usize]) -> Vec<(Param<Tensor<4>>, Param<Tensor<1>>)> {
        let layer = |(pair, number): (&[usize], u64)| {
            let spread = (9.0 * pair[0] as f64).sqrt().recip();
            (
                self.weights([pair[1], pair[0], 3, 3], spread, 2 * number),
                self.weights([pair[1]], spread, 2 * number + 1),
            )
        };
        channels.windows(2).zip(0..).map(layer).collect()
    }

    fn indices(&self, values: Vec<i64>, columns: usize) -> Tensor<2, Int> {
        let shape = [values.len() / columns, columns];
        Tensor::from_data(TensorData::new(values, shape), self.device)
    }

    pub fn digits(&self, rows: std::ops::Range<i64>) -> Data {
        Data::digits(self.device, self.dtype).select(&rows.collect::<Vec<_>>())
    }

    /// `sin 3x cos 2y + x y`
    fn surface(&self, rows: usize) -> Data {
        let inputs = self.uniform([rows, 2], 101);
        let [x, y] = [0, 1].map(|k| inputs.clone().narrow(1, k, 1));
        Data { inputs, targets: (x.clone() * 3.0).sin() * (y.clone() * 2.0).cos() + x * y }
    }

    /// Friedman's first function (1991), with noise. Only five of the columns matter.
    fn friedman(&self, rows: usize, columns: usize) -> Data {
        let inputs = self.uniform([rows, columns], 102);
        let x = |k| inputs.clone().narrow(1, k, 1) * 0.5 + 0.5;
        let exact = (x(0) * x(1) * std::f64::consts::PI).sin() * 10.0
            + (x(2) - 0.5).square() * 20.0
            + x(3) * 10.0
            + x(4) * 5.0;
        Data { targets: standardized(exact + self.uniform([rows, 1], 103)), inputs }
    }

    pub fn regression(
        &self,
        data: Data,
        widths: &[usize],
        activation: fn(Tensor<2>) -> Tensor<2>,
        decay: f64,
    ) -> Problem {
        problem(Model::of(self.network(widths)), move |Model { network, .. }| {
            let error = (network.forward_with(data.inputs.clone(), activation)
                - data.targets.clone())
            .square()
            .mean();
            if decay > 0.0 { error + network.penalty(decay) } else { error }
        })
    }

    pub fn classifier(
        &self,
        data: Data,
        widths: &[usize],
        activation: fn(Tensor<2>) -> Tensor<2>,
        decay: f64,
    ) -> Problem {
        let classes = data.one_hot(10);
        problem(Model::of(self.network(widths)), move |Model { network, .. }| {
            softmax_loss(network.forward_with(data.inputs.clone(), activation), classes.clone())
                + network.penalty(decay)
        })
    }
}

pub fn problem(start: Model, loss: impl Fn(&Model) -> Tensor<1> + 'static) -> Problem {
    Problem { start, loss: Box::new(loss) }
}

pub fn convolve(model: &Model, layer: usize, images: Tensor<4>, stride: usize) -> Tensor<4> {
    let (filters, bias) = &model.convolutions[layer];
    conv2d(
        images,
        filters.val(),
        Some(bias.val()),
        ConvOptions::new([stride; 2], [0; 2], [1; 2], 1),
    )
}

fn convolutional_classifier(it: &Setting<'_>) -> Problem {
    let data = it.digits(0..64);
    let (images, classes) = (data.inputs.clone().reshape([64, 1, 8, 8]), data.one_hot(10));
    let start =
        Model { convolutions: it.convolutions(&[1, 4]), ..Model::of(it.network(&[36, 16, 10])) };
    problem(start, move |model| {
        let features = convolve(model, 0, images.clone(), 2).tanh().reshape([64, 36]);
        let decay =
            model.network.penalty(1e-3) + model.convolutions[0].0.val().square().sum() * 5e-4;
        softmax_loss(model.network.forward(features), classes.clone()) + decay
    })
}

/// Two convolutions that take the noise off the middle of digits.
fn smoother(it: &Setting<'_>) -> Problem {
    let clean = it.digits(500..524).inputs.reshape([24, 1, 8, 8]);
    let noisy = clean.clone() + it.uniform([24, 1, 8, 8], 104) * 0.3;
    let middle = clean.slice([0..24, 0..1, 2..6, 2..6]);
    problem(Model { convolutions: it.convolutions(&[1, 6, 1]), ..Model::empty() }, move |model| {
        let hidden = convolve(model, 0, noisy.clone(), 1).tanh();
        (convolve(model, 1, hidden, 1) - middle.clone()).square().mean()
    })
}

/// `u″ + u′ + 25 u = 0` from `u = 1` at rest, by differences on a grid.
fn oscillator(it: &Setting<'_>) -> Problem {
    const COUNT: usize = 64;
    let (times, gap) = (it.column(&span(&[-1.0, 1.0], COUNT)), 2.0 / (COUNT - 1) as f64);
    problem(Model::of(it.network(&[1, 16, 16, 1])), move |model| {
        let u = model.network.forward(times.clone());
        let [before, here, after] = [0, 1, 2].map(|shift| u.clone().narrow(0, shift, COUNT - 2));
        let bend = (after.clone() + before.clone() - here.clone() * 2.0) / (gap * gap);
        let equation = (bend + (after - before) / (2.0 * gap)) / 25.0 + here;
        let [first, second] = [0, 1].map(|row| u.clone().narrow(0, row, 1));
        let start = (first.clone() - 1.0).square() + ((second - first) / (5.0 * gap)).square();
        equation.square().mean() + start.sum() * 0.15
    })
}

/// `−Δu = 1 + x` on a square with `u = 0` around it, by differences on a grid.
fn poisson(it: &Setting<'_>) -> Problem {
    const SIDE: usize = 13;
    let (ticks, gap) = (span(&[-1.0, 1.0], SIDE), 2.0 / (SIDE - 1) as f64);
    let places: Vec<f64> =
        ticks.iter().flat_map(|x| ticks.iter().flat_map(move |y| [*x, *y])).collect();
    let places = it.column(&places).reshape([SIDE * SIDE, 2]);
    let shifted = |grid: &Tensor<2>, row: usize, column: usize| {
        grid.clone().slice([row..row + SIDE - 2, column..column + SIDE - 2])
    };
    let source = shifted(&places.clone().narrow(1, 0, 1).reshape([SIDE, SIDE]), 1, 1) + 1.0;
    let is_border = places.clone().abs().max_dim(1).greater_scalar(0.99);
    let border = places.clone().narrow(1, 0, 1).zeros_like().mask_fill(is_border, 1.0);
    problem(Model::of(it.network(&[2, 20, 20, 1])), move |model| {
        let u = model.network.forward(places.clone());
        let grid = u.clone().reshape([SIDE, SIDE]);
        let around = shifted(&grid, 0, 1)
            + shifted(&grid, 2, 1)
            + shifted(&grid, 1, 0)
            + shifted(&grid, 1, 2);
        let equation = (around - shifted(&grid, 1, 1) * 4.0) / (gap * gap) + source.clone();
        equation.square().mean() + (u * border.clone()).square().mean() * 10.0
    })
}

/// Ratings of low rank, a `share` of them seen, as products of two embeddings.
pub fn completion(
    it: &Setting<'_>,
    [users, items]: [usize; 2],
    rank: usize,
    share: f64,
) -> Problem {
    let mut rng = StdRng::seed_from_u64(105);
    let seen: Vec<i64> = (0..(users * items) as i64).filter(|_| rng.random_bool(share)).collect();
    let pick = |index: fn(i64, i64) -> i64| {
        it.indices(seen.iter().map(|cell| index(*cell, items as i64)).collect(), 1)
    };
    let (rows, columns) = (pick(|cell, items| cell / items), pick(|cell, items| cell % items));
    let predict = move |left, right| {
        (embedding(left, rows.clone()) * embedding(right, columns.clone())).sum_dim(2)
    };
    let ratings = predict(it.uniform([users, rank], 106), it.uniform([items, rank], 107)) * 3.0
        + it.uniform([seen.len(), 1, 1], 108) * 0.2;
    let tables = vec![it.weights([users, rank], 0.5, 0), it.weights([items, rank], 0.5, 1)];
    problem(Model { tables, ..Model::empty() }, move |model| {
        let [left, right] = [0, 1].map(|table| model.tables[table].val());
        let decay = (left.clone().square().sum() + right.clone().square().sum()) * 0.1;
        (predict(left, right) - ratings.clone()).square().sum() + decay
    })
}

/// The next of 30 tokens from the embeddings of the last two, in a text with a rule and some chance.
fn next_token(it: &Setting<'_>) -> Problem {
    const TOKENS: usize = 30;
    const ROWS: usize = 200;
    let (mut text, mut rng) = (vec![0, 1], StdRng::seed_from_u64(109));
    for place in 0..ROWS {
        text.push((text[place] / 3 + 7 * text[place + 1] + rng.random_range(0..3)) % TOKENS as i64);
    }
    let contexts = it.indices(text.windows(2).take(ROWS).flatten().copied().collect(), 2);
    let targets = it.column(&text[2..].iter().map(|token| *token as f64).collect::<Vec<_>>());
    let classes = Data { inputs: targets.clone(), targets }.one_hot(TOKENS);
    let start = Model {
        tables: vec![it.weights([TOKENS, 6], 1.0, 0)],
        ..Model::of(it.network(&[12, 16, TOKENS]))
    };
    problem(start, move |model| {
        let features = embedding(model.tables[0].val(), contexts.clone()).reshape([ROWS, 12]);
        let decay = model.network.penalty(1e-3) + model.tables[0].val().square().sum() * 5e-4;
        softmax_loss(model.network.forward(features), classes.clone()) + decay
    })
}
