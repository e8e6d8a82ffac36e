//! The Jacobian of a network, kept as the factors that the [tape](crate::jet::tape) gives. Those take far less
//! memory than its entries, of which only a tile exists at a time.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use rayon::prelude::*;

use crate::solver::vector::dot_in_lanes;

/// The derivatives `input ⊗ δ` by a dense layer. Row `p` of both belongs to row `p mod rows` of its block, which
/// covers the stacked derivatives of a jet, both ends of a periodic condition, and a sum over all points.
pub(super) struct OuterProducts {
    /// The first variable of the weight, unless that is frozen.
    pub weight: Option<usize>,
    /// The same for the bias, and the number of leading rows that have it.
    pub bias: Option<(usize, usize)>,
    /// Both row by row.
    pub inputs: Vec<f64>,
    pub deltas: Vec<f64>,
    pub fan_in: usize,
    pub fan_out: usize,
}

/// The rows of one column of a term.
#[derive(Default)]
pub(super) struct JacobianBlock {
    pub rows: usize,
    pub layers: Vec<OuterProducts>,
    /// Whole columns, each with its variable.
    pub columns: Vec<(usize, Vec<f64>)>,
}

pub(super) struct Jacobian {
    pub blocks: Vec<JacobianBlock>,
    pub variables: usize,
}

/// The outer products by one weight that one component of a jet gives to consecutive rows of the Jacobian.
pub(super) struct LayerRows<'a> {
    pub variables: Range<usize>,
    pub rows: Range<usize>,
    pub inputs: MatRef<'a, f64>,
    pub deltas: MatRef<'a, f64>,
}

#[inline(always)]
fn add_multiple(sum: &mut [f64], factor: f64, values: &[f64]) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

impl OuterProducts {
    fn len(&self) -> usize {
        self.deltas.len() / self.fan_out
    }

    fn inputs(&self) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.inputs, self.len(), self.fan_in)
    }

    fn add_product(&self, vector: &[f64], out: &mut [f64]) {
        let (mut changes, width) = (vec![0.0; self.deltas.len()], self.fan_out);
        if let Some(first) = self.weight {
            let weight = &vector[first..][..self.fan_in * width];
            let weight = MatRef::from_row_major_slice(weight, self.fan_in, width);
            let changes = MatMut::from_row_major_slice_mut(&mut changes, self.len(), width);
            matmul(changes, Accum::Replace, self.inputs(), weight, 1.0, Par::Seq);
        }
        if let Some((first, rows)) = self.bias {
            let changes = changes.chunks_mut(width).take(rows);
            changes.for_each(|row| add_multiple(row, 1.0, &vector[first..]));
        }
        let rows = changes.chunks(width).zip(self.deltas.chunks(width));
        for (row, (change, delta)) in (0..out.len()).cycle().zip(rows) {
            out[row] += dot_in_lanes::<4>(change, delta);
        }
    }

    fn add_transposed_product(&self, vector: &[f64], out: &mut [f64]) {
        let (mut scaled, width) = (self.deltas.clone(), self.fan_out);
        for (row, factor) in scaled.chunks_mut(width).zip(vector.iter().cycle()) {
            row.iter_mut().for_each(|entry| *entry *= factor);
        }
        if let Some(first) = self.weight {
            let weight = &mut out[first..][..self.fan_in * width];
            let weight = MatMut::from_row_major_slice_mut(weight, self.fan_in, width);
            let scaled = MatRef::from_row_major_slice(&scaled, self.len(), width);
            matmul(weight, Accum::Add, self.inputs().transpose(), scaled, 1.0, Par::Seq);
        }
        if let Some((first, rows)) = self.bias {
            scaled
                .chunks(width)
                .take(rows)
                .for_each(|row| add_multiple(&mut out[first..], 1.0, row));
        }
    }

    /// Adds the part of row `p` that falls on these `variables`.
    #[inline(always)]
    fn add_entries(&self, p: usize, variables: &Range<usize>, out: &mut [f64]) {
        let delta = &self.deltas[p * self.fan_out..][..self.fan_out];
        let mut add = |first: usize, factor: f64| {
            let start = first.max(variables.start);
            if start < variables.end.min(first + delta.len()) {
                add_multiple(&mut out[start - variables.start..], factor, &delta[start - first..]);
            }
        };
        if let Some(first) = self.weight {
            let input_of = |variable: usize| variable.saturating_sub(first) / self.fan_out;
            for i in input_of(variables.start)..self.fan_in.min(input_of(variables.end) + 1) {
                add(first + i * self.fan_out, self.inputs[p * self.fan_in + i]);
            }
        }
        if let Some((first, _)) = self.bias.filter(|(_, rows)| p < *rows) {
            add(first, 1.0);
        }
    }
}

impl JacobianBlock {
    /// `out += Jᵀ vector`
    pub fn add_transposed_product(&self, vector: &[f64], out: &mut [f64]) {
        self.layers.iter().for_each(|layer| layer.add_transposed_product(vector, out));
        self.columns.iter().for_each(|(k, column)| out[*k] += dot_in_lanes::<8>(column, vector));
    }

    fn product(&self, vector: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.rows];
        self.layers.iter().for_each(|layer| layer.add_product(vector, &mut out));
        self.columns.iter().for_each(|(k, column)| add_multiple(&mut out, vector[*k], column));
        out
    }

    fn write_row(&self, row: usize, variables: &Range<usize>, out: &mut [f64]) {
        for layer in &self.layers {
            for p in (row..layer.len()).step_by(self.rows) {
                layer.add_entries(p, variables, out);
            }
        }
        for (k, column) in self.columns.iter().filter(|(k, _)| variables.contains(k)) {
            out[k - variables.start] += column[row];
        }
    }

    pub fn numbers(&self) -> impl Iterator<Item = &[f64]> {
        let factors = self.layers.iter().flat_map(|it| [&it.inputs[..], &it.deltas]);
        factors.chain(self.columns.iter().map(|it| &it.1[..]))
    }
}

impl Jacobian {
    pub fn rows(&self) -> usize {
        self.blocks.iter().map(|block| block.rows).sum()
    }

    pub fn bytes(&self) -> usize {
        self.blocks.iter().flat_map(JacobianBlock::numbers).map(size_of_val).sum()
    }

    pub fn is_finite(&self) -> bool {
        let mut parts = self.blocks.iter().flat_map(JacobianBlock::numbers);
        parts.all(|part| part.iter().fold(true, |all, entry| all & entry.is_finite()))
    }

    pub fn layer_rows(&self) -> Vec<LayerRows<'_>> {
        let (mut all, mut first_row) = (Vec::new(), 0);
        for block in &self.blocks {
            for (layer, first) in block.layers.iter().filter_map(|it| Some((it, it.weight?))) {
                let deltas =
                    MatRef::from_row_major_slice(&layer.deltas, layer.len(), layer.fan_out);
                for start in (0..layer.len()).step_by(block.rows) {
                    let count = block.rows.min(layer.len() - start);
                    all.push(LayerRows {
                        variables: first..first + layer.fan_in * layer.fan_out,
                        rows: first_row..first_row + count,
                        inputs: layer.inputs().subrows(start, count),
                        deltas: deltas.subrows(start, count),
                    });
                }
            }
            first_row += block.rows;
        }
        all
    }

    /// The multiplications of one product with a vector.
    pub fn product_cost(&self) -> f64 {
        let of_block = |block: &JacobianBlock| {
            let layers = block.layers.iter().map(|it| it.deltas.len() * it.fan_in);
            layers.sum::<usize>() + block.rows * block.columns.len()
        };
        self.blocks.iter().map(of_block).sum::<usize>() as f64
    }

    /// `J vector`
    pub fn product(&self, vector: &[f64]) -> Vec<f64> {
        self.blocks.iter().flat_map(|block| block.product(vector)).collect()
    }

    /// `Jᵀ vector`
    pub fn transposed_product(&self, mut vector: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.variables];
        for block in &self.blocks {
            block.add_transposed_product(&vector[..block.rows], &mut out);
            vector = &vector[block.rows..];
        }
        out
    }

    /// Some entries, row by row, each times the factors of its row and of its variable.
    pub fn tile(
        &self,
        (rows, row_factors): (Range<usize>, &[f64]),
        (variables, factors): (Range<usize>, &[f64]),
    ) -> Vec<f64> {
        let mut entries = vec![0.0; rows.len() * variables.len()];
        let factors = &factors[variables.clone()];
        entries.par_chunks_mut(variables.len()).zip(rows).with_min_len(32).for_each(
            |(out, row)| {
                let mut own = row;
                for block in &self.blocks {
                    if own < block.rows {
                        block.write_row(own, &variables, out);
                        break;
                    }
                    own -= block.rows;
                }
                out.iter_mut()
                    .zip(factors)
                    .for_each(|(it, factor)| *it *= factor * row_factors[row]);
            },
        );
        entries
    }
}
