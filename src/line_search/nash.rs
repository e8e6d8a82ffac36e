//! Nash's search: values at trial points, and one gradient at the point chosen.

use super::interpolate::parabola;
use super::{Acceptance, LineFunction, LineStart, SearchOutcome};

const REDUCTION: f64 = 0.2;
const DECREASE: f64 = 1e-4;

pub(super) fn search<L: LineFunction>(
    line: &mut L,
    start: LineStart,
) -> Result<SearchOutcome, L::Halt> {
    let mut step = start.guess.min(start.longest);
    while step > start.finest && !start.is_unresolved(step) {
        let value = line.value(step)?;
        if value.is_finite() && start.has_sufficient_decrease(step, value, DECREASE) {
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
