//! The weighted Jacobian of a network, and its Gram matrix. A wide layer's part of `J Jᵀ` comes from the factors alone, since
//!
//! ```text
//! (a ⊗ δ) · (a′ ⊗ δ′) = (a · a′) (δ · δ′).
//! ```

use std::collections::BTreeMap;
use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::reborrow::ReborrowMut;
use faer::{Accum, ColRef, Mat, MatMut, MatRef, Par, unzip, zip};

use super::dense::{add_gram, each_strip, panels, times, unit};
use super::jacobian::{Jacobian, LayerRows};

/// The Jacobian of the weighted residuals, by the variables that are free to move.
pub(super) struct WeightedJacobian {
    pub jacobian: Jacobian,
    pub precisions: Vec<f64>,
    /// 1 for a weight that is free, and 0 for any other variable.
    pub is_weight: Vec<f64>,
    /// The named parameters that are free, each with its weighted column.
    pub named: Vec<(usize, Vec<f64>)>,
}

impl WeightedJacobian {
    pub fn new(
        jacobian: Jacobian,
        precisions: Vec<f64>,
        is_weight: Vec<f64>,
        named: impl IntoIterator<Item = usize>,
    ) -> Self {
        let mut this = Self { jacobian, precisions, is_weight, named: Vec::new() };
        let column = |k: usize| (k, this.product(&unit(k, this.is_weight.len())));
        this.named = named.into_iter().map(column).collect();
        this
    }

    pub fn product(&self, vector: &[f64]) -> Vec<f64> {
        times(&self.jacobian.product(vector), &self.precisions)
    }

    pub fn transposed_product(&self, vector: &[f64]) -> Vec<f64> {
        self.jacobian.transposed_product(&times(vector, &self.precisions))
    }

    /// Its rows and its variables.
    pub fn shape(&self) -> [usize; 2] {
        [self.precisions.len(), self.is_weight.len()]
    }

    pub fn is_wide(&self) -> bool {
        self.shape()[0] < self.shape()[1]
    }

    /// Of the weights alone.
    pub fn tile(&self, rows: Range<usize>, variables: Range<usize>) -> Vec<f64> {
        self.jacobian.tile((rows, &self.precisions), (variables, &self.is_weight))
    }

    /// The smaller of `JᵀJ` and `J Jᵀ`, over the weights.
    pub fn gram(&self) -> Gram {
        let [rows, count] = self.shape();
        let mut matrix = Mat::zeros(rows.min(count), rows.min(count));
        if self.is_wide() {
            let mut first = 0;
            let layers = factored_layers(&self.jacobian, &self.is_weight);
            let factored = layers.iter().map(|parts| parts[0].variables.clone());
            for variables in factored.chain(std::iter::once(count..count)) {
                for panel in panels(variables.start - first) {
                    let tile = self.tile(0..rows, first + panel.start..first + panel.end);
                    add_gram(
                        matrix.as_mut(),
                        1.0,
                        MatRef::from_row_major_slice(&tile, rows, panel.len()),
                    );
                }
                first = variables.end;
            }
            layers.iter().for_each(|parts| self.add_layer(matrix.as_mut(), parts));
        } else {
            for panel in panels(rows) {
                let tile = self.tile(panel.clone(), 0..count);
                add_gram(
                    matrix.as_mut(),
                    1.0,
                    MatRef::from_column_major_slice(&tile, count, panel.len()),
                );
            }
        }
        Gram { trace: (0..matrix.nrows()).map(|k| matrix[(k, k)]).sum(), matrix }
    }

    /// Adds what one weight gives to the lower triangle of `J Jᵀ`.
    fn add_layer(&self, sum: MatMut<'_, f64>, parts: &[LayerRows<'_>]) {
        each_strip(sum, |first, mut strip| {
            let (end, mut scratch) = (first + strip.ncols(), [Mat::zeros(0, 0), Mat::zeros(0, 0)]);
            for (a, b) in parts.iter().flat_map(|a| parts.iter().map(move |b| (a, b))) {
                let rows = a.rows.start.max(first)..a.rows.end;
                let columns = b.rows.start.max(first)..b.rows.end.min(end);
                if rows.is_empty() || columns.is_empty() {
                    continue;
                }
                for (out, [left, right]) in
                    scratch.iter_mut().zip([[a.inputs, b.inputs], [a.deltas, b.deltas]])
                {
                    let left = left.subrows(rows.start - a.rows.start, rows.len());
                    let right = right.subrows(columns.start - b.rows.start, columns.len());
                    out.resize_with(rows.len(), columns.len(), |_, _| 0.0);
                    matmul(out.as_mut(), Accum::Replace, left, right.transpose(), 1.0, Par::Seq);
                }
                let precisions = ColRef::from_slice(&self.precisions[rows.clone()]);
                for (k, column) in columns.enumerate() {
                    let (out, own) = (
                        strip.rb_mut().get_mut(rows.clone(), column - first),
                        self.precisions[column],
                    );
                    zip!(out, scratch[0].col(k), scratch[1].col(k), precisions).for_each(
                        |unzip!(out, inputs, deltas, precision)| {
                            *out += *inputs * *deltas * *precision * own
                        },
                    );
                }
            }
        });
    }
}

/// The multiplications of a weight's part of `J Jᵀ` from its factors, and a pass that joins them.
fn factored_cost(parts: &[LayerRows<'_>]) -> f64 {
    const JOINING: usize = 30;
    let rows: usize = parts.iter().map(|it| it.rows.len()).sum();
    0.5 * (rows as f64).powi(2)
        * (parts[0].inputs.ncols() + parts[0].deltas.ncols() + JOINING) as f64
}

/// The weights whose part of `J Jᵀ` is cheaper from the factors than from the entries, in their order.
fn factored_layers<'a>(jacobian: &'a Jacobian, is_weight: &[f64]) -> Vec<Vec<LayerRows<'a>>> {
    let mut layers: BTreeMap<usize, Vec<LayerRows<'a>>> = BTreeMap::new();
    for part in jacobian.layer_rows() {
        layers.entry(part.variables.start).or_default().push(part);
    }
    let pays = |parts: &Vec<LayerRows<'_>>| {
        let variables = &parts[0].variables;
        let mut columns = jacobian.blocks.iter().flat_map(|block| &block.columns);
        factored_cost(parts) < 0.5 * (jacobian.rows() as f64).powi(2) * variables.len() as f64
            && !is_weight[variables.clone()].contains(&0.0)
            && !columns.any(|(k, _)| variables.contains(k))
    };
    layers.into_values().filter(pays).collect()
}

/// The multiplications of a Gram matrix and its factor.
pub(super) fn algebra_cost(jacobian: &Jacobian) -> f64 {
    let [rows, count] = [jacobian.rows(), jacobian.variables].map(|it| it as f64);
    let saving = |parts: &Vec<LayerRows<'_>>| {
        0.5 * rows * rows * parts[0].variables.len() as f64 - factored_cost(parts)
    };
    let layers = factored_layers(jacobian, &vec![1.0; jacobian.variables]);
    let saved = if rows < count { layers.iter().map(saving).sum() } else { 0.0 };
    0.5 * rows * count * rows.min(count) - saved + rows.min(count).powi(3) / 6.0
}

pub(super) struct Gram {
    /// Only its lower triangle is defined.
    pub matrix: Mat<f64>,
    pub trace: f64,
}

/// The bytes of a [`Gram`] and its factor.
pub(super) fn matrix_bytes(rows: usize, variables: usize) -> usize {
    rows.min(variables).saturating_pow(2).saturating_mul(2 * size_of::<f64>())
}
