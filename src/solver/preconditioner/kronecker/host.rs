//! A layer's products on the host. They read and write the matrix in bands of rows, as f32, so they
//! need no copy of it. A low-rank factor on the rows takes two passes, since it mixes the bands.

use faer::{Mat, MatMut, MatRef};

use super::layer::Layer;
use super::linalg::{add_product, multiply, product, scale_rows};
use super::pair::{DeviceLayer, SecantPair, Sketches};
use super::side::Side;
use crate::solver::vector::{Slot, Vectors};

/// Elements below this share of the largest count as 0, so that no product of two underflows.
pub(super) const NEGLIGIBLE: f32 = 1e-15;

/// Buffers of one band each.
pub(super) type Bands = [Vec<f32>; 3];

fn view(band: &[f32], columns: usize) -> MatRef<'_, f32> {
    MatRef::from_row_major_slice(band, band.len() / columns, columns)
}

fn view_mut(band: &mut [f32], columns: usize) -> MatMut<'_, f32> {
    let rows = band.len() / columns;
    MatMut::from_row_major_slice_mut(band, rows, columns)
}

impl Layer {
    /// The first row and the number of rows of each band.
    fn bands(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let (rows, height) = (self.shape.sides[0].len, self.shape.band_rows());
        (0..rows).step_by(height).map(move |first| (first, height.min(rows - first)))
    }

    /// Each side's sketch of a matrix, of which `read` copies the elements from an offset on.
    pub fn sketch(
        &self,
        mut read: impl FnMut(usize, &mut [f32]),
        band: &mut [f32],
    ) -> [Vec<f32>; 2] {
        let ([rows, columns], mut sketches) = (
            self.shape.sides.map(|side| side.len),
            self.shape.sides.map(|side| vec![0.0; side.sketch_len()]),
        );
        let [of_rows, of_columns] = &mut sketches;
        // `YᵀU` for the rows' basis.
        let mut projected = Mat::zeros(columns, self.shape.sides[0].rank.unwrap_or(0));
        for (first, height) in self.bands() {
            let band = &mut band[..height * columns];
            read(first * columns, band);
            let matrix = view(band, columns);
            match &self.sides[0] {
                Side::Dense(_) => {
                    multiply(view_mut(of_rows, rows).transpose_mut(), matrix, matrix.transpose())
                }
                Side::LowRank(factor) => {
                    add_product(
                        projected.as_mut(),
                        matrix.transpose(),
                        factor.basis().subrows(first, height),
                    );
                    for (square, row) in
                        of_rows[factor.basis.len() + first..].iter_mut().zip(matrix.row_iter())
                    {
                        *square = row * row.transpose();
                    }
                }
            }
            match &self.sides[1] {
                Side::Dense(_) => add_product(
                    view_mut(of_columns, columns).transpose_mut(),
                    matrix.transpose(),
                    matrix,
                ),
                Side::LowRank(factor) => {
                    let (sketch, squares) = of_columns.split_at_mut(factor.basis.len());
                    let inner = product(matrix, factor.basis());
                    add_product(
                        view_mut(sketch, columns).transpose_mut(),
                        matrix.transpose(),
                        inner.as_ref(),
                    );
                    for row in band.chunks(columns) {
                        squares
                            .iter_mut()
                            .zip(row)
                            .for_each(|(square, value)| *square += value * value);
                    }
                }
            }
        }
        if let Side::LowRank(factor) = &self.sides[0] {
            let mut sketch = view_mut(&mut of_rows[..factor.basis.len()], rows).transpose_mut();
            for (first, height) in self.bands() {
                let band = &mut band[..height * columns];
                if height < rows {
                    read(first * columns, band);
                }
                multiply(
                    sketch.as_mut().subrows_mut(first, height),
                    view(band, columns),
                    projected.as_ref(),
                );
            }
        }
        sketches
    }

    /// Multiplies this part of `vector`, no element of which exceeds `size`, by `factor` and both sides.
    pub fn apply(
        &self,
        vectors: &mut Vectors,
        vector: Slot,
        size: f64,
        factor: f64,
        bands: &mut Bands,
    ) {
        let columns = self.shape.sides[1].len;
        let start = |first: usize| self.shape.start + first * columns;
        let read = |vectors: &mut Vectors, first: usize, band: &mut [f32]| {
            vectors.read_scaled(vector, start(first), size.recip(), NEGLIGIBLE.powi(2), band)
        };
        // `C WᵀG` for the rows, and `C Wᵀ` for the columns.
        let (mut left, mut right) = (Mat::new(), Mat::new());
        if let Side::LowRank(side) = &self.sides[0] {
            let mut projected = Mat::zeros(columns, 2 * side.rank());
            for (first, height) in self.bands() {
                let band = &mut bands[0][..height * columns];
                read(vectors, first, band);
                add_product(
                    projected.as_mut(),
                    view(band, columns).transpose(),
                    side.applied.vectors().subrows(first, height),
                );
            }
            left = product(projected.as_ref(), side.applied.core().as_ref());
        }
        if let Side::LowRank(side) = &self.sides[1] {
            right = side.applied.core();
        }
        for (first, height) in self.bands() {
            let [given, half, whole] = bands.each_mut().map(|band| &mut band[..height * columns]);
            read(vectors, first, given);
            let (matrix, mut out) = (view(given, columns), view_mut(half, columns));
            match &self.sides[0] {
                Side::Dense(side) => side.apply(matrix, out),
                Side::LowRank(side) => {
                    scale_rows(out.as_mut(), &side.applied.diagonal[first..][..height], matrix);
                    add_product(
                        out.transpose_mut(),
                        left.as_ref(),
                        side.applied.vectors().subrows(first, height).transpose(),
                    );
                }
            }
            let (matrix, mut out) =
                (view(half, columns).transpose(), view_mut(whole, columns).transpose_mut());
            match &self.sides[1] {
                Side::Dense(side) => side.apply(matrix, out),
                Side::LowRank(side) => {
                    scale_rows(out.as_mut(), &side.applied.diagonal, matrix);
                    let inner = product(
                        right.as_ref(),
                        product(side.applied.vectors().transpose(), matrix).as_ref(),
                    );
                    add_product(out, side.applied.vectors(), inner.as_ref());
                }
            }
            // An element that has never had a gradient, such as a masked weight, stays where it is.
            for (value, given) in whole.iter_mut().zip(given.iter()) {
                *value = if *given == 0.0 { 0.0 } else { *value };
            }
            vectors.write_scaled(vector, start(first), factor * size, whole);
        }
    }
}

impl SecantPair {
    /// From what a device has `measured`, or else from the vectors on the host.
    pub(super) fn sketches(
        &self,
        vectors: &mut Vectors,
        layer: &Layer,
        measured: Option<DeviceLayer>,
        band: &mut [f32],
    ) -> Sketches {
        let [[a, b], [c, d]] = match measured {
            Some(DeviceLayer::Sketched(sketches)) => return sketches,
            Some(DeviceLayer::Whole(pair)) => pair.map(|matrix| {
                layer
                    .sketch(|offset, out| out.copy_from_slice(&matrix[offset..][..out.len()]), band)
            }),
            None => {
                [(self.change, self.sizes[0]), (self.step, self.sizes[1])].map(|(slot, size)| {
                    let read = |offset: usize, out: &mut [f32]| {
                        vectors.read_scaled(
                            slot,
                            layer.shape.start + offset,
                            size.recip(),
                            NEGLIGIBLE,
                            out,
                        )
                    };
                    layer.sketch(read, band)
                })
            }
        };
        [[a, c], [b, d]]
    }
}
