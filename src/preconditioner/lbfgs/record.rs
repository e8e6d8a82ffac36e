//! The learned metric, to and from the checkpoint's schema.

use super::{Depth, Factored, LearnedMetric, Pair};
use crate::stored::checkpoint::{Damage, Recorder, Restorer, schema};

impl LearnedMetric {
    pub fn store(&self, out: &mut Recorder<'_>) -> schema::LearnedMetric {
        let diagonal = out.keep(self.diagonal);
        let pairs = self.pairs.iter().map(|pair| schema::Pair {
            step: out.keep(pair.step),
            change: out.keep(pair.change),
            products: pair.products.clone(),
            stretch: pair.stretch,
        });
        schema::LearnedMetric {
            diagonal,
            scale: self.scale,
            boost: self.boost,
            pairs: pairs.collect(),
            dropped: self.dropped,
            settled: self.settled,
            factored: self.factored.store(),
            depth: Some(schema::Depth { pairs: self.depth.pairs, asymmetry: self.depth.asymmetry }),
        }
    }

    pub fn restore(stored: schema::LearnedMetric, from: &mut Restorer) -> Result<Self, Damage> {
        if stored.settled > stored.pairs.len()
            || stored.pairs.iter().enumerate().any(|(index, pair)| pair.products.len() <= index)
        {
            return Err(Damage("the pairs of the metric do not fit together".into()));
        }
        let depth =
            stored
                .depth
                .map_or(Depth::new(stored.pairs.len()), |schema::Depth { pairs, asymmetry }| {
                    Depth { asymmetry, ..Depth::new(pairs) }
                });
        let diagonal = from.slot(stored.diagonal)?;
        let pairs =
            stored.pairs.into_iter().map(|schema::Pair { step, change, products, stretch }| {
                Ok(Pair { step: from.slot(step)?, change: from.slot(change)?, products, stretch })
            });
        Ok(Self {
            diagonal,
            scale: stored.scale,
            boost: stored.boost,
            pairs: pairs.collect::<Result<_, _>>()?,
            dropped: stored.dropped,
            most_pairs: 0,
            settled: stored.settled,
            factored: Box::new(Factored::restore(stored.factored)?),
            depth,
            weights: Vec::new(),
            recycled: Vec::new(),
        })
    }
}
