//! The methods of the papers, with a given preconditioner `P`:
//!
//! ```text
//! d = −P g + β d₋ + γ dₜ,   γ = yₜᵀP g / dₜᵀyₜ
//! ```
//!
//! Only Beale–Powell has the third term, in which `t` is the last restart (Powell 1977, section 4).

use super::beta::BetaProducts;
use super::restart::{Cycle, RestartCause, lost_orthogonality};
use super::{LastStep, Method, RuleContext, SearchHint};
use crate::solver::preconditioner::StepKind;
use crate::solver::vector::{Reduce, Slot, Vectors};

/// A direction whose slope is below this share of that of `−P g` is not worth a search.
const LEAST_DESCENT: f64 = 1e-3;

/// Powell's test (4.2): the slope of a three-term direction must lie between these multiples of that
/// of `−P g`.
const FLATTEST_SLOPE: f64 = 0.8;
const STEEPEST_SLOPE: f64 = 1.2;

/// Nash starts each search at this multiple of the last step, and at most at 1.
const NASH_GROWTH: f64 = 1.7;

/// Beale's restart direction `dₜ` and the change of gradient along it.
#[derive(Clone, Copy, Debug)]
pub(super) struct RestartDirection {
    pub direction: Slot,
    pub change: Slot,
    pub curvature: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Conjugate {
    pub(super) method: Method,
    pub(super) nash_steps: bool,
    pub(super) cycle: Cycle,
    /// `g₋ᵀP g₋`, unless the next direction must start afresh.
    pub(super) last_norm: Option<f64>,
    pub(super) restart: Option<RestartDirection>,
}

impl Conjugate {
    pub fn new(method: Method, nash_steps: bool) -> Self {
        Self { method, nash_steps, cycle: Cycle::default(), last_norm: None, restart: None }
    }

    pub(super) fn release(mut self, vectors: &mut Vectors) {
        self.drop_restart(vectors);
        self.cycle.release(vectors);
    }

    fn drop_restart(&mut self, vectors: &mut Vectors) {
        vectors.release(
            self.restart.take().into_iter().flat_map(|restart| [restart.direction, restart.change]),
        );
    }

    /// `preconditioned` is `P g`.
    pub(super) fn advance(
        &mut self,
        mut context: RuleContext<'_>,
        last: Option<LastStep>,
        preconditioned: Slot,
        kind: StepKind,
    ) -> SearchHint {
        let mut cause = self.cycle.after(&mut context, last.as_ref());
        let norm = context.vectors.measure(Reduce::Dot(context.location.gradient, preconditioned));
        let last_norm = std::mem::replace(
            &mut self.last_norm,
            (norm.is_normal() && kind != StepKind::TrustRegion).then_some(norm),
        );

        let conjugate_slope = match (last, last_norm, self.last_norm) {
            (Some(last), Some(last_norm), Some(_)) if last.break_cause.is_none() => {
                self.conjugate(&mut context, &last, preconditioned, [norm, last_norm], &mut cause)
            }
            _ => None,
        };
        let vectors = context.vectors;
        if conjugate_slope.is_none() {
            self.cycle.length = 0;
            self.drop_restart(vectors);
            let factor = if norm.is_normal() {
                1.0
            } else {
                vectors.measure(Reduce::Largest(preconditioned)).recip().min(f64::MAX)
            };
            vectors.combine(context.direction, [(-factor, preconditioned)]);
        }
        if let Some(cause) = cause {
            context.restarts.count(cause);
        }

        let searches_plane = self.method == Method::MemoryGradient && conjugate_slope.is_some();
        let second_axis = if searches_plane { last.map(|last| last.step) } else { None };
        vectors.release(
            last.iter()
                .flat_map(|last| [last.step, last.change])
                .filter(|slot| Some(*slot) != second_axis),
        );
        let guess = match (kind, last) {
            _ if !norm.is_normal() => None,
            (StepKind::Newton | StepKind::TrustRegion, _) => Some(1.0),
            (_, Some(last)) if self.nash_steps && conjugate_slope.is_some() => {
                Some((NASH_GROWTH * last.step_length).min(1.0))
            }
            _ if self.nash_steps => Some(1.0),
            // Expect the same first-order decrease as the last step had.
            (_, last) => {
                last.map(|last| last.step_length * last.slope / conjugate_slope.unwrap_or(-norm))
            }
        };
        SearchHint {
            guess,
            capped: kind == StepKind::TrustRegion,
            is_newton: kind == StepKind::Newton,
            second_axis,
            is_fresh: conjugate_slope.is_none(),
        }
    }

    /// Sets a conjugate direction and returns its slope, or returns none to ask for `−P g`.
    fn conjugate(
        &mut self,
        context: &mut RuleContext<'_>,
        last: &LastStep,
        preconditioned: Slot,
        [norm, last_norm]: [f64; 2],
        cause: &mut Option<RestartCause>,
    ) -> Option<f64> {
        let (vectors, gradient, direction) =
            (&mut *context.vectors, context.location.gradient, context.direction);
        let pending =
            [(last.change, preconditioned), (direction, last.change), (direction, gradient)]
                .map(|(a, b)| vectors.dot(a, b));
        let restart_products = self.restart.map(|restart| {
            (
                restart,
                vectors.dot(restart.change, preconditioned),
                vectors.dot(restart.direction, gradient),
            )
        });
        let [change, curvature, slope] = pending.map(|product| vectors.get(product));
        let products = BetaProducts { norm, last_norm, change, curvature, slope };

        *cause = lost_orthogonality(context.rules, products.overlap(), norm).or(*cause);
        let has_third_term = self.method == Method::BealePowell;
        if cause.is_some() && !has_third_term {
            return None;
        }
        let beta = products.beta(self.method);
        let two_term_slope = beta * slope - norm;

        if let (Some((restart, restart_change, restart_slope)), None) = (restart_products, *cause) {
            let gamma = vectors.get(restart_change) / restart.curvature;
            let three_term_slope = two_term_slope + gamma * vectors.get(restart_slope);
            if (-STEEPEST_SLOPE * norm..=-FLATTEST_SLOPE * norm).contains(&three_term_slope) {
                vectors.combine(
                    direction,
                    [(-1.0, preconditioned), (beta, direction), (gamma, restart.direction)],
                );
                return Some(three_term_slope);
            }
            *cause = Some(RestartCause::NotDownhill);
        }
        if !(two_term_slope.is_finite() && two_term_slope <= -LEAST_DESCENT * norm) {
            cause.get_or_insert(RestartCause::NotDownhill);
            return None;
        }
        if has_third_term {
            // t = k − 1: the last direction becomes the restart direction, and γ is 0.
            self.drop_restart(vectors);
            let restart =
                RestartDirection { direction: vectors.take(), change: vectors.take(), curvature };
            vectors.combine(restart.direction, [(1.0, direction)]);
            vectors.combine(restart.change, [(1.0, last.change)]);
            self.restart = Some(restart);
            self.cycle.length = 1;
        }
        vectors.combine(direction, [(-1.0, preconditioned), (beta, direction)]);
        Some(two_term_slope)
    }
}
