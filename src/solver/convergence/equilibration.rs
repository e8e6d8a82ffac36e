//! A scale `uᵢ` for each variable, such that a step of `uᵢ` has the same effect on the loss for all `i`.
//!
//! A random step of size `u` changes the gradient by about `rᵢ = ‖(A diag u)ᵢ‖`, where `A` is the
//! Hessian. Each round then sets
//!
//! ```text
//! uᵢ ← uᵢ √(c / (uᵢ rᵢ))
//! ```
//!
//! until `uᵢ rᵢ ≈ c` for all `i`. This is Ruiz's (2001) equilibration, with the row norms estimated
//! from differences of the gradient. It gives the diagonal Hessian `hᵢ = c / uᵢ²`.

use super::oracle::Interrupted;
use super::probe::{BACKTRACK_FACTOR, Prober};
use crate::solver::vector::{Limits, Map, Reduce, Slot, Vectors};

const MOST_ROUNDS: usize = 6;

/// The terms of one probe may cancel, so each round averages this many.
const PROBES_PER_ROUND: usize = 2;

/// Keeps these random directions apart from those of the noise estimate.
const FIRST_SEED: usize = 100;

/// The scales have converged once a round changes none by more than this factor.
const CONVERGED_FACTOR: f64 = 8.0;

const MOST_BACKTRACKS: i32 = 3;

/// A variable with almost no effect gets a scale of at most this multiple of the largest variable.
const LARGEST_SCALE: f64 = 1e6;
/// If the probes already pass its best value, it gets at most this share of its own size, within
/// which its term is still a parabola.
const LARGEST_SETTLED_SCALE: f64 = 0.05;

/// A probe must change the gradient by much more than the gradient itself: at a minimum the
/// gradient is rounding error, and at a kink its jump would pass for a huge curvature. So `sᵀy` is
/// aimed at this multiple of `Σ g² / h`, which makes `y` about 8 times `g`.
const GRADIENT_MARGIN: f64 = 64.0;
/// The estimate is reliable if at least this multiple was reached.
const LEAST_GRADIENT_MARGIN: f64 = 16.0;

/// Under a large offset, a step that the loss can resolve would be too long to measure the local
/// curvature. So `sᵀy` is at most this multiple of the noise,
const MOST_NOISE_MULTIPLE: f64 = 4e3;
/// and at most this share of the run's whole decrease,
const MOST_SHARE_OF_DECREASE: f64 = 0.01;
/// but it may always be this multiple of [`least_curvature`].
const LEAST_CURVATURE_MULTIPLE: f64 = 1e3;

/// A diagonal estimate `h` of the Hessian.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct DiagonalHessian {
    /// `Σ h x²`
    pub point_norm: f64,
    /// `Σ g² / h`
    pub gradient_norm: f64,
    /// The `sᵀy` that a probe needs for its curvature to exceed rounding error.
    pub probe_curvature: f64,
    /// Whether the edge of the domain was too near for the scales to be found.
    pub is_near_edge: bool,
    /// `c = h u²`
    unit_curvature: f64,
}

impl DiagonalHessian {
    /// Whether the probes changed the gradient by far more than its size, as they do near a smooth
    /// minimum.
    pub fn is_reliable(&self) -> bool {
        !self.is_near_edge && self.gradient_norm <= self.probe_curvature / LEAST_GRADIENT_MARGIN
    }
}

#[derive(Clone, Debug)]
pub(super) struct Equilibration {
    /// `u`
    scale: Slot,
    /// `r`: the mean `|y|` of this round's probes.
    response: Slot,
    probes: usize,
    backtracks: i32,
    pub hessian: DiagonalHessian,
}

impl Equilibration {
    /// Starts from `u = ε^⅔ |x|`, with a floor for variables at 0.
    pub fn new(prober: &mut Prober<'_>) -> Self {
        let (epsilon, point, extent) = (prober.epsilon(), prober.at.point, prober.monitor.extent());
        let vectors = prober.vectors();
        let (scale, response) = (vectors.take(), vectors.take());
        vectors.map(scale, Map::Fill(epsilon * epsilon * extent));
        vectors.map(scale, Map::Sizes(epsilon.powf(2.0 / 3.0), scale, point));
        Self { scale, response, probes: 0, backtracks: 0, hessian: DiagonalHessian::default() }
    }

    pub fn release(self, vectors: &mut Vectors) {
        vectors.release([self.scale, self.response]);
    }

    pub fn run(&mut self, prober: &mut Prober<'_>, noise: f64) -> Result<(), Interrupted> {
        while self.probes < PROBES_PER_ROUND * MOST_ROUNDS && self.backtracks <= MOST_BACKTRACKS {
            let length = BACKTRACK_FACTOR.powi(-self.backtracks);
            prober.aim_at_random(self.scale, FIRST_SEED + self.probes);
            if prober.probe(length)?.is_outside_domain {
                self.backtracks += 1;
                continue;
            }
            self.probes += 1;
            let (response, change) = (self.response, prober.change);
            prober
                .vectors()
                .combine(change, [((PROBES_PER_ROUND as f64).recip() / length, change)]);
            if self.probes % PROBES_PER_ROUND == 1 {
                prober.vectors().combine(response, [(1.0, change)]);
                continue;
            }
            prober.vectors().map(response, Map::Sizes(1.0, response, change));
            if self.rescale(prober, noise) {
                return Ok(());
            }
        }
        self.hessian.is_near_edge = self.backtracks > MOST_BACKTRACKS;
        if self.hessian.unit_curvature == 0.0 {
            self.hessian.probe_curvature = noise;
            self.hessian.unit_curvature = self.hessian.probe_curvature;
        }
        Ok(())
    }

    /// Ends a round, and returns whether the scales have converged.
    fn rescale(&mut self, prober: &mut Prober<'_>, noise: f64) -> bool {
        let (scale, response, gradient) = (self.scale, self.response, prober.gradient());
        let (new_scale, scratch) = (prober.step, prober.change);
        let count = prober.vectors().len() as f64;
        let largest = LARGEST_SCALE * prober.monitor.extent().max(1.0);
        let equilibrate = |target, common| Map::Equilibrate {
            scale,
            response,
            gradient,
            target,
            common,
            largest,
        };

        let mean = prober.vectors().measure(Reduce::Dot(scale, response)) / count;
        let gradient_norm = if mean.is_normal() {
            let vectors = prober.vectors();
            vectors.map(new_scale, equilibrate(mean, 1.0));
            let unit = normalized_squares(vectors, new_scale, scratch) / mean;
            vectors.measure(Reduce::SquaresTimes(gradient, scratch)) * unit
        } else {
            0.0
        };
        // Only the first round is sure to be short enough for the curvature at the point itself.
        let point_norm = if self.probes == PROBES_PER_ROUND {
            mean * count / prober.epsilon().powf(4.0 / 3.0)
        } else {
            self.hessian.point_norm
        };
        let least = least_curvature(prober, point_norm);
        let wanted = GRADIENT_MARGIN * gradient_norm;
        let most = (MOST_NOISE_MULTIPLE * noise)
            .min(MOST_SHARE_OF_DECREASE * prober.monitor.total_decrease(prober.at.loss))
            .max(LEAST_CURVATURE_MULTIPLE * least);
        let probe_curvature = wanted.min(most).max(least);
        let unit_curvature = probe_curvature / count.sqrt();
        let last_curvature = self.hessian.probe_curvature;
        self.hessian = DiagonalHessian {
            point_norm,
            gradient_norm,
            probe_curvature,
            unit_curvature,
            is_near_edge: false,
        };

        let formula = if mean.is_normal() {
            equilibrate(mean, (unit_curvature / mean).sqrt())
        } else {
            equilibrate(unit_curvature, 1.0)
        };
        prober.vectors().map(new_scale, formula);
        // The direction and the response are written anew in each round.
        let (upper, lower) = (prober.direction, response);
        prober.write_sizes(upper);
        let vectors = prober.vectors();
        vectors.map(scratch, Map::Exceeds(gradient, 1.0, response));
        vectors.combine(upper, [(LARGEST_SETTLED_SCALE, upper), (largest, scratch)]);
        vectors.map(lower, Map::Fill(0.0));
        vectors.map(new_scale, Map::Clamp(new_scale, Limits { lower, upper }));
        let factors =
            [Reduce::LargestRatio(new_scale, scale), Reduce::LargestRatio(scale, new_scale)]
                .map(|reduction| vectors.reduce(reduction));
        vectors.combine(scale, [(1.0, new_scale)]);
        probe_curvature <= CONVERGED_FACTOR * last_curvature.max(least)
            && factors.into_iter().all(|factor| vectors.get(factor) <= CONVERGED_FACTOR)
    }

    /// Writes a diagonal `D`, and returns the `unit` for which `1 / h = unit · D`.
    pub fn invert(&self, vectors: &mut Vectors, out: Slot) -> f64 {
        normalized_squares(vectors, self.scale, out) / self.hessian.unit_curvature
    }
}

/// `sᵀy` for the shortest useful probe, whose relative length is `ε^⅔`.
fn least_curvature(prober: &Prober<'_>, point_norm: f64) -> f64 {
    (prober.epsilon().powf(4.0 / 3.0) * (point_norm + prober.at.loss.abs()))
        .max(prober.monitor.underflow())
}

/// Writes the squares of `scale` over the largest of them, and returns that.
fn normalized_squares(vectors: &mut Vectors, scale: Slot, out: Slot) -> f64 {
    let largest = vectors.measure(Reduce::Largest(scale));
    vectors.map(out, Map::SquaredScale(largest.recip().min(f64::MAX), scale));
    largest * largest
}
