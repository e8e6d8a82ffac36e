//! Between a module's tensors and a flat vector.
//!
//! In host memory each tensor is copied by itself. On a device they are joined and cut there, so that
//! one transfer carries them all.

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::optim::GradientsParams;
use burn::tensor::{Device, Shape, Tensor, TensorData};

use super::layout::{Layout, Segment};
use super::parameters::{Ties, in_place_of};
use crate::error::Error;
use crate::solver::vector::device::part;
use crate::solver::vector::{Slot, Vectors};

impl Layout {
    /// Where the tensors are joined, if they are.
    fn joining_device(&self, vectors: &Vectors) -> Option<Device> {
        self.device().filter(|_| self.is_on_device || vectors.device().is_some()).cloned()
    }

    /// Copies the module's parameters into `slot`.
    pub fn read<M: Module>(&self, module: &M, vectors: &mut Vectors, slot: Slot) {
        struct ParameterReader<'a>(&'a Layout, Filler<'a>);
        impl ModuleVisitor for ParameterReader<'_> {
            fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
                if let Some(segment) =
                    self.0.segments.get(self.1.next).filter(|it| it.id == param.id)
                {
                    self.1.push(segment, Some(param.val()));
                }
            }
        }
        let mut reader = ParameterReader(self, Filler::new(self, vectors, slot));
        module.visit(&mut reader);
        reader.1.finish();
    }

    /// Moves `gradients` into `slot`, with zeros for a parameter that has none.
    pub fn read_gradients<M: Module>(
        &mut self,
        module: &M,
        gradients: GradientsParams,
        vectors: &mut Vectors,
        slot: Slot,
    ) -> Result<(), Error> {
        let filler = Filler::new(self, vectors, slot);
        let mut reader = GradientReader { layout: self, gradients, filler, outcome: Ok(()) };
        module.visit(&mut reader);
        reader.outcome.map(|()| reader.filler.finish())
    }

    /// The module at the point in `slot`. Unless `tracked`, using it builds no graph.
    pub fn write<M: Module>(
        &self,
        module: M,
        vectors: &mut Vectors,
        slot: Slot,
        tracked: bool,
    ) -> M {
        let whole = self.joining_device(vectors).map(|device| {
            vectors.extract(slot, 0, Shape::new([1, 1, self.len()]), (&device, vectors.dtype()))
        });
        let ties = Ties::default();
        module.map(&mut ParameterWriter { layout: self, vectors, slot, whole, tracked, ties })
    }
}

/// Fills a vector, segment by segment.
struct Filler<'a> {
    vectors: &'a mut Vectors,
    slot: Slot,
    joining_device: Option<Device>,
    pieces: Vec<Tensor<1>>,
    /// Segments come in the order visited, so any other tensor is frozen or a repeat.
    next: usize,
}

impl<'a> Filler<'a> {
    fn new(layout: &Layout, vectors: &'a mut Vectors, slot: Slot) -> Self {
        Self {
            joining_device: layout.joining_device(vectors),
            vectors,
            slot,
            pieces: Vec::new(),
            next: 0,
        }
    }

    /// None stands for zeros.
    fn push<const D: usize>(&mut self, segment: &Segment, tensor: Option<Tensor<D>>) {
        let (start, count, dtype) =
            (segment.range.start, segment.range.len(), self.vectors.dtype());
        self.next += 1;
        match (&self.joining_device, tensor.map(Tensor::without_autodiff)) {
            (Some(device), Some(tensor)) => {
                self.pieces.push(tensor.reshape([count]).to_device(device).cast(dtype));
            }
            (Some(device), None) => self.pieces.push(Tensor::zeros([count], (device, dtype))),
            (None, Some(tensor)) => self.vectors.insert(self.slot, start, tensor),
            (None, None) => {
                self.vectors.write(self.slot, start, TensorData::full_dtype([count], 0.0, dtype));
            }
        }
    }

    fn finish(mut self) {
        let whole = match self.pieces.len() {
            0 | 1 => self.pieces.pop(),
            _ => Some(Tensor::cat(self.pieces, 0)),
        };
        if let Some(whole) = whole {
            self.vectors.insert(self.slot, 0, whole);
        }
    }
}

struct GradientReader<'a> {
    layout: &'a mut Layout,
    gradients: GradientsParams,
    filler: Filler<'a>,
    outcome: Result<(), Error>,
}

impl ModuleVisitor for GradientReader<'_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let Some(segment) =
            self.layout.segments.get_mut(self.filler.next).filter(|segment| segment.id == param.id)
        else {
            return;
        };
        let mut gradient = self.gradients.remove::<D>(param.id);
        if let Some(wrong) = gradient.take_if(|gradient| gradient.shape() != segment.shape) {
            let (name, found, expected) =
                (&segment.name, wrong.shape().to_vec(), segment.shape.to_vec());
            self.outcome = Err(input_error!(
                "the gradient of `{name}` has shape {found:?}, but the parameter has {expected:?}"
            ));
        }
        segment.is_used |= gradient.is_some();
        self.layout.has_gradients |= gradient.is_some();
        self.filler.push(segment, gradient);
    }
}

struct ParameterWriter<'a> {
    layout: &'a Layout,
    vectors: &'a mut Vectors,
    slot: Slot,
    /// The vector, if it is cut on a device.
    whole: Option<Tensor<3>>,
    tracked: bool,
    ties: Ties,
}

impl ModuleMapper for ParameterWriter<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let id = param.id;
        let Some(segment) = self.layout.index.get(&id).map(|&index| &self.layout.segments[index])
        else {
            return param;
        };
        let Segment { range, shape, device: Some(device), dtype, .. } = segment else {
            return param;
        };
        let replace = |old: Tensor<D>| {
            let value = match &self.whole {
                _ if !segment.is_used => old.clone().without_autodiff(),
                Some(whole) => {
                    let piece = part(whole.clone(), range.start, range.len());
                    piece.reshape(shape.clone()).to_device(device).cast(*dtype)
                }
                None => {
                    self.vectors.extract(self.slot, range.start, shape.clone(), (device, *dtype))
                }
            };
            in_place_of(&old, id, value, self.tracked)
        };
        if segment.is_tied { self.ties.map(param, replace) } else { param.map(replace) }
    }
}
