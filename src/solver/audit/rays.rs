//! Whether the floor of the loss lies at infinity, as with separable classes.
//!
//! The evidence is a ray through the point along which the loss does not rise ahead, while its
//! slope grows exponentially behind. A hinge is flat ahead too, but its slope grows by a power.

use super::site::{Site, Sounding};
use crate::solver::Halt;
use crate::solver::drift::Drift;
use crate::vector::{Map, Reduce, Slot};

/// Places on a ray, as shares of the way from its origin to the point.
const AHEAD: f64 = 1.5;
const NEAR: f64 = 0.75;
const FAR: f64 = 0.5;

/// From `NEAR` to `FAR` the slope of a squared hinge doubles, or a few times that as more rows come
/// into play.
const EXPONENTIAL_GROWTH: f64 = 20.0;

/// Halvings that find where a gradient of exactly zero sets in.
const BISECTIONS: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Horizon {
    /// The loss rises on both sides, or reaches its floor at a finite point.
    Finite,
    /// It goes on falling along the ray in [`Site::direction`].
    Infinite,
    /// It is no higher on either side and not 0, with no gradient at all.
    Flat,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ray {
    ahead: Option<Sounding>,
    /// Bisections so far, and the places between which the slope becomes exactly zero.
    bisection: Option<(usize, f64, f64)>,
    far: Option<Sounding>,
}

impl Ray {
    /// Follows the ray from the origin, or the one along which the run has come since `drift` began.
    pub fn follow(
        &mut self,
        site: &mut Site<'_, '_>,
        drift: Option<Drift>,
        noise: f64,
    ) -> Result<Horizon, Halt> {
        if !aim(site, drift.map(|drift| drift.anchor)) {
            return Ok(Horizon::Finite);
        }
        let ahead = match self.ahead {
            Some(known) => known,
            None => *self.ahead.insert(site.sound(AHEAD - 1.0)?),
        };
        // The variables that do have a best value were not quite there at the anchor.
        let leeway =
            drift.map_or(0.0, |drift| (8.0 * (drift.loss - site.at.loss)).clamp(0.0, 1e4 * noise));
        if ahead.is_blocked || ahead.rise > noise + leeway {
            return Ok(Horizon::Finite);
        }
        let is_level = site.at.gradient_norm == 0.0;
        let end = if is_level { self.last_slope(site)? } else { 1.0 };
        let far = match self.far {
            Some(known) => known,
            None => *self.far.insert(site.sound(FAR * end - 1.0)?),
        };
        if is_level
            && !far.is_blocked
            && far.rise <= 0.0
            && ahead.response == 0.0
            && site.at.loss != 0.0
        {
            return Ok(Horizon::Flat);
        }
        // A loss of exactly 0 has lost its tail to rounding, and only the slopes still show it.
        let climbs = far.rise > 100.0 * noise || site.at.loss == 0.0;
        if !climbs || ahead.rise > noise + 0.01 * far.rise {
            return Ok(Horizon::Finite);
        }
        let near = site.sound(NEAR * end - 1.0)?;
        // At such a loss the gradient has lost terms too, as `p − 1` of a softmax, and what is left may have either sign.
        let [near_slope, far_slope] =
            [near.slope() / (1.0 - NEAR * end), far.slope() / (1.0 - FAR * end)]
                .map(|slope| if site.at.loss == 0.0 { slope.abs() } else { slope });
        let is_tail = near_slope > 0.0 && far_slope > EXPONENTIAL_GROWTH * near_slope;
        Ok(if is_tail { Horizon::Infinite } else { Horizon::Finite })
    }

    /// The furthest place at which the gradient has not yet vanished.
    fn last_slope(&mut self, site: &mut Site<'_, '_>) -> Result<f64, Halt> {
        loop {
            let (count, low, high) = *self.bisection.get_or_insert((0, 1e-4, 1.0));
            if count == BISECTIONS {
                return Ok(low);
            }
            let middle = (low * high).sqrt();
            let is_level = site.sound(middle - 1.0)?.response == 0.0;
            self.bisection =
                Some(if is_level { (count + 1, low, middle) } else { (count + 1, middle, high) });
        }
    }
}

/// Sets the direction, and says whether the ray is long enough and open to infinity.
fn aim(site: &mut Site<'_, '_>, anchor: Option<Slot>) -> bool {
    let (direction, point) = (site.direction, site.at.point);
    let reach = 1.0 / (1.0 - NEAR);
    match anchor {
        Some(anchor) => site.vectors().combine(direction, [(reach, point), (-reach, anchor)]),
        None => site.vectors().combine(direction, [(1.0, point)]),
    }
    if let Some(active_set) = site.active_set {
        site.vectors().map(direction, Map::Product(1.0, direction, active_set.free));
    }
    site.vectors().measure(Reduce::LargestRatio(direction, point)) > 0.04 && !site.is_deflected(1e9)
}
