//! The factors, to and from the checkpoint's schema.

use super::Factored;
use super::matrix::Matrix;
use super::plan::{Cut, Place};
use super::side::Side;
use crate::stored::checkpoint::{Damage, schema};

impl Factored {
    pub fn store(&self) -> schema::Factored {
        let side = |side: &Side| schema::Side {
            width: side.cut.width,
            moments: side.moments.clone(),
            roots: side.roots.clone(),
            diagonal: side.diagonal.clone(),
            misfit: side.misfit,
        };
        let matrix = |matrix: &Matrix| {
            let Matrix { place, ref sides, pairs, weight, units, gain, misfit, is_used, .. } =
                *matrix;
            let (start, sides) = (place.start, sides.each_ref().map(side));
            schema::Matrix { start, sides, pairs, weight, units, gain, misfit, is_used }
        };
        schema::Factored {
            matrices: self.matrices.iter().map(matrix).collect(),
            age: self.age,
            norms: self.norms,
        }
    }

    pub fn restore(stored: schema::Factored) -> Result<Self, Damage> {
        let matrix = |stored: schema::Matrix| {
            let schema::Matrix {
                start,
                sides: [rows, columns],
                pairs,
                weight,
                units,
                gain,
                misfit,
                is_used,
            } = stored;
            let sides = [restore_side(rows)?, restore_side(columns)?];
            let place = Place { start, cuts: [sides[0].cut, sides[1].cut] };
            Ok(Matrix { place, sides, pairs, weight, units, gain, misfit, is_used, uploaded: None })
        };
        let matrices = stored.matrices.into_iter().map(matrix).collect::<Result<_, _>>()?;
        Ok(Self { matrices, age: stored.age, norms: stored.norms, ..Self::default() })
    }
}

fn restore_side(stored: schema::Side) -> Result<Side, Damage> {
    let schema::Side { width, moments, roots, diagonal, misfit } = stored;
    let cut = Cut { len: diagonal.len(), width };
    let fits = (1..=cut.len).contains(&width)
        && moments.iter().all(|moments| moments.len() == cut.area())
        && roots.iter().all(|root| root.len() == if width > 1 { cut.area() } else { 0 });
    if !fits {
        return Err(Damage("the parts of a factor do not fit together".into()));
    }
    Ok(Side { cut, moments, roots, diagonal, misfit })
}
