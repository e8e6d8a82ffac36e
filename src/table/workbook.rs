//! The sheets of an .xlsx workbook as CSV text, with a line for each row, so that one reader serves both.

use std::io::{Cursor, Read};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::header::listed;
use super::text::MOST_BYTES;
use crate::error::Error;

const TOO_LARGE: &str = "unpacked, it is larger than the limit of 512 MiB";

pub struct Workbook<'a>(Xlsx<Cursor<&'a [u8]>>);

fn damaged(fault: impl std::fmt::Display) -> Error {
    input_error!(
        "it is not text, nor a sound .xlsx workbook ({fault}): save a spreadsheet as .xlsx or CSV"
    )
}

impl<'a> Workbook<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let (mut archive, mut left) =
            (zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?, MOST_BYTES);
        // By unpacking, since the sizes that an archive states may be false.
        for index in 0..archive.len() {
            let mut part = archive.by_index(index).map_err(damaged)?.take(left + 1);
            let size = std::io::copy(&mut part, &mut std::io::sink()).map_err(damaged)?;
            left = left.checked_sub(size).ok_or_else(|| input_error!(TOO_LARGE))?;
        }
        Xlsx::new(Cursor::new(bytes)).map(Self).map_err(damaged)
    }

    /// The `wanted` one, or else all that are visible.
    pub fn sheets(&self, wanted: Option<&str>) -> Result<Vec<String>, Error> {
        let all = || self.0.sheets_metadata().iter().filter(|it| it.typ == SheetType::WorkSheet);
        // A workbook's sheets cannot differ by letter case alone.
        let chosen = all().filter(|sheet| match wanted {
            Some(name) => sheet.name.trim().to_lowercase() == name.trim().to_lowercase(),
            None => sheet.visible == SheetVisible::Visible,
        });
        let chosen: Vec<String> = chosen.map(|sheet| sheet.name.clone()).collect();
        refuse_unless!(
            !chosen.is_empty(),
            "it has no {}; its sheets are: {}",
            wanted.map_or("visible sheet".into(), |name| format!("sheet {name:?}")),
            listed(&all().map(|sheet| sheet.name.clone()).collect::<Vec<_>>())
        );
        Ok(chosen)
    }

    /// Cell by cell, since two cells far apart would make a grid of all of them huge.
    pub fn text(&mut self, sheet: &str) -> Result<String, Error> {
        let mut reader = self.0.worksheet_cells_reader(sheet).map_err(damaged)?;
        let (mut cells, mut size) = (Vec::new(), 0);
        while let Some(cell) = reader.next_cell().map_err(damaged)? {
            let text = as_text(cell.get_value());
            size += text.len() as u64;
            refuse_unless!(size <= MOST_BYTES, TOO_LARGE);
            cells.extend((!text.is_empty()).then(|| (cell.get_position(), text)));
        }
        cells.sort_by_key(|(position, _)| *position);
        cells.dedup_by_key(|(position, _)| *position);
        let width = cells.iter().map(|((_, column), _)| u64::from(*column) + 1).max().unwrap_or(0);
        let rows = || cells.chunk_by(|a, b| a.0.0 == b.0.0);
        let lines = cells.last().map_or(0, |((row, _), _)| u64::from(*row));
        refuse_unless!(size + lines + width * rows().count() as u64 <= MOST_BYTES, TOO_LARGE);

        let (mut text, mut line) = (String::new(), 0);
        for row in rows() {
            text.extend((line..row[0].0.0).map(|_| '\n'));
            let mut column = 0;
            for ((_, own), cell) in row {
                text.extend((column..*own).map(|_| ','));
                text.push_str(cell);
                column = *own;
            }
            text.extend((u64::from(column) + 1..width).map(|_| ','));
            line = row[0].0.0;
        }
        Ok(text)
    }
}

fn as_text(value: &DataRef<'_>) -> String {
    let quoted = |text: &str| match text.replace(char::is_control, " ") {
        text if text.contains([',', '"']) => format!("\"{}\"", text.replace('"', "\"\"")),
        text => text,
    };
    match value {
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) if !(1e-5..1e16).contains(&number.abs()) && *number != 0.0 => {
            format!("{number:e}")
        }
        // With three decimals it could pass for thousands, beside text that has decimal commas.
        DataRef::Float(number) => match number.to_string() {
            text if text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3) => {
                text + "0"
            }
            text => text,
        },
        DataRef::DateTime(time) if time.is_duration() || time.as_f64() < 1.0 => {
            let milliseconds = (time.as_f64() * 86_400_000.0).round() as i64;
            let (seconds, rest) = (milliseconds / 1000, milliseconds % 1000);
            format!("{}:{:02}:{:02}.{rest:03}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
        DataRef::DateTime(date) => match date.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, 0) => format!("{year:04}-{month:02}-{day:02}"),
            (year, month, day, hour, minute, second, rest) => {
                format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{rest:03}")
            }
        },
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            quoted(text)
        }
        DataRef::SharedString(text) => quoted(text),
        DataRef::Bool(value) => u8::from(*value).to_string(),
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}
