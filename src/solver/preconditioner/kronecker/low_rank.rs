//! The factor of a long side: a diagonal, reduced along a few stiff directions.
//!
//! ```text
//! K = T D T,   T = I − U diag(1 − √κ) Uᵀ
//! ```
//!
//! `U` holds the leading eigenvectors of the [moment](super::side) `A`. Along any direction, Li's (2015)
//! criterion asks for `√(b / a)`, where `a` and `b` are the damped moments there. `D` is that ratio for
//! what `U` leaves of each row, and `κ` is the ratio along a column of `U` over the median of `D`. That is
//! soft-thresholded, so `U` changes nothing except where the evidence is strong.
//!
//! A pair is seen only through the sketch `Z = Y Yᵀ U` and the diagonal of `Y Yᵀ`, and likewise for `S`.
//! The moments take the Nyström approximation `Y Yᵀ ≈ Z (UᵀZ)⁺ Zᵀ`, and are cut back to their rank.

use faer::{Mat, MatMut, MatRef};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::linalg::{eigen, product, scale_rows};
use super::pair::PairNorms;

/// As for a [dense](super::dense) factor. The changes are damped more, since their small eigenvalues are not resolved.
const DAMPING: [f32; 2] = [0.01, 1.5];

/// Sampling alone makes a direction look this much stiffer than the others. Only the excess is corrected.
const DIRECTION_THRESHOLD: f32 = 3.0;

/// Keeps `κ` well above the rounding error of f32.
const SMALLEST_KAPPA: f32 = 1e-4;

/// Eigenvalues of `UᵀZ` and of the moment are regularized by this share of the largest.
const RESOLUTION: f32 = 1e-5;

/// The median of `D` is that of at most about this many rows.
const MEDIAN_SAMPLES: usize = 255;

/// Matrices are in column-major order.
#[derive(Clone, Debug)]
pub(super) struct LowRankFactor {
    /// `U`
    pub basis: Vec<f32>,
    /// `UᵀA U`, which is diagonal, and `UᵀB U`.
    pub moments: [Vec<f32>; 2],
    /// The diagonals of `A` and `B`.
    pub diagonals: [Vec<f32>; 2],
    /// `K` as of the last refresh.
    pub applied: LowRankMatrix,
}

/// `K = T D T`
#[derive(Clone, Debug)]
pub(super) struct LowRankMatrix {
    pub diagonal: Vec<f32>,
    /// `W = [U, D U]`
    pub vectors: Vec<f32>,
    /// `√κ`
    pub shrinks: Vec<f32>,
    /// The median of `D`.
    pub typical: f32,
}

fn columns(values: &[f32], len: usize) -> MatRef<'_, f32> {
    MatRef::from_column_major_slice(values, len, values.len() / len)
}

fn flattened(matrix: MatRef<'_, f32>) -> Vec<f32> {
    matrix.col_iter().flat_map(|column| column.iter().copied()).collect()
}

fn mean(values: &[f32]) -> f64 {
    values.iter().map(|value| f64::from(*value)).sum::<f64>() / values.len() as f64
}

/// The diagonal of `L Rᵀ`.
fn row_products(left: MatRef<'_, f32>, right: MatRef<'_, f32>) -> Vec<f32> {
    let mut sums = vec![0.0; left.nrows()];
    for (left, right) in left.col_iter().zip(right.col_iter()) {
        faer::zip!(faer::ColMut::from_slice_mut(&mut sums), left, right)
            .for_each(|faer::unzip!(sum, left, right)| *sum += *left * *right);
    }
    sums
}

impl LowRankMatrix {
    pub fn vectors(&self) -> MatRef<'_, f32> {
        columns(&self.vectors, self.diagonal.len())
    }

    /// `C`, for which `K = D + W C Wᵀ`.
    pub fn core(&self) -> Mat<f32> {
        let rank = self.shrinks.len();
        let (basis, scaled) = self.vectors().split_at_col(rank);
        let (inner, t) = (product(basis.transpose(), scaled), |j: usize| self.shrinks[j] - 1.0);
        Mat::from_fn(2 * rank, 2 * rank, |i, j| match (i < rank, j < rank) {
            (true, true) => t(i) * inner[(i, j)] * t(j),
            _ if i.abs_diff(j) == rank => t(i.min(j)),
            _ => 0.0,
        })
    }
}

impl LowRankFactor {
    /// `K = I`, with a random basis.
    pub fn new(len: usize, rank: usize) -> Self {
        let mut rng = StdRng::seed_from_u64(0);
        // Disjoint supports make the columns orthogonal.
        let mut basis = vec![0.0f32; len * rank];
        for (j, column) in basis.chunks_mut(len).enumerate() {
            let own = column.iter_mut().skip(j).step_by(rank);
            own.for_each(|value| *value = rng.random_range(-1.0..1.0));
            let norm = column.iter().map(|value| value * value).sum::<f32>().sqrt();
            column.iter_mut().for_each(|value| *value /= norm);
        }
        let zeros = |count: usize| [(); 2].map(|()| vec![0.0; count]);
        let applied = LowRankMatrix {
            diagonal: vec![1.0; len],
            vectors: basis.repeat(2),
            shrinks: vec![1.0; rank],
            typical: 1.0,
        };
        Self { basis, moments: zeros(rank * rank), diagonals: zeros(len), applied }
    }

    pub fn len(&self) -> usize {
        self.diagonals[0].len()
    }

    pub fn rank(&self) -> usize {
        self.applied.shrinks.len()
    }

    pub fn basis(&self) -> MatRef<'_, f32> {
        columns(&self.basis, self.len())
    }

    /// The mean diagonals of the moments.
    pub fn means(&self) -> [f64; 2] {
        self.diagonals.each_ref().map(|diagonal| mean(diagonal))
    }

    /// Makes `K` of the moments. None if they are 0.
    pub fn refresh(&mut self) -> Option<()> {
        let (len, rank, basis) = (self.len(), self.rank(), self.basis());
        let means = self.means().map(|mean| mean as f32);
        if !means.iter().all(|mean| mean.is_normal()) {
            return None;
        }
        let ratio = |moments: [f32; 2]| {
            let [a, b] = [0, 1].map(|k| (moments[k] / means[k] + DAMPING[k]) / (1.0 + DAMPING[k]));
            (b / a).sqrt()
        };
        let explained = self
            .moments
            .each_ref()
            .map(|moments| row_products(product(basis, columns(moments, rank)).as_ref(), basis));
        let rest = |k: usize, i: usize| (self.diagonals[k][i] - explained[k][i]).max(0.0);
        let diagonal: Vec<f32> = (0..len).map(|i| ratio([rest(0, i), rest(1, i)])).collect();
        let mut samples: Vec<f32> =
            diagonal.iter().step_by((len / MEDIAN_SAMPLES) | 1).copied().collect();
        let middle = samples.len() / 2;
        let typical = *samples.select_nth_unstable_by(middle, f32::total_cmp).1;

        let shrink = |j: usize| {
            let own =
                ratio(self.moments.each_ref().map(|moments| moments[j * (rank + 1)].max(0.0)));
            (DIRECTION_THRESHOLD * own / typical).clamp(SMALLEST_KAPPA, 1.0).sqrt()
        };
        let shrinks = (0..rank).map(shrink).collect();
        let mut vectors = std::mem::take(&mut self.applied.vectors);
        let (plain, scaled) = vectors.split_at_mut(len * rank);
        plain.copy_from_slice(&self.basis);
        let scaled = MatMut::from_column_major_slice_mut(scaled, len, rank);
        scale_rows(scaled, &diagonal, self.basis());
        self.applied = LowRankMatrix { diagonal, vectors, shrinks, typical };
        Some(())
    }

    /// `yᵀK y` and `sᵀK⁻¹s`, from sketches in the basis of the last refresh.
    pub fn norms(&self, sketches: [&[f32]; 2]) -> PairNorms {
        let (len, basis, LowRankMatrix { diagonal, shrinks, .. }) =
            (self.len(), self.basis(), &self.applied);
        [0, 1].map(|which| {
            let power = |value: f32| if which == 0 { value } else { value.recip() };
            let (sketch, squares) = sketches[which].split_at(self.basis.len());
            let sketch = columns(sketch, len);
            // With `T = I + M Uᵀ`, the diagonal of `T Y Yᵀ T` is that of `Y Yᵀ + M (2 Z + M UᵀZ)ᵀ`.
            let moved =
                Mat::from_fn(len, shrinks.len(), |i, j| basis[(i, j)] * (power(shrinks[j]) - 1.0));
            let mut other = product(moved.as_ref(), product(basis.transpose(), sketch).as_ref());
            faer::zip!(other.as_mut(), sketch).for_each(|faer::unzip!(sum, z)| *sum += 2.0 * *z);
            let changes = row_products(moved.as_ref(), other.as_ref());
            let rows = squares.iter().zip(changes).zip(diagonal);
            rows.map(|((square, change), d)| f64::from((square + change).max(0.0) * power(*d)))
                .sum()
        })
    }

    /// Mixes the sketches of a pair into the moments, with these weights.
    pub fn accumulate(&mut self, sketches: [&[f32]; 2], weights: [f32; 2]) {
        let parts = sketches.map(|sketch| sketch.split_at(self.basis.len()));
        self.rotate(parts.map(|(sketch, _)| sketch), weights);
        for ((diagonal, (_, squares)), weight) in self.diagonals.iter_mut().zip(parts).zip(weights)
        {
            for (moment, new) in diagonal.iter_mut().zip(squares) {
                let mixed = (1.0 - weight) * *moment + weight * new;
                *moment = if mixed.is_normal() { mixed } else { 0.0 };
            }
        }
    }

    /// Moves the basis to the leading eigenvectors of the new `A`. None, with nothing changed, if the
    /// pair has no part in the basis.
    fn rotate(&mut self, sketches: [&[f32]; 2], weights: [f32; 2]) -> Option<()> {
        let (len, rank, basis) = (self.len(), self.rank(), self.basis());
        // `F`, for which `F Fᵀ` is the weighted Nyström approximation.
        let nystrom = |which: usize| {
            let sketch = columns(sketches[which], len);
            let (values, mut vectors) = eigen(product(basis.transpose(), sketch).as_ref())?;
            for (column, value) in vectors.col_iter_mut().zip(&values) {
                let scale =
                    (weights[which] / (value.max(0.0) + RESOLUTION * values[rank - 1])).sqrt();
                column.iter_mut().for_each(|entry| *entry *= scale);
            }
            vectors.is_all_finite().then(|| product(sketch, vectors.as_ref()))
        };
        let (changes, steps) = (nystrom(0)?, nystrom(1)?);

        let kept = |j: usize| (1.0 - weights[0]) * self.moments[0][j * (rank + 1)];
        let floor = RESOLUTION * (kept(rank - 1) + changes.squared_norm_l2());
        let mut joined = Mat::zeros(len, 2 * rank);
        let (old, mut new) = joined.as_mut().split_at_col_mut(rank);
        let roots: Vec<f32> = (0..rank).map(|j| kept(j).max(floor).sqrt()).collect();
        scale_rows(old.transpose_mut(), &roots, basis.transpose());
        new.copy_from(&changes);
        let (values, vectors) = eigen(product(joined.transpose(), joined.as_ref()).as_ref())?;
        let mut rotated = product(joined.as_ref(), vectors.subcols(rank, rank));
        orthonormalize(&mut rotated)?;

        // Outside the old basis, `B` is taken to be a scalar.
        let old = columns(&self.moments[1], rank);
        let explained: f32 = (0..rank).map(|j| old[(j, j)]).sum();
        let rest = (self.means()[1] as f32 * len as f32 - explained).max(0.0) / (len - rank) as f32;
        let excess = Mat::from_fn(rank, rank, |i, j| old[(i, j)] - if i == j { rest } else { 0.0 });
        let [overlap, steps] = [basis, steps.as_ref()].map(|it| product(rotated.transpose(), it));
        let carried =
            product(product(overlap.as_ref(), excess.as_ref()).as_ref(), overlap.transpose());
        let added = product(steps.as_ref(), steps.transpose());
        let entries = |entry: &dyn Fn(usize, usize) -> f32| -> Vec<f32> {
            (0..rank * rank).map(|k| entry(k % rank, k / rank)).collect()
        };
        self.moments = [
            entries(&|i, j| if i == j { values[rank + j] } else { 0.0 }),
            entries(&|i, j| {
                (1.0 - weights[1]) * (carried[(i, j)] + if i == j { rest } else { 0.0 })
                    + added[(i, j)]
            }),
        ];
        self.basis = flattened(rotated.as_ref());
        Some(())
    }
}

/// Gram–Schmidt from the last column, which is the most accurate. None if one has no length left.
fn orthonormalize(matrix: &mut Mat<f32>) -> Option<()> {
    for j in (0..matrix.ncols()).rev() {
        let (own, done) = matrix.as_mut().split_at_col_mut(j + 1);
        let mut own = own.col_mut(j);
        for other in done.col_iter() {
            let overlap = other.transpose() * own.as_ref();
            faer::zip!(own.as_mut(), other)
                .for_each(|faer::unzip!(own, other)| *own -= overlap * *other);
        }
        let scale = own.norm_l2().recip();
        if !scale.is_normal() {
            return None;
        }
        faer::zip!(own).for_each(|faer::unzip!(own)| *own *= scale);
    }
    Some(())
}
