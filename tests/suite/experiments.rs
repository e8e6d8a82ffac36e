//! Differential equations with inputs, doses, events and steady states, against closed forms.

use burn_ncg::fit::FitConfig;
use burn_ncg::model::{BoundModel, Data, Model};

use crate::common::*;
use crate::equations::{assert_same_solution, on, simulated};
use crate::support::span;

const TIMES: [f64; 5] = [0.0, 1.0, 2.0, 3.5, 5.0];

fn with_column(text: &str, values: [f64; 5]) -> Result<BoundModel, Error> {
    let data = Data::new().with_numbers("t", TIMES).with_numbers("y", [1.0; 5]);
    Model::parse(text)?.bind(&data.with_numbers("u", values))
}

#[test]
fn inputs_and_doses_agree_with_closed_forms() {
    const GAP: f64 = f64::NAN;
    for (equations, column, formula) in [
        ("dA/dt = -k*A + g*u; A(0) = 0; y = A", TIMES, "(k*t - 1 + exp(-k*t))/k^2*g"),
        // A gap in an input is bridged.
        (
            "dA/dt = -k*A + g*u; A(0) = 0; y = A",
            [0.0, GAP, 2.0, GAP, 5.0],
            "(k*t - 1 + exp(-k*t))/k^2*g",
        ),
        (
            "dA/dt = -k*A + g*hold(u); A(0) = 0; y = A",
            [0.0, 0.0, 3.0, 3.0, 3.0],
            "(1 - exp(-k*max(t - 2, 0)))/k*3*g",
        ),
        // A reading on the row of a dose comes after it.
        (
            "dA/dt = -k*A; A(0) = 0; A += u*g; y = A",
            [10.0, 0.0, 4.0, GAP, 0.0],
            "(10*exp(-k*t) + 4*(t >= 2)*exp(-k*(t - 2)))*g",
        ),
        (
            "dA/dt = -k*A + g*hold(u); A(0) = steady(); y = A",
            [2.0, 0.0, 0.0, 0.0, 0.0],
            "exp(-k*max(t - 1, 0))/k*2*g",
        ),
    ] {
        let found = with_column(equations, column).unwrap();
        let expected = with_column(&format!("y = {formula}"), column).unwrap();
        assert_same_solution(&found, &expected, &[0.7, 1.9], equations);
    }
}

#[test]
fn events_switches_and_steady_states_agree_with_closed_forms() {
    let cases: [(&str, &str, &[f64]); 10] = [
        (
            "m*d2x/dt2 + k*x = 0; x(0) = 1; dx/dt(0) = 0; y = x + 2",
            "cos(t/sqrt(m/k)) + 2",
            &[2.0, 3.0],
        ),
        ("dA/dt = -k*A; A(0) = a; y = dA/dt + A(0)", "-k*a*exp(-k*t) + a", &[0.4, 3.0]),
        (
            "dA/dt = -k*A; A(0) = 1; when t > lag: A += d; y = A",
            "exp(-k*t) + (t > lag)*d*exp(-k*(t - lag))",
            &[0.4, 2.5, 3.0],
        ),
        // One bounce, at t = s.
        (
            "dx/dt = v; dv/dt = -g; x(0) = 10; v(0) = 0; when x < 0: v = -e*v; y = x",
            "where(t < sqrt(20/g), 10 - g*t^2/2, e*sqrt(20*g)*(t - sqrt(20/g)) - g*(t - sqrt(20/g))^2/2)",
            &[1.1, 0.8],
        ),
        (
            "dA/dt = where(A < c, r, 1); A(0) = 0; y = A",
            "min(c, r*t) + max(t - c/r, 0)",
            &[5.0, 2.0],
        ),
        // It slides along A = c.
        ("dA/dt = where(A < c, r, -1); A(0) = 0; y = A", "min(c, r*t)", &[5.0, 2.0]),
        (
            "dA/dt = s*where(t > 1, 3, 1) - k*A; A(0) = steady(); y = A",
            "s/k*(3 - 2*exp(-k*(t - 1)))",
            &[2.0, 0.5],
        ),
        ("dA/dt = -k*A; A(0) = a; y = log(A)", "-k*t + log(a)", &[3.5, 3.0]),
        ("dA/dt = -k*A^0.7; A(0) = 1; y = A + 1", "max(1 - 0.3*k*t, 0)^(1/0.3) + 1", &[0.8]),
        (
            "dA/dt = r*exp(-(sin(pi*(t - 0.05)/0.1)/0.01)^2); A(0) = 0; y = A",
            "r*t*0.01/sqrt(pi)*(1 + 0.01^2/4)",
            &[50.0],
        ),
    ];
    for (equations, formula, point) in cases {
        let [found, expected] = [equations.to_owned(), format!("y = {formula}")]
            .map(|text| on(&text, &[8.0, 2.0, 3.0], &[]).unwrap());
        assert_same_solution(&found, &expected, point, equations);
    }
}

#[test]
fn runs_that_were_not_told_apart_are_no_input() {
    let bind = |text: &str, times: [f64; 4], values: [f64; 4]| {
        let data = Data::new().with_numbers("t", times).with_numbers("u", values);
        Model::parse(text)?.bind(&data.with_numbers("y", [1.0; 4]))
    };
    let (in_rate, at_start) = ("dA/dt = k*u; A(0) = 0; y = A", "dA/dt = -k*A; A(0) = u; y = A");
    for (text, times, values) in [
        (in_rate, [1.0, 2.0, 1.0, 2.0], [3.0, 3.0, 5.0, 5.0]),
        (in_rate, [1.0, 1.0, 2.0, 2.0], [3.0, 5.0, 3.0, 5.0]),
        (at_start, [1.0, 2.0, 3.0, 4.0], [3.0, 5.0, 3.0, 5.0]),
    ] {
        let error = bind(text, times, values).unwrap_err().to_string();
        assert!(error.contains("\"u\" changes within a run"), "{times:?}: {error}");
    }
    let steps = bind(in_rate, [1.0, 1.0, 2.0, 2.0], [3.0, 5.0, 5.0, 0.0]).unwrap();
    assert_close(&steps.predict(&[1.0]).unwrap(), &[3.0, 3.0, 8.0, 8.0], 1e-8);
}

#[test]
fn a_date_is_a_number_of_days() {
    let text = "dA/dt = k*(t > '2021-03-03'); A('2021-03-01') = 1; y = A";
    let model = on(text, &[18_688.0, 18_692.0], &[]).unwrap();
    assert_close(&model.predict(&[2.0]).unwrap(), &[1.0, 7.0], 1e-8);
}

#[test]
fn a_prediction_inherits_the_doses_of_the_fit() {
    let model =
        with_column("dA/dt = -k*A; A(0) = 0; A += u; y = A", [10.0, 0.0, 4.0, 0.0, 0.0]).unwrap();
    let later = model.at(&Data::new().with_numbers("t", [7.0])).unwrap();
    let expected = 10.0 * (-3.5f64).exp() + 4.0 * (-2.5f64).exp();
    assert_close(&later.predict(&[0.5]).unwrap(), &[expected], 1e-6);
}

#[test]
fn a_rough_start_for_an_oscillator_finds_its_frequency() {
    let text = "d2x/dt2 = -k*x - c*dx/dt; x(0) = 1; dx/dt(0) = 0; y = x";
    let model = simulated(text, &span(&[0.0, 40.0], 200), &[9.0, 0.05]);
    let fit = FitConfig::new().with_start("k", 5.0).with_start("c", 0.2).fit_model(&model).unwrap();
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.values(), &[9.0, 0.05], 1e-5);
}

#[test]
fn a_pattern_that_is_the_models_own_stays_a_warning() {
    let times = span(&[0.0, 10.0], 100);
    let readings: Vec<f64> =
        times.iter().map(|t| 0.6 * (-2.0 * t).exp() + 0.4 * (-0.2 * t).exp()).collect();
    let model = on("dA/dt = -k*A; A(0) = a; y = A", &times, &readings).unwrap();
    let config = FitConfig::new().with_start("k", 1.0).with_start("a", 1.0);
    let fit = config.fit_model(&model).unwrap();
    assert!(fit.converged() && !fit.warnings.is_empty(), "{fit}");
    assert!(fit.notes[0].ends_with("which found nothing better"), "{fit}");
}

#[test]
fn a_chaotic_solution_beyond_the_solvers_accuracy_is_not_passed_in_silence() {
    let text = "dX/dt = 10*(Y - X); dY/dt = X*(28 - Z) - Y; dZ/dt = X*Y - 8/3*Z
        X(0) = 1; Y(0) = 1; Z(0) = 1; y = a*X";
    let model = simulated(text, &span(&[0.0, 80.0], 40), &[2.0]);
    let fit = FitConfig::new().with_start("a", 1.0).fit_model(&model).unwrap();
    assert!(!fit.converged() && fit.warnings.iter().any(|it| it.contains("tight")), "{fit}");
}

#[test]
fn what_cannot_be_solved_is_refused_with_its_cause() {
    for (text, message) in [
        ("dA/dt = -k*A; A(0) = 1; when A == 0.5: A = 1; y = A", "by <, <=, > or >="),
        ("dA/dt = -k*A; A(0) = 1; when t > 1: B = 1; y = A", "\"B\" is no state"),
        ("dA/dt = -k*A; A(0) = 1; A += 5; y = A", "must come from a column"),
        ("(dA/dt)^2 = k*A; A(0) = 1; y = A", "linear in its highest derivative"),
        ("d2x/dt2 = -k*x; x(0) = 1; y = x", "needs an initial value"),
        ("dA/dt = -k*A; A(0) = 2*steady(); y = A", "the whole of an initial value"),
        ("dA/dt = B - k*A; dB/dt = k*A - B; A(0) = steady(); B(0) = steady(); y = A", "not unique"),
        // The bounces end at t = 3√2.
        (
            "dx/dt = v; dv/dt = -k; x(0) = 1; v(0) = 0; when x < 0: v = -0.5*v; y = x",
            "without end near time 4.24",
        ),
    ] {
        let config =
            FitConfig::new().with_start("k", 1.0).with_search(burn_ncg::fit::Search::Never);
        let fit = on(text, &[1.0, 2.0, 8.0], &[]).and_then(|model| config.fit_model(&model));
        let error = fit.map_or_else(|error| error.to_string(), |fit| format!("fitted: {fit}"));
        assert!(error.contains(message) && !error.starts_with("fitted"), "{text}: {error}");
    }
}

#[cfg(feature = "cli")]
#[test]
#[ignore = "needs ../shared/data"]
fn the_reference_cases_of_equations() {
    crate::command_results::assert_cases("equations", 29);
}

#[cfg(feature = "cli")]
#[test]
#[ignore = "needs ../shared/data"]
fn the_published_problems_of_the_petab_collection() {
    crate::command_results::assert_cases("petab", 8);
}
