//! The experiment of a filtered table. A filter leaves out readings, so the rows that it removes still
//! give their doses, inputs and settings, unless they are those of another run.

use super::reader::Fitted;
use crate::error::Error;
use crate::model::bound::Core;
use crate::model::data::{Fate, Line, MISSING, SourceRow, Unfiltered};
use crate::model::dynamics::system::OdeSystem;
use crate::setting::Setting;

impl Core {
    /// Reads the experiment of all its rows, or if it is bound to a `whole` table, of those that were kept.
    pub(crate) fn read_experiment(
        &self,
        system: &mut OdeSystem,
        whole: Option<&Unfiltered>,
        fitted: Option<Fitted<'_>>,
    ) -> Result<(), Error> {
        let Some(Unfiltered { rows, .. }) = whole else {
            return self.read_runs(system, self.rows_by_run(system, 0..self.data.rows()?)?, fitted);
        };
        let is_kept = |row: &usize| rows[*row].fate == Fate::Kept;
        let of_others = self.read_filtered(system, rows, fitted).map_err(|error| match error {
            Error::Row { row, fault } if is_kept(&row) => {
                Error::Row { row: (0..row).filter(is_kept).count(), fault }
            }
            Error::Row { row, fault } => input_error!("line {}: {fault}", Line(rows[row].line)),
            error => error,
        })?;
        let experiment = &mut system.experiment;
        let is_driving =
            |row: &usize| !is_kept(row) && experiment.rows[*row].is_some_and(|it| it.is_driving);
        experiment.masked_lines =
            (0..rows.len()).filter(is_driving).map(|row| rows[row].line).collect();
        experiment.rows = (0..rows.len()).filter(is_kept).map(|row| experiment.rows[row]).collect();
        let filter = self.model.setting_names.of(Setting::Filter);
        for (lines, meaning) in [
            (&experiment.masked_lines, "still give their doses and inputs"),
            (&of_others, "are taken as other runs, whose doses do not count"),
        ] {
            let note = |line: &usize| {
                format!(
                    "rows that {filter} leaves out {meaning} (the first is on line {})",
                    Line(*line)
                )
            };
            experiment.notes.extend(lines.first().map(note));
        }
        Ok(())
    }

    /// Returns the lines of the doses that were taken to be of another run, though they have the same label.
    fn read_filtered(
        &self,
        system: &mut OdeSystem,
        rows: &[SourceRow],
        fitted: Option<Fitted<'_>>,
    ) -> Result<Vec<usize>, Error> {
        let (times, observed) = (&self.columns[system.time].values, self.model.observed_columns());
        let is_own = |row: &usize| rows[*row].fate != Fate::Excluded;
        let readings: Vec<&[f64]> = observed
            .iter()
            .filter(|it| **it != self.columns[system.time].name)
            .filter_map(|it| self.data.numbers(it))
            .collect();
        let mut drivers = self.continuous_columns(system);
        drivers.extend(system.doses.iter().flat_map(|dose| &dose.columns));
        self.rows_by_run(system, (0..rows.len()).filter(is_own))?;
        let placed = (0..rows.len()).filter(|row| {
            times[*row].is_finite()
                && system.runs.is_none_or(|it| self.groups[it].codes[*row] != MISSING)
        });
        let mut runs = self.rows_by_run(system, placed)?;
        runs.retain(|run| run.rows.iter().any(|row| rows[*row].fate == Fate::Kept));

        let mut of_others = Vec::new();
        for run in &mut runs {
            let (own, others): (Vec<usize>, Vec<usize>) =
                run.rows.iter().copied().partition(is_own);
            let is_ordered = |rows: &[usize]| rows.is_sorted_by_key(|row| times[*row]);
            let doses = |rows: &[usize]| -> Vec<usize> {
                rows.iter().copied().filter(|row| self.has_dose(system, *row)).collect()
            };
            let (own_doses, other_doses) = (doses(&own), doses(&others));
            let is_driven = own
                .iter()
                .any(|row| drivers.iter().any(|it| self.columns[*it].values[*row].abs() > 0.0));
            // Another run has readings, and goes over the same times or contradicts this one.
            if others.iter().any(|row| readings.iter().any(|it| !it[*row].is_nan()))
                && ((is_ordered(&own) && !is_ordered(&run.rows))
                    || other_doses.iter().any(|a| own_doses.iter().any(|b| times[*a] == times[*b]))
                    || (is_driven
                        && self.read_runs(&mut system.clone(), vec![run.clone()], fitted).is_err()))
            {
                of_others.extend(other_doses.iter().map(|row| rows[*row].line));
                run.rows = own;
            }
            let kept = run.rows.iter().filter(|row| rows[**row].fate == Fate::Kept);
            let end = kept.fold(f64::NEG_INFINITY, |end, row| end.max(times[*row]));
            let mut faults = run
                .rows
                .iter()
                .filter(|row| times[**row] <= end)
                .flat_map(|row| &rows[*row].faults);
            if let Some((_, fault)) =
                faults.find(|(name, _)| drivers.iter().any(|it| self.columns[*it].name == *name))
            {
                refuse!("{fault} (the equations need it, even if its row is left out)");
            }
        }
        self.read_runs(system, runs, fitted).map(|()| of_others)
    }
}
