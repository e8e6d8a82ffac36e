//! Every integration test, in one binary: each further one would link Burn again.
// Burn has deprecated ndarray, which is still supported here.
#![allow(deprecated)]

#[path = "../../examples/papers/figures.rs"]
mod figures;
#[path = "../../examples/support/mod.rs"]
mod support;

mod bounds;
mod checkpoints;
mod common;
mod config;
mod linear;
mod methods;
mod modules;
mod optimizer_trait;
mod papers;
mod solver;
