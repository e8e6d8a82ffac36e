//! One Kronecker factor `K`: that of a matrix's rows, or of its columns. With `S` and `Y` for the
//! matrix's part of a pair,
//!
//! ```text
//! K A K = B,   A = mean of Y Yᵀ / sᵀy,   B = mean of S Sᵀ / sᵀy,
//! ```
//!
//! so that `K` maps changes of the gradient to steps, which is Li's (2015) criterion. `A` and `B` are
//! exponential moving averages, damped and shrunk towards their diagonals. `K` is block diagonal.

use std::ops::Range;

use faer::{Mat, MatMut, MatRef};

use super::plan::Blocking;
use super::root::{self, multiply};

/// The moments are shrunk towards their diagonal as if by this many samples for each row.
const PRIOR_SAMPLES: f64 = 0.1;

/// Shares of the mean that are added to the diagonal of the moments, of the changes and the steps.
/// The steps mostly reflect the preconditioner itself, so they are damped heavily.
const DAMPING: [f32; 2] = [0.004, 1.5];

/// Blocks that score worse than this against their own diagonal are replaced by it.
const WORST_BLOCK_SCORE: f64 = 0.03;

/// Smaller values are set to 0, since subnormal numbers would slow every product.
const SMALLEST_MOMENT: f32 = 1e-30;
const SMALLEST_CORRELATION: f32 = 1e-12;

/// Blocks up to this wide keep their roots fresh even while they are not in use.
const CHEAP_WIDTH: usize = 36;

/// `yᵀK y` and `sᵀK⁻¹s` along this side, with its blocks, with its diagonal, and with neither.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Norms {
    pub blocked: [f64; 2],
    pub diagonal: [f64; 2],
    pub plain: [f64; 2],
}

/// Blocks lie one after another, each as a square.
#[derive(Clone, Debug)]
pub(super) struct Factor {
    pub blocking: Blocking,
    /// Running means of `Y Yᵀ` and `S Sᵀ`.
    pub moments: [Vec<f32>; 2],
    /// `K` and `K⁻¹`; empty for a side that has only a diagonal.
    pub roots: [Vec<f32>; 2],
    /// What `K` would be if the moments were diagonal.
    pub diagonal: Vec<f32>,
    /// Of the blocks against the diagonal; lower is better.
    pub score: f64,
}

fn square(values: &[f32], size: usize) -> MatRef<'_, f32> {
    MatRef::from_column_major_slice(values, size, size)
}

fn square_mut(values: &mut [f32], size: usize) -> MatMut<'_, f32> {
    MatMut::from_column_major_slice_mut(values, size, size)
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    f64::from(faer::RowRef::from_slice(a) * faer::ColRef::from_slice(b))
}

impl Factor {
    pub fn new(blocking: Blocking) -> Self {
        let zeros = || vec![0.0; blocking.area()];
        let roots = [(); 2].map(|()| if blocking.width > 1 { zeros() } else { Vec::new() });
        Self {
            blocking,
            moments: [zeros(), zeros()],
            roots,
            diagonal: vec![1.0; blocking.len],
            score: 0.0,
        }
    }

    pub fn uses_blocks(&self) -> bool {
        self.blocking.width > 1 && self.score <= WORST_BLOCK_SCORE
    }

    /// The norms of the form that is in use.
    pub fn chosen(&self, norms: &Norms) -> [f64; 2] {
        if self.uses_blocks() { norms.blocked } else { norms.diagonal }
    }

    /// The rows of each block, and where its square lies.
    fn blocks(
        blocking: Blocking,
        rows: Range<usize>,
    ) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        rows.clone().step_by(blocking.width).map(move |first| {
            let size = blocking.width.min(rows.end - first);
            (first..first + size, first * blocking.width..first * blocking.width + size * size)
        })
    }

    pub fn decay(&mut self, kept: [f32; 2]) {
        for (moments, kept) in self.moments.iter_mut().zip(kept) {
            moments.iter_mut().for_each(|value| {
                *value = if value.abs() > SMALLEST_MOMENT { *value * kept } else { 0.0 }
            });
        }
    }

    /// Measures the rows from `first` on of the change (`which` = 0) or the step (1), and adds them to
    /// the moments with `weight`.
    pub fn accumulate(
        &mut self,
        which: usize,
        first: usize,
        rows: MatRef<'_, f32>,
        weight: f32,
        gram: &mut Vec<f32>,
        norms: &mut Norms,
    ) {
        for (block, area) in Self::blocks(self.blocking, first..first + rows.nrows()) {
            let (size, part) = (block.len(), rows.subrows(block.start - first, block.len()));
            gram.resize(size * size, 0.0);
            if self.blocking.width == 1 {
                gram[0] = part.row(0).iter().map(|value| value * value).sum();
            } else {
                multiply(square_mut(gram, size), part, part.transpose());
            }
            self.accumulate_block(which, (block, area), gram, weight, norms);
        }
    }

    /// The same, from the products of all blocks, each padded to the full width.
    pub fn accumulate_measured(
        &mut self,
        which: usize,
        grams: &[f32],
        weight: f32,
        norms: &mut Norms,
    ) {
        let (width, mut gram) = (self.blocking.width, Vec::new());
        for (block, padded) in
            Self::blocks(self.blocking, 0..self.blocking.len).zip(grams.chunks(width * width))
        {
            let size = block.0.len();
            gram.clear();
            gram.extend(padded.chunks(width).take(size).flat_map(|row| &row[..size]));
            self.accumulate_block(which, block, &gram, weight, norms);
        }
    }

    fn accumulate_block(
        &mut self,
        which: usize,
        (block, area): (Range<usize>, Range<usize>),
        gram: &[f32],
        weight: f32,
        norms: &mut Norms,
    ) {
        if self.blocking.width > 1 {
            norms.blocked[which] += dot(&self.roots[which][area.clone()], gram);
        }
        for (own, factor) in gram.iter().step_by(block.len() + 1).zip(&self.diagonal[block]) {
            norms.plain[which] += f64::from(*own);
            norms.diagonal[which] +=
                f64::from(if which == 0 { own * factor } else { own / factor });
        }
        let moments = self.moments[which][area].iter_mut();
        moments.zip(gram).for_each(|(moment, new)| *moment += weight * new);
    }

    /// The blocks of `K` in the form that is in use, each padded with zeros to the full width.
    pub fn padded_blocks(&self) -> Vec<f32> {
        let Blocking { len, width } = self.blocking;
        let mut padded = vec![0.0; len.div_ceil(width) * width * width];
        for ((block, area), out) in
            Self::blocks(self.blocking, 0..len).zip(padded.chunks_mut(width * width))
        {
            let size = block.len();
            for (index, row) in out.chunks_mut(width).take(size).enumerate() {
                if self.uses_blocks() {
                    row[..size]
                        .copy_from_slice(&self.roots[0][area.start + index * size..][..size]);
                } else {
                    row[index] = self.diagonal[block.start + index];
                }
            }
        }
        padded
    }

    /// Takes the roots anew, from moments that rest on this many `samples`. They are those of moments
    /// with a mean diagonal of 1; that of the changes is returned, or 0 if there are no roots.
    /// Wide blocks that are not in use are passed over unless the call `is_thorough`.
    pub fn refresh(&mut self, samples: f64, is_thorough: bool) -> f64 {
        let blocking = self.blocking;
        let needs_roots = blocking.width > 1
            && (self.uses_blocks() || is_thorough || blocking.width <= CHEAP_WIDTH);
        let means = self.moments.each_ref().map(|moments| {
            let own = |(block, area): (Range<usize>, Range<usize>)| {
                moments[area].iter().step_by(block.len() + 1)
            };
            Self::blocks(blocking, 0..blocking.len)
                .flat_map(own)
                .map(|value| f64::from(*value))
                .sum::<f64>()
                / blocking.len as f64
        });
        if !means.iter().all(|mean| (*mean as f32).is_normal()) {
            return 0.0;
        }
        let kept = (samples / (samples + PRIOR_SAMPLES * blocking.width as f64)) as f32;
        let scales = [0, 1].map(|which| 1.0 / (means[which] as f32 * (1.0 + DAMPING[which])));
        for (block, area) in Self::blocks(blocking, 0..blocking.len) {
            let size = block.len();
            let entry = |which: usize, i: usize, j: usize| {
                let value = self.moments[which][area.start + i + j * size] * scales[which];
                if i == j {
                    value + DAMPING[which] / (1.0 + DAMPING[which])
                } else if value.abs() > SMALLEST_CORRELATION {
                    kept * value
                } else {
                    0.0
                }
            };
            for (i, factor) in self.diagonal[block].iter_mut().enumerate() {
                *factor = (entry(1, i, i) / entry(0, i, i)).sqrt();
            }
            if needs_roots {
                let [changes, steps] =
                    [0, 1].map(|which| Mat::from_fn(size, size, |i, j| entry(which, i, j)));
                let [root, inverse] =
                    self.roots.each_mut().map(|root| square_mut(&mut root[area.clone()], size));
                if root::solve(changes, steps, root, inverse).is_none() {
                    return 0.0;
                }
            }
        }
        means[0]
    }

    /// `out = K rows`, for the rows from `first` on.
    pub fn apply(&self, first: usize, rows: MatRef<'_, f32>, mut out: MatMut<'_, f32>) {
        let range = first..first + rows.nrows();
        if !self.uses_blocks() {
            let factors = faer::ColRef::from_slice(&self.diagonal[range]);
            for column in 0..rows.ncols() {
                faer::zip!(out.as_mut().col_mut(column), rows.col(column), factors)
                    .for_each(|faer::unzip!(out, value, factor)| *out = *value * *factor);
            }
            return;
        }
        for (block, area) in Self::blocks(self.blocking, range) {
            let (offset, size) = (block.start - first, block.len());
            multiply(
                out.as_mut().subrows_mut(offset, size),
                square(&self.roots[0][area], size),
                rows.subrows(offset, size),
            );
        }
    }
}
