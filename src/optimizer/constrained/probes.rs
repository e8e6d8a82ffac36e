//! The slopes of the loss and of each constraint, from how they change between nearby points.
//!
//! For a step with random signs, the mean square of a function's change is that of its gradient in the
//! metric of the step. So a few evaluations measure all constraints, where their gradients would take a backward pass each.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::terms::Values;
use crate::solver::active_set::BoxLimits;

/// The norms of gradients, by the variables in units of their magnitudes.
pub(super) type Slopes = Values;

/// The points around `centre` at which to evaluate.
pub(super) struct Probes<'a> {
    pub centre: &'a [f64],
    pub limits: Option<&'a BoxLimits>,
    pub steps: Steps,
    /// The number of elements of the constraints.
    pub elements: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Steps {
    /// Each variable moves by about this share of its magnitude.
    pub reach: f64,
    pub least_magnitude: f64,
    /// Whether one more probe moves every variable towards 0, so that the changes of a long sum add up.
    pub has_radial: bool,
}

impl Probes<'_> {
    /// More elements take more probes, so that none is measured far too low by chance. With
    /// as many as there are variables, each moves one of them, which is exact.
    fn random_count(&self) -> usize {
        (2 + self.elements.max(1).ilog10() as usize).min(self.centre.len())
    }

    /// The radial probe is the last.
    pub fn most(&self) -> usize {
        if self.elements == 0 { 0 } else { self.random_count() + 1 }
    }

    /// The radial probe also serves where the others have seen no change, as in a product of variables that are 0.
    pub fn is_needed(&self, number: usize, so_far: &Slopes, centre: &Values) -> bool {
        let random = self.random_count();
        let mut elements = so_far.constraints.iter().zip(&centre.constraints);
        number < random
            || self.steps.has_radial && random < self.centre.len()
            || so_far.loss == 0.0
            || elements.any(|both| both == (&0.0, &0.0))
    }

    pub fn point(&self, number: usize) -> Vec<f64> {
        let (mut rng, random) = (StdRng::seed_from_u64(number as u64), self.random_count());
        let moved = |(j, &x): (usize, &f64)| {
            let share = if number == random {
                -x.signum()
            } else if random == self.centre.len() {
                f64::from(j == number)
            } else {
                // Unequal lengths, so that the changes of a sum of few variables do not cancel.
                let draw: f64 = rng.random_range(-1.0..1.0);
                (draw + 0.5f64.copysign(draw)) / (random as f64).sqrt()
            };
            let (lower, upper) =
                self.limits.map_or((f64::MIN, f64::MAX), |it| (it.lower[j], it.upper[j]));
            let magnitude = x.abs().max(self.steps.least_magnitude).min(upper - lower);
            let step = self.steps.reach * share * magnitude;
            if (lower..=upper).contains(&(x + step)) { x + step } else { x - step }
        };
        self.centre.iter().enumerate().map(moved).collect()
    }

    /// Adds what one `probe` shows. It shows nothing of a row that is not finite there.
    pub fn record(&self, slopes: &mut Slopes, centre: &Values, probe: &Values) {
        let add = |slope: &mut f64, change: f64| {
            if change.is_finite() {
                *slope = slope.hypot(change / self.steps.reach);
            }
        };
        add(&mut slopes.loss, probe.loss - centre.loss);
        for (i, slope) in slopes.constraints.iter_mut().enumerate() {
            add(slope, probe.constraints[i] - centre.constraints[i]);
        }
    }
}
