//! The L-BFGS matrix of the last `m` pairs `(sᵢ, yᵢ)`, with a learned initial matrix `P₀`:
//!
//! ```text
//! Pᵢ = Vᵢᵀ Pᵢ₋₁ Vᵢ + tᵢ sᵢ sᵢᵀ / sᵢᵀyᵢ,   Vᵢ = I − yᵢ sᵢᵀ / sᵢᵀyᵢ
//! ```
//!
//! `tᵢ` is Biggs's (1971) factor. `P₀` is a scaled diagonal, updated as by Gilbert and Lemaréchal (1989,
//! equation 4.9), except on the weight matrices that use [Kronecker factors](super::kronecker).
//!
//! `P g` is the two-loop recursion (Nocedal and Wright 2006, algorithm 7.4) in the compact form of Byrd,
//! Nocedal and Schnabel (1994). The products `sᵢᵀyⱼ` are stored, so the two loops become two small
//! triangular solves between three sweeps over the pairs, in place of `4m` dependent passes.

mod device;
mod history_size;
mod record;

use crate::solver::vector::dot;
use std::collections::VecDeque;

use super::initial::InitialRoot;
use super::kronecker::pair::{SecantPair, norm_sums};
use super::kronecker::{FactorPlan, Kronecker};
use crate::solver::vector::{Map, Reduce, Slot, Vectors};
use history_size::HistorySize;

/// BFGS corrects a matrix that is too large much sooner than one that is too small. So `P₀` is
/// multiplied by a factor of at least 1, which follows the ratio of the best step to the unit step,
/// damped by this power.
const OVERSCALING_RATE: f64 = 0.5;
const LARGEST_OVERSCALING: f64 = 100.0;

/// Beyond this factor a cubic says little about the curvature.
const LARGEST_BIGGS_FACTOR: f64 = 2.0;

/// The diagonal before any update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InitialDiagonal {
    Identity,
    /// The squares of the variables: right when each is known to its order of magnitude.
    Relative,
}

#[derive(Clone, Debug)]
struct StoredPair {
    step: Slot,
    change: Slot,
    /// `sᵢᵀy` for each pair `i` held when this one came, oldest first, and last its own `sᵀy`.
    products: Vec<f64>,
    /// The update makes `P y = biggs_factor · s`.
    biggs_factor: f64,
}

impl StoredPair {
    fn curvature(&self) -> f64 {
        self.products[self.products.len() - 1]
    }

    /// Its products with the `count` pairs before it.
    fn earlier(&self, count: usize) -> &[f64] {
        &self.products[self.products.len() - 1 - count..self.products.len() - 1]
    }
}

/// What [`Lbfgs::push_pair`] measured on a new pair.
#[derive(Clone, Copy)]
pub(crate) struct PairProducts {
    /// `sᵀy`
    pub curvature: f64,
    /// `sᵀg`, at the end of the step.
    pub slope: f64,
    step_norm: f64,
    change_norm: f64,
}

/// What the first sweep found of a new pair, besides `sᵢᵀy` for each pair `i`.
struct PairNorms {
    /// `yᵀD y` and `sᵀD⁻¹s`; on the host without `D` while a scalar serves for all.
    norms: [f64; 2],
    /// Its step times the oldest change.
    transposed: Option<f64>,
}

/// What the search along the newest step showed.
#[derive(Clone, Copy, Default)]
pub(crate) struct LineSearchFeedback {
    /// Where the line had its minimum, if a unit step was aimed at it.
    pub best_step: Option<f64>,
    /// How far the loss fell, if that is known to a few digits.
    pub decrease: Option<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Lbfgs {
    diagonal: Slot,
    kronecker: Box<Kronecker>,
    history_size: HistorySize,
    /// The diagonal's factor, apart so that it cannot leave the range of f32. None before any pair.
    scale: Option<f64>,
    overscaling: f64,
    pairs: VecDeque<StoredPair>,
    /// Pairs dropped so far, which says in what rows a device keeps the others.
    dropped: usize,
    /// The most pairs that a restart leaves, if known.
    most_pairs: usize,
    /// How many of the pairs, from the oldest, are part of `P`. The rest wait for a restart.
    applied: usize,
    /// `sᵢᵀg` for each pair, then the coefficients that are made of them.
    weights: Vec<f64>,
    /// The next pair's products, in the storage of the last one dropped.
    next_products: Vec<f64>,
}

impl Lbfgs {
    pub fn new(vectors: &mut Vectors, initial: InitialDiagonal, point: Slot) -> Self {
        let diagonal = vectors.take();
        let formula = match initial {
            InitialDiagonal::Identity => Map::Fill(1.0),
            InitialDiagonal::Relative => Map::SquaredScale(
                vectors.measure(Reduce::Largest(point)).recip().min(f64::MAX),
                point,
            ),
        };
        vectors.map(diagonal, formula);
        Self::with_diagonal(diagonal)
    }

    /// Takes over `diagonal`, whose largest element should be about 1.
    pub fn with_diagonal(diagonal: Slot) -> Self {
        Self {
            diagonal,
            kronecker: Box::default(),
            history_size: HistorySize::new(0),
            scale: None,
            overscaling: 1.0,
            pairs: VecDeque::new(),
            dropped: 0,
            most_pairs: 0,
            applied: 0,
            weights: Vec::new(),
            next_products: Vec::new(),
        }
    }

    pub fn release(self, vectors: &mut Vectors) {
        vectors.release(
            self.pairs.iter().flat_map(|pair| [pair.step, pair.change]).chain([self.diagonal]),
        );
    }

    /// Gives the matrices of `plan` factors, unless they have them. Those of a run that `is_fresh` are
    /// used from the first pair. A device makes room for `most_pairs`.
    pub fn adopt_plan(&mut self, plan: &FactorPlan, is_fresh: bool, most_pairs: usize) {
        self.most_pairs = most_pairs;
        self.kronecker.adopt_plan(plan, is_fresh);
    }

    pub fn diagonal(&self) -> Slot {
        self.diagonal
    }

    /// Whether a unit step along `−P g` means anything yet.
    pub fn has_scale(&self) -> bool {
        self.scale.is_some()
    }

    /// The first sweep: measures the pairs against `gradient`, and takes over a new `(s, y)`,
    /// which it keeps if its curvature is positive.
    pub fn push_pair(
        &mut self,
        vectors: &mut Vectors,
        gradient: Slot,
        pair: Option<(Slot, Slot)>,
    ) -> Option<PairProducts> {
        let count = self.pairs.len();
        self.next_products.clear();
        let measures = match vectors.device() {
            Some(_) => self.measure_on_device(vectors, gradient, pair),
            None => self.measure_on_host(vectors, gradient, pair),
        };
        let ((step, change), PairNorms { norms: [change_norm, step_norm], transposed }) =
            pair.zip(measures)?;
        let slope = self.weights.pop()?;
        let newest =
            PairProducts { slope, curvature: self.next_products[count], step_norm, change_norm };
        let scale = newest.curvature / change_norm;
        if !(scale > 0.0
            && [scale, step_norm, change_norm, newest.curvature]
                .iter()
                .all(|value| value.is_normal()))
        {
            vectors.release([step, change]);
            return None;
        }
        let products = std::mem::take(&mut self.next_products);
        if let Some(transposed) = transposed {
            let unit = self.pairs[0].curvature().sqrt() * newest.curvature.sqrt();
            self.history_size.adapt(count, [products[0] / unit, transposed / unit]);
        }
        self.pairs.push_back(StoredPair { step, change, products, biggs_factor: 1.0 });
        self.weights.push(newest.slope);
        self.scale.get_or_insert(scale);
        Some(newest)
    }

    /// Sets the weights to `sᵢᵀg` and the next products to `sᵢᵀy`, with `pair` as the last `i`.
    fn measure_on_host(
        &mut self,
        vectors: &mut Vectors,
        gradient: Slot,
        pair: Option<(Slot, Slot)>,
    ) -> Option<PairNorms> {
        let steps = self.pairs.iter().map(|pair| pair.step).chain(pair.map(|pair| pair.0));
        // Side by side, so that each step is fetched from memory once for both products.
        let stride = 1 + usize::from(pair.is_some());
        let first = vectors.dots([], gradient);
        for step in steps {
            vectors.dots([gradient].into_iter().chain(pair.map(|pair| pair.1)), step);
        }
        let is_idle = self.kronecker.idle_scalar(vectors.len()).is_some();
        let norms = pair.map(|(step, change)| {
            norm_sums(step, change, (!is_idle).then_some(self.diagonal))
                .map(|norm| vectors.reduce(norm))
        });
        let transposed = pair
            .zip(self.pairs.front())
            .map(|((step, _), oldest)| vectors.dot(step, oldest.change));
        let count = self.pairs.len() + stride - 1;
        self.weights.clear();
        self.weights.extend((0..count).map(|i| vectors.get(first.after(stride * i))));
        let norms = norms?.map(|norm| vectors.get(norm));
        self.next_products.extend((0..count).map(|i| vectors.get(first.after(2 * i + 1))));
        Some(PairNorms { norms, transposed: transposed.map(|transposed| vectors.get(transposed)) })
    }

    /// A restart: applies the waiting pairs to `P`, and updates `P₀` by the newest.
    pub fn update(
        &mut self,
        vectors: &mut Vectors,
        newest: Option<PairProducts>,
        feedback: LineSearchFeedback,
    ) {
        self.applied = self.pairs.len();
        let norm = newest.map(|newest| self.update_initial(vectors, newest));
        if let (Some((PairProducts { curvature, slope, .. }, norm)), Some(pair)) =
            (newest.zip(norm), self.pairs.back_mut())
        {
            if let Some(decrease) = feedback.decrease {
                pair.biggs_factor = biggs_factor(decrease, slope, curvature);
            }
            self.scale = Some(pair.biggs_factor * curvature / norm);
        }
        if let Some(best_step) = feedback.best_step {
            self.overscaling = (self.overscaling * best_step.abs().powf(OVERSCALING_RATE))
                .clamp(1.0, LARGEST_OVERSCALING);
        }
    }

    /// Updates `P₀` by the newest pair, and returns its `yᵀP₀y` before the scale.
    fn update_initial(&mut self, vectors: &mut Vectors, newest: PairProducts) -> f64 {
        let PairProducts { curvature, step_norm, change_norm, .. } = newest;
        let (Some(&StoredPair { step, change, .. }), diagonal) = (self.pairs.back(), self.diagonal)
        else {
            return change_norm;
        };
        if let Some(scalar) = self.kronecker.idle_scalar(vectors.len()) {
            return scalar * self.kronecker.skip_pair().unwrap_or(change_norm);
        }
        let norm = (!self.kronecker.is_empty()).then(|| {
            let sizes = self.kronecker.sizes(vectors, [change, step]);
            self.kronecker.update(vectors, &SecantPair { step, change, diagonal, curvature, sizes })
        });
        if !self.kronecker.covers(vectors.len()) {
            vectors.map(diagonal, Map::Diagonal { diagonal, step, change, step_norm, change_norm });
        }
        norm.flatten().filter(|norm| norm.is_normal()).unwrap_or(change_norm)
    }

    /// Queues `out = −H g`, where `H` is `P` updated by the newest pair alone. [`Self::push_pair`] must
    /// have seen the same gradient. `ahead` is what the caller will ask of `out`; unless that is
    /// nothing, the coefficient of the newest step in `H g` is returned.
    pub fn two_loop(
        &mut self,
        vectors: &mut Vectors,
        gradient: Slot,
        out: Slot,
        ahead: &[Reduce],
    ) -> f64 {
        let Some(scale) = self.scale else {
            // Normalized, since a gradient may be too large or too small to square.
            let size = vectors.measure(Reduce::Largest(gradient));
            vectors.map(out, Map::Product(-size.recip().min(f64::MAX), gradient, self.diagonal));
            return 0.0;
        };
        let (used, pairs, weights) = (self.used(), &self.pairs, &mut self.weights);

        for j in used.clone().rev() {
            let weight = weights[j] / pairs[j].curvature();
            weights[j] = weight;
            weights[..j]
                .iter_mut()
                .zip(pairs[j].earlier(j))
                .for_each(|(earlier, product)| *earlier -= weight * product);
        }
        if vectors.device().is_some() {
            return self.two_loop_on_device(
                vectors,
                [gradient, out],
                scale * self.overscaling,
                ahead,
            );
        }
        let terms = used.clone().map(|j| (-weights[j], pairs[j].change));
        vectors.combine(out, [(1.0, gradient)].into_iter().chain(terms));
        if self.kronecker.is_active() {
            self.kronecker.apply(vectors, out, self.diagonal, scale * self.overscaling);
        } else {
            vectors.map(out, Map::Product(scale * self.overscaling, out, self.diagonal));
        }
        let first = vectors.dots(used.clone().map(|j| pairs[j].change), out);

        for (place, j) in used.clone().enumerate() {
            let known = &weights[..j.min(self.applied)];
            let overlap = vectors.get(first.after(place)) + dot(known, pairs[j].earlier(j));
            weights[j] = weights[j] * pairs[j].biggs_factor - overlap / pairs[j].curvature();
        }
        vectors.combine(
            out,
            [(-1.0, out)].into_iter().chain(used.map(|j| (-weights[j], pairs[j].step))),
        );
        weights.last().copied().unwrap_or(0.0)
    }

    /// A copy of `P₀`, once it has a scale.
    pub fn initial_root(&self, vectors: &mut Vectors) -> Option<InitialRoot> {
        let factor = self.scale? * self.overscaling;
        let diagonal =
            vectors.read_all(self.diagonal).iter().map(|it| (factor * it).sqrt()).collect();
        Some(InitialRoot { diagonal, layers: self.kronecker.roots(factor) })
    }

    /// Each pair's `s`, `y` and Biggs factor, the oldest first.
    pub fn pairs<'a>(
        &'a self,
        vectors: &'a mut Vectors,
    ) -> impl Iterator<Item = (Vec<f64>, Vec<f64>, f64)> + 'a {
        let read = |pair: &StoredPair| {
            (vectors.read_all(pair.step), vectors.read_all(pair.change), pair.biggs_factor)
        };
        self.pairs.iter().map(read)
    }

    /// The pairs that make up `H`.
    fn used(&self) -> impl DoubleEndedIterator<Item = usize> + Clone + use<> {
        let count = self.pairs.len();
        (0..self.applied).chain((self.applied < count).then(|| count - 1))
    }

    /// How many pairs have lately been of use.
    pub fn useful_history_size(&self, len: usize) -> usize {
        self.history_size.wanted(len)
    }

    /// Drops the oldest pairs beyond `history_size`, and returns whether there were any.
    pub fn trim(&mut self, vectors: &mut Vectors, history_size: usize) -> bool {
        let held = self.pairs.len();
        while self.pairs.len() > history_size
            && let Some(pair) = self.pairs.pop_front()
        {
            vectors.release([pair.step, pair.change]);
            (self.next_products, self.dropped) = (pair.products, self.dropped.wrapping_add(1));
            self.applied = self.applied.saturating_sub(1);
        }
        held > history_size
    }

    /// Drops the newest pairs beyond `count`, and in any case the newest quarter.
    pub fn keep_oldest(&mut self, vectors: &mut Vectors, count: usize) {
        let newest = self.pairs.split_off(count.min(3 * self.pairs.len() / 4));
        vectors.release(newest.iter().flat_map(|pair| [pair.step, pair.change]));
        self.applied = self.pairs.len();
    }
}

/// Biggs's correction, from the `slope` at the end of a step. `sᵀy` is the mean curvature over the step, and
/// the cubic through both values and slopes gives that at its end, where the next step starts.
pub(super) fn biggs_factor(decrease: f64, slope: f64, curvature: f64) -> f64 {
    let at_end = 6.0 * (decrease + slope) / curvature - 2.0;
    at_end.clamp(LARGEST_BIGGS_FACTOR.recip(), LARGEST_BIGGS_FACTOR).recip()
}
