//! The times that no step may cross: where a test on the time changes, or a pulse has its centre.

use super::tape::{Crossing, Tape};

/// A test that is not a straight line in time is looked at this often over a run.
const SCAN: usize = 4096;

/// Break points closer than this share of the run are one.
const CLOSEST: f64 = 1e-13;

impl Crossing {
    fn gap(&self, values: &[f64]) -> f64 {
        let [a, b] = self.sides.map(|at| values[at]);
        if self.is_sum { a + b } else { a - b }
    }
}

/// `start`, the break points in order, and `end`.
pub(super) fn edges(tape: &Tape, values: &mut [f64], start: f64, end: f64) -> Vec<f64> {
    let mut gaps = |time: f64, crossings: &[&Crossing]| {
        tape.set_time(values, time);
        crossings.iter().map(|crossing| crossing.gap(values)).collect::<Vec<f64>>()
    };
    let (straight, curved): (Vec<&Crossing>, Vec<&Crossing>) =
        tape.crossings.iter().partition(|it| it.is_straight);
    let ends = gaps(start, &straight).into_iter().zip(gaps(end, &straight));
    let is_inside = |time: &f64| {
        *time > start + CLOSEST * (end - start) && *time < end - CLOSEST * (end - start)
    };
    let mut found: Vec<f64> = ends
        .map(|(first, last)| start + (end - start) * (first / (first - last)))
        .filter(is_inside)
        .collect();

    if !curved.is_empty() {
        // With the centres among them, so that `abs(t - 5) < 0.001` is seen.
        let mut times: Vec<f64> = (0..=SCAN)
            .map(|k| start + (end - start) * k as f64 / SCAN as f64)
            .chain(found.clone())
            .collect();
        times.sort_by(f64::total_cmp);
        let mut before = gaps(start, &curved);
        for pair in times.windows(2) {
            let after = gaps(pair[1], &curved);
            for index in (0..curved.len()).filter(|&k| (before[k] > 0.0) != (after[k] > 0.0)) {
                let (mut early, mut late) = (pair[0], pair[1]);
                while late - early > 0.1 * CLOSEST * (end - start)
                    && early.midpoint(late) > early
                    && early.midpoint(late) < late
                {
                    let middle = early.midpoint(late);
                    *if (gaps(middle, &curved[index..=index])[0] > 0.0) == (before[index] > 0.0) {
                        &mut early
                    } else {
                        &mut late
                    } = middle;
                }
                found.push(late);
            }
            before = after;
        }
    }
    found.retain(is_inside);
    found.sort_by(f64::total_cmp);
    found.dedup_by(|later, earlier| *later - *earlier <= CLOSEST * (end - start));
    [start].into_iter().chain(found).chain([end]).collect()
}
