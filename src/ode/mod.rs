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

use std::fmt;

use burn::tensor::Tensor;

use crate::error::{Error, require};
use crate::remark;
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
}

/// Why an integration ended early.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Breakdown {
    /// The state stopped being finite, or the step shrank to nothing, at this time.
    BlowUp(f64),
    /// The steps allowed ran out at this time.
    TooManySteps(f64),
}

impl fmt::Display for Breakdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BlowUp(time) => write!(f, "the solution blows up near time {time}"),
            Self::TooManySteps(time) => write!(
                f,
                "the steps ran out at time {time}: the equation may be stiff, and need a stiff method; if not, raise max_steps"
            ),
        }
    }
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
        Self { scheme: Scheme::RungeKutta4 { step }, max_steps: 100_000 }
    }

    /// Dormand and Prince's fifth-order method. The estimated error of each step stays within
    /// `absolute + relative · |y|` in every element.
    ///
    /// Every step is the gap between two output times divided by a power of two. So a small change
    /// of the parameters leaves the steps as they are, and the loss is smooth, but for rare jumps
    /// of the size of the tolerance.
    pub fn dormand_prince(relative: f64, absolute: f64) -> Self {
        Self { scheme: Scheme::DormandPrince { relative, absolute }, max_steps: 5_000 }
    }

    /// Most steps beyond one for each output time, which bounds the time and the memory that a stiff
    /// trial point can take: by default 5,000 adaptive steps, or 100,000 fixed ones.
    #[must_use]
    pub fn with_max_steps(self, max_steps: usize) -> Self {
        Self { max_steps, ..self }
    }

    /// Integrates `y' = derivative(t, y)` from `initial` at time `start`, through `times`.
    ///
    /// # Errors
    /// If a setting is out of range, the times are not finite or turn back, or the derivative has
    /// another shape than the state. A [`Breakdown`] is no error.
    pub fn solve<const D: usize>(
        &self,
        mut derivative: impl FnMut(f64, Tensor<D>) -> Tensor<D>,
        start: f64,
        initial: Tensor<D>,
        times: &[f64],
    ) -> Result<Solution<D>, Error> {
        self.validate(start, times)?;
        let mut stepper = Stepper::new(
            &mut derivative,
            start,
            initial,
            self.max_steps.saturating_add(times.len()),
        )?;
        let (mut states, mut breakdown) = (Vec::with_capacity(times.len()), None);
        for &time in times {
            breakdown = breakdown.or_else(|| match self.scheme {
                Scheme::RungeKutta4 { step } => stepper.advance_evenly(time, step).err(),
                Scheme::DormandPrince { relative, absolute } => {
                    stepper.advance_adaptively(time, relative, absolute).err()
                }
            });
            states.push(if breakdown.is_none() { stepper.state() } else { stepper.poisoned() });
        }
        remark::leave(
            breakdown.map(|breakdown| format!("the integration broke down: {breakdown}")),
        );
        Ok(Solution { states, steps: stepper.steps, breakdown })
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
        let all = || [start].into_iter().chain(times.iter().copied());
        if let Some(time) = all().find(|time| !time.is_finite()) {
            return Err(Error::Input(format!("a time is {time}")));
        }
        if all().is_sorted() || all().map(|time| -time).is_sorted() {
            Ok(())
        } else {
            Err(Error::Input(format!("the times must run one way from the start, {start}")))
        }
    }
}
