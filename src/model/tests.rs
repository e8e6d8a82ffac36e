use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::bound::BoundModel;
use super::data::{Data, Fate, SourceRow, Unfiltered};
use super::dates;
use super::evaluator::Evaluator;
use super::language::parsed::Model;

/// A smooth expression of the `leaves`, or one with corners and steps that no point is likely to meet.
fn expression(leaves: &[&str], depth: usize, rng: &mut StdRng) -> String {
    if depth == 0 {
        return (*leaves.choose(rng).unwrap()).to_owned();
    }
    let forms = [
        "(P + Q)",
        "(P - Q)",
        "(P*Q)",
        "(P/(2 + Q^2))",
        "exp(-P^2)",
        "sin(P)",
        "atan(P*Q)",
        "tanh(P)",
        "sqrt(1 + P^2)",
        "(1.5 + P^2)^cos(Q)",
        "erf(P)",
        "max(P, Q + 0.137)",
        "where(P > 0.731, Q, P)",
        "lgamma(1 + P^2)",
    ];
    let [p, q] = [(); 2].map(|()| expression(leaves, depth - 1, rng));
    forms.choose(rng).unwrap().replace('P', &p).replace('Q', &q)
}

fn assert_derivatives(text: &str, model: &BoundModel, rng: &mut StdRng) {
    let point: Vec<f64> = model.parameters().iter().map(|_| rng.random_range(0.3..1.2)).collect();
    let rows = Evaluator::of_all(model).each_row(&point, |_, derivatives, _| {
        derivatives.iter().map(|it| it.1).collect::<Vec<_>>()
    });
    for k in 0..point.len() {
        // A corner may lie within one of the steps, and the solver's error shows in a short one.
        let differences = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7].map(|step| {
            let at = |side: f64| {
                let moved = [&point[..k], &[point[k] + side * step], &point[k + 1..]].concat();
                model.refined(2).predict(&moved).unwrap()
            };
            at(1.0).iter().zip(at(-1.0)).map(|(a, b)| (a - b) / (2.0 * step)).collect::<Vec<_>>()
        });
        for (row, derivatives) in rows.iter().enumerate() {
            let (own, others) = (derivatives[k], differences.each_ref().map(|it| it[row]));
            assert!(
                others.iter().any(|it| (it - own).abs() <= 1e-4 * (1.0 + own.abs())),
                "{text} at {point:?}, by {k}: {own} against {others:?}"
            );
        }
    }
}

fn data() -> Data {
    let data = Data::new().with_numbers("x", [0.2, 0.9, 1.7, 2.4]).with_numbers("y", [1.0; 4]);
    data.with_numbers("amt", [0.0, 0.5, 0.0, 0.0]).with_labels("g", ["p", "q", "p", "q"])
}

/// So many in the tests, or those of `INVARIANCE_SEEDS`.
fn seeds(count: u64) -> impl Iterator<Item = StdRng> {
    let text = std::env::var("INVARIANCE_SEEDS").unwrap_or(format!("0..{count}"));
    let (first, last) = text.split_once("..").unwrap();
    (first.parse().unwrap()..last.parse().unwrap()).map(StdRng::seed_from_u64)
}

#[test]
fn derivatives_of_formulas_and_integrals_match_differences() {
    for mut rng in seeds(150) {
        let integrand = expression(&["a", "b[g]", "u", "x"], 2, &mut rng);
        let step = ["1", "(u > c)", "where(abs(u - c) < 0.3*a, 2, 1)"].choose(&mut rng).unwrap();
        let outer = expression(&["a", "b[g]", "c", "x", "I"], 3, &mut rng);
        let text = format!("y = I + {outer}; I := integral({step}*{integrand}, u, 0.1*a, x)");
        assert_derivatives(&text, &Model::parse(&text).unwrap().bind(&data()).unwrap(), &mut rng);
    }
}

#[test]
#[cfg(feature = "dynamics")]
fn sensitivities_match_differences_across_doses_switches_and_events() {
    for mut rng in seeds(60) {
        let jumps =
            ["A += amt*c", "A += amt*(B > 0)*B", "when x > 2*c: B = a*A", "when B > 1 + c: A += b"];
        let switch =
            ["1", "(x > c)", "where(B > 1.2, 1, a)", "(mod(x, 2*b) < b)"].choose(&mut rng).unwrap();
        let text = format!(
            "dA/dx = -a*A + {switch}*sin(b*B); dB/dx = 0.5 + A^2/(c + A^2); A(0) = b; B(0) = 0.5*a; {}; y = A + c*B",
            jumps.choose(&mut rng).unwrap()
        );
        assert_derivatives(&text, &Model::parse(&text).unwrap().bind(&data()).unwrap(), &mut rng);
    }
}

#[test]
#[cfg(feature = "dynamics")]
fn only_an_amount_that_the_columns_make_0_is_no_dose() {
    for (amount, count) in [
        ("amt", 1),
        ("F*amt/(K + amt)", 1),
        ("amt*(A > 5)", 1),
        ("where(amt > 1, F, 0)", 0),
        ("amt + F", 4),
    ] {
        let model = Model::parse(&format!("dA/dx = -k*A; A(0) = 1; A += {amount}; y = A")).unwrap();
        assert_eq!(
            model.bind(&data()).unwrap().experiment().unwrap().runs[0].doses.len(),
            count,
            "{amount}"
        );
    }
}

#[test]
fn a_column_that_is_replaced_after_a_filter_is_lost_in_the_other_rows() {
    let fate = |row: usize| if row == 1 { Fate::Masked } else { Fate::Kept };
    let rows = (0..4)
        .map(|row| SourceRow { line: row + 2, fate: fate(row), faults: Vec::new() })
        .collect();
    let filtered =
        data().select(&[0, 2, 3]).with_unfiltered(Some(Unfiltered { data: data(), rows }));
    assert_eq!(filtered.unfiltered().unwrap().data.numbers("amt").unwrap()[1], 0.5);

    let whole = filtered.with_numbers("amt", [1.0; 3]).unfiltered().unwrap();
    assert!(whole.data.numbers("amt").unwrap()[1].is_nan() && whole.rows[1].faults[0].0 == "amt");
}

#[test]
fn dates_count_from_1970() {
    let read = |text: &str| dates::literal(text).unwrap();
    assert_eq!(
        ["1970-01-02", "2000/03/01", "31.12.1969", "1970-01-01T18:00:00+06:00"].map(read),
        [1.0, 11017.0, -1.0, 0.5].map(Some)
    );
    assert_eq!((read("1:00:30"), read("flow rate")), (Some(3630.0), None));
}
