//! Runs of plain rows, which are most of a long table. Such a row is read the same whatever is around it, so all
//! threads can read at once.

use csv::StringRecord;
use rayon::prelude::*;

use super::cells::Cells;
use super::header::Header;
use super::numbers::{Cell, short_decimal};
use super::records::{Delimiter, clean, comment, label};
use super::totals::is_summary;
use crate::model::dates::{CellKind, Interpretations};

/// The bytes that a thread takes at a time: few at first, since a run may end soon.
const PIECE_BYTES: [usize; 2] = [4 << 10, 128 << 10];
const PIECES_FOR_EACH_THREAD: usize = 4;

/// Rows on consecutive lines. Each has a cell under every name and no quotes, and its used cells are plain
/// numbers or missing.
pub struct PlainRows {
    pub count: usize,
    /// Of their text.
    pub bytes: usize,
    /// In the order of the header's lists.
    pub columns: Vec<Cells>,
    pub labels: Vec<StringRecord>,
    /// Of every column, if they are kept.
    pub kept: Vec<StringRecord>,
}

/// Shows the plain rows that `text` begins with, piece by piece. Returns their bytes.
pub fn read(
    text: &str,
    header: &Header,
    keeps_cells: bool,
    mut take: impl FnMut(PlainRows),
) -> usize {
    let (mut done, mut size, mut count) = (0, PIECE_BYTES[0], 1);
    while done < text.len() {
        let mut rest = &text[done..];
        let mut cut = || {
            let end = rest.bytes().skip(size).position(|byte| byte == b'\n');
            let piece;
            (piece, rest) = rest.split_at(end.map_or(rest.len(), |end| size + end + 1));
            piece
        };
        let pieces: Vec<&str> = (0..count).map(|_| cut()).collect();
        let parse = |piece: &&str| PlainRows::at_start_of(piece, header, keeps_cells);
        let found: Vec<PlainRows> = match count {
            1 => pieces.iter().map(parse).collect(),
            _ => pieces.par_iter().map(parse).collect(),
        };
        for (rows, piece) in found.into_iter().zip(pieces) {
            let bytes = rows.bytes;
            take(rows);
            done += bytes;
            if bytes < piece.len() {
                return done;
            }
        }
        size = (2 * size).min(PIECE_BYTES[1]);
        if size == PIECE_BYTES[1] {
            count = (2 * count).min(PIECES_FOR_EACH_THREAD * rayon::current_num_threads());
        }
    }
    done
}

/// A cell's text, and its number if that is a short one.
type PlainCell<'a> = (&'a str, Option<Interpretations>);

/// Puts the cells of the first line of `text` into `cells`, and returns its bytes. None if it may not be plain.
#[inline(always)]
fn split<'a>(text: &'a str, delimiter: Delimiter, cells: &mut Vec<PlainCell<'a>>) -> Option<usize> {
    let marks = if let Delimiter::Byte(mark) = delimiter { [mark; 2] } else { [b' ', b'\t'] };
    let ends_cell = |byte: &u8| marks.contains(byte) || *byte == b'\n';
    let (bytes, mut start) = (text.as_bytes(), 0);
    cells.clear();
    loop {
        let rest = &bytes[start..];
        let is_whole = |(_, len): &(_, usize)| rest.get(*len).is_some_and(ends_cell);
        let end = match short_decimal(rest).filter(|it| is_whole(it) && !b".-".contains(&marks[0]))
        {
            Some((number, len)) => {
                cells.push((&text[start..start + len], Some(number)));
                start + len
            }
            None => {
                let end = start + rest.iter().position(|it| ends_cell(it) || *it == b'"')?;
                let cell = clean(&text[start..end]);
                if bytes[end] == b'"'
                    || is_summary(cell)
                    || (cells.is_empty() && comment(cell).is_some())
                {
                    return None;
                }
                cells.extend(
                    (end > start || delimiter != Delimiter::Blanks).then_some((cell, None)),
                );
                end
            }
        };
        start = end + 1;
        if bytes[end] == b'\n' {
            return Some(start);
        }
    }
}

impl PlainRows {
    fn at_start_of(text: &str, header: &Header, keeps_cells: bool) -> Self {
        let width = header.names.len();
        let mut rows = Self {
            count: 0,
            bytes: 0,
            columns: vec![Cells::default(); header.used.len()],
            labels: vec![StringRecord::new(); header.labels.len()],
            kept: vec![StringRecord::new(); if keeps_cells { width } else { 0 }],
        };
        let (mut cells, mut numbers) = (Vec::new(), Vec::new());
        while let Some(bytes) = split(&text[rows.bytes..], header.delimiter, &mut cells)
            && cells.len() == width
        {
            numbers.clear();
            let mut has_number = false;
            for (_, column) in &header.used {
                let (text, short) = cells[*column];
                numbers.push(
                    match short
                        .map_or_else(|| Cell::parse(text), |it| Cell::Number(CellKind::Plain, it))
                    {
                        Cell::Number(CellKind::Plain, number) => {
                            has_number = true;
                            number
                        }
                        Cell::Missing => Interpretations::NONE,
                        _ => return rows,
                    },
                );
            }
            if !has_number {
                break;
            }
            rows.columns.iter_mut().zip(&numbers).for_each(|(column, number)| column.push(*number));
            for (labels, (_, column)) in rows.labels.iter_mut().zip(&header.labels) {
                labels.push_field(&label(cells[*column].0));
            }
            rows.kept.iter_mut().zip(&cells).for_each(|(kept, cell)| kept.push_field(cell.0));
            (rows.count, rows.bytes) = (rows.count + 1, rows.bytes + bytes);
        }
        rows
    }
}
