//! Many groups, whose Jacobian is factorized block by block; and many curves or rows.

use burn_ncg::fit::{Curves, Fit, FitConfig, Loss, Search, Status};
use burn_ncg::model::{BoundModel, Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

use crate::common::*;

const DECAY: &str = "y = a[g]*exp(-k*t) + c[g]";
const TIMES: usize = 12;

fn height(group: usize) -> f64 {
    80.0 + 30.0 * (group as f64).sin()
}

/// Readings of a `curve` of the group and the time, with unit noise. The groups take turns, row by row, and
/// the rows of one do not depend on how many there are.
fn table(groups: usize, curve: impl Fn(usize, f64) -> f64) -> Data {
    let rows = || (0..TIMES).flat_map(|time| (0..groups).map(move |group| (group, time)));
    let column = |of: &dyn Fn(usize, f64, f64) -> f64, stream: usize| {
        let cell = |(group, time): (usize, usize)| {
            let mut rng = StdRng::seed_from_u64(((group * TIMES + time) * 2 + stream) as u64);
            of(group, time as f64, rng.sample(StandardNormal))
        };
        rows().map(cell).collect::<Vec<f64>>()
    };
    Data::new()
        .with_labels("g", rows().map(|(group, _)| format!("g{group}")))
        .with_labels("plate", rows().map(|(group, _)| format!("p{}", group % 3)))
        .with_numbers("t", column(&|_, t, _| t, 0))
        .with_numbers("y", column(&|group, t, noise| curve(group, t) + noise, 0))
        .with_numbers("z", column(&|group, t, noise| 0.5 * curve(group, t) + 4.0 * noise, 1))
}

fn decays(groups: usize) -> Data {
    table(groups, |group, t| height(group) * (-0.4 * t).exp() + 10.0 + (group % 3) as f64)
}

fn bound(text: &str, data: &Data) -> BoundModel {
    let model = Model::parse(text).unwrap();
    if text.contains("/dt") { model.with_runs("g") } else { model }.bind(data).unwrap()
}

fn started() -> FitConfig {
    FitConfig::new().with_start("a", 60.0).with_start("k", 0.3).with_start("c", 5.0)
}

/// Groups that are real, which are few enough for a dense Jacobian.
const REAL: usize = 12;

/// All numbers of the real groups and the shared parameters, where further groups are held and skipped.
fn padded(text: &str, mut config: FitConfig, groups: usize) -> (Vec<f64>, Vec<Status>) {
    let model = bound(text, &decays(groups));
    let is_real = |name: &str| {
        let group = name.split_once("[g").map(|it| it.1.trim_end_matches(']').parse().unwrap());
        group.is_none_or(|group: usize| group < REAL)
    };
    for name in model.parameters().iter().filter(|name| !is_real(name)) {
        config = config.with_start(name, 10.5).with_fixed(name);
    }
    let rows = model.observations().iter().flat_map(|it| &it.rows);
    let missing: Vec<bool> = rows.map(|row| row % groups >= REAL).collect();
    let fit = config.with_missing(missing.clone()).fit_model(&model).unwrap();
    assert!(fit.converged(), "{fit}");
    assert_eq!(fit.covariance.len(), if groups < 200 { fit.parameters.len() } else { 0 });
    let fit: Fit = serde_json::from_str(&serde_json::to_string(&fit).unwrap()).unwrap();

    let estimates = || fit.parameters.iter().filter(|it| is_real(&it.name));
    let mut found = vec![fit.rss, fit.degrees_of_freedom as f64];
    for it in estimates().filter(|it| it.status != Status::Undetermined) {
        found.extend(
            [it.value].into_iter().chain(it.std_error).chain(it.interval.into_iter().flatten()),
        );
    }
    let derived = fit.derived.iter().filter(|it| is_real(&it.name));
    found.extend(derived.flat_map(|it| it.interval.unwrap()));
    let band = fit.band_model(&model).unwrap();
    let ends = band.confidence().into_iter().zip(band.measurement()).zip(missing);
    found.extend(ends.filter(|it| !it.1).flat_map(|((curve, new), _)| [curve, new].concat()));
    let inverse = fit.invert(&model, "y", &[40.0]).unwrap();
    found.extend(inverse[..REAL].iter().flat_map(|it| it.interval.map(Option::unwrap)));
    (found, estimates().map(|it| it.status).collect())
}

#[test]
fn blocks_give_the_dense_fit() {
    let both = "m := a[g]*exp(-k*t) + c[g]; y = m; z = 0.5*m";
    let mut cases = vec![
        (DECAY, started()),
        ("y = a[g]*exp(-k[g]*t) + c; area := a[g]/k[g] + c", started()),
        ("y = a[g]*exp(-k[g]*t) + c[g]", started()),
        ("y = a[g]*exp(-k[plate]*t) + c[g]", started()),
        // One direction that the data do not determine is shared, and one lies in each block.
        ("y = a[g]*exp(-k*t) + c[g] + d", started().with_start("d", 1.0)),
        ("y = (a[g] + b[g])*exp(-k*t) + c", started().with_start("b", 1.0)),
        (DECAY, started().with_bounds(Bounds::new().with("c", ..=11.0))),
        (DECAY, started().with_noise("0.02*fitted")),
        (DECAY, started().with_noise("y=1").with_noise("t=0.05")),
        (DECAY, started().with_loss(Loss::Poisson)),
        (DECAY, started().with_loss(Loss::Huber(1.345)).with_estimated_scale(true)),
        (
            DECAY,
            started().with_noise("1").with_prior("c[g3]", 9.0, 0.3).with_prior("k", 0.41, 0.01),
        ),
        (DECAY, started().with_prior("c[g3]", 9.0, 0.3).with_prior("k", 0.41, 0.01)),
        (both, started().with_noise("fit")),
    ];
    cases.extend(
        cfg!(feature = "dynamics").then(|| ("du/dt = -k*u; u(0) = a[g]; y = u + c[g]", started())),
    );
    for (text, config) in cases {
        let fitted = |groups| padded(text, config.clone(), groups);
        let (expected, statuses) = fitted(REAL);
        for groups in [20, 600] {
            let found = fitted(groups);
            assert_eq!((&found.1, found.0.len()), (&statuses, expected.len()), "{text}, {groups}");
            for (index, (found, expected)) in found.0.iter().zip(&expected).enumerate() {
                let is_same = (found - expected).abs() <= 1e-6 * expected.abs().max(0.1);
                assert!(is_same, "{text}, {groups}, {index}: {found} for {expected}; {config:?}");
            }
        }
    }
}

#[test]
fn thousands_of_groups_have_errors_that_hold() {
    let model = bound(DECAY, &decays(3000));
    let on = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| started().with_profiles(true).fit_model(&model).unwrap())
    };
    let fit = on(1);
    assert_eq!(fit, on(3));
    assert!(fit.converged() && fit.warnings.len() == 1, "{:?}", fit.warnings);
    assert!(fit.warnings[0].contains("only the shared ones get profile intervals"));
    let holds = |group: &usize| {
        let [lower, upper] = fit.parameters[*group].interval.unwrap();
        (lower..upper).contains(&height(*group))
    };
    assert!((2800..2900).contains(&(0..3000).filter(holds).count()));
    let rate = fit.parameter("k").unwrap();
    assert!((rate.value - 0.4).abs() < 3.0 * rate.std_error.unwrap());
    assert_close(
        &rate.profile_interval.unwrap().map(Option::unwrap),
        &rate.interval.unwrap(),
        1e-5,
    );
}

#[test]
fn a_group_with_one_reading_is_named_and_spoils_no_other() {
    let data = decays(400);
    let mut y = data.numbers("y").unwrap().to_vec();
    y.iter_mut().skip(400 + 7).step_by(400).for_each(|it| *it = f64::NAN);
    let model = bound(DECAY, &data.clone().with_numbers("y", y.clone()));
    let fit = started().fit_model(&model).unwrap();
    assert!(
        fit.warnings[0].starts_with("a[g7], c[g7]: cannot be told apart"),
        "{:?}",
        fit.warnings
    );
    y[7] = f64::NAN;
    let without = started().fit_model(&bound(DECAY, &data.with_numbers("y", y))).unwrap();
    for other in &without.parameters {
        let own = fit.parameter(&other.name).unwrap();
        assert_close(
            &[own.value, own.std_error.unwrap()],
            &[other.value, other.std_error.unwrap()],
            1e-8,
        );
    }
    // Its one reading is known, and no other point of its curve.
    let at = Data::new().with_labels("g", ["g7"; 2]).with_numbers("t", [0.0, 1.0]);
    let band = fit.band_model(&model.at(&at).unwrap()).unwrap();
    assert!(band.std_errors[0] > 0.0 && band.values[1].is_nan());
}

#[test]
fn an_error_that_means_nothing_is_found_in_any_block() {
    // Some decays are over before the second reading.
    let rate = |group: usize| if group % 25 == 5 { 4.0 } else { 0.4 };
    let data = table(300, |group, t| 80.0 * (-rate(group) * t).exp());
    let mut readings = data.numbers("y").unwrap().to_vec();
    (5..300).step_by(25).for_each(|group| readings[300 + group] = 0.1);
    let data = data.with_numbers("y", readings);
    let config = FitConfig::new().with_start("a", 60.0).with_start("k", 0.3);
    let fit = config.fit_model(&bound("y = a[g]*exp(-k[g]*t)", &data)).unwrap();
    let doubt =
        fit.warnings.iter().find_map(|it| it.split_once(": the standard error means little"));
    for name in doubt.unwrap().0.split(", ") {
        assert_eq!(rate(name["k[g".len()..name.len() - 1].parse().unwrap()), 4.0, "{name}");
    }
}

#[test]
fn the_limit_counts_the_shared_parameters_and_one_block() {
    let data = decays(600);
    let others = (0..600 * TIMES).map(|row| (row / 7).to_string());
    let crossed = Model::parse("y = a[g]*b[h]").unwrap().bind(&data.with_labels("h", others));
    let refusal = crossed.unwrap_err().to_string();
    assert!(refusal.contains("601 parameters") && refusal.contains("limit of 500"), "{refusal}");
}

fn started_peak() -> FitConfig {
    FitConfig::new().with_start("a", 80.0).with_start("m", 4.0).with_start("w", 1.0)
}

/// Peaks of one width, each at its own place.
fn peaks(groups: usize) -> (Data, impl Fn(usize) -> f64) {
    let place = |group: usize| 5.5 + 4.0 * (1.7 * group as f64).sin();
    (table(groups, |group, t| height(group) * (-((t - place(group)) / 1.1).powi(2)).exp()), place)
}

#[test]
fn every_group_finds_its_own_minimum() {
    let (data, place) = peaks(300);
    let model = bound("y = a[g]*exp(-((t - m[g])/w)^2)", &data);
    for config in [FitConfig::new(), started_peak(), FitConfig::new().with_loss(Loss::Huber(2.0))] {
        let fit = config.fit_model(&model).unwrap();
        assert!(fit.converged() && fit.warnings.is_empty(), "{:?}", fit.warnings);
        assert_close(&fit.values()[300..600], &(0..300).map(&place).collect::<Vec<_>>(), 0.05);
    }
}

#[test]
fn the_shared_parameters_need_no_starts() {
    // Most groups have no signal, and one plate has none but weak ones.
    let size = |group: usize| {
        f64::from(group.is_multiple_of(7)) * if group.is_multiple_of(3) { 30.0 } else { 200.0 }
    };
    let rate = |group: usize| [0.1, 0.4, 1.0][group % 3];
    let data = table(600, |group, t| size(group) * (-rate(group) * t).exp() + 10.0);
    for config in [FitConfig::new().with_noise("1"), FitConfig::new().with_loss(Loss::Poisson)] {
        let fit = config.fit_model(&bound("y = a[g]*exp(-k[plate]*t) + c[g]", &data)).unwrap();
        assert!(fit.converged(), "{:?}", fit.warnings);
        assert_close(&fit.values()[600..603], &[0.1, 0.4, 1.0], 0.15);
    }
}

#[test]
fn a_group_that_fits_badly_is_named() {
    let data =
        table(1000, |group, t| 80.0 * (-0.4 * t).exp() + f64::from(group == 77) * 6.0 * t.sin());
    let fit = FitConfig::new().fit_model(&bound(DECAY, &data)).unwrap();
    assert!(fit.warnings.iter().any(|it| it.contains("parameters: g77.")), "{:?}", fit.warnings);
}

#[test]
fn background_among_many_curves_gets_a_brief_fit() {
    // One curve in three has a peak, which is far from its start and one reading wide in every second of those.
    let width = |group: usize| if group.is_multiple_of(2) { 0.6 } else { 2.0 };
    let peak = |group: usize, t: f64| 40.0 * (-((t - 8.2) / width(group)).powi(2)).exp();
    let data = table(60, |group, t| 5.0 + if group % 3 == 0 { peak(group, t) } else { 0.0 });
    let model = Model::parse("y = a*exp(-((t - m)/w)^2) + c").unwrap();
    let curves = Curves::by_label(&model, &data, "g").unwrap();
    let common = started_peak().with_start("c", 5.0);
    for config in [FitConfig::new(), common] {
        let fits: Vec<Fit> =
            config.fit_each(&curves).fits.into_iter().map(|it| it.fit.unwrap()).collect();
        for fit in fits.iter().step_by(3) {
            assert!((fit.parameters[1].value - 8.2).abs() < 0.4 && fit.rss < 40.0, "{fit}");
        }
        let brief: Vec<&Fit> =
            fits.iter().filter(|it| it.notes.concat().contains("brief")).collect();
        assert!(brief.len() >= 30, "{}", brief.len());
        assert!(
            brief.iter().all(|it| it.warnings.concat().contains("hardly better than a constant"))
        );
    }
}

#[test]
fn a_sample_of_a_long_table_saves_steps_and_loses_no_narrow_peak() {
    let (rows, mut rng) = (120_000, StdRng::seed_from_u64(0));
    let t: Vec<f64> = (0..rows).map(|row| f64::from(row) / 1e4).collect();
    let model = Model::parse("y = a*exp(-((t - m)/w)^2) + c").unwrap();
    for (width, most_evaluations) in [(1.0, 5), (1e-3, 20)] {
        let mut noisy = |t: &f64| {
            5.0 + 60.0 * (-((t - 4.0 - 0.4 * width) / width).powi(2)).exp()
                + rng.sample::<f64, _>(StandardNormal)
        };
        let y: Vec<f64> = t.iter().map(&mut noisy).collect();
        let bound =
            model.bind(&Data::new().with_numbers("t", t.clone()).with_numbers("y", y)).unwrap();
        let config = started_peak().with_start("w", 1.5 * width).with_start("c", 3.0);
        let fit = config.clone().with_search(Search::Never).fit_model(&bound).unwrap();
        assert!(fit.converged() && fit.report.evaluations <= most_evaluations, "{fit}");
        // This budget leaves no room for a sample.
        let plain = config.with_evaluation_budget(50).fit_model(&bound).unwrap();
        assert_close(&fit.values(), &plain.values(), 1e-9);
        assert_close(&fit.values()[2..3], &[width], 0.05);
    }
}

#[test]
fn a_stored_fit_with_blocks_still_opens() {
    let (model, fresh) = fit_with_blocks();
    let text = std::fs::read_to_string(fixture("fit-v1-blocks.json")).unwrap();
    let stored: Fit = serde_json::from_str(&text).unwrap();
    let [stored, fresh] = [stored, fresh].map(|fit| {
        let ends = fit.band_model(&model).unwrap().measurement().concat();
        ends.into_iter().map(|end| if end.is_nan() { 0.0 } else { end }).collect::<Vec<_>>()
    });
    assert_close(&stored, &fresh, 1e-6);
}

/// It has an estimated σ and a group that is not determined, which both add to what is stored.
fn fit_with_blocks() -> (BoundModel, Fit) {
    let model = bound(DECAY, &decays(250));
    let missing = (0..250 * TIMES).map(|row| row % 250 == 7 && row != 7).collect();
    let fit = started().with_noise("fit").with_missing(missing).fit_model(&model).unwrap();
    (model, fit)
}
