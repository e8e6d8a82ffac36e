//! `ncg fit`: results as people quote them, in the text, the table and the figure.

use std::f64::consts::TAU;

use burn_ncg::fit::Fit;
use burn_ncg::model::{Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;
use serde_json::Value;

use crate::command::{CLEAN, LINE, assert_refused, field, json, ncg};
use crate::common::*;

const GROUPS: &str = "g,x,y\na,0,1.0\na,1,3.1\na,2,4.9\na,3,7.05\nb,0,2\nb,1,2\nb,2,6\nb,3,6.5\n";

fn table(
    seed: u64,
    places: impl Iterator<Item = f64>,
    noise: f64,
    curve: impl Fn(f64) -> f64,
) -> String {
    let mut rng = StdRng::seed_from_u64(seed);
    let rows = places
        .map(|x| format!("{x},{}\n", curve(x) + noise * rng.sample::<f64, _>(StandardNormal)));
    "x,y\n".to_owned() + &rows.collect::<String>()
}

/// What this `flag` writes.
fn written(table: &str, arguments: &[&str], flag: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.svg");
    let run = ncg(table, &[arguments, &[flag, path.to_str().unwrap()]].concat());
    assert!(run.code < 2, "{}", run.err);
    std::fs::read_to_string(path).unwrap()
}

fn ends(value: &Value) -> [f64; 2] {
    [0, 1].map(|k| value[k].as_f64().unwrap())
}

#[test]
fn the_profile_of_a_derived_value_is_that_of_the_model_written_with_it() {
    for seed in 0..4 {
        let data = table(seed, (0..12).map(f64::from), 3.0, |x| 50.0 * (-0.3 * x).exp());
        for flags in
            [&["--profile"][..], &["--profile", "--loss", "huber"], &["--profile", "--sigma", "3"]]
        {
            let fit = |model: &str| json(&data, &[&[model], flags].concat());
            let (derived, own) = (fit("y = a*exp(-k*x); area := a/k"), fit("y = area*k*exp(-k*x)"));
            assert_close(
                &ends(&derived["derived"][0]["profile_interval"]),
                &ends(&own["parameters"][0]["profile_interval"]),
                1e-5,
            );
        }
    }
    let ratio = json(GROUPS, &["y = c + b[g]*x; r := b[\"b\"]/b[\"a\"]", "--profile"]);
    let own = json(GROUPS, &["y = c + where(g == \"b\", r, 1)*b*x", "--profile"]);
    assert_close(
        &ends(&ratio["derived"][0]["profile_interval"]),
        &ends(&own["parameters"][1]["profile_interval"]),
        1e-5,
    );
}

#[test]
fn a_derived_value_is_doubted_where_its_own_interval_fails() {
    let warned = |table: &str, model: &str| {
        let fit = json(table, &[model]);
        let mut warnings =
            fit["warnings"].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
        let doubt = warnings.find(|it| it.contains("far from linear"));
        doubt.map_or(String::new(), |it| it.split(": ").next().unwrap().to_owned())
    };
    // The slope is 1.00 ± 0.25, and the other 10.00 ± 0.25.
    let line = |label: usize, slope: f64| {
        let rows = (0..16).map(|k| (f64::from(k % 2 * 2 - 1), f64::from(k / 2 % 2 * 2 - 1)));
        rows.map(|(x, noise)| format!("g{label},{x},{}\n", slope * x + noise)).collect::<String>()
    };
    let one = "g,x,y\n".to_owned() + &line(0, 1.0);
    assert_eq!(warned(&one, "y = b*x; twice := 2*b; tau := 1/b"), "tau");
    assert_eq!(warned(&one, "y = b*x; flat := cos(3.1*b)"), "flat");
    // The definition undoes the curvature of the parameter.
    assert!(!warned(&one, "y = x/tau; rate := 1/tau").contains("rate"));
    // With refits, without them, and in blocks.
    for groups in [3, 40, 600] {
        let lines = (0..groups).map(|label| line(label, if label == 1 { 1.0 } else { 10.0 }));
        let table = "g,x,y\n".to_owned() + &lines.collect::<String>();
        let model = "y = b[g]*x + c; tau := 1/b[g]; r := b[\"g0\"]/b[\"g1\"]; s := 1/r";
        assert_eq!(warned(&table, model), "tau[g1], r", "{groups}");
    }
}

#[test]
fn a_sigma_for_each_group_is_that_of_each_observation_in_the_wide_layout() {
    let wide = "x,a,b\n0,1.0,2\n1,3.1,2\n2,4.9,6\n3,7.05,6.5\n";
    let [long, wide] =
        [(GROUPS, "y = c + k*x", "fit[g]"), (wide, "a = c + k*x; b = c + k*x", "fit")].map(
            |(table, model, sigma)| {
                serde_json::from_value::<Fit>(json(table, &[model, "--sigma", sigma])).unwrap()
            },
        );
    let stored: Fit =
        serde_json::from_str(&std::fs::read_to_string(fixture("fit-v1-group-noise.json")).unwrap())
            .unwrap();
    assert!(stored.derived[0].profile_interval.is_some());
    let band = |fit: &Fit, model: &str, groups: &[&str]| {
        let column = vec![5.0; groups.len()];
        let data = ["x", "y", "u", "v"]
            .iter()
            .fold(Data::new(), |data, it| data.with_numbers(it, &column[..]));
        let model = Model::parse(model).unwrap().bind(&data.with_labels("g", groups)).unwrap();
        fit.band_model(&model).unwrap().measurement().concat()
    };
    let expected = band(&wide, "u = c + k*x; v = c + k*x", &["a"]);
    assert_close(&band(&long, "y = c + k*x", &["a", "b"]), &expected, 1e-6);
    assert_close(&band(&stored, "y = c + b*x", &["a", "b"]), &expected, 1e-6);
    assert!(band(&long, "y = c + k*x", &["new"])[0].is_nan());
    assert_close(long.aic.as_slice(), wide.aic.as_slice(), 1e-6);
    assert_refused(GROUPS, &[LINE, "--sigma", "fit[lab]"], "\"lab\"");
}

#[test]
fn unequal_noise_in_one_column_gets_advice_that_works() {
    let rows = |kind: u64, noise: f64| {
        let own = table(kind, (0..30).map(f64::from), noise, |x| 2.0 * x + kind as f64);
        own.lines().skip(1).map(|it| format!("{it},{kind}\n")).collect::<String>()
    };
    let (data, model) = (
        "x,y,kind\n".to_owned() + &rows(1, 0.1) + &rows(2, 1.0),
        "y = b*x + where(kind == 1, p, q)",
    );
    assert!(json(&data, &[model])["warnings"].to_string().contains("fit[kind]"));
    assert_eq!(json(&data, &[model, "--sigma", "fit[kind]"])["warnings"].to_string(), "[]");
}

#[test]
fn peaks_rise_from_left_to_right_and_a_narrow_dip_is_found() {
    for seed in 0..6 {
        let mut rng = StdRng::seed_from_u64(seed);
        let peaks = [20.0, 50.0, 80.0].map(|at| {
            [
                rng.random_range(5.0..50.0),
                at + rng.random_range(-5.0..5.0),
                rng.random_range(2.0..4.0),
            ]
        });
        let data = table(seed, (0..100).map(f64::from), 0.05, |x| {
            peaks.iter().map(|[a, m, w]| a * (-((x - m) / w).powi(2)).exp()).sum()
        });
        let model = "y = a1*exp(-((x-m1)/w1)^2) + a2*exp(-((x-m2)/w2)^2) + a3*exp(-((x-m3)/w3)^2)";
        assert_close(&field(&json(&data, &[model]), "value"), &peaks.concat(), 0.03);

        let (centre, quality) = (5.0 + rng.random_range(-2e-4..2e-4), rng.random_range(1e5..3e5));
        let places = (-150..150).map(|k| 5.0 + 2e-6 * f64::from(k));
        let data = table(seed, places, 0.003, |x| {
            1.0 - 0.6 / (1.0 + (2.0 * quality * (x / centre - 1.0)).powi(2))
        });
        let fit = json(&data, &["y = a - d/(1 + (2*Q*(x/f - 1))^2)"]);
        assert_close(&field(&fit, "value"), &[1.0, 0.6, quality, centre], 0.03);
    }
}

#[test]
fn the_table_has_every_digit_and_keeps_text_as_text() {
    let (data, model) = (GROUPS.replace("\na,", "\n=1+1,"), "y = c + b*x; r := c/b");
    let read = |flags: &[&str]| -> Vec<csv::StringRecord> {
        let text = written(&data, &[&[model], flags].concat(), "--table");
        csv::Reader::from_reader(text.as_bytes()).records().map(Result::unwrap).collect()
    };
    let (rows, fit) = (read(&[]), json(&data, &[model]));
    let numbers: Vec<f64> = (1..5).map(|k| rows[2][k].parse().unwrap()).collect();
    let r = &fit["derived"][0];
    assert_close(
        &numbers,
        &[&r["value"], &r["std_error"], &r["interval"][0], &r["interval"][1]]
            .map(|it| it.as_f64().unwrap()),
        1e-15,
    );
    assert_eq!(read(&["--each", "g"]).iter().map(|it| &it[0]).collect::<Vec<_>>(), ["'=1+1", "b"]);
    assert_refused(CLEAN, &[LINE, "--table", "no/such/folder.csv"], "no such folder");
}

#[test]
fn a_figure_has_the_names_dates_and_scales_of_its_data() {
    let has = |svg: &str, text: &str| svg.lines().any(|line| line == text);
    let doses = "Dose (µM),y\n0,10\n0.01,9.9\n0.1,9\n1,5.1\n10,0.9\n100,0.1\n";
    let svg = written(doses, &["y = a/(1 + Dose/k)"], "--plot");
    assert!(has(&svg, "Dose (µM)") && has(&svg, "0.01") && !has(&svg, "0.001"));
    let set = [
        "y = a/(1 + Dose/k)",
        "--x-scale",
        "linear",
        "--title",
        "<T>",
        "--x-label",
        "X",
        "--y-label",
        "Y",
    ];
    let svg = written(doses, &set, "--plot");
    assert!(["&lt;T&gt;", "X", "Y", "60"].iter().all(|it| has(&svg, it)));
    let dated = "x,y\n2024-01-10,1\n2024-04-02,2.1\n2024-06-30,2.9\n2024-10-05,-1\n";
    let svg = written(dated, &[LINE, "--y-scale", "log"], "--plot");
    assert!(has(&svg, "2024-07") && has(&svg, "not shown, at or below 0: 1"));

    let spectrum =
        table(0, (0..200).map(f64::from), 0.3, |x| 3.0 + 3000.0 / (1.0 + (x - 99.0).powi(2)));
    assert!(has(&written(&spectrum, &["y = c + a/(1 + (x - m)^2)"], "--plot"), "2000"));
}

#[test]
fn the_curve_follows_a_fast_oscillation() {
    let data =
        table(0, (0..2000).map(|k| f64::from(k) / 2000.0), 0.01, |x| (TAU * 300.0 * x).sin());
    let svg = written(&data, &["y = a*sin(2*pi*f*x)", "--start", "a=1,f=300"], "--plot");
    let curve =
        svg.lines().filter(|it| it.starts_with("<polyline")).max_by_key(|it| it.len()).unwrap();
    let points = curve.split('"').nth_back(1).unwrap().split(' ');
    let heights: Vec<f64> =
        points.map(|it| it.split_once(',').unwrap().1.parse().unwrap()).collect();
    let crests: Vec<f64> =
        heights.windows(3).filter(|it| it[1] < it[0] && it[1] <= it[2]).map(|it| it[1]).collect();
    assert!(
        crests.len() == 300 && crests.iter().all(|it| (it - crests[0]).abs() < 2.0),
        "{crests:?}"
    );
    assert!(heights.iter().any(|it| it.fract() != 0.0));
}
