//! The L-BFGS matrix's sweeps on a device: one read-back for the first, and one after the last.
//!
//! The second triangular solve would need another. So it is done beforehand, with the products
//! `yᵢᵀz` as unknowns, and the device gets the result as a small matrix.

use super::{Lbfgs, PairNorms};
use crate::solver::vector::device::{Ring, scaled};
use crate::solver::vector::{Reduce, Slot, Vectors};

/// A history that may be deeper than this starts at this, and doubles when it is full.
const FIRST_CAPACITY: usize = 128;

impl Lbfgs {
    fn ring(&self, newest: Option<(Slot, Slot)>) -> Ring {
        let held = self.pairs.iter().map(|pair| (pair.step, pair.change));
        let pairs: Vec<_> = held.chain(newest).map(|(step, change)| [change, step]).collect();
        let roomy = pairs.len().next_power_of_two();
        let capacity = match self.most_pairs.saturating_add(1) {
            most if most >= pairs.len() => most.min(roomy.max(FIRST_CAPACITY)),
            _ => roomy,
        };
        Ring { pairs, first_row: self.dropped % capacity, capacity }
    }

    /// As [`Self::measure_on_host`].
    pub(super) fn measure_on_device(
        &mut self,
        vectors: &mut Vectors,
        gradient: Slot,
        pair: Option<(Slot, Slot)>,
    ) -> Option<PairNorms> {
        let (ring, diagonal) = (self.ring(pair), pair.map(|_| self.diagonal));
        let products = vectors.on_device(|device, in_use| {
            device.measure_pairs(&ring, in_use, gradient, diagonal, |device, pair| {
                self.kronecker.request(device, pair)
            })
        });
        let Some(products) = products else {
            // The device has failed, which ends the call at the next evaluation.
            self.weights = vec![f64::NAN; ring.pairs.len()];
            self.next_products.clone_from(&self.weights);
            return Some(PairNorms { norms: [f64::NAN; 2], transposed: None });
        };
        self.kronecker.receive(&products.others, products.units, vectors.len());
        (self.weights, self.next_products) = (products.with_gradient, products.with_change);
        Some(PairNorms { norms: products.norms, transposed: None })
    }

    /// The rest of [`Self::two_loop`], once the weights are those of the changes.
    pub(super) fn two_loop_on_device(
        &mut self,
        vectors: &mut Vectors,
        [gradient, out]: [Slot; 2],
        factor: f64,
        ahead: &[Reduce],
    ) -> f64 {
        let (ring, count) = (self.ring(None), self.pairs.len());
        let (mut of_changes, mut rule) = (vec![0.0; count], vec![vec![0.0; 1 + count]; count]);
        for j in self.used() {
            let pair = &self.pairs[j];
            of_changes[j] = -self.weights[j];
            let (earlier, [own, ..]) = rule.split_at_mut(j) else { continue };
            (own[0], own[1 + j]) = (-self.weights[j] * pair.biggs_factor, pair.curvature().recip());
            for (known, product) in earlier.iter().take(self.applied).zip(pair.earlier(j)) {
                let share = product / pair.curvature();
                own[..=j].iter_mut().zip(known).for_each(|(own, known)| *own -= share * known);
            }
        }
        let coefficient = vectors.on_device(|device, _| {
            let rest = match count {
                0 => device.tensor(gradient),
                _ => device.add_changes(&ring, gradient, &of_changes),
            };
            let in_diagonal = scaled(rest.clone(), factor) * device.tensor(self.diagonal);
            device.set(out, in_diagonal);
            device.end_sweep()?;
            self.kronecker.apply_on_device(device, rest, out, factor)?;
            if count == 0 {
                device.set(out, -device.tensor(out));
                return Ok(0.0);
            }
            device.add_steps(&ring, out, &rule, ahead)
        });
        coefficient.map_or(f64::NAN, |coefficient| -coefficient)
    }
}
