//! Where the run was when the loss had almost stopped falling. If the variables move on from there,
//! the infimum of the loss may lie at infinity.

use super::monitor::Monitor;
use crate::solver::iterate::Iterate;
use crate::solver::vector::{Slot, Vectors};

/// Iterations of drift before the first test of the rays. Each later test waits twice as long.
pub(super) const FIRST_TEST: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Drift {
    pub origin: Slot,
    /// At the origin.
    pub loss: f64,
    pub iterations: usize,
}

impl Drift {
    /// Records a step to `at` that lowered the loss by `decrease`. Returns whether to test the rays.
    pub fn record(
        drift: &mut Option<Self>,
        vectors: &mut Vectors,
        at: &Iterate,
        decrease: f64,
        monitor: &Monitor,
    ) -> bool {
        let slight = monitor.slight_decrease(at.loss);
        vectors.release(drift.take_if(|drift| drift.loss - at.loss > slight).map(|it| it.origin));
        if drift.is_none() && decrease <= slight {
            let origin = vectors.take();
            vectors.combine(origin, [(1.0, at.point)]);
            *drift = Some(Self { origin, loss: at.loss, iterations: 0 });
        }
        drift.as_mut().is_some_and(|drift| {
            drift.iterations += 1;
            drift.iterations >= FIRST_TEST && drift.iterations.is_power_of_two()
        })
    }

    /// Moves the origin to `at` if the loss has clearly fallen. The variables that do have a best
    /// value are closer to it there, so the next ray will move them less.
    pub fn advance_origin(&mut self, vectors: &mut Vectors, at: &Iterate, monitor: &Monitor) {
        if self.loss - at.loss > monitor.clear_decrease(at.loss) {
            vectors.combine(self.origin, [(1.0, at.point)]);
            self.loss = at.loss;
        }
    }
}
