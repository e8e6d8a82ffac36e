//! The sum over parts of the data, which chunks and shards share.

use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::tensor::Tensor;

use crate::error::Error;
use crate::optimizer::flatten::buffers::{BufferValues, Buffers, fork};

/// What one part of the data gave: its mean loss and gradients, and the buffers that it left.
pub(super) struct Part {
    pub loss: f64,
    pub gradients: GradientsParams,
    pub buffers: BufferValues,
    pub rows: usize,
}

/// The mean over the parts, weighted by rows and summed in the order given. Each part starts from
/// the same running statistics, so together they make one update.
pub(super) struct WeightedMean {
    loss: f64,
    gradients: GradientsParams,
    rows: usize,
    pub buffers: Option<Buffers>,
    /// Each buffer as it was, and the sum of its changes: one that no part changes keeps its bits.
    updates: Vec<(Tensor<1>, Tensor<1>)>,
}

impl WeightedMean {
    pub fn new<M: Module>(model: &M) -> Self {
        let buffers = Buffers::of(model);
        let contents = buffers.iter().flat_map(|buffers| buffers.read(model));
        let updates = contents.map(|start| (start.clone(), start.zeros_like())).collect();
        Self { loss: 0.0, gradients: GradientsParams::new(), rows: 0, buffers, updates }
    }

    /// The model for one part.
    pub fn copy<M: Module>(&self, model: &M) -> M {
        fork(self.buffers.as_ref(), model)
    }

    pub fn add<M: Module>(&mut self, model: &M, Part { loss, gradients, buffers, rows }: Part) {
        struct Adder<'a>(&'a mut GradientsParams, GradientsParams, f64);
        impl ModuleVisitor for Adder<'_> {
            fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
                if let Some(part) = self.1.remove::<D>(param.id) {
                    let part = part.to_device(&param.device().without_autodiff()) * self.2;
                    let sum =
                        self.0.remove::<D>(param.id).into_iter().fold(part, |part, sum| sum + part);
                    self.0.register(param.id, sum);
                }
            }
        }
        if rows > 0 {
            self.loss += loss * rows as f64;
            self.rows += rows;
            model.visit(&mut Adder(&mut self.gradients, gradients, rows as f64));
            for ((start, sum), end) in self.updates.iter_mut().zip(buffers) {
                *sum = sum.clone() + (end - start.clone()) * rows as f64;
            }
        }
    }

    pub fn finish<M: Module>(self, model: &M) -> Result<(f64, GradientsParams), Error> {
        struct Divider(GradientsParams, GradientsParams, f64);
        impl ModuleVisitor for Divider {
            fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
                if let Some(sum) = self.0.remove::<D>(param.id) {
                    self.1.register(param.id, sum / self.2);
                }
            }
        }
        if self.rows == 0 {
            return Err(Error::Evaluation("the data has no rows".into()));
        }
        if let Some(buffers) = &self.buffers {
            let updated = |(start, sum): (Tensor<1>, Tensor<1>)| start + sum / self.rows as f64;
            buffers.write(model, &self.updates.into_iter().map(updated).collect::<BufferValues>());
        }
        let mut divider = Divider(self.gradients, GradientsParams::new(), self.rows as f64);
        model.visit(&mut divider);
        Ok((self.loss / self.rows as f64, divider.1))
    }
}

/// The value of a loss and its gradients.
pub(super) fn differentiate<M: Module>(
    model: &M,
    loss: Tensor<1>,
) -> Result<(f64, GradientsParams), Error> {
    refuse_unless!(
        loss.dims() == [1],
        "the loss must be one number, the mean over the rows, but has {} elements",
        loss.dims()[0]
    );
    let gradients = if loss.is_tracked() {
        GradientsParams::from_grads(loss.backward(), model)
    } else {
        GradientsParams::new()
    };
    let value = loss.try_into_scalar().map_err(|fault| {
        Error::Evaluation(format!("the loss could not be read from its device: {fault}"))
    })?;
    Ok((value, gradients))
}
