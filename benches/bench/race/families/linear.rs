//! Models that are linear in their parameters, or in each of two factors.

use burn::tensor::Tensor;
use burn::tensor::module::embedding;

use crate::model::Model;
use crate::race::draw::{Draw, Problem};
use crate::support::datasets::Data;
use crate::support::network::{logistic_loss, softmax_loss};

/// Least squares, or logistic or softmax regression. The columns share a few causes, and half of the
/// tables are raw: each column has a scale and a mean of its own.
pub fn linear_model(it: &mut Draw<'_>) -> Problem {
    let (kind, columns, causes) = (it.kind(3), it.size(8..=2000), it.size(2..=8));
    let rows = it.size(100..=(600_000 / columns).min(2000));
    let outputs = if kind == 2 { it.size(3..=12) } else { 1 };
    let plain = it.normal([rows, causes]).matmul(it.normal([causes, columns]))
        * it.number(0.1..=1.0)
        + it.normal([rows, columns]);
    let scores = plain.clone().matmul(it.normal([columns, outputs]))
        * (2.0 / (columns as f64).sqrt())
        + it.normal([rows, outputs]) * it.number(0.3..=3.0);
    let is_raw = it.chance(0.5);
    let inputs = match is_raw {
        true => (plain + it.normal([1, columns]) * 2.0) * (it.uniform([1, columns]) * 2.5).exp(),
        false => plain,
    };
    let targets = match kind {
        0 => scores,
        1 => scores.sign(),
        _ => {
            let targets = scores.argmax(1).float().cast(it.dtype);
            Data { inputs: inputs.clone(), targets }.one_hot(outputs)
        }
    };
    let (name, decay) =
        (["squares", "logistic", "softmax"][kind as usize], it.number(0.3..=10.0) / rows as f64);
    let label = format!("{name}, {rows} × {columns}{}", if is_raw { ", raw" } else { "" });
    let start = Model::of(it.network(&[columns, outputs]));
    Problem::new(label, it.size(80..=400), start, move |Model { network, .. }| {
        let (outputs, targets) = (network.forward(inputs.clone()), targets.clone());
        let misfit = match kind {
            0 => (outputs - targets).square().mean(),
            1 => logistic_loss(outputs, targets),
            _ => softmax_loss(outputs, targets),
        };
        misfit + network.penalty(decay)
    })
}

/// Ratings of low rank as products of two embeddings. In every other draw some rows are seen far
/// more often than others.
pub fn factorization(it: &mut Draw<'_>) -> Problem {
    let (users, rank) = (it.size(60..=1200), it.size(3..=10));
    let (items, is_skewed) = (it.size(users / 2..=users), it.kind(2) == 1);
    let unknowns = ((users + items) * rank) as f64;
    let share = (it.number(2.0..=6.0) * unknowns / (users * items) as f64).min(0.9);
    let is_seen = |cell: &usize| {
        let place = ((cell / items) as f64 + 0.5) / users as f64;
        it.chance((share * if is_skewed { 0.5 / place.sqrt() } else { 1.0 }).min(1.0))
    };
    let seen: Vec<usize> = (0..users * items).filter(is_seen).collect();
    let rows = it.indices(seen.iter().map(|cell| (cell / items) as i64).collect(), 1);
    let columns = it.indices(seen.iter().map(|cell| (cell % items) as i64).collect(), 1);
    let predict = move |left: Tensor<2>, right: Tensor<2>| {
        (embedding(left, rows.clone()) * embedding(right, columns.clone())).sum_dim(2)
    };
    let ratings = predict(it.normal([users, rank]), it.normal([items, rank]))
        + it.normal([seen.len(), 1, 1]) * it.number(0.02..=0.5);
    let (spread, decay) = (it.number(0.1..=1.0), it.number(0.02..=1.0));
    let tables = [users, items].map(|count| it.weights([count, rank], spread)).into();
    let label = format!("{users} × {items}, rank {rank}, {:.0}% seen", 100.0 * share);
    Problem::new(label, it.size(50..=150), Model { tables, ..Model::empty() }, move |model| {
        let [left, right] = [0, 1].map(|table| model.tables[table].val());
        let squares = left.clone().square().sum() + right.clone().square().sum();
        (predict(left, right) - ratings.clone()).square().sum() + squares * decay
    })
}
