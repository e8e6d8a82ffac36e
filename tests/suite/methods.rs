//! What theory says of the methods.

use std::cell::Cell;
use std::ops::ControlFlow;

use crate::common::*;
use crate::figures::{exact, path};
use crate::support::functions::helical_valley;

/// `Σ λ (x − 1)² / 2`
fn quadratic(eigenvalues: &[f64]) -> impl Fn(Tensor<1>) -> Tensor<1> + use<> {
    let eigenvalues = Setup::double().tensor(eigenvalues);
    move |x| ((x - 1.0).square() * eigenvalues.clone()).sum() * 0.5
}

fn conjugate_methods() -> impl Iterator<Item = Method> {
    METHODS.into_iter().filter(|method| *method != Method::SteepestDescent)
}

#[test]
fn all_rules_agree_on_a_quadratic_and_finish_in_n_steps() {
    let run = |method| {
        path(
            &exact(method).with_iteration_budget(6),
            quadratic(&[1.0, 2.0, 3.5, 5.0, 8.0, 13.0]),
            &[0.0; 6],
            |_| false,
        )
    };
    let reference = run(Method::FletcherReeves);
    assert!(reference[4].1 > 1e-4);
    for method in conjugate_methods() {
        let path = run(method);
        path.iter()
            .zip(&reference)
            .for_each(|(ours, reference)| assert_close(&ours.0, &reference.0, 1e-7));
        assert_close(&path[5].0, &[1.0; 6], 1e-7);
    }
}

#[test]
fn r_distinct_eigenvalues_take_r_steps() {
    let eigenvalues: Vec<f64> = (0..60).map(|i| [1.0, 7.0, 30.0][i % 3]).collect();
    for method in conjugate_methods() {
        let path = path(
            &exact(method).with_iteration_budget(3),
            quadratic(&eigenvalues),
            &[0.0; 60],
            |_| false,
        );
        assert_close(&path[2].0, &[1.0; 60], 1e-7);
    }
}

/// `dᵀg / ‖g‖²` at each iteration. Each `d` is rebuilt from the gradients, and checked against the step.
fn fletcher_reeves_slopes(
    config: &ConjugateGradientConfig,
    loss: fn(Tensor<1>) -> Tensor<1>,
    start: &[f64],
) -> Vec<f64> {
    let points: Vec<Vec<f64>> = [start.to_vec()]
        .into_iter()
        .chain(path(config, loss, start, |_| false).into_iter().map(|(point, _)| point))
        .collect();
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let (mut direction, mut last_norm) = (vec![0.0; start.len()], 1.0);
    let slope = |pair: &[Vec<f64>]| {
        let model = Setup::double().point(&pair[0]);
        let gradient = numbers(closure(loss)(model.clone()).1.get::<1>(model.id).unwrap());
        let norm = dot(&gradient, &gradient);
        direction =
            direction.iter().zip(&gradient).map(|(d, g)| norm / last_norm * d - g).collect();
        last_norm = norm;
        let step: Vec<f64> = pair[1].iter().zip(&pair[0]).map(|(to, from)| to - from).collect();
        assert_close(
            &[dot(&step, &direction).powi(2)],
            &[dot(&step, &step) * dot(&direction, &direction)],
            1e-9,
        );
        dot(&direction, &gradient) / norm
    };
    points.windows(2).map(slope).collect()
}

#[test]
fn strong_wolfe_keeps_fletcher_reeves_within_its_descent_bounds() {
    for curvature in [0.1, 0.3, 0.45] {
        let config = defaults()
            .with_method(Method::FletcherReeves)
            .with_restarts([])
            .with_line_search(LineSearch::Wolfe { decrease: 1e-4, curvature })
            .with_iteration_budget(25);
        let slopes = fletcher_reeves_slopes(&config, helical_valley, &[-1.0, 0.0, 0.0]);
        let bounds = -1.0 / (1.0 - curvature)..=(2.0 * curvature - 1.0) / (1.0 - curvature);
        assert!(
            slopes.len() == 25 && slopes.iter().all(|slope| bounds.contains(slope)),
            "{slopes:?}"
        );
    }
}

/// Powell's section 2. The loss is `x₁² + x₂²` inside the unit circle and skewed outside it, so the
/// path enters the circle at a bad angle.
#[test]
fn fletcher_reeves_keeps_a_bad_angle_and_polak_ribiere_does_not() {
    let loss = |x: Tensor<1>| {
        let radius = x.clone().square().sum();
        radius.clone()
            + (radius - 1.0).clamp_min(0.0).square()
                * (parts::<2>(x)[0].clone() - 0.8).square()
                * 10.0
    };
    let angles = |method| {
        let path = path(
            &exact(method).with_restarts([]).with_target_loss(1e-12),
            loss,
            &[2.0, 3.0],
            |_| false,
        );
        // Inside, an exact search shrinks the loss by the squared sine of the angle to −g.
        path.windows(2)
            .filter(|pair| pair[0].1 < 1.0)
            .map(|pair| (pair[1].1 / pair[0].1).sqrt().asin())
            .collect::<Vec<_>>()
    };
    let (stalled, cured) = (angles(Method::FletcherReeves), angles(Method::PolakRibiere));
    assert!(stalled.len() >= 10 && cured.len() < stalled.len() / 2, "{stalled:?} {cured:?}");
    assert_close(&stalled, &vec![stalled[0]; stalled.len()], 1e-4);
}

#[test]
fn a_loss_only_closure_spares_gradients_and_builds_no_graph() {
    let setup = Setup::double();
    for search in [LineSearch::Nash, LineSearch::Exact { tolerance: 1e-6 }] {
        let config = defaults()
            .with_method(Method::PolakRibiere)
            .with_line_search(search)
            .with_target_loss(1e-12);
        let (_, without) = setup.minimize(&config, &[-1.2, 1.0], rosenbrock);
        let calls = Cell::new(0);
        let mut objective = closure(rosenbrock).with_loss(|x: Point| {
            calls.set(calls.get() + 1);
            let loss = rosenbrock(x.val());
            assert!(!loss.is_tracked());
            loss.into_scalar()
        });
        let (model, report) =
            config.init().minimize_with(setup.point(&[-1.2, 1.0]), &mut objective);
        assert!(
            report.stop == Stop::TargetLoss
                && report.loss_evaluations == calls.get()
                && 2 * report.evaluations < without.evaluations,
            "{report}\n{without}"
        );
        assert_eq!(report.loss, rosenbrock(model.val()).into_scalar::<f64>());
        assert!(search != LineSearch::Nash || report.evaluations == report.iterations + 1);
    }
}

#[test]
fn nash_starts_at_1_and_then_at_1_7_times_the_last_step() {
    let (setup, trials) = (Setup::double(), std::cell::RefCell::new(Vec::new()));
    let loss = quadratic(&[10.0, 20.0, 30.0]);
    let mut objective = closure(&loss).with_loss(|x: Point| {
        trials.borrow_mut().push(numbers(x.val()));
        loss(x.val()).into_scalar()
    });
    let mut optimizer = defaults()
        .with_method(Method::FletcherReeves)
        .with_line_search(LineSearch::Nash)
        .with_max_iter(1)
        .init();
    let (first, _) = optimizer.step_with(1.0, setup.point(&[0.0; 3]), &mut objective);
    assert_eq!(trials.take()[0], [10.0, 20.0, 30.0]);
    optimizer.step_with(1.0, first.clone(), &mut objective);

    let (x, step) = (numbers(first.val()), 1400.0 / 36000.0);
    let gradient = [0, 1, 2].map(|i| 10.0 * (i + 1) as f64 * (x[i] - 1.0));
    let beta = gradient.iter().map(|g| g * g).sum::<f64>() / 1400.0;
    assert_close(
        &trials.take()[0],
        &[0, 1, 2].map(|i| x[i] + 1.7 * step * (beta * 10.0 * (i + 1) as f64 - gradient[i])),
        1e-10,
    );
}

#[test]
fn a_preconditioner_is_a_change_of_variables() {
    let (setup, scales) = (Setup::double(), [3.0, 0.2, 5.0]);
    let squares = setup.tensor(&scales).square().without_autodiff();
    for method in &METHODS[1..10] {
        let config = exact(*method).with_iteration_budget(6);
        let (in_new_variables, _) = setup.minimize(&config, &[-1.0 / 3.0, 0.0, 0.0], |u| {
            helical_valley(u * setup.tensor(&scales))
        });
        let squares = squares.clone();
        for preconditioner in [
            Preconditioner::diagonal(squares.clone()).unwrap(),
            Preconditioner::closure(move |g| g * squares.clone()),
        ] {
            let (model, _) = config
                .init()
                .with_preconditioner(preconditioner)
                .unwrap()
                .minimize(setup.point(&[-1.0, 0.0, 0.0]), closure(helical_valley));
            assert_close(
                &numbers(model.val()),
                &[0, 1, 2].map(|i| in_new_variables[i] * scales[i]),
                1e-6,
            );
        }
    }
}

#[test]
fn a_bad_preconditioner_is_refused() {
    let setup = Setup::double();
    assert!(
        Preconditioner::diagonal(setup.tensor(&[1.0, 0.0]))
            .unwrap_err()
            .to_string()
            .contains("element 1")
    );
    let identity = Preconditioner::closure(|g| g);
    assert!(
        defaults()
            .with_method(Method::MemoryGradient)
            .init()
            .with_preconditioner(identity)
            .is_err()
    );
    for (preconditioner, message) in [
        (Preconditioner::closure(|g| -g), "not positive definite"),
        (Preconditioner::closure(|g| g * f64::NAN), "not positive definite"),
        (Preconditioner::diagonal(setup.tensor(&[1.0; 3])).unwrap(), "has 3 elements"),
    ] {
        let (model, report) = defaults()
            .init()
            .with_preconditioner(preconditioner)
            .unwrap()
            .minimize(setup.point(&[-1.2, 1.0]), closure(rosenbrock));
        assert!(
            report.to_string().contains(message) && numbers(model.val()) == [-1.2, 1.0],
            "{report}"
        );
    }
}

#[test]
fn restarts_are_counted_by_cause() {
    let restarts = |rules: &[Restart]| {
        let mut objective = closure(|x| helical_valley(x) + 1e17).watch(|progress, _: &Point| {
            if progress.iteration < 13 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        exact(Method::FletcherReeves)
            .with_restarts(rules.to_vec())
            .init()
            .minimize_with(Setup::double().point(&[-1.0, 0.0, 0.0]), &mut objective)
            .1
            .restarts
    };
    assert_eq!(restarts(&[]).total(), 0);
    assert_eq!(restarts(&[Restart::EveryN]).cycle_length, 4);
    assert!(restarts(&[Restart::NoProgress]).no_progress > 0);
    let both = restarts(&[Restart::Every(2), Restart::Orthogonality(0.9)]);
    assert!(both.orthogonality > 0 && both.total() >= 6, "{both:?}");
}
