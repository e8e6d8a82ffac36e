//! Fits of networks to readings and equations.

use std::f64::consts::{PI, TAU};

use burn::nn::Linear;
use burn_ncg::fit::{Fit, FitConfig, JacobianSource, Sigma, Status, Term};
use burn_ncg::jet::{Derivatives, Jet};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::common::*;
use crate::inverse::{BURGERS, FISHER, InverseProblem};
use crate::support::network::Network;

#[derive(Module, Debug)]
struct Field {
    network: Network,
    c: Param<Tensor<2>>,
}

/// `u′ = −k u` with `u = 2 exp(−1.5 t)`, whose fit by the closed form gives the right errors.
struct Decay {
    setup: Setup,
    times: Vec<f64>,
    values: Vec<f64>,
    widths: Vec<usize>,
    points: usize,
}

const NOISE: f64 = 0.02;

fn column(setup: &Setup, values: &[f64]) -> Tensor<2> {
    setup.tensor(values).unsqueeze_dim(1)
}

fn even(count: usize) -> Vec<f64> {
    crate::support::span(&[0.0, 1.0], count)
}

fn noisy(values: impl Iterator<Item = f64>, sigma: f64, seed: u64) -> Vec<f64> {
    let mut rng = StdRng::seed_from_u64(seed);
    values.map(|value| value + sigma * rng.sample::<f64, _>(StandardNormal)).collect()
}

fn u(model: &Field, at: Jet) -> Jet {
    model.network.forward_jet(at * 2.0 - 1.0)
}

fn predict(model: &Field, at: Tensor<2>) -> Result<Tensor<2>, Error> {
    u(model, at.into()).value()
}

/// The residual for a rate that is this function of the coefficients.
fn decay(
    rate: impl Fn(Tensor<2>) -> Tensor<2>,
) -> impl Fn(&Field, Tensor<2>) -> Result<Tensor<2>, Error> {
    move |model, at| {
        let u = u(model, Derivatives::new().partial([0]).at(at));
        Ok(u.partial([0])? + rate(model.c.val()) * u.value()?)
    }
}

impl Decay {
    fn new() -> Self {
        let times = even(60);
        let values = noisy(times.iter().map(|t| 2.0 * (-1.5 * t).exp()), NOISE, 1);
        Self { setup: Setup::double(), times, values, widths: vec![1, 8, 1], points: 50 }
    }

    fn model(&self, start: &[f64]) -> Field {
        let network = Network::new(&self.widths, &self.setup.device, self.setup.dtype);
        Field { network, c: Param::from_tensor(self.setup.tensor(start).unsqueeze()) }
    }

    fn readings(&self) -> Term<'static, Field> {
        let [times, values] = [&self.times, &self.values].map(|it| column(&self.setup, it));
        Term::readings("u", times, values, predict)
    }

    fn equation<'a>(
        &self,
        residual: impl Fn(&Field, Tensor<2>) -> Result<Tensor<2>, Error> + 'a,
    ) -> Term<'a, Field> {
        Term::equation("decay", column(&self.setup, &even(self.points)), residual)
    }

    fn fit_terms(
        &self,
        config: &FitConfig,
        start: &[f64],
        terms: Vec<Term<Field>>,
    ) -> (Field, Fit) {
        let (model, fit) = config.fit_network(self.model(start), &["c"], terms).unwrap();
        println!("{fit}\n");
        (model, fit)
    }

    fn fit(&self, config: &FitConfig) -> (Field, Fit) {
        self.fit_terms(config, &[0.5], vec![self.readings(), self.equation(decay(|k| k))])
    }

    fn closed_form(&self, config: &FitConfig) -> Fit {
        let [t, y] = [&self.times, &self.values].map(|it| Setup::double().tensor(it));
        let residuals =
            |p: &[Tensor<1>]| p[1].clone() * (-p[0].clone() * t.clone()).exp() - y.clone();
        config
            .fit_rows(&[("c", 1.0), ("a", 1.0)], self.times.len(), &t.device(), residuals)
            .unwrap()
    }
}

/// The same value to a fifth of the error, and the same error and interval to 5%.
#[track_caller]
fn assert_agrees(fit: &Fit, exact: &Fit) {
    assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
    let [own, other] = [fit, exact].map(|it| &it.parameters[0]);
    let error = other.std_error.unwrap();
    let [width, exact_width] = [own, other].map(|it| it.interval.unwrap()[1] - it.value);
    assert!((own.value - other.value).abs() < 0.2 * error, "{fit}\n{exact}");
    assert!((own.std_error.unwrap() / error - 1.0).abs() < 0.05, "{fit}\n{exact}");
    assert!((width / exact_width - 1.0).abs() < 0.05, "{fit}\n{exact}");
}

#[track_caller]
fn assert_warns(fit: &Fit, words: &str) {
    assert!(fit.warnings.iter().any(|it| it.contains(words)), "no {words:?} in\n{fit}");
}

#[test]
fn a_rate_and_its_band_are_those_of_the_closed_form_on_every_backend() {
    let exact = Decay::new().closed_form(&FitConfig::new());
    let t = Setup::double().tensor(&even(5));
    let curve = |p: &[Tensor<1>]| p[1].clone() * (-p[0].clone() * t.clone()).exp();
    let exact_band = exact.band_rows(5, &t.device(), curve).unwrap();
    // With more rows than weights, and with fewer.
    for widths in [vec![1, 8, 1], vec![1, 48, 48, 1]] {
        for setup in Setup::all() {
            let problem = Decay { setup, widths: widths.clone(), ..Decay::new() };
            let (model, fit) = problem.fit(&FitConfig::new());
            assert_agrees(&fit, &exact);
            assert!(fit.notes.is_empty() && fit.parameters.len() == 1, "{fit}");
            assert_eq!(
                numbers(model.c.val()),
                fit.values()
                    .iter()
                    .map(|it| numbers(problem.setup.tensor(&[*it]))[0])
                    .collect::<Vec<_>>()
            );
            let band =
                fit.band_network(&model, |m| predict(m, column(&problem.setup, &even(5)))).unwrap();
            for k in 0..5 {
                let error = exact_band.std_errors[k];
                assert!((band.values[k] - exact_band.values[k]).abs() < 0.3 * error, "{band:?}");
                assert!(
                    (0.95..1.25).contains(&(band.std_errors[k] / error)),
                    "{band:?} {exact_band:?}"
                );
            }
            let width = |band: &fit::Band| band.measurement()[2][1] - band.values[2];
            assert!((width(&band) / width(&exact_band) - 1.0).abs() < 0.03);
        }
    }
}

#[test]
fn known_errors_priors_and_missing_readings_mean_what_they_do_in_other_fits() {
    let problem = Decay::new();
    let fit = |config: &FitConfig, readings| {
        problem.fit_terms(config, &[0.5], vec![problem.equation(decay(|k| k)), readings]).1
    };
    let (plain, sigmas) = (FitConfig::new(), problem.times.iter().map(|t| NOISE * (0.8 + 0.5 * t)));
    for sigma in [
        Sigma::Absolute(sigmas.clone().collect()),
        Sigma::Relative(sigmas.map(|it| 7.0 * it).collect()),
    ] {
        let own = fit(&plain, problem.readings().with_sigmas(sigma.clone()));
        let exact = problem.closed_form(&plain.clone().with_sigma(sigma));
        assert_agrees(&own, &exact);
        assert_eq!(own.p_value.is_some(), exact.p_value.is_some());
    }
    let with_prior = FitConfig::new().with_prior("c", 1.5, 0.01).with_level(0.68);
    assert_agrees(&fit(&with_prior, problem.readings()), &problem.closed_form(&with_prior));

    let mut gaps = Decay::new();
    gaps.values.iter_mut().step_by(3).for_each(|value| *value = f64::NAN);
    let missing = plain.clone().with_missing(gaps.values.iter().map(|it| it.is_nan()).collect());
    let own = gaps.fit(&plain).1;
    assert_agrees(&own, &problem.closed_form(&missing));
    assert_eq!(own.rows_used, 40);
    assert_warns(&fit(&plain, problem.readings().with_sigma(0.5 * NOISE)), "scatter more than");
}

#[test]
fn the_units_of_an_equation_and_of_a_coefficient_do_not_matter() {
    let problem = Decay::new();
    let exact = problem.closed_form(&FitConfig::new());
    for (of_equation, of_rate) in [(1e6, 1.0), (1e-6, 1e4), (1.0, 1e-5)] {
        let residual = decay(|k| k * of_rate);
        let scaled = problem.equation(|model, at| Ok(residual(model, at)? * of_equation));
        let mut fit = problem
            .fit_terms(&FitConfig::new(), &[0.5 / of_rate], vec![problem.readings(), scaled])
            .1;
        let own = &mut fit.parameters[0];
        (own.value, own.std_error) = (own.value * of_rate, own.std_error.map(|it| it * of_rate));
        own.interval = own.interval.map(|ends| ends.map(|it| it * of_rate));
        assert_agrees(&fit, &exact);
    }
}

#[test]
fn the_order_and_the_unit_of_the_readings_do_not_matter() {
    let (mut problem, config) = (Decay::new(), FitConfig::new());
    let first = problem.fit(&config).1;
    problem.times.reverse();
    problem.values.reverse();
    for unit in [1e-7, 1e5] {
        let [times, values] =
            [&problem.times, &problem.values].map(|it| column(&problem.setup, it));
        let readings =
            Term::readings("u", times, values * unit, |model, at| Ok(predict(model, at)? * unit));
        let fit =
            problem.fit_terms(&config, &[0.5], vec![problem.equation(decay(|k| k)), readings]).1;
        assert_agrees(&fit, &first);
        assert_close(&[fit.noise[0].scale.unwrap()], &[unit * first.noise[0].scale.unwrap()], 0.01);
    }
}

#[test]
fn given_weights_are_kept() {
    let problem = Decay::new();
    let terms = vec![
        problem.readings().with_sigma(NOISE),
        problem.equation(decay(|k| k)).with_sigma(0.004),
    ];
    let fit = problem.fit_terms(&FitConfig::new().with_weight_std(2.0), &[0.5], terms).1;
    assert_agrees(
        &fit,
        &problem.closed_form(&FitConfig::new().with_sigma(Sigma::Absolute(vec![NOISE; 60]))),
    );
    let network = fit.network.unwrap();
    assert_close(&[network.terms[0].sigma, network.terms[1].sigma], &[NOISE, 0.004], 1e-12);
    assert_eq!((network.weights, network.weight_std), (25, Some(2.0)));
}

#[test]
fn bounds_fixed_parameters_and_frozen_layers_hold() {
    let problem = Decay::new();
    let bounded = problem.fit(&FitConfig::new().with_bounds(Bounds::new().with("c", ..=1.49))).1;
    assert_eq!((bounded.values()[0], bounded.parameters[0].status), (1.49, Status::AtUpperBound));
    assert_warns(&bounded, "on a bound");

    let exact = problem.closed_form(&FitConfig::new());
    let sum = || {
        vec![
            problem.readings(),
            problem.equation(decay(|c| c.clone().narrow(1, 0, 1) * c.narrow(1, 1, 1))),
        ]
    };
    let fixed = problem.fit_terms(&FitConfig::new().with_fixed("c[1]"), &[0.5, 1.0], sum()).1;
    assert_agrees(&fixed, &exact);
    assert_eq!((fixed.values()[1], fixed.parameters[1].status), (1.0, Status::Fixed));

    let mut start = Decay { widths: vec![1, 12, 12, 1], ..Decay::new() }.model(&[0.5]);
    start.network.layers[0] = start.network.layers[0].clone().no_grad();
    let config = FitConfig::new().with_bounds(Bounds::new().with("network.layers.1", -0.4..=0.4));
    let terms = [problem.readings(), problem.equation(decay(|k| k))];
    let (model, fit) = config.fit_network(start.clone(), &["c"], terms).unwrap();
    assert_agrees(&fit, &exact);
    let weights = |model: &Field, layer: usize| numbers(model.network.layers[layer].weight.val());
    assert_eq!(weights(&model, 0), weights(&start, 0));
    assert!(
        weights(&model, 1).iter().all(|it| it.abs() <= 0.4) && !fit.report.active_bounds.is_empty()
    );
}

#[test]
fn rows_that_mix_and_layers_outside_jets_are_noticed_and_give_the_same_fit() {
    let problem = Decay::new();
    let exact = problem.closed_form(&FitConfig::new());
    // The trapezoid rule, in which each point serves two rows.
    let times = column(&problem.setup, &even(60));
    let differences = Term::condition("steps", |model: &Field| {
        let u = predict(model, times.clone())?;
        let (before, after) = (u.clone().narrow(0, 0, 59), u.narrow(0, 1, 59));
        Ok((after.clone() - before.clone()) * 59.0 + model.c.val() * (after + before) * 0.5)
    });
    let fit = problem.fit_terms(&FitConfig::new(), &[0.5], vec![problem.readings(), differences]).1;
    assert_agrees(&fit, &exact);
    assert!(fit.notes[0].contains("\"steps\"") && fit.notes[0].contains("share points"), "{fit}");

    let wide = Decay { widths: vec![1, 12, 12, 1], ..Decay::new() };
    let plain = |model: &Field, at: Tensor<2>| Ok(model.network.forward(at * 2.0 - 1.0));
    let readings = Term::readings("u", times.clone(), column(&wide.setup, &wide.values), plain);
    let (model, fit) =
        wide.fit_terms(&FitConfig::new(), &[0.5], vec![readings, wide.equation(decay(|k| k))]);
    assert_agrees(&fit, &exact);
    assert!(fit.notes[0].contains("no `Jet::linear`"), "{fit}");
    let by_jets = fit.band_network(&model, |model| predict(model, times.clone())).unwrap();
    let by_tensors =
        fit.band(&model, |model| plain(model, times.clone()).unwrap().squeeze_dim(1)).unwrap();
    let ratios: Vec<f64> =
        by_jets.std_errors.iter().zip(&by_tensors.std_errors).map(|(a, b)| a / b).collect();
    assert_close(&ratios, &[1.0; 60], 1e-4);
}

/// `−u″ + u = (1 + 4π²) sin 2πx` with periodic ends, and no readings.
#[test]
fn periodic_and_integral_conditions_need_no_fallback() {
    let setup = Setup::double();
    let field = |model: &Network, at: &[f64]| {
        model.forward_jet(Derivatives::new().partial([0]).at(column(&setup, at)) * 2.0 - 1.0)
    };
    let equation = Term::equation("equation", column(&setup, &even(60)), |model: &Network, at| {
        let u = model.forward_jet(Derivatives::new().partial([0, 0]).at(at.clone()) * 2.0 - 1.0);
        Ok(u.value()? - u.partial([0, 0])? - (at * TAU).sin() * (1.0 + TAU * TAU))
    });
    let periodic = Term::condition("ends", |model: &Network| {
        let ends = field(model, &[0.0, 1.0]);
        let both = Tensor::cat(vec![ends.value()?, ends.partial([0])?], 1);
        Ok(both.clone().narrow(0, 0, 1) - both.narrow(0, 1, 1))
    });
    let mean = Term::condition("mean", |model: &Network| {
        Ok(field(model, &even(41)[1..]).value()?.mean_dim(0))
    });
    let start = Network::new(&[1, 12, 12, 1], &setup.device, setup.dtype);
    let config = FitConfig::new().with_evaluation_budget(1500);
    let (model, fit) = config.fit_network(start, &[], [equation, periodic, mean]).unwrap();
    println!("{fit}");
    assert!(fit.notes.is_empty() && fit.warnings.is_empty(), "{fit}");
    let exact = (column(&setup, &even(17)) * TAU).sin();
    assert!(rms(field(&model.no_grad(), &even(17)).value().unwrap() - exact) < 1e-6, "{fit}");
}

#[test]
fn what_the_data_do_not_determine_is_named() {
    let (problem, config) = (Decay::new(), FitConfig::new());
    let fit = |start: &[f64], rate: fn(Tensor<2>) -> Tensor<2>| {
        problem.fit_terms(&config, start, vec![problem.readings(), problem.equation(decay(rate))]).1
    };
    let sum = fit(&[0.5, 0.2], |c| c.sum_dim(1));
    assert_warns(&sum, "c[0], c[1]: cannot be told apart");
    assert!(sum.parameters.iter().all(|it| it.std_error.is_none()));
    let unused = fit(&[0.5, 0.2], |c| c.narrow(1, 0, 1));
    assert_warns(&unused, "c[1]: no effect");
    assert!(!unused.converged());

    // The rate cannot reach 1.5, so its parameter runs to infinity.
    let runaway = fit(&[1.0], |c| -(-c).exp() + 1.45);
    assert_warns(&runaway, "c: has run away");
    assert!(!runaway.converged());

    // A gain that the network can take up.
    let [times, values] = [&problem.times, &problem.values].map(|it| column(&problem.setup, it));
    let scaled = Term::readings("u", times, values, |model: &Field, at| {
        Ok(predict(model, at)? * model.c.val())
    });
    let gain = problem
        .fit_terms(&config, &[1.0], vec![scaled, problem.equation(decay(|c| c * 0.0 + 1.5))])
        .1;
    assert_warns(&gain, "c: ");
}

#[test]
fn a_start_far_out_on_a_hyperbola_does_not_jump_its_pole() {
    let problem = Decay::new();
    let terms = vec![problem.readings(), problem.equation(decay(Tensor::recip))];
    let fit = problem.fit_terms(&FitConfig::new(), &[30.0], terms).1;
    let exact = &problem.closed_form(&FitConfig::new()).parameters[0];
    assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
    assert!(
        (fit.values()[0].recip() - exact.value).abs() < 0.2 * exact.std_error.unwrap(),
        "{fit}"
    );
}

#[test]
fn the_bias_of_a_network_that_is_too_stiff_is_warned_of_and_widens_the_error() {
    let fit = |widths| {
        let problem = InverseProblem { widths, ..BURGERS };
        FitConfig::new()
            .fit_network(problem.model(0), &["coefficients"], problem.terms(0))
            .unwrap()
            .1
    };
    let (stiff, supple) = (fit(&[2, 6, 6, 1]), fit(BURGERS.widths));
    assert_warns(&stiff, "coefficients[0]: the network is too stiff");
    assert!(supple.warnings.is_empty(), "{supple}");
    let bias = (stiff.values()[0] - supple.values()[0]).abs();
    let [own, noise] = [&stiff, &supple].map(|it| it.parameters[0].std_error.unwrap());
    assert!(bias > 2.0 * noise && bias < 2.0 * own, "{stiff}\n{supple}");
}

#[test]
fn a_wrong_equation_and_too_few_points_are_warned_of() {
    let times = even(200);
    let values = noisy(times.iter().map(|t| 2.0 / (1.0 + 3.0 * t)), NOISE, 2);
    let other_law = Decay { times, values, ..Decay::new() };
    assert_warns(&other_law.fit(&FitConfig::new()).1, "u: neighbouring residuals follow a pattern");
    let sparse = Decay { points: 3, widths: vec![1, 16, 16, 1], ..other_law };
    assert_warns(&sparse.fit(&FitConfig::new()).1, "decay: the equation fails between its points");

    let problem = Decay::new();
    let impossible = Term::condition("square", |model: &Field| {
        Ok(predict(model, column(&problem.setup, &[0.5]))?.square() + 1.0)
    });
    let terms = vec![problem.readings(), problem.equation(decay(|k| k)), impossible];
    assert_warns(
        &problem.fit_terms(&FitConfig::new(), &[0.5], terms).1,
        "square: the network does not meet",
    );
}

#[test]
fn budgets_end_a_fit_with_the_best_so_far() {
    let problem = Decay::new();
    for budget in [1, 50, 101, 130] {
        let (model, fit) = problem.fit(&FitConfig::new().with_evaluation_budget(budget));
        assert!(!fit.converged() && fit.report.stop == Stop::EvaluationLimit, "{fit}");
        assert!(fit.report.evaluations <= budget && numbers(model.c.val())[0].is_finite(), "{fit}");
    }
    let interrupted =
        problem.fit(&FitConfig::new().with_interrupt(std::sync::Arc::new(true.into()))).1;
    assert_eq!((interrupted.report.stop, interrupted.values()), (Stop::Interrupted, vec![0.5]));

    let (model, small) =
        problem.fit(&FitConfig::new().with_jacobian_bytes(1000).with_evaluation_budget(1500));
    assert_warns(&small, "they need 1 MiB: raise `with_jacobian_bytes`");
    assert!((small.values()[0] - 1.5).abs() < 0.1 && small.parameters[0].std_error.is_none());
    let band = small.band_network(&model, |m| predict(m, column(&problem.setup, &[0.0]))).unwrap();
    assert!(
        (band.values[0] - 2.0).abs() < 0.1
            && band.std_errors[0].is_nan()
            && !band.warnings.is_empty()
    );
}

#[test]
fn the_thread_count_changes_no_bit() {
    let on = |threads: usize| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| {
            Decay { widths: vec![1, 12, 12, 1], points: 300, ..Decay::new() }
                .fit(&FitConfig::new())
                .1
        })
    };
    assert_eq!(on(1), on(3));
}

#[test]
fn bad_terms_and_settings_are_refused_by_name() {
    let problem = Decay::new();
    let refused = |config: FitConfig, names: &[&str], terms: Vec<Term<Field>>, words: &str| {
        let fault =
            config.fit_network(problem.model(&[0.5]), names, terms).unwrap_err().to_string();
        assert!(fault.contains(words), "{fault}");
    };
    let (plain, at) = (FitConfig::new, |values: &[f64]| column(&problem.setup, values));
    let term = |term, words| refused(plain(), &["c"], vec![term], words);
    refused(plain(), &["c"], vec![], "no term");
    refused(plain(), &["k"], vec![problem.readings()], "no trainable parameter \"k\"");
    refused(plain(), &["c", "c"], vec![problem.readings()], "named twice");
    refused(plain(), &["c", "network"], vec![problem.readings()], "leaves no network");
    refused(
        plain(),
        &[],
        vec![problem.readings(), problem.readings()],
        "two terms are named \"u\"",
    );
    refused(plain().with_prior("c", 0.0, 1.0), &[], vec![problem.readings()], "name it");
    refused(plain().with_profiles(true), &[], vec![problem.readings()], "`with_profiles`");
    refused(plain().with_loss(fit::Loss::Huber(1.0)), &[], vec![problem.readings()], "`with_loss`");
    refused(
        plain().with_weight_std(0.0),
        &[],
        vec![problem.readings()],
        "`weight_std` must be above 0",
    );
    let random = |model: &Field, at: Tensor<2>| {
        predict(model, at.random_like(burn::tensor::Distribution::Default))
    };
    term(problem.equation(random), "other values a second time");
    term(problem.readings().with_sigma(0.0), "σ is 0 at row index 0");
    term(problem.readings().with_sigmas(Sigma::Absolute(vec![1.0; 7])), "60 values, but 7 σ");
    term(
        Term::readings("v", at(&[0.0, 1.0]), at(&[1.0]), predict),
        "in the term \"v\": the predictions have the shape [2, 1]",
    );
    term(Term::readings("v", at(&[0.0]), at(&[f64::NAN]), predict), "is missing");
    term(Term::readings("v", at(&[0.0]), at(&[f64::INFINITY]), predict), "is inf");
    term(
        Term::readings("v", at(&[0.0, f64::NAN]), at(&[1.0, 1.0]), predict),
        "row index 1 of column 0 is NaN",
    );
    term(
        Term::equation("e", at(&[0.0]), |model: &Field, at| u(model, at.into()).partial([0])),
        "in the term \"e\": `partial([0])` was not carried",
    );
    term(
        Term::equation("e", at(&[0.0]), |_: &Field, at| Ok(at)),
        "in the term \"e\": the residuals have no gradient",
    );
}

#[test]
fn a_stored_fit_keeps_its_errors_and_says_that_its_bands_have_none() {
    let problem = Decay::new();
    let (model, fit) = problem.fit(&FitConfig::new());
    let stored: Fit = serde_json::from_str(&serde_json::to_string(&fit).unwrap()).unwrap();
    assert_eq!(stored, fit);
    let band = stored.band_network(&model, |m| predict(m, column(&problem.setup, &[0.0]))).unwrap();
    assert!(band.std_errors[0].is_nan() && band.warnings[0].contains("stored"));
    let other = problem.model(&[0.5]);
    assert!(fit.band_network(&other, |m| predict(m, column(&problem.setup, &[0.0]))).is_err());

    let old: Fit =
        serde_json::from_str(&std::fs::read_to_string(fixture("fit-v1-network.json")).unwrap())
            .unwrap();
    assert_agrees(&old, &problem.closed_form(&FitConfig::new()));
    let half_life = old.band_rows(1, &problem.setup.device, |p| p[0].clone().recip()).unwrap();
    assert_close(
        &[half_life.std_errors[0] * old.values()[0].powi(2)],
        &[old.parameters[0].std_error.unwrap()],
        1e-9,
    );
    assert!(
        old.to_string().contains("between the points") && old.network.unwrap().terms.len() == 2
    );
}

/// A linear layer under a flat prior is a linear regression, with a σ for each output.
#[test]
fn the_bands_of_a_linear_layer_are_those_of_least_squares() {
    let (setup, x) = (Setup::double(), even(30));
    let y = [(0.05, 3), (2.0, 4)]
        .map(|(sigma, seed)| noisy(x.iter().map(|x| 1.0 + 2.0 * x), sigma, seed));
    let measured = Tensor::cat(y.iter().map(|it| column(&setup, it)).collect(), 1);
    let line = |model: &Linear, at: Tensor<2>| Jet::from(at).linear(model).value();
    let start = Network::new(&[1, 2], &setup.device, setup.dtype).layers.remove(0);
    let readings = Term::readings("y", column(&setup, &x), measured, line);
    let (model, fit) = FitConfig::new()
        .with_weight_std(f64::INFINITY)
        .fit_network(start, &[], [readings])
        .unwrap();
    println!("{fit}");
    assert_eq!((fit.jacobian, fit.degrees_of_freedom), (Some(JacobianSource::OnePass), 56));
    let band = fit.band_network(&model, |model| line(model, column(&setup, &[0.2, 3.0]))).unwrap();
    for (output, y) in y.iter().enumerate() {
        let straight = |p: &[Tensor<1>], x: &[f64]| p[0].clone() + p[1].clone() * setup.tensor(x);
        let exact = FitConfig::new().fit_rows(&[("a", 0.0), ("b", 0.0)], 30, &setup.device, |p| {
            straight(p, &x) - setup.tensor(y)
        });
        let exact =
            exact.unwrap().band_rows(2, &setup.device, |p| straight(p, &[0.2, 3.0])).unwrap();
        for row in 0..2 {
            assert_close(&band.confidence()[2 * row + output], &exact.confidence()[row], 1e-5);
            assert_close(&band.measurement()[2 * row + output], &exact.measurement()[row], 1e-5);
        }
    }
}

#[test]
fn the_bands_of_a_regression_network_hold_the_curve_and_widen_beyond_the_data() {
    let (setup, mut held) = (Setup::double(), Vec::new());
    let forward =
        |model: &Network, at: Tensor<2>| model.forward_jet(Jet::from(at) * 2.0 - 1.0).value();
    for seed in 0..12 {
        // From half a period to six, with more weights than readings.
        let truth = |x: &f64| (PI * (seed + 1) as f64 * x).sin();
        let (x, fresh) = (even(100), [even(37), vec![2.0]].concat());
        let y = column(&setup, &noisy(x.iter().map(truth), 0.1, seed));
        let start = Network::seeded(&[1, 12, 12, 1], &setup.device, setup.dtype, seed);
        let readings = Term::readings("y", column(&setup, &x), y, forward);
        let (model, fit) = FitConfig::new().fit_network(start, &[], [readings]).unwrap();
        println!("{fit}");
        assert!(fit.converged() && fit.warnings.is_empty(), "{seed}: {fit}");
        assert!((0.075..0.125).contains(&fit.noise[0].scale.unwrap()), "{seed}: {fit}");
        let band =
            fit.band_network(&model, |model| forward(model, column(&setup, &fresh))).unwrap();
        assert!(band.std_errors[37] > 3.0 * band.std_errors[18]);
        held.extend(
            band.confidence()
                .iter()
                .zip(&fresh[..37])
                .map(|([low, high], x)| (*low..*high).contains(&truth(x))),
        );
    }
    let share = held.iter().filter(|it| **it).count() as f64 / held.len() as f64;
    assert!((0.9..0.99).contains(&share), "{share}");
}

#[test]
fn a_network_with_more_weights_than_readings_does_not_follow_the_noise() {
    let setup = Setup::double();
    let forward = |model: &Network, at: Tensor<2>| model.forward_jet(at.into()).value();
    let inputs = |rows: usize, seed| {
        setup.tensor(&noisy(vec![0.0; 8 * rows].into_iter(), 1.0, seed)).reshape([rows, 8])
    };
    // The second is noise alone, where the band must not shrink to nothing.
    for size in [1.0, 0.0] {
        let truth = |at: Tensor<2>| {
            numbers((at.clone().narrow(1, 0, 1).tanh() + at.narrow(1, 1, 1) * 0.5) * size)
        };
        let measured = column(&setup, &noisy(truth(inputs(120, 1)).into_iter(), 0.5, 2));
        let start = Network::new(&[8, 12, 12, 1], &setup.device, setup.dtype);
        let readings = Term::readings("y", inputs(120, 1), measured, forward);
        let (model, fit) = FitConfig::new().fit_network(start, &[], [readings]).unwrap();
        assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
        assert!((0.4..0.6).contains(&fit.noise[0].scale.unwrap()), "{fit}");
        let band = fit.band_network(&model, |model| forward(model, inputs(300, 3))).unwrap();
        let is_held = |([low, high], y): &([f64; 2], f64)| low < y && y < high;
        let fresh = noisy(truth(inputs(300, 3)).into_iter(), 0.5, 4);
        assert!(
            (270..297).contains(&band.measurement().into_iter().zip(fresh).filter(is_held).count()),
            "{fit}"
        );
        assert!(band.std_errors.iter().all(|error| *error > 0.5 / 120f64.sqrt() * 0.8), "{fit}");
    }
}

#[test]
fn a_large_network_does_not_hide_the_noise_between_its_points() {
    let problem = InverseProblem { points: 250, ..FISHER };
    let (_, fit) = FitConfig::new()
        .fit_network(problem.model(0), &["coefficients"], problem.terms(0))
        .unwrap();
    assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
    assert_close(&[fit.noise[0].scale.unwrap()], &[problem.noise], 0.1);
    assert_eq!(fit.network.unwrap().weight_std, Some(1.0));
}
