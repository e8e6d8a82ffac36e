//! Which runs are solved, to which times, and where each observed value finds its states.

use rayon::prelude::*;

use super::breaks::edges;
use super::integrate::Interval;
use super::tape::Tape;
use crate::failure_note;
use crate::model::bound::{BoundModel, Core};
use crate::model::system::OdeSystem;

/// A state's absolute tolerance is the relative one times this share of its size.
const SMALL_SHARE: f64 = 1e-2;

/// A state that turns out this many times smaller than was thought is solved for again.
const MISJUDGED: f64 = 1e4;

struct ScheduledRun {
    /// A row of the data, for the columns and the groups.
    row: usize,
    /// Rising, and each once.
    times: Vec<f64>,
    /// The index of its first time among those of all runs.
    first: usize,
}

pub(in crate::model) struct Schedule {
    tape: Tape,
    /// Those that the sensitivities are taken by.
    grouped_parameters: Vec<usize>,
    runs: Vec<ScheduledRun>,
    /// For each observation that reads a state, and each of its rows: the index of its time.
    time_indices: Vec<Vec<usize>>,
    /// The largest value observed.
    observed: f64,
    tolerance: f64,
}

/// For each time of each run: the states, then their derivatives by each grouped parameter.
pub(in crate::model) struct Trajectories {
    values: Vec<f64>,
    states: usize,
    width: usize,
}

impl Trajectories {
    #[inline]
    pub fn state(&self, time_index: usize, state: usize) -> f64 {
        self.values[time_index * self.width + state]
    }

    /// By the grouped parameter at `index` in the schedule.
    #[inline]
    pub fn derivative(&self, time_index: usize, state: usize, index: usize) -> f64 {
        self.values[time_index * self.width + (1 + index) * self.states + state]
    }
}

impl Schedule {
    /// None if nothing in `model` reads a state. Sensitivities are by the grouped parameters that are `wanted`.
    pub fn new(
        model: &BoundModel,
        is_wanted: impl Fn(usize) -> bool,
        tolerance: f64,
    ) -> Option<Self> {
        let core = &model.core;
        let reads_states = |root: usize| core.graph.dependencies[root].on_states;
        let system = core
            .system
            .as_ref()
            .filter(|_| model.observations.iter().any(|it| reads_states(it.root)))?;
        let (times, group) =
            (&core.columns[system.time].values, system.runs.map(|group| &core.groups[group]));
        let run_of = |row: usize| group.map_or(0, |group| group.codes[row] as usize);
        let rows = |root: usize, rows: &'_ [usize]| {
            rows[..if reads_states(root) { rows.len() } else { 0 }].to_vec()
        };
        let rows: Vec<Vec<usize>> =
            model.observations.iter().map(|it| rows(it.root, &it.rows)).collect();

        let count = group.map_or(1, |group| group.levels.len());
        let mut runs: Vec<ScheduledRun> =
            (0..count).map(|_| ScheduledRun { row: 0, times: Vec::new(), first: 0 }).collect();
        for &row in rows.iter().flatten() {
            runs[run_of(row)].row = row;
            runs[run_of(row)].times.push(times[row]);
        }
        let mut first = 0;
        for run in &mut runs {
            run.times.sort_by(f64::total_cmp);
            run.times.dedup();
            (run.first, first) = (first, first + run.times.len());
        }
        let time_index = |&row: &usize| {
            runs[run_of(row)].first + runs[run_of(row)].times.partition_point(|it| *it < times[row])
        };
        let time_indices = rows.iter().map(|rows| rows.iter().map(time_index).collect()).collect();
        let grouped_parameters: Vec<usize> = core
            .graph
            .grouped_parameters(system.roots())
            .into_iter()
            .filter(|it| is_wanted(*it))
            .collect();
        let observed = model
            .observations
            .iter()
            .flat_map(|it| &it.values)
            .fold(0.0, |most: f64, it| most.max(it.abs()));
        Some(Self {
            tape: Tape::new(core, system, &grouped_parameters),
            grouped_parameters,
            runs,
            time_indices,
            observed,
            tolerance,
        })
    }

    pub fn grouped_parameters(&self) -> &[usize] {
        &self.grouped_parameters
    }

    pub fn time_indices(&self, observation: usize) -> &[usize] {
        &self.time_indices[observation]
    }

    /// About the operations in one solve.
    pub fn work(&self) -> usize {
        300 * self.runs.len()
            * (self.tape.len() + self.tape.by_state.len() * self.grouped_parameters.len())
    }

    /// After a breakdown the states are NaN, and a failure note says why.
    pub fn solve(&self, core: &Core, system: &OdeSystem, point: &[f64]) -> Trajectories {
        let states = system.states.len();
        let width = states * (1 + self.grouped_parameters.len());
        let mut values =
            vec![f64::NAN; width * self.runs.iter().map(|run| run.times.len()).sum::<usize>()];
        let mut rest = &mut values[..];
        let parts =
            self.runs.iter().map(|run| Some((run, rest.split_off_mut(..run.times.len() * width)?)));
        let parts: Vec<(&ScheduledRun, &mut [f64])> = parts.flatten().collect();
        let solve = |(run, out): (&ScheduledRun, &mut [f64])| {
            let solver = RunSolver { schedule: self, core, system, run };
            match self.tape.has_moving_jumps && !self.grouped_parameters.is_empty() {
                _ if run.times.is_empty() => Ok(()),
                true => solver.by_differences(point, out),
                false => solver.solve(point, self.grouped_parameters.len(), self.tolerance, out),
            }
        };
        let outcomes: Vec<Result<(), String>> = match parts.len() {
            1 => parts.into_iter().map(solve).collect(),
            _ => parts.into_par_iter().map(solve).collect(),
        };
        if let Some((index, Err(fault))) = outcomes.iter().enumerate().find(|(_, it)| it.is_err()) {
            let group = system.runs.map(|group| &core.groups[group]);
            let place = group
                .map_or(String::new(), |it| format!(" for {} {}", it.name(), it.levels[index]));
            failure_note::set(Some(format!("the integration broke down{place}: {fault}")));
        }
        Trajectories { values, states, width }
    }
}

struct RunSolver<'a> {
    schedule: &'a Schedule,
    core: &'a Core,
    system: &'a OdeSystem,
    run: &'a ScheduledRun,
}

impl RunSolver<'_> {
    /// The member, in this run, of the grouped parameter at `index`, and a size for it.
    fn parameter(&self, index: usize, point: &[f64]) -> (usize, f64) {
        let parameter =
            self.core.member(self.schedule.grouped_parameters[index], self.run.row).unwrap_or(0);
        (parameter, if point[parameter].is_normal() { point[parameter].abs() } else { 1.0 })
    }

    /// Fills `out` with the states and their derivatives by the first so many `grouped_parameters`.
    fn solve(
        &self,
        point: &[f64],
        grouped_parameters: usize,
        tolerance: f64,
        out: &mut [f64],
    ) -> Result<(), String> {
        let (Schedule { tape, observed, .. }, start) = (self.schedule, self.system.start);
        let values = tape.start(start, |leaf| self.core.leaf(leaf, self.run.row, point));
        // Derivatives are by relative changes, so that they are of the size of the states.
        let units: Vec<f64> =
            (0..grouped_parameters).map(|index| self.parameter(index, point).1).collect();
        let count = tape.rates.len();
        let mut first: Vec<f64> = tape.initials.iter().map(|at| values[*at]).collect();
        if let Some(state) = first.iter().position(|value| !value.is_finite()) {
            return Err(format!(
                "the initial value of {} is {}",
                self.system.states[state].name, first[state]
            ));
        }
        let own: Vec<f64> = first
            .iter()
            .zip(&self.system.states)
            .map(|(first, it)| first.abs().max(it.measured))
            .collect();
        let usual = [own.iter().copied().fold(0.0, f64::max), *observed, 1.0]
            .into_iter()
            .find(|it| it.is_normal());
        let mut sizes: Vec<f64> = own
            .iter()
            .map(|size| if size.is_normal() { *size } else { usual.unwrap_or(1.0) })
            .collect();
        first.resize(count * (1 + grouped_parameters), 0.0);
        for entry in
            tape.initial_by_parameter.iter().filter(|entry| entry.column < grouped_parameters)
        {
            first[(1 + entry.column) * count + entry.row] = values[entry.at] * units[entry.column];
        }
        for _ in 0..3 {
            let absolute_tolerances: Vec<f64> =
                sizes.iter().map(|size| tolerance * SMALL_SHARE * size).collect();
            let peaks = self.integrate(
                values.clone(),
                first.clone(),
                &units,
                (tolerance, &absolute_tolerances),
                out,
            )?;
            let is_misjudged = |(size, peak): (&f64, &f64)| {
                peak.is_normal() && MISJUDGED * peak < SMALL_SHARE * size
            };
            if !sizes.iter().zip(&peaks).any(is_misjudged) {
                break;
            }
            sizes
                .iter_mut()
                .zip(peaks)
                .filter(|(_, peak)| peak.is_normal())
                .for_each(|(size, peak)| *size = size.min(peak));
        }
        for time_index in out.chunks_exact_mut(first.len()) {
            time_index
                .chunks_exact_mut(count)
                .skip(1)
                .zip(&units)
                .for_each(|(derivatives, unit)| derivatives.iter_mut().for_each(|it| *it /= unit));
        }
        Ok(())
    }

    /// Interval by interval between the break points. Returns the largest size of each state.
    fn integrate(
        &self,
        mut values: Vec<f64>,
        mut state: Vec<f64>,
        units: &[f64],
        (tolerance, absolute_tolerances): (f64, &[f64]),
        out: &mut [f64],
    ) -> Result<Vec<f64>, String> {
        let (tape, times, start) = (&self.schedule.tape, &self.run.times, self.system.start);
        let (end, mut peaks) = (times[times.len() - 1], vec![0.0; absolute_tolerances.len()]);
        let mut outputs = times.iter().copied().zip(out.chunks_exact_mut(state.len())).peekable();
        outputs
            .next_if(|(time, _)| *time <= start)
            .into_iter()
            .for_each(|(_, out)| out.copy_from_slice(&state));
        for edges in
            edges(tape, &mut values, start, end).windows(2).filter(|edges| edges[1] > edges[0])
        {
            tape.fix_switches(&mut values, edges[0].midpoint(edges[1]));
            let interval =
                Interval { tape, units, tolerance, absolute_tolerances, span: end - start };
            interval.integrate(
                &mut values,
                [edges[0], edges[1]],
                &mut state,
                &mut outputs,
                &mut peaks,
            )?;
        }
        Ok(peaks)
    }

    /// Central differences, since a jump that moves with the parameters has no part in the sensitivity equations.
    fn by_differences(&self, point: &[f64], out: &mut [f64]) -> Result<(), String> {
        let (count, tolerance) = (self.system.states.len(), 1e-2 * self.schedule.tolerance);
        let width = out.len() / self.run.times.len();
        let states = |point: &[f64]| {
            let mut states = vec![0.0; count * self.run.times.len()];
            self.solve(point, 0, tolerance, &mut states).map(|()| states)
        };
        let mut place = |index: usize, values: &[f64]| {
            let time_indices = out.chunks_exact_mut(width).zip(values.chunks_exact(count));
            time_indices
                .for_each(|(out, values)| out[index * count..][..count].copy_from_slice(values));
        };
        place(0, &states(point)?);
        for index in 0..self.schedule.grouped_parameters.len() {
            let (parameter, size) = self.parameter(index, point);
            let step = 0.1 * tolerance.cbrt() * size;
            let [behind, ahead] = [-step, step].map(|step| {
                let mut moved = point.to_vec();
                moved[parameter] += step;
                states(&moved)
            });
            let derivatives: Vec<f64> = ahead?
                .iter()
                .zip(behind?)
                .map(|(ahead, behind)| (ahead - behind) / (2.0 * step))
                .collect();
            place(1 + index, &derivatives);
        }
        Ok(())
    }
}
