//! The start of a call: the first evaluation, and what of the stored state still holds there.

use super::evaluator::Evaluator;
use super::explain::{self, Fault};
use super::monitor::Monitor;
use super::{Call, ConjugateGradientConfig, Halt, Iterate, State, Verdict};
use crate::active_set::Confinement;
use crate::direction::{Cause, Conjugate, Direction, Learned, Method};
use crate::line_search::LineSearch;
use crate::preconditioner::{LearnedMetric, Seed};
use crate::vector::{Map, Reduce, Slot, Vectors};

/// Evaluates the caller's point, moved into the bounds. Every call does, since the loss or the
/// parameters may have changed since the last.
pub(super) fn open(
    evaluator: &mut Evaluator<'_>,
    call: &Call<'_>,
) -> Result<(Iterate, Option<Confinement>), Halt> {
    let (point, gradient) = (evaluator.vectors.take(), evaluator.vectors.take());
    let confinement = call.limits.map(|limits| Confinement::new(evaluator.vectors, limits));
    let mut attempt = || {
        evaluator.problem.start(evaluator.vectors, point);
        if !evaluator.vectors.measure(Reduce::Largest(point)).is_finite() {
            return Err(explain::bad_parameter(evaluator, point).into());
        }
        if let Some(confinement) = confinement {
            evaluator.vectors.map(point, Map::Clamp(point, confinement.limits));
        }
        let loss = evaluator.evaluate(point, gradient)?;
        evaluator.report.loss = loss;
        if !evaluator.problem.has_gradients() {
            return Err(explain::no_gradients().into());
        }
        if !(loss.is_finite() && evaluator.vectors.measure(Reduce::Largest(gradient)).is_finite()) {
            return Err(refuse_start(evaluator, confinement, point, gradient, loss).into());
        }
        while evaluator.problem.needs_pass() {
            evaluator.evaluate(point, gradient)?;
        }
        Ok((arrive(evaluator.vectors, confinement, point, gradient, loss).0, confinement))
    };
    attempt().inspect_err(|_| {
        evaluator.vectors.release([point, gradient]);
        if let Some(confinement) = confinement {
            confinement.release(evaluator.vectors);
        }
    })
}

/// Says why the start is not finite. One more evaluation tells an overflow from bad data.
fn refuse_start(
    evaluator: &mut Evaluator<'_>,
    confinement: Option<Confinement>,
    point: Slot,
    gradient: Slot,
    loss: f64,
) -> Verdict {
    let fault = Fault::of(evaluator, loss, gradient);
    let shrinking_helps = matches!(fault, Fault::Loss(_)) && {
        evaluator.vectors.combine(point, [(1e-9, point)]);
        if let Some(confinement) = confinement {
            evaluator.vectors.map(point, Map::Clamp(point, confinement.limits));
        }
        evaluator.evaluate(point, gradient).is_ok_and(f64::is_finite)
    };
    explain::bad_start(fault, shrinking_helps)
}

/// Measures a new point, which is finite like its gradient, and says whether the active set changed.
pub(super) fn arrive(
    vectors: &mut Vectors,
    confinement: Option<Confinement>,
    point: Slot,
    gradient: Slot,
    loss: f64,
) -> (Iterate, bool) {
    let changed = confinement.map(|confinement| confinement.update(vectors, point, gradient));
    let free_gradient = confinement.map_or(gradient, |confinement| confinement.gradient);
    let [gradient_norm, size] = [free_gradient, point]
        .map(|vector| vectors.reduce(Reduce::Size(vector)))
        .map(|largest| vectors.get(largest));
    let changed = changed.is_some_and(|changed| vectors.get(changed) > 0.0);
    (Iterate { point, gradient, loss, gradient_norm, size }, changed)
}

/// Carries the stored state over to the opening point: whole if nothing changed, else only what it
/// has learned of the curvature.
pub(super) fn resume<'s>(
    stored: &'s mut Option<State>,
    evaluator: &mut Evaluator<'_>,
    config: &ConjugateGradientConfig,
    at: Iterate,
    confinement: Option<Confinement>,
) -> &'s mut State {
    let method = match (config.method, evaluator.problem.metric().is_some()) {
        (Method::LearnedBealePowell, true) => (Method::BealePowell, true),
        method => method,
    };
    let monitor = Monitor::new(&at, evaluator.problem.epsilon());
    let vectors = &mut *evaluator.vectors;
    let new_rule = |vectors: &mut Vectors| match method.0 {
        Method::LearnedBealePowell => {
            Direction::Learned(Learned::new(LearnedMetric::new(vectors, Seed::Identity, at.point)))
        }
        method => Direction::Conjugate(Conjugate::new(
            method,
            config.line_search == Some(LineSearch::Nash),
        )),
    };
    let Some(mut state) = stored.take() else {
        let (direction, rule) = (vectors.take(), new_rule(vectors));
        return stored.insert(State {
            method,
            at,
            confinement,
            direction,
            rule,
            rescued: false,
            last: None,
            heading: None,
            monitor,
            repeats: None,
            verdict: None,
            drift: None,
            audit: None,
            iterations: 0,
            evaluations: 0,
        });
    };

    let is_same = state.method == method && is_unchanged(vectors, &state, &at, confinement);
    vectors.release([state.at.point, state.at.gradient]);
    if let Some(old) = state.confinement {
        old.release(vectors);
    }
    (state.at, state.confinement) = (at, confinement);

    if is_same {
        state.repeats = state.repeats.map(|repeats| repeats + 1);
    } else {
        state.drop_heading(vectors);
        vectors.release(state.drift.take().map(|drift| drift.anchor));
        if let Some(audit) = state.audit.take() {
            audit.release(vectors);
        }
        match &mut state.last {
            Some(last) => last.break_cause = Some(Cause::Changed),
            None => evaluator.report.restarts.count(Cause::Changed),
        }
        if state.rescued || state.method != method {
            let rule = new_rule(vectors);
            state.replace_rule(vectors, rule);
        }
        (state.method, state.monitor, state.rescued, state.repeats, state.verdict) =
            (method, monitor, false, None, None);
    }
    stored.insert(state)
}

/// Whether the point and the problem are those of the last call. A device need not repeat its sums,
/// so loss and gradient may differ by rounding, which near a minimum is as large as the gradient.
fn is_unchanged(
    vectors: &mut Vectors,
    old: &State,
    at: &Iterate,
    confinement: Option<Confinement>,
) -> bool {
    if (old.at.loss - at.loss).abs() > old.monitor.repeat_noise(at.loss)
        || old.confinement.is_some() != confinement.is_some()
    {
        return false;
    }
    let gradient = confinement.map_or(at.gradient, |confinement| confinement.gradient);
    let jitter = (2.0 * old.at.gradient_norm).max(old.monitor.rounding.gradient);
    let free_sets = old.confinement.zip(confinement).map(|(old, new)| (old.free, new.free, 0.0));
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
    gaps.into_iter().all(|(gap, allowed)| vectors.get(gap) <= allowed)
}
