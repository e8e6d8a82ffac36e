//! Dense and convolutional networks.

use burn::tensor::Tensor;
use burn::tensor::activation::{gelu, relu};
use burn::tensor::module::conv2d;
use burn::tensor::ops::ConvOptions;

use crate::model::Model;
use crate::race::draw::{Draw, Problem};
use crate::support::datasets::{Data, standardized};
use crate::support::network::softmax_loss;

const CLASSES: usize = 10;

type Activation = fn(Tensor<2>) -> Tensor<2>;

/// A noisy function of a few mixtures of the inputs.
fn teacher(it: &mut Draw<'_>, inputs: Tensor<2>, outputs: usize) -> Data {
    let [rows, columns] = inputs.dims();
    let exact = it.network(&[columns, 8, outputs]).forward(inputs.clone() * 2.0).detach();
    let exact = (standardized(exact) * it.number(0.7..=2.0)).sin();
    let noise = if it.chance(0.5) { it.number(0.01..=0.3) } else { 0.0 };
    Data { targets: exact + it.normal([rows, outputs]) * noise, inputs }
}

fn dense(
    it: &mut Draw<'_>,
    data: Data,
    is_classifier: bool,
    hidden: &[usize],
    decay: f64,
    budget: usize,
) -> Problem {
    let activations: [(&str, Activation); 4] =
        [("tanh", Tensor::tanh), ("tanh", Tensor::tanh), ("GELU", gelu), ("ReLU", relu)];
    let (name, activation) = activations[it.index(activations.len())];
    let targets = if is_classifier { data.one_hot(CLASSES) } else { data.targets.clone() };
    let widths = [&[data.inputs.dims()[1]], hidden, &[targets.dims()[1]]].concat();
    let label = format!("{name} {widths:?}, {} rows, decay {decay:.0e}", data.rows());
    Problem::new(label, budget, Model::of(it.network(&widths)), move |Model { network, .. }| {
        let outputs = network.forward_with(data.inputs.clone(), activation);
        let misfit = match is_classifier {
            true => softmax_loss(outputs, targets.clone()),
            false => (outputs - targets.clone()).square().mean(),
        };
        if decay > 0.0 { misfit + network.penalty(decay) } else { misfit }
    })
}

/// Two to four narrow hidden layers: on a function, on a real table, or to classify or encode digits.
pub fn deep(it: &mut Draw<'_>) -> Problem {
    let (kind, rows) = (it.kind(6), it.size(100..=400));
    let data = match kind {
        0 | 2 | 4 => {
            let (columns, outputs) = (it.size(1..=10), it.size(1..=3));
            let inputs = it.uniform([rows, columns]) * 1.7;
            teacher(it, inputs, outputs)
        }
        1 => {
            let Data { inputs, targets } =
                [Data::diabetes, Data::housing][it.index(2)](it.device, it.dtype);
            // Over the whole table, since a column may be constant in some of its rows.
            let table = Data { inputs: standardized(inputs), targets: standardized(targets) };
            table.select(&(0..rows as i64).collect::<Vec<_>>())
        }
        3 => it.digits(rows),
        _ => {
            let inputs = it.digits(rows / 2).inputs;
            Data { targets: inputs.clone(), inputs }
        }
    };
    let hidden = vec![it.size(10..=32); it.size(2..=4)];
    let decay = match kind {
        3 => it.number(1e-4..=5e-3),
        _ if it.chance(0.5) => it.number(1e-6..=1e-3),
        _ => 0.0,
    };
    let budget = it.size(100..=400);
    dense(it, data, kind == 3, &hidden, decay, budget)
}

/// One or two wide hidden layers: on uncorrelated inputs, many or few, or on features of digits.
pub fn wide(it: &mut Draw<'_>) -> Problem {
    let (kind, width) = (it.kind(3), it.size(120..=1000));
    let columns = if kind == 2 { it.size(4..=64) } else { it.size(100..=1000) };
    let hidden = if kind == 2 { vec![width.min(400); 2] } else { vec![width] };
    // Large layers get fewer rows, which bounds the time of an evaluation.
    let weights = (columns + hidden[1..].iter().sum::<usize>()) * hidden[0];
    let rows = it.size(32..=(40_000_000 / weights).clamp(40, 500));
    let data = if kind == 1 {
        let Data { inputs, targets } = it.digits(rows);
        let features = relu(inputs.matmul(it.uniform([64, columns]) * 0.4));
        Data { inputs: features + it.normal([rows, columns]) * 0.1, targets }
    } else {
        let (inputs, outputs) = (it.normal([rows, columns]), it.size(1..=10));
        teacher(it, inputs, outputs)
    };
    let (decay, budget) = (it.number(1e-5..=2e-3), it.size(40..=120));
    dense(it, data, kind == 1, &hidden, decay, budget)
}

/// One to three layers of 3 × 3 filters, which classify digits or take the noise off them.
pub fn convolutions(it: &mut Draw<'_>) -> Problem {
    let (is_classifier, depth) = (it.kind(2) == 0, it.size(1..=3));
    let mut channels: Vec<usize> = (0..=depth).map(|_| it.size(4..=24)).collect();
    channels[0] = 1;
    channels.extend((!is_classifier).then_some(1));
    let layer = |pair: &[usize]| {
        let spread = (9.0 * pair[0] as f64).sqrt().recip();
        (it.weights([pair[1], pair[0], 3, 3], spread), it.weights([pair[1]], spread))
    };
    let convolutions = channels.windows(2).map(layer).collect();
    let rows = if is_classifier { it.size(40..=120) } else { it.size(12..=32) };
    let (data, features) = (it.digits(rows), channels[depth] * (8 - 2 * depth).pow(2));
    let (clean, classes) = (data.inputs.clone().reshape([rows, 1, 8, 8]), data.one_hot(CLASSES));
    let noisy = clean.clone() + it.normal([rows, 1, 8, 8]) * it.number(0.05..=0.3);
    let (head, decay) = (it.size(10..=32), it.number(1e-5..=2e-3));
    let rest = if is_classifier {
        Model::of(it.network(&[features, head, CLASSES]))
    } else {
        Model::empty()
    };
    let task = if is_classifier { "classifier" } else { "denoiser" };
    let label = format!("{task} {channels:?}, {rows} rows, decay {decay:.0e}");
    Problem::new(label, it.size(60..=150), Model { convolutions, ..rest }, move |model| {
        let layers = model.convolutions.iter().enumerate();
        let maps = layers.fold(noisy.clone(), |maps, (index, (filters, bias))| {
            let options = ConvOptions::new([1; 2], [usize::from(!is_classifier); 2], [1; 2], 1);
            let maps = conv2d(maps, filters.val(), Some(bias.val()), options);
            if index < depth { maps.tanh() } else { maps }
        });
        let misfit = if is_classifier {
            softmax_loss(model.network.forward(maps.reshape([rows, features])), classes.clone())
                + model.network.penalty(decay)
        } else {
            (maps - clean.clone()).square().mean()
        };
        let squares = model.convolutions.iter().map(|(filters, _)| filters.val().square().sum());
        squares.fold(misfit, |sum, squares| sum + squares * (0.5 * decay))
    })
}
