//! Before a search: the direction, and how far along it to look.

use super::config::POWELLS_RULES;
use super::evaluator::Evaluator;
use super::run::Run;
use super::{Halt, State, Stop};
use crate::direction::{ACCURATE_SLOPE, Context, Heading, survey};
use crate::line_search::{LineSearch, Sample, Start};
use crate::vector::Reduce;

/// The direction as a search sees it.
pub(super) struct Course {
    pub start: Start,
    /// `max |d|`
    pub length: f64,
    /// `Σ |g d| / Σ |g x|`
    pub relative_length: f64,
}

impl Course {
    pub fn is_downhill(&self) -> bool {
        self.start.origin.slope < 0.0 && self.start.origin.slope.is_finite()
    }
}

impl Run<'_, '_> {
    pub fn heading(&mut self) -> Result<Heading, Halt> {
        let accepts_guess = matches!(self.search(), LineSearch::Wolfe { curvature, .. } if curvature > ACCURATE_SLOPE);
        let (depth, state, config) = (self.depth(), &mut *self.state, self.call.config);
        if let Some(heading) = state.heading {
            return Ok(heading);
        }
        let Evaluator { vectors, problem, report, .. } = self.evaluator;
        let context = Context {
            depth,
            // On a device every depth costs the same.
            adapts_depth: config.history_bytes.is_some() && vectors.device().is_none(),
            plan: &self.call.plan,
            is_fresh: state.iterations == 0,
            vectors,
            site: state.site(),
            direction: state.direction,
            rules: if state.rescued { POWELLS_RULES } else { config.rules(state.method.0) },
            restarts: &mut report.restarts,
            accepts_guess,
        };
        let heading = state
            .rule
            .advance(context, state.last.take(), problem.metric())?
            .ok_or(Stop::PrecisionLimit)?;
        if let Some(confinement) = state.confinement {
            confinement.confine(vectors, state.at.point, state.direction);
        }
        Ok(*state.heading.insert(heading))
    }

    pub fn course(&mut self, heading: Heading) -> Course {
        let noise = self.noise();
        let State { at, direction, ref monitor, .. } = *self.state;
        let vectors = &mut *self.evaluator.vectors;
        let [slope, motion, magnitude, length, agility] = survey(self.state.site(), direction)
            .map(|reduction| vectors.reduce(reduction))
            .map(|pending| vectors.get(pending));

        let guess =
            heading.guess.filter(|guess| guess.is_normal() && *guess > 0.0).unwrap_or_else(|| {
                // With nothing known of the curvature: a step of length 1, unless the variables are
                // of quite another size.
                let scaled = vectors.take();
                vectors.combine(scaled, [(length.recip(), direction)]);
                let spread = vectors.measure(Reduce::Dot(scaled, scaled)).sqrt();
                vectors.release([scaled]);
                let distance = if at.size > 0.0 {
                    (at.size * spread).min(1.0).max(0.01 * at.size)
                } else {
                    1.0
                };
                distance / (spread * length)
            });
        let guess = if self.state.evaluations == 0 && self.evaluator.report.evaluations == 1 {
            guess * self.call.learning_rate
        } else {
            guess
        };
        let longest = ((monitor.furthest() - at.size) / length).min(if heading.capped {
            guess
        } else {
            f64::MAX
        });
        let start = Start {
            origin: Sample { step: 0.0, value: at.loss, slope, cosine: 1.0, deflected: false },
            guess,
            finest: 0.5 * self.evaluator.problem.epsilon() / agility,
            longest,
            noise,
            ceiling: at.loss.max(monitor.lowest_loss() + noise),
        };
        Course { start, length, relative_length: motion / magnitude }
    }
}
