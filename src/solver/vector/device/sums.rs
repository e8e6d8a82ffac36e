//! The reductions of a sweep, with one read-back for all.
//!
//! An f32 sum of products can leave its range while both operands are well within it. Such a sum
//! shows by its result, and is taken again with its operands scaled to 1.

use burn::tensor::{DType, Tensor, TensorData};

use super::pairs::{power_of_two, scaled};
use super::{ALONG, OnDevice};
use crate::solver::vector::queue::{Reduce, Slot};
use crate::solver::vector::transfer::fetch;

/// In an f32 sum above this, the terms that underflowed do not count.
const SMALLEST_TRUSTED: f64 = 1e-27;

/// Added to a divisor, so that 0/0 is 0.
const ALMOST_ZERO: f64 = 1e-37;

/// A reduction that the device has been asked for.
struct PendingSum {
    place: usize,
    reduction: Reduce,
    operands: [Tensor<3>; 2],
    /// Whether the operands' slots still hold them.
    is_current: bool,
}

#[derive(Default)]
pub(super) struct Sums {
    results: Vec<f64>,
    asked: Vec<PendingSum>,
    tensors: Vec<Tensor<3>>,
    /// The terms of the last dot product, which a sum of their sizes can share.
    product: Option<([Slot; 2], Tensor<3>)>,
}

impl Sums {
    pub fn push(&mut self, on: &OnDevice, reduction: Reduce) {
        let known = on.known.iter().find(|(known, _)| *known == reduction);
        self.results.push(known.map_or(f64::NAN, |(_, value)| *value));
        if known.is_some() {
            return;
        }
        let slots = reduction.operands();
        let operands = slots.map(|slot| on.tensor(slot));
        self.tensors.push(match (reduction, &self.product) {
            (Reduce::Dot(..), _) => {
                let product = operands[0].clone() * operands[1].clone();
                self.product.insert((slots, product)).1.clone().sum_dim(ALONG)
            }
            (Reduce::AbsDot(..), Some((of, product))) if *of == slots => {
                product.clone().abs().sum_dim(ALONG)
            }
            _ => reduce(reduction, operands.clone()),
        });
        let place = self.results.len() - 1;
        self.asked.push(PendingSum { place, reduction, operands, is_current: true });
    }

    /// Records that `slot` has been written.
    pub fn forget(&mut self, slot: Slot) {
        self.product.take_if(|(of, _)| of.contains(&slot));
        for asked in &mut self.asked {
            asked.is_current &= !asked.reduction.operands().contains(&slot);
        }
    }

    /// The results in the order pushed, and the contents of `others`, which come in the same read-back.
    pub fn read(
        self,
        on: &mut OnDevice,
        others: Vec<Tensor<3>>,
    ) -> Result<(Vec<f64>, Vec<TensorData>), String> {
        let Self { mut results, asked, mut tensors, product } = self;
        drop(product);
        tensors.extend(others);
        if tensors.is_empty() {
            return Ok((results, Vec::new()));
        }
        let mut data = fetch(tensors)?;
        let others = data.split_off(asked.len());
        for (asked, data) in asked.iter().zip(&data) {
            results[asked.place] = number(data);
        }
        if on.dtype == DType::F32 {
            recompute_scaled(&asked, &mut results)?;
        }
        // A `Size` need not show a NaN, so it is only as good as the sums beside it.
        if results.iter().all(|result| !result.is_nan()) {
            let current = asked.iter().filter(|asked| asked.is_current);
            on.known.extend(current.map(|asked| (asked.reduction, results[asked.place])));
        }
        Ok((results, others))
    }
}

fn number(data: &TensorData) -> f64 {
    data.iter().next().unwrap_or(f64::NAN)
}

fn reduce(reduction: Reduce, [a, b]: [Tensor<3>; 2]) -> Tensor<3> {
    match reduction {
        Reduce::Dot(..) => (a * b).sum_dim(ALONG),
        Reduce::AbsDot(..) => (a * b).abs().sum_dim(ALONG),
        Reduce::SquaresTimes(..) => (a.clone() * b * a).sum_dim(ALONG),
        Reduce::SquaresOver(..) => (a.clone() / b * a).sum_dim(ALONG),
        // Backends disagree on the maximum of a NaN, so none is left to them.
        Reduce::Largest(_) => a.mask_fill(b.is_nan(), f64::INFINITY).max_abs_dim(ALONG),
        Reduce::Size(_) => a.max_abs_dim(ALONG),
        Reduce::LargestRatio(..) => {
            let tiny = if a.dtype() == DType::F64 { f64::MIN_POSITIVE } else { ALMOST_ZERO };
            (a / (b + tiny)).max_abs_dim(ALONG)
        }
    }
}

/// Takes the sums that may have left the range of f32 again. A diagonal is within it by itself.
fn recompute_scaled(asked: &[PendingSum], results: &mut [f64]) -> Result<(), String> {
    let is_doubtful = |asked: &&PendingSum| {
        asked.reduction.is_sum()
            && !(SMALLEST_TRUSTED..f64::INFINITY).contains(&results[asked.place].abs())
    };
    let doubtful: Vec<&PendingSum> = asked.iter().filter(is_doubtful).collect();
    if doubtful.is_empty() {
        return Ok(());
    }
    let operands = doubtful.iter().flat_map(|asked| asked.operands.clone());
    let sizes = fetch(operands.map(|operand| operand.max_abs_dim(ALONG)).collect())?;
    let (mut factors, mut sums) = (Vec::new(), Vec::new());
    for (asked, sizes) in doubtful.iter().zip(sizes.as_chunks::<2>().0) {
        let [first, second] = sizes.each_ref().map(|size| power_of_two(number(size)));
        let [a, b] = asked.operands.clone();
        let (b, factor) = match asked.reduction {
            Reduce::Dot(..) | Reduce::AbsDot(..) => (scaled(b, second.recip()), first * second),
            _ => (b, first * first),
        };
        factors.push(factor);
        sums.push(reduce(asked.reduction, [scaled(a, first.recip()), b]));
    }
    for ((asked, factor), sum) in doubtful.iter().zip(factors).zip(fetch(sums)?) {
        results[asked.place] = factor * number(&sum);
    }
    Ok(())
}
