//! A metric that knows the layers: on a weight matrix it takes `G` to `L G R`, with one factor for
//! the inputs and one for the outputs, both learned from the pairs `(s, y)`.
//!
//! It takes the place of the diagonal under the BFGS updates, on those tensors that it fits better.
//! The factors are f32 whatever the model is, since they only have to be roughly right.

mod device;
mod factor;
mod layer;
mod plan;
mod record;
mod root;

use std::ops::Range;

use rayon::prelude::*;

use crate::vector::{Reduce, Slot, Vectors};
use device::DevicePair;
use layer::{Layer, PairSource};
pub(crate) use plan::FactorPlan;
pub use plan::Factors;

/// A matrix whose factors are not in use looks at one pair in this many, to see whether that changes.
const UNUSED_STRIDE: usize = 4;

/// The summed cubes of the blocks from which their roots take longer than waking a thread.
const PARALLEL_WORK: usize = 100_000;

/// The share of [`Kronecker::norms`] that outlives a step.
const NORM_DECAY: f64 = 0.9;

/// One pair, and what the learned metric knows of it.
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
    matrices: Vec<Layer>,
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
    /// Starts anew unless it already follows `plan`. Only a run that `is_fresh` uses factors on trust.
    pub fn adopt_plan(&mut self, plan: &FactorPlan, is_fresh: bool) {
        let places = || self.matrices.iter().map(|matrix| &matrix.shape);
        if !places().eq(&plan.places) && !places().eq(&plan.alternative) {
            let matrices = plan.places.iter().map(|shape| Layer::new(*shape, is_fresh)).collect();
            *self = Self { matrices, ..Self::default() };
        }
        self.is_forced = plan.is_forced;
        let band = self.matrices.iter().map(|matrix| matrix.shape.band()).max().unwrap_or(0);
        self.workspace.bands.iter_mut().for_each(|buffer| buffer.resize(band, 0.0));
    }

    pub fn is_empty(&self) -> bool {
        self.matrices.is_empty()
    }

    pub fn is_active(&self) -> bool {
        self.matrices.iter().any(Layer::is_active)
    }

    /// The size of the factors against the diagonal: each would do best at `√(sᵀP⁻¹s / yᵀP y)`.
    fn balance(&self) -> f64 {
        let [factored, rest] = self.norms.map(|[change, step]| step.sqrt() / change.sqrt());
        Some(factored / rest).filter(|balance| balance.is_normal()).unwrap_or(1.0)
    }

    /// Whether `matrix` looks at the next pair.
    fn takes_next_pair(&self, matrix: &Layer) -> bool {
        matrix.is_used || self.is_forced || self.age.is_multiple_of(UNUSED_STRIDE)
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
        let was_active: Vec<bool> = self.matrices.iter().map(Layer::is_active).collect();
        let takes_pair: Vec<bool> =
            self.matrices.iter().map(|matrix| self.takes_next_pair(matrix)).collect();
        let mut matrices: Vec<&mut Layer> =
            self.matrices.iter_mut().zip(takes_pair).filter(|it| it.1).map(|it| it.0).collect();
        refresh(matrices.iter_mut().filter(|matrix| matrix.is_due()).map(|it| &mut **it).collect());
        for (index, matrix) in matrices.into_iter().enumerate() {
            let range = matrix.shape.range();
            let own = in_diagonal(vectors, range.clone());
            let source = match &device_pair {
                Some(device_pair) => PairSource::Device(&device_pair.matrices[index]),
                None => PairSource::Host(vectors),
            };
            let norms = matrix.update(source, secant, own, self.is_forced, &mut self.workspace);
            if matrix.is_active() {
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
        // The means are of other tensors once one has changed sides.
        let kept = if self.matrices.iter().map(Layer::is_active).eq(was_active) {
            NORM_DECAY
        } else {
            0.0
        };
        for (means, norms) in self.norms.iter_mut().zip([factored, rest]) {
            *means = [0, 1].map(|which| kept * means[which] + norms[which] / secant.curvature);
        }
        Some(self.balance() * factored[0] + rest[0])
    }

    /// Multiplies `vector` by `factor · P`, where `P` is `diagonal` outside the factors in use.
    pub fn apply(&mut self, vectors: &mut Vectors, vector: Slot, diagonal: Slot, factor: f64) {
        let size = vectors.measure(Reduce::Largest(vector));
        let (balance, mut covered) = (self.balance(), 0);
        for matrix in self.matrices.iter().filter(|matrix| matrix.is_active() && size.is_normal()) {
            let range = matrix.shape.range();
            vectors.multiply_over(covered..range.start, vector, factor, diagonal);
            matrix.apply(vectors, vector, size, factor * balance, &mut self.workspace);
            covered = range.end;
        }
        vectors.multiply_over(covered..vectors.len(), vector, factor, diagonal);
    }
}

/// Takes the roots anew. Each side's result is its own, so the threads change no bit.
fn refresh(mut matrices: Vec<&mut Layer>) {
    if matrices.iter().map(|matrix| matrix.shape.root_work()).sum::<usize>() > PARALLEL_WORK {
        matrices.par_iter_mut().for_each(|matrix| matrix.refresh(true));
    } else {
        matrices.iter_mut().for_each(|matrix| matrix.refresh(false));
    }
}
