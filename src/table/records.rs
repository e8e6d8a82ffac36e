//! From text to rows of cells.

use std::borrow::Cow;

use crate::error::Error;
use csv::StringRecord;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delimiter {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

/// In order of preference.
pub const DELIMITERS: [Delimiter; 5] = [
    Delimiter::Byte(b'\t'),
    Delimiter::Byte(b';'),
    Delimiter::Byte(b','),
    Delimiter::Byte(b'|'),
    Delimiter::Blanks,
];

/// A cell without padding, or the quotes that padding hid from the CSV reader.
pub fn clean(cell: &str) -> &str {
    let is_bare =
        |byte: Option<&u8>| byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || *byte == b'-');
    if is_bare(cell.as_bytes().first()) && is_bare(cell.as_bytes().last()) {
        return cell;
    }
    let cell = cell.trim_matches(|letter: char| {
        letter.is_whitespace() || matches!(letter, '\u{feff}' | '\u{200b}')
    });
    ['"', '\'']
        .iter()
        .find_map(|quote| cell.strip_prefix(*quote)?.strip_suffix(*quote))
        .map_or(cell, str::trim)
}

/// Empty if it is missing, or a spreadsheet's error value. `none` and `control` are names of groups like any other.
pub fn label(cell: &str) -> Cow<'_, str> {
    const MISSING: [&str; 13] = [
        "NA", "N/A", "#N/A", "NaN", "<NA>", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!",
        "#NULL!", "#SPILL!", "#CALC!",
    ];
    match cell {
        _ if MISSING.contains(&cell) => "".into(),
        // Nobody can see that a space is one that does not break.
        _ if !cell.is_ascii() => cell.replace(char::is_whitespace, " ").into(),
        _ => cell.into(),
    }
}

/// The text of a comment line, if it is one.
pub fn comment(line: &str) -> Option<&str> {
    ["#", "//", "%", "!"].iter().find_map(|mark| line.trim_start().strip_prefix(mark))
}

impl Delimiter {
    /// The cells of one line on its own.
    pub fn split(self, line: &str) -> Vec<String> {
        let mut cells = Vec::new();
        // One line cannot fail: the only fault is a quote that spans several.
        let _ = self.each_record(line, 1, |_, _, record| {
            cells = record.iter().map(|cell| clean(cell).to_owned()).collect();
            Ok(true)
        });
        cells
    }

    /// Visits each record that is not blank, with its line and the number of blank lines above it;
    /// `text` begins on `first_line`. Once `visit` returns false, this returns the rest and the line that it begins on.
    pub fn each_record(
        self,
        text: &str,
        first_line: usize,
        mut visit: impl FnMut(usize, usize, &StringRecord) -> Result<bool, Error>,
    ) -> Result<(&str, usize), Error> {
        let mut record = StringRecord::new();
        let mut blanks = 0;
        let mut visit = |line: usize, passed: usize, record: &StringRecord| {
            blanks += passed;
            if record.iter().all(|cell| clean(cell).is_empty()) {
                blanks += 1;
                Ok(true)
            } else {
                visit(line, std::mem::take(&mut blanks), record)
            }
        };
        let Self::Byte(delimiter) = self else {
            let (mut rest, mut line) = (text, first_line);
            while !rest.is_empty() {
                let own;
                (own, rest) = rest.split_once('\n').unwrap_or((rest, ""));
                split_at_blanks(own, &mut record);
                line += 1;
                if !visit(line - 1, 0, &record)? {
                    break;
                }
            }
            return Ok((rest, line));
        };
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(text.as_bytes());
        let (mut start, mut line) = (0, first_line);
        while reader.read_record(&mut record).map_err(|fault| input_error!("{fault}"))? {
            let end = reader.position().byte() as usize;
            let raw = &text.as_bytes()[start..end];
            // The reader passes over empty lines, and its own count then lags.
            let own_line = line + raw.iter().take_while(|byte| **byte == b'\n').count();
            // A cell may hold several lines of text, but not whole rows that a stray quote has swallowed.
            let holds_a_row = |cell: &str| {
                cell.lines().skip(1).any(|inner| {
                    inner.bytes().filter(|byte| *byte == delimiter).count() + 1 >= record.len()
                })
            };
            if let Some(column) = record.iter().position(|cell| cell.contains('\n')) {
                let is_closed = raw.iter().filter(|byte| **byte == b'"').count() % 2 == 0;
                refuse_unless!(
                    is_closed && !record.iter().any(holds_a_row),
                    "line {own_line}, column {}: a quote opens here and swallows the lines after it",
                    column + 1
                );
            }
            let goes_on = visit(own_line, own_line - line, &record)?;
            (start, line) = (end, line + raw.iter().filter(|byte| **byte == b'\n').count());
            if !goes_on {
                return Ok((&text[end..], line));
            }
        }
        Ok(("", line))
    }
}

fn split_at_blanks(line: &str, record: &mut StringRecord) {
    record.clear();
    let mut is_quoted = false;
    let is_gap = |letter: char| {
        is_quoted ^= letter == '"';
        !is_quoted && matches!(letter, ' ' | '\t')
    };
    line.split(is_gap).filter(|cell| !cell.is_empty()).for_each(|cell| record.push_field(cell));
}
