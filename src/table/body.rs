//! The rows under the header.

use csv::StringRecord;

use super::column::{NumberColumn, TableContext};
use super::dates;
use super::header::{Header, excerpt};
use super::numbers::{Cell, CellKind, Interpretations};
use super::parsed::{ParsedTable, Request, some_lines};
use super::records::{Delimiter, clean, comment};
use crate::error::Error;

const SUMMARY_WORDS: [&str; 15] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "mean",
    "average",
    "avg",
    "median",
    "gesamt",
    "summe",
    "mittelwert",
    "somme",
    "moyenne",
    "totale",
    "totaal",
];

/// Rows of text, such as units, that may stand between the header and the numbers.
const MOST_UNIT_ROWS: usize = 3;

/// With fewer rows before it, a complete row may equal their sum by chance, as in 1, 2, 3.
const ROWS_TO_TRUST_A_SUM: usize = 5;

struct Body<'a> {
    header: &'a Header,
    /// In the order of the header's lists.
    columns: Vec<NumberColumn>,
    labels: Vec<StringRecord>,
    /// Of every column, if they are kept.
    kept: Vec<StringRecord>,
    /// The current row's cells in the used columns.
    row: Vec<Cell>,
    lines: Vec<usize>,
    /// Which columns hold a number in the first row.
    numeric: Vec<bool>,
    /// Lines of text that were passed over.
    skipped: Vec<usize>,
    /// The first line of text since the last row. It is a footer, unless more rows follow.
    interruption: Option<String>,
    /// Line, column and text of each label that names a summary.
    summaries: Vec<(usize, usize, String)>,
}

pub fn read(text: &str, header: &Header, request: &Request<'_>) -> Result<ParsedTable, Error> {
    let mut body = Body {
        header,
        columns: header
            .used
            .iter()
            .map(|&(_, index)| NumberColumn { index, cells: Vec::new(), kind: None })
            .collect(),
        labels: vec![StringRecord::new(); header.labels.len()],
        kept: vec![StringRecord::new(); if request.keeps_cells { header.names.len() } else { 0 }],
        row: Vec::new(),
        lines: Vec::new(),
        numeric: Vec::new(),
        skipped: Vec::new(),
        interruption: None,
        summaries: Vec::new(),
    };
    let rest = text.splitn(header.line + 1, '\n').nth(header.line).unwrap_or_default();
    header.delimiter.each_record(rest, header.line + 1, |line, record| body.add(line, record))?;
    body.finish(request)
}

fn is_summary(cell: &str) -> bool {
    if cell.ends_with(|letter: char| letter.is_ascii_digit()) {
        return false;
    }
    let mut words = cell.split(|letter: char| !letter.is_alphanumeric()).filter(|word| {
        !["", "grand", "sub", "overall"].iter().any(|filler| filler.eq_ignore_ascii_case(word))
    });
    words
        .next()
        .is_some_and(|word| SUMMARY_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
        && words.next().is_none()
}

impl Body<'_> {
    fn add(&mut self, line: usize, record: &StringRecord) -> Result<(), Error> {
        let (header, text) = (self.header, |column: usize| record.get(column).map_or("", clean));
        self.row.clear();
        self.row.extend(header.used.iter().map(|(_, column)| Cell::parse(text(*column))));
        let (cells, has_number) = (&self.row, self.row.iter().any(|cell| cell.is_number()));
        // Not a spreadsheet's error value, such as #N/A or #DIV/0!.
        if comment(text(0)).is_some()
            && !(text(0) == "#N/A"
                || text(0).starts_with('#')
                    && text(0).ends_with(['!', '?'])
                    && !text(0).contains(' '))
        {
            let could_be_a_row =
                record.len() == header.names.len() && cells.iter().all(|cell| cell.is_number());
            refuse_unless!(
                !could_be_a_row,
                "{}: {} may begin a comment or a row: remove the mark, or the line",
                self.header.place(line, 0),
                excerpt(text(0))
            );
            return Ok(());
        }

        let first_text = cells
            .iter()
            .position(|cell| matches!(cell, Cell::Text))
            .map(|index| header.used[index].1);
        let not_a_number = |column: usize| {
            let advice = if is_summary(text(column)) {
                "remove the totals row"
            } else {
                dates::advice(text(column))
                    .unwrap_or("correct it, or leave the cell empty to drop the row")
            };
            format!(
                "{}: {} is not a finite number: {advice}",
                header.place(line, column),
                excerpt(text(column))
            )
        };
        let is_note = header.names.len() > 1
            && record.len() == 1
            && matches!(Cell::parse(text(0)), Cell::Text);
        // Such as `Points, 12`, where the rows begin with a number or have another width.
        let is_footer = !self.lines.is_empty()
            && (self.numeric[0] || record.len() != header.names.len() && first_text.is_some())
            && text(0)
                .starts_with(|letter: char| letter.is_alphabetic() || "[<*=".contains(letter))
            && matches!(Cell::parse(text(0)), Cell::Text)
            && (first_text.is_some() || record.len() != header.names.len())
            && text(0).parse::<f64>().is_err()
            && !is_summary(text(0));
        if (first_text.is_some() || is_note) && !has_number || is_footer {
            let fault = not_a_number(first_text.unwrap_or(0));
            // A lone column has no other cell to tell a note from a damaged number by.
            refuse_unless!(
                header.used.len() > 1
                    || !text(first_text.unwrap_or(0))
                        .contains(|letter: char| letter.is_ascii_digit())
                    || is_note
                    || is_footer && record.len() > 1,
                fault
            );
            // What only looks like a date or a time is no footer either.
            refuse_unless!(
                first_text.is_none_or(|column| self.lines.is_empty()
                    || is_footer
                    || is_note
                    || dates::advice(text(column)).is_none()),
                fault
            );
            if !self.lines.is_empty() || self.skipped.len() >= MOST_UNIT_ROWS {
                self.interruption.get_or_insert(fault);
            }
            self.skipped.push(line);
            return Ok(());
        }
        match self.interruption.clone() {
            Some(fault) if has_number => refuse!(fault),
            Some(_) => return Ok(()),
            None => {}
        }
        self.check_width(line, record)?;
        if let Some(column) = first_text {
            refuse!(not_a_number(column));
        }

        if self.lines.is_empty() {
            self.numeric = (0..header.names.len())
                .map(|column| Cell::parse(text(column)).is_number())
                .collect();
        }
        // Without a header, the other columns may hold settings, under any name.
        let summary =
            (0..record.len()).find(|&column| header.is_written && is_summary(text(column)));
        self.summaries.extend(summary.map(|column| (line, column, excerpt(text(column)))));
        for (column, cell) in self.columns.iter_mut().zip(&self.row) {
            let index = column.index;
            match *cell {
                Cell::Number(kind, interpretations) => {
                    column.push(kind, interpretations, || header.place(line, index))?
                }
                _ => column.cells.push(Interpretations::NONE),
            }
        }
        for (labels, (_, column)) in self.labels.iter_mut().zip(&header.labels) {
            // `none` and `control` are names of groups like any other.
            let is_missing = ["NA", "N/A", "#N/A", "NaN", "<NA>"].contains(&text(*column));
            labels.push_field(if is_missing { "" } else { text(*column) });
        }
        self.kept.iter_mut().enumerate().for_each(|(column, cells)| cells.push_field(text(column)));
        self.lines.push(line);
        Ok(())
    }

    /// A row of another width may have its cells under the wrong names.
    fn check_width(&self, line: usize, record: &StringRecord) -> Result<(), Error> {
        let (width, found) = (self.header.names.len(), record.len());
        let has_extra = record.iter().skip(width).any(|cell| !clean(cell).is_empty());
        // Programs do leave off empty cells at the end, which is safe if a used one is among them,
        // since the row is then dropped, or if they hold no numbers.
        let is_safely_short = self.header.delimiter != Delimiter::Blanks
            && (self.header.used.iter().any(|(_, column)| *column >= found)
                || !self.numeric.iter().skip(found).any(|numeric| *numeric));
        let advice = match self.header.delimiter {
            Delimiter::Byte(b',') if has_extra => {
                "with decimal commas, separate the columns by semicolons; quote text that has a comma"
            }
            Delimiter::Blanks => "write NA for a missing value, and quote text that has spaces",
            Delimiter::Byte(_) => "give every row a cell for each column",
        };
        refuse_unless!(
            !has_extra && (found >= width || is_safely_short),
            "line {line}, column {}: the row has {found} cells, but the {} has {width}: {advice}",
            found.min(width) + 1,
            if self.header.is_written {
                format!("header on line {}", self.header.line)
            } else {
                "first".into()
            }
        );
        Ok(())
    }

    fn check_totals(&self, columns: &[Vec<f64>]) -> Result<(), Error> {
        // A label on many rows is a category, not a summary.
        if let Some((line, column, label)) = self
            .summaries
            .first()
            .filter(|_| self.summaries.len() == 1 || 3 * self.summaries.len() < self.lines.len())
        {
            refuse!(
                "{}: {label} marks a totals row, which is no measurement: remove the row, or the label if it is one",
                self.header.place(*line, *column)
            );
        }
        let last = self.lines.len() - 1;
        let present: Vec<usize> =
            (0..columns.len()).filter(|&index| !columns[index][last].is_nan()).collect();
        let is_sum = |&index: &usize| {
            let (total, earlier) = (
                columns[index][last],
                columns[index][..last].iter().filter(|value| !value.is_nan()),
            );
            total != 0.0 && (earlier.sum::<f64>() - total).abs() <= 1e-6 * total.abs()
        };
        if let Some(&index) =
            present.first().filter(|_| last >= ROWS_TO_TRUST_A_SUM && present.iter().all(is_sum))
        {
            refuse!(
                "{}: the last row is the sum of those above it: remove it if it is a totals row, or move it up if not",
                self.header.place(self.lines[last], self.header.used[index].1)
            );
        }
        Ok(())
    }

    fn finish(mut self, request: &Request<'_>) -> Result<ParsedTable, Error> {
        let header = self.header;
        if self.lines.is_empty() {
            refuse!(self.interruption.unwrap_or_else(|| format!(
                "there are no rows of numbers under the header on line {}",
                header.line
            )));
        }
        let (mut warnings, mut notes) = (header.warnings.clone(), header.notes.clone());
        let common = self
            .columns
            .iter()
            .filter_map(NumberColumn::evidence)
            .map(Some)
            .reduce(|a, b| a.filter(|_| a == b));
        let around = TableContext {
            header,
            lines: &self.lines,
            given: request.decimal,
            setting_names: request.setting_names,
            common: common.flatten(),
        };
        let mut plain_names = vec![None; header.names.len()];
        for ((name, index), column) in header.used.iter().zip(&self.columns) {
            plain_names[*index] =
                column.kind.is_none_or(|kind| kind == CellKind::Plain).then(|| name.clone());
        }
        let columns = std::mem::take(&mut self.columns).into_iter();
        let columns = columns
            .map(|it| it.resolve(&around, &mut warnings, &mut notes))
            .collect::<Result<Vec<_>, _>>()?;
        self.check_totals(&columns)?;
        if !self.skipped.is_empty() {
            warnings
                .push(format!("passed over text that is no row ({})", some_lines(&self.skipped)));
        }
        let is_unused = |column: &usize| {
            header.used.iter().chain(&header.labels).all(|(_, used)| used != column)
        };
        let unused =
            (0..header.names.len()).filter(is_unused).map(|column| header.names[column].clone());
        Ok(ParsedTable {
            columns: header.used.iter().map(|(name, _)| name.clone()).zip(columns).collect(),
            labels: header.labels.iter().map(|(name, _)| name.clone()).zip(self.labels).collect(),
            lines: self.lines,
            names: header.names.clone(),
            cells: self.kept,
            plain_names,
            unused: unused.filter(|name| !name.is_empty()).collect(),
            warnings,
            notes,
            header_line: header.is_written.then_some(header.line),
        })
    }
}
