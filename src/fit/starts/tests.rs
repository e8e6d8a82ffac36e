use std::f64::consts::TAU;

use super::periodogram::Periodogram;
use super::*;
use crate::model::{Data, Model};

fn problem(text: &str, rows: usize, curve: fn(f64) -> f64) -> (BoundModel, FitProblem) {
    let x: Vec<f64> = (0..rows).map(|row| row as f64 / 10.0).collect();
    let data = Data::new()
        .with_numbers("y", x.iter().map(|x| curve(*x)).collect::<Vec<_>>())
        .with_numbers("x", x);
    let data = data.with_labels("g", (0..rows).map(|row| if row < 40 { "few" } else { "many" }));
    let model = Model::parse(text).unwrap().bind(&data).unwrap();
    let (names, weighting) =
        (model.parameters().to_vec(), Weighting::squares(vec![1.0; rows], f64::EPSILON));
    let (dtype, deadline) = (burn::tensor::DType::F64, Default::default());
    (model, FitProblem { names, dtype, limits: None, weighting, deadline, inexact: None })
}

#[test]
fn the_linear_parameters_are_those_that_are_so_together() {
    for (text, linear) in [
        ("y = a*exp(-k*x) + c", &[0, 2][..]),
        ("y = a*b*x + c", &[0, 2]),
        ("y = where(x > m, m, c)", &[1]),
    ] {
        let (model, task) = problem(text, 10, |x| x);
        assert_eq!(Structure::new(&model, &task).linear, linear, "{text}");
    }
}

#[test]
fn a_projection_solves_for_the_linear_parameters() {
    let (model, task) = problem("y = a*exp(-k*x) + c", 30, |x| 7.0 * (-2.0 * x).exp() - 3.0);
    let structure = Structure::new(&model, &task);
    let projection = Projection::new(&model, &structure, &task, task.weighting.clone());
    for found in [projection.score(&[0.0, 2.0, 0.0]), projection.fit(&[0.0, 0.5, 0.0], SHORT_FIT)] {
        assert!(
            found.unwrap().point.iter().zip([7.0, 2.0, -3.0]).all(|(a, b)| (a - b).abs() < 1e-7)
        );
    }
}

#[test]
fn the_periodogram_finds_a_wave_on_a_slope_at_scattered_places() {
    let x: Vec<f64> = (0..200).map(|k| (f64::from(k * k) * 0.618_034).fract()).collect();
    let y: Vec<f64> = x.iter().map(|x| 30.0 * x + (TAU * 41.0 * x).sin()).collect();
    let Periodogram { ends, peaks, .. } = Periodogram::new(&x, &y, &[(0..200).collect()]).unwrap();
    assert!((peaks[0] / (x[ends[1]] - x[ends[0]]) / TAU - 41.0).abs() < 0.2);
}

#[test]
fn a_thinned_table_keeps_its_small_groups_and_no_unused_row() {
    let (model, mut task) = problem("y = a[g]*x", 20_000, |x| x);
    task.weighting.precisions[10_000..].fill(0.0);
    let sample = thin(&model, &task, 500);
    assert!(sample.iter().filter(|it| **it < 40).count() == 30 && sample.len() < 540);
    assert!(sample.is_sorted() && sample[sample.len() - 1] < 10_000);
}
