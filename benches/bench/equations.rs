//! Fits of differential equations beside SciPy's `least_squares` over `odeint`, from the same starts.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use burn_ncg::Bounds;
use burn_ncg::fit::{FitConfig, Sigma};
use burn_ncg::model::{BoundModel, Data, Model};
use serde_json::{Value, json};

use crate::geometric_mean;
use crate::pipe::Pipe;
use crate::support::measurements::{column, with_noise};
use crate::support::span;

type Columns = Vec<(String, Vec<f64>)>;

struct Problem {
    /// As `equations_scipy.py` knows it, and the file's stem.
    name: &'static str,
    equations: &'static str,
    start: &'static [f64],
    /// For each observation.
    errors: &'static [f64],
    limits: [f64; 2],
}

const POSITIVE: [f64; 2] = [0.0, f64::INFINITY];

const PROBLEMS: [Problem; 5] = [
    Problem {
        name: "theoph",
        equations: "dG/dTime = -ka*G; dC/dTime = ka*G/V - ke*C; G(0) = Dose; C(0) = 0; conc = C",
        start: &[1.0, 1.0, 0.3],
        errors: &[1.0],
        limits: POSITIVE,
    },
    Problem {
        name: "alpha_pinene",
        equations: "dP/dtime = -(k1 + k2)*P; dD/dtime = k1*P; dA/dtime = k2*P - (k3 + k4)*A + k5*M; dY/dtime = k3*A
            dM/dtime = k4*A - k5*M; P(0) = 100; D(0) = 0; A(0) = 0; Y(0) = 0; M(0) = 0
            alpha_pinene = P; dipentene = D; allo_ocimene = A; pyronene = Y; dimer = M",
        start: &[1e-4; 5],
        errors: &[1.0; 5],
        limits: POSITIVE,
    },
    Problem {
        name: "lynx_hare",
        equations: "dhare/dyear = (a - b*lynx)*hare; dlynx/dyear = (-c + d*hare)*lynx; hare(1900) = h; lynx(1900) = l",
        start: &[0.55, 0.028, 0.84, 0.026, 30.0, 4.0],
        errors: &[1.0; 2],
        limits: POSITIVE,
    },
    Problem {
        name: "robertson",
        equations: "dA/dt = -k1*A + k2*B*C; dB/dt = k1*A - k2*B*C - k3*B^2; dC/dt = k3*B^2
            A(0) = 1; B(0) = 0; C(0) = 0; a = A; b = 3e4*B",
        start: &[0.4, 1e3, 3e8],
        errors: &[1.0; 2],
        limits: POSITIVE,
    },
    Problem {
        name: "stat5",
        equations: include_str!("../../examples/stat5/model.txt"),
        start: &[1_576.65, 0.269_825, 9_774.9, 0.163_679, 0.000_617_023, 1.0007e-4],
        errors: &[3.8526, 6.5915, 3.1527],
        limits: [1e-5, 1e5],
    },
];

impl Problem {
    fn bind(&self, columns: &Columns) -> Result<BoundModel> {
        let data = columns
            .iter()
            .fold(Data::new(), |data, (name, values)| data.with_numbers(name, values.clone()));
        let model = Model::parse(self.equations)?;
        Ok(if data.numbers("Subject").is_some() { model.with_runs("Subject") } else { model }
            .bind(&data)?)
    }

    /// Readings at these times, from `truth` and with some noise.
    fn simulate(
        &self,
        names: &[&str],
        times: Vec<f64>,
        truth: &[f64],
        noise: f64,
    ) -> Result<Columns> {
        let mut columns: Columns =
            names.iter().map(|name| ((*name).to_owned(), vec![0.0; times.len()])).collect();
        columns[0].1.clone_from(&times);
        let readings = with_noise(column(&self.bind(&columns)?.predict(truth)?), noise);
        columns[1..]
            .iter_mut()
            .zip(readings.chunks(times.len()))
            .for_each(|(column, values)| column.1 = values.to_vec());
        Ok(columns)
    }

    fn robertson(&self, readings: usize) -> Result<Columns> {
        let times = span(&[-4.0, 4.0], readings).iter().map(|power| 10f64.powf(*power)).collect();
        self.simulate(&["t", "a", "b"], times, &[0.04, 1e4, 3e7], 0.005)
    }

    fn read(&self) -> Result<Columns> {
        if self.name == "robertson" {
            return self.robertson(33);
        }
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("../shared/data/physics/{}.csv", self.name));
        let mut reader =
            csv::Reader::from_path(&path).with_context(|| format!("cannot read {path:?}"))?;
        let rows: Vec<Vec<f64>> = reader.deserialize().collect::<Result<_, _>>()?;
        let names = reader.headers()?.iter().enumerate();
        Ok(names
            .map(|(k, name)| (name.to_owned(), rows.iter().map(|row| row[k]).collect()))
            .collect())
    }

    /// The least of five times, with binding and error bars, and the sum of squares.
    fn time(&self, columns: &Columns, has_starts: bool) -> Result<[f64; 2]> {
        let once = |_| {
            let began = Instant::now();
            let model = self.bind(columns)?;
            let sigma =
                self.errors.iter().flat_map(|error| vec![*error; columns[0].1.len()]).collect();
            let config = FitConfig::new()
                .with_sigma(Sigma::Relative(sigma))
                .with_bounds(Bounds::all(self.limits[0]..=self.limits[1]));
            let starts = model.parameters().iter().zip(self.start).filter(|_| has_starts);
            let config =
                starts.fold(config, |config, (name, value)| config.with_start(name, *value));
            let fit = config.fit_model(&model)?;
            Ok([began.elapsed().as_secs_f64(), if fit.converged() { fit.rss } else { f64::NAN }])
        };
        let runs = (0..if has_starts { 5 } else { 1 }).map(once).collect::<Result<Vec<_>>>()?;
        runs.into_iter().min_by(|a, b| a[0].total_cmp(&b[0])).context("no run")
    }
}

/// Problems of the PEtab collection, to within 1% of their χ². One that SciPy never solves has no ratio.
fn published(filters: &[String], ratios: &mut Vec<f64>) -> Result<()> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data/petab");
    let cases = std::fs::read(folder.join("cases.json"))
        .with_context(|| format!("cannot read {folder:?}"))?;
    let mut scipy = Pipe::open("petab_scipy.py")?;
    for case in serde_json::from_slice::<Vec<Value>>(&cases)? {
        let name = case["file"].as_str().context("no file")?.trim_end_matches(".csv");
        if !filters.iter().all(|filter| name.contains(filter.as_str())) {
            continue;
        }
        let request = json!({"folder": folder, "ncg": env!("CARGO_BIN_EXE_ncg"), "case": case});
        let ((seconds, rss), (theirs, settings)): ((f64, Option<f64>), (Option<f64>, String)) =
            serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        let [rss, theirs] = [rss, theirs].map(|it| it.unwrap_or(f64::NAN));
        let goal = 1.01 * case["rss"].as_f64().context("no χ²")?;
        ratios.extend(Some(theirs / seconds).filter(|it| it.is_finite()));
        println!(
            "{name:14}{:9.2}{rss:14.7e}{:10.1}{:>14}{:15.1}  SciPy: {settings}",
            1e3 * seconds,
            1e3 * theirs,
            if rss <= goal { "" } else { "WE FAILED" },
            theirs / seconds
        );
    }
    Ok(())
}

const DRIVEN: Problem = Problem {
    name: "driven",
    equations: "dA/dt = g*u - k*A; dB/dt = k*A - e*B^2; A(0) = 0; B(0) = 0; y = B",
    start: &[1.0, 1.0, 1.0],
    errors: &[1.0],
    limits: POSITIVE,
};

/// A noisy input, which has a corner at every row.
fn driven(rows: usize) -> Result<Columns> {
    let times = span(&[0.0, 100.0], rows);
    let wave: Vec<f64> = times.iter().map(|time| 2.0 + (time / 3.0).sin()).collect();
    let mut columns: Columns = vec![
        ("t".into(), times),
        ("u".into(), with_noise(column(&wave), 0.1)),
        ("y".into(), vec![0.0; rows]),
    ];
    columns[2].1 = with_noise(column(&DRIVEN.bind(&columns)?.predict(&[2.0, 0.5, 0.3])?), 0.05);
    Ok(columns)
}

pub fn run(filters: &[String]) -> Result<()> {
    let (mut scipy, mut ratios) = (Pipe::open("equations_scipy.py")?, Vec::new());
    println!(
        "{:14}{:>9}{:>14}{:>10}{:>14}{:>15}{:>14}{:>14}",
        "", "ms", "RSS", "SciPy ms", "RSS", "times as fast", "no starts ms", "RSS"
    );
    for problem in
        PROBLEMS.iter().filter(|it| filters.iter().all(|filter| it.name.contains(filter.as_str())))
    {
        let columns = problem.read()?;
        let ([seconds, rss], [searched, found]) =
            (problem.time(&columns, true)?, problem.time(&columns, false)?);
        let limits = problem.limits.map(|limit| limit.min(f64::MAX));
        let request = json!({"name": problem.name, "columns": columns, "start": problem.start, "limits": limits, "rss": if rss.is_nan() { 0.0 } else { rss }});
        let (theirs, their_rss, settings): (f64, f64, String) =
            serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        ratios.push(theirs / seconds);
        println!(
            "{:14}{:9.2}{rss:14.7e}{:10.1}{their_rss:14.7e}{:15.1}{:14.0}{found:14.7e}  SciPy: {settings}",
            problem.name,
            1e3 * seconds,
            1e3 * theirs,
            theirs / seconds,
            1e3 * searched
        );
    }
    published(filters, &mut ratios)?;
    println!("geometric mean: {:.1} times as fast\n", geometric_mean(ratios));

    let times = [1000, 10_000, 100_000].map(|rows| Ok(1e3 * DRIVEN.time(&driven(rows)?, true)?[0]));
    println!(
        "an input of 1e3, 1e4 and 1e5 rows: {:.1?} ms",
        times.into_iter().collect::<Result<Vec<_>>>()?
    );
    let [_, _, cycles, stiff, _] = &PROBLEMS;
    let of_cycles = |readings| {
        cycles.simulate(
            &["year", "hare", "lynx"],
            span(&[1900.0, 1920.0], readings),
            &[0.5, 0.025, 0.9, 0.027, 35.0, 4.0],
            3.0,
        )
    };
    for (problem, columns) in [
        (cycles, &of_cycles as &dyn Fn(usize) -> Result<Columns>),
        (stiff, &|readings| stiff.robertson(readings)),
    ] {
        let times =
            [30, 300, 3000].map(|readings| Ok(1e3 * problem.time(&columns(readings)?, true)?[0]));
        println!(
            "{} with 30, 300 and 3,000 times: {:.2?} ms",
            problem.name,
            times.into_iter().collect::<Result<Vec<_>>>()?
        );
    }
    Ok(())
}
