//! Inverse problems whose true coefficients are known. A seed draws the places of the readings, their noise, and
//! the network's first weights.

use std::f64::consts::{PI, TAU};

use burn::module::{Module, Param};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::Error;
use burn_ncg::fit::Term;
use burn_ncg::jet::{Derivatives, Jet};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::support::network::Network;
use crate::support::point::tensor;
use crate::support::rectangle::Rectangle;

#[allow(dead_code)]
#[path = "../../examples/burgers_inverse/simulation.rs"]
pub mod burgers;

#[derive(Module, Debug)]
pub struct Field {
    pub network: Network,
    pub coefficients: Param<Tensor<2>>,
}

pub struct InverseProblem {
    pub name: &'static str,
    pub domain: Rectangle,
    pub widths: &'static [usize],
    pub truth: &'static [f64],
    pub start: &'static [f64],
    pub readings: usize,
    pub noise: f64,
    pub points: usize,
    /// The outputs that are measured, which are the first ones.
    pub exact: fn(f64, f64) -> Vec<f64>,
    pub derivatives: fn() -> Derivatives,
    /// From the outputs and the coefficients.
    pub residual: fn(&Jet, &[Tensor<2>]) -> Result<Tensor<2>, Error>,
}

/// `u_t + λ u u_x = ν u_xx`, for λ and ln ν.
pub const BURGERS: InverseProblem = InverseProblem {
    name: "Burgers",
    domain: Rectangle { sides: [[-1.0, 1.0], [0.0, 1.0]] },
    widths: &[2, 14, 14, 1],
    truth: &[burgers::LAMBDA, -2.995_732_273_553_991],
    start: &[0.5, -1.6],
    readings: 300,
    noise: 0.02,
    points: 600,
    exact: |x, t| vec![burgers::exact(x, t)],
    derivatives: || Derivatives::new().partial([1]).partial([0, 0]),
    residual: |u, c| {
        Ok(u.partial([1])? + c[0].clone() * u.value()? * u.partial([0])?
            - c[1].clone().exp() * u.partial([0, 0])?)
    },
};

/// Steady Navier–Stokes behind a grid, for the Reynolds number. The pressure is not measured.
pub const KOVASZNAY: InverseProblem = InverseProblem {
    name: "Kovasznay",
    domain: Rectangle { sides: [[-0.5, 1.0], [-0.5, 0.5]] },
    widths: &[2, 16, 16, 3],
    truth: &[20.0],
    start: &[5.0],
    readings: 150,
    noise: 0.02,
    points: 300,
    exact: |x, y| {
        let rate = 10.0 - (100.0 + 4.0 * PI * PI).sqrt();
        let (decay, (sin, cos)) = ((rate * x).exp(), (TAU * y).sin_cos());
        vec![1.0 - decay * cos, rate / TAU * decay * sin]
    },
    derivatives: || Derivatives::new().laplacian([0, 1]),
    residual: |fields, c| {
        let [u, v, p] = [0, 1, 2].map(|output| fields.column(output));
        let momentum = |own: &Jet, axis: usize| -> Result<Tensor<2>, Error> {
            let advection = u.value()? * own.partial([0])? + v.value()? * own.partial([1])?;
            Ok(advection + p.partial([axis])? - own.laplacian([0, 1])? / c[0].clone())
        };
        let continuity = u.partial([0])? + v.partial([1])?;
        Ok(Tensor::cat(vec![momentum(&u, 0)?, momentum(&v, 1)?, continuity], 1))
    },
};

/// Ablowitz and Zeppetella's front of `u_t = D u_xx + r u (1 − u)`, for D and r.
pub const FISHER: InverseProblem = InverseProblem {
    name: "Fisher–KPP",
    domain: Rectangle { sides: [[-2.0, 5.0], [0.0, 1.5]] },
    widths: &[2, 28, 28, 28, 1],
    truth: &[0.125, 3.0],
    start: &[1.0, 1.0],
    readings: 250,
    noise: 0.01,
    points: 400,
    exact: |x, t| vec![(1.0 + (2.0 * x - 2.5 * t).exp()).powi(-2)],
    derivatives: || Derivatives::new().partial([1]).partial([0, 0]),
    residual: |u, c| {
        let growth = u.value()? * (-u.value()? + 1.0);
        Ok(u.partial([1])? - c[0].clone() * u.partial([0, 0])? - c[1].clone() * growth)
    },
};

pub fn matrix(values: &[f64], rows: usize) -> Tensor<2> {
    tensor(values, &Device::flex().autodiff(), DType::F64).reshape([rows, values.len() / rows])
}

impl InverseProblem {
    pub fn model(&self, seed: u64) -> Field {
        let network = Network::seeded(self.widths, &Device::flex().autodiff(), DType::F64, seed);
        Field { network, coefficients: Param::from_tensor(matrix(self.start, 1)) }
    }

    /// The points, and the readings there.
    pub fn draw(&self, seed: u64) -> [Tensor<2>; 2] {
        let (mut rng, mut points, mut values) =
            (StdRng::seed_from_u64(!seed), Vec::new(), Vec::new());
        for _ in 0..self.readings {
            let [x, y] = self.domain.sides.map(|[low, high]| rng.random_range(low..high));
            points.extend([x, y]);
            let noisy = |value: f64| value + self.noise * rng.sample::<f64, _>(StandardNormal);
            values.extend((self.exact)(x, y).into_iter().map(noisy));
        }
        [points, values].map(|it| matrix(&it, self.readings))
    }

    pub fn predict(&self, model: &Field, points: Tensor<2>) -> Result<Tensor<2>, Error> {
        let outputs = model.network.forward_jet(self.domain.centred(points.into()));
        outputs.columns(0..(self.exact)(0.0, 0.0).len()).value()
    }

    pub fn equation(&self, model: &Field, points: Tensor<2>) -> Result<Tensor<2>, Error> {
        let inputs = self.domain.centred((self.derivatives)().at(points));
        (self.residual)(&model.network.forward_jet(inputs), &model.coefficients.val().split(1, 1))
    }

    pub fn terms(&self, seed: u64) -> [Term<'_, Field>; 2] {
        let [points, values] = self.draw(seed);
        [
            Term::readings("readings", points, values, |model, at| self.predict(model, at)),
            Term::equation("equation", self.domain.scattered(self.points), |model, at| {
                self.equation(model, at)
            }),
        ]
    }
}
