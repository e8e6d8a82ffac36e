//! The factors, to and from the checkpoint's schema.

use super::Kronecker;
use super::factor::Factor;
use super::layer::Layer;
use super::plan::{Blocking, LayerShape};
use crate::stored::checkpoint::{Damage, schema};

impl Kronecker {
    pub fn store(&self) -> schema::KroneckerRecord {
        let side = |side: &Factor| schema::FactorRecord {
            width: side.blocking.width,
            moments: side.moments.clone(),
            roots: side.roots.clone(),
            diagonal: side.diagonal.clone(),
            score: side.score,
        };
        let layer = |layer: &Layer| {
            let Layer { shape, ref sides, pairs, weight, units, gain, score, is_used, .. } = *layer;
            let (start, sides) = (shape.start, sides.each_ref().map(side));
            schema::LayerRecord { start, sides, pairs, weight, units, gain, score, is_used }
        };
        schema::KroneckerRecord {
            layers: self.layers.iter().map(layer).collect(),
            age: self.age,
            norms: self.norms,
        }
    }

    pub fn restore(stored: schema::KroneckerRecord) -> Result<Self, Damage> {
        let layer = |stored: schema::LayerRecord| {
            let schema::LayerRecord {
                start,
                sides: [rows, columns],
                pairs,
                weight,
                units,
                gain,
                score,
                is_used,
            } = stored;
            let sides = [restore_side(rows)?, restore_side(columns)?];
            let shape = LayerShape { start, blockings: [sides[0].blocking, sides[1].blocking] };
            Ok(Layer { shape, sides, pairs, weight, units, gain, score, is_used, uploaded: None })
        };
        let layers = stored.layers.into_iter().map(layer).collect::<Result<_, _>>()?;
        Ok(Self { layers, age: stored.age, norms: stored.norms, ..Self::default() })
    }
}

fn restore_side(stored: schema::FactorRecord) -> Result<Factor, Damage> {
    let schema::FactorRecord { width, moments, roots, diagonal, score } = stored;
    let blocking = Blocking { len: diagonal.len(), width };
    let fits = (1..=blocking.len).contains(&width)
        && moments.iter().all(|moments| moments.len() == blocking.area())
        && roots.iter().all(|root| root.len() == if width > 1 { blocking.area() } else { 0 });
    if !fits {
        return Err(Damage("the parts of a factor do not fit together".into()));
    }
    Ok(Factor { blocking, moments, roots, diagonal, score })
}
