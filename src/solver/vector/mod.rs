//! The solver's vectors, and the loops over them.
//!
//! The solver names its vectors by [`Slot`] and queues operations on them. Nothing runs until a
//! result is read; the whole queue then runs as one sweep. On the host that fuses the operations
//! block by block while the block is in cache; on other devices it means at most one read-back per sweep.

pub(crate) mod device;
mod host;
mod kernels;
mod parts;
mod queue;
mod single;
#[cfg(test)]
mod tests;
mod transfer;

use burn::tensor::{DType, Device, Shape, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use device::OnDevice;
use host::OnHost;
pub(crate) use queue::{Limits, Map, Reduce};
use queue::{Op, OpQueue};
pub(crate) use transfer::{fetch, is_cheaper_on, is_host, upload};

/// A queued reduction. It must be read before the next sweep runs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pending {
    index: usize,
    sweep: u64,
}

impl Pending {
    /// The reduction queued `count` places later.
    pub fn after(self, count: usize) -> Self {
        Self { index: self.index + count, ..self }
    }
}

#[derive(Clone)]
enum Storage {
    Single(OnHost<f32>),
    Double(OnHost<f64>),
    Device(Box<OnDevice>),
}

macro_rules! with_storage {
    ($storage:expr, $name:ident => $body:expr) => {
        match $storage {
            Storage::Single($name) => $body,
            Storage::Double($name) => $body,
            Storage::Device($name) => $body,
        }
    };
}

/// A pool of vectors of one length and one float type.
#[derive(Clone)]
pub(crate) struct Vectors {
    storage: Storage,
    len: usize,
    dtype: DType,
    in_use: Vec<bool>,
    spare: Vec<Slot>,
    /// Spare slots that hold no memory.
    freed: Vec<Slot>,
    queue: OpQueue,
    results: Vec<f64>,
    sweeps: u64,
    fault: Option<String>,
}

impl Vectors {
    /// An empty pool: in Burn tensors on `device`, or in host memory if there is none.
    pub fn new(len: usize, dtype: DType, device: Option<&Device>) -> Self {
        let storage = match (device, dtype) {
            (Some(device), _) => Storage::Device(Box::new(OnDevice::new(len, dtype, device))),
            (None, DType::F64) => Storage::Double(OnHost::new(len)),
            (None, _) => Storage::Single(OnHost::new(len)),
        };
        Self {
            storage,
            len,
            dtype,
            in_use: Vec::new(),
            spare: Vec::new(),
            freed: Vec::new(),
            queue: OpQueue::default(),
            results: Vec::new(),
            sweeps: 0,
            fault: None,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn dtype(&self) -> DType {
        self.dtype
    }

    pub fn device(&self) -> Option<&Device> {
        match &self.storage {
            Storage::Device(storage) => Some(storage.device()),
            _ => None,
        }
    }

    /// The most pairs that fit a device's history, which is two tensors with one row more than that.
    pub fn most_pairs(&self) -> usize {
        self.device().map_or(usize::MAX, |device| {
            let rows = transfer::largest_buffer(device) / (self.len * self.dtype.size()).max(1);
            rows.saturating_sub(1).max(1)
        })
    }

    /// A vector whose contents are unspecified.
    pub fn take(&mut self) -> Slot {
        let slot = self.spare.pop().unwrap_or_else(|| {
            let slot = self.freed.pop().unwrap_or_else(|| {
                self.in_use.push(false);
                Slot(self.in_use.len() - 1)
            });
            with_storage!(&mut self.storage, storage => storage.allocate(slot));
            slot
        });
        self.in_use[slot.0] = true;
        slot
    }

    pub fn release(&mut self, slots: impl IntoIterator<Item = Slot>) {
        for slot in slots {
            debug_assert!(self.in_use[slot.0], "a vector was released twice");
            self.in_use[slot.0] = false;
            self.spare.push(slot);
        }
    }

    /// Returns the memory of the released vectors to the host.
    pub fn free_spare(&mut self) {
        self.flush();
        match &mut self.storage {
            Storage::Single(storage) => storage.free(&self.spare),
            Storage::Double(storage) => storage.free(&self.spare),
            Storage::Device(_) => return,
        }
        self.freed.append(&mut self.spare);
    }

    /// Queues `out = Σ factor · vector`. `out` may be among the terms.
    pub fn combine(&mut self, out: Slot, terms: impl IntoIterator<Item = (f64, Slot)>) {
        let start = self.queue.terms.len();
        self.queue.terms.extend(terms);
        self.queue.ops.push(Op::Combine(out, start..self.queue.terms.len()));
    }

    /// Queues an element-wise formula. `out` may be among its operands.
    pub fn map(&mut self, out: Slot, formula: Map) {
        self.queue.ops.push(Op::Map(out, formula));
    }

    pub fn reduce(&mut self, reduction: Reduce) -> Pending {
        self.queue.ops.push(Op::Reduce(reduction));
        self.queue.reductions += 1;
        Pending { index: self.queue.reductions - 1, sweep: self.sweeps + 1 }
    }

    pub fn dot(&mut self, a: Slot, b: Slot) -> Pending {
        self.reduce(Reduce::Dot(a, b))
    }

    /// Queues the dot product of each vector with `other`, and returns the first of them.
    pub fn dots(&mut self, vectors: impl IntoIterator<Item = Slot>, other: Slot) -> Pending {
        let first = Pending { index: self.queue.reductions, sweep: self.sweeps + 1 };
        for vector in vectors {
            self.dot(vector, other);
        }
        first
    }

    /// The result of a reduction, running the queue if need be.
    pub fn get(&mut self, pending: Pending) -> f64 {
        if pending.sweep > self.sweeps {
            self.flush();
        }
        debug_assert_eq!(pending.sweep, self.sweeps, "a result outlived its sweep");
        self.results[pending.index]
    }

    /// Runs the queue and one last reduction.
    pub fn measure(&mut self, reduction: Reduce) -> f64 {
        let pending = self.reduce(reduction);
        self.get(pending)
    }

    pub fn flush(&mut self) {
        if self.queue.ops.is_empty() {
            return;
        }
        self.results.clear();
        self.results.resize(self.queue.reductions, f64::NAN);
        let outcome = with_storage!(&mut self.storage, storage => storage.run(&self.queue, &mut self.results));
        self.note(outcome);
        self.queue.clear();
        self.sweeps += 1;
    }

    /// On a device, has these measured with the next read-back, so that asking for them later costs none.
    pub fn prefetch(&mut self, reductions: impl IntoIterator<Item = Reduce>) {
        if self.device().is_some() {
            reductions.into_iter().for_each(|reduction| _ = self.reduce(reduction));
        }
    }

    /// Says that the largest element of `slot` is about `size`, which saves a device measuring it.
    pub fn expect_size(&mut self, slot: Slot, size: f64) {
        self.on_device(|device, _| {
            device.expect_size(slot, size);
            Ok(())
        });
    }

    /// Runs the queue and then `work`, which is told the slots in use. None on the host, or if it fails.
    pub fn on_device<T>(
        &mut self,
        work: impl FnOnce(&mut OnDevice, &[bool]) -> Result<T, String>,
    ) -> Option<T> {
        self.device()?;
        self.flush();
        let Storage::Device(device) = &mut self.storage else { return None };
        work(device, &self.in_use).map_err(|fault| self.note(Err(fault))).ok()
    }

    /// Why the device failed, if it did. Reductions read as NaN after a failure.
    pub fn take_fault(&mut self) -> Option<String> {
        self.fault.take()
    }

    fn note(&mut self, outcome: Result<(), String>) {
        if let Err(fault) = outcome {
            self.fault.get_or_insert(fault);
        }
    }

    /// Copies a tensor into `slot`, from element `start` on.
    pub fn insert<const D: usize>(&mut self, slot: Slot, start: usize, tensor: Tensor<D>) {
        self.flush();
        if let Storage::Device(storage) = &mut self.storage {
            return storage.insert(slot, start, tensor);
        }
        match transfer::fetch_one(tensor) {
            Ok(data) => self.write(slot, start, data),
            Err(fault) => self.note(Err(fault)),
        }
    }

    /// Copies part of `slot` into a new untracked tensor.
    pub fn extract<const D: usize>(
        &mut self,
        slot: Slot,
        start: usize,
        shape: Shape,
        options: (&Device, DType),
    ) -> Tensor<D> {
        self.flush();
        match &mut self.storage {
            Storage::Single(storage) => {
                transfer::upload(storage.read_reusing(slot, start, shape), options)
            }
            Storage::Double(storage) => {
                transfer::upload(storage.read_reusing(slot, start, shape), options)
            }
            Storage::Device(storage) => {
                storage.extract(slot, start, shape).to_device(options.0).cast(options.1)
            }
        }
    }

    /// Copies host data into `slot`, from element `start` on.
    pub fn write(&mut self, slot: Slot, start: usize, data: TensorData) {
        self.flush();
        let data = data.convert_dtype(self.dtype);
        let outcome = with_storage!(&mut self.storage, storage => storage.write(slot, start, data));
        self.note(outcome);
    }

    pub fn write_all(&mut self, slot: Slot, values: Vec<f64>) {
        self.flush();
        match &mut self.storage {
            Storage::Single(storage) => storage.write_all(slot, &values),
            Storage::Double(storage) => storage.write_all(slot, &values),
            Storage::Device(_) => self.write(slot, 0, TensorData::new(values, [self.len])),
        }
    }

    /// Fills `slot` with numbers of either sign and a size near 1, the same for the same `seed`.
    pub fn fill_at_random(&mut self, slot: Slot, seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let draws = (0..self.len).map(|_| rng.random_range(-1.0..1.0f32));
        let values: Vec<f32> = draws.map(|draw| draw + 0.5f32.copysign(draw)).collect();
        self.write(slot, 0, TensorData::new(values, [self.len]));
    }

    pub fn read_all(&mut self, slot: Slot) -> Vec<f64> {
        self.flush();
        match &self.storage {
            Storage::Single(storage) => storage.read_all(slot),
            Storage::Double(storage) => storage.read_all(slot),
            Storage::Device(_) => self.data(slot).iter::<f64>().collect(),
        }
    }

    /// The index of the first element that is not finite, or else of the largest in magnitude.
    pub fn index_of_largest(&mut self, slot: Slot) -> usize {
        let size = |value: f64| if value.is_nan() { f64::INFINITY } else { value.abs() };
        self.flush();
        let data = self.data(slot);
        let sizes = data.iter::<f64>().map(size).enumerate();
        sizes.fold((0, 0.0), |best, next| if next.1 > best.1 { next } else { best }).0
    }

    /// The contents of `slot`. The queue must be empty.
    pub fn data(&self, slot: Slot) -> TensorData {
        with_storage!(&self.storage, storage => storage.read(slot, 0, Shape::new([self.len])))
    }

    /// Every slot in order, with its contents if it is in use. The queue must be empty.
    fn snapshot(&self) -> impl Iterator<Item = Option<TensorData>> {
        debug_assert!(self.queue.ops.is_empty());
        self.in_use.iter().enumerate().map(|(index, used)| used.then(|| self.data(Slot(index))))
    }

    /// Fills an empty pool from a [`Self::snapshot`].
    fn restore(mut self, snapshot: impl IntoIterator<Item = Option<TensorData>>) -> Self {
        let mut unused = Vec::new();
        for contents in snapshot {
            let slot = self.take();
            match contents {
                Some(data) => self.write(slot, 0, data),
                None => unused.push(slot),
            }
        }
        self.release(unused);
        self
    }

    /// Moves the pool to `device`, or to the host if there is none.
    pub fn relocate(&mut self, device: Option<&Device>) {
        if self.device() != device {
            self.flush();
            *self = Self::new(self.len, self.dtype, device).restore(self.snapshot());
        }
    }
}

/// The rounding unit of a float type that the solver supports.
pub(crate) fn epsilon(dtype: DType) -> f64 {
    if dtype == DType::F64 { f64::EPSILON } else { f64::from(f32::EPSILON) }
}

pub(crate) use queue::Slot;

pub(crate) use kernels::dot;

#[cfg(feature = "fit")]
pub(crate) use kernels::{dot_in_lanes, max_norm};
