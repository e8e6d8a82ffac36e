//! The start of a call: the first evaluation, and what of the stored state still holds there.

use super::active_set::ActiveSet;
use super::call::Call;
use super::convergence::{Monitor, SlopeDescent};
use super::direction::{Conjugate, DirectionRule, Learned, LongRun, Method, RestartCause};
use super::evaluator::{BudgetedProblem, NonFinite};
use super::iterate::Iterate;
use super::line_search::LineSearch;
use super::messages;
use super::phase::Phase;
use super::preconditioner::{InitialDiagonal, Lbfgs};
use super::state::State;
use super::vector::{Map, Reduce, Slot, Vectors};
use super::verdict::{Halt, Verdict};

/// If the loss is finite once the variables are scaled by this, it has overflowed.
const SHRINK_FACTOR: f64 = 1e-9;

/// A gradient that is all rounding error may change its sign, and so change by twice its size.
const GRADIENT_JITTER: f64 = 2.0;

/// A closure that repeats itself bit for bit this often has no jitter.
const REPEATS_FOR_JITTER: usize = 6;

/// Evaluates the caller's point, moved into the bounds. Every call does, since the loss or the
/// parameters may have changed since the last.
pub(super) fn evaluate_start(
    evaluator: &mut BudgetedProblem<'_>,
    call: &Call<'_>,
) -> Result<(Iterate, Option<ActiveSet>), Halt> {
    let (point, gradient) = (evaluator.vectors.take(), evaluator.vectors.take());
    let active_set = call.limits.map(|limits| ActiveSet::new(evaluator.vectors, limits));
    let mut attempt = || {
        evaluator.problem.start(evaluator.vectors, point);
        if !evaluator.vectors.measure(Reduce::Largest(point)).is_finite() {
            return Err(messages::bad_parameter(evaluator, point).into());
        }
        if let Some(active_set) = active_set {
            evaluator.vectors.map(point, Map::Clamp(point, active_set.limits));
        }
        let loss = evaluator.evaluate(point, gradient)?;
        evaluator.report.loss = loss;
        if !evaluator.problem.has_gradients() {
            return Err(messages::no_gradients().into());
        }
        if !(loss.is_finite() && evaluator.vectors.measure(Reduce::Largest(gradient)).is_finite()) {
            return Err(refuse_start(evaluator, active_set, point, gradient, loss).into());
        }
        while evaluator.problem.needs_pass() {
            evaluator.evaluate(point, gradient)?;
        }
        Ok((measure_iterate(evaluator.vectors, active_set, point, gradient, loss).0, active_set))
    };
    attempt().inspect_err(|_| {
        evaluator.vectors.release([point, gradient]);
        if let Some(active_set) = active_set {
            active_set.release(evaluator.vectors);
        }
    })
}

/// Says why the start is not finite. One more evaluation tells an overflow from bad data.
fn refuse_start(
    evaluator: &mut BudgetedProblem<'_>,
    active_set: Option<ActiveSet>,
    point: Slot,
    gradient: Slot,
    loss: f64,
) -> Verdict {
    let fault = NonFinite::of(evaluator, loss, gradient);
    let shrinking_helps = matches!(fault, NonFinite::Loss(_)) && {
        evaluator.vectors.combine(point, [(SHRINK_FACTOR, point)]);
        if let Some(active_set) = active_set {
            evaluator.vectors.map(point, Map::Clamp(point, active_set.limits));
        }
        evaluator.evaluate(point, gradient).is_ok_and(f64::is_finite)
    };
    messages::bad_start(fault, shrinking_helps)
}

/// Measures a new point, which is finite like its gradient, and says whether the active set changed.
pub(super) fn measure_iterate(
    vectors: &mut Vectors,
    active_set: Option<ActiveSet>,
    point: Slot,
    gradient: Slot,
    loss: f64,
) -> (Iterate, bool) {
    let changed = active_set.map(|active_set| active_set.update(vectors, point, gradient));
    let free_gradient = active_set.map_or(gradient, |active_set| active_set.gradient);
    let [gradient_norm, size] = [free_gradient, point]
        .map(|vector| vectors.reduce(Reduce::Size(vector)))
        .map(|largest| vectors.get(largest));
    let changed = changed.is_some_and(|changed| vectors.get(changed) > 0.0);
    (Iterate { point, gradient, loss, gradient_norm, size }, changed)
}

/// Carries the stored state over to the first point of a call: whole if nothing changed, else only what it
/// has learned of the curvature.
pub(super) fn resume<'s>(
    stored: &'s mut Option<State>,
    evaluator: &mut BudgetedProblem<'_>,
    call: &Call<'_>,
    mut at: Iterate,
    active_set: Option<ActiveSet>,
) -> &'s mut State {
    let config = call.config;
    let method = match (config.method, evaluator.problem.preconditioner().is_some()) {
        (Method::LearnedBealePowell, true) => (Method::BealePowell, true),
        method => method,
    };
    let monitor = Monitor::new(&at, evaluator.problem.epsilon()).after(call.earlier_decrease);
    let vectors = &mut *evaluator.vectors;
    let point = at.point;
    let new_rule = |vectors: &mut Vectors| match method.0 {
        Method::LearnedBealePowell => DirectionRule::Learned(Learned::new(
            Lbfgs::new(vectors, InitialDiagonal::Identity, point),
            LongRun::default(),
        )),
        method => DirectionRule::Conjugate(Conjugate::new(
            method,
            config.line_search == Some(LineSearch::Nash),
        )),
    };
    let Some(mut state) = stored.take() else {
        let (direction, rule) = (vectors.take(), new_rule(vectors));
        return stored.insert(State {
            method,
            at,
            active_set,
            direction,
            rule,
            rescued: false,
            last: None,
            hint: None,
            monitor,
            phase: Phase::DESCENDING,
            drift: None,
            lowest: None,
            iterations: 0,
            evaluations: 0,
        });
    };

    let is_same = state.method == method && is_unchanged(evaluator, &mut state, &at, active_set);
    let (old_loss, vectors) = (state.at.loss, &mut *evaluator.vectors);
    if is_same && state.phase.repeats().is_some() {
        // A verdict keeps the gradient that it was reached on, so that small changes cannot add up.
        std::mem::swap(&mut state.at.gradient, &mut at.gradient);
        at = measure_iterate(vectors, active_set, at.point, at.gradient, at.loss).0;
    }
    vectors.release([state.at.point, state.at.gradient]);
    if let Some(old) = state.active_set {
        old.release(vectors);
    }
    (state.at, state.active_set) = (at, active_set);

    if is_same {
        state.phase.count_repeat();
    } else {
        state.drop_hint(vectors);
        vectors.release(state.drift.take().map(|drift| drift.origin));
        state.drop_lowest_within(vectors, f64::INFINITY);
        state.phase.reset(vectors);
        if let Some(long_run) = state.rule.long_run() {
            long_run.note_new_loss(old_loss, at.loss);
        }
        match &mut state.last {
            Some(last) => last.break_cause = Some(RestartCause::Changed),
            None => evaluator.report.restarts.count(RestartCause::Changed),
        }
        if state.rescued || state.method != method || state.monitor.slopes == SlopeDescent::UnderWay
        {
            let rule = new_rule(vectors);
            state.replace_rule(vectors, rule);
        }
        let has_jitter = state.monitor.has_jitter;
        (state.method, state.monitor, state.rescued) = (method, monitor, false);
        state.monitor.has_jitter = has_jitter;
    }
    stored.insert(state)
}

/// Whether the point and the problem are those of the last call. A device need not repeat its sums,
/// so loss and gradient may differ by rounding, which near a minimum is as large as the gradient.
fn is_unchanged(
    evaluator: &mut BudgetedProblem<'_>,
    old: &mut State,
    at: &Iterate,
    active_set: Option<ActiveSet>,
) -> bool {
    if (old.at.loss - at.loss).abs() > old.monitor.repeat_noise(at.loss)
        || old.active_set.is_some() != active_set.is_some()
    {
        return false;
    }
    let vectors = &mut *evaluator.vectors;
    let gradient = active_set.map_or(at.gradient, |active_set| active_set.gradient);
    let jitter = (GRADIENT_JITTER * old.at.gradient_norm).max(old.monitor.rounding.gradient);
    let free_sets = old.active_set.zip(active_set).map(|(old, new)| (old.free, new.free, 0.0));
    let difference = vectors.take();
    let gaps: Vec<_> = [(old.at.point, at.point, 0.0), (old.free_gradient(), gradient, jitter)]
        .into_iter()
        .chain(free_sets)
        .map(|(a, b, allowed)| {
            vectors.combine(difference, [(1.0, a), (-1.0, b)]);
            (vectors.reduce(Reduce::Largest(difference)), allowed)
        })
        .collect();
    vectors.release([difference]);
    let gaps: Vec<_> = gaps.into_iter().map(|(gap, allowed)| (vectors.get(gap), allowed)).collect();
    if !gaps.iter().all(|(gap, allowed)| gap <= allowed) {
        return false;
    }
    // Only a verdict is worth further evaluations. They show whether the difference is the closure's own.
    if gaps.iter().all(|(gap, _)| *gap == 0.0) || old.phase.repeats().is_none() {
        return true;
    }
    old.monitor.has_jitter =
        old.monitor.has_jitter || (0..REPEATS_FOR_JITTER).any(|_| differs_again(evaluator, at));
    old.monitor.has_jitter
}

/// Whether one more evaluation of `at` gives other bits. One that a budget refuses does not.
fn differs_again(evaluator: &mut BudgetedProblem<'_>, at: &Iterate) -> bool {
    let again = evaluator.vectors.take();
    let differs = evaluator.evaluate(at.point, again).is_ok_and(|loss| {
        evaluator.vectors.combine(again, [(1.0, again), (-1.0, at.gradient)]);
        loss != at.loss || evaluator.vectors.measure(Reduce::Largest(again)) > 0.0
    });
    evaluator.vectors.release([again]);
    differs
}
