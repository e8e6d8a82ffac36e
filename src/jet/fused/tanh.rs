//! The hyperbolic tangent of a stacked jet of up to the second order, and its gradient. With `t = tanh z`,
//! `s = 1 − t²`, and `q` for the sum of the products of first derivatives in a rule,
//!
//! ```text
//! ∂t = s (∂z − 2 t q).
//! ```
//!
//! The loops are plain Rust without fused multiply-adds, so every processor gives the same bits.

use std::ops::{Add, Mul, Sub};

use burn::tensor::Element;
use pulp::bytemuck::Pod;

use crate::jet::rules::Rules;

/// Elements worked on together, so that all components of them stay in the first cache.
const BLOCK: usize = 256;

pub(super) trait Float:
    Element + Pod + From<f32> + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    fn tanh_in_lanes(self) -> Self;
}

/// `tanh |z| = e / (e + 2)` with `e = expm1(2 |z|)`, to a few units in the last place. The standard library's
/// does not vectorize. `$split` is `ln 2` in two parts, and `$terms` those of the series that the type resolves.
macro_rules! float {
    ($float:ty, $split:expr, $terms:expr) => {
        impl Float for $float {
            #[inline(always)]
            fn tanh_in_lanes(self) -> Self {
                const FRACTION: u32 = <$float>::MANTISSA_DIGITS - 1;
                // Adding this rounds to a whole number, which is then in the lowest bits.
                const SHIFT: $float = (3u64 << (FRACTION - 1)) as $float;
                // Beyond 20 the result is 1. Unlike `min`, this keeps a NaN.
                let twice = 2.0 * if self.abs() > 20.0 { 20.0 } else { self.abs() };
                let shifted = twice * std::f64::consts::LOG2_E as $float + SHIFT;
                let rest = twice - (shifted - SHIFT) * $split[0] - (shifted - SHIFT) * $split[1];
                let power = Self::from_bits(
                    (shifted.to_bits() << FRACTION).wrapping_add(Self::to_bits(1.0)),
                );
                let series = INVERSE_FACTORIALS[2..=$terms]
                    .iter()
                    .rfold(0.0, |sum, coefficient| sum * rest + *coefficient as $float);
                let expm1 = power * (rest + rest * rest * series) + (power - 1.0);
                (expm1 / (expm1 + 2.0)).copysign(self)
            }
        }
    };
}

float!(f32, [0.693_359_4, -2.121_944_4e-4], 7);
float!(f64, [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10], 13);

const INVERSE_FACTORIALS: [f64; 14] = {
    let (mut all, mut k) = ([1.0; 14], 1);
    while k < all.len() {
        all[k] = all[k - 1] / k as f64;
        k += 1;
    }
    all
};

/// For each derivative, the terms of its `q`: two components, counted from the value, and a coefficient.
pub(super) type Products = Vec<Vec<([usize; 2], f32)>>;

pub(super) fn products(rules: &Rules) -> Products {
    let term = |(factors, coefficient): (&Vec<usize>, &f64)| {
        ([factors[0] + 1, factors[1] + 1], *coefficient as f32)
    };
    rules.carried.iter().map(|rule| rule.chain.iter().map(term).collect()).collect()
}

/// `out[k] = value(k, out[k])`
#[inline(always)]
#[expect(
    clippy::needless_range_loop,
    reason = "with one index, the checks of all slices go and the loop vectorizes"
)]
fn update<E: Float>(out: &mut [E], value: impl Fn(usize, E) -> E) {
    for k in 0..out.len() {
        out[k] = value(k, out[k]);
    }
}

/// A block of a stack whose components have `len` elements each.
#[derive(Clone, Copy)]
struct Block {
    start: usize,
    count: usize,
    len: usize,
}

impl Block {
    #[inline(always)]
    fn of<E>(self, stack: &[E], component: usize) -> &[E] {
        &stack[component * self.len + self.start..][..self.count]
    }

    #[inline(always)]
    fn of_mut<E>(self, stack: &mut [E], component: usize) -> &mut [E] {
        &mut stack[component * self.len + self.start..][..self.count]
    }

    #[inline(always)]
    fn sum_products<E: Float>(self, terms: &[([usize; 2], f32)], input: &[E], q: &mut [E]) {
        q.fill(0.0.into());
        for ([i, j], coefficient) in terms {
            let (a, b) = (self.of(input, *i), self.of(input, *j));
            update(q, |k, sum| sum + E::from(*coefficient) * a[k] * b[k]);
        }
    }
}

#[inline(always)]
fn blocks(len: usize) -> impl Iterator<Item = Block> {
    (0..len).step_by(BLOCK).map(move |start| Block { start, count: BLOCK.min(len - start), len })
}

pub(super) struct TanhPass<'a, E> {
    pub products: &'a Products,
    pub input: &'a [E],
    /// For the backward pass: the output of the forward one, and the gradient by that.
    pub backward: Option<[&'a [E]; 2]>,
}

impl<E: Float> pulp::WithSimd for TanhPass<'_, E> {
    type Output = Vec<E>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Vec<E> {
        let mut out = vec![E::from(0.0); self.input.len()];
        for block in blocks(self.input.len() / (self.products.len() + 1)) {
            match self.backward {
                None => self.forward(block, &mut out),
                Some([output, gradient]) => self.reverse(block, output, gradient, &mut out),
            }
        }
        out
    }
}

impl<E: Float> TanhPass<'_, E> {
    #[inline(always)]
    fn forward(&self, block: Block, out: &mut [E]) {
        let [one, two] = [1.0, 2.0].map(E::from);
        let (mut t, mut q) = ([one; BLOCK], [one; BLOCK]);
        let (t, q, z) = (&mut t[..block.count], &mut q[..block.count], block.of(self.input, 0));
        update(t, |k, _| z[k].tanh_in_lanes());
        block.of_mut(out, 0).copy_from_slice(t);
        for (component, terms) in (1..).zip(self.products) {
            let own = block.of(self.input, component);
            if terms.is_empty() {
                update(block.of_mut(out, component), |k, _| (one - t[k] * t[k]) * own[k]);
                continue;
            }
            block.sum_products(terms, self.input, q);
            update(block.of_mut(out, component), |k, _| {
                (one - t[k] * t[k]) * (own[k] - two * t[k] * q[k])
            });
        }
    }

    #[inline(always)]
    fn reverse(&self, block: Block, output: &[E], gradient: &[E], out: &mut [E]) {
        let [one, minus_two, four, six] = [1.0, -2.0, 4.0, 6.0].map(E::from);
        let [mut s, mut bend, mut q] = [[one; BLOCK]; 3];
        let (s, bend, q) = (&mut s[..block.count], &mut bend[..block.count], &mut q[..block.count]);
        let (t, by_value) = (block.of(output, 0), block.of(gradient, 0));
        update(s, |k, _| one - t[k] * t[k]);
        update(block.of_mut(out, 0), |k, _| s[k] * by_value[k]);
        for (component, terms) in (1..).zip(self.products) {
            let (own, by_own) = (block.of(self.input, component), block.of(gradient, component));
            update(bend, |k, _| minus_two * t[k] * s[k] * by_own[k]);
            update(block.of_mut(out, 0), |k, sum| sum + bend[k] * own[k]);
            update(block.of_mut(out, component), |k, sum| sum + s[k] * by_own[k]);
            if terms.is_empty() {
                continue;
            }
            block.sum_products(terms, self.input, q);
            update(block.of_mut(out, 0), |k, sum| {
                sum + s[k] * (four - six * s[k]) * by_own[k] * q[k]
            });
            for ([i, j], coefficient) in terms {
                for (factor, other) in [(*i, *j), (*j, *i)] {
                    let other = block.of(self.input, other);
                    update(block.of_mut(out, factor), |k, sum| {
                        sum + E::from(*coefficient) * bend[k] * other[k]
                    });
                }
            }
        }
    }
}

#[cfg(test)]
#[test]
fn the_tangent_is_that_of_the_standard_library_to_a_few_units_in_the_last_place() {
    let sizes = (-3000..=600).map(|k| 10f64.powf(f64::from(k) / 300.0));
    for z in sizes.chain([0.0, 1e-300, f64::INFINITY]).flat_map(|size| [size, -size]) {
        assert!((z.tanh_in_lanes() - z.tanh()).abs() <= 3.0 * f64::EPSILON * z.tanh().abs(), "{z}");
        let z = z as f32;
        assert!((z.tanh_in_lanes() - z.tanh()).abs() <= 3.0 * f32::EPSILON * z.tanh().abs(), "{z}");
    }
    assert!(f64::NAN.tanh_in_lanes().is_nan() && f32::NAN.tanh_in_lanes().is_nan());
}
