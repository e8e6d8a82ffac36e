//! The factors' products on a device. It multiplies, and the host keeps the moments and takes their
//! roots, so only the blocks travel, or a matrix that is smaller than they are.

use std::ops::Range;

use burn::tensor::ops::PadMode;
use burn::tensor::{Tensor, TensorData};

use super::Kronecker;
use super::factor::Factor;
use super::layer::Layer;
use super::plan::{Blocking, LayerShape};
use crate::vector::Slot;
use crate::vector::device::{ALONG, OnDevice, ScaledPair, part, scaled};

/// Elements below this share of the largest count as 0, since subnormal products would slow the host.
const NEGLIGIBLE: f64 = 1e-15;

/// Up to this many terms, a product is a sum of broadcast ones, whose shader compiles ten times as
/// fast as a matmul's.
const SMALL_PRODUCT: usize = 1 << 18;

/// What travels of one matrix, with `y` and `s` scaled to a largest element of 1.
#[derive(Clone, Debug)]
pub(super) enum DeviceLayer {
    /// `Y` and `S`
    Whole([Vec<f32>; 2]),
    /// For each side, the padded blocks of `Y Yᵀ` and of `S Sᵀ`.
    Grams([[Vec<f32>; 2]; 2]),
}

#[derive(Clone, Debug)]
pub(super) struct DevicePair {
    /// The largest element of `y`, and of `s`.
    pub sizes: [f64; 2],
    /// `yᵀD y` and `sᵀD⁻¹s` over each matrix and each gap between two.
    norms: Vec<(Range<usize>, [f64; 2])>,
    /// Of each matrix that is awake.
    pub layers: Vec<DeviceLayer>,
}

impl DevicePair {
    pub fn norms_over(&self, range: Range<usize>) -> [f64; 2] {
        let within = self.norms.iter().filter(|(part, _)| range.contains(&part.start));
        within.fold([0.0; 2], |sum, (_, norms)| [sum[0] + norms[0], sum[1] + norms[1]])
    }
}

#[derive(Clone, Debug)]
pub(super) struct DeviceFactors {
    factors: [Tensor<3>; 2],
    uses_blocks: [bool; 2],
}

impl Kronecker {
    /// The matrices and the gaps between them.
    fn parts(&self, len: usize) -> Vec<Range<usize>> {
        let ranges = self.layers.iter().map(|matrix| matrix.shape.range());
        let edges: Vec<usize> = [0]
            .into_iter()
            .chain(ranges.flat_map(|range| [range.start, range.end]))
            .chain([len])
            .collect();
        edges.windows(2).map(|edges| edges[0]..edges[1]).filter(|part| !part.is_empty()).collect()
    }

    /// What is to be read back of a new pair, for [`Self::receive`].
    pub fn request(&self, pair: &ScaledPair) -> Vec<Tensor<3>> {
        if self.is_empty() {
            return Vec::new();
        }
        let len = pair.vectors[0].dims()[ALONG];
        // Joined flat, which takes a device far less arithmetic on indices.
        let [vectors, terms] = [&pair.vectors, &pair.terms].map(|both| {
            Tensor::cat(both.clone().map(|it| it.reshape([len])).into(), 0).reshape([2, 1, len])
        });
        let mut asked = vec![vectors.clone().max_abs_dim(ALONG)];
        for range in self.parts(len) {
            asked.push(part(terms.clone(), range.start, range.len()).sum_dim(ALONG));
        }
        for Layer { shape, .. } in self.layers.iter().filter(|matrix| self.takes_next_pair(matrix))
        {
            let (both, [rows, columns]) =
                (part(vectors.clone(), shape.start, shape.range().len()), shape.blockings);
            if shape.travels_whole() {
                asked.push(both);
                continue;
            }
            let both = both.reshape([2, rows.len, columns.len]);
            let transposed = both.clone().transpose();
            asked.extend([
                grams(both.clone(), rows, &transposed),
                grams(transposed, columns, &both),
            ]);
        }
        asked
    }

    /// Takes the answers to [`Self::request`], for vectors of `len` elements that were over these `units`.
    pub fn receive(&mut self, answers: &[TensorData], units: [f64; 2], len: usize) {
        let both = |data: &TensorData| {
            let mut values = data.iter::<f64>();
            [(); 2].map(|()| values.next().unwrap_or(f64::NAN))
        };
        self.device_pair = answers.split_first().and_then(|(sizes, answers)| {
            let (sizes, parts, mut answers) = (both(sizes), self.parts(len), answers.iter());
            let norms = parts.into_iter().zip(answers.by_ref().map(both));
            let norms = norms
                .map(|(part, norms)| (part, [0, 1].map(|k| norms[k] * units[k].powi(2))))
                .collect();
            let mut halves = |degree: i32| {
                let data = answers.next()?;
                let (mut values, count) = (data.iter::<f64>(), data.num_elements() / 2);
                let least = NEGLIGIBLE.powi(degree);
                Some(sizes.map(|size| {
                    let scaled = values.by_ref().take(count).map(|value| value / size.powi(degree));
                    scaled
                        .map(|value| if value.abs() > least { value as f32 } else { 0.0 })
                        .collect()
                }))
            };
            let measured = |matrix: &Layer| match matrix.shape.travels_whole() {
                true => halves(1).map(DeviceLayer::Whole),
                false => Some(DeviceLayer::Grams([halves(2)?, halves(2)?])),
            };
            let layers = self
                .layers
                .iter()
                .filter(|it| self.takes_next_pair(it))
                .map(measured)
                .collect::<Option<_>>()?;
            Some(DevicePair {
                sizes: [0, 1].map(|which| sizes[which] * units[which]),
                norms,
                layers,
            })
        });
    }

    /// Sets the part of `out` that each matrix in use covers to `factor · P` times that of `vector`.
    pub fn apply_on_device(
        &mut self,
        device: &mut OnDevice,
        vector: Tensor<3>,
        out: Slot,
        factor: f64,
    ) -> Result<(), String> {
        if !self.is_active() {
            return Ok(());
        }
        let factor = factor * self.balance();
        let mut whole = device.tensor(out);
        for matrix in self.layers.iter_mut().filter(|matrix| matrix.is_active()) {
            let range = matrix.shape.range();
            let product = matrix.multiply(device, part(vector.clone(), range.start, range.len()));
            whole = whole.slice_assign([0..1, 0..1, range], scaled(product, factor * matrix.gain));
        }
        device.end_sweep()?;
        // An element that has never had a gradient, such as a masked weight, stays where it is.
        device.set(out, whole.mask_fill(vector.equal_scalar(0.0), 0.0));
        device.end_sweep()
    }
}

impl Layer {
    /// `L G R` for a flat `G`.
    fn multiply(&mut self, device: &OnDevice, flat: Tensor<3>) -> Tensor<3> {
        let uses_blocks = self.sides.each_ref().map(Factor::uses_blocks);
        self.uploaded.take_if(|uploaded| {
            uploaded.uses_blocks != uses_blocks || uploaded.factors[0].device() != *device.device()
        });
        let ([rows, columns], is_small) = (self.shape.blockings, self.shape.is_small());
        let upload = |(which, side): (usize, &Factor)| {
            let Blocking { len, width } = side.blocking;
            let shape = match which {
                0 if is_small || width == 1 => [len.min(width), len, 1],
                1 if width == 1 => [1, 1, len],
                _ => [len.div_ceil(width), width, width],
            };
            device.upload(TensorData::new(side.padded_blocks(), shape))
        };
        let factors = || [0, 1].map(|which| upload((which, &self.sides[which])));
        let uploaded =
            self.uploaded.get_or_insert_with(|| DeviceFactors { factors: factors(), uses_blocks });
        let ([left, right], matrix) =
            (uploaded.factors.clone(), flat.reshape([1, rows.len, columns.len]));
        let whole = match columns.width {
            _ if is_small => ((left * matrix).sum_dim(1) * right).sum_dim(2),
            1 => times(left, matrix, rows) * right,
            width if width == columns.len => times(left, matrix, rows).matmul(right),
            _ => times(right, times(left, matrix, rows).transpose(), columns).transpose(),
        };
        whole.reshape([1, 1, rows.len * columns.len])
    }
}

impl LayerShape {
    fn travels_whole(&self) -> bool {
        self.range().len() <= self.blockings[0].area() + self.blockings[1].area()
    }

    fn is_small(&self) -> bool {
        let [rows, columns] = self.blockings;
        self.blockings.iter().all(|blocking| blocking.width == blocking.len)
            && self.range().len() * (rows.len + columns.len) <= SMALL_PRODUCT
    }
}

/// The rows of each matrix, padded and cut into blocks that lie along the first axis.
fn blocks(matrices: Tensor<3>, blocking: Blocking) -> Tensor<3> {
    let ([count, _, columns], padded) =
        (matrices.dims(), blocking.len.next_multiple_of(blocking.width));
    let matrices = match padded - blocking.len {
        0 => matrices,
        missing => matrices.pad([(0, 0), (0, missing), (0, 0)], PadMode::Constant(0.0)),
    };
    matrices.reshape([count * padded / blocking.width, blocking.width, columns])
}

/// The product of each block of rows with itself.
fn grams(matrices: Tensor<3>, blocking: Blocking, transposed: &Tensor<3>) -> Tensor<3> {
    if blocking.width == 1 {
        (matrices.clone() * matrices).sum_dim(2)
    } else if blocking.width == blocking.len {
        matrices.matmul(transposed.clone())
    } else {
        let blocks = blocks(matrices, blocking);
        blocks.clone().matmul(blocks.transpose())
    }
}

/// The block-diagonal `factor` times `matrix`.
fn times(factor: Tensor<3>, matrix: Tensor<3>, blocking: Blocking) -> Tensor<3> {
    if blocking.width == 1 {
        return factor * matrix;
    }
    let (columns, padded) = (matrix.dims()[2], blocking.len.next_multiple_of(blocking.width));
    let product = factor.matmul(blocks(matrix, blocking)).reshape([1, padded, columns]);
    if padded == blocking.len { product } else { product.narrow(1, 0, blocking.len) }
}
