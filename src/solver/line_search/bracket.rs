//! A step length that meets the strong Wolfe conditions,
//!
//! ```text
//! φ(t) ≤ φ(0) + c₁ t φ′(0),   |φ′(t)| ≤ c₂ |φ′(0)|,
//! ```
//!
//! by bracketing and then safeguarded interpolation (Nocedal and Wright 2006, algorithms 3.5 and 3.6;
//! Moré and Thuente 1994). Once rounding hides the decrease, the slope alone decides, as in the
//! approximate Wolfe conditions of Hager and Zhang (2005). Powell's search and the exact one are the
//! same procedure with other constants.

use super::interpolate::{cubic, parabola, secant};
use super::line::{
    Acceptance, INTERPOLATION_NOISE_MULTIPLE, LineFunction, LineStart, Sample, SearchOutcome,
};

/// Trials allowed once a minimum is enclosed.
const MOST_REFINEMENTS: usize = 40;

/// A cautious search starts this far below the guess and grows by [`CAUTIOUS_GROWTH`], so that it
/// does not jump over the first valley.
const CAUTIOUS_START: f64 = 0.01;
const CAUTIOUS_GROWTH: f64 = 1.3;
const CAUTIOUS_TRIALS: usize = 50;

/// In one variable the gradient is always parallel to the line, so the condition on the angle is
/// waived once the slope has fallen to this share.
const NEGLIGIBLE_SLOPE: f64 = 1e-3;

/// A change of value above this multiple of what the slopes allow is scatter.
const SCATTER_MULTIPLE: f64 = 4.0;

/// So is a value that has not changed at all, while the slope is still below this share of its first size.
const STILL_FALLING: f64 = 0.5;

/// If no trial meets the conditions, one whose slope has fallen to this share is still accepted.
const FALLBACK_SLOPE: f64 = 0.9;

/// The first trials may rely on interpolation. After this many, the scale of the guess is taken to
/// be wrong, and the steps grow or shrink at least geometrically.
const INTERPOLATED_TRIALS: usize = 2;

/// Expansion `k` multiplies the step by at most this to the power `k`, so any scale is reached in a few.
const MOST_GROWTH: f64 = 10.0;
const LEAST_EARLY_GROWTH: f64 = 1.1;
const LEAST_LATE_GROWTH: f64 = 2.0;

/// Moré and Thuente's safeguard: bisect unless two trials have shrunk the bracket to this share.
const REQUIRED_SHRINK: f64 = 0.66;

/// A bracket whose ends differ by more than this factor is bisected geometrically.
const WIDE_RATIO: f64 = 100.0;

/// Takes the place of geometric bisection for a bracket that starts at 0.
const BACKTRACK: f64 = 0.3;

/// Refinement `k` stays this share of the width, to the power `k`, away from the ends: early
/// estimates are rough, and late ones are not.
const MARGIN: f64 = 0.01;
const LEAST_MARGIN: f64 = 1e-12;

/// Repeated overshoots shrink the step by a power of this that grows up to `FASTEST_SHRINK_POWER`.
const FAST_SHRINK: f64 = 0.1;
const FASTEST_SHRINK_POWER: i32 = 8;

/// A bracket within this many units in the last place of its end cannot be divided.
const NARROWEST_UNITS: f64 = 4.0;

/// A bracket with two negative slopes is given up once the values cannot resolve this share of it.
const UNRESOLVED_SHARE: f64 = 0.25;

#[derive(Clone, Copy)]
pub(super) struct Conditions {
    pub decrease: f64,
    pub curvature: f64,
    pub cosine: f64,
    pub cautious: bool,
}

struct Bracket {
    start: LineStart,
    conditions: Conditions,
    /// The furthest step known to be low enough, with the loss still falling.
    low: Sample,
    /// The nearest step known to lie beyond a minimum.
    high: Option<Sample>,
    /// The admissible sample with the smallest slope.
    flattest: Option<Sample>,
    scatter: f64,
    expansions: usize,
    refinements: usize,
    /// The bracket's width one and two refinements ago.
    widths: [f64; 2],
}

pub(super) fn search<L: LineFunction>(
    line: &mut L,
    start: LineStart,
    conditions: Conditions,
) -> Result<SearchOutcome, L::Halt> {
    let mut step = start.guess * if conditions.cautious { CAUTIOUS_START } else { 1.0 };
    step = step.max(2.0 * start.finest).max(f64::MIN_POSITIVE).min(start.longest);
    if conditions.cautious && line.has_cheap_values() {
        step = approach_by_values(line, &start, step)?;
    }
    let mut bracket = Bracket {
        start,
        conditions,
        low: start.origin,
        high: None,
        flattest: None,
        scatter: 0.0,
        expansions: 0,
        refinements: 0,
        widths: [f64::INFINITY; 2],
    };
    loop {
        let sample = line.sample(step)?;
        if let Some(acceptance) = bracket.acceptance(&sample) {
            return Ok(SearchOutcome::Accepted(sample, acceptance));
        }
        let previous = bracket.low;
        bracket.record(sample);
        step = match bracket.high {
            None => match bracket.expand(&previous) {
                further if further > step => further,
                // The step has underflowed or overflowed, and would be tried for ever.
                _ => return Ok(bracket.conclude()),
            },
            Some(high) if bracket.is_exhausted(&high) => return Ok(bracket.conclude()),
            Some(high) => bracket.refine(&high),
        };
    }
}

/// Steps out by values alone while they fall, and returns the last step before the lowest.
fn approach_by_values<L: LineFunction>(
    line: &mut L,
    start: &LineStart,
    first: f64,
) -> Result<f64, L::Halt> {
    let (mut before, mut lowest, mut lowest_value) = (first, first, start.origin.value);
    let mut step = first;
    for _ in 0..CAUTIOUS_TRIALS {
        let value = line.value(step)?;
        if !(value.is_finite() && value < lowest_value - start.noise) {
            break;
        }
        (before, lowest, lowest_value) = (lowest, step, value);
        step = (step * CAUTIOUS_GROWTH).min(start.longest);
    }
    Ok(before)
}

impl Bracket {
    fn has_sufficient_decrease(&self, sample: &Sample) -> bool {
        self.start.has_sufficient_decrease(sample.step, sample.value, self.conditions.decrease)
    }

    /// Low enough to be accepted or to become the near end.
    fn is_admissible(&self, sample: &Sample) -> bool {
        sample.is_finite()
            && sample.value <= self.start.ceiling.min(self.low.value + self.start.noise)
            && (self.has_sufficient_decrease(sample) || self.start.is_unresolved(sample.step))
    }

    fn acceptance(&self, sample: &Sample) -> Option<Acceptance> {
        if !sample.is_finite() {
            return None;
        }
        let slope = sample.slope / -self.start.origin.slope;
        // A deflected path has kinks, where no condition on the slope need ever hold.
        if sample.deflected && sample.value < self.low.value - self.start.noise {
            return Some(Acceptance::Limit);
        }
        if !self.is_admissible(sample) {
            return None;
        }
        let is_orthogonal =
            sample.cosine.abs() <= self.conditions.cosine || slope.abs() <= NEGLIGIBLE_SLOPE;
        if slope.abs() <= self.conditions.curvature && is_orthogonal {
            return Some(if self.has_sufficient_decrease(sample) {
                Acceptance::Conditions
            } else {
                Acceptance::Slopes
            });
        }
        (slope < 0.0 && (sample.deflected || sample.step >= self.start.longest))
            .then_some(Acceptance::Limit)
    }

    fn record(&mut self, sample: Sample) {
        let origin = self.start.origin;
        if sample.is_finite() {
            let possible = sample.step * origin.slope.abs().max(sample.slope.abs());
            let change = (sample.value - origin.value).abs();
            if change > SCATTER_MULTIPLE * possible {
                self.scatter = self.scatter.max(change);
            } else if change == 0.0 && sample.slope < -STILL_FALLING * origin.slope {
                self.scatter = self.scatter.max(possible);
            }
        }
        let admissible = self.is_admissible(&sample);
        if admissible
            && sample.slope.abs()
                < self
                    .flattest
                    .map_or(-FALLBACK_SLOPE * origin.slope, |flattest| flattest.slope.abs())
        {
            self.flattest = Some(sample);
        }
        if admissible && sample.slope < 0.0 {
            self.low = sample;
        } else {
            self.high = Some(sample);
        }
    }

    /// Whether the values of two samples differ by enough to interpolate them.
    fn resolves(&self, near: &Sample, far: &Sample) -> bool {
        (far.step - near.step) * near.slope.abs().max(far.slope.abs())
            > INTERPOLATION_NOISE_MULTIPLE * self.start.noise
    }

    fn expand(&mut self, previous: &Sample) -> f64 {
        let low = self.low;
        self.expansions += 1;
        let patience = if self.conditions.cautious { CAUTIOUS_TRIALS } else { 0 };
        if self.expansions <= patience {
            return (low.step * CAUTIOUS_GROWTH).min(self.start.longest);
        }
        let furthest = low.step * MOST_GROWTH.powi((self.expansions - patience) as i32);
        let estimate = [
            if self.resolves(previous, &low) { cubic(previous, &low) } else { f64::NAN },
            secant(previous, &low),
        ]
        .into_iter()
        .find(|estimate| *estimate > low.step)
        .unwrap_or(furthest);
        let nearest = low.step
            * if self.expansions - patience > INTERPOLATED_TRIALS {
                LEAST_LATE_GROWTH
            } else {
                LEAST_EARLY_GROWTH
            };
        estimate.max(nearest).min(furthest).min(self.start.longest)
    }

    fn is_exhausted(&self, high: &Sample) -> bool {
        let width = high.step - self.low.step;
        // With both slopes negative only the values enclose a minimum, and they have run out.
        let is_unresolved = high.is_finite()
            && high.slope < 0.0
            && self.start.is_unresolved(UNRESOLVED_SHARE * width);
        is_unresolved
            || self.refinements >= MOST_REFINEMENTS
            || width <= self.start.finest.max(NARROWEST_UNITS * f64::EPSILON * high.step)
    }

    fn refine(&mut self, high: &Sample) -> f64 {
        let low = self.low;
        let width = high.step - low.step;
        let is_slow = width > REQUIRED_SHRINK * self.widths[1];
        self.widths = [width, self.widths[0]];
        self.refinements += 1;
        let round = self.refinements as i32;
        let late_round = round - INTERPOLATED_TRIALS as i32;

        let middle =
            if low.step > 0.0 { (low.step * high.step).sqrt() } else { BACKTRACK * high.step };
        let estimate = self.estimate(high);
        let step = if estimate.is_nan()
            || is_slow
            || (late_round > 0 && low.step > 0.0 && high.step > WIDE_RATIO * low.step)
        {
            middle
        } else {
            let margin = width * MARGIN.powi(round).max(LEAST_MARGIN);
            estimate.max(low.step + margin).min(high.step - margin)
        };
        let step = if low.step == 0.0 && late_round > 0 {
            step.min(high.step * FAST_SHRINK.powi(late_round.min(FASTEST_SHRINK_POWER)))
        } else {
            step
        };
        let grain = self.start.finest.min(0.5 * width);
        step.max(low.step + grain).min(high.step - grain)
    }

    fn estimate(&self, high: &Sample) -> f64 {
        let low = &self.low;
        if !high.is_finite() {
            return f64::NAN;
        }
        if !self.resolves(low, high) && high.slope >= 0.0 {
            return secant(low, high);
        }
        let by_cubic = cubic(low, high);
        let by_parabola = parabola(low, high.step, high.value);
        // Moré and Thuente's choice: a cubic overshoots where the loss rises faster than one.
        if high.value > low.value && by_parabola < by_cubic {
            0.5 * (by_cubic + by_parabola)
        } else {
            by_cubic
        }
    }

    fn conclude(&self) -> SearchOutcome {
        match self.flattest {
            Some(sample) => SearchOutcome::Accepted(sample, Acceptance::Limit),
            None => SearchOutcome::Failed { scatter: self.scatter },
        }
    }
}
