//! Several tables as one, with the columns that say where each row is from.

use std::path::Path;

use csv::StringRecord;

use super::header::listed;
use super::parsed::{ParsedTable, RowFault};
use super::read::{Found, read};
use super::request::{BLOCK, FILE, ROW, Request, SHEET};
use super::totals;
use crate::error::Error;
use crate::model::data::Line;
use crate::model::dates::CellKind;

/// All tables that the request finds in the files. `is_counted` says whether one of them gets the column [`ROW`].
pub fn read_all(
    paths: &[&Path],
    request: &Request<'_>,
    is_counted: impl Fn(&ParsedTable) -> bool,
) -> Result<ParsedTable, Error> {
    let (mut tables, mut titles) = (Vec::new(), Vec::new());
    for (index, path) in paths.iter().enumerate() {
        refuse_unless!(!paths[..index].contains(path), "{path:?} is given twice");
        let within =
            |error| if paths.len() > 1 { input_error!("in {path:?}: {error}") } else { error };
        let (found, file) = (read(path, request).map_err(within)?, path.to_string_lossy());
        let sheets: Vec<Option<String>> = found.iter().map(|it| it.sheet.clone()).collect();
        for Found { mut table, sheet } in found {
            let shares_sheet = sheets.iter().filter(|it| **it == sheet).count() > 1;
            let parts = [
                (paths.len() > 1).then(|| file.to_string()),
                sheet.clone().filter(|_| sheets.iter().any(|it| *it != sheet)),
                shares_sheet.then(|| format!("{BLOCK} {}", table.blocks[0])),
            ];
            titles.push(parts.into_iter().flatten().collect::<Vec<_>>().join(", "));
            for (name, label) in [(FILE, Some(&*file)), (SHEET, sheet.as_deref())] {
                if let Some(label) = label.filter(|_| request.labels.contains(&name)) {
                    table.add_labels(name, vec![label; table.lines.len()].into());
                }
            }
            if is_counted(&table) && !table.names.iter().any(|name| name == ROW) {
                table.add_numbers(ROW, (1..=table.lines.len()).map(|row| row as f64).collect());
            }
            tables.push(table);
        }
    }
    let mut tables =
        tables.into_iter().zip(&titles).enumerate().map(|(index, (mut table, title))| {
            if titles.len() > 1 {
                table.prepare_to_join(index, title, request)?;
            }
            Ok::<_, Error>(table)
        });
    let mut all = tables.next().ok_or_else(|| input_error!("there is no file to read"))??;
    for (next, title) in tables.zip(&titles[1..]) {
        all.append(next?).map_err(|fault| {
            input_error!("{:?} and {title:?} cannot be joined: {fault}", titles[0])
        })?;
    }
    if titles.len() > 1 {
        all.notes.push(format!(
            "{} tables are read as one, in this order: {}",
            titles.len(),
            listed(&titles)
        ));
    }
    Ok(all)
}

impl ParsedTable {
    /// Unless it has a column of that name.
    pub(super) fn add_labels(&mut self, name: &str, labels: StringRecord) {
        if self.label(name).is_none() {
            self.add_cells(name, || labels.clone());
            self.labels.push((name.to_owned(), labels));
        }
    }

    fn add_numbers(&mut self, name: &str, values: Vec<f64>) {
        self.places.push(self.names.len());
        self.add_cells(name, || values.iter().map(f64::to_string).collect());
        self.kinds.push(CellKind::Plain);
        self.titles.push(name.to_owned());
        self.columns.push((name.to_owned(), values));
    }

    /// So that the rows that are written out have the new column too.
    fn add_cells(&mut self, name: &str, cells: impl FnOnce() -> StringRecord) {
        self.cells.extend((!self.cells.is_empty()).then(cells));
        self.names.push(name.to_owned());
        self.plain_names.push(None);
    }

    /// Makes its lines and its messages say that it is the table at this `index`.
    fn prepare_to_join(
        &mut self,
        index: usize,
        title: &str,
        request: &Request<'_>,
    ) -> Result<(), Error> {
        let named = |message: &str| format!("in {title:?}: {message}");
        if !request.is_filtered {
            totals::check(self).map_err(|error| input_error!(named(&error.to_string())))?;
            self.summaries.clear();
        }
        self.warnings.iter_mut().for_each(|it| *it = named(it));
        self.faults.iter_mut().for_each(|it| it.message = named(&it.message));
        let lines = self.lines.iter_mut().chain(self.faults.iter_mut().map(|it| &mut it.line));
        let lines = lines.chain(self.summaries.iter_mut().map(|it| &mut it.0));
        lines.for_each(|line| *line = Line::in_table(*line, index));
        Ok(())
    }

    fn append(&mut self, next: Self) -> Result<(), String> {
        let (rows, added) = (self.lines.len(), next.lines.len());
        let names = |table: &Self| {
            let numbers = table.columns.iter().map(|it| it.0.clone());
            numbers.chain(table.labels.iter().map(|it| it.0.clone())).collect::<Vec<_>>()
        };
        let (ours, theirs) = (names(self), names(&next));
        if let Some(name) =
            ours.iter().chain(&theirs).find(|it| !(ours.contains(it) && theirs.contains(it)))
        {
            return Err(format!("only one has the column {name:?}"));
        }
        for (index, (name, values)) in self.columns.iter_mut().enumerate() {
            let other = next.columns.iter().position(|it| it.0 == *name);
            let other = other.ok_or_else(|| format!("only one has the column {name:?}"))?;
            let kinds = [self.kinds[index], next.kinds[other]];
            if kinds[0] != kinds[1] && !kinds.iter().all(|it| it.is_date()) {
                let [ours, theirs] = kinds.map(|it| it.names()[1]);
                return Err(format!(
                    "the column {name:?} has {ours} in one, and {theirs} in the other"
                ));
            }
            values.extend(&next.columns[other].1);
        }
        for (name, labels) in &mut self.labels {
            labels.extend(next.label(name).into_iter().flatten());
        }
        // Each of the next table's columns goes under one that was read as the same, or has its name.
        let mut places: Vec<usize> = Vec::new();
        for (column, name) in next.names.iter().enumerate() {
            let read_as =
                next.places.iter().position(|it| *it == column).map(|it| &next.columns[it].0);
            let same = read_as.and_then(|name| self.columns.iter().position(|it| it.0 == *name));
            let namesake =
                (0..self.names.len()).find(|it| self.names[*it] == *name && !places.contains(it));
            places.push(same.map(|it| self.places[it]).or(namesake).unwrap_or(self.names.len()));
            if places[column] == self.names.len() {
                self.add_cells(name, || vec![""; rows].into());
            }
        }
        for (place, cells) in self.cells.iter_mut().enumerate() {
            match places.iter().position(|it| *it == place) {
                Some(column) => cells.extend(&next.cells[column]),
                None => cells.extend(std::iter::repeat_n("", added)),
            }
        }
        let moved =
            |fault: RowFault| RowFault { column: fault.column.map(|it| places[it]), ..fault };
        self.faults.extend(next.faults.into_iter().map(moved));
        self.summaries
            .extend(next.summaries.into_iter().map(|(line, at, text)| (line, places[at], text)));
        self.lines.extend(next.lines);
        self.blocks.extend(next.blocks);
        self.warnings.extend(next.warnings);
        for note in next.notes {
            self.notes.extend((!self.notes.contains(&note)).then_some(note));
        }
        Ok(())
    }
}
