//! The experiment behind the readings of differential equations: its runs, each with a start, settings,
//! measured inputs and doses. It is read once, from the whole table, and no choice of readings changes it.
#![cfg_attr(not(feature = "dynamics"), allow(dead_code))]

mod filtered;
pub(crate) mod reader;
mod run;

pub(crate) use run::Experiment;
#[cfg(feature = "dynamics")]
pub(crate) use run::{DoseRow, Knot, Run};
