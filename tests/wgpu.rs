//! The optimizer on wgpu with fusion. It needs a Vulkan, Metal or DirectX device; Mesa's software
//! driver will do.

#[path = "../examples/support/mod.rs"]
mod support;

use std::sync::{Mutex, MutexGuard};

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::{Bounds, ConjugateGradientConfig, Factors, Kernels, LongMemory};

use support::network::Network;
use support::point::{closure, numbers, point, tensor, with_gradients};
use support::tally::{Tally, between_calls};

const BOTH: [Kernels; 2] = [Kernels::Auto, Kernels::Tensor];

/// The counts are process-wide, so the tests take turns.
fn wgpu() -> (MutexGuard<'static, ()>, Device) {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    (turn, Device::wgpu(Default::default()).autodiff())
}

fn config(kernels: Kernels) -> ConjugateGradientConfig {
    ConjugateGradientConfig::new().with_kernels(kernels)
}

fn single(values: impl IntoIterator<Item = f64>, device: &Device) -> Tensor<1> {
    tensor(&values.into_iter().collect::<Vec<_>>(), device, DType::F32)
}

fn regression(width: usize, device: &Device) -> impl Fn(Network) -> (f64, GradientsParams) + use<> {
    let inputs =
        single((0..32 * width).map(|i| ((i * i) as f64).sin()), device).reshape([32, width]);
    let targets = single((0..32).map(|i| f64::from(i).cos()), device).reshape([32, 1]);
    move |model| {
        with_gradients(&model, (model.forward(inputs.clone()) - targets.clone()).square().mean())
    }
}

fn weights(model: &Network) -> Vec<f64> {
    model.layers.iter().flat_map(|layer| numbers(layer.weight.val())).collect()
}

fn gap(a: &[f64], b: &[f64]) -> f64 {
    assert!(a.len() == b.len() && a.iter().all(|value| value.is_finite()));
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
}

/// A bowl with curvatures from 1 to 100, whose minimum is returned too.
fn bowl(
    len: usize,
    scale: f64,
    device: &Device,
) -> (impl Fn(Tensor<1>) -> Tensor<1> + use<>, Vec<f64>) {
    let centre: Vec<f64> = (0..len).map(|i| (i as f64).sin()).collect();
    let weights = single((0..len).map(|i| scale * (1 + i % 4 * 33) as f64), device);
    let at = single(centre.clone(), device);
    (move |x| ((x - at.clone()).square() * weights.clone()).sum(), centre)
}

#[test]
fn steps_agree_with_flex() {
    let (_turn, device) = wgpu();
    let run = |device: &Device, kernels| {
        let start = Network::new(&[8, 75, 1], device, DType::F32);
        let mut optimizer = config(kernels).with_max_iter(8).init();
        let (model, loss) = optimizer.step(1.0, start, regression(8, device));
        assert_eq!(model.layers[0].weight.val().dtype(), DType::F32);
        (weights(&model), loss)
    };
    let (expected, expected_loss) = run(&Device::flex().autodiff(), Kernels::Auto);
    for kernels in BOTH {
        let (found, loss) = run(&device, kernels);
        assert!(gap(&found, &expected) < 1e-3, "{kernels:?}: {}", gap(&found, &expected));
        assert!((loss / expected_loss - 1.0).abs() < 1e-2, "{kernels:?}: {loss}, {expected_loss}");
    }
}

#[test]
fn a_long_run_hands_over_on_the_host_kernels() {
    let (_turn, device) = wgpu();
    let config = config(Kernels::Auto).with_long_memory(LongMemory::Always).with_max_iter(20);
    let objective = regression(3, &device);
    let (mut model, mut optimizer) = (Network::new(&[3, 6, 1], &device, DType::F32), config.init());
    let mut losses = [0.0; 3];
    for loss in &mut losses {
        optimizer = config.init().load_record(optimizer.to_record());
        (model, *loss) = optimizer.step(1.0, model, &objective);
    }
    let report = optimizer.report().unwrap();
    assert!(losses[2] < losses[1] && report.restarts.cycle_length >= 15, "{losses:?}, {report}");
}

#[test]
fn minima_are_found_at_any_scale_of_the_loss() {
    let (_turn, device) = wgpu();
    for kernels in BOTH {
        for scale in [1.0, 1e-25, 1e25] {
            let (loss, centre) = bowl(12, scale / 300.0, &device);
            let start = point(&[0.0; 12], &device, DType::F32);
            let (found, report) = config(kernels).init().minimize(start, closure(loss));
            assert!(report.stop.converged(), "{kernels:?} at {scale:e}: {report}");
            assert!(
                gap(&numbers(found.val()), &centre) < 2e-5,
                "{kernels:?} at {scale:e}: {report}"
            );
        }
    }
}

#[test]
fn bounds_hold() {
    let (_turn, device) = wgpu();
    for kernels in BOTH {
        let (loss, centre) = bowl(12, 1.0, &device);
        let mut optimizer = config(kernels).init().with_bounds(Bounds::all(-0.5..=0.5)).unwrap();
        let (found, report) =
            optimizer.minimize(point(&[0.0; 12], &device, DType::F32), closure(loss));
        let expected: Vec<f64> = centre.iter().map(|value| value.clamp(-0.5, 0.5)).collect();
        assert!(report.stop.converged(), "{kernels:?}: {report}");
        assert!(gap(&numbers(found.val()), &expected) < 2e-5, "{kernels:?}: {report}");
        let active = &report.active_bounds[0];
        assert_eq!(
            active.lower.len() + active.upper.len(),
            centre.iter().filter(|it| it.abs() > 0.5).count()
        );
    }
}

#[test]
fn a_checkpoint_moves_to_the_device_and_back() {
    let (_turn, device) = wgpu();
    let cpu = Device::flex().autodiff();
    let run = |legs: [(&Device, Kernels); 3], is_carried: bool| {
        let (mut model, mut saved) = (Network::new(&[8, 75, 1], &cpu, DType::F32), None);
        for (device, kernels) in legs {
            let mut optimizer = config(kernels).with_max_iter(3).init();
            if let Some(bytes) = saved.filter(|_| is_carried) {
                optimizer = optimizer.from_bytes(bytes).unwrap();
            }
            model = optimizer.step(1.0, model.fork(device), regression(8, device)).0;
            saved = Some(optimizer.into_bytes().unwrap());
        }
        weights(&model)
    };
    let home = (&cpu, Kernels::Auto);
    let expected = run([home; 3], true);
    assert!(gap(&run([home; 3], false), &expected) > 1e-2, "the state would not matter");
    for kernels in BOTH {
        let found = run([home, (&device, kernels), home], true);
        assert!(gap(&found, &expected) < 1e-3, "{kernels:?}: {}", gap(&found, &expected));
    }
}

fn tallies(config: ConjugateGradientConfig, widths: &[usize], device: &Device) -> Vec<Tally> {
    let start = Network::new(widths, device, DType::F32);
    let tallies = between_calls(device, regression(widths[0], device), |closure| {
        config.with_max_iter(24).init().step(1.0, start, closure);
    });
    assert!(tallies.len() >= 24);
    tallies
}

#[test]
fn a_small_model_is_fetched_and_sent_once_for_each_evaluation() {
    let (_turn, device) = wgpu();
    for tally in tallies(config(Kernels::Auto), &[8, 4, 4, 4, 1], &device) {
        assert_eq!((tally.read_backs, tally.uploads), (1, 1));
        assert_eq!((tally.bytes_read, tally.bytes_uploaded), (4 * 81, 4 * 81));
    }
}

#[test]
fn the_tensor_path_repeats_a_few_kernels_at_any_depth() {
    let (_turn, device) = wgpu();
    // The model's four tensors are cut out of the vector, reshaped, and their gradients flattened.
    let limit = 60 + 3 * 4;
    for (factors, depth, limit) in
        [(Factors::Never, 3, limit), (Factors::Never, 100, limit), (Factors::Auto, 10, limit + 40)]
    {
        let config = config(Kernels::Tensor).with_factors(factors).with_history_size(depth);
        let tallies = tallies(config, &[8, 32, 1], &device);
        for tally in &tallies[5..] {
            assert!((1..=limit).contains(&tally.operations), "{factors:?}, {depth}: {tallies:#?}");
            assert!((1..=3).contains(&tally.read_backs), "{factors:?}, {depth}: {tallies:#?}");
            assert_eq!(tally.new_shaders, 0, "{factors:?}, {depth}: {tallies:#?}");
        }
        assert!(tallies[..5].iter().any(|tally| tally.new_shaders > 0));
    }
}

#[test]
fn a_large_model_stays_on_the_device() {
    let (_turn, device) = wgpu();
    let len = (1 << 20) + 7;
    let (loss, centre) = bowl(len, 1.0, &device);
    let mut found = point(&vec![0.0; len], &device, DType::F32);
    let tallies = between_calls(&device, closure(loss), |closure| {
        found =
            config(Kernels::Tensor).with_max_iter(14).init().step(1.0, found.clone(), closure).0;
    });
    assert!(tallies.iter().all(|tally| tally.bytes_read + tally.bytes_uploaded < 1000));
    assert!(tallies[5..].iter().all(|tally| tally.operations <= 60), "{tallies:#?}");
    assert!(gap(&numbers(found.val()), &centre) < 0.05, "{}", gap(&numbers(found.val()), &centre));
}

#[test]
fn the_default_for_a_large_model_is_the_host_kernels() {
    let (_turn, device) = wgpu();
    let ((loss, _), start) =
        (bowl(1 << 20, 1.0, &device), point(&vec![0.0; 1 << 20], &device, DType::F32));
    let tallies = between_calls(&device, closure(loss), |closure| {
        config(Kernels::Auto).with_max_iter(2).init().step(1.0, start, closure);
    });
    assert!(
        !tallies.is_empty() && tallies.iter().all(|tally| tally.bytes_read == 4 << 20),
        "{tallies:?}"
    );
}

#[test]
fn a_history_too_deep_for_one_buffer_is_made_shallower() {
    let (_turn, device) = wgpu();
    let len = 1 << 21;
    let ((loss, _), start) = (bowl(len, 1.0, &device), point(&vec![0.0; len], &device, DType::F32));
    let config = config(Kernels::Tensor).with_history_size(1000).with_iteration_budget(2);
    let report = config.init().minimize(start, closure(loss)).1;
    assert_eq!((report.stop, report.iterations), (burn_ncg::Stop::IterationLimit, 2), "{report}");
}

#[test]
fn jets_agree_with_flex() {
    let (_turn, device) = wgpu();
    let run = |device: &Device| {
        let model = Network::new(&[2, 8, 8, 1], device, DType::F32);
        let points = single((0..20).map(|i| f64::from(i).sin()), device).reshape([10, 2]);
        let x = burn_ncg::jet::Derivatives::new().laplacian([0, 1]).partial([0; 3]).at(points);
        let hidden =
            (x.clone() * 3.0).linear(&model.layers[0]).tanh().linear(&model.layers[1]).gelu();
        let u = hidden.linear(&model.layers[2]) * x.column(0).sin();
        let terms = u.laplacian([0, 1]).unwrap() + u.partial([0; 3]).unwrap();
        let gradients = terms.clone().square().mean().backward();
        [numbers(terms), numbers(model.layers[0].weight.grad(&gradients).unwrap())].concat()
    };
    assert!(gap(&run(&device), &run(&Device::flex().autodiff())) < 1e-4);
}

#[test]
fn the_fit_of_a_network_agrees_with_flex() {
    use burn_ncg::fit::{FitConfig, Term};
    let (_turn, device) = wgpu();
    let run = |device: &Device| {
        let column =
            |of: fn(f64) -> f64| single((0..20).map(|i| of(f64::from(i))), device).reshape([20, 1]);
        let (x, y) = (column(|i| 0.1 * i - 1.0), column(|i| 0.05 * i + 0.02 * (i * i).sin()));
        let predict = |model: &Network, at: Tensor<2>| model.forward_jet(at.into()).value();
        let (start, terms) = (
            Network::new(&[1, 2, 1], device, DType::F32),
            [Term::readings("y", x.clone(), y, predict)],
        );
        let (model, fit) = FitConfig::new().fit_network(start, &[], terms).unwrap();
        assert!(fit.converged() && fit.notes.is_empty(), "{fit}");
        fit.band_network(&model, |model| predict(model, x.clone())).unwrap().confidence().concat()
    };
    assert!(gap(&run(&device), &run(&Device::flex().autodiff())) < 2e-3);
}

#[test]
fn constraints_are_met_with_either_kernels() {
    let (_turn, device) = wgpu();
    for kernels in BOTH {
        let start = point(&[3.0, -1.0], &device, DType::F32);
        let (model, report) = config(kernels).init().minimize_constrained(start, |x| {
            burn_ncg::Constrained::new(x.val().square().sum())
                .with_equality("sum", x.val().sum() - 2.0)
                .with_inequality("limit", x.val() - 5.0)
        });
        assert!(report.converged(), "{report}");
        assert!(gap(&numbers(model.val()), &[1.0, 1.0]) < 1e-3);
        assert!(gap(report.multipliers("sum").unwrap(), &[-2.0]) < 1e-2, "{report}");
    }
}

#[test]
fn each_row_of_a_batch_finds_its_own_minimum() {
    let (_turn, device) = wgpu();
    let targets = single([2.0, 50.0, 0.1], &device);
    let starts = Tensor::zeros([3, 1], &device);
    let (ends, reports) = config(Kernels::Auto).init().minimize_each(starts, |x, rows| {
        let x = x.squeeze_dim::<1>(1);
        x.clone().exp() - x * targets.clone().select(0, rows)
    });
    assert!(reports.iter().all(|report| report.converged()), "{reports:?}");
    assert!(gap(&numbers(ends), &numbers(targets.log())) < 1e-3);
}
