//! How many pairs to keep, given that each costs three passes over memory in every iteration.
//!
//! On a quadratic `sᵢᵀyⱼ = sⱼᵀyᵢ` for any two pairs, and every pair saves evaluations. Where the Hessian
//! changes, the two products differ, and the oldest pairs are stale. With `a` and `b` for those products
//! between the oldest pair and each new one, the history shrinks by one pair while
//!
//! ```text
//! Σ (a − b)² > 0.1 Σ (a² + b²),
//! ```
//!
//! and otherwise grows by one. The sums are exponential moving ones.

/// Up to this many elements in all steps together, even stale pairs are worth their time.
const FREE_ELEMENTS: usize = 1 << 17;

/// Fewer pairs than this save little time, and cost evaluations.
const FEWEST_PAIRS: usize = 8;

/// The decay of the sums in each iteration.
const DECAY: f64 = 0.8;

/// `Σ (a − b)² / Σ (a² + b²)` is 0 for products that agree, and 1 for unrelated ones.
const STALE: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub(super) struct HistorySize {
    pub pairs: usize,
    /// Those two sums, between the oldest pair and each new one.
    pub asymmetry: [f64; 2],
}

impl HistorySize {
    pub fn new(pairs: usize) -> Self {
        Self { pairs: pairs.max(FEWEST_PAIRS), asymmetry: [0.0; 2] }
    }

    /// Records the two products of a new pair with the oldest of `held`, each over the
    /// geometric mean of their curvatures.
    pub fn adapt(&mut self, held: usize, [a, b]: [f64; 2]) {
        let fresh = [(a - b).powi(2), a * a + b * b];
        if fresh.iter().all(|sum| sum.is_finite()) {
            self.asymmetry = [0, 1].map(|k| DECAY * self.asymmetry[k] + fresh[k]);
        }

        let is_stale = self.asymmetry[0] > STALE * self.asymmetry[1];
        self.pairs = Self::new(if is_stale { held - 1 } else { held + 1 }).pairs;
    }

    /// For vectors of `len` elements.
    pub fn wanted(&self, len: usize) -> usize {
        self.pairs.max(FREE_ELEMENTS / len.max(1))
    }
}
