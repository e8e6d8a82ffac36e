//! One call of the solver: open at the given point, then direction, search and step until a rule stops it.

use std::convert::Infallible;
use std::time::Instant;

use super::bounds::BoxLimits;
use super::config::{POWELLS_RULES, WOLFE};
use super::line::{Evaluator, Probe, Trial};
use super::monitor::StepSize;
use super::opening::{arrive, open, resume};
use super::{
    ConjugateGradientConfig, Finish, Halt, Iterate, Problem, Progress, Report, Solver, State, Stop,
};
use crate::direction::{Cause, Context, Direction, Heading, Learned, Method, Move};
use crate::metric::Site;
use crate::search::plane::{self, Spot};
use crate::search::{Claim, LineSearch, Outcome, Sample, Start};
use crate::vector::{Map, Reduce, Slot};

/// The terms of one call.
pub(crate) struct Call<'a> {
    pub config: &'a ConjugateGradientConfig,
    pub limits: Option<&'a BoxLimits>,
    pub most_iterations: usize,
    pub most_evaluations: Option<usize>,
    /// Scales the first trial step of a fresh run.
    pub learning_rate: f64,
}

impl<'a> Call<'a> {
    /// A call within the budgets of `minimize`.
    pub fn to_the_end(config: &'a ConjugateGradientConfig, limits: Option<&'a BoxLimits>) -> Self {
        Self {
            config,
            limits,
            most_iterations: config.iteration_budget,
            most_evaluations: config.evaluation_budget,
            learning_rate: 1.0,
        }
    }
}

pub(super) struct Run<'a, 'b> {
    call: &'a Call<'a>,
    pub evaluator: &'a mut Evaluator<'b>,
    pub state: &'a mut State,
    began: Instant,
}

impl Solver {
    pub fn run(&mut self, problem: &mut dyn Problem, call: &Call<'_>) -> Finish {
        let began = Instant::now();
        let mut evaluator = Evaluator {
            problem,
            vectors: &mut self.vectors,
            report: Report::new(Stop::Error),
            most_evaluations: call.most_evaluations.unwrap_or(usize::MAX),
            deadline: call.config.time_budget.and_then(|budget| began.checked_add(budget)),
        };
        let mut point = None;
        let Err(halt) = open(&mut evaluator, call).and_then(|(at, confinement)| {
            let state = resume(&mut self.state, &mut evaluator, call.config, at, confinement);
            let halt = Run { call, evaluator: &mut evaluator, state, began }.drive();
            state.evaluations += evaluator.report.evaluations;
            (evaluator.report.loss, evaluator.report.gradient_norm) =
                (state.at.loss, state.at.gradient_norm);
            point = Some(state.at.point);
            halt
        });
        let mut report = evaluator.report;
        self.vectors.flush();
        match (self.vectors.take_fault(), halt) {
            (Some(fault), _) => report.error = Some(format!("the device failed: {fault}")),
            (None, Halt::Error(error)) => report.error = Some(error.to_string()),
            (None, Halt::Stop(stop)) => report.stop = stop,
        }
        Finish { report, point }
    }
}

/// The direction as a search sees it.
struct Course {
    start: Start,
    /// `max |d|`
    length: f64,
    /// `Σ |g d| / Σ |g x|`
    relative_length: f64,
}

impl Run<'_, '_> {
    fn drive(&mut self) -> Result<Infallible, Halt> {
        loop {
            let (config, at) = (self.call.config, self.state.at);
            if config.target_loss.is_some_and(|target| at.loss <= target) {
                return Err(Stop::TargetLoss.into());
            }
            // A gradient of exactly zero may be one draw of a random closure, so it is checked first.
            if at.gradient_norm == 0.0 || self.state.repeats.is_some() {
                return Err(self.conclude()?.into());
            }
            if at.gradient_norm <= config.tolerance_grad {
                return Err(Stop::GradientTolerance.into());
            }
            if self.state.monitor.has_escaped(&at) {
                return Err(Stop::Unbounded.into());
            }
            if self.evaluator.report.iterations >= self.call.most_iterations {
                return Err(Stop::IterationLimit.into());
            }
            self.iterate()?;
        }
    }

    pub fn noise(&self) -> f64 {
        self.state.monitor.noise(self.state.at.loss).max(self.evaluator.problem.noise())
    }

    fn search(&self) -> LineSearch {
        if self.state.rescued { WOLFE } else { self.call.config.search(self.state.method.0) }
    }

    /// One search, and the step that it yields, if any.
    fn iterate(&mut self) -> Result<(), Halt> {
        let heading = self.heading()?;
        let course = self.course(heading);
        if !(course.start.origin.slope < 0.0 && course.start.origin.slope.is_finite()) {
            self.recover(heading, &course);
            return Ok(());
        }
        let search = self.search();
        let plane = heading.second_axis.map(|axis| self.plane(axis, &course));

        let mut probe =
            Probe::new(self.evaluator, self.state.at, self.state.confinement, self.state.direction);
        probe.second_axis = heading.second_axis;
        probe.measures_angle = search == LineSearch::Powell;
        let (mut scatter, mut was_cut_short) = (0.0, false);
        let accepted = match plane {
            Some((origin, spacing)) => {
                plane::search(|at| probe.trial(at).map(|trial| trial.spot), origin, spacing)
                    .map(|spot| spot.and(probe.lowest()))
            }
            None => search.run(&mut probe, course.start).and_then(|outcome| match outcome {
                Outcome::Accepted(sample, claim) => {
                    was_cut_short = claim == Claim::Limit;
                    probe.trial([sample.step, 0.0]).map(Some)
                }
                Outcome::Failed { scatter: seen } => {
                    scatter = seen;
                    Ok(None)
                }
            }),
        };
        self.state.monitor.saw_minus_infinity |= probe.saw_minus_infinity;

        // Whatever the search made of it, a point that is lower beyond doubt is never given up. A
        // random closure may also have changed its mind about the accepted one.
        let ceiling = course.start.ceiling;
        let usable = accepted.as_ref().ok().copied().flatten().filter(|trial| {
            trial.spot.value <= ceiling
                && trial.spot.value.is_finite()
                && trial.spot.slopes[0].is_finite()
        });
        let kept = usable.filter(|trial| {
            probe
                .lowest()
                .is_none_or(|lowest| trial.spot.value <= lowest.spot.value + course.start.noise)
        });
        let (wanted, chosen) = (probe.wanted, kept.or(probe.lowest()));
        let Some((trial, point, gradient)) = probe.finish(chosen) else {
            if accepted.is_err() {
                // The next call goes on from the step that this search wanted to try.
                self.state.heading = Some(Heading { guess: Some(wanted), ..heading });
            } else if !self.state.monitor.learn_noise(self.state.at.loss, scatter) {
                self.recover(heading, &course);
            }
            return accepted.map(drop);
        };

        let fall = self.state.at.loss - trial.spot.value;
        self.step_to(trial, point, gradient, &course);
        let step = StepSize {
            relative: trial.spot.at[0].abs() * course.relative_length,
            largest: trial.spot.at[0].abs() * course.length,
            is_aimed: matches!(self.state.rule, Direction::Learned(_)),
        };
        if self.state.monitor.record(&self.state.at, step, course.start.noise) {
            self.try_fresh_metric();
        }
        let watched = self.observe();
        accepted?;
        watched?;
        let tolerance = self.call.config.tolerance_change;
        if kept.is_some()
            && !was_cut_short
            && self.state.at.gradient_norm > 0.0
            && (fall.abs() < tolerance || step.largest < tolerance)
        {
            return Err(Stop::ChangeTolerance.into());
        }
        Ok(())
    }

    fn heading(&mut self) -> Result<Heading, Halt> {
        let accepts_guess =
            matches!(self.search(), LineSearch::Wolfe { curvature, .. } if curvature > 0.1);
        let (state, config) = (&mut *self.state, self.call.config);
        if let Some(heading) = state.heading {
            return Ok(heading);
        }
        let Evaluator { vectors, problem, report, .. } = self.evaluator;
        let context = Context {
            depth: config.depth(vectors.len() * vectors.dtype().size()),
            vectors,
            site: Site {
                point: state.at.point,
                gradient: state.free_gradient(),
                free: state.confinement.map(|confinement| confinement.free),
            },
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

    fn course(&mut self, heading: Heading) -> Course {
        let noise = self.noise();
        let State { at, direction, ref monitor, .. } = *self.state;
        let (vectors, gradient) = (&mut *self.evaluator.vectors, self.state.free_gradient());
        let [slope, length, agility, motion, magnitude] = [
            Reduce::Dot(gradient, direction),
            Reduce::Largest(direction),
            Reduce::LargestRatio(direction, at.point),
            Reduce::AbsDot(gradient, direction),
            Reduce::AbsDot(gradient, at.point),
        ]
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
    fn step_to(&mut self, trial: Trial, point: Slot, gradient: Slot, course: &Course) {
        let (state, vectors) = (&mut *self.state, &mut *self.evaluator.vectors);
        let Iterate { point: step, gradient: change, loss, .. } = state.at;
        vectors.combine(step, [(1.0, point), (-1.0, step)]);
        vectors.combine(change, [(1.0, gradient), (-1.0, change)]);
        if let Some(confinement) = state.confinement {
            // So that the metric learns the curvature among the free variables alone.
            vectors.map(change, Map::Product(1.0, change, confinement.free));
        }
        let (at, met_bound) = arrive(vectors, state.confinement, point, gradient, trial.spot.value);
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

    fn observe(&mut self) -> Result<(), Stop> {
        let State { at, iterations, evaluations, .. } = *self.state;
        let progress = Progress {
            iteration: iterations,
            evaluations: evaluations + self.evaluator.report.evaluations,
            loss: at.loss,
            gradient_norm: at.gradient_norm,
            seconds: self.began.elapsed().as_secs_f64(),
        };
        let flow = self.evaluator.problem.observe(self.evaluator.vectors, at.point, &progress);
        flow.continue_value().ok_or(Stop::Interrupted)
    }

    /// After a direction that gave no step: retry along `−P g`, or if that was it, with a fresh metric.
    fn recover(&mut self, heading: Heading, course: &Course) {
        self.state.drop_heading(self.evaluator.vectors);
        if heading.is_fresh
            && heading.is_newton
            && course.start.origin.slope.abs() <= course.start.noise
        {
            // The problem's own model promises no more than rounding.
            (self.state.verdict, self.state.repeats) = (Some(Stop::PrecisionLimit), Some(0));
        } else if heading.is_fresh || matches!(self.state.rule, Direction::Learned(_)) {
            self.try_fresh_metric();
        } else {
            self.evaluator.report.restarts.count(Cause::NoProgress);
        }
    }

    /// After a stall the default method starts afresh, whichever method stalled: a weak method that
    /// cannot go on is no evidence of a minimum.
    fn try_fresh_metric(&mut self) {
        let (state, vectors) = (&mut *self.state, &mut *self.evaluator.vectors);
        let Some(seed) = state.monitor.next_seed() else {
            state.repeats = Some(0);
            return;
        };
        let rule = Direction::Learned(Learned::new(vectors, seed, state.at.point));
        state.replace_rule(vectors, rule);
        state.rescued = state.method.0 != Method::LearnedBealePowell;
        self.evaluator.report.restarts.count(Cause::NoProgress);
    }
}
