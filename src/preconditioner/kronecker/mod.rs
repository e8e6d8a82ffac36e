//! A Kronecker-factored initial matrix. On a weight matrix whose gradient is `G`,
//!
//! ```text
//! P₀ G = c L G R,
//! ```
//!
//! with one factor for the inputs and one for the outputs, as in K-FAC (Martens and Grosse 2015) and
//! Shampoo (Gupta, Koren and Singer 2018). Both are estimated from the pairs `(s, y)` alone.
//!
//! The factors replace the diagonal on the tensors where they score better. They are f32 whatever the
//! model is, since a preconditioner need not be accurate.

mod device;
mod factor;
mod layer;
mod plan;
mod record;
mod root;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rayon::prelude::*;

use super::initial::{BlockRoot, LayerRoot};
use crate::vector::{Reduce, Slot, Vectors};
use device::DevicePair;
use layer::{Layer, PairSource};
pub(crate) use plan::FactorPlan;
pub use plan::Factors;

/// A matrix whose factors are not in use looks at one pair in this many, to see whether that changes.
const UNUSED_STRIDE: usize = 4;

/// The summed cubes of the blocks from which their roots take longer than waking a thread.
const PARALLEL_WORK: usize = 100_000;

/// The share of [`Kronecker::norms`] that is kept in each iteration.
const NORM_DECAY: f64 = 0.9;

/// One pair, and what the L-BFGS matrix knows of it.
pub(super) struct SecantPair {
    pub step: Slot,
    pub change: Slot,
    pub diagonal: Slot,
    /// `sᵀy`
    pub curvature: f64,
    /// The largest element of `y`, and of `s`.
    pub sizes: [f64; 2],
}

#[derive(Clone, Debug, Default)]
struct Workspace {
    bands: [Vec<f32>; 3],
    gram: Vec<f32>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Kronecker {
    layers: Vec<Layer>,
    is_forced: bool,
    /// Pairs seen.
    age: usize,
    /// Running means of `yᵀP y / sᵀy` and `sᵀP⁻¹s / sᵀy`: in the factors, and in the diagonal over
    /// the rest. They put the two on one scale.
    norms: [[f64; 2]; 2],
    workspace: Workspace,
    /// What a device measured of the newest pair.
    device_pair: Option<DevicePair>,
}

impl Kronecker {
    /// Starts anew unless it already follows `plan`. Only a run that `is_fresh` uses new factors before they have a score.
    pub fn adopt_plan(&mut self, plan: &FactorPlan, is_fresh: bool) {
        let layer_shapes = || self.layers.iter().map(|layer| &layer.shape);
        if !layer_shapes().eq(&plan.layer_shapes) && !layer_shapes().eq(&plan.alternative) {
            let layers =
                plan.layer_shapes.iter().map(|shape| Layer::new(*shape, is_fresh)).collect();
            *self = Self { layers, ..Self::default() };
        }
        self.is_forced = plan.is_forced;
        let band = self.layers.iter().map(|layer| layer.shape.band()).max().unwrap_or(0);
        self.workspace.bands.iter_mut().for_each(|buffer| buffer.resize(band, 0.0));
    }

    pub fn is_empty(&self) -> bool {
        self.layers.is_empty()
    }

    pub fn is_active(&self) -> bool {
        self.layers.iter().any(Layer::is_active)
    }

    /// The size of the factors against the diagonal: each would do best at `√(sᵀP⁻¹s / yᵀP y)`.
    fn balance(&self) -> f64 {
        let [factored, rest] = self.norms.map(|[change, step]| step.sqrt() / change.sqrt());
        Some(factored / rest).filter(|balance| balance.is_normal()).unwrap_or(1.0)
    }

    /// Whether `layer` looks at the next pair.
    fn takes_next_pair(&self, layer: &Layer) -> bool {
        layer.is_used || self.is_forced || self.age.is_multiple_of(UNUSED_STRIDE)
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

    /// Learns from a pair, and returns its `yᵀP y` if any factors are in use.
    pub fn update(&mut self, vectors: &mut Vectors, secant: &SecantPair) -> Option<f64> {
        let SecantPair { step, change, diagonal, .. } = *secant;
        let device_pair = self.device_pair.take().filter(|_| vectors.device().is_some());
        let in_diagonal = |vectors: &mut Vectors, range: Range<usize>| match &device_pair {
            Some(device_pair) => device_pair.norms_over(range),
            None => vectors.sums_over(
                range,
                [Reduce::SquaresTimes(change, diagonal), Reduce::SquaresOver(step, diagonal)],
            ),
        };
        let add = |sum: &mut [f64; 2], part: [f64; 2]| *sum = [sum[0] + part[0], sum[1] + part[1]];
        let (mut factored, mut rest, mut covered) = ([0.0; 2], [0.0; 2], 0);
        let was_active: Vec<bool> = self.layers.iter().map(Layer::is_active).collect();
        let takes_pair: Vec<bool> =
            self.layers.iter().map(|layer| self.takes_next_pair(layer)).collect();
        let mut layers: Vec<&mut Layer> =
            self.layers.iter_mut().zip(takes_pair).filter(|it| it.1).map(|it| it.0).collect();
        refresh(layers.iter_mut().filter(|layer| layer.is_due()).map(|it| &mut **it).collect());
        for (index, layer) in layers.into_iter().enumerate() {
            let range = layer.shape.range();
            let own = in_diagonal(vectors, range.clone());
            let source = match &device_pair {
                Some(device_pair) => PairSource::Device(&device_pair.layers[index]),
                None => PairSource::Host(vectors),
            };
            let norms = layer.update(source, secant, own, self.is_forced, &mut self.workspace);
            if layer.is_active() {
                add(&mut factored, norms);
                add(&mut rest, in_diagonal(vectors, covered..range.start));
                covered = range.end;
            }
        }
        self.age += 1;
        if !self.is_active() {
            return None;
        }
        let len = vectors.len();
        add(&mut rest, in_diagonal(vectors, covered..len));
        // The means are of other tensors once one has turned its factors on or off.
        let kept =
            if self.layers.iter().map(Layer::is_active).eq(was_active) { NORM_DECAY } else { 0.0 };
        for (means, norms) in self.norms.iter_mut().zip([factored, rest]) {
            *means = [0, 1].map(|which| kept * means[which] + norms[which] / secant.curvature);
        }
        Some(self.balance() * factored[0] + rest[0])
    }

    /// Square roots of `factor` times the factors in use. One that has none leaves its layer to the diagonal.
    pub fn roots(&self, factor: f64) -> Vec<LayerRoot> {
        let root = |layer: &Layer| {
            let scales = [factor * self.balance() * layer.gain, 1.0];
            let [rows, columns] = [0, 1].map(|side| {
                let (own, scale) = (&layer.sides[side], scales[side]);
                BlockRoot::cholesky(
                    own.blocking.len,
                    own.blocking.width,
                    &own.padded_blocks(),
                    scale,
                )
            });
            Some(LayerRoot { start: layer.shape.start, rows: rows?, columns: columns? })
        };
        self.layers.iter().filter(|layer| layer.is_active()).filter_map(root).collect()
    }

    /// Multiplies `vector` by `factor · P`, where `P` is `diagonal` outside the factors in use.
    pub fn apply(&mut self, vectors: &mut Vectors, vector: Slot, diagonal: Slot, factor: f64) {
        let size = vectors.measure(Reduce::Largest(vector));
        let (balance, mut covered) = (self.balance(), 0);
        for layer in self.layers.iter().filter(|layer| layer.is_active() && size.is_normal()) {
            let range = layer.shape.range();
            vectors.multiply_over(covered..range.start, vector, factor, diagonal);
            layer.apply(vectors, vector, size, factor * balance, &mut self.workspace);
            covered = range.end;
        }
        vectors.multiply_over(covered..vectors.len(), vector, factor, diagonal);
    }
}

/// Takes the roots anew. Each side's result is its own, so the threads change no bit.
fn refresh(mut layers: Vec<&mut Layer>) {
    if layers.iter().map(|layer| layer.shape.root_work()).sum::<usize>() > PARALLEL_WORK {
        layers.par_iter_mut().for_each(|layer| layer.refresh(true));
    } else {
        layers.iter_mut().for_each(|layer| layer.refresh(false));
    }
}
