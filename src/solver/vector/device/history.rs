//! The pairs `(s, y)` as the rows of two matrices of fixed shape, so that the work on all of them
//! is the same few kernels for any number of them.
//!
//! Each row is scaled to about 1 by a power of two, which keeps its products within the range of
//! f32. They are sums of broadcast products: a matmul may round to TF32, or leave a long row to
//! one thread.

use burn::tensor::{Tensor, TensorData};

use super::formulas::terms;
use super::pairs::{
    CHANGES, NormTerms, PairMatrices, Ring, STEPS, ScaledPair, power_of_two, scaled,
};
use super::sums::Sums;
use super::{ALONG, OnDevice, Residence};
use crate::solver::vector::queue::{Reduce, Slot};
use crate::solver::vector::transfer::{fetch, fetch_one};

#[derive(Default)]
pub(crate) struct DeviceProducts {
    /// `sᵢᵀg` for each pair.
    pub with_gradient: Vec<f64>,
    /// `sᵢᵀy`, if the last pair is new; and so for the rest.
    pub with_change: Vec<f64>,
    /// `yᵀD y` and `sᵀD⁻¹s`
    pub norms: [f64; 2],
    pub units: [f64; 2],
    pub others: Vec<TensorData>,
}

impl OnDevice {
    /// Takes the vectors that lie in these rows out of the history, unless no one wants them.
    fn evict(&mut self, is_needed: impl Fn(usize) -> bool, in_use: &[bool]) {
        for (vector, is_in_use) in self.vectors.iter_mut().zip(in_use) {
            if let Residence::InHistory { which, row } = vector.contents
                && is_needed(row)
            {
                vector.contents = match is_in_use {
                    true => Residence::Alone(self.history.vector(which, row)),
                    false => Residence::Unset,
                };
            }
        }
    }

    fn unit(&self, slot: Slot) -> Result<f64, String> {
        let size = match self.vectors[slot.0].size {
            Some(size) => Some(size),
            None => fetch_one(self.tensor(slot).max_abs_dim(ALONG))?.iter().next(),
        };
        Ok(size.map_or(1.0, power_of_two))
    }

    /// Moves a pair into `row`, and returns it as it lies there.
    fn store_pair(
        &mut self,
        pair: [Slot; 2],
        row: usize,
        in_use: &[bool],
    ) -> Result<[Tensor<3>; 2], String> {
        let units = [self.unit(pair[0])?, self.unit(pair[1])?];
        let vectors = [0, 1].map(|which| scaled(self.tensor(pair[which]), units[which].recip()));
        self.evict(|taken| taken == row, in_use);
        self.history.assign(row, vectors.clone());
        self.history.units[row] = units;
        for (which, slot) in pair.into_iter().enumerate() {
            let contents = &mut self.vectors[slot.0].contents;
            if let Residence::Alone(old) =
                std::mem::replace(contents, Residence::InHistory { which, row })
            {
                self.retired.push(old);
            }
        }
        Ok(vectors)
    }

    /// Puts each pair in its row, and returns the last if it had to be moved.
    fn arrange(&mut self, ring: &Ring, in_use: &[bool]) -> Result<Option<[Tensor<3>; 2]>, String> {
        if self.history.units.len() != ring.capacity {
            self.evict(|_| true, in_use);
            let shapes = [[ring.capacity, 1, self.len], [1, ring.capacity, self.len]];
            let matrices = shapes.map(|shape| Tensor::zeros(shape, (&self.device, self.dtype)));
            let units = vec![[1.0; 2]; ring.capacity];
            self.history = PairMatrices { matrices: matrices.into(), units, terms: None };
            self.end_sweep()?;
        }
        let mut last = None;
        for (pair, row) in ring.pairs.iter().zip(ring.rows()) {
            let is_there = |slot: &Slot| matches!(self.vectors[slot.0].contents, Residence::InHistory { row: at, .. } if at == row);
            last = match pair.iter().all(is_there) {
                true => None,
                false => Some(self.store_pair(*pair, row, in_use)?),
            };
        }
        Ok(last)
    }

    /// Measures the steps against `gradient`. Given the `diagonal`, the last pair is new: then also
    /// against its change, along with its norms and whatever `others` asks for.
    pub fn measure_pairs(
        &mut self,
        ring: &Ring,
        in_use: &[bool],
        gradient: Slot,
        diagonal: Option<Slot>,
        others: impl FnOnce(&Self, &ScaledPair) -> Vec<Tensor<3>>,
    ) -> Result<DeviceProducts, String> {
        let (Some(&[change, step]), Some(last_row)) = (ring.pairs.last(), ring.rows().last())
        else {
            return Ok(DeviceProducts::default());
        };
        let moved = self.arrange(ring, in_use)?;
        let project =
            |onto: Tensor<3>| (self.history.matrices[STEPS].clone() * onto).sum_dim(ALONG);
        let (mut asked, units) =
            (vec![project(self.tensor(gradient))], self.history.units[last_row]);
        if let Some((vectors, diagonal)) = moved.zip(diagonal) {
            asked.push(project(vectors[CHANGES].clone()));
            let pair = ScaledPair { terms: terms(vectors.clone(), self.tensor(diagonal)), vectors };
            asked.extend(pair.terms.clone().map(|terms| terms.sum_dim(ALONG)));
            asked.extend(others(self, &pair));
            let of = [change, step, diagonal];
            self.history.terms = Some(NormTerms { of, tensors: pair.terms, units });
        }
        let mut data = fetch(asked)?;
        self.end_sweep()?;

        let others = data.split_off(data.len().min(4));
        let numbers: Vec<Vec<f64>> = data.iter().map(|data| data.iter().collect()).collect();
        let by_pair = |sums: &[f64], unit: f64| -> Vec<f64> {
            ring.rows().map(|row| sums[row] * self.history.units[row][STEPS] * unit).collect()
        };
        let with_gradient = by_pair(&numbers[0], 1.0);
        let [_, with_change, change_norm, step_norm] = &numbers[..] else {
            return Ok(DeviceProducts { with_gradient, ..DeviceProducts::default() });
        };
        let with_change = by_pair(with_change, units[CHANGES]);
        let norms = [change_norm[0] * units[CHANGES].powi(2), step_norm[0] * units[STEPS].powi(2)];
        if !(change_norm[0] + step_norm[0]).is_finite() {
            // The pair will be dropped, but its row is still multiplied by 0.
            self.history.assign(last_row, [self.filled(0.0), self.filled(0.0)]);
        }
        Ok(DeviceProducts { with_gradient, with_change, norms, units, others })
    }

    /// `gradient + Σ weights[i] · yᵢ`, for the ring that was last measured.
    pub fn add_changes(&self, ring: &Ring, gradient: Slot, weights: &[f64]) -> Tensor<3> {
        let mut by_row = vec![0.0; ring.capacity];
        for (row, weight) in ring.rows().zip(weights) {
            by_row[row] = weight * self.history.units[row][CHANGES];
        }
        let weights = self.upload(TensorData::new(by_row, [ring.capacity, 1, 1]));
        (self.history.matrices[CHANGES].clone() * weights).sum_dim(CHANGES) + self.tensor(gradient)
    }

    /// Takes `z` in `out` to `Σ cⱼ sⱼ − z`, where `cⱼ = rule[j][0] + Σ rule[j][1 + i] · yᵢᵀz`.
    /// Unless `ahead` is empty, it is then read back along with the last `cⱼ`, which is returned.
    pub fn add_steps(
        &mut self,
        ring: &Ring,
        out: Slot,
        rule: &[Vec<f64>],
        ahead: &[Reduce],
    ) -> Result<f64, String> {
        let (capacity, units) = (ring.capacity, &self.history.units);
        let (mut offsets, mut slopes) = (vec![0.0; capacity], vec![0.0; capacity * capacity]);
        for (row, rule) in ring.rows().zip(rule) {
            offsets[row] = rule[0] * units[row][STEPS];
            for (other, slope) in ring.rows().zip(&rule[1..]) {
                slopes[other * capacity + row] = slope * units[row][STEPS] * units[other][CHANGES];
            }
        }
        let last = ring.rows().last().map(|row| (row, units[row][STEPS]));
        let offsets = self.upload(TensorData::new(offsets, [1, capacity, 1]));
        let slopes = self.upload(TensorData::new(slopes, [capacity, capacity, 1]));
        let [changes, steps] = [CHANGES, STEPS].map(|which| self.history.matrices[which].clone());
        let overlaps = (changes * self.tensor(out)).sum_dim(ALONG);
        let coefficients = (slopes * overlaps).sum_dim(CHANGES) + offsets;
        self.set(out, (steps * coefficients.clone()).sum_dim(STEPS) - self.tensor(out));

        let mut sums = Sums::default();
        ahead.iter().for_each(|reduction| sums.push(self, *reduction));
        let others = if ahead.is_empty() { Vec::new() } else { vec![coefficients] };
        let (_, others) = sums.read(self, others)?;
        self.end_sweep()?;
        let coefficient = |(data, (row, unit)): (&TensorData, (usize, f64))| {
            Some(data.iter::<f64>().nth(row)? / unit)
        };
        Ok(others.first().zip(last).and_then(coefficient).unwrap_or(0.0))
    }
}
