//! The markup of an .ods sheet.

use calamine::Dimensions;

use super::values::Format;
use super::xml::{Step, walk};
use super::{MOST_CELLS, Markup, TOO_LARGE};
use crate::error::Error;

pub(super) const CONTENT: &str = "content.xml";

pub(super) fn markup(bytes: &[u8], sheet: &str) -> Result<Markup, Error> {
    let (mut markup, mut is_own, mut is_hidden, mut cells) =
        (Markup::default(), false, false, 0u64);
    // Equal rows, and equal cells in a row, are written once with their number.
    let (mut rows, mut column) = (0u32..0, 0u32);
    walk(bytes, CONTENT, |step| match step {
        Step::Open("table", it) => is_own = it.get("name").is_some_and(|name| name == sheet),
        Step::Open("table-row", it) if is_own => {
            rows =
                rows.end..rows.end.saturating_add(it.number("number-rows-repeated").unwrap_or(1));
            (column, is_hidden) = (0, it.get("visibility").is_some_and(|it| it != "visible"));
        }
        Step::Open("table-cell" | "covered-table-cell", it) if is_own => {
            let columns =
                column..column.saturating_add(it.number("number-columns-repeated").unwrap_or(1));
            let (kind, start) = (it.get("value-type"), (rows.start, column));
            column = columns.end;
            if kind.is_none() && it.get("formula").is_none() {
                return;
            }
            cells = cells.saturating_add(rows.len() as u64 * columns.len() as u64);
            if cells > MOST_CELLS as u64 {
                return;
            }
            let places =
                rows.clone().flat_map(|row| columns.clone().map(move |column| (row, column)));
            match kind.as_deref() {
                Some("percentage") => markup.formats.extend(places.map(|it| (it, Format::Percent))),
                None => markup.uncalculated.extend(places),
                _ => {}
            }
            markup.hidden.extend(rows.clone().filter(|_| is_hidden));
            is_hidden = false;
            let end = it
                .number("number-rows-spanned")
                .map(|span| start.0.saturating_add(span.max(1) - 1));
            markup.merged.extend(end.map(|row| Dimensions::new(start, (row, start.1))));
        }
        _ => {}
    })?;
    refuse_unless!(cells <= MOST_CELLS as u64, TOO_LARGE);
    Ok(markup)
}
