//! `ncg fit`: the flags and the files that go with the language of models.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::Value;

use crate::command::{CLEAN, LINE, assert_refused, field, json, ncg};
use crate::common::*;

const GROUPS: &str = "batch,t,y,note\nred,0,10.1,=1+1\nred,1,4.9,\nred,2,2.6,-x\nblue,0,6.1,@a\nblue,1,2.9,b\nblue,2,1.5,-2\nblue,3,,c\n";

pub fn value(fit: &Value, name: &str, key: &str) -> f64 {
    fit["parameters"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()[key]
        .as_f64()
        .unwrap()
}

pub fn on_reference(file: &str, arguments: &[&str]) -> Value {
    json(std::fs::read(reference(file)).unwrap(), arguments)
}

#[test]
#[ignore = "needs ../shared/data"]
fn the_troubles_that_users_of_other_tools_reported() {
    let cases: Vec<Value> =
        serde_json::from_slice(&std::fs::read(reference("fits/cases.json")).unwrap()).unwrap();
    assert_eq!(cases.len(), 24);
    for case in cases {
        let arguments: Vec<&str> =
            case["args"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect();
        let fit = on_reference(&format!("fits/{}", case["file"].as_str().unwrap()), &arguments);
        let tolerance = case["tolerance"].as_f64().unwrap();
        assert_close(&[fit["rss"].as_f64().unwrap()], &[case["rss"].as_f64().unwrap()], 1e-7);
        for (list, key) in [("values", "value"), ("std_errors", "std_error")] {
            for (name, expected) in case[list].as_object().into_iter().flatten() {
                assert_close(&[value(&fit, name, key)], &[expected.as_f64().unwrap()], tolerance);
            }
        }
    }
    let lost = ncg(std::fs::read(reference("fits/power_of_year.csv")).unwrap(), &["y = a*year^b"]);
    assert!(
        lost.code == 1 && lost.out.contains("rescale") && lost.out.contains("\nb "),
        "{}{}",
        lost.out,
        lost.err
    );
}

#[test]
#[ignore = "needs ../shared/data"]
fn muon_rotation_and_a_certified_profile() {
    let formula =
        "asymmetry = c[detector] + A[detector]*exp(-(s*time)^2)*cos(2*pi*f*time + phi[detector])";
    let fit = on_reference("physics/muon_rotation.csv", &[formula, "--sigma", "sigma"]);
    assert_close(
        &[value(&fit, "f", "value"), fit["rss"].as_f64().unwrap()],
        &[1.366299, 4503.369],
        1e-6,
    );
    assert_close(&[value(&fit, "f", "std_error")], &[5.84e-5], 1e-3);
    assert!(fit["warnings"].to_string().contains("--profile"));

    let fit = on_reference("nist-nls/BoxBOD.dat", &["y = b1*(1-exp(-b2*x))", "--profile"]);
    let ends = [0, 1]
        .map(|k| [0, 1].map(|end| fit["parameters"][k]["profile_interval"][end].as_f64().unwrap()));
    assert_close(ends.as_flattened(), &[180.967, 258.568, 0.302590, 1.073053], 3e-6);
}

#[test]
fn tables_without_a_plain_header_give_the_same_fit() {
    let (expected, rows) = (field(&json(CLEAN, &[LINE]), "value"), &CLEAN[4..]);
    let each = |line: &dyn Fn(usize, &str) -> String| {
        rows.lines().enumerate().map(|(row, text)| line(row + 1, text) + "\n").collect::<String>()
    };
    for (table, formula, said) in [
        (rows.to_owned(), LINE, "no header, so y is its column 2"),
        (format!("Logger 7\nScans: 8\n2048\n>>>>> Begin data <<<<<\n{}>>>>> End <<<<<\n", rows.replace(',', "\t")), LINE, "no header"),
        (each(&|row, text| format!("{},{row},,{text},", ["Mean", "Unit"][row % 2])), "$5 = a + b*$4", ""),
        (CLEAN.replace("x,y", "time,level\ns,m"), "$2 = a + b*time", ""),
        ("\"x\" \"y\"\n".to_owned() + &each(&|row, text| format!("\"r{row}\" {}", text.replace(',', " "))), LINE, "row name"),
        ("x\ty\n".to_owned() + &each(&|row, text| format!("{row}\t{}", text.replace(',', "\t"))), LINE, "row name"),
        (format!("Unit 7\0\0\0\0\0\n{CLEAN}\0\0"), LINE, ""),
        (format!("{CLEAN}\nPoints,4\nExported 2024-02-01 12:00\n"), LINE, "passed over"),
        ("x,y\n".to_owned() + &each(&|_, text| format!("{text} %")), LINE, "26.1% is 26.1"),
        ("x,y\n1970-01-01 12:00,1.25\n1970-01-02T12:00:00,2.75\n1970-01-03T14:00:00+02:00,5.5\n1970/01/04 12:00 PM,1006.5\n".into(), LINE, "days since 1970"),
        ("x,y\n0:00:00.5,1.25\n0:00:01.5,2.75\n00:00:02.5,5.5\n0:00:03.50,1006.5\n".into(), LINE, "as seconds"),
    ] {
        assert_close(&field(&json(&table, &[formula]), "value"), &expected, 1e-12);
        assert!(ncg(&table, &[formula]).err.contains(said), "{table}");
    }
    for (table, order, days) in [
        ("x,y\n03/04/2024,0\n13/04/2024,10\n", "day first", 19816.0),
        ("x,y\n03/04/2024,0\n03/14/2024,10\n", "month first", 19786.0),
    ] {
        assert_close(&field(&json(table, &["y = x - a"]), "value"), &[days], 1e-12);
        assert!(ncg(table, &["y = x - a"]).err.contains(order));
    }
}

#[test]
fn what_stays_ambiguous_is_refused() {
    for (table, message) in [
        ("x,y\n03/04/2024,1\n05/04/2024,2\n", "the day or the month could come first"),
        ("x,y\n13/04/2024,1\n04/14/2024,2\n", "another order"),
        ("x,y\n1:30,1\n2:45,2\n", "h:mm:ss"),
        ("x,y\n1,10%\n2,0.2\n", "those above it are percentages"),
        ("x,y\n2024-02-30,1\n2024-03-01,2\n", "line 2, column 1"),
        ("x,y\n1,1,5\n2,2,5\n3,4,5\n", "the row has 3 cells"),
        ("x,y\n1,1\n2,2\x00\x005\n3,4\n", "line 3, column 2"),
        ("1 2\n2 oops\n3 4\n4 5\n5 7\n", "line 2, column 2"),
        ("time,level\n1,2\n2,3\n", "no column \"y\""),
    ] {
        assert_refused(table, &[LINE], message);
    }
    assert_refused(CLEAN, &["y = a*$3"], "no column \"$3\"");
}

#[test]
fn no_damage_to_a_table_makes_the_reader_panic() {
    let pieces = [
        ",",
        ";",
        "\t",
        " ",
        "\n",
        "\r",
        "\"",
        "#",
        "%",
        "\0",
        "é",
        "-",
        ":",
        "/",
        "1",
        "e9",
        "x",
        "y",
        "NA",
        "2024-01-31",
        "Total",
    ];
    let (mut rng, mut codes) = (StdRng::seed_from_u64(2), [0; 3]);
    for _ in 0..400 {
        let mut table = [CLEAN, &CLEAN[4..], "\"x\" \"y\"\n\"1\" 0 7\n\"2\" 1 5\n\"3\" 2 4\n"]
            .choose(&mut rng)
            .unwrap()
            .as_bytes()
            .to_vec();
        for _ in 0..rng.random_range(1..5) {
            let at = rng.random_range(0..table.len());
            table.splice(at..at + rng.random_range(0..2), pieces.choose(&mut rng).unwrap().bytes());
        }
        let run = ncg(&table, &[[LINE, "$2 = a*$1", "y = a[x]"].choose(&mut rng).unwrap()]);
        assert!(run.code < 3, "{:?}: {}", String::from_utf8_lossy(&table), run.err);
        codes[run.code as usize] += 1;
    }
    assert!(codes[0] > 20 && codes[2] > 20, "{codes:?}");
}

#[test]
fn groups_tests_and_errors_by_expression() {
    let formula = "y = A[batch]*exp(-k*t); half := log(2)/k; twice := 2*A[batch]";
    let fit = json(GROUPS, &[formula, "--start", "A=8,k=atan2(1,2)", "--upper", "A=100,A[blue]=5"]);
    assert!(
        value(&fit, "A[blue]", "value") == 5.0
            && value(&fit, "A[red]", "value") > 9.0
            && fit["rows_dropped"] == 1
    );
    assert_eq!(
        [0, 1, 2].map(|k| fit["derived"][k]["name"].as_str().unwrap()),
        ["half", "twice[red]", "twice[blue]"]
    );

    let fit =
        json(GROUPS, &["y = c", "--where", "batch == \"red\" and t > 0", "--sigma", "sqrt(t)"]);
    assert_close(
        &[field(&fit, "value"), field(&fit, "std_error")].concat(),
        &[6.2 / 1.5, 1.5f64.sqrt().recip()],
        1e-12,
    );
    let fit = json("u,v\n1,4\n3,\n", &["u = c; v = c", "--sigma", "u=1", "--sigma", "v=v/8"]);
    assert_close(
        &[field(&fit, "value")[0], fit["rows_used"].as_f64().unwrap()],
        &[20.0 / 6.0, 3.0],
        1e-12,
    );
    assert_eq!(
        json("d,y\n2024-01-05,1\n2024-02-05,2\n", &["y = c", "--where", "d > '2024-01-31'"])["rows_used"],
        1
    );

    assert_refused("u,v\n1,4\n", &["u = c; v = c", "--sigma", "u=1"], "\"v\" has no σ");
    assert!(
        ncg(GROUPS.replace("red,1", "Red,1"), &[formula]).err.contains("both \"red\" and \"Red\"")
    );
    assert_refused("x,y\n1,\n2,\n", &[LINE], "the column \"y\" is empty");
    assert_refused(GROUPS, &["y = c", "--where", "t > 9"], "no row passes");
    assert_refused(GROUPS, &["y = c", "--where", "t + 1"], "must be a test");
    assert_refused(GROUPS, &["y = c", "--where", "t > 2024-01-31"], "put a date in quotes");
    assert_refused("x,y\n1,1\n2,-1\n", &[LINE, "--loss", "poisson"], "line 3: the count is -1");
    assert_refused(CLEAN, &[LINE, "--loss", "poisson", "--sigma", "1"], "takes no --sigma");
}

#[test]
fn files_for_the_model_the_predictions_and_the_rows() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    std::fs::write(path("model"), "# by batch\r\ny = A[batch]\r\n  * exp(-k*t)\r\n").unwrap();
    std::fs::write(path("new"), "t,batch\n0,blue\n").unwrap();
    let model = format!("@{}", path("model"));
    let fit = json(GROUPS, &[&model, "--predict", &path("new"), "--output", &path("rows.csv")]);
    let predicted = ["value", "std_error"].map(|key| fit["predictions"][0][key].as_f64().unwrap());
    assert_close(&predicted, &["value", "std_error"].map(|key| value(&fit, "A[blue]", key)), 1e-12);

    let rows: Vec<Vec<String>> = std::fs::read_to_string(path("rows.csv"))
        .unwrap()
        .lines()
        .map(|line| line.split(',').map(str::to_owned).collect())
        .collect();
    assert_eq!(rows[0], ["batch", "t", "y", "note", "fitted", "residual"]);
    assert_eq!(
        rows[1..].iter().map(|row| &row[3]).collect::<Vec<_>>(),
        ["'=1+1", "", "'-x", "'@a", "b", "-2"]
    );
    assert_close(
        &[rows[1..].iter().map(|row| row[5].parse::<f64>().unwrap().powi(2)).sum()],
        &[fit["rss"].as_f64().unwrap()],
        1e-12,
    );
    assert_refused(GROUPS, &[&model, "--output", &path("model")], "would overwrite the model");
}

#[test]
fn plots_have_round_ticks_at_any_scale_and_a_legend_for_the_groups() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.svg");
    let texts = |table: &str, arguments: &[&str]| {
        assert_eq!(ncg(table, &[arguments, &["--plot", path.to_str().unwrap()]].concat()).code, 0);
        std::fs::read_to_string(&path)
            .unwrap()
            .lines()
            .filter(|line| !line.starts_with('<'))
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let has = |texts: Vec<String>, wanted: &[&str]| {
        assert!(wanted.iter().all(|it| texts.iter().any(|text| text.starts_with(it))), "{texts:?}")
    };
    has(
        texts("x,y\n1,1.1e-19\n2,1.9e-19\n3,3.1e-19\n4,4e-19\n", &["y = a*x"]),
        &["2e-19", "3e-19", "a = 1.00"],
    );
    has(
        texts(
            "x,y\n0.01,0.1\n0.1,0.9\n1,5\n10,9\n100,10\n",
            &["y = v*x/(k + x)", "--sigma", "0.1"],
        ),
        &["0.01", "100", "(data − fit) / σ"],
    );
    has(texts(GROUPS, &["y = A[batch]*exp(-k*t)"]), &["red", "blue", "A[blue] = "]);
}
