//! Nash's search: values at trial points, and one gradient at the point chosen.

use super::interpolate::parabola;
use super::{Claim, Line, Outcome, Start};

const REDUCTION: f64 = 0.2;
const DECREASE: f64 = 1e-4;

pub(super) fn search<L: Line>(line: &mut L, start: Start) -> Result<Outcome, L::Halt> {
    let mut step = start.guess.min(start.longest);
    while step > start.finest && !start.is_unresolved(step) {
        let value = line.value(step)?;
        if value.is_finite() && start.falls_enough(step, value, DECREASE) {
            let vertex = parabola(&start.origin, step, value);
            let is_lower = vertex > 0.0
                && vertex <= start.longest
                && (f64::MIN..value).contains(&line.value(vertex)?);
            let sample = line.sample(if is_lower { vertex } else { step })?;
            if sample.is_finite() && sample.value < start.origin.value {
                return Ok(Outcome::Accepted(sample, Claim::Conditions));
            }
        }
        step *= REDUCTION;
    }
    Ok(Outcome::Failed { scatter: 0.0 })
}
