//! A frozen f64 copy of the initial matrix, as a square root: `P₀ = C Cᵀ`.
//!
//! `C` is diagonal, except on weight matrices with Kronecker factors. There `C V = U V Wᵀ`, where `U`
//! and `W` are the block-diagonal Cholesky factors of `c L` and `R`.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};

/// A block-diagonal lower triangular matrix. Its blocks lie one after another, each as a square in
/// row-major order, and the last may be narrower.
#[derive(Clone, Debug)]
pub(crate) struct BlockRoot {
    pub len: usize,
    pub width: usize,
    pub entries: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct LayerRoot {
    pub start: usize,
    pub rows: BlockRoot,
    pub columns: BlockRoot,
}

#[derive(Clone, Debug)]
pub(crate) struct InitialRoot {
    /// Holds outside the layers.
    pub diagonal: Vec<f64>,
    pub layers: Vec<LayerRoot>,
}

impl BlockRoot {
    /// Factorizes `scale` times the symmetric `blocks`, each padded to `width`. None unless they are
    /// positive definite.
    pub fn cholesky(len: usize, width: usize, blocks: &[f32], scale: f64) -> Option<Self> {
        let mut entries = Vec::new();
        for (first, block) in (0..len).step_by(width).zip(blocks.chunks(width * width)) {
            let size = width.min(len - first);
            let mut root = vec![0.0; size * size];
            for (i, j) in (0..size).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                let known: f64 = (0..j).map(|k| root[i * size + k] * root[j * size + k]).sum();
                let rest = f64::from(block[i * width + j]) - known;
                root[i * size + j] = if i == j { rest.sqrt() } else { rest / root[j * size + j] };
            }
            entries.extend(root.iter().map(|entry| entry * scale.sqrt()));
        }
        entries.iter().all(|entry| entry.is_finite()).then_some(Self { len, width, entries })
    }

    fn blocks(&self) -> impl Iterator<Item = (Range<usize>, MatRef<'_, f64>)> {
        (0..self.len).step_by(self.width).map(|first| {
            let size = self.width.min(self.len - first);
            let entries = &self.entries[first * self.width..][..size * size];
            (first..first + size, MatRef::from_row_major_slice(entries, size, size))
        })
    }

    /// `out = U matrix`, or `Uᵀ matrix`.
    fn multiply(&self, is_transposed: bool, matrix: MatRef<'_, f64>, mut out: MatMut<'_, f64>) {
        for (rows, block) in self.blocks() {
            let block = if is_transposed { block.transpose() } else { block };
            let (out, matrix) = (
                out.as_mut().subrows_mut(rows.start, rows.len()),
                matrix.subrows(rows.start, rows.len()),
            );
            matmul(out, Accum::Replace, block, matrix, 1.0, Par::Seq);
        }
    }

    /// Each entry of `U Uᵀ` within its blocks.
    fn squared(&self) -> Vec<(usize, usize, f64)> {
        let mut entries = Vec::new();
        for (rows, block) in self.blocks() {
            for (i, j) in (0..rows.len()).flat_map(|i| (0..rows.len()).map(move |j| (i, j))) {
                let entry = (0..=i.min(j)).map(|k| block[(i, k)] * block[(j, k)]).sum();
                entries.push((rows.start + i, rows.start + j, entry));
            }
        }
        entries
    }
}

impl InitialRoot {
    /// `C v`, or `Cᵀv`.
    pub fn multiply(&self, is_transposed: bool, vector: &[f64]) -> Vec<f64> {
        let mut out: Vec<f64> =
            vector.iter().zip(&self.diagonal).map(|(v, root)| v * root).collect();
        for LayerRoot { start, rows, columns } in &self.layers {
            let (range, (m, n)) = (*start..start + rows.len * columns.len, (rows.len, columns.len));
            let mut half = vec![0.0; m * n];
            let given = MatRef::from_row_major_slice(&vector[range.clone()], m, n);
            rows.multiply(is_transposed, given, MatMut::from_row_major_slice_mut(&mut half, m, n));
            let whole = MatMut::from_row_major_slice_mut(&mut out[range], m, n).transpose_mut();
            columns.multiply(
                is_transposed,
                MatRef::from_row_major_slice(&half, m, n).transpose(),
                whole,
            );
        }
        out
    }

    /// Calls `set(row, column, value)` for the entries of `P₀` with `column ≤ row` that need not be 0.
    /// A later call overrules an earlier one.
    pub fn for_each_entry(&self, mut set: impl FnMut(usize, usize, f64)) {
        self.diagonal.iter().enumerate().for_each(|(i, root)| set(i, i, root * root));
        for LayerRoot { start, rows, columns } in &self.layers {
            let (right, index) =
                (columns.squared(), |i: usize, j: usize| start + i * columns.len + j);
            for (i, k, left) in rows.squared().into_iter().filter(|(i, k, _)| k <= i) {
                for &(j, l, right) in right.iter().filter(|(j, l, _)| k < i || l <= j) {
                    set(index(i, j), index(k, l), left * right);
                }
            }
        }
    }
}
