//! Which sheets of a workbook are read.

use std::path::Path;

use super::header::{self, Header};
use super::read::{Found, advised, exchanged, find_in, of_grid, turned_corner};
use super::request::{Request, SHEET};
use super::text;
use super::workbook::Workbook;
use crate::error::Error;
use crate::setting::Setting;

/// The sheet that was asked for, or else the first that has the columns; or all of those, if the request has the
/// label [`SHEET`] and they do not.
pub fn read(path: &Path, bytes: &[u8], request: &Request<'_>) -> Result<Vec<Found>, Error> {
    let unreadable = |fault: Error| text::unreadable(path, fault);
    let mut workbook = Workbook::open(bytes).map_err(unreadable)?;
    let sheets = workbook.sheets(request.sheet).map_err(unreadable)?;
    let within = |sheet: &str, fault: Error| {
        let fault = if request.is_transposed { exchanged(fault) } else { fault };
        input_error!("in the sheet {sheet:?}: {fault}")
    };
    let wants_all = |header: &Header| {
        request.labels.contains(&SHEET) && header.labels.iter().all(|(name, _)| name != SHEET)
    };
    let (mut found, mut refusal, mut passed) = (Vec::new(), None, Vec::new());
    for sheet in &sheets {
        let grid = workbook.grid(sheet).map_err(unreadable)?;
        let grid = if request.is_transposed { grid.transposed() } else { grid };
        match find_in(&grid, request) {
            Ok(header) => found.push((sheet, header, grid)),
            Err(_) if grid.is_empty() => {}
            Err(fault) => {
                passed.push(sheet.clone());
                let turned = || turned_corner(&grid, request).filter(|_| !request.is_transposed);
                refusal.get_or_insert_with(|| within(sheet, advised(fault, turned(), request)));
            }
        }
        // Numbers with no header are the last resort, since any sheet may have some.
        found.sort_by_key(|(_, header, _)| !header.is_written);
        if found.first().is_some_and(|first| !wants_all(&first.1)) {
            found.iter_mut().skip(1).for_each(|(_, _, grid)| *grid = Default::default());
        }
    }
    let Some((first, header, _)) = found.first() else {
        return Err(refusal.unwrap_or_else(|| unreadable(input_error!("it is empty"))));
    };
    let (first, is_written, reads_all) = (*first, header.is_written, wants_all(header));
    passed.extend(found.extract_if(.., |it| it.1.is_written != is_written).map(|it| it.0.clone()));
    let others: Vec<String> =
        found.drain(if reads_all { found.len() } else { 1 }..).map(|it| it.0.clone()).collect();

    let mut tables = Vec::new();
    for (sheet, header, grid) in found {
        let own = of_grid(&grid, header, request).map_err(|fault| {
            let turned = turned_corner(&grid, request).filter(|_| !request.is_transposed);
            within(sheet, advised(fault, turned, request))
        })?;
        tables.extend(own.into_iter().map(|table| Found { table, sheet: Some(sheet.clone()) }));
    }
    let table = &mut tables[0].table;
    if !others.is_empty() {
        table.warnings.push(format!(
            "only the sheet {first:?} was read, though {} would do too: choose with {}, or use the column {SHEET} to read all",
            header::listed(&others),
            request.setting_names.of(Setting::Sheet)
        ));
    } else if reads_all && !passed.is_empty() {
        table.warnings.push(format!(
            "passed over the sheets that lack the columns: {}",
            header::listed(&passed)
        ));
    } else if sheets.len() > 1 && !reads_all {
        table.notes.push(format!("the table is that of the sheet {first:?}"));
    }
    Ok(tables)
}
