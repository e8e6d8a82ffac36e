//! Line searches on `φ(t) = f(x + t d)`, and the search over a plane. They see scalars alone: a step
//! length goes in, and a value and a slope come out.

mod bracket;
mod interpolate;
mod nash;
pub(crate) mod plane;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use bracket::Conditions;

/// The usual `c₁` of the Wolfe conditions.
pub(crate) const SUFFICIENT_DECREASE: f64 = 1e-4;

/// Powell's condition (4.3): conjugacy needs the slope to fall to this share of its first value.
pub(crate) const ACCURATE_SLOPE: f64 = 0.1;

/// The cosine of 84°, for his condition on the angle between the direction and the new gradient.
const POWELLS_COSINE: f64 = 0.1;

/// A linear decrease within this multiple of the noise cannot be confirmed by the values.
const UNRESOLVED_NOISE_MULTIPLE: f64 = 4.0;

/// A decrease above this multiple of the noise has three digits, which is enough to interpolate.
pub(crate) const INTERPOLATION_NOISE_MULTIPLE: f64 = 1e3;

/// How far to go along each direction. Below, `φ(t)` is the loss at step `t`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LineSearch {
    /// The strong Wolfe conditions: `φ(t) ≤ φ(0) + decrease · t φ'(0)` and
    /// `|φ'(t)| ≤ curvature · |φ'(0)|`. Once the loss no longer resolves a decrease, the first
    /// gives way to Hager and Zhang's test by slopes.
    Wolfe {
        /// c₁, with `0 < decrease < curvature`; usually 1e-4.
        decrease: f64,
        /// c₂, below 1; 0.9 suits the default method and 0.1 the others.
        curvature: f64,
    },
    /// The first zero of the slope, until `|φ'(t)| ≤ tolerance · |φ'(0)|` or the parameters cannot
    /// resolve it further. It takes about 25 evaluations.
    Exact {
        /// Between 0 and 1, both excluded.
        tolerance: f64,
    },
    /// Powell's practical conditions: `|φ'(t)| ≤ 0.1 |φ'(0)|`, and the new gradient within 6° of a
    /// right angle to the direction (waived once the slope has fallen a thousandfold).
    Powell,
    /// Nash's search by values alone: backtrack to an acceptable point, then try one parabola.
    Nash,
}

/// The loss at one step along the line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub step: f64,
    pub value: f64,
    pub slope: f64,
    /// Of the angle between the direction and the gradient; 0 unless the search asks for it.
    pub cosine: f64,
    /// Whether a bound has deflected the path by this step.
    pub deflected: bool,
}

impl Sample {
    pub fn is_finite(&self) -> bool {
        self.value.is_finite() && self.slope.is_finite()
    }
}

/// The function that a search sees.
pub(crate) trait LineFunction {
    /// Why no further sample can be had.
    type Halt;

    fn sample(&mut self, step: f64) -> Result<Sample, Self::Halt>;

    fn value(&mut self, step: f64) -> Result<f64, Self::Halt>;

    /// Whether [`Self::value`] costs less than [`Self::sample`].
    fn has_cheap_values(&self) -> bool;
}

/// What a search knows before its first trial.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LineStart {
    /// At step 0, with a negative slope.
    pub origin: Sample,
    pub guess: f64,
    /// Steps closer together than this reach the same point.
    pub finest: f64,
    pub longest: f64,
    /// Values closer together than this may differ by rounding alone.
    pub noise: f64,
    /// No step is accepted above this value, so that rises within the noise cannot add up.
    pub ceiling: f64,
}

impl LineStart {
    /// Whether even a linear decrease up to `step` would be lost in rounding.
    fn is_unresolved(&self, step: f64) -> bool {
        -step * self.origin.slope <= UNRESOLVED_NOISE_MULTIPLE * self.noise
    }

    fn has_sufficient_decrease(&self, step: f64, value: f64, decrease: f64) -> bool {
        value < self.origin.value
            && value - self.origin.value <= decrease * step * self.origin.slope
    }
}

/// What an accepted step satisfies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Acceptance {
    /// The search's own conditions.
    Conditions,
    /// Its condition on the slope, at a value no higher than the ceiling.
    Slopes,
    /// A value no higher than the ceiling: a bound, the longest step or rounding ended the search.
    Limit,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum SearchOutcome {
    Accepted(Sample, Acceptance),
    /// No acceptable step. `scatter` is the largest change of value that the slopes cannot explain.
    Failed {
        scatter: f64,
    },
}

impl LineSearch {
    pub(crate) fn run<L: LineFunction>(
        self,
        line: &mut L,
        start: LineStart,
    ) -> Result<SearchOutcome, L::Halt> {
        let conditions = match self {
            Self::Wolfe { decrease, curvature } => {
                Conditions { decrease, curvature, cosine: 1.0, cautious: false }
            }
            Self::Exact { tolerance } => {
                Conditions { decrease: 0.0, curvature: tolerance, cosine: 1.0, cautious: true }
            }
            Self::Powell => Conditions {
                decrease: SUFFICIENT_DECREASE,
                curvature: ACCURATE_SLOPE,
                cosine: POWELLS_COSINE,
                cautious: false,
            },
            Self::Nash => return nash::search(line, start),
        };
        bracket::search(line, start, conditions)
    }
}
