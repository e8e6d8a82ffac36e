//! Why a constrained call ends, and its report.

use super::lagrangian::{Lagrangian, Summary, violations};
use super::schedule::Schedule;
use super::terms::Values;
use crate::error::Error;
use crate::solver::{ConjugateGradientConfig, Multipliers, Report, Stop, Violation};

/// A constraint takes part in a contradiction if its scaled violation is above this share of the largest.
const INVOLVED: f64 = 1e-3;
const MOST_NAMED: usize = 6;

pub(super) struct Halt {
    pub stop: Stop,
    /// The report's error or detail.
    pub cause: Option<String>,
    /// Those of a verdict. Otherwise the report has those of the last round.
    pub multipliers: Option<Vec<f64>>,
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Self {
        Self { stop, cause: None, multipliers: None }
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::because(Stop::Error, error.to_string())
    }
}

impl From<Report> for Halt {
    fn from(round: Report) -> Self {
        Self { cause: round.error.or(round.detail), ..round.stop.into() }
    }
}

impl Halt {
    fn because(stop: Stop, cause: String) -> Self {
        Self { cause: Some(cause), ..stop.into() }
    }

    /// Adds to the counts in `report`. `summary` is that of the model, if it was evaluated.
    pub fn complete(
        self,
        mut report: Report,
        summary: Option<Summary>,
        lagrangian: &Lagrangian,
    ) -> Report {
        report.stop = self.stop;
        *if self.stop == Stop::Error { &mut report.error } else { &mut report.detail } = self.cause;
        report.loss = summary.map_or(f64::NAN, |it| it.loss);
        let Some(summary) = summary.filter(|it| it.value.is_finite()) else { return report };
        report.violation =
            lagrangian.signatures.locate(summary.worst).map(|(signature, element)| Violation {
                name: signature.name.clone(),
                element,
                value: summary.violation,
            });
        if !lagrangian.is_restoring {
            let all = self.multipliers.as_ref().unwrap_or(&lagrangian.multipliers);
            let of_each = lagrangian.signatures.ranges().map(|(signature, range)| Multipliers {
                name: signature.name.clone(),
                values: all[range].to_vec(),
            });
            report.multipliers = of_each.collect();
        }
        report
    }
}

/// The end of a `round` that sought feasibility alone, and did not find it.
pub(super) fn infeasible(lagrangian: &Lagrangian, values: &Values, round: Report) -> Halt {
    if round.stop == Stop::GradientMismatch {
        let cause = "the violation does not fall along its negative gradient: check that no constraint is cut from the autodiff graph";
        return Halt::because(round.stop, cause.into());
    }
    let signatures = &lagrangian.signatures;
    let scaled: Vec<f64> = violations(signatures, values)
        .zip(&lagrangian.scales)
        .map(|(it, scale)| it / scale)
        .collect();
    let least = INVOLVED * scaled.iter().copied().fold(0.0, f64::max);
    let mut involved: Vec<usize> = (0..scaled.len()).filter(|i| scaled[*i] >= least).collect();
    if involved.len() > MOST_NAMED {
        // The worst element stands for each constraint.
        let worst =
            |range: std::ops::Range<usize>| range.max_by(|a, b| scaled[*a].total_cmp(&scaled[*b]));
        involved = signatures.ranges().filter_map(|(_, range)| worst(range)).collect();
        involved.retain(|i| scaled[*i] >= least);
    }
    let describe =
        |&i: &usize| format!("{} by {:.2e}", signatures.name(i), values.constraints[i].abs());
    let mut list: Vec<String> = involved.iter().take(MOST_NAMED).map(describe).collect();
    let others = scaled.iter().filter(|it| **it >= least).count() - list.len();
    list.extend((others > 0).then(|| format!("{others} more elements")));
    let cause = format!(
        "no point nearby meets the constraints, and the nearest misses {}: if they do not contradict each other or the bounds, start elsewhere",
        list.join(" and ")
    );
    Halt::because(Stop::Infeasible, cause)
}

/// The end of the last `round`, at which the constraints are met.
pub(super) fn feasible(
    schedule: &Schedule,
    round: Report,
    is_in_doubt: bool,
    multipliers: Vec<f64>,
) -> Halt {
    let halt = if is_in_doubt {
        let remedy = if schedule.epsilon > f64::EPSILON { "use f64, or check" } else { "check" };
        Halt::because(
            Stop::Stalled,
            format!(
                "the constraints are met, but no multipliers were found that balance the slope of the loss: {remedy} that their gradients are independent and not 0 here"
            ),
        )
    } else if round.stop == Stop::Stalled
        && round.gradient_norm == 0.0
        && schedule.lagrangian.offset != 0.0
    {
        // What the solver took for a plateau is the loss in balance with the constraints.
        Stop::GradientTolerance.into()
    } else {
        round.into()
    };
    Halt { multipliers: Some(multipliers), ..halt }
}

pub(super) fn escaped() -> Halt {
    let cause = "the parameters grow without limit: check that the constraints can be met and that the loss has a minimum under them, or add bounds";
    Halt::because(Stop::Unbounded, cause.into())
}

pub(super) fn exhausted() -> Halt {
    let cause = "no penalty holds the parameters to the constraints: check that the loss has a minimum under them, and that their gradients are not 0 where they are met";
    Halt::because(Stop::Stalled, cause.into())
}

/// Explains a `halt` before so many `probes`, if another call would not get further.
pub(super) fn no_room(halt: Halt, config: &ConjugateGradientConfig, probes: usize) -> Halt {
    // A call evaluates its model, and the solver may repeat that before it confirms a verdict.
    let least = probes + 6;
    if halt.stop != Stop::EvaluationLimit || config.evaluation_budget >= Some(least) {
        return halt;
    }
    let cause = format!(
        "the `evaluation_budget` leaves no room to measure the constraints: allow at least {least}"
    );
    Halt::because(halt.stop, cause)
}
