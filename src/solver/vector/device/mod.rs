//! Vectors as untracked Burn tensors of the model's float type, for large models on a device.
//!
//! What costs there is launches, read-backs and new shaders. So an iteration issues the same
//! operations whatever the numbers are, and each sweep is flushed alone, lest Burn fuse it with
//! whichever happens to follow.

mod formulas;
mod history;
mod pairs;
mod sums;
mod sweep;

use burn::tensor::{DType, Device, Shape, Tensor, TensorData};

use super::queue::{Reduce, Slot};
use super::transfer;
use pairs::PairMatrices;
pub(crate) use pairs::{Ring, ScaledPair, scaled};

/// The axis along which a vector, of shape `[1, 1, len]`, lies. The other two number the pairs.
pub(crate) const ALONG: usize = 2;

#[derive(Clone)]
#[allow(
    clippy::large_enum_variant,
    reason = "there are few, and a box would cost every operation an allocation"
)]
enum Residence {
    Unset,
    Alone(Tensor<3>),
    /// Row `row` of the changes (`which` = 0) or of the steps (1).
    InHistory {
        which: usize,
        row: usize,
    },
}

#[derive(Clone)]
struct DeviceVector {
    contents: Residence,
    /// About its largest element, if someone has said.
    size: Option<f64>,
}

#[derive(Clone)]
pub(crate) struct OnDevice {
    len: usize,
    dtype: DType,
    device: Device,
    vectors: Vec<DeviceVector>,
    history: PairMatrices,
    /// Reductions that were read back, and whose operands have not changed since.
    known: Vec<(Reduce, f64)>,
    /// Replaced tensors, kept to the end of the sweep. Burn compiles another shader for an operand
    /// that it may overwrite, which depends on who else holds it.
    retired: Vec<Tensor<3>>,
}

impl OnDevice {
    pub(super) fn new(len: usize, dtype: DType, device: &Device) -> Self {
        Self {
            len,
            dtype,
            device: device.clone().without_autodiff(),
            vectors: Vec::new(),
            history: PairMatrices::default(),
            known: Vec::new(),
            retired: Vec::new(),
        }
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    pub(super) fn allocate(&mut self, slot: Slot) {
        debug_assert_eq!(slot.0, self.vectors.len(), "a device frees no slot");
        self.vectors.push(DeviceVector { contents: Residence::Unset, size: None });
    }

    fn filled(&self, value: f64) -> Tensor<3> {
        Tensor::full([1, 1, self.len], value, (&self.device, self.dtype))
    }

    pub fn tensor(&self, slot: Slot) -> Tensor<3> {
        match &self.vectors[slot.0].contents {
            Residence::Unset => self.filled(0.0),
            Residence::Alone(tensor) => tensor.clone(),
            Residence::InHistory { which, row } => self.history.vector(*which, *row),
        }
    }

    pub fn set(&mut self, slot: Slot, tensor: Tensor<3>) {
        let new = DeviceVector { contents: Residence::Alone(tensor), size: None };
        if let Residence::Alone(old) = std::mem::replace(&mut self.vectors[slot.0], new).contents {
            self.retired.push(old);
        }
        self.known.retain(|(reduction, _)| !reduction.operands().contains(&slot));
        self.history.forget(slot);
    }

    pub(super) fn expect_size(&mut self, slot: Slot, size: f64) {
        self.vectors[slot.0].size = Some(size).filter(|size| size.is_normal());
    }

    pub fn upload(&self, data: TensorData) -> Tensor<3> {
        transfer::upload(data, (&self.device, self.dtype))
    }

    /// Launches what has been issued.
    pub fn end_sweep(&mut self) -> Result<(), String> {
        let outcome = self.device.flush().map_err(|fault| fault.to_string());
        self.retired.clear();
        outcome
    }

    pub(super) fn insert<const D: usize>(&mut self, slot: Slot, start: usize, tensor: Tensor<D>) {
        let count = tensor.shape().num_elements();
        if count == 0 {
            return;
        }
        let piece = tensor.without_autodiff().reshape([1, 1, count]);
        let piece = piece.to_device(&self.device).cast(self.dtype);
        if count == self.len {
            self.set(slot, piece);
        } else {
            self.set(
                slot,
                self.tensor(slot).slice_assign([0..1, 0..1, start..start + count], piece),
            );
        }
    }

    pub(super) fn extract<const D: usize>(
        &self,
        slot: Slot,
        start: usize,
        shape: Shape,
    ) -> Tensor<D> {
        part(self.tensor(slot), start, shape.num_elements()).reshape(shape)
    }

    pub(super) fn write(
        &mut self,
        slot: Slot,
        start: usize,
        data: TensorData,
    ) -> Result<(), String> {
        let (count, dtype) = (data.num_elements(), data.dtype());
        let flat = TensorData::from_bytes(data.into_bytes(), [1, 1, count], dtype);
        self.insert(slot, start, self.upload(flat));
        Ok(())
    }

    /// NaN throughout if the device has failed.
    pub(super) fn read(&self, slot: Slot, start: usize, shape: Shape) -> TensorData {
        transfer::fetch_one(self.extract::<1>(slot, start, shape.clone()))
            .unwrap_or_else(|_| TensorData::full_dtype(shape, f64::NAN, self.dtype))
    }
}

/// `count` elements of each vector in `vectors`, from `start` on.
pub(crate) fn part(vectors: Tensor<3>, start: usize, count: usize) -> Tensor<3> {
    if count == vectors.dims()[ALONG] { vectors } else { vectors.narrow(ALONG, start, count) }
}
