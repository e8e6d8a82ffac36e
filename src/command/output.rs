//! `--output`: the rows that were fitted, with fitted values and residuals.

use crate::fit::Fit;
use anyhow::Result;

use super::job::Job;

/// A spreadsheet takes text that begins like a formula for one, unless an apostrophe comes first.
fn as_text(cell: &str) -> String {
    let is_formula =
        cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']);
    let is_number = cell.parse::<f64>().is_ok_and(f64::is_finite);
    if is_formula && !is_number { format!("'{cell}") } else { cell.to_owned() }
}

/// The file's own columns, then two for each observation. The residual is the data less the fit.
pub fn rows(job: &Job, fit: &Fit) -> Result<Vec<u8>> {
    let (observations, table) = (job.model.observations(), &job.table);
    let (observed, fitted) = (job.model.observed(), job.model.predict(&fit.values())?);
    let mut header: Vec<String> = table.names.clone();
    for observation in observations {
        for kind in ["fitted", "residual"] {
            let mut name = if observations.len() == 1 {
                kind.to_owned()
            } else {
                format!("{kind}_{}", observation.label)
            };
            while header.contains(&name) {
                name.push('_');
            }
            header.push(name);
        }
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header.iter().map(|name| as_text(name)))?;

    let mut values: Vec<_> =
        job.used().into_iter().map(|used| used.into_iter().peekable()).collect();
    for row in 0..table.lines.len() {
        let indices: Vec<Option<usize>> =
            values.iter_mut().map(|used| used.next_if(|it| it.1 == row).map(|it| it.0)).collect();
        if indices.iter().all(Option::is_none) {
            continue;
        }
        // A number that was read goes out with a decimal point, whatever it came with.
        let own = table.cells.iter().zip(&table.plain_names).map(|(cells, name)| {
            match name.as_ref().and_then(|name| job.data.numbers(name)).map(|values| values[row]) {
                Some(value) if value.is_nan() => String::new(),
                Some(value) if cells[row].parse() != Ok(value) => format!("{value:?}"),
                _ => as_text(&cells[row]),
            }
        });
        let results = indices.iter().flat_map(|index| {
            let numbers = index.map(|index| [fitted[index], observed[index] - fitted[index]]);
            numbers.map_or([const { String::new() }; 2], |numbers| {
                numbers.map(|number| format!("{number:?}"))
            })
        });
        writer.write_record(own.chain(results))?;
    }
    Ok(writer.into_inner()?)
}
