//! The scalar function that a search sees, and what a search returns.

/// A linear decrease within this multiple of the noise cannot be confirmed by the values.
const UNRESOLVED_NOISE_MULTIPLE: f64 = 4.0;
/// A decrease above this multiple of the noise has three digits, which is enough to interpolate.
pub(crate) const INTERPOLATION_NOISE_MULTIPLE: f64 = 1e3;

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
    /// Steps closer together than this reach the same point, or one as good.
    pub finest: f64,
    pub longest: f64,
    /// Values closer together than this may differ by rounding alone.
    pub noise: f64,
    /// No step is accepted above this value, so that rises within the noise cannot add up.
    pub ceiling: f64,
}

impl LineStart {
    /// Whether even a linear decrease up to `step` would be lost in rounding.
    pub(super) fn is_unresolved(&self, step: f64) -> bool {
        -step * self.origin.slope <= UNRESOLVED_NOISE_MULTIPLE * self.noise
    }

    pub(super) fn has_sufficient_decrease(&self, step: f64, value: f64, decrease: f64) -> bool {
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
