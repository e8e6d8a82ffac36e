//! The R factor of a Jacobian, dense or [bordered](super::bordered), as steps and statistics need it.

use nalgebra::{DMatrix, DVector};

use super::bordered::BorderedFactor;
use super::qr::{RFactor, StreamingQr};
use super::svd::RADIUS_TOLERANCE;
use crate::roots::narrow;

/// The least damping that is tried, as a share of one that is surely enough.
const LEAST_DAMPING: f64 = 1e-30;

/// The variables that have a part in it, each with that part.
pub(crate) type SparseRow = Vec<(usize, f64)>;

/// Directions among the free variables.
#[derive(Default)]
pub(crate) struct Axes {
    /// Rows `f` such that `Σ f fᵀ` is an inverse of `JᵀJ`, as many as the rank.
    pub known: Vec<Vec<f64>>,
    /// Those that change no residual. They have the length 1, if each column of `J` has.
    pub null: Vec<Vec<f64>>,
    /// Further ones of each kind, which lie within one block.
    pub known_in_blocks: Vec<SparseRow>,
    pub null_in_blocks: Vec<SparseRow>,
}

#[derive(Clone)]
pub(crate) enum Factor {
    Dense(RFactor),
    Bordered(BorderedFactor),
}

/// With 1 for a scale that nothing can be divided by.
pub(crate) fn usable(scales: &DVector<f64>) -> DVector<f64> {
    scales.map(|scale| if scale.is_normal() { scale } else { 1.0 })
}

impl Factor {
    /// `Jᵀr`
    pub fn gradient(&self) -> DVector<f64> {
        match self {
            Self::Dense(it) => it.gradient(),
            Self::Bordered(it) => it.gradient(),
        }
    }

    pub fn column_norms(&self) -> DVector<f64> {
        match self {
            Self::Dense(it) => it.column_norms(),
            Self::Bordered(it) => it.column_norms(),
        }
    }

    /// By how much the sum of squares would fall over `step`, were the residuals linear.
    pub fn predicted_decrease(&self, step: &DVector<f64>) -> f64 {
        match self {
            Self::Dense(it) => it.predicted_decrease(step),
            Self::Bordered(it) => it.predicted_decrease(step),
        }
    }

    /// Multiplies each column by its factor, as a change of its parameter's unit does.
    pub fn scale(&mut self, factors: &[f64]) {
        match self {
            Self::Dense(it) => it.scale(factors),
            Self::Bordered(it) => it.scale(factors),
        }
    }

    /// With one more row of `J`, which ends with its residual.
    pub fn with_row(&self, mut row: Vec<f64>) -> Option<Self> {
        let count = row.len() - 1;
        let mut qr = StreamingQr::new(count);
        match self {
            Self::Dense(it) => qr.push_factor(it),
            Self::Bordered(it) => {
                let (mut columns, mut index) = (DMatrix::zeros(count, count + 1), 0);
                it.for_each_row(|entries, residual| {
                    entries.iter().for_each(|&(k, entry)| columns[(index, k)] = entry);
                    (columns[(index, count)], index) = (residual, index + 1);
                });
                qr.push_rows(columns.as_mut_slice());
            }
        }
        qr.push_rows(&mut row);
        qr.finish().map(Self::Dense)
    }

    /// Shows each row of `R`.
    pub fn for_each_row(&self, mut visit: impl FnMut(&[(usize, f64)])) {
        match self {
            Self::Dense(it) => (it.matrix.row_iter())
                .for_each(|row| visit(&row.iter().copied().enumerate().collect::<SparseRow>())),
            Self::Bordered(it) => it.for_each_row(|row, _| visit(row)),
        }
    }

    /// The Gauss–Newton correction of the `free` variables, and the length of the residuals that it removes.
    pub fn newton(
        &self,
        free: &[bool],
        norms: &DVector<f64>,
        resolution: f64,
    ) -> Option<(DVector<f64>, f64)> {
        match self {
            Self::Dense(it) => it.newton(free, norms, resolution),
            Self::Bordered(it) => it.newton(free, usable(norms).as_slice(), resolution),
        }
    }

    /// The damped correction that is about `radius` long, in these `scales`.
    pub fn within(
        &self,
        free: &[bool],
        scales: &DVector<f64>,
        radius: f64,
    ) -> Option<DVector<f64>> {
        let (factor, scales) = match self {
            Self::Dense(it) => {
                let svd = it.svd(free, scales, 0.0)?;
                return Some(svd.correction(svd.damping_for(radius)));
            }
            Self::Bordered(it) => (it, usable(scales)),
        };
        // No SVD gives all dampings at once, so each takes a solve. The search is in logarithms.
        let solve = |logarithm: f64| factor.damped(free, scales.as_slice(), logarithm.exp());
        let excess = |logarithm: f64| {
            solve(logarithm).map_or(f64::NAN, |it| (it.component_mul(&scales).norm() / radius).ln())
        };
        let most = (factor.gradient().component_div(&scales).norm() / radius).ln();
        let ends = [most + LEAST_DAMPING.ln(), most].map(|end| (end, excess(end)));
        let [a, b] = match ends[0].1 > 0.0 && ends[1].1 < 0.0 {
            true => narrow(ends, 0.0, RADIUS_TOLERANCE.ln(), excess),
            false => ends,
        };
        solve(if a.1.abs() < b.1.abs() { a.0 } else { b.0 })
    }

    /// Directions whose effect is below `resolution` count as null. The columns have these `norms`.
    pub fn axes(&self, free: &[bool], norms: &DVector<f64>, resolution: f64) -> Option<Axes> {
        match self {
            Self::Dense(it) => it.axes(free, norms, resolution),
            Self::Bordered(it) => it.axes(free, usable(norms).as_slice(), resolution),
        }
    }
}
