//! `minimize_constrained`, alone and together with the optimizer's other features.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::time::Duration;

use burn::nn::{BatchNorm, BatchNormConfig};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;

impl Setup {
    fn constrain(
        &self,
        start: &[f64],
        problem: impl Fn(Tensor<1>) -> Constrained,
    ) -> (Vec<f64>, Report) {
        let (model, report) =
            defaults().init().minimize_constrained(self.point(start), |x| problem(x.val()));
        (numbers(model.val()), report)
    }

    /// Of a constrained minimum and its multipliers.
    fn accuracy(&self) -> f64 {
        if self.dtype == DType::F64 { 1e-7 } else { 2e-3 }
    }
}

const HS71_START: [f64; 4] = [1.0, 5.0, 5.0, 1.0];
const HS71_END: [f64; 4] = [1.0, 4.742_999_64, 3.821_149_98, 1.379_408_29];

/// Hock and Schittkowski's problem 71.
fn hs71(point: &Point) -> Constrained {
    let [a, b, c, d] = parts(point.val());
    Constrained::new(a.clone() * d.clone() * (a.clone() + b.clone() + c.clone()) + c.clone())
        .with_inequality("product", -(a * b * c * d) + 25.0)
        .with_equality("sphere", point.val().square().sum() - 40.0)
}

fn boxed(config: &ConjugateGradientConfig) -> ConjugateGradient {
    config.init().with_bounds(Bounds::new().with("value", 1.0..=5.0)).unwrap()
}

#[track_caller]
fn assert_solves_hs71(setup: &Setup, model: &Point, report: &Report) {
    assert!(report.converged(), "{setup:?}: {report}");
    assert_close(&numbers(model.val()), &HS71_END, setup.accuracy());
    assert_close(&[report.loss], &[17.014_017_29], setup.accuracy());
    let multipliers = ["product", "sphere"].map(|name| report.multipliers(name).unwrap()[0]);
    assert_close(&multipliers, &[0.552_293_66, 0.161_468_57], setup.accuracy());
}

#[test]
fn a_problem_with_bounds_and_both_kinds_of_constraint_is_solved_and_reported() {
    for setup in Setup::all() {
        let mut calls = 0;
        let mut optimizer = boxed(&defaults());
        let (model, report) = optimizer.minimize_constrained(setup.point(&HS71_START), |x| {
            assert!(numbers(x.val()).iter().all(|x| (1.0..=5.0).contains(x)));
            calls += 1;
            hs71(x)
        });
        assert_solves_hs71(&setup, &model, &report);
        assert_eq!((report.evaluations, optimizer.report()), (calls, Some(&report)));
        assert_eq!(report.active_bounds[0].lower, [0]);
        assert!(report.violation.as_ref().unwrap().value < setup.accuracy(), "{report}");
        assert_eq!(report.multipliers("mass"), None);
        assert!(report.to_string().contains("multipliers    \"sphere\": 1.61"), "{report}");
    }
}

#[test]
fn every_method_solves_it() {
    for method in METHODS.into_iter().filter(|it| *it != Method::MemoryGradient) {
        let setup = Setup::double();
        let (model, report) = boxed(&defaults().with_method(method))
            .minimize_constrained(setup.point(&HS71_START), hs71);
        assert_solves_hs71(&setup, &model, &report);
    }
}

/// Convex quadratic programs whose solution and multipliers are drawn first. The loss and each element have
/// units of their own, and the start is the origin, where the loss is 0, or anywhere.
#[test]
fn drawn_problems_end_at_their_solution_in_any_units() {
    for seed in seeds("CONSTRAINT_SEEDS", 40) {
        let mut rng = StdRng::seed_from_u64(seed);
        let setup = &Setup::all()[seed as usize % 2];
        let n = rng.random_range(6..20);
        let (equalities, active, idle) =
            (rng.random_range(1..3), rng.random_range(1..3), rng.random_range(0..20));
        let (rows, length) = (equalities + active + idle, 10f64.powi(rng.random_range(-3..4)));
        let mut draw = |count, range: std::ops::Range<f64>| -> Vec<f64> {
            (0..count).map(|_| rng.random_range(range.clone())).collect()
        };
        let (solution, curvatures, matrix) =
            (draw(n, 0.5..2.0), draw(n, 0.3..3.0), draw(rows * n, -1.0..1.0));
        let multipliers = [draw(equalities + active, 0.5..2.0), vec![0.0; idle]].concat();
        let slack = [vec![0.0; equalities + active], draw(idle, 0.1..2.0)].concat();
        let units: Vec<f64> =
            draw(1 + rows, -8.0..8.0).into_iter().map(|it| 10f64.powf(it)).collect();
        let start = if seed % 4 < 2 { vec![0.0; n] } else { draw(n, -5.0 * length..5.0 * length) };
        let matrix = setup.tensor(&matrix).reshape([rows, n]);
        let pull =
            setup.tensor(&multipliers).reshape([1, rows]).matmul(matrix.clone()).reshape([n]);
        let linear = -(pull + setup.tensor(&curvatures) * setup.tensor(&solution));
        let (end, report) = setup.constrain(&start, |x| {
            let x = x / length;
            let loss =
                ((x.clone() * setup.tensor(&curvatures) * 0.5 + linear.clone()) * x.clone()).sum();
            let values = matrix.clone().matmul((x - setup.tensor(&solution)).reshape([n, 1]));
            let values =
                (values.reshape([rows]) - setup.tensor(&slack)) * setup.tensor(&units[1..]);
            Constrained::new(loss * units[0])
                .with_equality("h", values.clone().narrow(0, 0, equalities))
                .with_inequality("g", values.narrow(0, equalities, active + idle))
        });
        assert!(report.converged(), "seed {seed}: {report}");
        let end: Vec<f64> = end.iter().map(|x| x / length).collect();
        let found = ["h", "g"].map(|name| report.multipliers(name).unwrap()).concat();
        let found: Vec<f64> =
            found.iter().zip(&units[1..]).map(|(it, unit)| it * unit / units[0]).collect();
        assert!(
            is_close(&end, &solution, setup.accuracy()),
            "seed {seed}: {end:?} for {solution:?}"
        );
        assert!(
            is_close(&found, &multipliers, 10.0 * setup.accuracy()),
            "seed {seed}: {found:?} for {multipliers:?}"
        );
        assert!(found[equalities + active..].iter().all(|it| *it == 0.0));
    }
}

#[test]
fn units_do_not_matter_where_values_and_slopes_are_0_at_the_start() {
    let setup = Setup::double();
    for [of_loss, of_constraint] in [[1.0, 1.0], [1e-20, 1e12], [1e15, 1e-15]] {
        let (end, report) = setup.constrain(&[0.0, 0.0], |x| {
            let [a, b] = parts(x.clone());
            Constrained::new(-(a.clone() * b.clone()) * of_loss)
                .with_equality("sum", (a.clone() + b.clone() * 2.0 - 4.0) * of_constraint)
                .with_inequality("sign", -(a * b) * of_constraint)
        });
        assert!(report.converged(), "{report}");
        assert_close(&end, &[2.0, 1.0], 1e-7);
        assert_close(report.multipliers("sum").unwrap(), &[of_loss / of_constraint], 1e-6);
    }
}

#[test]
fn a_solution_at_which_everything_is_0_is_converged() {
    for setup in Setup::all() {
        let (end, report) = setup.constrain(&[3.0, -2.0, 1.0], |x| {
            let (top, others) = (x.clone().narrow(0, 0, 1), x.narrow(0, 1, 2));
            Constrained::new(top.clone())
                .with_inequality("above", others.clone() - top.clone())
                .with_inequality("below", -others - top)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        assert_close(&end, &[0.0; 3], setup.tolerance());
    }
}

#[test]
fn a_loss_that_outgrows_the_penalty_is_held_back_and_one_without_a_minimum_is_named() {
    for setup in Setup::all() {
        let (end, report) = setup.constrain(&[0.01], |x| {
            Constrained::new(-x.clone().powi_scalar(5)).with_inequality("limit", x - 3.0)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        assert_close(
            &[end[0], report.multipliers("limit").unwrap()[0]],
            &[3.0, 405.0],
            setup.accuracy(),
        );

        let (end, report) = setup.constrain(&[1.0, 2.0], |x| {
            let [a, b] = parts(x);
            Constrained::new(a).with_equality("other", b - 1.0)
        });
        assert!(report.stop == Stop::Unbounded && end[0].is_finite(), "{setup:?}: {report}");

        let (end, report) = setup.constrain(&[1.0, 2.0], |x| {
            let [a, b] = parts(x);
            Constrained::new(a.clone())
                .with_equality("other", b - 1.0)
                .with_inequality("far", -a - 1e5)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        assert_close(&end, &[-1e5, 1.0], setup.accuracy());
    }
}

#[test]
fn contradictions_end_soon_at_the_least_violation_and_are_named() {
    for setup in Setup::all() {
        let (end, report) = setup.constrain(&[5.0, -3.0, 0.0], |x| {
            let [a, b, c] = parts(x.clone());
            Constrained::new(x.square().sum())
                .with_inequality("at most", (a.clone() + b.clone() - 1.0) * 1e3)
                .with_equality("innocent", c - 7.0)
                .with_inequality("at least", -(a + b) + 2.0)
        });
        let text = report.detail.clone().unwrap_or_default();
        assert!(report.stop == Stop::Infeasible && report.evaluations < 300, "{setup:?}: {report}");
        assert!(
            text.contains("\"at most\"")
                && text.contains("\"at least\"")
                && !text.contains("innocent"),
            "{text}"
        );
        assert_close(&[end[0] + end[1], end[2]], &[1.5, 7.0], setup.accuracy());
        let Violation { name, element, value, .. } = report.violation.clone().unwrap();
        assert_eq!((&*name, element, report.multipliers("at most")), ("at most", 0, None));
        assert_close(
            &[value, report.loss],
            &[500.0, end.iter().map(|x| x * x).sum()],
            setup.accuracy(),
        );
    }
}

#[test]
fn a_contradiction_with_the_bounds_ends_and_a_mended_one_is_solved() {
    let (setup, mut optimizer) = (Setup::double(), boxed(&defaults()));
    let problem = |limit: f64| {
        move |x: &Point| {
            let limits = Setup::double().tensor(&[9.0, limit, 9.0]);
            Constrained::new(-x.val().sum())
                .with_inequality("stress", (x.val() - limits).reshape([3, 1]))
        }
    };
    let (model, report) = optimizer.minimize_constrained(setup.point(&[2.0; 3]), problem(0.25));
    assert!(
        report.stop == Stop::Infeasible && report.to_string().contains("\"stress\"[1] by 7.50e-1"),
        "{report}"
    );
    let (model, report) = optimizer.minimize_constrained(model, problem(3.0));
    assert!(report.converged(), "{report}");
    assert_close(&numbers(model.val()), &[5.0, 3.0, 5.0], 1e-9);
    assert_close(report.multipliers("stress").unwrap(), &[0.0, 1.0, 0.0], 1e-7);
}

#[test]
fn a_violation_does_not_look_small_because_the_variables_have_run_away() {
    // No circle passes through three points of a line, but the misfit over its radius goes to 0.
    let setup = Setup::double();
    let (_, report) = setup.constrain(&[0.3, 5.0, 4.0], |x| {
        let [a, b, radius] = parts(x);
        let across = setup.tensor(&[-1.0, 0.0, 1.0, 2.0]) - a;
        let distances =
            (across.square() + (setup.tensor(&[0.0, 0.5, -0.5, 0.0]) - b).square()).sqrt();
        Constrained::new(setup.tensor(&[0.0])).with_equality("circle", distances - radius)
    });
    assert_eq!(report.stop, Stop::Infeasible, "{report}");
}

#[test]
fn repeated_empty_and_constant_constraints_do_no_harm() {
    for setup in Setup::all() {
        let (end, report) = setup.constrain(&[3.0, 0.0], |x| {
            let line = x.clone().sum() - 2.0;
            Constrained::new(x.clone().square().sum())
                .with_equality("thrice", Tensor::cat(vec![line.clone(); 3], 0))
                .with_equality("none", setup.tensor(&[]))
                .with_inequality("again", -line * 2.0)
                .with_equality("constant", setup.tensor(&[0.0]))
                .with_inequality("no limit", x - f64::INFINITY)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        assert_close(&end, &[1.0, 1.0], setup.accuracy());
        let sum = |name| report.multipliers(name).unwrap().iter().sum::<f64>();
        assert_close(
            &[sum("thrice") - 2.0 * sum("again"), sum("no limit")],
            &[-2.0, 0.0],
            setup.accuracy(),
        );
    }
}

#[test]
fn bad_closures_get_a_clear_error_and_the_model_is_not_harmed() {
    let setup = Setup::double();
    let loss = |x: &Tensor<1>| Constrained::new(x.clone().square().sum());
    let refused = |problem: &dyn Fn(Tensor<1>) -> Constrained, stop, words: &str| {
        let (end, report) = setup.constrain(&[1.0, -2.0], problem);
        assert!(report.stop == stop && report.to_string().contains(words), "{report}");
        assert_eq!(
            serde_json::from_str::<Report>(&serde_json::to_string(&report).unwrap()).unwrap().stop,
            stop
        );
        (end, report)
    };
    let at_start = [
        refused(
            &|x| loss(&x).with_inequality("root", x.sqrt()),
            Stop::NotFinite,
            "\"root\"[1] is NaN",
        ),
        refused(
            &|x| Constrained::new(x.clone().sum().log()).with_equality("x", x),
            Stop::NotFinite,
            "NaN",
        ),
        refused(
            &|x| loss(&x).with_equality("a", x.clone()).with_inequality("a", x),
            Stop::Error,
            "two constraints are named \"a\"",
        ),
        refused(&|x| Constrained::new(x), Stop::Error, "the loss has 2 elements"),
        refused(&|x| loss(&x.detach()), Stop::NoGradients, "no gradients"),
    ];
    assert!(at_start.iter().all(|(end, _)| *end == [1.0, -2.0]));
    for change in [2, 7, 12] {
        let calls = Cell::new(0);
        let problem = |x: Tensor<1>| {
            calls.set(calls.get() + 1);
            loss(&x).with_equality(
                "grid",
                (x - 1.0).narrow(0, 0, if calls.get() < change { 2 } else { 1 }),
            )
        };
        let (end, report) = refused(
            &problem,
            Stop::Error,
            "\"grid\" of shape [1] where it first returned the equality \"grid\" of shape [2]",
        );
        assert_close(&[report.loss], &[end[0] * end[0] + end[1] * end[1]], 1e-12);
    }
    let (_, report) =
        setup.constrain(&[1.0, -2.0], |x| loss(&x).with_equality("cut", x.detach().sum() - 1.0));
    assert!(report.stop.failed(), "{report}");
}

#[test]
fn the_search_retreats_from_where_a_constraint_is_not_finite() {
    for setup in Setup::all() {
        let (end, report) = setup.constrain(&[4.0, 9.0], |x| {
            Constrained::new(x.clone().sum()).with_inequality("product", -x.log().sum() - 4.0)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        assert_close(&end, &[(-2f64).exp(); 2], setup.accuracy());
    }
}

#[test]
fn without_constraints_the_iterates_are_those_of_minimize() {
    for setup in Setup::all() {
        let (mut plain, mut constrained) = (Vec::new(), Vec::new());
        let note = |path: &mut Vec<_>, progress: &Progress, x: &Point| {
            path.push((progress.iteration, progress.evaluations, progress.loss, numbers(x.val())));
            ControlFlow::Continue(())
        };
        let start = || setup.point(&[-1.2, 1.0]);
        let expected = defaults()
            .init()
            .minimize_with(
                start(),
                &mut closure(rosenbrock).watch(|p, x: &Point| note(&mut plain, p, x)),
            )
            .1;
        let problem = |x: &Point| Constrained::new(rosenbrock(x.val()));
        let report = defaults()
            .init()
            .minimize_constrained_watched(start(), problem, |p, x| note(&mut constrained, p, x))
            .1;
        assert_eq!(plain, constrained);
        assert_eq!(
            (report.stop, report.loss, report.violation),
            (expected.stop, expected.loss, None)
        );
    }
}

#[test]
fn budgets_are_kept_and_short_calls_through_checkpoints_get_there() {
    let setup = Setup::double();
    let by_evaluations = [9, 10, 17, 40].map(|it| defaults().with_evaluation_budget(it));
    for config in
        by_evaluations.into_iter().chain([1, 3].map(|it| defaults().with_iteration_budget(it)))
    {
        let (mut optimizer, mut model) = (boxed(&config), setup.point(&HS71_START));
        for call in 0.. {
            let mut restored = boxed(&config).from_bytes(optimizer.into_bytes().unwrap()).unwrap();
            let (twin, expected) = restored.minimize_constrained(model.clone(), hs71);
            let report;
            (model, report) = optimizer.minimize_constrained(model, hs71);
            assert!(report.evaluations <= config.evaluation_budget.unwrap_or(usize::MAX));
            assert!(
                report.iterations <= config.iteration_budget && call < 200,
                "{config:?}: {report}"
            );
            let [a, b, c, d] = numbers(model.val())[..] else { unreachable!() };
            assert_close(&[report.loss], &[a * d * (a + b + c) + c], 1e-14);
            // A check that is under way begins again after a checkpoint.
            if report.iterations > 0 && expected.iterations > 0 && report.gradient_norm > 1e-6 {
                assert_eq!((numbers(twin.val()), &expected), (numbers(model.val()), &report));
            }
            if !matches!(report.stop, Stop::EvaluationLimit | Stop::IterationLimit) {
                assert_solves_hs71(&setup, &model, &report);
                break;
            }
        }
    }
    let outside = || setup.point(&[0.0, 6.0, 5.0, 1.0]);
    let (model, report) =
        boxed(&defaults().with_evaluation_budget(2)).minimize_constrained(outside(), hs71);
    assert!(
        report.stop == Stop::EvaluationLimit && report.to_string().contains("allow at least 9"),
        "{report}"
    );
    assert_eq!((numbers(model.val()), report.loss), (HS71_START.to_vec(), 16.0));
    let config = defaults().with_time_budget(Duration::from_nanos(1));
    assert_eq!(boxed(&config).minimize_constrained(outside(), hs71).1.stop, Stop::TimeLimit);
}

#[test]
fn a_later_call_goes_on_from_the_multipliers_of_the_constraints_that_remain() {
    let (setup, mut optimizer) = (Setup::double(), boxed(&defaults()));
    let (model, first) = optimizer.minimize_constrained(setup.point(&HS71_START), hs71);
    let (model, again) = optimizer.minimize_constrained(model, hs71);
    assert_solves_hs71(&setup, &model, &again);
    assert!(again.iterations == 0 && 5 * again.evaluations < first.evaluations, "{again}");

    let mut largest = 0f64;
    let (model, report) = optimizer.minimize_constrained_watched(
        model,
        |x| hs71(x).with_inequality("idle", x.val() - 9.0),
        |progress, _| {
            largest = largest.max(progress.violation.unwrap());
            ControlFlow::Continue(())
        },
    );
    assert_solves_hs71(&setup, &model, &report);
    assert!(largest < 1e-6, "{largest}");
}

#[test]
fn a_callback_sees_the_loss_alone_and_can_stop_the_run() {
    let (setup, mut optimizer) = (Setup::double(), boxed(&defaults()));
    let mut seen = 0;
    let (model, report) =
        optimizer.minimize_constrained_watched(setup.point(&HS71_START), hs71, |progress, x| {
            let [a, b, c, d] = numbers(x.val())[..] else { unreachable!() };
            let violation =
                (25.0 - a * b * c * d).max((a * a + b * b + c * c + d * d - 40.0).abs());
            assert_close(
                &[progress.loss, progress.violation.unwrap()],
                &[a * d * (a + b + c) + c, violation],
                1e-6,
            );
            seen += 1;
            assert_eq!(progress.iteration, seen);
            if seen < 12 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
    assert_eq!((report.stop, report.iterations), (Stop::Interrupted, 12));
    let (model, report) = optimizer.minimize_constrained(model, hs71);
    assert_solves_hs71(&setup, &model, &report);
}

#[test]
fn goals_count_only_at_a_feasible_point() {
    let setup = Setup::double();
    let goals = [
        (defaults().with_target_loss(20.0), Some(Stop::TargetLoss)),
        (defaults().with_tolerance_grad(1e-2).with_tolerance_change(1e-2), None),
        (defaults().with_target_loss(16.5), Some(Stop::PrecisionLimit)),
    ];
    for (config, stop) in goals {
        let (_, report) = boxed(&config).minimize_constrained(setup.point(&HS71_START), hs71);
        assert!(
            report.converged()
                && stop.is_none_or(|stop| report.stop == stop)
                && report.violation.as_ref().unwrap().value < 1e-8,
            "{report}"
        );
    }
}

#[derive(Module, Debug)]
struct Mixed {
    norm: BatchNorm,
    frozen: Param<Tensor<1>>,
    unused: Param<Tensor<1>>,
}

#[test]
fn frozen_parameters_stay_and_running_statistics_are_those_of_the_data() {
    let setup = &Setup::all()[0];
    let data = setup.tensor(&[1.0, 2.0, 4.0, 9.0]).reshape([4, 1]);
    let start = Mixed {
        norm: BatchNormConfig::new(1).init(&setup.device),
        frozen: setup.point(&[3.0]).set_require_grad(false),
        unused: setup.point(&[0.1]),
    };
    let (model, report) = defaults().init().minimize_constrained(start.clone(), |model| {
        let output = model.norm.forward(data.clone());
        Constrained::new((output.clone() - data.clone()).square().mean())
            .with_equality("mean", output.mean() - model.frozen.val())
    });
    assert!(report.converged(), "{report}");
    assert_eq!(
        [model.frozen.val(), model.unused.val()].map(numbers),
        [start.frozen.val(), start.unused.val()].map(numbers)
    );
    assert_close(
        &numbers(model.norm.valid().forward(data.without_autodiff())),
        &[0.0, 1.0, 3.0, 8.0],
        1e-3,
    );
    assert_eq!(numbers(start.norm.running_mean.value_sync()), [0.0]);

    let (_, report) = defaults().init().minimize_constrained(model.no_grad(), |_| unreachable!());
    assert_eq!(report.stop, Stop::NoGradients);
}

#[test]
fn many_constraints_and_one_long_sum_are_solved_in_both_float_types() {
    const SPINS: usize = 30_000;
    for setup in &Setup::all()[..2] {
        let field: Vec<f64> = (0..2 * SPINS).map(|k| 1.5 + (k as f64).sin()).collect();
        let field = setup.tensor(&field);
        let squares = |x: Tensor<1>| x.reshape([SPINS, 2]).square().sum_dim(1);
        let (end, report) = setup.constrain(&vec![0.0; 2 * SPINS], |x| {
            Constrained::new(-(x.clone() * field.clone()).sum())
                .with_equality("length", squares(x) - 1.0)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        let lengths = squares(field.clone()).sqrt();
        let directions = numbers(field.clone().reshape([SPINS, 2]) / lengths.clone());
        assert!(is_close(&end, &directions, 10.0 * setup.accuracy()), "{setup:?}: {report}");
        let found = report.multipliers("length").unwrap();
        assert!(
            is_close(found, &numbers(lengths / 2.0), 10.0 * setup.accuracy()),
            "{setup:?}: {report}"
        );

        let (_, report) = setup.constrain(&vec![0.0; 2 * SPINS], |x| {
            Constrained::new((x.clone() - field.clone()).square().mean())
                .with_equality("mean", x.mean() - 1.0)
        });
        assert!(report.converged(), "{setup:?}: {report}");
        let expected = 2.0 * (field.clone().cast(DType::F64).mean().into_scalar::<f64>() - 1.0);
        assert_close(report.multipliers("mean").unwrap(), &[expected], setup.accuracy());
    }
}

/// The checkpoint holds 30 evaluations on problem 71, and the report its end.
#[test]
fn the_stored_formats_open_whole() {
    let setup = Setup::double();
    let model = setup.point(&[0.0; 4]).load_file(fixture("constrained-model.bpk"));
    let optimizer = |config| boxed(&config).load(fixture("constrained-v4.bpk")).unwrap();
    let (_, report) =
        optimizer(defaults().with_iteration_budget(1)).minimize_constrained(model.clone(), hs71);
    assert_eq!((report.restarts.changed, report.iterations), (0, 1));
    assert_close(report.multipliers("product").unwrap(), &[0.27], 0.01);
    let (model, report) = optimizer(defaults()).minimize_constrained(model, hs71);
    assert_solves_hs71(&setup, &model, &report);

    let text = std::fs::read_to_string(fixture("report-v1-constrained.json")).unwrap();
    let stored: Report = serde_json::from_str(&text).unwrap();
    assert_solves_hs71(&setup, &model, &stored);
    assert_eq!(serde_json::to_string_pretty(&stored).unwrap(), text.trim_end());
}
