//! Ordinary differential equations on Burn tensors. Gradients reach the initial state and whatever
//! the right-hand side uses, and are exactly those of the steps taken.
//!
//! ```
//! use burn::tensor::{DType, Device, Tensor};
//! use burn_ncg::ode::Integrator;
//!
//! let device = Device::flex().autodiff();
//! let rate = Tensor::<1>::from_data([0.5], (&device, DType::F64)).require_grad();
//! let start = Tensor::<1>::from_data([3.0], (&device, DType::F64));
//!
//! let decay = |_time, y: Tensor<1>| -rate.clone() * y;
//! let solution = Integrator::dormand_prince(1e-9, 1e-12).solve(decay, 0.0, start, &[1.0, 2.0])?;
//!
//! let slope: f64 = rate.grad(&solution.states[1].backward()).unwrap().into_scalar();
//! assert!((slope + 6.0 * (-1.0f64).exp()).abs() < 1e-7);
//! # Ok::<(), burn_ncg::Error>(())
//! ```

mod stepper;
mod tableau;

use burn::tensor::Tensor;

use crate::error::{Error, require};
use crate::failure_note;
pub use stepper::Breakdown;
use stepper::Stepper;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scheme {
    RungeKutta4 { step: f64 },
    DormandPrince { relative: f64, absolute: f64 },
}

/// An explicit Runge–Kutta method and its limits. Neither method suits stiff equations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Integrator {
    scheme: Scheme,
    max_steps: usize,
    largest_step: f64,
}

/// The states at the times asked for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution<const D: usize> {
    /// One for each time. After a breakdown they are NaN, so that a loss made of them is too, and a
    /// line search retreats.
    pub states: Vec<Tensor<D>>,
    /// Steps tried, rejected ones included.
    pub steps: usize,
    /// Why the integration ended early, if it did.
    pub breakdown: Option<Breakdown>,
}

impl Integrator {
    /// The classic fourth-order method, in equal steps of at most `step` between output times.
    pub fn runge_kutta_4(step: f64) -> Self {
        Self {
            scheme: Scheme::RungeKutta4 { step },
            max_steps: 100_000,
            largest_step: f64::INFINITY,
        }
    }

    /// Dormand and Prince's fifth-order method. The estimated error of each step stays within
    /// `absolute + relative · |y|` in every element.
    ///
    /// Every step is the gap between two output times divided by a power of two. So a small change
    /// of the parameters leaves the steps as they are, and the loss is smooth, but for rare jumps
    /// of the size of the tolerance. The first step is a 32nd of its gap, and so is every step while the
    /// solution gives the error estimate nothing to go by.
    pub fn dormand_prince(relative: f64, absolute: f64) -> Self {
        Self {
            scheme: Scheme::DormandPrince { relative, absolute },
            max_steps: 5_000,
            largest_step: f64::INFINITY,
        }
    }

    setters! {
        /// Most steps beyond one for each output time, which bounds the time and the memory that a stiff
        /// trial point can take: by default 5,000 adaptive steps, or 100,000 fixed ones.
        with_max_steps(max_steps: usize) = max_steps;
        /// No step is longer than this. Set it to less than the width of a pulse in the right-hand side,
        /// unless [`Self::solve_with_breaks`] is told where the pulses are.
        with_largest_step(largest_step: f64) = largest_step;
    }

    /// Integrates `y' = derivative(t, y)` from `initial` at time `start`, through `times`.
    ///
    /// # Errors
    /// If a setting is out of range, the times are not finite or turn back, or the derivative has
    /// another shape than the state. A [`Breakdown`] is no error.
    pub fn solve<const D: usize>(
        &self,
        derivative: impl FnMut(f64, Tensor<D>) -> Tensor<D>,
        start: f64,
        initial: Tensor<D>,
        times: &[f64],
    ) -> Result<Solution<D>, Error> {
        self.solve_with_breaks(derivative, start, initial, times, &[])
    }

    /// [`Self::solve`] for a right-hand side that jumps at the `breaks`, given in any order. No step
    /// crosses one, and `derivative` is called only just before or just after it.
    ///
    /// # Errors
    /// As for [`Self::solve`], and if a break is not finite.
    pub fn solve_with_breaks<const D: usize>(
        &self,
        mut derivative: impl FnMut(f64, Tensor<D>) -> Tensor<D>,
        start: f64,
        initial: Tensor<D>,
        times: &[f64],
        breaks: &[f64],
    ) -> Result<Solution<D>, Error> {
        self.validate(start, times)?;
        if let Some(time) = breaks.iter().find(|time| !time.is_finite()) {
            refuse!("a break point is {time}");
        }
        let sign = if times.last().is_some_and(|last| *last < start) { -1.0 } else { 1.0 };
        let mut ahead: Vec<f64> =
            breaks.iter().copied().filter(|time| sign * (time - start) >= 0.0).collect();
        ahead.sort_by(|a, b| (sign * b).total_cmp(&(sign * a)));
        ahead.dedup();
        let mut stepper = Stepper::new(
            &mut derivative,
            start,
            initial,
            self.max_steps.saturating_add(times.len() + ahead.len()),
        )?;
        let (mut states, mut breakdown) = (Vec::with_capacity(times.len()), None);
        for &time in times {
            breakdown =
                breakdown.or_else(|| self.advance(&mut stepper, time, sign, &mut ahead).err());
            states.push(if breakdown.is_none() { stepper.state() } else { stepper.poisoned() });
        }
        failure_note::set(
            breakdown.map(|breakdown| format!("the integration broke down: {breakdown}")),
        );
        Ok(Solution { states, steps: stepper.steps, breakdown })
    }

    /// To `time`, by way of those breaks `ahead`, the next last, that come before it. Time runs with `sign`.
    fn advance<const D: usize>(
        &self,
        stepper: &mut Stepper<'_, D>,
        time: f64,
        sign: f64,
        ahead: &mut Vec<f64>,
    ) -> Result<(), Breakdown> {
        loop {
            stepper.next_break = ahead.last().map(|next| (*next, sign));
            let crossed = ahead.pop_if(|next| sign * (time - *next) >= 0.0);
            let end = crossed.unwrap_or(time);
            match self.scheme {
                Scheme::RungeKutta4 { step } => {
                    stepper.advance_evenly(end, step.min(self.largest_step))?
                }
                Scheme::DormandPrince { relative, absolute } => {
                    stepper.advance_adaptively(end, [relative, absolute], self.largest_step)?
                }
            }
            match crossed {
                Some(_) => stepper.cross_break(sign),
                None => return Ok(()),
            }
        }
    }

    fn validate(&self, start: f64, times: &[f64]) -> Result<(), Error> {
        let is_positive = |value: f64| value > 0.0 && value.is_finite();
        match self.scheme {
            Scheme::RungeKutta4 { step } => {
                require(is_positive(step), "step", "finite and above 0", step)?
            }
            Scheme::DormandPrince { relative, absolute } => {
                require(
                    (0.0..1.0).contains(&relative),
                    "relative",
                    "at least 0 and below 1",
                    relative,
                )?;
                require(is_positive(absolute), "absolute", "finite and above 0", absolute)?;
            }
        }
        require(self.largest_step > 0.0, "largest_step", "above 0", self.largest_step)?;
        let all = || [start].into_iter().chain(times.iter().copied());
        if let Some(time) = all().find(|time| !time.is_finite()) {
            refuse!("a time is {time}");
        }
        if all().is_sorted() || all().map(|time| -time).is_sorted() {
            Ok(())
        } else {
            Err(input_error!("the times must run one way from the start, {start}"))
        }
    }
}
