//! Which runs are solved, to which times and with which sensitivities, and where each observed value
//! finds its states.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use super::breaks::TimeStructure;
use super::stops::{Moment, extent};
use super::system::OdeSystem;
use super::tape::Tape;
use super::{FINE, refined};
use crate::model::bound::{BoundModel, Core};
use crate::model::experiment::Run;
use crate::model::graph::{Id, Node};
use crate::solver::vector::max_norm;

/// Each refinement makes the stops and the scans of a run this much denser, so that they fall elsewhere.
const DENSER: f64 = 2.39;
/// A trial may take this many times the steps of the point that it is tried from, and so many more.
const TRIAL_STEPS: (usize, usize) = (10, 1000);

pub(crate) struct ScheduledRun {
    /// A row of the data, for the columns and the groups.
    pub row: usize,
    pub definition: Arc<Run>,
    /// Rising, and each once.
    pub readings: Vec<Moment>,
    /// The index of its first reading among those of all runs.
    first: usize,
    /// Of the schedule's grouped parameters, the indices of those that this run depends on; and the
    /// tape that has their derivatives.
    pub active: Vec<usize>,
    pub tape: Arc<Tape>,
}

pub(crate) struct Schedule {
    /// Those that the sensitivities are taken by.
    pub(super) grouped_parameters: Vec<usize>,
    pub runs: Vec<ScheduledRun>,
    pub(super) structure: TimeStructure,
    /// For each observation that reads a state, and each of its rows: the index of its reading.
    time_indices: Vec<Vec<usize>>,
    /// The largest value observed.
    pub(super) observed: f64,
    pub(super) tolerance: f64,
    pub(super) is_coarse: bool,
    pub(super) density: f64,
    /// The most steps that a run of the last solve took, and the most that one may take.
    pub(super) steps: AtomicUsize,
    pub(super) most_steps: usize,
    /// Whether a run has begun in a steady state that is unstable.
    pub(super) began_unstable: AtomicBool,
}

/// For each time of each run: the states, then their derivatives by each grouped parameter.
pub(crate) struct Trajectories {
    pub values: Vec<f64>,
    pub states: usize,
    pub width: usize,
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

/// The grouped parameters that the run with this `row` depends on. A factor of 0 in its columns, or a
/// branch that they do not take, hides others from it.
fn parameters_of_run(core: &Core, system: &OdeSystem, parts: &[Id], row: usize) -> Vec<usize> {
    let graph = &core.graph;
    let dose_columns = || system.doses.iter().flat_map(|dose| &dose.columns);
    let varies = |column: usize| {
        column == system.time || system.inputs.iter().chain(dose_columns()).any(|it| *it == column)
    };
    let known = graph
        .known_values(parts, |it| if varies(it) { f64::NAN } else { core.columns[it].values[row] });
    let (mut is_needed, mut found) = (vec![false; graph.nodes.len()], Vec::new());
    system.roots().for_each(|root| is_needed[root] = true);
    for &id in parts.iter().rev().filter(|id| known[**id].is_nan()) {
        match graph.nodes[id] {
            _ if !is_needed[id] => {}
            Node::GroupedParameter(grouped) => found.push(grouped),
            Node::Where(test, a, b) if !known[test].is_nan() => {
                is_needed[if known[test] != 0.0 { a } else { b }] = true
            }
            node => node.operands().for_each(|operand| is_needed[operand] = true),
        }
    }
    found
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
        let (times, experiment) = (&core.columns[system.time].values, &system.experiment);
        let place =
            |row: usize| experiment.rows[row].map_or((0, 0), |it| (it.run, it.doses_before));
        let (run_of, moment) = (|row: usize| place(row).0, |row: usize| (times[row], place(row).1));
        let rows: Vec<&[usize]> = model
            .observations
            .iter()
            .map(|it| if reads_states(it.root) { &it.rows[..] } else { &[] })
            .collect();
        let mut grouped_parameters = core.graph.grouped_parameters(system.roots());
        grouped_parameters.retain(|it| is_wanted(*it));

        let mut runs: Vec<Option<ScheduledRun>> = experiment.runs.iter().map(|_| None).collect();
        let (parts, mut tapes) = (core.graph.parts(system.roots()), HashMap::new());

        for &row in rows.iter().copied().flatten() {
            let run = runs[run_of(row)].get_or_insert_with(|| {
                let own = if grouped_parameters.is_empty() {
                    Vec::new()
                } else {
                    parameters_of_run(core, system, &parts, row)
                };
                let active: Vec<usize> = (0..grouped_parameters.len())
                    .filter(|it| own.contains(&grouped_parameters[*it]))
                    .collect();
                let tape = tapes.entry(active.clone()).or_insert_with(|| {
                    Arc::new(Tape::new(
                        core,
                        system,
                        &active.iter().map(|it| grouped_parameters[*it]).collect::<Vec<_>>(),
                    ))
                });
                let definition = experiment.runs[run_of(row)].clone();
                ScheduledRun {
                    row,
                    definition,
                    readings: Vec::new(),
                    first: 0,
                    active,
                    tape: tape.clone(),
                }
            });
            run.readings.push(moment(row));
        }
        let mut first = 0;
        for run in runs.iter_mut().flatten() {
            run.readings.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            run.readings.dedup();
            (run.first, first) = (first, first + run.readings.len());
        }
        let time_index = |&row: &usize| {
            runs[run_of(row)].as_ref().map_or(0, |run| {
                let own = moment(row);
                run.first + run.readings.partition_point(|it| *it < own)
            })
        };
        let values = model.observations.iter().flat_map(|it| &it.values);
        Some(Self {
            time_indices: rows.iter().map(|rows| rows.iter().map(time_index).collect()).collect(),
            runs: runs.into_iter().flatten().collect(),
            grouped_parameters,
            structure: TimeStructure::new(&core.graph, system),
            observed: max_norm(values),
            tolerance: refined(tolerance, model.refinement),
            is_coarse: tolerance > FINE,
            density: DENSER.powi(model.refinement.into()),
            steps: 0.into(),
            most_steps: usize::MAX,
            began_unstable: false.into(),
        })
    }

    pub fn grouped_parameters(&self) -> &[usize] {
        &self.grouped_parameters
    }

    pub fn time_indices(&self, observation: usize) -> &[usize] {
        &self.time_indices[observation]
    }

    pub fn limit_steps(&mut self, is_limited: bool) {
        let most = TRIAL_STEPS.0 * *self.steps.get_mut() + TRIAL_STEPS.1;
        self.most_steps = if is_limited { most } else { usize::MAX };
    }

    pub fn began_unstable(&self) -> bool {
        self.began_unstable.load(Ordering::Relaxed)
    }

    /// About the operations in one solve.
    pub fn work(&self) -> usize {
        let work = |run: &ScheduledRun| {
            let end = extent(run.definition.start, &run.readings)[0];
            let stops = run.definition.knots.partition_point(|it| it.time < end)
                + run.definition.doses.len();
            (300 + 6 * stops) * (run.tape.len() + run.tape.by_state.len() * run.active.len())
        };
        self.runs.iter().map(work).sum()
    }
}
