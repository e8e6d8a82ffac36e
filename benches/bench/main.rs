//! The benchmarks. `docs/benchmarks.md` has their methods and results.
//!
//! `cargo bench --features cli -- race|long|jets|overhead|fit|starts|regression|many|equations|cutest [FILTER]`, and with the feature
//! `wgpu` also `device`.
// Burn has deprecated ndarray, which is still supported here.
#![allow(deprecated)]

mod by_hand;
mod constrained;
mod coverage;
mod cutest;
#[cfg(feature = "wgpu")]
mod device;
mod equations;
mod everyday;
mod fit;
mod heap;
#[path = "../../examples/heat_inverse/model.rs"]
mod heat;
#[path = "../../examples/heat_sink/model.rs"]
mod heat_sink;
mod jets;
mod kinetics;
mod long;
mod many;
mod model;
#[allow(dead_code)]
mod nist;
mod overhead;
mod peers;
mod pipe;
mod race;
mod regression;
mod starts;
mod statistics;
#[path = "../../examples/support/mod.rs"]
mod support;

use anyhow::{Result, bail};

use statistics::{geometric_mean, median};

type Part = (&'static str, fn() -> Result<()>);

/// Runs the part that the filters name, or all.
fn run_parts(filters: &[String], parts: &[Part]) -> Result<()> {
    let mut chosen = parts.iter().filter(|(name, _)| filters.iter().all(|filter| filter == name));
    chosen.try_for_each(|(_, run)| run())
}

fn main() -> Result<()> {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let filters = arguments.get(1..).unwrap_or_default();
    match arguments.first().map_or("race", String::as_str) {
        "race" => race::run(filters)?,
        "jets" => jets::run(filters)?,
        "long" => long::run(filters)?,
        "overhead" => overhead::run(filters),
        "fit" => fit::run(filters)?,
        "equations" => equations::run(filters)?,
        "starts" => starts::run(filters)?,
        "regression" => regression::run(filters)?,
        "many" => many::run(filters)?,
        "cutest" => cutest::run(filters)?,
        #[cfg(feature = "wgpu")]
        "device" => device::run(filters)?,
        #[cfg(feature = "wgpu")]
        "contest" => device::contest(filters)?,
        other => bail!(
            "there is no benchmark {other:?}; there are race, long, jets, overhead, fit, starts, regression, many, equations, cutest and, with the feature wgpu, device"
        ),
    }
    Ok(())
}
