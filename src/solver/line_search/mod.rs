//! Line searches on `φ(t) = f(x + t d)`, and the search over a plane. They see scalars alone: a step
//! length goes in, and a value and a slope come out.

mod bracket;
mod interpolate;
pub(crate) mod line;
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

pub(crate) use line::{Acceptance, LineFunction, LineStart, Sample, SearchOutcome};
