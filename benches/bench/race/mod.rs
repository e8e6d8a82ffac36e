//! The default method against Burn's L-BFGS, to the same loss.

mod heat;

use burn::module::Module;
use burn::tensor::{DType, Device};

use crate::larger::LARGER;
use crate::networks::{Entry, NETWORKS, Setting};
use crate::problems::{PROBLEMS, Problem};
use crate::{geometric_mean, median};
use heat::{Heat, Mark};

/// Starts of each small network, and of each larger problem.
const SEEDS: u64 = 15;
const LARGER_SEEDS: u64 = 3;

/// `Method::BealePowell` runs from the first few only, and on no larger problem, since it takes the longest by far.
const POWELL_SEEDS: u64 = 3;

/// A row is marked as a loss if it is slower, or needs more than this multiple of the peer's evaluations.
const TOLERATED_EVALUATIONS: f64 = 1.1;

#[derive(Clone, Copy, PartialEq)]
enum Group {
    Other,
    Network,
    Larger,
}

struct Entrant {
    name: &'static str,
    budget: usize,
    group: Group,
    is_held_out: bool,
    build: Box<dyn Fn(&Setting<'_>) -> Problem>,
}

/// The medians over the starts of one problem.
struct Row {
    group: Group,
    is_held_out: bool,
    speed: f64,
    evaluations: f64,
    nearly: f64,
}

fn entrants() -> impl Iterator<Item = Entrant> {
    let others = PROBLEMS.into_iter().map(|(name, budget, build)| Entrant {
        name,
        budget,
        group: Group::Other,
        is_held_out: false,
        build: Box::new(move |setting| build(setting.device, setting.dtype)),
    });
    let seeded = |entries: &'static [Entry], group| {
        entries.iter().enumerate().map(move |(index, &(name, budget, build))| Entrant {
            name,
            budget,
            group,
            is_held_out: index % 3 == 2,
            build: Box::new(build),
        })
    };
    others.chain(seeded(&NETWORKS, Group::Network)).chain(seeded(&LARGER, Group::Larger))
}

fn measured(mark: Option<Mark>, measure: fn(&Mark) -> f64) -> f64 {
    mark.as_ref().map_or(f64::INFINITY, measure)
}

/// Races one problem, and prints its line.
fn race(entrant: &Entrant, device: &Device, dtype: DType) -> Row {
    let (seeds, powell_seeds) = match entrant.group {
        Group::Other => (1, 1),
        Group::Network => (SEEDS, POWELL_SEEDS),
        Group::Larger => (LARGER_SEEDS, 0),
    };
    let mut size = 0;
    let heats: Vec<Heat> = (0..seeds)
        .map(|seed| {
            let problem = (entrant.build)(&Setting { device, dtype, seed });
            size = problem.start.num_params();
            Heat::run(&problem, entrant.budget, dtype, seeds > 1, seed < powell_seeds)
        })
        .collect();
    let [count, time]: [fn(&Mark) -> f64; 2] = [|mark| mark.evaluations, |mark| mark.seconds];
    let cell = |pick: &dyn Fn(&Heat) -> Option<Mark>| {
        let [evaluations, seconds, megabytes] = [count, time, |mark| mark.megabytes]
            .map(|measure| median(heats.iter().map(|heat| measured(pick(heat), measure))));
        if evaluations.is_finite() {
            format!("{evaluations:7}{:9.1}{megabytes:8.2}", 1e3 * seconds)
        } else {
            format!("{:>24}", "-")
        }
    };
    let over_peer = |heat: &Heat, mark, measure| measured(mark, measure) / heat.peer(measure);
    let row = Row {
        group: entrant.group,
        is_held_out: entrant.is_held_out,
        nearly: median(heats.iter().map(|heat| heat.nearly)),
        speed: median(heats.iter().map(|heat| over_peer(heat, Some(heat.charged), time))).recip(),
        evaluations: median(heats.iter().map(|heat| over_peer(heat, Some(heat.charged), count))),
    };
    let powell = match &heats[..powell_seeds as usize] {
        [] => String::new(),
        heats => {
            format!("{:.2}", median(heats.iter().map(|heat| over_peer(heat, heat.powell, count))))
        }
    };
    println!(
        "{:25}{size:8}{}{}{}{:8.2}{:8.2}{:8.2}{powell:>8}{:>8}{}",
        format!("{}{}", entrant.name, if entrant.is_held_out { "*" } else { "" }),
        cell(&|heat| heat.ours),
        cell(&|heat| heat.lbfgs[0]),
        cell(&|heat| heat.lbfgs[1]),
        row.speed,
        row.evaluations,
        row.nearly,
        format!("{}/{seeds}", heats.iter().filter(|heat| heat.ours.is_none()).count()),
        if row.speed < 1.0 || row.evaluations > TOLERATED_EVALUATIONS { "  LOSS" } else { "" }
    );
    row
}

fn summarize(setup: &str, rows: &[Row]) {
    type Part = (&'static str, fn(&Row) -> bool);
    let parts: [Part; 6] = [
        ("small networks, held out (*)", |row| row.group == Group::Network && row.is_held_out),
        ("all small networks", |row| row.group == Group::Network),
        ("larger problems, held out (*)", |row| row.group == Group::Larger && row.is_held_out),
        ("all larger problems", |row| row.group == Group::Larger),
        ("all held out (*)", |row| row.is_held_out),
        ("the whole race", |_| true),
    ];
    for (part, includes) in parts {
        let rows = || rows.iter().filter(|row| includes(row));
        if rows().count() > 0 {
            println!(
                "{setup}, {part}: {:.2} times as fast with {:.2} times the evaluations ({:.2} to 1%; geometric means of {}), {:.2} at worst",
                geometric_mean(rows().map(|row| row.speed)),
                geometric_mean(rows().map(|row| row.evaluations)),
                geometric_mean(rows().map(|row| row.nearly)),
                rows().count(),
                rows().map(|row| row.speed).fold(f64::INFINITY, f64::min),
            );
        }
    }
}

/// Each filter must occur in a row's backend, type or name, or be `tuning`, `network` or `larger`.
/// The larger problems run on flex alone.
pub fn run(filters: &[String]) {
    for (backend, device) in
        [("flex", Device::flex().autodiff()), ("ndarray", Device::ndarray().autodiff())]
    {
        for dtype in [DType::F32, DType::F64] {
            let setup = format!("{backend} {}", dtype.name());
            let is_chosen = |entrant: &Entrant| {
                let group = match entrant.group {
                    Group::Other => "",
                    Group::Network => "network",
                    Group::Larger => "larger",
                };
                let tuning = if entrant.is_held_out { "" } else { "tuning" };
                let tags = format!("{setup} {} {group} {tuning}", entrant.name);
                (backend == "flex" || entrant.group != Group::Larger)
                    && filters.iter().all(|filter| tags.contains(filter))
            };
            let chosen: Vec<Entrant> = entrants().filter(is_chosen).collect();
            if chosen.is_empty() {
                continue;
            }
            println!(
                "\n{setup:33}{:>24}{:>24}{:>24}{:>24}{:>8}",
                "burn-ncg", "L-BFGS 100", "L-BFGS 10", "over the better", "Powell"
            );
            let measures = format!("{:>7}{:>9}{:>8}", "evals", "ms", "MB").repeat(3);
            println!(
                "{:25}{:>8}{measures}{:>8}{:>8}{:>8}{:>8}{:>8}",
                "problem", "n", "speed", "evals", "to 1%", "evals", "missed"
            );
            let rows: Vec<Row> =
                chosen.iter().map(|entrant| race(entrant, &device, dtype)).collect();
            summarize(&setup, &rows);
        }
    }
}
