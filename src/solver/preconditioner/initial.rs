//! A frozen f64 copy of the initial matrix, as a square root: `P₀ = C Cᵀ`.
//!
//! `C` is diagonal, except on weight matrices with Kronecker factors. There `C V = U V Wᵀ`, where `U`
//! and `W` are square roots of `c L` and `R`.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

/// A block-diagonal lower triangular matrix. Its blocks lie one after another, each as a square in
/// row-major order, and the last may be narrower.
#[derive(Clone, Debug)]
pub(crate) struct BlockRoot {
    pub len: usize,
    pub width: usize,
    pub entries: Vec<f64>,
}

/// `T · blocks`, where `T` multiplies each of some orthonormal vectors by its shrink factor.
#[derive(Clone, Debug)]
pub(crate) struct SideRoot {
    pub blocks: BlockRoot,
    /// One vector after another.
    pub basis: Vec<f64>,
    pub shrinks: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct LayerRoot {
    pub start: usize,
    pub rows: SideRoot,
    pub columns: SideRoot,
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
        if self.width == 1 {
            let roots = MatRef::from_column_major_slice_with_stride(
                &self.entries,
                self.len,
                out.ncols(),
                0,
            );
            return faer::zip!(out, matrix, roots)
                .for_each(|faer::unzip!(out, value, root)| *out = *value * *root);
        }
        for (rows, block) in self.blocks() {
            let block = if is_transposed { block.transpose() } else { block };
            let (out, matrix) = (
                out.as_mut().subrows_mut(rows.start, rows.len()),
                matrix.subrows(rows.start, rows.len()),
            );
            matmul(out, Accum::Replace, block, matrix, 1.0, Par::Seq);
        }
    }
}

impl From<BlockRoot> for SideRoot {
    fn from(blocks: BlockRoot) -> Self {
        Self { blocks, basis: Vec::new(), shrinks: Vec::new() }
    }
}

impl SideRoot {
    /// The root of `scale · I`.
    pub fn scalar(len: usize, scale: f64) -> Option<Self> {
        BlockRoot::cholesky(len, 1, &vec![1.0; len], scale).map(Self::from)
    }

    pub fn len(&self) -> usize {
        self.blocks.len
    }

    /// `matrix = T matrix`
    fn shrink(&self, matrix: MatMut<'_, f64>) {
        let basis = MatRef::from_column_major_slice(&self.basis, self.len(), self.shrinks.len());
        let mut inner = Mat::zeros(basis.ncols(), matrix.ncols());
        matmul(inner.as_mut(), Accum::Replace, basis.transpose(), matrix.as_ref(), 1.0, Par::Seq);
        for (row, shrink) in inner.row_iter_mut().zip(&self.shrinks) {
            row.iter_mut().for_each(|value| *value *= shrink - 1.0);
        }
        matmul(matrix, Accum::Add, basis, inner.as_ref(), 1.0, Par::Seq);
    }

    /// `out = U matrix`, or `Uᵀ matrix`.
    fn multiply(&self, is_transposed: bool, matrix: MatRef<'_, f64>, mut out: MatMut<'_, f64>) {
        if self.shrinks.is_empty() {
            self.blocks.multiply(is_transposed, matrix, out);
        } else if is_transposed {
            let mut shrunk = matrix.to_owned();
            self.shrink(shrunk.as_mut());
            self.blocks.multiply(true, shrunk.as_ref(), out);
        } else {
            self.blocks.multiply(false, matrix, out.as_mut());
            self.shrink(out);
        }
    }

    /// `U Uᵀ`
    fn squared(&self) -> Mat<f64> {
        let (mut whole, mut half) =
            (Mat::identity(self.len(), self.len()), Mat::zeros(self.len(), self.len()));
        self.multiply(true, whole.as_ref(), half.as_mut());
        self.multiply(false, half.as_ref(), whole.as_mut());
        whole
    }
}

impl InitialRoot {
    /// `C v`, or `Cᵀv`.
    pub fn multiply(&self, is_transposed: bool, vector: &[f64]) -> Vec<f64> {
        let mut out: Vec<f64> =
            vector.iter().zip(&self.diagonal).map(|(v, root)| v * root).collect();
        for LayerRoot { start, rows, columns } in &self.layers {
            let (range, (m, n)) =
                (*start..start + rows.len() * columns.len(), (rows.len(), columns.len()));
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
            let ([left, right], width) = ([rows, columns].map(SideRoot::squared), columns.len());
            for row in 0..rows.len() * width {
                for column in 0..=row {
                    let entry =
                        left[(column / width, row / width)] * right[(column % width, row % width)];
                    set(start + row, start + column, entry);
                }
            }
        }
    }
}
