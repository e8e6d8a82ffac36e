//! The rows under the header.

use csv::StringRecord;

use super::blocks::{Columns, Gap};
use super::column::{NumberColumn, TableContext};
use super::grid::{Content, Grid, address, spread};
use super::header::{Header, excerpt, some_lines, without_unit};
use super::numbers::Cell;
use super::parsed::{ParsedTable, RowFault};
use super::plain::{self, PlainRows};
use super::positions::is_section_title;
use super::records::{Delimiter, clean, comment, label};
use super::request::Request;
use super::totals::is_summary;
use crate::error::Error;
use crate::model::dates::{self, CellKind, Interpretations};

/// Rows of text, such as units, that may stand between the header and the numbers.
const MOST_UNIT_ROWS: usize = 3;

/// Of the faults that are kept for later, and of the lines of text in one gap.
const MOST_FAULTS: usize = 1 << 20;
const MOST_TEXT_LINES: usize = 1000;

/// After a line that is no plain row, so many are read one by one. That doubles while few plain rows follow.
const PATIENCE: usize = 64;

struct Body<'a> {
    header: &'a Header,
    /// In the order of the header's lists.
    columns: Vec<NumberColumn>,
    labels: Vec<StringRecord>,
    /// Of every column, if they are kept.
    kept: Vec<StringRecord>,
    /// Those of the current row, if it is a workbook's.
    contents: Vec<Content>,
    /// The current row's cells in the used columns.
    row: Vec<Cell>,
    lines: Vec<usize>,
    blocks: Vec<u32>,
    /// The current block's first row, and its columns.
    block: (usize, Columns),
    /// Which columns hold a number in the first row.
    numeric: Vec<bool>,
    /// Lines of text that were passed over, and rows that begin like comments.
    skipped: Vec<usize>,
    marked: Vec<usize>,
    /// Lines with cells that have no name.
    noted: Vec<usize>,
    /// The first line of text under the header.
    units: StringRecord,
    /// Whether a later section of the file has begun.
    has_ended: bool,
    gap: Gap,
    /// Whether the last row had a blank line above it, as all have in a file that is double-spaced.
    was_spaced: bool,
    faults: Vec<RowFault>,
    most_faults: usize,
    summaries: Vec<(usize, usize, String)>,
}

pub fn read(text: &str, header: &Header, request: &Request<'_>) -> Result<ParsedTable, Error> {
    let mut rest = text.splitn(header.line + 1, '\n').nth(header.line).unwrap_or_default();
    // Vectors that grew would leave their old memory behind. A row takes a byte for each column.
    let lines = rest
        .as_bytes()
        .chunks(255)
        .map(|it| it.iter().map(|it| u8::from(*it == b'\n')).sum::<u8>());
    let rows =
        lines.map(usize::from).sum::<usize>().min(rest.len() / header.names.len().max(1)) + 1;
    let mut body = Body::new(header, request, rows);
    let (mut line, mut patience) = (header.line + 1, PATIENCE);
    while !rest.is_empty() {
        let enough = body.lines.len() + patience;
        (rest, line) = header.delimiter.each_record(rest, line, |line, blanks, record| {
            body.gap.blanks += blanks;
            body.add_in_place(line, record)?;
            Ok(body.lines.len() < enough || !body.takes_plain_rows())
        })?;
        let first = line;
        let bytes =
            plain::read(rest, header, request.keeps_cells, |rows| body.extend(rows, &mut line));
        rest = &rest[bytes..];
        patience = if line - first < patience { 2 * patience } else { PATIENCE };
    }
    body.finish(request)
}

/// The same for the cells of a `grid`.
pub fn read_grid(
    grid: &Grid,
    header: &Header,
    request: &Request<'_>,
) -> Result<ParsedTable, Error> {
    let rows = || grid.rows().filter(|row| row[0].place.0 as usize >= header.line);
    let (mut body, mut record) = (Body::new(header, request, rows().count()), StringRecord::new());
    let (width, mut last) = (header.names.len(), header.line);
    for row in rows() {
        let line = row[0].place.0 as usize + 1;
        // A note beside the table is no row of it, but a header that comes again may be wider.
        let ends = row[row.len() - 1].place.1 as usize + 1;
        let is_text = row
            .iter()
            .all(|it| it.content.as_cell().is_none() && !Cell::parse(&it.text).is_number());
        let own_width = match (body.gap.columns.as_ref().unwrap_or(&body.block.1), is_text) {
            (_, true) => ends.max(width),
            (Columns::Moved(_, moved), _) => *moved,
            _ => width,
        };
        body.noted.extend((ends > own_width).then_some(line));
        if row[0].place.1 as usize >= own_width.min(if is_text { width } else { usize::MAX }) {
            continue;
        }
        body.gap.blanks += line - std::mem::replace(&mut last, line) - 1;
        spread(row, own_width, &mut record, &mut body.contents);
        body.add_in_place(line, &record)?;
    }
    let mut table = body.finish(request)?;
    let hidden: Vec<usize> = (grid.hidden.iter().map(|row| *row as usize + 1))
        .filter(|line| table.lines.binary_search(line).is_ok())
        .collect();
    table.notes.extend((!hidden.is_empty()).then(|| {
        format!(
            "rows that are hidden in the sheet are read like the others ({})",
            some_lines(&hidden)
        )
    }));
    Ok(table)
}

impl<'a> Body<'a> {
    /// With room for so many `rows`.
    fn new(header: &'a Header, request: &Request<'_>, rows: usize) -> Self {
        Self {
            header,
            columns: header.used.iter().map(|&(_, index)| NumberColumn::new(index, rows)).collect(),
            labels: vec![StringRecord::new(); header.labels.len()],
            kept: vec![
                StringRecord::new();
                if request.keeps_cells { header.names.len() } else { 0 }
            ],
            contents: Vec::new(),
            row: Vec::new(),
            lines: Vec::with_capacity(rows),
            blocks: Vec::with_capacity(rows),
            block: (0, Columns::Same),
            numeric: Vec::new(),
            skipped: Vec::new(),
            marked: Vec::new(),
            noted: Vec::new(),
            units: StringRecord::new(),
            has_ended: false,
            gap: Gap::default(),
            was_spaced: false,
            faults: Vec::new(),
            most_faults: if request.defers_faults { MOST_FAULTS } else { 1 },
            summaries: Vec::new(),
        }
    }

    /// Whether a plain row would only be appended, with no further thought.
    fn takes_plain_rows(&self) -> bool {
        self.gap.is_empty()
            && !self.was_spaced
            && !self.has_ended
            && self.block.1 == Columns::Same
            && self.columns.iter().all(|it| it.kind.is_none_or(|kind| kind == CellKind::Plain))
    }

    /// The `rows` begin on this `line`, which is moved past them.
    fn extend(&mut self, rows: PlainRows, line: &mut usize) {
        self.columns
            .iter_mut()
            .zip(rows.columns)
            .for_each(|(column, cells)| column.extend_plain(cells));
        let texts =
            self.labels.iter_mut().zip(&rows.labels).chain(self.kept.iter_mut().zip(&rows.kept));
        texts.for_each(|(all, cells)| all.extend(cells));
        self.lines.extend(*line..*line + rows.count);
        self.blocks.resize(self.lines.len(), self.blocks.last().copied().unwrap_or(1));
        *line += rows.count;
    }

    /// Puts the cells in the order of the first block's, and adds them.
    fn add_in_place(&mut self, line: usize, record: &StringRecord) -> Result<(), Error> {
        match self.gap.columns.as_ref().unwrap_or(&self.block.1) {
            Columns::Moved(places, width)
                if record.len() <= *width && self.header.repeated_by(record).is_none() =>
            {
                let cell =
                    |place: &Option<usize>| place.and_then(|it| record.get(it)).unwrap_or("");
                let record = places.iter().map(cell).collect();
                let content = |place: &Option<usize>| {
                    *place.and_then(|it| self.contents.get(it)).unwrap_or(&Content::Text)
                };
                self.contents = places.iter().map(content).collect();
                self.add(line, &record)
            }
            _ => self.add(line, record),
        }
    }

    /// Takes a line for a comment, a header, other text or a row.
    fn add(&mut self, line: usize, record: &StringRecord) -> Result<(), Error> {
        let (header, text) = (self.header, |column: usize| record.get(column).map_or("", clean));
        self.has_ended |=
            header.names.len() == 1 && !self.lines.is_empty() && is_section_title(text(0));
        if self.has_ended {
            self.skipped.push(line);
            return Ok(());
        }
        for (_, column) in header.used.iter().chain(&header.labels) {
            if let Some(Content::Uncalculated(place)) = self.contents.get(*column) {
                refuse!(
                    "the cell {} has a formula that was never calculated: open the workbook in a spreadsheet program, and save it again",
                    address(*place)
                );
            }
        }
        self.parse(record);
        let has_number = self.row.iter().any(|cell| cell.is_number());
        let first_text = self
            .row
            .iter()
            .position(|cell| matches!(cell, Cell::Text))
            .map(|index| header.used[index].1);
        // Not a spreadsheet's error value, such as #N/A or #DIV/0!.
        let is_marked = comment(text(0)).is_some()
            && !(text(0) == "#N/A"
                || text(0).starts_with('#')
                    && text(0).ends_with(['!', '?'])
                    && !text(0).contains(' '));
        if (is_marked || !has_number)
            && let Some(columns) = header.repeated_by(record)
        {
            self.gap.columns = Some(columns);
            return Ok(());
        }
        if is_marked && !(record.len() == header.names.len() && has_number && first_text.is_none())
        {
            self.gap.has_comment = true;
            return Ok(());
        }
        self.marked.extend(is_marked.then_some(line));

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
            let cell = text(first_text.unwrap_or(0));
            // A lone column has no other cell to tell a note from a damaged number by.
            let is_damaged = header.used.len() == 1
                && cell.contains(|letter: char| letter.is_ascii_digit())
                && !(is_footer && record.len() > 1);
            // What only looks like a date or a time is no footer either.
            let is_dated = !self.lines.is_empty() && !is_footer && dates::advice(cell).is_some();
            if is_note || !(is_damaged || is_dated) {
                self.skipped.push(line);
                if self.gap.text.len() < MOST_TEXT_LINES {
                    let fault = self.not_a_number(line, first_text.unwrap_or(0), record);
                    self.gap.text.push((line, record.clone(), fault));
                }
                return Ok(());
            }
        } else if !has_number && !self.gap.text.is_empty() && !self.lines.is_empty() {
            return Ok(());
        }
        let mut block = self.blocks.last().copied().unwrap_or(1);
        if self.gap.is_empty() {
            self.was_spaced = false;
        } else {
            block += u32::from(self.close_gap(block)?);
            self.parse(record);
        }
        let fault = match self.block.1 {
            Columns::Foreign(above) => Some(format!(
                "line {above}: this is neither a row nor the header again: correct it, or if another table begins here, keep to the rows with block == 1"
            )),
            _ => self.check_width(line, record).err(),
        };
        self.push(line, block, record, fault)
    }

    fn parse(&mut self, record: &StringRecord) {
        let cell = |(_, column): &(String, usize)| {
            let typed = self.contents.get(*column).and_then(|content| content.as_cell());
            typed.unwrap_or_else(|| Cell::parse(record.get(*column).map_or("", clean)))
        };
        self.row.clear();
        self.row.extend(self.header.used.iter().map(cell));
    }

    fn not_a_number(&self, line: usize, column: usize, record: &StringRecord) -> String {
        let text = record.get(column).map_or("", clean);
        let advice = match is_summary(text) {
            true => "remove the totals row",
            false => {
                dates::advice(text).unwrap_or("correct it, or leave the cell empty to drop the row")
            }
        };
        format!(
            "{}: {} is not a finite number: {advice}",
            self.header.place(line, column),
            excerpt(text)
        )
    }

    /// Now that a row follows, returns whether it begins a block. If not, any text in the gap was
    /// damaged rows of this `block`, or units under the header.
    fn close_gap(&mut self, block: u32) -> Result<bool, Error> {
        let mut gap = std::mem::take(&mut self.gap);
        let is_spacing = std::mem::replace(&mut self.was_spaced, gap.blanks > 0);
        if self.lines.is_empty() {
            self.units = gap.text.first().map(|it| it.1.clone()).unwrap_or_default();
            gap.text.drain(..gap.text.len().min(MOST_UNIT_ROWS));
            self.block.1 = gap.columns.unwrap_or_default();
        } else if !(is_spacing && gap.columns.is_none() && gap.text.is_empty())
            && let Some(columns) =
                gap.next_block(&self.block.1, &self.columns, self.block.0, &self.row)
        {
            self.block = (self.lines.len(), columns);
            return Ok(true);
        }
        refuse_unless!(
            gap.text.len() < MOST_TEXT_LINES - MOST_UNIT_ROWS,
            gap.text.swap_remove(0).2
        );
        self.skipped.truncate(self.skipped.len() - gap.text.len());
        let contents = std::mem::take(&mut self.contents);
        for (line, record, fault) in gap.text {
            self.parse(&record);
            self.push(
                line,
                block,
                &record,
                (record.len() != self.header.names.len()).then_some(fault),
            )?;
        }
        self.contents = contents;
        Ok(false)
    }

    fn defer(&mut self, line: usize, column: Option<usize>, message: String) -> Result<(), Error> {
        self.faults.push(RowFault { line, column, message });
        refuse_unless!(self.faults.len() < self.most_faults, &self.faults[0].message);
        Ok(())
    }

    /// Adds the current row. With a `fault`, none of its cells can be trusted.
    fn push(
        &mut self,
        line: usize,
        block: u32,
        record: &StringRecord,
        fault: Option<String>,
    ) -> Result<(), Error> {
        let (header, is_sound) = (self.header, fault.is_none());
        let text = |column: usize| record.get(column).filter(|_| is_sound).map_or("", clean);
        if let Some(fault) = fault {
            self.row.fill(Cell::Missing);
            self.defer(line, None, fault)?;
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
        for used in 0..self.row.len() {
            let (column, cell) = (&mut self.columns[used], self.row[used]);
            let index = column.index;
            let fault = match cell {
                Cell::Number(kind, numbers) => {
                    column.push(kind, numbers, || header.place(line, index)).err()
                }
                _ => {
                    column.cells.push(Interpretations::NONE);
                    matches!(cell, Cell::Text).then(|| self.not_a_number(line, index, record))
                }
            };
            fault.map_or(Ok(()), |fault| self.defer(line, Some(index), fault))?;
        }
        for (labels, (_, column)) in self.labels.iter_mut().zip(&header.labels) {
            labels.push_field(&label(text(*column)));
        }
        self.kept.iter_mut().enumerate().for_each(|(column, cells)| cells.push_field(text(column)));
        self.lines.push(line);
        self.blocks.push(block);
        Ok(())
    }

    /// A row of another width may have its cells under the wrong names.
    fn check_width(&mut self, line: usize, record: &StringRecord) -> Result<(), String> {
        let (width, found) = (self.header.names.len(), record.len());
        let has_extra = record.iter().skip(width).any(|cell| !clean(cell).is_empty());
        // A separator inside a cell would make the row wider than the header's line, and push its last cell out.
        let cell = |column: usize| Cell::parse(record.get(column).map_or("", clean));
        let is_note = || {
            let is_parted = record.get(width).is_some_and(|it| clean(it).is_empty());
            let ends_in_number = cell(width - 1).is_number() && self.numeric.last() != Some(&false);
            let is_word = matches!(cell(width), Cell::Text)
                && !record[width].contains(|it: char| it.is_ascii_digit());
            found <= self.header.width
                || (ends_in_number && (is_parted || (is_word && !self.lines.is_empty())))
        };
        if has_extra && is_note() {
            self.noted.push(line);
            return Ok(());
        }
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
        if !has_extra && (found >= width || is_safely_short) {
            return Ok(());
        }
        Err(format!(
            "line {line}, column {}: the row has {found} cells, but the {} has {width}: {advice}",
            found.min(width) + 1,
            if self.header.is_written {
                format!("header on line {}", self.header.line)
            } else {
                "first".into()
            }
        ))
    }

    fn finish(mut self, request: &Request<'_>) -> Result<ParsedTable, Error> {
        let header = self.header;
        if self.lines.is_empty() {
            let text = self.gap.text.into_iter().nth(MOST_UNIT_ROWS);
            refuse!(text.map(|it| it.2).unwrap_or_else(|| format!(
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
            most_faults: self.most_faults,
        };
        let mut plain_names = vec![None; header.names.len()];
        for ((name, index), column) in header.used.iter().zip(&self.columns) {
            plain_names[*index] =
                column.kind.is_none_or(|kind| kind == CellKind::Plain).then(|| name.clone());
        }
        let kinds: Vec<CellKind> = self.columns.iter().map(NumberColumn::common_kind).collect();
        let titles = header.used.iter().zip(&kinds).map(|((asked, index), kind)| {
            let name = if header.is_written { &header.names[*index] } else { asked };
            let is_unit = |_: &&str| {
                self.units.len() >= header.names.len().min(2) && !name.ends_with([')', ']'])
            };
            let unit = self.units.get(*index).map(clean).filter(is_unit).unwrap_or_default();
            match (unit.trim_matches(['(', ')', '[', ']']), kind) {
                (_, CellKind::Time) => format!("{} (s)", without_unit(name).trim_end()),
                ("" | "-", CellKind::Percent) if !name.contains('%') => format!("{name} (%)"),
                ("" | "-", _) => name.clone(),
                (unit, _) => format!("{name} ({unit})"),
            }
        });
        let titles = titles.collect();
        let columns = std::mem::take(&mut self.columns).into_iter();
        let columns = columns
            .map(|it| it.resolve(&around, &mut warnings, &mut notes, &mut self.faults))
            .collect::<Result<Vec<_>, _>>()?;
        self.faults.sort_by_key(|fault| fault.line);
        refuse_unless!(self.faults.len() < self.most_faults, &self.faults[0].message);
        if (1..self.lines.len()).contains(&self.marked.len()) {
            warnings.push(format!(
                "what begins like a comment but is a whole row is taken for one ({}): remove it if it is not",
                some_lines(&self.marked)
            ));
        }
        if !self.skipped.is_empty() {
            warnings
                .push(format!("passed over text that is no row ({})", some_lines(&self.skipped)));
        }
        if !self.noted.is_empty() {
            notes.push(format!("passed over cells beside the table ({})", some_lines(&self.noted)));
        }
        let is_unused = |column: &usize| {
            header.used.iter().chain(&header.labels).all(|(_, used)| used != column)
        };
        let unused =
            (0..header.names.len()).filter(is_unused).map(|column| header.names[column].clone());
        Ok(ParsedTable {
            columns: header.used.iter().map(|(name, _)| name.clone()).zip(columns).collect(),
            labels: header.labels.iter().map(|(name, _)| name.clone()).zip(self.labels).collect(),
            kinds,
            titles,
            lines: self.lines,
            blocks: self.blocks,
            faults: self.faults,
            places: header.used.iter().map(|(_, place)| *place).collect(),
            spanned: header.spanned.iter().map(|place| header.names[*place].clone()).collect(),
            summaries: self.summaries,
            names: header.names.clone(),
            cells: self.kept,
            plain_names,
            unused: unused.filter(|name| !name.is_empty()).collect(),
            warnings,
            notes,
            header_line: header.is_written.then_some(header.line),
            unfiltered: None,
        })
    }
}
