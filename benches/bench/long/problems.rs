//! The problems of the long runs. The seed draws the starting weights, and the data stay the same.

use std::f64::consts::PI;

use burn::tensor::Tensor;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::by_hand::{ByHand, by_hand};
use crate::model::{Model, Setting};
use crate::support::datasets::{Data, standardized};
use crate::support::network::Network;
use crate::support::point::{point, tensor};

pub type Loss = Box<dyn Fn(&Model) -> Tensor<1>>;

pub struct LongProblem {
    pub start: Model,
    /// The loss on this draw of the collocation points.
    pub loss: Box<dyn Fn(u64) -> Loss>,
    pub has_collocation_points: bool,
    /// The relative L2 error on points that no loss has seen.
    pub error: Box<dyn Fn(&Model) -> f64>,
}

pub type Entry = (&'static str, fn(&Setting<'_>) -> LongProblem);

/// Every third is held out: no constant of the optimizer may be chosen by its results.
pub const PROBLEMS: [Entry; 12] = [
    ("Helmholtz", |it| {
        let exact: Field = |x| (PI * x[0]).sin() * (1.5 * PI * x[1]).sin();
        let source: Field =
            |x| (1.0 - 3.25 * PI * PI) * (PI * x[0]).sin() * (1.5 * PI * x[1]).sin();
        equation(it, &[2, 20, 20, 1], [1.0, 1.0], exact, source, square_boundary(), |_, u| {
            u.second + u.value
        })
    }),
    ("Burgers", |it| {
        // By the Cole–Hopf transform, with ν = 0.1.
        let exact: Field = |x| {
            let decay = (-0.1 * PI * PI * (x[1] + 1.0)).exp();
            0.2 * PI * decay * (PI * x[0]).sin() / (1.2 + decay * (PI * x[0]).cos())
        };
        let known = square_boundary().into_iter().filter(|x| x[1] < 1.0).collect();
        equation(
            it,
            &[2, 16, 16, 16, 1],
            [0.1, 0.0],
            exact,
            |_| 0.0,
            known,
            |_, u| {
                let [by_x, by_t] = u.first;
                by_t + u.value * by_x - u.second
            },
        )
    }),
    ("wave", |it| {
        let exact: Field = |x| (PI * x[0]).sin() * (0.6 * PI * (x[1] + 1.0)).cos();
        // A second row just after the start sets the initial velocity.
        let mut known: Vec<_> = square_boundary().into_iter().filter(|x| x[1] < 1.0).collect();
        known.extend((0..20).map(|k| vec![f64::from(k) / 10.0 - 0.95, -0.9]));
        equation(it, &[2, 20, 20, 1], [-0.36, 1.0], exact, |_| 0.0, known, |_, u| u.second)
    }),
    ("diffusivity from 30 readings", |it| {
        let exact: Field = |x| (PI * x[0]).sin() * (-0.08 * PI * PI * (x[1] + 1.0)).exp();
        let sides = square_boundary().into_iter().filter(|x| x[1] < 1.0);
        let known = sides.chain(uniform(30, 2, 7)).collect();
        let problem = equation(
            it,
            &[2, 16, 16, 1],
            [1.0, 0.0],
            exact,
            |_| 0.0,
            known,
            |model, u| u.first[1].clone() - u.second * model.vector[0].val().unsqueeze(),
        );
        let start = Model { vector: vec![point(&[0.3], it.device, it.dtype)], ..problem.start };
        LongProblem { start, ..problem }
    }),
    ("surface", |it| surrogate(it, &[2, 24, 24, 24, 1], 400, surface)),
    ("neural ODE", neural_ode),
    ("housing, weight decay", housing),
    ("three inputs", |it| surrogate(it, &[3, 54, 54, 1], 500, volume)),
    ("Allen–Cahn", |it| {
        fn exact(x: &[f64]) -> f64 {
            (2.0 * x[0] + x[1]).sin() * (2.0 * x[1]).cos()
        }
        let source: Field = |x| {
            let laplacian = -9.0 * exact(x) - 4.0 * (2.0 * x[0] + x[1]).cos() * (2.0 * x[1]).sin();
            0.1 * laplacian + exact(x) - exact(x).powi(3)
        };
        equation(it, &[2, 32, 32, 1], [0.1, 0.1], exact, source, square_boundary(), |_, u| {
            u.second + u.value.clone() - u.value.clone().square() * u.value
        })
    }),
    ("large surface", |it| surrogate(it, &[2, 64, 64, 64, 1], 400, surface)),
    ("large, three inputs", |it| surrogate(it, &[3, 96, 96, 96, 1], 400, volume)),
    ("large Poisson", |it| {
        let exact: Field = |x| (PI * x[0]).sin() * (PI * x[1]).cos();
        let source: Field = |x| -2.0 * PI * PI * (PI * x[0]).sin() * (PI * x[1]).cos();
        equation(it, &[2, 96, 96, 1], [1.0, 1.0], exact, source, square_boundary(), |_, u| u.second)
    }),
];

const COLLOCATION_POINTS: usize = 250;
const FRESH_POINTS: usize = 2000;

type Field = fn(&[f64]) -> f64;
type Points = Vec<Vec<f64>>;

fn surface(x: &[f64]) -> f64 {
    (3.0 * x[0]).sin() * (2.0 * x[1]).cos() + x[0] * x[1]
}

fn volume(x: &[f64]) -> f64 {
    (2.0 * x[0] + x[1]).sin() * (-x[2] * x[2]).exp() + 0.5 * x[1] * x[2]
}

/// Between −1 and 1.
fn uniform(count: usize, inputs: usize, seed: u64) -> Points {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..count).map(|_| (0..inputs).map(|_| rng.random_range(-1.0..1.0)).collect()).collect()
}

fn square_boundary() -> Points {
    let side = |t: f64| [vec![t, -1.0], vec![1.0, t], vec![-t, 1.0], vec![-1.0, -t]];
    (0..20).flat_map(|k| side(f64::from(k) / 10.0 - 1.0)).collect()
}

/// Samples a field at any points, as tensors of the setting's type.
fn sampler(it: &Setting<'_>) -> impl Fn(&Points, Field) -> Data + use<> {
    let (device, dtype) = (it.device.clone(), it.dtype);
    move |points, field| {
        let values: Vec<f64> = points.iter().map(|x| field(x)).collect();
        Data {
            inputs: tensor(&points.concat(), &device, dtype)
                .reshape([points.len(), points[0].len()]),
            targets: tensor(&values, &device, dtype).unsqueeze_dim(1),
        }
    }
}

type Predict = fn(&Network, Tensor<2>) -> Tensor<2>;

fn misfit(model: &Model, data: &Data, predict: Predict) -> Tensor<1> {
    (predict(&model.network, data.inputs.clone()) - data.targets.clone()).square().mean()
}

fn error_on(fresh: Data, predict: Predict) -> Box<dyn Fn(&Model) -> f64> {
    Box::new(move |model| {
        let misfit = misfit(model, &fresh, predict);
        // Frees the graph.
        drop(misfit.backward());
        (misfit / fresh.targets.clone().square().mean()).sqrt().into_scalar()
    })
}

fn start(it: &Setting<'_>, widths: &[usize]) -> Model {
    Model::of(Network::seeded(widths, it.device, it.dtype, it.seed))
}

/// `operator(u) = source` inside the square, with `u` given at the `known` points.
fn equation(
    it: &Setting<'_>,
    widths: &[usize],
    second_order: [f64; 2],
    exact: Field,
    source: Field,
    known: Points,
    operator: fn(&Model, ByHand) -> Tensor<2>,
) -> LongProblem {
    let sample = sampler(it);
    let error = error_on(sample(&uniform(FRESH_POINTS, 2, 1), exact), Network::forward);
    let loss = move |draw: u64| -> Loss {
        let (inner, known) =
            (sample(&uniform(COLLOCATION_POINTS, 2, 100 + draw), source), sample(&known, exact));
        Box::new(move |model| {
            let u = by_hand(&model.network, inner.inputs.clone(), second_order);
            (operator(model, u) - inner.targets.clone()).square().mean()
                + misfit(model, &known, Network::forward)
        })
    };
    LongProblem {
        start: start(it, widths),
        loss: Box::new(loss),
        has_collocation_points: true,
        error,
    }
}

fn regression(start: Model, [data, fresh]: [Data; 2], predict: Predict, decay: f64) -> LongProblem {
    let loss = move |_| -> Loss {
        let data = data.clone();
        Box::new(move |model| {
            let misfit = misfit(model, &data, predict);
            if decay > 0.0 { misfit + model.network.penalty(decay) } else { misfit }
        })
    };
    LongProblem {
        start,
        loss: Box::new(loss),
        has_collocation_points: false,
        error: error_on(fresh, predict),
    }
}

fn surrogate(it: &Setting<'_>, widths: &[usize], rows: usize, field: Field) -> LongProblem {
    let data = [(rows, 2), (FRESH_POINTS, 1)]
        .map(|(rows, seed)| sampler(it)(&uniform(rows, widths[0], seed), field));
    regression(start(it, widths), data, Network::forward, 0.0)
}

fn housing(it: &Setting<'_>) -> LongProblem {
    let Data { inputs, targets } = Data::housing(it.device, it.dtype);
    let data = Data { inputs: standardized(inputs), targets: standardized(targets) };
    regression(start(it, &[13, 20, 20, 1]), data.split().into(), Network::forward, 1e-3)
}

/// Two Runge–Kutta steps of 0.25.
fn flow(rate: impl Fn(Tensor<2>) -> Tensor<2>, state: Tensor<2>) -> Tensor<2> {
    (0..2).fold(state, |y, _| {
        let k1 = rate(y.clone());
        let k2 = rate(y.clone() + k1.clone() * 0.125);
        let k3 = rate(y.clone() + k2.clone() * 0.125);
        let k4 = rate(y.clone() + k3.clone() * 0.25);
        y + (k1 + (k2 + k3) * 2.0 + k4) * (0.25 / 6.0)
    })
}

/// Learns the right-hand side of a damped pendulum from pairs of states.
fn neural_ode(it: &Setting<'_>) -> LongProblem {
    let pendulum = |y: Tensor<2>| {
        let [angle, speed] = [0, 1].map(|k| y.clone().narrow(1, k, 1));
        Tensor::cat(vec![speed.clone(), (angle * 2.5).sin() * -1.0 - speed * 0.2], 1)
    };
    let data = [(120, 2), (FRESH_POINTS, 1)].map(|(rows, seed)| {
        let inputs = sampler(it)(&uniform(rows, 2, seed), |_| 0.0).inputs;
        Data { targets: flow(pendulum, inputs.clone()), inputs }
    });
    regression(start(it, &[2, 16, 16, 2]), data, |network, y| flow(|y| network.forward(y), y), 0.0)
}
