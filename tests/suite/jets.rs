//! Derivatives by the inputs, against closed forms.

use burn::nn::Linear;
use burn_ncg::jet::{Derivatives, Jet};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;
use crate::support::network::Network;

const POINTS: usize = 6;

fn matrix(setup: &Setup, values: &[f64], columns: usize) -> Tensor<2> {
    setup.tensor(values).reshape([values.len() / columns, columns])
}

fn draw(rng: &mut StdRng, count: usize, range: std::ops::Range<f64>) -> Vec<f64> {
    (0..count).map(|_| rng.random_range(range.clone())).collect()
}

#[track_caller]
fn assert_near(actual: Result<Tensor<2>, Error>, expected: &[f64], tolerance: f64, case: &str) {
    let actual = numbers(actual.unwrap());
    let is_near = |(a, e): (&f64, &f64)| (a - e).abs() <= tolerance * e.abs().max(1.0);
    assert!(
        actual.len() == expected.len() && actual.iter().zip(expected).all(is_near),
        "{case}: {actual:?} against {expected:?}"
    );
}

fn logistic(z: f64) -> [f64; 5] {
    let s = 1.0 / (1.0 + (-z).exp());
    let p = s * (1.0 - s);
    [s, p, p * (1.0 - 2.0 * s), p * (1.0 - 6.0 * p), p * (1.0 - 2.0 * s) * (1.0 - 12.0 * p)]
}

fn monomial(z: f64, p: f64) -> [f64; 5] {
    std::array::from_fn(|k| (0..k).map(|j| p - j as f64).product::<f64>() * z.powf(p - k as f64))
}

/// A name, the function, its derivatives from order 0, and whether it needs positive values.
type Function = (&'static str, fn(Jet) -> Jet, fn(f64) -> [f64; 5], bool);

const FUNCTIONS: [Function; 13] = [
    (
        "tanh",
        Jet::tanh,
        |z| std::array::from_fn(|k| logistic(2.0 * z)[k] * f64::from(2 << k) - f64::from(k == 0)),
        false,
    ),
    ("sin", Jet::sin, |z| [z.sin(), z.cos(), -z.sin(), -z.cos(), z.sin()], false),
    ("cos", Jet::cos, |z| [z.cos(), -z.sin(), -z.cos(), z.sin(), z.cos()], false),
    ("exp", Jet::exp, |z| [z.exp(); 5], false),
    (
        "log",
        Jet::log,
        |z| [z.ln(), 1.0 / z, -z.powi(-2), 2.0 * z.powi(-3), -6.0 * z.powi(-4)],
        true,
    ),
    ("sigmoid", Jet::sigmoid, logistic, false),
    (
        "softplus",
        Jet::softplus,
        |z| std::array::from_fn(|k| if k == 0 { z.exp().ln_1p() } else { logistic(z)[k - 1] }),
        false,
    ),
    (
        "silu",
        Jet::silu,
        |z| std::array::from_fn(|k| z * logistic(z)[k] + k as f64 * logistic(z)[k.max(1) - 1]),
        false,
    ),
    (
        "gelu",
        Jet::gelu,
        |z| {
            let (density, q) = ((-0.5 * z * z).exp() / std::f64::consts::TAU.sqrt(), z * z);
            let series = (0..80).scan(z / q, |term, k| {
                *term *= q / f64::from(2 * k + 1);
                Some(*term)
            });
            let normal = 0.5 + density * series.sum::<f64>();
            [
                z * normal,
                normal + z * density,
                (2.0 - q) * density,
                z * (q - 4.0) * density,
                (7.0 * q - q * q - 4.0) * density,
            ]
        },
        false,
    ),
    ("cube", |z| z.powi(3), |z| monomial(z, 3.0), false),
    ("power", |z| z.powf(1.3), |z| monomial(z, 1.3), true),
    (
        "quotient",
        |z| (2.0 - z.clone() + z.clone()) / (z.clone() * z) / 2.0,
        |z| monomial(z, -2.0),
        true,
    ),
    (
        "own",
        |z| z.map(|z, _| [z.clone().sinh(), z.cosh()].into_iter().cycle().take(5).collect()),
        |z| [z.sinh(), z.cosh(), z.sinh(), z.cosh(), z.sinh()],
        false,
    ),
];

fn everything() -> Derivatives {
    Derivatives::new().partial([0, 0, 0, 0]).partial([0, 1]).partial([1, 0, 1]).laplacian([0, 1])
}

#[test]
fn every_function_matches_its_closed_form_to_the_fourth_order() {
    for setup in Setup::all() {
        let tolerance = if setup.dtype == DType::F64 { 1e-12 } else { 1e-4 };
        for (name, function, exact, needs_positive) in FUNCTIONS {
            for seed in 0..4 {
                let mut rng = StdRng::seed_from_u64(seed);
                let (points, [a, b]) = (
                    draw(&mut rng, 2 * POINTS, -1.0..1.0),
                    [(); 2].map(|()| rng.random_range(-0.8..0.8)),
                );
                let shift = if needs_positive { 2.0 } else { -1.0 };
                // z = a eˣ + b y + shift, so that every derivative of z by x is w = a eˣ.
                let x = everything().at(matrix(&setup, &points, 2));
                let u = function(a * x.column(0).exp() / 1.5 + x.column(1) * b * 0.5 + shift);
                let expect = |formula: fn([f64; 5], f64, f64) -> f64| -> Vec<f64> {
                    let at = |point: &[f64]| {
                        let w = a * point[0].exp() / 1.5;
                        formula(exact(w + 0.5 * b * point[1] + shift), w, 0.5 * b)
                    };
                    points.chunks(2).map(at).collect()
                };
                let check = |actual, formula| {
                    assert_near(
                        actual,
                        &expect(formula),
                        tolerance,
                        &format!("{setup:?} {name} {seed}"),
                    )
                };
                check(u.value(), |f, _, _| f[0]);
                check(u.partial([1]), |f, _, v| f[1] * v);
                check(u.partial([0, 0]), |f, w, _| f[1] * w + f[2] * w * w);
                check(u.partial([0; 3]), |f, w, _| w * (f[1] + w * (3.0 * f[2] + w * f[3])));
                check(u.partial([0; 4]), |f, w, _| {
                    w * (f[1] + w * (7.0 * f[2] + w * (6.0 * f[3] + w * f[4])))
                });
                check(u.partial([1, 0]), |f, w, v| f[2] * w * v);
                check(u.partial([0, 1, 1]), |f, w, v| f[3] * w * v * v);
                check(u.laplacian([1, 0]), |f, w, v| f[1] * w + f[2] * (w * w + v * v));
            }
        }
    }
}

#[test]
fn layers_products_and_columns_match_their_closed_forms() {
    for setup in Setup::all().into_iter().filter(|setup| setup.dtype == DType::F64) {
        for seed in 0..8 {
            let mut rng = StdRng::seed_from_u64(seed);
            let (points, w) = (draw(&mut rng, 2 * POINTS, -1.0..1.0), draw(&mut rng, 2, -2.0..2.0));
            let layer = Linear {
                weight: Param::from_tensor(matrix(&setup, &w, 1)),
                bias: Some(setup.point(&[0.4])),
            };
            let x = everything().at(matrix(&setup, &points, 2));
            // The columns are x y eᶻ, 3 x y, and 2 x.
            let inner =
                Jet::cat([x.clone().linear(&layer).exp(), x.constant(matrix(&setup, &[3.0], 1))]);
            let doubled = x.column(0) * matrix(&setup, &[5.0, 2.0], 2);
            let u = Jet::cat([x.column(0) * inner * x.column(1), doubled.columns(1..2)]);
            let expect = |formula: &dyn Fn(f64, f64, f64) -> [f64; 3]| -> Vec<f64> {
                points
                    .chunks(2)
                    .flat_map(|p| formula(p[0], p[1], (w[0] * p[0] + w[1] * p[1] + 0.4).exp()))
                    .collect()
            };
            let (a, b) = (w[0], w[1]);
            assert_near(
                u.partial([0]),
                &expect(&|x, y, e| [y * e * (1.0 + a * x), 3.0 * y, 2.0]),
                1e-12,
                "first",
            );
            assert_near(
                u.partial([0, 1]),
                &expect(&|x, y, e| [e * (1.0 + a * x) * (1.0 + b * y), 3.0, 0.0]),
                1e-12,
                "mixed",
            );
            assert_near(
                u.partial([0; 4]),
                &expect(&|x, y, e| [y * e * a.powi(3) * (4.0 + a * x), 0.0, 0.0]),
                1e-12,
                "fourth",
            );
            let laplacian =
                expect(&|x, y, e| [e * (y * a * (2.0 + a * x) + x * b * (2.0 + b * y)), 0.0, 0.0]);
            assert_near(u.laplacian([0, 1]), &laplacian, 1e-12, "Laplacian");
        }
    }
}

#[test]
fn gradients_through_every_function_pass_the_check_and_prediction_agrees() {
    for setup in Setup::all().into_iter().filter(|setup| setup.dtype == DType::F64) {
        for ((name, function, _, needs_positive), seed) in FUNCTIONS.into_iter().zip(0..) {
            let points =
                matrix(&setup, &draw(&mut StdRng::seed_from_u64(seed), 2 * POINTS, -1.0..1.0), 2);
            let forward = |model: &Network, x: Jet| {
                let hidden = x.linear(&model.layers[0]) + if needs_positive { 3.0 } else { 0.0 };
                function(hidden).linear(&model.layers[1]).tanh()
            };
            let model = Network::seeded(&[2, 3, 2], &setup.device, setup.dtype, seed);
            let check = check_gradient(&model, |model: Network| {
                let u = forward(&model, everything().at(points.clone()));
                let terms = [u.value(), u.partial([0; 4]), u.partial([0, 1]), u.laplacian([0, 1])];
                with_gradients(
                    &model,
                    Tensor::cat(terms.map(Result::unwrap).into(), 1).square().mean(),
                )
            });
            assert!(check.as_ref().unwrap().passed(), "{setup:?} {name}: {check:?}");
            let [plain, carried] = [Jet::from(points.clone()), everything().at(points)]
                .map(|x| forward(&model, x).value());
            assert_near(plain, &numbers(carried.unwrap()), 1e-15, name);
        }
    }
}

#[test]
fn extreme_values_stay_finite() {
    for setup in Setup::all() {
        let functions: [fn(Jet) -> Jet; 6] =
            [Jet::tanh, Jet::sigmoid, Jet::softplus, Jet::silu, Jet::gelu, |z| z.powi(2)];
        for function in functions {
            let z = setup.tensor(&[-900.0, 0.0, 900.0]).require_grad();
            let u = function(Derivatives::new().partial([0; 4]).at(z.clone().unsqueeze_dim(1)));
            let total = (u.value().unwrap() + u.partial([0; 4]).unwrap()).sum();
            let gradient = z.grad(&total.backward()).unwrap();
            assert!(numbers(gradient).iter().chain(&numbers(total)).all(|value| value.is_finite()));
        }
    }
}

#[test]
fn misuse_is_an_error_that_names_its_cause() {
    let setup = Setup::double();
    let points = matrix(&setup, &[0.1, 0.2, 0.3, 0.4, 0.5, 0.6], 2);
    let at = |derivatives: Derivatives| derivatives.at(points.clone());
    let x = || at(Derivatives::new().laplacian([0, 1]));
    let (u, layer) = (x(), Network::new(&[3, 1], &setup.device, setup.dtype).layers.remove(0));
    let cases = [
        (u.partial([0, 0]), "`partial([0, 0])` was not carried"),
        (u.laplacian([0]), "this jet has partial([0]), partial([1]), laplacian([0, 1])"),
        (Jet::from(points.clone()).partial([0]), "has no derivative"),
        ((u.clone() + x()).tanh().value(), "different points"),
        ((u.clone() * Jet::from(points.clone())).value(), "different points"),
        (Jet::cat([u.clone(), x()]).value(), "different points"),
        (Jet::cat([]).value(), "at least one"),
        ((u.clone() * points.clone()).value(), "its derivatives are unknown"),
        ((u.clone() + matrix(&setup, &[1.0; 3], 3)).value(), "2 and 3 columns"),
        ((u.clone() + matrix(&setup, &[1.0], 1).cast(DType::F32)).value(), "cast one"),
        (
            (u.clone() + Tensor::ones([1, 1], (&Device::ndarray(), DType::F64))).value(),
            "a tensor on",
        ),
        (u.constant(matrix(&setup, &[1.0; 2], 1)).value(), "3 points"),
        (u.clone().linear(&layer).value(), "2 columns cannot be multiplied"),
        (u.column(2).value(), "no columns 2..3"),
        (u.clone().map(|z, _| vec![z.clone(), z]).value(), "needs 3"),
        (u.clone().map(|z, _| vec![z.sum_dim(1); 3]).value(), "shape [3, 1]"),
        (at(Derivatives::new().partial([0; 5])).value(), "above order 4"),
        (at(Derivatives::new().partial([2])).value(), "have 2 columns"),
        (at(Derivatives::new().partial([])).value(), "names no input"),
        (at(Derivatives::new().laplacian([1, 1])).value(), "twice"),
    ];
    for (outcome, cause) in cases {
        let message = outcome.unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn tails_keep_their_digits_and_an_overflow_saturates() {
    for setup in Setup::all() {
        let at = |values: &[f64], function: fn(Jet) -> Jet| {
            let shift = setup.point(&[0.0]);
            let inputs =
                Derivatives::new().partial([0, 0]).at(setup.tensor(values).unsqueeze_dim(1));
            let jet = function(inputs + shift.val().unsqueeze::<2>());
            let parts = [jet.value(), jet.partial([0]), jet.partial([0, 0])].map(Result::unwrap);
            let (_, gradients) = with_gradients(&shift, Tensor::cat(parts.to_vec(), 0).sum());
            (parts.map(numbers), numbers(gradients.get::<1>(shift.id).unwrap())[0])
        };
        for function in [|z: Jet| z.softplus().log(), |z: Jet| z.sigmoid().log()] {
            let ([value, slope, _], gradient) = at(&[-18.0, -25.0], function);
            assert_close(&[value, slope].concat(), &[-18.0, -25.0, 1.0, 1.0], 1e-5);
            assert_close(&[gradient], &[2.0], 1e-4);
        }
        for function in [|z: Jet| z.exp().tanh(), |z: Jet| ((z * 2.0).exp() - 1.0).sigmoid()] {
            let (parts, gradient) = at(&[30.0, 100.0, 1000.0], function);
            assert_eq!((parts, gradient), ([[1.0; 3], [0.0; 3], [0.0; 3]].map(Vec::from), 0.0));
        }
    }
}

/// ndarray has no fused operations, and neither has flex under gradient checkpointing.
#[test]
fn fused_layers_give_the_values_and_gradients_of_plain_ones() {
    let lists = [
        Derivatives::new(),
        Derivatives::new().partial([1]),
        Derivatives::new().partial([1]).partial([0, 0]),
        Derivatives::new().partial([0, 1]).partial([1, 1]).laplacian([0, 1]),
    ];
    for (carried, derivatives) in lists.iter().enumerate() {
        for (dtype, tolerance) in [(DType::F64, 1e-12), (DType::F32, 2e-5)] {
            // One point has as many rows as a derivative that all share, and 70 fill several blocks.
            for count in [1, 70] {
                let on = |device: Device| {
                    let setup = Setup { device, dtype };
                    let mut model = Network::new(&[2, 9, 9, 9, 2], &setup.device, dtype);
                    model.layers[2].bias = None;
                    let points = matrix(
                        &setup,
                        &draw(&mut StdRng::seed_from_u64(1), 2 * count, -2.0..2.0),
                        2,
                    );
                    let first = derivatives.at(points).linear(&model.layers[0]).tanh();
                    let skipped = first.clone().linear(&model.layers[1]).tanh().tanh()
                        * first.clone()
                        + first;
                    let u = skipped.tanh().linear(&model.layers[2]).tanh().linear(&model.layers[3]);
                    let parts = [
                        u.value(),
                        u.partial([1]),
                        u.partial([0, 0]),
                        u.partial([0, 1]),
                        u.laplacian([0, 1]),
                    ];
                    let all = Tensor::cat(parts.into_iter().flatten().collect(), 1);
                    let gradients = all.clone().sin().sum().backward();
                    let of_layer = |layer: &Linear| {
                        let of_bias = layer
                            .bias
                            .iter()
                            .flat_map(|bias| numbers(bias.grad(&gradients).unwrap()));
                        of_bias
                            .chain(numbers(layer.weight.grad(&gradients).unwrap()))
                            .collect::<Vec<_>>()
                    };
                    model.layers.iter().flat_map(of_layer).chain(numbers(all)).collect::<Vec<f64>>()
                };
                let fused = on(Device::flex().autodiff());
                for device in [
                    Device::ndarray().autodiff(),
                    Device::flex().autodiff().gradient_checkpointing(),
                ] {
                    let plain = matrix(&Setup::double(), &on(device), 1);
                    assert_near(
                        Ok(plain),
                        &fused,
                        tolerance,
                        &format!("{carried}, {dtype:?}, {count}"),
                    );
                }
            }
        }
    }
}
