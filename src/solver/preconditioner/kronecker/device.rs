//! A layer's products on a device. It multiplies, and the host keeps the moments and takes their
//! roots, so only the sketches travel, or a matrix that is smaller than they are.

use std::ops::Range;

use burn::tensor::{Tensor, TensorData};

use super::Kronecker;
use super::layer::{Layer, LayerForm};
use super::linalg::product;
use super::pair::{DeviceLayer, DevicePair, PartNorms, add};
use super::plan::LayerShape;
use super::side::{DeviceSide, Side};
use crate::solver::vector::Slot;
use crate::solver::vector::device::{ALONG, OnDevice, ScaledPair, part, scaled};

/// Elements below this share of the largest count as 0, since subnormal products would slow the host.
const NEGLIGIBLE: f64 = 1e-15;

/// Up to this many terms, a product is a sum of broadcast ones, whose shader compiles ten times as
/// fast as a matmul's.
const SMALL_PRODUCT: usize = 1 << 18;

impl DevicePair {
    pub fn norms_over(&self, range: Range<usize>) -> PartNorms {
        let mut sum = PartNorms::default();
        for (_, norms) in self.norms.iter().filter(|(part, _)| range.contains(&part.start)) {
            add(&mut sum.diagonal, norms.diagonal);
            add(&mut sum.plain, norms.plain);
        }
        sum
    }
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

    fn layers_that_take_pair(&self) -> impl Iterator<Item = &Layer> {
        self.layers.iter().zip(self.takes_next_pair()).filter(|it| it.1).map(|it| it.0)
    }

    /// What is to be read back of a new pair, for [`Self::receive`].
    pub fn request(&self, device: &OnDevice, pair: &ScaledPair) -> Vec<Tensor<3>> {
        if self.is_empty() {
            return Vec::new();
        }
        let len = pair.vectors[0].dims()[ALONG];
        // Joined flat, which takes a device far less arithmetic on indices.
        let [vectors, terms] = [&pair.vectors, &pair.terms].map(|both| {
            Tensor::cat(both.clone().map(|it| it.reshape([len])).into(), 0).reshape([2, 1, len])
        });
        let mut asked = vec![vectors.clone().max_abs_dim(ALONG)];
        let terms = Tensor::cat(vec![terms, vectors.clone() * vectors.clone()], 0);
        for range in self.parts(len) {
            asked.push(part(terms.clone(), range.start, range.len()).sum_dim(ALONG));
        }
        for Layer { shape, sides, .. } in self.layers_that_take_pair() {
            let both = part(vectors.clone(), shape.start, shape.range().len());
            if shape.travels_whole() {
                asked.push(both);
                continue;
            }
            let both = both.reshape([2, shape.sides[0].len, shape.sides[1].len]);
            asked.extend([
                sides[0].sketch(device, both.clone()),
                sides[1].sketch(device, transposed(both)),
            ]);
        }
        asked
    }

    /// Takes the answers to [`Self::request`], for vectors of `len` elements that were over these `units`.
    pub fn receive(&mut self, answers: &[TensorData], units: [f64; 2], len: usize) {
        let both = |data: &TensorData, skipped: usize| {
            let mut values = data.iter::<f64>().skip(skipped);
            [(); 2].map(|()| values.next().unwrap_or(f64::NAN))
        };
        let part_norms = |data: &TensorData| {
            let [diagonal, plain] = [0, 2]
                .map(|skipped| both(data, skipped))
                .map(|norms| [0, 1].map(|k| norms[k] * units[k].powi(2)));
            PartNorms { diagonal, plain }
        };
        self.device_pair = answers.split_first().and_then(|(sizes, answers)| {
            let (sizes, parts, mut answers) = (both(sizes, 0), self.parts(len), answers.iter());
            let norms = parts.into_iter().zip(answers.by_ref().map(part_norms)).collect();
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
                false => Some(DeviceLayer::Sketched([halves(2)?, halves(2)?])),
            };
            let layers = self.layers_that_take_pair().map(measured).collect::<Option<_>>()?;
            Some(DevicePair {
                sizes: [0, 1].map(|which| sizes[which] * units[which]),
                norms,
                layers,
            })
        });
    }

    /// Sets the part of `out` that each active layer covers to `factor · P` times that of `vector`.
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
        for layer in &mut self.layers {
            let range = layer.shape.range();
            let own = || part(vector.clone(), range.start, range.len());
            let product = match layer.form() {
                LayerForm::Diagonal => continue,
                LayerForm::Scalar if !layer.shape.is_small() => own(),
                // A small one is multiplied by identities, which is cheaper than a new shader.
                LayerForm::Scalar | LayerForm::Factored => layer.multiply(device, own()),
            };
            whole =
                whole.slice_assign([0..1, 0..1, range], scaled(product, factor * layer.scale()));
        }
        device.end_sweep()?;
        // An element that has never had a gradient, such as a masked weight, stays where it is.
        device.set(out, whole.mask_fill(vector.equal_scalar(0.0), 0.0));
        device.end_sweep()
    }
}

impl Side {
    /// The sketch of each of `matrices`, whose rows lie along this side.
    fn sketch(&self, device: &OnDevice, matrices: Tensor<3>) -> Tensor<3> {
        let flipped = transposed(matrices.clone());
        let Self::LowRank(factor) = self else { return matrices.matmul(flipped) };
        let basis =
            device.upload(TensorData::new(factor.basis.clone(), [1, factor.rank(), factor.len()]));
        let squares = transposed((matrices.clone() * matrices.clone()).sum_dim(2));
        Tensor::cat(vec![basis.matmul(matrices).matmul(flipped), squares], 1)
    }

    fn upload(&self, device: &OnDevice, shape: [usize; 3]) -> DeviceSide {
        match self {
            Self::Dense(factor) => {
                DeviceSide::Dense(device.upload(TensorData::new(factor.roots[0].clone(), shape)))
            }
            Self::LowRank(factor) => {
                let (applied, mut rows) = (&factor.applied, factor.applied.vectors.clone());
                let mixed = product(applied.vectors(), applied.core().as_ref());
                (0..mixed.ncols()).for_each(|j| rows.extend(mixed.col_as_slice(j)));
                rows.extend(&applied.diagonal);
                let shape = [1, 4 * factor.rank() + 1, factor.len()];
                DeviceSide::LowRank(device.upload(TensorData::new(rows, shape)))
            }
        }
    }
}

impl DeviceSide {
    fn is_on(&self, device: &OnDevice) -> bool {
        let (Self::Dense(matrix) | Self::LowRank(matrix)) = self;
        matrix.device() == *device.device()
    }

    /// `G K`
    fn after(self, matrix: Tensor<3>) -> Tensor<3> {
        match self {
            Self::Dense(factor) => matrix.matmul(factor),
            Self::LowRank(rows) => {
                let count = rows.dims()[1] / 2;
                let [vectors, mixed, diagonal] = [(0, count), (count, count), (2 * count, 1)]
                    .map(|(first, count)| rows.clone().narrow(1, first, count));
                matrix.clone().matmul(transposed(vectors)).matmul(mixed) + matrix * diagonal
            }
        }
    }
}

impl Layer {
    /// `L G R` for a flat `G`.
    fn multiply(&mut self, device: &OnDevice, flat: Tensor<3>) -> Tensor<3> {
        let ([rows, columns], is_small) =
            (self.shape.sides.map(|side| side.len), self.shape.is_small());
        let shapes =
            [if is_small { [rows, rows, 1] } else { [1, rows, rows] }, [1, columns, columns]];
        let [left, right] = [0, 1].map(|which| {
            if self.choice == LayerForm::Scalar {
                return Side::new(self.shape.sides[which]).upload(device, shapes[which]);
            }
            let (side, uploaded) = (&self.sides[which], &mut self.uploaded[which]);
            uploaded.take_if(|uploaded| !uploaded.is_on(device));
            uploaded.get_or_insert_with(|| side.upload(device, shapes[which])).clone()
        });
        let matrix = flat.reshape([1, rows, columns]);
        let whole = match (left, right) {
            (DeviceSide::Dense(left), DeviceSide::Dense(right)) if is_small => {
                ((left * matrix).sum_dim(1) * right).sum_dim(2)
            }
            (left, right) => right.after(transposed(left.after(transposed(matrix)))),
        };
        whole.reshape([1, 1, rows * columns])
    }
}

impl LayerShape {
    fn travels_whole(&self) -> bool {
        self.range().len() <= self.sides[0].sketch_len() + self.sides[1].sketch_len()
    }

    fn is_small(&self) -> bool {
        let [rows, columns] = self.sides;
        self.sides.iter().all(|side| side.rank.is_none())
            && self.range().len() * (rows.len + columns.len) <= SMALL_PRODUCT
    }
}

/// On wgpu, Burn 0.22.1 gives wrong products of a slice that is reshaped to one column and then transposed.
fn transposed(matrices: Tensor<3>) -> Tensor<3> {
    match matrices.dims() {
        [count, rows, columns] if rows.min(columns) == 1 => {
            matrices.reshape([count, columns, rows])
        }
        _ => matrices.transpose(),
    }
}
