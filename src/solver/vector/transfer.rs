//! Every copy between the host and a device, and the choice of the side that does the arithmetic.
//!
//! Each copy is logged at trace level under this module's path, so that it can be counted.

use burn::tensor::{DType, Device, Tensor, TensorData, Transaction};

const TARGET: &str = "burn_ncg::vector::transfer";

/// From this many variables on, vectors stay on a card. Below it, sending one each way and
/// sweeping it on the host takes about as long as a few dozen launches, and compiles no shader.
const LARGE: usize = 1 << 20;

/// The largest buffer that every WebGPU adapter can bind, and that a signed 32-bit offset can span.
const LARGEST_WEBGPU_BUFFER: usize = 128 << 20;
const LARGEST_BUFFER: usize = i32::MAX as usize;

/// Burn names a backend only in `Debug`, unless this crate were to turn that backend's feature on.
fn name(device: &Device) -> String {
    format!("{:?}", device.clone().without_autodiff())
}

/// Whether the device's memory is the host's.
pub(crate) fn is_host(device: &Device) -> bool {
    ["Device<Flex", "Device<NdArray"].iter().any(|prefix| name(device).starts_with(prefix))
}

/// Whether the device is known to have memory of its own, which is costly to reach from the host.
/// A software driver or an integrated adapter has none, and there the host kernels are faster.
fn has_own_memory(device: &Device) -> bool {
    let name = name(device);
    ["Cuda", "Hip", "DiscreteGpu", "Remote"].iter().any(|kind| name.contains(kind))
}

/// Whether vectors of `len` elements are cheaper to work on where they are than on the host.
pub(crate) fn is_cheaper_on(device: &Device, len: usize) -> bool {
    len >= LARGE && has_own_memory(device)
}

/// The most bytes that one tensor on the device is sure to hold.
pub(super) fn largest_buffer(device: &Device) -> usize {
    if name(device).contains("Wgpu") { LARGEST_WEBGPU_BUFFER } else { LARGEST_BUFFER }
}

/// Reads all of `tensors` back, and waits for the device once.
pub(crate) fn fetch(tensors: Vec<Tensor<3>>) -> Result<Vec<TensorData>, String> {
    let transaction = tensors.into_iter().fold(Transaction::default(), Transaction::register);
    let data = transaction.try_execute().map_err(|fault| fault.to_string())?;
    note_read_back(data.iter().map(|data| data.as_bytes().len()).sum());
    Ok(data)
}

pub(super) fn fetch_one<const D: usize>(tensor: Tensor<D>) -> Result<TensorData, String> {
    let data = tensor.try_into_data().map_err(|fault| fault.to_string())?;
    note_read_back(data.as_bytes().len());
    Ok(data)
}

fn note_read_back(bytes: usize) {
    log::trace!(target: TARGET, "read back {bytes} bytes");
}

pub(crate) fn upload<const D: usize>(data: TensorData, options: (&Device, DType)) -> Tensor<D> {
    log::trace!(target: TARGET, "uploaded {} bytes", data.num_elements() * options.1.size());
    Tensor::from_data(data, options)
}
