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

/// 200 for half an hour in every 12, from t = 1.
fn dosed(time: f64, y: Tensor<1>) -> Tensor<1> {
    y * -0.2 + if (time - 1.0).rem_euclid(12.0) < 0.5 { 200.0 } else { 0.0 }
}

#[test]
fn no_dose_is_stepped_over() {
    let (start, adaptive) =
        (Setup::double().tensor(&[0.0]), Integrator::dormand_prince(1e-9, 1e-9));
    let after = |doses: &[f64], time: f64| {
        doses
            .iter()
            .map(|dose| 1000.0 * 0.1f64.exp_m1() * (-0.2 * (time - dose)).exp())
            .sum::<f64>()
    };
    let last = |solution: Result<ode::Solution<1>, Error>| {
        numbers(solution.unwrap().states.pop().unwrap())
    };
    assert_close(
        &last(adaptive.solve(dosed, 0.0, start.clone(), &[8.0])),
        &[after(&[1.0], 8.0)],
        1e-6,
    );

    let doses: Vec<f64> = (0..20).map(|dose| 1.0 + 12.0 * f64::from(dose)).collect();
    let breaks: Vec<f64> = doses.iter().rev().flat_map(|dose| [*dose, dose + 0.5]).collect();
    let expected = [after(&doses, 240.0)];
    assert_close(
        &last(adaptive.with_largest_step(0.4).solve(dosed, 0.0, start.clone(), &[240.0])),
        &expected,
        1e-6,
    );
    for integrator in [adaptive, Integrator::runge_kutta_4(0.07)] {
        assert_close(
            &last(integrator.solve_with_breaks(dosed, 0.0, start.clone(), &[13.0, 240.0], &breaks)),
            &expected,
            1e-7,
        );
    }
    let back = adaptive.solve_with_breaks(
        dosed,
        8.0,
        Setup::double().tensor(&[1.0 + after(&[1.0], 8.0)]),
        &[0.0],
        &breaks,
    );
    assert_close(&last(back), &[1.6f64.exp()], 1e-6);
    assert!(adaptive.with_largest_step(0.0).solve(dosed, 0.0, start.clone(), &[1.0]).is_err());
    assert!(adaptive.solve_with_breaks(dosed, 0.0, start, &[1.0], &[f64::NAN]).is_err());
}

#[cfg(feature = "fit")]
#[test]
fn one_trajectory_costs_about_as_many_solves_as_it_has_parameters() {
    let (setup, solves) = (Setup::double(), std::cell::Cell::new(0));
    let times: Vec<f64> = (1..=40).map(|reading| 0.1 * f64::from(reading)).collect();
    let positions = |point: Tensor<1>| {
        solves.set(solves.get() + 1);
        let [stiffness, damping] = parts(point);
        let swing = |_, state: Tensor<1>| {
            let [x, v] = parts(state);
            Tensor::cat(vec![v.clone(), -stiffness.clone() * x - damping.clone() * v], 0)
        };
        let states = Integrator::runge_kutta_4(0.1)
            .solve(swing, 0.0, setup.tensor(&[1.0, 0.0]), &times)
            .unwrap()
            .states;
        Tensor::cat(states.into_iter().map(|state| state.narrow(0, 0, 1)).collect(), 0)
    };
    let readings = setup.tensor(&with_noise(positions(setup.tensor(&[4.0, 0.3])), 0.01));
    let run = |config: fit::FitConfig| {
        solves.set(0);
        config
            .fit(setup.point(&[3.5, 0.5]), |model| positions(model.val()) - readings.clone())
            .unwrap()
            .1
    };
    let fit = run(fit::FitConfig::new());
    assert!(
        fit.converged() && solves.get() <= 7 * (fit.report.evaluations + 2),
        "{} solves: {fit}",
        solves.get()
    );
    assert_close(&fit.values(), &[4.0, 0.3], 0.03);

    let late = run(fit::FitConfig::new().with_time_budget(std::time::Duration::ZERO));
    assert!(
        late.report.stop == Stop::TimeLimit && solves.get() <= 15,
        "{} solves: {late}",
        solves.get()
    );
}
