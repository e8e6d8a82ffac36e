//! What the table says of a run besides its readings: its start, its measured inputs and its doses.
#![cfg_attr(not(feature = "dynamics"), allow(dead_code))]

use std::sync::Arc;

use super::run::{DoseRow, Knot, Timeline};
use crate::error::Error;
use crate::model::bound::{ColumnKind, Core};
use crate::model::data::MISSING;
use crate::model::dynamics::system::OdeSystem;
use crate::model::graph::{Id, Node};
use crate::setting::Setting;

/// The rows of one run that have a time, in the order of the table.
struct RunRows {
    label: String,
    rows: Vec<usize>,
}

impl Core {
    /// The label of the run that a row belongs to.
    pub fn run_label(&self, system: &OdeSystem, row: usize) -> &str {
        let group = system.runs.map(|group| &self.groups[group]);
        group.and_then(|it| it.levels.get(it.codes[row] as usize)).map_or("", String::as_str)
    }

    /// The time from the start of a row's run to that row.
    pub fn elapsed(&self, row: usize) -> f64 {
        let since = |system: &OdeSystem| {
            Some(
                self.columns[system.time].values[row]
                    - system.timelines.get(self.run_label(system, row))?.start,
            )
        };
        self.system.as_ref().and_then(since).unwrap_or(f64::NAN)
    }

    fn rows_by_run(&self, system: &OdeSystem) -> Vec<RunRows> {
        let (times, group) =
            (&self.columns[system.time].values, system.runs.map(|it| &self.groups[it]));
        let labels = group.map_or(vec![String::new()], |group| group.levels.clone());
        let mut runs: Vec<RunRows> =
            labels.into_iter().map(|label| RunRows { label, rows: Vec::new() }).collect();
        for row in (0..times.len()).filter(|row| times[*row].is_finite()) {
            match group.map_or(0, |group| group.codes[row]) {
                MISSING => {}
                code => runs[code as usize].rows.push(row),
            }
        }
        runs.retain(|run| !run.rows.is_empty());
        runs
    }

    /// Gives the system its inputs and its timelines, or those of the one that it `inherits` from. Fills
    /// the gaps in the columns that the equations read, unless those are `observed`.
    pub(crate) fn add_timelines(
        &mut self,
        system: &mut OdeSystem,
        inherits: Option<&OdeSystem>,
        observed: &[&str],
    ) -> Result<(), Error> {
        let runs = self.rows_by_run(system);
        if inherits.is_none() {
            self.check_doses_belong(system, &runs)?;
        }
        let read = self.graph.parts(system.continuous_roots()).into_iter().filter_map(|id| {
            match self.graph.nodes[id] {
                Node::Column(column) if column != system.time => Some(column),
                _ => None,
            }
        });
        let (mut inputs, constants): (Vec<usize>, Vec<usize>) =
            read.partition(|column| match inherits {
                Some(other) => other.inputs.contains(column),
                None => runs.iter().any(|run| {
                    let mut present = run
                        .rows
                        .iter()
                        .map(|row| self.columns[*column].values[*row])
                        .filter(|it| !it.is_nan());
                    present.next().is_some_and(|first| present.any(|value| value != first))
                }),
            });
        inputs.sort_unstable();
        system.inputs = inputs;
        if inherits.is_none() {
            self.check_settings(system, &runs, observed)?;
        }
        let is_fillable = |column: &usize| !observed.contains(&self.columns[*column].name.as_str());
        let mut filled: Vec<(usize, Vec<f64>)> =
            (system.inputs.iter().chain(&constants).copied().filter(is_fillable))
                .filter(|it| {
                    self.columns[*it].values.iter().any(|it| it.is_nan())
                        || (inherits.is_some() && system.inputs.contains(it))
                })
                .map(|it| (it, self.columns[it].values.to_vec()))
                .collect();
        for run in &runs {
            let timeline = match inherits {
                Some(other) => self.inherited(system, other, run)?,
                None => Arc::new(self.timeline(system, run)?),
            };
            filled
                .iter_mut()
                .for_each(|(column, values)| self.fill(system, &timeline, run, *column, values));
            system.timelines.insert(run.label.clone(), timeline);
        }
        if inherits.is_none() {
            system.driving_rows = self.driving_rows(system);
        }
        filled
            .into_iter()
            .for_each(|(column, values)| self.columns[column].values = Arc::new(values));
        Ok(())
    }

    /// A dose that is left out would make every later reading wrong.
    fn check_doses_belong(&self, system: &OdeSystem, runs: &[RunRows]) -> Result<(), Error> {
        let mut is_stray = vec![true; self.columns[system.time].values.len()];
        runs.iter().flat_map(|run| &run.rows).for_each(|row| is_stray[*row] = false);
        let gives_dose = |row: &usize| {
            system.doses.iter().any(|dose| {
                dose.columns.iter().all(|it| self.columns[*it].values[*row].abs() > 0.0)
            })
        };
        let stray = (0..is_stray.len()).filter(|row| is_stray[*row]).find(gives_dose);
        stray.map_or(Ok(()), |row| {
            Err(Error::Row { row, fault: "this dose has no time, or no run".into() })
        })
    }

    fn driving_rows(&self, system: &OdeSystem) -> Vec<bool> {
        if system.inputs.is_empty() && system.doses.is_empty() {
            return Vec::new();
        }
        let times = &self.columns[system.time].values;
        let has_input =
            |row: usize| system.inputs.iter().any(|it| !self.columns[*it].values[row].is_nan());
        let mut rows: Vec<bool> =
            (0..times.len()).map(|row| times[row].is_finite() && has_input(row)).collect();
        system.timelines.values().flat_map(|it| &it.doses).for_each(|dose| rows[dose.row] = true);
        rows
    }

    fn fill(
        &self,
        system: &OdeSystem,
        timeline: &Timeline,
        run: &RunRows,
        column: usize,
        values: &mut [f64],
    ) {
        let times = &self.columns[system.time].values;
        let Some(input) = system.inputs.iter().position(|it| *it == column) else {
            let constant = run.rows.iter().map(|row| values[*row]).find(|it| !it.is_nan());
            return run.rows.iter().for_each(|row| values[*row] = constant.unwrap_or(f64::NAN));
        };
        let knots: Vec<&Knot> = timeline.knots.iter().filter(|knot| knot.input == input).collect();
        for &row in &run.rows {
            let last = knots[..knots.partition_point(|knot| knot.time <= times[row])].last();
            values[row] = last.map_or(timeline.first_values[input], |knot| knot.at(times[row]));
        }
    }

    /// Of a run of the fitted model. Its rows are not these, so all readings come after its doses.
    fn inherited(
        &self,
        system: &OdeSystem,
        fitted: &OdeSystem,
        run: &RunRows,
    ) -> Result<Arc<Timeline>, Error> {
        let Some(timeline) = fitted.timelines.get(&run.label) else {
            let fault = format!(
                "the fit had no run {:?}, so these rows need the columns of its inputs and doses",
                run.label
            );
            return Err(Error::Row { row: run.rows[0], fault });
        };
        let doses = timeline.doses.iter().map(|dose| DoseRow { row: 0, ..dose.clone() }).collect();
        Ok(Arc::new(Timeline {
            doses,
            start: self.start_of(system, run)?,
            ..Timeline::clone(timeline)
        }))
    }

    fn start_of(&self, system: &OdeSystem, run: &RunRows) -> Result<f64, Error> {
        let starts = self.evaluate(system.start, &run.rows, &[]);
        let start = starts.iter().copied().find(|it| !it.is_nan()).unwrap_or(f64::NAN);
        match starts.iter().position(|it| !it.is_nan() && *it != start) {
            Some(index) => Err(self.pooled(run.rows[index], "the starting time")),
            None => Ok(start),
        }
    }

    pub(crate) fn pooled(&self, row: usize, what: &str) -> Error {
        let setting = self.model.setting_names.of(Setting::Runs);
        let fault = format!(
            "{what} changes within a run of the equations, as if it were several: name a column that tells the runs apart ({setting})"
        );
        Error::Row { row, fault }
    }

    /// The names of the measured inputs.
    pub fn input_names(&self) -> Vec<&str> {
        let inputs = self.system.iter().flat_map(|system| &system.inputs);
        let mut names: Vec<&str> = inputs.map(|it| self.columns[*it].name.as_str()).collect();
        names.dedup();
        names
    }

    /// A column that only gives initial values is a setting of its run, unless it is `observed`.
    fn check_settings(
        &self,
        system: &OdeSystem,
        runs: &[RunRows],
        observed: &[&str],
    ) -> Result<(), Error> {
        let initials: Vec<Id> = system.states.iter().map(|it| it.initial.root).collect();
        let later = system.roots().filter(|it| !initials.contains(it));
        let later = self.graph.parts(later.chain(system.states.iter().map(|it| it.rate.root)));
        for &index in &system.inputs {
            let column = &self.columns[index];
            if observed.contains(&column.name.as_str())
                || later.iter().any(|id| matches!(self.graph.nodes[*id], Node::Column(it) if self.columns[it].name == column.name))
            {
                continue;
            }
            for run in runs {
                let mut present = run.rows.iter().filter(|row| !column.values[**row].is_nan());
                let first = present.next().map(|row| column.values[*row]);
                if let Some(&row) = present.find(|row| Some(column.values[**row]) != first) {
                    return Err(self.pooled(row, &format!("the column {:?}", column.name)));
                }
            }
        }
        Ok(())
    }

    fn timeline(&self, system: &OdeSystem, run: &RunRows) -> Result<Timeline, Error> {
        let times = &self.columns[system.time].values;
        let mut timeline = Timeline { start: self.start_of(system, run)?, ..Timeline::default() };
        for (input, column) in system.inputs.iter().map(|it| &self.columns[*it]).enumerate() {
            let mut rows: Vec<usize> =
                run.rows.iter().copied().filter(|row| !column.values[*row].is_nan()).collect();
            let (value, what) =
                (|row: usize| column.values[row], format!("the column {:?}", column.name));
            // A setting that changes only where the time goes back, or two values for one time in rows
            // that are not in order, belong to different runs.
            let mut changes =
                rows.windows(2).filter(|pair| value(pair[0]) != value(pair[1])).peekable();
            let first_change = changes.peek().map(|pair| pair[1]);
            if let Some(row) =
                first_change.filter(|_| changes.all(|pair| times[pair[1]] < times[pair[0]]))
                && rows.windows(2).any(|pair| times[pair[1]] > times[pair[0]])
            {
                return Err(self.pooled(row, &what));
            }
            let is_ordered = rows.is_sorted_by_key(|row| times[*row]);
            rows.sort_by(|a, b| times[*a].total_cmp(&times[*b]));
            let moments: Vec<&[usize]> = rows.chunk_by(|a, b| times[*a] == times[*b]).collect();
            let changes =
                |rows: &[usize]| rows.windows(2).filter(|it| value(it[0]) != value(it[1])).count();
            if let Some(rows) = moments.iter().find(|rows| changes(rows) > usize::from(is_ordered))
            {
                return Err(self.pooled(rows[1], &what));
            }
            // So do two values at one time after another, unless they are the corners of steps.
            let is_interleaved = |pair: &&[&[usize]]| {
                pair.iter().all(|rows| changes(rows) > 0)
                    && value(pair[0][pair[0].len() - 1]) != value(pair[1][0])
            };
            if let Some(pair) = moments.windows(2).find(is_interleaved) {
                return Err(self.pooled(pair[0][1], &what));
            }
            if let Some(&row) = rows.iter().find(|row| value(**row).is_infinite()) {
                return Err(Error::Row { row, fault: format!("{what} is {}", value(row)) });
            }
            let mut last =
                Knot { value: rows.first().map_or(f64::NAN, |row| value(*row)), ..Knot::default() };
            timeline.first_values.push(last.value);
            for (index, rows) in moments.iter().enumerate() {
                let (time, now) = (times[rows[0]], value(rows[rows.len() - 1]));
                let next = moments.get(index + 1).filter(|_| column.kind == ColumnKind::Numbers);
                let slope =
                    next.map_or(0.0, |next| (value(next[0]) - now) / (times[next[0]] - time));
                let is_jump = now
                    != if column.kind == ColumnKind::Numbers { value(rows[0]) } else { last.value };
                if is_jump || slope != last.slope {
                    last = Knot { time, input, value: now, slope, is_jump };
                    timeline.knots.push(last);
                }
            }
        }
        timeline.knots.sort_by(|a, b| a.time.total_cmp(&b.time));
        timeline.doses = self.dose_rows(system, run, timeline.start)?;
        Ok(timeline)
    }

    fn dose_rows(
        &self,
        system: &OdeSystem,
        run: &RunRows,
        start: f64,
    ) -> Result<Vec<DoseRow>, Error> {
        let (time, mut all) = (&self.columns[system.time], Vec::new());
        // With no special values, so that only the columns can make an amount 0.
        let point: Vec<f64> =
            (0..self.grouped_parameters.len()).map(|k| 0.7 + 0.013 * k as f64).collect();
        for (index, dose) in system.doses.iter().enumerate() {
            let (parts, mut values) =
                (self.graph.parts([dose.amount]), vec![0.0; self.graph.nodes.len()]);
            let columns = || dose.columns.iter().map(|it| &self.columns[*it]);
            let gapped: Vec<_> = columns()
                .filter(|it| run.rows.iter().any(|row| it.values[*row].is_nan()))
                .collect();
            let mut found: Vec<DoseRow> = Vec::new();
            for &row in &run.rows {
                if let Some(missing) = gapped.iter().find(|it| it.values[row].is_nan()) {
                    if gapped.iter().any(|it| it.values[row].abs() > 0.0) {
                        return Err(Error::Row {
                            row,
                            fault: format!(
                                "a dose needs the column {:?}, which is empty here",
                                missing.name
                            ),
                        });
                    }
                    continue;
                }
                for &id in &parts {
                    values[id] = self.graph.nodes[id].value(&values, |leaf| match leaf {
                        Node::GroupedParameter(grouped) => point[grouped],
                        Node::State(state) => 1.3 + 0.017 * state as f64,
                        leaf => self.leaf(leaf, row, &[]),
                    });
                }
                if values[dose.amount] != 0.0 {
                    let values = columns().map(|it| it.values[row]).collect();
                    found.push(DoseRow { time: time.values[row], row, dose: index, values });
                }
            }
            if let Some(early) = found.iter().find(|it| it.time < start) {
                let fault = format!(
                    "a dose is at {} {}, but the equations start at {start}",
                    time.name, early.time
                );
                return Err(Error::Row { row: early.row, fault });
            }
            let is_ordered = run.rows.is_sorted_by_key(|row| time.values[*row]);
            found.sort_by(|a, b| a.time.total_cmp(&b.time));
            let is_repeat =
                |pair: &&[DoseRow]| pair[0].time == pair[1].time && pair[1].row > pair[0].row + 1;
            if let Some(pair) = found.windows(2).find(is_repeat).filter(|_| !is_ordered) {
                return Err(self.pooled(pair[1].row, "the dose at one time"));
            }
            all.extend(found);
        }
        all.sort_by(|a, b| a.time.total_cmp(&b.time).then(a.row.cmp(&b.row)));
        Ok(all)
    }
}
