//! Profile intervals: the values of a parameter `θₖ` at which
//!
//! ```text
//! min over the others of loss(θ) = loss(θ̂) + t² s²,
//! ```
//!
//! where `t` is the quantile and `s²` the variance. They hold where the model is not linear over the
//! range of its standard errors.

use super::derived::{Penalized, evaluate};
use super::solved::Solved;
use crate::fit::output::warning::Warning;
use crate::fit::result::{Estimate, Fit};
use crate::fit::solve::levenberg_marquardt::InexactResiduals;
use crate::fit::solve::problem::{FitProblem, Linearize};
use crate::model::BoundModel;
use crate::model::blocks::MOST_PARAMETERS;
use crate::roots::narrow;

/// For each fit of the other parameters.
const EVALUATIONS: usize = 300;

/// A [rough](rough_excess) one has so many, and ends within this share of the rise.
const ROUGH_EVALUATIONS: usize = 10;
const ROUGH_PRECISION: f64 = 1e-3;

/// Points on each side of a parameter.
const MOST_POINTS: usize = 80;

/// An end is found to this share of its distance.
const PRECISION: f64 = 1e-9;

/// A point with a larger [excess](ProfilePoint::excess) than this is tried from a second start.
const CLEARLY_OUTSIDE: f64 = 0.01;

/// A profile has no end if, this many first steps away, its excess has risen above `BARELY_RISEN`
/// and then changes by less than `LEVEL_CHANGE`.
const FAR_DISTANCE: f64 = 1e6;
const BARELY_RISEN: f64 = -0.999;
const LEVEL_CHANGE: f64 = 1e-6;

/// Steps aim this far beyond the estimated end, so as to bracket it.
const OVERSHOOT: f64 = 1.05;

/// The distance grows by at most `GROWTH` in a step, or by `FAST_GROWTH` below the excess `LITTLE_RISEN`.
const GROWTH: f64 = 3.0;
const FAST_GROWTH: f64 = 5.0;
const LITTLE_RISEN: f64 = -0.9;

/// A loss that is lower by this share of the variance shows that the fit had not converged.
const BETTER_FIT: f64 = 1e-3;

/// The residual that holds a derived value equals the root of the rise at this share of the distance.
const SLACK: f64 = 0.1;

/// Above [`MOST_PARAMETERS`], whether each is in a block. A pass over all rows for each of those would take
/// time as their square.
pub(super) fn apart(function: &dyn Linearize, fit: &Fit) -> Vec<bool> {
    let mut is_apart = vec![false; fit.parameters.len()];
    if is_apart.len() > MOST_PARAMETERS {
        function.block_parameters().into_iter().for_each(|members| is_apart[members].fill(true));
    }
    is_apart
}

/// The loss with one parameter held, and the others at their best.
#[derive(Clone)]
struct ProfilePoint {
    /// From the estimate.
    distance: f64,
    /// The root of the rise in loss, less that at the end of the interval: nearly linear in the distance.
    excess: f64,
    point: Vec<f64>,
}

#[derive(Clone, Copy)]
pub(super) enum Held<'a> {
    Parameter(usize),
    /// The one value of this model.
    Derived(&'a BoundModel),
}

impl Held<'_> {
    fn at(self, point: &[f64]) -> f64 {
        match self {
            Self::Parameter(k) => point[k],
            Self::Derived(definition) => evaluate(definition, point).0,
        }
    }
}

struct Profile<'a> {
    task: FitProblem,
    function: &'a mut dyn Linearize,
    held: Held<'a>,
    origin: f64,
    side: f64,
    loss: f64,
    /// The rise at the end of the interval.
    reach: f64,
    lowest: f64,
}

impl<'a> Profile<'a> {
    fn new(
        task: &FitProblem,
        function: &'a mut dyn Linearize,
        fit: &Fit,
        held: Held<'a>,
        side: f64,
        reach: f64,
    ) -> Self {
        let (origin, loss) = (held.at(&fit.values()), fit.report.loss);
        Self { task: task.clone(), function, held, origin, side, loss, reach, lowest: loss }
    }

    /// The best point with the value held at this `distance`, and its loss.
    fn minimize(
        &mut self,
        distance: f64,
        start: Vec<f64>,
        budget: usize,
    ) -> Option<(Vec<f64>, f64)> {
        let Held::Derived(definition) = self.held else {
            let local = self.task.minimize(self.function, start, None, budget).ok()?;
            return Some((local.point, local.report.loss));
        };
        let (target, weight) =
            (self.origin + self.side * distance, self.reach.sqrt() / (SLACK * distance));
        let mut penalized = Penalized { function: self.function, definition, target, weight };
        let local = self.task.minimize(&mut penalized, start, None, budget).ok()?;
        let penalty = (weight * (self.held.at(&local.point) - target)).powi(2);
        Some((local.point, local.report.loss - penalty))
    }

    /// Starts the others on the line through two points, or failing that where the first has them.
    fn visit(
        &mut self,
        distance: f64,
        near: &ProfilePoint,
        other: &ProfilePoint,
        budget: usize,
    ) -> ProfilePoint {
        if let Held::Parameter(k) = self.held {
            self.task.fix(k, self.origin + self.side * distance);
        }
        let share = (distance - near.distance) / (other.distance - near.distance);
        let mut best = ProfilePoint { distance, excess: f64::INFINITY, point: near.point.clone() };
        for share in [share, 0.0].into_iter().filter(|share| share.is_finite()) {
            let guess = near
                .point
                .iter()
                .zip(&other.point)
                .map(|(near, other)| near + share * (other - near));
            let start = guess.enumerate().map(|(j, value)| self.task.clamp(j, value)).collect();
            if let Some((point, loss)) = self.minimize(distance, start, budget) {
                self.lowest = self.lowest.min(loss);
                let excess = ((loss - self.loss).max(0.0) / self.reach).sqrt() - 1.0;
                if excess < best.excess {
                    best = ProfilePoint { distance, excess, point };
                }
            }
            // Only a point outside the interval can be there for want of a better start.
            if best.excess < CLEARLY_OUTSIDE {
                break;
            }
        }
        best
    }

    /// Walks outward until the loss has risen enough, then closes in.
    fn end(&mut self, point: Vec<f64>, first_step: f64, room: f64) -> Option<f64> {
        let mut inner = ProfilePoint { distance: 0.0, excess: -1.0, point };
        let (mut before, mut distance) = (inner.clone(), first_step);
        for _ in 0..MOST_POINTS {
            if inner.distance >= room || self.task.is_overdue() {
                break;
            }
            let visited = self.visit(distance.min(room), &inner, &before, EVALUATIONS);
            if visited.excess > 0.0 {
                return self.close_in([inner, visited]);
            }
            before = std::mem::replace(&mut inner, visited);
            let rise = inner.excess - before.excess;
            // A level profile: the loss has reached what it will be at infinity.
            if inner.distance > FAR_DISTANCE * first_step
                && inner.excess > BARELY_RISEN
                && rise < LEVEL_CHANGE
            {
                break;
            }
            let secant = inner.distance - inner.excess * (inner.distance - before.distance) / rise;
            let longest =
                inner.distance * if inner.excess < LITTLE_RISEN { FAST_GROWTH } else { GROWTH };
            distance = if rise > 0.0 { longest.min(OVERSHOOT * secant) } else { longest };
        }
        None
    }

    /// The end between a point inside the interval and one outside, unless the loss is not finite there.
    fn close_in(&mut self, mut known: [ProfilePoint; 2]) -> Option<f64> {
        let ends = known.each_ref().map(|it| (it.distance, it.excess));
        let [inner, outer] = narrow(ends, PRECISION * ends[1].0, PRECISION, |distance| {
            let visited = self.visit(distance, &known[0], &known[1], EVALUATIONS);
            let excess = visited.excess;
            known[usize::from(excess > 0.0)] = visited;
            if self.task.is_overdue() { 0.0 } else { excess }
        });
        let (distance, excess) = if inner.1.abs() < PRECISION { inner } else { outer };
        excess.is_finite().then(|| match self.held {
            Held::Parameter(_) => self.origin + self.side * distance,
            held => held.at(&known[usize::from(excess > 0.0)].point),
        })
    }
}

/// The [excess](ProfilePoint::excess) over the rise `reach` where a value is held `shift` from its estimate, by a
/// brief fit from `start`.
pub(super) fn rough_excess(
    task: &FitProblem,
    function: &mut dyn Linearize,
    fit: &Fit,
    (held, shift): (Held<'_>, f64),
    reach: f64,
    start: Vec<f64>,
) -> f64 {
    let mut profile = Profile::new(task, function, fit, held, shift.signum(), reach);
    profile.task.inexact = Some(InexactResiduals {
        freedom: f64::INFINITY,
        negligible_gain: ROUGH_PRECISION * reach,
        ..InexactResiduals::default()
    });
    let near = ProfilePoint { distance: 0.0, excess: -1.0, point: fit.values() };
    let far = ProfilePoint { distance: shift.abs(), excess: 0.0, point: start };
    profile.visit(far.distance, &near, &far, ROUGH_EVALUATIONS).excess
}

/// Gives each parameter that is not fixed the range over which the loss stays within `t² · rise` of
/// its least.
pub(crate) fn add_intervals(
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
    rise: f64,
) {
    let (fit, mut lowest) = (&mut solved.fit, f64::INFINITY);
    let is_apart = apart(function, fit);
    solved.warnings.extend(is_apart.contains(&true).then_some(Warning::SharedProfilesOnly));
    for k in (0..fit.parameters.len()).filter(|k| !task.is_fixed(*k) && !is_apart[*k]) {
        let (Estimate { value, std_error, .. }, quantile) =
            (&fit.parameters[k], fit.quantile_of(k).unwrap_or(fit.quantile()));
        let first_step = first_step(*value, std_error.map(|error| quantile * error));
        let ends = [0, 1].map(|end| {
            let (held, reach) = (Held::Parameter(k), quantile * quantile * rise);
            let mut profile = Profile::new(task, function, fit, held, [-1.0, 1.0][end], reach);
            let found = profile.end(fit.values(), first_step, (task.range(k)[end] - value).abs());
            lowest = lowest.min(profile.lowest);
            found
        });
        fit.parameters[k].profile_interval = Some(ends).filter(|_| !task.is_overdue());
    }
    solved.warnings.extend(task.is_overdue().then_some(Warning::ProfilesCutShort));
    if lowest < fit.report.loss - BETTER_FIT * rise {
        solved.fail(Warning::BetterFit(lowest));
    }
}

/// From a `value` whose interval would `reach` so far, were the model linear.
fn first_step(value: f64, reach: Option<f64>) -> f64 {
    let size = if value == 0.0 { 1e-6 } else { value.abs() };
    // An error beyond its value may be far too large, but so may the value be far too small.
    reach.map_or(0.1 * size, |reach| 0.5 * reach.min(size))
}

/// [`add_intervals`] for the derived values.
pub(crate) fn add_derived_intervals(
    model: &BoundModel,
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
) {
    let rise = solved.scale.map_or(0.0, |it| it.rise);
    if rise <= 0.0 || solved.fit.parameters.len() > MOST_PARAMETERS {
        return;
    }
    let task = &*solved.task(task);
    let (fit, definitions) = (&mut solved.fit, model.derived());
    for index in 0..fit.derived.len() {
        let (definition, derived) = (definitions.subset(&[index]), &fit.derived[index]);
        let gradient = evaluate(&definition, &fit.values()).1;
        let moves = gradient.iter().enumerate().any(|(k, by)| *by != 0.0 && !task.is_fixed(k));
        if !(moves && derived.value.is_finite()) {
            continue;
        }
        let linear =
            derived.interval.map(|[_, upper]| upper - derived.value).filter(|it| *it > 0.0);
        let quantile =
            linear.zip(derived.std_error).map_or(fit.quantile(), |(reach, error)| reach / error);
        let ends = [-1.0, 1.0].map(|side| {
            let (held, reach) = (Held::Derived(&definition), quantile * quantile * rise);
            let mut profile = Profile::new(task, function, fit, held, side, reach);
            profile.end(fit.values(), first_step(derived.value, linear), f64::INFINITY)
        });
        fit.derived[index].profile_interval = Some(ends).filter(|_| !task.is_overdue());
    }
    if task.is_overdue() && !solved.warnings.contains(&Warning::ProfilesCutShort) {
        solved.warnings.push(Warning::ProfilesCutShort);
    }
}
