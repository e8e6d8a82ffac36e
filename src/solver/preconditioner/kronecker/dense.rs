//! The dense factor `K` of a short side. It solves
//!
//! ```text
//! K A K = B
//! ```
//!
//! for the side's damped [moments](super::side), so that it maps changes of the gradient to steps,
//! which is Li's (2015) criterion.

use faer::{Mat, MatMut, MatRef};

use super::linalg::multiply;
use super::pair::PairNorms;
use super::root;

/// Shares of the mean that are added to the diagonal of the moments, of the changes and the steps.
/// The steps mostly reflect the preconditioner itself, so they are damped heavily.
const DAMPING: [f32; 2] = [0.004, 1.5];

/// Smaller values are set to 0, since subnormal numbers would slow every product.
const SMALLEST_MOMENT: f32 = 1e-30;
const SMALLEST_CORRELATION: f32 = 1e-12;

#[derive(Clone, Debug)]
pub(super) struct DenseFactor {
    /// `A` and `B`
    pub moments: [Vec<f32>; 2],
    /// `K` and `K⁻¹`
    pub roots: [Vec<f32>; 2],
    /// What `K` would be if the moments were diagonal.
    pub diagonal: Vec<f32>,
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    f64::from(faer::RowRef::from_slice(a) * faer::ColRef::from_slice(b))
}

impl DenseFactor {
    /// `K = I`
    pub fn new(len: usize) -> Self {
        let zeros = |count: usize| [(); 2].map(|()| vec![0.0; count]);
        let identity: Vec<f32> =
            (0..len * len).map(|index| f32::from(index % (len + 1) == 0)).collect();
        let roots = [identity.clone(), identity];
        Self { moments: zeros(len * len), roots, diagonal: vec![1.0; len] }
    }

    fn len(&self) -> usize {
        self.diagonal.len()
    }

    /// `yᵀK y` and `sᵀK⁻¹s`, from the Gram matrices of a pair.
    pub fn norms(&self, grams: [&[f32]; 2]) -> PairNorms {
        [0, 1].map(|which| dot(&self.roots[which], grams[which]))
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

    /// Takes the roots anew, of moments scaled to a mean diagonal of 1. None if there is no root.
    pub fn refresh(&mut self) -> Option<()> {
        let (len, means) = (self.len(), self.means());

        if !means.iter().all(|mean| (*mean as f32).is_normal()) {
            return None;
        }

        let scales = [0, 1].map(|which| 1.0 / (means[which] as f32 * (1.0 + DAMPING[which])));
        let entry = |which: usize, i: usize, j: usize| {
            let value = self.moments[which][i + j * len] * scales[which];
            if i == j {
                value + DAMPING[which] / (1.0 + DAMPING[which])
            } else if value.abs() > SMALLEST_CORRELATION {
                value
            } else {
                0.0
            }
        };
        for (i, factor) in self.diagonal.iter_mut().enumerate() {
            *factor = (entry(1, i, i) / entry(0, i, i)).sqrt();
        }
        if len == 1 {
            return Some(());
        }
        let [changes, steps] =
            [0, 1].map(|which| Mat::from_fn(len, len, |i, j| entry(which, i, j)));
        let [root, inverse] =
            (self.roots.each_mut()).map(|root| MatMut::from_column_major_slice_mut(root, len, len));
        root::solve(changes, steps, root, inverse)
    }

    /// The geometric mean of the diagonal.
    pub fn typical(&self) -> f64 {
        let sum: f32 = self.diagonal.iter().map(|value| value.ln()).sum();
        (f64::from(sum) / self.len() as f64).exp()
    }

    /// `out = K rows`
    pub fn apply(&self, rows: MatRef<'_, f32>, out: MatMut<'_, f32>) {
        multiply(
            out,
            MatRef::from_column_major_slice(&self.roots[0], self.len(), self.len()),
            rows,
        );
    }
}
