//! What a call did, and why it stopped.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::direction::Restarts;
use crate::stored::{Version, nan_if_null};

/// Why the optimizer stopped. Its `Display` gives the cause and what to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Stop {
    /// Converged: the gradient is zero, or within `tolerance_grad`.
    GradientTolerance,
    /// Converged: the last iteration changed less than `tolerance_change`.
    ChangeTolerance,
    /// Converged: the loss reached `target_loss`.
    TargetLoss,
    /// Converged: the float type cannot locate the minimum more closely.
    PrecisionLimit,
    /// `max_iter` or `iteration_budget` ran out.
    IterationLimit,
    /// `max_eval` or `evaluation_budget` ran out.
    EvaluationLimit,
    /// `time_budget` ran out.
    TimeLimit,
    /// A callback asked to stop.
    Interrupted,
    /// The loss, the gradient or a parameter is not finite at the start.
    NotFinite,
    /// No trainable parameter has a gradient.
    NoGradients,
    /// The loss does not fall where the gradient says that it should.
    GradientMismatch,
    /// The same parameters give different losses.
    NoisyLoss,
    /// The loss falls without end, or nears its floor only as the parameters grow without limit.
    Unbounded,
    /// The gradient jumps at the best point.
    NotSmooth,
    /// The loss or its gradient stops being finite just downhill of the best point.
    DomainEdge,
    /// No step helps, and yet the point is not shown to be a minimum: rounding may hide a descent.
    Stalled,
    /// A setting or an input was refused, or an evaluation failed: see [`Report::error`].
    Error,
    /// The gradient is zero, but the point is or may be a saddle, and no way down was found.
    Saddle,
    /// Converged: the validation loss has stopped falling, and the model is the one at which it was least.
    EarlyStopping,
    /// No point nearby meets the constraints, and the model is the one that violates them least.
    Infeasible,
}

impl Stop {
    /// Whether a minimum, or a goal that the user set, was reached.
    pub fn converged(self) -> bool {
        matches!(
            self,
            Self::GradientTolerance
                | Self::ChangeTolerance
                | Self::TargetLoss
                | Self::PrecisionLimit
                | Self::EarlyStopping
        )
    }

    /// Whether something is wrong, so that calling again would not help.
    pub fn failed(self) -> bool {
        !self.converged()
            && !matches!(
                self,
                Self::IterationLimit | Self::EvaluationLimit | Self::TimeLimit | Self::Interrupted
            )
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::GradientTolerance => "the gradient is zero, or within tolerance_grad",
            Self::ChangeTolerance => "the last iteration changed less than tolerance_change",
            Self::TargetLoss => "the loss reached target_loss",
            Self::PrecisionLimit => "precision limit: this float type cannot locate the minimum more closely",
            Self::IterationLimit => "the iteration budget ran out: call again to go on, or raise it",
            Self::EvaluationLimit => "the evaluation budget ran out: call again to go on, or raise it",
            Self::TimeLimit => "the time budget ran out: call again to go on, or raise it",
            Self::Interrupted => "a callback asked to stop: call again to go on",
            Self::NotFinite => "the loss, its gradient or a parameter is not finite at the start: start inside the domain of the loss, and check the data for NaN",
            Self::NoGradients => "no gradients: no trainable parameter has one; check that the model is on an autodiff device and not frozen, and that the closure returns its gradients",
            Self::GradientMismatch => "the loss does not fall along −gradient: check that the closure returns the gradient of the loss that it reports, with no term cut from the autodiff graph (check_gradient names the parameter)",
            Self::NoisyLoss => "the loss is noisy: the same parameters gave different values; turn off dropout and use the same data in every call, or use a stochastic optimizer such as Adam",
            Self::Unbounded => "the loss seems to have no minimum: it falls as the parameters grow without limit; check its sign, or add a penalty or bounds",
            Self::NotSmooth => "the loss has a kink at the best point, which may or may not be the minimum: smooth any abs, max or ReLU to go further",
            Self::DomainEdge => "the loss or its gradient is not finite just downhill of the best point: add bounds that keep the parameters in its domain",
            Self::Stalled => "no step lowers the loss, yet the gradient says that it should: try f64, rescale the parameters, or start elsewhere",
            Self::Saddle => "the gradient is zero, but this may be a saddle point, as in a deep network of zeros, and no way down was found: start from random weights",
            Self::EarlyStopping => "the validation loss stopped falling, and this is the model at which it was least",
            Self::Infeasible => "no point nearby meets the constraints: loosen them or the bounds, or start elsewhere",
            Self::Error => "an error ended the run",
        })
    }
}

/// The outcome of one `step` or `minimize`. It describes the model that the call returned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    version: Version<1>,
    /// Why the call ended.
    pub stop: Stop,
    /// With [`Stop::Error`], the error's message.
    pub error: Option<String>,
    /// What was seen, at which parameter, and the remedy, where more is known than `stop` says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// The loss; NaN if it was never computed.
    #[serde(deserialize_with = "nan_if_null")]
    pub loss: f64,
    /// The largest element of the gradient in magnitude, leaving out variables held by a bound.
    #[serde(deserialize_with = "nan_if_null")]
    pub gradient_norm: f64,
    /// Steps taken in this call.
    pub iterations: usize,
    /// Calls of the closure that gives the loss and its gradient.
    pub evaluations: usize,
    /// Calls of the loss-only closure.
    pub loss_evaluations: usize,
    /// Restarts in this call, by cause.
    pub restarts: Restarts,
    /// Of the iterations, those that the default method took after another method had stalled.
    pub rescue_iterations: usize,
    /// The parameters that sit on a bound.
    pub active_bounds: Vec<ActiveBound>,
    /// Of the model that [`minimize_validated`](crate::ConjugateGradient::minimize_validated) returned.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub validation: Option<Validation>,
    /// The largest violation of a [constraint](crate::Constrained).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub violation: Option<Violation>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) multipliers: Vec<Multipliers>,
}

/// How far one element of a constraint is from being met.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// The constraint's name.
    pub name: String,
    /// The element's row-major index.
    pub element: usize,
    /// `|h|` or `max(g, 0)`, in the constraint's own units.
    pub value: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Multipliers {
    pub name: String,
    pub values: Vec<f64>,
}

/// Where the validation loss was least.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Validation {
    /// The validation loss.
    pub loss: f64,
    /// The steps of this call that led to it.
    pub iteration: usize,
}

/// Elements of one parameter that sit on a bound.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ActiveBound {
    /// The parameter's path in the module, such as `layer.weight`.
    pub name: String,
    /// Row-major indices of the elements on their lower bound.
    pub lower: Vec<usize>,
    /// Row-major indices of the elements on their upper bound.
    pub upper: Vec<usize>,
}

impl Report {
    pub(crate) fn new(stop: Stop) -> Self {
        Self {
            version: Version,
            stop,
            error: None,
            detail: None,
            loss: f64::NAN,
            gradient_norm: f64::NAN,
            iterations: 0,
            evaluations: 0,
            loss_evaluations: 0,
            restarts: Restarts::default(),
            rescue_iterations: 0,
            active_bounds: Vec::new(),
            validation: None,
            violation: None,
            multipliers: Vec::new(),
        }
    }

    pub(crate) fn of_stop(stop: Stop, detail: &str) -> Self {
        Self { detail: Some(detail.to_owned()), ..Self::new(stop) }
    }

    pub(crate) fn of_error(error: impl fmt::Display) -> Self {
        Self { error: Some(error.to_string()), ..Self::new(Stop::Error) }
    }

    /// Whether a minimum, or a goal that the user set, was reached.
    pub fn converged(&self) -> bool {
        self.stop.converged()
    }

    /// The Lagrange multipliers of the constraint `name`, in row-major order: the λ or μ of `f + λᵀh + μᵀg`, in the units
    /// of the loss over those of the constraint. They are only estimates unless the run has converged.
    pub fn multipliers(&self, name: &str) -> Option<&[f64]> {
        self.multipliers.iter().find(|it| it.name == name).map(|it| &*it.values)
    }

    /// The cause of the stop and what to try.
    pub(crate) fn cause(&self) -> String {
        self.error.clone().or_else(|| self.detail.clone()).unwrap_or_else(|| self.stop.to_string())
    }

    /// [`Self::cause`], after a word on whether the run converged.
    pub(crate) fn verdict(&self) -> String {
        format!("{}: {}", if self.converged() { "converged" } else { "stopped" }, self.cause())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.verdict())?;
        writeln!(f, "  loss           {:.9e}", self.loss)?;
        writeln!(f, "  gradient norm  {:.3e}", self.gradient_norm)?;
        write!(f, "  iterations     {}", self.iterations)?;
        if self.rescue_iterations > 0 {
            write!(f, " ({} by the default method, after a stall)", self.rescue_iterations)?;
        }
        write!(f, "\n  evaluations    {}", self.evaluations)?;
        if self.loss_evaluations > 0 {
            write!(f, " (and {} of the loss alone)", self.loss_evaluations)?;
        }
        write!(f, "\n  restarts       {}", self.restarts.total())?;
        let causes: Vec<String> = self
            .restarts
            .by_cause()
            .iter()
            .filter(|(_, count)| *count > 0)
            .map(|(cause, count)| format!("{cause} {count}"))
            .collect();
        if !causes.is_empty() {
            write!(f, " ({})", causes.join(", "))?;
        }
        if let Some(Validation { loss, iteration }) = self.validation {
            write!(f, "\n  validation     {loss:.9e}, after iteration {iteration}")?;
        }
        if let Some(Violation { name, element, value }) = &self.violation {
            write!(f, "\n  violation      {value:.3e}")?;
            if *value > 0.0 {
                write!(f, ", at {name:?}[{element}]")?;
            }
        }
        for Multipliers { name, values } in &self.multipliers {
            write!(f, "\n  multipliers    {name:?}: ")?;
            match values.len() {
                0..=4 => {
                    let each: Vec<String> = values.iter().map(|it| format!("{it:.6e}")).collect();
                    f.write_str(&each.join(", "))?;
                }
                len => write!(
                    f,
                    "{} of {len} are not 0",
                    values.iter().filter(|it| **it != 0.0).count()
                )?,
            }
        }
        for bound in &self.active_bounds {
            for (side, elements) in [("lower", &bound.lower), ("upper", &bound.upper)] {
                match elements.len() {
                    0 => {}
                    1..=8 => write!(f, "\n  {side} bound    {}{elements:?}", bound.name)?,
                    count => write!(f, "\n  {side} bound    {count} elements of {}", bound.name)?,
                }
            }
        }
        Ok(())
    }
}

/// The state of a run after one iteration.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// Iterations since the optimizer's fresh start, over all calls.
    pub iteration: usize,
    /// Evaluations of the gradient since then.
    pub evaluations: usize,
    /// The loss.
    pub loss: f64,
    /// The largest element of the gradient in magnitude.
    pub gradient_norm: f64,
    /// Seconds since this call began.
    pub seconds: f64,
    /// The largest violation of a [constraint](crate::Constrained).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub violation: Option<f64>,
}
