//! When a fit has to return the best that it has.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::FitConfig;

#[derive(Clone, Default)]
pub(super) struct Deadline {
    pub at: Option<Instant>,
    interrupt: Option<Arc<AtomicBool>>,
}

impl Deadline {
    /// The time begins to run here.
    pub fn new(config: &FitConfig) -> Self {
        Self::since(config, Instant::now())
    }

    pub fn since(config: &FitConfig, began: Instant) -> Self {
        let at = config.time_budget.and_then(|budget| began.checked_add(budget));
        Self { at, interrupt: config.interrupt.clone() }
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    pub fn has_passed(&self) -> bool {
        self.is_interrupted() || self.at.is_some_and(|at| Instant::now() >= at)
    }
}
