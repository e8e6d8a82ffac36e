//! What is left to gain: the minimum of a quadratic model, found by conjugate gradients on
//! differences of the gradient.
//!
//! The run's own steps have become too short to show the curvature through the rounding. These
//! soundings are as long as it takes, and they all start from the same point.

use super::scales::{Curvature, RETREAT, Scales};
use super::site::{Site, Sounding};
use crate::preconditioner::{Lbfgs, LineSearchFeedback};
use crate::solver::Halt;
use crate::vector::{Map, Reduce, Slot, Vectors};

const MOST_SOUNDINGS: usize = 24;

/// Changes of length that one direction is allowed.
const MOST_ATTEMPTS: usize = 4;

/// The model is trusted this many times as far as a sounding went.
const TRUSTED: f64 = 2.0 * RETREAT;

#[derive(Clone, Debug)]
pub(super) struct Model {
    pub preconditioner: Lbfgs,
    /// The model's gradient at its lowest point so far.
    residual: Slot,
    /// The way to that point.
    pub step: Slot,
    /// How much lower it is.
    pub gain: f64,
    /// Whether the domain of the loss ended before the slope turned.
    pub meets_edge: bool,
    /// Whether the loss was still falling where the model ends, so that `gain` is only a part.
    pub is_open: bool,
    pub curvature: Curvature,
    /// `1 / h` over the metric's diagonal.
    unit: f64,
    soundings: usize,
    directions: usize,
    attempts: usize,
    /// The length of the next sounding, over the one that `h` suggests.
    stretch: f64,
    has_retreated: bool,
}

impl Model {
    pub fn new(site: &mut Site<'_, '_>, scales: &Scales) -> Self {
        let gradient = site.gradient();
        let vectors = site.vectors();
        let [diagonal, residual, step] = std::array::from_fn(|_| vectors.take());
        vectors.combine(residual, [(1.0, gradient)]);
        vectors.map(step, Map::Fill(0.0));
        Self {
            unit: scales.invert(vectors, diagonal),
            preconditioner: Lbfgs::with_diagonal(diagonal),
            residual,
            step,
            gain: 0.0,
            meets_edge: false,
            is_open: false,
            curvature: scales.curvature,
            soundings: 0,
            directions: 0,
            attempts: 0,
            stretch: 2.0,
            has_retreated: false,
        }
    }

    /// Releases all but the metric.
    pub fn into_metric(self, vectors: &mut Vectors) -> Lbfgs {
        vectors.release([self.residual, self.step]);
        self.preconditioner
    }

    /// `Σ h v²`
    pub fn size_of(&self, vectors: &mut Vectors, vector: Slot) -> f64 {
        vectors.measure(Reduce::SquaresOver(vector, self.preconditioner.diagonal())) / self.unit
    }

    pub fn build(
        &mut self,
        site: &mut Site<'_, '_>,
        noise: f64,
        history_size: usize,
    ) -> Result<(), Halt> {
        let energy = self.curvature.energy;
        // Further out, the rounding of a step would feel as stiff as the softest direction.
        let widest = (self.curvature.size + site.at.loss.abs()) * site.epsilon().powf(-2.0 / 3.0);
        while self.soundings < MOST_SOUNDINGS && self.directions < site.vectors().len() + 3 {
            let (slope, size) = self.aim(site);
            let longest = (widest.max(energy) / size).sqrt();
            let t = (self.stretch * (energy / size).sqrt()).min(longest);
            let is_exhausted = self.directions > 0 && -slope * longest <= noise;
            if !(slope < 0.0 && t.is_normal()) || is_exhausted {
                break;
            }
            let sounding = site.sound(t)?;
            self.soundings += 1;
            let step = site.step;
            let fall = -site.vectors().measure(Reduce::Dot(step, self.residual));
            if let Some(factor) = self.resize(&sounding, fall, noise, t < longest) {
                self.stretch *= factor;
                self.attempts += 1;
                self.has_retreated |= sounding.is_blocked;
            } else if sounding.is_blocked || (self.has_retreated && fall == 0.0) {
                let (direction, beyond) = (site.direction, t * RETREAT);
                site.vectors().combine(self.step, [(1.0, self.step), (beyond, direction)]);
                self.meets_edge = true;
                break;
            } else if !self.extend(site, &sounding, fall, noise, history_size) {
                break;
            }
        }
        Ok(())
    }

    /// Sets the direction to the scaled gradient, as long as the first sounding.
    pub fn aim_downhill(&self, site: &mut Site<'_, '_>) {
        let (direction, gradient) = (site.direction, site.gradient());
        let (vectors, per_size) = (&mut *site.evaluator.vectors, site.at.gradient_norm.recip());
        vectors.map(
            direction,
            Map::Product(-per_size.min(f64::MAX), gradient, self.preconditioner.diagonal()),
        );
        let length = (self.curvature.energy / self.size_of(vectors, direction)).sqrt();
        vectors.combine(direction, [(length, direction)]);
    }

    /// Sets the next conjugate direction, and returns the model's slope along it and its size.
    fn aim(&mut self, site: &mut Site<'_, '_>) -> (f64, f64) {
        let (direction, point, active_set) = (site.direction, site.at.point, site.active_set);
        let vectors = site.vectors();
        self.preconditioner.push_pair(vectors, self.residual, None);
        self.preconditioner.two_loop(vectors, self.residual, direction, &[]);
        if let Some(active_set) = active_set {
            active_set.confine(vectors, point, direction);
        }
        (vectors.measure(Reduce::Dot(direction, self.residual)), self.size_of(vectors, direction))
    }

    /// By what factor to change the length of a sounding that is of no use as it is.
    fn resize(&self, sounding: &Sounding, fall: f64, noise: f64, can_grow: bool) -> Option<f64> {
        let (wanted, found) = (self.curvature.energy, sounding.energy.abs());
        if self.attempts == MOST_ATTEMPTS {
            None
        } else if sounding.is_blocked {
            Some(RETREAT.recip())
        } else if self.is_too_long(sounding, fall) {
            Some((4.0 * wanted.max(fall) / found).sqrt().max(1e-2))
        } else if self.is_too_short(sounding, fall, noise) && can_grow {
            let enough = if sounding.energy > 0.0 {
                2.0 * wanted.max(fall)
            } else {
                32.0 * noise.max(wanted)
            };
            Some((enough / found).sqrt().min(wanted.max(16.0 * noise) / fall.abs()).clamp(2.0, 1e3))
        } else {
            None
        }
    }

    fn is_too_long(&self, sounding: &Sounding, fall: f64) -> bool {
        sounding.energy > 100.0 * self.curvature.energy.max(fall)
    }

    /// Whether a sounding shows neither a curvature that rounding cannot fake, nor a fall that the
    /// loss can confirm.
    fn is_too_short(&self, sounding: &Sounding, fall: f64, noise: f64) -> bool {
        let wanted = 0.25 * self.curvature.energy;
        let shows_curvature = sounding.energy >= wanted.max(fall / TRUSTED);
        let shows_fall = (fall - 0.5 * sounding.energy) >= wanted.max(4.0 * noise);
        !(shows_curvature || shows_fall || self.has_retreated)
    }

    /// Moves to the model's minimum along the sounding, and returns whether the model goes on.
    fn extend(
        &mut self,
        site: &mut Site<'_, '_>,
        sounding: &Sounding,
        fall: f64,
        noise: f64,
        history_size: usize,
    ) -> bool {
        let (step, change, energy) = (site.step, site.change, sounding.energy);
        let vectors = site.vectors();
        let is_flat = self.is_too_short(sounding, fall, noise);
        if is_flat || energy < -fall.abs() || self.is_too_long(sounding, fall) {
            // No parabola fits, and the slope may be rounding, so only a lower value counts.
            if sounding.rise < -noise {
                vectors.combine(self.step, [(1.0, self.step), (1.0, step)]);
                self.gain -= sounding.rise;
            }
            return false;
        }
        if fall <= 0.0 {
            return false;
        }
        let is_trusted = fall < TRUSTED * energy;
        let multiple = if is_trusted { fall / energy } else { TRUSTED };
        vectors.combine(self.step, [(1.0, self.step), (multiple, step)]);
        self.gain += 0.5 * multiple * fall;
        if !is_trusted {
            (self.is_open, self.meets_edge) = (true, self.has_retreated);
            return false;
        }
        vectors.combine(self.residual, [(1.0, self.residual), (multiple, change)]);
        self.preconditioner.push_pair(vectors, self.residual, Some((step, change)));
        self.preconditioner.update(vectors, None, LineSearchFeedback::default());
        self.preconditioner.trim(vectors, history_size);
        (site.step, site.change) = (site.vectors().take(), site.vectors().take());
        self.directions += 1;
        (self.attempts, self.has_retreated) = (0, false);
        self.stretch = self.stretch.sqrt().max(2.0);
        true
    }
}
