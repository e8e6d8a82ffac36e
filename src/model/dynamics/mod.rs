//! Differential equations in a model: the states, and their derivatives by the parameters, at the
//! times of the observations.

#[cfg(feature = "dynamics")]
mod breaks;
#[cfg(feature = "dynamics")]
mod integrate;
#[cfg_attr(not(feature = "dynamics"), path = "absent.rs")]
mod schedule;
#[cfg(feature = "dynamics")]
mod tape;

pub(super) use schedule::{Schedule, Trajectories};

/// The relative tolerance of a solve whose result is reported, and of one that only looks for starts.
pub(crate) const FINE: f64 = 1e-8;
pub(crate) const COARSE: f64 = 1e-5;
