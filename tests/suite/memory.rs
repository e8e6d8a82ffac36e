//! Each test runs alone in a child process, where the heap is all its own.

use peak_alloc::PeakAlloc;

use crate::common::*;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

/// A thread's first matrix product reserves a buffer as large as the L2 cache, and keeps it. Taken
/// beforehand, it cannot make a measurement depend on the processor, or on which thread did the work.
fn reserve_product_buffers() {
    let multiply = || {
        let square = faer::Mat::<f32>::ones(256, 256);
        std::hint::black_box(&square * &square);
    };
    multiply();
    rayon::broadcast(|_| multiply());
}

fn alone(name: &str, test: impl FnOnce()) {
    if std::env::var_os("ALONE").is_some() {
        reserve_product_buffers();
        return test();
    }
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", name])
        .env("ALONE", "1")
        .output()
        .unwrap();
    let output = String::from_utf8_lossy(&child.stdout);
    assert!(output.contains("1 passed"), "{output}");
}

#[test]
fn ten_thousand_steps_keep_memory_flat() {
    alone("memory::ten_thousand_steps_keep_memory_flat", || {
        for (setup, method) in Setup::all().into_iter().zip([
            Method::default(),
            Method::BealePowell,
            Method::PolakRibiere,
            Method::default(),
        ]) {
            let config = defaults().with_max_iter(1).with_history_size(5).with_method(method);
            let config = if method == Method::PolakRibiere {
                config.with_line_search(LineSearch::Nash)
            } else {
                config
            };
            let (mut optimizer, mut model, mut early) = (config.init(), setup.point(&[0.0; 50]), 0);
            for step in 0..10_000 {
                // A moving target, so that every step has work to do.
                let loss = |x: Tensor<1>| (x - f64::from(step).sin()).square().sum();
                (model, _) = optimizer.step_with(
                    1.0,
                    model,
                    &mut closure(loss).with_loss(|x: Point| loss(x.val()).into_scalar()),
                );
                if step == 1000 {
                    early = HEAP.current_usage();
                }
            }
            assert!(
                HEAP.current_usage() <= early + 10_000,
                "{setup:?}: from {early} to {}",
                HEAP.current_usage()
            );
        }
    });
}

#[test]
fn integrations_with_rejected_steps_leave_no_graph() {
    alone("memory::integrations_with_rejected_steps_leave_no_graph", || {
        let setup = Setup::double();
        let usage: Vec<usize> = (0..60)
            .map(|round| {
                let start = setup.tensor(&[if round % 2 == 0 { 0.9 } else { 2.0 }]).require_grad();
                let solution = ode::Integrator::dormand_prince(1e-6, 1e-9)
                    .solve(|_, y| y.square(), 0.0, start, &[1.0])
                    .unwrap();
                drop(solution.states[0].backward());
                HEAP.current_usage()
            })
            .collect();
        assert!(usage[59] <= usage[9] + 10_000, "{usage:?}");
    });
}

#[test]
fn factors_stay_within_the_budget() {
    alone("memory::factors_stay_within_the_budget", || {
        let setup = Setup { dtype: DType::F32, ..Setup::double() };
        for shape in [[1000, 1000], [50_000, 16], [16, 50_000]] {
            let curvatures = setup
                .tensor(&crate::support::span(&[1.0, 300.0], shape[0] * shape[1]))
                .reshape(shape);
            let [factored, plain] = [Factors::Always, Factors::Never].map(|factors| {
                let start = Param::from_tensor(curvatures.ones_like());
                let before = HEAP.current_usage();
                HEAP.reset_peak_usage();
                let config = defaults().with_factors(factors).with_iteration_budget(12);
                let (_, report) = config.init().minimize(start, |weights: Param<Tensor<2>>| {
                    with_gradients(&weights, (weights.val().square() * curvatures.clone()).sum())
                });
                assert_eq!(report.iterations, 12);
                HEAP.peak_usage() - before
            });
            let (budget, pair) = (defaults().history_bytes.unwrap(), 8 * shape[0] * shape[1]);
            assert!(factored <= plain + budget % pair, "{shape:?}: {factored} against {plain}");
        }
    });
}

#[test]
fn a_long_run_fills_its_budget_and_frees_its_pairs() {
    alone("memory::a_long_run_fills_its_budget_and_frees_its_pairs", || {
        let (setup, budget) = (Setup::double(), 6 << 20);
        // Dense, reduced, and too large for either.
        for len in [1200, 5000, 20_000] {
            let config = defaults().with_history_bytes(budget).with_iteration_budget(300);
            let (mut optimizer, before) = (config.init(), HEAP.current_usage());
            optimizer.minimize(
                setup.point(&vec![1.0; len]),
                closure(|x| {
                    let slopes = x.clone().narrow(0, 1, len - 1) - x.clone().narrow(0, 0, len - 1);
                    // A loss that falls by orders of magnitude, as that of a long run must.
                    (slopes.square().sum() + (x.narrow(0, 0, 1) - 5.0).square().sum())
                        .powi_scalar(4)
                }),
            );
            let used = HEAP.current_usage() - before;
            assert!((budget * 9 / 10..budget + 24 * 8 * len).contains(&used), "{len}: {used}");
        }
    });
}

#[test]
fn stale_pairs_are_dropped_and_those_of_a_quadratic_are_kept() {
    let setup = Setup { dtype: DType::F32, ..Setup::double() };
    let curvatures = setup.tensor(&crate::support::span(&[0.0, 9.0], 100_000)).exp();
    let vectors_kept = |loss: &dyn Fn(Tensor<1>) -> Tensor<1>| {
        let mut optimizer = defaults().with_iteration_budget(40).init();
        optimizer.minimize(Param::from_tensor((curvatures.clone() * 100.0).sin()), closure(loss));
        optimizer.into_bytes().unwrap().len() / (4 * 100_000)
    };
    let quadratic = vectors_kept(&|x| (x.square() * curvatures.clone()).sum());
    let changing = vectors_kept(&|x| ((x.square() + 1e-4).sqrt() * curvatures.clone()).sum());
    assert!(quadratic >= 80 && changing <= 30, "{quadratic} and {changing}");
}

#[test]
fn memory_is_linear_in_the_constraints_and_flat_over_calls() {
    alone("memory::memory_is_linear_in_the_constraints_and_flat_over_calls", || {
        const SIDES: usize = 1_000_000;
        let setup = Setup::double();
        let angles: Vec<f64> = (0..SIDES).map(|k| k as f64 / SIDES as f64 * 6.0).collect();
        let angles = setup.tensor(&angles);
        let (across, up) = (angles.clone().cos(), angles.sin());
        let before = HEAP.current_usage();
        let (model, report) =
            defaults().init().minimize_constrained(setup.point(&[0.0, 0.0]), |x| {
                let [a, b] = parts(x.val());
                Constrained::new((x.val() - 0.5).square().sum())
                    .with_inequality("sides", across.clone() * a + up.clone() * b - 0.9)
            });
        assert!(report.converged(), "{report}");
        assert_close(&numbers(model.val()), &[0.5, 0.5], 1e-9);
        assert!(HEAP.peak_usage() - before < 24 * 8 * SIDES, "{}", HEAP.peak_usage() - before);

        let (mut optimizer, mut model, mut early) = (defaults().init(), model, 0);
        for call in 0..200 {
            (model, _) = optimizer.minimize_constrained(model, |x| {
                Constrained::new(x.val().square().sum())
                    .with_equality("sum", x.val().sum() - f64::from(call).cos())
            });
            if call == 50 {
                early = HEAP.current_usage();
            }
        }
        assert!(HEAP.current_usage() <= early + 50_000, "from {early} to {}", HEAP.current_usage());
    });
}
