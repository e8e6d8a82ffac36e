//! A [`Schedule`] in a checkpoint.

use super::lagrangian::Lagrangian;
use super::schedule::Schedule;
use super::terms::{Signature, Signatures};
use crate::stored::checkpoint::schema::ConstraintsRecord;
use crate::stored::checkpoint::{Damage, Recorder, Restorer};

impl Schedule {
    pub(crate) fn store(&self, arrays: &mut Recorder<'_>) -> ConstraintsRecord {
        let lagrangian = &self.lagrangian;
        let signatures = lagrangian.signatures.0.iter().cloned();
        ConstraintsRecord {
            signatures: signatures.map(|it| (it.name, it.is_equality, it.shape)).collect(),
            is_restoring: lagrangian.is_restoring,
            multipliers: arrays.keep_array(lagrangian.multipliers.clone()),
            penalty: lagrangian.penalty,
            offset: lagrangian.offset,
            scales: arrays.keep_array(lagrangian.scales.clone()),
            sizes: arrays.keep_array(lagrangian.sizes.clone()),
            origin: self.is_measured().then(|| {
                [&self.origin, &self.first_scales].map(|it| arrays.keep_array(it.clone()))
            }),
            magnitude: self.magnitude,
            first_magnitude: self.first_magnitude,
            loss_slope: self.loss_slope,
            are_sizes_measured: self.are_sizes_measured,
            stiffness: self.stiffness,
            inexactness: self.inexactness,
            norms: self.norms,
            setbacks: self.setbacks,
            previous: self.previous.clone().map(|both| both.map(|it| arrays.keep_array(it))),
            is_at_rounding: self.is_at_rounding,
            was_softened: self.was_softened,
            end: self.end,
            iterations: self.iterations,
            evaluations: self.evaluations,
        }
    }

    pub(crate) fn restore(
        record: ConstraintsRecord,
        arrays: &mut Restorer,
    ) -> Result<Self, Damage> {
        let signature = |(name, is_equality, shape)| Signature { name, is_equality, shape };
        let signatures = Signatures(record.signatures.into_iter().map(signature).collect());
        let len = signatures.len();
        let (origin, first_scales) = match record.origin {
            Some([origin, scales]) => {
                (arrays.array(origin, arrays.len())?, arrays.array(scales, len)?)
            }
            None => Default::default(),
        };
        Ok(Self {
            lagrangian: Lagrangian {
                signatures,
                is_restoring: record.is_restoring,
                multipliers: arrays.array(record.multipliers, len)?,
                penalty: record.penalty,
                offset: record.offset,
                scales: arrays.array(record.scales, len)?,
                sizes: arrays.array(record.sizes, len)?,
            },
            // Each call takes it from the model.
            epsilon: 0.0,
            origin,
            magnitude: record.magnitude,
            first_magnitude: record.first_magnitude,
            first_scales,
            loss_slope: record.loss_slope,
            are_sizes_measured: record.are_sizes_measured,
            stiffness: record.stiffness,
            inexactness: record.inexactness,
            norms: record.norms,
            setbacks: record.setbacks,
            previous: match record.previous {
                Some([next, residuals]) => {
                    Some([arrays.array(next, len)?, arrays.array(residuals, len)?])
                }
                None => None,
            },
            is_at_rounding: record.is_at_rounding,
            was_softened: record.was_softened,
            end: record.end,
            iterations: record.iterations,
            evaluations: record.evaluations,
        })
    }
}
