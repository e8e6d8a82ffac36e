//! Estimates both coefficients of Burgers' equation, `u_t + λ u u_x = ν u_xx`, with their errors, from scattered
//! readings of `u` alone: no initial or boundary values are given.
//!
//! `cargo run --release --example burgers_inverse [-- --data FILE]`, with the columns `x`, `t` and `u`.

mod simulation;
#[path = "../support/mod.rs"]
mod support;

use anyhow::Result;
use burn::module::{Module, Param};
use burn::tensor::{DType, Tensor};
use burn_ncg::Error;
use burn_ncg::fit::{FitConfig, Term};
use burn_ncg::jet::{Derivatives, Jet};
use clap::Parser;

use support::chart::{self, Chart};
use support::measurements::{Options, column, device, with_noise};
use support::network::Network;
use support::point::{numbers, rms};
use support::rectangle::Rectangle;

/// The system's allocator can double the time of a loss.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const X: usize = 0;
const T: usize = 1;

const COLLOCATION_POINTS: usize = 1200;

/// A fit of noisy readings ends by itself well before this. One of exact readings would go on improving.
const EVALUATIONS: usize = 2000;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    /// The standard deviation of the noise on simulated readings
    #[arg(long, default_value_t = 0.0, conflicts_with = "data")]
    noise: f64,
}

#[derive(Module, Debug)]
struct Burgers {
    network: Network,
    lambda: Param<Tensor<2>>,
    /// The logarithm keeps ν positive.
    log_nu: Param<Tensor<2>>,
}

fn main() -> Result<()> {
    let Arguments { options, noise } = Arguments::parse();
    let given = options.columns(["x", "t", "u"])?;
    let is_simulated = given.is_none();
    let [x, t, u] = given.unwrap_or_else(simulation::readings);
    let measured = column(&with_noise(column(&u), noise)).unsqueeze_dim::<2>(1);
    let at_readings = Tensor::stack::<2>(vec![column(&x), column(&t)], 1);

    // The network sees inputs and outputs of about 1, whatever the units of the file.
    let (domain, size) = (Rectangle::around(&x, &t)?, rms(measured.clone()));
    let field = |model: &Burgers, at: Jet| model.network.forward_jet(domain.centred(at)) * size;
    let predict = |model: &Burgers, at: Tensor<2>| field(model, at.into()).value();
    let equation = |model: &Burgers, at: Tensor<2>| -> Result<Tensor<2>, Error> {
        let u = field(model, Derivatives::new().partial([T]).partial([X, X]).at(at));
        let (lambda, nu) = (model.lambda.val(), model.log_nu.val().exp());
        Ok(u.partial([T])? + lambda * u.value()? * u.partial([X])? - nu * u.partial([X, X])?)
    };

    let speed = domain.length(X) / domain.length(T);
    let start = Burgers {
        network: Network::new(&[2, 20, 20, 20, 1], &device(), DType::F64),
        lambda: Param::from_tensor(column(&[0.15 * speed / size]).unsqueeze()),
        log_nu: Param::from_tensor(column(&[(0.05 * speed * domain.length(X)).ln()]).unsqueeze()),
    };
    let terms = [
        Term::readings("u", at_readings, measured, predict),
        Term::equation("Burgers", domain.scattered(COLLOCATION_POINTS), equation),
    ];
    let config = FitConfig::new().with_evaluation_budget(EVALUATIONS);
    let (model, fit) = config.fit_network(start, &["lambda", "log_nu"], terms)?;

    println!("{fit}\n");
    let [lambda, log_nu] = [0, 1].map(|k| &fit.parameters[k]);
    let nu = log_nu.value.exp();
    println!("lambda = {:.9} ± {:.1e}", lambda.value, lambda.std_error.unwrap_or(f64::NAN));
    println!("nu = {nu:.10} ± {:.1e}", nu * log_nu.std_error.unwrap_or(f64::NAN));

    let grid = domain.grid();
    let band = fit.band_network(&model, |model| predict(model, grid.clone()))?;
    let mut maps = vec![("u", band.values.clone()), ("Its standard error", band.std_errors)];
    if is_simulated {
        println!("true values: λ = {}, ν = {}", simulation::LAMBDA, simulation::NU);
        let exact = numbers(grid.clone())
            .chunks(2)
            .map(|p| simulation::exact(p[X], p[T]))
            .collect::<Vec<_>>();
        maps.push((
            "Its true error",
            band.values.iter().zip(exact).map(|(u, exact)| u - exact).collect(),
        ));
    }
    maps.push(("Residual", numbers(equation(&model.no_grad(), grid)?)));
    let chart =
        |(name, values): &(&str, Vec<f64>)| Chart::field(name, ["x", "t"], domain.sides, values);
    chart::save(options.plot_path(), &maps.iter().map(chart).collect::<Vec<_>>(), 2)
}
