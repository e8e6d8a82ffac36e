//! Differential equations: solved by a network or on a grid, or fitted to readings.

use burn::module::Param;
use burn::tensor::Tensor;
use burn_ncg::jet::Derivatives;
use burn_ncg::ode::Integrator;

use crate::heat::Plate;
use crate::kinetics::readings::Readings;
use crate::kinetics::{pinene, predator_prey};
use crate::model::Model;
use crate::race::draw::{Draw, Problem};
use crate::support::span;

/// `Δu + c u + b u³ = f` on an interval or a square, for the `f` and the border of a drawn wave. In every
/// third draw `c` is unknown, and `u` is read inside too.
pub fn physics_informed(it: &mut Draw<'_>) -> Problem {
    let (inputs, is_inverse) = (1 + it.kind(2) as usize, it.kind(3) == 2);
    let (c, b) = (it.number(0.3..=3.0), if it.chance(0.5) { it.number(0.1..=1.0) } else { 0.0 });
    let (waves, phase) = (it.uniform([inputs, 1]) + it.number(1.5..=4.0), it.number(0.1..=3.0));
    let exact = |points: &Tensor<2>| (points.clone().matmul(waves.clone()) + phase).sin();
    let (rows, known) = (it.size(40..=100) * inputs, 20 * inputs);
    let (inside, places) = (it.uniform([rows, inputs]), it.uniform([known, inputs]));
    let places = if is_inverse { places } else { places.clone() / places.abs().max_dim(1) };
    let noise = if is_inverse { it.number(1e-3..=3e-2) } else { 0.0 };
    let (readings, u) = (exact(&places) + it.normal([known, 1]) * noise, exact(&inside));
    let scale = waves.square().sum().into_scalar::<f64>();
    let source = u.clone() * (c - scale) + u.powi_scalar(3) * b;

    let widths = [vec![inputs], vec![it.size(10..=28); it.size(2..=3)], vec![1]].concat();
    let vector = Vec::from_iter(is_inverse.then(|| it.weights([1], 1.0)));
    let label = format!("{} {widths:?}", if is_inverse { "inverse" } else { "forward" });
    let start = Model { vector, ..Model::of(it.network(&widths)) };
    Problem::new(label, it.size(120..=400), start, move |Model { network, vector, .. }| {
        let points = Derivatives::new().laplacian(0..inputs).at(inside.clone());
        let u = network.forward_jet(points);
        let (second, u) = u
            .laplacian(0..inputs)
            .and_then(|second| Ok((second, u.value()?)))
            .expect("it is carried");
        let linear =
            vector.first().map_or_else(|| u.clone() * c, |c| u.clone() * c.val().unsqueeze());
        let residual = (second + linear + u.clone().square() * u * b - source.clone()) / scale;
        residual.square().mean()
            + (network.forward(places.clone()) - readings.clone()).square().mean()
    })
}

fn formula(
    label: String,
    budget: usize,
    start: Tensor<1>,
    loss: impl Fn(Tensor<1>) -> Tensor<1> + 'static,
) -> Problem {
    let start = Model { vector: vec![Param::from_tensor(start)], ..Model::empty() };
    Problem::new(label, budget, start, move |model| loss(model.vector[0].val()))
}

pub fn equation(it: &mut Draw<'_>) -> Problem {
    match it.kind(4) {
        0 => bratu(it),
        1 => {
            let side = it.size(16..=40);
            let plate = Plate {
                side,
                ripples: it.size(3..=side / 4),
                device: it.device.clone(),
                dtype: it.dtype,
            };
            let (measured, weight) = (plate.measure(), it.number(0.02..=0.5));
            let start = Tensor::zeros([side * side], (it.device, it.dtype));
            formula("diffusivity of a plate".into(), it.size(40..=80), start, move |field| {
                plate.misfit(field.clone(), &measured) + plate.roughness(field) * weight
            })
        }
        2 => {
            let times = span(&[0.15, 3.6], it.size(5..=12));
            let readings = Readings::new(&times, 5, it.device, it.dtype);
            rates(it, "pinene", pinene::concentrations, readings, &[0.6, 0.3, 0.2, 2.7, 0.4], 1.0)
        }
        _ => {
            let times = span(&[0.0, 20.0], it.size(12..=25));
            let readings = Readings::new(&times, 2, it.device, it.dtype);
            let truth: [f64; predator_prey::PARAMETERS.len()] =
                [0.55, 0.028, 0.8, 0.024, 34.0, 6.0];
            rates(it, "predator and prey", predator_prey::populations, readings, &truth, 0.15)
        }
    }
}

/// `∫ |∇u|² / 2 − λ eᵘ` on a square grid, with `u = 0` around it.
fn bratu(it: &mut Draw<'_>) -> Problem {
    let (side, lambda) = (it.size(30..=200), it.number(1.0..=6.0));
    let edge = Tensor::<2>::zeros([1, side], (it.device, it.dtype));
    let start = Tensor::zeros([side * side], (it.device, it.dtype));
    formula(format!("Bratu, λ = {lambda:.1}"), it.size(100..=300), start, move |u| {
        let grid = u.clone().reshape([side, side]);
        let [down, along] =
            [(0, edge.clone()), (1, edge.clone().reshape([side, 1]))].map(|(axis, edge)| {
                let ahead = Tensor::cat(vec![grid.clone(), edge.clone()], axis);
                (ahead - Tensor::cat(vec![edge, grid.clone()], axis)).square().sum()
            });
        (down + along) * 0.5 - u.exp().sum() * (lambda / (side as f64 + 1.0).powi(2))
    })
}

/// The sum of squares on simulated readings, over the logarithms of the parameters, since the peer
/// has no bounds to keep them positive. These start up to `distance` from the truth.
fn rates(
    it: &mut Draw<'_>,
    name: &str,
    model: fn(&[Tensor<1>], &Readings, Integrator) -> Tensor<1>,
    readings: Readings,
    truth: &[f64],
    distance: f64,
) -> Problem {
    let (count, rows) = (truth.len(), readings.rows());
    let predict = move |logarithms: Tensor<1>| {
        let copies: Vec<Tensor<1>> = (0..count)
            .map(|k| logarithms.clone().narrow(0, k, 1).exp().repeat_dim(0, rows))
            .collect();
        model(&copies, &readings, Integrator::runge_kutta_4(1.0 / 40.0))
    };
    let truth = it.tensor(truth, [count]).log();
    let measured = predict(truth.clone()) + it.normal([rows]) * it.number(0.3..=3.0);
    let start = truth + it.uniform([count]) * distance;
    formula(format!("{name}, {rows} readings"), it.size(50..=100), start, move |logarithms| {
        (predict(logarithms) - measured.clone()).square().sum()
    })
}
