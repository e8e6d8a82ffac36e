//! The element-wise operations, ordered so that nothing in between leaves the range of f32.

use burn::tensor::Tensor;

use super::OnDevice;
use super::pairs::scaled;
use crate::solver::vector::queue::{
    LARGEST_RESCALING, Map, SMALLEST_DIVISOR, Slot, smallest_scale,
};

impl OnDevice {
    pub(super) fn combine(&self, terms: &[(f64, Slot)]) -> Tensor<3> {
        let Some((&(factor, first), rest)) = terms.split_first() else {
            return self.filled(0.0);
        };
        // A later factor of 1 is still multiplied by, since a step length is only 1 by chance.
        let first = self.tensor(first);
        let first = if factor == 1.0 { first } else { scaled(first, factor) };
        rest.iter().fold(first, |sum, &(factor, slot)| match factor {
            -1.0 => sum - self.tensor(slot),
            _ => sum + scaled(self.tensor(slot), factor),
        })
    }

    pub(super) fn map(&mut self, formula: Map) -> Tensor<3> {
        let measured = self.history.take_terms(formula);
        let of = |slot| self.tensor(slot);
        let floor = smallest_scale(self.dtype);
        match formula {
            Map::Fill(value) => self.filled(value),
            Map::Product(factor, a, b) => scaled(of(a), factor) * of(b),
            Map::SquaredScale(factor, a) => {
                scaled(of(a), factor).square().clamp(floor, floor.recip())
            }
            Map::Sizes(factor, a, b) => scaled(of(a).abs() + of(b).abs(), factor),
            Map::Exceeds(a, factor, b) => {
                self.filled(0.0).mask_fill(of(a).abs().greater(scaled(of(b).abs(), factor)), 1.0)
            }
            Map::Equilibrate { scale, response, gradient, target, common, largest } => {
                let is_idle =
                    of(response).equal_scalar(0.0).bool_and(of(gradient).equal_scalar(0.0));
                let root = (scaled(of(response), target.recip()) * of(scale))
                    .sqrt()
                    .clamp(LARGEST_RESCALING.recip(), LARGEST_RESCALING)
                    .mask_fill(is_idle, 1.0);
                (scaled(of(scale), common) / root).clamp_min(floor).clamp_max(largest)
            }
            Map::Clamp(a, limits) => of(a).max_pair(of(limits.lower)).min_pair(of(limits.upper)),
            Map::Free { point, sign, motion, limits } => {
                let motion = of(motion) * sign;
                let below = of(point)
                    .lower_equal(of(limits.lower))
                    .bool_and(motion.clone().lower_scalar(0.0));
                let above =
                    of(point).greater_equal(of(limits.upper)).bool_and(motion.greater_scalar(0.0));
                self.filled(1.0).mask_fill(below.bool_or(above), 0.0)
            }
            Map::Diagonal { diagonal, step, change, step_norm, change_norm } => {
                let [gain, loss] = match measured {
                    Some(([gain, loss], [change_unit, step_unit])) => [
                        scaled(gain, change_unit / change_norm * change_unit),
                        scaled(loss, step_unit / step_norm * step_unit),
                    ],
                    None => terms(
                        [(change, change_norm), (step, step_norm)]
                            .map(|(slot, norm)| scaled(of(slot), norm.sqrt().recip())),
                        of(diagonal),
                    ),
                };
                (of(diagonal) / (gain - loss + 1.0).clamp_min(SMALLEST_DIVISOR))
                    .clamp(floor, floor.recip())
            }
        }
    }
}

/// The terms of `yᵀD y` and of `sᵀD⁻¹s`.
pub(super) fn terms([change, step]: [Tensor<3>; 2], diagonal: Tensor<3>) -> [Tensor<3>; 2] {
    [change.clone() * diagonal.clone() * change, step.clone() / diagonal * step]
}
