//! Vectors in host memory, cut into fixed blocks. A block holds its piece of every vector, so a
//! thread owns all that it touches, and the order of every sum is the same for any thread count.

use std::collections::HashMap;
use std::ops::Range;

use burn::tensor::{Shape, TensorData};
use rayon::prelude::*;

use super::kernels::{PartialSum, Real, Sweep, convert};
use super::queue::{Op, OpQueue, Reduce, Slot};

/// Elements per block: the scratch sum and a few operands fit a first-level cache.
pub(super) const BLOCK: usize = 2048;

/// Below this many element operations (about 60 µs), waking a second thread costs more than it saves.
const PARALLEL_WORK: usize = 400_000;

/// From this many elements on, a new buffer costs more in page faults than the copy into it.
pub(super) const WORTH_REUSING: usize = 1 << 15;

#[derive(Clone)]
struct HostBlock<T> {
    len: usize,
    vectors: Vec<Box<[T]>>,
    results: Vec<f64>,
}

impl<T: Real> HostBlock<T> {
    fn run(&mut self, arch: pulp::Arch, queue: &OpQueue, scratch: &mut [f64]) {
        arch.dispatch(Sweep {
            queue,
            vectors: &mut self.vectors,
            scratch: &mut scratch[..self.len],
            results: &mut self.results,
        });
    }
}

#[derive(Clone)]
pub(super) struct OnHost<T> {
    len: usize,
    blocks: Vec<HostBlock<T>>,
    scratch: Vec<f64>,
    /// The buffers of large tensors that were copied in, by their place in the vector. A gradient's
    /// buffer leaves again as the next value of its parameter.
    spent: HashMap<usize, TensorData>,
    arch: pulp::Arch,
}

impl<T: Real> OnHost<T> {
    pub fn new(len: usize) -> Self {
        let blocks = (0..len)
            .step_by(BLOCK)
            .map(|start| HostBlock {
                len: BLOCK.min(len - start),
                vectors: Vec::new(),
                results: Vec::new(),
            })
            .collect();
        Self {
            len,
            blocks,
            scratch: vec![0.0; BLOCK.min(len)],
            spent: HashMap::new(),
            arch: pulp::Arch::new(),
        }
    }

    /// `slot` is the next new one, or one that was freed.
    pub fn allocate(&mut self, slot: Slot) {
        let allocate = |block: &mut HostBlock<T>| {
            block.vectors.resize_with(block.vectors.len().max(slot.0 + 1), Box::default);
            block.vectors[slot.0] = vec![T::default(); block.len].into();
        };
        if self.len < PARALLEL_WORK {
            self.blocks.iter_mut().for_each(allocate);
        } else {
            self.blocks.par_iter_mut().for_each(allocate);
        }
    }

    pub fn free(&mut self, slots: &[Slot]) {
        for block in &mut self.blocks {
            slots.iter().for_each(|slot| block.vectors[slot.0] = Box::default());
        }
    }

    pub fn run(&mut self, queue: &OpQueue, results: &mut [f64]) -> Result<(), String> {
        let arch = self.arch;
        if self.blocks.len() < 2 || self.len * (queue.ops.len() + queue.terms.len()) < PARALLEL_WORK
        {
            for block in &mut self.blocks {
                block.run(arch, queue, &mut self.scratch);
            }
        } else {
            self.blocks
                .par_iter_mut()
                .for_each_init(|| [0.0; BLOCK], |scratch, block| block.run(arch, queue, scratch));
        }
        let Some((first, rest)) = self.blocks.split_first() else {
            results.fill(0.0);
            return Ok(());
        };
        results.copy_from_slice(&first.results);
        for block in rest {
            let reductions = queue.ops.iter().filter_map(|op| match op {
                Op::Reduce(reduction) => Some(reduction),
                _ => None,
            });
            for ((total, part), reduction) in results.iter_mut().zip(&block.results).zip(reductions)
            {
                *total = if reduction.is_sum() { *total + part } else { total.max(*part) };
            }
        }
        Ok(())
    }

    pub fn write(&mut self, slot: Slot, start: usize, data: TensorData) -> Result<(), String> {
        if data.num_elements() == 0 {
            return Ok(());
        }
        let values: &[T] = data.as_slice().map_err(|fault| format!("{fault:?}"))?;
        let (first, end) = (start / BLOCK, start + values.len());
        let copy = |(index, block): (usize, &mut HostBlock<T>)| {
            let base = (first + index) * BLOCK;
            let (from, to) = (start.max(base), end.min(base + BLOCK));
            block.vectors[slot.0][from - base..to - base]
                .copy_from_slice(&values[from - start..to - start]);
        };
        let blocks = &mut self.blocks[first..end.div_ceil(BLOCK)];
        if values.len() < PARALLEL_WORK {
            blocks.iter_mut().enumerate().for_each(copy);
        } else {
            blocks.par_iter_mut().enumerate().for_each(copy);
        }
        if values.len() >= WORTH_REUSING {
            self.spent.insert(start, data);
        }
        Ok(())
    }

    /// [`Self::read`], into a spent buffer if one fits.
    pub fn read_reusing(&mut self, slot: Slot, start: usize, shape: Shape) -> TensorData {
        let count = shape.num_elements();
        if count >= WORTH_REUSING
            && let Some(mut data) = self.spent.remove(&start)
            && let Ok(values) = data.as_mut_slice::<T>()
            && values.len() == count
        {
            let copy = |(index, chunk): (usize, &mut [T])| {
                let mut filled = 0;
                for piece in self.pieces(slot, start + index * BLOCK, chunk.len()) {
                    chunk[filled..][..piece.len()].copy_from_slice(piece);
                    filled += piece.len();
                }
            };
            if count < PARALLEL_WORK {
                values.chunks_mut(BLOCK).enumerate().for_each(copy);
            } else {
                values.par_chunks_mut(BLOCK).enumerate().for_each(copy);
            }
            return TensorData::from_bytes(data.into_bytes(), shape, T::dtype());
        }
        self.read(slot, start, shape)
    }

    pub fn read(&self, slot: Slot, start: usize, shape: Shape) -> TensorData {
        let count = shape.num_elements();
        let mut values = Vec::with_capacity(count);
        self.pieces(slot, start, count).for_each(|piece| values.extend_from_slice(piece));
        TensorData::new(values, shape)
    }

    pub fn read_all(&self, slot: Slot) -> Vec<f64> {
        let mut values = Vec::with_capacity(self.len);
        for block in &self.blocks {
            values.extend(block.vectors[slot.0].iter().map(|value| (*value).into()));
        }
        values
    }

    pub fn write_all(&mut self, slot: Slot, values: &[f64]) {
        for (block, values) in self.blocks.iter_mut().zip(values.chunks(BLOCK)) {
            let pairs = block.vectors[slot.0].iter_mut().zip(values);
            pairs.for_each(|(out, value)| *out = T::narrow(*value));
        }
    }

    pub fn read_with(
        &self,
        slot: Slot,
        start: usize,
        out: &mut [f32],
        formula: impl Fn(f64) -> f32,
    ) {
        let mut rest = out;
        for piece in self.pieces(slot, start, rest.len()) {
            let out;
            (out, rest) = rest.split_at_mut(piece.len());
            convert(self.arch, piece, out, |value| formula(value.into()));
        }
    }

    pub fn write_with(
        &mut self,
        slot: Slot,
        start: usize,
        values: &[f32],
        formula: impl Fn(f32) -> f64,
    ) {
        let mut rest = values;
        for (index, part) in parts(start..start + values.len()) {
            let values;
            (values, rest) = rest.split_at(part.len());
            let out = &mut self.blocks[index].vectors[slot.0][part];
            convert(self.arch, values, out, |value| T::narrow(formula(value)));
        }
    }

    pub fn multiply_over(&mut self, range: Range<usize>, out: Slot, factor: f64, by: Option<Slot>) {
        for (index, part) in parts(range) {
            let Some(by) = by else {
                let out = self.blocks[index].vectors[out.0][part].iter_mut();
                self.arch.dispatch(
                    #[inline(always)]
                    || out.for_each(|out| *out = T::narrow(factor * (*out).into())),
                );
                continue;
            };
            let [out, by] = self.blocks[index]
                .vectors
                .get_disjoint_mut([out.0, by.0])
                .expect("two vectors of the pool");
            for (out, by) in out[part.clone()].iter_mut().zip(&by[part]) {
                *out = T::narrow(factor * (*out).into() * (*by).into());
            }
        }
    }

    pub fn sums_over<const N: usize>(&self, range: Range<usize>, sums: [Reduce; N]) -> [f64; N] {
        let mut totals = [0.0; N];
        for (index, part) in parts(range) {
            let vectors = &self.blocks[index].vectors;
            for (total, sum) in totals.iter_mut().zip(sums) {
                *total += self.arch.dispatch(PartialSum { vectors, part: part.clone(), sum });
            }
        }
        totals
    }

    /// The parts of `count` elements from `start` on, block by block.
    fn pieces(&self, slot: Slot, start: usize, count: usize) -> impl Iterator<Item = &[T]> {
        parts(start..start + count)
            .map(move |(index, part)| &self.blocks[index].vectors[slot.0][part])
    }
}

/// Each block that `range` touches, and the part of it.
fn parts(Range { start, end }: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    (start / BLOCK..end.div_ceil(BLOCK)).map(move |index| {
        let base = index * BLOCK;
        (index, start.max(base) - base..end.min(base + BLOCK) - base)
    })
}
