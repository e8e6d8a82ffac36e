//! The benchmarks of networks with jets. They are a program of their own, since they run on the allocator
//! of the examples. `docs/benchmarks.md` has their methods and results.
//!
//! `cargo bench --bench networks -- coverage|exact|jax [FIRST..END] [NAME...]`, with the seeds and the problems to run.

mod coverage;
mod exact;
mod inverse;
mod jax;
#[path = "../bench/pipe.rs"]
mod pipe;
#[path = "../bench/statistics.rs"]
mod statistics;
#[path = "../../examples/support/mod.rs"]
mod support;

use std::ops::Range;

use anyhow::{Result, bail};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The defaults were tuned on seeds below this.
const HELD_OUT: u64 = 2000;

fn range(text: &str) -> Option<Range<u64>> {
    let (first, end) = text.split_once("..")?;
    Some(first.parse().ok()?..end.parse().ok()?)
}

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let part = arguments.next().unwrap_or_default();
    let (ranges, names): (Vec<String>, Vec<String>) = arguments.partition(|it| range(it).is_some());
    let seeds =
        |count: u64| ranges.iter().find_map(|it| range(it)).unwrap_or(HELD_OUT..HELD_OUT + count);
    let is_chosen = |name: &str| names.is_empty() || names.iter().any(|it| name.starts_with(it));
    match part.as_str() {
        "coverage" => coverage::run(seeds(100), &is_chosen),
        "exact" => exact::run(seeds(2), &is_chosen),
        "jax" => jax::run(),
        other => bail!("there is no benchmark {other:?}; there are coverage, exact and jax"),
    }
}
