//! Whether a stationary point is a saddle. A symmetric start, such as a network of zeros, leads to one,
//! since no gradient ever points out of the symmetry.
//!
//! Conjugate gradients on `A p = r`, for a random `r`, do not converge before they meet a direction of
//! negative curvature, if the Hessian `A` has one (Nocedal and Wright 2006, section 7.1). Products with `A` are
//! differences of the gradient. A product of three or more zeros has no curvature at all, so variables
//! that are 0 and flat to second order are probed by value. Only a lower loss counts as a way down.

use super::monitor::relative_tolerance;
use super::oracle::Interrupted;
use super::probe::{Probe, Prober};
use crate::solver::vector::{Map, Reduce, Slot, Vectors};

/// Keeps these random directions apart from those of the other stages.
const SEED: usize = 300;

/// Variables at 0 are moved by these two lengths. One whose gradient then grows by more than the
/// factor is flat: curvature would give a factor of 10, and a third derivative 100.
const ORDER_LENGTHS: [f64; 2] = [1e-3, 1e-2];
const FLAT_GROWTH: f64 = 30.0;

/// The steps by which flat variables are then probed.
const FLAT_LENGTHS: [f64; 4] = [0.03, -0.03, 0.3, -0.3];

const MOST_DIRECTIONS: usize = 12;

/// Conjugate gradients never shrink the part of `r` along negative curvature, which starts near 1.
const CONVERGED_RESIDUAL: f64 = 0.01;

/// Negative curvature is followed by steps that grow by this factor, at most this often.
const GROWTH: f64 = 6.0;
const MOST_GROWTHS: usize = 7;

/// A decrease must exceed this multiple of the noise.
const NOISE_MULTIPLE: f64 = 4.0;

pub(super) enum SaddleOutcome {
    /// This multiple of the direction leads lower.
    Lower(f64),
    /// Some variables have neither slope nor curvature, and interact so that the loss may fall.
    Degenerate,
    NoneFound,
}

#[derive(Clone, Copy, Debug)]
enum SaddleStage {
    Order { probes: usize },
    Flat { probes: usize },
    Curvature { probes: usize },
    Follow { probes: usize, length: f64 },
}

#[derive(Clone, Debug)]
pub(super) struct SaddleTest {
    /// The size of each variable; in the first two stages, 1 for those that are probed.
    scale: Slot,
    /// `r` and `p`, in those units.
    residual: Slot,
    search: Slot,
    stage: SaddleStage,
    is_degenerate: bool,
}

impl SaddleTest {
    pub fn new(prober: &mut Prober<'_>) -> Self {
        let [scale, residual, search] = std::array::from_fn(|_| prober.vectors().take());
        let mut test = Self {
            scale,
            residual,
            search,
            stage: SaddleStage::Order { probes: 0 },
            is_degenerate: false,
        };
        prober.write_idle(scale);
        if prober.vectors().measure(Reduce::Largest(scale)) == 0.0 {
            test.begin_curvature(prober);
        }
        test
    }

    pub fn release(self, vectors: &mut Vectors) {
        vectors.release([self.scale, self.residual, self.search]);
    }

    pub fn run(
        &mut self,
        prober: &mut Prober<'_>,
        noise: f64,
    ) -> Result<SaddleOutcome, Interrupted> {
        let (loss, epsilon) = (prober.at.loss, prober.epsilon());
        let least = (NOISE_MULTIPLE * noise)
            .max(relative_tolerance(epsilon) * loss.abs())
            .max(epsilon * prober.monitor.total_decrease(loss));
        loop {
            match self.stage {
                SaddleStage::Order { probes } => self.measure_order(prober, probes)?,
                SaddleStage::Flat { probes } => {
                    prober.aim_at_random(self.scale, SEED);
                    let length = FLAT_LENGTHS[probes] * prober.monitor.extent().max(1.0);
                    let probe = prober.probe(length)?;
                    if probe.rise < -least {
                        return Ok(SaddleOutcome::Lower(length));
                    }
                    self.is_degenerate |= loss != 0.0 && pushes_outward(prober, &probe);
                    self.stage = SaddleStage::Flat { probes: probes + 1 };
                    if probes + 1 == FLAT_LENGTHS.len() {
                        self.begin_curvature(prober);
                    }
                }
                SaddleStage::Curvature { probes } => {
                    if !self.measure_curvature(prober, probes)? {
                        break;
                    }
                }
                SaddleStage::Follow { probes, length } => {
                    self.aim(prober);
                    let probe = prober.probe(length)?;
                    if probe.rise < -least {
                        return Ok(SaddleOutcome::Lower(length));
                    }
                    if probe.is_outside_domain || probe.rise > noise || probes == MOST_GROWTHS {
                        break;
                    }
                    self.stage =
                        SaddleStage::Follow { probes: probes + 1, length: GROWTH * length };
                }
            }
        }
        Ok(if self.is_degenerate { SaddleOutcome::Degenerate } else { SaddleOutcome::NoneFound })
    }

    /// After two probes, leaves the flat variables in `scale`.
    fn measure_order(&mut self, prober: &mut Prober<'_>, probes: usize) -> Result<(), Interrupted> {
        let Self { scale, residual: first, search: mask, .. } = *self;
        prober.aim_at_random(scale, SEED);
        let probe = prober.probe(ORDER_LENGTHS[probes] * prober.monitor.extent().max(1.0))?;
        let (change, vectors) = (prober.change, prober.vectors());
        if probes == 0 {
            vectors.combine(first, [(1.0, change)]);
        }
        vectors.map(mask, Map::Exceeds(change, FLAT_GROWTH * probes as f64, first));
        vectors.map(scale, Map::Product(1.0, scale, mask));
        if probe.is_outside_domain || vectors.measure(Reduce::Largest(scale)) == 0.0 {
            self.begin_curvature(prober);
        } else if probes == 0 {
            self.stage = SaddleStage::Order { probes: 1 };
        } else {
            self.stage = SaddleStage::Flat { probes: 0 };
        }
        Ok(())
    }

    fn begin_curvature(&mut self, prober: &mut Prober<'_>) {
        prober.write_sizes(self.scale);
        prober.vectors().fill_at_random(self.residual, SEED as u64 + 1);
        prober.vectors().combine(self.search, [(1.0, self.residual)]);
        self.stage = SaddleStage::Curvature { probes: 0 };
    }

    fn aim(&self, prober: &mut Prober<'_>) {
        let direction = prober.direction;
        prober.vectors().map(direction, Map::Product(1.0, self.scale, self.search));
    }

    /// One step of conjugate gradients. Returns whether the test goes on.
    fn measure_curvature(
        &mut self,
        prober: &mut Prober<'_>,
        probes: usize,
    ) -> Result<bool, Interrupted> {
        let Self { scale, residual, search, .. } = *self;
        self.aim(prober);
        let length = prober.difference_length() / prober.vectors().measure(Reduce::Largest(search));
        let probe = prober.probe(length)?;
        if !probe.curvature.is_normal() {
            return Ok(false);
        }
        let (mask, change, vectors) = (prober.step, prober.change, prober.vectors());
        if probes == 0 {
            // A variable on which the loss does not depend keeps its bits.
            vectors.map(mask, Map::Exceeds(change, 0.0, change));
            for slot in [residual, search] {
                vectors.map(slot, Map::Product(1.0, slot, mask));
            }
        }
        if probe.curvature < 0.0 {
            self.stage =
                SaddleStage::Follow { probes: 0, length: GROWTH * length.copysign(-probe.linear) };
            return Ok(true);
        }
        let before = vectors.measure(Reduce::Dot(residual, residual));
        vectors.map(change, Map::Product(before * length / probe.curvature, change, scale));
        vectors.combine(residual, [(1.0, residual), (-1.0, change)]);
        let after = vectors.measure(Reduce::Dot(residual, residual));
        vectors.combine(search, [(1.0, residual), (after / before, search)]);
        self.stage = SaddleStage::Curvature { probes: probes + 1 };
        Ok(after > CONVERGED_RESIDUAL
            && after.is_finite()
            && probes + 1 < MOST_DIRECTIONS.min(vectors.len()))
    }
}

/// Whether the gradient at the last probe sends any variable further from 0, which a sum of even powers never does.
fn pushes_outward(prober: &mut Prober<'_>, probe: &Probe) -> bool {
    /// Allows for the rounding of the two sums.
    const SLACK: f64 = 1.001;
    let (step, change) = (prober.step, prober.change);
    !probe.is_outside_domain
        && prober.vectors().measure(Reduce::AbsDot(step, change)) > SLACK * probe.curvature
}
