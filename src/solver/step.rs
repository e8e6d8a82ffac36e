//! The search along a direction, the choice among its trials, and the step to the one chosen.

use super::evaluator::{Probe, Trial};
use super::line::Course;
use super::opening::arrive;
use super::run::Run;
use super::{Halt, Iterate};
use crate::direction::{Cause, Heading, Move};
use crate::line_search::plane::{self, Spot};
use crate::line_search::{Claim, LineSearch, Outcome, Start};
use crate::vector::{Map, Reduce, Slot};

/// The trial that becomes the next point, with its vectors.
pub(super) struct Landing {
    pub trial: Trial,
    pub point: Slot,
    pub gradient: Slot,
    /// Whether the search chose this step freely, so that its length says something of the loss.
    pub is_full: bool,
}

/// What a search leaves behind.
pub(super) struct Searched {
    pub landing: Option<Landing>,
    /// Why it was cut off, if it was.
    pub halt: Option<Halt>,
    /// Of a failed search: the largest change of value that the slopes cannot explain.
    pub scatter: f64,
    /// The step last asked for.
    pub wanted: f64,
}

/// The search's own answer.
#[derive(Default)]
struct Answer {
    accepted: Option<Trial>,
    was_cut_short: bool,
    scatter: f64,
}

fn search_line(
    probe: &mut Probe<'_, '_>,
    search: LineSearch,
    start: Start,
) -> Result<Answer, Halt> {
    Ok(match search.run(probe, start)? {
        Outcome::Accepted(sample, claim) => Answer {
            accepted: Some(probe.trial([sample.step, 0.0])?),
            was_cut_short: claim == Claim::Limit,
            scatter: 0.0,
        },
        Outcome::Failed { scatter } => Answer { scatter, ..Answer::default() },
    })
}

fn search_plane(
    probe: &mut Probe<'_, '_>,
    origin: Spot,
    spacing: [f64; 2],
) -> Result<Answer, Halt> {
    let spot = plane::search(|at| probe.trial(at).map(|trial| trial.spot), origin, spacing)?;
    Ok(Answer { accepted: spot.and(probe.lowest()), ..Answer::default() })
}

/// Whatever the search made of it, a point that is lower beyond doubt is never given up. A random
/// closure may also have changed its mind about the accepted one.
fn deserves_keeping(accepted: &Trial, lowest: Option<Trial>, start: &Start) -> bool {
    let Spot { value, slopes, .. } = accepted.spot;
    value <= start.ceiling
        && value.is_finite()
        && slopes[0].is_finite()
        && lowest.is_none_or(|lowest| value <= lowest.spot.value + start.noise)
}

impl Run<'_, '_> {
    pub fn search_along(&mut self, heading: Heading, course: &Course) -> Searched {
        let search = self.search();
        let plane = heading.second_axis.map(|axis| self.plane(axis, course));
        let mut probe =
            Probe::new(self.evaluator, self.state.at, self.state.confinement, self.state.direction);
        probe.second_axis = heading.second_axis;
        probe.measures_angle = search == LineSearch::Powell;
        let answer = match plane {
            Some((origin, spacing)) => search_plane(&mut probe, origin, spacing),
            None => search_line(&mut probe, search, course.start),
        };
        let (answer, halt) = match answer {
            Ok(answer) => (answer, None),
            Err(halt) => (Answer::default(), Some(halt)),
        };
        self.state.monitor.saw_minus_infinity |= probe.saw_minus_infinity;

        let kept =
            answer.accepted.filter(|trial| deserves_keeping(trial, probe.lowest(), &course.start));
        let is_full = kept.is_some() && !answer.was_cut_short;
        let (wanted, chosen) = (probe.wanted, kept.or(probe.lowest()));
        let landing = probe.finish(chosen).map(|(trial, point, gradient)| Landing {
            trial,
            point,
            gradient,
            is_full,
        });
        Searched { landing, halt, scatter: answer.scatter, wanted }
    }

    /// The origin of the memory gradient method's search, and the spacing of its differences.
    fn plane(&mut self, axis: Slot, course: &Course) -> (Spot, [f64; 2]) {
        let (vectors, at, epsilon) =
            (&mut *self.evaluator.vectors, self.state.at, self.evaluator.problem.epsilon());
        let [slope, length] = [Reduce::Dot(at.gradient, axis), Reduce::Largest(axis)]
            .map(|reduction| vectors.reduce(reduction))
            .map(|pending| vectors.get(pending));
        let spacing = (epsilon.cbrt() * length).max(epsilon.sqrt() * at.size);
        (
            Spot { at: [0.0; 2], value: at.loss, slopes: [course.start.origin.slope, slope] },
            [spacing / course.length, spacing / length],
        )
    }

    /// Makes the trial the current point. The old point's vectors become `s` and `y`.
    pub fn step_to(&mut self, landing: &Landing, course: &Course) {
        let Landing { trial, point, gradient, .. } = *landing;
        let (state, vectors) = (&mut *self.state, &mut *self.evaluator.vectors);
        let Iterate { point: step, gradient: change, loss, .. } = state.at;
        vectors.combine(step, [(1.0, point), (-1.0, step)]);
        vectors.combine(change, [(1.0, gradient), (-1.0, change)]);
        if let Some(confinement) = state.confinement {
            // So that the metric learns the curvature among the free variables alone.
            vectors.map(change, Map::Product(1.0, change, confinement.free));
        }
        let (at, met_bound) = arrive(vectors, state.confinement, point, gradient, trial.spot.value);
        vectors.expect_size(step, trial.spot.at[0].abs() * course.length);
        vectors.expect_size(change, state.at.gradient_norm + at.gradient_norm);
        let fall = loss - at.loss;
        state.at = at;
        state.drop_heading(vectors);
        state.last = Some(Move {
            step,
            change,
            multiple: trial.spot.at[0],
            slope: course.start.origin.slope,
            gained: fall > course.start.noise,
            fall: (fall > 1e3 * course.start.noise).then_some(fall),
            break_cause: (met_bound || trial.deflected).then_some(Cause::Bounds),
        });
        state.iterations += 1;
        self.evaluator.report.iterations += 1;
        self.evaluator.report.rescue_iterations += usize::from(state.rescued);
    }
}
