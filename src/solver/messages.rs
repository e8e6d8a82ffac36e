//! The words of a failure: what was seen, at which parameter, and the remedy that fits.

use super::convergence::Monitor;
use super::evaluator::{BudgetedProblem, NonFinite, name_of_largest, quoted_name};
use super::report::Stop;
use super::vector::Slot;
use super::verdict::{Halt, Verdict};
use crate::error::Error;

const USE_LOGITS: &str =
    "if a sigmoid or softmax feeds a logarithm, give the loss the logits instead";

fn verdict(stop: Stop, detail: String) -> Verdict {
    Verdict { stop, detail: Some(detail) }
}

pub(super) fn no_gradients() -> Verdict {
    verdict(
        Stop::NoGradients,
        "no gradients: the closure returned none for the model's parameters; check that the model is on an autodiff device, and that the loss is computed from the model that the closure is given".into(),
    )
}

pub(super) fn bad_parameter(evaluator: &mut BudgetedProblem<'_>, point: Slot) -> Verdict {
    let name = name_of_largest(evaluator, point);
    verdict(
        Stop::NotFinite,
        format!("the parameter {name} is not finite at the start: give it a finite value"),
    )
}

/// `shrinking_helps` if the loss is finite with much smaller parameters.
pub(super) fn bad_start(fault: NonFinite, shrinking_helps: bool) -> Verdict {
    let detail = match fault {
        NonFinite::Note(failure_note) => format!("at the start {failure_note}"),
        NonFinite::Gradient(name) => format!(
            "the loss is finite at the start, but the gradient of {name} is not: {USE_LOGITS}; keep a root, norm or power away from 0; scale large inputs"
        ),
        NonFinite::Loss(loss) if shrinking_helps => format!(
            "the loss, {loss}, is not finite at the start, but is with smaller parameters: if an exp overflows, scale the input columns to about 1 or start nearer to 0; {USE_LOGITS}; otherwise start inside the domain of the loss"
        ),
        NonFinite::Loss(loss) => format!(
            "the loss, {loss}, is not finite at the start: start inside its domain, and check the data for NaN"
        ),
    };
    verdict(Stop::NotFinite, detail)
}

pub(super) fn edge(evaluator: &mut BudgetedProblem<'_>) -> Verdict {
    let detail = evaluator.fault.take().map(|fault| match fault {
        NonFinite::Note(failure_note) => format!("just downhill of the best point {failure_note}"),
        NonFinite::Gradient(name) => format!(
            "the loss is finite just downhill of the best point, but the gradient of {name} is not: {USE_LOGITS}; keep a root, norm or power away from 0"
        ),
        NonFinite::Loss(loss) => format!(
            "the loss is {loss} just downhill of the best point: add bounds that keep the parameters in its domain; {USE_LOGITS}"
        ),
    });
    Verdict { stop: Stop::DomainEdge, detail }
}

pub(super) fn infimum_at_infinity(evaluator: &BudgetedProblem<'_>, fastest: usize) -> Verdict {
    let name = quoted_name(evaluator, fastest);
    verdict(
        Stop::Unbounded,
        format!(
            "the loss only nears its floor as the weights grow without limit, {name} fastest, as with separable classes or a unit that saturates: add a penalty or bounds, or set target_loss"
        ),
    )
}

pub(super) fn missing_slope() -> Verdict {
    verdict(
        Stop::GradientMismatch,
        "the loss has a slope that its gradient lacks, so a term is cut from the autodiff graph: look for detach, a value read to the host, or a gradient that is put back into the loss (check_gradient names the parameter)".into(),
    )
}

/// A call has spent its only evaluation on its start. A loop over `step` would never move, and would
/// not read the report, so there it is an error.
pub(super) fn no_room_for_a_step(is_step: bool) -> Halt {
    let cause = "of 1 allows no step, since each call first evaluates the model that it is given: allow at least 2";
    if is_step {
        Error::Combination(format!("a `max_eval` {cause}")).into()
    } else {
        verdict(Stop::EvaluationLimit, format!("an `evaluation_budget` {cause}")).into()
    }
}

pub(super) fn plateau() -> Verdict {
    verdict(
        Stop::Stalled,
        "the loss is flat all around, with a gradient of exactly 0, as when a function has saturated: scale the inputs, or start elsewhere".into(),
    )
}

/// A check sees few directions, and rounding hides the gradient in the flat ones. So with many variables
/// in f32, a loss that is near its noise, but still has digits, may be far above the minimum.
pub(super) fn precision_limit(
    evaluator: &BudgetedProblem<'_>,
    monitor: &Monitor,
    loss: f64,
) -> Verdict {
    const MANY_VARIABLES: usize = 100;
    // A run that has reached its rounding error ends within a few times that.
    const MOST_MULTIPLE: f64 = 30.0;
    let multiple = loss.abs() / monitor.noise(loss);
    let is_in_doubt = evaluator.problem.epsilon() > f64::EPSILON
        && evaluator.vectors.len() >= MANY_VARIABLES
        && monitor.has_few_digits(loss)
        && multiple > MOST_MULTIPLE;
    let detail = is_in_doubt.then(|| format!(
        "precision limit: rounding hides the gradient, but the loss is still {multiple:.0} times its rounding error, so a lower one may exist: use f64 to look for it"
    ));
    Verdict { stop: Stop::PrecisionLimit, detail }
}

pub(super) fn stall(epsilon: f64, loss: f64, noise: f64, decrease: f64) -> Verdict {
    let remedy = if epsilon > f64::EPSILON { "use f64, or rescale" } else { "rescale" };
    let detail = if noise > decrease {
        format!(
            "rounding moves the loss of {loss:.2e} by {noise:.1e}, which may hide a descent: {remedy} the problem so that its terms do not cancel"
        )
    } else {
        format!(
            "the gradient promises that the loss of {loss:.2e} can fall by {decrease:.1e}, but no step achieves that: smooth any kinks, such as those of abs or ReLU; else {remedy} the problem"
        )
    };
    verdict(Stop::Stalled, detail)
}

pub(super) fn ran_away(evaluator: &BudgetedProblem<'_>, index: usize) -> Verdict {
    let name = quoted_name(evaluator, index);
    verdict(
        Stop::Unbounded,
        format!(
            "{name} runs away: the loss only nears its floor as the parameters grow without limit, until cancellation spoils it; add a penalty or bounds, or use the model that is the limit"
        ),
    )
}

pub(super) fn collapsed(evaluator: &BudgetedProblem<'_>, index: Option<usize>) -> Verdict {
    let cause = index.map_or("into an ever narrower valley".into(), |index| {
        format!("as {} shrinks to 0", quoted_name(evaluator, index))
    });
    verdict(
        Stop::Unbounded,
        format!(
            "the loss falls without end {cause}, as a likelihood does when some readings are met exactly: give its width a lower bound or a prior"
        ),
    )
}

pub(super) fn hidden(evaluator: &BudgetedProblem<'_>, index: usize) -> Verdict {
    let name = quoted_name(evaluator, index);
    verdict(
        Stop::PrecisionLimit,
        format!(
            "precision limit: the loss is at its minimum, but {name} has too little effect on it to be located, and its gradient is not 0: give its term more weight, or fit it apart"
        ),
    )
}
