//! `minimize_validated`.

use std::cell::RefCell;
use std::ops::ControlFlow;

use crate::common::*;
use crate::support::network::Network;

/// Noisy training data, and exact data between them.
fn loss(model: &Network, is_training: bool) -> Tensor<1> {
    let setup = Setup::double();
    let x = setup.tensor(&crate::support::span(&[-1.0, 1.0], if is_training { 25 } else { 60 }));
    let y = with_noise((x.clone() * 3.0).sin(), if is_training { 0.2 } else { 0.0 });
    (model.forward(x.unsqueeze_dim(1)) - setup.tensor(&y).unsqueeze_dim(1)).square().mean()
}

fn start() -> Network {
    Network::new(&[1, 20, 20, 1], &Setup::double().device, DType::F64)
}

fn train(model: Network) -> (f64, GradientsParams) {
    with_gradients(&model, loss(&model, true))
}

fn validate(model: &Network) -> f64 {
    loss(&model.valid(), false).into_scalar()
}

#[test]
fn the_model_is_the_best_of_all_iterations_and_the_report_is_its_own() {
    let seen = RefCell::new(vec![validate(&start())]);
    let watched = train.watch(|_, model: &Network| {
        seen.borrow_mut().push(validate(model));
        ControlFlow::Continue(())
    });
    let (model, report) = defaults().init().minimize_validated(start(), watched, validate);
    let (best, seen) = (report.validation.unwrap(), seen.into_inner());
    assert!(report.stop == Stop::EarlyStopping && report.converged(), "{report}");
    assert_eq!(
        [validate(&model), seen[best.iteration], seen.iter().copied().fold(1.0, f64::min)],
        [best.loss; 3]
    );
    assert_eq!(train(model).0, report.loss);
    assert_eq!(report.iterations, best.iteration + best.iteration.max(30));
    assert_eq!(
        serde_json::from_str::<Report>(&serde_json::to_string(&report).unwrap()).unwrap(),
        report
    );

    let overfitted = defaults().with_iteration_budget(1000).init().minimize(start(), train).0;
    assert!(validate(&overfitted) > 2.0 * best.loss);
}

#[test]
fn the_start_the_end_and_bounds_are_respected() {
    let setup = Setup::double();
    let run = |bounds: Bounds, best: f64| {
        let mut optimizer = defaults().init().with_bounds(bounds).unwrap();
        let distance = |point: &Point| (numbers(point.val())[0] - best).abs();
        let (point, report) =
            optimizer.minimize_validated(setup.point(&[-1.2, 1.0]), closure(rosenbrock), distance);
        assert_eq!(optimizer.report().map(|it| it.stop), Some(report.stop));
        assert_eq!(rosenbrock(point.val()).into_scalar::<f64>(), report.loss);
        (numbers(point.val()), report)
    };
    let (point, report) = run(Bounds::new(), -1.2);
    assert_eq!(
        (point, report.stop, report.validation.unwrap().iteration),
        (vec![-1.2, 1.0], Stop::EarlyStopping, 0)
    );
    let (point, report) = run(Bounds::new(), 1.0);
    assert!(report.converged() && is_close(&point, &[1.0, 1.0], 1e-7), "{report}");
    let (point, report) = run(Bounds::new().with("value[0]", -1.0..=0.5), -1.2);
    assert!((-1.0..0.0).contains(&point[0]), "{report}");
    assert!(report.active_bounds.iter().all(|it| it.upper.is_empty()), "{report}");
    let (_, report) = run(Bounds::new(), f64::NAN);
    assert!(report.error.unwrap().contains("never finite"));
}
