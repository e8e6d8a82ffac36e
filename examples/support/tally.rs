//! Counts what an optimizer asks of a device between two calls of the closure.
//!
//! Burn reports the operations and CubeCL the launches; transfers are in burn-ncg's own log. All
//! three are process-wide, so only one count can run at a time.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use burn::optim::GradientsParams;
use burn::tensor::Device;
use burn_fusion::observer::{BlockOperations, FusionObservation, FusionObserver};
use burn_ir::OperationIr;
use cubecl_runtime::launched::LaunchedKernels;
use cubecl_runtime::logging::{LaunchObservation, LaunchObserver};

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Uploads included.
    pub operations: usize,
    pub launches: usize,
    /// Kernels that the run had not launched before.
    pub new_shaders: usize,
    pub read_backs: usize,
    pub bytes_read: usize,
    pub uploads: usize,
    pub bytes_uploaded: usize,
}

static OPEN: Mutex<Option<Tally>> = Mutex::new(None);

fn count(change: impl FnOnce(&mut Tally)) {
    OPEN.lock().expect("counting does not panic").as_mut().map(change);
}

struct Counter;

impl FusionObserver for Counter {
    fn registered(&self, operation: &OperationIr) {
        count(|tally| tally.operations += usize::from(!matches!(operation, OperationIr::Drop(_))));
    }

    fn block_starts(&self, _: BlockOperations<'_>) {}

    fn block_ran(&self) {}
}

impl LaunchObserver for Counter {
    fn launched(&self, _: &'static str) {
        count(|tally| tally.launches += 1);
    }
}

impl log::Log for Counter {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target() == "burn_ncg::vector::transfer"
    }

    fn log(&self, record: &log::Record<'_>) {
        if self.enabled(record.metadata()) {
            let text = record.args().to_string();
            let bytes: usize = text.split(' ').find_map(|word| word.parse().ok()).unwrap_or(0);
            count(|tally| match text.starts_with("read back") {
                true => {
                    (tally.read_backs, tally.bytes_read) =
                        (tally.read_backs + 1, tally.bytes_read + bytes)
                }
                false => {
                    (tally.uploads, tally.bytes_uploaded) =
                        (tally.uploads + 1, tally.bytes_uploaded + bytes)
                }
            });
        }
    }

    fn flush(&self) {}
}

pub type Closure<'a, M> = &'a mut dyn FnMut(M) -> (f64, GradientsParams);

/// Hands `closure` to `run`, and returns a tally for each gap between two of its calls.
pub fn between_calls<M>(
    device: &Device,
    mut closure: impl FnMut(M) -> (f64, GradientsParams),
    run: impl FnOnce(Closure<'_, M>),
) -> Vec<Tally> {
    // A second count finds the logger in place.
    _ = log::set_logger(&Counter);
    log::set_max_level(log::LevelFilter::Trace);
    let _observations =
        (FusionObservation::new(Arc::new(Counter)), LaunchObservation::new(Arc::new(Counter)));
    let swap = |next: Option<Tally>| {
        device.sync().expect("the device works");
        std::mem::replace(&mut *OPEN.lock().expect("counting does not panic"), next)
    };
    let (mut tallies, mut seen, mut kernels) =
        (Vec::new(), HashSet::new(), None::<LaunchedKernels>);
    run(&mut |model| {
        if let Some((tally, kernels)) = swap(None).zip(kernels.take()) {
            let new_shaders = kernels.finish().into_iter().filter(|id| seen.insert(*id)).count();
            tallies.push(Tally { new_shaders, ..tally });
        }
        let outcome = closure(model);
        swap(Some(Tally::default()));
        kernels = Some(LaunchedKernels::new());
        outcome
    });
    swap(None);
    log::set_max_level(log::LevelFilter::Off);
    tallies
}
