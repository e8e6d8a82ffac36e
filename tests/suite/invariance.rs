//! What must not change a fit. Each seed draws a model, a table and a few features, changes something
//! that does not matter, and compares the values, the errors and the warnings.
//!
//! `INVARIANCE_SEEDS=0..5000` runs other seeds.

use std::collections::BTreeMap;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::{Poisson, StandardNormal};
use serde_json::Value;

use crate::command::ncg;
use crate::command_tables::{cells, workbook};
use crate::common::seeds;

/// Ways to write `y = a exp(−k x) + c`.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Closed,
    Equation,
    Integral,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Feature {
    Groups,
    Dose,
    SecondObservation,
    Gaps,
    Derived,
    Starts,
    Bound,
    Fixed,
    Prior,
    Filter,
    Profile,
    Compare,
    Member,
    // At most one of these describes the noise,
    KnownSigma,
    RelativeSigma,
    EstimatedSigma,
    SigmaByGroup,
    FittedSigma,
    ErrorsInX,
    Counts,
    // and at most one of these is the loss.
    Huber,
    Cauchy,
}

use Feature::*;

const FEATURES: [Feature; 22] = [
    Groups,
    Dose,
    SecondObservation,
    Gaps,
    Derived,
    Starts,
    Bound,
    Fixed,
    Prior,
    Filter,
    Profile,
    Compare,
    KnownSigma,
    RelativeSigma,
    EstimatedSigma,
    FittedSigma,
    ErrorsInX,
    Counts,
    Huber,
    Cauchy,
    Member,
    SigmaByGroup,
];
const NOISES: [Feature; 7] =
    [KnownSigma, RelativeSigma, EstimatedSigma, SigmaByGroup, FittedSigma, ErrorsInX, Counts];

/// The time and the amount of the dose, the value that `c` is fixed at, and the prior of `c`.
const DOSE: [f64; 2] = [3.1, 40.0];
const FIXED: f64 = 21.0;
const PRIOR: [f64; 2] = [19.0, 1.5];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Layout {
    Text,
    Workbook,
    Transposed,
    TwoFiles,
    /// In these two, each group is a table of its own.
    Sheets,
    SideBySide,
}

#[derive(Clone, Copy, Debug)]
struct Row {
    group: usize,
    x: f64,
    y: f64,
    z: f64,
    sigma: f64,
    amount: f64,
}

#[derive(Clone, Debug)]
struct Case {
    form: Form,
    features: Vec<Feature>,
    rows: Vec<Row>,
    labels: [&'static str; 2],
    columns: Vec<&'static str>,
    x_unit: f64,
    y_unit: f64,
    flags: Vec<String>,
    /// Whether a fixed value is a number in the formula, and a prior a reading.
    is_written_out: bool,
    layout: Layout,
    definition: &'static str,
}

impl Case {
    fn draw(rng: &mut StdRng) -> Self {
        let count = rng.random_range(2..=3);
        let mut features: Vec<Feature> = FEATURES.sample(rng, count).copied().collect();
        if !features.contains(&Groups)
            && features.iter().any(|it| [Member, SigmaByGroup].contains(it))
        {
            features.push(Groups);
        }
        let form =
            *[Form::Closed, Form::Closed, Form::Equation, Form::Integral].choose(rng).unwrap();
        let columns = vec!["g", "x", "y", "z", "s", "amt", "known"];
        let (rows, flags, labels) = (Vec::new(), Vec::new(), ["one", "two"]);
        let mut case = Self {
            form,
            features,
            rows,
            labels,
            columns,
            x_unit: 1.0,
            y_unit: 1.0,
            flags,
            is_written_out: false,
            layout: Layout::Text,
            definition: "",
        };
        if !case.is_valid() {
            return Self::draw(rng);
        }
        let (k, count) = (rng.random_range(0.3..0.7), rng.random_range(14..30));
        for group in 0..=usize::from(case.has(Groups)) {
            let a = rng.random_range(60.0..140.0);
            for index in 0..count {
                let x = 10.0 * (f64::from(index) + rng.random_range(0.1..0.9)) / f64::from(count);
                let dose = if case.has(Dose) && x > DOSE[0] {
                    DOSE[1] * (-k * (x - DOSE[0])).exp()
                } else {
                    0.0
                };
                let (sigma, decay) = (rng.random_range(0.7..1.4), (-k * x).exp());
                let [y, z] = [a * decay + dose + 20.0, 50.0 * decay + 10.0].map(|mean| match () {
                    _ if case.has(Gaps) && rng.random_bool(0.15) => f64::NAN,
                    _ if case.has(Counts) => rng.sample(Poisson::new(mean).unwrap()),
                    _ => mean + sigma * rng.sample::<f64, _>(StandardNormal),
                });
                case.rows.push(Row { group, x, y, z, sigma, amount: f64::NAN });
            }
            if case.has(Dose) {
                case.rows.push(Row {
                    group,
                    x: DOSE[0],
                    y: f64::NAN,
                    z: f64::NAN,
                    sigma: f64::NAN,
                    amount: DOSE[1],
                });
            }
        }
        case.rows.sort_by(|a, b| a.group.cmp(&b.group).then(a.x.total_cmp(&b.x)));
        case
    }

    fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    fn any(&self, features: &[Feature]) -> bool {
        features.iter().any(|it| self.has(*it))
    }

    /// Leaves out what the command refuses, or what contradicts itself.
    fn is_valid(&self) -> bool {
        let at_most_one =
            |features: &[Feature]| features.iter().filter(|it| self.has(**it)).count() <= 1;
        at_most_one(&NOISES)
            && at_most_one(&[Huber, Cauchy, Counts])
            && at_most_one(&[Fixed, Prior, Bound])
            && !(self.has(ErrorsInX)
                && (self.form == Form::Equation || self.any(&[SecondObservation, Dose])))
    }

    fn formula(&self, offset: &str) -> String {
        let a = if self.has(Groups) { "a[g]" } else { "a" };
        let [time, amount] = [DOSE[0] * self.x_unit, DOSE[1] * self.y_unit];
        let dose = if self.has(Dose) {
            format!(" + where(x > {time:e}, {amount:e}*exp(-k*(x - {time:e})), 0)")
        } else {
            String::new()
        };
        let mut text = match self.form {
            Form::Closed => format!("y = {a}*exp(-k*x){dose} + {offset}"),
            Form::Integral => {
                format!("y = {a} - integral({a}*k*exp(-k*u), u, 0, x){dose} + {offset}")
            }
            Form::Equation => format!(
                "A(0) = {a}; dA/dx = -k*A; y = A + {offset}{}",
                if self.has(Dose) { "; A += amt" } else { "" }
            ),
        };
        for (is_wanted, statement) in [
            (self.has(SecondObservation), "; z = b*exp(-k*x) + d"),
            (self.has(Derived), "; half := log(2)/k"),
            (self.has(Prior) && self.is_written_out, "; known = c"),
        ] {
            text += if is_wanted { statement } else { "" };
        }
        if self.has(Member) && self.has(Groups) {
            text += &format!("; ratio := a[{:?}]/a[{:?}]", self.labels[0], self.labels[1]);
        }
        text + self.definition
    }

    fn table(&self) -> String {
        let cell = |index: usize, row: &Row, column: &str| {
            let value = match column {
                "g" => return self.labels[row.group].to_owned(),
                "x" => row.x * self.x_unit,
                "y" => row.y * self.y_unit,
                "z" => row.z * self.y_unit,
                "s" => row.sigma * self.y_unit,
                "amt" => row.amount * self.y_unit,
                _ => {
                    if index + 1 == self.rows.len() {
                        PRIOR[0] * self.y_unit
                    } else {
                        f64::NAN
                    }
                }
            };
            if value.is_nan() { String::new() } else { format!("{value:e}") }
        };
        let line = |(index, row)| {
            self.columns.iter().map(|it| cell(index, row, it)).collect::<Vec<_>>().join(",") + "\n"
        };
        self.columns.join(",") + "\n" + &self.rows.iter().enumerate().map(line).collect::<String>()
    }

    fn arguments(&self) -> Vec<String> {
        let (x, y) = (|value: f64| value * self.x_unit, |value: f64| value * self.y_unit);
        let offset =
            if self.has(Fixed) && self.is_written_out { y(FIXED).to_string() } else { "c".into() };
        let mut all = vec![self.formula(&offset), "--json".into()];
        for feature in &self.features {
            let flags = match feature {
                Groups if self.form == Form::Equation => "--by|g".into(),
                Starts => format!("--start|a={:e},k={:e}", y(90.0), 0.4 / self.x_unit),
                Bound => format!("--upper|c={:e}", y(20.0)),
                Fixed if !self.is_written_out => format!("--fix|c={:e}", y(FIXED)),
                Prior if self.is_written_out => format!("--sigma|known={:e}", y(PRIOR[1])),
                Prior => format!("--prior|c={:e}+-{:e}", y(PRIOR[0]), y(PRIOR[1])),
                Filter => {
                    format!("--where|x > {:e} and (x < {:e} or x > {:e})", x(0.5), x(2.5), x(4.0))
                }
                Profile => "--profile".into(),
                Compare => format!(
                    "--compare|{}",
                    self.formula(&offset)
                        .replace("k*", &format!("{:e}*", 0.5 / self.x_unit))
                        .replace("; half := log(2)/k", "")
                ),
                KnownSigma => "--sigma|s".into(),
                RelativeSigma => "--sigma|s|--relative-sigma".into(),
                EstimatedSigma => "--sigma|fit".into(),
                SigmaByGroup => "--sigma|fit[g]".into(),
                FittedSigma => format!("--sigma|{:e} + 0.005*fitted", y(0.8)),
                ErrorsInX => format!("--sigma|y=s|--sigma|x={:e}", x(0.01)),
                Counts => "--loss|poisson".into(),
                Huber => "--loss|huber".into(),
                Cauchy => "--loss|cauchy".into(),
                _ => continue,
            };
            all.extend(flags.split('|').map(String::from));
        }
        all.extend(self.flags.clone());
        all
    }

    fn with_flags(&self, flags: &[&str]) -> Self {
        Self { flags: flags.iter().map(|it| (*it).to_owned()).collect(), ..self.clone() }
    }

    fn without(&self, feature: Feature) -> Self {
        Self {
            features: self.features.iter().copied().filter(|it| *it != feature).collect(),
            ..self.clone()
        }
    }

    fn json(&self) -> Value {
        let (text, mut arguments) = (self.table(), self.arguments());
        let part = |keeps: &dyn Fn(&Row) -> bool| {
            Self { rows: self.rows.iter().copied().filter(keeps).collect(), ..self.clone() }.table()
        };
        let groups = [0, 1].map(|group| part(&|row| row.group == group));
        let mut group_by = |name: &str| {
            for it in &mut arguments {
                *it = if it == "g" { name.into() } else { it.replace("[g]", &format!("[{name}]")) };
            }
        };
        let (sheet, second) =
            (|text: &str| cells(&text.replace(',', ";")), tempfile::NamedTempFile::new().unwrap());
        let table: Vec<u8> = match self.layout {
            Layout::Text => text.into(),
            Layout::Workbook => workbook(&[("data", sheet(&text))], 0),
            Layout::Transposed => {
                arguments.push("--transpose".into());
                let line = |k: usize| {
                    text.lines()
                        .map(|it| it.split(',').nth(k).unwrap())
                        .collect::<Vec<_>>()
                        .join(",")
                        + "\n"
                };
                (0..self.columns.len()).map(line).collect::<String>().into()
            }
            Layout::TwoFiles => {
                std::fs::write(&second, part(&|row| row.x >= 5.0)).unwrap();
                arguments.insert(0, second.path().to_str().unwrap().into());
                part(&|row| row.x < 5.0).into()
            }
            Layout::Sheets => {
                group_by("sheet");
                workbook(&[0, 1].map(|k| (self.labels[k], sheet(&groups[k]))), 0)
            }
            Layout::SideBySide => {
                group_by("block");
                groups[0]
                    .lines()
                    .zip(groups[1].lines())
                    .map(|(a, b)| format!("{a},,{b}\n"))
                    .collect::<String>()
                    .into()
            }
        };
        let run = ncg(table, &arguments.iter().map(String::as_str).collect::<Vec<_>>());
        serde_json::from_str(&run.out).unwrap_or_else(|_| serde_json::json!({"parameters": [], "derived": [], "predictions": [], "warnings": [run.err]}))
    }

    /// Of one fit, in the first units and with the first labels.
    fn outcome_of(&self, fit: &Value) -> Outcome {
        let relabelled = |text: &str| {
            text.replace(&format!("[{}]", self.labels[0]), "[0]")
                .replace(&format!("[{}]", self.labels[1]), "[1]")
        };
        let mut numbers = BTreeMap::new();
        for it in ["parameters", "derived"]
            .iter()
            .flat_map(|list| fit[list].as_array().unwrap())
            .filter(|it| it["status"] != "fixed")
        {
            let name = relabelled(it["name"].as_str().unwrap());
            let unit = match &name[..] {
                "k" => self.x_unit.recip(),
                "half" => self.x_unit,
                "ratio" => 1.0,
                _ => self.y_unit,
            };
            let all = [
                &it["value"],
                &it["std_error"],
                &it["interval"][0],
                &it["interval"][1],
                &it["profile_interval"][0],
                &it["profile_interval"][1],
            ];
            numbers.insert(name, all.map(|it| it.as_f64().map(|it| it / unit)));
        }
        // Figures, the order of names, and the lines of dropped rows may differ.
        let words = |warning: &Value| {
            let text = relabelled(warning.as_str().unwrap());
            let mut words: Vec<String> = text
                .split([' ', ',', ':'])
                .filter(|it| !it.starts_with(|it: char| it.is_ascii_digit() || it == '-'))
                .map(String::from)
                .collect();
            words.sort();
            (!text.contains("missing value")).then(|| words.concat())
        };
        let warnings = fit["warnings"].as_array().unwrap().iter().filter_map(words).collect();
        Outcome {
            numbers,
            warnings,
            converged: fit["converged"] == true,
            f: fit["comparison"]["f"].as_f64(),
            said: fit["warnings"].to_string(),
        }
    }

    fn outcome(&self) -> Outcome {
        self.outcome_of(&self.json())
    }

    /// The predictions at the times and in the groups of these `rows`.
    fn predictions(&self, rows: &[Row]) -> Vec<[f64; 2]> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &file,
            Self { rows: rows.to_vec(), columns: vec!["g", "x"], ..self.clone() }.table(),
        )
        .unwrap();
        let fit = self.with_flags(&["--predict", file.path().to_str().unwrap()]).json();
        let own =
            fit["predictions"].as_array().unwrap().iter().filter(|it| it["observation"] == "y");
        own.map(|it| ["value", "std_error"].map(|key| it[key].as_f64().unwrap())).collect()
    }
}

#[derive(Debug)]
struct Outcome {
    /// The value, the error, the interval and the profile interval of each name.
    numbers: BTreeMap<String, [Option<f64>; 6]>,
    warnings: Vec<String>,
    converged: bool,
    f: Option<f64>,
    said: String,
}

/// All numbers must agree to a hundredth of an error.
fn compare(a: &Outcome, b: &Outcome) -> Result<(), String> {
    let agree = |a: Option<f64>, b: Option<f64>, unit: f64| {
        a.zip(b).map_or(a == b, |(a, b)| (a - b).abs() <= 0.01 * unit)
    };
    for (name, own) in &a.numbers {
        let other = b.numbers.get(name).ok_or(format!("no {name}: {}", b.said))?;
        if !own.iter().zip(other).all(|(a, b)| agree(*a, *b, own[1].unwrap_or(1e-3))) {
            return Err(format!("{name}: {own:?} against {other:?}"));
        }
    }
    let is_same = a.warnings == b.warnings
        && a.converged
        && b.converged
        && agree(a.f, b.f, 1.0 + a.f.unwrap_or(0.0));
    is_same.then_some(()).ok_or(format!(
        "{:?} against {:?}",
        (a.converged, a.f, &a.said),
        (b.converged, b.f, &b.said)
    ))
}

/// None if the change does not apply to the case.
fn check(change: &str, case: &Case, rng: &mut StdRng) -> Option<Result<(), String>> {
    let (mut first, mut other) = (case.clone(), case.clone());
    let is_robust = case.any(&[Huber, Cauchy]);
    match change {
        "rows" => other.rows.shuffle(rng),
        "columns" => other.columns.shuffle(rng),
        "x unit" => other.x_unit = 10f64.powf(rng.random_range(-6.0..6.0)),
        "y unit" if !case.has(Counts) => other.y_unit = 10f64.powf(rng.random_range(-6.0..6.0)),
        "labels" if case.has(Groups) => other.labels = ["Zürich", "10"],
        "workbook" => other.layout = Layout::Workbook,
        "transposed" => other.layout = Layout::Transposed,
        "files" => other.layout = Layout::TwoFiles,
        "sheets" if case.has(Groups) => other.layout = Layout::Sheets,
        "side by side" if case.has(Groups) => {
            (other.layout, other.labels) = (Layout::SideBySide, ["1", "2"])
        }
        "defined filter" if !case.has(Compare) => {
            first = case.with_flags(&["--where", "x/2 < 4.5"]);
            other = case.with_flags(&["--where", "halved < 4.5"]);
            other.definition = "; halved := x/2";
        }
        "each expression" if case.has(Groups) => {
            let by = |each: &str| {
                case.without(Groups).with_flags(&["--each", each]).json()["fits"][1].take()
            };
            return Some(compare(
                &case.outcome_of(&by("g")),
                &case.outcome_of(&by("g == \"two\"")),
            ));
        }
        "form" if case.form != Form::Closed => other.form = Form::Closed,
        "blanks" if case.has(Filter) => {
            other = case.without(Filter);
            let is_masked = |x: f64| x <= 0.5 || (2.5..=4.0).contains(&x);
            other
                .rows
                .iter_mut()
                .filter(|it| is_masked(it.x))
                .for_each(|it| (it.y, it.z) = (f64::NAN, f64::NAN));
        }
        "number" if case.has(Fixed) => other.is_written_out = true,
        "reading" if case.has(Prior) && case.has(KnownSigma) && !is_robust => {
            other.is_written_out = true
        }
        "wide prior" if !case.has(Prior) => other = case.with_flags(&["--prior", "a=0+-1e8"]),
        // A robust loss estimates σ from the median, and beside a prior it needs a σ for its scale.
        "huge scale"
            if !is_robust
                && !case.any(&[Counts, EstimatedSigma, SigmaByGroup])
                && (!case.has(Prior) || case.has(KnownSigma)) =>
        {
            other = case.with_flags(&["--loss", "huber", "--loss-scale", "1e8"])
        }
        "each" if case.has(Groups) => {
            first = case.without(Groups).with_flags(&["--each", "g"]);
            other = case.without(Groups);
            other.rows.retain(|it| it.group == 1);
            return Some(compare(&first.outcome_of(&first.json()["fits"][1]), &other.outcome()));
        }
        "predictions" => {
            let rows: Vec<Row> =
                case.rows.iter().copied().filter(|it| it.amount.is_nan()).collect();
            let (all, fit, one) =
                (case.predictions(&rows), case.outcome(), rng.random_range(0..rows.len()));
            let value = |name: &str| fit.numbers.get(name).map_or(FIXED, |it| it[0].unwrap());
            let (Row { x, group, .. }, k) = (rows[one], value("k"));
            let a = value(if case.has(Groups) { ["a[0]", "a[1]"][group] } else { "a" });
            let dose = if case.has(Dose) && x > DOSE[0] {
                DOSE[1] * (-k * (x - DOSE[0])).exp()
            } else {
                0.0
            };
            let (fitted, alone) =
                (a * (-k * x).exp() + dose + value("c"), case.predictions(&rows[one..=one])[0]);
            let holds = crate::common::is_close(&all[one], &alone, 1e-4)
                && (fitted / alone[0] - 1.0).abs() < 1e-6;
            return Some(
                holds.then_some(()).ok_or(format!("{:?}, {alone:?} and {fitted}", all[one])),
            );
        }
        _ => return None,
    }
    Some(compare(&first.outcome(), &other.outcome()))
}

#[test]
fn what_does_not_matter_changes_nothing() {
    let changes = [
        "rows",
        "columns",
        "x unit",
        "y unit",
        "labels",
        "workbook",
        "form",
        "blanks",
        "number",
        "reading",
        "wide prior",
        "huge scale",
        "each",
        "predictions",
        "transposed",
        "files",
        "sheets",
        "side by side",
        "defined filter",
        "each expression",
    ];
    let mut failures = Vec::new();
    for seed in seeds("INVARIANCE_SEEDS", 200) {
        let (change, rng) =
            (changes[seed as usize % changes.len()], &mut StdRng::seed_from_u64(seed));
        let (case, outcome) = loop {
            let case = Case::draw(rng);
            if let Some(outcome) = check(change, &case, rng) {
                break (case, outcome);
            }
        };
        failures.extend(outcome.err().map(|it| {
            format!("seed {seed}, {change}, {:?} with {:?}: {it}", case.form, case.features)
        }));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
