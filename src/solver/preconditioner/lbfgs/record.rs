//! The L-BFGS matrix, to and from the checkpoint's schema.

use super::history_size::HistorySize;
use super::{Lbfgs, StoredPair};
use crate::solver::preconditioner::kronecker::Kronecker;
use crate::stored::checkpoint::{Damage, Recorder, Restorer, schema};

impl Lbfgs {
    pub fn store(&self, out: &mut Recorder<'_>) -> schema::LbfgsRecord {
        let diagonal = out.keep(self.diagonal);
        let pairs = self.pairs.iter().map(|pair| schema::PairRecord {
            step: out.keep(pair.step),
            change: out.keep(pair.change),
            products: pair.products.clone(),
            biggs_factor: pair.biggs_factor,
        });
        schema::LbfgsRecord {
            diagonal,
            scale: self.scale,
            overscaling: self.overscaling,
            pairs: pairs.collect(),
            dropped: self.dropped,
            applied: self.applied,
            kronecker: self.kronecker.store(),
            history_size: Some(schema::HistorySizeRecord {
                pairs: self.history_size.pairs,
                asymmetry: self.history_size.asymmetry,
            }),
        }
    }

    pub fn restore(stored: schema::LbfgsRecord, from: &mut Restorer) -> Result<Self, Damage> {
        if stored.applied > stored.pairs.len()
            || stored.pairs.iter().enumerate().any(|(index, pair)| pair.products.len() <= index)
        {
            return Err(Damage("the pairs of the metric do not fit together".into()));
        }
        let history_size = stored.history_size.map_or(
            HistorySize::new(stored.pairs.len()),
            |schema::HistorySizeRecord { pairs, asymmetry }| HistorySize {
                asymmetry,
                ..HistorySize::new(pairs)
            },
        );
        let diagonal = from.slot(stored.diagonal)?;
        let pairs = stored.pairs.into_iter().map(
            |schema::PairRecord { step, change, products, biggs_factor }| {
                Ok(StoredPair {
                    step: from.slot(step)?,
                    change: from.slot(change)?,
                    products,
                    biggs_factor,
                })
            },
        );
        Ok(Self {
            diagonal,
            scale: stored.scale,
            overscaling: stored.overscaling,
            pairs: pairs.collect::<Result<_, _>>()?,
            dropped: stored.dropped,
            most_pairs: 0,
            applied: stored.applied,
            kronecker: Box::new(Kronecker::restore(stored.kronecker)?),
            history_size,
            weights: Vec::new(),
            next_products: Vec::new(),
        })
    }
}
