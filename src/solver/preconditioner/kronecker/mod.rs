//! The initial matrix of each weight matrix. Where the evidence supports it, and the gradient is `G`,
//!
//! ```text
//! P₀ G = c L G R,
//! ```
//!
//! with one factor for the inputs and one for the outputs, as in K-FAC (Martens and Grosse 2015) and
//! Shampoo (Gupta, Koren and Singer 2018). Both are estimated from the pairs `(s, y)` alone. Otherwise
//! a layer has a scalar, as in L-BFGS.
//!
//! The factors are f32 whatever the model is, since a preconditioner need not be accurate.

mod dense;
mod device;
mod host;
mod layer;
mod linalg;
mod low_rank;
pub(crate) mod pair;
pub(crate) mod plan;
mod record;
mod root;
mod scale;
mod side;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rayon::prelude::*;

use super::initial::{LayerRoot, SideRoot};
use crate::solver::vector::{Reduce, Slot, Vectors};
use host::Bands;
use layer::{Layer, LayerForm};
use pair::{DevicePair, PairNorms, SecantPair, add};
pub(crate) use plan::FactorPlan;
pub use plan::Factors;
use plan::LayerShape;

/// A run begins as L-BFGS, with one scalar for all layers, and keeps its first choice for this many pairs.
/// A poor matrix does lasting harm in the first steps, and the scores confirm whichever made them.
const FIRST_PAIRS: usize = 16;

/// A dense network takes up its factors at once if they score below this on the first pair that they
/// predict, as they do when the inputs of its large layers are correlated.
const EARLY_SCORE: f64 = -0.3;
const EARLY_PAIRS: usize = 2;

/// A matrix whose factors are not in use looks at one pair in this many, to see whether that changes: during
/// the first pairs, and after them.
const FIRST_STRIDE: usize = 2;
const UNUSED_STRIDE: usize = 8;

/// The summed cubes of the dense sides from which their roots take longer than waking a thread.
const PARALLEL_WORK: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub(super) struct Kronecker {
    layers: Vec<Layer>,
    is_forced: bool,
    is_dense_network: bool,
    /// Pairs seen.
    age: usize,
    /// The newest pair's norms: in the layers' own matrices, and in the diagonal over
    /// the rest. They put the two on one scale.
    norms: [PairNorms; 2],
    bands: Bands,
    /// What a device measured of the newest pair.
    device_pair: Option<DevicePair>,
}

impl Kronecker {
    /// Starts anew unless it already follows `plan`. A run that `is_fresh` begins with one scalar, or on a
    /// small network with the factors. Any other keeps its diagonal.
    pub fn adopt_plan(&mut self, plan: &FactorPlan, is_fresh: bool) {
        // A run from a checkpoint keeps the kinds of factor that it has.
        let places = self.layers.iter().map(|layer| layer.shape.place());
        if !places.eq(plan.layer_shapes.iter().map(LayerShape::place)) {
            let choice = match (is_fresh, plan.is_small_network()) {
                (true, true) => LayerForm::Factored,
                (true, false) => LayerForm::Scalar,
                (false, _) => LayerForm::Diagonal,
            };
            let layers = plan.layer_shapes.iter().map(|shape| Layer::new(*shape, choice)).collect();
            *self = Self { layers, ..Self::default() };
        }

        (self.is_forced, self.is_dense_network) = (plan.is_forced, plan.is_dense_network);
        let band = self.layers.iter().map(|layer| layer.shape.band()).max().unwrap_or(0);
        self.bands.iter_mut().for_each(|buffer| buffer.resize(band, 0.0));
    }

    pub fn is_empty(&self) -> bool {
        self.layers.is_empty()
    }

    /// The layers that do not use the diagonal.
    fn active(&self) -> impl Iterator<Item = &Layer> {
        self.layers.iter().filter(|layer| layer.form() != LayerForm::Diagonal)
    }

    pub fn is_active(&self) -> bool {
        self.active().next().is_some()
    }

    /// Whether none of `len` variables uses the diagonal.
    pub fn covers(&self, len: usize) -> bool {
        self.active().map(|layer| layer.shape.range().len()).sum::<usize>() == len
    }

    /// The size of the layers' matrices against the diagonal: each would do best at `√(sᵀP⁻¹s / yᵀP y)`.
    fn balance(&self) -> f64 {
        let [layers, rest] = self.norms.map(|[change, step]| step.sqrt() / change.sqrt());
        Some(layers / rest).filter(|balance| balance.is_normal()).unwrap_or(1.0)
    }

    /// That of the factors over all layers, weighted by size.
    fn mean_score(&self) -> f64 {
        let size = |layer: &Layer| layer.shape.range().len() as f64;
        let sum: f64 = self.layers.iter().map(|layer| size(layer) * layer.score).sum();
        sum / self.layers.iter().map(size).sum::<f64>()
    }

    /// Whether each layer looks at the next pair.
    fn takes_next_pair(&self) -> Vec<bool> {
        let stride = if self.age < FIRST_PAIRS { FIRST_STRIDE } else { UNUSED_STRIDE };
        let all = self.is_forced || self.age < EARLY_PAIRS || self.age.is_multiple_of(stride);
        self.layers.iter().map(|layer| all || layer.choice == LayerForm::Factored).collect()
    }

    /// The scalar, if one serves for all `len` variables and no layer looks at the next pair. The iteration is
    /// then that of L-BFGS, and need cost no more.
    pub fn idle_scalar(&self, len: usize) -> Option<f64> {
        let scale = self.layers.first()?.scale();
        let is_same = |layer: &Layer| {
            layer.form() == LayerForm::Scalar && (layer.scale() / scale - 1.0).abs() < 1e-9
        };
        (self.covers(len)
            && self.layers.iter().all(is_same)
            && !self.takes_next_pair().contains(&true))
        .then_some(scale)
    }

    /// Counts a pair that no layer looks at, and returns its `yᵀy` if a device has measured it.
    pub fn skip_pair(&mut self) -> Option<f64> {
        self.age += 1;
        self.device_pair.take().map(|pair| pair.norms_over(0..usize::MAX).plain[0])
    }

    /// The largest elements of the newest pair.
    pub fn sizes(&self, vectors: &mut Vectors, pair: [Slot; 2]) -> [f64; 2] {
        match self.device_pair.as_ref().filter(|_| vectors.device().is_some()) {
            Some(device_pair) => device_pair.sizes,
            None => {
                pair.map(|slot| vectors.reduce(Reduce::Size(slot))).map(|size| vectors.get(size))
            }
        }
    }

    /// Learns from a pair, and returns its `yᵀP y` unless all layers use the diagonal.
    pub fn update(&mut self, vectors: &mut Vectors, secant: &SecantPair) -> Option<f64> {
        let mut device_pair = self.device_pair.take().filter(|_| vectors.device().is_some());
        let mut measured =
            device_pair.as_mut().map(|pair| std::mem::take(&mut pair.layers).into_iter());
        let norms_over =
            |vectors: &mut Vectors, range: Range<usize>, in_diagonal: bool| match &device_pair {
                Some(device_pair) if in_diagonal => device_pair.norms_over(range).diagonal,
                Some(device_pair) => device_pair.norms_over(range).plain,
                None => secant.norms_over(vectors, range, in_diagonal),
            };

        if self.age == EARLY_PAIRS && self.is_dense_network && self.mean_score() < EARLY_SCORE {
            self.layers.iter_mut().for_each(|layer| layer.choice = LayerForm::Factored);
        }
        let takes_pair = self.takes_next_pair();
        self.refresh(&takes_pair);
        let (common, is_early) = (scale::common_scale(&self.layers), self.age < FIRST_PAIRS);

        let (mut active, mut rest, mut covered) = ([0.0; 2], [0.0; 2], 0);
        for (layer, takes_pair) in self.layers.iter_mut().zip(takes_pair) {
            let range = layer.shape.range();
            let mut norms = norms_over(vectors, range.clone(), false);
            if takes_pair {
                let measured = measured.as_mut().and_then(Iterator::next);
                let sketches = secant.sketches(vectors, layer, measured, &mut self.bands[0]);
                let factored = layer.update(&sketches, secant, norms);
                if self.is_forced {
                    layer.choice = LayerForm::Factored;
                } else if !is_early {
                    layer.choose();
                }
                if layer.form() == LayerForm::Factored {
                    norms = factored;
                }
            }
            if layer.form() != LayerForm::Diagonal {
                layer.shrink_towards(common, is_early);
                let norms = [norms[0] * layer.scale(), norms[1] / layer.scale()];
                add(&mut active, norms);
                add(&mut rest, norms_over(vectors, covered..range.start, true));
                covered = range.end;
            }
        }
        self.age += 1;
        if !self.is_active() {
            return None;
        }
        let len = vectors.len();
        add(&mut rest, norms_over(vectors, covered..len, true));
        self.norms = [active, rest];
        Some(self.balance() * active[0] + rest[0])
    }

    /// Takes the roots anew. Each side's result is its own, so the threads change no bit.
    fn refresh(&mut self, takes_pair: &[bool]) {
        let layers = self
            .layers
            .iter_mut()
            .zip(takes_pair)
            .filter(|(layer, takes)| **takes && layer.pairs > 0);
        let mut layers: Vec<_> = layers.map(|(layer, _)| (layer.is_due(), layer)).collect();
        let due = layers.iter().filter(|(is_due, _)| *is_due);
        if due.map(|(_, layer)| layer.shape.root_work()).sum::<usize>() > PARALLEL_WORK {
            layers.par_iter_mut().for_each(|(is_due, layer)| layer.refresh(*is_due, true));
        } else {
            layers.iter_mut().for_each(|(is_due, layer)| layer.refresh(*is_due, false));
        }
    }

    /// Square roots of `factor` times the layers' matrices. One that has none is left to the diagonal.
    pub fn roots(&self, factor: f64) -> Vec<LayerRoot> {
        let root = |layer: &Layer| {
            let scales = [factor * self.balance() * layer.scale(), 1.0];
            let [rows, columns] = [0, 1].map(|side| match layer.form() {
                LayerForm::Factored => layer.sides[side].root(scales[side]),
                _ => SideRoot::scalar(layer.shape.sides[side].len, scales[side]),
            });
            Some(LayerRoot { start: layer.shape.start, rows: rows?, columns: columns? })
        };
        self.active().filter_map(root).collect()
    }

    /// Multiplies `vector` by `factor · P`, where `P` is `diagonal` outside the active layers.
    pub fn apply(&mut self, vectors: &mut Vectors, vector: Slot, diagonal: Slot, factor: f64) {
        let has_factors = self.active().any(|layer| layer.form() == LayerForm::Factored);
        let size = if has_factors { vectors.measure(Reduce::Largest(vector)) } else { 1.0 };
        let (balance, mut covered, mut bands) =
            (self.balance(), 0, std::mem::take(&mut self.bands));
        for layer in self.active().filter(|_| size.is_normal()) {
            let (range, scale) = (layer.shape.range(), factor * balance * layer.scale());
            vectors.multiply_over(covered..range.start, vector, factor, Some(diagonal));
            covered = range.end;
            match layer.form() {
                LayerForm::Factored => layer.apply(vectors, vector, size, scale, &mut bands),
                _ => vectors.multiply_over(range, vector, scale, None),
            }
        }
        vectors.multiply_over(covered..vectors.len(), vector, factor, Some(diagonal));
        self.bands = bands;
    }
}
