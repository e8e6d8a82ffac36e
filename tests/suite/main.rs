//! Every integration test, in one binary: each further one would link Burn again.
// Burn has deprecated ndarray, which is still supported here.
#![allow(deprecated)]

#[path = "../../examples/papers/figures.rs"]
mod figures;
#[cfg(feature = "cli")]
#[path = "../../benches/bench/nist.rs"]
mod nist;
#[path = "../../examples/support/mod.rs"]
mod support;

mod bounds;
mod checkpoints;
#[cfg(feature = "cli")]
mod command;
mod common;
mod config;
mod examples;
mod factors;
mod families;
#[cfg(feature = "fit")]
mod fit;
mod full_batch;
mod linear;
mod memory;
mod methods;
mod modules;
mod ode;
mod optimizer_trait;
mod papers;
mod solver;
mod statistics;
mod tools;
mod verdicts;
