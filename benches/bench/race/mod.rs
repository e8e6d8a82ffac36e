//! The default method on problems drawn from seeded families: beside Burn's L-BFGS, beside its own
//! `LongMemory::Never` (the word `memory`), or to its end (`endings`).

mod draw;
mod endings;
mod families;
mod heat;

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use burn::module::Module;
use burn::tensor::{DType, Device};

use crate::model::Setting;
use crate::{geometric_mean, median};
use draw::{Draw, Problem};
use endings::Ending;
use families::{FAMILIES, Family};
use heat::Heat;

/// The defaults may be tuned on the first seeds alone. The docs quote the second.
const TUNING_SEEDS: Range<u64> = 0..30;
const FRESH_SEEDS: Range<u64> = 1000..1030;

/// The long runs of `memory` and `endings` take this many of them.
const LONG_SEEDS: u64 = 10;

/// A problem is among the larger ones from this many parameters on.
const LARGER: usize = 10_000;

struct Row {
    family: &'static Family,
    size: usize,
    heat: Heat,
}

impl Row {
    fn speed(&self) -> f64 {
        self.heat.peer.seconds / self.heat.ours.seconds
    }

    fn evaluations(&self) -> f64 {
        self.heat.ours.evaluations / self.heat.peer.evaluations
    }
}

/// The geometric mean of the least tenth of `values`.
fn least_tenth(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    geometric_mean(values[..values.len().div_ceil(10)].iter().copied())
}

fn summarize(name: &str, rows: &[Row], includes: impl Fn(&Row) -> bool) {
    let rows = || rows.iter().filter(|row| includes(row));
    if rows().count() == 0 {
        return;
    }
    let (speeds, counts) = (|| rows().map(Row::speed), || rows().map(Row::evaluations));
    let figures = [
        geometric_mean(speeds()),
        median(speeds()),
        least_tenth(speeds()),
        geometric_mean(counts()),
        median(counts()),
        least_tenth(counts().map(f64::recip)).recip(),
        geometric_mean(rows().map(|row| row.heat.nearly)),
    ];
    let figures = figures.map(|figure| format!("{figure:8.2}")).concat();
    let missed = rows().filter(|row| row.heat.has_missed).count();
    println!("{name:20}{:6}{figures}{missed:8}", rows().count());
}

type Entrant = (&'static Family, u64, Problem);

fn describe((family, seed, problem): &Entrant) -> String {
    format!("{:19}{seed:5} {:56}{:8}", family.name, problem.label, problem.start.num_params())
}

fn race(entrants: impl Iterator<Item = Entrant>, run: impl Fn(&Problem) -> Heat) {
    println!("{:89}{:>24}{:>24}{:>8}", "", "ours: evals, ms, MB", "the peer's", "speed");
    let row = |entrant: Entrant| {
        let row =
            Row { family: entrant.0, size: entrant.2.start.num_params(), heat: run(&entrant.2) };
        let marks = [row.heat.ours, row.heat.peer].map(|mark| {
            format!("{:7}{:9.1}{:8.2}", mark.evaluations, 1e3 * mark.seconds, mark.megabytes)
        });
        let remark = match () {
            () if row.heat.has_missed => "  MISSED",
            () if row.speed() < 1.0 => "  LOSS",
            () => "",
        };
        println!("{}{}{:8.2}{remark}", describe(&entrant), marks.concat(), row.speed());
        row
    };
    let rows: Vec<Row> = entrants.map(row).collect();
    println!("\n{:26}{:>24}{:>24}", "", "times as fast", "evaluations over its");
    let columns = ["mean", "median", "worst", "mean", "median", "worst", "to 1%", "missed"];
    println!("{:20}{:>6}{}", "", "draws", columns.map(|name| format!("{name:>8}")).concat());
    for family in &FAMILIES {
        summarize(family.name, &rows, |row| row.family.name == family.name);
    }
    summarize("small networks", &rows, |row| row.family.is_network && row.size < LARGER);
    summarize("larger problems", &rows, |row| row.size >= LARGER);
    summarize("all", &rows, |_| true);
}

fn endings(entrants: impl Iterator<Item = Entrant>, dtype: DType) {
    let ending = |entrant: Entrant| {
        let ending = Ending::run(&entrant.2, dtype);
        let Ending { report, idle } = &ending;
        println!(
            "{}{:7} evaluations,{idle:6} after the last gain, {:.6e}, {:?}{}",
            describe(&entrant),
            report.evaluations,
            report.loss,
            report.stop,
            if ending.is_too_late() { "  LATE" } else { "" }
        );
        ending
    };
    let mut endings: Vec<Ending> = entrants.map(ending).collect();
    let (all, late) = (endings.len(), endings.iter().filter(|it| it.is_too_late()).count());
    endings.retain(|it| it.report.converged() || it.report.stop.failed());
    println!(
        "\n{late} of {all} runs went on for too long, and {} ended by themselves",
        endings.len()
    );
    if let Some(most) = endings.iter().map(|it| it.idle).max() {
        let median = median(endings.iter().map(|it| it.idle as f64));
        println!(
            "those spent a median of {median} evaluations after their last gain, and at most {most}"
        );
    }
}

/// Besides `memory` and `endings`, a word is a float type, `ndarray` in place of flex, `tuning` for
/// those seeds, a range of seeds such as `40..50`, or a part of a family's name.
pub fn run(words: &[String]) -> Result<()> {
    const KNOWN: [&str; 7] = ["memory", "endings", "f32", "f64", "flex", "ndarray", "tuning"];
    let has = |word: &str| words.iter().any(|it| it == word);
    let mut seeds = if has("tuning") { TUNING_SEEDS } else { FRESH_SEEDS };
    if has("memory") || has("endings") {
        seeds.end = seeds.start + LONG_SEEDS;
    }
    let mut families: Vec<&'static Family> = FAMILIES.iter().collect();
    for word in words.iter().filter(|word| !KNOWN.contains(&word.as_str())) {
        match word.split_once("..") {
            Some((first, end)) => {
                let parse =
                    |seed: &str| seed.parse().with_context(|| format!("{seed:?} is no seed"));
                seeds = parse(first)?..parse(end)?;
            }
            None => families.retain(|family| family.name.contains(word)),
        }
        ensure!(!families.is_empty(), "no family is called {word:?}");
    }
    let device = &if has("ndarray") { Device::ndarray() } else { Device::flex() }.autodiff();
    for (dtype, other) in [(DType::F32, "f64"), (DType::F64, "f32")] {
        if has(other) && !has(dtype.name()) {
            continue;
        }
        println!("\n{}, seeds {seeds:?}", dtype.name());
        let entrants = families.iter().flat_map(|&family| {
            let draw = move |seed| (family.draw)(&mut Draw::new(Setting { device, dtype, seed }));
            seeds.clone().map(move |seed| (family, seed, draw(seed)))
        });
        match () {
            () if has("endings") => endings(entrants, dtype),
            () if has("memory") => race(entrants, |it| Heat::beside_short_memory(it, dtype)),
            () => race(entrants, |it| Heat::beside_lbfgs(it, dtype)),
        }
    }
    Ok(())
}
