//! The benchmarks. `docs/benchmarks.md` has their methods and results.
//!
//! `cargo bench --features cli -- race|long|jets|overhead|fit|starts|regression|equations|cutest [FILTER]`, and with the feature
//! `wgpu` also `device`.
// Burn has deprecated ndarray, which is still supported here.
#![allow(deprecated)]

mod by_hand;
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
mod jets;
mod kinetics;
mod long;
mod model;
#[allow(dead_code)]
mod nist;
mod overhead;
mod peers;
mod pipe;
mod race;
mod regression;
mod starts;
#[path = "../../examples/support/mod.rs"]
mod support;

use anyhow::{Result, bail};

fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value.ln(), count + 1.0));
    f64::exp(sum / count)
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2].midpoint(values[(values.len() - 1) / 2])
}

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
        "cutest" => cutest::run(filters)?,
        #[cfg(feature = "wgpu")]
        "device" => device::run(filters)?,
        #[cfg(feature = "wgpu")]
        "contest" => device::contest(filters)?,
        other => bail!(
            "there is no benchmark {other:?}; there are race, long, jets, overhead, fit, starts, regression, equations, cutest and, with the feature wgpu, device"
        ),
    }
    Ok(())
}
