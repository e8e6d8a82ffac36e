//! Whether the loss has a slope that its gradient lacks, as when a term is cut from the autodiff graph.
//!
//! Along a random direction, the trapezoid rule leaves the error
//!
//! ```text
//! e(t) = f(x + t d) − f(x) − t dᵀg − ½ t dᵀy.
//! ```
//!
//! That is of third order in `t` for a smooth loss, and has one sign on both sides of a kink. A missing
//! slope makes it odd and linear.

use super::oracle::Interrupted;
use super::probe::Prober;

/// One direction may happen to be level.
const DIRECTIONS: usize = 2;

/// Keeps these random directions apart from those of the other stages.
const FIRST_SEED: usize = 200;

/// The values of `t`, as multiples of the first.
const MULTIPLES: [f64; 3] = [1.0, -1.0, 0.25];

/// The slopes `e(t) / t` must agree to this share.
const AGREEMENT: f64 = 0.25;

/// `e` must exceed this multiple of the noise.
const NOISE_MULTIPLE: f64 = 16.0;

/// It must also exceed this multiple of `t dᵀg`. Otherwise the gradient is wrong rather than lacking,
/// which the step test finds, or the loss has rounded to a constant.
const SLOPE_MULTIPLE: f64 = 4.0;

/// The missing slope must be at least this share of the loss, for a relative step of 1. Backends
/// approximate some derivatives, such as GELU's, to about a fifth of that.
const LEAST_SLOPE: f64 = 5e-3;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SlopeTest {
    direction: usize,
    probes: usize,
    first_error: f64,
}

impl SlopeTest {
    /// Returns whether a slope is missing.
    pub fn run(&mut self, prober: &mut Prober<'_>, noise: f64) -> Result<bool, Interrupted> {
        let length = prober.difference_length();
        let least = (NOISE_MULTIPLE * noise).max(LEAST_SLOPE * length * prober.at.loss.abs());
        while self.direction < DIRECTIONS {
            let (scale, multiple) = (prober.step, MULTIPLES[self.probes]);
            prober.write_sizes(scale);
            prober.aim_at_random(scale, FIRST_SEED + self.direction);

            let probe = prober.probe(multiple * length)?;

            let error = probe.unexplained() / multiple;
            let holds = if self.probes == 0 {
                self.first_error = error;
                error.abs()
                    > least.max(probe.curvature.abs()).max(SLOPE_MULTIPLE * probe.linear.abs())
            } else {
                (error / self.first_error - 1.0).abs() < AGREEMENT
            };
            self.probes += 1;
            if !holds {
                *self = Self { direction: self.direction + 1, ..Self::default() };
            } else if self.probes == MULTIPLES.len() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
