//! The solve of one run: its initial values, its tolerances, and its sensitivities.

use std::cell::RefCell;
use std::sync::atomic::Ordering;

use rayon::prelude::*;

use super::breaks::{Break, closeness};
use super::field::Field;
use super::integrate::{Integration, rounded};
use super::jumps::Halt;
use super::schedule::{Schedule, ScheduledRun, Trajectories};
use super::stops::{StopQueue, extent};
use super::system::OdeSystem;
use crate::deadline::Stopwatch;
use crate::failure_note;
use crate::model::bound::Core;
use crate::model::experiment::Knot;

/// A state that turns out this many times smaller than was thought is solved for again.
const MISJUDGED: f64 = 1e6;

/// A state that starts at 0 is resolved to no less than this share of its size, or its first steps would crawl.
const FINEST_FROM_ZERO: f64 = 1e-12;

/// A right-hand side that depends on the time or has surfaces is looked at in at least this many steps of a run.
const PARTS: f64 = 64.0;

/// In a search a hard trial is not worth its time, so a coarse solve has few steps. Both have more for
/// each reading and each stop.
const MOST_STEPS: [usize; 2] = [1500, 3_000_000];
const STEPS_PER_READING: usize = 10;
const STEPS_PER_STOP: usize = 30;

pub(super) struct RunSolver<'a> {
    pub schedule: &'a Schedule,
    pub core: &'a Core,
    pub system: &'a OdeSystem,
    pub run: &'a ScheduledRun,
    pub stopwatch: &'a Stopwatch<'a>,
}

/// For each reading that was reached: the states, and then the sensitivities of each. And why the
/// others were not, with the time.
type Solution = (Vec<f64>, Option<(Halt, f64)>);

impl RunSolver<'_> {
    /// Writes the readings as [`Trajectories`] has them.
    pub fn fill(&self, point: &[f64], out: &mut [f64]) -> Result<(), String> {
        let (Schedule { grouped_parameters, tolerance, .. }, count) =
            (self.schedule, self.system.states.len());
        let members: Vec<usize> = self
            .run
            .active
            .iter()
            .map(|it| self.core.member(grouped_parameters[*it], self.run.row).unwrap_or(0))
            .collect();
        // Derivatives are by relative changes, so that they are of the size of the states.
        let units: Vec<f64> = members
            .iter()
            .map(|k| if point[*k].is_normal() { point[*k].abs() } else { 1.0 })
            .collect();
        let (solved, halt) = match self.solve(point, &units, *tolerance) {
            (_, Some((Halt::Slides, _))) => self.by_differences(point, &members, &units),
            solution => solution,
        };
        let readings = solved.chunks_exact(count * (1 + units.len()));
        for (out, reading) in
            out.chunks_exact_mut(count * (1 + grouped_parameters.len())).zip(readings)
        {
            out[..count].copy_from_slice(&reading[..count]);
            out[count..].fill(0.0);
            for (state, own) in reading[count..].chunks_exact(units.len().max(1)).enumerate() {
                for ((sensitivity, unit), index) in own.iter().zip(&units).zip(&self.run.active) {
                    out[(1 + index) * count + state] = sensitivity / unit;
                }
            }
        }
        match halt {
            None | Some((Halt::Slides, _)) => Ok(()),
            Some((Halt::Fault(fault), _)) => Err(fault),
            Some((Halt::Chatters(surface), time)) => Err(format!(
                "the test {} switches back and forth without end near time {}: smooth it, as with tanh, or end the data before that",
                self.core.describe(self.system.surfaces[surface].switches[0].0, 3),
                rounded(time)
            )),
        }
    }

    /// With a sensitivity for each of the `units`.
    fn solve(&self, point: &[f64], units: &[f64], tolerance: f64) -> Solution {
        let (tape, definition) = (&*self.run.tape, &self.run.definition);
        let (start, [end, span]) = (definition.start, extent(definition.start, &self.run.readings));
        let values = tape.start(start, |leaf| self.core.leaf(leaf, self.run.row, point));
        let breaks = match self.schedule.structure.breaks(
            tape,
            self.system,
            &values,
            [start, end.max(start + closeness(start, start + span))],
            self.schedule.density,
        ) {
            Ok(breaks) => breaks,
            Err(fault) => return (Vec::new(), Some((Halt::Fault(fault), start))),
        };
        let (mut solution, mut sizes) = ((Vec::new(), None), Vec::new());
        for _ in 0..3 {
            let peaks;
            (solution, peaks) =
                self.integrate(values.clone(), units, &breaks, tolerance, &mut sizes);
            let is_misjudged =
                |(size, peak): (&f64, &f64)| peak.is_normal() && MISJUDGED * peak < *size;
            if solution.1.is_some() || !sizes.iter().zip(&peaks).any(is_misjudged) {
                break;
            }
            sizes
                .iter_mut()
                .zip(peaks)
                .filter(|(_, peak)| peak.is_normal())
                .for_each(|(size, peak)| *size = size.min(peak));
        }
        solution
    }

    /// A state is as large as its initial value or its readings, or failing those as the largest other.
    fn sizes(&self, first: impl Iterator<Item = f64>) -> Vec<f64> {
        let own: Vec<f64> = first
            .zip(&self.system.states)
            .map(|(first, it)| first.abs().max(it.measured))
            .collect();
        let usual = [own.iter().copied().fold(0.0, f64::max), self.schedule.observed]
            .into_iter()
            .find(|it| it.is_normal());
        own.iter().map(|size| if size.is_normal() { *size } else { usual.unwrap_or(1.0) }).collect()
    }

    /// The states and their sensitivities at the start, where the field is as it is just before that.
    fn initial_values(&self, field: &mut Field<'_>, span: f64) -> Result<Vec<f64>, String> {
        let (tape, start, states) = (field.tape, self.run.definition.start, &self.system.states);
        let given: Vec<f64> = tape.initials.iter().map(|it| field.values[it.at]).collect();
        if states.iter().any(|it| self.core.graph.dependencies[it.initial.root].on_states) {
            let all = field.solve_initial_values(start, &self.sizes(given.into_iter()), span)?;
            if field.units.is_empty() && field.is_unstable(start, &all, span) {
                self.schedule.began_unstable.store(true, Ordering::Relaxed);
            }
            return Ok(all);
        }
        if let Some(state) = given.iter().position(|value| !value.is_finite()) {
            return Err(format!("the initial value of {} is {}", states[state].name, given[state]));
        }
        let (count, width, mut all) = (given.len(), field.units.len(), given);
        all.resize(count * (1 + width), 0.0);
        for (state, initial) in tape.initials.iter().enumerate() {
            for &(column, at) in initial.by_parameter.iter().filter(|it| it.0 < width) {
                all[count + state * width + column] = field.values[at] * field.units[column];
            }
        }
        Ok(all)
    }

    /// Also returns the largest size of each state. Empty `sizes` are filled in.
    fn integrate(
        &self,
        values: Vec<f64>,
        units: &[f64],
        breaks: &[Break],
        tolerance: f64,
        sizes: &mut Vec<f64>,
    ) -> (Solution, Vec<f64>) {
        let (Schedule { is_coarse, density, .. }, ScheduledRun { tape, definition, readings, .. }) =
            (self.schedule, self.run);
        let (start, span, count) =
            (definition.start, extent(definition.start, readings)[1], self.system.states.len());
        let (earlier, knots) =
            definition.knots.split_at(definition.knots.partition_point(|it| it.time < start));
        let mut pieces: Vec<Knot> = definition
            .first_values
            .iter()
            .map(|&value| Knot { value, ..Knot::default() })
            .collect();
        earlier.iter().for_each(|knot| pieces[knot.input] = *knot);
        let mut field = Field::new(tape, self.system, values, units, pieces);
        field.set_timed_levels(start - 4.0 * closeness(start, start + span), &[]);
        field.update_levels(start, &vec![0.0; count]);
        let all = match self.initial_values(&mut field, span) {
            Ok(all) => all,
            Err(fault) => return ((Vec::new(), Some((Halt::Fault(fault), start))), Vec::new()),
        };
        field.update_levels(start, &all[..count]);
        if sizes.is_empty() {
            // A state that nothing measures is at least as large as it grows in a moment.
            let growth =
                field.current_rates().into_iter().zip(&all).map(|(rate, first)| {
                    if *first == 0.0 { 1e-6 * span * rate.abs() } else { 0.0 }
                });
            let known = self
                .sizes(all[..count].iter().copied())
                .into_iter()
                .zip(growth)
                .zip(&self.system.states);
            *sizes = known
                .map(|((size, growth), it)| if it.measured > 0.0 { size } else { size.max(growth) })
                .collect();
        }
        let floors: Vec<f64> = (0..count)
            .map(|k| {
                tolerance
                    * sizes[k]
                    * self.system.states[k].resolution.max(if all[k] == 0.0 {
                        FINEST_FROM_ZERO
                    } else {
                        0.0
                    })
            })
            .collect();
        let is_watched = tape.is_driven || self.system.surfaces.iter().any(|it| !it.is_timed);
        let stops = StopQueue::new(
            start,
            readings,
            breaks,
            knots,
            &definition.doses,
            if is_watched { (PARTS * density).round() } else { 1.0 },
        );
        let most_steps = MOST_STEPS[usize::from(!is_coarse)]
            + STEPS_PER_READING * readings.len()
            + STEPS_PER_STOP * stops.stops_left();
        let (field, peaks) =
            (&RefCell::new(field), all[..count].iter().map(|it| it.abs()).collect());
        let mut integration = Integration {
            field,
            stops,
            time: start,
            all,
            tolerance,
            sizes,
            floors: &floors,
            peaks,
            steps: 0,
            most_steps: most_steps.min(self.schedule.most_steps),
            stopwatch: self.stopwatch,
        };
        let halt = integration.run().err().map(|halt| (halt, integration.time));
        self.schedule.steps.fetch_max(integration.steps, Ordering::Relaxed);
        ((integration.stops.recorded, halt), integration.peaks)
    }

    /// Central differences, for a solution that slides.
    fn by_differences(&self, point: &[f64], members: &[usize], units: &[f64]) -> Solution {
        let (count, width, tolerance) =
            (self.system.states.len(), units.len(), (1e-2 * self.schedule.tolerance).max(1e-13));
        let (states, halt) = self.solve(point, &[], tolerance);
        let mut all = vec![f64::NAN; states.len() * (1 + width)];
        all.chunks_exact_mut(count * (1 + width))
            .zip(states.chunks_exact(count))
            .for_each(|(all, own)| all[..count].copy_from_slice(own));
        let step = 0.1 * tolerance.cbrt();
        for (column, (member, unit)) in
            members.iter().zip(units).enumerate().filter(|_| halt.is_none())
        {
            let [behind, ahead] = [-step, step].map(|step| {
                let mut moved = point.to_vec();
                moved[*member] += step * unit;
                self.solve(&moved, &[], tolerance).0
            });
            for (index, (ahead, behind)) in ahead.iter().zip(behind).enumerate() {
                all[index / count * count * (1 + width) + count + index % count * width + column] =
                    (ahead - behind) / (2.0 * step);
            }
        }
        (all, halt)
    }
}

impl Schedule {
    /// After a breakdown the states are NaN, and a failure note says why.
    pub fn solve(
        &self,
        core: &Core,
        system: &OdeSystem,
        point: &[f64],
        stopwatch: &Stopwatch<'_>,
    ) -> Trajectories {
        self.steps.store(0, Ordering::Relaxed);
        let states = system.states.len();
        let width = states * (1 + self.grouped_parameters.len());
        let mut values =
            vec![f64::NAN; width * self.runs.iter().map(|run| run.readings.len()).sum::<usize>()];
        let mut rest = &mut values[..];
        let parts = self
            .runs
            .iter()
            .map(|run| Some((run, rest.split_off_mut(..run.readings.len() * width)?)));
        let parts: Vec<(&ScheduledRun, &mut [f64])> = parts.flatten().collect();
        let solve = |(run, out): (&ScheduledRun, &mut [f64])| {
            RunSolver { schedule: self, core, system, run, stopwatch }.fill(point, out)
        };
        let outcomes: Vec<Result<(), String>> = match parts.len() {
            1 => parts.into_iter().map(solve).collect(),
            _ => parts.into_par_iter().map(solve).collect(),
        };
        if let Some((run, Err(fault))) = self.runs.iter().zip(&outcomes).find(|(_, it)| it.is_err())
        {
            let group = system.runs.map(|group| &core.groups[group]);
            let place = group
                .map_or(String::new(), |it| format!(" for {} {}", it.name(), run.definition.label));
            failure_note::set(Some(format!("the integration broke down{place}: {fault}")));
        }
        Trajectories { values, states, width }
    }
}
