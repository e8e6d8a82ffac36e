//! Profile intervals: the values of a parameter `θₖ` at which
//!
//! ```text
//! min over the others of loss(θ) = loss(θ̂) + t² s²,
//! ```
//!
//! where `t` is the quantile and `s²` the variance. They hold where the model is not linear over the
//! range of its standard errors. This file also has the check that says when they are needed.

use super::solved::Solved;
use crate::error::Error;
use crate::fit::likelihood::loss::Loss;
use crate::fit::output::warning::{Concern, Warning};
use crate::fit::result::{Estimate, Fit};
use crate::fit::solve::problem::{FitProblem, Linearize};
use crate::roots::narrow;
use crate::solver::active_set::BoxLimits;

/// For squares, and for other losses. An interval is checked if it reaches beyond the share `WIDE` of its
/// value. It holds if the root of the rise in the profile at each end is within `TOLERATED_EXCESS` of what it
/// assumes, and the two fall short by no more than half of that. Under squares the errors of the two ends
/// mostly cancel, and the coverage stays near its level.
const WIDE: [f64; 2] = [0.6, 0.2];
const TOLERATED_EXCESS: [f64; 2] = [0.4, 0.2];
/// The check fits the other parameters, for so many evaluations, if there are at most so many and
/// no equations have to be solved.
const CHECK_EVALUATIONS: usize = 10;
const MOST_REFITTED: usize = 12;
/// Without that, it only doubts an error that exceeds its value, and a rise that is off by this factor.
const TOLERATED_RISE: f64 = 10.0;

/// For each fit of the other parameters.
const EVALUATIONS: usize = 300;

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

/// Warns of the intervals at whose ends the loss does not rise as they assume, by `rise` over one error.
pub(crate) fn check_linearity(
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
    rise: f64,
) -> Result<(), Error> {
    let (fit, point) = (&solved.fit, solved.fit.values());
    let exceeds = |k: usize, share: f64| {
        fit.parameters[k]
            .interval
            .is_some_and(|[_, upper]| upper - point[k] > share * point[k].abs())
    };
    // A likelihood may have any shape, so all its errors are checked.
    let is_any_shape = fit.loss == Loss::Likelihood;
    let [wide, tolerance] =
        [WIDE, TOLERATED_EXCESS].map(|it| it[usize::from(fit.loss != Loss::Squares)]);
    if !fit.converged || !(is_any_shape || (0..point.len()).any(|k| exceeds(k, wide))) {
        return Ok(());
    }
    let refits = task.inexact.is_none()
        && fit.parameters.iter().filter(|it| it.std_error.is_some()).count() <= MOST_REFITTED;
    let mut is_doubted = vec![false; point.len()];
    for (k, is_doubted) in is_doubted.iter_mut().enumerate() {
        let (Some(error), Some(quantile)) = (fit.parameters[k].std_error, fit.quantile_of(k))
        else {
            continue;
        };
        let is_checked = match refits {
            true => fit.loss != Loss::Squares || exceeds(k, wide),
            false => is_any_shape || exceeds(k, quantile),
        };
        if !is_checked {
            continue;
        }
        let (errors, along) = (if refits { quantile } else { 1.0 }, fit.one_error_along(k));
        let mut shortfall = 0.0;
        for side in [-1.0, 1.0] {
            let moved: Vec<f64> = (0..point.len())
                .map(|j| task.clamp(j, point[j] + side * errors * along[j]))
                .collect();
            let is_on_bound = |j: usize| moved[j] != point[j] && task.range(j).contains(&moved[j]);
            if *is_doubted
                || task.is_overdue()
                || (0..point.len()).any(|j| (j == k || !refits) && is_on_bound(j))
            {
                continue;
            }
            let ratio = (function.loss(&moved, task)? - fit.report.loss) / (errors * errors * rise);
            if !refits {
                *is_doubted = !(TOLERATED_RISE.recip()..TOLERATED_RISE).contains(&ratio);
                continue;
            }
            let mut excess = ratio.sqrt() - 1.0;
            if excess.is_nan() || excess.abs() > 0.25 * tolerance {
                let mut profile =
                    Profile::new(task, function, fit, k, side, errors * errors * rise);
                let point =
                    |distance: f64, point: Vec<f64>| ProfilePoint { distance, excess, point };
                let (near, far) = (point(0.0, fit.values()), point(errors * error, moved));
                excess = profile.visit(far.distance, &near, &far, CHECK_EVALUATIONS).excess;
            }
            shortfall -= excess;
            *is_doubted = excess.abs() > tolerance || (side > 0.0 && shortfall > 0.5 * tolerance);
        }
    }
    solved.warnings.extend(Warning::of(fit, Concern::Nonlinear, |k, _| is_doubted[k]));
    Ok(())
}

impl Fit {
    /// How every parameter moves, to first order, when the one at `k` is moved by its standard error.
    fn one_error_along(&self, k: usize) -> Vec<f64> {
        let error = self.parameters[k].std_error.unwrap_or(f64::NAN);
        let rows = || self.covariance_factor.iter().flatten();
        (0..self.parameters.len())
            .map(|j| rows().map(|row| row[k] / error * row[j]).sum())
            .collect()
    }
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

struct Profile<'a> {
    task: FitProblem,
    function: &'a mut dyn Linearize,
    parameter: usize,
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
        parameter: usize,
        side: f64,
        reach: f64,
    ) -> Self {
        let (origin, loss) = (fit.parameters[parameter].value, fit.report.loss);
        Self { task: task.clone(), function, parameter, origin, side, loss, reach, lowest: loss }
    }

    /// Starts the others on the line through two points, or failing that where the first has them.
    fn visit(
        &mut self,
        distance: f64,
        near: &ProfilePoint,
        other: &ProfilePoint,
        budget: usize,
    ) -> ProfilePoint {
        let (k, value) = (self.parameter, self.origin + self.side * distance);
        let limits = self.task.limits.get_or_insert_with(|| BoxLimits::open(near.point.len()));
        (limits.lower[k], limits.upper[k]) = (value, value);
        let share = (distance - near.distance) / (other.distance - near.distance);
        let mut best = ProfilePoint { distance, excess: f64::INFINITY, point: near.point.clone() };
        for share in [share, 0.0].into_iter().filter(|share| share.is_finite()) {
            let guess = near
                .point
                .iter()
                .zip(&other.point)
                .map(|(near, other)| near + share * (other - near));
            let start = guess.enumerate().map(|(j, value)| self.task.clamp(j, value)).collect();
            if let Ok(local) = self.task.minimize(self.function, start, None, budget) {
                self.lowest = self.lowest.min(local.report.loss);
                let excess = ((local.report.loss - self.loss).max(0.0) / self.reach).sqrt() - 1.0;
                if excess < best.excess {
                    best = ProfilePoint { distance, excess, point: local.point };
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
        excess.is_finite().then_some(self.origin + self.side * distance)
    }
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
    for k in (0..fit.parameters.len()).filter(|k| !task.is_fixed(*k)) {
        let (Estimate { value, std_error, .. }, quantile) =
            (&fit.parameters[k], fit.quantile_of(k).unwrap_or(fit.quantile()));
        let size = if *value == 0.0 { 1e-6 } else { value.abs() };
        // An error beyond its value may be far too large, but so may the value be far too small.
        let first_step =
            std_error.map_or(0.1 * size, |error| (0.5 * quantile * error).min(0.5 * size));
        let ends = [0, 1].map(|end| {
            let mut profile =
                Profile::new(task, function, fit, k, [-1.0, 1.0][end], quantile * quantile * rise);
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
