//! Whether the model is linear enough over a standard error for that to mean something.

use super::intervals::Parts;
use super::profile::{Held, apart, rough_excess};
use super::solved::Solved;
use crate::error::Error;
use crate::fit::likelihood::loss::Loss;
use crate::fit::output::warning::{Concern, Warning};
use crate::fit::result::Fit;
use crate::fit::solve::factor::SparseRow;
use crate::fit::solve::problem::{FitProblem, Linearize};
use crate::model::BoundModel;
use crate::model::evaluator::Evaluator;

/// For squares, and for other losses. An interval is checked if it reaches beyond the share `WIDE` of its
/// value. It holds if the root of the rise in the profile at each end is within `TOLERATED_EXCESS` of what it
/// assumes, and the two fall short by no more than half of that. Under squares the errors of the two ends
/// mostly cancel, and the coverage stays near its level.
const WIDE: [f64; 2] = [0.6, 0.2];
const TOLERATED_EXCESS: [f64; 2] = [0.4, 0.2];
/// The check fits the other parameters if there are at most so many, and no equations have to be solved.
const MOST_REFITTED: usize = 12;
/// Without that, it only doubts an error that exceeds its value, and a rise that is off by this factor.
const TOLERATED_RISE: f64 = 10.0;
/// The errors are checked if the loss rises by this multiple of its rounding error over one.
const RESOLVED_RISE: f64 = 100.0;

/// The rise of the loss over one error, if there is anything to check.
fn resolved_rise(solved: &Solved) -> Option<f64> {
    let rise = solved.scale?.rise;
    (solved.fit.converged && rise > RESOLVED_RISE * solved.rounding).then_some(rise)
}

/// Its [`WIDE`] and [`TOLERATED_EXCESS`].
fn limits(fit: &Fit) -> [f64; 2] {
    [WIDE, TOLERATED_EXCESS].map(|it| it[usize::from(fit.loss != Loss::Squares)])
}

fn can_refit(task: &FitProblem, fit: &Fit) -> bool {
    task.inexact.is_none()
        && fit.parameters.iter().filter(|it| it.std_error.is_some()).count() <= MOST_REFITTED
}

/// Whether an interval fails, given the excess at its lower end or at both.
fn fails(ends: &[f64], tolerance: f64) -> bool {
    ends.iter().any(|excess| excess.abs() > tolerance)
        || matches!(ends, [lower, upper] if lower + upper < -0.5 * tolerance)
}

/// Warns of the intervals at whose ends the loss does not rise as they assume.
pub(crate) fn check_parameters(
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
) -> Result<(), Error> {
    let Some(rise) = resolved_rise(solved) else { return Ok(()) };
    let (fit, point) = (&solved.fit, solved.fit.values());
    let exceeds = |k: usize, share: f64| {
        fit.parameters[k]
            .interval
            .is_some_and(|[_, upper]| upper - point[k] > share * point[k].abs())
    };
    // A likelihood may have any shape, so all its errors are checked.
    let is_any_shape = fit.loss == Loss::Likelihood;
    let [wide, tolerance] = limits(fit);
    if !(is_any_shape || (0..point.len()).any(|k| exceeds(k, wide))) {
        return Ok(());
    }
    let refits = can_refit(task, fit);
    let is_apart = apart(function, fit);
    let mut is_doubted = check_blocks(task, function, fit, rise);
    for (k, is_doubted) in is_doubted.iter_mut().enumerate().filter(|it| !is_apart[it.0]) {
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
        let (errors, direction) =
            (if refits { quantile } else { 1.0 }, fit.parts(&[(k, 1.0)]).unit());
        let mut ends = [0.0; 2];
        for (end, side) in [-1.0, 1.0].into_iter().enumerate() {
            let moved: Vec<f64> = (0..point.len())
                .map(|j| task.clamp(j, point[j] + side * errors * fit.change(j, &direction)))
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
                let held = (Held::Parameter(k), side * errors * error);
                excess = rough_excess(task, function, fit, held, errors * errors * rise, moved);
            }
            ends[end] = excess;
            *is_doubted = fails(&ends[..=end], tolerance);
        }
    }
    solved.warnings.extend(Warning::of(fit, Concern::Nonlinear, |k, _| is_doubted[k]));
    Ok(())
}

/// The check for the parameters that are [apart], in all blocks at once. The shared ones are held.
fn check_blocks(
    task: &FitProblem,
    function: &mut dyn Linearize,
    fit: &Fit,
    rise: f64,
) -> Vec<bool> {
    let (point, mut is_doubted) = (fit.values(), vec![false; fit.parameters.len()]);
    if fit.block_factor.is_empty() {
        return is_doubted;
    }
    let (all, least) = (function.block_parameters(), function.block_losses(&point, task));
    for (members, side) in all.iter().flat_map(|it| [(it, -1.0), (it, 1.0)]) {
        let (mut moved, mut checked) = (point.clone(), Vec::new());
        for (block, k) in members.clone().enumerate() {
            if !fit.parameters[k].std_error.is_some_and(|error| error > point[k].abs()) {
                continue;
            }
            let direction = Parts { dense: Vec::new(), ..fit.parts(&[(k, 1.0)]) }.unit();
            let mut is_inside = true;
            for j in all.iter().map(|members| members.start + block) {
                moved[j] = task.clamp(j, point[j] + side * fit.change(j, &direction));
                is_inside &= moved[j] == point[j] || !task.range(j).contains(&moved[j]);
            }
            checked.extend(is_inside.then_some((block, k)));
        }
        if !checked.is_empty() && !task.is_overdue() {
            let losses = function.block_losses(&moved, task);
            for (block, k) in checked {
                let ratio = (losses[block] - least[block]) / rise;
                is_doubted[k] |= !(TOLERATED_RISE.recip()..TOLERATED_RISE).contains(&ratio);
            }
        }
    }
    is_doubted
}

/// The same for the derived values, which may be far from linear where the parameters are not. One is doubted if its
/// definition leaves its tangent by the share [`WIDE`] of its interval's reach, unless its profile shows that it holds.
pub(crate) fn check_derived(
    model: &BoundModel,
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
) {
    let Some(rise) = resolved_rise(solved).filter(|_| !solved.fit.derived.is_empty()) else {
        return;
    };
    let (task, fit, definitions) = (&*solved.task(task), &solved.fit, model.derived());
    let ([wide, tolerance], point, core) = (limits(fit), fit.values(), model.formula());
    let mut variables = core.with_aliases(&point);
    let gradients: Vec<SparseRow> =
        Evaluator::of_all(&definitions).each_row(&variables, |_, all, _| {
            all.iter()
                .copied()
                .filter(|(it, by)| *by != 0.0 && !task.is_fixed(core.parameter(*it)))
                .collect()
        });
    let (evaluator, mut doubted) = (Evaluator::new(&definitions, &[]), Vec::new());
    for (index, (derived, gradient)) in fit.derived.iter().zip(&gradients).enumerate() {
        let (Some([_, upper]), Some(error)) = (derived.interval, derived.std_error) else {
            continue;
        };
        let reach = upper - derived.value;
        if reach <= RESOLVED_RISE * f64::EPSILON * derived.value.abs() {
            continue;
        }
        let by_parameters: SparseRow =
            gradient.iter().map(|(it, by)| (core.parameter(*it), *by)).collect();
        let direction = fit.parts(&by_parameters).unit();
        let moved = |k: usize, side: f64| {
            task.clamp(k, point[k] + side * reach / error * fit.change(k, &direction))
        };
        let is_straight = [-1.0, 1.0].into_iter().all(|side| {
            let mut tangent = derived.value;
            for ((variable, by), (k, _)) in gradient.iter().zip(&by_parameters) {
                variables[*variable] = moved(*k, side);
                tangent += by * (variables[*variable] - point[*k]);
            }
            (evaluator.value(index, &variables) - tangent).abs() <= wide * reach
        });
        gradient.iter().for_each(|(it, _)| variables[*it] = point[core.parameter(*it)]);
        let mut holds = || {
            let definition = definitions.subset(&[index]);
            let ends = [-1.0, 1.0].map(|side| {
                let held = (Held::Derived(&definition), side * reach);
                let start = (0..point.len()).map(|k| moved(k, side)).collect();
                rough_excess(task, function, fit, held, (reach / error).powi(2) * rise, start)
            });
            !fails(&ends, tolerance)
        };
        if !(is_straight || (can_refit(task, fit) && !task.is_overdue() && holds())) {
            doubted.push(derived.name.clone());
        }
    }
    match solved.warnings.iter_mut().find(|it| matches!(it, Warning::Of(_, Concern::Nonlinear))) {
        Some(Warning::Of(names, _)) => names.extend(doubted),
        _ if doubted.is_empty() => {}
        _ => solved.warnings.push(Warning::Of(doubted, Concern::Nonlinear)),
    }
}
