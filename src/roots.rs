//! A root within a bracket, by the Illinois variant of regula falsi (Dowell and Jarratt 1971).

/// From here on every other step is a bisection, which bounds the work for a function that jumps.
const SECANT_STEPS: usize = 12;
const MOST_STEPS: usize = 200;

/// A point, and the function's value there.
pub(crate) type Sampled = (f64, f64);

/// Whether one value is above 0, and the other is at most 0.
pub(crate) fn crosses(a: f64, b: f64) -> bool {
    (a <= 0.0 && b > 0.0) || (a > 0.0 && b <= 0.0)
}

/// Narrows a bracket until it is `width` wide, or the value at an end is smaller than `residual`. Each
/// end stays on its own side of 0, and NaN is on the side of 0 itself.
pub(crate) fn narrow(
    mut ends: [Sampled; 2],
    width: f64,
    residual: f64,
    mut function: impl FnMut(f64) -> f64,
) -> [Sampled; 2] {
    let (mut weights, mut last_side) = ([1.0; 2], None);
    for step in 0..MOST_STEPS {
        let [(a, at_a), (b, at_b)] = ends;
        let least_share =
            0.5 * width.max(4.0 * f64::EPSILON * a.abs().max(b.abs())) / (b - a).abs();
        if least_share.is_nan() || least_share >= 0.5 || at_a.abs().min(at_b.abs()) < residual {
            break;
        }
        let change = at_a * weights[0] - at_b * weights[1];
        let is_secant = change.is_normal() && (step < SECANT_STEPS || step % 2 == 1);
        let share = if is_secant { at_a * weights[0] / change } else { 0.5 };
        let point = a + (b - a) * share.clamp(least_share, 1.0 - least_share);
        let value = function(point);
        let side = usize::from((value > 0.0) != (at_a > 0.0));
        (ends[side], weights[side]) = ((point, value), 1.0);
        if last_side.replace(side) == Some(side) {
            weights[1 - side] *= 0.5;
        }
    }
    ends
}
