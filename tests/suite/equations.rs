//! Differential equations in models.

use burn_ncg::fit::{FitConfig, Search};
use burn_ncg::model::{BoundModel, Data, Model};

use crate::common::*;
use crate::support::span;

const ROBERTSON: &str = "dA/dt = -k1*A + k2*B*C; dB/dt = k1*A - k2*B*C - k3*B^2; dC/dt = k3*B^2
    A(0) = 1; B(0) = 0; C(0) = 0; y = A; z = 3e4*B";

pub fn on(text: &str, times: &[f64], readings: &[f64]) -> Result<BoundModel, Error> {
    let column = |index: usize| {
        readings.chunks(times.len()).nth(index).map_or(vec![1.0; times.len()], <[f64]>::to_vec)
    };
    Model::parse(text)?.bind(
        &Data::new()
            .with_numbers("t", times)
            .with_numbers("y", column(0))
            .with_numbers("z", column(1)),
    )
}

pub fn simulated(text: &str, times: &[f64], truth: &[f64]) -> BoundModel {
    on(text, times, &on(text, times, &[]).unwrap().predict(truth).unwrap()).unwrap()
}

/// The predictions, and the gradient of their sum.
fn solved(model: &BoundModel, point: &[f64]) -> [Vec<f64>; 2] {
    let parameters = Setup::double().tensor(point).require_grad();
    let values = model.tensor(parameters.clone()).unwrap();
    [numbers(values.clone()), numbers(parameters.grad(&values.sum().backward()).unwrap())]
}

pub fn assert_same_solution(
    found: &BoundModel,
    expected: &BoundModel,
    point: &[f64],
    equations: &str,
) {
    let [found, expected] = [found, expected].map(|model| solved(model, point));
    let is_near = |(found, expected): (&f64, (&f64, &f64))| {
        (found - expected.0).abs() * expected.1 <= 1e-5 * (expected.0 * expected.1).abs().max(1e-2)
    };
    assert!(is_close(&found[0], &expected[0], 1e-6), "{equations}: {found:?} ≠ {expected:?}");
    assert!(
        found[1].iter().zip(expected[1].iter().zip(point)).all(is_near),
        "{equations}: {found:?} ≠ {expected:?}"
    );
}

#[test]
fn solutions_and_sensitivities_agree_with_closed_forms() {
    let infused = "r/k*(1 - exp(-k*(min(max(t, 1), 1.5) - 1)))*exp(-k*max(t - 1.5, 0))";
    let cases: [(&str, &str, &[f64]); 10] = [
        ("dA/dt = -k*A; A(0) = a; y = log(A)", "-k*t + log(a)", &[0.7, 3.0]),
        ("dA/dt = -k*A; A(0) = 1e-20*a; y = 1e20*A", "exp(-k*t)*a", &[0.7, 3.0]),
        (
            "dA/dt = -k*A; dB/dt = k*A - e*B; A(0) = 1; B(0) = 0; y = B",
            "k/(k - e)*(exp(-e*t) - exp(-k*t))",
            &[1.5, 0.2],
        ),
        // Stiff, and with a state far smaller than the other.
        (
            "dA/dt = -k*A; dB/dt = k*A - e*B; A(0) = 1; B(0) = 0; y = B*e",
            "k*e/(k - e)*(exp(-e*t) - exp(-k*t))",
            &[0.3, 1e9],
        ),
        (
            "dA/dt = r*A*(1 - A/c); A(-1) = 0.1; y = A",
            "r*0 + c/(1 + (10*c - 1)*exp(-r*(t + 1)))",
            &[1.1, 5.0],
        ),
        ("dA/dt = where(t > 1 and t < 1.5, r, 0) - k*A; A(0) = 0; y = A", infused, &[200.0, 0.2]),
        ("dA/dt = r*(abs(t - 1.25) < 0.25) - k*A; A(0) = 0; y = A", infused, &[200.0, 0.2]),
        (
            "dA/dt = r*exp(-((t - 1.3)/0.001)^2); A(0) = 0; y = A",
            "r*0.0005*sqrt(pi)*erfc((1.3 - t)/0.001)",
            &[50.0],
        ),
        // A break point that moves with a parameter.
        ("dA/dt = where(t > lag, -k*A, 0); A(0) = 1; y = A", "exp(min(lag - t, 0)*k)", &[1.3, 0.6]),
        ("dA/dt = -k*sqrt(A); A(0) = 1; y = A + 1", "max(1 - k*t/2, 0)^2 + 1", &[0.45]),
    ];
    for (equations, formula, point) in cases {
        let [found, expected] = [equations.to_owned(), format!("y = {formula}")]
            .map(|text| on(&text, &[8.0, 2.0, 3.0, 2.0], &[]).unwrap());
        assert_same_solution(&found, &expected, point, equations);
    }
}

#[test]
fn doses_that_repeat_are_all_given() {
    let model =
        on("dA/dt = where(sin(2*pi*t/12) > cos(pi/24), r, 0); A(0) = 0; y = A", &[240.0], &[])
            .unwrap();
    assert_close(&model.predict(&[3.0]).unwrap(), &[3.0 * 20.0 * 0.5], 1e-9);
}

#[test]
fn robertsons_rates_come_back_with_no_starts() {
    let times: Vec<f64> = span(&[-4.0, 4.0], 33).iter().map(|power| 10f64.powf(*power)).collect();
    // The classic values at t = 40.
    assert_close(
        &on(ROBERTSON, &[40.0], &[]).unwrap().predict(&[0.04, 1e4, 3e7]).unwrap(),
        &[0.715_827_07, 3e4 * 9.185_535e-6],
        1e-6,
    );
    let fit = FitConfig::new().fit_model(&simulated(ROBERTSON, &times, &[0.04, 1e4, 3e7])).unwrap();
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.values(), &[0.04, 1e4, 3e7], 1e-5);
}

#[test]
fn runs_have_their_own_columns_and_parameters() {
    let (doses, rates): ([f64; 2], [f64; 2]) = ([10.0, 40.0], [0.2, 0.5]);
    let rows = || (0..12).map(|row| (row % 2, (row / 2) as f64));
    let reading = |(run, time): (usize, f64)| {
        if time == 2.0 { f64::NAN } else { doses[run] / 4.0 * (-rates[run] * time).exp() }
    };
    let data = Data::new()
        .with_labels("who", rows().map(|(run, _)| ["ann", "bo"][run]))
        .with_numbers("dose", rows().map(|(run, _)| doses[run]).collect::<Vec<_>>())
        .with_numbers("t", rows().map(|(_, time)| time).collect::<Vec<_>>())
        .with_numbers("y", rows().map(reading).collect::<Vec<_>>());
    let model = Model::parse("dA/dt = -k[who]*A; A(0) = dose; y = A/v").unwrap();
    assert!(model.bind(&data).unwrap_err().to_string().contains("\"dose\" changes within a run"));
    let fit = FitConfig::new().fit_model(&model.with_runs("who").bind(&data).unwrap()).unwrap();
    assert!(fit.converged() && fit.rows_used == 10, "{fit}");
    assert_close(&fit.values(), &[0.2, 0.5, 4.0], 1e-6);
}

#[test]
fn a_breakdown_at_the_start_is_reported_with_its_time_and_the_search_retreats_from_it() {
    let model = simulated("dA/dt = k*A^2; A(0) = 1; y = A", &[0.5, 1.0, 2.0, 3.0], &[0.3]);
    let config = FitConfig::new().with_start("k", 0.8);
    let error =
        config.clone().with_search(Search::Never).fit_model(&model).unwrap_err().to_string();
    assert!(error.contains("blows up near time 1.25"), "{error}");
    let fit = config.fit_model(&model).unwrap();
    assert!(fit.converged() && fit.notes[0].contains("blows up near time 1.25"), "{fit}");
    assert_close(&fit.values(), &[0.3], 1e-6);
}

#[test]
fn equations_that_make_no_sense_are_refused_and_a_quotient_stays_one() {
    for (text, message) in [
        ("dA/dt = -k*A; dB/dt = A; A(0) = 1; y = B", "\"B\" needs an initial value"),
        ("A(0) = 1; y = k*t", "no equation"),
        ("dA/dt = -k*A; dB/dx = A; A(0) = 1; B(0) = 0; y = B", "in one time"),
        ("dA/dt = -k*A; dB/dt = A; A(0) = 1; B(1) = 0; y = B", "start at one time"),
        ("dA/dt = -k*A; A(0) = t; y = A", "neither a state nor the time"),
        ("dA/dt = -k*A; A(1.5) = 1; y = A", "t is 1, but the equations start at 1.5"),
        ("dA/dt = -k*A; A(0) = 1", "observes nothing"),
        ("dA/dt = -k*A; A(0) = 1; y = k", "no observation reads a state"),
        ("dA/du = -k*A; A(0) = 1; y = A", "no column \"u\""),
    ] {
        let error = on(text, &[1.0, 2.0], &[]).unwrap_err().to_string();
        assert!(error.contains(message), "{text}: {error}");
    }
    let data = Data::new().with_numbers("dA", [6.0]).with_numbers("dt", [2.0]);
    assert_eq!(Model::parse("dA/dt = k").unwrap().bind(&data).unwrap().observed(), [3.0]);
}

#[cfg(feature = "cli")]
#[test]
#[ignore = "needs ../shared/data"]
fn theophylline_with_no_starts_and_stat5_from_ten_times_off() {
    use crate::command_models::{on_reference, value};

    let equations = "dG/dTime = -ka*G; dC/dTime = ka*G/V - ke*C; G(0) = Dose; C(0) = 0; conc = C";
    let fit = on_reference("physics/theoph.csv", &[equations, "--by", "Subject"]);
    let mut rates = ["ka", "ke"].map(|name| value(&fit, name, "value"));
    rates.sort_by(f64::total_cmp);
    assert_close(
        &[rates[0], rates[1], fit["rss"].as_f64().unwrap()],
        &[0.080_119_3, 1.490_671, 274.449_13],
        2e-6,
    );
    assert!(fit["warnings"].to_string().contains("another minimum"), "{fit}");

    let model = concat!("@", env!("CARGO_MANIFEST_DIR"), "/examples/stat5/model.txt");
    let published = [
        ("phos", 15_766.5),
        ("decay", 0.026_982_5),
        ("in_pure", 97_749.0),
        ("in_mixed", 0.016_367_9),
        ("out_pure", 0.006_170_23),
        ("out_mixed", 1.0007e-5),
    ];
    let all = |value: &dyn Fn(usize) -> f64| {
        (0..6).map(|k| format!("{}={}", published[k].0, value(k))).collect::<Vec<_>>().join(",")
    };
    for ups in [0b000000, 0b111111, 0b101010, 0b010101] {
        let start = all(&|k| published[k].1 * if ups >> k & 1 == 1 { 10.0 } else { 0.1 });
        let flags = [
            "--sigma",
            "pA=3.8526",
            "--sigma",
            "pB=6.5915",
            "--sigma",
            "rA=3.1527",
            "--lower",
            &all(&|_| 1e-5),
            "--upper",
            &all(&|_| 1e5),
        ];
        let fit =
            on_reference("physics/stat5.csv", &[&[model, "--start", &start], &flags[..]].concat());
        assert!(fit["rss"].as_f64().unwrap() <= 47.99, "{start}: {fit}");
    }
}
