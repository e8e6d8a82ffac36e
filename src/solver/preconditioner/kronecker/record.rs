//! The factors, to and from the checkpoint's schema.

use super::Kronecker;
use super::dense::DenseFactor;
use super::layer::{Layer, LayerForm};
use super::low_rank::{LowRankFactor, LowRankMatrix};
use super::plan::{LayerShape, SideShape};
use super::side::Side;
use crate::stored::checkpoint::{Damage, schema};

impl Kronecker {
    pub fn store(&self) -> schema::KroneckerRecord {
        let layer = |layer: &Layer| schema::LayerRecord {
            start: layer.shape.start,
            sides: layer.sides.each_ref().map(store_side),
            pairs: layer.pairs,

            units: layer.units,
            gain: layer.gain,
            shrinkage: Some(layer.shrinkage),
            score: layer.score,

            is_used: layer.choice == LayerForm::Factored,
            is_scalar: layer.choice == LayerForm::Scalar,
        };
        schema::KroneckerRecord {
            layers: self.layers.iter().map(layer).collect(),
            age: self.age,
            norms: self.norms,
        }
    }

    pub fn restore(stored: schema::KroneckerRecord) -> Result<Self, Damage> {
        let layer = |stored: schema::LayerRecord| {
            let [rows, columns] = stored.sides.map(restore_side);
            let damage = || Damage("the parts of a factor do not fit together".into());
            let sides = [rows.ok_or_else(damage)?, columns.ok_or_else(damage)?];
            Ok(Layer {
                shape: LayerShape { start: stored.start, sides: sides.each_ref().map(Side::shape) },
                sides,
                pairs: stored.pairs,

                units: stored.units,
                gain: stored.gain,
                shrinkage: stored.shrinkage.unwrap_or(1.0),
                score: stored.score,

                choice: match (stored.is_used, stored.is_scalar) {
                    (true, _) => LayerForm::Factored,
                    (false, true) => LayerForm::Scalar,
                    (false, false) => LayerForm::Diagonal,
                },
                uploaded: [None, None],
            })
        };
        let layers = stored.layers.into_iter().map(layer).collect::<Result<_, _>>()?;
        Ok(Self { layers, age: stored.age, norms: stored.norms, ..Self::default() })
    }
}

fn store_side(side: &Side) -> schema::FactorRecord {
    match side.clone() {
        Side::Dense(DenseFactor { moments, roots, diagonal }) => schema::FactorRecord {
            width: diagonal.len(),
            moments,
            roots: if diagonal.len() > 1 { roots } else { Default::default() },
            diagonal,
            low_rank: None,
        },
        Side::LowRank(LowRankFactor { basis, moments, diagonals, applied }) => {
            let LowRankMatrix { diagonal, vectors, shrinks, typical } = applied;
            schema::FactorRecord {
                width: 1,
                moments: diagonals,
                roots: Default::default(),
                diagonal,

                low_rank: Some(schema::LowRankRecord { basis, moments, vectors, shrinks, typical }),
            }
        }
    }
}

fn restore_side(stored: schema::FactorRecord) -> Option<Side> {
    let schema::FactorRecord { width, moments, roots, diagonal, low_rank } = stored;
    let len = diagonal.len();
    if !(1..=len).contains(&width) {
        return None;
    }
    let area = len / width * width * width + (len % width).pow(2);
    let have = |both: &[Vec<f32>; 2], count: usize| both.iter().all(|values| values.len() == count);
    if !(have(&moments, area) && have(&roots, if width > 1 { area } else { 0 })) {
        return None;
    }
    match low_rank {
        Some(schema::LowRankRecord { basis, moments: inner, vectors, shrinks, typical }) => {
            let rank = shrinks.len();
            let fits = width == 1
                && (1..len).contains(&rank)
                && have(&inner, rank * rank)
                && [basis.len(), vectors.len()] == [len * rank, 2 * len * rank];
            let applied = LowRankMatrix { diagonal, vectors, shrinks, typical };
            fits.then_some(Side::LowRank(LowRankFactor {
                basis,
                moments: inner,
                diagonals: moments,
                applied,
            }))
        }
        None if width == len => {
            let roots = if len > 1 { roots } else { DenseFactor::new(1).roots };
            Some(Side::Dense(DenseFactor { moments, roots, diagonal }))
        }
        None => Some(from_blocks(len, width, &moments)),
    }
}

/// Version 2 has block-diagonal moments for a long side. The side takes them as it would a pair.
fn from_blocks(len: usize, width: usize, moments: &[Vec<f32>; 2]) -> Side {
    /// Each is one step of subspace iteration for a low-rank side.
    const ROUNDS: usize = 8;
    let mut side = Side::new(SideShape::preferred(len));
    for _ in 0..ROUNDS {
        let sketches = moments.each_ref().map(|blocks| sketch_blocks(&side, width, blocks));
        side.accumulate(sketches.each_ref().map(Vec::as_slice), [1.0; 2]);
    }
    // Moments of 0 leave the identity, and their layer has no gain.
    _ = match &mut side {
        Side::Dense(factor) => factor.refresh(),
        Side::LowRank(factor) => factor.refresh(),
    };
    side
}

/// The blocks lie one after another, each as a square, and the last may be narrower.
fn sketch_blocks(side: &Side, width: usize, blocks: &[f32]) -> Vec<f32> {
    let shape = side.shape();
    let (len, mut sketch) = (shape.len, vec![0.0; shape.sketch_len()]);
    for (first, block) in (0..len).step_by(width).zip(blocks.chunks(width * width)) {
        let size = width.min(len - first);
        for (index, entry) in block.iter().enumerate() {
            let (i, j) = (first + index % size, first + index / size);
            match side {
                Side::Dense(_) => sketch[i + j * len] = *entry,
                Side::LowRank(factor) => {
                    (0..factor.rank())
                        .for_each(|k| sketch[i + k * len] += entry * factor.basis[j + k * len]);
                    if i == j {
                        sketch[factor.basis.len() + i] = *entry;
                    }
                }
            }
        }
    }
    sketch
}
