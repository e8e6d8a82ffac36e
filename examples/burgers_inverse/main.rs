//! Estimates both coefficients of Burgers' equation, `u_t + λ u u_x = ν u_xx`, from scattered
//! readings of `u` alone: no initial or boundary values are given.
//!
//! `cargo run --release --example burgers_inverse [-- --data FILE]`, with the columns `x`, `t` and `u`.

mod simulation;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Result, ensure};
use burn::module::{Module, Param};
use burn::tensor::{DType, Tensor};
use burn_ncg::jet::{Derivatives, Jet};
use burn_ncg::{ConjugateGradientConfig, Error};

use support::chart::{self, Chart};
use support::measurements::{Options, column, device};
use support::network::Network;
use support::point::{numbers, rms, with_gradients};
use support::rectangle::Rectangle;

const X: usize = 0;
const T: usize = 1;

/// The equation is imposed at the readings, and at this many further points.
const COLLOCATION_POINTS: usize = 700;
const EVALUATIONS: usize = 3500;

/// Above this share of `u_t`, the residual between the points shows that the estimates are poor.
const ACCEPTED_RESIDUAL: f64 = 0.02;

#[derive(Module, Debug)]
struct Burgers {
    network: Network,
    lambda: Param<Tensor<2>>,
    /// The logarithm keeps ν positive.
    log_nu: Param<Tensor<2>>,
}

impl Burgers {
    fn u(&self, domain: &Rectangle, points: Jet) -> Jet {
        self.network.forward_jet(domain.centred(points))
    }

    /// `u`, `u_t`, and the residual of the equation.
    fn fields(&self, domain: &Rectangle, points: Tensor<2>) -> Result<[Tensor<2>; 3], Error> {
        let u = self.u(domain, Derivatives::new().partial([T]).partial([X, X]).at(points));
        let (lambda, nu) = (self.lambda.val(), self.log_nu.val().exp());
        let residual =
            u.partial([T])? + lambda * u.value()? * u.partial([X])? - nu * u.partial([X, X])?;
        Ok([u.value()?, u.partial([T])?, residual])
    }
}

fn main() -> Result<()> {
    let options = Options::from_command_line();
    let given = options.columns(["x", "t", "u"])?;
    let is_simulated = given.is_none();
    let [x, t, u] = given.unwrap_or_else(simulation::readings);
    let domain = Rectangle::around(&x, &t)?;
    let (count, readings) = (u.len(), column(&u).unsqueeze_dim::<2>(1));
    let at_readings = Tensor::stack::<2>(vec![column(&x), column(&t)], 1);
    let points = Tensor::cat(vec![at_readings, domain.scattered(COLLOCATION_POINTS)], 0);

    let loss = |model: &Burgers| -> Result<Tensor<1>, Error> {
        let [u, _, residual] = model.fields(&domain, points.clone())?;
        let misfit = u.narrow(0, 0, count) - readings.clone();
        Ok(misfit.square().mean() + (residual * (0.3 * domain.length(T))).square().mean())
    };
    let start = Burgers {
        network: Network::new(&[2, 20, 20, 20, 1], &device(), DType::F64),
        lambda: Param::from_tensor(column(&[0.5]).unsqueeze()),
        log_nu: Param::from_tensor(column(&[0.2f64.ln()]).unsqueeze()),
    };
    loss(&start)?;
    let mut optimizer = ConjugateGradientConfig::new().with_evaluation_budget(EVALUATIONS).init();
    let (model, report) = optimizer.minimize(start, |model: Burgers| {
        with_gradients(&model, loss(&model).expect("it was computed at the start"))
    });
    ensure!(!report.stop.failed(), "{report}");

    let (model, grid) = (model.no_grad(), domain.grid());
    let [u, rate, residual] = model.fields(&domain, grid.clone())?;
    let share = rms(residual.clone()) / rms(rate);
    println!(
        "loss {:.1e} after {} evaluations; between the points the residual is {share:.1e} of u_t",
        report.loss, report.evaluations
    );
    println!("lambda = {:.8}", model.lambda.val().into_scalar::<f64>());
    println!("nu = {:.9}", model.log_nu.val().exp().into_scalar::<f64>());
    if share.is_nan() || share > ACCEPTED_RESIDUAL {
        eprintln!(
            "warning: the fitted field does not obey the equation, so do not trust these estimates"
        );
    }
    let error = if is_simulated {
        println!("true values: λ = {}, ν = {}", simulation::LAMBDA, simulation::NU);
        let exact: Vec<f64> =
            numbers(grid).chunks(2).map(|p| simulation::exact(p[X], p[T])).collect();
        ("Error of u", u.clone() - column(&exact).unsqueeze_dim(1))
    } else {
        ("Residual", residual)
    };
    let charts = [("u", u), error]
        .map(|(name, values)| Chart::field(name, ["x", "t"], domain.sides, &numbers(values)));
    chart::save(options.plot_path(), &charts, 2)
}
