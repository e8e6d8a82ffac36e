//! The experiments of the papers, in f64 with the exact search.

use std::ops::ControlFlow;

use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{ConjugateGradientConfig, LineSearch, Method, Objective, Restart};

use crate::support::functions::{helical_valley, kim, trigonometric, wood};
use crate::support::point::{Point, closure, numbers, point};

pub const KIM_STARTS: [[f64; 2]; 6] =
    [[-0.5, -0.9], [5.0, -5.0], [-4.0, -6.0], [-4.0, 6.0], [4.0, -6.0], [0.0, 0.0]];

/// The point and the loss after each iteration.
pub type Path = Vec<(Vec<f64>, f64)>;

pub fn exact(method: Method) -> ConjugateGradientConfig {
    ConjugateGradientConfig::new()
        .with_method(method)
        .with_line_search(LineSearch::Exact { tolerance: 1e-10 })
}

/// Follows a run until it stops, or until `is_done` holds for a point.
pub fn path(
    config: &ConjugateGradientConfig,
    loss: impl Fn(Tensor<1>) -> Tensor<1>,
    start: &[f64],
    is_done: impl Fn(&Point) -> bool,
) -> Path {
    let mut path = Path::new();
    let mut objective = closure(loss).watch(|progress, model: &Point| {
        path.push((numbers(model.val()), progress.loss));
        if is_done(model) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    config
        .init()
        .minimize_with(point(start, &Device::flex().autodiff(), DType::F64), &mut objective);
    drop(objective);
    path
}

/// Iterations to reach `target`, if `most` are enough, and the losses on the way.
fn descend(
    config: ConjugateGradientConfig,
    loss: impl Fn(Tensor<1>) -> Tensor<1>,
    start: &[f64],
    target: f64,
    most: usize,
) -> (Option<usize>, Vec<f64>) {
    let path =
        path(&config.with_target_loss(target).with_iteration_budget(most), loss, start, |_| false);
    let losses: Vec<f64> = path.iter().map(|(_, loss)| *loss).collect();
    (losses.iter().position(|loss| *loss <= target).map(|index| index + 1), losses)
}

/// A row of Powell's Table 1: Polak–Ribière on the helical valley, restarted every `cycle` iterations.
pub fn powell_table_1(cycle: usize) -> Vec<f64> {
    descend(
        exact(Method::PolakRibiere).with_restarts([Restart::Every(cycle)]),
        helical_valley,
        &[-1.0, 0.0, 0.0],
        0.0,
        10,
    )
    .1
}

/// The columns of Powell's Table 2.
fn table_2_methods() -> [ConjugateGradientConfig; 3] {
    let every_n = |method| exact(method).with_restarts([Restart::EveryN]);
    [every_n(Method::PolakRibiere), every_n(Method::FletcherReeves), exact(Method::BealePowell)]
}

pub fn helical_iterations() -> [Option<usize>; 3] {
    table_2_methods().map(|config| descend(config, helical_valley, &[-1.0, 0.0, 0.0], 1e-8, 200).0)
}

/// Medians over `seeds` random problems; none where most runs need over 200 iterations.
pub fn trigonometric_medians(n: usize, seeds: u64) -> [Option<usize>; 3] {
    table_2_methods().map(|config| {
        let mut counts: Vec<usize> = (0..seeds)
            .map(|seed| {
                let (loss, start) = trigonometric(n, seed, &Device::flex().autodiff(), DType::F64);
                descend(config.clone(), loss, &start, 1e-5, 200).0.unwrap_or(usize::MAX)
            })
            .collect();
        counts.sort_unstable();
        Some(counts[counts.len() / 2]).filter(|median| *median < usize::MAX)
    })
}

/// Miele and Cantrell's experiment on Wood's function.
pub fn wood_run(method: Method, cycle: Option<usize>) -> (Option<usize>, Vec<f64>) {
    descend(
        exact(method).with_restarts(cycle.map(Restart::Every)),
        wood,
        &[-3.0, -1.0, -3.0, -1.0],
        1e-13,
        100,
    )
}

/// Paths to `‖g‖ < 1e-9` on Kim's function: Fletcher–Reeves plain, with Kim's restarts, and Beale–Powell.
pub fn kim_paths(start: [f64; 2]) -> [Path; 3] {
    let fletcher_reeves = exact(Method::FletcherReeves);
    let is_flat = |model: &Point| {
        let gradient = closure(kim)(model.clone()).1.get::<1>(model.id);
        gradient.is_some_and(|gradient| gradient.square().sum().into_scalar::<f64>() < 1e-18)
    };
    [
        fletcher_reeves.clone().with_restarts([]),
        fletcher_reeves.with_restarts([Restart::Distance(1.0)]),
        exact(Method::BealePowell),
    ]
    .map(|config| path(&config, kim, &start, is_flat))
}
