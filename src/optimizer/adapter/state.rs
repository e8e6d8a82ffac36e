//! The per-tensor state of the `Optimizer` impl, and its record.
//!
//! Every tensor stores the scalars `version` (1) and `index`. The first of a round also carries the
//! optimizer's checkpoint, and the copy of the model as the tensors `model.{position}`, with a
//! scalar `left_out.{position}` for each that is held fixed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use burn::optim::{RecordState, StateSink, StateSource};
use burn::store::RecordError;
use burn::tensor::{Device, TensorData};
use burn_pack::Scalar;

use crate::optimizer::checkpoint;
use crate::optimizer::conjugate_gradient::SolverWithShapes;

const VERSION: usize = 1;

/// All that the rounds must remember.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub work: Option<SolverWithShapes>,
    pub model: Vec<TensorData>,
    /// Positions of the tensors that are held fixed.
    pub left_out: Vec<usize>,
}

pub(super) trait SnapshotSource: Send {
    fn snapshot(&self) -> Snapshot;
}

#[derive(Clone)]
enum Payload {
    None,
    /// Read only when a record is made.
    Live(Arc<Mutex<dyn SnapshotSource>>),
    Loaded(Arc<Result<Snapshot, String>>),
}

/// What [`ClosureOptimizer`](crate::ClosureOptimizer) leaves with each tensor.
#[derive(Clone)]
pub struct ClosureState {
    /// Which of the model's tensors this is.
    pub(super) index: usize,
    payload: Payload,
    /// Shows whether this is the newest state handed out for the tensor. Records leave it out.
    pub(super) token: Option<Arc<()>>,
}

impl ClosureState {
    pub(super) fn new(
        index: usize,
        source: Option<Arc<Mutex<dyn SnapshotSource>>>,
        token: Option<Arc<()>>,
    ) -> Self {
        Self { index, payload: source.map_or(Payload::None, Payload::Live), token }
    }

    /// What a record brought, or why it could not be read.
    pub(super) fn into_loaded(self) -> Option<Result<Snapshot, String>> {
        match self.payload {
            Payload::Loaded(snapshot) => Some(Arc::unwrap_or_clone(snapshot)),
            Payload::None | Payload::Live(_) => None,
        }
    }
}

impl RecordState for ClosureState {
    fn state_flatten(&self, prefix: &str, out: &mut StateSink) {
        out.push_scalar(prefix, "version", Scalar::from(VERSION));
        out.push_scalar(prefix, "index", Scalar::from(self.index));
        let snapshot = match &self.payload {
            Payload::None => None,
            Payload::Live(source) => Some(lock(source).snapshot()),
            Payload::Loaded(snapshot) => (**snapshot).clone().ok(),
        };
        if let Some(Snapshot { work, model, left_out }) = snapshot {
            for position in left_out {
                out.push_scalar(prefix, &format!("left_out.{position}"), Scalar::from(true));
            }
            let model = model
                .into_iter()
                .enumerate()
                .map(|(position, data)| (format!("model.{position}"), data));
            for (name, data) in checkpoint::encode(work.as_ref()).into_iter().chain(model) {
                out.push_tensor(prefix, &name, data);
            }
        }
    }

    fn state_unflatten(prefix: &str, source: &mut StateSource, _: &Device) -> Option<Self> {
        let mut number =
            |name| source.take_scalar(prefix, name).and_then(|scalar| usize::try_from(scalar).ok());
        let (Some(VERSION), Some(index)) = (number("version"), number("index")) else {
            // Returning none would drop the record without a word.
            let fault =
                "the record was saved by another optimizer, or by a later release of burn-ncg"
                    .to_owned();
            return Some(Self {
                index: usize::MAX,
                payload: Payload::Loaded(Arc::new(Err(fault))),
                token: None,
            });
        };
        let model: Vec<TensorData> = (0..)
            .map_while(|position| source.take_tensor(prefix, &format!("model.{position}")))
            .collect();
        if model.is_empty() {
            return Some(Self::new(index, None, None));
        }
        let left_out = (0..model.len())
            .filter(|position| {
                source.take_scalar(prefix, &format!("left_out.{position}")).is_some()
            })
            .collect();
        let snapshot = checkpoint::decode(|name| source.take_tensor(prefix, name))
            .map(|work| Snapshot { work, model, left_out });
        Some(Self {
            index,
            token: None,
            payload: Payload::Loaded(Arc::new(
                snapshot.map_err(|error: RecordError| error.to_string()),
            )),
        })
    }
}

/// A panic in the objective leaves the copy of the model whole, so a poisoned lock is usable.
pub(super) fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
