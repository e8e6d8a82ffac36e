//! Nash's line search, which needs values alone. It backtracks by `t ← 0.2 t` until
//! `φ(t) ≤ φ(0) + c₁ t φ′(0)`, and then tries the minimum of the parabola through `φ(0)`, `φ′(0)` and `φ(t)`.

use super::SUFFICIENT_DECREASE;
use super::interpolate::parabola;
use super::line::{Acceptance, LineFunction, LineStart, SearchOutcome};

const REDUCTION: f64 = 0.2;

pub(super) fn search<L: LineFunction>(
    line: &mut L,
    start: LineStart,
) -> Result<SearchOutcome, L::Halt> {
    let mut step = start.guess.min(start.longest);
    while step > start.finest && !start.is_unresolved(step) {
        let value = line.value(step)?;
        if value.is_finite() && start.has_sufficient_decrease(step, value, SUFFICIENT_DECREASE) {
            let vertex = parabola(&start.origin, step, value);
            let is_lower = vertex > 0.0
                && vertex <= start.longest
                && (f64::MIN..value).contains(&line.value(vertex)?);
            let sample = line.sample(if is_lower { vertex } else { step })?;
            if sample.is_finite() && sample.value < start.origin.value {
                return Ok(SearchOutcome::Accepted(sample, Acceptance::Conditions));
            }
        }
        step *= REDUCTION;
    }
    Ok(SearchOutcome::Failed { scatter: 0.0 })
}
