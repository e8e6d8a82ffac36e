//! The noise model, and the intervals and warnings that come from it.

use burn_ncg::fit::{Fit, FitConfig, Loss};
use burn_ncg::model::{BoundModel, Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::common::*;
use crate::coverage::{KINDS, QUANTITIES};

fn bound(formula: &str, columns: &[(&str, &[f64])]) -> BoundModel {
    let data =
        columns.iter().fold(Data::new(), |data, (name, values)| data.with_numbers(name, *values));
    Model::parse(formula).unwrap().bind(&data).unwrap()
}

/// `rows` points from 0 to 1, and `truth` on them with normal noise of this `sigma`.
fn sample(rows: usize, seed: u64, sigma: f64, truth: impl Fn(f64) -> f64) -> [Vec<f64>; 2] {
    let (x, mut rng): (Vec<f64>, _) = (
        (0..rows).map(|row| row as f64 / (rows - 1) as f64).collect(),
        StdRng::seed_from_u64(seed),
    );
    let y = x.iter().map(|x| truth(*x) + sigma * rng.sample::<f64, _>(StandardNormal)).collect();
    [x, y]
}

fn errors(fit: &Fit) -> Vec<f64> {
    fit.parameters.iter().map(|it| it.std_error.unwrap()).collect()
}

fn warns(fit: &Fit, words: &str) -> bool {
    fit.warnings.iter().any(|warning| warning.contains(words))
}

#[test]
fn intervals_cover_the_truth_under_every_noise_model() {
    // Of 60 draws, fewer than 50 are covered once in 6,000 at 95%. The mean is far closer.
    let mut all = Vec::new();
    for kind in KINDS {
        let shares = kind.coverage(5000..5060, 40).unwrap();
        for (share, quantity) in shares.iter().zip(QUANTITIES) {
            assert!(*share > 83.0, "{kind:?}, {quantity}: {share}%");
            all.push(*share);
        }
    }
    assert_close(&[all.iter().sum::<f64>() / all.len() as f64], &[95.0], 0.015);
}

#[test]
fn the_warnings_of_a_weak_peak_point_to_intervals_that_hold() {
    let (shares, _) = crate::coverage::weak_peak(5000..5100).unwrap();
    assert!(shares.iter().all(|[_, advised]| *advised > 86.0), "{shares:?}");
}

#[test]
fn the_warnings_of_curved_derived_values_point_to_intervals_that_hold() {
    let shares = crate::coverage::curved_values(5000..5300).unwrap();
    println!("{shares:.1?}");
    assert!(shares.iter().all(|[_, advised, _]| *advised > 92.0), "{shares:?}");
    assert!(shares.iter().any(|[plain, ..]| *plain < 90.0), "{shares:?}");
}

#[test]
fn errors_in_x_give_the_values_of_odrpack() {
    // Pearson's data with York's weights.
    let columns = [
        ("x", &[0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4][..]),
        ("y", &[5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]),
        ("wx", &[1000.0, 1000.0, 500.0, 800.0, 200.0, 80.0, 60.0, 20.0, 1.8, 1.0]),
        ("wy", &[1.0, 1.8, 4.0, 8.0, 20.0, 20.0, 70.0, 70.0, 100.0, 500.0]),
    ];
    let config = FitConfig::new().with_noise("x=wx^-0.5").with_noise("y=wy^-0.5");
    for (formula, expected) in [
        ("y = a + b*x", [5.4799102, -0.48053341, 0.29497074, 0.057985009, 11.866353]),
        ("y = a*exp(-k*x)", [6.2959552, 0.14884854, 0.41046380, 0.013681377, 16.152937]),
    ] {
        let fit = config.fit_model(&bound(formula, &columns)).unwrap();
        assert!(fit.converged(), "{fit}");
        assert_close(&[fit.values(), errors(&fit), vec![fit.rss]].concat(), &expected, 1e-6);
    }
    let refusal = |config: FitConfig, formula| {
        config.fit_model(&bound(formula, &columns)).unwrap_err().to_string()
    };
    assert!(refusal(FitConfig::new().with_noise("x=1"), "y = a*x").contains("\"y\" has no σ"));
    assert!(
        refusal(config.clone().with_noise("1"), "y = a*x; wx = b*x")
            .contains("several observations")
    );
    assert!(
        refusal(FitConfig::new().with_noise("1").with_noise("x=1 - x"), "y = a*x")
            .contains("at least 0")
    );
}

#[test]
fn successes_have_the_estimates_and_the_band_of_statsmodels() {
    let columns =
        [("x", &[0.0, 1.0, 2.0, 3.0, 4.0, 5.0][..]), ("k", &[0.0, 4.0, 9.0, 13.0, 18.0, 20.0])];
    let (model, config) =
        (bound("k = 20/(1 + exp(-a - b*x))", &columns), FitConfig::new().with_loss(Loss::Binomial));
    let fit = config.clone().with_trials("20").fit_model(&model).unwrap();
    let band = fit.band_model(&model.at(&Data::new().with_numbers("x", [6.0])).unwrap()).unwrap();
    assert_close(
        &[fit.values(), errors(&fit), vec![fit.rss], band.confidence()[0].to_vec()].concat(),
        &[-3.14573824, 1.37143397, 0.59786829, 0.23072763, 3.86678481, 19.3149839, 19.9783314],
        1e-7,
    );
    assert_eq!(band.measurement()[0][1], 20.0);
    assert!(
        config
            .clone()
            .with_trials("19")
            .fit_model(&model)
            .unwrap_err()
            .to_string()
            .contains("20 successes in 19 trials")
    );
    assert!(config.fit_model(&model).unwrap_err().to_string().contains("with_trials"));
}

#[test]
fn bands_of_counts_stay_above_0_and_wide_scatter_is_warned_of() {
    let (config, model) = (
        FitConfig::new().with_loss(Loss::Poisson),
        bound("n = m", &[("n", &[0.0, 1.0, 0.0, 0.0, 1.0])]),
    );
    let band = config.fit_model(&model).unwrap().band_model(&model).unwrap();
    let [curve, new] = [band.confidence()[0], band.measurement()[0]];
    assert!(
        curve[0] > 0.0 && curve[1] > 1.0 && new[0] == 0.0 && new[1] >= 2.0,
        "{curve:?} {new:?}"
    );
    let clumped = config
        .fit_model(&bound("n = m", &[("n", &[20.0, 160.0, 45.0, 90.0, 5.0, 130.0])]))
        .unwrap();
    assert!(clumped.p_value.unwrap() < 1e-9 && warns(&clumped, "scatter more"), "{clumped}");
}

#[test]
fn observations_with_unequal_noise_are_warned_of_and_get_a_sigma_each() {
    let ([x, u], [_, v]) = (sample(20, 1, 100.0, |x| 3000.0 * x), sample(20, 2, 0.01, |x| 2.0 * x));
    let columns = [("x", &x[..]), ("u", &u), ("v", &v)];
    let (both, plain) = (bound("u = a*x; v = b*x", &columns), FitConfig::new());
    assert!(warns(&plain.fit_model(&both).unwrap(), "u=fit"));

    let fit = plain.clone().with_noise("u=fit").with_noise("v=fit").fit_model(&both).unwrap();
    assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
    assert_close(&[fit.rss], &[40.0], 1e-6);
    // They share no parameter, so each has the interval of its own fit.
    for (k, formula) in ["u = a*x", "v = b*x"].into_iter().enumerate() {
        let alone = plain.fit_model(&bound(formula, &columns)).unwrap();
        assert_close(
            &fit.parameters[k].interval.unwrap(),
            &alone.parameters[0].interval.unwrap(),
            1e-7,
        );
        assert_close(&[fit.noise[k].scale.unwrap()], &[(alone.rss / 20.0).sqrt()], 1e-6);
    }
    let exact = plain.with_noise("fit").fit_model(&bound(
        "u = a*x; w = b",
        &[columns[0], columns[1], ("w", &[&[1.0][..], &[f64::NAN; 19]].concat())],
    ));
    assert!(warns(&exact.unwrap(), "nothing to estimate its σ from"));
}

#[test]
fn noise_that_grows_with_the_value_is_warned_of_until_it_is_described() {
    let [x, factors] = sample(90, 3, 0.05, |_| 1.0);
    let y: Vec<f64> =
        x.iter().zip(factors).map(|(x, factor)| 50.0 * (-6.0 * x).exp() * factor).collect();
    let model = bound("y = a*exp(-k*x)", &[("x", &x), ("y", &y)]);
    assert!(warns(&FitConfig::new().fit_model(&model).unwrap(), "low and high values"));
    let fit =
        FitConfig::new().with_noise("fitted").with_relative_noise(true).fit_model(&model).unwrap();
    assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
    // The weights have settled: the relative residuals sum to 0, as the equation of `a` asks.
    let sum: f64 = model
        .predict(&fit.values())
        .unwrap()
        .iter()
        .zip(&y)
        .map(|(fitted, y)| y / fitted - 1.0)
        .sum();
    assert!(sum.abs() < 1e-6, "{sum}");
}

#[test]
fn chi_square_has_its_p_value_and_a_prior_counts_as_a_measurement() {
    let model = bound("y = c", &[("y", &[1.0, 3.0])]);
    let fit = FitConfig::new().with_noise("1").with_prior("c", 5.0, 1.0).fit_model(&model).unwrap();
    assert_eq!((fit.rows_used, fit.degrees_of_freedom), (2, 2));
    assert_close(
        &[fit.values()[0], errors(&fit)[0], fit.rss, fit.p_value.unwrap()],
        &[3.0, 3f64.powf(-0.5), 8.0, (-4f64).exp()],
        1e-10,
    );
    for (sigma, words) in [("0.1", "too small"), ("1e4", "too large")] {
        assert!(warns(&FitConfig::new().with_noise(sigma).fit_model(&model).unwrap(), words));
    }
    let setup = Setup::double();
    let config =
        FitConfig::new().with_sigma(fit::Sigma::Absolute(vec![1.0; 2])).with_prior("c", 5.0, 1.0);
    let by_rows = config
        .fit_rows(&[("c", 0.0)], 2, &setup.device, |p| p[0].clone() - setup.tensor(&[1.0, 3.0]));
    assert_close(&by_rows.unwrap().values(), &[3.0], 1e-10);
}

#[test]
fn a_robust_fit_finds_a_peak_beside_a_spike_and_knows_when_its_scale_is_wrong() {
    let [x, mut y] =
        sample(200, 4, 200.0, |x| 500.0 + 6000.0 * (-((x - 0.7) / 0.04).powi(2)).exp());
    y[40] += 60_000.0;
    let model = bound("y = c + a*exp(-((x - m)/w)^2)", &[("x", &x), ("y", &y)]);
    for loss in [Loss::Huber(1.345), Loss::Cauchy(2.385)] {
        let fit =
            FitConfig::new().with_loss(loss).with_estimated_scale(true).fit_model(&model).unwrap();
        assert!(fit.converged() && fit.warnings.is_empty(), "{fit}");
        assert_close(
            &[&fit.values()[1..], &[fit.noise[0].scale.unwrap()]].concat(),
            &[6000.0, 0.7, 0.04, 200.0],
            0.1,
        );
        assert!(warns(
            &FitConfig::new().with_loss(loss).fit_model(&model).unwrap(),
            "far below the noise"
        ));
    }
}

#[test]
fn observations_at_different_levels_do_not_hide_a_misfit() {
    let peak = |x: f64| 3.0 * (-((x - 0.75) / 0.03).powi(2)).exp();
    let ([x, u], [_, v]) = (sample(120, 5, 0.05, |x| 100.0 + peak(x)), sample(120, 6, 0.05, peak));
    let model = bound(
        "p := a*exp(-((x - m)/w)^2); u = c + p; v = d + p",
        &[("x", &x), ("u", &u), ("v", &v)],
    );
    let starts = [("a", 0.1), ("m", 0.2), ("w", 0.02), ("c", 100.0), ("d", 0.0)];
    let config = starts
        .iter()
        .fold(FitConfig::new(), |config, (name, value)| config.with_start(name, *value));
    assert_close(&config.fit_model(&model).unwrap().values()[..3], &[3.0, 0.75, 0.03], 0.03);
}

#[test]
fn a_prediction_is_given_only_where_the_data_determine_it() {
    let [x, y] = sample(10, 7, 0.01, |x| 3.0 * x);
    let model =
        bound("y = a*x + b*z; sum := a + b; gap := a - b", &[("x", &x), ("z", &x), ("y", &y)]);
    let fit = FitConfig::new().fit_model(&model).unwrap();
    let stored: Fit = serde_json::from_str(&serde_json::to_string(&fit).unwrap()).unwrap();
    let band = stored
        .band_model(
            &model
                .at(&Data::new().with_numbers("x", [2.0, 2.0]).with_numbers("z", [2.0, 5.0]))
                .unwrap(),
        )
        .unwrap();
    assert_close(&band.values[..1], &[6.0], 0.01);
    assert!(
        band.std_errors[0] > 0.0 && band.values[1].is_nan() && band.warnings[0].contains("a, b")
    );
    assert!(
        fit.derived[0].interval.is_some_and(|[a, b]| a < b && b - a < 0.1)
            && fit.derived[1].value.is_nan()
    );
}

#[test]
fn of_equal_fits_the_lowest_frequency_and_positive_values_come_first() {
    for seed in 0..20 {
        let [x, y] =
            sample(50, seed, 0.03, |x| 0.5 + 0.5 * (-1.6 * x).exp() * (31.0 * x + 0.4).cos());
        let rounded: Vec<f64> = x.iter().map(|x| (x * 1e6).round() / 1e6).collect();
        let model = bound("y = a*exp(-x/T)*cos(w*x + p) + c", &[("x", &rounded), ("y", &y)]);
        let fit = FitConfig::new().fit_model(&model).unwrap();
        assert!(
            fit.values()[0] > 0.0
                && (fit.values()[2] - 31.0).abs() < 1.0
                && fit.warnings.is_empty(),
            "{fit}"
        );
    }
}

#[test]
fn an_inverse_has_fiellers_interval_and_says_when_there_is_none_or_several() {
    let [x, y] = sample(12, 8, 0.1, |x| 1.0 + 2.0 * x);
    let model = bound("y = a + b*x", &[("x", &x), ("y", &y)]);
    let fit = FitConfig::new().fit_model(&model).unwrap();
    let found = fit.invert(&model, "y", &[2.5, 9.0]).unwrap();
    let ([a, b], s) = ([0, 1].map(|k| fit.values()[k]), fit.residual_std.unwrap());
    let sxx: f64 = x.iter().map(|x| (x - 0.5).powi(2)).sum();
    let spread = |x: f64| s * (1.0 + 1.0 / 12.0 + (x - 0.5).powi(2) / sxx).sqrt();
    assert_close(
        &[found[0].x.unwrap(), found[0].std_error.unwrap()],
        &[(2.5 - a) / b, spread((2.5 - a) / b) / b],
        1e-8,
    );
    // Student's quantile for 10 degrees of freedom.
    let ends = found[0].interval.map(|end| (a + b * end.unwrap() - 2.5) / spread(end.unwrap()));
    assert_close(&ends, &[-2.228138852, 2.228138852], 1e-8);
    assert!(found[0].warnings.is_empty() && found[1].warnings[0].contains("beyond the data"));

    let [x, y] = sample(30, 9, 0.01, |x| (-((x - 0.5) / 0.2).powi(2)).exp());
    let model = bound("y = a*exp(-((x - m)/w)^2)", &[("x", &x), ("y", &y)]);
    let found = FitConfig::new()
        .fit_model(&model)
        .unwrap()
        .invert(&model, "y", &[(-1f64).exp(), 2.0])
        .unwrap();
    assert_close(&[found[0].x.unwrap(), found[1].x.unwrap()], &[0.3, 0.7], 0.01);
    assert!(found[0].warnings[0].contains("more than once") && found[2].x.is_none());
}

#[test]
fn a_comparison_is_the_t_test_of_the_added_parameter() {
    let [x, y] = sample(15, 10, 0.5, |x| 1.0 + x);
    let [line, level] = ["y = a + b*x", "y = a + 0*x"].map(|it| bound(it, &[("x", &x), ("y", &y)]));
    for config in [FitConfig::new(), FitConfig::new().with_noise("fit")] {
        let fits = [&line, &level].map(|model| config.fit_model(model).unwrap());
        let [lower, upper] = fits[0].parameters[1].interval.unwrap();
        // Student's quantile for 13 degrees of freedom.
        let t = 2.160368656 * (upper + lower) / (upper - lower);
        let found = config.compare((&level, &fits[1]), (&line, &fits[0])).unwrap();
        assert_close(
            &[found.f.unwrap(), found.aic_difference.unwrap()],
            &[t * t, 2.0 - 15.0 * (1.0 + t * t / 13.0).ln()],
            1e-6,
        );
    }
    let logged = bound("log(y + 9) = a + b*x", &[("x", &x), ("y", &y)]);
    let fits = [&line, &logged].map(|model| FitConfig::new().fit_model(model).unwrap());
    assert!(FitConfig::new().compare((&line, &fits[0]), (&logged, &fits[1])).is_err());
}
