use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;

fn bounded(
    setup: &Setup,
    config: &ConjugateGradientConfig,
    bounds: Bounds,
    start: &[f64],
    loss: impl Fn(Tensor<1>) -> Tensor<1>,
) -> (Vec<f64>, Report) {
    let (model, report) =
        config.init().with_bounds(bounds).unwrap().minimize(setup.point(start), closure(loss));
    (numbers(model.val()), report)
}

#[test]
fn a_variable_leaves_its_bound() {
    for setup in Setup::all() {
        for method in &METHODS[..10] {
            let (x, report) = bounded(
                &setup,
                &defaults().with_method(*method),
                Bounds::new().with("value[0]", 0.0..),
                &[0.0, -3.0],
                |x| {
                    let [x, y] = parts(x);
                    (x - y.clone()).square() + (y - 2.0).square()
                },
            );
            assert!(report.converged() && report.active_bounds.is_empty(), "{report}");
            assert_close(&x, &[2.0, 2.0], setup.tolerance());
        }
    }
}

#[test]
fn a_bound_does_not_round_a_tiny_parameter_away() {
    for setup in Setup::all() {
        for start in [0.0, 1e-12, 1e-9] {
            let (x, _) = bounded(&setup, &defaults(), Bounds::all(0.0..), &[start], |x| {
                (x * 1e12 - 3.0).square()
            });
            assert_close(&x, &[3e-12], setup.tolerance());
        }
    }
}

#[test]
fn the_closure_stays_inside_and_the_report_names_the_active_bounds() {
    for setup in Setup::all() {
        for kernels in [Kernels::Host, Kernels::Tensor] {
            let (x, report) = bounded(
                &setup,
                &defaults().with_kernels(kernels),
                Bounds::new().with_elements("value", [-1.1, -9.0], [0.1, 9.0]),
                &[-5.0, 20.0],
                |x| {
                    let seen = numbers(x.clone());
                    assert!((-1.1..=0.1).contains(&seen[0]) && seen[1].abs() <= 9.0);
                    rosenbrock(x)
                },
            );
            assert_close(&x, &[0.1, 0.01], setup.tolerance());
            assert!(
                report.converged() && report.to_string().ends_with("upper bound    value[0]"),
                "{report}"
            );
        }
    }
}

#[test]
fn random_box_problems_end_where_no_feasible_direction_descends() {
    let setup = Setup::double();
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let n = rng.random_range(1..40);
        let mut random =
            |count: usize| (0..count).map(|_| rng.random_range(-1.0..1.0)).collect::<Vec<f64>>();
        let (matrix, target) = (
            setup.tensor(&random(n * (n + 2))).reshape([n + 2, n]),
            setup.tensor(&random(n + 2)).unsqueeze_dim::<2>(1) * 3.0,
        );
        let loss = |x: Tensor<1>| {
            (matrix.clone().matmul(x.unsqueeze_dim(1)) - target.clone()).square().sum()
        };
        let method =
            if seed % 2 == 0 { Method::default() } else { METHODS[1 + seed as usize / 2 % 8] };
        let (x, report) = bounded(
            &setup,
            &defaults().with_method(method),
            Bounds::all(-0.2..=0.5),
            &random(n),
            loss,
        );
        assert!(report.converged(), "seed {seed}: {report}");
        let model = setup.point(&x);
        for (x, g) in
            x.iter().zip(numbers(closure(loss)(model.clone()).1.get::<1>(model.id).unwrap()))
        {
            assert!(((x - g).clamp(-0.2, 0.5) - x).abs() < 1e-7, "seed {seed}: x = {x}, g = {g}");
        }
    }
}

#[test]
fn bounds_reach_submodules_through_step_and_the_trait() {
    let (start, config) = (Net::new(&Setup::double()), defaults().with_max_iter(30));
    let optimizer =
        || config.init().with_bounds(Bounds::new().with("layers.1", -0.1..=0.1)).unwrap();
    let (direct, _) = optimizer().step(1.0, start.clone(), Net::objective);
    assert!(
        direct.numbers()[12..32].iter().all(|x| x.abs() <= 0.1)
            && direct.numbers().iter().any(|x| x.abs() > 0.1)
    );
    let mut wrapped =
        burn::optim::ModuleOptimizer::from(optimizer().into_optimizer(&start, Net::objective));
    assert_eq!(wrapped.step(1.0, start.clone(), start.objective().1).numbers(), direct.numbers());
}

#[test]
fn bad_bounds_are_refused() {
    let refusal = |bounds| defaults().init().with_bounds(bounds).unwrap_err().to_string();
    assert!(refusal(Bounds::new().with("k", 2.0..=1.0)).contains("hold no number"));
    assert!(refusal(Bounds::all(f64::NAN..)).contains("hold no number"));
    assert!(
        defaults()
            .with_method(Method::MemoryGradient)
            .init()
            .with_bounds(Bounds::all(0.0..))
            .is_err()
    );
    for (bounds, message) in [
        (Bounds::new().with("valeu", 0.0..), "there are: value (2 elements)"),
        (Bounds::new().with("value[2]", 0.0..), "no trainable parameter"),
        (Bounds::new().with_elements("value", [0.0; 3], [1.0; 3]), "has 2 elements"),
    ] {
        let (x, report) = bounded(&Setup::double(), &defaults(), bounds, &[-1.2, 1.0], rosenbrock);
        assert!(report.to_string().contains(message) && x == [-1.2, 1.0], "{report}");
    }
}
