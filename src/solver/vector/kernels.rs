//! Loops over one block. They are plain Rust, inlined into a function that pulp compiles for each
//! instruction set. Sums use a fixed number of lanes and no fused multiply-add, so every processor
//! gives the same bits.

use std::ops::Range;

use super::single;
use burn::tensor::{DType, Element};

use super::queue::{
    LARGEST_RESCALING, Map, Op, OpQueue, Reduce, SMALLEST_DIVISOR, Slot, smallest_scale,
};

/// Independent partial sums: enough to hide the latency of an addition with 256-bit registers.
const LANES: usize = 16;

pub(super) trait Real: Element + Copy + Default + Into<f64> {
    fn narrow(value: f64) -> Self;

    /// Runs `op` in this type's own arithmetic, if that is faster and safe, and returns whether it did.
    #[inline(always)]
    fn run_natively(_op: &Op, _sweep: &mut Sweep<'_, Self>) -> bool {
        false
    }

    #[inline(always)]
    fn reduce_natively(_: &[Box<[Self]>], _: Range<usize>, _: Reduce) -> Option<f64> {
        None
    }
}

impl Real for f32 {
    #[inline(always)]
    fn narrow(value: f64) -> Self {
        value as f32
    }

    #[inline(always)]
    fn run_natively(op: &Op, sweep: &mut Sweep<'_, Self>) -> bool {
        let len = sweep.scratch.len();
        let scratch = &mut pulp::bytemuck::cast_slice_mut(sweep.scratch)[..len];
        match *op {
            Op::Combine(out, ref terms) => {
                single::combine(sweep.vectors, out, &sweep.queue.terms[terms.clone()], scratch)
            }
            Op::Map(out, Map::Diagonal { diagonal, step, change, step_norm, change_norm }) => {
                let operands = [diagonal, step, change].map(|slot| &*sweep.vectors[slot.0]);
                let floor = smallest_scale(DType::F32) as f32;
                let is_done = single::diagonal(operands, [step_norm, change_norm], floor, scratch);
                if is_done {
                    sweep.vectors[out.0].copy_from_slice(scratch);
                }
                is_done
            }
            _ => false,
        }
    }

    #[inline(always)]
    fn reduce_natively(
        vectors: &[Box<[f32]>],
        part: Range<usize>,
        reduction: Reduce,
    ) -> Option<f64> {
        single::reduce(vectors, part, reduction)
    }
}

impl Real for f64 {
    #[inline(always)]
    fn narrow(value: f64) -> Self {
        value
    }
}

/// One program applied to one block of every vector.
pub(super) struct Sweep<'a, T> {
    pub queue: &'a OpQueue,
    pub vectors: &'a mut [Box<[T]>],
    /// As long as the block.
    pub scratch: &'a mut [f64],
    pub results: &'a mut Vec<f64>,
}

impl<T: Real> pulp::WithSimd for Sweep<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(mut self, _: S) {
        self.results.clear();
        for op in &self.queue.ops {
            match op {
                _ if T::run_natively(op, &mut self) => {}
                Op::Combine(out, terms) => {
                    combine(self.vectors, *out, &self.queue.terms[terms.clone()], self.scratch)
                }
                Op::Map(out, formula) => {
                    map(self.vectors, *formula, self.scratch);
                    store(&mut self.vectors[out.0], self.scratch);
                }
                Op::Reduce(reduction) => {
                    self.results.push(reduce(self.vectors, 0..self.scratch.len(), *reduction))
                }
            }
        }
    }
}

/// One sum over a part of one block.
pub(super) struct PartialSum<'a, T> {
    pub vectors: &'a [Box<[T]>],
    pub part: Range<usize>,
    pub sum: Reduce,
}

impl<T: Real> pulp::WithSimd for PartialSum<'_, T> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> f64 {
        reduce(self.vectors, self.part, self.sum)
    }
}

/// `out[i] = formula(values[i])`
pub(super) fn convert<A: Copy, B>(
    arch: pulp::Arch,
    values: &[A],
    out: &mut [B],
    formula: impl Fn(A) -> B,
) {
    arch.dispatch(
        #[inline(always)]
        || out.iter_mut().zip(values).for_each(|(out, value)| *out = formula(*value)),
    );
}

#[inline(always)]
fn store<T: Real>(out: &mut [T], values: &[f64]) {
    for (out, value) in out.iter_mut().zip(values) {
        *out = T::narrow(*value);
    }
}

/// `out[i] = formula(out[i], operands[..][i])`
#[inline(always)]
fn update<T: Real, const K: usize>(
    vectors: &[Box<[T]>],
    operands: [Slot; K],
    out: &mut [f64],
    formula: impl Fn(f64, [f64; K]) -> f64,
) {
    let mut inputs: [&[T]; K] = [&[]; K];
    for (input, slot) in inputs.iter_mut().zip(operands) {
        *input = &vectors[slot.0][..out.len()];
    }
    // Indexing by a range lets the compiler drop the bounds checks of the inputs.
    for i in 0..out.len() {
        let mut values = [0.0; K];
        for k in 0..K {
            values[k] = inputs[k][i].into();
        }
        out[i] = formula(out[i], values);
    }
}

#[inline(always)]
fn combine<T: Real>(vectors: &mut [Box<[T]>], out: Slot, terms: &[(f64, Slot)], sum: &mut [f64]) {
    // The first group overwrites the sum; the others add four terms for each pass over it.
    let (first, rest) = terms.split_at(terms.len() % 4);
    match *first {
        [(p, a)] => update(vectors, [a], sum, |_, [a]| p * a),
        [(p, a), (q, b)] => update(vectors, [a, b], sum, |_, [a, b]| p * a + q * b),
        [(p, a), (q, b), (r, c)] => {
            update(vectors, [a, b, c], sum, |_, [a, b, c]| p * a + q * b + r * c)
        }
        _ => sum.fill(0.0),
    }
    for &[(p, a), (q, b), (r, c), (s, d)] in rest.as_chunks::<4>().0 {
        update(vectors, [a, b, c, d], sum, |sum, [a, b, c, d]| {
            sum + ((p * a + q * b) + (r * c + s * d))
        });
    }
    store(&mut vectors[out.0], sum);
}

/// Unlike `f64::max`, one instruction. A NaN in `b` is passed over.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

#[inline(always)]
fn within(value: f64, lower: f64, upper: f64) -> f64 {
    let value = larger(lower, value);
    if value < upper { value } else { upper }
}

#[inline(always)]
fn map<T: Real>(vectors: &[Box<[T]>], formula: Map, out: &mut [f64]) {
    let floor = smallest_scale(T::dtype());
    let ceiling = floor.recip();
    match formula {
        Map::Fill(value) => out.fill(value),
        Map::Product(factor, a, b) => update(vectors, [a, b], out, |_, [a, b]| factor * a * b),
        Map::SquaredScale(factor, a) => {
            update(vectors, [a], out, |_, [a]| within((factor * a) * (factor * a), floor, ceiling))
        }
        Map::Sizes(factor, a, b) => {
            update(vectors, [a, b], out, |_, [a, b]| factor * (a.abs() + b.abs()))
        }
        Map::Exceeds(a, factor, b) => {
            update(
                vectors,
                [a, b],
                out,
                |_, [a, b]| if a.abs() > factor * b.abs() { 1.0 } else { 0.0 },
            )
        }
        Map::Equilibrate { scale, response, gradient, target, common, largest } => {
            update(vectors, [scale, response, gradient], out, |_, [u, r, g]| {
                let root =
                    within((target / (u * r)).sqrt(), 1.0 / LARGEST_RESCALING, LARGEST_RESCALING);
                within(
                    u * common * if (r == 0.0) & (g == 0.0) { 1.0 } else { root },
                    floor,
                    largest,
                )
            })
        }
        Map::Clamp(a, limits) => {
            update(vectors, [a, limits.lower, limits.upper], out, |_, [a, lower, upper]| {
                within(a, lower, upper)
            })
        }
        Map::Free { point, sign, motion, limits } => update(
            vectors,
            [point, motion, limits.lower, limits.upper],
            out,
            |_, [x, motion, lower, upper]| {
                let held =
                    (x <= lower) & (sign * motion < 0.0) | (x >= upper) & (sign * motion > 0.0);
                if held { 0.0 } else { 1.0 }
            },
        ),
        Map::Diagonal { diagonal, step, change, step_norm, change_norm } => {
            let (per_step, per_change) = (step_norm.recip(), change_norm.recip());
            // Multiplied through by D, which leaves one division.
            update(vectors, [diagonal, step, change], out, |_, [d, s, y]| {
                let divisor = d * (1.0 + d * y * y * per_change) - s * s * per_step;
                within(d * d / larger(SMALLEST_DIVISOR * d, divisor), floor, ceiling)
            });
        }
    }
}

#[inline(always)]
fn fold<T: Real>(
    a: &[T],
    b: &[T],
    term: impl Fn(f64, f64) -> f64,
    join: impl Fn(f64, f64) -> f64,
) -> f64 {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut total = 0.0;
    if !a.is_empty() {
        let mut lanes = [0.0; LANES];
        for (a, b) in a.iter().zip(b) {
            for lane in 0..LANES {
                lanes[lane] = join(lanes[lane], term(a[lane].into(), b[lane].into()));
            }
        }
        // Without this barrier the compiler shapes the loop after the final sum, in half-width registers.
        let lanes = std::hint::black_box(lanes);
        let mut quarters = [0.0; 4];
        for (i, quarter) in quarters.iter_mut().enumerate() {
            *quarter = join(join(lanes[i], lanes[i + 4]), join(lanes[i + 8], lanes[i + 12]));
        }
        total = join(join(quarters[0], quarters[2]), join(quarters[1], quarters[3]));
    }
    for (a, b) in a_tail.iter().zip(b_tail) {
        total = join(total, term((*a).into(), (*b).into()));
    }
    total
}

#[inline(always)]
fn reduce<T: Real>(vectors: &[Box<[T]>], part: Range<usize>, reduction: Reduce) -> f64 {
    if let Some(result) = T::reduce_natively(vectors, part.clone(), reduction) {
        return result;
    }
    let of = |slot: Slot| &vectors[slot.0][part.clone()];
    let add = |a: f64, b: f64| a + b;
    match reduction {
        Reduce::Dot(a, b) => fold(of(a), of(b), |a, b| a * b, add),
        Reduce::AbsDot(a, b) => fold(of(a), of(b), |a, b| (a * b).abs(), add),
        Reduce::SquaresTimes(a, b) => fold(of(a), of(b), |a, b| a * a * b, add),
        Reduce::SquaresOver(a, b) => fold(of(a), of(b), |a, b| a * a / b, add),
        Reduce::Largest(a) | Reduce::Size(a) => {
            fold(of(a), of(a), |a, _| within_infinity(a.abs()), larger)
        }
        Reduce::LargestRatio(a, b) => fold(of(a), of(b), |a, b| (a / b).abs(), larger),
    }
}

/// Turns NaN into infinity, which a maximum keeps.
#[inline(always)]
fn within_infinity(value: f64) -> f64 {
    if value < f64::INFINITY { value } else { f64::INFINITY }
}

/// The dot product over the length of `a`, in so many lanes: a single chain of additions would
/// dominate an iteration on a small problem. It is the same on any machine.
#[inline(always)]
pub(crate) fn dot_in_lanes<const N: usize>(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<N>(), b[..a.len()].as_chunks::<N>());
    let mut lanes = [0.0; N];
    for (a, b) in a.iter().zip(b) {
        lanes = std::array::from_fn(|k| lanes[k] + a[k] * b[k]);
    }
    lanes.iter().sum::<f64>() + a_tail.iter().zip(b_tail).map(|(a, b)| a * b).sum::<f64>()
}

pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    dot_in_lanes::<4>(a, b)
}

/// `max |v|`, or 0 of no values. A NaN is passed over.
#[cfg(feature = "fit")]
pub(crate) fn max_norm(values: impl IntoIterator<Item = impl std::borrow::Borrow<f64>>) -> f64 {
    values.into_iter().fold(0.0, |most, value| most.max(value.borrow().abs()))
}
