//! Stationary points that are no minima, and budgets that allow no step.

use crate::common::*;
use crate::support::network::Network;
use crate::support::span;

fn filled(widths: &[usize], value: f64, setup: &Setup) -> Network {
    let mut network = Network::new(widths, &setup.device, setup.dtype);
    for layer in &mut network.layers {
        layer.weight = Param::from_tensor(layer.weight.val().detach().full_like(value));
        layer.bias = Some(setup.point(&vec![0.0; layer.weight.dims()[1]]));
    }
    network
}

#[test]
fn a_saddle_is_left_and_an_unused_variable_keeps_its_bits() {
    type Case = (fn([Tensor<1>; 2]) -> Tensor<1>, [f64; 2], f64);
    let cases: [Case; 4] = [
        (|[a, b]| a.square() + (b.square() - 1.0).square(), [1.0, 0.0], 0.0),
        // The same turned by 45°, so that no gradient is 0 on the way.
        (
            |[a, b]| (a.clone() + b.clone() - 1.0).square() + ((a - b).square() - 1.0).square(),
            [2.0, 2.0],
            0.0,
        ),
        (
            |[a, b]| a.square() * 100.0 + b.clone().square().square() - b.square() * 2.0,
            [0.0, 0.0],
            -1.0,
        ),
        (|[a, b]| (a - 1.0).square() + (b.clone().square() * b - 1.0).square(), [3.0, 0.0], 0.0),
    ];
    for setup in Setup::all() {
        for (index, (loss, [a, b], lowest)) in cases.into_iter().enumerate() {
            for kernels in [Kernels::Host, Kernels::Tensor] {
                let (end, report) =
                    setup.minimize(&defaults().with_kernels(kernels), &[a, b, 0.0, 0.25], |x| {
                        loss(parts(x))
                    });
                assert!(
                    report.converged() && report.loss < lowest + 1e-6,
                    "{setup:?} {index}: {report}"
                );
                assert_eq!(end[2..], [0.0, 0.25]);
            }
        }
    }
}

#[test]
fn a_saddle_is_left_within_any_budget() {
    let (setup, loss) = (Setup::double(), |x| {
        let [a, b] = parts(x);
        a.square() + (b.square() - 1.0).square()
    });
    let (mut optimizer, mut model) =
        (defaults().with_max_eval(Some(2)).init(), setup.point(&[1.0, 0.0]));
    for _ in 0..300 {
        model = optimizer.step(1.0, model, closure(loss)).0;
    }
    let report = optimizer.report().unwrap();
    assert!(report.converged() && report.loss < 1e-20, "{report}");
}

#[test]
fn a_network_of_zeros_is_trained_or_called_a_saddle() {
    for setup in Setup::all() {
        let inputs = setup.tensor(&span(&[-1.0, 1.0], 40)).unsqueeze_dim::<2>(1);
        let targets = (inputs.clone() * 2.0).sin();
        for (widths, must_train) in
            [(&[1, 8, 1][..], true), (&[1, 8, 8, 1], true), (&[1, 6, 6, 6, 6, 6, 1], false)]
        {
            let config = defaults().with_target_loss(1e-3).with_iteration_budget(500);
            let (_, report) =
                config.init().minimize(filled(widths, 0.0, &setup), |model: Network| {
                    with_gradients(
                        &model,
                        (model.forward(inputs.clone()) - targets.clone()).square().mean(),
                    )
                });
            let is_named = report.stop == Stop::Saddle && report.to_string().contains("saddle");
            assert!(
                report.stop == Stop::TargetLoss || (is_named && !must_train),
                "{setup:?} {widths:?}: {report}"
            );
        }
    }
}

#[test]
fn a_flat_minimum_is_no_saddle() {
    for setup in Setup::all() {
        let (end, report) =
            setup.minimize(&defaults(), &[0.0; 3], |x| x.square().square().sum() + 1.0);
        assert!(report.converged() && end == [0.0; 3], "{setup:?}: {report}");
    }
}

#[test]
fn a_term_cut_from_the_graph_is_named() {
    for setup in [DType::F32, DType::F64].map(|dtype| Setup { dtype, ..Setup::double() }) {
        let points = setup.tensor(&span(&[0.0, 3.0], 31)).unsqueeze_dim::<2>(1);
        for seed in 0..8 {
            let start = Network::seeded(&[1, 10, 1], &setup.device, setup.dtype, seed);
            let (_, report) = defaults().init().minimize(start, |model: Network| {
                let u = model.forward(points.clone());
                let slope =
                    ((u.clone().narrow(0, 1, 30) - u.clone().narrow(0, 0, 30)) * 10.0).detach();
                let equation = (slope - points.clone().narrow(0, 0, 30).cos()).square().mean();
                with_gradients(&model, equation + u.narrow(0, 0, 1).square().sum())
            });
            let is_named = report.to_string().contains("cut from the autodiff graph");
            assert!(
                report.stop == Stop::GradientMismatch && is_named,
                "{setup:?} {seed}: {report}"
            );
        }
    }
}

#[test]
fn a_budget_of_one_evaluation_is_refused_with_the_reason() {
    let start = Setup::double().point(&[-1.2, 1.0]);
    let mut optimizer = defaults().with_max_eval(Some(1)).with_evaluation_budget(1).init();
    let (_, loss) = optimizer.step(1.0, start.clone(), closure(rosenbrock));
    let report = optimizer.report().unwrap();
    assert_close(&[loss], &[24.2], 1e-12);
    assert!(report.stop.failed() && report.to_string().contains("`max_eval` of 1 allows no step"));
    let report = optimizer.minimize(start, closure(rosenbrock)).1.to_string();
    assert!(
        report.contains("`evaluation_budget` of 1") && !report.contains("call again"),
        "{report}"
    );
}
