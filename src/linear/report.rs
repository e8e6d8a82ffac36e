//! The outcome of a linear solve.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::stored::{Version, nan_if_null};

/// Why a linear solve stopped. Its `Display` gives the cause and what to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LinearStop {
    /// The true residual is within the tolerance.
    Converged,
    /// `max_iter` ran out.
    IterationLimit,
    /// The true residual has stopped falling, above the tolerance.
    PrecisionLimit,
    /// `vᵀA v ≤ 0` for some direction.
    NotPositiveDefinite,
    /// `rᵀP r ≤ 0` for some residual.
    PreconditionerNotPositiveDefinite,
    /// The operator or the preconditioner gave a NaN or an infinity, or the solution overflows.
    NotFinite,
}

impl fmt::Display for LinearStop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Converged => "converged: the residual is within the tolerance",
            Self::IterationLimit => "stopped: max_iter ran out; raise it, add a preconditioner, and check that the operator is symmetric",
            Self::PrecisionLimit => "stopped: rounding keeps the residual above the tolerance; use f64, or a larger tolerance",
            Self::NotPositiveDefinite => "stopped: the operator is not positive definite; check its sign, or add a multiple of the identity",
            Self::PreconditionerNotPositiveDefinite => "stopped: the preconditioner is not positive definite",
            Self::NotFinite => "stopped: a product is not finite; check the operator and the preconditioner for NaN or overflow",
        })
    }
}

/// What a linear solve did.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinearReport {
    pub(super) version: Version<1>,
    /// Why it stopped.
    pub stop: LinearStop,
    /// `‖b − A x‖ / ‖b‖`, computed afresh from the solution returned; 0 if `b` is zero.
    #[serde(deserialize_with = "nan_if_null")]
    pub relative_residual: f64,
    /// Steps taken.
    pub iterations: usize,
    /// Calls of the operator.
    pub products: usize,
}

impl LinearReport {
    /// Whether the true residual is within the tolerance.
    pub fn converged(&self) -> bool {
        self.stop == LinearStop::Converged
    }
}

impl fmt::Display for LinearReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}\n  relative residual  {:.3e}\n  iterations         {}\n  products           {}",
            self.stop, self.relative_residual, self.iterations, self.products
        )
    }
}
