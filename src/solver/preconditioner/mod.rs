//! Preconditioners: the matrix `P` of Powell's (1977) equations 3.9 to 3.12, which estimates the
//! inverse Hessian.

mod broyden;
mod initial;
mod kronecker;
mod lbfgs;
mod user;

use super::vector::{Slot, Vectors};
use crate::error::Error;
pub(crate) use broyden::{Broyden, BroydenForm, Secant};
pub(crate) use kronecker::FactorPlan;
pub use kronecker::Factors;
pub(crate) use lbfgs::{InitialDiagonal, Lbfgs, LineSearchFeedback};
pub use user::Preconditioner;
pub(crate) use user::UserPreconditioner;

/// Where a preconditioner is applied.
#[derive(Clone, Copy)]
pub(crate) struct Location {
    pub point: Slot,
    /// Zero where a bound holds the variable.
    pub gradient: Slot,
    /// With bounds: 1 for each free variable, 0 for each held one.
    pub free: Option<Slot>,
}

/// What a preconditioner knows about the length of `−P g`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StepKind {
    Unscaled,
    /// It leads to the minimum of a local model.
    Newton,
    /// It leads to the edge of the region where that model is trusted.
    TrustRegion,
    /// It is no more than rounding: the point is the minimum.
    Negligible,
}

/// A preconditioner that the problem supplies.
pub(crate) trait Precondition {
    /// Sets `out = P g`.
    fn apply(
        &mut self,
        vectors: &mut Vectors,
        location: Location,
        out: Slot,
    ) -> Result<StepKind, Error>;
}
