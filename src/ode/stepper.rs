//! Explicit Runge–Kutta steps, `y₊ = y + h Σ bᵢ kᵢ` with `kᵢ = f(t + cᵢ h, y + h Σ aᵢⱼ kⱼ)`. An adaptive step
//! is accepted if its error estimate `e` has `|e| ≤ absolute + relative · |y|` in every element.

use std::fmt;

use burn::tensor::Tensor;

use super::tableau::{DORMAND_PRINCE, DORMAND_PRINCE_ERROR, RUNGE_KUTTA_4, Tableau};
use crate::error::Error;

/// An adaptive step is at least the gap between outputs over 2 to this power.
const FINEST_LEVEL: u32 = 48;

/// Doubling a step multiplies its error by 32; this leaves a margin.
const DOUBLING_ERROR: f64 = 0.02;

/// The first step, and any step that shows no error at all, is at most the gap over 2 to this power:
/// where nothing has happened yet, the estimate says nothing of what is to come.
const BLIND_LEVEL: u32 = 5;

/// The right-hand side is called this share of the time away from a break, clear of its own rounding.
const CLEARANCE: f64 = 1e-12;

pub(super) struct Stepper<'a, const D: usize> {
    derivative: &'a mut dyn FnMut(f64, Tensor<D>) -> Tensor<D>,
    time: f64,
    state: Tensor<D>,
    slope: Tensor<D>,
    /// The length that the last adaptive step suggests for the next.
    suggested: Option<f64>,
    /// Its time, and the way that time runs.
    pub next_break: Option<(f64, f64)>,
    pub steps: usize,
    most_steps: usize,
}

/// `Σ weight · slope`, with each weight multiplied by `step`.
fn weighted<const D: usize>(
    slopes: impl Iterator<Item = Tensor<D>>,
    weights: &[f64],
    step: f64,
) -> impl Iterator<Item = Tensor<D>> {
    slopes
        .zip(weights)
        .filter(|(_, weight)| **weight != 0.0)
        .map(move |(slope, weight)| slope * (weight * step))
}

/// The largest magnitude, or infinity if an element is not finite.
fn largest<const D: usize>(tensor: Tensor<D>) -> f64 {
    let tensor = tensor.without_autodiff();
    tensor.clone().abs().mask_fill(tensor.is_nan(), f64::INFINITY).max().into_scalar()
}

impl<'a, const D: usize> Stepper<'a, D> {
    pub fn new(
        derivative: &'a mut dyn FnMut(f64, Tensor<D>) -> Tensor<D>,
        time: f64,
        state: Tensor<D>,
        most_steps: usize,
    ) -> Result<Self, Error> {
        refuse_unless!(state.shape().num_elements() != 0, "the initial state is empty");
        let slope = derivative(time, state.clone());
        refuse_unless!(
            (slope.dims(), slope.dtype()) == (state.dims(), state.dtype()),
            "the derivative is {:?} × {:?}, but the state is {:?} × {:?}",
            slope.dims(),
            slope.dtype(),
            state.dims(),
            state.dtype()
        );
        Ok(Self {
            derivative,
            time,
            state,
            slope,
            suggested: None,
            next_break: None,
            steps: 0,
            most_steps,
        })
    }

    pub fn state(&self) -> Tensor<D> {
        self.state.clone()
    }

    /// NaN, yet tracked like any state, so that the caller's backward pass still runs and frees the graph.
    pub fn poisoned(&self) -> Tensor<D> {
        (self.state.clone() + self.slope.clone()) * f64::NAN
    }

    /// The state one step on, and every stage's slope, the last being at that state.
    fn attempt(
        &mut self,
        tableau: &Tableau,
        step: f64,
    ) -> Result<(Tensor<D>, Vec<Tensor<D>>), Breakdown> {
        if self.steps >= self.most_steps {
            return Err(Breakdown::TooManySteps(self.time));
        }
        self.steps += 1;
        let (mut state, mut slopes) = (self.state(), vec![self.slope.clone()]);
        for (share, weights) in tableau {
            state = weighted(slopes.iter().cloned(), weights, step)
                .fold(self.state(), |sum, term| sum + term);
            let time = match (self.time + share * step, self.next_break) {
                (time, Some((next, sign))) => {
                    sign * (sign * time).min(sign * next - CLEARANCE * next.abs().max(step.abs()))
                }
                (time, None) => time,
            };
            slopes.push((self.derivative)(time, state.clone()));
        }
        Ok((state, slopes))
    }

    /// Takes the slope anew, on the far side of the break that it has reached.
    pub fn cross_break(&mut self, sign: f64) {
        let time = self.time + sign * (CLEARANCE * self.time.abs()).max(f64::MIN_POSITIVE);
        self.slope = (self.derivative)(time, self.state.clone());
    }

    fn accept(&mut self, time: f64, state: Tensor<D>, slopes: &[Tensor<D>]) {
        (self.time, self.state, self.slope) = (time, state, slopes[slopes.len() - 1].clone());
    }

    pub fn advance_evenly(&mut self, end: f64, longest: f64) -> Result<(), Breakdown> {
        let (start, gap) = (self.time, end - self.time);
        // Less a margin, so that rounding does not add a step to a gap that is a whole number of them.
        let count = (gap.abs() / longest * (1.0 - 1e-12)).ceil();
        for index in 1..=count as usize {
            let (state, slopes) = self.attempt(RUNGE_KUTTA_4, gap / count)?;
            self.accept(start + gap * (index as f64 / count), state, &slopes);
            if (index % 32 == 0 || index as f64 == count) && largest(self.state()).is_infinite() {
                return Err(Breakdown::BlowUp(self.time));
            }
        }
        self.time = end;
        Ok(())
    }

    pub fn advance_adaptively(
        &mut self,
        end: f64,
        [relative, absolute]: [f64; 2],
        longest: f64,
    ) -> Result<(), Breakdown> {
        let (start, gap) = (self.time, end - self.time);
        if gap == 0.0 {
            return Ok(());
        }
        // The gap is cut into 2^level steps, of which `done` are behind.
        let coarsest = ((gap.abs() / longest).log2().ceil() as u32).min(FINEST_LEVEL);
        let level =
            self.suggested.map_or(BLIND_LEVEL, |step| (gap.abs() / step).log2().round() as u32);
        let mut level = level.clamp(coarsest, FINEST_LEVEL);
        let mut done = 0u64;
        while done < 1 << level {
            let step = gap / (1u64 << level) as f64;
            let (state, slopes) = self.attempt(DORMAND_PRINCE, step)?;
            let [before, after] =
                [&self.state, &state].map(|state| state.clone().without_autodiff().abs());
            let estimate = weighted(
                slopes.iter().map(|slope| slope.clone().without_autodiff()),
                DORMAND_PRINCE_ERROR,
                step,
            )
            .fold(after.clone() * 0.0, |sum, term| sum + term);
            let error = largest(estimate / (before.max_pair(after) * relative + absolute));

            if error > 1.0 {
                let halvings = (error.log2() / 5.0).ceil().clamp(1.0, 3.0) as u32;
                (level, done) = (level + halvings, done << halvings);
                if level > FINEST_LEVEL {
                    return Err(Breakdown::BlowUp(self.time));
                }
                continue;
            }
            done += 1;
            self.accept(start + step * done as f64, state, &slopes);
            let may_double = error < DOUBLING_ERROR && (error > 0.0 || level > BLIND_LEVEL);
            self.suggested = Some(step.abs() * if may_double { 2.0 } else { 1.0 });
            if may_double && level > coarsest && done.is_multiple_of(2) {
                (level, done) = (level - 1, done / 2);
            }
        }
        self.time = end;
        Ok(())
    }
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
                "the steps ran out at time {time}: the equation may be stiff, and need a stiff method, as models have; if not, raise max_steps"
            ),
        }
    }
}
