//! Tells progress from rounding error, by rules that hold for any scale or offset of the loss.
//!
//! An iteration makes progress if the loss falls by more than its noise in a search that succeeds, or `‖g‖∞` halves. A run has
//! stalled after 4 negligible steps in a row, or after `30 + k/12` iterations without progress, where
//! `k` counts all iterations.

use crate::solver::iterate::Iterate;

use crate::stored::checkpoint::schema;

/// Rounding error of a loss, in units of its last place: it is usually a long sum.
const LOSS_ROUNDING: f64 = 8.0;

/// Successive negligible steps that make a stall.
const NEGLIGIBLE_STEPS: usize = 4;

/// Iterations without progress that make a stall. One more is allowed for each `PATIENCE_GROWTH`
/// iterations of the run, since on a hard problem the gradient may not fall for a long time.
const PATIENCE: usize = 30;
const PATIENCE_GROWTH: usize = 12;

/// A fall of the gradient to this share is progress, even if the loss cannot show it.
const GRADIENT_PROGRESS: f64 = 0.5;

/// A step whose length says nothing of the remaining error is negligible only within this many
/// units in the last place.
const NEGLIGIBLE_UNITS: f64 = 16.0;

/// A step within this many gains nothing but by luck, however far the loss falls.
pub(super) const ROUNDING_UNITS: f64 = 2.0;

/// A decrease of this multiple of the least noise is certainly real.
const CLEAR_NOISE_MULTIPLE: f64 = 1e3;

/// A decrease above this share of the run's whole decrease is never slight, even under an offset.
const SLIGHT_SHARE: f64 = 1e-3;

/// Rounding may change a loss by this many units in its last place, or, since devices approximate
/// some functions even in f64, by this share.
const PLAUSIBLE_UNITS: f64 = 1e3;
const PLAUSIBLE_SHARE: f64 = 1e-6;

/// A loss that is a difference of large terms may be wrong by this many units in the last place of
/// the loss at the start.
const CANCELLATION_UNITS: f64 = 64.0;

/// The variables may grow by these factors. Their squares then still fit the float type.
const LARGEST_GROWTH_IN_F32: f64 = 1e18;
const LARGEST_GROWTH_IN_F64: f64 = 1e60;

/// Steps are cut short of that limit, so this share of it counts as having reached it.
const ESCAPED_SHARE: f64 = 0.25;

/// Variables or a gradient that have grown by this factor are far from the start.
const FAR_GROWTH: f64 = 1e3;

/// The size of a step `s` taken from `x`, where the gradient was `g`.
#[derive(Clone, Copy)]
pub(crate) struct StepSize {
    /// `Σ |g s| / Σ |g x|`: the relative change of the variables, weighted by their effect.
    pub relative: f64,
    /// `max |s|`
    pub largest: f64,
    /// Whether it was aimed at the minimum, so that its length estimates the error that remains.
    pub is_newton_like: bool,
    /// Whether its search failed. A run that only gets such steps creeps along a cliff, at dozens of evaluations each.
    pub is_salvaged: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Monitor {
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
    /// Retries since the last progress.
    stalls: usize,
    pub saw_minus_infinity: bool,
    /// The loss at the last check, and how many checks in a row have led to a negligible decrease.
    checks: Option<(f64, usize)>,
    /// What the last check saw.
    pub rounding: Rounding,
    pub slopes: SlopeDescent,
    /// Whether two evaluations at one point have been seen to differ.
    pub has_jitter: bool,
}

/// The descent by slopes alone, of the variables that the loss [hides](super::hidden).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlopeDescent {
    Untried,
    UnderWay,
    Done,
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
            checks: None,
            rounding: Rounding::default(),
            slopes: SlopeDescent::Untried,
            has_jitter: false,
        }
    }

    /// For a run that goes on from others, which lowered their losses by `decrease`.
    pub fn after(self, decrease: f64) -> Self {
        Self { start_loss: self.start_loss + decrease, ..self }
    }

    pub fn noise(&self, loss: f64) -> f64 {
        (LOSS_ROUNDING * self.epsilon * loss.abs())
            .max(self.measured_noise.min(self.most_noise(loss)))
    }

    /// A larger rise is never put down to rounding, so that a run keeps what it has gained.
    fn most_noise(&self, loss: f64) -> f64 {
        SLIGHT_SHARE * loss.abs().max(self.total_decrease(loss))
    }

    /// The noise of any loss of this size, or the point at which its float type underflows.
    pub fn least_noise(&self, loss: f64) -> f64 {
        (LOSS_ROUNDING * self.epsilon * loss.abs()).max(self.underflow())
    }

    /// The least normal number of the float type.
    pub fn underflow(&self) -> f64 {
        if self.epsilon > f64::EPSILON { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE }
    }

    /// A decrease that is certainly not rounding error.
    pub fn clear_decrease(&self, loss: f64) -> f64 {
        CLEAR_NOISE_MULTIPLE * self.least_noise(loss)
    }

    /// By how much two evaluations at one point may differ, and the problem still be the same.
    pub fn repeat_noise(&self, loss: f64) -> f64 {
        self.noise(loss).min(self.plausible_noise(loss))
    }

    /// The largest variable seen, or 1 if all have been 0.
    pub fn extent(&self) -> f64 {
        if self.extent > 0.0 { self.extent } else { 1.0 }
    }

    pub fn total_decrease(&self, loss: f64) -> f64 {
        self.start_loss - loss
    }

    /// A decrease that is close to rounding error, in this loss or in the one that the run began with.
    pub fn slight_decrease(&self, loss: f64) -> f64 {
        let decrease = self.total_decrease(loss);
        self.clear_decrease(loss).min(SLIGHT_SHARE * decrease).max(self.epsilon * decrease)
    }

    /// Whether `decrease` matters beside the loss or, if that is mostly an offset, beside the run's
    /// whole decrease.
    pub fn is_significant(&self, loss: f64, decrease: f64) -> bool {
        decrease > relative_tolerance(self.epsilon) * loss.abs().min(self.total_decrease(loss))
    }

    /// Whether the loss is within the rounding error of the run's whole decrease.
    pub fn is_near_zero(&self, loss: f64) -> bool {
        loss.abs() < self.epsilon * self.total_decrease(loss)
    }

    /// Whether the noise is a significant part of the loss, but not yet all of it.
    pub fn has_few_digits(&self, loss: f64) -> bool {
        self.measured_noise > relative_tolerance(self.epsilon) * loss.abs()
            && loss.abs() > self.measured_noise
    }

    /// How many checks in a row have led to a negligible decrease, now that the run is at `loss`.
    pub fn fruitless_checks(&self, loss: f64) -> usize {
        match self.checks {
            Some((last, count))
                if !(last - loss > self.noise(loss) && self.is_significant(loss, last - loss)) =>
            {
                count + 1
            }
            _ => 0,
        }
    }

    pub fn record_check(&mut self, loss: f64, rounding: Rounding) {
        self.checks = Some((loss, self.fruitless_checks(loss)));
        self.rounding = rounding;
        self.measured_noise = rounding.loss.min(self.plausible_noise(loss));
        self.reset_counts();
    }

    pub fn lowest_loss(&self) -> f64 {
        self.lowest_loss
    }

    /// The most that rounding could plausibly do to this loss, on any device and with any
    /// approximate function in it.
    pub fn plausible_noise(&self, loss: f64) -> f64 {
        ((PLAUSIBLE_UNITS * self.epsilon).max(PLAUSIBLE_SHARE) * loss.abs())
            .max(self.rounding.explained)
    }

    /// Takes the scatter of a failed search for noise if rounding explains it, as when the loss is a small
    /// difference of large terms. Returns whether the search is worth repeating.
    pub fn accept_scatter(&mut self, loss: f64, scatter: f64) -> bool {
        let plausible = self
            .plausible_noise(loss)
            .max(CANCELLATION_UNITS * self.epsilon * self.start_loss.abs())
            .min(self.most_noise(loss));
        let believed = scatter > self.noise(loss) && scatter <= plausible;
        if believed {
            self.measured_noise = scatter;
        }
        believed
    }

    /// No variable may grow beyond this.
    pub fn largest_allowed(&self) -> f64 {
        let (growth, largest) = if self.epsilon > f64::EPSILON {
            (LARGEST_GROWTH_IN_F32, f64::from(f32::MAX))
        } else {
            (LARGEST_GROWTH_IN_F64, f64::MAX)
        };
        (self.start_size.max(1.0) * growth).min(largest)
    }

    /// Whether the variables have grown to about [`Self::largest_allowed`].
    pub fn has_escaped(&self, at: &Iterate) -> bool {
        at.size >= ESCAPED_SHARE * self.largest_allowed() && self.has_grown(at)
    }

    /// Whether the largest variable is larger than any was at the start.
    pub fn has_grown(&self, at: &Iterate) -> bool {
        at.size > self.start_size
    }

    /// Whether the loss has fallen below 0 into a valley so steep that its `noise` is a good part of the fall.
    pub fn has_plunged(&self, at: &Iterate, noise: f64) -> bool {
        at.loss < -self.start_loss.abs()
            && noise > self.most_noise(at.loss)
            && at.gradient_norm > FAR_GROWTH * self.start_gradient
    }

    /// Whether the run has yet to move the variables that the loss hides. With few digits it hides them all.
    pub fn may_follow_slopes(&self, loss: f64) -> bool {
        self.slopes == SlopeDescent::Untried && !self.has_few_digits(loss)
    }

    /// Whether the variables have run far away, to a loss so far below 0 that no minimum can be near.
    pub fn has_fallen_far_below_zero(&self, at: &Iterate) -> bool {
        at.size > FAR_GROWTH * self.start_size.max(1.0) && at.loss < -self.start_loss.abs()
    }

    /// Records a step to `at`, and returns whether the method has stalled.
    pub fn record(&mut self, at: &Iterate, step: StepSize, noise: f64) -> bool {
        self.iterations += 1;
        self.lowest_loss = self.lowest_loss.min(at.loss);
        self.extent = self.extent.max(at.size);
        let decrease = self.loss_mark - at.loss;
        // Toward a minimum at 0, rounding never ends the descent, and the gradient would halve until it underflows.
        let has_vanished = decrease
            <= noise.max(self.epsilon.powi(3) * self.total_decrease(at.loss))
            && step.largest <= self.epsilon.powi(2) * self.extent;
        let is_negligible = has_vanished
            || step.relative
                <= if step.is_newton_like {
                    self.epsilon.powf(2.0 / 3.0)
                } else {
                    NEGLIGIBLE_UNITS * self.epsilon
                };

        let loss_fell = decrease > noise
            && !has_vanished
            && !step.is_salvaged
            && step.relative > ROUNDING_UNITS * self.epsilon;
        if loss_fell
            || (at.gradient_norm < GRADIENT_PROGRESS * self.gradient_mark && !is_negligible)
        {
            if loss_fell {
                self.loss_mark = at.loss;
            }
            self.gradient_mark = at.gradient_norm;
            (self.idle, self.negligible, self.stalls) = (0, 0, 0);
            return false;
        }
        self.idle += 1;
        self.negligible = if is_negligible { self.negligible + 1 } else { 0 };
        self.negligible >= NEGLIGIBLE_STEPS || self.is_out_of_patience()
    }

    pub fn is_out_of_patience(&self) -> bool {
        self.idle >= PATIENCE + if self.stalls == 0 { self.iterations / PATIENCE_GROWTH } else { 0 }
    }

    /// Records a search that a budget cut off before any step, and returns whether the method
    /// has stalled: under a small budget a search may never get to fail.
    pub fn record_cut_off(&mut self) -> bool {
        self.idle += 1;
        self.is_out_of_patience()
    }

    /// Whether the loss has fallen since the last check.
    pub fn has_fallen_since_check(&self, loss: f64) -> bool {
        self.checks.is_none_or(|(last, _)| last - loss > self.noise(loss))
    }

    /// Counts a stall, and returns whether it is the first since the last progress.
    pub fn is_first_stall(&mut self) -> bool {
        self.reset_counts();
        self.stalls += 1;
        self.stalls == 1
    }

    pub fn reset_counts(&mut self) {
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
            checks: self.checks,
            follows_slopes: (self.slopes != SlopeDescent::Untried)
                .then_some(self.slopes == SlopeDescent::UnderWay),
            has_jitter: self.has_jitter,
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
            checks: stored.checks,
            slopes: match stored.follows_slopes {
                None => SlopeDescent::Untried,
                Some(true) => SlopeDescent::UnderWay,
                Some(false) => SlopeDescent::Done,
            },
            has_jitter: stored.has_jitter,
            rounding: Rounding {
                loss: stored.rounding.loss,
                gradient: stored.rounding.gradient,
                explained: stored.rounding.explained,
            },
        }
    }
}

/// The rounding errors that a check measured.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rounding {
    pub loss: f64,
    pub gradient: f64,
    /// The largest error of the loss that rounding the variables would explain.
    pub explained: f64,
}

/// `τ` is this multiple of `√ε`, which gives 1e-4 in f32, but at least `LEAST_TOLERANCE`, which
/// holds in f64: some of Burn's f64 operations are only accurate to 1e-8.
const TOLERANCE_FACTOR: f64 = 0.3;
const LEAST_TOLERANCE: f64 = 1e-7;

/// `τ`: a decrease below this share of the loss is not significant.
pub(super) fn relative_tolerance(epsilon: f64) -> f64 {
    (TOLERANCE_FACTOR * epsilon.sqrt()).max(LEAST_TOLERANCE)
}
