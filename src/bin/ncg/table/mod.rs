//! Tables as people save them. What can be read in two ways is refused, with its line and column.

mod body;
mod header;
mod numbers;
mod records;
mod text;

use std::path::Path;

use anyhow::Result;

pub use header::{likeliest, listed};
pub use numbers::Decimal;

/// The names to look for in the header.
pub struct Request<'a> {
    /// These mark the header row.
    pub required: Vec<&'a str>,
    pub sigma: Option<&'a str>,
    /// These are columns if the header has them.
    pub optional: Vec<&'a str>,
    /// These are meant as parameters, so only an exact match makes one a column.
    pub declared: Vec<&'a str>,
    pub decimal: Option<Decimal>,
}

/// The complete rows of the columns asked for.
pub struct Table {
    columns: Vec<(String, Vec<f64>)>,
    /// The line of the file that each row came from.
    pub lines: Vec<usize>,
    /// The lines of rows with a missing value.
    pub dropped: Vec<usize>,
    /// The header's other names.
    pub unused: Vec<String>,
    pub warnings: Vec<String>,
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&[f64]> {
        self.columns.iter().find(|(known, _)| known == name).map(|(_, values)| &values[..])
    }
}

pub fn read(path: &Path, request: &Request<'_>) -> Result<Table> {
    let text = text::read(path)?;
    body::read(&text, &header::find(&text, request)?, request.decimal)
}
