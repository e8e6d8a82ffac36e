//! The coverage of intervals, a plate of curves beside `curve_fit`, and errors in x beside `scipy.odr`.

use std::fmt::Write;
use std::time::Instant;

use anyhow::Result;
use burn_ncg::fit::FitConfig;
use burn_ncg::model::{Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;
use serde_json::json;

use crate::coverage::{CURVED, KINDS, QUANTITIES, curved_values, weak_peak};
use crate::pipe::Pipe;

const DRAWS: u64 = 1000;

const DOSES: i32 = 12;
const LOGISTIC: &str = "y = d + (a - d)/(1 + (x/c)**b)";
const LOGISTIC_START: [(&str, f64); 4] = [("d", 100.0), ("a", 5.0), ("c", 1.0), ("b", 1.0)];

const ODR_ROWS: u32 = 100_000;

fn coverage() -> Result<()> {
    // The checks of the intervals were tuned on the seeds before these.
    let seeds = 2 * DRAWS..3 * DRAWS;
    let cells = QUANTITIES.iter().chain(&["warned"]).map(|name| format!("{name:>10}"));
    println!(
        "{:16}{}   (% of {DRAWS} draws; * is outside 93 to 97)",
        "",
        cells.collect::<String>()
    );
    for (rows, kind) in [40, 12, 8].into_iter().flat_map(|rows| KINDS.map(|kind| (rows, kind))) {
        let shares = kind.coverage(seeds.clone(), rows)?;
        let mark = |share: f64| if (92.95..97.05).contains(&share) { ' ' } else { '*' };
        let cells =
            shares[..QUANTITIES.len()].iter().map(|share| format!("{share:9.1}{}", mark(*share)));
        println!(
            "{:16}{}{:9.1}",
            format!("{kind:?}, {rows}"),
            cells.collect::<String>(),
            shares[QUANTITIES.len()]
        );
    }
    for ((definition, _), shares) in CURVED.iter().zip(curved_values(seeds.clone())?) {
        println!("{definition} of a slope (plain, as the warnings advise, warned): {shares:.1?}");
    }
    let (shares, warned) = weak_peak(seeds)?;
    println!(
        "a weak peak of counts (plain, and as the warnings advise): {shares:.1?}, warned {warned:.1}"
    );
    Ok(())
}

fn plates() -> Result<()> {
    let (mut scipy, folder) = (Pipe::open("regression_scipy.py")?, tempfile::tempdir()?);
    println!(
        "\n{:>7}{:>15}{:>14}{:>14}{:>15}{:>22}",
        "curves",
        "from starts s",
        "no starts s",
        "curve_fit s",
        "times as fast",
        "worse fits: ours, its"
    );
    for curves in [96, 384, 1536, 6144] {
        let (mut rng, mut text) = (StdRng::seed_from_u64(curves), "well,x,y\n".to_owned());
        for well in 0..curves {
            let [a, d, b] = [0.0..10.0, 80.0..120.0, 0.7..2.0].map(|range| rng.random_range(range));
            let c = 10f64.powf(rng.random_range(-1.0..1.0));
            for x in (0..DOSES).map(|dose| 500.0 / 3f64.powi(dose)) {
                let noise = 3.0 * rng.sample::<f64, _>(StandardNormal);
                writeln!(
                    text,
                    "W{well},{x:.6},{:.4}",
                    d + (a - d) / (1.0 + (x / c).powf(b)) + noise
                )?;
            }
        }
        let path = folder.path().join("plate.csv");
        std::fs::write(&path, text)?;
        let request = json!({"ncg": env!("CARGO_BIN_EXE_ncg"), "file": path, "formula": LOGISTIC, "start": LOGISTIC_START, "rows": DOSES});
        // Each is the seconds, and the sum of squares of every curve.
        let [given, searched, theirs]: [(f64, Vec<f64>); 3] =
            serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        let worse = |a: &[f64], b: &[f64]| {
            a.iter().zip(b).filter(|(a, b)| **a > **b * (1.0 + 1e-6)).count()
        };
        println!(
            "{curves:7}{:15.3}{:14.3}{:14.3}{:9.2}{:6.2}{:16}{:6}",
            given.0,
            searched.0,
            theirs.0,
            theirs.0 / given.0,
            theirs.0 / searched.0,
            worse(&given.1, &theirs.1) + worse(&searched.1, &theirs.1),
            worse(&theirs.1, &searched.1)
        );
    }
    Ok(())
}

fn errors_in_x() -> Result<()> {
    let mut scipy = Pipe::open("regression_scipy.py")?;
    println!(
        "\n{:28}{:>9}{:>13}{:>15}   largest difference: values, errors",
        "", "ours s", "scipy.odr s", "times as fast"
    );
    let problems = [
        ("y = a + b*x", &[("a", 0.5), ("b", 1.5)][..], &[1.0, 2.0][..]),
        ("y = a*exp(-k*x) + c", &[("a", 7.0), ("k", 0.4), ("c", 0.5)], &[10.0, 0.3, 1.0]),
        ("y = a*exp(-((x-m)/w)**2)", &[("a", 8.0), ("m", 5.4), ("w", 2.5)], &[10.0, 5.0, 2.0]),
    ];
    for (formula, start, truth) in problems {
        let (model, mut rng) = (Model::parse(formula)?, StdRng::seed_from_u64(0));
        let x: Vec<f64> =
            (0..ODR_ROWS).map(|row| 10.0 * f64::from(row) / f64::from(ODR_ROWS)).collect();
        let exact = model
            .bind(&Data::new().with_numbers("x", x.clone()).with_numbers("y", x.clone()))?
            .predict(truth)?;
        let [x, y] = [x, exact].map(|it| {
            it.iter().map(|it| it + 0.1 * rng.sample::<f64, _>(StandardNormal)).collect::<Vec<_>>()
        });
        let data = Data::new().with_numbers("x", x.clone()).with_numbers("y", y.clone());
        let config = FitConfig::new().with_noise("x=0.1").with_noise("y=0.1");
        let config =
            start.iter().fold(config, |config, (name, value)| config.with_start(name, *value));
        let (mut seconds, mut estimates) = (f64::INFINITY, Vec::new());
        for _ in 0..3 {
            let began = Instant::now();
            estimates = config.fit_model(&model.bind(&data)?)?.parameters;
            seconds = seconds.min(began.elapsed().as_secs_f64());
        }
        let request = json!({"formula": formula, "start": start, "x": x, "y": y, "sigma": 0.1});
        let (theirs, values, errors): (f64, Vec<f64>, Vec<f64>) =
            serde_json::from_str(&scipy.ask(&request.to_string())?)?;
        let largest = |ours: Vec<f64>, theirs: &[f64]| {
            ours.iter().zip(theirs).map(|(a, b)| (a / b - 1.0).abs()).fold(0.0, f64::max)
        };
        println!(
            "{formula:28}{seconds:9.3}{theirs:13.3}{:15.2}{:22.0e}{:8.0e}",
            theirs / seconds,
            largest(estimates.iter().map(|it| it.value).collect(), &values),
            largest(
                estimates.iter().map(|it| it.std_error.unwrap_or(f64::INFINITY)).collect(),
                &errors
            )
        );
    }
    Ok(())
}

pub fn run(filters: &[String]) -> Result<()> {
    crate::run_parts(filters, &[("coverage", coverage), ("plates", plates), ("odr", errors_in_x)])
}
