//! The decrease that is still available: the minimum of the quadratic model
//!
//! ```text
//! m(p) = gᵀp + ½ pᵀA p,   with   A s ≈ ∇f(x + s) − ∇f(x),
//! ```
//!
//! found by preconditioned conjugate gradients, as in a Hessian-free Newton method (Nocedal and Wright
//! 2006, section 7.1). The run's own steps have become too short to show the curvature through the
//! rounding errors. These probes are as long as that takes, and they all start from the same point.

use super::equilibration::{DiagonalHessian, Equilibration};
use super::oracle::Interrupted;
use super::probe::{BACKTRACK_FACTOR, Probe, Prober};
use crate::solver::preconditioner::{Lbfgs, LineSearchFeedback};
use crate::solver::vector::{Map, Reduce, Slot, Vectors};

pub(super) const MOST_PROBES: usize = 16;

/// Conjugate gradients end in `n` steps, and this many more make up for rounding.
const EXTRA_DIRECTIONS: usize = 3;

/// How often the length of the probe along one direction may be changed.
const MOST_RESIZES: usize = 4;

/// The model is trusted up to this multiple of a probe's length: beyond any that left the domain.
const TRUSTED_LENGTH: f64 = 2.0 * BACKTRACK_FACTOR;

/// Later directions are flatter than `h` suggests, so a probe starts at least this many times longer.
const LEAST_LENGTH_FACTOR: f64 = 2.0;

/// A probe is long enough if its `sᵀy` reaches this share of what is needed, or if it predicts a
/// decrease of that much and of `CONFIRMABLE_DECREASE` times the noise.
const ENOUGH_CURVATURE: f64 = 0.25;
const CONFIRMABLE_DECREASE: f64 = 4.0;

/// A probe that is too short is lengthened to give this multiple of the `sᵀy` that is needed.
const LENGTHENED_CURVATURE: f64 = 2.0;

/// The range of the factor by which it is lengthened at once.
const LEAST_GROWTH: f64 = 2.0;
const MOST_GROWTH: f64 = 1e3;

#[derive(Clone, Debug)]
pub(super) struct QuadraticModel {
    preconditioner: Lbfgs,
    /// `∇m(p)`
    residual: Slot,
    /// `p`, the lowest point so far.
    pub step: Slot,
    /// `−m(p)`
    pub decrease: f64,
    /// Whether the domain of the loss ended before the slope changed sign.
    pub meets_edge: bool,

    pub hessian: DiagonalHessian,
    /// `1 / h` over the preconditioner's diagonal.
    unit: f64,
    probes: usize,
    directions: usize,
    resizes: usize,
    /// The length of the next probe, over the length that `h` suggests.
    length_factor: f64,
    has_backtracked: bool,
}

impl QuadraticModel {
    pub fn new(prober: &mut Prober<'_>, equilibration: &Equilibration) -> Self {
        let gradient = prober.gradient();
        let vectors = prober.vectors();
        let [diagonal, residual, step] = std::array::from_fn(|_| vectors.take());
        vectors.combine(residual, [(1.0, gradient)]);
        vectors.map(step, Map::Fill(0.0));
        Self {
            unit: equilibration.invert(vectors, diagonal),
            preconditioner: Lbfgs::with_diagonal(diagonal),
            residual,
            step,
            decrease: 0.0,
            meets_edge: false,

            hessian: equilibration.hessian,
            probes: 0,
            directions: 0,
            resizes: 0,
            length_factor: LEAST_LENGTH_FACTOR,
            has_backtracked: false,
        }
    }

    /// Releases all its other vectors.
    pub fn into_preconditioner(self, vectors: &mut Vectors) -> Lbfgs {
        vectors.release([self.residual, self.step]);
        self.preconditioner
    }

    /// `Σ h v²`
    pub fn norm(&self, vectors: &mut Vectors, vector: Slot) -> f64 {
        vectors.measure(Reduce::SquaresOver(vector, self.preconditioner.diagonal())) / self.unit
    }

    pub fn build(
        &mut self,
        prober: &mut Prober<'_>,
        noise: f64,
        history_size: usize,
    ) -> Result<(), Interrupted> {
        let needed = self.hessian.probe_curvature;
        // Beyond this norm, the rounding of a step has as much curvature as the flattest direction.
        let largest_norm =
            (self.hessian.point_norm + prober.at.loss.abs()) * prober.epsilon().powf(-2.0 / 3.0);
        while self.probes < MOST_PROBES
            && self.directions < prober.vectors().len() + EXTRA_DIRECTIONS
        {
            let (slope, norm) = self.aim_along_conjugate_direction(prober);
            let longest = (largest_norm.max(needed) / norm).sqrt();
            let t = (self.length_factor * (needed / norm).sqrt()).min(longest);
            let has_converged = self.directions > 0 && -slope * longest <= noise;
            if !(slope < 0.0 && t.is_normal()) || has_converged {
                break;
            }
            let probe = prober.probe(t)?;
            self.probes += 1;
            let step = prober.step;
            let linear_decrease = -prober.vectors().measure(Reduce::Dot(step, self.residual));
            if let Some(factor) = self.resize(&probe, linear_decrease, noise, t < longest) {
                self.length_factor *= factor;
                self.resizes += 1;
                self.has_backtracked |= probe.is_outside_domain;
            } else if probe.is_outside_domain || (self.has_backtracked && linear_decrease == 0.0) {
                let (direction, beyond) = (prober.direction, t * BACKTRACK_FACTOR);
                prober.vectors().combine(self.step, [(1.0, self.step), (beyond, direction)]);
                self.meets_edge = true;
                break;
            } else if !self.minimize_along(prober, &probe, linear_decrease, noise, history_size) {
                break;
            }
        }
        Ok(())
    }

    /// Sets the direction to `−g / h`, scaled to the length of a probe.
    pub fn aim_along_gradient(&self, prober: &mut Prober<'_>) {
        let (direction, gradient) = (prober.direction, prober.gradient());
        let factor = -prober.at.gradient_norm.recip().min(f64::MAX);
        let vectors = prober.vectors();
        vectors.map(direction, Map::Product(factor, gradient, self.preconditioner.diagonal()));
        let length = (self.hessian.probe_curvature / self.norm(vectors, direction)).sqrt();
        vectors.combine(direction, [(length, direction)]);
    }

    /// Returns the model's slope along the new direction, and the direction's [norm](Self::norm).
    fn aim_along_conjugate_direction(&mut self, prober: &mut Prober<'_>) -> (f64, f64) {
        let (direction, point, active_set) = (prober.direction, prober.at.point, prober.active_set);
        let vectors = prober.vectors();
        self.preconditioner.push_pair(vectors, self.residual, None);
        self.preconditioner.two_loop(vectors, self.residual, direction, &[]);
        if let Some(active_set) = active_set {
            active_set.project_direction(vectors, point, direction);
        }
        (vectors.measure(Reduce::Dot(direction, self.residual)), self.norm(vectors, direction))
    }

    /// The factor on the length of a probe that is of no use as it is.
    fn resize(
        &self,
        probe: &Probe,
        linear_decrease: f64,
        noise: f64,
        can_grow: bool,
    ) -> Option<f64> {
        let (needed, found) = (self.hessian.probe_curvature, probe.curvature.abs());
        if self.resizes == MOST_RESIZES {
            None
        } else if probe.is_outside_domain {
            Some(BACKTRACK_FACTOR.recip())
        } else if self.is_too_short(probe, linear_decrease, noise) && can_grow {
            let target = LENGTHENED_CURVATURE
                * needed.max(if probe.curvature > 0.0 { linear_decrease } else { noise });
            Some((target / found).sqrt().clamp(LEAST_GROWTH, MOST_GROWTH))
        } else {
            None
        }
    }

    /// Whether a probe shows neither a curvature above rounding error, nor a decrease that the loss
    /// can confirm.
    fn is_too_short(&self, probe: &Probe, linear_decrease: f64, noise: f64) -> bool {
        let enough = ENOUGH_CURVATURE * self.hessian.probe_curvature;
        let shows_curvature = probe.curvature >= enough.max(linear_decrease / TRUSTED_LENGTH);
        let shows_decrease =
            linear_decrease - 0.5 * probe.curvature >= enough.max(CONFIRMABLE_DECREASE * noise);
        !(shows_curvature || shows_decrease || self.has_backtracked)
    }

    /// Moves `p` to the model's minimum along the probe, and returns whether to go on.
    fn minimize_along(
        &mut self,
        prober: &mut Prober<'_>,
        probe: &Probe,
        linear_decrease: f64,
        noise: f64,
        history_size: usize,
    ) -> bool {
        let (step, change, curvature) = (prober.step, prober.change, probe.curvature);
        let vectors = prober.vectors();
        let is_flat = self.is_too_short(probe, linear_decrease, noise);
        if is_flat || curvature < -linear_decrease.abs() {
            // No parabola fits, and the slope may be rounding error, so only a lower value counts.
            if probe.rise < -noise {
                vectors.combine(self.step, [(1.0, self.step), (1.0, step)]);
                self.decrease -= probe.rise;
            }
            return false;
        }
        if linear_decrease <= 0.0 {
            return false;
        }
        let is_trusted = linear_decrease < TRUSTED_LENGTH * curvature;
        let step_length = if is_trusted { linear_decrease / curvature } else { TRUSTED_LENGTH };
        vectors.combine(self.step, [(1.0, self.step), (step_length, step)]);
        self.decrease += 0.5 * step_length * linear_decrease;
        if !is_trusted {
            self.meets_edge = self.has_backtracked;
            return false;
        }
        vectors.combine(self.residual, [(1.0, self.residual), (step_length, change)]);
        self.preconditioner.push_pair(vectors, self.residual, Some((step, change)));
        self.preconditioner.update(vectors, None, LineSearchFeedback::default());
        self.preconditioner.trim(vectors, history_size);
        (prober.step, prober.change) = (prober.vectors().take(), prober.vectors().take());
        self.directions += 1;
        (self.resizes, self.has_backtracked) = (0, false);
        self.length_factor = self.length_factor.sqrt().max(LEAST_LENGTH_FACTOR);
        true
    }
}
