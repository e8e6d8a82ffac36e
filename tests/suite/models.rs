//! The language of models, and its evaluator.

use burn_ncg::fit::FitConfig;
use burn_ncg::model::{BoundModel, Data, Expression, Model};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::common::*;

const X: [f64; 5] = [0.0, 0.3, 0.9, 1.4, 2.5];

fn bound(text: &str) -> Result<BoundModel, Error> {
    let data = Data::new()
        .with_numbers("x", X)
        .with_numbers("y", [1.0; 5])
        .with_numbers("z", [1.0, f64::NAN, 2.0, 3.0, f64::NAN]);
    Model::parse(text)?.bind(&data.with_labels("kind", ["red", "blue", "red", "", "blue"]))
}

fn constant(text: &str) -> f64 {
    Expression::parse(text).unwrap().evaluate(&Data::new()).unwrap()[0]
}

/// The predictions, and the gradient of their sum with the weights 1, 2, 3 and so on.
fn differentiated(point: &[f64], predict: impl Fn(Tensor<1>) -> Tensor<1>) -> (Vec<f64>, Vec<f64>) {
    let setup = Setup::double();
    let parameters = setup.tensor(point).require_grad();
    let values = predict(parameters.clone());
    let weights: Vec<f64> = (1..=values.dims()[0]).map(|weight| weight as f64).collect();
    let gradients = (values.clone() * setup.tensor(&weights)).sum().backward();
    (numbers(values), numbers(parameters.grad(&gradients).unwrap()))
}

type Twin = Box<dyn Fn(&[Tensor<1>; 4]) -> Tensor<1>>;

/// A random expression of `a`, `b`, `c` and `x`, as text and in Burn's operations.
fn expression(rng: &mut StdRng, depth: usize) -> (String, Twin) {
    type Unary = fn(Tensor<1>) -> Tensor<1>;
    type Binary = fn(Tensor<1>, Tensor<1>) -> Tensor<1>;
    let unary: [(&str, Unary); 17] = [
        ("exp(sin(#))", |a| a.sin().exp()),
        ("expm1(cos(#))", |a| a.cos().exp() - 1.0),
        ("log(1 + (#)^2)", |a| (a.square() + 1.0).log()),
        ("log10(2 + sin(#))", |a| (a.sin() + 2.0).log() * std::f64::consts::LOG10_E),
        ("log2(2 + cos(#))", |a| (a.cos() + 2.0).log() * std::f64::consts::LOG2_E),
        ("log1p(abs(# + 0.1))", |a| (a + 0.1).abs().log1p()),
        ("sqrt(1 + (#)^2)", |a| (a.square() + 1.0).sqrt()),
        ("tan(sin(#))", |a| a.sin().tan()),
        ("asin(0.5*sin(#))", |a| (a.sin() * 0.5).asin()),
        ("acos(0.5*cos(#))", |a| (a.cos() * 0.5).acos()),
        ("atan(#)", |a| a.atan()),
        ("sinh(tanh(#))", |a| a.tanh().sinh()),
        ("cosh(sin(#))", |a| a.sin().cosh()),
        ("asinh(#)", |a| a.asinh()),
        ("(-(#)^3)", |a| -(a.clone() * a.clone() * a)),
        ("(2 + sin(#))^-2", |a| (a.sin() + 2.0).square().recip()),
        ("sinc(3 + sin(#))", |a| (a.clone().sin() + 3.0).sin() / (a.sin() + 3.0)),
    ];
    let binary: [(&str, Binary); 9] = [
        ("(# + @)", |a, b| a + b),
        ("(# - @)", |a, b| a - b),
        ("(#*@)", |a, b| a * b),
        ("(#/(2 + cos(@)))", |a, b| a / (b.cos() + 2.0)),
        ("((2 + sin(#))^cos(@))", |a, b| (a.sin() + 2.0).powf(b.cos())),
        ("atan2(#, 2 + sin(@))", |a, b| (a / (b.sin() + 2.0)).atan()),
        ("min(#, @ + 0.1)", |a, b| a.min_pair(b + 0.1)),
        ("max(#, @ - 0.1)", |a, b| a.max_pair(b - 0.1)),
        ("where(# > 0.45, @, 2*#)", |a, b| (a.clone() * 2.0).mask_where(a.greater_scalar(0.45), b)),
    ];
    if depth == 0 {
        let leaf = rng.random_range(0..4);
        return (["a", "b", "c", "x"][leaf].into(), Box::new(move |leaves| leaves[leaf].clone()));
    }
    let (text, first) = expression(rng, depth - 1);
    if rng.random_bool(0.5) {
        let (form, function) = *unary.choose(rng).unwrap();
        return (form.replace('#', &text), Box::new(move |leaves| function(first(leaves))));
    }
    let other_depth = rng.random_range(0..depth);
    let ((other, second), (form, function)) =
        (expression(rng, other_depth), *binary.choose(rng).unwrap());
    (
        form.replace('#', &text).replace('@', &other),
        Box::new(move |leaves| function(first(leaves), second(leaves))),
    )
}

#[test]
fn values_and_derivatives_agree_with_burns_autodiff() {
    for seed in 0..400 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (text, twin) = expression(&mut rng, 4);
        let model = bound(&format!("y = a + b + c + {text}")).unwrap();
        let point: Vec<f64> = (0..3).map(|_| rng.random_range(-1.5..1.5)).collect();
        let found = differentiated(&point, |parameters| model.tensor(parameters).unwrap());
        let expected = differentiated(&point, |parameters| {
            let [a, b, c] = parts(parameters).map(|part| part.expand([X.len()]));
            twin(&[a.clone(), b.clone(), c.clone(), Setup::double().tensor(&X)]) + a + b + c
        });
        for (found, expected) in
            [found.0, found.1].concat().iter().zip([expected.0, expected.1].concat())
        {
            assert!(
                (found - expected).abs() <= 1e-10 * (1.0 + expected.abs()),
                "{text}: {found} ≠ {expected}"
            );
        }
    }
}

#[test]
fn special_functions_have_scipys_values_and_the_slopes_of_their_differences() {
    for (text, expected) in [
        ("erf(0.7)", 0.677_801_193_837_418_4),
        ("erfc(4)", 1.541_725_790_028_002e-8),
        ("gamma(4.5)", 11.631_728_396_567_446),
        ("lgamma(100.5)", 361.435_540_467_777_57),
        ("sinc(0)", 1.0),
        ("voigt(0.5, 1.2, 0.7)", 0.208723866400108),
        ("voigt(2, 0, 1)", 0.2 / std::f64::consts::PI),
        ("voigt(0, 1, 0)", 0.398_942_280_401_432_7),
        ("min(3, 1, 2) + max(3, 5, 4)", 6.0),
        ("not 1 > 2 and (2 <= 1 or 3 != 4)", 1.0),
    ] {
        assert_close(&[constant(text)], &[expected], 1e-13);
    }
    for text in [
        "erf(a*x - b)",
        "erfc(a*x - b)",
        "gamma(a*x + b)",
        "lgamma(a*x - b)",
        "sinc(a*x*b/100)",
        "voigt(x - a, b, a)",
        "voigt(x - a, b/90, a)",
    ] {
        let (model, point) = (bound(&format!("y = a*b*{text}")).unwrap(), [0.8, 1.3]);
        let sum = |k: usize, step: f64| {
            let moved: Vec<f64> = (0..2).map(|j| point[j] + f64::from(j == k) * step).collect();
            model
                .predict(&moved)
                .unwrap()
                .iter()
                .zip(1..)
                .map(|(value, weight)| value * f64::from(weight))
                .sum::<f64>()
        };
        let expected = [0, 1].map(|k| (sum(k, 1e-6) - sum(k, -1e-6)) / 2e-6);
        assert_close(
            &differentiated(&point, |parameters| model.tensor(parameters).unwrap()).1,
            &expected,
            1e-7,
        );
    }
}

#[test]
fn a_branch_not_taken_and_a_zero_under_a_logarithm_give_no_nan() {
    for text in [
        "where(x > 1, a*sqrt(x - b), a*b)",
        "1/(1 + exp(a*(log(x) - log(b))))",
        "max(0, a*log(x - b))",
        "a*x^b",
    ] {
        let model = bound(&format!("y = {text}")).unwrap();
        let (values, gradient) =
            differentiated(&[1.5, 0.5], |parameters| model.tensor(parameters).unwrap());
        assert!(
            values.iter().chain(&gradient).all(|value| value.is_finite()),
            "{text}: {values:?} {gradient:?}"
        );
    }
}

#[test]
fn statements_groups_and_gaps() {
    let model = bound("# two curves\ny = A[kind]*rate\n  + c; rate := exp(-k*x)\n-z ~ where(kind == 'red', c, gamma)").unwrap();
    assert_eq!(model.parameters(), ["A[red]", "A[blue]", "k", "c", "gamma"]);
    let rows: Vec<&[usize]> =
        model.observations().iter().map(|observation| &observation.rows[..]).collect();
    assert_eq!(rows, [&[0, 1, 2, 4][..], &[0, 2]]);
    assert_eq!(model.observed(), [1.0, 1.0, 1.0, 1.0, -1.0, -2.0]);
    assert_eq!(
        model.predict(&[2.0, 3.0, 0.0, 10.0, 7.0]).unwrap(),
        [12.0, 13.0, 12.0, 13.0, 10.0, 10.0]
    );

    let new =
        |kind: &str| model.at(&Data::new().with_numbers("x", [1.0]).with_labels("kind", [kind]));
    assert_eq!(new("blue").unwrap().predict(&[2.0, 3.0, 0.0, 10.0, 7.0]).unwrap(), [13.0, 7.0]);
    assert!(new("green").unwrap_err().to_string().contains("no \"green\""));
    assert!(
        FitConfig::new()
            .fit_model(&new("blue").unwrap())
            .unwrap_err()
            .to_string()
            .contains("no left sides")
    );
}

#[test]
fn a_model_that_makes_no_sense_is_refused_with_its_cause() {
    for (text, message) in [
        ("y = u; u := v*a; v := u", "depends on itself"),
        ("y = a*u; u := 1; u := 2", "defined twice"),
        ("u := a*x", "observes nothing"),
        ("y = a*x; u := b", "\"b\" is no column, and no observation depends on it"),
        ("y = A[kind] + A", "the same group"),
        ("y = A[sort]", "no column \"sort\""),
        ("y = a*kind", "is text"),
        ("y = a*(kind == \"rde\")", "no row has \"rde\""),
        ("y = a*(0 < x < 1)", "join two comparisons"),
        ("y = voigt(x, a)", "takes three arguments"),
        ("y = a*x\nz = a*/x", "line 2, character 7"),
        ("y - b = a*x", "no column \"b\""),
    ] {
        let error = bound(text).unwrap_err().to_string();
        assert!(error.contains(message), "{text}: {error}");
    }
    let uneven = Data::new().with_numbers("x", [1.0]).with_numbers("y", [1.0, 2.0]);
    assert!(
        Model::parse("y = a*x").unwrap().bind(&uneven).unwrap_err().to_string().contains("2 rows")
    );
    assert!(bound("y = a*x").unwrap().predict(&[]).is_err());
}

#[test]
fn no_text_makes_the_parser_or_the_evaluator_panic() {
    let words: Vec<&str> = "y z x a b kind dA dx A 0 1 2.5 1e308 pi ( ) [ ] , ; \n # = ~ := + - * / ^ < >= == != and or not where( min( exp( \
        voigt( 'red' \"x\" ' $1 $ é \u{0} A[kind] A(0)= dA/dx=".split(' ').collect();
    let (mut rng, mut accepted) = (StdRng::seed_from_u64(1), 0);
    let seeds = [
        "y = a * exp( - b * x ) + A[kind]",
        "b := a ^ 2 ; y = where( x < b , b , 1 ) \n z = a",
        "dA/dx= - a * A ; A(0)= b ; y = A",
    ];
    for _ in 0..30_000 {
        let mut text: Vec<&str> = seeds.choose(&mut rng).unwrap().split(' ').collect();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..text.len());
            text.splice(
                at..at + rng.random_range(0..2),
                (0..rng.random_range(0..3))
                    .map(|_| *words.choose(&mut rng).unwrap())
                    .collect::<Vec<_>>(),
            );
        }
        if let Ok(model) = bound(&text.join(" ")) {
            assert_eq!(
                model.predict(&vec![0.7; model.parameters().len()]).unwrap().len(),
                model.observed().len()
            );
            accepted += 1;
        }
    }
    assert!((1000..25_000).contains(&accepted), "{accepted}");
}

#[test]
fn a_long_table_gives_the_same_fit_on_any_number_of_threads() {
    let x: Vec<f64> = (0..30_000).map(|row| f64::from(row) * 1e-3).collect();
    let y: Vec<f64> =
        x.iter().map(|x| 3.0 * (-0.2 * x).exp() + 0.05 * (1e7 * x * x).sin()).collect();
    let model = Model::parse("y = a*exp(-k*x)")
        .unwrap()
        .bind(&Data::new().with_numbers("x", x).with_numbers("y", y))
        .unwrap();
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| FitConfig::new().fit_model(&model).unwrap())
    });
    assert_eq!(one, three);
    assert_close(&one.values(), &[3.0, 0.2], 2e-3);
}

#[test]
fn special_functions_and_steps_have_scipys_values() {
    let values = ["j0(1.3)", "j1(1.3)", "erfcx(1.3)", "lambertw(1.3)", "erfcx(200)"].map(constant);
    assert_close(
        &values,
        &[
            0.620085989561509,
            0.5220232474146604,
            0.3576426690860904,
            0.6671318463614552,
            0.002820912657212046,
        ],
        1e-14,
    );
    assert_eq!(
        ["mod(-7, 3)", "mod(7, -3)", "floor(-0.5)", "sign(-2)", "sign(0)"].map(constant),
        [2.0, -2.0, -1.0, -1.0, 0.0]
    );
    // In square brackets these names are parameters.
    assert_eq!(
        bound("y = j0[kind]*x + mod[kind]").unwrap().parameters()[..3],
        ["j0[red]", "j0[blue]", "mod[red]"]
    );
}

/// The text and its closed form agree, in their values and in their derivatives.
#[track_caller]
fn assert_same(text: &str, closed: &str, tolerance: f64) {
    let [ours, theirs] = [text, closed].map(|it| {
        let model = bound(&format!("y = 0*a + 0*b + {it}")).unwrap();
        differentiated(&[0.7, 1.6], |point| model.tensor(point).unwrap())
    });
    assert_close(&[ours.0, ours.1].concat(), &[theirs.0, theirs.1].concat(), tolerance);
}

#[test]
fn integrals_and_their_derivatives_match_closed_forms() {
    assert_same("integral(exp(-a*u), u, 1/b, b + x)", "(exp(-a/b) - exp(-a*(b + x)))/a", 1e-13);
    assert_same("integral(g, x, 0, b + x); g := cos(a*x)", "sin(a*(b + x))/a", 1e-12);
    assert_same("integral(u^(a - 1)*exp(-b*u), u, 0, 1/0)", "gamma(a)/b^a", 1e-9);
    assert_same("integral(integral(a*v, v, 0, b*u), u, 0, b + x)", "a*b^2*(b + x)^3/6", 1e-13);
    assert_same("integral(cos(a*sin(u) - u), u, 0, pi)/pi*b", "j1(a)*b", 1e-13);
    assert_same("integral(cos((a + x)*sin(u)), u, 0, pi)/pi*b", "j0(a + x)*b", 1e-13);
    assert_same("erfcx(a + x)*b", "exp((a + x)^2)*erfc(a + x)*b", 1e-12);
    assert_same("lambertw(a*exp(a))*mod(b + x, 9)", "a*(b + x)", 1e-13);
    assert_close(
        &[constant("integral(u^5/((exp(u) - 1)*(1 - exp(-u))), u, 0, 7)")],
        &[88.32557582881526],
        1e-13,
    );
    assert!(constant("integral(1/u, u, 0, 1)").is_nan());
    assert!(
        bound("y = integral(a*u, 0, 1)")
            .unwrap_err()
            .to_string()
            .contains("integral(expression, u, from, to)")
    );
}

#[test]
fn a_parameter_may_have_a_value_for_each_pair_of_labels() {
    let data = Data::new()
        .with_labels("drug", ["a", "a", "b", "a,b", "a"])
        .with_labels("line", ["u", "v", "u", "c", "b,c"])
        .with_numbers("y", [1.0, 2.0, 3.0, 4.0, 5.0]);
    let model =
        Model::parse("y = A[drug,line]; twice := 2*A[drug,line]").unwrap().bind(&data).unwrap();
    let fit = FitConfig::new().fit_model(&model).unwrap();
    assert_eq!(model.parameters()[..3], ["A[a,u]", "A[a,v]", "A[b,u]"]);
    assert_close(&fit.values(), &[1.0, 2.0, 3.0, 4.0, 5.0], 1e-12);
    assert_eq!(fit.derived[1].name, "twice[a,v]");
}
