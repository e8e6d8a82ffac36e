//! Four problems of 1e4 to 1e5 variables. A seed draws their sizes and coefficients.
//!
//! Each has few constraints, since AUGLAG needs their whole Jacobian. Its rows share no operation,
//! so that AUGLAG can take a backward pass for each after one forward pass.

use burn::tensor::{DType, Device, Tensor};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::heat_sink::Plate;
use crate::support::grid::{differences, framed};
use crate::support::point::tensor;

pub struct Problem {
    pub name: &'static str,
    pub start: Vec<f64>,
    /// The lower and the upper bounds, if there are any.
    pub bounds: Option<[Vec<f64>; 2]>,
    pub equalities: usize,
    /// The loss, the equalities and the inequalities, each of one element.
    pub rows: Box<dyn Fn(Tensor<1>) -> Vec<Tensor<1>>>,
}

/// A function of x and y, at the centres of the cells of the square from −1 to 1.
fn sampled(side: usize, mut of: impl FnMut(f64, f64) -> f64) -> Vec<f64> {
    let centre = |cell: usize| (2 * cell + 1) as f64 / side as f64 - 1.0;
    (0..side * side).map(|at| of(centre(at % side), centre(at / side))).collect()
}

fn double(values: &[f64]) -> Tensor<1> {
    tensor(values, &Device::flex().autodiff(), DType::F64)
}

/// The squared differences to the next cell along each axis, added.
fn squared_steps(field: Tensor<2>) -> Tensor<2> {
    let len = field.dims()[0] - 1;
    let along = |axis: usize| differences(field.clone(), axis).narrow(1 - axis, 0, len).square();
    along(0) + along(1)
}

/// The Gross–Pitaevskii ground state in a trap with a lattice, normalized.
fn condensate(rng: &mut StdRng) -> Problem {
    let side = rng.random_range(180..220);
    let (repulsion, depth) = (rng.random_range(100.0..1000.0), rng.random_range(5.0..25.0));
    let area = (16.0 / side as f64).powi(2);
    let lattice = |x: f64| depth * (2.0 * std::f64::consts::PI * x).sin().powi(2);
    let potential = double(&sampled(side, |x, y| 32.0 * (x * x + y * y) + lattice(x) + lattice(y)));
    let rows = move |psi: Tensor<1>| {
        let kinetic = squared_steps(framed(psi.clone().reshape([side; 2]))).sum() * 0.5;
        let density = psi.clone().square();
        let local = (density.clone() * (0.5 * repulsion) + potential.clone()) * density;
        vec![kinetic + local.sum() * area, psi.square().sum() * area - 1.0]
    };
    let start = sampled(side, |x, y| (-8.0 * (x * x + y * y)).exp());
    Problem { name: "condensate", start, bounds: None, equalities: 1, rows: Box::new(rows) }
}

/// The example `heat_sink`, in its convex form.
fn heat_sink(rng: &mut StdRng) -> Problem {
    let (side, volume) = (2 * rng.random_range(36..50), rng.random_range(0.2..0.5));
    let plate = Plate::new(side, 2 * rng.random_range(3..10), &Device::flex().autodiff());
    let (cells, corners) = (side * side, (side - 1) * (side - 1));
    let rows = move |x: Tensor<1>| {
        let metal = || x.clone().narrow(0, 0, cells).reshape([side; 2]);
        let stream = x.clone().narrow(0, cells, corners).reshape([side - 1; 2]);
        vec![plate.mean_temperature(metal(), stream, 1), metal().mean() - volume]
    };
    let joined = |metal: f64, stream: f64| [vec![metal; cells], vec![stream; corners]].concat();
    let bounds = Some([joined(0.0, f64::NEG_INFINITY), joined(1.0, f64::INFINITY)]);
    Problem {
        name: "heat sink",
        start: joined(volume, 0.0),
        bounds,
        equalities: 0,
        rows: Box::new(rows),
    }
}

/// The height of a heavy drop above a square, with its volume and its centre of mass given.
fn sessile_drop(rng: &mut StdRng) -> Problem {
    let side = rng.random_range(100..160);
    let (weight, volume) = (rng.random_range(1.0..10.0), rng.random_range(0.3..0.8));
    let centre = [(); 2].map(|()| rng.random_range(-0.25..0.25));
    let step = 2.0 / side as f64;
    let arms = [sampled(side, |x, _| x - centre[0]), sampled(side, |_, y| y - centre[1])];
    let arms = arms.map(|arm| double(&arm) * (step * step));
    let rows = move |height: Tensor<1>| {
        let steps = squared_steps(framed(height.clone().reshape([side; 2])));
        let surface = (steps + step * step).sqrt().sum() * step;
        let gravity = height.clone().square().sum() * (0.5 * weight * step * step);
        let [x, y] = arms.clone().map(|arm| (height.clone() * arm).sum());
        vec![surface + gravity, height.sum() * (step * step) - volume, x, y]
    };
    let len = side * side;
    let bounds = Some([vec![0.0; len], vec![f64::INFINITY; len]]);
    Problem {
        name: "sessile drop",
        start: vec![0.0; len],
        bounds,
        equalities: 3,
        rows: Box::new(rows),
    }
}

/// The image of least total variation that fits half of its pixels within their noise, and has the known brightness.
fn restoration(rng: &mut StdRng) -> Problem {
    let (side, noise) = (rng.random_range(290..317), rng.random_range(0.03..0.1));
    let discs = [(); 12].map(|()| [-1.0..1.0, -1.0..1.0, 0.1..0.5].map(|it| rng.random_range(it)));
    let covering =
        |x: f64, y: f64| discs.iter().filter(|[a, b, r]| (x - a).hypot(y - b) < *r).count();
    let truth = sampled(side, |x, y| (covering(x, y) as f64 / 3.0).min(1.0));
    let brightness = truth.iter().sum::<f64>() / truth.len() as f64;
    let mask = double(&sampled(side, |_, _| f64::from(rng.random_bool(0.5))));
    let data = double(&truth) + double(&sampled(side, |_, _| rng.sample(StandardNormal))) * noise;
    let rows = move |image: Tensor<1>| {
        let variation = (squared_steps(image.clone().reshape([side; 2])) + 1e-4).sqrt().mean();
        let misfit = ((image.clone() - data.clone()).square() * mask.clone()).mean();
        vec![
            variation * side as f64,
            image.mean() - brightness,
            misfit * (2.0 / noise / noise) - 1.0,
        ]
    };
    let [start, lower, upper] = [0.5, 0.0, 1.0].map(|value| vec![value; truth.len()]);
    Problem {
        name: "restoration",
        start,
        bounds: Some([lower, upper]),
        equalities: 1,
        rows: Box::new(rows),
    }
}

pub fn draw(seed: u64) -> [Problem; 4] {
    let mut rng = StdRng::seed_from_u64(seed);
    [condensate, heat_sink, sessile_drop, restoration].map(|draw| draw(&mut rng))
}
