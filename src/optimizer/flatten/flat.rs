//! A module as a function of a plain list of numbers, for work on few parameters.

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::Tensor;

use super::buffers::{Buffers, fork};
use super::layout::Layout;
use crate::error::Error;
use crate::solver::vector::{Slot, Vectors};

/// The elements of a `tensor`, in row-major order.
pub(crate) fn numbers<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f64>, Error> {
    tensor.without_autodiff().try_into_vec_as().map_err(|fault| {
        Error::Evaluation(format!("a tensor could not be read from its device: {fault}"))
    })
}

pub(crate) struct FlatModule<M> {
    module: M,
    buffers: Option<Buffers>,
    pub layout: Layout,
    vectors: Vectors,
    slot: Slot,
}

impl<M: Module> FlatModule<M> {
    pub fn new(module: M) -> Result<Self, Error> {
        let mut layout = Layout::of(&module)?;
        refuse_unless!(layout.len() != 0, "the model has no trainable parameter");
        layout.segments.iter_mut().for_each(|segment| segment.is_used = true);
        let mut vectors = Vectors::new(layout.len(), layout.dtype(), None);
        let slot = vectors.take();
        Ok(Self { buffers: Buffers::of(&module), module, layout, vectors, slot })
    }

    pub fn has_buffers(&self) -> bool {
        self.buffers.is_some()
    }

    /// The trainable parameters of the module, or of another like it.
    pub fn numbers(&mut self, other: Option<&M>) -> Vec<f64> {
        self.layout.read(other.unwrap_or(&self.module), &mut self.vectors, self.slot);
        self.vectors.read_all(self.slot)
    }

    /// The module at `point`. Unless `tracked`, using it builds no graph.
    pub fn at(&mut self, point: &[f64], tracked: bool) -> M {
        self.vectors.write_all(self.slot, point.to_vec());
        self.layout.write(
            fork(self.buffers.as_ref(), &self.module),
            &mut self.vectors,
            self.slot,
            tracked,
        )
    }

    pub fn flatten(&mut self, gradients: GradientsParams) -> Result<Vec<f64>, Error> {
        self.layout.read_gradients(&self.module, gradients, &mut self.vectors, self.slot)?;
        Ok(self.vectors.read_all(self.slot))
    }
}
