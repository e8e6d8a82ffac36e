//! A surface that is crossed and crossed back within one step. Root finding sees only the ends of a step,
//! where the solution is on the same side, so a depth that falls and then rises is followed to its least.

use crate::roots::narrow;

/// Slopes are differences over this share of the step.
const DIFFERENCE: f64 = 1e-6;

/// The first such crossing of one of the `surfaces`, and that surface. `depths` gives how far inside each
/// the solution is at a time of the step.
pub(super) fn first_dip(
    surfaces: &[usize],
    [start, end]: [f64; 2],
    depths: &mut dyn FnMut(f64, &mut [f64]),
) -> Option<(f64, usize)> {
    let (shift, count) = (DIFFERENCE * (end - start), surfaces.len());
    if count == 0 {
        return None;
    }
    let mut at = |time: f64| {
        let mut all = vec![f64::NAN; count];
        depths(time, &mut all);
        all
    };
    let [first, second, before_last, last] = [start, start + shift, end - shift, end].map(&mut at);
    let crossing = |k: usize| {
        let slopes = [(start, second[k] - first[k]), (end - shift, last[k] - before_last[k])];
        (first[k] > 0.0 && slopes[0].1 < 0.0 && slopes[1].1 > 0.0).then_some(())?;
        let [(lowest, _), _] = narrow(slopes, shift, 0.0, |time| at(time + shift)[k] - at(time)[k]);
        let depth = Some(at(lowest + shift)[k]).filter(|depth| *depth < 0.0)?;
        let [_, (time, _)] =
            narrow([(start, first[k]), (lowest + shift, depth)], 0.0, 0.0, |time| at(time)[k]);
        Some((time, surfaces[k]))
    };
    (0..count).filter_map(crossing).min_by(|a, b| a.0.total_cmp(&b.0))
}
