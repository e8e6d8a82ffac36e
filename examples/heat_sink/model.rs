//! A square plate is heated evenly, and cooled through a short piece of its lower edge.
//!
//! Of all fluxes `q` with `∇·q = 1`, the real one makes `∫ |q|²/k` least, and that integral is the mean temperature
//! (Thomson's principle). So one minimization finds the flux and the design together, and no equation is solved.
//! The flux is `q₀ + curl ψ`, which has that divergence for any stream function `ψ`.

use burn::tensor::{DType, Device, Tensor};

use crate::support::grid::{differences, framed, neighbours};
use crate::support::point::tensor;

/// The conductivity of the plate, where that of the metal is 1.
const POOR: f64 = 0.01;

pub struct Plate {
    cells: usize,
    /// `q₀` along x and y, on the faces of the cells. Rows go along y.
    known_flux: [Tensor<2>; 2],
}

impl Plate {
    /// The sink is the middle `sink` cells of the edge.
    pub fn new(cells: usize, sink: usize, device: &Device) -> Self {
        let (size, first) = (cells as f64, (cells - sink) / 2);
        let drained =
            |column: usize| (column.clamp(first, first + sink) - first) as f64 / sink as f64;
        let across = |_, column: usize| column as f64 / size - drained(column);
        let up = |row: usize, column| (row as f64 - size) * (drained(column + 1) - drained(column));
        let table = |[rows, columns]: [usize; 2], of: &dyn Fn(usize, usize) -> f64| {
            let values: Vec<f64> =
                (0..rows * columns).map(|at| of(at / columns, at % columns)).collect();
            tensor(&values, device, DType::F64).reshape([rows, columns])
        };
        Self {
            cells,
            known_flux: [table([cells, cells + 1], &across), table([cells + 1, cells], &up)],
        }
    }

    /// `metal` is its share of each cell, and `stream` is `ψ` at the inner corners. A `power` above 1 makes
    /// a partly filled cell a poor use of metal.
    pub fn mean_temperature(&self, metal: Tensor<2>, stream: Tensor<2>, power: i32) -> Tensor<1> {
        let stream = framed(stream * self.cells as f64);
        let [across, up] = self.known_flux.clone();
        let [left, right] = neighbours((across + differences(stream.clone(), 0)).square(), 1);
        let [below, above] = neighbours((up - differences(stream, 1)).square(), 0);
        let conductivity = metal.powi_scalar(power) * (1.0 - POOR) + POOR;
        ((left + right + below + above) / conductivity).mean() * 0.5
    }
}
