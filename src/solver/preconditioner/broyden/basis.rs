//! An orthonormal basis `Q` of whitened gradients, stored in f32 and used in f64.
//!
//! Rounding leaves `QᵀQ = I + E` with `E` near 1e-8. That would let a part of each gradient escape into
//! the complement, where `P` is many orders of magnitude larger. So `E` is measured, and the
//! coordinates of `g` are `(I − E) Qᵀg`, which leaves a residual that is orthogonal to 1e-16.
//!
//! The vectors are cut into fixed blocks of rows, so the thread count changes no bit.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use rayon::prelude::*;

use super::symmetric::SymmetricMatrix;

/// Rows in a block: its part of two f64 vectors fits a first-level cache.
const BLOCK: usize = 512;

const LANES: usize = 8;

/// Basis vectors that share each load of the other operands.
const GROUP: usize = 4;

#[derive(Clone, Debug)]
pub(super) struct Basis {
    len: usize,
    count: usize,
    /// Each holds its rows of every vector in turn, padded with zeros to `BLOCK` rows and to a whole
    /// number of groups.
    blocks: Vec<Vec<[f32; BLOCK]>>,
    /// `E`, which may lack the row of the newest vector.
    pub overlaps: SymmetricMatrix,
}

impl Basis {
    pub fn bytes(len: usize, capacity: usize) -> usize {
        len.next_multiple_of(BLOCK) * capacity.next_multiple_of(GROUP) * size_of::<f32>()
            + SymmetricMatrix::bytes(capacity)
    }

    pub fn new(len: usize, capacity: usize) -> Self {
        let blocks =
            (0..len.div_ceil(BLOCK)).map(|_| Vec::with_capacity(capacity.next_multiple_of(GROUP)));
        Self {
            len,
            count: 0,
            blocks: blocks.collect(),
            overlaps: SymmetricMatrix::with_capacity(capacity),
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, vector: impl Iterator<Item = f32>) {
        let (mut vector, index) = (vector.fuse(), self.count);
        self.count += 1;
        for block in &mut self.blocks {
            block.resize(self.count.next_multiple_of(GROUP), [0.0; BLOCK]);
            block[index] = std::array::from_fn(|_| vector.next().unwrap_or(0.0));
        }
    }

    pub fn vector(&self, index: usize) -> impl Iterator<Item = f32> {
        self.blocks.iter().flat_map(move |block| &block[index]).copied().take(self.len)
    }

    /// The coordinates of the projection of `vector`. The same pass measures the newest row of `E`.
    pub fn coordinates(&mut self, vector: &[f64]) -> Vec<f64> {
        let Some(newest) = self.count.checked_sub(1) else { return Vec::new() };
        let arch = pulp::Arch::new();
        let products = |(block, part): (&Vec<[f32; BLOCK]>, &[f64])| {
            let mut operands = [[0.0; BLOCK], block[newest].map(f64::from)];
            operands[0][..part.len()].copy_from_slice(part);
            arch.dispatch(BlockDots { block, operands: &operands })
        };
        let parts: Vec<_> =
            self.blocks.par_iter().zip(vector.par_chunks(BLOCK)).map(products).collect();
        let sum = |which: usize| -> Vec<f64> {
            (0..self.count).map(|k| parts.iter().map(|part| part[k][which]).sum()).collect()
        };
        if self.overlaps.len() == newest {
            self.overlaps.push_diagonal(0.0);
            for (k, product) in sum(1).into_iter().enumerate() {
                self.overlaps.set(newest, k, product - f64::from(k == newest));
            }
        }
        let products = sum(0);
        super::combine(1.0, &products, -1.0, &self.overlaps.multiply(&products))
    }

    /// `Q c` for two sets of coordinates, in one pass.
    pub fn expand(&self, coordinates: [&[f64]; 2]) -> [Vec<f64>; 2] {
        let mut weights: Vec<[f64; 2]> =
            (0..self.count).map(|k| coordinates.map(|it| it[k])).collect();
        weights.resize(self.count.next_multiple_of(GROUP), [0.0; 2]);
        let (arch, weights) = (pulp::Arch::new(), &weights[..]);
        let parts: Vec<_> = self
            .blocks
            .par_iter()
            .map(|block| arch.dispatch(BlockSums { block, weights }))
            .collect();
        [0, 1].map(|which| parts.iter().flat_map(|part| part[which]).take(self.len).collect())
    }

    /// Replaces `Q` by `Q V`, for a `V` with orthonormal columns.
    pub fn rotate(&mut self, rotation: MatRef<'_, f32>) {
        let (old, new) = rotation.shape();
        self.blocks.par_iter_mut().for_each(|block| {
            let mut rotated = vec![[0.0; BLOCK]; new.next_multiple_of(GROUP)];
            let out =
                MatMut::from_column_major_slice_mut(rotated[..new].as_flattened_mut(), BLOCK, new);
            let given = MatRef::from_column_major_slice(block[..old].as_flattened(), BLOCK, old);
            matmul(out, Accum::Replace, given, rotation, 1.0, Par::Seq);
            block.clear();
            block.extend(rotated);
        });
        self.count = new;

        let gram = |blocks: &[Vec<[f32; BLOCK]>]| {
            let mut gram = Mat::<f64>::zeros(new, new);
            for block in blocks {
                let wide = Mat::from_fn(BLOCK, new, |i, j| f64::from(block[j][i]));
                matmul(&mut gram, Accum::Add, wide.transpose(), &wide, 1.0, Par::Seq);
            }
            gram
        };
        let (first, second) = self.blocks.split_at(self.blocks.len() / 2);
        let (first, second) = rayon::join(|| gram(first), || gram(second));
        self.overlaps.clear();
        for i in 0..new {
            self.overlaps.push_diagonal(0.0);
            (0..=i).for_each(|j| {
                self.overlaps.set(i, j, first[(i, j)] + second[(i, j)] - f64::from(i == j))
            });
        }
    }
}

/// The products of each vector of a block with two operands.
struct BlockDots<'a> {
    block: &'a [[f32; BLOCK]],
    operands: &'a [[f64; BLOCK]; 2],
}

impl pulp::WithSimd for BlockDots<'_> {
    type Output = Vec<[f64; 2]>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Self::Output {
        let [a, b] = self.operands.each_ref().map(|operand| operand.as_chunks::<LANES>().0);
        let mut products = Vec::with_capacity(self.block.len());
        for [first, second] in self.block.as_chunks::<2>().0 {
            let mut sums = [[0.0; LANES]; 4];
            let vectors = first.as_chunks::<LANES>().0.iter().zip(second.as_chunks::<LANES>().0);
            for ((p, q), (a, b)) in vectors.zip(a.iter().zip(b)) {
                for lane in 0..LANES {
                    let (p, q) = (f64::from(p[lane]), f64::from(q[lane]));
                    sums[0][lane] += p * a[lane];
                    sums[1][lane] += p * b[lane];
                    sums[2][lane] += q * a[lane];
                    sums[3][lane] += q * b[lane];
                }
            }
            let [pa, pb, qa, qb] = std::hint::black_box(sums).map(|lanes| lanes.iter().sum());
            products.extend([[pa, pb], [qa, qb]]);
        }
        products
    }
}

/// Two weighted sums of the vectors of a block.
struct BlockSums<'a> {
    block: &'a [[f32; BLOCK]],
    weights: &'a [[f64; 2]],
}

impl pulp::WithSimd for BlockSums<'_> {
    type Output = [[f64; BLOCK]; 2];

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Self::Output {
        let (mut first, mut second) = ([0.0; BLOCK], [0.0; BLOCK]);
        let groups =
            self.block.as_chunks::<GROUP>().0.iter().zip(self.weights.as_chunks::<GROUP>().0);
        for ([a, b, c, d], &[p, q, r, s]) in groups {
            for i in 0..BLOCK {
                let (a, b, c, d) =
                    (f64::from(a[i]), f64::from(b[i]), f64::from(c[i]), f64::from(d[i]));
                first[i] += (p[0] * a + q[0] * b) + (r[0] * c + s[0] * d);
                second[i] += (p[1] * a + q[1] * b) + (r[1] * c + s[1] * d);
            }
        }
        [first, second]
    }
}
