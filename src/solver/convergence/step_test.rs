//! Backtracks along a step `p` that should lower the loss. Either some `f(x + t p)` is lower, or the
//! probes show why none is:
//!
//! | obstacle | evidence |
//! |---|---|
//! | the edge of the domain | the full step is not finite, and the slope never turns positive |
//! | a wrong gradient | the slope stays negative, but the loss does not fall |
//! | a kink | `sᵀy / t` does not shrink with `t`, so the gradient has jumped |

use super::criteria::RESOLVED_NOISE_MULTIPLE;
use super::oracle::Interrupted;
use super::probe::{Probe, Prober};
use super::quadratic_model::QuadraticModel;

const MOST_PROBES: usize = 8;

/// The first probes are each this many times shorter than the last, since a lower loss is most
/// likely near the full step. The later ones shrink faster, to get close to any kink.
const GENTLE_PROBES: usize = 3;
const GENTLE_SHRINK: f64 = 6.0;
const FAST_SHRINK: f64 = 64.0;

/// Where the loss cannot show the decrease, a step is accepted if its slope falls to this share.
const FLATTENED_SLOPE: f64 = 0.5;

/// A difference of large terms may not move at all over a few last places. So a gradient is blamed
/// only for a predicted decrease above this multiple of the noise, and above this share of the
/// curvature of a probe.
const MISMATCH_NOISE_MULTIPLE: f64 = 16.0;
const MISMATCH_CURVATURE_SHARE: f64 = 0.25;

/// Beyond a kink, `sᵀy / t` is the same within this factor for two lengths that are at least
/// `GENTLE_SHRINK` apart.
const JUMP_RATIO: f64 = 2.0;

/// The loss confirms a jump if it rises by this multiple of the noise, and follows the new slope to
/// within this share.
const JUMP_NOISE_MULTIPLE: f64 = 4.0;
const JUMP_TOLERANCE: f64 = 0.2;

/// Rounding makes the gradient jump too, but by no more than a change of 10 units in the last place
/// of the variables would. This is the square of that.
const ROUNDING_JUMP: f64 = 100.0;

/// A slope that only fades away, as when a unit saturates, has not jumped. It must turn positive by
/// this share of its first size.
const LEAST_UPTURN: f64 = 0.25;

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
    /// Whether the rounding of the variables explains that noise.
    pub is_noise_explained: bool,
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
        model: &QuadraticModel,
        rules: StepTestRules,
    ) -> Result<StepOutcome, Interrupted> {
        let StepTestRules { noise, accepts_values, accepts_slopes, .. } = rules;
        while let Some(t) = self.next_length(noise) {
            let probe = prober.probe(t)?;
            self.0.push((t, probe));
            let flattens =
                probe.rise <= noise && probe.end_slope().abs() < -FLATTENED_SLOPE * probe.linear;
            if (accepts_values && probe.rise < -noise) || (accepts_slopes && flattens) {
                return Ok(StepOutcome::Lower(t));
            }
        }
        Ok(if self.shows_edge() {
            StepOutcome::DomainEdge
        } else if self.shows_mismatch(prober, model, noise) {
            StepOutcome::GradientMismatch
        } else if self.shows_kink(prober, model, rules) {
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
        let shrink = if self.0.len() < GENTLE_PROBES { GENTLE_SHRINK } else { FAST_SHRINK };
        let is_resolved = last.linear.abs().max(last.rise.abs()) > shrink * noise;
        (self.0.len() < MOST_PROBES && (last.is_outside_domain || is_resolved))
            .then_some(t / shrink)
    }

    fn shows_edge(&self) -> bool {
        self.0[0].1.is_outside_domain && !self.probes().any(|probe| probe.end_slope() > 0.0)
    }

    fn shows_mismatch(&self, prober: &Prober<'_>, model: &QuadraticModel, noise: f64) -> bool {
        let least = (MISMATCH_NOISE_MULTIPLE * noise.max(prober.monitor.noise(prober.at.loss)))
            .max(MISMATCH_CURVATURE_SHARE * model.hessian.probe_curvature);
        let Some(shortest) = self.probes().rposition(|probe| -probe.linear > least) else {
            return false;
        };
        !self.probes().any(|probe| probe.rise < -noise)
            && self.0[shortest].1.rise >= 0.0
            && self.probes().skip(shortest).all(|probe| probe.end_slope() <= 0.0)
// A wrong slope gives a rise that shrinks with the step. One that does not is a jump of the loss.
&& self.0[shortest.saturating_sub(1)..].windows(2).all(|it| it[1].1.rise <= 0.5 * it[0].1.rise.abs() + MISMATCH_NOISE_MULTIPLE * noise)
    }

    /// From afar a saturating loss looks like a kink, so only the two shortest probes count.
    fn shows_kink(
        &self,
        prober: &Prober<'_>,
        model: &QuadraticModel,
        rules: StepTestRules,
    ) -> bool {
        let noise = rules.noise;
        let mut curved = self.0.iter().rev().filter(|(_, probe)| probe.curvature > noise);
        let (Some((short, near)), Some((long, far))) = (curved.next(), curved.next()) else {
            return false;
        };
        let ratio = near.curvature / short / (far.curvature / long);
        let has_jumped = (JUMP_RATIO.recip()..JUMP_RATIO).contains(&ratio);

        let follows_slope =
            |end: &Probe| (end.rise - end.end_slope()).abs() <= JUMP_TOLERANCE * end.rise + noise;
        let loss_confirms =
            far.rise > JUMP_NOISE_MULTIPLE * noise && follows_slope(near) && follows_slope(far);

        let rounding = ROUNDING_JUMP * prober.epsilon().powi(2) * model.hessian.point_norm;
        let exceeds_rounding = rules.is_noise_explained
            && model.hessian.gradient_norm > rounding.max(RESOLVED_NOISE_MULTIPLE * noise);
        let turns_up =
            far.end_slope() > -LEAST_UPTURN * far.linear && far.rise <= far.curvature + noise;
        has_jumped && (loss_confirms || (exceeds_rounding && turns_up))
    }
}
