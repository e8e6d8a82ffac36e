use burn::config::Config;
use burn::optim::LBFGSConfig;

use crate::common::*;

#[test]
fn an_impossible_setting_is_refused_with_its_name_and_range() {
    let wolfe = |decrease, curvature| LineSearch::Wolfe { decrease, curvature };
    for (config, message) in [
        (defaults().with_max_iter(0), "`max_iter` must be at least 1"),
        (defaults().with_max_eval(Some(0)), "`max_eval` must be at least 1"),
        (defaults().with_history_size(0), "`history_size` must be at least 1"),
        (
            defaults().with_tolerance_grad(-1.0),
            "`tolerance_grad` must be finite and at least 0, but is -1.0",
        ),
        (defaults().with_tolerance_change(f64::NAN), "`tolerance_change`"),
        (defaults().with_target_loss(f64::NAN), "`target_loss`"),
        (defaults().with_line_search(wolfe(0.5, 0.1)), "0 < decrease < curvature < 1"),
        (defaults().with_line_search(LineSearch::Exact { tolerance: 0.0 }), "0 < tolerance < 1"),
        (defaults().with_restarts([Restart::Every(0)]), "`restarts`"),
        (defaults().with_restarts([Restart::Orthogonality(1.5)]), "0 < threshold < 1"),
        (defaults().with_restarts([Restart::Distance(0.0)]), "0 < ratio ≤ 1"),
        (
            defaults().with_method(Method::FletcherReeves).with_line_search(wolfe(1e-4, 0.9)),
            "downhill",
        ),
        (
            defaults().with_method(Method::MemoryGradient).with_line_search(LineSearch::Nash),
            "its own search",
        ),
        (defaults().with_method(Method::BealePowell).with_restarts([]), "wrong point"),
    ] {
        assert!(config.try_init().unwrap_err().to_string().contains(message), "{message}");
        let (model, report) =
            config.init().minimize(Setup::double().point(&[1.0]), closure(|x| x.square()));
        assert!(
            report.stop == Stop::Error
                && report.to_string().contains(message)
                && numbers(model.val()) == [1.0]
        );
    }
    let mut optimizer = defaults().init();
    optimizer.step(f64::NAN, Setup::double().point(&[1.0]), closure(|x| x.square()));
    assert!(optimizer.report().unwrap().to_string().contains("`lr` must be finite and at least 0"));
}

fn stored_config() -> ConjugateGradientConfig {
    defaults()
        .with_history_bytes(64 << 20)
        .with_method(Method::HagerZhang)
        .with_restarts([Restart::Every(7), Restart::Distance(0.9)])
        .with_line_search(LineSearch::Exact { tolerance: 1e-3 })
        .with_time_budget(std::time::Duration::from_millis(1500))
}

#[test]
fn configs_save_and_load() {
    let file = tempfile::NamedTempFile::new().unwrap();
    stored_config().save(file.path()).unwrap();
    assert!(defaults().with_tolerance_grad(f64::NAN).save(file.path()).is_err());
    assert_eq!(ConjugateGradientConfig::load(file.path()).unwrap(), stored_config());
    assert_eq!(ConjugateGradientConfig::load(fixture("config-v1.json")).unwrap(), stored_config());

    LBFGSConfig::new().with_max_iter(7).save(file.path()).unwrap();
    assert_eq!(ConjugateGradientConfig::load(file.path()).unwrap().max_iter, 7);
    for (text, message) in
        [(r#"{"version": 2}"#, "upgrade burn-ncg"), (r#"{"max_itre": 2}"#, "max_itre")]
    {
        assert!(
            ConjugateGradientConfig::load_binary(text.as_bytes())
                .unwrap_err()
                .to_string()
                .contains(message)
        );
    }
}

#[test]
fn reports_print_and_serialize() {
    let calls = std::cell::Cell::new(0);
    let (_, report) =
        Setup::double().minimize(&defaults().with_iteration_budget(5), &[-1.2, 1.0], |x| {
            calls.set(calls.get() + 1);
            rosenbrock(x)
        });
    assert_eq!((report.iterations, report.evaluations), (5, calls.get()));
    assert!(
        report.to_string().starts_with("stopped: the iteration budget ran out")
            && report.restarts.total() > 0
    );
    assert_eq!(
        serde_json::from_str::<Report>(&serde_json::to_string(&report).unwrap()).unwrap(),
        report
    );

    let stored: Report =
        serde_json::from_str(&std::fs::read_to_string(fixture("report-v1.json")).unwrap()).unwrap();
    assert_eq!(
        (stored.stop, stored.loss, stored.restarts.bounds, &stored.active_bounds[0].lower[..]),
        (Stop::TimeLimit, 0.25, 2, &[1][..])
    );
    assert!(stored.gradient_norm.is_nan());
}
