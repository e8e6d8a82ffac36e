//! The places at which a curve is evaluated.

use crate::error::Error;
use crate::plot::Scale;

/// The grid grows until no point is further from the line through its neighbours than this share of the
/// range of the readings, at most so often and to so many times its first size.
const SMOOTH: f64 = 2e-3;
const MOST_ROUNDS: usize = 8;
const MOST_GROWTH: usize = 32;

/// The inverse of the golden ratio. An even grid could sample an oscillation at one phase.
const GOLDEN: f64 = 0.618_033_988_749_895;

/// To the scale on which an axis is even.
fn even(value: f64, scale: Scale) -> f64 {
    if scale.is_log() { value.ln() } else { value }
}

/// At least `count` places from one of the `ends` to the other, and more where the curve bends. `predict` gives that
/// curve, whose `readings` set the height of the plot.
pub(super) fn adaptive(
    ends: [f64; 2],
    count: usize,
    [across, up]: [Scale; 2],
    readings: impl Iterator<Item = f64> + Clone,
    predict: impl Fn(&[f64]) -> Result<Vec<f64>, Error>,
) -> Result<Vec<f64>, Error> {
    let [first, last] = ends.map(|end| even(end, across));
    let place = |share: &f64| {
        let place = first + (last - first) * share;
        if across.is_log() { place.exp() } else { place }.max(ends[0]).min(ends[1])
    };
    let readings = readings.map(|it| even(it, up)).filter(|it| it.is_finite());
    let height = readings.clone().fold(f64::NAN, f64::max) - readings.fold(f64::NAN, f64::min);
    let inner = (1..count - 1)
        .map(|k| (k as f64 + 0.5 * ((k as f64 * GOLDEN).fract() - 0.5)) / (count - 1) as f64);
    let mut shares: Vec<f64> = [0.0].into_iter().chain(inner).chain([1.0]).collect();
    for _ in 0..if height > 0.0 { MOST_ROUNDS } else { 0 } {
        let values = predict(&shares.iter().map(place).collect::<Vec<_>>())?;
        let bends = |k: usize| {
            let Some(&[a, b, c]) = values.get(k.saturating_sub(1)..k + 2) else { return false };
            let ([a, b, c], share) = (
                [a, b, c].map(|it| even(it, up)),
                (shares[k] - shares[k - 1]) / (shares[k + 1] - shares[k - 1]),
            );
            (a + share * (c - a) - b).abs() > SMOOTH * height
        };
        let middles: Vec<f64> = (1..shares.len())
            .filter(|k| bends(k - 1) || bends(*k))
            .map(|k| shares[k - 1].midpoint(shares[k]))
            .collect();
        if middles.is_empty() || shares.len() + middles.len() > MOST_GROWTH * count {
            break;
        }
        shares.extend(middles);
        shares.sort_by(f64::total_cmp);
    }
    Ok(shares.iter().map(place).collect())
}
