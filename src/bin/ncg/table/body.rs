//! The rows under the header.

use anyhow::{Result, bail, ensure};
use csv::StringRecord;

use super::Table;
use super::header::Header;
use super::numbers::{Cell, Decimal, Readings};
use super::records::{Delimiter, clean, comment};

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
    /// For each used column, every row's cell.
    cells: Vec<Vec<Readings>>,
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

pub fn read(text: &str, header: &Header, decimal: Option<Decimal>) -> Result<Table> {
    let mut body = Body {
        header,
        cells: vec![Vec::new(); header.used.len()],
        lines: Vec::new(),
        numeric: Vec::new(),
        skipped: Vec::new(),
        interruption: None,
        summaries: Vec::new(),
    };
    let rest = text.splitn(header.line + 1, '\n').nth(header.line).unwrap_or_default();
    header.delimiter.each_record(rest, header.line + 1, |line, record| body.add(line, record))?;
    body.finish(decimal)
}

fn is_summary(cell: &str) -> bool {
    let mut words = cell.split(|letter: char| !letter.is_alphanumeric()).filter(|word| {
        !["", "grand", "sub", "overall"].iter().any(|filler| filler.eq_ignore_ascii_case(word))
    });
    words
        .next()
        .is_some_and(|word| SUMMARY_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
        && words.next().is_none()
}

fn excerpt(cell: &str) -> String {
    format!("{:?}", cell.chars().take(40).collect::<String>())
}

fn some_lines(lines: &[usize]) -> String {
    let shown: Vec<String> = lines.iter().take(5).map(usize::to_string).collect();
    format!(
        "line{} {}{}",
        if lines.len() == 1 { "" } else { "s" },
        shown.join(", "),
        if lines.len() > shown.len() { ", …" } else { "" }
    )
}

impl Header {
    fn place(&self, line: usize, column: usize) -> String {
        format!(
            "line {line}, column {} ({})",
            column + 1,
            excerpt(self.names.get(column).map_or("", String::as_str))
        )
    }
}

impl Body<'_> {
    fn add(&mut self, line: usize, record: &StringRecord) -> Result<()> {
        let (header, text) = (self.header, |column: usize| record.get(column).map_or("", clean));
        let cells: Vec<Cell> =
            header.used.iter().map(|(_, column)| Cell::parse(text(*column))).collect();
        // Not a spreadsheet's error value, such as #N/A or #DIV/0!.
        if comment(text(0)).is_some()
            && !(text(0) == "#N/A"
                || text(0).starts_with('#')
                    && text(0).ends_with(['!', '?'])
                    && !text(0).contains(' '))
        {
            let could_be_a_row =
                record.len() == header.names.len() && cells.iter().all(|cell| cell.is_number());
            ensure!(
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
                "correct it, or leave the cell empty to drop the row"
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
        if (first_text.is_some() || is_note) && !cells.iter().any(|cell| cell.is_number()) {
            let fault = not_a_number(first_text.unwrap_or(0));
            // A lone column has no other cell to tell a note from a damaged number by.
            ensure!(
                header.used.len() > 1
                    || !text(first_text.unwrap_or(0))
                        .contains(|letter: char| letter.is_ascii_digit())
                    || is_note,
                fault
            );
            if !self.lines.is_empty() || self.skipped.len() >= MOST_UNIT_ROWS {
                self.interruption.get_or_insert(fault);
            }
            self.skipped.push(line);
            return Ok(());
        }
        if let Some(fault) = self.interruption.take() {
            bail!(fault);
        }
        self.check_width(line, record)?;
        if let Some(column) = first_text {
            bail!(not_a_number(column));
        }

        if self.lines.is_empty() {
            self.numeric = (0..header.names.len())
                .map(|column| Cell::parse(text(column)).is_number())
                .collect();
        }
        self.summaries.extend(
            (0..record.len())
                .find(|&column| is_summary(text(column)))
                .map(|column| (line, column, excerpt(text(column)))),
        );
        for (column, cell) in self.cells.iter_mut().zip(cells) {
            column.push(if let Cell::Number(readings) = cell { readings } else { Readings::NONE });
        }
        self.lines.push(line);
        Ok(())
    }

    /// A row of another width may have its cells under the wrong names.
    fn check_width(&self, line: usize, record: &StringRecord) -> Result<()> {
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
        ensure!(
            !has_extra && (found >= width || is_safely_short),
            "line {line}, column {}: the row has {found} cells, but the header on line {} has {width}: {advice}",
            found.min(width) + 1,
            self.header.line
        );
        Ok(())
    }

    /// One column's numbers, NaN where missing. Its decimal mark is the one that its own cells prove,
    /// or else the one that the other columns agree on.
    fn resolve(
        &self,
        index: usize,
        given: Option<Decimal>,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<f64>> {
        let (cells, place) = (&self.cells[index], |row: usize| {
            self.header.place(self.lines[row], self.header.used[index].1)
        });
        let evidence = |cells: &Vec<Readings>| cells.iter().find_map(|cell| cell.evidence());
        let elsewhere = || {
            self.cells
                .iter()
                .filter_map(evidence)
                .map(Some)
                .reduce(|a, b| a.filter(|_| a == b))
                .flatten()
        };
        let ambiguous =
            cells.iter().enumerate().find_map(|(row, cell)| Some((row, cell.ambiguity()?)));
        let has_semicolons = self.header.delimiter == Delimiter::Byte(b';');
        let decimal = match (given.or_else(|| evidence(cells)).or_else(elsewhere), ambiguous) {
            (Some(decimal), _) => decimal,
            (None, None) => Decimal::Point,
            (None, Some((row, plain))) => {
                let [point, comma] =
                    [Decimal::Point, Decimal::Comma].map(|decimal| cells[row].under(decimal));
                let doubt = format!(
                    "{}: this number is {point} with a decimal point and {comma} with a decimal comma",
                    place(row)
                );
                ensure!(
                    plain == Decimal::Point || has_semicolons,
                    "{doubt}: pass --decimal point or --decimal comma"
                );
                if has_semicolons {
                    warnings.push(format!(
                        "{doubt}; it is read as {}, unless --decimal says otherwise",
                        cells[row].under(plain)
                    ));
                }
                plain
            }
        };
        if let Some(row) =
            cells.iter().position(|cell| cell.evidence().is_some_and(|proved| proved != decimal))
        {
            bail!(
                "{}: this number does not go with the decimal {} of the rest",
                place(row),
                format!("{decimal:?}").to_lowercase()
            );
        }
        Ok(cells.iter().map(|cell| cell.under(decimal)).collect())
    }

    fn check_totals(&self, columns: &[Vec<f64>]) -> Result<()> {
        // A label on many rows is a category, not a summary.
        if let Some((line, column, label)) = self
            .summaries
            .first()
            .filter(|_| self.summaries.len() == 1 || 3 * self.summaries.len() < self.lines.len())
        {
            bail!(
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
            bail!(
                "{}: the last row is the sum of those above it: remove it if it is a totals row, or move it up if not",
                self.header.place(self.lines[last], self.header.used[index].1)
            );
        }
        Ok(())
    }

    fn finish(self, decimal: Option<Decimal>) -> Result<Table> {
        let header = self.header;
        if self.lines.is_empty() {
            bail!(self.interruption.unwrap_or_else(|| format!(
                "there are no rows of numbers under the header on line {}",
                header.line
            )));
        }
        let mut warnings = header.warnings.clone();
        let columns = (0..self.cells.len())
            .map(|index| self.resolve(index, decimal, &mut warnings))
            .collect::<Result<Vec<_>>>()?;
        self.check_totals(&columns)?;

        let (kept, dropped): (Vec<usize>, Vec<usize>) = (0..self.lines.len())
            .partition(|&row| columns.iter().all(|column| !column[row].is_nan()));
        let [lines, dropped] = [&kept, &dropped]
            .map(|rows| rows.iter().map(|&row| self.lines[row]).collect::<Vec<_>>());
        ensure!(
            !kept.is_empty(),
            "every row has a missing value in a column that the fit uses ({})",
            some_lines(&dropped)
        );
        if !self.skipped.is_empty() {
            warnings
                .push(format!("passed over text with no numbers ({})", some_lines(&self.skipped)));
        }
        if !dropped.is_empty() {
            warnings.push(format!(
                "dropped {} row{} with a missing value ({})",
                dropped.len(),
                if dropped.len() == 1 { "" } else { "s" },
                some_lines(&dropped)
            ));
        }
        Ok(Table {
            columns: header
                .used
                .iter()
                .zip(columns)
                .map(|((name, _), values)| {
                    (name.clone(), kept.iter().map(|&row| values[row]).collect())
                })
                .collect(),
            lines,
            dropped,
            unused: (0..header.names.len())
                .filter(|column| header.used.iter().all(|(_, used)| used != column))
                .map(|column| header.names[column].clone())
                .filter(|name| !name.is_empty())
                .collect(),
            warnings,
        })
    }
}
