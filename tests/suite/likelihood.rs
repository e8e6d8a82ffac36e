//! Error bars from a likelihood.

use burn_ncg::fit::{Fit, FitConfig, Sigma, Status};

use crate::common::*;

const READINGS: [f64; 6] = [1003.1, 998.4, 1001.9, 1005.2, 999.7, 1000.3];

fn fit(
    setup: &Setup,
    config: FitConfig,
    start: &[f64],
    terms: impl Fn(&dyn Fn(usize) -> Tensor<1>) -> Tensor<1>,
) -> Result<Fit, Error> {
    let found =
        config.fit_likelihood(setup.point(start), |point| terms(&|k| point.val().narrow(0, k, 1)));
    found.map(|(_, fit)| fit)
}

fn errors(fit: &Fit) -> Vec<f64> {
    fit.parameters.iter().map(|it| it.std_error.unwrap_or(f64::NAN)).collect()
}

#[test]
fn a_normal_sample_has_the_errors_of_the_textbook() {
    let mean = READINGS.iter().sum::<f64>() / 6.0;
    let sigma = (READINGS.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / 6.0).sqrt();
    for setup in Setup::all() {
        let normal = |p: &dyn Fn(usize) -> Tensor<1>| {
            ((setup.tensor(&READINGS) - p(0)) / p(1)).square() * 0.5 + p(1).log()
        };
        let fit = fit(&setup, FitConfig::new(), &[990.0, 8.0], normal).unwrap();
        assert!(fit.converged() && fit.rows_used == 6, "{fit}");
        // From six readings, the likelihood of σ is far from symmetric.
        assert!(fit.warnings.len() == 1 && fit.warnings[0].starts_with("value[1]: "), "{fit}");
        let tolerance = if setup.dtype == DType::F64 { 1e-6 } else { 5e-3 };
        assert_close(
            &[fit.values(), errors(&fit)].concat(),
            &[mean, sigma, sigma / 6f64.sqrt(), sigma / 12f64.sqrt()],
            tolerance,
        );
    }
}

#[test]
fn what_a_likelihood_does_not_determine_is_named() {
    for setup in Setup::all() {
        let product = |p: &dyn Fn(usize) -> Tensor<1>| {
            (p(0) * p(1) - 6.0).square() * 50.0 + (p(2) - 1.0).square() * 2.0
        };
        let fit = fit(&setup, FitConfig::new(), &[1.0, 2.0, 0.0], product).unwrap();
        let statuses: Vec<Status> = fit.parameters.iter().map(|it| it.status).collect();
        assert_eq!(statuses, [Status::Undetermined, Status::Undetermined, Status::Free], "{fit}");
        assert!(fit.warnings[0].contains("cannot be told apart") && fit.bic.is_none());
        assert_close(&errors(&fit)[2..], &[0.5], 1e-3);
    }
}

#[test]
fn a_profile_a_prior_and_bad_input() {
    let setup = Setup::double();
    // Three events in a unit of time: 2 (λ − 3 − 3 ln(λ/3)) = 3.8415 at the ends.
    let events = |p: &dyn Fn(usize) -> Tensor<1>| p(0) - p(0).log() * 3.0;
    let profiled = fit(&setup, FitConfig::new().with_profiles(true), &[1.0], events).unwrap();
    for end in profiled.parameters[0].profile_interval.unwrap().map(Option::unwrap) {
        assert_close(&[2.0 * (end - 3.0 - 3.0 * (end / 3.0).ln())], &[3.841458821], 1e-6);
    }
    let config = FitConfig::new().with_prior(&profiled.parameters[0].name, 4.0, 1.0);
    let pooled = fit(&setup, config, &[1.0], |p| (p(0) - 2.0).square() * 0.5).unwrap();
    assert_close(&[pooled.values(), errors(&pooled)].concat(), &[3.0, 0.5f64.sqrt()], 1e-7);

    assert!(matches!(
        fit(&setup, FitConfig::new(), &[-1.0], events),
        Err(Error::Row { row: 0, .. })
    ));
    assert!(
        fit(&setup, FitConfig::new().with_sigma(Sigma::Absolute(vec![1.0])), &[1.0], events)
            .is_err()
    );
}

#[test]
fn separated_classes_and_corners_get_no_silent_error_bar() {
    let setup = Setup::double();
    let separated = |p: &dyn Fn(usize) -> Tensor<1>| {
        -burn::tensor::activation::log_sigmoid(setup.tensor(&[1.0, 2.0, 0.5]) * p(0))
    };
    let laplace = |p: &dyn Fn(usize) -> Tensor<1>| (setup.tensor(&READINGS[..5]) - p(0)).abs();
    for fit in [
        fit(&setup, FitConfig::new(), &[0.0], separated),
        fit(&setup, FitConfig::new(), &[990.0], laplace),
    ] {
        let fit = fit.unwrap();
        assert!(!fit.converged() || !fit.warnings.is_empty(), "{fit}");
    }
}
