//! Bounds, by gradient projection with an active set (Nocedal and Wright 2006, section 16.7).
//!
//! ```text
//! x(t) = clamp(x + t d, l, u),   active = {i : xᵢ = lᵢ and gᵢ > 0, or xᵢ = uᵢ and gᵢ < 0}
//! ```
//!
//! Directions are built from the gradient of the other variables, which are free.

use super::vector::{Limits, Map, Pending, Reduce, Slot, Vectors};

/// Limits for every variable, each exactly representable in that variable's type.
#[derive(Clone, Debug)]
pub(crate) struct BoxLimits {
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ActiveSet {
    pub limits: Limits,
    /// 1 for each free variable, 0 for each held one.
    pub free: Slot,
    /// The gradient of the free variables.
    pub gradient: Slot,
}

impl ActiveSet {
    pub fn new(vectors: &mut Vectors, limits: &BoxLimits) -> Self {
        let [lower, upper, free, gradient] = std::array::from_fn(|_| vectors.take());
        vectors.write_all(lower, limits.lower.clone());
        vectors.write_all(upper, limits.upper.clone());
        vectors.map(free, Map::Fill(1.0));
        Self { limits: Limits { lower, upper }, free, gradient }
    }

    pub fn release(self, vectors: &mut Vectors) {
        vectors.release([self.limits.lower, self.limits.upper, self.free, self.gradient]);
    }

    /// Finds the active set at a new point, and queues a number that is positive if it changed.
    pub fn update(&self, vectors: &mut Vectors, point: Slot, gradient: Slot) -> Pending {
        let (fresh, difference) = (self.gradient, self.free);
        vectors.map(fresh, Map::Free { point, sign: -1.0, motion: gradient, limits: self.limits });
        vectors.combine(difference, [(1.0, fresh), (-1.0, self.free)]);
        let changed = vectors.reduce(Reduce::Largest(difference));
        vectors.combine(self.free, [(1.0, fresh)]);
        vectors.map(self.gradient, Map::Product(1.0, gradient, self.free));
        changed
    }

    /// Sets `out` to the part of `direction` along which `point` can move.
    pub fn movable(&self, vectors: &mut Vectors, point: Slot, direction: Slot, out: Slot) {
        vectors.map(out, Map::Free { point, sign: 1.0, motion: direction, limits: self.limits });
        vectors.map(out, Map::Product(1.0, out, direction));
    }

    /// Removes from `direction` the held variables and any that would leave the box at once. The
    /// latter point uphill, so the direction only gets steeper.
    pub fn project_direction(&self, vectors: &mut Vectors, point: Slot, direction: Slot) {
        let movable = vectors.take();
        self.movable(vectors, point, direction, movable);
        vectors.map(direction, Map::Product(1.0, movable, self.free));
        vectors.release([movable]);
    }
}

impl BoxLimits {
    /// No limit on any of `len` variables.
    pub fn open(len: usize) -> Self {
        Self { lower: vec![f64::NEG_INFINITY; len], upper: vec![f64::INFINITY; len] }
    }
}
