//! An .xlsx sheet, cell by cell: two cells far apart would make a grid of all of them huge.

use std::io::Cursor;

use calamine::{Data, Xlsx};

use super::values::Format;
use super::xml::{Step, walk};
use super::{MOST_CELLS, Markup, TOO_LARGE, damaged};
use crate::error::Error;
use crate::table::grid::Place;
use crate::table::text::MOST_BYTES;

/// Formats from this number on are the workbook's own.
const FIRST_OWN_FORMAT: u32 = 164;

pub(super) fn read(
    workbook: &mut Xlsx<Cursor<&[u8]>>,
    bytes: &[u8],
    sheet: &str,
) -> Result<(Vec<(Place, Data)>, Markup), Error> {
    let merged = workbook.merge_cells_by_sheet_name(sheet).map_err(damaged)?;
    let mut markup = Markup { merged, ..rows_and_formulas(bytes, sheet)? };
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(damaged)?;
    let formats: Vec<Option<Format>> = (reader.styles().iter())
        .map(|style| {
            let format = style.number_format.as_ref()?;
            let id = format.format_id.unwrap_or(FIRST_OWN_FORMAT);
            Format::of(id, Some(&*format.format_code))
                .or_else(|| Format::of(id, None).filter(|_| id < FIRST_OWN_FORMAT))
        })
        .collect();
    let (mut values, mut size) = (Vec::new(), 0);
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let (place, value) = (cell.get_position(), Data::from(cell.get_value().clone()));
        size += if let Data::String(text) = &value { text.len() as u64 } else { 0 };
        refuse_unless!(size <= MOST_BYTES && values.len() < MOST_CELLS, TOO_LARGE);
        if value != Data::Empty {
            markup.formats.extend(formats.get(style).copied().flatten().map(|it| (place, it)));
            values.push((place, value));
        }
    }
    Ok((values, markup))
}

/// That of an address such as `B7`.
fn place(address: &str) -> Option<Place> {
    let (letters, digits) = address.split_at(address.find(|it: char| it.is_ascii_digit())?);
    let add =
        |column: u32, letter: char| column.checked_mul(26)?.checked_add(letter.to_digit(36)? - 9);
    let column = letters.chars().try_fold(0, add)?;
    Some((digits.parse::<u32>().ok()?.checked_sub(1)?, column.checked_sub(1)?))
}

/// The hidden rows, and the formulas that were never calculated. A program that cannot calculate writes no value,
/// or else it writes 0 for all of them and asks for a calculation when the workbook is opened.
fn rows_and_formulas(bytes: &[u8], sheet: &str) -> Result<Markup, Error> {
    let (mut id, mut path, mut asks_to_calculate) = (None, None, false);
    walk(bytes, "workbook.xml", |step| match step {
        Step::Open("sheet", it) if it.get("name").is_some_and(|name| name == sheet) => {
            id = it.get("id")
        }
        Step::Open("calcPr", it) => asks_to_calculate = it.is_set("fullCalcOnLoad"),
        _ => {}
    })?;
    walk(bytes, "workbook.xml.rels", |step| match step {
        Step::Open("Relationship", it) if it.get("Id") == id => path = it.get("Target"),
        _ => {}
    })?;
    let (mut markup, mut zeros, mut has_other_value) = (Markup::default(), Vec::new(), false);
    let (mut at, mut value) = ((0, 0), String::new());
    let [mut is_formula, mut is_text, mut is_in_value] = [false; 3];
    walk(bytes, &path.ok_or_else(|| damaged("a sheet has no file"))?, |step| match step {
        Step::Open("row", it) => {
            at = (it.number("r").map_or(at.0, |row| row.saturating_sub(1)), 0);
            markup.hidden.extend(it.is_set("hidden").then_some(at.0));
        }
        Step::Close("row") => at.0 = at.0.saturating_add(1),
        Step::Open("c", it) => {
            at = it.get("r").as_deref().and_then(place).unwrap_or(at);
            is_text = matches!(it.get("t").as_deref(), Some("str" | "inlineStr"));
            (is_formula, value) = (false, String::new());
        }
        Step::Open("f", _) => is_formula = true,
        Step::Open("v", _) => is_in_value = true,
        Step::Close("v") => is_in_value = false,
        Step::Text(text) if is_in_value && is_formula => value += text.trim(),
        Step::Close("c") => {
            match &*value {
                _ if !is_formula || is_text && value.is_empty() => {}
                "" => _ = markup.uncalculated.insert(at),
                "0" => zeros.push(at),
                _ => has_other_value = true,
            }
            at.1 = at.1.saturating_add(1);
        }
        _ => {}
    })?;
    markup.uncalculated.extend(zeros.into_iter().filter(|_| asks_to_calculate && !has_other_value));
    Ok(markup)
}
