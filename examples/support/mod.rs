//! What the examples, tests and benchmarks share. Each uses only a part.
#![allow(dead_code, unused_imports)]

pub mod chart;
pub mod datasets;
#[cfg(all(feature = "dynamics", feature = "table", feature = "plot"))]
pub mod equations;
pub mod functions;
pub mod grid;
#[cfg(feature = "table")]
pub mod measurements;
pub mod network;
pub mod peer;
pub mod point;
pub mod rectangle;
#[cfg(feature = "wgpu")]
pub mod tally;

/// `count` evenly spaced numbers over the range of `values`.
pub fn span(values: &[f64], count: usize) -> Vec<f64> {
    let (least, most) =
        values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), value| {
            (least.min(*value), most.max(*value))
        });
    (0..count).map(|index| least + (most - least) * index as f64 / (count - 1) as f64).collect()
}
