//! `ncg fit`.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::common::*;
use crate::nist::{self, digits};

pub const CLEAN: &str = "x,y\n0.5,1.25\n1.5,2.75\n2.5,5.5\n3.5,1006.5\n";
pub const LINE: &str = "y = a + b*x";

pub struct Run {
    pub code: i32,
    pub out: String,
    pub err: String,
}

pub fn ncg(table: impl AsRef<[u8]>, arguments: &[&str]) -> Run {
    let mut process = Command::new(env!("CARGO_BIN_EXE_ncg"))
        .args(["fit", "-"])
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // It may refuse its arguments before it reads.
    let _ = process.stdin.take().unwrap().write_all(table.as_ref());
    let output = process.wait_with_output().unwrap();
    Run {
        code: output.status.code().unwrap(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

#[track_caller]
pub fn json(table: impl AsRef<[u8]>, arguments: &[&str]) -> Value {
    let run = ncg(&table, &[arguments, &["--json"]].concat());
    assert_eq!(
        run.code,
        0,
        "{arguments:?} on {:?}: {}{}",
        String::from_utf8_lossy(table.as_ref()),
        run.err,
        run.out
    );
    serde_json::from_str(&run.out).unwrap()
}

pub fn field(fit: &Value, name: &str) -> Vec<f64> {
    fit["parameters"]
        .as_array()
        .unwrap()
        .iter()
        .map(|estimate| estimate[name].as_f64().unwrap_or(f64::NAN))
        .collect()
}

#[track_caller]
pub fn assert_refused(table: impl AsRef<[u8]>, arguments: &[&str], message: &str) {
    let run = ncg(table, arguments);
    assert!(
        run.code == 2 && run.out.is_empty() && run.err.contains(message),
        "expected {message:?}, got {}: {}",
        run.code,
        run.err
    );
}

/// Fits each reference from each start, and returns the digits of the estimates and of their errors.
fn certified(kind: &str) -> Vec<(String, f64, f64)> {
    let mut results = Vec::new();
    for problem in nist::read(kind).unwrap() {
        let row = |row: usize| {
            problem.data.iter().map(|column| column[row].to_string()).collect::<Vec<_>>().join(",")
        };
        let table = [problem.columns.join(",")]
            .into_iter()
            .chain((0..problem.data[0].len()).map(row))
            .collect::<Vec<_>>()
            .join("\n");
        for start in &problem.starts {
            let start = problem
                .names
                .iter()
                .zip(start)
                .map(|(name, value)| format!("{name}={value}"))
                .collect::<Vec<_>>()
                .join(",");
            let fit: fit::Fit =
                serde_json::from_value(json(&table, &[&problem.formula, "--start", &start]))
                    .unwrap();
            let (values, errors): (Vec<f64>, Vec<f64>) = problem
                .names
                .iter()
                .map(|name| fit.parameter(name).unwrap())
                .map(|estimate| (estimate.value, estimate.std_error.unwrap()))
                .unzip();
            results.push((
                problem.name.clone(),
                digits(&values, &problem.values),
                digits(&errors, &problem.errors),
            ));
        }
    }
    results
}

#[test]
#[ignore = "needs ../shared/data"]
fn nist_nonlinear_to_8_digits_with_errors_to_5() {
    let results = certified("nist-nls");
    assert_eq!(results.len(), 54);
    for (name, values, errors) in results {
        // Lanczos1's residuals are rounding noise.
        assert!(
            values >= 8.0 && (errors >= 5.0 || name == "Lanczos1"),
            "{name}: {values}, {errors}"
        );
    }
}

#[test]
#[ignore = "needs ../shared/data"]
fn nist_linear_to_7_digits() {
    let results = certified("nist-linear");
    assert_eq!(results.len(), 11);
    for (name, values, _) in results {
        let least = [("Filip", 6.0), ("Wampler5", 5.0)]
            .iter()
            .find(|(hard, _)| *hard == name)
            .map_or(7.0, |(_, least)| *least);
        assert!(values >= least, "{name}: {values}");
    }
}

#[test]
fn files_as_people_save_them_give_the_same_fit() {
    let expected = json(CLEAN, &[LINE])["parameters"].clone();
    let semicolons = CLEAN.replace(',', ";").replace('.', ",");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let texts = [
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "   "),
        CLEAN.replace(',', " , "),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",\n\n,,\n"),
        CLEAN.replace("x,y", " X ,\"Y\""),
        CLEAN.replace("x,y", "x (s),y [m]"),
        CLEAN.replace("x,y", "Plot of y and x\n# y, x\nrun,7\n\nx,y\ns,m"),
        CLEAN.replace("x,y", "# x y").replace(',', " "),
        CLEAN.replace("2.5,", "# 5\" pipe, replaced\n2.5,") + "Source: the lab\n",
        CLEAN.replace("1006.5", "\"1,006.5\"").replace("1.25", "125D-2"),
        "id,note,y,x\n1,\"a, b\",1.25,0.5\n2,\"two\nlines\",2.75,1.5\n3,,5.5,2.5\n4,5\" pipe,1006.5,3.5\n".into(),
        "x,y,car\n0.5,1.25,model y\n1.5,2.75,model 3\n2.5,5.5,b;y\n3.5,1006.5,b;2\n".into(),
        format!("\u{feff}{CLEAN}"),
        format!("sep=;\n{semicolons}"),
        semicolons.replace("1006", "1.006"),
        semicolons.replace(';', "\t"),
        semicolons.replace(';', " "),
    ];
    let binaries = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        [b"Temp\xe9rature \xb0C\n", CLEAN.as_bytes()].concat(),
    ];
    for table in texts.map(String::into_bytes).into_iter().chain(binaries) {
        assert_eq!(
            json(&table, &[LINE])["parameters"],
            expected,
            "{}",
            String::from_utf8_lossy(&table)
        );
    }
    assert_eq!(
        json([b"\xb5 s,y", &CLEAN.as_bytes()[3..]].concat(), &["y ~ a + b*'µ s'"])["parameters"],
        expected
    );
}

#[test]
fn anything_ambiguous_is_refused_with_its_line_and_column() {
    for (table, message) in [
        (
            format!("{CLEAN}Total,1016\n"),
            "line 6, column 1 (\"x\"): \"Total\" is not a finite number: remove the totals row",
        ),
        (
            "id,x,y\na,1,2\nb,2,5\nc,3,6\n\nSum:,6,13\n".into(),
            "line 6, column 1 (\"id\"): \"Sum:\" marks a totals row",
        ),
        (
            "x,y\n1,2\n2,5\n3,6\n4,9\n5,9\n15,31\n".into(),
            "line 7, column 2 (\"y\"): the last row is the sum",
        ),
        (CLEAN.replace("5.5", "5.5 kg"), "line 4, column 2"),
        (CLEAN.replace("5.5", "inf"), "line 4, column 2"),
        (CLEAN.replace("5.5", "5,5"), "line 4, column 3: the row has 3 cells"),
        (
            CLEAN.replace("5.5", "\"5,5\""),
            "line 4, column 2 (\"y\"): this number does not go with the decimal point",
        ),
        (CLEAN.replace("2.5,5.5", "x,z"), "line 4: this is neither a row nor the header"),
        (
            "x\ty\n1\t1,234\n2\t2,345\n3\t3,111\n".into(),
            "line 2, column 2 (\"y\"): this number is 1234 with a decimal point and 1.234",
        ),
        ("x y\n1 2\n2\n3 4\n".into(), "line 3, column 2"),
        ("x,y,note\n1,2,\"open\n2,3,b\n3,4,c\n".into(), "line 2, column 3: a quote opens"),
        ("x,y,x\n1,2,3\n".into(), "columns 1 and 3 could both be \"x\""),
        ("1\n3\n".into(), "no header"),
        ("x,yy\n1,2\n".into(), "there is no column \"y\" (did you mean \"yy\"?)"),
        ("x,y\n".into(), "no rows"),
        (String::new(), "empty"),
        ("PK\u{3}\u{4}\0\0binary".into(), "not text"),
    ] {
        assert_refused(table, &[LINE], message);
    }
    assert_close(
        &field(&json("x\ty\n1\t1,500\n2\t3,000\n", &["y = b*x", "--decimal", "comma"]), "value"),
        &[1.5],
        1e-12,
    );
}

#[test]
fn a_missing_value_drops_its_row_with_its_weight() {
    for mark in ["", "NA", "nan", "#N/A", "?"] {
        let table = format!("y,s\n1,1\n{mark},1\n4,2\n");
        let fit = json(&table, &["y = c", "--sigma", "s"]);
        assert_close(
            &[field(&fit, "value"), field(&fit, "std_error")].concat(),
            &[1.6, 0.894427191],
            1e-9,
        );
        assert_eq!(
            (&fit["rows_used"], &fit["rows_dropped"], &fit["version"]),
            (&2.into(), &1.into(), &1.into())
        );
        assert!(
            ncg(&table, &["y = c", "--sigma", "s"])
                .err
                .contains("dropped 1 row with a missing value (line 3)")
        );
    }
}

#[test]
fn formulas_mean_what_they_say() {
    let x: Vec<f64> = (0..12).map(|index| f64::from(index) * 0.25).collect();
    type Truth = fn(f64) -> f64;
    let cases: [(&str, &[&str], Truth, &[f64]); 13] = [
        ("y = a*x^b", &[], |x| 2.0 * x.powf(0.5), &[2.0, 0.5]),
        ("y = a*(x/s)**b", &["--fix", "a=1"], |x| (x / 3.0).powf(0.7), &[1.0, 3.0, 0.7]),
        ("y = v/(1 + (k/x)^n)", &[], |x| 3.0 / (1.0 + (0.8 / x).powi(2)), &[3.0, 0.8, 2.0]),
        ("y = b + sqrt(b*x)", &[], |x| 2.0 + (2.0 * x).sqrt(), &[2.0]),
        ("y = a*(x - c)^3", &[], |x| 2.0 * (x - 1.5).powi(3), &[2.0, 1.5]),
        ("y = a*(x - 2)^n", &["--fix", "n=2"], |x| 3.0 * (x - 2.0).powi(2), &[3.0, 2.0]),
        ("y = -x^2 + a*2^-1^2 - 1 - 1", &[], |x| -x * x + 1.0, &[6.0]),
        ("y = a/2/4*x", &[], |x| x, &[8.0]),
        ("log(y) ~ a + b*x", &[], |x| (0.5 - x).exp(), &[0.5, -1.0]),
        (
            "y = a*SIN[pi*x/3] + atan(b*x)/pi",
            &[],
            |x| {
                2.0 * (x * std::f64::consts::FRAC_PI_3).sin()
                    + (1.5 * x).atan() * std::f64::consts::FRAC_1_PI
            },
            &[2.0, 1.5],
        ),
        (
            "y = a/(1 + exp(1000*b*x)) + c",
            &["--fix", "b=1"],
            |x| 4.0 / (1.0 + (1000.0 * x).exp()) + 2.0,
            &[4.0, 1.0, 2.0],
        ),
        (
            "y = 1/(1 + exp(900*(x - c)))",
            &["--start", "c=1.001"],
            |x| 1.0 / (1.0 + (900.0 * (x - 1.0)).exp()),
            &[1.0],
        ),
        ("y = log10(a) + tanh(b)*x", &[], |x| 2.0 + 0.5f64.tanh() * x, &[100.0, 0.5]),
    ];
    for (formula, flags, truth, expected) in cases {
        let table: String = x.iter().map(|x| format!("{x},{}\n", truth(*x))).collect();
        assert_close(
            &field(&json(format!("x,y\n{table}"), &[&[formula], flags].concat()), "value"),
            expected,
            1e-9,
        );
    }
}

#[test]
fn a_formula_error_points_at_its_place() {
    assert_refused(
        CLEAN,
        &["y = a + * x"],
        "at character 9: expected a number, a name or a bracket\n  y = a + * x\n          ^",
    );
    for (formula, message) in [
        ("y = 2x", "operator is missing"),
        ("y = (a*x", "close the bracket at character 5"),
        ("y = foo(x)", "not a function"),
        ("a*x", "expected = or ~"),
        ("y = a*x²", "unexpected '²'"),
        ("y = x", "no parameter"),
        ("y =", "expected a number"),
    ] {
        assert_refused(CLEAN, &[formula], message);
    }
    assert_refused(
        CLEAN,
        &[&format!("y = {}a", "(".repeat(50_000))],
        "deeper than the limit of 200",
    );
    assert_refused(
        CLEAN,
        &[&format!("y = {}a", "-".repeat(50_000))],
        "deeper than the limit of 200",
    );
    assert_refused(CLEAN, &[&format!("y = a{}", "+a".repeat(50_000))], "longer than the limit");
    assert_close(
        &field(&json("y\n2000\n", &[&format!("y = a{}", "+a".repeat(1999))]), "value"),
        &[1.0],
        1e-12,
    );
}

#[test]
fn flags_and_exit_codes() {
    let fit = json(CLEAN, &[LINE, "--lower", "a=0", "--loss", "huber", "--loss-scale", "2"]);
    assert!(
        fit["parameters"][0]["status"] == "at_lower_bound"
            && fit["parameters"][0]["std_error"].is_null()
            && field(&fit, "value")[1] < 5.0,
        "{fit}"
    );
    let run = ncg(CLEAN, &["y = a*exp(k*x)", "--max-evaluations", "3"]);
    assert!(run.code == 1 && run.out.starts_with("not converged") && run.out.contains("\nk "));
    assert!(
        ncg("time,y\n1,2\n2,3\n", &["y = a*tmie"])
            .err
            .contains("did you mean the column \"time\"?")
    );

    assert_refused(CLEAN, &[LINE, "--start", "z=1"], "the parameters are: a, b");
    assert_refused(CLEAN, &[LINE, "--start", "x=1"], "which is a column");
    assert_refused(CLEAN, &[LINE, "--lower", "a=2", "--upper", "a=1"], "hold no number");
    assert_refused(CLEAN, &[LINE, "--sigma", "s"], "no column \"s\"");
    assert_refused(
        "x,y,s\n1,1,1\n2,2,0\n",
        &[LINE, "--sigma", "s"],
        "line 3, column \"s\": σ is 0",
    );
    assert_refused(CLEAN, &["y = log(a - x)", "--search", "never"], "line 3: the residual is NaN");
    assert_refused(CLEAN, &["y = a*log(-x)"], "nor did the search find values");
}

#[test]
fn a_file_beyond_the_limit_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(600 << 20).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_ncg"))
        .arg("fit")
        .arg(file.path())
        .arg(LINE)
        .output()
        .unwrap();
    assert!(
        output.status.code() == Some(2)
            && String::from_utf8_lossy(&output.stderr).contains("512 MiB")
    );
}

#[test]
fn names_stay_text_in_the_plot_and_the_terminal() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.svg");
    let run = ncg(
        CLEAN.replace("x,y", "<b>&\u{1b}[2J,y"),
        &["y = 'a\u{1b}' + b*'<b>&\u{1b}[2J'", "--plot", path.to_str().unwrap()],
    );
    let svg = std::fs::read_to_string(path).unwrap();
    assert!(
        run.code == 0
            && svg.contains("&lt;b&gt;&amp;")
            && svg.contains("95% confidence")
            && !svg.contains("<b>")
    );
    assert!(![svg, run.out, run.err].concat().contains('\u{1b}'));
}
