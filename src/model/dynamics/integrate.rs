//! Integrates one run with diffsol, from stop to stop.
//!
//! It begins with the explicit method Tsit45, on the states and sensitivities as one system. As soon as
//! the Jacobian shows that stability would limit the steps, BDF takes over, until the next jump. The
//! solver's root finding locates the crossings of surfaces that depend on states or inputs.

use std::cell::RefCell;

use diffsol::{
    DiffsolError, NalgebraLU, NalgebraMat, NalgebraVec, OdeBuilder, OdeSolverMethod,
    OdeSolverStopReason, Vector, VectorCommon,
};

use super::dips::first_dip;
use super::field::Field;
use super::jumps::Halt;
use super::stops::StopQueue;
use crate::deadline::{OUT_OF_TIME, Stopwatch};

type DenseMatrix = NalgebraMat<f64>;

/// Stiff is a system whose fastest decay, times the time that is left, exceeds this, and `STEP_REACH`
/// more for each stop: an explicit method then needs 250 further steps for stability alone.
const STIFF: f64 = 800.0;
const STEP_REACH: f64 = 3.0;
/// An implicit solve factorizes dense matrices. That takes as long as those 250 steps if the cube of the
/// states is this multiple of the operations in one evaluation, and `STIFF` grows in proportion from there.
const DENSE_WORK: f64 = 400.0;

/// Steps between two looks at the Jacobian, and at the clock.
const LOOK_EVERY: usize = 12;

/// A state this many times its usual size has blown up. If the solver fails, the second multiple is enough.
const BLOWN_UP: [f64; 2] = [1e50, 1e5];

/// Sensitivities only give directions and error bars, so their tolerances are this much looser.
const SLACK: f64 = 300.0;

/// The solver's least step is ε in its own unit of time. If it needs less, it starts again with that unit
/// times this, at most so many times.
const FINER_UNIT: f64 = 1e-15;
const MOST_FINER_UNITS: i32 = 3;

const MOST_FAILURES: usize = 500;

/// So many crossings in a row, each within this share of the run from the last, are chatter.
const CHATTER: (usize, f64) = (50, 1e-7);

pub(super) struct Integration<'a, 'b> {
    pub field: &'b RefCell<Field<'a>>,
    pub stops: StopQueue<'a>,
    pub time: f64,
    /// The states, and then their sensitivities.
    pub all: Vec<f64>,
    pub tolerance: f64,
    /// For each state: its usual size, its absolute tolerance, and the largest size that it has had.
    pub sizes: &'b [f64],
    pub floors: &'b [f64],
    pub peaks: Vec<f64>,
    pub steps: usize,
    pub most_steps: usize,
    pub stopwatch: &'b Stopwatch<'b>,
}

/// What one solver needs besides. It counts the time in `unit`s from `origin`.
struct Leg {
    origin: f64,
    unit: f64,
    /// The surfaces that its root function is for.
    watched: Vec<usize>,
    base_peaks: Vec<f64>,
    /// The last crossing, and how many came just before it.
    crossings: (f64, usize),
}

/// Why a solver was put away before the end.
enum Handover {
    Done,
    Again,
    ToImplicit,
    Failed(String),
}

pub(super) fn rounded(time: f64) -> f64 {
    format!("{time:.5e}").parse().unwrap_or(time)
}

fn failed(fault: DiffsolError) -> Halt {
    Halt::Fault(fault.to_string())
}

impl Integration<'_, '_> {
    pub fn run(&mut self) -> Result<(), Halt> {
        let (tape, system) = (self.field.borrow().tape, self.field.borrow().system);
        let watched =
            (0..system.surfaces.len()).filter(|it| !system.surfaces[*it].is_timed).collect();
        let mut leg = Leg {
            origin: 0.0,
            unit: 0.0,
            watched,
            base_peaks: vec![0.0; tape.bases.len()],
            crossings: (f64::NAN, 0),
        };
        let (mut finer, mut is_stiff) = (0, false);
        self.arrive()?;
        while !self.stops.is_done() {
            (leg.origin, leg.unit) = (self.time, self.stops.span * FINER_UNIT.powi(finer));
            self.check_rates()?;
            is_stiff = is_stiff || self.is_stiff();
            match if is_stiff { self.implicit(&mut leg)? } else { self.explicit(&mut leg)? } {
                Handover::Done => break,
                Handover::Again => (finer, is_stiff) = (0, false),
                Handover::ToImplicit => is_stiff = true,
                Handover::Failed(_)
                    if finer < MOST_FINER_UNITS
                        && !self.has_grown(BLOWN_UP[1])
                        && (self.time - leg.origin) < 1e-6 * leg.unit =>
                {
                    finer += 1
                }
                Handover::Failed(reason) => return Err(self.breakdown(&reason)),
            }
        }
        Ok(())
    }

    fn states(&self) -> &[f64] {
        &self.all[..self.sizes.len()]
    }

    fn has_grown(&self, multiple: f64) -> bool {
        !self.states().iter().zip(self.sizes).all(|(state, size)| state.abs() < multiple * size)
    }

    fn breakdown(&self, reason: &str) -> Halt {
        let time = rounded(self.time);
        // diffsol's message has its own time, which is in other units.
        let reason = reason
            .split(" at time")
            .next()
            .unwrap_or(reason)
            .trim_start_matches("ODE solver error: ")
            .to_lowercase();
        Halt::Fault(match self.field.borrow().was_non_finite {
            _ if self.has_grown(BLOWN_UP[1]) => {
                format!("the solution blows up near time {time} ({reason})")
            }
            true => format!("a rate is not finite just after time {time} ({reason})"),
            false => format!("the solver gave up near time {time} ({reason})"),
        })
    }

    /// A rate may be infinite for an instant, as `1/sqrt(t)` is.
    fn check_rates(&self) -> Result<(), Halt> {
        let (field, mut rates) = (&mut *self.field.borrow_mut(), vec![0.0; self.sizes.len()]);
        for time in [self.time, self.time + 1e-9 * self.stops.span] {
            field.was_non_finite = false;
            field.rates(time, self.states(), 1.0, &mut rates);
            if !field.was_non_finite {
                return Ok(());
            }
            field.singular_time = self.time;
        }
        Err(Halt::Fault(format!("a rate is not finite at time {}", rounded(self.time))))
    }

    fn is_stiff(&self) -> bool {
        let decay = self.field.borrow_mut().fastest_decay(self.time, self.states());
        let work = self.field.borrow().tape.len().max(1) * self.all.len() / self.sizes.len();
        let stiff =
            STIFF * ((self.sizes.len() as f64).powi(3) / (DENSE_WORK * work as f64)).max(1.0);
        decay * (self.stops.end - self.time) > stiff + STEP_REACH * self.stops.stops_left() as f64
    }

    /// Does all that is due at this time. Returns whether anything jumped.
    fn arrive(&mut self) -> Result<bool, Halt> {
        self.stops.arrive(&mut self.field.borrow_mut(), self.time, &mut self.all, self.floors)
    }

    fn explicit(&mut self, leg: &mut Leg) -> Result<Handover, Halt> {
        let (field, first, count) = (self.field, self.all.clone(), self.sizes.len());
        let (origin, unit, watched, width) =
            (leg.origin, leg.unit, leg.watched.clone(), first.len() / count - 1);
        let of_sensitivities =
            self.floors.iter().flat_map(|floor| std::iter::repeat_n(SLACK * floor, width));
        let mut problem = OdeBuilder::<DenseMatrix>::new()
            .rtol(self.tolerance)
            .atol(self.floors.iter().copied().chain(of_sensitivities))
            .rhs(|all, _, time, out| field.borrow_mut().rates(origin + time * unit, all, unit, out))
            .init(|_, _, out| out.copy_from_slice(&first), first.len())
            .root(
                |all, _, time, out| {
                    roots(field, origin + time * unit, &all[..count], &watched, out)
                },
                watched.len(),
            )
            .build()
            .map_err(failed)?;
        let options = &mut problem.ode_options;
        (options.max_number_timesteps, options.max_error_test_failures) =
            (usize::MAX, MOST_FAILURES);
        options.max_timestep_growth = Some(8.0);
        self.drive(problem.tsit45().map_err(failed)?, leg, false)
    }

    fn implicit(&mut self, leg: &mut Leg) -> Result<Handover, Halt> {
        let (field, first, count) = (self.field, self.all.clone(), self.sizes.len());
        let (origin, unit, watched, width) =
            (leg.origin, leg.unit, leg.watched.clone(), first.len() / count - 1);
        let first_derivatives = |_: &[f64], _: f64, change: &[f64], out: &mut [f64]| {
            let own = first[count..].chunks_exact(width.max(1));
            out.iter_mut()
                .zip(own)
                .for_each(|(out, own)| *out = own.iter().zip(change).map(|(a, b)| a * b).sum());
        };
        let builder = OdeBuilder::<DenseMatrix>::new()
            .p(vec![0.0; width])
            .rtol(self.tolerance)
            .atol(self.floors.iter().copied());
        let builder = match width {
            0 => builder,
            _ => builder
                .sens_rtol(SLACK * self.tolerance)
                .sens_atol(self.floors.iter().map(|floor| SLACK * floor)),
        };
        // The jumps are made here, so the solver never asks for the derivatives of the roots.
        let unused = |_: &[f64], _: &[f64], _: f64, _: &[f64], out: &mut [f64]| out.fill(0.0);
        let mut problem = builder
            .rhs_sens_implicit(
                |states, _, time, out| {
                    field.borrow_mut().rates(origin + time * unit, states, unit, out)
                },
                |states, _, time, change, out| {
                    field.borrow_mut().by_states(origin + time * unit, states, change, unit, out)
                },
                |states, _, time, change, out| {
                    field.borrow_mut().by_parameters(
                        origin + time * unit,
                        states,
                        change,
                        unit,
                        out,
                    )
                },
            )
            .init_sens(|_, _, out| out.copy_from_slice(&first[..count]), first_derivatives, count)
            .root_sens_implicit(
                |states, _, time, out| roots(field, origin + time * unit, states, &watched, out),
                unused,
                unused,
                watched.len(),
            )
            .build()
            .map_err(failed)?;
        let options = &mut problem.ode_options;
        (options.max_number_timesteps, options.max_nonlinear_solver_failures) =
            (usize::MAX, MOST_FAILURES);
        options.max_error_test_failures = MOST_FAILURES;
        match width {
            0 => self.drive(problem.bdf::<NalgebraLU<f64>>().map_err(failed)?, leg, true),
            _ => self.drive(problem.bdf_sens::<NalgebraLU<f64>>().map_err(failed)?, leg, true),
        }
    }

    /// Steps until the end, or until another solver has to go on. An implicit one has its
    /// sensitivities apart from its states, and starts afresh after a jump.
    fn drive<'s, E: diffsol::OdeEquations<T = f64, V = NalgebraVec<f64>> + 's>(
        &mut self,
        mut solver: impl OdeSolverMethod<'s, E>,
        leg: &mut Leg,
        is_implicit: bool,
    ) -> Result<Handover, Halt> {
        let (origin, unit, count) = (leg.origin, leg.unit, self.sizes.len());
        let is_apart = is_implicit && self.all.len() > count;
        let join = |states: &NalgebraVec<f64>, derivatives: &NalgebraVec<f64>, out: &mut [f64]| {
            let (own, rest) = out.split_at_mut(states.inner().len());
            own.copy_from_slice(states.inner().as_slice());
            for (own, row) in rest
                .chunks_exact_mut((rest.len() / count).max(1))
                .zip(derivatives.inner().row_iter())
            {
                own.iter_mut().zip(&row).for_each(|(own, it)| *own = *it);
            }
        };
        let (mut states, mut derivatives) = (solver.state().y.clone(), solver.state().s.clone());
        let (mut between, mut aimed) = (self.all.clone(), f64::NAN);
        for steps in 1.. {
            let (before, stop) = (solver.state().t, self.stops.next_stop(self.time));
            let local_stop = (stop - origin) / unit;
            // The solver refuses a stop that it cannot tell from its present time.
            let is_there = stop != aimed && solver.set_stop_time(local_stop).is_err();
            aimed = stop;
            self.field.borrow_mut().was_non_finite = false;
            let reason = match if is_there {
                Ok(OdeSolverStopReason::TstopReached)
            } else {
                solver.step()
            } {
                Ok(reason) => reason,
                Err(fault) => return Ok(Handover::Failed(fault.to_string())),
            };
            let now = solver.state().t;
            let mut interpolate = |local: f64, out: &mut [f64]| {
                let local = local.clamp(before, now);
                if local == now {
                    join(solver.state().y, solver.state().s, out);
                    return Ok(());
                }
                solver.interpolate_inplace(local, &mut states).map_err(failed)?;
                if is_apart {
                    solver.interpolate_sens_inplace(local, &mut derivatives).map_err(failed)?;
                }
                join(&states, &derivatives, out);
                Ok::<_, Halt>(())
            };
            let (local, crossed) = match reason {
                OdeSolverStopReason::RootFound(local, index) => (local, Some(leg.watched[index])),
                _ => (now, None),
            };
            let dip = first_dip(&leg.watched, [before, local], &mut |local, depths| {
                if interpolate(local, &mut between).is_ok() {
                    roots(
                        self.field,
                        origin + local * unit,
                        &between[..count],
                        &leg.watched,
                        depths,
                    );
                }
            });
            let (local, crossed) =
                dip.map_or((local, crossed), |(local, surface)| (local, Some(surface)));
            let has_stopped = matches!(reason, OdeSolverStopReason::TstopReached) && dip.is_none();
            if !has_stopped && crossed.is_none() && now - before <= 1e-14 * now {
                return Ok(Handover::Failed("the steps no longer advance the time".into()));
            }
            self.time = if has_stopped { stop } else { (origin + local * unit).min(stop) };
            while let Some(time) = self.stops.next_reading_before(self.time, stop) {
                interpolate((time - origin) / unit, &mut between)?;
                self.stops.record(&between);
            }
            interpolate(local, &mut self.all)?;
            self.check_step(leg)?;

            let mut has_jumped = crossed.is_some();
            crossed.map_or(Ok(()), |surface| self.cross(surface, leg))?;
            if self.time >= stop {
                has_jumped |= self.arrive()?;
                aimed = f64::NAN;
            }
            if self.stops.is_done() {
                break;
            }
            if !is_implicit && (steps % LOOK_EVERY == 0 || crossed.is_some()) && self.is_stiff() {
                return Ok(Handover::ToImplicit);
            }
            if has_jumped && is_implicit {
                return Ok(Handover::Again);
            }
            if has_jumped {
                let (state, field) = (solver.state_mut(), &mut *self.field.borrow_mut());
                state.y.inner_mut().copy_from_slice(&self.all);
                field.rates(self.time, &self.all, unit, state.dy.inner_mut().as_mut_slice());
                (*state.t, aimed) = (local, f64::NAN);
                if field.was_non_finite {
                    return Ok(Handover::Again);
                }
            }
        }
        Ok(Handover::Done)
    }

    fn check_step(&mut self, leg: &mut Leg) -> Result<(), Halt> {
        let time = self.time;
        if self.has_grown(BLOWN_UP[0]) {
            return Err(Halt::Fault(format!("the solution blows up near time {}", rounded(time))));
        }
        self.peaks
            .iter_mut()
            .zip(&self.all)
            .for_each(|(peak, state)| *peak = peak.max(state.abs()));
        let field = self.field.borrow();
        leg.base_peaks
            .iter_mut()
            .zip(&field.tape.bases)
            .for_each(|(peak, at)| *peak = peak.max(field.values[*at]));
        // Within the tolerance, a solution that ends at 0 may overshoot it.
        if field.negative_base.is_some_and(|(index, value)| {
            -value
                > 10.0 * self.tolerance.sqrt() * leg.base_peaks[index]
                    + 1e3 * self.floors.iter().sum::<f64>()
        }) {
            return Err(Halt::Fault(format!(
                "a root or a power of a negative number is needed near time {}",
                rounded(time)
            )));
        }
        self.steps += 1;
        if self.steps.is_multiple_of(LOOK_EVERY) && self.stopwatch.is_cut_off() {
            return Err(Halt::Fault(OUT_OF_TIME.into()));
        }
        if self.steps > self.most_steps {
            let time = rounded(time);
            return Err(Halt::Fault(format!(
                "the steps ran out at time {time}: the solution changes too fast to follow"
            )));
        }
        Ok(())
    }

    fn cross(&mut self, surface: usize, leg: &mut Leg) -> Result<(), Halt> {
        let (last, count) = leg.crossings;
        leg.crossings =
            (self.time, if self.time - last < CHATTER.1 * self.stops.span { count + 1 } else { 0 });
        if leg.crossings.1 > CHATTER.0 {
            return Err(Halt::Chatters(surface));
        }
        self.field.borrow_mut().jump(
            self.time,
            &mut self.all,
            &[surface],
            self.floors,
            |field, _| field.cross(surface),
        )
    }
}

fn roots(
    field: &RefCell<Field<'_>>,
    time: f64,
    states: &[f64],
    watched: &[usize],
    out: &mut [f64],
) {
    if !watched.is_empty() {
        field.borrow_mut().roots(time, states, watched, out);
    }
}
