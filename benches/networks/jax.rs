//! A loss with jets and its gradient, beside the same compiled by JAX.

use std::time::Instant;

use anyhow::{Result, ensure};
use burn::tensor::{DType, Device};
use burn_ncg::jet::Derivatives;

use crate::pipe::Pipe;
use crate::statistics::median;
use crate::support::network::Network;
use crate::support::point::with_gradients;
use crate::support::rectangle::Rectangle;

/// The two sides take so many turns, of so many evaluations each.
const TURNS: usize = 9;
const ROUNDS: usize = 20;

pub fn run() -> Result<()> {
    ensure!(rayon::current_num_threads() == 1, "JAX gets one core: set RAYON_NUM_THREADS=1");
    let (mut peer, device) = (Pipe::open("jets_jax.py")?, Device::flex().autodiff());
    println!("{:24}{:>8}{:>10}{:>10}{:>16}", "", "points", "jets ms", "JAX ms", "times as long");
    for dtype in [DType::F64, DType::F32] {
        for (width, count) in [(20, 500), (20, 2000), (40, 500), (40, 2000)] {
            let widths = [2, width, width, width, 1];
            let model = Network::new(&widths, &device, dtype);
            let points = Rectangle::UNIT.scattered(count).cast(dtype);
            let request = format!("{} {count} {ROUNDS} 2 {width} {width} {width} 1", dtype.name());
            let (mut ours, mut theirs) = (Vec::new(), Vec::new());
            for _ in 0..TURNS {
                for _ in 0..ROUNDS {
                    let began = Instant::now();
                    let inputs = Derivatives::new().laplacian([0, 1]).at(points.clone());
                    let laplacian = model.forward_jet(inputs).laplacian([0, 1])?;
                    with_gradients(&model, laplacian.square().mean());
                    ours.push(began.elapsed().as_secs_f64());
                }
                theirs.extend(peer.numbers(&request, &[])?);
            }
            let [ours, theirs] = [ours, theirs].map(|times| 1e3 * median(times));
            let label = format!("{} {widths:?}", dtype.name());
            println!("{label:24}{count:8}{ours:10.2}{theirs:10.2}{:16.2}", ours / theirs);
        }
    }
    Ok(())
}
