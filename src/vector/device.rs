//! Vectors as untracked Burn tensors, for devices whose memory is not the host's.

use std::ops::Range;

use burn::tensor::{DType, Device, Shape, Tensor, TensorData};

use super::Slot;
use super::program::{
    LARGEST_REBALANCE, Map, Op, Program, Reduce, SMALLEST_DIVISOR, smallest_scale,
};

#[derive(Clone)]
pub(super) struct OnDevice {
    len: usize,
    dtype: DType,
    /// The type that arithmetic is done in: f64 where the device has it, as on the host.
    working: DType,
    device: Device,
    vectors: Vec<Tensor<1>>,
}

impl OnDevice {
    pub fn new(len: usize, dtype: DType, device: &Device) -> Self {
        let device = device.clone().without_autodiff();
        let working = if device.supports_dtype(DType::F64) { DType::F64 } else { dtype };
        Self { len, dtype, working, device, vectors: Vec::new() }
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    pub fn grow(&mut self) {
        self.vectors.push(self.filled(0.0));
    }

    fn filled(&self, value: f64) -> Tensor<1> {
        Tensor::full([self.len], value, (&self.device, self.dtype))
    }

    fn operand(&self, slot: Slot) -> Tensor<1> {
        self.vectors[slot.0].clone().cast(self.working)
    }

    pub fn run(&mut self, program: &Program, results: &mut [f64]) -> Result<(), String> {
        let mut scalars = Vec::with_capacity(results.len());
        for op in &program.ops {
            match op {
                Op::Combine(out, terms) => {
                    let terms = program.terms[terms.clone()]
                        .iter()
                        .map(|&(factor, slot)| self.operand(slot) * factor);
                    let sum =
                        terms.reduce(|sum, term| sum + term).unwrap_or_else(|| self.filled(0.0));
                    self.vectors[out.0] = sum.cast(self.dtype);
                }
                Op::Map(out, formula) => self.vectors[out.0] = self.map(*formula).cast(self.dtype),
                Op::Reduce(reduction) => scalars.push(self.reduce(0..self.len, *reduction)),
            }
        }
        fetch(scalars, results)
    }

    pub fn multiply_over(&mut self, range: Range<usize>, out: Slot, factor: f64, by: Slot) {
        let [own, by] = [out, by].map(|slot| self.operand(slot).slice(range.clone()));
        self.insert(out, range.start, own * factor * by);
    }

    pub fn sums_over<const N: usize>(
        &self,
        range: Range<usize>,
        sums: [Reduce; N],
    ) -> Result<[f64; N], String> {
        let mut totals = [0.0; N];
        fetch(sums.map(|sum| self.reduce(range.clone(), sum)).into(), &mut totals)?;
        Ok(totals)
    }

    fn map(&self, formula: Map) -> Tensor<1> {
        let of = |slot| self.operand(slot);
        let floor = smallest_scale(self.dtype);
        match formula {
            Map::Fill(value) => self.filled(value),
            Map::Product(factor, a, b) => of(a) * factor * of(b),
            Map::SquaredScale(factor, a) => (of(a) * factor).square().clamp(floor, floor.recip()),
            Map::Sizes(factor, a, b) => (of(a).abs() + of(b).abs()) * factor,
            Map::Balance { scale, response, gradient, energy, common, largest } => {
                let is_idle =
                    of(response).equal_scalar(0.0).bool_and(of(gradient).equal_scalar(0.0));
                let root = (of(scale) * of(response) / energy)
                    .sqrt()
                    .clamp(LARGEST_REBALANCE.recip(), LARGEST_REBALANCE)
                    .mask_fill(is_idle, 1.0);
                (of(scale) * common / root).clamp_min(floor).clamp_max(largest)
            }
            Map::Clamp(a, limits) => of(a).max_pair(of(limits.lower)).min_pair(of(limits.upper)),
            Map::Free { point, sign, motion, limits } => {
                let motion = of(motion) * sign;
                let below = of(point)
                    .lower_equal(of(limits.lower))
                    .bool_and(motion.clone().lower_scalar(0.0));
                let above =
                    of(point).greater_equal(of(limits.upper)).bool_and(motion.greater_scalar(0.0));
                self.filled(1.0).mask_fill(below.bool_or(above), 0.0)
            }
            Map::Diagonal { diagonal, step, change, step_norm, change_norm } => {
                let gain = of(change).square() * of(diagonal) / change_norm;
                let loss = of(step).square() / of(diagonal) / step_norm;
                (of(diagonal) / (gain - loss + 1.0).clamp_min(SMALLEST_DIVISOR))
                    .clamp(floor, floor.recip())
            }
        }
    }

    fn reduce(&self, range: Range<usize>, reduction: Reduce) -> Tensor<1> {
        let of = |slot| match self.operand(slot) {
            whole if range.len() == self.len => whole,
            whole => whole.slice(range.clone()),
        };
        // Backends disagree on the maximum of a NaN, so none is left to them.
        let largest = |values: Tensor<1>, for_nan: f64| {
            values.clone().abs().mask_fill(values.is_nan(), for_nan).max()
        };
        match reduction {
            Reduce::Dot(a, b) => (of(a) * of(b)).sum(),
            Reduce::AbsDot(a, b) => (of(a) * of(b)).abs().sum(),
            Reduce::SquaresTimes(a, b) => (of(a).square() * of(b)).sum(),
            Reduce::SquaresOver(a, b) => (of(a).square() / of(b)).sum(),
            Reduce::Largest(a) => largest(of(a), f64::INFINITY),
            Reduce::LargestRatio(a, b) => largest(of(a) / of(b), 0.0),
        }
    }

    pub fn insert<const D: usize>(&mut self, slot: Slot, start: usize, tensor: Tensor<D>) {
        let count = tensor.shape().num_elements();
        if count == 0 {
            return;
        }
        let piece =
            tensor.without_autodiff().reshape([count]).to_device(&self.device).cast(self.dtype);
        if count == self.len {
            self.vectors[slot.0] = piece;
        } else {
            self.vectors[slot.0].inplace(|vector| vector.slice_assign(start..start + count, piece));
        }
    }

    pub fn extract<const D: usize>(&self, slot: Slot, start: usize, shape: Shape) -> Tensor<D> {
        self.vectors[slot.0].clone().slice(start..start + shape.num_elements()).reshape(shape)
    }

    pub fn write(&mut self, slot: Slot, start: usize, data: TensorData) -> Result<(), String> {
        let (count, dtype) = (data.num_elements(), data.dtype());
        let flat = TensorData::from_bytes(data.into_bytes(), [count], dtype);
        self.insert(slot, start, Tensor::<1>::from_data(flat, (&self.device, self.dtype)));
        Ok(())
    }

    pub fn read(&self, slot: Slot, start: usize, shape: Shape) -> TensorData {
        self.extract::<1>(slot, start, shape).into_data()
    }
}

/// One read-back for all of them.
fn fetch(scalars: Vec<Tensor<1>>, results: &mut [f64]) -> Result<(), String> {
    if !scalars.is_empty() {
        let data = Tensor::cat(scalars, 0).try_into_data().map_err(|fault| fault.to_string())?;
        results.iter_mut().zip(data.iter::<f64>()).for_each(|(result, value)| *result = value);
    }
    Ok(())
}
