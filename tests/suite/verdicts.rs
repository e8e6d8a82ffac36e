//! The reason for stopping is true.

use std::cell::Cell;

use burn::nn::loss::BinaryCrossEntropyLossConfig;
use burn::nn::{Linear, LinearConfig};
use burn::tensor::activation::{log_softmax, relu, sigmoid};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;
use crate::families::{Draw, FAMILIES, Kind, Round};

fn single() -> Setup {
    Setup { dtype: DType::F32, ..Setup::double() }
}

/// Returns how far above its lowest value the exact loss ends, the report, and the evaluations that
/// came after the last step.
fn solve(draw: &Draw, dtype: DType, round: Round) -> (f64, Report, usize) {
    let (device, stepped) = (Device::flex(), Cell::new(0));
    let mut objective = (|model: Point| {
        let (loss, gradient) = (draw.formula)(&numbers(model.val()), round);
        let mut gradients = GradientsParams::new();
        gradients.register(model.id, tensor(&gradient, &device, dtype));
        (round(round(loss) + draw.offset), gradients)
    })
    .watch(|progress, _: &Point| {
        stepped.set(progress.evaluations);
        std::ops::ControlFlow::Continue(())
    });
    let (model, report) =
        defaults().init().minimize_with(point(&draw.start, &device, dtype), &mut objective);
    let closing = report.evaluations - stepped.get();
    ((draw.formula)(&numbers(model.val()), |x| x).0 - draw.lowest, report, closing)
}

#[test]
fn verdicts_match_known_answers() {
    let types: [(DType, Round, f64, f64); 2] =
        [(DType::F32, |x| f64::from(x as f32), 1e-5, 1e-3), (DType::F64, |x| x, 1e-10, 1e-6)];
    let (mut lies, mut doubts, mut right, mut closings) = (Vec::new(), Vec::new(), 0, Vec::new());
    let mut kinks = Vec::new();
    for (name, family) in FAMILIES {
        for (dtype, round, exact, tolerable) in types {
            for seed in seeds("VERDICT_SEEDS", 60) {
                let draw = family(&mut StdRng::seed_from_u64(seed), round);
                let (excess, report, closing) = solve(&draw, dtype, round);
                let case = format!(
                    "{name}, {dtype:?}, seed {seed}: {excess:e} above {:e}, {:?} after {}",
                    draw.lowest, report.stop, report.evaluations
                );
                let is_right = excess <= exact * draw.lowest.abs();
                let offset_rounding =
                    draw.offset.abs() * if dtype == DType::F32 { 1e-6 } else { 2e-15 };
                // The exact loss also counts the rounding of the variables, which no run can avoid.
                let is_wrong = excess.min(report.loss - draw.offset - draw.lowest)
                    > tolerable * draw.lowest.abs() + offset_rounding;
                let is_lie = match (draw.kind, report.stop) {
                    (Kind::Separable, Stop::Unbounded) => report.evaluations > 1000,
                    (Kind::Separable, stop) => stop.converged() || dtype == DType::F64,
                    (_, stop) if stop.converged() => is_wrong,
                    (kind, Stop::NotSmooth) => kind != Kind::Kink,
                    (kind, Stop::DomainEdge) => kind != Kind::Edge,
                    (_, stop) => stop.failed() && stop != Stop::Stalled,
                };
                kinks.extend(
                    (draw.kind == Kind::Kink && report.stop.failed()).then_some(report.stop),
                );
                if is_lie {
                    lies.push(case);
                } else if is_right && draw.kind == Kind::Smooth {
                    right += 1;
                    doubts.extend((!report.converged()).then_some(case));
                    closings.push(closing);
                }
            }
        }
    }
    closings.sort_unstable();
    let named = kinks.iter().filter(|stop| **stop == Stop::NotSmooth).count();
    assert!(10 * named >= 9 * kinks.len(), "{named} of {} kinks are named", kinks.len());
    assert!(lies.is_empty(), "{}", lies.join("\n"));
    assert!(right >= 400 && 100 * doubts.len() <= right, "of {right}:\n{}", doubts.join("\n"));
    assert!(closings[closings.len() * 19 / 20] <= 48, "{closings:?}");
}

fn linear(setup: &Setup, inputs: usize, outputs: usize, rng: &mut StdRng) -> Linear {
    let mut draw = |count| {
        let bound = (inputs as f64).sqrt().recip();
        setup.tensor(&(0..count).map(|_| rng.random_range(-bound..bound)).collect::<Vec<_>>())
    };
    let weight = Param::from_tensor(draw(inputs * outputs).reshape([inputs, outputs]));
    Linear { weight, bias: Some(Param::from_tensor(draw(outputs))) }
}

fn table<const N: usize>(setup: &Setup, rows: usize, row: impl Fn(usize) -> [f64; N]) -> Tensor<2> {
    setup.tensor(&(0..rows).flat_map(row).collect::<Vec<_>>()).reshape([rows, N])
}

fn minimize<M: Module>(model: M, loss: impl Fn(&M) -> Tensor<1>) -> (M, Report) {
    defaults().init().minimize(model, |model: M| with_gradients(&model, loss(&model)))
}

/// Burn's binary cross-entropy of a linear model, from the logits or through a sigmoid.
fn classify(model: Linear, inputs: &Tensor<2>, labels: &Tensor<2>, logits: bool) -> Report {
    let loss = BinaryCrossEntropyLossConfig::new().with_logits(logits).init(&inputs.device());
    let report = minimize(model, |model| {
        let output = model.forward(inputs.clone());
        loss.forward(if logits { output } else { sigmoid(output) }, labels.clone().int())
    });
    report.1
}

fn years_and_incomes(setup: &Setup) -> [Tensor<2>; 2] {
    [
        table(setup, 20, |i| [2000.0 + i as f64, 20000.0 + 5000.0 * (7 * i % 20) as f64]),
        table(setup, 20, |i| [f64::from(b"00010001010110111011"[i] - b'0')]),
    ]
}

#[test]
fn a_logistic_fit_on_raw_columns_converges() {
    let [inputs, labels] = years_and_incomes(&single());
    for seed in 0..40 {
        let model = linear(&single(), 2, 1, &mut StdRng::seed_from_u64(seed));
        let report = classify(model, &inputs, &labels, true);
        assert!(report.converged() && (report.loss - 0.4795).abs() < 1e-4, "{seed}: {report}");
    }
}

#[test]
fn tanh_networks_on_raw_targets_are_not_blamed_for_a_kink() {
    let setup = single();
    let inputs = table(&setup, 60, |i| [i as f64 / 30.0 - 1.0]);
    let targets = table(&setup, 60, |i| {
        [300.0 + 80.0 * (i as f64 / 12.0).sin() + 9.0 * ((i * i) as f64).cos()]
    });
    for seed in 0..8 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (_, report) =
            minimize((linear(&setup, 1, 3, rng), linear(&setup, 3, 1, rng)), |(a, b)| {
                let decay = (a.weight.val().square().sum()
                    + a.bias.clone().unwrap().val().square().sum())
                    * 1e-2
                    + b.weight.val().square().sum() * 1e-5;
                (b.forward(a.forward(inputs.clone()).tanh()) - targets.clone()).square().mean()
                    + decay
            });
        assert!(report.converged(), "{seed}: {report}");
    }
}

/// With no decay and no noise the units saturate, or their terms cancel.
#[test]
fn steep_tanh_networks_are_not_blamed_for_a_kink_either() {
    for setup in [single(), Setup::double()] {
        for seed in seeds("VERDICT_SEEDS", 8).chain([35, 39, 412, 596]) {
            let rng = &mut StdRng::seed_from_u64(seed);
            let rows: Vec<[f64; 2]> =
                (0..60).map(|_| [(); 2].map(|()| rng.random_range(-1.0..1.0))).collect();
            let inputs = table(&setup, 60, |i| rows[i]);
            let targets = table(&setup, 60, |i| {
                [300.0 + 80.0 * ((2.0 * rows[i][0]).sin() + rows[i][1] * 0.5)]
            });
            let model = (linear(&setup, 2, 6, rng), linear(&setup, 6, 1, rng));
            let (_, report) = defaults().with_iteration_budget(1500).init().minimize(
                model,
                |model: (Linear, Linear)| {
                    let outputs = model.1.forward(model.0.forward(inputs.clone()).tanh());
                    with_gradients(&model, (outputs - targets.clone()).square().mean())
                },
            );
            let is_blamed =
                matches!(report.stop, Stop::NotSmooth | Stop::DomainEdge | Stop::GradientMismatch);
            assert!(!is_blamed, "{seed}: {report}");
        }
    }
}

#[test]
fn a_descent_that_rounding_hides_is_found_or_admitted() {
    let setup = single();
    for count in [4, 10, 50] {
        let v: Vec<f64> =
            (0..count).map(|i| 1e-3 + 5e-2 * (i as f64 / count as f64).powi(2)).collect();
        let (_, report) = setup.minimize(&defaults(), &vec![1.0 / count as f64; count], |w| {
            (w.clone().square() * setup.tensor(&v)).sum() + (w.sum() - 1.0).square() * 1e6
        });
        let lowest = v.iter().map(|v| v.recip()).sum::<f64>().recip();
        let is_right = report.converged() && report.loss < 1.001 * lowest;
        assert!(is_right || report.to_string().contains("use f64"), "{lowest}: {report}");
    }
}

/// `u″ = −k u` with `u = sin 2t` observed, so `k = 4`.
#[test]
fn differences_that_drown_in_rounding_are_admitted() {
    let setup = single();
    let times = table(&setup, 40, |i| [i as f64 / 20.0 - 1.0]);
    for seed in 0..4 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let model = (linear(&setup, 1, 12, rng), linear(&setup, 12, 1, rng), setup.point(&[1.0]));
        let (_, report) = minimize(model, |(a, b, k)| {
            let u = |shift: f64| b.forward(a.forward(times.clone() + shift).tanh());
            let second = (u(1e-3) - u(0.0) * 2.0 + u(-1e-3)) / 1e-6;
            (second + u(0.0) * k.val().unsqueeze()).square().mean()
                + (u(0.0) - (times.clone() * 2.0).sin()).square().mean()
        });
        assert!(report.stop == Stop::Stalled && report.to_string().contains("use f64"), "{report}");
    }
}

#[test]
fn a_floor_at_infinity_is_named() {
    for (setup, seed) in
        Setup::all().into_iter().flat_map(|it| [0, 55, 89].map(|seed| (it.clone(), seed)))
    {
        let inputs = table(&setup, 30, |i| [i as f64 / 10.0 - 1.45, ((i * i) as f64).sin()]);
        let rng = &mut StdRng::seed_from_u64(seed);
        // The first class stands apart. In the second set of labels the other two overlap.
        let labels: [fn(usize) -> usize; 2] = [|i| i / 10, |i| if i < 10 { 0 } else { 1 + i % 2 }];
        let mut reports = Vec::from(labels.map(|label| {
            let one_hot =
                table(&setup, 30, |i| [0, 1, 2].map(|class| f64::from(label(i) == class)));
            let loss = |model: &Linear| {
                -(log_softmax(model.forward(inputs.clone()), 1) * one_hot.clone()).mean()
            };
            minimize(linear(&setup, 2, 3, rng), loss).1
        }));
        if setup.dtype == DType::F32 {
            let labels = table(&setup, 30, |i| [f64::from(i > 12)]);
            reports.push(classify(linear(&setup, 2, 1, rng), &inputs, &labels, true));
        }
        reports.push(
            setup
                .minimize(&defaults(), &[1.0, 3.0], |x| {
                    let [x, y] = parts(x);
                    (-x).exp() + (y - 1.0).square()
                })
                .1,
        );
        for (case, report) in reports.iter().enumerate() {
            assert!(
                report.stop == Stop::Unbounded && report.evaluations < 1000,
                "{case} {setup:?}: {report}"
            );
            assert!(report.to_string().contains("grow without limit"));
        }
    }
}

/// The loss falls for ever along a valley that grows narrower than the variables can resolve.
#[test]
fn a_fall_that_outruns_the_float_type_is_no_minimum() {
    for draw in 0..20 {
        let (_, report) =
            Setup::double().minimize(&defaults(), &[10.0 + 1e-9 * f64::from(draw); 4], |x| {
                let [a, b, c, d] = parts(x.cumsum(0));
                a + b + c.square().square() + d.square().powi_scalar(5)
            });
        assert_eq!(report.stop, Stop::Unbounded, "{report}");
    }
}

#[test]
fn a_floor_that_is_reached_is_a_minimum() {
    for setup in Setup::all() {
        let margins = |w: Tensor<1>| setup.tensor(&[0.3, 1.0, 2.0, 5.0]) * w;
        let softplus = |w| ((-margins(w)).exp() + 1.0).log().mean();
        let (_, hinge) =
            setup.minimize(&defaults(), &[0.0], |w| relu(1.0 - margins(w)).square().mean());
        let (_, penalized) =
            setup.minimize(&defaults(), &[0.0], |w| softplus(w.clone()) + w.square() * 1e-6);
        let mut bounded = defaults().init().with_bounds(Bounds::all(-200.0..=200.0)).unwrap();
        let (_, bounded) = bounded.minimize(setup.point(&[0.0]), closure(softplus));
        let (_, targeted) =
            setup.minimize(&defaults().with_target_loss(1e-30), &[0.0], |w| (-w).exp());
        for report in [hinge, penalized, bounded, targeted] {
            assert!(report.converged(), "{setup:?}: {report}");
        }
    }
}

#[test]
fn a_saturated_start_is_no_minimum() {
    let run = |start| single().minimize(&defaults(), &[start], |x| (x.tanh() - 0.5).square());
    // From the nearer one a probe of the checks finds the way down.
    assert_close(&run(300.0).0, &[0.5f64.atanh()], 1e-5);
    let (_, report) = run(3e7);
    assert!(report.stop == Stop::Stalled && report.to_string().contains("flat"), "{report}");
}

#[test]
fn messages_name_the_cause_and_its_remedy() {
    let (setup, rng) = (single(), &mut StdRng::seed_from_u64(0));
    let [inputs, labels] = years_and_incomes(&setup);
    let mut large = linear(&setup, 2, 1, rng);
    large.weight = Param::from_tensor(table(&setup, 2, |_| [0.5]));
    let stiff = |rate: Tensor<1>| {
        let integrator = ode::Integrator::dormand_prince(1e-4, 1e-6).with_max_steps(20);
        let solution =
            integrator.solve(|_, y| -rate.clone() * y, 0.0, setup.tensor(&[1.0]), &[1.0]);
        solution.unwrap().states[0].clone() * rate
    };
    let no_gradients = |_| (0.0, GradientsParams::new());
    let cases: [(Report, &[&str]); 8] = [
        (classify(large.clone(), &inputs, &labels, false), &["gradient of `weight[0]`", "logits"]),
        (
            minimize(large, |model| model.forward(inputs.clone()).exp().mean()).1,
            &["loss, inf,", "scale the input"],
        ),
        (
            setup.minimize(&defaults(), &[1.0], |x| x * f64::NAN).1,
            &["loss, NaN,", "check the data"],
        ),
        (
            setup.minimize(&defaults(), &[1.0, f64::NAN], |x| x.sum()).1,
            &["`value[1]` is not finite"],
        ),
        (setup.minimize(&defaults(), &[1e3], stiff).1, &["integration broke down", "stiff method"]),
        (
            minimize(setup.tensor(&[1.0]).require_grad(), |x| x.clone().square()).1,
            &["`Param::from_tensor`"],
        ),
        (
            minimize(LinearConfig::new(1, 1).init(&setup.device).no_grad(), |_| unreachable!()).1,
            &["frozen"],
        ),
        (
            defaults().init().minimize(setup.point(&[1.0]), no_gradients).1,
            &["closure returned none"],
        ),
    ];
    for (report, words) in cases {
        let text = report.to_string();
        assert!(
            report.stop.failed() && words.iter().all(|word| text.contains(word)),
            "{words:?}: {text}"
        );
    }
}

#[test]
fn sums_that_do_not_repeat_cost_next_to_nothing() {
    let setup = single();
    let [steady, jittery] = [0.0, f64::from(f32::EPSILON)].map(|jitter| {
        let (mut rng, mut calls) = (StdRng::seed_from_u64(0), 0);
        let (mut optimizer, mut model) = (defaults().init(), setup.point(&[-1.2, 1.0, 0.3]));
        for _ in 0..100 {
            (model, _) = optimizer.step(1.0, model, |model| {
                calls += 1;
                let scale = 1.0 + jitter * f64::from(rng.random_range(0..2));
                closure(|x| (rosenbrock(x.clone()) + x.square().sum() * 0.1) * scale)(model)
            });
        }
        assert!(optimizer.report().unwrap().converged());
        calls
    });
    assert!(jittery <= steady + 20, "{jittery} against {steady}");
}

#[test]
fn a_verdict_is_reached_one_evaluation_at_a_time() {
    type Loss = fn(Tensor<1>) -> Tensor<1>;
    let cases: [(Loss, Stop); 3] = [
        (|x| (x.square() - 2.0).square() + 1.0, Stop::PrecisionLimit),
        (|x| (x.square() - 2.0).abs(), Stop::NotSmooth),
        (|x| (-x).exp(), Stop::Unbounded),
    ];
    for (loss, expected) in cases {
        let mut optimizer = defaults().with_max_eval(Some(2)).init();
        (0..400).fold(Setup::double().point(&[1.0]), |model, _| {
            optimizer.step(1.0, model, closure(loss)).0
        });
        assert_eq!(optimizer.report().unwrap().stop, expected);
    }
}
