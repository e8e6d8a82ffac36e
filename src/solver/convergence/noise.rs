//! The rounding error of the loss: the part of its change that the gradients cannot explain,
//!
//! ```text
//! η = 2 max |f(x + s) − f(x) − sᵀg − ½ sᵀy|
//! ```
//!
//! over a few random steps `s` of a few units in the last place of every variable. Moré and Wild
//! (2011) estimate the same quantity from differences of the values alone.

use super::oracle::Interrupted;
use super::probe::Prober;

const PROBES: usize = 3;

/// Enough to give every intermediate result another rounding error.
const UNITS_IN_THE_LAST_PLACE: f64 = 3.0;

/// The largest of so few samples understates the largest error.
const SAFETY_FACTOR: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NoiseEstimate {
    /// Losses closer together than this may differ by rounding alone.
    pub loss: f64,
    /// The same for the elements of the gradient.
    pub gradient: f64,
    /// The largest change of the loss, explained or not.
    pub change: f64,
    probes: usize,
}

impl NoiseEstimate {
    pub fn measure(&mut self, prober: &mut Prober<'_>) -> Result<(), Interrupted> {
        while self.probes < PROBES {
            prober.aim_at_random(prober.at.point, self.probes);
            let probe = prober.probe(UNITS_IN_THE_LAST_PLACE * prober.epsilon())?;
            self.loss = self.loss.max(SAFETY_FACTOR * probe.unexplained().abs());
            self.gradient = self.gradient.max(SAFETY_FACTOR * probe.change_norm);
            self.change = self.change.max(probe.rise.abs());
            self.probes += 1;
        }
        self.loss = self.loss.max(prober.monitor.least_noise(prober.at.loss));
        self.loss = self.loss.max(prober.oracle.known_noise());
        Ok(())
    }
}
