//! Least squares in the library. Values said to be SciPy's are from its `least_squares` and `stats`.

use burn_ncg::fit::{Fit, FitConfig, JacobianSource, Loss, Sigma, Status};

use crate::common::*;

const TIMES: [f64; 8] = [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];
const DECAY: [f64; 8] = [10.2, 6.3, 4.4, 2.7, 2.2, 1.5, 1.4, 1.0];

// SciPy's.
const DECAY_VALUES: [f64; 3] = [9.3202849050e+00, 5.0876350664e-01, 8.4075302454e-01];
const DECAY_ERRORS: [f64; 3] = [1.9106474292e-01, 2.7949064634e-02, 1.4962104461e-01];
const NO_OFFSET: [f64; 3] = [9.9163618446e+00, 3.9515141606e-01, 0.0];
const HUBER: [f64; 2] = [5.7534246575e-02, 1.0082191781e+00];
const CAUCHY: [f64; 2] = [1.2029524577e-02, 1.0026026148e+00];

fn decay(setup: &Setup, config: &FitConfig) -> Result<Fit, Error> {
    config.fit_rows(&[("a", 1.0), ("k", 1.0), ("c", 0.0)], 8, &setup.device, |p| {
        p[0].clone() * (-p[1].clone() * setup.tensor(&TIMES)).exp() + p[2].clone()
            - setup.tensor(&DECAY)
    })
}

fn line(config: &FitConfig, t: &[f64], y: &[f64]) -> Fit {
    let setup = Setup::double();
    config
        .fit_rows(&[("a", 1.0), ("b", 1.0)], t.len(), &setup.device, |p| {
            p[0].clone() + p[1].clone() * setup.tensor(t) - setup.tensor(y)
        })
        .unwrap()
}

fn errors(fit: &Fit) -> Vec<f64> {
    fit.parameters.iter().map(|estimate| estimate.std_error.unwrap()).collect()
}

#[test]
fn a_parameter_at_zero_has_an_error_bar_and_every_statistic_is_right() {
    let y = [-1.0, -2.0, 3.0];
    let fit = line(&FitConfig::new().with_observations(y.to_vec()), &[-1.0, 0.0, 1.0], &y);
    assert!(fit.converged());
    assert_close(&fit.values(), &[0.0, 2.0], 1e-14);
    assert_close(
        &fit.covariance.concat().into_iter().flatten().collect::<Vec<_>>(),
        &[2.0, 0.0, 0.0, 3.0],
        1e-13,
    );
    let misfit = 3.0 * 2f64.ln();
    assert_close(
        &[fit.rss, fit.r_squared.unwrap(), fit.aic.unwrap(), fit.bic.unwrap()],
        &[6.0, 1.0 - 6.0 / 14.0, misfit + 4.0, misfit + 2.0 * 3f64.ln()],
        1e-13,
    );

    // Student's t with one degree of freedom is Cauchy's distribution.
    let t = (0.475 * std::f64::consts::PI).tan();
    assert_close(&fit.parameters[0].interval.unwrap(), &[-t * 2f64.sqrt(), t * 2f64.sqrt()], 1e-9);
    let band = fit.band_rows(1, &Device::flex(), |p| p[0].clone() + p[1].clone() * 2.0).unwrap();
    assert_close(
        &[band.confidence()[0][1], band.prediction(|_| 1.0)[0][1]],
        &[4.0 + t * 14f64.sqrt(), 4.0 + t * 20f64.sqrt()],
        1e-9,
    );
}

#[test]
fn intervals_use_students_t_at_any_number_of_rows() {
    for (rows, t) in
        [(12, 2.228138851986274), (5002, 1.9604385517065073), (20_002, 1.9600826051581353)]
    {
        let x: Vec<f64> = (0..rows).map(f64::from).collect();
        let estimate = line(&FitConfig::new(), &x, &x.iter().map(|x| x.sin()).collect::<Vec<_>>())
            .parameters
            .remove(0);
        assert_close(
            &[(estimate.interval.unwrap()[1] - estimate.value) / estimate.std_error.unwrap()],
            &[t],
            1e-8,
        );
    }
}

#[test]
fn absolute_and_relative_sigma() {
    let setup = Setup::double();
    let mean = |sigma| {
        FitConfig::new()
            .with_sigma(sigma)
            .fit_rows(&[("c", 1.0)], 2, &setup.device, |p| p[0].clone() - setup.tensor(&[1.0, 4.0]))
            .unwrap()
    };
    let (absolute, relative) =
        (mean(Sigma::Absolute(vec![1.0, 2.0])), mean(Sigma::Relative(vec![10.0, 20.0])));
    assert_close(
        &[absolute.values()[0], errors(&absolute)[0], absolute.rss, errors(&relative)[0]],
        &[1.6, 0.8f64.sqrt(), 1.8, 1.2],
        1e-13,
    );
}

#[test]
fn every_source_of_the_jacobian_gives_scipys_fit() {
    let (values, std_errors) = (DECAY_VALUES, DECAY_ERRORS);
    for setup in Setup::all() {
        let (model, fit) = FitConfig::new()
            .fit(setup.point(&[1.0, 1.0, 0.0]), |model| {
                let [a, k, c] = parts(model.val());
                a * (-k * setup.tensor(&TIMES)).exp() + c - setup.tensor(&DECAY)
            })
            .unwrap();
        assert!(
            fit.converged()
                && fit.jacobian == Some(JacobianSource::PassPerRow)
                && fit.parameters[1].name == "value[1]",
            "{fit}"
        );
        assert_close(&numbers(model.val()), &values, 10.0 * setup.tolerance());
        assert_close(&errors(&fit), &std_errors, 10.0 * setup.tolerance());
        let band = fit.band(&model, |model| model.val().narrow(0, 1, 1)).unwrap();
        assert_close(&band.std_errors, &std_errors[1..2], 10.0 * setup.tolerance());

        if setup.dtype == DType::F64 {
            let fit = decay(&setup, &FitConfig::new()).unwrap();
            assert_eq!(fit.jacobian, Some(JacobianSource::OnePass));
            assert_close(
                &[fit.values(), errors(&fit)].concat(),
                &[values, std_errors].concat(),
                1e-8,
            );

            let fit = decay(&setup, &FitConfig::new().with_jacobian_bytes(100)).unwrap();
            assert!(
                fit.converged()
                    && fit.jacobian.is_none()
                    && fit.to_string().contains("no error bars")
            );
            assert_close(&fit.values(), &values, 1e-8);
        }
    }
    // Each row 200 times over: the same estimates, with errors smaller by √((1600 − 3) / (8 − 3)).
    let setup = Setup::double();
    let (_, fit) = FitConfig::new()
        .fit(setup.point(&[1.0, 1.0, 0.0]), |model| {
            let [a, k, c] = parts(model.val());
            a * (-k * setup.tensor(&TIMES.repeat(200))).exp() + c - setup.tensor(&DECAY.repeat(200))
        })
        .unwrap();
    assert_eq!(fit.jacobian, Some(JacobianSource::Differences));
    assert_close(
        &[fit.values(), errors(&fit)].concat(),
        &[values, std_errors.map(|error| error * (5.0f64 / 1597.0).sqrt())].concat(),
        1e-8,
    );
}

#[test]
fn rows_that_share_their_copies_are_still_fitted_rightly() {
    let setup = Setup::double();
    let direct = line(&FitConfig::new(), &TIMES.map(|time| time + 1.0), &DECAY);
    let by_sum = FitConfig::new()
        .fit_rows(&[("a", 1.0), ("b", 1.0)], 8, &setup.device, |p| {
            p[0].clone() + p[1].clone().cumsum(0) - setup.tensor(&DECAY)
        })
        .unwrap();
    assert_eq!(by_sum.jacobian, Some(JacobianSource::PassPerRow));
    assert_close(
        &[by_sum.values(), errors(&by_sum)].concat(),
        &[direct.values(), errors(&direct)].concat(),
        1e-10,
    );

    // At a = 0 the sharing does not show.
    let hidden = |p: &[Tensor<1>]| {
        p[0].clone() * (-p[1].clone().flip([0]) * setup.tensor(&TIMES)).exp() + p[2].clone()
            - setup.tensor(&DECAY)
    };
    let fit = FitConfig::new()
        .fit_rows(&[("a", 0.0), ("k", 1.0), ("c", 0.0)], 8, &setup.device, hidden)
        .unwrap();
    assert_close(
        &[fit.values(), errors(&fit)].concat(),
        &[DECAY_VALUES, DECAY_ERRORS].concat(),
        1e-8,
    );
}

#[test]
fn parameters_that_cannot_be_told_apart_are_named() {
    let setup = Setup::double();
    let fit = FitConfig::new()
        .fit_rows(&[("a", 1.0), ("b", 3.0), ("c", 1.0)], 8, &setup.device, |p| {
            p[0].clone() * p[1].clone() * setup.tensor(&TIMES) + p[2].clone() - setup.tensor(&DECAY)
        })
        .unwrap();
    assert!(fit.converged() && fit.warnings[0].starts_with("a, b: cannot be told apart"), "{fit}");
    assert_eq!((fit.parameters[0].std_error, fit.parameters[1].std_error), (None, None));
    assert_close(
        &[fit.parameters[2].std_error.unwrap()],
        &errors(&line(&FitConfig::new(), &TIMES, &DECAY))[..1],
        1e-9,
    );

    let plateau = FitConfig::new()
        .fit_rows(&[("a", 1.0), ("k", 1e4)], 8, &setup.device, |p| {
            p[0].clone() + (-p[1].clone() * (setup.tensor(&TIMES) + 1.0)).exp()
                - setup.tensor(&DECAY)
        })
        .unwrap();
    assert!(!plateau.converged() && plateau.warnings[0].starts_with("k: no effect"), "{plateau}");
}

#[test]
fn fixed_and_bounded_parameters() {
    let setup = Setup::double();
    let fixed = decay(&setup, &FitConfig::new().with_fixed("c")).unwrap();
    let bounded =
        decay(&setup, &FitConfig::new().with_bounds(Bounds::new().with("c", ..=0.0))).unwrap();
    assert_eq!(
        (fixed.parameters[2].status, bounded.parameters[2].status, fixed.degrees_of_freedom),
        (Status::Fixed, Status::AtUpperBound, 6)
    );
    assert!(
        bounded.converged()
            && bounded.warnings[0].starts_with("c: on a bound")
            && bounded.parameters[2].std_error.is_none()
    );
    for fit in [fixed, bounded] {
        assert_close(&fit.values(), &NO_OFFSET, 1e-8);
    }
}

#[test]
fn robust_losses_give_scipys_estimates() {
    let y = [0.1, 0.9, 2.2, 2.8, 30.0, 5.1, 5.8, 7.2];
    for (loss, expected) in [(Loss::Huber(0.5), HUBER), (Loss::Cauchy(0.5), CAUCHY)] {
        let fit = line(&FitConfig::new().with_loss(loss), &TIMES, &y);
        assert!(fit.converged() && errors(&fit)[1] < 0.1, "{fit}");
        assert_close(&fit.values(), &expected, 1e-6);
    }
}

#[test]
fn a_spent_budget_gives_the_best_fit_so_far() {
    let setup = Setup::double();
    let full = decay(&setup, &FitConfig::new()).unwrap();
    let fits: Vec<Fit> = (1..full.report.evaluations)
        .map(|budget| decay(&setup, &FitConfig::new().with_evaluation_budget(budget)).unwrap())
        .collect();
    assert!(fits.iter().zip(1..).all(|(fit, budget)| !fit.converged()
        && fit.report.evaluations == budget
        && fit.to_string().starts_with("not converged")));
    let sums: Vec<f64> = fits.iter().map(|fit| fit.rss).collect();
    assert!(sums.is_sorted_by(|a, b| a >= b), "{sums:?}");
    assert_close(&sums[sums.len() - 1..], &[full.rss], 1e-10);
}

#[test]
fn bad_input_is_refused() {
    for (config, message) in [
        (FitConfig::new().with_sigma(Sigma::Absolute(vec![1.0; 3])), "8 residuals, but 3 σ"),
        (FitConfig::new().with_sigma(Sigma::Relative(TIMES.to_vec())), "at row index 0, σ is 0"),
        (FitConfig::new().with_fixed("z"), "there are: a, k, c"),
        (
            FitConfig::new().with_fixed("a").with_bounds(Bounds::all(2.0..)),
            "fixed at 1, outside its bounds",
        ),
        (FitConfig::new().with_level(95.0), "`level`"),
        (FitConfig::new().with_loss(Loss::Huber(0.0)), "`loss`"),
    ] {
        assert!(
            decay(&Setup::double(), &config).unwrap_err().to_string().contains(message),
            "{message}"
        );
    }
    let refusal = |start: f64, closure: fn(&[Tensor<1>]) -> Tensor<1>| {
        FitConfig::new()
            .fit_rows(&[("a", start)], 2, &Device::flex(), closure)
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(-1.0, |p| p[0].clone().sqrt()).contains("the residual is NaN"));
    assert!(refusal(0.0, |p| p[0].clone().sqrt()).contains("derivative with respect to \"a\""));
    assert!(
        refusal(0.0, |p| p[0].clone().sum()).contains("returned 1 values, but there are 2 rows")
    );
}

#[test]
fn fits_serialize_and_version_1_opens_whole() {
    let fit = decay(&Setup::double(), &FitConfig::new().with_observations(DECAY.to_vec())).unwrap();
    assert_eq!(serde_json::from_str::<Fit>(&serde_json::to_string(&fit).unwrap()).unwrap(), fit);
    let stored: Fit =
        serde_json::from_str(&std::fs::read_to_string(fixture("fit-v1.json")).unwrap()).unwrap();
    assert!(stored.converged());
    assert_close(
        &[stored.values(), errors(&stored)].concat(),
        &[DECAY_VALUES, DECAY_ERRORS].concat(),
        1e-8,
    );
    assert_close(
        &stored.band_rows(1, &Device::flex(), |p| p[1].clone()).unwrap().std_errors,
        &DECAY_ERRORS[1..2],
        1e-8,
    );
}
