//! Integrates `y′ = f(t, y, θ)` and its forward sensitivities `S′ = (∂f/∂y) S + ∂f/∂θ` over one interval
//! between break points, with diffsol.
//!
//! It begins with the explicit method Tsit45, on the states and sensitivities as one system. As soon as
//! the Jacobian shows that stability would limit the steps, BDF takes over.

use std::cell::RefCell;
use std::iter::Peekable;

use diffsol::{
    NalgebraLU, NalgebraMat, NalgebraVec, OdeBuilder, OdeSolverMethod, OdeSolverStopReason,
    VectorCommon,
};

use super::COARSE;
use super::tape::Tape;

type DenseMatrix = NalgebraMat<f64>;

/// Stiff is a system whose fastest decay, times what is left of the interval, exceeds this: an explicit
/// method then needs 250 steps for stability alone.
const STIFF: f64 = 800.0;

/// Explicit steps between two looks at the Jacobian, and before BDF takes over whatever it shows.
const LOOK_EVERY: usize = 12;
const MOST_EXPLICIT_STEPS: usize = 20_000;

/// In a search a hard trial is not worth its time. These are for a coarse solve and for a fine one.
const MOST_STEPS: [usize; 2] = [1500, 200_000];

/// A state this many times its absolute tolerance has blown up.
const BLOWN_UP: f64 = 1e30;

/// Sensitivities only give directions and error bars, so their tolerances are this much looser.
const SLACK: f64 = 300.0;

/// A right-hand side that depends on the time is looked at in at least this many steps of a run.
const DRIVEN_STEPS: f64 = 64.0;

#[derive(Clone, Copy)]
pub(super) struct Interval<'a> {
    pub tape: &'a Tape,
    /// For each sensitivity, the change of its parameter that it is for.
    pub units: &'a [f64],
    pub tolerance: f64,
    /// The absolute tolerance of each state.
    pub absolute_tolerances: &'a [f64],
    /// Of the whole run. The solvers count the time in it, from the start of their own part.
    pub span: f64,
}

struct Equations<'a> {
    interval: &'a Interval<'a>,
    origin: f64,
    values: &'a mut [f64],
    /// The time and the states at which `values` has the derivatives.
    known: Vec<f64>,
}

impl Equations<'_> {
    #[inline]
    fn evaluate(&mut self, time: f64, states: &[f64], has_derivatives: bool) {
        let Interval { tape, absolute_tolerances, span, .. } = *self.interval;
        let time = self.origin + time * span;
        tape.evaluate(self.values, time, states, has_derivatives);
        if tape.rates.iter().any(|at| self.values[*at].is_nan()) {
            // A state that decays to 0 overshoots it within its tolerance, and a root of it must not mind.
            let near = |(state, floor): (&f64, &f64)| {
                if *state > -1e3 * floor { state.max(0.0) } else { *state }
            };
            tape.evaluate(
                self.values,
                time,
                &states.iter().zip(absolute_tolerances).map(near).collect::<Vec<_>>(),
                has_derivatives,
            );
        }
    }

    fn linearize(&mut self, time: f64, states: &[f64]) {
        if self.known.first() != Some(&time) || self.known[1..] != *states {
            self.evaluate(time, states, true);
            self.known.clear();
            self.known.push(time);
            self.known.extend_from_slice(states);
        }
    }

    /// 0 for an infinite one, as that of a root at 0: it lasts an instant.
    #[inline]
    fn derivative(&self, at: usize) -> f64 {
        if self.values[at].is_finite() { self.values[at] * self.interval.span } else { 0.0 }
    }

    /// Of the states, and of as many sensitivities as follow them.
    #[inline]
    fn rates(&mut self, time: f64, all: &[f64], out: &mut [f64]) {
        let Interval { tape, units, span, .. } = *self.interval;
        let count = tape.rates.len();
        self.known.clear();
        self.evaluate(time, &all[..count], all.len() > count);
        out.iter_mut().zip(&tape.rates).for_each(|(out, at)| *out = self.values[*at] * span);
        if all.len() == count {
            return;
        }
        out[count..].fill(0.0);
        for entry in &tape.by_parameter {
            out[(1 + entry.column) * count + entry.row] =
                self.derivative(entry.at) * units[entry.column];
        }
        for entry in &tape.by_state {
            let derivative = self.derivative(entry.at);
            for first in (1..=units.len()).map(|index| index * count) {
                out[first + entry.row] += derivative * all[first + entry.column];
            }
        }
    }

    fn by_states(&mut self, time: f64, states: &[f64], change: &[f64], out: &mut [f64]) {
        self.linearize(time, states);
        out.fill(0.0);
        self.interval
            .tape
            .by_state
            .iter()
            .for_each(|it| out[it.row] += self.derivative(it.at) * change[it.column]);
    }

    fn by_parameters(&mut self, time: f64, states: &[f64], change: &[f64], out: &mut [f64]) {
        self.linearize(time, states);
        out.fill(0.0);
        for entry in
            self.interval.tape.by_parameter.iter().filter(|entry| change[entry.column] != 0.0)
        {
            out[entry.row] += self.derivative(entry.at)
                * self.interval.units[entry.column]
                * change[entry.column];
        }
    }

    fn is_stiff(&mut self, time: f64, states: &[f64], left: f64) -> bool {
        self.linearize(time, states);
        self.interval
            .tape
            .by_state
            .iter()
            .any(|it| it.row == it.column && -self.derivative(it.at) * left > STIFF)
    }
}

/// A part of an interval that one solver takes.
struct Subinterval<'a, 'b, O: Iterator> {
    interval: &'a Interval<'a>,
    time: f64,
    end: f64,
    state: &'a mut Vec<f64>,
    outputs: &'b mut Peekable<O>,
    peaks: &'a mut [f64],
    steps: usize,
}

impl Interval<'_> {
    /// Takes `state`, with its sensitivities, across the interval, and fills the `outputs` that fall in it.
    pub fn integrate<'o>(
        &self,
        values: &mut [f64],
        [time, end]: [f64; 2],
        state: &mut Vec<f64>,
        outputs: &mut Peekable<impl Iterator<Item = (f64, &'o mut [f64])>>,
        peaks: &mut [f64],
    ) -> Result<(), String> {
        let mut part = Subinterval { interval: self, time, end, state, outputs, peaks, steps: 0 };
        let equations =
            RefCell::new(Equations { interval: self, origin: time, values, known: Vec::new() });
        let count = self.absolute_tolerances.len();
        let mut rates = vec![0.0; count];
        equations.borrow_mut().rates(0.0, &part.state[..count], &mut rates);
        if !rates.iter().all(|rate| rate.is_finite()) {
            return Err(format!("a rate is not finite at time {}", rounded(time)));
        }
        if !equations.borrow_mut().is_stiff(0.0, &part.state[..count], (end - time) / self.span) {
            part.explicit(&equations)?;
        }
        if part.time < end {
            equations.borrow_mut().origin = part.time;
            equations.borrow_mut().known.clear();
            part.implicit(&equations)?;
        }
        Ok(())
    }
}

fn rounded(time: f64) -> f64 {
    format!("{time:.5e}").parse().unwrap_or(time)
}

impl<'o, O: Iterator<Item = (f64, &'o mut [f64])>> Subinterval<'_, '_, O> {
    fn explicit(&mut self, equations: &RefCell<Equations<'_>>) -> Result<(), String> {
        let (Interval { absolute_tolerances, tolerance, span, .. }, first) =
            (*self.interval, self.state.clone());
        let slack = |index: usize| if index < absolute_tolerances.len() { 1.0 } else { SLACK };
        let mut problem =
            OdeBuilder::<DenseMatrix>::new()
                .rtol(tolerance)
                .atol((0..first.len()).map(|index| {
                    absolute_tolerances[index % absolute_tolerances.len()] * slack(index)
                }))
                .rhs(|all, _, time, out| equations.borrow_mut().rates(time, all, out))
                .init(|_, _, out| out.copy_from_slice(&first), first.len())
                .build()
                .map_err(|fault| fault.to_string())?;
        let options = &mut problem.ode_options;
        (options.max_number_timesteps, options.min_timestep, options.max_timestep_growth) =
            (usize::MAX, 0.0, Some(8.0));
        let length = (self.end - self.time) / span;
        let gives_way = |steps: usize, time: f64, states: &[f64]| {
            steps >= MOST_EXPLICIT_STEPS
                || (steps.is_multiple_of(LOOK_EVERY)
                    && equations.borrow_mut().is_stiff(time, states, length - time))
        };
        self.drive(problem.tsit45().map_err(|fault| fault.to_string())?, false, gives_way)
    }

    fn implicit(&mut self, equations: &RefCell<Equations<'_>>) -> Result<(), String> {
        let (Interval { absolute_tolerances, tolerance, .. }, first) =
            (*self.interval, self.state.clone());
        let (count, grouped_parameters) =
            (absolute_tolerances.len(), first.len() / absolute_tolerances.len() - 1);
        let first_derivatives = |_: &[f64], _: f64, change: &[f64], out: &mut [f64]| {
            let derivatives = |state: usize| {
                (0..grouped_parameters).map(|k| change[k] * first[(1 + k) * count + state]).sum()
            };
            out.iter_mut().enumerate().for_each(|(state, out)| *out = derivatives(state));
        };
        let builder = OdeBuilder::<DenseMatrix>::new()
            .p(vec![0.0; grouped_parameters])
            .rtol(tolerance)
            .atol(absolute_tolerances.iter().copied());
        let builder = match grouped_parameters {
            0 => builder,
            _ => builder
                .sens_rtol(SLACK * tolerance)
                .sens_atol(absolute_tolerances.iter().map(|floor| SLACK * floor)),
        };
        let mut problem = builder
            .rhs_sens_implicit(
                |states, _, time, out| equations.borrow_mut().rates(time, states, out),
                |states, _, time, change, out| {
                    equations.borrow_mut().by_states(time, states, change, out)
                },
                |states, _, time, change, out| {
                    equations.borrow_mut().by_parameters(time, states, change, out)
                },
            )
            .init_sens(|_, _, out| out.copy_from_slice(&first[..count]), first_derivatives, count)
            .build()
            .map_err(|fault| fault.to_string())?;
        let options = &mut problem.ode_options;
        (
            options.max_number_timesteps,
            options.min_timestep,
            options.max_nonlinear_solver_failures,
        ) = (usize::MAX, 0.0, 500);
        match grouped_parameters {
            0 => self.drive(
                problem.bdf::<NalgebraLU<f64>>().map_err(|fault| fault.to_string())?,
                false,
                |_, _, _| false,
            ),
            _ => self.drive(
                problem.bdf_sens::<NalgebraLU<f64>>().map_err(|fault| fault.to_string())?,
                true,
                |_, _, _| false,
            ),
        }
    }

    /// Steps to the end, or until the solver `gives_way`. It may have its sensitivities `apart` from its states.
    fn drive<'s, E: diffsol::OdeEquations<T = f64, V = NalgebraVec<f64>> + 's>(
        &mut self,
        mut solver: impl OdeSolverMethod<'s, E>,
        is_apart: bool,
        gives_way: impl Fn(usize, f64, &[f64]) -> bool,
    ) -> Result<(), String> {
        let (Interval { tape, absolute_tolerances, span, tolerance, .. }, origin) =
            (*self.interval, self.time);
        let (length, count) = ((self.end - origin) / span, absolute_tolerances.len());
        let join = |states: &NalgebraVec<f64>, derivatives: &NalgebraVec<f64>, out: &mut [f64]| {
            let (own, rest) = out.split_at_mut(states.inner().len());
            own.copy_from_slice(states.inner().as_slice());
            rest.copy_from_slice(&derivatives.inner().as_slice()[..rest.len()]);
        };
        let (mut states, mut derivatives, mut stop) =
            (solver.state().y.clone(), solver.state().s.clone(), 0.0);
        loop {
            let before = solver.state().t;
            let blow_up = move || {
                format!("the solution blows up near time {}", rounded(origin + before * span))
            };
            if before >= stop {
                stop = if tape.is_driven && length - stop > 1.5 / DRIVEN_STEPS {
                    stop + DRIVEN_STEPS.recip()
                } else {
                    length
                };
                solver.set_stop_time(stop).map_err(|_| blow_up())?;
            }
            let has_stopped =
                matches!(solver.step().map_err(|_| blow_up())?, OdeSolverStopReason::TstopReached);
            let (now, here) = (solver.state().t, &solver.state().y.inner().as_slice()[..count]);
            let is_bounded = here
                .iter()
                .zip(absolute_tolerances)
                .all(|(state, floor)| state.abs() < BLOWN_UP * floor);
            if !is_bounded || !(has_stopped || now - before > 1e-14 * now) {
                return Err(blow_up());
            }
            self.peaks.iter_mut().zip(here).for_each(|(peak, state)| *peak = peak.max(state.abs()));
            stop = if has_stopped && stop < length { stop.min(now) } else { stop };
            self.time = if has_stopped && stop == length { self.end } else { origin + now * span };
            while let Some((time, out)) = self.outputs.next_if(|(time, _)| *time <= self.time) {
                let time = ((time - origin) / span).clamp(before, now);
                solver.interpolate_inplace(time, &mut states).map_err(|_| blow_up())?;
                if is_apart {
                    solver
                        .interpolate_sens_inplace(time, &mut derivatives)
                        .map_err(|_| blow_up())?;
                }
                join(&states, &derivatives, out);
            }
            self.steps += 1;
            if self.time >= self.end || gives_way(self.steps, now, here) {
                join(solver.state().y, solver.state().s, self.state);
                return Ok(());
            }
            if self.steps >= MOST_STEPS[usize::from(tolerance < 0.005 * COARSE)] {
                return Err(format!(
                    "the steps ran out at time {}: the solution changes too fast to follow",
                    rounded(self.time)
                ));
            }
        }
    }
}
