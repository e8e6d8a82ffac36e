//! Where the run was when the loss had all but stopped falling. If the variables travel on from
//! there, the floor of the loss may lie at infinity.

use super::Iterate;
use super::monitor::Monitor;
use crate::vector::{Slot, Vectors};

/// Iterations without a real gain before the first look along the rays; each later one waits twice
/// as long.
const FIRST_LOOK: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Drift {
    pub anchor: Slot,
    pub loss: f64,
    pub iterations: usize,
}

impl Drift {
    /// Follows a step that lowered the loss by `decrease`; gains up to `slight` do not count. Returns
    /// whether it is time to look along the rays.
    pub fn follow(
        drift: &mut Option<Self>,
        vectors: &mut Vectors,
        at: &Iterate,
        decrease: f64,
        slight: f64,
    ) -> bool {
        vectors.release(drift.take_if(|drift| drift.loss - at.loss > slight).map(|it| it.anchor));
        if drift.is_none() && decrease <= slight {
            let anchor = vectors.take();
            vectors.combine(anchor, [(1.0, at.point)]);
            *drift = Some(Self { anchor, loss: at.loss, iterations: 0 });
        }
        drift.as_mut().is_some_and(|drift| {
            drift.iterations += 1;
            drift.iterations >= FIRST_LOOK && drift.iterations.is_power_of_two()
        })
    }

    /// Moves the anchor up if the loss can tell it from `at`. The variables that do have a best value
    /// are closer to it here, so the next ray will be cleaner.
    pub fn catch_up(&mut self, vectors: &mut Vectors, at: &Iterate, monitor: &Monitor) {
        if self.loss - at.loss > 1e3 * monitor.least_noise(at.loss) {
            vectors.combine(self.anchor, [(1.0, at.point)]);
            self.loss = at.loss;
        }
    }
}
