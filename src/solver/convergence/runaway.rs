//! Whether the largest variable has followed a falling loss to where cancellation spoils it.
//!
//! At the point, the loss and its gradient then disagree along that variable, as if a term were cut from
//! the graph. But at a half, a quarter or less of its value they agree, and the slope fades as it grows.

use super::oracle::Interrupted;
use super::probe::Prober;
use crate::solver::vector::Map;

/// They disagree if the trapezoid rule misses by this share of its terms, and this multiple of the least noise.
const DISAGREEMENT: f64 = 0.25;
const NOISE_MULTIPLE: f64 = 16.0;

/// Enough to come back from where an exponential overflows in f64.
const MOST_HALVINGS: i32 = 9;

/// The slope must grow by this factor in one halving. That of a parabola grows by at most 1.5.
const FADING: f64 = 3.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RunawayTest {
    /// How often the variable has been halved, once the loss is known to be spoiled.
    halvings: Option<i32>,
    /// The loss there, and its slope inwards.
    last: Option<(f64, f64)>,
}

impl RunawayTest {
    /// The index of the variable that has run away, if one has.
    pub fn run(&mut self, prober: &mut Prober<'_>) -> Result<Option<usize>, Interrupted> {
        let (at, direction) = (prober.at, prober.direction);
        let vectors = prober.vectors();
        vectors.map(direction, Map::Fill(at.size * (1.0 - f64::from(f32::EPSILON))));
        vectors.map(direction, Map::Exceeds(at.point, 1.0, direction));
        vectors.map(direction, Map::Product(1.0, direction, at.point));
        if self.halvings.is_none() && prober.monitor.has_grown(&at) {
            let probe = prober.probe(-prober.difference_length())?;
            let least = (DISAGREEMENT * (probe.linear.abs() + probe.curvature.abs()))
                .max(NOISE_MULTIPLE * prober.monitor.least_noise(at.loss));
            self.halvings =
                (probe.is_outside_domain || probe.unexplained().abs() > least).then_some(0);
        }
        while let Some(halvings) = self.halvings.filter(|count| *count < MOST_HALVINGS) {
            let share = 0.5f64.powi(halvings + 1);
            let inner =
                prober.sample(share - 1.0)?.map(|(loss, slope)| (loss, slope / (1.0 - share)));
            if let Some(((high, steep), (low, flat))) = inner.zip(self.last)
                && flat > 0.0
                && steep > FADING * flat
                && (flat..steep).contains(&((high - low) / share))
            {
                return Ok(Some(prober.vectors().index_of_largest(direction)));
            }
            (self.last, self.halvings) = (inner, Some(halvings + 1));
        }
        Ok(None)
    }
}
