//! Thousands of evaluations, beside Burn's L-BFGS and a dense self-scaled Broyden method.

mod dense_peer;
mod problems;
mod runs;

use anyhow::Result;
use burn::module::Module;
use burn::tensor::{DType, Device};
use burn_ncg::{ConjugateGradientConfig, LongMemory, Stop};

use crate::geometric_mean;
use crate::model::Setting;
use crate::support::chart::{self, Chart};
use problems::{LongProblem, PROBLEMS};
use runs::Run;

/// Starts of each problem, and of each that is too large for a dense matrix.
const SEEDS: u64 = 3;
const LARGE_SEEDS: u64 = 2;
const FIRST_LARGE: usize = 9;

/// A run that never reaches a loss is charged this multiple of its whole time.
const MISS_FACTOR: f64 = 5.0;

/// The figures of one start, by name. A name is the same for all problems.
type Figures = Vec<(&'static str, f64)>;

fn seconds_to(run: &Run, loss: f64) -> f64 {
    run.seconds_to(loss).unwrap_or(MISS_FACTOR * run.seconds())
}

/// Prints a line for each run, and returns their errors on fresh points.
fn print_runs<const N: usize>(
    label: &str,
    problem: &LongProblem,
    runs: [(&str, &Run); N],
) -> [f64; N] {
    runs.map(|(solver, run)| {
        let error = (problem.error)(&run.model);
        let losses =
            [500, 1000, runs::EVALUATIONS].map(|count| format!("{:10.1e}", run.after(count).1));
        let stop = run.stop.map(|stop| format!("{stop:?}")).unwrap_or_default();
        println!(
            "{label:38}{solver:9}{}{error:10.1e}{:7}{:8.1}  {stop}",
            losses.concat(),
            run.curve.len(),
            run.seconds()
        );
        error
    })
}

fn beside_peers(label: &str, problem: &LongProblem) -> (Figures, [Run; 3]) {
    let (ours, dense, lbfgs) = (
        runs::ours(problem, ConjugateGradientConfig::new()),
        runs::dense(problem),
        runs::lbfgs(problem),
    );
    let errors =
        print_runs(label, problem, [("ours", &ours), ("dense", &dense), ("L-BFGS", &lbfgs)]);
    let time_over = |peer: &Run, loss: f64| seconds_to(&ours, loss) / seconds_to(peer, loss);
    let mut figures = vec![
        ("loss over the dense peer's", ours.loss() / dense.loss()),
        ("error over the dense peer's", errors[0] / errors[1]),
        ("time to its loss after 500, over its", time_over(&dense, dense.after(500).1)),
        ("time to its loss after 1,000, over its", time_over(&dense, dense.after(1000).1)),
        ("whole time over its", ours.seconds() / dense.seconds()),
        ("loss over L-BFGS's", ours.loss() / lbfgs.loss()),
        ("error over L-BFGS's", errors[0] / errors[2]),
        ("times as fast to L-BFGS's final loss", time_over(&lbfgs, lbfgs.loss()).recip()),
    ];
    if ours.stop == Some(Stop::PrecisionLimit) {
        figures.push((
            "at a precision limit: loss over the peers' least",
            ours.loss() / dense.loss().min(lbfgs.loss()),
        ));
    }
    if problem.has_collocation_points {
        let [error] = print_runs(label, problem, [("redrawn", &runs::redrawn(problem))]);
        figures.push(("error with redrawn points over that with fixed", error / errors[0]));
    }
    (figures, [ours, dense, lbfgs])
}

fn beside_short_memory(label: &str, problem: &LongProblem) -> Figures {
    let [ours, short] = [LongMemory::Auto, LongMemory::Never]
        .map(|mode| runs::ours(problem, ConjugateGradientConfig::new().with_long_memory(mode)));
    let errors = print_runs(label, problem, [("ours", &ours), ("Never", &short)]);
    let seconds = ours.seconds().min(short.seconds());
    vec![
        ("large: loss over Never's", ours.loss() / short.loss()),
        ("large: the same at equal time", ours.loss_at(seconds) / short.loss_at(seconds)),
        ("large: error over Never's", errors[0] / errors[1]),
        ("large: whole time over Never's", ours.seconds() / short.seconds()),
    ]
}

fn panel(title: &str, runs: &[Run; 3]) -> Chart {
    let names = ["burn-ncg", "dense self-scaled Broyden", "Burn's L-BFGS"];
    names.iter().zip(runs).fold(
        Chart::new(title, "seconds", "loss").log_y(),
        |chart, (name, run)| {
            chart.line(name, run.curve.iter().copied().take(runs::EVALUATIONS).step_by(10))
        },
    )
}

fn summarize<'a>(part: &str, starts: impl Iterator<Item = &'a Figures>) {
    let figures: Vec<_> = starts.flatten().collect();
    let mut names = Vec::new();
    for (name, _) in &figures {
        if !names.contains(name) {
            names.push(*name);
            let values = || figures.iter().filter(|it| it.0 == *name).map(|it| it.1);
            let (least, most) =
                (values().fold(f64::INFINITY, f64::min), values().fold(0.0, f64::max));
            println!(
                "{part}: {name}: {:.2e} (geometric mean of {}, from {least:.1e} to {most:.1e})",
                geometric_mean(values()),
                values().count()
            );
        }
    }
}

/// Each filter must occur in a row's type or name, or be `tuning`, `small` or `large`.
pub fn run(filters: &[String]) -> Result<()> {
    let device = Device::flex().autodiff();
    for dtype in [DType::F64, DType::F32] {
        let (mut starts, mut panels) = (Vec::new(), Vec::new());
        for (index, (name, build)) in PROBLEMS.into_iter().enumerate() {
            let (is_held_out, is_large) = (index % 3 == 2, index >= FIRST_LARGE);
            let tags = format!(
                "{} {name} {} {}",
                dtype.name(),
                if is_held_out { "" } else { "tuning" },
                if is_large { "large" } else { "small" }
            );
            if !filters.iter().all(|filter| tags.contains(filter)) {
                continue;
            }
            if starts.is_empty() {
                println!(
                    "{:47}{:>10}{:>10}{:>10}{:>10}{:>7}{:>8}",
                    dtype.name(),
                    "500",
                    "1000",
                    "loss",
                    "error",
                    "calls",
                    "seconds"
                );
            }
            let first = starts.len();
            for seed in 0..if is_large { LARGE_SEEDS } else { SEEDS } {
                let problem = build(&Setting { device: &device, dtype, seed });
                let (len, mark) = (problem.start.num_params(), if is_held_out { "*" } else { "" });
                let label = format!("{name}{mark}, {len}");
                let figures = if is_large {
                    beside_short_memory(&label, &problem)
                } else {
                    let (figures, runs) = beside_peers(&label, &problem);
                    panels.extend(
                        (is_held_out && seed == 0)
                            .then(|| panel(&format!("{name}, {len} parameters"), &runs)),
                    );
                    figures
                };
                starts.push((is_held_out, figures));
            }
            summarize(&format!("  {name}"), starts[first..].iter().map(|it| &it.1));
        }
        summarize(
            &format!("{}, held out (*)", dtype.name()),
            starts.iter().filter(|it| it.0).map(|it| &it.1),
        );
        summarize(&format!("{}, all", dtype.name()), starts.iter().map(|it| &it.1));
        if !panels.is_empty() {
            chart::save(format!("long-{}.svg", dtype.name()), &panels, panels.len())?;
        }
    }
    Ok(())
}
