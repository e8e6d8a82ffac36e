//! The sheets of .xlsx, .xls and .ods workbooks, as cells. calamine gives their values. What it leaves out, and
//! a reading depends on, is taken from the file itself.

mod ods;
mod values;
mod xls;
mod xlsx;
mod xml;

use std::collections::{HashMap, HashSet};
use std::io::{Cursor, Read};

use calamine::{Data, Dimensions, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsx};

use super::grid::{Content, Grid, GridCell, Place};
use super::header::listed;
use super::text::MOST_BYTES;
use crate::error::Error;
use values::Format;

const TOO_LARGE: &str = "unpacked, it is larger than the limit of 512 MiB";

/// Of one sheet, with the copies that merged cells make.
const MOST_CELLS: usize = 1 << 24;

const ZIP: &[u8] = b"PK\x03\x04";
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0";

pub struct Workbook<'a> {
    bytes: &'a [u8],
    sheets: Sheets<Cursor<&'a [u8]>>,
}

/// What a sheet has besides its values.
#[derive(Default)]
struct Markup {
    formats: HashMap<Place, Format>,
    uncalculated: HashSet<Place>,
    merged: Vec<Dimensions>,
    hidden: Vec<u32>,
}

fn damaged(fault: impl std::fmt::Display) -> Error {
    input_error!(
        "it is not text, nor a sound workbook ({fault}): save a spreadsheet as .xlsx or CSV, with no password"
    )
}

/// calamine may panic on a damaged file.
fn guarded<T>(read: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(damaged("its contents contradict each other")))
}

pub fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(ZIP) || bytes.starts_with(COMPOUND_FILE)
}

impl<'a> Workbook<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let sheets = guarded(|| {
            if bytes.starts_with(COMPOUND_FILE) {
                return Xls::new(Cursor::new(bytes)).map(Sheets::Xls).map_err(damaged);
            }
            let (mut archive, mut left) =
                (zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?, MOST_BYTES);
            // By unpacking, since the sizes that an archive states may be false.
            for index in 0..archive.len() {
                let mut part = archive.by_index(index).map_err(damaged)?.take(left + 1);
                let size = std::io::copy(&mut part, &mut std::io::sink()).map_err(damaged)?;
                left = left.checked_sub(size).ok_or_else(|| input_error!(TOO_LARGE))?;
            }
            match archive.index_for_name(ods::CONTENT) {
                Some(_) => Ods::new(Cursor::new(bytes)).map(Sheets::Ods).map_err(damaged),
                None => Xlsx::new(Cursor::new(bytes)).map(Sheets::Xlsx).map_err(damaged),
            }
        })?;
        Ok(Self { bytes, sheets })
    }

    /// The `wanted` one, or else all that are visible.
    pub fn sheets(&self, wanted: Option<&str>) -> Result<Vec<String>, Error> {
        let all =
            || self.sheets.sheets_metadata().iter().filter(|it| it.typ == SheetType::WorkSheet);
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

    pub fn grid(&mut self, sheet: &str) -> Result<Grid, Error> {
        let (values, markup) = guarded(|| self.contents(sheet))?;
        let is_calculated = |it: &(Place, Data)| !markup.uncalculated.contains(&it.0);
        let cell = |(place, value): (Place, Data)| {
            let (text, content) = values::read(value, markup.formats.get(&place).copied())?;
            Some(GridCell { place, text, content })
        };
        let mut cells: Vec<GridCell> =
            values.into_iter().filter(is_calculated).filter_map(cell).collect();
        cells.extend(markup.uncalculated.iter().map(|&place| GridCell {
            place,
            text: "0".into(),
            content: Content::Uncalculated(place),
        }));
        cells.sort_by_key(|cell| cell.place);

        let mut rows: Vec<u32> = cells.iter().map(|cell| cell.place.0).collect();
        rows.dedup();
        let mut copies = Vec::new();
        for Dimensions { start, end } in markup.merged {
            let Ok(first) = cells.binary_search_by_key(&start, |cell| cell.place) else { continue };
            let below = rows[rows.partition_point(|row| *row <= start.0)..].iter();
            let below = below.take_while(|row| **row <= end.0);
            copies.extend(
                below.map(|row| GridCell { place: (*row, start.1), ..cells[first].clone() }),
            );
            refuse_unless!(copies.len() <= MOST_CELLS, TOO_LARGE);
        }
        // A cell under a merged one may keep a value that is not shown, so the copies come first.
        copies.extend(cells);
        let mut grid = Grid::new(copies);
        grid.hidden = markup.hidden;
        Ok(grid)
    }

    fn contents(&mut self, sheet: &str) -> Result<(Vec<(Place, Data)>, Markup), Error> {
        let markup = match &mut self.sheets {
            Sheets::Xlsx(workbook) => return xlsx::read(workbook, self.bytes, sheet),
            Sheets::Xls(workbook) => {
                let merged = workbook.merge_cells_by_sheet_name(sheet).map_err(damaged)?;
                let index = workbook.sheet_names().iter().position(|name| name == sheet);
                Markup { merged, ..xls::markup(self.bytes, index.unwrap_or(0))? }
            }
            _ => ods::markup(self.bytes, sheet)?,
        };
        let range = self.sheets.worksheet_range(sheet).map_err(damaged)?;
        let (top, left) = range.start().unwrap_or_default();
        let placed = |(row, column, value): (usize, usize, &Data)| {
            ((top + row as u32, left + column as u32), value.clone())
        };
        Ok((range.used_cells().map(placed).collect(), markup))
    }
}
