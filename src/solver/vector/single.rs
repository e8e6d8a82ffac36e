//! The commonest loops in f32 arithmetic, which is several times as fast as widening each element.
//! Their error is that of a few roundings of the operands. Each declines where f32 lacks the range.

use std::ops::Range;

use super::queue::{Reduce, SMALLEST_DIVISOR, Slot};

/// Shorter loops would save no time.
pub(super) const SHORTEST: usize = 256;

const LANES: usize = 32;

/// A smaller sum may have lost terms that underflowed.
const SMALLEST_RESULT: f32 = 1e-25;

#[inline(always)]
fn fold(
    a: &[f32],
    b: &[f32],
    term: impl Fn(f32, f32) -> f32,
    join: impl Fn(f32, f32) -> f32,
) -> [f32; LANES] {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..LANES {
            lanes[lane] = join(lanes[lane], term(a[lane], b[lane]));
        }
    }
    // Without this barrier the compiler shapes the loop after what follows.
    let mut lanes = std::hint::black_box(lanes);
    for (lane, (a, b)) in lanes.iter_mut().zip(a_tail.iter().zip(b_tail)) {
        *lane = join(*lane, term(*a, *b));
    }
    lanes
}

#[inline(always)]
fn sum(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f64 {
    let mut quarters = [0.0; 4];
    for lanes in fold(a, b, term, |a, b| a + b).as_chunks::<4>().0 {
        quarters = std::array::from_fn(|k| quarters[k] + f64::from(lanes[k]));
    }
    (quarters[0] + quarters[2]) + (quarters[1] + quarters[3])
}

#[inline(always)]
fn largest(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f64 {
    let larger = |a: f32, b: f32| if b > a { b } else { a };
    fold(a, b, term, larger).into_iter().fold(0.0, larger).into()
}

#[inline(always)]
pub(super) fn reduce(vectors: &[Box<[f32]>], part: Range<usize>, reduction: Reduce) -> Option<f64> {
    if part.len() < SHORTEST {
        return None;
    }
    let [a, b] = reduction.operands().map(|slot| &vectors[slot.0][part.clone()]);
    let result = match reduction {
        Reduce::Dot(..) => sum(a, b, |a, b| a * b),
        Reduce::AbsDot(..) => sum(a, b, |a, b| (a * b).abs()),
        Reduce::SquaresTimes(..) => sum(a, b, |a, b| a * (a * b)),
        Reduce::SquaresOver(..) => sum(a, b, |a, b| a * (a / b)),
        Reduce::Largest(_) | Reduce::Size(_) => {
            largest(a, b, |a, _| if a.abs() < f32::INFINITY { a.abs() } else { f32::INFINITY })
        }
        Reduce::LargestRatio(..) => largest(a, b, |a, b| (a / b).abs()),
    };
    (result.is_finite() && result.abs() >= SMALLEST_RESULT.into()).then_some(result)
}

/// `out = Σ factor · vector`, unless a factor does not fit f32.
#[inline(always)]
pub(super) fn combine(
    vectors: &mut [Box<[f32]>],
    out: Slot,
    terms: &[(f64, Slot)],
    sum: &mut [f32],
) -> bool {
    let len = vectors[out.0].len();
    if len < SHORTEST
        || !terms.iter().all(|(factor, _)| *factor == 0.0 || (*factor as f32).is_normal())
    {
        return false;
    }
    let term = |(factor, slot): (f64, Slot)| (factor as f32, &vectors[slot.0][..len]);
    let (first, rest) = terms.split_at(terms.len() % 4);
    let sum = &mut sum[..len];
    match *first {
        [a] => {
            let (p, a) = term(a);
            for i in 0..len {
                sum[i] = p * a[i];
            }
        }
        [a, b] => {
            let [(p, a), (q, b)] = [term(a), term(b)];
            for i in 0..len {
                sum[i] = p * a[i] + q * b[i];
            }
        }
        [a, b, c] => {
            let [(p, a), (q, b), (r, c)] = [term(a), term(b), term(c)];
            for i in 0..len {
                sum[i] = p * a[i] + q * b[i] + r * c[i];
            }
        }
        _ => sum.fill(0.0),
    }
    for &[a, b, c, d] in rest.as_chunks::<4>().0 {
        let [(p, a), (q, b), (r, c), (s, d)] = [term(a), term(b), term(c), term(d)];
        for i in 0..len {
            sum[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
        }
    }
    vectors[out.0].copy_from_slice(sum);
    true
}

/// [`Map::Diagonal`](super::Map::Diagonal) of `[D, s, y]`, with the norms of `s` and `y`.
#[inline(always)]
pub(super) fn diagonal(
    operands: [&[f32]; 3],
    norms: [f64; 2],
    floor: f32,
    out: &mut [f32],
) -> bool {
    let [per_step, per_change] = norms.map(|norm| norm.sqrt().recip() as f32);
    if out.len() < SHORTEST || !(per_step.is_normal() && per_change.is_normal()) {
        return false;
    }
    let [diagonal, step, change] = operands.map(|operand| &operand[..out.len()]);
    let (least, ceiling) = (SMALLEST_DIVISOR as f32, floor.recip());
    for i in 0..out.len() {
        let (d, s, y) = (diagonal[i], step[i] * per_step, change[i] * per_change);
        let divisor = 1.0 + d * y * y - s / d * s;
        let new = d / if divisor > least { divisor } else { least };
        let new = if new > floor { new } else { floor };
        out[i] = if new < ceiling { new } else { ceiling };
    }
    true
}
