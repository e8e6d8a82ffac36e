//! The columns that were asked for, as they are read from a file.

use std::path::Path;

use csv::StringRecord;

use super::numbers::Decimal;
use super::{body, header, text};
use crate::error::Error;
use crate::model::Data;
use crate::setting::SettingNames;

/// The names to look for in the header. `$3` is the third column.
#[derive(Default)]
pub struct Request<'a> {
    /// These mark the header row.
    pub required: Vec<&'a str>,
    /// These are columns of numbers if the header has them.
    pub optional: Vec<&'a str>,
    /// And these of text.
    pub labels: Vec<&'a str>,
    /// These are meant as parameters, so only an exact match makes one a column.
    pub declared: Vec<&'a str>,
    pub decimal: Option<Decimal>,
    /// Whether to keep every cell as it is written.
    pub keeps_cells: bool,
    pub setting_names: SettingNames,
}

/// The columns asked for. A missing number is NaN, and a missing label empty.
pub struct ParsedTable {
    pub columns: Vec<(String, Vec<f64>)>,
    pub labels: Vec<(String, StringRecord)>,
    /// The line of the file that each row came from.
    pub lines: Vec<usize>,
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
        let numbers = std::mem::take(&mut self.columns).into_iter();
        let data =
            numbers.fold(Data::new(), |data, (name, values)| data.with_numbers(&name, values));
        self.labels.iter().fold(data, |data, (name, labels)| data.with_labels(name, labels))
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
        self.lines = rows.iter().map(|row| self.lines[*row]).collect();
    }
}

pub fn read(path: &Path, request: &Request<'_>) -> Result<ParsedTable, Error> {
    let text = text::read(path)?;
    body::read(&text, &header::find(&text, request)?, request)
}

pub fn some_lines(lines: &[usize]) -> String {
    let shown: Vec<String> = lines.iter().take(5).map(usize::to_string).collect();
    format!(
        "line{} {}{}",
        if lines.len() == 1 { "" } else { "s" },
        shown.join(", "),
        if lines.len() > shown.len() { ", …" } else { "" }
    )
}
