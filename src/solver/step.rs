//! The search along a direction, the choice among its trials, and the step to the one chosen.

use super::call::Run;
use super::direction::{LastStep, RestartCause, SearchHint};
use super::evaluator::{LineEvaluator, TrialPoint};
use super::iterate::Iterate;
use super::line::Line;
use super::line_search::line::INTERPOLATION_NOISE_MULTIPLE;
use super::line_search::plane::{self, PlaneSample};
use super::line_search::{Acceptance, LineSearch, LineStart, SearchOutcome};
use super::start::measure_iterate;
use super::state::LowestPoint;
use super::vector::{Map, Reduce, Slot};
use super::verdict::Halt;

/// The trial that becomes the next point, with its vectors.
pub(super) struct AcceptedStep {
    pub trial: TrialPoint,
    pub point: Slot,
    pub gradient: Slot,
    /// Whether the search chose this step freely, so that its length says something of the loss.
    pub is_full: bool,
    /// Whether it is only the lowest trial of a search that failed.
    pub is_salvaged: bool,
}

/// What a search leaves behind.
pub(super) struct SearchResult {
    pub accepted: Option<AcceptedStep>,
    /// Why it was cut off, if it was.
    pub halt: Option<Halt>,
    /// Of a failed search: the largest change of value that the slopes cannot explain.
    pub scatter: f64,
    /// The step last asked for.
    pub wanted: f64,
}

/// The search's own answer.
#[derive(Default)]
struct SearchChoice {
    accepted: Option<TrialPoint>,
    was_cut_short: bool,
    scatter: f64,
}

fn search_line(
    trials: &mut LineEvaluator<'_, '_>,
    search: LineSearch,
    start: LineStart,
) -> Result<SearchChoice, Halt> {
    Ok(match search.run(trials, start)? {
        SearchOutcome::Accepted(sample, acceptance) => SearchChoice {
            accepted: Some(trials.trial([sample.step, 0.0])?),
            was_cut_short: acceptance == Acceptance::Limit,
            scatter: 0.0,
        },
        SearchOutcome::Failed { scatter } => SearchChoice { scatter, ..SearchChoice::default() },
    })
}

fn search_plane(
    trials: &mut LineEvaluator<'_, '_>,
    origin: PlaneSample,
    spacing: [f64; 2],
) -> Result<SearchChoice, Halt> {
    let found = plane::search(|at| trials.trial(at).map(|trial| trial.sample), origin, spacing)?;
    Ok(SearchChoice { accepted: found.and(trials.lowest()), ..SearchChoice::default() })
}

/// Whatever the search made of it, a point that is lower beyond doubt is never given up. A random
/// closure may also have changed its mind about the accepted one.
fn is_acceptable(accepted: &TrialPoint, lowest: Option<TrialPoint>, start: &LineStart) -> bool {
    let PlaneSample { value, slopes, .. } = accepted.sample;
    value <= start.ceiling
        && value.is_finite()
        && slopes[0].is_finite()
        && lowest.is_none_or(|lowest| value <= lowest.sample.value + start.noise)
}

impl Run<'_, '_> {
    pub fn search_along(&mut self, hint: SearchHint, line: &Line) -> SearchResult {
        let search = self.search();
        let plane = hint.second_axis.map(|axis| self.plane(axis, line));
        let mut trials = LineEvaluator::new(
            self.evaluator,
            self.state.at,
            self.state.active_set,
            self.state.direction,
        );
        trials.second_axis = hint.second_axis;
        trials.measures_angle = search == LineSearch::Powell;
        let choice = match plane {
            Some((origin, spacing)) => search_plane(&mut trials, origin, spacing),
            None => search_line(&mut trials, search, line.start),
        };
        let (choice, halt) = match choice {
            Ok(choice) => (choice, None),
            Err(halt) => (SearchChoice::default(), Some(halt)),
        };
        self.state.monitor.saw_minus_infinity |= trials.saw_minus_infinity;

        let kept =
            choice.accepted.filter(|trial| is_acceptable(trial, trials.lowest(), &line.start));
        let is_full = kept.is_some() && !choice.was_cut_short;
        let (wanted, chosen) = (trials.wanted, kept.or(trials.lowest()));
        let accepted = trials.finish(chosen).map(|(trial, point, gradient)| AcceptedStep {
            trial,
            point,
            gradient,
            is_full,
            is_salvaged: choice.accepted.is_none() && halt.is_none(),
        });
        SearchResult { accepted, halt, scatter: choice.scatter, wanted }
    }

    /// The origin of the memory gradient method's search, and the spacing of its differences.
    fn plane(&mut self, axis: Slot, line: &Line) -> (PlaneSample, [f64; 2]) {
        let (vectors, at, epsilon) =
            (&mut *self.evaluator.vectors, self.state.at, self.evaluator.problem.epsilon());
        let [slope, length] = [Reduce::Dot(at.gradient, axis), Reduce::Largest(axis)]
            .map(|reduction| vectors.reduce(reduction))
            .map(|pending| vectors.get(pending));
        let spacing = (epsilon.cbrt() * length).max(epsilon.sqrt() * at.size);
        (
            PlaneSample { at: [0.0; 2], value: at.loss, slopes: [line.start.origin.slope, slope] },
            [spacing / line.length, spacing / length],
        )
    }

    /// Makes the trial the current point. The old point's vectors become `s` and `y`.
    pub fn step_to(&mut self, accepted: &AcceptedStep, line: &Line) {
        let AcceptedStep { trial, point, gradient, .. } = *accepted;
        let (state, vectors) = (&mut *self.state, &mut *self.evaluator.vectors);
        let Iterate { point: step, gradient: change, loss, .. } = state.at;
        // The noise that allows such a rise is an estimate, which a check may overrule.
        if trial.sample.value - loss > state.monitor.clear_decrease(loss) {
            LowestPoint { point: step, gradient: change, loss }.offer(&mut state.lowest, vectors);
        }
        vectors.combine(step, [(1.0, point), (-1.0, step)]);
        vectors.combine(change, [(1.0, gradient), (-1.0, change)]);
        if let Some(active_set) = state.active_set {
            // So that the preconditioner learns the curvature among the free variables alone.
            vectors.map(change, Map::Product(1.0, change, active_set.free));
        }
        let (at, met_bound) =
            measure_iterate(vectors, state.active_set, point, gradient, trial.sample.value);
        vectors.expect_size(step, trial.sample.at[0].abs() * line.length);
        vectors.expect_size(change, state.at.gradient_norm + at.gradient_norm);
        let decrease = loss - at.loss;
        state.at = at;
        state.drop_hint(vectors);
        state.drop_lowest_within(vectors, 0.0);
        state.last = Some(LastStep {
            step,
            change,
            step_length: trial.sample.at[0],
            slope: line.start.origin.slope,
            has_decreased: decrease > line.start.noise,
            decrease: (decrease > INTERPOLATION_NOISE_MULTIPLE * line.start.noise)
                .then_some(decrease),
            break_cause: (met_bound || trial.deflected).then_some(RestartCause::Bounds),
        });
        state.iterations += 1;
        self.evaluator.report.iterations += 1;
        self.evaluator.report.rescue_iterations += usize::from(state.rescued);
    }
}
