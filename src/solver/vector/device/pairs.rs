//! The pairs of the L-BFGS matrix on a device, as two matrices.

use burn::tensor::{DType, Tensor};

use crate::solver::vector::queue::{Map, Slot};

/// The index of the changes and of the steps, and also the axis that numbers their rows.
pub(super) const CHANGES: usize = 0;
pub(super) const STEPS: usize = 1;

/// Pairs, each as `[y, s]` and the oldest first, and the rows that they go in.
pub(crate) struct Ring {
    pub pairs: Vec<[Slot; 2]>,
    pub first_row: usize,
    pub capacity: usize,
}

impl Ring {
    pub(super) fn rows(&self) -> impl Iterator<Item = usize> + use<> {
        let (first, capacity) = (self.first_row, self.capacity);
        (0..self.pairs.len()).map(move |index| (first + index) % capacity)
    }
}

/// A new pair, for whoever wants more measured in the same read-back.
pub(crate) struct ScaledPair {
    /// `y` and `s`, over their units.
    pub vectors: [Tensor<3>; 2],
    /// The terms of `yᵀD y` and `sᵀD⁻¹s`, over the squares of those.
    pub terms: [Tensor<3>; 2],
}

/// The terms of the newest pair's norms, which the update of the diagonal needs again.
#[derive(Clone)]
pub(super) struct NormTerms {
    /// `y`, `s` and `D`
    pub of: [Slot; 3],
    pub tensors: [Tensor<3>; 2],
    pub units: [f64; 2],
}

#[derive(Clone, Default)]
pub(super) struct PairMatrices {
    /// `[capacity, 1, len]` and `[1, capacity, len]`; none at first.
    pub matrices: Vec<Tensor<3>>,
    pub units: Vec<[f64; 2]>,
    pub terms: Option<NormTerms>,
}

impl PairMatrices {
    pub fn vector(&self, which: usize, row: usize) -> Tensor<3> {
        scaled(self.matrices[which].clone().narrow(which, row, 1), self.units[row][which])
    }

    pub fn forget(&mut self, slot: Slot) {
        self.terms.take_if(|terms| terms.of.contains(&slot));
    }

    /// The terms and units of the pair, if `formula` updates the diagonal that they were measured in.
    pub fn take_terms(&mut self, formula: Map) -> Option<([Tensor<3>; 2], [f64; 2])> {
        let Map::Diagonal { diagonal, step, change, .. } = formula else { return None };
        let terms = self.terms.take_if(|terms| terms.of == [change, step, diagonal])?;
        Some((terms.tensors, terms.units))
    }

    pub(super) fn assign(&mut self, row: usize, vectors: [Tensor<3>; 2]) {
        // Taken out, so that nothing else holds a matrix and it is written in place.
        let matrices = std::mem::take(&mut self.matrices).into_iter().zip(vectors);
        let assign = |(which, (matrix, vector)): (usize, (Tensor<3>, Tensor<3>))| {
            let mut ranges = vector.dims().map(|len| 0..len);
            ranges[which] = row..row + 1;
            matrix.slice_assign(ranges, vector)
        };
        self.matrices = matrices.enumerate().map(assign).collect();
    }
}

/// `factor · tensor`, also for a factor beyond the range of f32.
pub(crate) fn scaled(tensor: Tensor<3>, factor: f64) -> Tensor<3> {
    if tensor.dtype() == DType::F64 || !factor.is_normal() || (factor as f32).is_normal() {
        return tensor * factor;
    }
    let half = power_of_two(factor.abs().sqrt());
    tensor * half * (factor / half)
}

/// The greatest that is at most `size`, or 1 for a size that has none. Scaling by it changes no digit.
pub(super) fn power_of_two(size: f64) -> f64 {
    if size.is_normal() { f64::from_bits(size.to_bits() & (0x7ff << 52)) } else { 1.0 }
}
