//! One Kronecker factor: that of a matrix's rows, or of its columns. With `S` and `Y` for the matrix's
//! part of a pair, it is estimated from the moments
//!
//! ```text
//! A = mean of Y Yᵀ / sᵀy,   B = mean of S Sᵀ / sᵀy,
//! ```
//!
//! which are exponential moving averages. It sees a pair through a sketch of `Y Yᵀ` and one of `S Sᵀ`.

use burn::tensor::Tensor;

use super::dense::DenseFactor;
use super::low_rank::LowRankFactor;
use super::pair::PairNorms;
use super::plan::SideShape;
use crate::solver::preconditioner::initial::{BlockRoot, SideRoot};

#[derive(Clone, Debug)]
pub(super) enum Side {
    Dense(DenseFactor),
    LowRank(LowRankFactor),
}

impl Side {
    pub fn new(shape: SideShape) -> Self {
        match shape.rank {
            None => Self::Dense(DenseFactor::new(shape.len)),
            Some(rank) => Self::LowRank(LowRankFactor::new(shape.len, rank)),
        }
    }

    pub fn shape(&self) -> SideShape {
        match self {
            Self::Dense(factor) => SideShape { len: factor.diagonal.len(), rank: None },
            Self::LowRank(factor) => SideShape { len: factor.len(), rank: Some(factor.rank()) },
        }
    }

    /// The mean diagonal of `A`.
    pub fn mean(&self) -> f64 {
        match self {
            Self::Dense(factor) => factor.means()[0],
            Self::LowRank(factor) => factor.means()[0],
        }
    }

    /// The value of the factor in most directions.
    pub fn typical(&self) -> f64 {
        match self {
            Self::Dense(factor) => factor.typical(),
            Self::LowRank(factor) => factor.applied.typical.into(),
        }
    }

    /// The trace of the matrix that was sketched.
    pub fn trace(&self, sketch: &[f32]) -> f64 {
        let (first, stride) = match self {
            Self::Dense(factor) => (0, factor.diagonal.len() + 1),
            Self::LowRank(factor) => (factor.basis.len(), 1),
        };
        sketch[first..].iter().step_by(stride).map(|value| f64::from(*value)).sum()
    }

    /// `yᵀK y` and `sᵀK⁻¹s`, where `K` acts on this side alone.
    pub fn norms(&self, sketches: [&[f32]; 2]) -> PairNorms {
        match self {
            Self::Dense(factor) => factor.norms(sketches),
            Self::LowRank(factor) => factor.norms(sketches),
        }
    }

    pub fn accumulate(&mut self, sketches: [&[f32]; 2], weights: [f32; 2]) {
        match self {
            Self::Dense(factor) => factor.accumulate(sketches, weights),
            Self::LowRank(factor) => factor.accumulate(sketches, weights),
        }
    }

    /// A square root of `scale` times the factor.
    pub fn root(&self, scale: f64) -> Option<SideRoot> {
        let len = self.shape().len;
        match self {
            Self::Dense(factor) => {
                BlockRoot::cholesky(len, len, &factor.roots[0], scale).map(SideRoot::from)
            }
            Self::LowRank(LowRankFactor { applied, basis, .. }) => {
                let widen = |values: &[f32]| values.iter().map(|value| f64::from(*value)).collect();
                Some(SideRoot {
                    blocks: BlockRoot::cholesky(len, 1, &applied.diagonal, scale)?,
                    basis: widen(&applied.vectors[..basis.len()]),
                    shrinks: widen(&applied.shrinks),
                })
            }
        }
    }
}

/// A factor on a device.
#[derive(Clone, Debug)]
pub(super) enum DeviceSide {
    Dense(Tensor<3>),
    /// The rows of `Wᵀ`, those of `C Wᵀ`, and the diagonal.
    LowRank(Tensor<3>),
}
