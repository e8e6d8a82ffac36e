//! Every integration test, in one binary: each further one would link Burn again.
// Burn has deprecated ndarray, which is still supported here.
#![allow(deprecated)]

#[cfg(feature = "fit")]
#[path = "../../benches/bench/coverage.rs"]
mod coverage;
#[cfg(feature = "fit")]
#[path = "../../benches/bench/everyday.rs"]
mod everyday;
#[path = "../../examples/papers/figures.rs"]
mod figures;
#[cfg(feature = "fit")]
#[allow(dead_code)]
#[path = "../../benches/networks/inverse.rs"]
mod inverse;
#[allow(dead_code)]
#[path = "../../benches/bench/many/likelihoods.rs"]
mod likelihoods;
#[cfg(feature = "fit")]
#[allow(dead_code)]
#[path = "../../benches/bench/nist.rs"]
mod nist;
#[path = "../../examples/support/mod.rs"]
mod support;

mod batches;
mod bounds;
mod checkpoints;
#[cfg(feature = "cli")]
mod combinations;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "cli")]
mod command_models;
#[cfg(feature = "cli")]
mod command_reports;
#[cfg(feature = "cli")]
mod command_results;
#[cfg(feature = "cli")]
mod command_tables;
mod common;
mod config;
mod constraints;
mod early_stopping;
mod endings;
#[cfg(feature = "dynamics")]
mod equations;
mod examples;
#[cfg(feature = "dynamics")]
mod experiments;
mod factors;
mod families;
#[cfg(feature = "fit")]
mod fit;
mod full_batch;
#[cfg(feature = "fit")]
mod groups;
#[cfg(feature = "cli")]
mod invariance;
mod jets;
#[cfg(feature = "fit")]
mod likelihood;
mod linear;
mod long_runs;
mod memory;
mod methods;
#[cfg(feature = "fit")]
mod model_fits;
#[cfg(feature = "fit")]
mod models;
mod modules;
#[cfg(feature = "fit")]
mod networks;
#[cfg(feature = "fit")]
mod noise;
mod ode;
mod optimizer_trait;
mod papers;
mod saddles;
mod solver;
mod statistics;
#[cfg(all(feature = "table", feature = "plot"))]
mod tables;
mod tools;
mod verdicts;
