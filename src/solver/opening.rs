//! The start of a call: the first evaluation, and what of the stored state still holds there.

use super::bounds::Confinement;
use super::line::Evaluator;
use super::monitor::Monitor;
use super::{Call, ConjugateGradientConfig, Halt, Iterate, State, Stop};
use crate::direction::{Cause, Conjugate, Direction, Learned, Method};
use crate::metric::Seed;
use crate::search::LineSearch;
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
            return Err(Stop::NotFinite.into());
        }
        if let Some(confinement) = confinement {
            evaluator.vectors.map(point, Map::Clamp(point, confinement.limits));
        }
        let loss = evaluator.evaluate(point, gradient)?;
        evaluator.report.loss = loss;
        if !evaluator.problem.has_gradients() {
            return Err(Stop::NoGradients.into());
        }
        if !(loss.is_finite() && evaluator.vectors.measure(Reduce::Largest(gradient)).is_finite()) {
            return Err(Stop::NotFinite.into());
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

/// Measures a new point, and says whether the active set changed.
pub(super) fn arrive(
    vectors: &mut Vectors,
    confinement: Option<Confinement>,
    point: Slot,
    gradient: Slot,
    loss: f64,
) -> (Iterate, bool) {
    let changed =
        confinement.is_some_and(|confinement| confinement.update(vectors, point, gradient));
    let free_gradient = confinement.map_or(gradient, |confinement| confinement.gradient);
    let [gradient_norm, size] = [free_gradient, point]
        .map(|vector| vectors.reduce(Reduce::Largest(vector)))
        .map(|largest| vectors.get(largest));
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
            Direction::Learned(Learned::new(vectors, Seed::Identity, at.point))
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
            iterations: 0,
            evaluations: 0,
        });
    };

    let free_sets = state.confinement.zip(confinement).map(|(old, new)| (old.free, new.free));
    let is_same = state.method == method
        && state.at.loss == at.loss
        && state.confinement.is_some() == confinement.is_some()
        && are_equal(
            vectors,
            [(state.at.point, at.point), (state.at.gradient, at.gradient)]
                .into_iter()
                .chain(free_sets),
        );
    vectors.release([state.at.point, state.at.gradient]);
    if let Some(old) = state.confinement {
        old.release(vectors);
    }
    (state.at, state.confinement) = (at, confinement);

    if is_same {
        state.repeats = state.repeats.map(|repeats| repeats + 1);
    } else {
        state.drop_heading(vectors);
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

fn are_equal(vectors: &mut Vectors, pairs: impl Iterator<Item = (Slot, Slot)>) -> bool {
    let difference = vectors.take();
    let gaps: Vec<_> = pairs
        .map(|(a, b)| {
            vectors.combine(difference, [(1.0, a), (-1.0, b)]);
            vectors.reduce(Reduce::Largest(difference))
        })
        .collect();
    vectors.release([difference]);
    gaps.into_iter().all(|gap| vectors.get(gap) == 0.0)
}
