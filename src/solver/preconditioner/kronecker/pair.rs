//! A secant pair as the layers see it, on the host or on a device.

use std::ops::Range;

use crate::solver::vector::{Reduce, Slot, Vectors};

/// `yᵀP y` and `sᵀP⁻¹s`
pub(crate) type PairNorms = [f64; 2];

/// Those norms over a part of the vector.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PartNorms {
    pub diagonal: PairNorms,
    pub plain: PairNorms,
}

pub(crate) fn add(sum: &mut PairNorms, part: PairNorms) {
    *sum = [sum[0] + part[0], sum[1] + part[1]];
}

/// The sums that give those norms, where `P` is `diagonal` or else the identity.
pub(crate) fn norm_sums(step: Slot, change: Slot, diagonal: Option<Slot>) -> [Reduce; 2] {
    match diagonal {
        Some(diagonal) => {
            [Reduce::SquaresTimes(change, diagonal), Reduce::SquaresOver(step, diagonal)]
        }
        None => [Reduce::Dot(change, change), Reduce::Dot(step, step)],
    }
}

/// One pair, and what the L-BFGS matrix knows of it.
pub(crate) struct SecantPair {
    pub step: Slot,
    pub change: Slot,
    pub diagonal: Slot,
    /// `sᵀy`
    pub curvature: f64,
    /// The largest element of `y`, and of `s`.
    pub sizes: [f64; 2],
}

impl SecantPair {
    pub(super) fn norms_over(
        &self,
        vectors: &mut Vectors,
        range: Range<usize>,
        in_diagonal: bool,
    ) -> PairNorms {
        let Self { step, change, diagonal, .. } = *self;
        vectors.sums_over(range, norm_sums(step, change, in_diagonal.then_some(diagonal)))
    }
}

/// For each side, its sketch of `Y Yᵀ` and of `S Sᵀ`, where `y` and `s` have a largest element of 1.
pub(super) type Sketches = [[Vec<f32>; 2]; 2];

/// What travels of one matrix, with `y` and `s` scaled to a largest element of 1.
#[derive(Clone, Debug)]
pub(super) enum DeviceLayer {
    /// `Y` and `S`
    Whole([Vec<f32>; 2]),
    Sketched(Sketches),
}

#[derive(Clone, Debug)]
pub(super) struct DevicePair {
    /// The largest element of `y`, and of `s`.
    pub sizes: [f64; 2],
    /// Over each matrix and each gap between two.
    pub norms: Vec<(Range<usize>, PartNorms)>,
    /// Of each matrix that takes the pair.
    pub layers: Vec<DeviceLayer>,
}
