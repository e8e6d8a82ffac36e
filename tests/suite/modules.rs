//! The ways in which optimizers mishandle Burn's modules.

use burn::optim::{LBFGSConfig, LineSearchFn};

use crate::common::*;

#[derive(Module, Debug)]
struct Four {
    a: Point,
    b: Point,
    c: Point,
    unused: Point,
}

#[test]
fn frozen_and_unused_parameters_keep_their_bits() {
    for setup in Setup::all() {
        let model = Four {
            a: setup.point(&[0.0]),
            b: setup.point(&[7.0]).no_grad(),
            c: setup.point(&[0.0]),
            unused: setup.point(&[-0.0, 0.3]),
        };
        let unused = model.unused.val().into_data();
        let (model, report) = defaults().init().minimize(model, |m: Four| {
            with_gradients(&m, (m.a.val() - m.b.val()).square() + (m.c.val() - 3.0).square())
        });
        assert!(report.converged());
        assert_close(
            &[numbers(model.a.val()), numbers(model.c.val())].concat(),
            &[7.0, 3.0],
            setup.tolerance(),
        );
        assert_eq!(numbers(model.b.val()), [7.0]);
        assert_eq!(model.unused.val().into_data().as_bytes(), unused.as_bytes());
        assert!(!model.b.is_require_grad() && model.unused.is_require_grad());
    }
}

#[test]
fn no_gradients_is_not_convergence() {
    for setup in Setup::all() {
        let (_, report) =
            defaults().init().minimize(setup.point(&[1.0]), |_| (4.0, GradientsParams::new()));
        assert_eq!((report.stop, report.loss), (Stop::NoGradients, 4.0));
        let (model, report) =
            defaults().init().minimize(setup.point(&[1.0]).no_grad(), closure(|x| x.square()));
        assert_eq!((report.stop, numbers(model.val())), (Stop::NoGradients, vec![1.0]));
    }
}

#[test]
fn tied_weights_are_one_variable_and_stay_tied() {
    for setup in Setup::all() {
        let shared = setup.point(&[0.0]);
        let loss = |m: Vec<Point>| {
            with_gradients(&m, (m[0].val() - 1.0).square() + (m[1].val() - 4.0).square() * 2.0)
        };
        let (model, _) = defaults().init().minimize(vec![shared.clone(), shared], loss);
        assert_close(&numbers(model[0].val()), &[3.0], setup.tolerance());
        assert_eq!((model[0].id, numbers(model[0].val())), (model[1].id, numbers(model[1].val())));
        assert!(numbers(loss(model.clone()).1.get::<1>(model[0].id).unwrap())[0].abs() < 1e-4);
    }
}

#[test]
fn a_changed_objective_or_model_is_followed() {
    for setup in Setup::all() {
        for method in METHODS {
            let (mut optimizer, mut model) =
                (defaults().with_method(method).init(), setup.point(&[0.0]));
            for centre in [4.0, 5.0] {
                for _ in 0..3 {
                    (model, _) = optimizer.step(1.0, model, closure(|x| (x - centre).square()));
                }
                assert!(optimizer.report().unwrap().converged());
                assert_close(&numbers(model.val()), &[centre], setup.tolerance());
            }
            for start in [[0.0; 3], [9.0; 3]] {
                let (other, _) =
                    optimizer.step(1.0, setup.point(&start), closure(|x| (x - 2.0).square().sum()));
                assert_close(&numbers(other.val()), &[2.0; 3], setup.tolerance());
            }
        }
    }
}

#[test]
fn ids_flags_and_checkpointing_survive() {
    for setup in Setup::all() {
        let setup = Setup { device: setup.device.gradient_checkpointing(), ..setup };
        let (start, mut optimizer) = (Net::new(&setup), defaults().with_max_iter(2).init());
        let end =
            (0..2).fold(start.clone(), |model, _| optimizer.step(1.0, model, Net::objective).0);
        for (before, after) in
            start.layers.iter().zip(&end.layers).map(|(a, b)| (&a.weight, &b.weight))
        {
            assert_eq!(
                (before.id, setup.device.gradient_checkpointing_strategy()),
                (after.id, after.gradient_checkpointing_strategy())
            );
            assert!(after.is_require_grad() && numbers(before.val()) != numbers(after.val()));
        }
    }
}

#[test]
fn an_f64_parameter_on_an_f32_device_keeps_its_precision() {
    for device in [Device::flex().autodiff(), Device::ndarray().autodiff()] {
        let minimum = 1.0 + 2f64.powi(-40);
        for start in [0.0, 1.0] {
            let (model, _) = defaults().init().minimize(
                point(&[start], &device, DType::F64),
                closure(|x| (x - minimum).square()),
            );
            assert_eq!((model.dtype(), numbers(model.val())), (DType::F64, vec![minimum]));
        }
    }
}

#[test]
fn each_parameter_of_a_mixed_model_keeps_its_type() {
    let device = Device::flex().autodiff();
    let model = vec![point(&[0.0], &device, DType::F32), point(&[0.0], &device, DType::F64)];
    let (model, report) = defaults().init().minimize(model, |m: Vec<Point>| {
        with_gradients(
            &m,
            (m[0].val().cast(DType::F64) - 0.1).square() + (m[1].val() - 0.3).square() * 5.0,
        )
    });
    assert!(report.converged(), "{report}");
    assert_eq!((model[0].dtype(), model[1].dtype()), (DType::F32, DType::F64));
    assert_close(&[numbers(model[0].val()), numbers(model[1].val())].concat(), &[0.1, 0.3], 1e-6);
}

#[test]
fn half_precision_and_misshapen_gradients_are_refused() {
    let setup = Setup::double();
    for dtype in [DType::F16, DType::BF16] {
        let (model, report) = defaults()
            .init()
            .minimize(point(&[1.0], &setup.device, dtype), closure(|x| x.square()));
        assert!(
            report.stop == Stop::Error
                && report.to_string().contains("cast the model to f32")
                && numbers(model.val()) == [1.0]
        );
    }
    let (_, report) = defaults().init().minimize(setup.point(&[1.0]), |x: Point| {
        let mut gradients = GradientsParams::new();
        gradients.register(x.id, setup.tensor(&[1.0, 2.0]).without_autodiff());
        (1.0, gradients)
    });
    assert_eq!(
        report.error.unwrap(),
        "the gradient of `value` has shape [2], but the parameter has [1]"
    );
}

/// In f32, ten iterations amplify rounding by a factor that differs between processors. So wherever
/// f32 takes part, the two paths are compared over one iteration at a time, from the same state.
#[test]
fn the_tensor_path_agrees_with_the_host_kernels() {
    let plain = METHODS[..10]
        .iter()
        .map(|method| defaults().with_method(*method).with_factors(Factors::Never));
    for config in plain.chain([defaults()]) {
        for setup in Setup::all() {
            let is_all_f64 = setup.dtype == DType::F64 && config.factors == Factors::Never;
            let (iterations, dtype) = if is_all_f64 { (10, DType::F64) } else { (1, DType::F32) };
            let tolerance = Setup { dtype, ..setup.clone() }.tolerance();
            let mut config = config.clone();
            if dtype == DType::F32 && config.method == Method::BealePowell {
                // One of its steps is extrapolated from f32 losses, and so uncertain by 1e-4.
                config.line_search = Some(LineSearch::Exact { tolerance: 1e-6 });
            }
            let with =
                |kernels| config.clone().with_max_iter(iterations).with_kernels(kernels).init();
            let (mut tensor, mut model) = (with(Kernels::Tensor), Net::new(&setup));
            for _ in 0..10 / iterations {
                let mut host = with(Kernels::Host).load_record(tensor.to_record());
                let expected = host.step(1.0, model.clone(), Net::objective).0.numbers();
                model = tensor.step(1.0, model, Net::objective).0;
                let gaps = model.numbers().into_iter().zip(expected).map(|(a, b)| (a - b).abs());
                let gap = gaps.fold(0.0, f64::max);
                assert!(gap < tolerance, "{:?}, {setup:?}: {gap}", config.method);
            }
        }
    }
}

#[test]
fn a_program_for_lbfgs_runs_after_changing_one_name() {
    macro_rules! program {
        ($config:ident) => {{
            let config = $config::new()
                .with_max_iter(30)
                .with_max_eval(Some(60))
                .with_history_size(10)
                .with_tolerance_grad(1e-9)
                .with_tolerance_change(1e-14)
                .with_line_search_fn(LineSearchFn::StrongWolfe);
            let (folder, setup) = (tempfile::tempdir().unwrap(), Setup::double());
            let mut optimizer = config.init().to_device(&setup.device.clone().inner());
            let (model, _) = optimizer.step(1.0, setup.point(&[-1.2, 1.0]), closure(rosenbrock));
            optimizer.save(folder.path().join("state")).unwrap();
            let _ = config.init().load(folder.path().join("state")).unwrap();
            let _ = config.init().load_record(optimizer.to_record());
            let _ = config.init().from_bytes(optimizer.clone().into_bytes().unwrap()).unwrap();
            numbers(optimizer.step(1.0, model, closure(rosenbrock)).0.val())
        }};
    }
    assert_close(&program!(LBFGSConfig), &[1.0, 1.0], 1e-5);
    assert_close(&program!(ConjugateGradientConfig), &[1.0, 1.0], 1e-5);
}

#[test]
fn lr_scales_only_the_first_trial() {
    let first_trial = |lr| {
        let seen = std::cell::RefCell::new(Vec::new());
        let (model, _) = defaults().init().step(
            lr,
            Setup::double().point(&[0.0]),
            closure(|x| {
                seen.borrow_mut().push(numbers(x.clone())[0]);
                (x - 3.0).square()
            }),
        );
        assert_close(&numbers(model.val()), &[3.0], 1e-12);
        seen.take()[1]
    };
    assert_close(&[first_trial(0.01)], &[0.01 * first_trial(1.0)], 1e-12);
}

#[test]
fn a_schedule_may_start_or_end_at_zero() {
    let run = |rates: [f64; 3]| {
        let mut optimizer = defaults().with_max_iter(3).init();
        rates.into_iter().fold(Net::new(&Setup::double()), |model, lr| {
            let (model, _) = optimizer.step(lr, model, Net::objective);
            assert_eq!(optimizer.report().unwrap().stop, Stop::IterationLimit);
            model
        })
    };
    assert_eq!(run([0.0, 0.5, 0.0]).numbers(), run([1.0; 3]).numbers());
}
