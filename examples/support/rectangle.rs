//! The domain of a partial differential equation in two inputs.

use anyhow::{Result, ensure};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::jet::Jet;

use super::point::tensor;

/// Cells along each side of [`Rectangle::grid`].
const CELLS: usize = 80;

pub struct Rectangle {
    /// The two ends along each input.
    pub sides: [[f64; 2]; 2],
}

impl Rectangle {
    pub const UNIT: Self = Self { sides: [[0.0, 1.0]; 2] };

    /// The smallest that holds these coordinates.
    pub fn around(first: &[f64], second: &[f64]) -> Result<Self> {
        let sides =
            [first, second].map(|values| super::span(values, 2)).map(|ends| [ends[0], ends[1]]);
        ensure!(
            sides.iter().all(|[low, high]| (high - low).is_normal()),
            "the readings must vary in both coordinates, over a finite range"
        );
        Ok(Self { sides })
    }

    pub fn length(&self, input: usize) -> f64 {
        self.sides[input][1] - self.sides[input][0]
    }

    /// Maps each input to the range from −1 to 1, which suits a network.
    pub fn centred(&self, points: Jet) -> Jet {
        let centre = |input: usize| {
            (points.column(input) - self.sides[input][0]) * (2.0 / self.length(input)) - 1.0
        };
        Jet::cat([0, 1].map(centre))
    }

    /// Points in f64 on flex, from their coordinates in the unit square.
    fn place(&self, points: impl Iterator<Item = [f64; 2]>) -> Tensor<2> {
        let coordinates =
            |point: [f64; 2]| [0, 1].map(|k| self.sides[k][0] + point[k] * self.length(k));
        let values: Vec<f64> = points.flat_map(coordinates).collect();
        tensor(&values, &Device::flex().autodiff(), DType::F64).reshape([values.len() / 2, 2])
    }

    /// Evenly scattered points: the multiples of two powers of the plastic number, modulo 1.
    pub fn scattered(&self, count: usize) -> Tensor<2> {
        const PLASTIC: f64 = 1.324_717_957_244_746;
        self.place(
            (1..=count).map(|k| [1, 2].map(|power| (k as f64 / PLASTIC.powi(power)).fract())),
        )
    }

    /// The centres of a square grid of cells, row by row.
    pub fn grid(&self) -> Tensor<2> {
        let centre =
            |k: usize| [k % CELLS, k / CELLS].map(|cell| (cell as f64 + 0.5) / CELLS as f64);
        self.place((0..CELLS * CELLS).map(centre))
    }
}
