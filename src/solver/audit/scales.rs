//! The problem's own scale for each variable: the step at which it has the same effect on the loss
//! as every other.
//!
//! Random steps show the size of each row of the Hessian, and the steps are balanced against those
//! until they settle, as in Ruiz's equilibration of a matrix.

use super::site::Site;
use crate::solver::Halt;
use crate::vector::{Map, Reduce, Slot, Vectors};

const MOST_ROUNDS: usize = 6;

/// The scales have settled once none moves by more than this factor.
const SETTLED: f64 = 8.0;

/// A sounding that leaves the domain is repeated this much shorter.
pub(super) const RETREAT: f64 = 32.0;
const MOST_RETREATS: i32 = 3;

/// A diagonal estimate `h` of the Hessian.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Curvature {
    /// `Σ h x²`: the size of the point, in units of the loss.
    pub size: f64,
    /// The `sᵀy` that a sounding needs to stand clear of rounding.
    pub energy: f64,
    /// `Σ g² / h`
    pub steepness: f64,
    /// Whether the edge of the domain was too near for the scales to be found.
    pub is_hemmed_in: bool,
    /// `h` is this over the square of each variable's scale.
    share: f64,
}

impl Curvature {
    /// Whether the soundings changed the gradient by far more than its size, as they do near a
    /// smooth minimum.
    pub fn is_sound(&self) -> bool {
        !self.is_hemmed_in && self.steepness <= self.energy / 16.0
    }
}

#[derive(Clone, Debug)]
pub(super) struct Scales {
    scale: Slot,
    /// The summed `|y|` of this round's soundings.
    response: Slot,
    soundings: usize,
    retreats: i32,
    pub curvature: Curvature,
}

impl Scales {
    /// Starts from steps of the same share of each variable.
    pub fn new(site: &mut Site<'_, '_>) -> Self {
        let (epsilon, point, extent) = (site.epsilon(), site.at.point, site.monitor.extent());
        let vectors = site.vectors();
        let (scale, response) = (vectors.take(), vectors.take());
        vectors.map(scale, Map::Fill(epsilon * epsilon * extent));
        vectors.map(scale, Map::Sizes(epsilon.powf(2.0 / 3.0), scale, point));
        Self { scale, response, soundings: 0, retreats: 0, curvature: Curvature::default() }
    }

    pub fn release(self, vectors: &mut Vectors) {
        vectors.release([self.scale, self.response]);
    }

    pub fn balance(&mut self, site: &mut Site<'_, '_>, noise: f64) -> Result<(), Halt> {
        while self.soundings < 2 * MOST_ROUNDS && self.retreats <= MOST_RETREATS {
            let reach = RETREAT.powi(-self.retreats);
            site.aim_at_random(self.scale, 100 + self.soundings);
            if site.sound(reach)?.is_blocked {
                self.retreats += 1;
                continue;
            }
            self.soundings += 1;
            // Two to a round, since the terms of one may cancel.
            let (response, change) = (self.response, site.change);
            site.vectors().combine(change, [(0.5 / reach, change)]);
            if self.soundings % 2 == 1 {
                site.vectors().combine(response, [(1.0, change)]);
                continue;
            }
            site.vectors().map(response, Map::Sizes(1.0, response, change));
            if self.rebalance(site, noise) {
                return Ok(());
            }
        }
        self.curvature.is_hemmed_in = self.retreats > MOST_RETREATS;
        if self.curvature.share == 0.0 {
            let energy = 64.0 * noise;
            self.curvature = Curvature { energy, share: energy, ..self.curvature };
        }
        Ok(())
    }

    /// Returns whether the scales have settled.
    fn rebalance(&mut self, site: &mut Site<'_, '_>, noise: f64) -> bool {
        let (scale, response, gradient) = (self.scale, self.response, site.gradient());
        let (fresh, scratch) = (site.step, site.change);
        let count = site.vectors().len() as f64;
        let largest = 1e6 * site.monitor.extent().max(1.0);
        let balance =
            |energy, common| Map::Balance { scale, response, gradient, energy, common, largest };

        let mean = site.vectors().measure(Reduce::Dot(scale, response)) / count;
        let steepness = if mean.is_normal() {
            let vectors = site.vectors();
            vectors.map(fresh, balance(mean, 1.0));
            let unit = squares(vectors, fresh, scratch) / mean;
            vectors.measure(Reduce::SquaresTimes(gradient, scratch)) * unit
        } else {
            0.0
        };
        // Only the first round is sure to be short enough for the curvature at the point itself.
        let Curvature { size, energy: last_energy, .. } = self.curvature;
        let size =
            if self.soundings == 2 { mean * count / site.epsilon().powf(4.0 / 3.0) } else { size };
        // The change of gradient should dwarf the gradient: that is its rounding error at a minimum,
        // and at a kink it would otherwise pass for a huge curvature.
        let least = least_energy(site, size);
        let wanted = (64.0 * steepness).max((1e3 * steepness).min(noise));
        // Under a large offset, a step that the loss resolves would leave the curvature behind.
        let most = (4e3 * noise).min(0.01 * site.monitor.fall_to(site.at.loss)).max(1e3 * least);
        let energy = wanted.min(most).max(least);
        let share = energy / count.sqrt();
        self.curvature = Curvature { size, energy, steepness, share, is_hemmed_in: false };

        let vectors = site.vectors();
        let formula = if mean.is_normal() {
            balance(mean, (share / mean).sqrt().clamp(1e-12, 1e12))
        } else {
            balance(share, 1.0)
        };
        vectors.map(fresh, formula);
        let moves = [Reduce::LargestRatio(fresh, scale), Reduce::LargestRatio(scale, fresh)]
            .map(|reduction| vectors.reduce(reduction));
        vectors.combine(scale, [(1.0, fresh)]);
        energy <= SETTLED * last_energy.max(least)
            && moves.into_iter().all(|factor| vectors.get(factor) <= SETTLED)
    }

    /// Writes a diagonal `P`, and returns the `unit` for which `1 / h = unit · P`.
    pub fn invert(&self, vectors: &mut Vectors, out: Slot) -> f64 {
        squares(vectors, self.scale, out) / self.curvature.share
    }
}

/// That of a step of some hundred units in the last place.
fn least_energy(site: &Site<'_, '_>, size: f64) -> f64 {
    (site.epsilon().powf(4.0 / 3.0) * (size + site.at.loss.abs()))
        .max(site.monitor.least_noise(0.0))
}

/// Writes the squares of `scale` over the largest of them, and returns that.
fn squares(vectors: &mut Vectors, scale: Slot, out: Slot) -> f64 {
    let largest = vectors.measure(Reduce::Largest(scale));
    vectors.map(out, Map::SquaredScale(largest.recip().min(f64::MAX), scale));
    largest * largest
}
