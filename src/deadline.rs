//! When a fit has to return the best that it has, and how far it has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Work that takes less is finished even after the deadline.
const GRACE: Duration = Duration::from_millis(500);

pub(crate) const OUT_OF_TIME: &str = "the time ran out, or the fit was interrupted";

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

#[derive(Clone, Debug, Default)]
pub(crate) struct Deadline {
    pub at: Option<Instant>,
    pub interrupt: Option<Arc<AtomicBool>>,
    pub progress: Option<Arc<FitProgress>>,
    /// A loss is shown only if it is of this many values.
    pub values: usize,
    /// The microseconds of the longest evaluation that came to its end.
    pub longest: Arc<AtomicU64>,
}

/// Times one evaluation of a model.
pub(crate) struct Stopwatch<'a> {
    deadline: &'a Deadline,
    began: Instant,
}

impl Stopwatch<'_> {
    /// The best fit so far still has to be evaluated after the deadline, so only an evaluation that takes
    /// much longer than any other is given up.
    pub fn is_cut_off(&self) -> bool {
        let allowed =
            || GRACE + 2 * Duration::from_micros(self.deadline.longest.load(Ordering::Relaxed));
        self.deadline.has_passed() && self.began.elapsed() > allowed()
    }

    pub fn finish(self) {
        let time = self.began.elapsed();
        if 10 * time > GRACE && !self.is_cut_off() {
            self.deadline.longest.fetch_max(time.as_micros() as u64, Ordering::Relaxed);
        }
    }
}

impl Deadline {
    pub fn stopwatch(&self) -> Stopwatch<'_> {
        Stopwatch { deadline: self, began: Instant::now() }
    }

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
