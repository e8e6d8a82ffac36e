//! Where an integral has to be cut, lest its rule miss a step or a narrow peak: at the roots of some values
//! in its formula, and at the scales on which the integrand changes near those and towards infinity.

use super::functions::Binary;
use crate::roots::{crosses, narrow};

/// Points at which a finite range is scanned for roots.
const SCAN: usize = 16;
/// An infinite range is scanned at 4 to these powers, which span all physical scales.
const SCALES: std::ops::RangeInclusive<i32> = -64..=64;
/// Steps of one `floor` between two points of the scan. The adaptive rule has to find any others.
const MOST_FLOORS: usize = 100;
/// The two sides of a step are taken this share of its place away from it.
const STEP_WIDTH: f64 = 1e-10;

/// The values at some points of one output: the integrand, then its markers, then how fast the root of each moves back.
pub(super) type Sample<'a> = &'a mut dyn FnMut(usize, &[f64]) -> Vec<f64>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Marker {
    /// The integrand is continuous at its root.
    Centre,
    /// It may jump there.
    Test,
    /// It may jump wherever this is a whole number.
    Floor,
}

/// The roots within the rising `range`, each with the index of its marker.
pub(super) fn landmarks(
    sample: Sample<'_>,
    markers: &[Marker],
    [from, to]: [f64; 2],
) -> Vec<(f64, usize)> {
    let mut grid: Vec<f64> = match [from, to].into_iter().find(|end| end.is_finite()).unwrap_or(0.0)
    {
        _ if (to - from).is_finite() => {
            (0..=SCAN).map(|k| to.min(from + (to - from) * k as f64 / SCAN as f64)).collect()
        }
        origin => {
            SCALES.flat_map(|k| [-1.0, 0.0, 1.0].map(|side| origin + side * 4f64.powi(k))).collect()
        }
    };
    grid.retain(|it| (from..=to).contains(it));
    let mut found: Vec<(f64, usize)> = Vec::new();
    for (index, marker) in markers.iter().enumerate() {
        // With the earlier roots in the grid, both sides of `abs(u - 5) < 0.001` are seen.
        grid.extend(found.iter().map(|it| it.0));
        grid.sort_by(f64::total_cmp);
        grid.dedup();
        let values = sample(1 + index, &grid);
        for (ends, values) in grid.windows(2).zip(values.windows(2)) {
            let (first, count) = match marker {
                Marker::Floor => (values[0].min(values[1]).ceil(), MOST_FLOORS),
                _ => (0.0, 1),
            };
            let levels = (0..count).map(|k| first + k as f64);
            for level in levels.take_while(|it| crosses(values[0] - it, values[1] - it)) {
                let ends = [0, 1].map(|k| (ends[k], values[k] - level));
                let [a, b] =
                    narrow(ends, 0.0, f64::MIN_POSITIVE, |it| sample(1 + index, &[it])[0] - level);
                found.push((if a.1.abs() < b.1.abs() { a.0 } else { b.0 }, index));
            }
        }
    }
    found
}

/// The derivative of the integral through the motion of its steps.
pub(super) fn jumps(sample: Sample<'_>, markers: &[Marker], [from, to]: [f64; 2]) -> f64 {
    let (mut sum, mut seen) = (0.0, Vec::new());
    let least_width = if (to - from).is_finite() { STEP_WIDTH * (to - from).abs() } else { 1e-40 };
    for (at, index) in landmarks(sample, markers, [from.min(to), from.max(to)]) {
        let width = STEP_WIDTH * at.abs().max(least_width);
        // Several tests may make one step.
        if markers[index] != Marker::Centre && !seen.iter().any(|it: &f64| (it - at).abs() < width)
        {
            let sides = sample(0, &[at - width, at + width]).into_iter();
            let sides: Vec<f64> = sides.map(|it| if it.is_nan() { 0.0 } else { it }).collect();
            sum +=
                Binary::Chain.of(sides[1] - sides[0], sample(1 + markers.len() + index, &[at])[0]);
            seen.push(at);
        }
    }
    sum * (to - from).signum()
}

/// Cuts from `origin` towards infinity on one `side`, up to where less than this `share` of the integral
/// is left. None if that is nowhere.
pub(super) fn tail(sample: Sample<'_>, origin: f64, side: f64, share: f64) -> Option<Vec<f64>> {
    let points: Vec<f64> = SCALES.map(|k| origin + side * 4f64.powi(k)).collect();
    let mass = |(value, point): (f64, &f64)| {
        Some((value * (point - origin)).abs()).filter(|it| it.is_finite()).unwrap_or(0.0)
    };
    let masses: Vec<f64> = sample(0, &points).into_iter().zip(&points).map(mass).collect();
    let peak = (0..masses.len()).max_by(|a, b| masses[*a].total_cmp(&masses[*b]))?;
    match masses.iter().rposition(|mass| *mass > share * masses[peak]) {
        Some(last) => points.get(peak..=last + 1).map(<[f64]>::to_vec),
        None => Some(vec![origin + side]),
    }
}

/// Cuts that crowd towards `end` from `other`, down to the finest scale on which the integrand has a
/// feature with more than this `area`. The changes of a smooth one would shrink as the distances do.
pub(super) fn graded(sample: Sample<'_>, end: f64, other: f64, area: f64) -> Vec<f64> {
    let distances = (1..=SCAN as i32).map(|k| (other - end) / 16f64.powi(k));
    let mut points: Vec<f64> = distances
        .take_while(|it| it.abs() > 1e4 * f64::EPSILON * end.abs())
        .map(|it| end + it)
        .collect();
    let changes: Vec<f64> = sample(0, &points).windows(2).map(|it| (it[1] - it[0]).abs()).collect();
    let is_feature = |k: &usize| {
        changes[*k].is_finite()
            && changes[*k] > 0.5 * changes[k - 1]
            && changes[*k] * (points[*k] - end).abs() > area
    };
    points.truncate((1..changes.len()).rfind(is_feature).map_or(0, |k| k + 2));
    points
}
