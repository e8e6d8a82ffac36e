//! Profile intervals: the values of a parameter `θₖ` at which
//!
//! ```text
//! min over the others of loss(θ) = loss(θ̂) + t² s²,
//! ```
//!
//! where `t` is the quantile and `s²` the variance. They hold where the model is not linear over the
//! range of its standard errors. This file also has the check that says when they are needed.

use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::loss::Loss;
use crate::fit::result::{Fit, Status};
use crate::fit::solve::problem::{FitProblem, Linearize};
use crate::roots::narrow;
use crate::setting::Setting;
use crate::solver::active_set::BoxLimits;

/// One standard error away, the loss may rise this many times more or less than the errors assume.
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

/// Checks the errors of a fit whose loss should `rise` by this much over one of them, and has this
/// `rounding` error. Adds the profile intervals if they are wanted.
pub(crate) fn complete(
    config: &FitConfig,
    task: &FitProblem,
    function: &mut dyn Linearize,
    fit: &mut Fit,
    [rise, rounding]: [f64; 2],
) -> Result<(), Error> {
    if rise > 100.0 * rounding {
        check_linearity(task, function, fit, rise, config)?;
    }
    if config.profiles {
        add_intervals(task, function, fit, rise);
    }
    Ok(())
}

/// Warns of standard errors that exceed their values, if the loss does not rise by about `rise` over
/// one of them.
fn check_linearity(
    task: &FitProblem,
    function: &mut dyn Linearize,
    fit: &mut Fit,
    rise: f64,
    config: &FitConfig,
) -> Result<(), Error> {
    let (point, mut doubted) = (fit.values(), Vec::new());
    for (k, estimate) in
        fit.parameters.iter().enumerate().filter(|_| fit.converged && !task.is_overdue())
    {
        // A likelihood may have any shape, so all its errors are checked.
        let least = if fit.loss == Loss::Likelihood { 0.0 } else { estimate.value.abs() };
        if estimate.std_error.is_none_or(|error| error <= least) {
            continue;
        }
        let (along, mut is_linear) = (fit.one_error_along(k), true);
        for side in [-1.0, 1.0] {
            let moved: Vec<f64> =
                point.iter().zip(&along).map(|(value, step)| value + side * step).collect();
            if moved.iter().enumerate().all(|(j, value)| task.clamp(j, *value) == *value) {
                let found = function.loss(&moved, task)? - fit.report.loss;
                is_linear &= (rise / TOLERATED_RISE..rise * TOLERATED_RISE).contains(&found);
            }
        }
        doubted.extend((!is_linear).then_some(estimate.name.as_str()));
    }
    if !doubted.is_empty() {
        let advice = if config.profiles {
            "go by the profile interval".into()
        } else {
            format!("{} gives an interval that holds", config.setting_names.of(Setting::Profiles))
        };
        fit.warnings.push(format!(
            "{}: the standard error means little, since the model is far from linear over its range; {advice}",
            doubted.join(", ")
        ));
    }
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

impl Profile<'_> {
    /// Starts the others on the line through two points, or failing that where the first has them.
    fn visit(&mut self, distance: f64, near: &ProfilePoint, other: &ProfilePoint) -> ProfilePoint {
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
            if let Ok(local) = self.task.minimize(self.function, start, None, EVALUATIONS) {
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
            let visited = self.visit(distance.min(room), &inner, &before);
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
            let visited = self.visit(distance, &known[0], &known[1]);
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
fn add_intervals(task: &FitProblem, function: &mut dyn Linearize, fit: &mut Fit, rise: f64) {
    let (point, loss, quantile) = (fit.values(), fit.report.loss, fit.quantile());
    let quantiles: Vec<f64> =
        (0..point.len()).map(|k| fit.quantile_of(k).unwrap_or(quantile)).collect();
    let mut lowest = loss;
    for (k, estimate) in
        fit.parameters.iter_mut().enumerate().filter(|(_, it)| it.status != Status::Fixed)
    {
        let (quantile, reach) = (quantiles[k], quantiles[k].powi(2) * rise);
        let size = if estimate.value == 0.0 { 1e-6 } else { estimate.value.abs() };
        // An error beyond its value may be far too large, but so may the value be far too small.
        let first_step =
            estimate.std_error.map_or(0.1 * size, |error| (0.5 * quantile * error).min(0.5 * size));
        let ends = [0, 1].map(|end| {
            let (origin, side) = (estimate.value, [-1.0, 1.0][end]);
            let mut profile = Profile {
                task: task.clone(),
                function,
                parameter: k,
                origin,
                side,
                loss,
                reach,
                lowest,
            };
            let found = profile.end(point.clone(), first_step, (task.range(k)[end] - origin).abs());
            lowest = profile.lowest;
            found
        });
        estimate.profile_interval = Some(ends).filter(|_| !task.is_overdue());
    }
    if task.is_overdue() {
        fit.warnings.push("the time budget ran out, so some profile intervals are left out".into());
    }
    if lowest < loss - BETTER_FIT * rise {
        fit.converged = false;
        fit.warnings.push(format!("a profile passed through a better fit than this one, with a loss of {lowest:.6e}: start elsewhere"));
    }
}
