//! The estimates as CSV, in full precision.

use std::path::Path;

use super::curves::{CurveLine, FitsTable};
use super::display::Quantity;
use crate::error::Error;
use crate::fit::{Fit, Fits};
use crate::stored::write_whole;
use crate::table::numbers::Cell;

const NUMBERS: [&str; 6] =
    ["value", "std_error", "lower", "upper", "profile_lower", "profile_upper"];

/// A spreadsheet takes text that begins like a formula for one, unless an apostrophe comes first.
pub(crate) fn as_text(cell: &str) -> String {
    let is_formula =
        cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']);
    if is_formula && matches!(Cell::parse(cell), Cell::Text) {
        format!("'{cell}")
    } else {
        cell.to_owned()
    }
}

/// How many of the [`NUMBERS`] a table of these has.
fn count<'a>(mut quantities: impl Iterator<Item = Quantity<'a>>) -> usize {
    NUMBERS.len() - if quantities.any(|it| it.profile_interval.is_some()) { 0 } else { 2 }
}

fn number(value: Option<f64>) -> String {
    value.filter(|it| it.is_finite()).map_or(String::new(), |it| format!("{it:?}"))
}

fn numbers(quantity: &Quantity<'_>) -> [String; NUMBERS.len()] {
    let [lower, upper] = quantity.interval.map_or([None; 2], |ends| ends.map(Some));
    let [from, to] = quantity.profile_interval.unwrap_or_default();
    [Some(quantity.value), quantity.std_error, lower, upper, from, to].map(number)
}

fn write(path: &Path, rows: impl Iterator<Item = Vec<String>>) -> Result<(), Error> {
    let write = || {
        let mut writer = csv::Writer::from_writer(Vec::new());
        for row in rows {
            writer.write_record(row)?;
        }
        write_whole(path, &writer.into_inner().map_err(csv::IntoInnerError::into_error)?)
    };
    write().map_err(|fault| Error::Output(format!("cannot write the table to {path:?}: {fault}")))
}

impl Fit {
    /// Writes a CSV file with a row for each estimate and each derived value.
    ///
    /// # Errors
    /// If the file cannot be written. An earlier file is then left as it was.
    pub fn write_table(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let count = count(self.quantities());
        let header =
            [&["name"], &NUMBERS[..count], &["status"]].concat().into_iter().map(String::from);
        let row = |it: Quantity<'_>| {
            let status = if self.converged {
                it.status_text().into()
            } else {
                format!("{}, not converged", it.status_text())
            };
            [&[as_text(it.name)], &numbers(&it)[..count], &[status]].concat()
        };
        write(path.as_ref(), [header.collect()].into_iter().chain(self.quantities().map(row)))
    }
}

impl Fits {
    /// Writes a CSV file with a row for each curve.
    ///
    /// # Errors
    /// As for [`Fit::write_table`].
    pub fn write_table(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        self.table().write(path.as_ref())
    }
}

impl FitsTable<'_> {
    pub fn write(&self, path: &Path) -> Result<(), Error> {
        let (names, count) = (self.names(), count(self.0.iter().flat_map(CurveLine::quantities)));
        let mut header = vec!["curve".to_owned()];
        for name in &names {
            header.push(as_text(name));
            header.extend(NUMBERS[1..count].iter().map(|kind| as_text(&format!("{name}_{kind}"))));
        }
        header.extend(["rss", "rows", "converged", "messages"].map(String::from));
        let row = |curve: &CurveLine<'_>| {
            let (mut cells, fit) = (vec![as_text(curve.label)], curve.fit.ok());
            for name in &names {
                let own = curve.quantities().find(|it| it.name == *name);
                cells.extend_from_slice(&own.as_ref().map(numbers).unwrap_or_default()[..count]);
            }
            let messages: Vec<String> = curve.messages().into_iter().map(|it| it.1).collect();
            cells.extend([
                number(fit.map(|it| it.rss)),
                fit.map_or(String::new(), |it| it.rows_used.to_string()),
                fit.is_some_and(Fit::converged).to_string(),
                as_text(&messages.join("; ")),
            ]);
            cells
        };
        write(path, [header].into_iter().chain(self.0.iter().map(row)))
    }
}
