//! `minimize_each`: every row ends as it would alone.

use std::time::Duration;

use burn::tensor::Int;

use crate::common::*;
use crate::likelihoods::{HOPELESS, Samples};

/// Rosenbrock's valley, with its minimum at `(a, a²)`.
fn valleys(x: Tensor<2>, a: Tensor<1>) -> Tensor<1> {
    let [u, v] = [0, 1].map(|column| x.clone().narrow(1, column, 1).squeeze_dim::<1>(1));
    (a - u.clone()).square() + (v - u.square()).square() * 100.0
}

fn zeros(setup: &Setup, rows: usize) -> Tensor<2> {
    setup.tensor(&vec![0.0; 2 * rows]).reshape([rows, 2])
}

#[test]
fn hopeless_rows_are_named_and_spoil_no_other() {
    for setup in Setup::all() {
        let samples = Samples::new(300, 0, &setup.device, setup.dtype);
        let mut calls: Vec<Vec<i64>> = Vec::new();
        let (ends, reports) = defaults().init().minimize_each(samples.starts(), |x, rows| {
            calls.push(rows.to_data().iter().collect());
            samples.losses(x, rows)
        });
        assert_eq!(ends.dtype(), setup.dtype);
        let ends = numbers(ends);
        assert!(ends.iter().all(|it| it.is_finite()));
        for report in HOPELESS.map(|row| &reports[row]) {
            assert!(report.stop.failed() && report.evaluations < 2500, "{setup:?}: {report}");
        }
        for (row, (end, report)) in ends.chunks(2).zip(&reports).enumerate() {
            let is_right = samples.error(row, end) < setup.tolerance().sqrt();
            assert!(
                HOPELESS.contains(&row) || (report.converged() && is_right),
                "{setup:?}, row {row}: {end:?}, {report}"
            );
            let is_asked = |rows: &&Vec<i64>| rows.binary_search(&(row as i64)).is_ok();
            assert_eq!(calls.iter().take_while(is_asked).count(), report.evaluations);
        }
        assert_eq!(Some(calls.len()), reports.iter().map(|it| it.evaluations).max());
    }
}

#[test]
fn each_row_takes_the_steps_of_minimize() {
    let places = [1.0, -2.0, 0.3, 5.0];
    let configs = [
        defaults(),
        defaults().with_method(Method::BealePowell),
        defaults().with_evaluation_budget(12),
        defaults().with_iteration_budget(5),
        defaults().with_target_loss(0.05),
    ];
    let bounds = [Bounds::new(), Bounds::new().with("value[0]", -1.5..=2.0)];
    for setup in Setup::all() {
        for (config, bounds) in configs.iter().flat_map(|it| bounds.iter().map(move |b| (it, b))) {
            let optimizer = config.init().with_bounds(bounds.clone()).unwrap();
            let (ends, reports) = optimizer.minimize_each(zeros(&setup, 4), |x, rows| {
                valleys(x, setup.tensor(&places).select(0, rows))
            });
            for ((end, report), place) in numbers(ends).chunks(2).zip(reports).zip(places) {
                let loss = |x: Tensor<1>| valleys(x.unsqueeze(), setup.tensor(&[place]));
                let alone = optimizer.clone().minimize(setup.point(&[0.0; 2]), closure(loss));
                assert_eq!((end, report), (&numbers(alone.0.val())[..], alone.1), "{setup:?}");
            }
        }
    }
}

#[test]
fn rows_may_have_their_own_bounds() {
    let setup = Setup::double();
    let bounds = Bounds::new().with_elements("value", [-9.0; 4], [0.5, 9.0, 9.0, 9.0]);
    let optimizer = defaults().init().with_bounds(bounds).unwrap();
    let (ends, reports) = optimizer.minimize_each(zeros(&setup, 2), |x, rows| {
        valleys(x, setup.tensor(&[1.0; 2]).select(0, rows))
    });
    assert_close(&numbers(ends), &[0.5, 0.25, 1.0, 1.0], 1e-9);
    assert_eq!(
        (&reports[0].active_bounds[0].upper[..], reports[1].active_bounds.len()),
        (&[0][..], 0)
    );
}

#[test]
fn more_rows_than_are_under_way_all_end() {
    let (setup, count) = (Setup::double(), 20_000);
    let places: Vec<f64> = (0..count).map(|row| 1.0 + row as f64).collect();
    let targets = setup.tensor(&places);
    let loss = |x: Tensor<2>, rows| (x.squeeze_dim(1) - targets.clone().select(0, rows)).square();
    // The starts need no autodiff.
    let starts = Tensor::zeros([count, 1], (&Device::flex(), DType::F64));
    let (ends, reports) = defaults().init().minimize_each(starts.clone(), loss);
    assert_close(&numbers(ends), &places, 1e-12);
    assert!(reports.iter().all(Report::converged));

    let (_, late) = defaults().with_time_budget(Duration::ZERO).init().minimize_each(starts, loss);
    assert!(late.iter().all(|it| (it.stop, it.evaluations) == (Stop::TimeLimit, 1)));
}

#[test]
fn misuse_gets_its_cause_and_leaves_the_starts() {
    let setup = Setup::double();
    let starts = setup.tensor(&[1.0, 2.0, 3.0, 4.0]).reshape([2, 2]);
    type Loss = fn(Tensor<2>, Tensor<1, Int>) -> Tensor<1>;
    let sound: Loss = |x, _| x.square().sum_dim(1).squeeze_dim(1);
    let bounded = defaults().init().with_bounds(Bounds::new().with("value[2]", 0.0..)).unwrap();
    let preconditioned = defaults().init().with_preconditioner(Preconditioner::closure(|it| it));
    let cases: [(ConjugateGradient, Loss, &str); 5] = [
        (defaults().init(), |x, _| x.square().sum(), "1 losses for 2 rows"),
        (defaults().init(), |x, _| x.detach().sum_dim(1).squeeze_dim(1), "no gradients"),
        (defaults().with_iteration_budget(0).init(), sound, "iteration_budget"),
        (bounded, sound, "value (2 elements)"),
        (preconditioned.unwrap(), sound, "preconditioner"),
    ];
    for (optimizer, loss, cause) in cases {
        let (ends, reports) = optimizer.minimize_each(starts.clone(), loss);
        assert_eq!((numbers(ends), reports.len()), (numbers(starts.clone()), 2));
        assert!(reports.iter().all(|it| it.to_string().contains(cause)), "{}", reports[0]);
    }
}

#[test]
fn a_panic_of_the_closure_reaches_the_caller() {
    let outcome = std::panic::catch_unwind(|| {
        let mut calls = 0;
        defaults().init().minimize_each(zeros(&Setup::double(), 300), |x, _| {
            calls += 1;
            assert!(calls < 3, "the closure's own");
            (x - 1.0).exp().sum_dim(1).squeeze_dim(1)
        })
    });
    assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"the closure's own"));
}
