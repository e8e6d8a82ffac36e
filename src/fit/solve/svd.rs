//! Solves with a dense R factor: directly where that is safe, and else by its column-scaled SVD.

use nalgebra::{DMatrix, DVector};

use super::factor::{Axes, usable};
use super::qr::RFactor;

/// `λ` is solved for until the step is within this factor of the radius, which takes a few iterations.
pub(super) const RADIUS_TOLERANCE: f64 = 1.05;
const MOST_DAMPING_ITERATIONS: usize = 50;

/// Sweeps of the SVD for each column, which is far more than any finite matrix needs.
const SVD_ITERATIONS: usize = 1000;

/// An R factor is solved directly if its condition number is this far below what the Jacobian resolves.
const CLEARLY_RESOLVED: f64 = 1e-3;

/// The singular values and vectors of some columns of a [`RFactor`], each divided by a scale.
pub(crate) struct ScaledSvd {
    pub values: DVector<f64>,
    /// `Vᵀ`, with a column for every parameter: zero for those left out.
    axes: DMatrix<f64>,
    /// `UᵀQᵀr`
    projected: DVector<f64>,
    scales: DVector<f64>,
}

impl RFactor {
    /// `R⁻¹` by columns, if `R` is triangular, all variables are `free`, and its condition is far within the `resolution`.
    /// The SVD takes ten times as long, and is only needed to leave something out.
    fn inverse(&self, free: &[bool], norms: &DVector<f64>, resolution: f64) -> Option<Vec<f64>> {
        let (count, norms) = (free.len(), norms.as_slice());
        let column = |k: usize| self.matrix.as_slice()[k * count..][..count].split_at(k + 1);
        let is_triangular = (0..count).all(|k| column(k).1.iter().all(|it| *it == 0.0));
        (count > 0 && is_triangular && !free.contains(&false)).then_some(())?;
        let (mut inverse, mut squares) = (vec![0.0; count * count], 0.0);
        for (k, own) in inverse.chunks_exact_mut(count).enumerate() {
            own[k] = 1.0;
            for j in (0..=k).rev() {
                let (above, value) = (column(j).0, own[j] / column(j).0[j]);
                own[..j].iter_mut().zip(above).for_each(|(own, above)| *own -= value * above);
                (own[j], squares) = (value, squares + (value * norms[j]).powi(2));
            }
        }
        ((count as f64 * squares).sqrt() * resolution < CLEARLY_RESOLVED).then_some(inverse)
    }

    /// `(JᵀJ)⁺ Jᵀr` over the `free` variables, and the length of the residuals that it removes.
    pub(super) fn newton(
        &self,
        free: &[bool],
        norms: &DVector<f64>,
        resolution: f64,
    ) -> Option<(DVector<f64>, f64)> {
        if self.inverse(free, norms, resolution).is_some() {
            return Some((
                self.matrix.solve_upper_triangular(&self.projected)?,
                self.projected.norm(),
            ));
        }
        let svd = self.svd(free, norms, resolution)?;
        Some((svd.correction(0.0), svd.reducible()))
    }

    /// Of the `free` variables, whose columns have these `norms`.
    pub(super) fn axes(
        &self,
        free: &[bool],
        norms: &DVector<f64>,
        resolution: f64,
    ) -> Option<Axes> {
        if let Some(inverse) = self.inverse(free, norms, resolution) {
            let known = inverse.chunks(free.len()).map(<[f64]>::to_vec).collect();
            return Some(Axes { known, ..Axes::default() });
        }
        let (svd, mut axes) = (self.svd(free, norms, resolution)?, Axes::default());
        for (axis, &value) in svd.axes.row_iter().zip(&svd.values) {
            let (kind, unit) =
                if value > 0.0 { (&mut axes.known, value) } else { (&mut axes.null, 1.0) };
            kind.push(
                axis.iter().zip(&svd.scales).map(|(part, scale)| part / unit / scale).collect(),
            );
        }
        Some(axes)
    }

    /// Singular values below `resolution` times the largest, or times 1, are set to 0. None if the SVD fails.
    pub fn svd(&self, free: &[bool], scales: &DVector<f64>, resolution: f64) -> Option<ScaledSvd> {
        let scales = usable(scales);
        let columns: Vec<usize> = (0..free.len()).filter(|&k| free[k]).collect();
        let mut axes = DMatrix::zeros(columns.len(), free.len());
        if columns.is_empty() {
            return Some(ScaledSvd {
                values: DVector::zeros(0),
                axes,
                projected: DVector::zeros(0),
                scales,
            });
        }
        let scaled = DMatrix::from_fn(free.len(), columns.len(), |row, k| {
            self.matrix[(row, columns[k])] / scales[columns[k]]
        });
        let svd = scaled.try_svd(true, true, f64::EPSILON, SVD_ITERATIONS * free.len())?;
        for (k, column) in svd.v_t?.column_iter().enumerate() {
            axes.set_column(columns[k], &column);
        }
        let least = resolution * svd.singular_values.max().max(1.0);
        let values = svd.singular_values.map(|value| if value > least { value } else { 0.0 });
        Some(ScaledSvd { values, axes, projected: svd.u?.tr_mul(&self.projected), scales })
    }
}

impl ScaledSvd {
    fn coordinates(&self, damping: f64) -> DVector<f64> {
        self.values.zip_map(&self.projected, |value, projected| {
            if value > 0.0 { projected / (value + damping / value) } else { 0.0 }
        })
    }

    /// `(JᵀJ + λD²)⁻¹ Jᵀr`
    pub(super) fn correction(&self, damping: f64) -> DVector<f64> {
        self.axes.tr_mul(&self.coordinates(damping)).component_div(&self.scales)
    }

    /// The length of the part of the residuals that the parameters can remove.
    fn reducible(&self) -> f64 {
        self.values
            .zip_map(&self.projected, |value, projected| if value > 0.0 { projected } else { 0.0 })
            .norm()
    }

    /// The damping at which the scaled correction is about `radius` long: Newton's method on the
    /// reciprocal of the length, which is nearly linear (Moré, 1978).
    pub(super) fn damping_for(&self, radius: f64) -> f64 {
        let mut damping = 0.0;
        for _ in 0..MOST_DAMPING_ITERATIONS {
            let coordinates = self.coordinates(damping);
            let length = coordinates.norm();
            if length <= RADIUS_TOLERANCE * radius {
                break;
            }
            let rate: f64 = coordinates
                .iter()
                .zip(&self.values)
                .filter(|(_, value)| **value > 0.0)
                .map(|(part, value)| (part / length).powi(2) / (value * value + damping))
                .sum();
            damping += (length / radius - 1.0) / rate;
        }
        damping
    }
}
