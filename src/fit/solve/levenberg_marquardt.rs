//! Levenberg–Marquardt in Moré's (1978) trust-region form, used as a preconditioner:
//!
//! ```text
//! P g = (JᵀJ + λ D²)⁻¹ Jᵀr,   with the least λ ≥ 0 for which ‖D P g‖ ≤ Δ.
//! ```
//!
//! It works from the R factor of `J`, and where need be from its column-scaled SVD, so `JᵀJ`, which would square the
//! condition number, is never formed.

use nalgebra::DVector;

use super::factor::Factor;
use crate::solver::preconditioner::StepKind;

/// The trust region aims at steps whose predicted decrease is off by this share.
const TOLERATED_ERROR: f64 = 0.4;

/// One step changes the radius `Δ` to between these multiples of its own length.
const LEAST_RADIUS_FACTOR: f64 = 0.5;
const LARGEST_RADIUS_FACTOR: f64 = 4.0;

/// A predicted decrease within this multiple of the rounding error cannot be compared with the actual one.
const UNTESTABLE_DECREASE: f64 = 10.0;

/// With inexact residuals, a fit has converged once the part that it can remove shrinks by less than
/// to `SLOW_RATIO` in a step, and its square is within `SLOW_ERROR_MULTIPLE` of the rounding error.
const SLOW_RATIO: f64 = 0.6;
const SLOW_ERROR_MULTIPLE: f64 = 5.0;

/// A rough fit also ends once that square is below this share of the rounding error.
const ROUGH_ERROR_SHARE: f64 = 0.003;

/// With inexact residuals, a fit has also converged once this many steps have gained less than this share
/// of one unit of χ². It then only creeps along a valley that the data cannot see.
const CREEP_STEPS: usize = 8;
const CREEP_GAIN: f64 = 0.01;

/// A step is negligible if it changes each parameter by less than `ε` to this power of its value,
const NEGLIGIBLE_STEP_POWER: f64 = 0.75;
/// or the residuals by less than this share of what rounding the parameters does.
const NEGLIGIBLE_ROUNDING_SHARE: f64 = 0.1;

/// The problem at one point.
#[derive(Clone)]
pub(crate) struct Linearization {
    pub point: DVector<f64>,
    pub loss: f64,
    /// The rounding error of the loss.
    pub rounding: f64,
    pub r_factor: Factor,
}

/// Settings for residuals that are only good to a tolerance, as an integrator's are, or whose least loss is only needed to one.
#[derive(Clone, Default)]
pub(crate) struct InexactResiduals {
    /// Whether it only has to come near the minimum. If not, it also ends near it once its steps no
    /// longer shrink fast.
    pub is_rough: bool,
    /// The variables that are logarithms. They share one scale, since one that is scaled by its own small
    /// effect would jump to where it has none.
    pub logarithms: Vec<usize>,
    /// The values less the parameters, which make the loss a χ².
    pub freedom: f64,
    /// It also ends once less than this is left to gain.
    pub negligible_gain: f64,
}

/// Chooses the damping by a trust region, which follows how well the last model predicted the loss.
#[derive(Default)]
pub(crate) struct LevenbergMarquardt {
    epsilon: f64,
    /// The relative error of the Jacobian.
    resolution: f64,
    inexact: Option<InexactResiduals>,
    /// `D`: the largest norm that each column has had, so that a parameter whose effect fades is not
    /// sent far away.
    scales: Option<DVector<f64>>,
    radius: f64,
    /// The last model, and how much of the residuals it could remove.
    last: Option<(Linearization, f64)>,
    /// The loss at each point so far.
    losses: Vec<f64>,
    /// Why the last step was negligible, if it was.
    pub reason: Option<&'static str>,
}

/// What the stop tests see.
struct NewtonStep<'a> {
    here: &'a Linearization,
    newton: &'a DVector<f64>,
    /// The length of the residuals that it removes, and the same at the point before.
    reducible: f64,
    before: Option<f64>,
}

impl NewtonStep<'_> {
    fn has_stopped_shrinking(&self) -> bool {
        self.before
            .is_some_and(|before| before.powi(2) <= self.here.rounding && self.reducible >= before)
    }
}

impl LevenbergMarquardt {
    pub fn new(epsilon: f64, resolution: f64, inexact: Option<InexactResiduals>) -> Self {
        Self { epsilon, resolution, inexact, radius: f64::INFINITY, ..Self::default() }
    }

    /// `P g` over the `free` variables. `leaves_box(k, change)` says whether variable `k` is on a
    /// bound that such a change would cross.
    pub fn correction(
        &mut self,
        here: &Linearization,
        mut free: Vec<bool>,
        leaves_box: impl Fn(usize, f64) -> bool,
    ) -> Option<(DVector<f64>, StepKind)> {
        let (r_factor, norms) = (&here.r_factor, here.r_factor.column_norms());
        let mut scales =
            self.scales.take().map_or_else(|| norms.clone(), |scales| scales.sup(&norms));
        let logarithms = self.inexact.iter().flat_map(|inexact| &inexact.logarithms);
        let common = logarithms.clone().map(|k| scales[*k]).fold(0.0, f64::max);
        logarithms.for_each(|k| scales[*k] = common);
        self.update_radius(here, &scales);
        self.scales = Some(scales.clone());

        let (mut newton, reducible) = r_factor.newton(&free, &norms, self.resolution)?;
        let last = self.last.replace((here.clone(), reducible));
        if last.as_ref().is_none_or(|(last, _)| last.point != here.point) {
            self.losses.push(here.loss);
        }
        let before = last.filter(|(last, _)| last.point != here.point).map(|(_, before)| before);
        let step = NewtonStep { here, newton: &newton, reducible, before };
        let tests = [
            (
                self.is_tiny(&step),
                "the Gauss–Newton step changes no parameter beyond its last digits",
            ),
            (
                self.is_within_rounding(&step, &norms),
                "the Gauss–Newton step changes the residuals by less than rounding does",
            ),
            (step.has_stopped_shrinking(), "the steps are lost in the rounding error of the loss"),
            (
                self.is_near_enough(&step),
                "what is left to gain is within the error of the numerical solve",
            ),
            (self.is_creeping(here), "the last steps gained too little for the data to tell"),
        ];
        self.reason = tests.into_iter().find(|it| it.0).map(|it| it.1);
        if self.reason.is_some() {
            return Some((newton, StepKind::Negligible));
        }

        loop {
            let (mut correction, mut reach) = (newton, StepKind::Newton);
            if correction.component_mul(&scales).norm() > self.radius
                && reducible.powi(2) > here.rounding
            {
                correction = r_factor.within(&free, &scales, self.radius)?;
                reach = StepKind::TrustRegion;
            }
            // Clamping such a variable would spoil the step of the others, so it is solved without.
            let blocked = (0..free.len()).filter(|&k| free[k] && leaves_box(k, -correction[k]));
            // One at a time, unless that would take a solve for each of many blocks.
            let most = if matches!(r_factor, Factor::Dense(_)) { 1 } else { usize::MAX };
            let blocked: Vec<usize> = blocked.take(most).collect();
            if blocked.is_empty() {
                return Some((correction, reach));
            }
            blocked.into_iter().for_each(|k| free[k] = false);
            newton = r_factor.newton(&free, &norms, self.resolution)?.0;
        }
    }

    fn is_tiny(&self, step: &NewtonStep<'_>) -> bool {
        let share = self.epsilon.powf(NEGLIGIBLE_STEP_POWER);
        step.newton
            .iter()
            .zip(&step.here.point)
            .all(|(change, value)| change.abs() <= share * value.abs())
    }

    fn is_within_rounding(&self, step: &NewtonStep<'_>, norms: &DVector<f64>) -> bool {
        step.reducible
            <= NEGLIGIBLE_ROUNDING_SHARE
                * self.epsilon
                * step.here.point.component_mul(norms).norm()
    }

    fn is_near_enough(&self, step: &NewtonStep<'_>) -> bool {
        let share = step.reducible.powi(2) / step.here.rounding;
        let is_slow = step.before.is_some_and(|before| step.reducible >= SLOW_RATIO * before);
        self.inexact.as_ref().is_some_and(|it| {
            (is_slow && share <= SLOW_ERROR_MULTIPLE)
                || (it.is_rough && share <= ROUGH_ERROR_SHARE)
                || step.reducible.powi(2) < it.negligible_gain
        })
    }

    fn is_creeping(&self, here: &Linearization) -> bool {
        let mut earlier = self.losses.iter().rev().skip(CREEP_STEPS).zip(&self.inexact);
        earlier
            .any(|(before, inexact)| before - here.loss <= CREEP_GAIN * here.loss / inexact.freedom)
    }

    fn update_radius(&mut self, here: &Linearization, scales: &DVector<f64>) {
        let Some((last, _)) = &self.last else {
            // At first, no further than the parameters' own size.
            self.radius = Some(here.point.component_mul(scales).norm())
                .filter(|size| size.is_normal())
                .unwrap_or(f64::INFINITY);
            return;
        };
        let step = &here.point - &last.point;
        let (length, predicted) =
            (step.component_mul(scales).norm(), last.r_factor.predicted_decrease(&step));
        let agreement = (last.loss - here.loss) / predicted;
        self.radius = match agreement {
            _ if length == 0.0 => self.radius,
            _ if predicted.abs() <= UNTESTABLE_DECREASE * last.rounding => {
                self.radius.max(LARGEST_RADIUS_FACTOR * length)
            }
            // In a curved valley the model's error grows as the cube of the step.
            _ => {
                length
                    * (TOLERATED_ERROR / (1.0 - agreement).abs())
                        .cbrt()
                        .max(if agreement > 1.0 { 1.0 } else { LEAST_RADIUS_FACTOR })
                        .min(LARGEST_RADIUS_FACTOR)
            }
        };
    }
}
