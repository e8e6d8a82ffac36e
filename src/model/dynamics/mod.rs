//! Differential equations in a model: the states, and their derivatives by the parameters, at the
//! times of the observations.

#[cfg(feature = "dynamics")]
mod breaks;
#[cfg(feature = "dynamics")]
mod describe;
#[cfg(feature = "dynamics")]
mod dips;
#[cfg(feature = "dynamics")]
mod field;
#[cfg(feature = "dynamics")]
mod integrate;
#[cfg(feature = "dynamics")]
mod jumps;
#[cfg(feature = "dynamics")]
mod run;
#[cfg_attr(not(feature = "dynamics"), path = "absent.rs")]
pub(crate) mod schedule;
#[cfg(feature = "dynamics")]
mod steady;
#[cfg(feature = "dynamics")]
mod stops;
pub(crate) mod system;
#[cfg(feature = "dynamics")]
mod tape;

pub(super) use schedule::{Schedule, Trajectories};

/// The relative tolerance of a solve whose result is reported, and of one that only looks for starts.
pub(crate) const FINE: f64 = 1e-8;
pub(crate) const COARSE: f64 = 1e-5;

/// Each refinement of a model makes its tolerances this much tighter.
const REFINEMENT: f64 = 1e-2;

/// A `tolerance` after so many refinements.
pub(crate) fn refined(tolerance: f64, refinement: u8) -> f64 {
    (tolerance * REFINEMENT.powi(refinement.into())).max(1e-13)
}
