//! The two factors of one weight matrix, and the choice between them and the diagonal.
//!
//! By Cauchy–Schwarz, `(yᵀP y)(sᵀP⁻¹s) ≥ (sᵀy)²`, with equality if `P y` is parallel to `s`. The score is
//! a moving average of the logarithm of that product with the factors, over that with the diagonal. Each
//! pair is scored before it is learned from, and a negative score favours the factors.

use faer::{MatMut, MatRef};

use super::device::{DeviceFactors, DeviceLayer};
use super::factor::{Factor, Norms};
use super::plan::LayerShape;
use super::{SecantPair, Workspace};
use crate::vector::{Slot, Vectors};

/// The decay of the second moments in each iteration.
const MOMENT_DECAY: f64 = 0.92;

/// The same for the scores.
const SCORE_DECAY: f64 = 0.9;

/// A new run uses the factors, unscored, for this many pairs. They help most at the start, when one or two
/// pairs are no evidence either way.
const WARM_UP_PAIRS: usize = 8;

/// Networks score −0.4 to −3, and matrices of unrelated rows about 0. The factors start at the first
/// of these scores, are turned off above the second, and are turned on again below the third.
const INITIAL_SCORE: f64 = -0.3;
const DISABLING_SCORE: f64 = -0.1;
const ENABLING_SCORE: f64 = -0.25;

/// One pair can be an outlier, so its logarithm is limited to this size.
const LARGEST_SCORE: f64 = 3.0;

/// The most pairs between two computations of the roots.
const LONGEST_INTERVAL: usize = 8;

/// A matrix is thin if the work of its roots exceeds both this, and this many times its elements.
const THIN_WORK: usize = 100_000;
const THIN_RATIO: usize = 256;

/// A side whose wide blocks are not in use takes their roots only once in this many pairs.
const IDLE_INTERVAL: usize = 32;

/// The scale `c` of a tensor is the inverse of its mean `y² / sᵀy`, over this power of its size.
const SIZE_POWER: f64 = 0.3;

/// Elements below this share of the largest count as 0, so that no product of two underflows.
const NEGLIGIBLE: f32 = 1e-15;

/// Where the products of a pair with itself come from.
pub(super) enum PairSource<'a> {
    Host(&'a mut Vectors),
    Device(&'a DeviceLayer),
}

#[derive(Clone, Debug)]
pub(super) struct Layer {
    pub shape: LayerShape,
    pub sides: [Factor; 2],
    /// The number of pairs accumulated, and the sum of their decayed weights.
    pub pairs: usize,
    pub weight: f64,
    /// The true size of a 1 in the moments of the changes and the steps.
    pub units: [f64; 2],
    /// The preconditioner is this times the product of the sides; 0 while they have no roots.
    pub gain: f64,
    /// Of the factors against the diagonal; lower is better.
    pub score: f64,
    pub is_used: bool,
    /// The factors on a device, until they are refreshed.
    pub uploaded: Option<DeviceFactors>,
}

fn update_score(score: &mut f64, ratio: f64) {
    if ratio.is_normal() && ratio > 0.0 {
        *score = SCORE_DECAY * *score
            + (1.0 - SCORE_DECAY) * ratio.ln().clamp(-LARGEST_SCORE, LARGEST_SCORE);
    }
}

impl Layer {
    pub fn new(shape: LayerShape, is_used: bool) -> Self {
        let sides = shape.blockings.map(Factor::new);
        Self {
            shape,
            sides,
            pairs: 0,
            weight: 0.0,
            units: [0.0; 2],
            gain: 0.0,
            score: if is_used { INITIAL_SCORE } else { 0.0 },
            is_used,
            uploaded: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.is_used && self.gain > 0.0
    }

    /// The first row and the number of rows of each band.
    fn bands(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let (rows, height) = (self.shape.blockings[0].len, self.shape.band_rows());
        (0..rows).step_by(height).map(move |first| (first, height.min(rows - first)))
    }

    /// Roots are taken at every step while the moments are new, and then ever less often. That comes
    /// sooner for a thin matrix, whose roots are costly beside the little that one pair tells of them.
    pub fn is_due(&self) -> bool {
        let is_thin = self.shape.root_work() > THIN_WORK.max(THIN_RATIO * self.shape.range().len());
        let pace = if is_thin { 2 } else { LONGEST_INTERVAL };
        let interval = (self.pairs / pace + 1).next_power_of_two().min(LONGEST_INTERVAL);
        self.pairs == 1 || (self.pairs > 0 && self.pairs.is_multiple_of(interval))
    }

    pub fn refresh(&mut self, is_worth_threads: bool) {
        self.uploaded = None;
        let [rows, columns] =
            self.shape.blockings.map(|blocking| blocking.len as f64 * self.weight);
        let ([first, second], is_thorough) =
            (&mut self.sides, self.pairs.is_multiple_of(IDLE_INTERVAL));
        let means: [_; 2] = if is_worth_threads {
            rayon::join(
                || first.refresh(columns, is_thorough),
                || second.refresh(rows, is_thorough),
            )
            .into()
        } else {
            [first.refresh(columns, is_thorough), second.refresh(rows, is_thorough)]
        };
        let count = self.shape.range().len() as f64;
        let mean = self.units[0] * (means[0] * means[1] / count).sqrt();
        let gain = (mean * count.powf(SIZE_POWER)).recip();
        self.gain = if gain.is_normal() { gain } else { 0.0 };
    }

    /// Learns from a pair, and returns its `yᵀP y` and `sᵀP⁻¹s` in the factors as they were. `own`
    /// is the same in the diagonal. Their product is least for the preconditioner that takes `y` to `s`.
    pub fn update(
        &mut self,
        source: PairSource<'_>,
        secant: &SecantPair,
        own: [f64; 2],
        is_forced: bool,
        workspace: &mut Workspace,
    ) -> [f64; 2] {
        let norms = self.accumulate(source, secant, workspace);
        if self.gain == 0.0 {
            return [0.0; 2];
        }
        for (side, norms) in self.sides.iter_mut().zip(&norms) {
            let ratio =
                norms.blocked[0] * norms.blocked[1] / (norms.diagonal[0] * norms.diagonal[1]);
            update_score(&mut side.score, ratio);
        }
        // Exact for a pair of rank one, and it saves four products.
        let [rows, columns] = [0, 1].map(|side| self.sides[side].chosen(&norms[side]));
        let factored = [0, 1].map(|which| {
            let gain = if which == 0 { self.gain } else { self.gain.recip() };
            let both = rows[which] * columns[which] / norms[0].plain[which].max(f64::MIN_POSITIVE);
            both * gain * secant.sizes[which].powi(2)
        });
        if self.pairs > WARM_UP_PAIRS {
            update_score(&mut self.score, factored[0] / own[0] * (factored[1] / own[1]));
        }
        self.is_used =
            is_forced || self.score < if self.is_used { DISABLING_SCORE } else { ENABLING_SCORE };
        factored
    }

    fn accumulate(
        &mut self,
        mut source: PairSource<'_>,
        secant: &SecantPair,
        workspace: &mut Workspace,
    ) -> [Norms; 2] {
        (self.pairs, self.weight) = (self.pairs + 1, MOMENT_DECAY * self.weight + 1.0);
        let fresh = secant.sizes.map(|size| size / secant.curvature * size);
        self.units = [0, 1].map(|which| MOMENT_DECAY * self.units[which] + fresh[which]);
        let weights = [0, 1].map(|which| (fresh[which] / self.units[which]) as f32);
        self.sides.iter_mut().for_each(|side| side.decay(weights.map(|weight| 1.0 - weight)));

        let (columns, mut norms) = (self.shape.blockings[1].len, [Norms::default(); 2]);
        if let PairSource::Device(DeviceLayer::Grams(grams)) = source {
            for ((side, grams), norms) in self.sides.iter_mut().zip(grams).zip(&mut norms) {
                for (which, grams) in grams.iter().enumerate() {
                    side.accumulate_measured(which, grams, weights[which], norms);
                }
            }
            return norms;
        }
        for (first, rows) in self.bands() {
            for (which, slot) in [secant.change, secant.step].into_iter().enumerate() {
                let (band, gram) = (&mut workspace.bands[0][..rows * columns], &mut workspace.gram);
                let (start, factor) =
                    (self.shape.start + first * columns, secant.sizes[which].recip());
                match &mut source {
                    PairSource::Host(vectors) => {
                        vectors.read_scaled(slot, start, factor, NEGLIGIBLE, band)
                    }
                    PairSource::Device(DeviceLayer::Whole(pair)) => {
                        band.copy_from_slice(&pair[which][first * columns..][..rows * columns])
                    }
                    PairSource::Device(DeviceLayer::Grams(_)) => {}
                }
                let band = MatRef::from_row_major_slice(band, rows, columns);
                self.sides[0].accumulate(which, first, band, weights[which], gram, &mut norms[0]);
                self.sides[1].accumulate(
                    which,
                    0,
                    band.transpose(),
                    weights[which],
                    gram,
                    &mut norms[1],
                );
            }
        }
        norms
    }

    /// Multiplies this part of `vector`, no element of which exceeds `size`, by `factor · P`.
    pub fn apply(
        &self,
        vectors: &mut Vectors,
        vector: Slot,
        size: f64,
        factor: f64,
        workspace: &mut Workspace,
    ) {
        let columns = self.shape.blockings[1].len;
        for (first, rows) in self.bands() {
            let start = self.shape.start + first * columns;
            let [given, half, whole] =
                workspace.bands.each_mut().map(|band| &mut band[..rows * columns]);
            vectors.read_scaled(vector, start, size.recip(), NEGLIGIBLE.powi(2), given);
            let view = |band| MatRef::from_row_major_slice(band, rows, columns);
            self.sides[0].apply(
                first,
                view(given),
                MatMut::from_row_major_slice_mut(half, rows, columns),
            );
            self.sides[1].apply(
                0,
                view(half).transpose(),
                MatMut::from_row_major_slice_mut(whole, rows, columns).transpose_mut(),
            );
            // An element that has never had a gradient, such as a masked weight, stays where it is.
            for (value, given) in whole.iter_mut().zip(given.iter()) {
                *value = if *given == 0.0 { 0.0 } else { *value };
            }
            vectors.write_scaled(vector, start, factor * self.gain * size, whole);
        }
    }
}
