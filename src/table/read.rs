//! From a file of any format to the columns of its tables.

use std::path::Path;

use super::grid::Grid;
use super::header::{self, Header, TITLE_LINES};
use super::parsed::ParsedTable;
use super::records::Delimiter;
use super::request::Request;
use super::{body, text};
use crate::error::Error;
use crate::setting::Setting;

/// The rows and the columns in which a table on its side is looked for, to advise on it.
const CORNER: [u32; 2] = [500, 20];

/// One table of a file.
pub struct Found {
    pub table: ParsedTable,
    pub sheet: Option<String>,
}

/// Several, if they stand side by side, or if the request is for every sheet.
pub fn read(path: &Path, request: &Request<'_>) -> Result<Vec<Found>, Error> {
    let bytes = text::bytes(path)?;
    #[cfg(feature = "workbook")]
    if super::workbook::is_workbook(&bytes) {
        return super::sheets::read(path, &bytes, request);
    }
    refuse_unless!(
        request.sheet.is_none(),
        "{} is for workbooks{}, and {path:?} is read as text",
        request.setting_names.of(Setting::Sheet),
        if cfg!(feature = "workbook") { "" } else { ", with the feature `workbook`" }
    );
    let text = text::decode(bytes).map_err(|fault| text::unreadable(path, fault))?;
    let tables = of_text(&text::with_names_on_one_line(text), request)?;
    Ok(tables.into_iter().map(|table| Found { table, sheet: None }).collect())
}

fn of_text(text: &str, request: &Request<'_>) -> Result<Vec<ParsedTable>, Error> {
    let on_its_side = |text: &str| {
        // Of the separators under which it has a header, that which gives the most names.
        let each = request.delimiters().into_iter().rev().map(|delimiter| {
            let grid = Grid::of_text(text, delimiter)?.transposed();
            Ok((find_in(&grid, request)?, grid, delimiter))
        });
        let quality = |it: &Result<(Header, Grid, Delimiter), Error>| {
            it.as_ref()
                .map_or((false, 0), |(header, grid, _)| (header.is_written, grid.rows().count()))
        };
        each.max_by_key(quality).unwrap_or_else(|| Err(input_error!("it is empty")))
    };
    if request.is_transposed {
        let (header, grid, delimiter) = on_its_side(text).map_err(exchanged)?;
        check_blanks(&grid, &header, delimiter)?;
        return of_grid(&grid, header, request).map_err(exchanged);
    }
    let upright = header::find(text, request).and_then(|header| {
        if header.repeats.is_empty() {
            return Ok(vec![body::read(text, &header, request)?]);
        }
        let grid = Grid::of_text(text, header.delimiter)?;
        check_blanks(&grid, &header, header.delimiter)?;
        check_widths(&grid, &header)?;
        of_grid(&grid, header, request)
    });
    upright.map_err(|error| {
        let end = text.match_indices('\n').nth(CORNER[0] as usize).map_or(text.len(), |it| it.0);
        let corner = &text[..text.floor_char_boundary(end.min(1 << 20))];
        advised(error, on_its_side(corner).ok().map(|(header, grid, _)| (header, grid)), request)
    })
}

/// Where only spaces part the cells, a missing one would move those after it into other columns.
fn check_blanks(grid: &Grid, header: &Header, delimiter: Delimiter) -> Result<(), Error> {
    let mut rows = grid.rows().filter(|row| row[0].place.0 as usize >= header.line);
    let width = rows.next().map_or(0, <[_]>::len);
    refuse_unless!(
        delimiter != Delimiter::Blanks || rows.all(|row| row.len() == width),
        "the rows have different numbers of cells, and spaces do not show which are missing: write NA in each gap"
    );
    Ok(())
}

/// A row that is too wide may have a separator inside a cell.
fn check_widths(grid: &Grid, header: &Header) -> Result<(), Error> {
    let ends = grid.rows().filter_map(|row| row.last()).map(|cell| cell.place);
    match ends.filter(|it| it.0 as usize >= header.line).find(|it| it.1 as usize >= header.width) {
        Some((row, _)) => {
            Err(input_error!("line {}: the row has more cells than the header", row + 1))
        }
        None => Ok(()),
    }
}

pub(super) fn exchanged(error: Error) -> Error {
    input_error!("with rows and columns exchanged: {error}")
}

/// Points to the setting, if the table can be read when it is `turned` on its side.
pub(super) fn advised(
    error: Error,
    turned: Option<(Header, Grid)>,
    request: &Request<'_>,
) -> Error {
    let reads = |(header, grid): (Header, Grid)| {
        header.is_written && of_grid(&grid, header, request).is_ok_and(|it| it[0].lines.len() > 1)
    };
    match turned.is_some_and(reads) {
        true => input_error!(
            "the table seems to lie on its side, with a row for each quantity: pass {}. As it stands, {error}",
            request.setting_names.of(Setting::Transpose)
        ),
        false => error,
    }
}

/// The corner of a `grid` on its side, and its header.
#[cfg(feature = "workbook")]
pub(super) fn turned_corner(grid: &Grid, request: &Request<'_>) -> Option<(Header, Grid)> {
    let corner = grid.filtered(|(row, column)| row < CORNER[0] && column < CORNER[1]).transposed();
    Some((find_in(&corner, request).ok()?, corner))
}

pub(super) fn find_in(grid: &Grid, request: &Request<'_>) -> Result<Header, Error> {
    let request = Request { delimiter: Some(Delimiter::Byte(b',')), ..request.clone() };
    header::find(
        &grid.head(request.header_line.unwrap_or(0).saturating_add(TITLE_LINES[1])),
        &request,
    )
}

/// Each of the tables that stand side by side under a `header`, or its only one.
pub(super) fn of_grid(
    grid: &Grid,
    header: Header,
    request: &Request<'_>,
) -> Result<Vec<ParsedTable>, Error> {
    if header.repeats.is_empty() {
        return Ok(vec![body::read_grid(grid, &header, request)?]);
    }
    let (request, mut tables) =
        (Request { header_line: Some(header.line), ..request.clone() }, Vec::new());
    let mut blocks = 0;
    for columns in &header.repeats {
        let own = grid.filtered(|(_, column)| columns.contains(&(column as usize)));
        let mut table = body::read_grid(&own, &find_in(&own, &request)?, &request)?;
        table.blocks.iter_mut().for_each(|block| *block += blocks);
        blocks = table.blocks.last().copied().unwrap_or(blocks);
        tables.push(table);
    }
    Ok(tables)
}
