//! What lasts from round to round and from call to call, and how a round changes it.

use super::lagrangian::{Lagrangian, Summary, violations};
use super::terms::{Signatures, Values};

const FIRST_STIFFNESS: f64 = 10.0;
const GROWTH: f64 = 10.0;

/// The penalty grows, and later rounds are more accurate, unless a round lowers the residuals to this share.
const ENOUGH_PROGRESS: f64 = 0.25;
const TIGHTENING: f64 = 0.1;
const LOOSENING: f64 = 3.0;
const LEAST_INEXACTNESS: f64 = 1e-4;

/// Rounds that together fail to halve the residuals, before rounding error is blamed, and before a feasible point is doubted.
const SETBACKS_IN_ROUNDING: usize = 3;
const SETBACKS_WITHOUT_FEASIBILITY: usize = 6;

/// The most scaled violation that is put down to long steps, as a share of their distance.
const DRAG: f64 = 0.01;

/// The share of the slope of the loss that may be left at a minimum.
const STATIONARY: f64 = 0.01;

#[derive(Clone, Debug, Default)]
pub(crate) struct Schedule {
    pub(super) lagrangian: Lagrangian,
    /// The rounding unit of the parameters.
    pub(super) epsilon: f64,
    /// The point at which the scales were measured; empty until they are.
    pub(super) origin: Vec<f64>,
    /// The magnitude that stands for smaller ones there, and that of the start.
    pub(super) magnitude: f64,
    pub(super) first_magnitude: f64,
    pub(super) first_scales: Vec<f64>,
    /// The slope of the loss at the origin, or 0 while none has been seen.
    pub(super) loss_slope: f64,
    /// Until they are measured, the sizes are upper bounds from the scales.
    pub(super) are_sizes_measured: bool,
    /// The penalty in units of the loss: at 10, its slope pulls the variables off a constraint by a tenth of their magnitude.
    pub(super) stiffness: f64,
    /// Up to 1: scales the error that a round may leave.
    pub(super) inexactness: f64,
    /// The norm of the scaled residuals after the last round, and when it had last halved.
    pub(super) norms: Option<[f64; 2]>,
    /// Rounds since then.
    pub(super) setbacks: usize,
    /// The `λ + ρ v` and the `v/s` of the last round, while the scales are the same.
    pub(super) previous: Option<[Vec<f64>; 2]>,
    /// Whether rounding has been seen to keep the residuals above the tight tolerance.
    pub(super) is_at_rounding: bool,
    /// Whether a doubtful verdict has had its second attempt.
    pub(super) was_softened: bool,
    /// The loss and the largest violation at the end of the last call.
    pub(super) end: Option<[f64; 2]>,
    /// Over all calls.
    pub(super) iterations: usize,
    pub(super) evaluations: usize,
}

impl Schedule {
    /// A fresh start, but for the counts and the multipliers of the constraints that have stayed the same.
    pub(super) fn restart(&mut self, signatures: Signatures) {
        let (old, len) = (&self.lagrangian, signatures.len());
        let mut multipliers = vec![0.0; len];
        for (signature, range) in signatures.ranges() {
            if let Some((_, known)) = old.signatures.ranges().find(|(it, _)| *it == signature) {
                multipliers[range].copy_from_slice(&old.multipliers[known]);
            }
        }
        let (scales, sizes) = (vec![1.0; len], vec![1.0; len]);
        *self = Self {
            lagrangian: Lagrangian {
                signatures,
                multipliers,
                penalty: 1.0,
                scales,
                sizes,
                ..Lagrangian::default()
            },
            stiffness: FIRST_STIFFNESS,
            inexactness: 1.0,
            epsilon: self.epsilon,
            iterations: self.iterations,
            evaluations: self.evaluations,
            ..Self::default()
        };
    }

    /// Whether a call with these `signatures` and `values` begins where the last one ended, on the same problem.
    pub(super) fn is_continued_by(&self, signatures: &Signatures, values: &Values) -> bool {
        let is_same = self.is_measured() && self.lagrangian.signatures == *signatures;
        self.end.filter(|_| is_same).is_some_and(|[loss, violation]| {
            let now = self.lagrangian.evaluate(values).0;
            let size = self.lagrangian.sizes.get(now.worst).unwrap_or(&0.0);
            (now.loss - loss).abs() <= self.loose_tolerance() * loss.abs()
                && (now.violation - violation).abs() <= self.loose_tolerance() * (violation + size)
        })
    }

    pub(super) fn is_measured(&self) -> bool {
        !self.origin.is_empty()
    }

    /// The relative residual that is accepted where rounding allows no less.
    pub(super) fn loose_tolerance(&self) -> f64 {
        self.epsilon.sqrt()
    }

    pub(super) fn tolerance(&self) -> f64 {
        if self.is_at_rounding { self.loose_tolerance() } else { self.epsilon.powf(0.75) }
    }

    /// The rounding error of `L` in a round from `start`, or 0 if `L` may still change much. The solver would
    /// have to learn it anew in each round. That of a sum grows as the root of the number of its terms.
    pub(super) fn noise(&self, start: &Summary) -> f64 {
        let is_close = self.norms.is_some() && start.relative_residual <= self.epsilon.cbrt();
        let units = (4.0 * (self.origin.len() as f64).sqrt()).min(self.epsilon.cbrt().recip());
        if is_close { units * self.epsilon * start.value.abs() } else { 0.0 }
    }

    pub(super) fn set_stiffness(&mut self, stiffness: f64) {
        let in_use = if self.lagrangian.is_restoring { 1.0 } else { stiffness };
        let slope = if self.loss_slope > 0.0 { self.loss_slope } else { 1.0 };
        self.lagrangian.penalty = in_use * slope / (self.origin.len() as f64).sqrt();
        self.stiffness = stiffness;
    }

    /// After a round from `start` that has diverged to `end`, and so may have seen the loss fall faster than the probes did.
    pub(super) fn hold_back(&mut self, start: &Summary, end: &Summary) {
        let needed = (start.loss - end.loss) / end.squares;
        if needed.is_finite() {
            self.lagrangian.penalty = self.lagrangian.penalty.max(needed);
        }
        self.stiffen();
    }

    fn stiffen(&mut self) {
        self.stiffness *= GROWTH;
        self.lagrangian.penalty *= GROWTH;
    }

    /// Whether a violation that is `scaled_violation` at `point` comes from long steps along the constraints, which no penalty prevents.
    pub(super) fn is_dragged(&self, point: &[f64], scaled_violation: f64) -> bool {
        self.stiffness >= GROWTH * GROWTH * FIRST_STIFFNESS
            && scaled_violation <= DRAG * self.distance(point)
    }

    /// Whether the penalty's rounding error may hide a slope of the loss.
    pub(super) fn is_too_stiff(&self) -> bool {
        let root = (self.origin.len() as f64).sqrt();
        self.loss_slope > 0.0
            && self.lagrangian.penalty * root * self.epsilon.sqrt() > self.loss_slope
    }

    /// Whether the largest element of `∇L` is small beside the slope of the loss.
    pub(super) fn is_stationary(&self, gradient_norm: f64) -> bool {
        let typical = self.loss_slope / (self.origin.len() as f64).powf(0.25);
        self.loss_slope == 0.0 || gradient_norm * self.magnitude <= STATIONARY * typical
    }

    /// A second attempt, from a feasible point.
    pub(super) fn soften(&mut self) {
        self.set_restoring(false);
        self.set_stiffness(GROWTH * FIRST_STIFFNESS);
        (self.is_at_rounding, self.was_softened) = (false, true);
    }

    pub(super) fn is_exhausted(&self) -> bool {
        !self.lagrangian.is_restoring && self.stiffness > self.epsilon.powi(-2)
    }

    /// A measure that stays the same for the whole run.
    pub(super) fn squared_violation(&self, values: &Values) -> f64 {
        let all = violations(&self.lagrangian.signatures, values).zip(&self.first_scales);
        all.map(|(violation, scale)| (violation / scale).powi(2)).sum()
    }

    /// Takes the next `multipliers`, after a round that ended at `summary`.
    pub(super) fn update(&mut self, summary: &Summary, multipliers: Vec<f64>) {
        let (norm, is_near) =
            (summary.squares.sqrt(), summary.relative_residual <= self.loose_tolerance());
        let [last, mark] = self.norms.unwrap_or([f64::INFINITY; 2]);
        let has_halved = norm < 0.5 * last.min(mark);
        self.setbacks = if has_halved { 0 } else { self.setbacks + 1 };
        self.norms = Some([norm, if has_halved { norm } else { mark }]);
        self.is_at_rounding |= is_near && self.setbacks >= SETBACKS_IN_ROUNDING;
        let previous = self.previous.take().filter(|_| norm < last);
        self.previous = Some(self.lagrangian.advance(multipliers, previous));
        if norm < ENOUGH_PROGRESS * last {
            self.inexactness = (LOOSENING * self.inexactness).min(1.0);
        } else {
            self.inexactness = (TIGHTENING * self.inexactness).max(LEAST_INEXACTNESS);
            // A penalty magnifies rounding error, in the multipliers too.
            if !is_near {
                self.stiffen();
            }
        }
    }

    /// With the sign of the `loss`, so that the two do not cancel.
    pub(super) fn set_offset(&mut self, loss: f64) {
        let Lagrangian { multipliers, sizes, offset, .. } = &mut self.lagrangian;
        let terms =
            multipliers.iter().zip(&*sizes).map(|(multiplier, size)| (multiplier * size).abs());
        *offset = if self.are_sizes_measured { terms.sum::<f64>().copysign(loss) } else { 0.0 };
    }

    pub(super) fn doubts_feasibility(&self, summary: &Summary) -> bool {
        self.setbacks >= SETBACKS_WITHOUT_FEASIBILITY
            && summary.relative_violation > self.loose_tolerance()
    }

    /// Begins or ends the search for any feasible point. The multipliers have diverged by then.
    pub(super) fn set_restoring(&mut self, is_restoring: bool) {
        self.lagrangian.is_restoring = is_restoring;
        self.lagrangian.multipliers.fill(0.0);
        self.lagrangian.offset = 0.0;
        self.previous = None;
        (self.norms, self.setbacks) = (None, 0);
        self.set_stiffness(self.stiffness);
    }
}
