//! Backtracks along a step `p` that should lower the loss. Either some `f(x + t p)` is lower, or the
//! probes show why none is:
//!
//! | obstacle | evidence |
//! |---|---|
//! | the edge of the domain | the full step is not finite, and the slope never turns positive |
//! | a wrong gradient | the slope stays negative, but the loss does not fall |
//! | a kink | `sᵀy / t` does not shrink with `t`, so the gradient has jumped |

use super::oracle::Interrupted;
use super::probe::{Probe, Prober};

const MOST_PROBES: usize = 8;

/// Each probe is this many times shorter than the last, to get close to any kink.
const SHRINK: f64 = 64.0;

/// Where the loss cannot show the decrease, a step is accepted if its slope falls to this share.
const FLATTENED_SLOPE: f64 = 0.5;

/// A difference of large terms may not move at all over a few last places. So a gradient is blamed
/// only for a predicted decrease above this multiple of the noise, and above this share of the
/// curvature of a probe.
const MISMATCH_NOISE_MULTIPLE: f64 = 16.0;
const MISMATCH_CURVATURE_SHARE: f64 = 0.25;

/// Beyond a kink, `sᵀy / t` is the same within this factor for two lengths that are at least
/// `SHRINK` apart.
const JUMP_RATIO: f64 = 2.0;

/// The loss confirms a jump if it rises by this multiple of the noise, and follows the new slope to
/// within this share.
const JUMP_NOISE_MULTIPLE: f64 = 4.0;
const JUMP_TOLERANCE: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum StepOutcome {
    /// This multiple of the step leads lower.
    Lower(f64),
    DomainEdge,
    GradientMismatch,
    Kink,
    Inconclusive,
}

#[derive(Clone, Copy)]
pub(super) struct StepTestRules {
    pub noise: f64,
    /// The `sᵀy` of the probes of the quadratic model.
    pub probe_curvature: f64,

    /// Whether a lower loss is accepted.
    pub accepts_values: bool,
    /// Whether a slope that flattens as predicted is accepted.
    pub accepts_slopes: bool,
}

/// Each `t` that was tried, longest first, and its probe.
#[derive(Clone, Debug, Default)]
pub(super) struct StepTest(Vec<(f64, Probe)>);

impl StepTest {
    /// Tests the prober's direction.
    pub fn run(
        &mut self,
        prober: &mut Prober<'_>,
        rules: StepTestRules,
    ) -> Result<StepOutcome, Interrupted> {
        let StepTestRules { noise, accepts_values, accepts_slopes, .. } = rules;
        while let Some(t) = self.next_length(noise) {
            let probe = prober.probe(t)?;
            self.0.push((t, probe));
            let flattens =
                probe.rise <= noise && probe.end_slope.abs() < -FLATTENED_SLOPE * probe.linear;
            if (accepts_values && probe.rise < -noise) || (accepts_slopes && flattens) {
                return Ok(StepOutcome::Lower(t));
            }
        }
        Ok(if self.shows_edge() {
            StepOutcome::DomainEdge
        } else if self.shows_mismatch(prober, rules) {
            StepOutcome::GradientMismatch
        } else if self.shows_kink(noise) {
            StepOutcome::Kink
        } else {
            StepOutcome::Inconclusive
        })
    }

    fn probes(&self) -> impl DoubleEndedIterator<Item = &Probe> + ExactSizeIterator {
        self.0.iter().map(|(_, probe)| probe)
    }

    /// None once a shorter probe could show nothing.
    fn next_length(&self, noise: f64) -> Option<f64> {
        let Some(&(t, last)) = self.0.last() else { return Some(1.0) };
        if last.linear > 0.0 {
            return None;
        }

        let is_resolved = last.linear.abs().max(last.rise.abs()) > SHRINK * noise;
        (self.0.len() < MOST_PROBES && (last.is_outside_domain || is_resolved))
            .then_some(t / SHRINK)
    }

    fn shows_edge(&self) -> bool {
        self.0[0].1.is_outside_domain && !self.probes().any(|probe| probe.end_slope > 0.0)
    }

    fn shows_mismatch(&self, prober: &Prober<'_>, rules: StepTestRules) -> bool {
        let noise = rules.noise;
        let least = (MISMATCH_NOISE_MULTIPLE * noise.max(prober.monitor.noise(prober.at.loss)))
            .max(MISMATCH_CURVATURE_SHARE * rules.probe_curvature);
        let Some(shortest) = self.probes().rposition(|probe| -probe.linear > least) else {
            return false;
        };
        // A wrong slope gives a rise that shrinks with the step. One that does not is a jump of the loss.
        let shrinks = |pair: &[(f64, Probe)]| {
            pair[1].1.rise <= 0.5 * pair[0].1.rise.abs() + MISMATCH_NOISE_MULTIPLE * noise
        };
        !self.probes().any(|probe| probe.rise < -noise)
            && self.0[shortest].1.rise >= 0.0
            && self.probes().skip(shortest).all(|probe| probe.end_slope <= 0.0)
            && self.0[shortest.saturating_sub(1)..].windows(2).all(shrinks)
    }

    /// From afar a saturating loss looks like a kink, so only the two shortest probes count.
    fn shows_kink(&self, noise: f64) -> bool {
        let mut curved = self.0.iter().rev().filter(|(_, probe)| probe.curvature > noise);
        let (Some((short, near)), Some((long, far))) = (curved.next(), curved.next()) else {
            return false;
        };
        let ratio = near.curvature / short / (far.curvature / long);
        let has_jumped = (JUMP_RATIO.recip()..JUMP_RATIO).contains(&ratio);

        let follows_slope =
            |end: &Probe| (end.rise - end.end_slope).abs() <= JUMP_TOLERANCE * end.rise + noise;
        let loss_confirms =
            far.rise > JUMP_NOISE_MULTIPLE * noise && follows_slope(near) && follows_slope(far);

        has_jumped && loss_confirms
    }
}
