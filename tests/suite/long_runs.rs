//! The self-scaled Broyden matrix of a long run, in both its forms.

use burn::optim::ModuleOptimizer;

use crate::common::*;
use crate::support::network::Network;

/// For [`Surface::wide`]: too few for the dense matrix, and enough for 100 to 120 basis vectors.
const REDUCED_BYTES: usize = 400_000;

#[derive(Clone)]
struct Surface {
    start: Network,
    inputs: Tensor<2>,
    targets: Tensor<2>,
}

impl Surface {
    fn new(setup: &Setup, width: usize, draw: usize) -> Self {
        let points: Vec<[f64; 2]> = (100 * draw..100 * draw + 100)
            .map(|k| [0.7548776662, 0.5698402910].map(|step| 2.0 * (k as f64 * step).fract() - 1.0))
            .collect();
        let values: Vec<f64> =
            points.iter().map(|[x, y]| (2.0 * x).sin() * y.cos() + x * y).collect();
        Self {
            start: Network::new(&[2, width, width, 1], &setup.device, setup.dtype),
            inputs: setup.tensor(points.as_flattened()).reshape([100, 2]),
            targets: setup.tensor(&values).unsqueeze_dim(1),
        }
    }

    /// 501 parameters.
    fn wide(setup: &Setup) -> Self {
        Self::new(setup, 20, 0)
    }

    fn objective(&self, model: Network) -> (f64, GradientsParams) {
        with_gradients(
            &model,
            (model.forward(self.inputs.clone()) - self.targets.clone()).square().mean(),
        )
    }

    fn step(&self, optimizer: &mut ConjugateGradient, model: Network) -> (Network, f64) {
        optimizer.step(1.0, model, |model| self.objective(model))
    }

    fn minimize(&self, config: ConjugateGradientConfig) -> Report {
        config.init().minimize(self.start.clone(), |model| self.objective(model)).1
    }
}

fn weights(model: &Network) -> Vec<f64> {
    model.layers.iter().flat_map(|layer| numbers(layer.weight.val())).collect()
}

fn both_forms() -> [ConjugateGradientConfig; 2] {
    [defaults(), defaults().with_history_bytes(REDUCED_BYTES)]
}

fn never() -> ConjugateGradientConfig {
    defaults().with_long_memory(LongMemory::Never)
}

#[test]
fn a_long_run_starts_as_a_short_one_and_ends_far_lower() {
    let surface = Surface::wide(&Setup::double());
    let loss = |config: ConjugateGradientConfig, iterations| {
        surface.minimize(config.with_iteration_budget(iterations)).loss
    };
    assert_eq!(loss(defaults(), 100), loss(never(), 100));
    assert_ne!(loss(defaults().with_long_memory(LongMemory::Always), 35), loss(never(), 35));
    let short = loss(never(), 800);
    for config in both_forms() {
        let long = loss(config, 800);
        assert!(long < 0.05 * short, "{long:e}, {short:e}");
    }
}

#[test]
fn the_tensor_kernels_hand_over_only_when_forced() {
    let surface = Surface::new(&Setup::double(), 4, 0);
    let [auto, always, never] =
        [LongMemory::Auto, LongMemory::Always, LongMemory::Never].map(|mode| {
            surface
                .minimize(
                    defaults()
                        .with_long_memory(mode)
                        .with_kernels(Kernels::Tensor)
                        .with_iteration_budget(200),
                )
                .loss
        });
    assert!(auto == never && always < never, "{auto:e}, {always:e}, {never:e}");
}

#[test]
fn few_variables_delay_the_handover() {
    let surface = Surface::new(&Setup::double(), 6, 0);
    let losses = |iterations| {
        [defaults(), never()]
            .map(|config| surface.minimize(config.with_iteration_budget(iterations)).loss)
    };
    let ([early, early_short], [late, late_short]) = (losses(1000), losses(1500));
    assert!(early == early_short && late < late_short, "{late:e}, {late_short:e}");
}

/// Smoothed total variation, whose loss has a floor.
#[test]
fn a_costly_matrix_is_not_taken_up_on_a_floor_and_is_given_up_there() {
    let setup = Setup::double();
    let stairs = (0..2000).map(|i| f64::from(i / 90 % 3) + 0.3 * f64::from(i * i).sin());
    let seen = setup.tensor(&stairs.collect::<Vec<_>>());
    let variation = |x: Tensor<1>| {
        let jumps = x.clone().narrow(0, 1, 1999) - x.clone().narrow(0, 0, 1999);
        (x - seen.clone()).square().sum() + (jumps.square() + 1e-5).sqrt().sum() * 3.0
    };
    let [auto, short] =
        [defaults(), never()].map(|config| setup.minimize(&config, &[0.0; 2000], variation));
    assert!(auto == short && auto.1.iterations > 200, "{}\n{}", auto.1, short.1);

    // The loss of this network falls by orders of magnitude before it meets its floor.
    let surface = Surface::new(&setup, 26, 0);
    let (mut optimizer, mut model) = (defaults().with_max_iter(100).init(), surface.start.clone());
    let has_matrix = [(); 12].map(|()| {
        (model, _) = optimizer.step(1.0, model.clone(), |model| {
            let (loss, gradients) = surface.objective(model);
            (loss + 1e-7, gradients)
        });
        optimizer.report().unwrap().restarts.cycle_length > 50
    });
    assert!(has_matrix[1] && !has_matrix[11], "{has_matrix:?}");
}

#[test]
fn a_forced_matrix_that_does_not_fit_is_an_error() {
    let config = defaults().with_long_memory(LongMemory::Always).with_history_bytes(100_000);
    let report = Surface::wide(&Setup::double()).minimize(config);
    assert!(report.evaluations == 0 && report.error.unwrap().contains("raise `history_bytes`"));
}

/// Steps of 33 iterations end before the handover, after it, and on both sides of a compression.
#[test]
fn checkpoints_and_calls_change_no_bit() {
    for setup in &Setup::all()[..2] {
        let surface = Surface::wide(setup);
        for config in both_forms() {
            let (config, mut model) = (config.with_max_iter(33), surface.start.clone());
            let mut optimizer = config.init();
            for _ in 0..8 {
                optimizer = config.init().try_load_record(optimizer.to_record()).unwrap();
                model = surface.step(&mut optimizer, model).0;
            }
            let unbroken =
                surface.step(&mut config.with_max_iter(8 * 33).init(), surface.start.clone()).0;
            assert_eq!(weights(&model), weights(&unbroken));
        }
    }
}

#[test]
fn a_resumed_run_gives_up_a_matrix_that_its_settings_forbid() {
    let (surface, mut optimizer) =
        (Surface::wide(&Setup::double()), defaults().with_max_iter(150).init());
    let (model, loss) = surface.step(&mut optimizer, surface.start.clone());
    let size = |optimizer: &ConjugateGradient| optimizer.into_bytes().unwrap().len();
    for config in [never(), defaults().with_history_bytes(REDUCED_BYTES)] {
        let mut resumed = config.init().load_record(optimizer.to_record());
        assert!(surface.step(&mut resumed, model.clone()).1 < loss);
        assert!(size(&resumed) < size(&optimizer) / 2);
    }
}

/// Each fixture holds 150 iterations on [`Surface::wide`] or a narrower one, beside its model.
#[test]
fn version_3_checkpoints_open_whole() {
    for ((name, width), config) in [("dense", 9), ("reduced", 20)].into_iter().zip(both_forms()) {
        let surface = Surface::new(&Setup::double(), width, 0);
        let [model, record] = ["model", "v3"].map(|part| fixture(&format!("{name}-{part}.bpk")));
        let (model, mut optimizer) =
            (surface.start.clone().load_file(model), config.init().load(record).unwrap());
        let loss = surface.step(&mut optimizer, model.clone()).1;
        let restarts = optimizer.report().unwrap().restarts;
        assert_eq!((restarts.changed, restarts.cycle_length), (0, 20));
        assert!(loss < 0.9 * surface.objective(model).0);
    }
}

#[test]
fn the_trait_chunks_and_shards_hand_over_too() {
    let (start, config) = (
        Net::new(&Setup::double()),
        defaults().with_max_iter(100).with_long_memory(LongMemory::Always),
    );
    let (end, report) =
        config.clone().with_iteration_budget(400).init().minimize(start.clone(), Net::objective);
    let mut wrapped = ModuleOptimizer::from(config.init().into_optimizer(&start, Net::objective));
    let by_trait = (0..4).fold(start.clone(), |model, _| {
        wrapped = ModuleOptimizer::from(config.init().into_optimizer(&start, Net::objective))
            .load_record(wrapped.to_record());
        wrapped.step(1.0, model.clone(), model.objective().1)
    });
    assert!(report.restarts.cycle_length >= 350, "{:?}", report.restarts);
    assert_eq!(by_trait.numbers(), end.numbers());

    let loss = |model: &Net, rows: &std::ops::Range<usize>| (model.loss(rows.clone()), rows.len());
    let mut chunks = Chunked::new(|| [0..25, 25..40], |model: &Net, rows| loss(model, &rows));
    let mut shards =
        Sharded::new([(Device::flex(), 0..25), (Device::ndarray(), 25..40)], loss).unwrap();
    for objective in [&mut chunks as &mut dyn Objective<Net>, &mut shards] {
        let split = config
            .clone()
            .with_iteration_budget(400)
            .init()
            .minimize_with(start.clone(), objective)
            .1;
        assert!(
            split.restarts.cycle_length >= 350 && split.loss < 30.0 * report.loss,
            "{split}\n{report}"
        );
    }
}

#[test]
fn frozen_unused_and_tied_parameters_stay_so() {
    let mut surface = Surface::wide(&Setup::double());
    // The second input is always 0, so the loss does not depend on its row of weights.
    surface.inputs = surface.inputs * Setup::double().tensor(&[1.0, 0.0]).unsqueeze();
    let layers = &mut surface.start.layers;
    layers.insert(1, layers[1].clone());
    layers[3] = layers[3].clone().no_grad();
    let parts =
        |model: &Network| [0, 1, 2, 3].map(|layer| numbers(model.layers[layer].weight.val()));
    for config in both_forms() {
        let config = config.with_long_memory(LongMemory::Always).with_factors(Factors::Always);
        let end = surface.step(&mut config.with_max_iter(60).init(), surface.start.clone()).0;
        let (before, after) = (parts(&surface.start), parts(&end));
        assert!(after[0][20..] == before[0][20..] && after[3] == before[3]);
        assert!(after[1] == after[2] && after[1] != before[1]);
    }
}

/// An obstacle problem: a string under a load, whose minimum is unique.
#[test]
fn bounds_that_come_and_go_lead_to_the_same_minimum() {
    let (setup, len) = (Setup::double(), 400);
    let load = setup.tensor(&(0..len).map(|i| 1e-3 * (i as f64 / 25.0).sin()).collect::<Vec<_>>());
    let loss = |x: Tensor<1>| {
        let stretch = x.clone().narrow(0, 1, len - 1) - x.clone().narrow(0, 0, len - 1);
        stretch.square().sum() + x.clone().square().sum() * 1e-4 + (x * load.clone()).sum()
    };
    let solve = |config: ConjugateGradientConfig| {
        let mut optimizer = config.init().with_bounds(Bounds::all(-0.15..=0.2)).unwrap();
        let (end, report) = optimizer.minimize(setup.point(&vec![0.0; len]), closure(loss));
        assert!(
            report.converged() && report.iterations > 100 && !report.active_bounds.is_empty(),
            "{report}"
        );
        (numbers(end.val()), report.evaluations)
    };
    let (expected, evaluations) = solve(never());
    for config in both_forms() {
        for mode in [LongMemory::Auto, LongMemory::Always] {
            let (found, own) = solve(config.clone().with_long_memory(mode));
            let gap = found.iter().zip(&expected).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max);
            assert!(gap < 1e-7, "{mode:?}: {gap:e}");
            assert!(
                mode == LongMemory::Always || 2 * own < 3 * evaluations,
                "{own}, {evaluations}"
            );
        }
    }
}

#[test]
fn redrawn_points_keep_the_matrix_and_mini_batches_never_get_one() {
    let setup = Setup::double();
    let train = |config: ConjugateGradientConfig, iterations: usize, keeps_state: bool| {
        let (config, mut model) =
            (config.with_max_iter(iterations), Surface::new(&setup, 8, 0).start);
        let mut optimizer = config.init();
        for draw in 0..800 / iterations {
            optimizer = if keeps_state { optimizer } else { config.init() };
            model = Surface::new(&setup, 8, draw).step(&mut optimizer, model).0;
        }
        Surface::new(&setup, 8, 99).objective(model).0
    };
    let [kept, forgotten] = [true, false].map(|keeps_state| train(defaults(), 200, keeps_state));
    assert!(kept < 0.5 * forgotten, "{kept:e}, {forgotten:e}");
    assert_eq!(train(defaults(), 20, true), train(never(), 20, true));
}

#[test]
fn another_problem_does_not_inherit_the_matrix() {
    let surface = Surface::wide(&Setup::double());
    let targets =
        surface.targets.clone() + (surface.inputs.clone().narrow(1, 0, 1) * 3.0).cos() * 0.1;
    let other = Surface { targets, ..surface.clone() };
    for config in both_forms() {
        let config = config.with_max_iter(400);
        let mut used = config.init();
        let model = surface.step(&mut used, surface.start.clone()).0;
        let [reused, fresh] =
            [used, config.init()].map(|mut it| other.step(&mut it, model.clone()).1);
        assert!(reused < 10.0 * fresh, "{reused:e}, {fresh:e}");
    }
}

#[test]
fn a_network_in_f32_ends_at_its_rounding_error_or_says_that_it_may_not_have() {
    let surface = Surface::wide(&Setup::all()[0]);
    let [long, short] = [defaults(), never()].map(|config| surface.minimize(config));
    // The targets are near 1, so rounding them alone gives a loss of about 1e-15.
    assert!(
        long.stop == Stop::PrecisionLimit && long.loss < 1e-12 && long.detail.is_none(),
        "{long}"
    );
    assert!(short.loss > 100.0 * long.loss, "{short}");
    assert!(!short.to_string().contains("cannot locate"), "{short}");
}
