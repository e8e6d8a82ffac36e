//! The problems of the race that have one start.

use burn::module::{Module, Param};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::ode::Integrator;

use crate::kinetics::readings::Readings;
use crate::kinetics::{pinene, predator_prey};
use crate::support::datasets::{Data, standardized};
use crate::support::functions::{rosenbrock, trigonometric};
use crate::support::network::{Network, logistic_loss, softmax_loss};
use crate::support::point::{Point, point, tensor, with_noise};
use crate::support::span;
use crate::{cluster, heat};

/// Whichever of these a problem needs.
#[derive(Module, Debug)]
pub struct Model {
    /// Filters with their biases.
    pub convolutions: Vec<(Param<Tensor<4>>, Point)>,
    pub tables: Vec<Param<Tensor<2>>>,
    pub volumes: Vec<Param<Tensor<3>>>,
    pub network: Network,
    pub vector: Vec<Point>,
}

impl Model {
    pub fn of(network: Network) -> Self {
        Self {
            convolutions: Vec::new(),
            tables: Vec::new(),
            volumes: Vec::new(),
            network,
            vector: Vec::new(),
        }
    }

    pub fn empty() -> Self {
        Self::of(Network { layers: Vec::new() })
    }
}

pub struct Problem {
    pub start: Model,
    pub loss: Box<dyn Fn(&Model) -> Tensor<1>>,
}

/// A name, the evaluations in which L-BFGS sets the target, and how to build the problem.
pub type Entry = (&'static str, usize, fn(&Device, DType) -> Problem);

pub const PROBLEMS: [Entry; 16] = [
    ("logistic, standardized", 300, |device, dtype| {
        logistic(standardize(Data::breast_cancer(device, dtype)))
    }),
    ("logistic, raw", 500, |device, dtype| logistic(Data::breast_cancer(device, dtype))),
    ("softmax, digits", 300, |device, dtype| softmax(Data::digits(device, dtype), &[64, 10])),
    ("softmax, raw iris", 300, |device, dtype| softmax(Data::iris(device, dtype), &[4, 3])),
    ("linear, raw housing", 300, |device, dtype| {
        regression(Data::housing(device, dtype), &[13, 1])
    }),
    ("chained Rosenbrock", 800, |device, dtype| {
        formula(point(&[-1.2, 1.0].repeat(50), device, dtype), rosenbrock)
    }),
    ("trigonometric", 200, |device, dtype| {
        let (loss, start) = trigonometric(10, 0, device, dtype);
        formula(point(&start, device, dtype), loss)
    }),
    ("Bratu", 300, bratu),
    ("deblurring", 200, deblurring),
    ("diagonal quadratic", 130, |device, dtype| {
        let curvatures =
            tensor(&span(&[0.0, 3.0], 1_000_000), device, dtype).mul_scalar(10f64.ln()).exp();
        formula(Param::from_tensor(curvatures.zeros_like()), move |x| {
            ((x - 1.0).square() * curvatures.clone()).sum()
        })
    }),
    ("pinene kinetics", 100, |device, dtype| {
        let readings = Readings::new(&span(&[0.15, 3.6], 8), 5, device, dtype);
        ode_fit(pinene::concentrations, readings, &[0.6, 0.3, 0.2, 2.7, 0.4], &[1.0; 5], 0.7)
    }),
    ("predator and prey", 150, |device, dtype| {
        let readings = Readings::new(&span(&[0.0, 20.0], 21), 2, device, dtype);
        let truth: [f64; predator_prey::PARAMETERS.len()] = [0.55, 0.028, 0.8, 0.024, 34.0, 6.0];
        ode_fit(
            predator_prey::populations,
            readings,
            &truth,
            &[0.5, 0.025, 0.9, 0.025, 30.0, 4.0],
            3.0,
        )
    }),
    ("13 atoms", 200, |device, dtype| {
        formula(
            point(&cluster::shaken_icosahedron(0.15)[..39], device, dtype),
            cluster::energy(13, device, dtype),
        )
    }),
    ("55 atoms", 200, |device, dtype| {
        formula(
            point(&cluster::shaken_icosahedron(0.15), device, dtype),
            cluster::energy(55, device, dtype),
        )
    }),
    ("heat inverse", 60, |device, dtype| {
        let plate = heat::Plate { side: 64, ripples: 12, device: device.clone(), dtype };
        let measured = plate.measure();
        formula(point(&[0.0; 64 * 64], device, dtype), move |field| {
            plate.misfit(field.clone(), &measured) + plate.roughness(field) * 0.1
        })
    }),
    ("total variation", 100, total_variation),
];

fn standardize(data: Data) -> Data {
    Data { inputs: standardized(data.inputs), ..data }
}

fn formula(start: Point, loss: impl Fn(Tensor<1>) -> Tensor<1> + 'static) -> Problem {
    Problem {
        start: Model { vector: vec![start], ..Model::empty() },
        loss: Box::new(move |model| loss(model.vector[0].val())),
    }
}

fn learning(
    data: Data,
    widths: &[usize],
    loss: impl Fn(&Network, Tensor<2>) -> Tensor<1> + 'static,
) -> Problem {
    let network = Network::new(widths, &data.inputs.device(), data.inputs.dtype());
    Problem {
        start: Model::of(network),
        loss: Box::new(move |model| {
            loss(&model.network, model.network.forward(data.inputs.clone()))
        }),
    }
}

fn logistic(data: Data) -> Problem {
    let (signs, strength) = (data.targets.clone() * 2.0 - 1.0, 1.0 / data.rows() as f64);
    learning(data, &[30, 1], move |network, logits| {
        logistic_loss(logits, signs.clone()) + network.penalty(strength)
    })
}

fn softmax(data: Data, widths: &[usize]) -> Problem {
    let (classes, strength) = (data.one_hot(widths[widths.len() - 1]), 1.0 / data.rows() as f64);
    learning(data, widths, move |network, logits| {
        softmax_loss(logits, classes.clone()) + network.penalty(strength)
    })
}

fn regression(data: Data, widths: &[usize]) -> Problem {
    let targets = data.targets.clone();
    learning(data, widths, move |_, outputs| (outputs - targets.clone()).square().mean())
}

/// `∫ |∇u|² / 2 − 5 eᵘ` on a 100 × 100 grid, with `u = 0` around it.
fn bratu(device: &Device, dtype: DType) -> Problem {
    const SIDE: usize = 100;
    let edge = Tensor::<2>::zeros([1, SIDE], (device, dtype));
    formula(point(&vec![0.0; SIDE * SIDE], device, dtype), move |u| {
        let grid = u.clone().reshape([SIDE, SIDE]);
        let [down, along] =
            [(0, edge.clone()), (1, edge.clone().reshape([SIDE, 1]))].map(|(axis, edge)| {
                (Tensor::cat(vec![grid.clone(), edge.clone()], axis)
                    - Tensor::cat(vec![edge, grid.clone()], axis))
                .square()
                .sum()
            });
        (down + along) * 0.5 - u.exp().sum() * (5.0 / (SIDE as f64 + 1.0).powi(2))
    })
}

/// A noisy 64 × 64 checkerboard under a Gaussian blur, with a small penalty on the image.
fn deblurring(device: &Device, dtype: DType) -> Problem {
    const SIDE: usize = 64;
    let square = |entry: &dyn Fn(usize, usize) -> f64| {
        tensor(
            &(0..SIDE * SIDE).map(|k| entry(k / SIDE, k % SIDE)).collect::<Vec<_>>(),
            device,
            dtype,
        )
    };
    let kernel = square(&|i, j| {
        if i.abs_diff(j) < 8 { (-(i.abs_diff(j).pow(2) as f64) / 8.0).exp() / 5.0 } else { 0.0 }
    })
    .reshape([SIDE, SIDE]);
    let blur = move |image: Tensor<1>| {
        kernel
            .clone()
            .matmul(image.reshape([SIDE, SIDE]))
            .matmul(kernel.clone())
            .reshape([SIDE * SIDE])
    };
    let seen = tensor(
        &with_noise(blur(square(&|i, j| ((i / 11 + j / 7) % 2) as f64)), 0.01),
        device,
        dtype,
    );
    formula(Param::from_tensor(seen.zeros_like()), move |image| {
        (blur(image.clone()) - seen.clone()).square().sum() + image.square().sum() * 1e-3
    })
}

/// A noisy staircase of 200,000 values, under a smoothed total-variation penalty.
fn total_variation(device: &Device, dtype: DType) -> Problem {
    const COUNT: usize = 200_000;
    let stairs: Vec<f64> = (0..COUNT).map(|index| (index / 500 * 7 % 5) as f64).collect();
    let seen = tensor(&with_noise(tensor(&stairs, device, dtype), 0.3), device, dtype);
    formula(Param::from_tensor(seen.clone()), move |signal| {
        let jumps = signal.clone().narrow(0, 1, COUNT - 1) - signal.clone().narrow(0, 0, COUNT - 1);
        (signal - seen.clone()).square().sum() * 0.5 + (jumps.square() + 1e-3).sqrt().sum()
    })
}

/// The sum of squares on simulated readings, over the logarithms of the parameters, since the peer
/// has no bounds to keep them positive.
fn ode_fit(
    model: fn(&[Tensor<1>], &Readings, Integrator) -> Tensor<1>,
    readings: Readings,
    truth: &[f64],
    start: &[f64],
    noise: f64,
) -> Problem {
    let (device, dtype) = (readings.times.device(), readings.times.dtype());
    let predict = move |parameters: Tensor<1>| {
        let copies: Vec<Tensor<1>> = (0..parameters.dims()[0])
            .map(|k| parameters.clone().narrow(0, k, 1).repeat_dim(0, readings.rows()))
            .collect();
        model(&copies, &readings, Integrator::runge_kutta_4(1.0 / 40.0))
    };
    let measured =
        tensor(&with_noise(predict(tensor(truth, &device, dtype)), noise), &device, dtype);
    formula(Param::from_tensor(tensor(start, &device, dtype).log()), move |logarithms| {
        (predict(logarithms.exp()) - measured.clone()).square().sum()
    })
}
