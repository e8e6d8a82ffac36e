//! A run ends soon after its last gain, at the best point seen, and says what it found there.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;
use crate::families::{FAMILIES, Kind, Round};
use crate::support::grid::differences;
use crate::support::network::Network;

/// The end point, the report, and the loss of each evaluation, or NaN if its gradient is not finite.
fn run(
    setup: &Setup,
    start: &[f64],
    loss: impl Fn(Tensor<1>) -> Tensor<1>,
) -> (Vec<f64>, Report, Vec<f64>) {
    let (objective, mut losses) = (closure(loss), Vec::new());
    let mut optimizer = defaults().with_evaluation_budget(20_000).init();
    let (end, report) = optimizer.minimize(setup.point(start), |model: Point| {
        let id = model.id;
        let (loss, gradients) = objective(model);
        let is_finite = numbers(gradients.get::<1>(id).unwrap()).iter().all(|it| it.is_finite());
        losses.push(if is_finite { loss } else { f64::NAN });
        (loss, gradients)
    });
    (numbers(end.val()), report, losses)
}

fn lowest(losses: &[f64]) -> f64 {
    losses.iter().copied().filter(|loss| loss.is_finite()).fold(f64::INFINITY, f64::min)
}

fn values(setup: &Setup, count: usize, value: impl Fn(f64) -> f64) -> Tensor<1> {
    setup.tensor(&(0..count).map(|index| value(index as f64)).collect::<Vec<_>>())
}

#[test]
fn a_minimum_of_zero_ends_the_run() {
    let counts = [60, 150, 250, 300, 400, 450, 700];
    for (setup, count) in Setup::all()[..2].iter().flat_map(|it| counts.map(|n| (it, n))) {
        let n = count as f64;
        let exact = values(setup, count, |i| (0.1 * i).sin());
        let stiffness = values(setup, count - 1, |i| 1e4f64.powf(7919.0 * i % n / n));
        let (_, report, losses) = run(setup, &vec![0.0; count], |x| {
            let error = x - exact.clone();
            (differences(error.clone(), 0).square() * stiffness.clone()).sum()
                + error.square().sum() * 0.01
        });
        // What an error of one unit in the last place of every variable would add.
        let floor = 2e3 * n * if setup.dtype == DType::F64 { 5e-32 } else { 1.4e-14 };
        let idle = losses.len() - losses.iter().position(|loss| *loss < floor).unwrap_or(0);
        assert!(
            report.stop == Stop::PrecisionLimit && idle < 200.max(losses.len() / 10),
            "{setup:?}, {count}: {idle} idle, {report}"
        );
    }
}

#[test]
fn a_likelihood_without_a_minimum_names_its_width() {
    for setup in Setup::all() {
        let times = values(&setup, 5, |i| i + 1.0);
        let line = |slope: f64, start: [f64; 3]| {
            let (end, report, losses) = run(&setup, &start, |x| {
                let [a, b, sigma] = parts(x);
                let residuals = times.clone() * slope + 3.0 - times.clone() * a - b;
                sigma.clone().square().log() * 2.5 + residuals.square().sum() / sigma.square() * 0.5
            });
            assert_close(&end[..2], &[slope, 3.0], 100.0 * setup.tolerance());
            (report, losses, "`value[2]`")
        };
        let readings = setup.tensor(&[-1.2, -0.7, -0.1, 0.2, 0.6, 1.1, 4.0]);
        let mixture = |start: [f64; 4]| {
            let (_, report, losses) = run(&setup, &start, |x| {
                let density = |mean: Tensor<1>, sigma: Tensor<1>| {
                    (((readings.clone() - mean) / sigma.clone()).square() * -0.5).exp()
                        / sigma.abs()
                };
                let [a, b, c, d] = parts(x);
                -(density(a, b) + density(c, d)).log().sum()
            });
            (report, losses, "`value[3]`")
        };
        let cases = [
            line(2.0, [1.0; 3]),
            line(2.0, [-3.0, 0.0, 10.0]),
            line(0.7, [1.0; 3]),
            mixture([0.0, 1.0, 3.9, 0.5]),
            mixture([0.5, 1.0, 4.05, 0.1]),
        ];
        for (case, (report, losses, name)) in cases.into_iter().enumerate() {
            assert!(
                report.stop == Stop::Unbounded && report.to_string().contains(name),
                "{setup:?}, {case}: {report}"
            );
            assert!(report.evaluations < 1000, "{setup:?}, {case}: {report}");
            let lowest = lowest(&losses);
            assert!(report.loss <= lowest + 1e-3 * lowest.abs(), "{case}, {lowest}: {report}");
        }
    }
}

#[test]
fn a_likelihood_of_precise_readings_has_a_minimum() {
    for (setup, noise) in Setup::all()[..2].iter().zip([1e-3, 1e-9]) {
        let (times, errors) = (values(setup, 6, |i| i), [1.0, -1.0, 0.0, 0.0, -1.0, 1.0]);
        let readings = values(setup, 6, |t| 2.0 * t + 3.0 + noise * errors[t as usize]);
        let (end, report, _) = run(setup, &[1.0; 3], |x| {
            let [a, b, sigma] = parts(x);
            let residuals = readings.clone() - times.clone() * a - b;
            sigma.clone().square().log() * 3.0 + residuals.square().sum() / sigma.square() * 0.5
        });
        assert!(report.stop != Stop::Unbounded, "{report}");
        assert_close(&[end[2].abs()], &[noise * (4.0f64 / 6.0).sqrt()], 0.02);
    }
}

/// The lowest mode of a well, by the method of multipliers.
#[test]
fn a_verdict_does_not_outlive_its_problem() {
    for setup in &Setup::all()[..2] {
        let potential = values(setup, 40, |i| (i / 8.0 - 2.4).powi(2));
        let [reused, fresh] = [true, false].map(|is_reused| {
            let (mut optimizer, mut multiplier) = (defaults().init(), 0.0);
            let mut mode = setup.point(&[0.2; 40]);
            let excess = |x: Tensor<1>| x.square().sum() - 1.0;
            let mut multipliers = Vec::new();
            for _ in 0..200 {
                optimizer = if is_reused { optimizer } else { defaults().init() };
                let lagrangian = closure(|x| {
                    differences(x.clone(), 0).square().sum() * 32.0
                        + (x.clone().square() * potential.clone()).sum()
                        + excess(x.clone()) * multiplier
                        + excess(x).square() * 50.0
                });
                mode = optimizer.minimize(mode, lagrangian).0;
                multiplier += 100.0 * excess(mode.val()).into_scalar::<f64>();
                multipliers.push(multiplier);
            }
            multipliers.split_off(20)
        });
        assert_close(&reused, &fresh, 10.0 * setup.tolerance());
    }
}

#[test]
fn the_curvature_outlives_a_precision_limit() {
    for setup in &Setup::all()[..2] {
        let readings = values(setup, 200, |i| (0.05 * i).sin() + 0.3 * (i * i).sin());
        let (mut optimizer, mut model) = (defaults().init(), setup.point(&[0.0; 200]));
        for weight in [1000.0, 900.0, 800.0] {
            let smoother = closure(|x| {
                (x.clone() - readings.clone()).square().sum()
                    + differences(x, 0).square().sum() * weight
            });
            let (fresh_end, fresh) = defaults().init().minimize(model.clone(), &smoother);
            let reused;
            (model, reused) = optimizer.minimize(model, &smoother);
            assert_eq!(reused.stop, Stop::PrecisionLimit);
            let [end, fresh_end] = [&model, &fresh_end].map(|end| numbers(end.val() + 3.0));
            assert_close(&end, &fresh_end, 10.0 * setup.tolerance());
            assert!(
                weight == 1000.0 || 4 * reused.evaluations < 3 * fresh.evaluations,
                "{setup:?}, {weight}: {} against {}",
                reused.evaluations,
                fresh.evaluations
            );
        }
    }
}

#[test]
fn a_light_term_is_minimized_beside_a_heavy_one() {
    for setup in Setup::all() {
        let times = values(&setup, 5, |t| t);
        let misfit = |[height, rate]: [Tensor<1>; 2], scale: f64, truth: f64| {
            let readings =
                values(&setup, 5, |t| scale * ((-truth * t).exp() + 0.02 * (-1f64).powf(t)));
            ((-rate * times.clone()).exp() * height - readings).square().sum()
        };
        for [heavy, light] in [[1000.0, 0.01], [5000.0, 0.5], [1e5, 0.1], [30.0, 1e-4], [1.0, 1e-5]]
        {
            // The heights are fitted too, or known.
            for (is_free, expected) in [(true, 2.13682), (false, 2.11706)] {
                let (end, report, _) = run(&setup, &[heavy, 1.0, light, 1.0], |x| {
                    let [a, k, b, l] = parts(x);
                    let [a, b] =
                        if is_free { [a, b] } else { [heavy, light].map(|it| setup.tensor(&[it])) };
                    misfit([a, k], heavy, 0.5) + misfit([b, l], light, 2.0)
                });
                assert!(
                    report.converged() && is_close(&end[3..], &[expected], 1e-3),
                    "{setup:?} {heavy} {light}: {end:?}, {report}"
                );
            }
        }
    }
}

#[test]
fn a_sum_of_squares_is_not_said_to_fall_without_end() {
    let setup = &Setup::all()[0];
    for seed in seeds("VERDICT_SEEDS", 5) {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut draw = |count| {
            setup.tensor(&(0..count).map(|_| rng.random_range(-1.0..1.0)).collect::<Vec<_>>())
        };
        let inputs = draw(300).reshape([150, 2]);
        let targets = (inputs.clone() * 2.0).sin().sum_dim(1) + draw(150).reshape([150, 1]) * 0.2;
        let start = Network::seeded(&[2, 10, 10, 1], &setup.device, setup.dtype, seed);
        let (_, report) = defaults().init().minimize(start, |model: Network| {
            with_gradients(
                &model,
                (model.forward(inputs.clone()) - targets.clone()).square().mean(),
            )
        });
        let is_blamed = matches!(report.stop, Stop::NotSmooth | Stop::GradientMismatch);
        assert!(!is_blamed && !report.to_string().contains("its sign"), "{seed}: {report}");
    }
}

/// The counts scatter less than Poisson's, so the likelihood of a negative binomial rises with `r` for ever.
#[test]
fn a_parameter_that_runs_into_cancellation_is_named() {
    for setup in Setup::all() {
        for (counts, start) in [
            (&[6, 8, 7, 9, 5, 7][..], [1.0, 1.0]),
            (&[6, 8, 7, 9, 5, 7], [0.0, 0.0]),
            (&[3, 4, 2, 3], [2.0, 0.5]),
            (&[20, 22, 19, 21, 18], [2.0, 2.0]),
        ] {
            let (total, rows) = (f64::from(counts.iter().sum::<i32>()), counts.len() as f64);
            let steps: Vec<f64> = counts.iter().flat_map(|y| 0..*y).map(f64::from).collect();
            let (_, report, _) = run(&setup, &start, |x| {
                let [m, r] = parts(x.exp());
                let sum = r.clone() + m.clone();
                -(setup.tensor(&steps) + r.clone()).log().sum()
                    - (r.clone() / sum.clone()).log() * r * rows
                    - (m / sum).log() * total
            });
            assert!(
                report.stop == Stop::Unbounded && report.to_string().contains("`value[1]`"),
                "{setup:?} {counts:?}: {report}"
            );
        }
    }
}

#[test]
fn drawn_runs_end_at_their_best_point_and_a_reused_optimizer_agrees() {
    let types: [(DType, Round, f64); 2] =
        [(DType::F32, |x| f64::from(x as f32), 1e-3), (DType::F64, |x| x, 1e-6)];
    let (device, mut faults) = (Device::flex(), Vec::new());
    for ((name, family), seed) in
        FAMILIES.iter().flat_map(|it| seeds("VERDICT_SEEDS", 20).map(move |k| (it, k)))
    {
        for (dtype, round, tolerance) in types {
            let rng = &mut StdRng::seed_from_u64(1000 + seed);
            let draw = family(rng, round);
            // Powers of 2 leave the rounding as it is.
            let [scale, unit] = [20, 10].map(|most| 2f64.powi(rng.random_range(-most..=most)));
            let shift = rng.random_range(0.0..0.01);
            let solve = |optimizer: &mut ConjugateGradient, start: Point, shift: f64| {
                let mut losses = Vec::new();
                let (end, report) = optimizer.minimize(start, |model: Point| {
                    let x = numbers(model.val()).into_iter().map(|x| x / unit);
                    let x: Vec<f64> = x.map(|x| round(x * (1.0 + shift))).collect();
                    let (loss, gradient) = (draw.formula)(&x, round);
                    let gradient =
                        tensor(&gradient, &device, dtype) * (scale / unit * (1.0 + shift));
                    let is_finite = numbers(gradient.clone()).iter().all(|it| it.is_finite());
                    let (loss, mut gradients) =
                        (scale * round(round(loss) + draw.offset), GradientsParams::new());
                    losses.push(if is_finite { loss } else { f64::NAN });
                    gradients.register(model.id, gradient);
                    (loss, gradients)
                });
                (end, report, losses)
            };
            let start: Vec<f64> = draw.start.iter().map(|x| x * unit).collect();
            let mut used = defaults().init();
            let (end, report, losses) = solve(&mut used, point(&start, &device, dtype), 0.0);
            let mut check = |holds: bool, fault: &str, report: &Report| {
                let (stop, count, loss) = (report.stop, report.evaluations, report.loss);
                faults.extend((!holds).then(|| {
                    format!(
                        "{name}, {dtype:?}, {seed}: {fault}; {stop:?} at {loss:e} after {count}"
                    )
                }));
            };
            // Rounding, in the loss as it ends or in a difference of terms of the size that it began with.
            let floor = tolerance * tolerance * losses[0].abs();
            let margin = |loss: f64| tolerance * loss.abs() + floor;
            check(report.converged() || report.stop.failed(), "it does not end", &report);
            let least = lowest(&losses);
            check(report.loss <= least + margin(least), &format!("it saw {least:e}"), &report);
            let gained = losses.iter().position(|loss| *loss <= report.loss).unwrap_or(0);
            let idle = losses.len() - gained;
            // At a kink or an edge every search of the retry is a long one.
            let allowed = if matches!(draw.kind, Kind::Kink | Kind::Edge) { 400 } else { 200 };
            check(idle < allowed.max(losses.len() / 10), &format!("{idle} were idle"), &report);

            if draw.kind == Kind::Smooth {
                let [reused, fresh] = [used, defaults().init()]
                    .map(|mut optimizer| solve(&mut optimizer, end.clone(), shift).1);
                let agrees = !reused.converged() || reused.loss <= fresh.loss + margin(fresh.loss);
                check(agrees, &format!("a fresh optimizer reaches {:e}", fresh.loss), &reused);
            }
        }
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}
