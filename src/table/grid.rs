//! A table as cells with places: a sheet of a workbook, or text that has to be rearranged. Only the cells in use
//! take memory.

use csv::StringRecord;

use super::numbers::Cell;
use super::records::{Delimiter, clean};
use crate::error::Error;
use crate::model::dates::{CellKind, Interpretations};

/// A longer run of empty columns is shortened to this, so that a stray cell far away costs nothing.
const MOST_EMPTY_COLUMNS: u32 = 256;

const MOST_HEAD_BYTES: usize = 4 << 20;

/// Its row and its column, counted from 0.
pub type Place = (u32, u32);

#[derive(Clone)]
pub struct GridCell {
    pub place: Place,
    /// As a label, a name or a message shows it.
    pub text: String,
    pub content: Content,
}

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "workbook"), allow(dead_code))]
pub enum Content {
    /// It is read as a cell of a text file is.
    Text,
    Number(CellKind, f64),
    /// A formula that has no value, with its place in the sheet.
    Uncalculated(Place),
}

impl Content {
    /// None for text.
    pub fn as_cell(self) -> Option<Cell> {
        let Self::Number(kind, value) = self else { return None };
        // A fraction has a decimal point, whatever the text in other cells has.
        let is_fraction =
            matches!(kind, CellKind::Plain | CellKind::Percent) && value.fract() != 0.0;
        Some(Cell::Number(
            kind,
            Interpretations([value, if is_fraction { f64::NAN } else { value }]),
        ))
    }
}

/// Its cells are in the order of their places.
#[derive(Clone, Default)]
pub struct Grid {
    cells: Vec<GridCell>,
    /// Rows that the sheet does not show.
    pub hidden: Vec<u32>,
}

impl Grid {
    pub fn new(mut cells: Vec<GridCell>) -> Self {
        cells.sort_by_key(|cell| cell.place);
        cells.dedup_by_key(|cell| cell.place);
        let mut columns: Vec<u32> = cells.iter().map(|cell| cell.place.1).collect();
        columns.sort_unstable();
        columns.dedup();
        let (mut last, mut moved) = ([0, 0], Vec::new());
        for &column in &columns {
            last = [column, last[1] + (column - last[0]).min(MOST_EMPTY_COLUMNS)];
            moved.push(last[1]);
        }
        for cell in &mut cells {
            cell.place.1 = moved[columns.partition_point(|it| *it < cell.place.1)];
        }
        Self { cells, hidden: Vec::new() }
    }

    pub fn of_text(text: &str, delimiter: Delimiter) -> Result<Self, Error> {
        let mut cells = Vec::new();
        delimiter.each_record(text, 0, |line, _, record| {
            let filled = record.iter().map(clean).zip(0..).filter(|(text, _)| !text.is_empty());
            cells.extend(filled.map(|(text, column)| GridCell {
                place: (line as u32, column),
                text: text.to_owned(),
                content: Content::Text,
            }));
            Ok(true)
        })?;
        Ok(Self::new(cells))
    }

    #[cfg(feature = "workbook")]
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    pub fn rows(&self) -> impl Iterator<Item = &[GridCell]> {
        self.cells.chunk_by(|a, b| a.place.0 == b.place.0)
    }

    /// With the cells that `is_kept`, each where it was.
    pub fn filtered(&self, is_kept: impl Fn(Place) -> bool) -> Self {
        let cells = self.cells.iter().filter(|cell| is_kept(cell.place)).cloned().collect();
        Self { cells, hidden: self.hidden.clone() }
    }

    pub fn transposed(mut self) -> Self {
        self.cells.iter_mut().for_each(|cell| cell.place = (cell.place.1, cell.place.0));
        Self::new(self.cells)
    }

    /// So many of its rows as lines with commas, in which the header is looked for.
    pub fn head(&self, rows: usize) -> String {
        let (mut text, mut line) = (String::new(), 0);
        let width = self.rows().take(rows).flatten().map(|cell| cell.place.1).max().unwrap_or(0);
        for row in self.rows().take(rows) {
            let gap = (row[0].place.0 - line) as usize;
            if text.len() + gap > MOST_HEAD_BYTES {
                break;
            }
            text.extend(std::iter::repeat_n('\n', gap));
            let mut column = 0;
            for cell in row {
                text.extend((column..cell.place.1).map(|_| ','));
                match cell.text.replace(char::is_control, " ") {
                    own if own.contains([',', '"']) => {
                        text += &format!("\"{}\"", own.replace('"', "\"\""))
                    }
                    own => text += &own,
                }
                column = cell.place.1;
            }
            text.extend((column..width).map(|_| ','));
            line = row[0].place.0;
        }
        text
    }
}

/// Fills a `record` of this `width`, and the `contents` of its cells, from a `row`.
pub fn spread(
    row: &[GridCell],
    width: usize,
    record: &mut StringRecord,
    contents: &mut Vec<Content>,
) {
    let mut cells = row.iter().peekable();
    record.clear();
    contents.clear();
    for column in 0..width {
        let cell = cells.next_if(|cell| cell.place.1 as usize == column);
        record.push_field(cell.map_or("", |cell| &cell.text));
        contents.push(cell.map_or(Content::Text, |cell| cell.content));
    }
}

/// As a spreadsheet calls it, such as `B7`.
pub fn address((row, column): Place) -> String {
    let digits = std::iter::successors(Some(column), |rest| (rest / 26).checked_sub(1));
    let letters: Vec<char> = digits.map(|rest| char::from(b'A' + (rest % 26) as u8)).collect();
    letters.into_iter().rev().collect::<String>() + &(u64::from(row) + 1).to_string()
}
