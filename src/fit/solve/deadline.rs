//! When a fit has to return the best that it has, and how far it has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

/// What another thread can see of the fits that share it.
#[derive(Debug)]
pub(crate) struct FitProgress {
    pub evaluations: AtomicU64,
    /// The bits of the least loss so far. Those of numbers above 0 are in their order.
    pub least_loss: AtomicU64,
}

impl Default for FitProgress {
    fn default() -> Self {
        Self { evaluations: 0.into(), least_loss: f64::INFINITY.to_bits().into() }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Deadline {
    pub at: Option<Instant>,
    pub interrupt: Option<Arc<AtomicBool>>,
    pub progress: Option<Arc<FitProgress>>,
    /// A loss is shown only if it is of this many values.
    pub values: usize,
}

impl Deadline {
    pub fn showing_loss_of(self, values: usize) -> Self {
        Self { values, ..self }
    }

    /// Counts an evaluation, which gave this `loss` for so many `values`.
    pub fn record(&self, loss: f64, values: usize) {
        if let Some(progress) = &self.progress {
            progress.evaluations.fetch_add(1, Ordering::Relaxed);
            if values == self.values && loss >= 0.0 {
                progress.least_loss.fetch_min(loss.to_bits(), Ordering::Relaxed);
            }
        }
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed))
    }

    pub fn has_passed(&self) -> bool {
        self.is_interrupted() || self.at.is_some_and(|at| Instant::now() >= at)
    }
}
