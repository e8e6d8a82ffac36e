//! Whether the infimum of the loss lies at infinity, as it does for separable classes.
//!
//! Let `φ(u)` be the loss along a ray that passes through the point at `u = 1`. The test holds if
//!
//! ```text
//! φ(1.5) ≤ φ(1) + η   and   |φ′(0.5)| > 20 |φ′(0.75)| > 0,
//! ```
//!
//! so that the loss does not rise ahead, and its slope decays exponentially. A hinge loss is flat
//! ahead too, but its slope decays only as a power.

use super::drift::Drift;
use super::oracle::Interrupted;
use super::probe::{Probe, Prober};
use crate::solver::vector::{Map, Reduce, Slot};

/// The values of `u` that are probed.
const AHEAD: f64 = 1.5;
const NEAR: f64 = 0.75;
const FAR: f64 = 0.5;

/// From `NEAR` to `FAR` the slope of a squared hinge doubles, or grows a few times more as further
/// rows become active.
const EXPONENTIAL_GROWTH: f64 = 20.0;

/// The loss may rise ahead by this share of its rise behind.
const TOLERATED_RISE_AHEAD: f64 = 0.01;

/// Variables that do have a best value had not quite reached it where the drift began, so the ray
/// overshoots it. It may rise ahead by this multiple of the decrease since then.
const DRIFT_ALLOWANCE: f64 = 8.0;

/// A ray that changes no variable by this share of its value is too short to show a tail.
const LEAST_RELATIVE_LENGTH: f64 = 0.04;

/// A ray that meets no bound within this multiple of its length counts as open to infinity.
const OPEN_LENGTH: f64 = 1e9;

/// Where the gradient has underflowed to 0, this many geometric bisections between `SMALLEST_U`
/// and 1 find the last `u` at which it has not, to within 8%.
const BISECTIONS: usize = 7;
const SMALLEST_U: f64 = 1e-4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RayShape {
    /// The loss rises on both sides, or attains its infimum at a finite point.
    Bounded,
    /// It decays towards its infimum along [`Prober::direction`].
    Decaying,
    /// It is no higher on either side and is not 0, and its gradient is exactly 0.
    Flat,
}

#[derive(Clone, Copy, Debug)]
struct Bisection {
    count: usize,
    low: f64,
    high: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RayTest {
    ahead: Option<Probe>,
    bisection: Option<Bisection>,
    far: Option<Probe>,
}

impl RayTest {
    /// Tests the ray along `drift`, or if there is none, the ray from the origin.
    pub fn run(
        &mut self,
        prober: &mut Prober<'_>,
        drift: Option<Drift>,
        noise: f64,
    ) -> Result<RayShape, Interrupted> {
        if !aim(prober, drift.map(|drift| drift.origin)) {
            return Ok(RayShape::Bounded);
        }
        let loss = prober.at.loss;
        let ahead = match self.ahead {
            Some(known) => known,
            None => *self.ahead.insert(prober.probe(AHEAD - 1.0)?),
        };
        let allowance = drift.map_or(0.0, |drift| DRIFT_ALLOWANCE * (drift.loss - loss).max(0.0));
        if ahead.is_outside_domain || ahead.rise > noise + allowance {
            return Ok(RayShape::Bounded);
        }
        let has_zero_gradient = prober.at.gradient_norm == 0.0;
        let end = if has_zero_gradient { self.last_nonzero_gradient(prober)? } else { 1.0 };
        let (to_near, to_far) = (1.0 - NEAR * end, 1.0 - FAR * end);
        let far = match self.far {
            Some(known) => known,
            None => *self.far.insert(prober.probe(-to_far)?),
        };
        let is_flat = !far.is_outside_domain && far.rise <= 0.0 && ahead.change_norm == 0.0;
        if has_zero_gradient && is_flat && loss != 0.0 {
            return Ok(RayShape::Flat);
        }
        // A loss of exactly 0 has lost its tail to rounding, and only the slopes still show it.
        let rises_behind = far.rise > noise || loss == 0.0;
        if !rises_behind || ahead.rise > noise + TOLERATED_RISE_AHEAD * far.rise {
            return Ok(RayShape::Bounded);
        }
        let near = prober.probe(-to_near)?;
        // At such a loss the gradient has lost terms too, such as `p − 1` in a softmax, and what is
        // left may have either sign.
        let [near_slope, far_slope] = [near.end_slope / to_near, far.end_slope / to_far]
            .map(|slope| if loss == 0.0 { slope.abs() } else { slope });
        let is_exponential = near_slope > 0.0 && far_slope > EXPONENTIAL_GROWTH * near_slope;
        Ok(if is_exponential { RayShape::Decaying } else { RayShape::Bounded })
    }

    /// The largest `u` at which the gradient is not exactly 0.
    fn last_nonzero_gradient(&mut self, prober: &mut Prober<'_>) -> Result<f64, Interrupted> {
        let bisection =
            self.bisection.get_or_insert(Bisection { count: 0, low: SMALLEST_U, high: 1.0 });
        while bisection.count < BISECTIONS {
            let middle = (bisection.low * bisection.high).sqrt();
            if prober.probe(middle - 1.0)?.change_norm == 0.0 {
                bisection.high = middle;
            } else {
                bisection.low = middle;
            }
            bisection.count += 1;
        }
        Ok(bisection.low)
    }
}

/// Sets the direction so that `drift_origin` lies at `NEAR`, or else so that `u = 0` is the origin.
/// Returns whether the ray is long enough and open to infinity.
fn aim(prober: &mut Prober<'_>, drift_origin: Option<Slot>) -> bool {
    let (direction, point) = (prober.direction, prober.at.point);
    let factor = 1.0 / (1.0 - NEAR);
    match drift_origin {
        Some(origin) => prober.vectors().combine(direction, [(factor, point), (-factor, origin)]),
        None => prober.vectors().combine(direction, [(1.0, point)]),
    }
    if let Some(active_set) = prober.active_set {
        prober.vectors().map(direction, Map::Product(1.0, direction, active_set.free));
    }
    prober.vectors().measure(Reduce::LargestRatio(direction, point)) > LEAST_RELATIVE_LENGTH
        && !prober.leaves_bounds(OPEN_LENGTH)
}
