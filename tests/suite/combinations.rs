//! `ncg fit` where two features meet.

use serde_json::Value;

use crate::command::{assert_refused, field, json};
use crate::common::*;

const DOSED: &str = "dA/dt = -k*A; A(0) = 0; A += amt; y = A/V";

/// Exact readings, with k = 0.2 and V = 10, of a subject who gets this dose at 0 and at 4.
fn subject(name: &str, dose: f64) -> String {
    let level =
        |t: f64, since: f64| if t < since { 0.0 } else { 0.1 * dose * (-0.2 * (t - since)).exp() };
    let row = |t: f64| match t {
        0.0 | 4.0 => format!("{name},{t},{dose},,1\n"),
        _ => format!("{name},{t},,{},0\n", level(t, 0.0) + level(t, 4.0)),
    };
    (0..10).map(|t| row(f64::from(t))).collect()
}

fn predictions(table: &str, arguments: &[&str], rows: &str) -> (Vec<f64>, Value) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, rows).unwrap();
    let fit = json(table, &[arguments, &["--predict", file.path().to_str().unwrap()]].concat());
    let values = fit["predictions"].as_array().unwrap().iter();
    (values.map(|it| it["value"].as_f64().unwrap_or(f64::NAN)).collect(), fit)
}

fn table(header: &str, rows: usize, row: impl Fn(f64) -> Vec<f64>) -> String {
    let line = |k: usize| row(k as f64).iter().map(f64::to_string).collect::<Vec<_>>().join(",");
    format!("{header}\n{}\n", (0..rows).map(line).collect::<Vec<_>>().join("\n"))
}

#[test]
fn a_filter_leaves_out_readings_and_other_runs_but_no_doses() {
    let [a, b] = [subject("a", 100.0), subject("b", 300.0)];
    let header = "id,t,amt,y,event\n";
    let interleaved: String =
        a.lines().zip(b.lines()).map(|(a, b)| format!("{a}\n{b}\n")).collect();
    let cases: [(String, &[&str]); 8] = [
        (a.clone(), &["--where", "t > 5"]),
        (a.clone(), &["--where", "y > 0"]),
        (a.clone(), &["--where", "event == 0"]),
        (a.clone() + &b, &["--where", "id == 'b'"]),
        (a.clone() + &b, &["--where", "id == 'b' and t > 5"]),
        (interleaved, &["--where", "id == 'b' and t > 5"]),
        (a.clone() + &b, &["--where", "t > 5", "--by", "id"]),
        (a.clone() + &b, &["--where", "t > 5", "--each", "id"]),
    ];
    for (rows, flags) in cases {
        let result = json(header.to_owned() + &rows, &[&[DOSED], flags].concat());
        let fit = if result["fits"].is_null() { &result } else { &result["fits"][1] };
        assert_close(&field(fit, "value"), &[0.2, 10.0], 1e-5);
        assert_eq!(fit["rows_dropped"], 0, "{flags:?}");
    }
    let flags = ["y = a*exp(-r*t)", "--where", "t > 5", "--compare", DOSED];
    let rival = &json(header.to_owned() + &a, &flags)["comparison"]["fit"];
    assert_close(&field(rival, "value"), &[0.2, 10.0], 1e-5);
    let damaged = header.to_owned() + &a.replacen("100", "1OO", 1);
    assert_refused(damaged, &[DOSED, "--where", "t > 5"], "line 2, column 3");
}

#[test]
fn a_dose_may_depend_on_a_state() {
    let rows = "id,t,amt,y,event\n".to_owned() + &subject("a", 100.0);
    let model = "dA/dt = -k*A; A(0) = 100; A += amt*(A > 5)*(t > 0); y = A/V";
    assert_close(&field(&json(rows, &[model]), "value"), &[0.2, 10.0], 1e-5);
}

#[test]
fn a_setting_stays_a_setting_in_a_prediction() {
    let rows = table("t,T,y", 6, |t| vec![t, 20.0, 10.0 * (-0.2 * t).exp()]);
    let model = "dA/dt = -k*T*A; A(0) = 10; y = A";
    let (values, _) = predictions(&rows, &[model], "t,T\n4,20\n4,40\n1,30\n");
    assert_close(&values, &[0.8, 1.6, 0.3].map(|it: f64| 10.0 * (-it).exp()), 1e-6);
}

#[test]
fn a_date_in_a_formula_is_read_as_in_a_table() {
    let rows = "t,y\n2024/03/12,1\n2024/03/13,1\n2024/03/14,3\n2024/03/15,5\n";
    for date in ["2024/03/13", "2024-03-13", "13.03.2024", "3/13/2024 12:00 AM", "20240313"] {
        let fit = json(rows, &[&format!("y = a + b*max(t - '{date}', 0)")]);
        assert_close(&field(&fit, "value"), &[1.0, 2.0], 1e-9);
    }
    assert_refused(rows, &["y = a + b*(t - '05/03/2024')"], "day and month");
    assert_refused(rows, &["y = a + b*(t - '2024-02-30')"], "if it is a date");
}

#[test]
fn a_zone_within_one_step_is_seen() {
    let rows = table("t,y", 10, |t| vec![t, 0.2 * t + f64::from(t > 4.28)]);
    for test in
        ["abs(x - 4.28) < 0.02", "(x - 4.28)^2 < 0.0004", "exp(-abs(x - 4.28)) > exp(-0.02)"]
    {
        let model = format!("dx/dt = 1; x(0) = 0; dy/dt = k + where({test}, 25, 0); y(0) = 0");
        assert_close(&field(&json(&rows, &[&model]), "value"), &[0.2], 1e-6);
    }
}

#[test]
fn a_switch_can_leave_the_moment_of_another_or_of_a_dose() {
    let start = ["--start", "lag=0", "--lower", "lag=0", "--search", "never"];
    let rows = table("t,y", 10, |t| vec![t, 2.0 * (t - 5.3).max(0.0) - 5.0 * (t - 4.0).max(0.0)]);
    let model = "dy/dt = where(t > 4 + lag, 2, 0) - where(t > 4, 5, 0); y(0) = 0";
    assert_close(&field(&json(rows, &[&[model], &start[..]].concat()), "value"), &[1.3], 1e-6);

    let rows =
        table("t,amt,y", 10, |t| vec![t, f64::from(t == 0.0), (-0.2 * (t - 0.7).max(0.0)).exp()]);
    let model = "dy/dt = -0.2*y*(t > lag); y(0) = 0; y += amt";
    assert_close(&field(&json(rows, &[&[model], &start[..]].concat()), "value"), &[0.7], 1e-6);
}

#[test]
fn an_integral_finds_its_peak_at_any_place_and_scale() {
    let root_pi = std::f64::consts::PI.sqrt();
    let cases = [
        ("exp(-((u - 532)/2.3)^2), u, 0, 1/0", 2.3 * root_pi),
        ("exp(-((u - 5e14)/1e9)^2), u, -1/0, 1/0", 1e9 * root_pi),
        ("exp(-(u/1e-7)^2), u, 1e3, -1e2", -1e-7 * root_pi),
        ("1 + 1e4*exp(-((u - 0.3)/1e-5)^2), u, 0, 1", 1.0 + 0.1 * root_pi),
        ("exp(-u/2e-9) + 1e-15*exp(-u/3e6), u, 0, 1/0", 5e-9),
        ("exp(u)/(1 + exp(u))^2, u, -1/0, 1/0", 1.0),
        ("1/(1 + (u/1e-6)^2), u, 0, 1/0", 0.5e-6 * std::f64::consts::PI),
        ("abs(u - 7) < 1e-4, u, 0, 100", 2e-4),
    ];
    let definitions =
        cases.iter().enumerate().map(|(k, it)| format!("; d{k} := a*integral({})", it.0));
    let fit = json("x,y\n1,1\n2,2\n", &[&format!("y = a*x{}", definitions.collect::<String>())]);
    let values: Vec<f64> =
        (0..cases.len()).map(|k| fit["derived"][k]["value"].as_f64().unwrap()).collect();
    assert_close(&values, &cases.map(|it| it.1), 1e-7);
}

#[test]
fn a_step_inside_an_integral_has_a_derivative() {
    let curve = |x: f64| 6.0 * (1.0 - (-(x - 2.3).max(0.0) / 3.0).exp()) + 0.02 * (7.0 * x).sin();
    let rows = table("x,y", 20, |k| vec![0.5 * k, curve(0.5 * k)]);
    let fit = |model: &str| json(&rows, &[model, "--start", "t0=2.05,a=1.5,tau=2"]);
    let exact = fit("y = 0*t0 + a*tau*(1 - exp(-max(x - t0, 0)/tau))");
    for step in ["(u > t0)", "(u >= t0)*(u - t0 > 0)", "floor(1 + (u - t0)/20)"] {
        let found = fit(&format!("y = 0*t0 + integral({step}*a*exp(-(u - t0)/tau), u, 0, x)"));
        for key in ["value", "std_error"] {
            assert_close(&field(&found, key), &field(&exact, key), 1e-6);
        }
    }
}

#[test]
fn a_failed_solve_or_integral_never_becomes_a_number() {
    let rows = table("t,y", 6, |t| vec![t, 1.0 / (1.0 - 0.1 * t)]);
    for model in [
        "dA/dt = k*A^2; A(0) = 1; y = max(A, 0)",
        "dA/dt = k*A^2; A(0) = 1; y = where(A > 0, A, 0)",
        "y = max(1 + integral(k/(1 - k*u)^2, u, 0, t), 0)",
    ] {
        let (values, _) = predictions(&rows, &[model, "--start", "k=0.09"], "t\n5\n20\n");
        assert!((values[0] - 2.0).abs() < 1e-5 && values[1].is_nan(), "{model}: {values:?}");
    }
}

#[test]
fn an_interrupt_ends_a_solve_that_would_take_minutes() {
    use burn_ncg::model::{Data, Model};
    let data = Data::new().with_numbers("t", [1.0, 2.0]).with_numbers("y", [1.0, 2.0]);
    let rates = (0..40)
        .map(|k| format!("; dv{k}/dt = -1e10*z{k}; dz{k}/dt = k*v{k}; z{k}(0) = 1; v{k}(0) = 0"));
    let model =
        Model::parse(&format!("y = z0{}", rates.collect::<String>())).unwrap().bind(&data).unwrap();
    let config =
        fit::FitConfig::new().with_start("k", 1.0).with_interrupt(std::sync::Arc::new(true.into()));
    assert!(config.fit_model(&model).unwrap_err().to_string().contains("interrupted"));
}

/// A line with a scatter of about 0.03, and its least-squares errors for a σ of 1.
fn line() -> (String, [f64; 2]) {
    (
        table("x,y", 12, |k| vec![k + 1.0, 1.0 + 2.5 * (k + 1.0) + 0.04 * (k * k).sin()]),
        [0.615457, 0.0836242],
    )
}

#[test]
fn a_robust_loss_rescales_neither_a_prior_nor_a_known_sigma() {
    let ((rows, errors), robust) = (line(), ["--sigma", "1", "--loss", "huber"]);
    let fit = json(&rows, &[&["y = 1 + b*c*x", "--prior", "c=1+-0.2"], &robust[..]].concat());
    assert_close(&field(&fit, "std_error")[1..], &[0.2], 1e-6);
    // At a scale of 1 σ, Huber's loss has an efficiency of 0.903.
    let fit = json(&rows, &[&["y = a + b*x"], &robust[..]].concat());
    assert_close(&field(&fit, "std_error"), &errors.map(|it| it / 0.903f64.sqrt()), 1e-3);
}

#[test]
fn a_comparison_with_known_sigma_is_a_chi_square_test_that_counts_the_priors() {
    let (rows, [of_a, _]) = line();
    for prior in [&[][..], &["--prior", "b=2.6+-0.02"]] {
        let fit = json(
            &rows,
            &[&["y = a + b*x", "--sigma", "1", "--compare", "y = 1.5 + b*x"], prior].concat(),
        );
        // In a linear model that is Wald's test.
        let error = if prior.is_empty() { of_a } else { field(&fit, "std_error")[0] };
        let z = (field(&fit, "value")[0] - 1.5).abs() / error;
        let tail: f64 =
            (0..8000).map(|k| (-0.5 * (z + 1e-3 * (f64::from(k) + 0.5)).powi(2)).exp()).sum();
        let p = 2e-3 * tail / std::f64::consts::TAU.sqrt();
        assert_close(&[fit["comparison"]["p_value"].as_f64().unwrap()], &[p], 1e-4);
    }
}

#[test]
fn what_is_missing_from_a_result_is_explained() {
    let warns = |fit: &Value, words: &str| {
        assert!(fit["warnings"].to_string().contains(words), "{}", fit["warnings"])
    };
    let fit = json(line().0, &["y = a + b*x; d := 2*b", "--upper", "b=2"]);
    assert!(fit["derived"][0]["std_error"].is_null() && fit["derived"][0]["interval"].is_null());
    warns(&fit, "d: without an error");

    let fit = json("x,y\n1,-1\n2,4\n3,5\n4,9\n", &["y = a + b*x", "--sigma", "sqrt(y)"]);
    warns(&fit, "σ = sqrt(y) is not a number for 1");
    assert!(fit["rows_used"] == 3 && !fit["warnings"].to_string().contains("missing"));

    warns(
        &json(line().0, &["y = a + b*x; d := integral(exp(-1e3 - u), u, 0, b)"]),
        "integral in d",
    );
    warns(&json(line().0, &["y = a + b*x + c*x^2", "--loss", "cauchy"]), "Huber");
    let rows = table("t,y", 6, |t| vec![t, 1.0 + 0.01 * (t * t).sin()]);
    warns(&json(rows, &["dA/dt = A*(A - 1)*(2 - A); A(0) = steady(); y = c*A"]), "unstable");
}

#[test]
fn a_weak_peak_of_counts_is_better_than_a_constant() {
    let counts = "0010100011001020001001369742100010100001001100010200010010001001000101000010100100001001000001011000";
    let rows = table("x,y", 100, |x| vec![x, f64::from(counts.as_bytes()[x as usize] - b'0')]);
    let fit = json(rows, &["y = a*exp(-((x - m)/w)^2) + c", "--loss", "poisson"]);
    assert!(!fit["warnings"].to_string().contains("constant"), "{}", fit["warnings"]);
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_reference_cases_of_combinations() {
    crate::command_results::assert_cases("combinations", 16);
}

#[test]
fn counts_need_no_starts_even_where_squares_would_saturate() {
    let deaths = [0.0, 0.0, 1.0, 0.0, 4.0, 5.0, 5.0, 5.0];
    let rows = table("x,n,y", 8, |k| vec![k.exp2() / 16.0, 5.0, deaths[k as usize]]);
    let model = ["y = n/(1 + exp(-(a + b*log(x))))", "--loss", "binomial", "--trials", "n"];
    let started = json(&rows, &[&model[..], &["--start", "a=1,b=2"]].concat());
    assert_close(&field(&json(&rows, &model), "value"), &field(&started, "value"), 1e-6);
    assert!(started["report"]["detail"].as_str().unwrap().contains("step"));

    let rows = table("x,y", 64, |x| vec![x, f64::from([0.0, 7.0, 40.0].contains(&x))]);
    json(rows, &["y = a*exp(-k*x)", "--loss", "poisson"]);
}

#[test]
fn a_nearly_even_grid_gives_the_lowest_frequency() {
    for seed in 1..8 {
        let scatter = |k: f64| (1e3 * k * k + f64::from(seed)).sin();
        let rows = table("t,y", 30, |k| {
            let t = 8.0 / 30.0 * k + 3e-3 * scatter(k + 0.5);
            vec![t, (-t / 4.0).exp() * (2.5 * t + 0.4).cos() + 0.1 * scatter(k)]
        });
        assert_close(
            &field(&json(rows, &["y = a*exp(-t/tau)*cos(w*t + p)"]), "value")[2..3],
            &[2.5],
            0.04,
        );
    }
}

#[test]
fn fiellers_set_may_be_two_rays() {
    let fit = json("x,y\n-1,-1\n0,0\n1,1\n", &["y = a + b*x", "--sigma", "1", "--invert", "y=6"]);
    // The roots of (6 − x)² = z² (1 + 1/3 + x²/2).
    let z = 1.959964f64.powi(2);
    let [a, b, c] = [1.0 - 0.5 * z, -12.0, 36.0 - 4.0 / 3.0 * z];
    let roots = [-1.0, 1.0].map(|side| (-b + side * (b * b - 4.0 * a * c).sqrt()) / (2.0 * a));
    let found = &fit["inverse"][0];
    assert_close(
        &[&found["interval"][0], &found["other_ray"][1]].map(|it| it.as_f64().unwrap()),
        &roots,
        1e-6,
    );
}
