//! Fits of models: the search for starts, counts, profiles and the warnings.

use burn_ncg::fit::{Fit, FitConfig, Loss, Search, Sigma};
use burn_ncg::model::{BoundModel, Data, Model};

use crate::common::*;
use crate::everyday::FAMILIES;
use crate::nist;

/// `truth` on 60 points from `from` to `to`, with a repeatable scatter of about `noise`.
fn curve(
    formula: &str,
    [from, to]: [f64; 2],
    noise: f64,
    truth: impl Fn(f64) -> f64,
) -> BoundModel {
    let x: Vec<f64> = (0..60).map(|row| from + (to - from) * f64::from(row) / 59.0).collect();
    let y =
        with_noise(Setup::double().tensor(&x.iter().map(|x| truth(*x)).collect::<Vec<_>>()), noise);
    Model::parse(formula)
        .unwrap()
        .bind(&Data::new().with_numbers("x", x).with_numbers("y", y))
        .unwrap()
}

fn peak() -> BoundModel {
    curve("y = c + a*exp(-((x - m)/w)^2)", [0.0, 100.0], 0.02, |x| {
        1.0 + 3.0 * (-((x - 77.0) / 4.0).powi(2)).exp()
    })
}

fn started(values: &[(&str, f64)]) -> FitConfig {
    values.iter().fold(FitConfig::new(), |config, (name, value)| config.with_start(name, *value))
}

fn warns(fit: &Fit, words: &str) -> bool {
    fit.warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn common_models_need_no_starts_at_any_scale() {
    for (index, family) in (0..).zip(&FAMILIES) {
        for seed in 0..3 {
            let (model, truth) = family.draw(1_000_000 + 10 * index + seed).unwrap();
            let fit = FitConfig::new().fit_model(&model).unwrap();
            assert!(
                fit.rss <= truth && fit.converged(),
                "{}, held out: {}: {fit}",
                family.formula,
                family.is_held_out
            );
        }
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn nist_needs_no_starts() {
    let problems = nist::read("nist-nls").unwrap();
    assert_eq!(problems.len(), 27);
    for problem in problems {
        let fit = FitConfig::new().fit_model(&problem.model().unwrap()).unwrap();
        assert!(problem.is_reached_by(&fit).unwrap(), "{}: {fit}", problem.name);
    }
}

#[test]
fn given_starts_stand_unless_their_fit_is_unsound() {
    let good = started(&[("c", 0.5), ("a", 2.0), ("m", 75.0), ("w", 3.0)]);
    let sound = good.fit_model(&peak()).unwrap();
    assert_eq!(sound, good.with_search(Search::Never).fit_model(&peak()).unwrap());
    assert!(sound.converged() && sound.notes.is_empty() && sound.warnings.is_empty(), "{sound}");

    let bad = started(&[("c", 1.0), ("a", 1.0), ("m", 10.0), ("w", 1.0)]);
    let rescued = bad.fit_model(&peak()).unwrap();
    assert_close(&rescued.values(), &sound.values(), 1e-7);
    assert!(rescued.notes[0].contains("the fit from the given starts"), "{rescued}");
    let left = bad.with_search(Search::Never).fit_model(&peak()).unwrap();
    assert!(warns(&left, "hardly better than a constant"), "{left}");
}

#[test]
fn the_search_keeps_to_bounds_and_to_the_starts_that_it_has() {
    let two = |x: f64| {
        3.0 * (-((x - 70.0) / 2.5).powi(2)).exp() + 2.8 * (-((x - 25.0) / 2.5).powi(2)).exp()
    };
    let model = curve("y = a*exp(-((x - m)/w)^2)", [0.0, 100.0], 0.01, two);
    let place = |config: FitConfig| config.fit_model(&model).unwrap().values()[1];
    let bounded = FitConfig::new().with_bounds(Bounds::new().with("m", 0.0..=50.0));
    let always = started(&[("a", 2.0), ("m", 25.0), ("w", 5.0)]).with_search(Search::Always);
    let found = [FitConfig::new(), bounded, started(&[("m", 22.0)]), always].map(place);
    assert_close(&found, &[70.0, 25.0, 25.0, 70.0], 0.01);
}

#[test]
fn a_model_that_lacks_a_term_is_warned_of() {
    let bent = curve("y = a*exp(-k*x)", [0.0, 5.0], 0.005, |x| (-x).exp() + 0.2);
    assert!(warns(&FitConfig::new().fit_model(&bent).unwrap(), "follow a pattern"));
}

#[test]
fn a_minimum_that_is_as_good_is_named_but_not_a_mere_rearrangement() {
    let dosed = curve("y = ka/(v*(ka - ke))*(exp(-ke*x) - exp(-ka*x))", [0.1, 20.0], 0.02, |x| {
        2.0 * ((-0.1 * x).exp() - (-1.5 * x).exp())
    });
    assert!(warns(
        &FitConfig::new().fit_model(&dosed).unwrap(),
        "another minimum is about as good"
    ));
    let decays = curve("y = a*exp(-k*x) + b*exp(-r*x)", [0.0, 10.0], 0.002, |x| {
        2.0 * (-3.0 * x).exp() + (-0.3 * x).exp()
    });
    assert!(FitConfig::new().fit_model(&decays).unwrap().warnings.is_empty());
}

#[test]
fn waves_get_their_lowest_frequency_and_a_plain_phase() {
    let model = curve("y = a*sin(w*x + p)", [0.0, 5900.0], 0.01, |x| 2.0 * (0.011 * x + 2.5).sin());
    assert_close(&FitConfig::new().fit_model(&model).unwrap().values(), &[2.0, 0.011, 2.5], 5e-3);
}

#[test]
fn scattered_readings_show_a_wave_faster_than_their_gaps() {
    let x: Vec<f64> =
        (1..=70).map(|row| 2_458_000.0 + 200.0 * (1.0 + f64::from(row * row).sin())).collect();
    let y = with_noise(
        Setup::double().tensor(
            &x.iter().map(|x| (x * std::f64::consts::TAU / 2.23).cos()).collect::<Vec<_>>(),
        ),
        0.05,
    );
    let model = Model::parse("y = a*cos(2*pi*(x - x0)/P)")
        .unwrap()
        .bind(&Data::new().with_numbers("x", x).with_numbers("y", y));
    assert_close(
        &FitConfig::new().fit_model(&model.unwrap()).unwrap().values()[2..],
        &[2.23],
        1e-4,
    );
}

#[test]
fn counts_have_poissons_estimates_through_a_model_and_a_closure() {
    // For a constant the estimate is the mean, and its variance the mean over the number of bins.
    let (counts, setup) = ([0.0, 3.0, 1.0, 0.0, 6.0], Setup::double());
    let deviance = 2.0 * (3.0 * 1.5f64.ln() + 0.5f64.ln() + 6.0 * 3f64.ln());
    let config = FitConfig::new().with_loss(Loss::Poisson);
    let model =
        Model::parse("n = m").unwrap().bind(&Data::new().with_numbers("n", counts)).unwrap();
    let by_rows = |config: FitConfig| {
        config.fit_rows(&[("m", 9.0)], 5, &setup.device, |p| p[0].clone() - setup.tensor(&counts))
    };
    for fit in [
        config.fit_model(&model).unwrap(),
        by_rows(config.clone().with_observations(counts.to_vec())).unwrap(),
    ] {
        assert_close(
            &[fit.values()[0], fit.parameters[0].std_error.unwrap(), fit.rss],
            &[2.0, 0.4f64.sqrt(), deviance],
            1e-9,
        );
    }
    assert!(by_rows(config.clone()).unwrap_err().to_string().contains("needs the counts"));
    assert!(config.with_sigma(Sigma::Absolute(vec![1.0; 5])).fit_model(&model).is_err());
}

#[test]
fn skipped_rows_count_for_nothing() {
    let setup = Setup::double();
    let x: Vec<f64> = (0..40).map(f64::from).collect();
    let y: Vec<f64> = x
        .iter()
        .map(|x| if x % 4.0 == 1.0 { f64::NAN } else { 2.0 + 0.5 * x + (x * x).sin() })
        .collect();
    let line = |config: FitConfig, x: &[f64], y: &[f64]| {
        let residuals =
            |p: &[Tensor<1>]| p[0].clone() + p[1].clone() * setup.tensor(x) - setup.tensor(y);
        config
            .with_observations(y.to_vec())
            .fit_rows(&[("a", 1.0), ("b", 1.0)], x.len(), &setup.device, residuals)
            .unwrap()
    };
    let masked =
        line(FitConfig::new().with_missing(y.iter().map(|y| y.is_nan()).collect()), &x, &y);
    let (x, y): (Vec<f64>, Vec<f64>) = x.iter().zip(&y).filter(|(_, y)| !y.is_nan()).unzip();
    let summary = |fit: &Fit| {
        [
            fit.values(),
            vec![fit.parameters[1].std_error.unwrap(), fit.r_squared.unwrap(), fit.aic.unwrap()],
        ]
        .concat()
    };
    assert_eq!((masked.rows_used, masked.degrees_of_freedom), (30, 28));
    assert_close(&summary(&masked), &summary(&line(FitConfig::new(), &x, &y)), 1e-12);
}

#[test]
fn a_profile_follows_a_change_of_variable_where_the_standard_error_does_not() {
    let fit = |formula| {
        FitConfig::new()
            .with_profiles(true)
            .fit_model(&curve(formula, [0.0, 1.0], 0.5, |x| 1.0 + x))
            .unwrap()
    };
    let (plain, logged) = (fit("y = a + b*x; twice := 2*b"), fit("y = a + exp(l)*x"));
    let ends = |fit: &Fit| fit.parameters[1].profile_interval.unwrap().map(Option::unwrap);
    assert_close(&ends(&plain), &plain.parameters[1].interval.unwrap(), 1e-7);
    assert_close(&ends(&logged).map(f64::exp), &ends(&plain), 1e-7);
    let (twice, slope) = (&plain.derived[0], &plain.parameters[1]);
    assert_close(
        &[twice.value, twice.std_error.unwrap()],
        &[2.0 * slope.value, 2.0 * slope.std_error.unwrap()],
        1e-12,
    );
    assert_eq!(
        serde_json::from_str::<Fit>(&serde_json::to_string(&plain).unwrap()).unwrap(),
        plain
    );
}

#[test]
fn an_error_that_means_nothing_points_to_the_profile() {
    let rising = curve("y = a*exp(-(s*x)^2)", [0.0, 1.0], 0.02, |x| 1.0 + 0.01 * x * x + 0.02 * x);
    let fit = FitConfig::new().fit_model(&rising).unwrap();
    assert!(
        fit.converged()
            && warns(&fit, "s: the standard error means little")
            && warns(&fit, "with_profiles"),
        "{fit}"
    );
    let [lower, upper] =
        FitConfig::new().with_profiles(true).fit_model(&rising).unwrap().parameters[1]
            .profile_interval
            .unwrap();
    assert!(
        (0.01..0.3).contains(&upper.unwrap()) && (lower.unwrap() + upper.unwrap()).abs() < 1e-6,
        "{lower:?} {upper:?}"
    );

    let nearly_straight = curve("y = v*x/(k + x)", [0.0, 1.0], 0.02, |x| 30.0 * x / (30.0 + x));
    let fit = FitConfig::new()
        .with_profiles(true)
        .with_bounds(Bounds::all(0.0..))
        .fit_model(&nearly_straight)
        .unwrap();
    assert!(matches!(fit.parameters[1].profile_interval, Some([Some(_), None])), "{fit}");
}

#[test]
fn a_stored_fit_of_a_model_still_opens() {
    let fit: Fit =
        serde_json::from_str(&std::fs::read_to_string(fixture("fit-v1-model.json")).unwrap())
            .unwrap();
    assert!(
        fit.loss == Loss::Poisson && fit.derived[0].name == "half_life" && fit.notes.len() == 1
    );
    assert!(
        matches!(fit.parameters[1].profile_interval, Some([Some(lower), Some(upper)]) if lower < upper)
    );
}
