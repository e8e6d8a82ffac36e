//! Whether the loss falls without end as some variables shrink to 0, as a likelihood does with its width
//! when the readings can be met exactly.
//!
//! Such a loss is `c ln |x|`, so it rises by the same amount each time those variables are multiplied by a
//! factor. That also holds beside a true minimum at a small width, but there rounding does not move the
//! loss by a good part of `c`.

use super::oracle::Interrupted;
use super::probe::Prober;
use crate::solver::vector::{Map, Reduce};

const FACTOR: f64 = 64.0;

/// The second rise is the first within this factor. It would be `FACTOR` times as large at a kink.
const AGREEMENT: f64 = 2.0;

/// The noise must be this share of the rise.
const NOISE_SHARE: f64 = 1e-3;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CollapseTest {
    first_rise: Option<f64>,
}

impl CollapseTest {
    /// The index of the variable that has collapsed, if one has.
    pub fn run(
        &mut self,
        prober: &mut Prober<'_>,
        noise: f64,
    ) -> Result<Option<usize>, Interrupted> {
        if noise <= prober.monitor.clear_decrease(prober.at.loss) {
            return Ok(None);
        }
        let (point, direction) = (prober.at.point, prober.direction);
        let tiny = prober.tiny();
        let vectors = prober.vectors();
        vectors.map(direction, Map::Fill(tiny));
        vectors.map(direction, Map::Exceeds(direction, 1.0, point));
        vectors.map(direction, Map::Product(1.0, direction, point));
        if vectors.measure(Reduce::Largest(direction)) == 0.0 {
            return Ok(None);
        }
        let first = match self.first_rise {
            Some(known) => known,
            None => *self.first_rise.insert(prober.probe(FACTOR - 1.0)?.rise),
        };
        if !(first > 0.0 && noise > NOISE_SHARE * first) {
            return Ok(None);
        }
        let second = prober.probe(FACTOR * FACTOR - 1.0)?.rise - first;
        let is_logarithmic = (AGREEMENT.recip()..AGREEMENT).contains(&(second / first));
        let (step, change) = (prober.step, prober.change);
        prober.vectors().map(step, Map::Product(1.0, step, change));
        Ok(is_logarithmic.then(|| prober.vectors().index_of_largest(step)))
    }
}
