//! Tells progress from rounding, by rules that hold for any scale or offset of the loss.

use super::Iterate;
use super::audit::{Rounding, tolerance};
use crate::preconditioner::InitialDiagonal;
use crate::stored::checkpoint::schema;

/// Rounding error of a loss, in units of its last place: it is usually a long sum.
const LOSS_ROUNDING: f64 = 8.0;

/// Successive negligible steps that make a stall.
const NEGLIGIBLE_STEPS: usize = 4;

/// Iterations without progress that make a stall, on top of a quarter of all so far: on a hard
/// problem the gradient may not fall for a long time.
const PATIENCE: usize = 30;

/// The size of a step `s` taken from `x`, where the gradient was `g`.
#[derive(Clone, Copy)]
pub(super) struct StepSize {
    /// `Σ |g s| / Σ |g x|`: the relative change of the variables, weighted by their effect.
    pub relative: f64,
    /// `max |s|`
    pub largest: f64,
    /// Whether it was aimed at the minimum, so that its length estimates the error that remains.
    pub is_aimed: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Monitor {
    epsilon: f64,
    start_loss: f64,
    start_gradient: f64,
    start_size: f64,
    lowest_loss: f64,
    /// The largest variable seen.
    extent: f64,
    /// Scatter that failed searches showed, where rounding explains it.
    measured_noise: f64,
    /// The loss and gradient norm at the last progress.
    loss_mark: f64,
    gradient_mark: f64,
    iterations: usize,
    idle: usize,
    negligible: usize,
    /// Fresh metrics tried since the last progress.
    stalls: usize,
    pub saw_minus_infinity: bool,
    /// The loss at the last audit, and how many audits in a row have led to next to no gain.
    audits: Option<(f64, usize)>,
    /// What the last audit saw.
    pub rounding: Rounding,
}

impl Monitor {
    pub fn new(at: &Iterate, epsilon: f64) -> Self {
        Self {
            epsilon,
            start_loss: at.loss,
            start_gradient: at.gradient_norm,
            start_size: at.size,
            lowest_loss: at.loss,
            extent: at.size,
            measured_noise: 0.0,
            loss_mark: at.loss,
            gradient_mark: at.gradient_norm,
            iterations: 0,
            idle: 0,
            negligible: 0,
            stalls: 0,
            saw_minus_infinity: false,
            audits: None,
            rounding: Rounding::default(),
        }
    }

    pub fn noise(&self, loss: f64) -> f64 {
        (LOSS_ROUNDING * self.epsilon * loss.abs()).max(self.measured_noise)
    }

    /// The noise of any loss of this size, or the point at which its float type underflows.
    pub fn least_noise(&self, loss: f64) -> f64 {
        let is_single = self.epsilon > f64::EPSILON;
        let underflow = if is_single { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE };
        (LOSS_ROUNDING * self.epsilon * loss.abs()).max(underflow)
    }

    /// By how much two evaluations at one point may differ, and the problem still be the same.
    pub fn repeat_noise(&self, loss: f64) -> f64 {
        self.noise(loss).min(self.plausible_noise(loss))
    }

    /// The largest variable seen, or 1 if all have been 0.
    pub fn extent(&self) -> f64 {
        if self.extent > 0.0 { self.extent } else { 1.0 }
    }

    pub fn fall_to(&self, loss: f64) -> f64 {
        self.start_loss - loss
    }

    /// A gain that is close to rounding, in this loss or in the one that the run began with.
    pub fn slight_gain(&self, loss: f64) -> f64 {
        let decrease = self.fall_to(loss);
        (1e3 * self.least_noise(loss)).min(1e-3 * decrease).max(self.epsilon * decrease)
    }

    /// Whether `gain` counts, beside the loss or, should that be mostly an offset, beside its fall.
    pub fn is_worth_having(&self, loss: f64, gain: f64) -> bool {
        gain > tolerance(self.epsilon) * loss.abs().min(self.fall_to(loss))
    }

    /// How many audits in a row have led to next to no gain, now that the run is at `loss`.
    pub fn small_leads(&self, loss: f64) -> usize {
        match self.audits {
            Some((last, count))
                if !(last - loss > self.noise(loss) && self.is_worth_having(loss, last - loss)) =>
            {
                count + 1
            }
            _ => 0,
        }
    }

    pub fn note_audit(&mut self, loss: f64, rounding: Rounding) {
        self.audits = Some((loss, self.small_leads(loss)));
        self.rounding = rounding;
        self.measured_noise = rounding.loss.min(self.plausible_noise(loss));
        self.begin_again();
    }

    pub fn lowest_loss(&self) -> f64 {
        self.lowest_loss
    }

    /// The most that rounding could plausibly do to this loss, on any device and with any
    /// approximate function in it.
    pub fn plausible_noise(&self, loss: f64) -> f64 {
        ((1e3 * self.epsilon).max(1e-6) * loss.abs()).max(self.rounding.explained)
    }

    /// Believes the scatter of a failed search if rounding explains it, as when the loss is a small
    /// difference of large terms. Returns whether the search is worth repeating.
    pub fn learn_noise(&mut self, loss: f64, scatter: f64) -> bool {
        let plausible = self.plausible_noise(loss).max(64.0 * self.epsilon * self.start_loss.abs());
        let believed = scatter > self.noise(loss) && scatter <= plausible;
        if believed {
            self.measured_noise = 2.0 * scatter;
        }
        believed
    }

    /// No variable may grow beyond this.
    pub fn furthest(&self) -> f64 {
        let (growth, largest) = if self.epsilon > f64::EPSILON {
            (1e18, f64::from(f32::MAX))
        } else {
            (1e60, f64::MAX)
        };
        (self.start_size.max(1.0) * growth).min(largest)
    }

    /// Whether the variables have grown to about [`Self::furthest`].
    pub fn has_escaped(&self, at: &Iterate) -> bool {
        at.size >= 0.25 * self.furthest() && at.size > self.start_size
    }

    /// Whether the variables have run far away while the loss stayed as steep as it began.
    pub fn has_run_away(&self, at: &Iterate) -> bool {
        self.saw_minus_infinity
            || (at.size > 1e3 * self.start_size.max(1.0)
                && at.gradient_norm >= 0.1 * self.start_gradient)
    }

    /// Whether they have run far away, to a loss so far below 0 that no floor can be near.
    pub fn has_plunged(&self, at: &Iterate) -> bool {
        at.size > 1e3 * self.start_size.max(1.0) && at.loss < -self.start_loss.abs()
    }

    /// Takes note of a step to `at`, and returns whether the method has stalled.
    pub fn record(&mut self, at: &Iterate, step: StepSize, noise: f64) -> bool {
        self.iterations += 1;
        self.lowest_loss = self.lowest_loss.min(at.loss);
        self.extent = self.extent.max(at.size);
        let decrease = self.loss_mark - at.loss;
        // Toward a minimum of exactly 0 at 0, rounding never ends the descent; this does.
        // So it does under an offset, where the gradient would go on halving until it underflows.
        let has_vanished = (decrease <= self.epsilon.powi(3) * (self.start_loss - at.loss)
            && step.largest <= self.epsilon * self.extent)
            || (decrease <= noise && step.largest <= self.epsilon.powi(2) * self.extent);
        let is_negligible = has_vanished
            || step.relative
                <= if step.is_aimed { self.epsilon.powf(2.0 / 3.0) } else { 16.0 * self.epsilon };

        let loss_fell = decrease > noise && !has_vanished;
        if loss_fell || (at.gradient_norm < 0.5 * self.gradient_mark && !is_negligible) {
            if loss_fell {
                self.loss_mark = at.loss;
            }
            self.gradient_mark = at.gradient_norm;
            (self.idle, self.negligible, self.stalls) = (0, 0, 0);
            return false;
        }
        self.idle += 1;
        self.negligible = if is_negligible { self.negligible + 1 } else { 0 };
        self.negligible >= NEGLIGIBLE_STEPS
            || self.idle >= PATIENCE + if self.stalls == 0 { self.iterations / 4 } else { 0 }
    }

    /// Takes note of a search that a budget cut off before any step, and returns whether the method
    /// has stalled: under a small budget a search may never get to fail.
    pub fn record_cut_off(&mut self) -> bool {
        self.idle += 1;
        self.idle >= PATIENCE + self.iterations / 4
    }

    /// Whether the loss has fallen since the last audit.
    pub fn has_fallen_since_audit(&self, loss: f64) -> bool {
        self.audits.is_none_or(|(last, _)| last - loss > self.noise(loss))
    }

    /// The next metric to try afresh, if one is left since the last progress.
    pub fn next_initial_diagonal(&mut self) -> Option<InitialDiagonal> {
        self.begin_again();
        self.stalls += 1;
        [InitialDiagonal::Relative, InitialDiagonal::Identity].get(self.stalls - 1).copied()
    }

    pub fn begin_again(&mut self) {
        (self.idle, self.negligible) = (0, 0);
    }
}

impl Monitor {
    pub fn store(&self) -> schema::MonitorRecord {
        schema::MonitorRecord {
            epsilon: self.epsilon,
            start_loss: self.start_loss,
            start_gradient: self.start_gradient,
            start_size: self.start_size,
            lowest_loss: self.lowest_loss,
            extent: self.extent,
            measured_noise: self.measured_noise,
            loss_mark: self.loss_mark,
            gradient_mark: self.gradient_mark,
            iterations: self.iterations,
            idle: self.idle,
            negligible: self.negligible,
            stalls: self.stalls,
            saw_minus_infinity: self.saw_minus_infinity,
            audits: self.audits,
            rounding: schema::NoiseRecord {
                loss: self.rounding.loss,
                gradient: self.rounding.gradient,
                explained: self.rounding.explained,
            },
        }
    }

    pub fn restore(stored: schema::MonitorRecord) -> Self {
        Self {
            epsilon: stored.epsilon,
            start_loss: stored.start_loss,
            start_gradient: stored.start_gradient,
            start_size: stored.start_size,
            lowest_loss: stored.lowest_loss,
            extent: stored.extent,
            measured_noise: stored.measured_noise,
            loss_mark: stored.loss_mark,
            gradient_mark: stored.gradient_mark,
            iterations: stored.iterations,
            idle: stored.idle,
            negligible: stored.negligible,
            stalls: stored.stalls,
            saw_minus_infinity: stored.saw_minus_infinity,
            audits: stored.audits,
            rounding: Rounding {
                loss: stored.rounding.loss,
                gradient: stored.rounding.gradient,
                explained: stored.rounding.explained,
            },
        }
    }
}
