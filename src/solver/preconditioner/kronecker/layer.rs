//! One weight matrix, and the choice of its initial matrix: a scalar or its two factors.
//!
//! By Cauchy–Schwarz, `(yᵀP y)(sᵀP⁻¹s) ≥ (sᵀy)²`, with equality if `P y` is parallel to `s`. The factors'
//! score is a moving average of the logarithm of that product, over the same for a scalar. Each pair
//! is scored before it is learned from. The steps resemble whichever matrix made them, so a score a
//! little below 0 is no evidence, and the scalar is kept until they are clearly better.

use super::pair::{PairNorms, SecantPair, Sketches};
use super::plan::LayerShape;
use super::side::{DeviceSide, Side};

/// The decay of the second moments in each iteration.
const MOMENT_DECAY: f64 = 0.92;

/// The same for the scores.
const SCORE_DECAY: f64 = 0.8;

/// Networks score −1 to −3 with factors, and matrices of unrelated rows about −0.1. The scalar is kept
/// unless they score below this.
const SCALAR_SCORE: f64 = -0.2;

/// The most pairs between two computations of the dense roots.
const LONGEST_INTERVAL: usize = 8;
/// The interval is about the number of pairs over this.
const PACE: usize = 4;

/// The scale `c` of a tensor is the inverse of its mean `y² / sᵀy`, over this power of its size.
const SIZE_POWER: f64 = 0.3;

/// A layer's initial matrix. A run that restarts from a diagonal has that in place of the scalar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LayerForm {
    Scalar,
    Diagonal,
    Factored,
}

#[derive(Clone, Debug)]
pub(super) struct Layer {
    pub shape: LayerShape,
    pub sides: [Side; 2],
    /// The number of pairs accumulated.
    pub pairs: usize,
    /// The true size of a 1 in the moments of the changes and the steps.
    pub units: [f64; 2],
    /// `c`, as this layer alone estimates it; 0 while the sides have no roots.
    pub gain: f64,
    /// What brings that closer to the other layers'.
    pub shrinkage: f64,
    /// Against a scalar; lower is better.
    pub score: f64,

    pub choice: LayerForm,
    /// The factors on a device, until they change.
    pub uploaded: [Option<DeviceSide>; 2],
}

impl Layer {
    pub fn new(shape: LayerShape, choice: LayerForm) -> Self {
        Self {
            shape,
            sides: shape.sides.map(Side::new),
            pairs: 0,

            units: [0.0; 2],
            gain: 0.0,
            shrinkage: 1.0,
            score: 0.0,

            choice,
            uploaded: [None, None],
        }
    }

    /// The form in use. The diagonal serves until the layer has a scale of its own.
    pub fn form(&self) -> LayerForm {
        if self.gain > 0.0 { self.choice } else { LayerForm::Diagonal }
    }

    /// Dense roots are taken at every step while the moments are new, and then ever less often.
    pub fn is_due(&self) -> bool {
        let interval = (self.pairs / PACE + 1).next_power_of_two().min(LONGEST_INTERVAL);
        self.pairs == 1 || (self.pairs > 0 && self.pairs.is_multiple_of(interval))
    }

    /// Makes the factors of the moments: the dense ones and the scale only when they are due.
    pub fn refresh(&mut self, is_due: bool, is_worth_threads: bool) {
        let refresh = |side: &mut Side, uploaded: &mut Option<DeviceSide>| {
            let outcome = match side {
                Side::Dense(_) if !is_due => return true,
                Side::Dense(factor) => factor.refresh(),
                Side::LowRank(factor) => factor.refresh(),
            };
            *uploaded = None;
            outcome.is_some()
        };
        let ([first, second], [left, right]) = (&mut self.sides, &mut self.uploaded);
        let has_roots = if is_worth_threads {
            rayon::join(|| refresh(first, left), || refresh(second, right))
        } else {
            (refresh(first, left), refresh(second, right))
        };
        if has_roots != (true, true) {
            self.gain = 0.0;
        } else if is_due {
            let count = self.shape.range().len() as f64;
            let mean = self.units[0] * (self.sides[0].mean() * self.sides[1].mean() / count).sqrt();
            let gain = (mean * count.powf(SIZE_POWER)).recip();
            self.gain = if gain.is_normal() { gain } else { 0.0 };
        }
    }

    /// Scores the factors on a pair, and then learns from the pair. Returns the pair's
    /// norms in the product of the sides as they were.
    pub fn update(
        &mut self,
        sketches: &Sketches,
        secant: &SecantPair,
        plain: PairNorms,
    ) -> PairNorms {
        let sketches = sketches.each_ref().map(|both| both.each_ref().map(Vec::as_slice));
        self.pairs += 1;
        let mut factored = [0.0; 2];
        if self.gain > 0.0 {
            // Exact for a pair of rank one, and it saves four products.
            let [rows, columns] = [0, 1].map(|side| self.sides[side].norms(sketches[side]));
            factored = [0, 1].map(|which| {
                let plain = self.sides[0].trace(sketches[0][which]).max(f64::MIN_POSITIVE);
                rows[which] * columns[which] / plain * secant.sizes[which].powi(2)
            });
            self.score(factored, plain);
        }

        let fresh = secant.sizes.map(|size| size / secant.curvature * size);
        self.units = [0, 1].map(|which| MOMENT_DECAY * self.units[which] + fresh[which]);
        let weights = [0, 1].map(|which| (fresh[which] / self.units[which]) as f32);
        for (side, sketches) in self.sides.iter_mut().zip(sketches) {
            side.accumulate(sketches, weights);
        }
        factored
    }

    /// Takes in a pair's norms in the factors, and its plain ones.
    fn score(&mut self, factored: PairNorms, plain: PairNorms) {
        // The first pair has no score, and the average starts without a prior.
        let weight = (1.0 - SCORE_DECAY) / (1.0 - SCORE_DECAY.powf((self.pairs - 1).max(1) as f64));
        let new = (factored[0] / plain[0] * (factored[1] / plain[1])).ln();
        if new.is_finite() {
            self.score += weight * (new - self.score);
        }
    }

    pub fn choose(&mut self) {
        self.choice = match self.choice {
            _ if self.score < SCALAR_SCORE => LayerForm::Factored,
            LayerForm::Factored => LayerForm::Scalar,
            other => other,
        };
    }
}
