//! Running statistics belong to the parameters that are returned.

use std::cell::Cell;
use std::ops::{ControlFlow, Range};

use burn::nn::conv::{Conv2d, Conv2dConfig};
use burn::nn::{BatchNorm, BatchNormConfig};
use burn::optim::ModuleOptimizer;

use crate::common::*;

#[derive(Module, Debug)]
struct ConvNet {
    layers: Vec<(Conv2d, BatchNorm)>,
}

fn wave(device: &Device, count: usize, phase: usize) -> Tensor<1> {
    let values: Vec<f64> = (0..count).map(|i| ((i * i + phase) as f64).sin()).collect();
    tensor(&values, device, DType::F32)
}

/// Both halves hold the same six images, so each has the statistics of the whole.
fn images(device: &Device, rows: Range<usize>) -> Tensor<4> {
    (wave(device, 6 * 25, 0) * 3.0 + 5.0).reshape([6, 1, 5, 5]).repeat_dim(0, 2).slice(rows)
}

impl ConvNet {
    fn new(device: &Device) -> Self {
        let layer = |(channels, momentum): ([usize; 2], f64)| {
            let mut conv = Conv2dConfig::new(channels, [2, 2]).with_bias(false).init(device);
            let shape = conv.weight.shape();
            conv.weight = Param::from_tensor(wave(device, shape.num_elements(), 1).reshape(shape));
            (conv, BatchNormConfig::new(channels[1]).with_momentum(momentum).init(device))
        };
        Self { layers: [([1, 3], 0.1), ([3, 2], 0.01)].map(layer).to_vec() }
    }

    fn device(&self) -> Device {
        self.layers[1].0.weight.device()
    }

    fn forward(&self, rows: Range<usize>) -> Tensor<4> {
        let inputs = images(&self.device(), rows);
        self.layers.iter().fold(inputs, |x, (conv, norm)| norm.forward(conv.forward(x)).tanh())
    }

    fn loss(&self, rows: Range<usize>) -> (Tensor<1>, usize) {
        let targets = images(&self.device(), rows.clone()).slice([0..rows.len(), 0..1, 1..4, 1..4]);
        let error = (self.forward(rows.clone()) - (targets - 5.0) * 0.2).square().mean();
        (error + self.layers[0].0.weight.val().square().sum() * 0.01, rows.len())
    }

    fn objective(self) -> (f64, GradientsParams) {
        with_gradients(&self, self.loss(0..12).0)
    }

    fn statistics(&self) -> Vec<f64> {
        let of = |(_, norm): &(Conv2d, BatchNorm)| {
            [&norm.running_mean, &norm.running_var]
                .map(|state| numbers(state.value_sync()))
                .concat()
        };
        self.layers.iter().flat_map(of).collect()
    }

    #[track_caller]
    fn assert_predicts_as_in_training(&self) {
        let gap =
            self.valid().forward(0..12) - self.clone().train().forward(0..12).without_autodiff();
        let gap: f64 = gap.abs().max().into_scalar();
        assert!(gap < 1e-3, "{gap}");
    }
}

fn devices() -> [Device; 2] {
    [Device::flex().autodiff(), Device::ndarray().autodiff().gradient_checkpointing()]
}

#[test]
fn a_trained_network_predicts_as_in_training_and_its_start_is_untouched() {
    for device in devices() {
        let objectives: [Box<dyn Objective<ConvNet>>; 4] = [
            Box::new(ConvNet::objective),
            Box::new(ConvNet::objective.watch(|_, model: &ConvNet| {
                model.assert_predicts_as_in_training();
                ControlFlow::Continue(())
            })),
            Box::new(Chunked::new(|| [0..6, 6..12], ConvNet::loss)),
            Box::new(
                Sharded::new(
                    [(Device::ndarray(), 0..6), (Device::flex(), 6..12)],
                    |model: &ConvNet, rows| model.loss(rows.clone()),
                )
                .unwrap(),
            ),
        ];
        for mut objective in objectives {
            let start = ConvNet::new(&device);
            let before = start.statistics();
            let mut optimizer = defaults().with_max_iter(1).with_iteration_budget(12).init();
            let (model, loss) = optimizer.step_with(1.0, start.clone(), objective.as_mut());
            model.assert_predicts_as_in_training();
            let (model, report) = optimizer.minimize_with(model, objective.as_mut());
            model.assert_predicts_as_in_training();
            assert!(report.loss < 0.8 * loss && report.restarts.changed == 0, "{report}");
            assert_eq!(start.statistics(), before);
            for model in [start, model] {
                assert_eq!(model.layers[0].1.running_mean.value().device(), device);
            }
        }
    }
}

#[test]
fn the_trait_sets_the_statistics_of_the_callers_model() {
    let mut model = ConvNet::new(&devices()[0]);
    let mut optimizer = ModuleOptimizer::from(
        defaults().with_max_iter(2).init().into_optimizer(&model, ConvNet::objective),
    );
    for _ in 0..3 {
        model = optimizer.step(1.0, model.clone(), model.objective().1);
        model.assert_predicts_as_in_training();
    }
}

#[test]
fn statistics_cost_evaluations_once_and_within_the_budget() {
    let (calls, mut optimizer) = (Cell::new(0), defaults().with_max_eval(Some(2)).init());
    let (mut model, mut iterations) = (ConvNet::new(&devices()[0]), 0);
    for _ in 0..15 {
        (model, _) = optimizer.step(1.0, model, |model| {
            calls.set(calls.get() + 1);
            model.objective()
        });
        let report = optimizer.report().unwrap();
        assert!(calls.take() == report.evaluations && report.evaluations <= 2);
        iterations += report.iterations;
    }
    assert!(iterations >= 8, "{iterations}");
    model.assert_predicts_as_in_training();
}

#[test]
fn a_frozen_layer_keeps_its_statistics_and_a_resumed_run_its_bits() {
    let config = defaults().with_max_iter(3);
    let mut optimizer = config.init();
    let (mut model, _) = optimizer.step(1.0, ConvNet::new(&devices()[0]), ConvNet::objective);
    let [resumed, straight] = [config.init().load_record(optimizer.to_record()), optimizer.clone()]
        .map(|mut optimizer| optimizer.step(1.0, model.clone(), ConvNet::objective).0.statistics());
    assert_eq!(resumed, straight);

    model.layers[0].1 = model.layers[0].1.clone().freeze();
    let before = model.statistics();
    let (model, loss) = optimizer.step(1.0, model, ConvNet::objective);
    assert!(model.statistics()[..6] == before[..6] && model.statistics()[6..] != before[6..]);
    model.assert_predicts_as_in_training();
    assert_eq!(model.objective().0, loss);
}

#[test]
fn a_trial_outside_the_domain_leaves_no_trace() {
    let setup = Setup { dtype: DType::F32, ..Setup::double() };
    let x = setup.tensor(&[0.0, 1.0, 2.0, 3.0, 5.0]);
    let (target, left) = ((x.clone() + 0.05).log(), Cell::new(false));
    let start = (setup.point(&[1.0]), BatchNormConfig::new(1).init(&setup.device));
    let ((_, norm), report) = defaults().init().minimize(start, |model: (Point, BatchNorm)| {
        let output = model.1.forward((x.clone() + model.0.val()).log().reshape([5, 1, 1]));
        let result = with_gradients(&model, (output.reshape([5]) - target.clone()).square().mean());
        left.set(left.get() || result.0.is_nan());
        result
    });
    assert!(report.converged() && left.get(), "{report}");
    assert_close(&numbers(norm.running_mean.value_sync()), &numbers(target.mean()), 1e-3);
}

#[cfg(feature = "train")]
#[test]
fn a_loaders_batches_train_a_leading_normalization() {
    use burn::data::dataloader::{DataLoaderBuilder, batcher::Batcher};

    struct Column;
    impl Batcher<f64, Tensor<3>> for Column {
        fn batch(&self, rows: Vec<f64>, device: &Device) -> Tensor<3> {
            tensor(&rows, device, DType::F32).reshape([rows.len(), 1, 1])
        }
    }
    let loader = DataLoaderBuilder::new(Column)
        .batch_size(3)
        .set_device(Device::flex())
        .build(burn::data::dataset::InMemDataset::new(vec![1.0, 2.0, 6.0]));
    let mut objective = Chunked::from_loader(loader, |norm: &BatchNorm, rows: Tensor<3>| {
        ((norm.forward(rows.clone()) - rows).square().mean(), 3)
    });
    let (norm, _) = defaults()
        .init()
        .minimize_with(BatchNormConfig::new(1).init(&devices()[0]), &mut objective);
    for mean in [norm.beta.val(), norm.running_mean.value_sync()] {
        assert_close(&numbers(mean), &[3.0], 1e-4);
    }
}
