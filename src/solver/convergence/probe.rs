//! Evaluations around the point under test.

use super::monitor::Monitor;
use super::oracle::{Interrupted, Oracle};
use crate::solver::active_set::ActiveSet;
use crate::solver::iterate::Iterate;
use crate::solver::vector::{Map, Reduce, Slot, Vectors};

/// A probe that leaves the domain of the loss is repeated this many times shorter.
pub(super) const BACKTRACK_FACTOR: f64 = 32.0;

/// Some of Burn's f64 operations are only accurate to 1e-8.
const LEAST_DIFFERENCE_LENGTH: f64 = 1e-4;

/// A variable counts as at least this share of the largest, since a small one may be near 0 by chance.
const LEAST_SIZE: f64 = 0.01;

/// One evaluation at `x + s`, where the gradient is `g + y`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Probe {
    /// Whether the loss or its gradient is not finite there. The other fields are then 0.
    pub is_outside_domain: bool,
    /// `f(x + s) − f(x)`
    pub rise: f64,
    /// `sᵀg`
    pub linear: f64,
    /// `sᵀy`
    pub curvature: f64,
    /// `sᵀ(g + y)`, which is no sum of the two above, since `g` may be far larger than `g + y`.
    pub end_slope: f64,
    /// `‖y‖∞`
    pub change_norm: f64,
}

impl Probe {
    /// The part of the rise that the trapezoid rule leaves: `f(x + s) − f(x) − sᵀg − ½ sᵀy`.
    pub fn unexplained(&self) -> f64 {
        self.rise - self.linear - 0.5 * self.curvature
    }
}

pub(super) struct Prober<'a> {
    pub oracle: &'a mut dyn Oracle,
    pub monitor: &'a Monitor,
    pub at: Iterate,
    pub active_set: Option<ActiveSet>,
    /// The direction `d` of the next probe.
    pub direction: Slot,
    /// `s` and `y` of the last probe, after rounding and projection onto the bounds.
    pub step: Slot,
    pub change: Slot,
}

impl Prober<'_> {
    pub fn vectors(&mut self) -> &mut Vectors {
        self.oracle.vectors()
    }

    pub fn epsilon(&self) -> f64 {
        self.oracle.epsilon()
    }

    /// The gradient of the variables that no bound holds.
    pub fn gradient(&self) -> Slot {
        self.active_set.map_or(self.at.gradient, |active_set| active_set.gradient)
    }

    /// Sets each element of the direction to a random multiple, near ±1, of that of `scale`.
    pub fn aim_at_random(&mut self, scale: Slot, seed: usize) {
        let direction = self.direction;
        self.vectors().fill_at_random(direction, seed as u64);
        self.vectors().map(direction, Map::Product(1.0, direction, scale));
    }

    /// A step for differences of the gradient, relative to [`Self::write_sizes`].
    pub fn difference_length(&self) -> f64 {
        self.epsilon().cbrt().max(LEAST_DIFFERENCE_LENGTH)
    }

    /// A variable below this is 0 on the scale of the others.
    pub fn tiny(&self) -> f64 {
        self.epsilon().sqrt() * self.monitor.extent()
    }

    /// Writes 1 where a variable and its gradient are both exactly 0, and 0 elsewhere.
    pub fn write_idle(&mut self, out: Slot) {
        let (Iterate { point, gradient, .. }, ones) = (self.at, self.change);
        let vectors = self.vectors();
        vectors.map(out, Map::Sizes(1.0, point, gradient));
        vectors.map(out, Map::Exceeds(out, 0.0, out));
        vectors.map(ones, Map::Fill(1.0));
        vectors.combine(out, [(1.0, ones), (-1.0, out)]);
    }

    /// Writes the size of each variable. That of an idle one is unknown, and taken as at least 1.
    pub fn write_sizes(&mut self, out: Slot) {
        self.write_idle(out);
        let (point, ones, extent) = (self.at.point, self.change, self.monitor.extent());
        self.vectors().combine(out, [(extent.max(1.0), out), (LEAST_SIZE * extent, ones)]);
        self.vectors().map(out, Map::Sizes(1.0, out, point));
    }

    /// Whether `x + t d` violates a bound.
    pub fn leaves_bounds(&mut self, t: f64) -> bool {
        let Some(active_set) = self.active_set else { return false };
        let (vectors, free, clamped) = (self.oracle.vectors(), self.step, self.change);
        vectors.combine(free, [(1.0, self.at.point), (t, self.direction)]);
        vectors.map(clamped, Map::Clamp(free, active_set.limits));
        vectors.combine(clamped, [(1.0, clamped), (-1.0, free)]);
        vectors.measure(Reduce::Largest(clamped)) > 0.0
    }

    /// The loss at `x + t d` and `sᵀ(g + y)`, if they are finite. The variables that a bound holds stay
    /// where they are, and `change` is left with the gradient there.
    pub fn sample(&mut self, t: f64) -> Result<Option<(f64, f64)>, Interrupted> {
        let Self { at, active_set, direction, step, change, .. } = *self;
        let vectors = self.vectors();
        if let Some(active_set) = active_set {
            vectors.map(direction, Map::Product(1.0, direction, active_set.free));
        }
        vectors.combine(step, [(1.0, at.point), (t, direction)]);
        if !vectors.measure(Reduce::Largest(step)).is_finite() {
            return Ok(None);
        }
        if let Some(active_set) = active_set {
            vectors.map(step, Map::Clamp(step, active_set.limits));
        }
        let loss = self.oracle.evaluate(step, change)?;

        let vectors = self.vectors();
        vectors.combine(step, [(1.0, step), (-1.0, at.point)]);
        let end_slope = vectors.measure(Reduce::Dot(step, change));
        if !(loss.is_finite() && end_slope.is_finite()) {
            self.oracle.note_non_finite(loss, change);
            return Ok(None);
        }
        Ok(Some((loss, end_slope)))
    }

    pub fn probe(&mut self, t: f64) -> Result<Probe, Interrupted> {
        let Self { at, active_set, step, change, .. } = *self;
        let outside = Probe { is_outside_domain: true, ..Probe::default() };
        let Some((loss, end_slope)) = self.sample(t)? else { return Ok(outside) };
        let vectors = self.vectors();
        vectors.combine(change, [(1.0, change), (-1.0, at.gradient)]);
        if let Some(active_set) = active_set {
            vectors.map(change, Map::Product(1.0, change, active_set.free));
        }
        let [linear, curvature, change_norm] =
            [Reduce::Dot(step, at.gradient), Reduce::Dot(step, change), Reduce::Largest(change)]
                .map(|reduction| vectors.reduce(reduction))
                .map(|pending| vectors.get(pending));

        if ![linear, curvature, change_norm].iter().all(|value| value.is_finite()) {
            self.oracle.note_non_finite(loss, change);
            return Ok(outside);
        }

        Ok(Probe {
            is_outside_domain: false,
            rise: loss - at.loss,
            linear,
            curvature,
            end_slope,
            change_norm,
        })
    }
}
