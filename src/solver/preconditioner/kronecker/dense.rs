//! The dense factor `K` of a short side. It solves
//!
//! ```text
//! K A K = B
//! ```
//!
//! for the side's damped [moments](super::side), so that it maps changes of the gradient to steps,
//! which is Li's (2015) criterion. The moments are also shrunk towards their diagonals.

use faer::{Mat, MatMut, MatRef};

use super::linalg::{multiply, scale_rows};
use super::pair::PairNorms;
use super::root;

/// Shares of the mean that are added to the diagonal of the moments, of the changes and the steps.
/// The steps mostly reflect the preconditioner itself, so they are damped heavily.
const DAMPING: [f32; 2] = [0.004, 1.5];

/// The moments are shrunk towards their diagonal as if by this many samples for each row.
const PRIOR_SAMPLES: f64 = 0.1;

/// A factor that scores worse than this against its own diagonal is replaced by it.
const WORST_SCORE: f64 = 0.03;

/// The decay of that score in each iteration, and the limit on one pair's logarithm.
const SCORE_DECAY: f64 = 0.9;
const LARGEST_SCORE: f64 = 3.0;

/// Smaller values are set to 0, since subnormal numbers would slow every product.
const SMALLEST_MOMENT: f32 = 1e-30;
const SMALLEST_CORRELATION: f32 = 1e-12;

/// A factor up to this size keeps its roots fresh even while only its diagonal is in use.
const CHEAP_LEN: usize = 36;

#[derive(Clone, Debug)]
pub(super) struct DenseFactor {
    /// `A` and `B`
    pub moments: [Vec<f32>; 2],
    /// `K` and `K⁻¹`; empty for a side of length 1.
    pub roots: [Vec<f32>; 2],
    /// What `K` would be if the moments were diagonal.
    pub diagonal: Vec<f32>,
    /// Of `K` against that diagonal; lower is better.
    pub score: f64,
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    f64::from(faer::RowRef::from_slice(a) * faer::ColRef::from_slice(b))
}

impl DenseFactor {
    /// `K = I`
    pub fn new(len: usize) -> Self {
        let zeros = |count: usize| [(); 2].map(|()| vec![0.0; count]);
        let identity = (0..len * len).map(|index| f32::from(index % (len + 1) == 0));
        let identity: Vec<f32> = if len > 1 { identity.collect() } else { Vec::new() };
        let roots = [identity.clone(), identity];
        Self { moments: zeros(len * len), roots, diagonal: vec![1.0; len], score: 0.0 }
    }

    fn len(&self) -> usize {
        self.diagonal.len()
    }

    pub fn uses_roots(&self) -> bool {
        self.len() > 1 && self.score <= WORST_SCORE
    }

    /// Scores `K` on the Gram matrices of a pair, and returns the pair's norms in the form that is then in use.
    pub fn score(&mut self, grams: [&[f32]; 2]) -> PairNorms {
        let in_diagonal = [0, 1].map(|which| {
            let own = grams[which].iter().step_by(self.len() + 1).zip(&self.diagonal);
            own.map(|(own, k)| f64::from(if which == 0 { own * k } else { own / k })).sum::<f64>()
        });
        if self.len() == 1 {
            return in_diagonal;
        }
        let in_roots = [0, 1].map(|which| dot(&self.roots[which], grams[which]));
        let ratio = in_roots[0] * in_roots[1] / (in_diagonal[0] * in_diagonal[1]);
        if ratio.is_normal() && ratio > 0.0 {
            let score = ratio.ln().clamp(-LARGEST_SCORE, LARGEST_SCORE);
            self.score += (1.0 - SCORE_DECAY) * (score - self.score);
        }
        if self.uses_roots() { in_roots } else { in_diagonal }
    }

    /// Mixes the Gram matrices of a pair into the moments, with these weights.
    pub fn accumulate(&mut self, grams: [&[f32]; 2], weights: [f32; 2]) {
        for ((moments, gram), weight) in self.moments.iter_mut().zip(grams).zip(weights) {
            for (moment, new) in moments.iter_mut().zip(gram) {
                let old = if moment.abs() > SMALLEST_MOMENT { *moment } else { 0.0 };
                *moment = (1.0 - weight) * old + weight * new;
            }
        }
    }

    /// The mean diagonals of the moments.
    pub fn means(&self) -> [f64; 2] {
        self.moments.each_ref().map(|moments| {
            let own = moments.iter().step_by(self.len() + 1);
            own.map(|value| f64::from(*value)).sum::<f64>() / self.len() as f64
        })
    }

    /// Takes the roots anew, of moments scaled to a mean diagonal of 1 that rest on this many `samples`.
    /// A large `K` that is not in use is passed over unless the call `is_thorough`. None if there is no root.
    pub fn refresh(&mut self, samples: f64, is_thorough: bool) -> Option<()> {
        let (len, means) = (self.len(), self.means());
        let needs_roots = len > 1 && (self.uses_roots() || is_thorough || len <= CHEAP_LEN);
        if !means.iter().all(|mean| (*mean as f32).is_normal()) {
            return None;
        }
        let kept = (samples / (samples + PRIOR_SAMPLES * len as f64)) as f32;
        let scales = [0, 1].map(|which| 1.0 / (means[which] as f32 * (1.0 + DAMPING[which])));
        let entry = |which: usize, i: usize, j: usize| {
            let value = self.moments[which][i + j * len] * scales[which];
            if i == j {
                value + DAMPING[which] / (1.0 + DAMPING[which])
            } else if value.abs() > SMALLEST_CORRELATION {
                kept * value
            } else {
                0.0
            }
        };
        for (i, factor) in self.diagonal.iter_mut().enumerate() {
            *factor = (entry(1, i, i) / entry(0, i, i)).sqrt();
        }
        if needs_roots {
            let [changes, steps] =
                [0, 1].map(|which| Mat::from_fn(len, len, |i, j| entry(which, i, j)));
            let [root, inverse] = (self.roots.each_mut())
                .map(|root| MatMut::from_column_major_slice_mut(root, len, len));
            root::solve(changes, steps, root, inverse)?;
        }
        Some(())
    }

    /// The geometric mean of the diagonal.
    pub fn typical(&self) -> f64 {
        let sum: f32 = self.diagonal.iter().map(|value| value.ln()).sum();
        (f64::from(sum) / self.len() as f64).exp()
    }

    /// `K` in the form that is in use.
    pub fn matrix(&self) -> Vec<f32> {
        if self.uses_roots() {
            return self.roots[0].clone();
        }
        let mut matrix = vec![0.0; self.len().pow(2)];
        let own = matrix.iter_mut().step_by(self.len() + 1);
        own.zip(&self.diagonal).for_each(|(own, factor)| *own = *factor);
        matrix
    }

    /// `out = K rows`
    pub fn apply(&self, rows: MatRef<'_, f32>, out: MatMut<'_, f32>) {
        if self.uses_roots() {
            let root = MatRef::from_column_major_slice(&self.roots[0], self.len(), self.len());
            multiply(out, root, rows);
        } else {
            scale_rows(out, &self.diagonal, rows);
        }
    }
}
