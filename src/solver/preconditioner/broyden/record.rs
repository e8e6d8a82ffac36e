//! The matrix of a long run, to and from the checkpoint's schema.

use super::Broyden;
use super::basis::Basis;
use super::subspace::{CAPACITIES, Product, Subspace};
use super::symmetric::{RankTwo, SymmetricMatrix};
use crate::solver::preconditioner::initial::{BlockRoot, InitialRoot, LayerRoot, SideRoot};
use crate::stored::checkpoint::{Damage, Recorder, Restorer, schema};

fn require(holds: bool) -> Result<(), Damage> {
    if holds {
        Ok(())
    } else {
        Err(Damage("the parts of the Broyden matrix do not fit together".into()))
    }
}

impl Broyden {
    pub fn store(&self, out: &mut Recorder<'_>) -> schema::BroydenRecord {
        schema::BroydenRecord {
            matrix: self.matrix.store(out),
            subspace: self.subspace.as_ref().map(|subspace| subspace.store(out)),
            previous: self.previous.as_ref().map(|Product { gradient, product, expanded }| {
                schema::ProductRecord {
                    gradient: out.keep_array(gradient.clone()),
                    product: out.keep_array(product.clone()),
                    expanded: out.keep_array(expanded.clone()),
                }
            }),
            log_step: self.log_step,
        }
    }

    pub fn restore(stored: schema::BroydenRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let (len, matrix) = (from.len(), SymmetricMatrix::restore(stored.matrix, from)?);
        let subspace =
            stored.subspace.map(|it| Subspace::restore(it, matrix.len(), from)).transpose()?;
        require(subspace.is_some() || matrix.len() == len)?;
        let previous = stored.previous.map(|stored| {
            Ok(Product {
                gradient: from.array(stored.gradient, matrix.len())?,
                product: from.array(stored.product, matrix.len())?,
                expanded: from.array(stored.expanded, if subspace.is_some() { len } else { 0 })?,
            })
        });
        Ok(Self { previous: previous.transpose()?, matrix, subspace, log_step: stored.log_step })
    }
}

impl SymmetricMatrix {
    fn store(&self, out: &mut Recorder<'_>) -> schema::TriangleRecord {
        schema::TriangleRecord {
            len: self.len(),
            rows: out.keep_array(self.rows()),
            pending: self.pending.clone().map(|RankTwo { scale, left, right }| {
                schema::RankTwoRecord {
                    scale,
                    left: left.map(|vector| out.keep_array(vector)),
                    right: right.map(|vector| out.keep_array(vector)),
                }
            }),
        }
    }

    fn restore(stored: schema::TriangleRecord, from: &mut Restorer) -> Result<Self, Damage> {
        let len = stored.len;
        require(len <= from.len())?;
        let mut matrix = Self::from_rows(len, &from.array(stored.rows, len * (len + 1) / 2)?);
        if let Some(schema::RankTwoRecord { scale, left: [u, v], right: [a, b] }) = stored.pending {
            let [u, v, a, b] = [u, v, a, b].map(|vector| from.array(vector, len));
            matrix.pending = Some(RankTwo { scale, left: [u?, v?], right: [a?, b?] });
        }
        Ok(matrix)
    }
}

impl Subspace {
    fn store(&self, out: &mut Recorder<'_>) -> schema::SubspaceRecord {
        let diagonal = out.keep_array(self.root.diagonal.clone());
        let layers = self.root.layers.iter().map(|LayerRoot { start, rows, columns }| {
            schema::LayerRootRecord {
                start: *start,
                sides: [rows, columns].map(|SideRoot { blocks, basis, shrinks }| {
                    schema::SideRootRecord {
                        len: blocks.len,
                        width: blocks.width,
                        entries: out.keep_array(blocks.entries.clone()),
                        basis: (!shrinks.is_empty()).then(|| out.keep_array(basis.clone())),
                        shrinks: shrinks.clone(),
                    }
                }),
            }
        });
        schema::SubspaceRecord {
            diagonal,
            layers: layers.collect(),
            basis: out.keep_array(
                (0..self.basis.count()).flat_map(|index| self.basis.vector(index)).collect(),
            ),
            overlaps: self.basis.overlaps.store(out),
            capacity: self.capacity,
            outside: self.outside,
        }
    }

    /// With `count` basis vectors.
    fn restore(
        stored: schema::SubspaceRecord,
        count: usize,
        from: &mut Restorer,
    ) -> Result<Self, Damage> {
        let schema::SubspaceRecord { diagonal, layers, basis, overlaps, capacity, outside } =
            stored;
        let len = from.len();
        require(CAPACITIES.contains(&capacity) && count <= capacity && capacity <= len)?;
        let diagonal = from.array(diagonal, len)?;
        let layers = layers.into_iter().map(|schema::LayerRootRecord { start, sides }| {
            let [rows, columns] = sides.map(
                |schema::SideRootRecord { len: side, width, entries, basis, shrinks }| {
                    require(
                        width > 0
                            && side.max(width) <= len
                            && basis.is_none() == shrinks.is_empty(),
                    )?;
                    let entries =
                        from.array(entries, side / width * width * width + (side % width).pow(2))?;
                    let basis =
                        basis.map_or(Ok(Vec::new()), |it| from.array(it, side * shrinks.len()))?;
                    Ok(SideRoot { blocks: BlockRoot { len: side, width, entries }, basis, shrinks })
                },
            );
            let (rows, columns) = (rows?, columns?);
            require(start.saturating_add(rows.len() * columns.len()) <= len)?;
            Ok(LayerRoot { start, rows, columns })
        });
        let root = InitialRoot { diagonal, layers: layers.collect::<Result<_, _>>()? };
        let (vectors, mut basis) =
            (from.array::<f32>(basis, count * len)?, Basis::new(len, capacity));
        vectors.chunks(len).for_each(|vector| basis.push(vector.iter().copied()));
        basis.overlaps = SymmetricMatrix::restore(overlaps, from)?;
        require(matches!(count.checked_sub(basis.overlaps.len()), Some(0 | 1)))?;
        Ok(Self { root, basis, capacity, outside })
    }
}
