//! `ncg fit`: many curves, comparisons, inverses and time limits.

use burn_ncg::fit::{Curves, Fit, FitConfig, Fits};
use burn_ncg::model::{Data, Model};
use serde_json::Value;

use crate::command::{CLEAN, LINE, assert_refused, field, json, ncg};
use crate::common::*;
use crate::everyday::FAMILIES;

const PLATE: &str = "x,A1,A2,B2,note\n0,1,2,5,a\n1,3.1,OVER,4,b\n2,4.9,4,3.1,c\n3,7,5,1.9,d\n";

fn in_folder(folder: &str, case: &Value) -> std::process::Output {
    let arguments = case["args"].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_ncg"));
    command.current_dir(reference(folder)).args(["fit", case["file"].as_str().unwrap(), "--json"]);
    command.args(arguments).output().unwrap()
}

/// Runs the cases of a folder of the reference data, by the rules of its SOURCES.md.
pub fn assert_cases(folder: &str, count: usize) {
    let cases: Vec<Value> =
        serde_json::from_slice(&std::fs::read(reference(folder).join("cases.json")).unwrap())
            .unwrap();
    assert_eq!(cases.len(), count);
    for case in cases {
        let (output, file) = (in_folder(folder, &case), &case["file"]);
        let said = String::from_utf8_lossy(&output.stderr);
        if case["may_refuse"] == true && output.status.code() == Some(2) {
            continue;
        }
        assert_eq!(output.status.code(), Some(0), "{file}: {said}");
        assert!(case["says"].as_str().is_none_or(|it| said.contains(it)), "{file}: {said}");
        let result: Value = serde_json::from_slice(&output.stdout).unwrap();
        let fits = result["fits"].as_array().cloned().unwrap_or_else(|| vec![result.clone()]);
        let tolerance = case["tolerance"].as_f64().unwrap_or(0.0);
        let rss: f64 = fits.iter().map(|fit| fit["rss"].as_f64().unwrap()).sum();
        assert!(
            case["rss"].as_f64().is_none_or(|it| rss <= it * (1.0 + tolerance)),
            "{file}: {rss}"
        );
        for fit in &fits {
            for estimate in fit["parameters"].as_array().unwrap() {
                let label = fit["label"].as_str().map_or(String::new(), |it| format!("[{it}]"));
                let name = estimate["name"].as_str().unwrap().to_owned() + &label;
                let ratio = |list: &str, key: &str| {
                    Some(
                        (estimate[key].as_f64().unwrap_or(f64::NAN)
                            / case[list][&name].as_f64()?)
                        .abs(),
                    )
                };
                let is_positive =
                    case["positive"].as_array().is_some_and(|it| it.contains(&estimate["name"]));
                assert!(
                    !is_positive || estimate["value"].as_f64() > Some(0.0),
                    "{file}: {estimate}"
                );
                let factor = case["error_factor"].as_f64().unwrap_or(1.03);
                assert!(
                    ratio("values", "value").is_none_or(|it| (it - 1.0).abs() <= 10.0 * tolerance),
                    "{file}: {estimate}"
                );
                assert!(
                    ratio("std_errors", "std_error")
                        .is_none_or(|it| it < factor && it * factor > 1.0),
                    "{file}: {estimate}"
                );
            }
        }
        for (k, expected) in case["predictions"].as_array().into_iter().flatten().enumerate() {
            let (expected, found) = (expected.as_f64(), result["predictions"][k]["value"].as_f64());
            assert_close(found.as_slice(), expected.as_slice(), 10.0 * tolerance);
        }
        for (name, expected) in case["derived"].as_object().into_iter().flatten() {
            let found = result["derived"]
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["name"] == *name)
                .unwrap();
            for (k, end) in expected["profile"].as_array().into_iter().flatten().enumerate() {
                assert_close(
                    found["profile_interval"][k].as_f64().as_slice(),
                    end.as_f64().as_slice(),
                    1e-4,
                );
            }
            assert_close(
                found["value"].as_f64().as_slice(),
                expected["value"].as_f64().as_slice(),
                10.0 * tolerance,
            );
        }
        match &case["warns"] {
            Value::String(words) => {
                assert!(result["warnings"].to_string().contains(words), "{file}")
            }
            Value::Bool(_) => assert_eq!(result["warnings"], Value::Array(Vec::new()), "{file}"),
            _ => {}
        }
        let inverse = case["inverse"]
            .as_array()
            .into_iter()
            .flatten()
            .enumerate()
            .map(|(k, it)| (it, &result["inverse"][k]));
        for (expected, found) in inverse.chain([(&case["comparison"], &result["comparison"])]) {
            for (key, value) in expected.as_object().into_iter().flatten() {
                assert_close(&[found[key].as_f64().unwrap()], &[value.as_f64().unwrap()], 1e-5);
            }
        }
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_reference_cases_of_statistics() {
    assert_cases("statistics", 28);
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_reference_cases_of_files_layouts_and_results() {
    assert_cases("files", 14);
    assert_cases("layouts", 9);
    assert_cases("results", 7);
}

#[test]
fn each_column_is_a_curve_and_one_that_fails_spoils_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let [plot, rows] =
        ["sheet.svg", "rows.csv"].map(|it| folder.path().join(it).to_str().unwrap().to_owned());
    let each = ["y = b1 + b2*x", "--each", "y=A1:B2"];
    let run = ncg(PLATE, &[&each[..], &["--json", "--plot", &plot, "--output", &rows]].concat());
    let fits: Fits = serde_json::from_str(&run.out).unwrap();
    assert!(
        run.code == 1 && fits.fits[1].fit.as_ref().unwrap_err().contains("line 3, column 3"),
        "{}",
        run.out
    );
    assert_close(
        &[0, 2].map(|k| fits.fits[k].fit.as_ref().unwrap().values()).concat(),
        &[1.03, 1.98, 5.03, -1.02],
        1e-10,
    );
    assert!(std::fs::read_to_string(plot).unwrap().contains("A2 failed"));
    assert!(
        std::fs::read_to_string(rows)
            .unwrap()
            .starts_with("x,A1,A2,B2,note,fitted_A1,residual_A1,fitted_B2,")
    );
    assert!(ncg(PLATE, &each).out.starts_with("2 of 3 fits converged"));

    assert_refused(PLATE, &[LINE, "--each", "y=B2:A1"], "comes after");
    assert_refused(PLATE, &["A1 = a*x", "--each", "y=A1:A2"], "does not use \"y\"");
    assert_refused(PLATE.replace("\n2,", "\ntwo,"), &each, "line 4, column 1");
    assert_refused(CLEAN, &[LINE, "--each", "well"], "no column \"well\"");
}

#[test]
fn each_label_is_a_curve_with_its_own_inverse() {
    let table = "well,x,y\nb,0,1\na,0,0\nb,1,3\na,1,1.1\nb,2,5.1\na,2,2\na,3,\n,4,4\n";
    let result = json(table, &[LINE, "--each", "well", "--invert", "y=2", "--compare", "y = b*x"]);
    let alone =
        json(table, &[LINE, "--where", "well == 'a'", "--invert", "y=2", "--compare", "y = b*x"]);
    for key in ["parameters", "inverse", "comparison"] {
        assert_eq!(result["fits"][1][key], alone[key]);
    }
    assert!(result["fits"][0]["label"] == "b" && result["fits"][1]["rows_dropped"] == 1);
    assert!(result["warnings"].to_string().contains("line 9") && field(&alone, "value").len() == 2);
}

#[test]
fn many_curves_reach_the_minima_that_each_would_alone() {
    for family in [&FAMILIES[6], &FAMILIES[9], &FAMILIES[11]] {
        let (mut labels, mut x, mut y, mut truths) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for seed in 0..32 {
            let (data, truth) = family.sample(2_000_000 + seed).unwrap();
            x.extend(data.numbers("x").unwrap());
            y.extend(data.numbers("y").unwrap());
            labels.resize(x.len(), seed.to_string());
            truths.push(truth);
        }
        let data = Data::new().with_labels("id", labels).with_numbers("x", x).with_numbers("y", y);
        let curves = Curves::by_label(&Model::parse(family.formula).unwrap(), &data, "id").unwrap();
        for (curve, truth) in FitConfig::new().fit_each(&curves).fits.iter().zip(truths) {
            assert!(curve.fit.as_ref().unwrap().rss <= truth, "{}: {curve:?}", family.formula);
        }
    }
}

#[test]
fn stored_fits_with_a_noise_model_still_open() {
    let read = |name: &str| std::fs::read_to_string(fixture(name)).unwrap();
    let fits: Fits = serde_json::from_str(&read("fits-v1.json")).unwrap();
    assert!(fits.fits[1].label == "A2" && fits.fits[1].fit.is_err());
    assert_close(&fits.fits[0].fit.as_ref().unwrap().values(), &[1.03, 1.98], 1e-10);
    assert_eq!(serde_json::from_str::<Fits>(&serde_json::to_string(&fits).unwrap()).unwrap(), fits);

    let fit: Fit = serde_json::from_str(&read("fit-v1-noise.json")).unwrap();
    let data =
        Data::new().with_numbers("x", [1.0]).with_numbers("A1", [0.0]).with_numbers("B2", [0.0]);
    let model = Model::parse("A1 = a + b*x; B2 = c + d*x + e*x").unwrap().bind(&data).unwrap();
    // Of A1 alone: Student's quantile for 2 degrees of freedom, times s √(1/4 + 0.5²/5).
    let reach = 4.30265273 * (0.009f64 * 0.3).sqrt();
    assert_close(
        &fit.band_model(&model).unwrap().confidence()[0],
        &[3.01 - reach, 3.01 + reach],
        1e-6,
    );
}

#[test]
fn a_stored_robust_fit_with_a_prior_keeps_its_intervals() {
    let fit: Fit =
        serde_json::from_str(&std::fs::read_to_string(fixture("fit-v1-prior.json")).unwrap())
            .unwrap();
    let data = Data::new().with_numbers("x", [0.0]).with_numbers("y", [0.0]);
    let band = fit.band_model(&Model::parse("y = a + b*x").unwrap().bind(&data).unwrap()).unwrap();
    assert_close(&band.confidence()[0], &fit.parameters[0].interval.unwrap(), 1e-12);
}

#[test]
fn a_time_limit_or_an_interrupt_gives_the_best_fit_so_far() {
    let run = ncg(CLEAN, &["y = a*exp(k*x)", "--max-time", "1e-9"]);
    assert!(
        run.code == 1 && run.out.contains("--max-time") && run.out.contains("\nk "),
        "{}{}",
        run.out,
        run.err
    );
    assert_refused(CLEAN, &[LINE, "--max-time", "-1"], "above 0");

    let flag = std::sync::Arc::new(true.into());
    let fit =
        FitConfig::new().with_interrupt(flag).fit_model(&FAMILIES[2].draw(0).unwrap().0).unwrap();
    assert!(!fit.converged() && fit.report.stop == Stop::Interrupted && fit.rss.is_finite());
}

#[test]
fn the_text_and_the_plots_do_not_mislead_or_grow_without_limit() {
    let text = ncg("x,y\n0,8.1\n1,3.9\n2,2.1\n3,0.9\n", &["y = a*exp(-k*x); half := log(2)/k"]).out;
    assert!(
        !text.contains("evaluations")
            && text.lines().any(|it| it.starts_with("half") && it.contains(" to ")),
        "{text}"
    );
    assert!(ncg("", &["--help"]).out.contains("lambertw"));
    assert!(ncg(CLEAN, &["y = a*e^(k*x)"]).out.contains("exp("));

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.svg");
    let plot = |table: &str, formula: &str| {
        let run = ncg(table, &[formula, "--plot", path.to_str().unwrap()]);
        assert!(run.code < 2, "{}", run.err);
        std::fs::read_to_string(&path).unwrap()
    };
    let ids: String = (0..8000).map(|id| format!("i{id},{id},{}\n", id % 7)).collect();
    assert!(plot(&format!("id,x,y\n{ids}"), "y = a + b*x + c*(id == 'i5')").len() < 3 << 20);
    let long = "n".repeat(70_000);
    assert!(
        plot(&format!("g,x,y\n{long},1,2\n{long},2,3\nb,1,1\nb,3,4\n"), "y = a[g] + b*x").len()
            < 1 << 20
    );
    let peak = |x: f64, at: f64| (-(x - at).powi(2)).exp();
    let peaks: String = (0..60)
        .map(|row| f64::from(row) / 6.0)
        .map(|x| format!("{x},{}\n", peak(x, 4.0) + peak(x, 6.0)))
        .collect();
    assert!(
        plot(&format!("x,y\n{peaks}"), "y = a*exp(-(x - m)^2) + b*exp(-(x - n)^2)")
            .contains("terms")
    );
}
