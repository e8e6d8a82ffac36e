//! How much of the loss is rounding: what the gradient cannot explain of its change over a few units
//! in the last place of every variable.

use super::site::Site;
use crate::solver::Halt;

const SOUNDINGS: usize = 3;

/// Enough to give every intermediate result another rounding error.
const UNITS_IN_THE_LAST_PLACE: f64 = 3.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Noise {
    /// Losses closer together than this may differ by rounding alone.
    pub loss: f64,
    /// The same for the elements of the gradient.
    pub gradient: f64,
    soundings: usize,
}

impl Noise {
    pub fn measure(&mut self, site: &mut Site<'_, '_>) -> Result<(), Halt> {
        while self.soundings < SOUNDINGS {
            site.aim_at_random(site.at.point, self.soundings);
            let sounding = site.sound(UNITS_IN_THE_LAST_PLACE * site.epsilon())?;
            let unexplained = sounding.rise - sounding.linear - 0.5 * sounding.energy;
            self.loss = self.loss.max(2.0 * unexplained.abs());
            self.gradient = self.gradient.max(2.0 * sounding.response);
            self.soundings += 1;
        }
        self.loss = self.loss.max(site.monitor.least_noise(site.at.loss));
        self.loss = self.loss.max(site.evaluator.problem.noise());
        Ok(())
    }
}
