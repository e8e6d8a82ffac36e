//! Exact data: the error on fresh points of `fit_network`, beside that of `minimize` in the same time.

use std::f64::consts::{PI, TAU};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use burn::module::Module;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::fit::{FitConfig, Term};
use burn_ncg::jet::{Derivatives, Jet};
use burn_ncg::{ConjugateGradientConfig, Error};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::inverse::matrix;
use crate::statistics::geometric_mean;
use crate::support::network::Network;
use crate::support::point::{rms, with_gradients};
use crate::support::rectangle::Rectangle;

/// The geometric mean is over the networks of up to so many weights.
const SMALL: usize = 1000;

const POINTS_PER_SIDE: usize = 40;

/// The left side of an equation for a field. Its right side is that of the true field.
type Operator = fn(&Jet) -> Result<Tensor<2>, Error>;

struct ExactProblem {
    name: &'static str,
    widths: &'static [usize],
    points: usize,
    seconds: f64,
    /// None for readings of the field itself.
    equation: Option<(Derivatives, Operator)>,
}

fn problems() -> Vec<ExactProblem> {
    let laplacian = || Derivatives::new().laplacian([0, 1]);
    let poisson = || Some::<(_, Operator)>((laplacian(), |u| u.laplacian([0, 1])));
    let helmholtz: Operator = |u| Ok(u.laplacian([0, 1])? + u.value()? * 9.0);
    let convection: Operator = |u| Ok(u.partial([1])? + u.partial([0])? * 2.0);
    let burgers: Operator =
        |u| Ok(u.partial([1])? + u.value()? * u.partial([0])? - u.partial([0, 0])? * 0.05);
    let by_both = || Derivatives::new().partial([0]).partial([1]);
    let problem = |name, widths, points, seconds, equation| ExactProblem {
        name,
        widths,
        points,
        seconds,
        equation,
    };
    vec![
        problem("Poisson", &[2, 20, 20, 1], 800, 5.0, poisson()),
        problem("convection", &[2, 24, 24, 1], 800, 5.0, Some((by_both(), convection))),
        problem("Helmholtz", &[2, 20, 20, 20, 1], 1000, 10.0, Some((laplacian(), helmholtz))),
        problem(
            "Burgers",
            &[2, 20, 20, 20, 1],
            1000,
            10.0,
            Some((by_both().partial([0, 0]), burgers)),
        ),
        problem("surface", &[2, 24, 24, 1], 1000, 5.0, None),
        problem("large surface", &[2, 34, 34, 1], 2000, 10.0, None),
        problem("large Poisson", &[2, 40, 40, 40, 1], 2000, 30.0, poisson()),
        problem("largest surface", &[2, 80, 80, 80, 1], 2000, 30.0, None),
        problem("largest Poisson", &[2, 98, 98, 98, 1], 2000, 60.0, poisson()),
    ]
}

/// A product of two waves and a bump, whose wave numbers, phases and place the seed draws.
fn draw_field(seed: u64) -> impl Fn(Jet) -> Jet {
    let mut rng = StdRng::seed_from_u64(!seed);
    let [waves, phases, centre] =
        [PI..3.0 * PI, 0.0..TAU, 0.2..0.8].map(|it| [(); 2].map(|()| rng.random_range(it.clone())));
    move |points| {
        let wave = |k: usize| (points.column(k) * waves[k] + phases[k]).sin();
        let square = |k: usize| (points.column(k) - centre[k]).powi(2);
        wave(0) * wave(1) + ((square(0) + square(1)) * -10.0).exp()
    }
}

fn forward(model: &Network, points: Jet) -> Jet {
    model.forward_jet(points * 2.0 - 1.0)
}

/// Our error, and the peer's.
fn contest(problem: &ExactProblem, seed: u64) -> Result<[f64; 2]> {
    let (truth, inner) = (draw_field(seed), Rectangle::UNIT.scattered(problem.points));
    let along = (0..POINTS_PER_SIDE).map(|k| k as f64 / POINTS_PER_SIDE as f64);
    let edge: Vec<f64> = along.flat_map(|s| [s, 0.0, 1.0, s, 1.0 - s, 1.0, 0.0, 1.0 - s]).collect();
    let edge = matrix(&edge, 4 * POINTS_PER_SIDE);
    let known =
        if problem.equation.is_some() { edge } else { Tensor::cat(vec![inner.clone(), edge], 0) };
    let values = truth(known.clone().into()).value()?;
    let predict = |model: &Network, points: Tensor<2>| forward(model, points.into()).value();
    let misfit = |model: &Network| Ok::<_, Error>(predict(model, known.clone())? - values.clone());
    // Both sides compute the source once, so ours is a condition, which is checked at no other points.
    let equation = problem.equation.as_ref().map(|(derivatives, operator)| {
        let inputs = derivatives.at(inner.clone());
        let source = operator(&truth(inputs.clone()));
        move |model: &Network| {
            Ok::<_, Error>(operator(&forward(model, inputs.clone()))? - source.clone()?)
        }
    });
    let start = || Network::seeded(problem.widths, &Device::flex().autodiff(), DType::F64, seed);

    let terms = match &equation {
        Some(equation) => {
            vec![Term::condition("boundary", misfit), Term::condition("equation", equation)]
        }
        None => vec![Term::readings("values", known.clone(), values.clone(), predict)],
    };
    let (began, budget) = (Instant::now(), Duration::from_secs_f64(problem.seconds));
    let config = FitConfig::new().with_time_budget(budget).with_evaluation_budget(usize::MAX);
    let (ours, fit) = config.fit_network(start(), &[], terms)?;

    // The peer also gets what our errors took after the deadline.
    let config = ConjugateGradientConfig::new()
        .with_time_budget(began.elapsed().max(budget))
        .with_iteration_budget(usize::MAX);
    let (theirs, report) = config.init().minimize(start(), |model: Network| {
        let of_equation = equation.iter().map(|equation| equation(&model));
        let parts =
            of_equation.chain([misfit(&model)]).map(|it| it.expect("the fit ran").square().mean());
        with_gradients(&model, parts.reduce(|sum, part| sum + part).expect("there is a misfit"))
    });
    let grid = Rectangle::UNIT.grid();
    let field = truth(grid.clone().into()).value()?;
    let error = |model: Network| {
        Ok::<_, Error>(
            rms(predict(&model.no_grad(), grid.clone())? - field.clone()) / rms(field.clone()),
        )
    };
    let (weights, ours, theirs) = (ours.num_params(), error(ours)?, error(theirs)?);
    println!(
        "{:18}{seed:6}{weights:9}{:9}{ours:10.1e}{:8}{theirs:10.1e}{:8}{:13.1}",
        problem.name,
        problem.seconds,
        fit.report.evaluations,
        report.evaluations,
        theirs / ours
    );
    Ok([ours, theirs])
}

pub fn run(seeds: Range<u64>, is_chosen: &dyn Fn(&str) -> bool) -> Result<()> {
    println!(
        "{:18}{:>6}{:>9}{:>9}{:>18}{:>18}{:>13}",
        "", "seed", "weights", "seconds", "ours, evaluations", "minimize", "times lower"
    );
    let (mut of_small, mut worst) = (Vec::new(), f64::INFINITY);
    for problem in problems().iter().filter(|it| is_chosen(it.name)) {
        let weights: usize = problem.widths.windows(2).map(|pair| (pair[0] + 1) * pair[1]).sum();
        for seed in seeds.clone() {
            let [ours, theirs] = contest(problem, seed)?;
            worst = worst.min(theirs / ours);
            of_small.extend((weights <= SMALL).then_some(theirs / ours));
        }
    }
    println!(
        "up to {SMALL} weights: {:.1} times lower; at worst, of any size: {worst:.2}",
        geometric_mean(of_small)
    );
    Ok(())
}
