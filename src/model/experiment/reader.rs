//! Reads the runs from the columns of a table.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::run::{DoseRow, Experiment, Knot, Run, RunRow};
use crate::error::Error;
use crate::model::bound::{Column, ColumnKind, Core};
use crate::model::data::MISSING;
use crate::model::dynamics::system::OdeSystem;
use crate::model::graph::Id;
use crate::setting::Setting;

/// The rows of one run that have a time, in the order of the table.
#[derive(Clone)]
pub(super) struct RunRows {
    pub label: String,
    pub rows: Vec<usize>,
}

impl Core {
    /// The time from the start of a row's run to that row.
    pub fn elapsed(&self, row: usize) -> f64 {
        let since = |it: &OdeSystem| {
            Some(self.columns[it.time].values[row] - it.experiment.run_of(row)?.start)
        };
        self.system.as_ref().and_then(since).unwrap_or(f64::NAN)
    }

    /// Refuses a dose that belongs to no run, since every later reading would be wrong without it.
    pub(super) fn rows_by_run(
        &self,
        system: &OdeSystem,
        rows: impl Iterator<Item = usize>,
    ) -> Result<Vec<RunRows>, Error> {
        let (times, group) =
            (&self.columns[system.time].values, system.runs.map(|it| &self.groups[it]));
        let labels = group.map_or(vec![String::new()], |group| group.levels.clone());
        let mut runs: Vec<RunRows> =
            labels.into_iter().map(|label| RunRows { label, rows: Vec::new() }).collect();
        for row in rows {
            match runs.get_mut(group.map_or(0, |group| group.codes[row] as usize)) {
                Some(run) if times[row].is_finite() => run.rows.push(row),
                _ if self.has_dose(system, row) => {
                    return Err(Error::Row {
                        row,
                        fault: "this dose has no time, or no run".into(),
                    });
                }
                _ => {}
            }
        }
        runs.retain(|run| !run.rows.is_empty());
        Ok(runs)
    }

    pub(super) fn has_dose(&self, system: &OdeSystem, row: usize) -> bool {
        let is_given = |column: &usize| self.columns[*column].values[row].abs() > 0.0;
        system.doses.iter().any(|dose| dose.columns.iter().all(is_given))
    }

    /// The columns, besides the time, that the rates, the initial values and the events read.
    pub(super) fn continuous_columns(&self, system: &OdeSystem) -> Vec<usize> {
        let mut columns = self.graph.columns(system.continuous_roots());
        columns.retain(|column| *column != system.time);
        columns
    }

    /// Gives the system its experiment. For new rows, the columns keep the roles that they have in
    /// the `fitted` one.
    pub(super) fn read_runs(
        &self,
        system: &mut OdeSystem,
        mut runs: Vec<RunRows>,
        fitted: Option<Fitted<'_>>,
    ) -> Result<(), Error> {
        let (times, mut settings) =
            (&self.columns[system.time].values, self.continuous_columns(system));
        let is_input = |column: &mut usize| match fitted {
            Some(fitted) => fitted.system.inputs.contains(column),
            None => runs
                .iter()
                .any(|run| first_change(&self.columns[*column].values, &run.rows).is_some()),
        };
        system.inputs = settings.extract_if(.., is_input).collect();
        match fitted {
            Some(fitted) => runs = self.split_by_settings(system, runs, &settings, fitted)?,
            None => self.check_settings(system, &runs)?,
        }
        let mut experiment = Experiment { rows: vec![None; times.len()], ..Experiment::default() };
        for (index, own) in runs.iter().enumerate() {
            let first = |column: usize| {
                own.rows.iter().map(|row| self.columns[column].values[*row]).find(|it| !it.is_nan())
            };
            let mut run = Run {
                label: own.label.clone(),
                start: self.start_of(system, own)?,
                settings: settings.iter().filter_map(|it| Some((*it, first(*it)?))).collect(),
                ..Run::default()
            };
            let inherited = fitted.filter(|it| it.keeps_schedule);
            match inherited {
                Some(fitted) => fitted.hand_down(&mut run, own.rows[0])?,
                None => {
                    self.read_inputs(system, own, &mut run)?;
                    run.doses = self.dose_rows(system, own, run.start)?;
                }
            }
            for &row in &own.rows {
                let doses_before =
                    run.doses.partition_point(|it| (it.time, it.row) <= (times[row], row));
                let is_driving = inherited.is_none()
                    && (run.doses[..doses_before].last().is_some_and(|it| it.row == row)
                        || system.inputs.iter().any(|it| !self.columns[*it].values[row].is_nan()));
                experiment.rows[row] = Some(RunRow { run: index, doses_before, is_driving });
            }
            experiment.runs.push(Arc::new(run));
        }
        system.experiment = experiment;
        Ok(())
    }

    /// Fills the gaps in the settings and the inputs, but for the `observed` ones. Inputs that are
    /// `inherited` replace those of the data.
    pub(crate) fn fill_gaps(&mut self, system: &OdeSystem, observed: &[&str], inherited: bool) {
        let (times, experiment) = (self.columns[system.time].values.clone(), &system.experiment);
        for index in self.continuous_columns(system) {
            let (column, input) =
                (&mut self.columns[index], system.inputs.iter().position(|it| *it == index));
            let is_replaced = |value: f64| value.is_nan() || (inherited && input.is_some());
            if observed.contains(&column.name.as_str())
                || !column.values.iter().any(|it| is_replaced(*it))
            {
                continue;
            }
            let knots: Vec<Vec<&Knot>> = experiment
                .runs
                .iter()
                .map(|run| run.knots.iter().filter(|it| Some(it.input) == input).collect())
                .collect();
            for (row, value) in Arc::make_mut(&mut column.values).iter_mut().enumerate() {
                let Some(RunRow { run, .. }) = experiment.rows[row].filter(|_| is_replaced(*value))
                else {
                    continue;
                };
                let (knots, run, time) = (&knots[run], &experiment.runs[run], times[row]);
                *value = match (input, knots[..knots.partition_point(|it| it.time <= time)].last())
                {
                    (_, Some(knot)) => knot.at(time),
                    (Some(input), None) => run.first_values[input],
                    (None, None) => {
                        run.settings.iter().find(|it| it.0 == index).map_or(f64::NAN, |it| it.1)
                    }
                };
            }
        }
    }

    fn start_of(&self, system: &OdeSystem, run: &RunRows) -> Result<f64, Error> {
        let starts = self.evaluate(system.start, &run.rows, &[]);
        match first_change(&starts, &(0..starts.len()).collect::<Vec<_>>()) {
            Some(index) => Err(self.pooled(run.rows[index], "the starting time")),
            None => Ok(starts.into_iter().find(|it| !it.is_nan()).unwrap_or(f64::NAN)),
        }
    }

    /// New rows that differ in their `settings` or their groups are separate runs.
    fn split_by_settings(
        &self,
        system: &OdeSystem,
        runs: Vec<RunRows>,
        settings: &[usize],
        fitted: Fitted<'_>,
    ) -> Result<Vec<RunRows>, Error> {
        let codes = |group: &usize| {
            let code = |it: &u32| if *it == MISSING { f64::NAN } else { f64::from(*it) };
            Arc::new(self.groups[*group].codes.iter().map(code).collect())
        };
        let mut keys: Vec<Arc<Vec<f64>>> =
            self.inputs(system.roots()).1.iter().map(codes).collect();
        keys.extend(settings.iter().map(|it| self.columns[*it].values.clone()));
        let drives = |row: &usize| {
            !fitted.keeps_schedule
                && (self.has_dose(system, *row)
                    || system.inputs.iter().any(|it| !self.columns[*it].values[*row].is_nan()))
        };
        let mut all = Vec::new();
        for RunRows { label, rows } in runs {
            let keys: Vec<_> = keys.iter().filter(|it| first_change(it, &rows).is_some()).collect();
            let mut parts: BTreeMap<Vec<u64>, Vec<usize>> = BTreeMap::new();
            for &row in &rows {
                parts
                    .entry(keys.iter().map(|it| it[row].to_bits()).collect())
                    .or_default()
                    .push(row);
            }
            let is_driven = rows.iter().any(drives);
            for rows in parts.into_values() {
                // It would be a guess which run a dose belongs to, or a row that lacks its setting.
                if is_driven
                    && (!rows.iter().any(drives) || keys.iter().any(|it| it[rows[0]].is_nan()))
                {
                    return Err(self.pooled(rows[0], "a setting"));
                }
                all.push(RunRows { label: label.clone(), rows });
            }
        }
        Ok(all)
    }

    pub(crate) fn pooled(&self, row: usize, what: &str) -> Error {
        let setting = self.model.setting_names.of(Setting::Runs);
        let fault = format!(
            "{what} changes within a run of the equations, as if it were several: name a column that tells the runs apart ({setting})"
        );
        Error::Row { row, fault }
    }

    /// A column that only gives initial values is a setting of its run, unless it is observed.
    fn check_settings(&self, system: &OdeSystem, runs: &[RunRows]) -> Result<(), Error> {
        let initials: Vec<Id> = system.states.iter().map(|it| it.initial.root).collect();
        let later = system.roots().filter(|it| !initials.contains(it));
        let later = self.graph.columns(later.chain(system.states.iter().map(|it| it.rate.root)));
        let mut exempt = self.model.observed_columns();
        exempt.extend(later.iter().map(|it| self.columns[*it].name.as_str()));
        for Column { name, values, .. } in system.inputs.iter().map(|it| &self.columns[*it]) {
            let change = runs.iter().find_map(|run| first_change(values, &run.rows));
            if let Some(row) = change.filter(|_| !exempt.contains(&name.as_str())) {
                return Err(self.pooled(row, &format!("the column {name:?}")));
            }
        }
        Ok(())
    }

    fn read_inputs(&self, system: &OdeSystem, own: &RunRows, run: &mut Run) -> Result<(), Error> {
        let times = &self.columns[system.time].values;

        for (input, column) in system.inputs.iter().map(|it| &self.columns[*it]).enumerate() {
            let mut rows: Vec<usize> =
                own.rows.iter().copied().filter(|row| !column.values[*row].is_nan()).collect();
            let (value, what) =
                (|row: usize| column.values[row], format!("the column {:?}", column.name));
            // A setting that changes only where the time goes back, or two values for one time in rows
            // that are not in order, belong to different runs.
            let mut changes =
                rows.windows(2).filter(|pair| value(pair[0]) != value(pair[1])).peekable();
            let first = changes.peek().map(|pair| pair[1]);
            if let Some(row) = first.filter(|_| changes.all(|pair| times[pair[1]] < times[pair[0]]))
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
            run.first_values.push(last.value);
            for (index, rows) in moments.iter().enumerate() {
                let (time, now) = (times[rows[0]], value(rows[rows.len() - 1]));
                let next = moments.get(index + 1).filter(|_| column.kind == ColumnKind::Numbers);
                let slope =
                    next.map_or(0.0, |next| (value(next[0]) - now) / (times[next[0]] - time));
                let is_jump = now
                    != if column.kind == ColumnKind::Numbers { value(rows[0]) } else { last.value };
                if is_jump || slope != last.slope {
                    last = Knot { time, input, value: now, slope, is_jump };
                    run.knots.push(last);
                }
            }
        }
        run.knots.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(())
    }

    fn dose_rows(
        &self,
        system: &OdeSystem,
        run: &RunRows,
        start: f64,
    ) -> Result<Vec<DoseRow>, Error> {
        let (time, mut all) = (&self.columns[system.time], Vec::new());

        for (index, dose) in system.doses.iter().enumerate() {
            let parts = self.graph.parts([dose.amount]);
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
                let value = |column: usize| self.columns[column].values[row];
                // NaN, for an amount that depends on parameters or states, is not 0.
                if self.graph.known_values(&parts, value)[dose.amount] != 0.0 {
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

/// The first of the `rows` whose value is present, and differs from an earlier one.
pub(super) fn first_change(values: &[f64], rows: &[usize]) -> Option<usize> {
    let mut present = rows.iter().copied().filter(|row| !values[*row].is_nan());
    let first = values[present.next()?];
    present.find(|row| values[*row] != first)
}

/// The fitted system, as new rows see it.
#[derive(Clone, Copy)]
pub(crate) struct Fitted<'a> {
    pub system: &'a OdeSystem,
    /// Whether each run keeps its inputs and doses, or else takes them from the new rows.
    pub keeps_schedule: bool,
}

impl Fitted<'_> {
    /// Gives a `run` the inputs and doses of its namesake. Its readings come after any dose at their time.
    fn hand_down(&self, run: &mut Run, row: usize) -> Result<(), Error> {
        let Some(own) = self.system.experiment.runs.iter().find(|it| it.label == run.label) else {
            let fault = format!(
                "the fit had no run {:?}, so these rows need the columns of its inputs and doses",
                run.label
            );
            return Err(Error::Row { row, fault });
        };
        (run.first_values, run.knots, run.doses) =
            (own.first_values.clone(), own.knots.clone(), own.doses.clone());
        for dose in &mut run.doses {
            dose.row = 0;
            for (column, value) in self.system.doses[dose.dose].columns.iter().zip(&mut dose.values)
            {
                *value = run.settings.iter().find(|it| it.0 == *column).map_or(*value, |it| it.1);
            }
        }
        Ok(())
    }
}
