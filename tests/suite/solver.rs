//! The ways in which solvers fail their users.

use std::cell::{Cell, RefCell};
use std::f64::consts::{LN_2, SQRT_2};
use std::ops::ControlFlow;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;

type Loss = Box<dyn Fn(Tensor<1>) -> Tensor<1>>;

/// Name, start, loss, minimum, and how much less closely than usual the float type can locate it.
type Case = (&'static str, Vec<f64>, Loss, Vec<f64>, f64);

fn solvable() -> Vec<Case> {
    fn case(
        name: &'static str,
        start: &[f64],
        minimum: &[f64],
        slack: f64,
        loss: impl Fn(Tensor<1>) -> Tensor<1> + 'static,
    ) -> Case {
        (name, start.to_vec(), Box::new(loss), minimum.to_vec(), slack)
    }
    let bowl = |scale: f64| {
        move |x| {
            let [x, y] = parts(x);
            ((x - 1.0).square() + (y + 2.0).square() * 10.0) * scale
        }
    };
    let in_units = |first: f64, second: f64| {
        move |x| {
            let [x, y] = parts(x);
            rosenbrock(Tensor::cat(vec![x / first, y / second], 0))
        }
    };
    let apart = |x| {
        let [x, y] = parts(x);
        (x / 1e-4 - 3.0).square() + (y / 1e4 - 2.0).square()
    };
    vec![
        case("leaves the domain", &[0.5], &[0.01], 1.0, |x| x.clone() * 100.0 - x.log()),
        case("overflows", &[1.0], &[0.0], 1.0, |x| (x * 50.0).cosh()),
        case("quartic", &[1.0, -2.0], &[0.0, 0.0], 1.0, |x| x.square().square().sum()),
        case("linear far away", &[-3000.0, 500.0], &[2.0, 2.0], 1.0, |x| {
            let near = (x.clone() - 2.0).clamp(-1.0, 1.0);
            (near.clone() * ((x - 2.0) - near * 0.5)).sum()
        }),
        case("one variable", &[3.0], &[LN_2], 1.0, |x| x.clone().exp() - x * 2.0),
        case("equal values", &[0.0], &[1.0 - SQRT_2 / 2.0], 1.0, |x| {
            x.clone() * (x.clone() - 1.0).square() * (x - 2.0)
        }),
        case("collapsing bracket", &[1.0], &[SQRT_2], 1.0, |x| (x.square() - 2.0).square() + 1.0),
        case("far away", &[0.0], &[1e9], 1.0, |x| (x - 1e9).square()),
        case("long valley", &[300.0, -400.0], &[1.0, 1.0], 10.0, rosenbrock),
        case("tiny loss", &[0.0, 0.0], &[1.0, -2.0], 1.0, bowl(1e-12)),
        case("unit loss", &[0.0, 0.0], &[1.0, -2.0], 1.0, bowl(1.0)),
        case("huge loss", &[0.0, 0.0], &[1.0, -2.0], 1.0, bowl(1e12)),
        case("unresolved", &[1.002, 1.0005], &[1.0, 1.0], 0.1, |x| {
            let [x, y] = parts(x);
            (x - 1.0).square() + (y - 1.0).square() * 25.0 + 1000.0
        }),
        case("offset valley", &[-1.2, 1.0], &[1.0, 1.0], 10.0, |x| rosenbrock(x) + 1e5),
        case("cancelled offset", &[-1.2, 1.0], &[1.0, 1.0], 10.0, |x| {
            (rosenbrock(x) + 10.0) - 10.0
        }),
        case("starts at zero loss", &[0.0], &[3.0], 1.0, |x| (x - 3.0).square() - 9.0),
        case("tiny units", &[-1.2e-12, 1e-12], &[1e-12, 1e-12], 10.0, in_units(1e-12, 1e-12)),
        case("mixed units", &[-1.2e-4, 1e4], &[1e-4, 1e4], 10.0, in_units(1e-4, 1e4)),
        case("mixed units from zero", &[0.0, 0.0], &[1e-4, 1e4], 10.0, in_units(1e-4, 1e4)),
        case("mixed units, apart", &[1e-4, 1e4], &[3e-4, 2e4], 1.0, apart),
        case("mixed units, apart, from zero", &[0.0, 0.0], &[3e-4, 2e4], 1.0, apart),
    ]
}

#[test]
fn the_default_finds_every_minimum() {
    let mut misses = Vec::new();
    for setup in Setup::all() {
        for kernels in [Kernels::Host, Kernels::Tensor] {
            for (name, start, loss, minimum, slack) in solvable() {
                let (x, report) = setup.minimize(&defaults().with_kernels(kernels), &start, &loss);
                println!(
                    "{name} {:?} {kernels:?} {:?} {} {}",
                    setup.dtype, report.stop, report.iterations, report.evaluations
                );
                if !(report.converged() && is_close(&x, &minimum, slack * setup.tolerance())) {
                    misses.push(format!("{name}, {setup:?}, {kernels:?}: {x:?}\n{report}"));
                }
                assert_eq!(report.loss, loss(setup.tensor(&x)).into_scalar::<f64>(), "{name}");
            }
        }
    }
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}

fn every_config() -> Vec<ConjugateGradientConfig> {
    let searches = [LineSearch::Nash, LineSearch::Exact { tolerance: 1e-6 }]
        .map(|search| defaults().with_method(Method::PolakRibiere).with_line_search(search));
    METHODS
        .map(|method| defaults().with_method(method))
        .into_iter()
        .chain(searches)
        .map(|config| config.with_evaluation_budget(2500))
        .collect()
}

#[test]
fn every_method_finds_the_minimum_or_runs_out_of_budget() {
    let mut misses = Vec::new();
    for setup in Setup::all() {
        for config in every_config() {
            for (name, start, loss, minimum, slack) in solvable() {
                let (x, report) = setup.minimize(&config, &start, loss);
                // The loss with equal values is symmetric about 1, and has a minimum on each side.
                let x = if name == "equal values" { vec![x[0].min(2.0 - x[0])] } else { x };
                let is_right =
                    report.converged() && is_close(&x, &minimum, 10.0 * slack * setup.tolerance());
                if !(is_right
                    || report.stop == Stop::EvaluationLimit && x.iter().all(|x| x.is_finite()))
                {
                    misses.push(format!(
                        "{name}, {:?} {:?}, {setup:?}: {x:?} {:?}",
                        config.method, config.line_search, report.stop
                    ));
                }
            }
        }
    }
    assert!(misses.is_empty(), "{}", misses.join("\n"));
}

fn for_every_method(check: impl Fn(&Setup, &ConjugateGradientConfig)) {
    for setup in Setup::all() {
        for config in every_config() {
            println!("{setup:?} {:?} {:?}", config.method, config.line_search);
            check(&setup, &config);
        }
    }
}

#[test]
fn a_start_that_is_not_finite_is_reported_and_left_alone() {
    for_every_method(|setup, config| {
        for start in [-1.0, 0.0, f64::INFINITY] {
            let (x, report) = setup.minimize(config, &[start], |x| x.clone().sqrt() + x.square());
            assert_eq!((report.stop, x), (Stop::NotFinite, vec![start]));
        }
    });
}

#[test]
fn the_loss_never_rises_as_denominators_vanish() {
    for_every_method(|setup, config| {
        let (mut optimizer, mut model, mut last) =
            (config.clone().with_max_iter(1).init(), setup.point(&[1.0, -2.0]), 17.0);
        for _ in 0..if config.method == Method::default() { 2000 } else { 200 } {
            let loss;
            (model, loss) = optimizer.step(1.0, model, closure(|x| x.square().square().sum()));
            assert!(loss <= last && numbers(model.val()).iter().all(|x| x.is_finite()));
            last = loss;
        }
        assert!(last < 1e-6);
    });
}

#[test]
fn a_collapsed_bracket_is_the_precision_limit() {
    for setup in Setup::all() {
        let (_, report) =
            setup.minimize(&defaults(), &[1.0], |x| (x.square() - 2.0).square() + 1.0);
        assert!(
            report.stop == Stop::PrecisionLimit && report.to_string().contains("precision limit"),
            "{report}"
        );
    }
}

#[test]
fn at_a_kink_the_best_point_seen_is_kept() {
    for_every_method(|setup, config| {
        let lowest = Cell::new(f64::INFINITY);
        let (x, report) = setup.minimize(config, &[3.0], |x| {
            let loss = (x.square() - 2.0).abs();
            lowest.set(lowest.get().min(loss.clone().into_scalar()));
            loss
        });
        assert_eq!(report.loss, lowest.get());
        assert_close(&[x[0].abs()], &[SQRT_2], setup.tolerance());
        assert!(matches!(report.stop, Stop::NotSmooth | Stop::GradientTolerance), "{report}");
    });
}

#[test]
fn a_ridge_is_not_taken_for_the_minimum() {
    for_every_method(|setup, config| {
        let (_, report) = setup.minimize(config, &[-1.2, 1.3], |x| {
            let [x, y] = parts(x);
            (y - x.clone().square()).abs() * 100.0 + (x - 1.0).square()
        });
        assert!(
            !report.converged() || report.loss < 1e-4 || report.stop == Stop::GradientTolerance,
            "{report}"
        );
    });
}

#[test]
fn rejected_steps_leave_the_original_bits() {
    for_every_method(|setup, config| {
        let start = numbers(setup.tensor(&[0.1, -0.7]));
        let (x, report) = setup.minimize(config, &start, |x| {
            x.clone().square().sum() + if numbers(x) == start { 0.0 } else { f64::INFINITY }
        });
        assert_eq!((x, report.stop), (start, Stop::DomainEdge));
    });
}

#[test]
fn a_wrong_gradient_is_named() {
    for_every_method(|setup, config| {
        for start in [0.0, 5.0] {
            let (model, report) = config.init().minimize(setup.point(&[start]), |x: Point| {
                let (loss, gradients) = closure(|x| -(x - 2.0).square())(x);
                (-loss, gradients)
            });
            assert!(report.stop == Stop::GradientMismatch && report.evaluations < 100, "{report}");
            // Only a probe of the checks can have moved it, to a lower loss.
            let end = numbers(model.val())[0];
            assert!((end - 2.0).abs() <= (start - 2.0).abs() && (end - start).abs() < 0.1, "{end}");
        }
    });
}

#[test]
fn a_loss_without_a_minimum_does_not_converge() {
    let losses: [fn([Tensor<1>; 2]) -> Tensor<1>; 4] = [
        |[x, y]| x + y.square(),
        |[x, y]| x.clone() + y.clone() + (x - y).square(),
        |[x, y]| y.square() - x.exp(),
        |[x, y]| y.square() - x.square(),
    ];
    for_every_method(|setup, config| {
        for loss in losses {
            let (x, report) = setup.minimize(config, &[0.5, 1.0], |x| loss(parts(x)));
            assert!(
                !report.converged() && report.loss.is_finite() && x.iter().all(|x| x.is_finite()),
                "{report}"
            );
            assert!(
                config.method != Method::default()
                    || (report.stop == Stop::Unbounded && report.evaluations < 500),
                "{report}"
            );
        }
    });
}

#[test]
fn a_step_never_overruns_its_evaluations() {
    for_every_method(|setup, config| {
        for budget in 1..=5 {
            let calls = Cell::new(0);
            let (model, loss) = config.clone().with_max_eval(Some(budget)).init().step(
                1.0,
                setup.point(&[0.0]),
                closure(|x| {
                    calls.set(calls.get() + 1);
                    (x - 1e9).square()
                }),
            );
            assert!(calls.get() <= budget);
            assert_eq!(loss, (model.val() - 1e9).square().into_scalar::<f64>());
        }
    });
}

#[test]
fn two_evaluations_a_step_still_reach_the_minimum() {
    let (mut optimizer, mut model) =
        (defaults().with_max_eval(Some(2)).init(), Setup::double().point(&[-1.2, 1.0]));
    for _ in 0..200 {
        (model, _) = optimizer.step(1.0, model, closure(rosenbrock));
    }
    assert_close(&numbers(model.val()), &[1.0, 1.0], 1e-8);
}

#[test]
fn splitting_the_calls_changes_no_iterate() {
    for_every_method(|setup, config| {
        let total = if config.method == Method::default() && config.line_search.is_none() {
            5000
        } else {
            50
        };
        let [whole, split] = [total, 10].map(|per_call| {
            let iterates = RefCell::new(Vec::new());
            let mut objective = closure(rosenbrock).watch(|_, x: &Point| {
                iterates.borrow_mut().push(numbers(x.val()));
                ControlFlow::Continue(())
            });
            let mut optimizer = config.clone().with_max_iter(per_call).init();
            (0..total / per_call).fold(setup.point(&[300.0, -400.0]), |model, _| {
                optimizer.step_with(1.0, model, &mut objective).0
            });
            iterates.take()
        });
        assert!(whole.len() >= 2 && whole == split);
    });
}

#[test]
fn a_random_closure_is_named_as_noise() {
    for setup in Setup::all() {
        for seed in 0..40 {
            let rng = RefCell::new(StdRng::seed_from_u64(seed));
            let (x, report) = setup.minimize(&defaults(), &[0.1 * seed as f64], |w| {
                (w * f64::from(2 * rng.borrow_mut().random_range(0..2)) - 1.0).square()
            });
            assert!(
                report.stop == Stop::NoisyLoss && report.evaluations < 300 && x[0].is_finite(),
                "{report}"
            );
        }
    }
}

#[test]
fn a_start_at_the_minimum_converges() {
    for setup in Setup::all() {
        for (name, start, loss, ..) in solvable() {
            let (solution, _) = setup.minimize(&defaults(), &start, &loss);
            let (_, report) = setup.minimize(&defaults(), &solution, &loss);
            assert!(report.converged(), "{name}, {setup:?}: {report}");
        }
    }
}

#[test]
fn tolerances_mean_what_they_mean_in_burn() {
    let setup = Setup::double();
    let (_, full) = setup.minimize(&defaults(), &[-1.2, 1.0], rosenbrock);
    let (_, report) =
        setup.minimize(&defaults().with_tolerance_grad(1e-2), &[-1.2, 1.0], rosenbrock);
    assert!(
        report.stop == Stop::GradientTolerance
            && report.gradient_norm <= 1e-2
            && report.iterations < full.iterations
    );
    let (_, report) =
        setup.minimize(&defaults().with_tolerance_change(1e-4), &[-1.2, 1.0], rosenbrock);
    assert!(
        report.stop == Stop::ChangeTolerance
            && report.loss < 1e-3
            && report.iterations < full.iterations
    );
}

/// Near the origin floats never run out, so the gradient could go on halving for hundreds of steps.
#[test]
fn a_minimum_at_the_origin_under_an_offset_ends_the_run() {
    let (setup, mut rng) = (Setup::double(), StdRng::seed_from_u64(3));
    for _ in 0..20 {
        let [start, weights] =
            [(); 2].map(|()| (0..15).map(|_| rng.random_range(0.5..2.0)).collect::<Vec<f64>>());
        let loss = |x: Tensor<1>| {
            (x.clone().square() * setup.tensor(&weights) + x.square().square()).sum() + 1.0
        };
        let (model, report) = defaults().init().minimize(setup.point(&start), closure(loss));
        assert!(report.converged() && report.evaluations <= 150, "{report}");
        assert!(numbers(model.val()).iter().all(|x| x.abs() < 1e-16));
    }
}

#[test]
fn starts_and_losses_at_the_ends_of_the_float_range_stay_finite() {
    for_every_method(|setup, config| {
        let sizes: &[f64] = if setup.dtype == DType::F64 {
            &[5e-324, 1e-300, 1e-160, 1.0, 1e150, 1e300]
        } else {
            &[1e-45, 1e-37, 1e-20, 1.0, 1e18, 1e37]
        };
        let config = config.clone().with_evaluation_budget(60);
        for (&size, &scale) in sizes.iter().flat_map(|a| sizes.iter().map(move |b| (a, b))) {
            for offset in [0.0, 1.0] {
                let loss = |x: Tensor<1>| (x.clone() * scale * x).sum() + offset;
                let start = [size, -2.0 * size];
                let before: f64 = loss(setup.tensor(&start)).into_scalar();
                let (end, report) = setup.minimize(&config, &start, loss);
                assert!(
                    end.iter().all(|x| x.is_finite())
                        && (report.loss <= before || report.stop == Stop::NotFinite),
                    "size {size:e}, scale {scale:e}: {report}"
                );
            }
        }
    });
}
