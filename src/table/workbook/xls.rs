//! The number formats and hidden rows of an .xls sheet, from its records (Microsoft's [MS-XLS], section 2.4).
//!
//! [MS-XLS]: https://learn.microsoft.com/openspecs/office_file_formats/ms-xls

use std::collections::HashMap;
use std::io::{Cursor, Read};

use super::values::Format;
use super::{Markup, damaged};
use crate::error::Error;

const BOF: u16 = 0x809;
const EOF: u16 = 0x0a;
const BOUND_SHEET: u16 = 0x85;
const FORMAT: u16 = 0x41e;
const XF: u16 = 0xe0;
const ROW: u16 = 0x208;
const NUMBER: u16 = 0x203;
const RK: u16 = 0x27e;
const MUL_RK: u16 = 0xbd;
const FORMULA: u16 = 0x06;

/// The version that Excel has written since 1997.
const BIFF8: u16 = 0x600;

fn word(data: &[u8], at: usize) -> u16 {
    data.get(at..at + 2).map_or(0, |it| u16::from_le_bytes([it[0], it[1]]))
}

/// The kind and the data of each record, up to the end of the part that `stream` begins with.
fn records(mut stream: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    // A chart on a sheet is a part within it.
    let mut depth = 0;
    std::iter::from_fn(move || {
        let (kind, data);
        (kind, (data, stream)) =
            (word(stream, 0), stream.get(4..)?.split_at_checked(word(stream, 2).into())?);
        depth += i32::from(kind == BOF) - i32::from(kind == EOF);
        (depth > 0).then_some((if depth == 1 { kind } else { EOF }, data))
    })
}

/// Of the sheet at this `index` among all.
pub(super) fn markup(bytes: &[u8], index: usize) -> Result<Markup, Error> {
    let (mut file, mut stream) =
        (cfb::CompoundFile::open(Cursor::new(bytes)).map_err(damaged)?, Vec::new());
    let name = if file.is_stream("Workbook") { "Workbook" } else { "Book" };
    let own = file.open_stream(name).map_err(damaged)?;
    own.take(bytes.len() as u64).read_to_end(&mut stream).map_err(damaged)?;

    let (mut starts, mut codes, mut styles, mut is_biff8) =
        (Vec::new(), HashMap::new(), Vec::new(), true);
    for (kind, data) in records(&stream) {
        match kind {
            BOF => is_biff8 = word(data, 0) == BIFF8,
            BOUND_SHEET => {
                starts.push(usize::from(word(data, 0)) + (usize::from(word(data, 2)) << 16))
            }
            XF => styles.push(word(data, 2)),
            FORMAT => {
                // Only the ASCII of a code counts, which is all that is left once the zeros of UTF-16 are gone.
                let text = data.iter().skip(if is_biff8 { 5 } else { 3 }).filter(|it| **it != 0);
                codes.insert(word(data, 0), text.map(|it| char::from(*it)).collect::<String>());
            }
            _ => {}
        }
    }
    let format = |id: u16| Format::of(id.into(), codes.get(&id).map(String::as_str));
    let formats: Vec<Option<Format>> = styles.into_iter().map(format).collect();

    let mut markup = Markup::default();
    let own = starts.get(index).and_then(|start| stream.get(*start..));
    for (kind, data) in records(own.ok_or_else(|| damaged("a sheet has no records"))?) {
        let (row, column) = (u32::from(word(data, 0)), u32::from(word(data, 2)));
        let count = match kind {
            NUMBER | RK | FORMULA => 1,
            MUL_RK => data.len().saturating_sub(6) / 6,
            _ => 0,
        };
        for k in 0..count {
            let format = formats.get(usize::from(word(data, 4 + 6 * k))).copied().flatten();
            markup.formats.extend(format.map(|it| ((row, column + k as u32), it)));
        }
        markup.hidden.extend((kind == ROW && word(data, 12) & 0x20 != 0).then_some(row));
    }
    Ok(markup)
}
