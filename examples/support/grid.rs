//! Finite differences on a grid.

use burn::tensor::Tensor;

/// The two overlapping parts of `field` that lack its first and its last slice along `axis`.
pub fn neighbours<const D: usize>(field: Tensor<D>, axis: usize) -> [Tensor<D>; 2] {
    let len = field.dims()[axis] - 1;
    [field.clone().narrow(axis, 1, len), field.narrow(axis, 0, len)]
}

pub fn differences<const D: usize>(field: Tensor<D>, axis: usize) -> Tensor<D> {
    let [next, previous] = neighbours(field, axis);
    next - previous
}

/// `field` with a border of zeros.
pub fn framed<const D: usize>(field: Tensor<D>) -> Tensor<D> {
    let (dims, options) = (field.dims(), (&field.device(), field.dtype()));
    Tensor::zeros(dims.map(|len| len + 2), options).slice_assign(dims.map(|len| 1..len + 1), field)
}
