//! What the examples, tests and benchmarks share. Each uses only a part.
#![allow(dead_code, unused_imports)]

pub mod datasets;
#[cfg(feature = "dynamics")]
pub mod equations;
#[path = "../../src/stored/file.rs"]
mod file;
pub mod functions;
#[cfg(feature = "table")]
pub mod measurements;
pub mod network;
pub mod peer;
#[path = "../../src/plot/mod.rs"]
pub mod plot;
pub mod point;
#[cfg(feature = "wgpu")]
pub mod tally;

use std::path::Path;

use anyhow::{Context, Result};

/// Writes a plot, and says where.
pub fn save(path: &Path, svg: &str) -> Result<()> {
    file::write_whole(path, svg.as_bytes()).with_context(|| format!("cannot write {path:?}"))?;
    println!("plot written to {path:?}");
    Ok(())
}

/// `count` evenly spaced numbers over the range of `values`.
pub fn span(values: &[f64], count: usize) -> Vec<f64> {
    let (least, most) =
        values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), value| {
            (least.min(*value), most.max(*value))
        });
    (0..count).map(|index| least + (most - least) * index as f64 / (count - 1) as f64).collect()
}
