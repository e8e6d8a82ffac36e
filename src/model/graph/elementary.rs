//! The commonest elementary functions without branches or calls, so that a loop over them vectorizes. They
//! need fused multiply-adds, and are within one unit in the last place of the C library's.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, LN_2, LOG2_E};

/// What the constants of the standard library lack of ln 2 and of π/2.
const LN_2_REST: f64 = 2.319_046_813_846_299_6e-17;
const FRAC_PI_2_REST: [f64; 2] = [6.123_233_995_736_766e-17, -1.497_384_904_859_169_8e-33];

/// Adding this rounds to a whole number, which is then in the lowest bits.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;

/// `1 / n!`
const INVERSE_FACTORIALS: [f64; 19] = {
    let (mut all, mut n, mut factorial) = ([1.0; 19], 1, 1.0);
    while n < all.len() {
        factorial *= n as f64;
        (all[n], n) = (1.0 / factorial, n + 1);
    }
    all
};

/// `Σ coefficient(k) xᵏ` over `N` terms.
#[inline(always)]
fn polynomial<const N: usize>(x: f64, coefficient: impl Fn(usize) -> f64) -> f64 {
    let mut sum = coefficient(N - 1);
    for k in (0..N - 1).rev() {
        sum = sum.mul_add(x, coefficient(k));
    }
    sum
}

/// The sum, and its rounding error (Knuth).
#[inline(always)]
fn two_sum(a: f64, b: f64) -> [f64; 2] {
    let sum = a + b;
    [sum, (a - (sum - (sum - a))) + (b - (sum - a))]
}

/// Of `x + rest`, for any `x` and a tiny `rest`.
#[inline(always)]
fn exp_of_sum(x: f64, rest: f64) -> f64 {
    let x = x.clamp(-760.0, 720.0);
    let twos = x.mul_add(LOG2_E, ROUNDER) - ROUNDER;
    let (r, rest) = (twos.mul_add(-LN_2, x), twos.mul_add(-LN_2_REST, rest));
    let tail = r * r * polynomial::<12>(r, |k| INVERSE_FACTORIALS[k + 2]);
    let mantissa = 1.0 + (r + rest.mul_add(1.0 + r + tail, tail));
    // In two halves, so that the result may overflow or be subnormal.
    let half = twos.mul_add(0.5, ROUNDER) - ROUNDER;
    let power = |twos: f64| f64::from_bits((twos + (ROUNDER + 1023.0)).to_bits() << 52);
    mantissa * power(half) * power(twos - half)
}

#[inline(always)]
pub(super) fn exp(x: f64) -> f64 {
    exp_of_sum(x, 0.0)
}

#[inline(always)]
#[allow(clippy::manual_range_contains, reason = "`contains` has a branch, and this must vectorize")]
pub(super) fn has_log(x: f64) -> bool {
    (x >= f64::MIN_POSITIVE) & (x <= f64::MAX)
}

/// To about 60 bits, as a sum. With `x = 2ᵏ m` and `s = (m − 1) / (m + 1)`, it is `k ln 2 + 2 artanh s`.
#[inline(always)]
fn log_as_sum(x: f64) -> [f64; 2] {
    let shifted = x.to_bits().wrapping_add(1f64.to_bits() - FRAC_1_SQRT_2.to_bits());
    let twos = f64::from_bits(ROUNDER.to_bits() | shifted >> 52) - (ROUNDER + 1023.0);
    let f = f64::from_bits((shifted & ((1 << 52) - 1)) + FRAC_1_SQRT_2.to_bits()) - 1.0;
    let inverse = (2.0 + f).recip();
    let s = f * inverse;
    let s_rest = s.mul_add(-f, s.mul_add(-2.0, f)) * inverse;
    let square = s * s;
    let tail = polynomial::<11>(square, |k| 2.0 / (2 * k + 3) as f64);
    let whole = twos * LN_2;
    let [sum, error] = two_sum(whole, 2.0 * s);
    let rest = twos.mul_add(LN_2_REST, twos.mul_add(LN_2, -whole)) + error;
    two_sum(sum, (s * square).mul_add(tail, s_rest.mul_add(square.mul_add(2.0, 2.0), rest)))
}

/// Where it [has one](has_log).
#[inline(always)]
pub(super) fn log(x: f64) -> f64 {
    log_as_sum(x)[0]
}

/// A larger exponent would show the error of the logarithm.
#[inline(always)]
pub(super) fn has_power(base: f64, exponent: f64) -> bool {
    has_log(base) & (exponent.abs() <= 16.0)
}

/// Where it [has one](has_power).
#[inline(always)]
pub(super) fn power(base: f64, exponent: f64) -> f64 {
    let [logarithm, rest] = log_as_sum(base);
    let product = exponent * logarithm;
    exp_of_sum(product, exponent.mul_add(rest, exponent.mul_add(logarithm, -product)))
}

/// The sine of 0 keeps its sign only in the C library.
#[inline(always)]
pub(super) fn has_sine(x: f64) -> bool {
    (x != 0.0) & (x.abs() < 1e9)
}

/// Of `x` plus so many `quarters` of a turn, where it [has one](has_sine).
#[inline(always)]
pub(super) fn sine(x: f64, quarters: u64) -> f64 {
    let rounded = x.mul_add(FRAC_2_PI, ROUNDER);
    let (turns, quadrant) = (rounded - ROUNDER, rounded.to_bits().wrapping_add(quarters));
    let middle = turns * FRAC_PI_2_REST[0];
    let [r, error] = two_sum(turns.mul_add(-FRAC_PI_2, x), -middle);
    let rest = turns.mul_add(-FRAC_PI_2_REST[1], error - turns.mul_add(FRAC_PI_2_REST[0], -middle));
    let square = r * r;
    let odd = polynomial::<8>(-square, |k| INVERSE_FACTORIALS[2 * k + 3]);
    let sine = r + (r * square).mul_add(-odd, rest * square.mul_add(-0.5, 1.0));
    let even = polynomial::<8>(-square, |k| INVERSE_FACTORIALS[2 * k + 4]);
    let [head, error] = two_sum(1.0, -0.5 * square);
    let cosine = head + (square * square).mul_add(even, r.mul_add(-rest, error));
    let value = if quadrant & 1 == 0 { sine } else { cosine };
    f64::from_bits(value.to_bits() ^ (quadrant & 2) << 62)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn each_is_within_one_unit_of_the_c_library() {
        let check = |name: &str, x: f64, found: f64, expected: f64| {
            let is_near = found.to_bits().abs_diff(expected.to_bits()) <= 1;
            assert!(
                is_near || (found.is_nan() && expected.is_nan()),
                "{name} {x:e}: {found:e} for {expected:e}"
            );
        };
        let mut rng = StdRng::seed_from_u64(0);
        let edges =
            [0.0, 709.782_712_893_384, 709.8, 745.1, 745.2, f64::MAX, f64::INFINITY, f64::NAN];
        let drawn: Vec<f64> = (0..400_000)
            .map(|index| match index % 4 {
                0 => rng.random_range(0.0..760.0),
                1 => rng.random_range(0.5..2.0),
                2 => f64::from(rng.random_range(1..1_000_000)) * FRAC_PI_2,
                _ => f64::from_bits(rng.random()),
            })
            .collect();
        for x in edges.into_iter().chain(drawn).flat_map(|x| [x, -x]) {
            check("exp", x, exp(x), x.exp());
            let exponent = rng.random_range(-16.0..16.0);
            if has_power(x, exponent) {
                check("log", x, log(x), x.ln());
                check("power", x, power(x, exponent), x.powf(exponent));
            }
            if has_sine(x) {
                check("sin", x, sine(x, 0), x.sin());
                check("cos", x, sine(x, 1), x.cos());
            }
        }
        assert_eq!([exp(0.0), log(1.0), power(1.0, 2.5), power(4.0, 0.5)], [1.0, 0.0, 1.0, 2.0]);
    }
}
