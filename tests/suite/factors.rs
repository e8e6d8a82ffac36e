//! The factored metric: where it helps, where it gives way, and what it must leave alone.

use std::ops::ControlFlow;

use burn::nn::conv::Conv2dConfig;
use burn::nn::{Embedding, Linear};
use burn::optim::ModuleOptimizer;
use burn::tensor::Int;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;
use crate::support::network::Network;

type Matrix = Param<Tensor<2>>;

fn uniform<const D: usize>(setup: &Setup, shape: [usize; D], seed: u64) -> Tensor<D> {
    let mut rng = StdRng::seed_from_u64(seed);
    let count: usize = shape.iter().product();
    setup
        .tensor(&(0..count).map(|_| rng.random_range(-1.0..1.0)).collect::<Vec<_>>())
        .reshape(shape)
}

/// Rows whose columns are strongly correlated, at scales from 1 down to 0.01.
fn correlated(setup: &Setup, rows: usize, columns: usize) -> Tensor<2> {
    let scales: Vec<f64> = (0..columns).map(|k| 0.01f64.powf(k as f64 / columns as f64)).collect();
    (uniform(setup, [rows, columns], 1) * setup.tensor(&scales).unsqueeze()).matmul(uniform(
        setup,
        [columns, columns],
        2,
    ))
}

/// The evaluations that `factors` need to reach the loss that a diagonal has after `budget`, over that.
fn share_of_evaluations<M: Module>(
    config: ConjugateGradientConfig,
    budget: usize,
    start: &M,
    loss: impl Fn(&M) -> Tensor<1>,
) -> f64 {
    let closure = |model: M| with_gradients(&model, loss(&model));
    let diagonal = config.clone().with_factors(Factors::Never).with_evaluation_budget(budget);
    let (_, plain) = diagonal.init().minimize(start.clone(), closure);
    let (_, report) = config
        .with_target_loss(plain.loss)
        .with_evaluation_budget(3 * budget)
        .init()
        .minimize(start.clone(), closure);
    report.evaluations as f64 / plain.evaluations as f64
}

#[test]
fn factors_save_a_third_of_the_evaluations_of_a_deep_network() {
    for setup in Setup::all() {
        for kernels in [Kernels::Host, Kernels::Tensor] {
            let inputs = uniform(&setup, [60, 2], 0);
            let targets = (inputs.clone() * 2.5).sin().sum_dim(1).square();
            let start = Network::new(&[2, 16, 16, 16, 1], &setup.device, setup.dtype);
            let config = defaults().with_kernels(kernels).with_history_size(20);
            let share = share_of_evaluations(config, 150, &start, |model| {
                (model.forward(inputs.clone()) - targets.clone()).square().mean()
            });
            assert!(share < 0.67, "{setup:?} {kernels:?}: {share}");
        }
    }
}

#[test]
fn factors_serve_convolutions_embeddings_and_long_sides() {
    let setup = Setup { dtype: DType::F32, ..Setup::double() };

    let images = correlated(&setup, 100, 6).reshape([4, 5, 5, 6]).permute([0, 3, 1, 2]);
    let mut conv = Conv2dConfig::new([6, 8], [2, 2]).init(&setup.device);
    (conv.weight, conv.bias) =
        (Param::from_tensor(uniform(&setup, [8, 6, 2, 2], 3)), Some(setup.point(&[0.0; 8])));
    let of_conv = share_of_evaluations(defaults(), 120, &conv, |conv| {
        conv.forward(images.clone()).square().mean()
    });

    // Far more rows than a dense factor could hold.
    let (table, mixing) = (
        Embedding { weight: Param::from_tensor(uniform(&setup, [5000, 12], 4)) },
        correlated(&setup, 12, 12),
    );
    let tokens = Tensor::<1, Int>::arange(0..5000, &setup.device).unsqueeze::<2>();
    let of_table = share_of_evaluations(defaults().with_history_size(5), 80, &table, |table| {
        table.forward(tokens.clone()).reshape([5000, 12]).matmul(mixing.clone()).square().mean()
    });

    let inputs = correlated(&setup, 40, 10);
    let wide = Linear {
        weight: Param::from_tensor(uniform(&setup, [10, 170], 5)),
        bias: Some(setup.point(&[1.0; 170])),
    };
    let of_wide = share_of_evaluations(defaults().with_history_size(5), 80, &wide, |layer| {
        layer.forward(inputs.clone()).square().mean()
    });
    assert!(
        [of_conv, of_table, of_wide].iter().all(|share| *share < 0.8),
        "{of_conv} {of_table} {of_wide}"
    );
}

#[test]
fn factors_give_way_on_low_rank_completion() {
    let setup = Setup::double();
    let ratings = uniform(&setup, [120, 5], 1).matmul(uniform(&setup, [5, 90], 2));
    let seen =
        ratings.zeros_like().mask_fill(uniform(&setup, [120, 90], 3).greater_scalar(0.6), 1.0);
    let [auto, always] = [Factors::Auto, Factors::Always].map(|factors| {
        let shares = (0..5).map(|seed| {
            let start = [[120, 5], [5, 90]]
                .map(|shape| Param::from_tensor(uniform(&setup, shape, 10 + seed) * 0.5));
            share_of_evaluations(
                defaults().with_factors(factors),
                120,
                &start,
                |[left, right]: &[Matrix; 2]| {
                    let decay = left.val().square().sum() + right.val().square().sum();
                    ((left.val().matmul(right.val()) - ratings.clone()) * seen.clone())
                        .square()
                        .sum()
                        + decay * 0.01
                },
            )
        });
        shares.product::<f64>().powf(0.2)
    });
    assert!(auto < 1.15 && auto < always, "{auto} against {always}");
}

#[test]
fn factors_find_the_minimum_at_any_scale_and_within_bounds() {
    for setup in Setup::all() {
        for scale in [1e-20, 1.0, 1e20] {
            let (inputs, truth) = (uniform(&setup, [30, 6], 0) + 0.5, uniform(&setup, [6, 4], 1));
            let loss = |weights: Matrix| {
                with_gradients(
                    &weights,
                    inputs.clone().matmul(weights.val() - truth.clone()).square().sum() * scale,
                )
            };
            let [free, bounded] = [Bounds::new(), Bounds::all(0.0..)].map(|bounds| {
                [Factors::Always, Factors::Never].map(|factors| {
                    let mut optimizer = defaults()
                        .with_factors(factors)
                        .init()
                        .with_bounds(bounds.clone())
                        .unwrap();
                    let (weights, report) =
                        optimizer.minimize(Param::from_tensor(truth.zeros_like()), loss);
                    assert!(report.converged(), "{setup:?} {scale:e} {factors:?}: {report}");
                    numbers(weights.val() + 2.0)
                })
            });
            assert_close(&free[0], &numbers(truth.clone() + 2.0), setup.tolerance());
            assert_close(&bounded[0], &bounded[1], setup.tolerance());
        }
    }
}

#[test]
fn what_has_no_gradient_keeps_its_bits_and_ties_stay_tied() {
    let setup = Setup::double();
    let weights = |seed| Param::from_tensor(uniform(&setup, [5, 5], seed));
    let (tied, mask) = (weights(0), uniform(&setup, [5, 5], 9).greater_scalar(0.4));
    let start = vec![tied.clone(), weights(1).no_grad(), tied, weights(2), weights(3)];
    let config = defaults().with_factors(Factors::Always).with_iteration_budget(40);
    let (end, report) = config.init().minimize(start.clone(), |model: Vec<Matrix>| {
        let hidden = model[..3]
            .iter()
            .fold(correlated(&setup, 20, 5), |x, layer| x.matmul(layer.val()).tanh());
        let output = hidden.matmul(model[3].val().mask_fill(mask.clone(), 0.0));
        with_gradients(&model, (output - uniform(&setup, [20, 5], 4)).square().mean())
    });
    let of = |model: &[Matrix], index: usize| numbers(model[index].val());
    assert!(report.iterations == 40 && of(&end, 0) == of(&end, 2) && of(&end, 0) != of(&start, 0));
    assert!([1, 4].iter().all(|&index| of(&end, index) == of(&start, index)));
    let kept = end[3].val().equal(start[3].val());
    assert_eq!(
        kept.into_data().iter::<bool>().collect::<Vec<_>>(),
        mask.into_data().iter::<bool>().collect::<Vec<_>>()
    );
}

fn train(optimizer: &mut ConjugateGradient, model: Net, steps: usize) -> Net {
    (0..steps).fold(model, |model, _| optimizer.step(1.0, model, Net::objective).0)
}

#[test]
fn every_entry_point_uses_the_factors_and_every_record_holds_them() {
    let (start, config) = (Net::new(&Setup::double()), defaults().with_max_iter(7));
    let mut optimizer = config.init();
    let halfway = train(&mut optimizer, start.clone(), 3);
    let mut resumed = config.init().load_record(optimizer.to_record());
    let end = train(&mut optimizer, halfway.clone(), 3).numbers();
    assert_eq!(train(&mut resumed, halfway, 3).numbers(), end);
    assert_ne!(
        train(&mut config.clone().with_factors(Factors::Never).init(), start.clone(), 6).numbers(),
        end
    );

    let mut wrapped = ModuleOptimizer::from(config.init().into_optimizer(&start, Net::objective));
    let by_trait = (0..6)
        .fold(start.clone(), |model, _| wrapped.step(1.0, model.clone(), model.objective().1));
    assert_eq!(by_trait.numbers(), end);

    let mut chunks = Chunked::new(
        || [0..25, 25..40],
        |model: &Net, rows| (model.loss(rows.clone()), rows.len()),
    );
    let chunked = config.init().step_with(1.0, start.clone(), &mut chunks).0;
    assert_close(&chunked.numbers(), &train(&mut config.init(), start, 1).numbers(), 1e-3);
}

/// The fixture holds twelve iterations from [`Net::new`], beside its model.
#[test]
fn a_version_2_checkpoint_opens_whole() {
    let (start, config) = (Net::new(&Setup::double()), defaults().with_max_iter(12));
    let mut first_iteration = None;
    let mut objective = Net::objective.watch(|progress, _: &Net| {
        first_iteration.get_or_insert(progress.iteration);
        ControlFlow::Continue(())
    });
    let (model, mut optimizer) = (
        start.load_file(fixture("factored-model.bpk")),
        config.init().load(fixture("factored-v2.bpk")).unwrap(),
    );
    let mut without_factors =
        config.with_factors(Factors::Never).init().load_record(optimizer.to_record());
    let (end, loss) = optimizer.step_with(1.0, model.clone(), &mut objective);
    assert_eq!((first_iteration, optimizer.report().unwrap().restarts.changed), (Some(13), 0));
    assert!(loss < 0.5 * model.clone().objective().0);
    assert_ne!(train(&mut without_factors, model, 1).numbers(), end.numbers());
}

/// Each fixture holds twelve iterations on this loss. The factor of 80 rows is low-rank, or in two blocks as version 2 has it.
#[test]
fn checkpoints_with_a_long_side_open_whole() {
    let setup = Setup { dtype: DType::F32, ..Setup::double() };
    let waves: Vec<f64> = (0..2400).map(|k| (f64::from(k * k) * 0.37).sin()).collect();
    let inputs = setup.tensor(&waves).reshape([30, 80]) + 1.0;
    let closure = |w: Matrix| with_gradients(&w, inputs.clone().matmul(w.val()).square().mean());
    for name in ["blocks", "low-rank"] {
        let model = Param::from_tensor(uniform(&setup, [80, 3], 0))
            .load_file(fixture(&format!("{name}-model.bpk")));
        let [with, without] = [Factors::Auto, Factors::Never].map(|factors| {
            let config = defaults().with_max_iter(6).with_history_size(2).with_factors(factors);
            let mut optimizer = config.init().load(fixture(&format!("{name}-v3.bpk"))).unwrap();
            let loss = optimizer.step(1.0, model.clone(), closure).1;
            assert_eq!(optimizer.report().unwrap().restarts.changed, 0);
            loss
        });
        assert!(
            with < without && with < 0.1 * closure(model).0,
            "{name}: {with} against {without}"
        );
    }
}

fn wide_regression(
    setup: &Setup,
    rows: usize,
    decay: f64,
) -> (Network, impl Fn(Network) -> (f64, GradientsParams) + use<>) {
    let inputs = uniform(setup, [rows, 120], 1) * 1.7;
    let targets = inputs.clone().matmul(uniform(setup, [120, 3], 2) * 0.1).sin();
    let closure = move |model: Network| {
        let error = (model.forward(inputs.clone()) - targets.clone()).square().mean();
        with_gradients(&model, error + model.penalty(decay))
    };
    (Network::new(&[120, 160, 3], &setup.device, setup.dtype), closure)
}

#[test]
fn a_wide_network_keeps_up_with_lbfgs_on_few_rows_and_beats_it_on_many() {
    let setup = Setup::double();
    // The last pays for its first steps, which are those of L-BFGS.
    for (rows, decay, most) in [(24, 1e-3, 1.15), (24, 1e-5, 1.1), (240, 1e-3, 0.85)] {
        let (_, closure) = wide_regression(&setup, rows, decay);
        let share = |seed| {
            let start = Network::seeded(&[120, 160, 3], &setup.device, setup.dtype, seed);
            let (peer, mut losses) = (crate::support::peer::lbfgs_at_its_best(), Vec::new());
            peer.with_max_iter(50).with_max_eval(Some(50)).init().step(
                1.0,
                start.clone(),
                |model| {
                    let (loss, gradients) = closure(model);
                    losses.push(loss);
                    (loss, gradients)
                },
            );
            // The target of the race.
            let lowest = losses.iter().copied().fold(f64::INFINITY, f64::min);
            let target = lowest + 1e-6 * (losses[0] - lowest);
            let config = defaults().with_target_loss(target).with_evaluation_budget(200);
            let count = config.init().minimize(start, &closure).1.evaluations;
            count as f64 / (losses.iter().position(|loss| *loss <= target).unwrap() + 1) as f64
        };
        let mut shares: Vec<f64> = (0..5).map(share).collect();
        shares.sort_by(f64::total_cmp);
        assert!(shares[2] <= most, "{rows}, {decay}: {shares:?}");
    }
}

#[test]
fn low_rank_factors_resume_bit_for_bit_and_agree_across_kernels() {
    let (start, closure) = wide_regression(&Setup::double(), 60, 1e-3);
    let [host, tensor] = [Kernels::Host, Kernels::Tensor].map(|kernels| {
        let config = defaults().with_kernels(kernels).with_max_iter(7);
        let mut optimizer = config.init();
        let (halfway, loss) = optimizer.step(1.0, start.clone(), &closure);
        let mut resumed = config.init().load_record(optimizer.to_record());
        assert_eq!(
            resumed.step(1.0, halfway.clone(), &closure).1,
            optimizer.step(1.0, halfway, &closure).1
        );
        loss
    });
    assert_close(&[tensor], &[host], 1e-3);
}
