//! The columns that were asked for, as they are read from a file.

use csv::StringRecord;

use super::header;
use crate::error::Error;
use crate::model::Data;
use crate::model::data::{Fate, Heading, SourceRow, Unfiltered};
use crate::model::dates::CellKind;

/// Why a row, or a cell of it, could not be read. Those cells count as missing.
pub struct RowFault {
    pub line: usize,
    /// The cell's place in the file.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub column: Option<usize>,
    pub message: String,
}

/// The columns asked for. A missing number is NaN, and a missing label empty.
pub struct ParsedTable {
    pub columns: Vec<(String, Vec<f64>)>,
    pub labels: Vec<(String, StringRecord)>,
    /// For each of the `columns`: what its cells were, and its name with its unit as the file has them.
    pub(super) kinds: Vec<CellKind>,
    pub(super) titles: Vec<String>,
    /// The [`Line`](crate::model::data::Line) of the file that each row came from.
    pub lines: Vec<usize>,
    /// The table of the file that each row is in, counted from 1.
    pub blocks: Vec<u32>,
    /// By their lines.
    pub faults: Vec<RowFault>,
    /// The place in the file of each of the `columns`.
    pub places: Vec<usize>,
    /// The names of the columns in the ranges.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub spanned: Vec<String>,
    /// Line, column and text of each label that names a summary.
    pub(super) summaries: Vec<(usize, usize, String)>,
    /// Of all columns: their names, their cells if kept, and what those of plain numbers were asked for as.
    pub names: Vec<String>,
    pub cells: Vec<StringRecord>,
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub plain_names: Vec<Option<String>>,
    /// The names that were not asked for.
    pub unused: Vec<String>,
    pub warnings: Vec<String>,
    /// What was assumed.
    pub notes: Vec<String>,
    pub(super) header_line: Option<usize>,
    /// All rows, if a filter has removed some that equations may need.
    pub(super) unfiltered: Option<Unfiltered>,
}

impl ParsedTable {
    pub fn column(&self, name: &str) -> Option<&[f64]> {
        self.columns.iter().find(|(known, _)| known == name).map(|(_, values)| &values[..])
    }

    pub fn label(&self, name: &str) -> Option<&StringRecord> {
        self.labels.iter().find(|(known, _)| known == name).map(|(_, labels)| labels)
    }

    /// Moves its numbers into a data set, and copies its labels.
    pub fn take_data(&mut self) -> Data {
        let heading = |(((name, _), title), kind): ((&(String, _), &String), &CellKind)| Heading {
            name: name.clone(),
            title: title.clone(),
            is_date: kind.is_date(),
        };
        let headings =
            self.columns.iter().zip(&self.titles).zip(&self.kinds).map(heading).collect();
        let numbers = std::mem::take(&mut self.columns).into_iter();
        let data =
            numbers.fold(Data::new(), |data, (name, values)| data.with_numbers(&name, values));
        let data =
            self.labels.iter().fold(data, |data, (name, labels)| data.with_labels(name, labels));
        data.with_unfiltered(self.unfiltered.take()).with_headings(headings)
    }

    /// Keeps a copy of all rows, each with its `fate`, for after they are filtered.
    pub fn remember(&mut self, fate: impl Fn(usize) -> Fate) {
        let name = |fault: &RowFault| {
            Some(
                self.columns[self.places.iter().position(|it| Some(*it) == fault.column)?]
                    .0
                    .clone(),
            )
        };
        let row = |(row, &line): (usize, &usize)| {
            let own = self.faults[self.faults.partition_point(|it| it.line < line)..]
                .iter()
                .take_while(|it| it.line == line);
            SourceRow {
                line,
                fate: fate(row),
                faults: own.filter_map(|it| Some((name(it)?, it.message.clone()))).collect(),
            }
        };
        let (rows, columns) =
            (self.lines.iter().enumerate().map(row).collect(), self.columns.clone());
        self.unfiltered = Some(Unfiltered { data: self.take_data(), rows });
        self.columns = columns;
    }

    pub fn lacks(&self, name: &str) -> Error {
        header::no_such_column(name, self.header_line, &self.names)
    }

    pub fn retain(&mut self, is_kept: impl Fn(usize) -> bool) {
        let rows: Vec<usize> = (0..self.lines.len()).filter(|row| is_kept(*row)).collect();
        for (_, values) in &mut self.columns {
            *values = rows.iter().map(|row| values[*row]).collect();
        }
        for cells in self.labels.iter_mut().map(|(_, labels)| labels).chain(&mut self.cells) {
            *cells = rows.iter().map(|row| &cells[*row]).collect();
        }
        self.blocks = rows.iter().map(|row| self.blocks[*row]).collect();
        self.lines = rows.iter().map(|row| self.lines[*row]).collect();
        self.faults.retain(|fault| self.lines.binary_search(&fault.line).is_ok());
    }

    pub fn refuse_faults(&self) -> Result<(), Error> {
        self.faults.first().map_or(Ok(()), |fault| Err(input_error!(&fault.message)))
    }
}
