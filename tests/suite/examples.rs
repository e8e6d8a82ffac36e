//! The examples, run as a user would.

use std::path::Path;
use std::process::Command;

use crate::common::*;

/// Builds the example from the current code, with this binary's features, profile and target
/// folder, so that Burn is not built again.
fn example(name: &str, folder: &Path) -> Command {
    let features = [
        ("fit", cfg!(feature = "fit")),
        ("dynamics", cfg!(feature = "dynamics")),
        ("table", cfg!(feature = "table")),
        ("workbook", cfg!(feature = "workbook")),
        ("plot", cfg!(feature = "plot")),
        ("flex", cfg!(feature = "flex")),
        ("progress", cfg!(feature = "progress")),
        ("train", cfg!(feature = "train")),
        ("remote", cfg!(feature = "remote")),
        ("wgpu", cfg!(feature = "wgpu")),
        ("cli", cfg!(feature = "cli")),
        ("default", cfg!(feature = "default")),
    ];
    let features: Vec<&str> =
        features.iter().filter(|(_, is_on)| *is_on).map(|(name, _)| *name).collect();
    let test = std::env::current_exe().unwrap();
    let profile = test.ancestors().nth(2).unwrap().file_name().unwrap().to_str().unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["build", "--message-format=json-render-diagnostics", "--example", name])
        .args(["--no-default-features", "--features", &features.join(",")])
        .args(["--profile", if profile == "debug" { "dev" } else { profile }])
        .arg("--target-dir")
        .arg(Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
    // Cargo sets these for a test, and build scripts that watch them would run again.
    for (variable, _) in std::env::vars_os() {
        if variable.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(variable);
        }
    }
    let messages = output_of(&mut cargo);
    let binary = messages.lines().rev().find_map(|line| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["executable"]
            .as_str()
            .map(str::to_owned)
    });
    let mut command = Command::new(binary.unwrap());
    command.current_dir(folder);
    command
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

fn run(name: &str, arguments: &[&str]) -> String {
    output_of(example(name, tempfile::tempdir().unwrap().path()).args(arguments))
}

fn numbers_in(line: &str) -> Vec<f64> {
    line.split_whitespace()
        .filter_map(|word| word.trim_end_matches([',', '%']).parse().ok())
        .collect()
}

/// The numbers that follow the first `label`, on its line.
fn after(text: &str, label: &str) -> Vec<f64> {
    numbers_in(
        text.split_once(label)
            .unwrap_or_else(|| panic!("no {label:?} in {text}"))
            .1
            .lines()
            .next()
            .unwrap(),
    )
}

/// The values and the standard errors in a fit's table.
#[cfg(feature = "fit")]
fn estimates(text: &str) -> (Vec<f64>, Vec<f64>) {
    text.lines()
        .skip_while(|line| !line.starts_with("parameter"))
        .skip(1)
        .take_while(|line| !line.is_empty())
        .map(numbers_in)
        .map(|row| (row[0], row[1]))
        .unzip()
}

#[test]
fn train_reaches_the_loss_of_lbfgs() {
    for backend in ["ndarray", "flex"] {
        let folder = tempfile::tempdir().unwrap();
        let text = output_of(example("train", folder.path()).args(["--backend", backend]));
        let plot = std::fs::read_to_string(folder.path().join("train.svg")).unwrap();
        assert!(["L-BFGS", "burn-ncg", "seconds"].iter().all(|name| plot.contains(name)));
        assert!(!text.contains("never") && text.lines().count() < 12, "{text}");
        for model in ["Logistic", "Autoencoder"] {
            let mut rows = text.lines().filter(|line| line.starts_with(model)).map(numbers_in);
            let (ours, theirs) = (rows.next().unwrap(), rows.next().unwrap());
            let share = if model == "Logistic" { 1.0 } else { 0.5 };
            assert!(ours[1] < share * theirs[1], "{text}");
        }
    }
}

/// The least sums of squares are the published checks on these files; the estimates and errors are SciPy's.
#[cfg(feature = "dynamics")]
#[test]
#[ignore = "needs ../shared/data"]
fn the_physics_examples_reach_the_reference_values() {
    for (name, file, least, values, errors) in [
        ("cmb_temperature", "firas", 45.096, &[2.7250153e+00][..], &[7.5778356e-06][..]),
        (
            "dark_energy",
            "union21",
            562.227,
            &[2.7761222e-01, 7.0002416e+01],
            &[1.9479433e-02, 3.4169976e-01],
        ),
        (
            "pinene_kinetics",
            "alpha_pinene",
            19.87217,
            &[5.9258488e-05, 2.9634021e-05, 2.0472840e-05, 2.7446793e-04, 3.9979499e-05],
            &[5.0711653e-07, 4.9111191e-07, 3.0950400e-06, 2.3206556e-05, 8.3839504e-06],
        ),
        (
            "predator_prey",
            "lynx_hare",
            594.745,
            &[
                4.8119903e-01,
                2.4831761e-02,
                9.2601835e-01,
                2.7532951e-02,
                3.4914288e+01,
                3.8618664e+00,
            ],
            &[
                3.5087998e-02,
                1.6380014e-03,
                7.3113220e-02,
                2.0928996e-03,
                1.5769505e+00,
                5.8911628e-01,
            ],
        ),
    ] {
        let (data, table) =
            (reference(&format!("physics/{file}.csv")), tempfile::NamedTempFile::new().unwrap());
        let text = run(
            name,
            &["--data", data.to_str().unwrap(), "--table", table.path().to_str().unwrap()],
        );
        let column = |k: usize| {
            let rows = csv::Reader::from_path(&table).unwrap().into_records().take(values.len());
            rows.map(|row| row.unwrap()[k].parse().unwrap()).collect::<Vec<f64>>()
        };
        assert_close(&column(1), values, 1e-6);
        assert_close(&column(2), errors, 1e-5);
        let found = after(&text, if text.contains("\nχ²") { "\nχ²" } else { "\nRSS" })[0];
        assert!(
            (found - least).abs() <= if name == "pinene_kinetics" { 5e-6 } else { 5e-4 },
            "{text}"
        );
    }
}

#[cfg(feature = "dynamics")]
#[test]
fn the_stiff_examples_reach_their_truths() {
    let text = run("stiff_training", &[]);
    assert_close(&after(&text, "trained rates at 0.5:"), &after(&text, "true rates at 0.5:"), 1e-3);
    let text = run("stat5", &[]);
    assert!(text.contains("converged after") && after(&text, "reduced χ²")[0] < 1.0, "{text}");
}

#[cfg(feature = "dynamics")]
#[test]
fn the_physics_examples_recover_their_simulated_truths() {
    for (name, truth) in [
        ("cmb_temperature", &[2.725][..]),
        ("dark_energy", &[0.3, 70.0]),
        ("pinene_kinetics", &[6e-5, 3e-5, 2e-5, 27e-5, 4e-5]),
        ("predator_prey", &[0.55, 0.028, 0.8, 0.024, 34.0, 6.0]),
        ("house_heating", &[1.5, 0.9, 12.0, 0.25]),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let text = output_of(&mut example(name, folder.path()));
        let (values, errors) = estimates(&text);
        assert!(text.contains("simulated") && folder.path().join(format!("{name}.svg")).exists());
        assert!(
            (0..truth.len())
                .all(|k| (values[k] - truth[k]).abs() < 3.5 * errors[k] && errors[k] < truth[k]),
            "{text}"
        );
    }
}

#[cfg(feature = "fit")]
#[test]
fn regression_prints_an_error_for_every_weight() {
    let text = run("regression", &[]);
    assert!(
        text.contains("converged after")
            && estimates(&text).1.len() == 11
            && after(&text, "R²")[0] > 0.5,
        "{text}"
    );
}

#[cfg(feature = "fit")]
#[test]
fn logistic_has_the_estimates_and_errors_of_statsmodels() {
    let text = run("logistic", &[]);
    for name in ["radius", "texture", "smoothness", "constant"] {
        let line = text.lines().find(|line| line.starts_with(name)).unwrap();
        let numbers: Vec<f64> =
            line.split([' ', ';']).filter_map(|word| word.parse().ok()).collect();
        assert_eq!(numbers.len(), 4, "{text}");
        assert_close(&numbers[..2], &numbers[2..], 2e-5);
    }
}

#[test]
fn atomic_cluster_finds_the_published_minima() {
    let text = run("atomic_cluster", &[]);
    assert_eq!((after(&text, "E =")[0], after(&text, "(default)")[0]), (-44.326801, -279.248470));
}

#[test]
fn burgers_inverse_finds_both_coefficients() {
    let text = run("burgers_inverse", &[]);
    assert_close(&[after(&text, "lambda =")[0], after(&text, "nu =")[0]], &[1.0, 0.05], 2e-7);
}

#[test]
fn burgers_inverse_gives_errors_for_noisy_readings() {
    let text = run("burgers_inverse", &["--noise", "0.03"]);
    assert!(text.starts_with("converged") && !text.contains("warning"), "{text}");
    for (label, truth) in [("lambda =", 1.0), ("nu =", 0.05)] {
        let [value, error] = after(&text, label)[..2] else { unreachable!() };
        assert!((value - truth).abs() < 2.5 * error && error < 0.02 * truth, "{text}");
    }
}

#[test]
fn conductivity_inverse_fits_down_to_the_noise() {
    let text = run("conductivity_inverse", &[]);
    assert_close(&after(&text, "misfit =")[..1], &[0.005], 0.1);
    assert!(after(&text, "error =")[0] < 2.0 && after(&text, "held =")[0] > 90.0, "{text}");
}

#[test]
fn quantum_well_finds_the_energies_of_the_finite_well() {
    let text = run("quantum_well", &[]);
    let energies = ["E0 =", "E1 =", "E2 ="].map(|label| after(&text, label)[0]);
    assert_close(&energies, &[17.7506, 70.2671, 154.6668], 5e-4);
}

#[test]
fn heat_sink_uses_all_of_its_metal() {
    let text = run("heat_sink", &[]);
    assert_close(&after(&text, "volume =")[..1], &[0.3], 1e-8);
    assert_close(&after(&text, "temperature =")[..1], &[1.355_273], 1e-6);
}

#[cfg(feature = "fit")]
#[test]
fn lifetime_map_finds_the_shared_lifetimes_and_errors_that_hold() {
    let text = run("lifetime_map", &[]);
    assert_close(&["short =", "long ="].map(|label| after(&text, label)[0]), &[0.8, 3.0], 0.02);
    assert_close(&after(&text, "lifetime in")[..1], &[95.0], 0.02);
}

#[test]
fn heat_inverse_fits_down_to_the_noise() {
    let text = run("heat_inverse", &[]);
    assert_close(&after(&text, "misfit =")[..1], &[0.03], 0.015);
    assert!(after(&text, "error =")[0] < 3.0, "{text}");
}

#[cfg(feature = "train")]
#[test]
fn the_learner_killed_and_resumed_ends_at_the_same_loss() {
    let folder = tempfile::tempdir().unwrap();
    let learner = |name: &str| {
        let mut command = example("learner", folder.path());
        command.args([name, "--epochs", "8"]);
        command
    };
    let mut victim = learner("broken").stdout(std::process::Stdio::null()).spawn().unwrap();
    while !["model", "optim", "scheduler"]
        .iter()
        .all(|part| folder.path().join(format!("broken/checkpoint/{part}-2.bpk")).exists())
    {
        assert!(victim.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    victim.kill().unwrap();
    victim.wait().unwrap();

    let (resumed, unbroken) = (output_of(&mut learner("broken")), output_of(&mut learner("whole")));
    assert!(
        after(&resumed, "resuming after epoch")[0] < 8.0
            && after(&unbroken, "final loss =")[0] < 0.2,
        "{resumed}"
    );
    assert_eq!(after(&resumed, "final loss ="), after(&unbroken, "final loss ="));
}

#[cfg(all(unix, feature = "progress", feature = "plot"))]
#[test]
fn a_million_rows_fit_in_one_chunks_memory_and_ctrl_c_keeps_the_model() {
    use std::io::{BufRead, BufReader, Read};
    use std::process::Stdio;

    let folder = tempfile::tempdir().unwrap();
    let mut process = example("million_rows", folder.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut output, mut text) = (BufReader::new(process.stdout.take().unwrap()), String::new());
    // The first line is printed once the handler is in place.
    output.read_line(&mut text).unwrap();
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -INT {}", process.id())])
            .status()
            .unwrap()
            .success()
    );
    output.read_to_string(&mut text).unwrap();
    let end = process.wait_with_output().unwrap();
    assert!(
        end.status.success() && end.stderr.is_empty(),
        "the bar must not draw into a pipe: {end:?}"
    );
    assert!(
        text.contains("a callback asked to stop")
            && after(&text, "  loss")[0] < 2f64.ln()
            && after(&text, "peak heap =")[0] < 15.0,
        "{text}"
    );
    assert!(folder.path().join("million_rows.bpk").exists());
}
