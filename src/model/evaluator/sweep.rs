//! Predictions and their derivatives, block by block, so that no Jacobian is ever held whole.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::orthogonal::{OrthogonalDistance, PredictorErrors};
use crate::deadline::Stopwatch;
use crate::error::Error;
use crate::model::blocks::Blocks;
use crate::model::bound::{BoundModel, Core};
use crate::model::dynamics::{FINE, Schedule, Trajectories, refined};
use crate::model::graph::program::{BLOCK, Interpreter, Program};
use crate::model::graph::quadrature::Accuracy;
use crate::model::graph::{Binary, Id, Node};

/// Rows that one thread takes at a time. It is fixed, so that the thread count changes no bit.
const ROWS_PER_TASK: usize = 32 * BLOCK;
/// Tasks for each thread whose results are held at one time.
const TASKS_AT_ONCE: usize = 8;
/// The relative error of values that come from an inner iteration: integrals, and orthogonal distances.
pub(crate) const INNER_EPSILON: f64 = 1e-12;
/// About the relative error of a coarse integral.
const COARSE_INTEGRAL_EPSILON: f64 = 1e-9;

/// Some consecutive values of one observation.
pub(crate) struct RowBlock<'a> {
    /// The index of the first among all values.
    pub first: usize,
    /// Their rows in the data.
    pub rows: &'a [usize],
    /// Column by column: the derivative by each parameter asked for, or by those of the row's
    /// [block](Blocks) and the shared ones; and last the predictions or the residuals.
    pub columns: &'a mut [f64],
}

struct Compiled {
    /// Its outputs are the prediction, then its derivative by each of the `leaves`.
    program: Arc<Program>,
    leaves: Vec<Node>,
    first: usize,
    orthogonal: Option<OrthogonalDistance>,
}

/// The solution of the equations, for the rows of a block.
struct States<'a> {
    grouped_parameters: &'a [usize],
    trajectories: &'a Trajectories,
    time_indices: &'a [usize],
}

pub(crate) struct Evaluator<'a> {
    pub model: &'a BoundModel,
    compiled: Vec<Compiled>,
    /// For each parameter, its column.
    places: Vec<Option<usize>>,
    pub blocks: Option<Arc<Blocks>>,
    width: usize,
    /// If there are differential equations to solve first.
    pub schedule: Option<Schedule>,
    accuracy: Accuracy,
}

impl<'a> Evaluator<'a> {
    /// With a column for each entry of `wanted`: the derivative by that parameter, or zeros.
    pub fn new(model: &'a BoundModel, wanted: &[Option<usize>]) -> Self {
        Self::with_tolerance(model, wanted, FINE)
    }

    /// The same, with a relative `tolerance` for differential equations. One above the usual makes
    /// the integrals coarse too.
    pub fn with_tolerance(model: &'a BoundModel, wanted: &[Option<usize>], tolerance: f64) -> Self {
        let mut places = vec![None; model.core.variables()];
        for (place, parameter) in wanted.iter().enumerate() {
            parameter.iter().for_each(|parameter| places[*parameter] = Some(place));
        }
        let blocks = Blocks::new(&model.core, &mut places, wanted.len()).map(Arc::new);
        let width = blocks.as_ref().map_or(wanted.len(), |it| it.columns()) + 1;
        let has_place =
            |grouped: usize| places[model.core.members(grouped)].iter().any(Option::is_some);
        let schedule = Schedule::new(model, has_place, tolerance);
        let is_wanted = |(leaf, _): &&(Node, Id)| match *leaf {
            Node::GroupedParameter(grouped) => has_place(grouped),
            _ => {
                schedule.as_ref().is_some_and(|schedule| !schedule.grouped_parameters().is_empty())
            }
        };
        let mut end = 0;
        let compiled = model.observations.iter().map(|observation| {
            let (leaves, derivatives): (Vec<Node>, Vec<Id>) =
                observation.derivatives.iter().filter(is_wanted).copied().unzip();
            let outputs = || [&[observation.root], &derivatives[..]].concat();
            let compile = || Arc::new(Program::new(&model.core.graph, &outputs()));
            let kind = [0, observation.derivatives.len()].iter().position(|it| *it == leaves.len());
            let program = kind
                .map_or_else(compile, |it| observation.programs[it].get_or_init(compile).clone());
            end += observation.rows.len();
            Compiled { program, leaves, first: end - observation.rows.len(), orthogonal: None }
        });
        let compiled = compiled.collect();
        let accuracy = if tolerance > FINE { Accuracy::COARSE } else { Accuracy::FULL };
        Self { model, compiled, places, blocks, width, schedule, accuracy }
    }

    /// With a column for every parameter, and for every alias of one.
    pub fn of_all(model: &'a BoundModel) -> Self {
        Self::new(model, &(0..model.core.variables()).map(Some).collect::<Vec<_>>())
    }

    /// Makes the residuals orthogonal distances.
    pub fn with_predictor_errors(mut self, errors: &[PredictorErrors]) -> Self {
        let each = self.compiled.iter_mut().zip(self.model.observations());
        for (compiled, observation) in each.filter(|_| !errors.is_empty()) {
            compiled.orthogonal = OrthogonalDistance::new(&self.model.core, observation, errors);
        }
        self
    }

    /// The column of the derivatives by a parameter.
    pub fn place(&self, parameter: usize) -> Option<usize> {
        self.places[parameter]
    }

    /// The derivatives in one row.
    pub fn columns(&self) -> usize {
        self.width - 1
    }

    /// From now on, gives up a solve that takes far more steps than the last one did; or no longer does.
    pub fn limit_steps(&mut self, is_limited: bool) {
        self.schedule.iter_mut().for_each(|it| it.limit_steps(is_limited));
    }

    /// About the operations in one sweep.
    pub fn work(&self) -> usize {
        let each = self.compiled.iter().zip(self.model.observations());
        each.map(|(compiled, observation)| compiled.program.work() * observation.rows.len())
            .sum::<usize>()
            + self.schedule.as_ref().map_or(0, Schedule::work)
    }

    /// Shows every block to `visit`. Long tables are shared among threads, each interval with a `new`
    /// accumulator of its own; `gather` gets the accumulators in order. Given each value's `1 / σ`,
    /// the blocks hold residuals in place of predictions.
    pub fn sweep<T: Send>(
        &self,
        point: &[f64],
        precisions: Option<&[f64]>,
        new: impl Fn() -> T + Sync,
        visit: impl Fn(&mut T, RowBlock<'_>) + Sync,
        mut gather: impl FnMut(T),
    ) {
        let (total, core) = (self.model.len(), &self.model.core);
        let stopwatch = self.model.deadline.stopwatch();
        let schedule = self.schedule.as_ref().zip(core.system.as_ref());
        let solved = schedule.map(|(it, system)| (it, it.solve(core, system, point, &stopwatch)));
        let task = |first: usize| {
            let mut total_of_task = new();
            for index in 0..self.compiled.len() {
                let range = first..total.min(first + ROWS_PER_TASK);
                let visit = |block: RowBlock<'_>| visit(&mut total_of_task, block);
                self.sweep_part(
                    index,
                    range,
                    (point, &stopwatch),
                    precisions,
                    solved.as_ref(),
                    visit,
                );
            }
            total_of_task
        };
        if total <= ROWS_PER_TASK {
            gather(task(0));
        } else {
            let firsts: Vec<usize> = (0..total).step_by(ROWS_PER_TASK).collect();
            for firsts in firsts.chunks(TASKS_AT_ONCE * rayon::current_num_threads()) {
                let totals: Vec<T> = firsts.par_iter().map(|first| task(*first)).collect();
                totals.into_iter().for_each(&mut gather);
            }
        }
        stopwatch.finish();
    }

    /// Those values in `range` that belong to the observation at `index`.
    fn sweep_part(
        &self,
        index: usize,
        range: Range<usize>,
        (point, stopwatch): (&[f64], &Stopwatch<'_>),
        precisions: Option<&[f64]>,
        solved: Option<&(&Schedule, Trajectories)>,
        mut visit: impl FnMut(RowBlock<'_>),
    ) {
        let (compiled, observation) = (&self.compiled[index], &self.model.observations[index]);
        let [start, end] = [range.start, range.end]
            .map(|edge| edge.saturating_sub(compiled.first).min(observation.rows.len()));
        if start == end {
            return;
        }
        let (core, longest) = (&*self.model.core, BLOCK.min(end - start));
        let mut interpreter = compiled.program.start(longest, |leaf| core.leaf(leaf, 0, point));
        (interpreter.accuracy, interpreter.stopwatch) = (self.accuracy, Some(stopwatch));
        let mut columns = vec![0.0; longest * self.width];
        for first in (start..end).step_by(BLOCK) {
            let rows = &observation.rows[first..end.min(first + BLOCK)];
            let states = solved
                .filter(|_| core.graph.dependencies[observation.root].on_states)
                .map(|(schedule, trajectories)| States {
                    grouped_parameters: schedule.grouped_parameters(),
                    trajectories,
                    time_indices: &schedule.time_indices(index)[first..][..rows.len()],
                });
            let observed = &observation.values[first..][..rows.len()];
            let precisions = precisions.map(|all| &all[compiled.first + first..][..rows.len()]);
            let shifts = (compiled.orthogonal.as_ref().zip(precisions))
                .map(|(it, precisions)| it.solve(core, point, rows, observed, precisions));
            interpreter.run(rows.len(), &|leaf, out| match (leaf, &states) {
                (Node::State(state), Some(States { trajectories, time_indices, .. })) => {
                    out.iter_mut().zip(*time_indices).for_each(|(out, time_index)| {
                        *out = trajectories.state(*time_index, state)
                    });
                }
                _ => {
                    core.load(leaf, rows, point, out);
                    shifts.iter().for_each(|shifts| shifts.apply(leaf, rows, out));
                }
            });
            let columns = &mut columns[..rows.len() * self.width];
            self.gather(compiled, &interpreter, rows, columns);
            if let Some(states) = &states {
                self.add_through_states(compiled, &interpreter, rows, states, columns);
                // `max` or a test would turn the NaN of a failed solve into a number.
                let predictions =
                    columns[rows.len() * (self.width - 1)..].iter_mut().zip(states.time_indices);
                predictions
                    .filter(|it| states.trajectories.state(*it.1, 0).is_nan())
                    .for_each(|it| *it.0 = f64::NAN);
            }
            match (shifts, precisions) {
                (Some(shifts), Some(precisions)) => shifts.write_distances(columns, precisions),
                (_, Some(_)) => {
                    let predictions = columns[rows.len() * (self.width - 1)..].iter_mut();
                    predictions.zip(observed).for_each(|(value, observed)| *value -= observed);
                }
                _ => {}
            }
            visit(RowBlock { first: compiled.first + first, rows, columns });
        }
    }

    fn gather(
        &self,
        compiled: &Compiled,
        interpreter: &Interpreter<'_>,
        rows: &[usize],
        columns: &mut [f64],
    ) {
        let (derivatives, predictions) = columns.split_at_mut(rows.len() * (self.width - 1));
        predictions.copy_from_slice(interpreter.output(0));
        derivatives.fill(0.0);
        for (index, leaf) in compiled.leaves.iter().enumerate() {
            if let Node::GroupedParameter(grouped) = *leaf {
                self.add_to_member(
                    grouped,
                    rows,
                    interpreter.output(1 + index).iter().copied(),
                    derivatives,
                );
            }
        }
    }

    /// The chain rule from the parameters through the states.
    fn add_through_states(
        &self,
        compiled: &Compiled,
        interpreter: &Interpreter<'_>,
        rows: &[usize],
        states: &States<'_>,
        columns: &mut [f64],
    ) {
        for (index, leaf) in compiled.leaves.iter().enumerate() {
            let (Node::State(state), by_state) = (*leaf, interpreter.output(1 + index)) else {
                continue;
            };
            for (which, &grouped) in states.grouped_parameters.iter().enumerate() {
                let terms =
                    by_state.iter().zip(states.time_indices).map(|(by_state, time_index)| {
                        Binary::Chain.of(
                            *by_state,
                            states.trajectories.derivative(*time_index, state, which),
                        )
                    });
                self.add_to_member(grouped, rows, terms, columns);
            }
        }
    }

    /// Adds each row's term to the column of that row's member of `grouped`, if it has one.
    fn add_to_member(
        &self,
        grouped: usize,
        rows: &[usize],
        terms: impl Iterator<Item = f64>,
        columns: &mut [f64],
    ) {
        let (core, len) = (&*self.model.core, rows.len());
        if let [Some(place)] = self.places[core.members(grouped)] {
            return columns[place * len..][..len]
                .iter_mut()
                .zip(terms)
                .for_each(|(sum, term)| *sum += term);
        }
        for (offset, (row, term)) in rows.iter().zip(terms).enumerate() {
            if let Some(place) = core.member(grouped, *row).and_then(|member| self.places[member]) {
                columns[place * len + offset] += term;
            }
        }
    }

    /// The predictions, or given each value's `1 / σ`, the residuals.
    pub fn values(&self, point: &[f64], precisions: Option<&[f64]>) -> Vec<f64> {
        let keep = |kept: &mut Vec<f64>, block: RowBlock<'_>| {
            kept.extend_from_slice(&block.columns[block.columns.len() - block.rows.len()..]);
        };
        let mut values = Vec::with_capacity(self.model.len());
        self.sweep(point, precisions, Vec::new, keep, |kept| values.extend(kept));
        values
    }

    /// The one prediction at `index`, in a model that reads no states.
    pub fn value(&self, index: usize, point: &[f64]) -> f64 {
        let (stopwatch, mut value) = (self.model.deadline.stopwatch(), f64::NAN);
        for observation in 0..self.compiled.len() {
            let keep = |block: RowBlock<'_>| value = block.columns[self.columns()];
            self.sweep_part(observation, index..index + 1, (point, &stopwatch), None, None, keep);
        }
        value
    }

    /// Whatever `of` makes of each value's index, derivatives and prediction. Each derivative comes
    /// after the index of its variable.
    pub fn each_row<T: Send>(
        &self,
        point: &[f64],
        of: impl Fn(usize, &[(usize, f64)], f64) -> T + Sync,
    ) -> Vec<T> {
        let keep = |kept: &mut Vec<T>, RowBlock { first, rows, columns }: RowBlock<'_>| {
            let mut derivatives = Vec::new();
            for (offset, &row) in rows.iter().enumerate() {
                let (block, entry) = (self.model.core.block_of_row(row), |k: usize| {
                    columns[k * rows.len() + offset]
                });
                let variable =
                    |k: usize| self.blocks.as_ref().map_or(Some(k), |it| it.variable(block, k));
                derivatives.clear();
                derivatives
                    .extend((0..self.columns()).filter_map(|k| Some((variable(k)?, entry(k)))));
                kept.push(of(first + offset, &derivatives, entry(self.columns())));
            }
        };
        let mut all = Vec::new();
        self.sweep(point, None, Vec::new, keep, |kept| all.extend(kept));
        all
    }
}

impl BoundModel {
    /// The right sides, for a value of each parameter. They are NaN after an integration breaks down.
    ///
    /// # Errors
    /// If there are more or fewer values than parameters.
    pub fn predict(&self, parameters: &[f64]) -> Result<Vec<f64>, Error> {
        self.check_count(parameters.len())?;
        Ok(Evaluator::new(self, &[]).values(parameters, None))
    }

    /// The relative error of its values, if equations are solved to this `tolerance`.
    pub(crate) fn epsilon(&self, tolerance: f64) -> f64 {
        match &self.core {
            core if core.system.is_some() => 0.1 * refined(tolerance, self.refinement),
            core if core.has_integrals() && tolerance > FINE => COARSE_INTEGRAL_EPSILON,
            core if core.has_integrals() => INNER_EPSILON,
            _ => f64::EPSILON,
        }
    }
}

impl Core {
    pub(crate) fn load(&self, leaf: Node, rows: &[usize], point: &[f64], out: &mut [f64]) {
        let each = out.iter_mut().zip(rows);
        match leaf {
            Node::Column(column) => {
                let values = &self.columns[column].values[..];
                each.for_each(|(out, row)| *out = values[*row]);
            }
            _ => each.for_each(|(out, row)| *out = self.leaf(leaf, *row, point)),
        }
    }

    /// The value of one node in each of the `rows`.
    pub fn evaluate(&self, id: Id, rows: &[usize], point: &[f64]) -> Vec<f64> {
        if let Node::Column(column) = self.graph.nodes[id] {
            return rows.iter().map(|row| self.columns[column].values[*row]).collect();
        }
        let program = Program::new(&self.graph, &[id]);
        let mut interpreter =
            program.start(BLOCK.min(rows.len()), |leaf| self.leaf(leaf, 0, point));
        let mut values = Vec::with_capacity(rows.len());
        for rows in rows.chunks(BLOCK) {
            interpreter.run(rows.len(), &|leaf, out| self.load(leaf, rows, point, out));
            values.extend_from_slice(interpreter.output(0));
        }
        values
    }
}
