//! Several tables under one another: what lies between two rows says whether a new one begins.

use csv::StringRecord;

use super::column::NumberColumn;
use super::header::Header;
use super::numbers::Cell;
use super::records::{Delimiter, clean, comment};

/// With fewer rows above it, a gap says nothing of a new table.
const LEAST_ROWS: usize = 3;

/// How the columns of the current block relate to those of the first.
#[derive(Clone, Default, PartialEq)]
pub enum Columns {
    #[default]
    Same,
    /// For each of the first block's columns, its place in this one; and this one's width.
    Moved(Vec<Option<usize>>, usize),
    /// Under this line, which is another table's header or a damaged row.
    Foreign(usize),
}

/// What has come since the last row.
#[derive(Default)]
pub struct Gap {
    pub blanks: usize,
    pub has_comment: bool,
    /// From a header that is repeated.
    pub columns: Option<Columns>,
    /// Lines of text, each with why it is no row.
    pub text: Vec<(usize, StringRecord, String)>,
}

impl Header {
    /// The columns under this line, if it repeats the header.
    pub fn repeated_by(&self, record: &StringRecord) -> Option<Columns> {
        let mut cells: Vec<&str> = record.iter().map(clean).collect();
        let is_comment = comment(cells[0]).map(|rest| cells[0] = clean(rest)).is_some();
        if is_comment && cells[0].is_empty() && self.delimiter == Delimiter::Blanks {
            cells.remove(0);
        }
        let named = |name: &&str| !name.is_empty();
        if self
            .names
            .iter()
            .map(String::as_str)
            .filter(named)
            .eq(cells.iter().copied().filter(named))
            && (self.names[0].is_empty() || !cells[0].is_empty())
        {
            return self.is_written.then_some(Columns::Same);
        }
        let place = |name: &String| cells.iter().position(|cell| cell == name && named(cell));
        let places: Vec<Option<usize>> = self.names.iter().map(place).collect();
        let has_all = self.used.iter().chain(&self.labels).all(|(_, it)| places[*it].is_some());
        (has_all && !is_comment).then_some(Columns::Moved(places, cells.len()))
    }
}

impl Gap {
    pub fn is_empty(&self) -> bool {
        self.blanks == 0 && !self.has_comment && self.columns.is_none() && self.text.is_empty()
    }

    /// The columns of the block that begins after it, if one does. The `current` block has the
    /// `columns` from their row `first` on, and `row` comes next.
    pub fn next_block(
        &self,
        current: &Columns,
        columns: &[NumberColumn],
        first: usize,
        row: &[Cell],
    ) -> Option<Columns> {
        if self.columns.is_some() {
            return self.columns.clone();
        }
        if let Some((line, record, _)) = self.text.last()
            && record.iter().filter(|cell| !clean(cell).is_empty()).count() > 1
            && record.iter().all(|cell| !Cell::parse(clean(cell)).is_number())
        {
            return Some(Columns::Foreign(*line));
        }
        // Text beside a number, and nothing else, is rather a damaged row than a title.
        let has_number = |it: &(usize, StringRecord, String)| {
            it.1.iter().any(|cell| Cell::parse(clean(cell)).is_number())
        };
        if self.blanks == 0 && self.text.iter().any(has_number) {
            return None;
        }
        let starts_again = |(column, cell): (&NumberColumn, &Cell)| {
            let Cell::Number(_, next) = cell else { return false };
            let mut values = column.cells.either()[first..].iter().copied();
            let [Some(from), Some(to)] = [values.clone().next(), values.clone().next_back()] else {
                return false;
            };
            let share = |value: f64| (value - from) / (to - from);
            let mut last = 0.0;
            share(next.either()) < 0.5
                && values.all(|it| std::mem::replace(&mut last, share(it)) <= share(it))
        };
        let has_title = self.has_comment || !self.text.is_empty();
        let is_break =
            self.blanks + usize::from(has_title) > 1 || columns.iter().zip(row).any(starts_again);
        (is_break && columns[0].cells.either().len() - first >= LEAST_ROWS).then(|| current.clone())
    }
}
