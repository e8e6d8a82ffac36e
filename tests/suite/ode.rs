use burn_ncg::ode::{Breakdown, Integrator};

use crate::common::*;

/// `y' = r y (1 − y) cos t` has the logit `logit y₀ + r sin t`.
fn logistic(
    setup: &Setup,
    integrator: Integrator,
    rate: Tensor<1>,
    start: Tensor<1>,
    times: &[f64],
) -> Vec<Tensor<1>> {
    let one = setup.tensor(&[1.0]);
    integrator
        .solve(|t, y| rate.clone() * y.clone() * (one.clone() - y) * t.cos(), 0.0, start, times)
        .unwrap()
        .states
}

fn exact(rate: f64, start: f64, time: f64) -> f64 {
    1.0 / (1.0 + (1.0 / start - 1.0) * (-rate * time.sin()).exp())
}

#[test]
fn halving_the_step_shows_orders_four_and_five() {
    let setup = Setup::double();
    // With a loose tolerance the adaptive method takes one step to each output.
    for (integrator, order) in
        [(Integrator::runge_kutta_4(10.0), 4.0), (Integrator::dormand_prince(0.5, 1.0), 5.0)]
    {
        let [coarse, fine] = [32, 64].map(|steps| {
            let times: Vec<f64> =
                (1..=steps).map(|step| 2.0 * f64::from(step) / f64::from(steps)).collect();
            (numbers(
                logistic(&setup, integrator, setup.tensor(&[3.0]), setup.tensor(&[0.1]), &times)
                    .pop()
                    .unwrap(),
            )[0] - exact(3.0, 0.1, 2.0))
            .abs()
        });
        assert!(((coarse / fine).log2() - order).abs() < 0.3, "{}", (coarse / fine).log2());
    }
}

#[test]
fn states_and_gradients_match_the_closed_form() {
    for setup in Setup::all() {
        let tolerance = 10.0 * setup.tolerance();
        for integrator in [
            Integrator::runge_kutta_4(0.005),
            Integrator::dormand_prince(0.01 * tolerance, 0.001 * tolerance),
        ] {
            for times in [[0.0, 0.7, 0.7, 2.5], [-0.1, -0.2, -1.0, -2.5]] {
                let [rate, start] = [2.0, 0.2].map(|value| setup.tensor(&[value]).require_grad());
                let states = logistic(&setup, integrator, rate.clone(), start.clone(), &times);
                assert_close(
                    &numbers(Tensor::cat(states.clone(), 0)),
                    &times.map(|time| exact(2.0, 0.2, time)),
                    tolerance,
                );
                let (gradients, y) = (states[3].backward(), exact(2.0, 0.2, times[3]));
                let found = [rate, start].map(|leaf| numbers(leaf.grad(&gradients).unwrap())[0]);
                assert_close(
                    &found,
                    &[y * (1.0 - y) * times[3].sin(), y * (1.0 - y) / 0.16],
                    tolerance,
                );
            }
        }
    }
}

#[test]
fn step_control_leaves_the_loss_smooth() {
    let setup = Setup::double();
    let rough = Integrator::dormand_prince(1e-3, 1e-3);
    let check = check_gradient(
        &setup.point(&[3.0]),
        closure(|rate| logistic(&setup, rough, rate, setup.tensor(&[0.1]), &[9.0]).remove(0)),
    )
    .unwrap();
    assert!(check.passed(), "{check}");
    let (_, report) = setup.minimize(&defaults(), &[1.0], |rate| {
        (Tensor::cat(logistic(&setup, rough, rate, setup.tensor(&[0.1]), &[2.0, 9.0]), 0) - 0.5)
            .square()
            .sum()
    });
    assert!(report.converged() && report.gradient_norm < 1e-12, "{report}");
}

#[test]
fn blow_up_and_stiffness_end_as_nan_and_the_search_retreats() {
    let setup = Setup::double();
    for integrator in [Integrator::runge_kutta_4(0.01), Integrator::dormand_prince(1e-8, 1e-10)] {
        let solution = integrator
            .solve(|_, y| y.square(), 0.0, setup.tensor(&[1.0]), &[0.5, 2.0, 3.0])
            .unwrap();
        assert!(
            matches!(solution.breakdown, Some(Breakdown::BlowUp(time)) if (0.99..1.5).contains(&time)),
            "{:?}",
            solution.breakdown
        );
        assert_eq!(
            solution.states.into_iter().map(|state| numbers(state)[0].is_nan()).collect::<Vec<_>>(),
            [false, true, true]
        );

        // y(1) = 1 / (1 − 1.1 k), so the first trial, k = 1, lies beyond the pole.
        let (rate, report) = setup.minimize(&defaults(), &[0.0], |rate| {
            (integrator
                .solve(|_, y| y.square() * rate.clone() * 1.1, 0.0, setup.tensor(&[1.0]), &[1.0])
                .unwrap()
                .states
                .remove(0)
                - 2.0)
                .square()
        });
        assert!(report.converged() && is_close(&rate, &[0.5 / 1.1], 1e-6), "{report}");
    }
    let stiff = Integrator::dormand_prince(1e-6, 1e-9)
        .with_max_steps(200)
        .solve(|t, y| (y - t.cos()) * -1e9, 0.0, setup.tensor(&[0.0]), &[1.0])
        .unwrap();
    assert!(matches!(stiff.breakdown, Some(Breakdown::TooManySteps(_))) && stiff.steps <= 201);
}

#[test]
fn bad_input_is_refused() {
    let refusal = |integrator: Integrator, times: &[f64], copies| {
        integrator
            .solve(|_, y| y.repeat_dim(0, copies), 0.0, Setup::double().tensor(&[1.0]), times)
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(Integrator::runge_kutta_4(0.0), &[1.0], 1).contains("`step`"));
    assert!(refusal(Integrator::dormand_prince(1e-6, 0.0), &[1.0], 1).contains("`absolute`"));
    assert!(refusal(Integrator::runge_kutta_4(0.1), &[1.0, 0.5], 1).contains("one way"));
    assert!(refusal(Integrator::runge_kutta_4(0.1), &[f64::NAN], 1).contains("NaN"));
    assert!(refusal(Integrator::runge_kutta_4(0.1), &[1.0], 2).contains("the derivative is [2]"));
}

#[cfg(feature = "fit")]
#[test]
fn the_intervals_of_an_ode_fit_cover_the_truth() {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    let (setup, truth, mut rng) = (Setup::double(), [0.8, 10.0, 0.5], StdRng::seed_from_u64(0));
    let times: Vec<f64> = (1..=12).map(f64::from).map(|index| 0.75 * index).collect();
    let spans = setup.tensor(&times);
    let mut covered = [0; 3];
    for _ in 0..200 {
        let measure = |time: &f64| {
            truth[1] / (1.0 + (truth[1] / truth[2] - 1.0) * (-truth[0] * time).exp())
                + 0.15 * rng.sample::<f64, _>(rand_distr::StandardNormal)
        };
        let measured = setup.tensor(&times.iter().map(measure).collect::<Vec<_>>());
        let fit = fit::FitConfig::new().fit_rows(
            &[("r", 1.0), ("K", 8.0), ("y0", 1.0)],
            12,
            &setup.device,
            |p| {
                let rate = p[0].clone() * spans.clone() / p[1].clone();
                Integrator::runge_kutta_4(1.0 / 16.0)
                    .solve(
                        |_, y| rate.clone() * y.clone() * (p[1].clone() - y),
                        0.0,
                        p[2].clone(),
                        &[1.0],
                    )
                    .unwrap()
                    .states
                    .remove(0)
                    - measured.clone()
            },
        );
        for (k, estimate) in fit.unwrap().parameters.iter().enumerate() {
            covered[k] += i32::from(
                estimate.interval.is_some_and(|[lower, upper]| (lower..upper).contains(&truth[k])),
            );
        }
    }
    println!("covered {covered:?} of 200");
    assert!(covered.iter().all(|count| (180..=198).contains(count)), "{covered:?}");
}
