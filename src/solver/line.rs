//! Before a search: the direction, and how far along it to look.

use super::call::Run;
use super::config::POWELLS_RULES;
use super::convergence::SlopeDescent;
use super::direction::{RuleContext, SearchHint, line_reductions};
use super::evaluator::BudgetedProblem;
use super::line_search::{ACCURATE_SLOPE, LineSearch, LineStart, Sample};
use super::report::Stop;
use super::state::State;
use super::vector::Reduce;
use super::verdict::Halt;

/// A first step moves the variables by at least this share of the largest, however large that is.
const LEAST_FIRST_STEP: f64 = 0.01;

/// The direction as a search sees it.
pub(super) struct Line {
    pub start: LineStart,
    /// `max |d|`
    pub length: f64,
    /// `Σ |g d| / Σ |g x|`
    pub relative_length: f64,
}

impl Line {
    pub fn is_downhill(&self) -> bool {
        self.start.origin.slope < 0.0 && self.start.origin.slope.is_finite()
    }
}

impl Run<'_, '_> {
    pub fn hint(&mut self) -> Result<SearchHint, Halt> {
        let accepts_guess = matches!(self.search(), LineSearch::Wolfe { curvature, .. } if curvature > ACCURATE_SLOPE);
        let (history_size, state, config) =
            (self.history_size(), &mut *self.state, self.call.config);
        if let Some(hint) = state.hint {
            return Ok(hint);
        }
        let BudgetedProblem { vectors, problem, report, .. } = self.evaluator;
        let context = RuleContext {
            history_size,
            // On a device every history size costs the same.
            adapts_history_size: config.history_bytes.is_some() && vectors.device().is_none(),
            plan: &self.call.plan,
            long_plan: self.long_plan,
            iterations: state.iterations,
            vectors,
            location: state.location(),
            loss: state.at.loss,
            direction: state.direction,
            rules: if state.rescued { POWELLS_RULES } else { config.rules(state.method.0) },
            restarts: &mut report.restarts,
            accepts_guess,
        };
        let hint = state
            .rule
            .advance(context, state.last.take(), problem.preconditioner())?
            .ok_or(Stop::PrecisionLimit)?;
        if let Some(active_set) = state.active_set {
            active_set.project_direction(vectors, state.at.point, state.direction);
        }
        Ok(*state.hint.insert(hint))
    }

    pub fn line(&mut self, hint: SearchHint) -> Line {
        let (noise, is_near_zero) = (self.noise(), self.is_long_run_near_zero());
        let State { at, direction, ref monitor, .. } = *self.state;
        let vectors = &mut *self.evaluator.vectors;
        let [slope, slope_magnitude, magnitude, length, largest_relative_step] =
            line_reductions(self.state.location(), direction)
                .map(|reduction| vectors.reduce(reduction))
                .map(|pending| vectors.get(pending));

        let guess =
            hint.guess.filter(|guess| guess.is_normal() && *guess > 0.0).unwrap_or_else(|| {
                // With nothing known of the curvature: a step of length 1, unless the variables are
                // of quite another size.
                let scaled = vectors.take();
                vectors.combine(scaled, [(length.recip(), direction)]);
                let relative_norm = vectors.measure(Reduce::Dot(scaled, scaled)).sqrt();
                vectors.release([scaled]);
                let distance = if at.size > 0.0 {
                    (at.size * relative_norm).min(1.0).max(LEAST_FIRST_STEP * at.size)
                } else {
                    1.0
                };
                distance / (relative_norm * length)
            });
        let guess = if self.state.evaluations == 0 && self.evaluator.report.evaluations == 1 {
            guess * self.call.learning_rate
        } else {
            guess
        };
        let longest = ((monitor.largest_allowed() - at.size) / length).min(if hint.capped {
            guess
        } else {
            f64::MAX
        });
        // The gradient of the variables that stay where they are would swamp the weighted measure.
        let relative_length = match monitor.slopes {
            SlopeDescent::UnderWay => largest_relative_step,
            _ => slope_magnitude / magnitude,
        };
        // Near a minimum of 0, a step that only the smallest variables resolve still lowers the loss a
        // little, and a search would spend dozens of evaluations on it.
        let resolved_length = if is_near_zero {
            largest_relative_step.min(relative_length)
        } else {
            largest_relative_step
        };
        let start = LineStart {
            origin: Sample { step: 0.0, value: at.loss, slope, cosine: 1.0, deflected: false },
            guess,
            finest: 0.5 * self.evaluator.problem.epsilon() / resolved_length,
            longest,
            noise,
            ceiling: at.loss.max(monitor.lowest_loss() + noise),
        };
        Line { start, length, relative_length }
    }
}
