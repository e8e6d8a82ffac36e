//! The columns that were asked for, as they are read from a file.

use std::path::Path;

use csv::StringRecord;

use super::numbers::Decimal;
use super::records::Delimiter;
use super::{body, header, text};
use crate::error::Error;
use crate::model::Data;
use crate::setting::{Setting, SettingNames};

/// The column that numbers the tables of a file, unless the file has one of that name.
pub const BLOCK: &str = "block";

/// The names to look for in the header. `$3` is the third column.
#[derive(Clone, Default)]
pub struct Request<'a> {
    /// These mark the header row.
    pub required: Vec<&'a str>,
    /// These are columns of numbers if the header has them.
    pub optional: Vec<&'a str>,
    /// And these of text.
    pub labels: Vec<&'a str>,
    /// These are meant as parameters, so only an exact match makes one a column.
    pub declared: Vec<&'a str>,
    /// The first and the last of some ranges of columns of numbers. They must be required too.
    pub ranges: Vec<[&'a str; 2]>,
    pub decimal: Option<Decimal>,
    pub delimiter: Option<Delimiter>,
    /// 0 for none.
    pub header_line: Option<usize>,
    pub sheet: Option<&'a str>,
    /// Whether a row that cannot be read is kept with its [`RowFault`], since it may not be needed.
    pub defers_faults: bool,
    /// Whether to keep every cell as it is written.
    pub keeps_cells: bool,
    pub setting_names: SettingNames,
}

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
    /// The line of the file that each row came from.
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
        self.blocks = rows.iter().map(|row| self.blocks[*row]).collect();
        self.lines = rows.iter().map(|row| self.lines[*row]).collect();
        self.faults.retain(|fault| self.lines.binary_search(&fault.line).is_ok());
    }

    pub fn refuse_faults(&self) -> Result<(), Error> {
        self.faults.first().map_or(Ok(()), |fault| Err(input_error!(&fault.message)))
    }
}

pub fn read(path: &Path, request: &Request<'_>) -> Result<ParsedTable, Error> {
    let bytes = text::bytes(path)?;
    #[cfg(feature = "workbook")]
    if bytes.starts_with(b"PK\x03\x04") {
        return read_workbook(path, &bytes, request);
    }
    refuse_unless!(
        request.sheet.is_none(),
        "{} is for .xlsx workbooks{}, and {path:?} is read as text",
        request.setting_names.of(Setting::Sheet),
        if cfg!(feature = "workbook") { "" } else { ", with the feature `workbook`" }
    );
    let text = text::decode(bytes).map_err(|fault| text::unreadable(path, fault))?;
    body::read(&text, &header::find(&text, request)?, request)
}

/// The sheet that was asked for, or else the first that has the columns.
#[cfg(feature = "workbook")]
fn read_workbook(path: &Path, bytes: &[u8], request: &Request<'_>) -> Result<ParsedTable, Error> {
    let unreadable = |fault: Error| text::unreadable(path, fault);
    let mut workbook = super::workbook::Workbook::open(bytes).map_err(unreadable)?;
    let sheets = workbook.sheets(request.sheet).map_err(unreadable)?;
    let request = Request { delimiter: Some(Delimiter::Byte(b',')), ..request.clone() };
    let mut found = Vec::new();
    let mut refusal = None;
    for sheet in &sheets {
        let text = workbook.text(sheet).map_err(unreadable)?;
        match header::find(&text, &request) {
            // Numbers with no header are the last resort, since any sheet may have some.
            Ok(header) => found.push((sheet, header, text)),
            Err(_) if text.is_empty() => {}
            Err(fault) => {
                _ = refusal.get_or_insert(input_error!("in the sheet {sheet:?}: {fault}"))
            }
        }
        found.sort_by_key(|(_, header, _)| !header.is_written);
        found.iter_mut().skip(1).for_each(|(_, _, text)| *text = String::new());
    }
    let Some(((sheet, header, text), others)) = found.split_first() else {
        return Err(refusal.unwrap_or_else(|| unreadable(input_error!("it is empty"))));
    };
    let mut table = body::read(text, header, &request)
        .map_err(|fault| input_error!("in the sheet {sheet:?}: {fault}"))?;
    let others: Vec<String> = others
        .iter()
        .filter(|it| it.1.is_written == header.is_written)
        .map(|it| it.0.clone())
        .collect();
    if !others.is_empty() {
        table.warnings.push(format!(
            "only the sheet {sheet:?} was read, though {} would do too: choose with {}",
            header::listed(&others),
            request.setting_names.of(Setting::Sheet)
        ));
    } else if sheets.len() > 1 {
        table.notes.push(format!("the table is that of the sheet {sheet:?}"));
    }
    Ok(table)
}

/// A cell, as messages name it.
pub fn place(names: &[String], line: usize, column: usize) -> String {
    let name = names.get(column).map_or("", String::as_str);
    format!("line {line}, column {} ({})", column + 1, header::excerpt(name))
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
