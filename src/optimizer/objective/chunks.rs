//! The full-batch objective, summed over chunks of the data.

#[cfg(feature = "train")]
use std::sync::Arc;

#[cfg(feature = "train")]
use burn::data::dataloader::DataLoader;
use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::Tensor;

use super::Objective;
use super::mean::{Part, WeightedMean, differentiate};
use crate::error::Error;

/// The mean loss over data that is too large for one pass. Only one chunk and its graph are in
/// memory at a time.
///
/// `loss(&model, chunk)` returns the chunk's **mean** loss and its number of rows, so a short last
/// chunk is weighted rightly. A penalty added to every chunk's loss counts once.
///
/// Batch normalization works within each chunk, and its running statistics become the mean of theirs.
pub struct Chunked<'a, M> {
    pass: Box<DataPass<'a, M>>,
}

type DataPass<'a, M> = dyn FnMut(&M, &mut WeightedMean) -> Result<(), Error> + Send + 'a;

impl<'a, M: Module> Chunked<'a, M> {
    /// `chunks` is called once for each evaluation, and must yield the same rows each time.
    pub fn new<I: IntoIterator>(
        mut chunks: impl FnMut() -> I + Send + 'a,
        loss: impl FnMut(&M, I::Item) -> (Tensor<1>, usize) + Send + 'a,
    ) -> Self {
        Self::try_new(move || chunks().into_iter().map(Ok::<_, std::convert::Infallible>), loss)
    }

    /// [`Self::new`] for a source that can fail. Its error ends the run with the best model so far.
    pub fn try_new<C, E: std::fmt::Display, I: IntoIterator<Item = Result<C, E>>>(
        mut chunks: impl FnMut() -> I + Send + 'a,
        mut loss: impl FnMut(&M, C) -> (Tensor<1>, usize) + Send + 'a,
    ) -> Self {
        Self { pass: Box::new(move |model, mean| add_chunks(model, chunks(), &mut loss, mean)) }
    }

    /// The chunks are the batches of `loader`, made on the model's device. It should neither shuffle
    /// nor use several workers: another order rounds the sum differently, and a run on a CPU then no longer
    /// repeats bit for bit.
    #[cfg(feature = "train")]
    pub fn from_loader<C: 'a>(
        loader: Arc<dyn DataLoader<C>>,
        mut loss: impl FnMut(&M, C) -> (Tensor<1>, usize) + Send + 'a,
    ) -> Self {
        Self {
            pass: Box::new(move |model, mean| {
                // Batch normalization takes a batch without autodiff for one to be predicted.
                let moved = model.devices().first().map(|device| loader.to_device(device));
                add_chunks(model, moved.as_ref().unwrap_or(&loader).iter(), &mut loss, mean)
            }),
        }
    }
}

fn add_chunks<M: Module, C, E: std::fmt::Display>(
    model: &M,
    chunks: impl IntoIterator<Item = Result<C, E>>,
    loss: &mut impl FnMut(&M, C) -> (Tensor<1>, usize),
    mean: &mut WeightedMean,
) -> Result<(), Error> {
    for (index, chunk) in chunks.into_iter().enumerate() {
        let chunk = chunk.map_err(|fault| {
            Error::Evaluation(format!("chunk {index} could not be read: {fault}"))
        })?;
        let copy = mean.copy(model);
        let (loss, rows) = loss(&copy, chunk);
        let (loss, gradients) = differentiate(&copy, loss)?;
        let buffers = mean.buffers.iter().flat_map(|buffers| buffers.read(&copy)).collect();
        mean.add(model, Part { loss, gradients, buffers, rows });
    }
    Ok(())
}

impl<M: Module> Objective<M> for Chunked<'_, M> {
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        let mut mean = WeightedMean::new(&model);
        (self.pass)(&model, &mut mean)?;
        mean.finish(&model)
    }
}
