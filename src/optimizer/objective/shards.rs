//! The full-batch objective, summed over shards of the data on several devices or machines.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::tensor::{Device, Tensor};

use super::Objective;
use super::mean::{Part, WeightedMean, differentiate};
use crate::error::Error;
use crate::failure_note;
use crate::optimizer::flatten::buffers::{BufferValues, Buffers, fork};
use crate::optimizer::flatten::parameters::copy_to;

/// A shard's part, and what its loss had to say of itself.
type Reply = Result<(Part, Option<String>), Error>;

struct Worker<M> {
    models: Sender<M>,
    replies: Receiver<Reply>,
}

/// The mean loss over shards of the data, each on its own device, which may be a remote one.
///
/// The shards are evaluated at the same time, each on a thread of its own, and summed in the order
/// given, so one search decides for all and a run on CPUs repeats bit for bit. Keep the model on a
/// local device: then a shard that fails or falls silent ends the run with an error and the best model
/// so far.
pub struct Sharded<M> {
    workers: Vec<Worker<M>>,
    timeout: Duration,
    /// A shard that failed may still answer later, out of turn, so none is asked again.
    failure: Option<Error>,
}

impl<M: Module + 'static> Sharded<M> {
    /// Each shard is a device and the data on it. `loss(&model, &data)` gets the model on that
    /// device, and returns the shard's **mean** loss and its number of rows.
    ///
    /// # Errors
    /// If there is no shard, or a thread cannot be started.
    pub fn new<S: Send + 'static>(
        shards: impl IntoIterator<Item = (Device, S)>,
        loss: impl Fn(&M, &S) -> (Tensor<1>, usize) + Clone + Send + 'static,
    ) -> Result<Self, Error> {
        let start = |(index, (device, data)): (usize, (Device, S))| {
            let ((models, requests), (answers, replies), loss) =
                (channel::<M>(), channel(), loss.clone());
            let serve = move || {
                for model in requests {
                    let _ = answers.send(evaluate_on(&device, model, |model| loss(model, &data)));
                }
            };
            match std::thread::Builder::new().name(format!("shard {index}")).spawn(serve) {
                Ok(_) => Ok(Worker { models, replies }),
                Err(fault) => Err(Error::Evaluation(format!(
                    "the thread of shard {index} could not be started: {fault}"
                ))),
            }
        };
        let workers: Vec<_> =
            shards.into_iter().enumerate().map(start).collect::<Result<_, _>>()?;
        refuse_unless!(!workers.is_empty(), "there are no shards");
        Ok(Self { workers, timeout: Duration::from_secs(60), failure: None })
    }

    /// How long one evaluation may take before a shard counts as dead; a minute by default.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    fn gather(&self, model: &M) -> Result<(f64, GradientsParams), Error> {
        let (began, mut mean) = (Instant::now(), WeightedMean::new(model));
        for worker in &self.workers {
            // A worker that has died shows below, as a closed channel.
            let _ = worker.models.send(mean.copy(model));
        }
        for (index, worker) in self.workers.iter().enumerate() {
            let fault = match worker
                .replies
                .recv_timeout(self.timeout.saturating_sub(began.elapsed()))
            {
                Ok(Ok((part, cause))) => {
                    failure_note::set(cause);
                    mean.add(model, part);
                    continue;
                }
                Ok(Err(error)) => format!("failed: {error}"),
                Err(RecvTimeoutError::Timeout) => format!(
                    "did not answer within {:?}: check its device or server, or raise the timeout",
                    self.timeout
                ),
                Err(RecvTimeoutError::Disconnected) => {
                    "failed: its device or server is gone, or its loss panicked".to_owned()
                }
            };
            return Err(Error::Evaluation(format!("shard {index} {fault}")));
        }
        mean.finish(model)
    }
}

impl<M: Module + 'static> Objective<M> for Sharded<M> {
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        self.gather(&model).inspect_err(|failure| self.failure = Some(failure.clone()))
    }
}

/// Runs on the shard's thread, with a `model` whose buffers are its own. Gradients and buffers come
/// back on the model's device, so that the caller never touches a device that may have died.
fn evaluate_on<M: Module>(
    device: &Device,
    model: M,
    loss: impl Fn(&M) -> (Tensor<1>, usize),
) -> Reply {
    let buffers = Buffers::of(&model);
    let read = |model: &M| {
        buffers.iter().flat_map(|buffers| buffers.read(model)).collect::<BufferValues>()
    };
    let copy = copy_to(fork(buffers.as_ref(), &model), device);
    let (loss, rows) = loss(&copy);
    let (loss, gradients) = differentiate(&copy, loss)?;
    let mut fetcher = Fetcher { remote: gradients, local: GradientsParams::new(), outcome: Ok(()) };
    model.visit(&mut fetcher);
    fetcher.outcome?;
    let buffers =
        read(&copy).into_iter().zip(read(&model)).map(|(remote, local)| fetch(remote, &local));
    let part =
        Part { loss, gradients: fetcher.local, buffers: buffers.collect::<Result<_, _>>()?, rows };
    Ok((part, failure_note::take()))
}

/// `remote`, without autodiff on the device of `like`.
fn fetch<const D: usize>(remote: Tensor<D>, like: &Tensor<D>) -> Result<Tensor<D>, Error> {
    let data = remote.try_into_data().map_err(|fault| {
        Error::Evaluation(format!("a result could not be read from its device: {fault}"))
    })?;
    Ok(Tensor::from_data(data, (&like.device().without_autodiff(), like.dtype())))
}

struct Fetcher {
    remote: GradientsParams,
    local: GradientsParams,
    outcome: Result<(), Error>,
}

impl ModuleVisitor for Fetcher {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        match self.remote.remove::<D>(param.id).map(|gradient| fetch(gradient, param)) {
            Some(Ok(gradient)) => self.local.register(param.id, gradient),
            Some(Err(error)) => self.outcome = Err(error),
            None => {}
        }
    }
}
