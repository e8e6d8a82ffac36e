//! From a file of either format to its columns.

use std::path::Path;

use super::parsed::ParsedTable;
#[cfg(feature = "workbook")]
use super::records::Delimiter;
use super::request::Request;
use super::{body, header, text};
use crate::error::Error;
use crate::setting::Setting;

pub fn read(path: &Path, request: &Request<'_>) -> Result<ParsedTable, Error> {
    let bytes = text::bytes(path)?;
    #[cfg(feature = "workbook")]
    if bytes.starts_with(b"PK\x03\x04") {
        return read_workbook(path, &bytes, request);
    }
    refuse_unless!(
        request.sheet.is_none(),
        "{} is for .xlsx workbooks{}, and {path:?} is read as text",
        request.setting_names.of(Setting::Sheet),
        if cfg!(feature = "workbook") { "" } else { ", with the feature `workbook`" }
    );
    let text = text::decode(bytes).map_err(|fault| text::unreadable(path, fault))?;
    body::read(&text, &header::find(&text, request)?, request)
}

/// The sheet that was asked for, or else the first that has the columns.
#[cfg(feature = "workbook")]
fn read_workbook(path: &Path, bytes: &[u8], request: &Request<'_>) -> Result<ParsedTable, Error> {
    let unreadable = |fault: Error| text::unreadable(path, fault);
    let mut workbook = super::workbook::Workbook::open(bytes).map_err(unreadable)?;
    let sheets = workbook.sheets(request.sheet).map_err(unreadable)?;
    let request = Request { delimiter: Some(Delimiter::Byte(b',')), ..request.clone() };
    let mut found = Vec::new();
    let mut refusal = None;
    for sheet in &sheets {
        let text = workbook.text(sheet).map_err(unreadable)?;
        match header::find(&text, &request) {
            // Numbers with no header are the last resort, since any sheet may have some.
            Ok(header) => found.push((sheet, header, text)),
            Err(_) if text.is_empty() => {}
            Err(fault) => {
                _ = refusal.get_or_insert(input_error!("in the sheet {sheet:?}: {fault}"))
            }
        }
        found.sort_by_key(|(_, header, _)| !header.is_written);
        found.iter_mut().skip(1).for_each(|(_, _, text)| *text = String::new());
    }
    let Some(((sheet, header, text), others)) = found.split_first() else {
        return Err(refusal.unwrap_or_else(|| unreadable(input_error!("it is empty"))));
    };
    let mut table = body::read(text, header, &request)
        .map_err(|fault| input_error!("in the sheet {sheet:?}: {fault}"))?;
    let others: Vec<String> = others
        .iter()
        .filter(|it| it.1.is_written == header.is_written)
        .map(|it| it.0.clone())
        .collect();
    if !others.is_empty() {
        table.warnings.push(format!(
            "only the sheet {sheet:?} was read, though {} would do too: choose with {}",
            header::listed(&others),
            request.setting_names.of(Setting::Sheet)
        ));
    } else if sheets.len() > 1 {
        table.notes.push(format!("the table is that of the sheet {sheet:?}"));
    }
    Ok(table)
}
