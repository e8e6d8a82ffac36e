//! `--output`: the rows that were fitted, with fitted values and residuals.

use anyhow::Result;

use super::analysis::Prepared;
use super::job::Job;
use crate::fit::Fit;
use crate::fit::output::estimates::as_text;

/// The file's own columns, then two for each observation, and in a wide table for each curve. The
/// residual is the data less the fit.
pub fn rows(job: &Job, curves: &[(&str, &Prepared<'_>, &Fit)]) -> Result<Vec<u8>> {
    let (table, is_wide) = (&job.table, !job.table.spanned.is_empty());
    // Each has its name, and for each row the fitted value and the residual.
    let mut results: Vec<(String, Vec<Option<[f64; 2]>>)> = Vec::new();
    for (label, Prepared { model, curve, is_used, .. }, fit) in curves {
        let (observed, fitted) = (model.observed(), fit.predict(model)?);
        let mut indices = 0..;
        for observation in model.observations() {
            let parts = [(is_wide, *label), (model.observations().len() > 1, &observation.label)];
            let name: String = parts.iter().filter(|it| it.0).flat_map(|it| ["_", it.1]).collect();
            let place = results
                .iter()
                .position(|it| it.0 == name && curves.len() > 1)
                .unwrap_or(results.len());
            results.extend((place == results.len()).then(|| (name, vec![None; table.lines.len()])));
            let values = observation.rows.iter().zip(&mut indices);
            for (row, index) in values.filter(|(_, index)| is_used[*index] == Some(true)) {
                results[place].1[curve.row(*row)] =
                    Some([fitted[index], observed[index] - fitted[index]]);
            }
        }
    }
    let mut header: Vec<String> = table.names.clone();
    for mut name in
        results.iter().flat_map(|it| ["fitted", "residual"].map(|kind| kind.to_owned() + &it.0))
    {
        while header.contains(&name) {
            name.push('_');
        }
        header.push(name);
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header.iter().map(|name| as_text(name)))?;

    let numbers: Vec<Option<&[f64]>> =
        table.plain_names.iter().map(|name| job.data.numbers(name.as_ref()?)).collect();
    for row in (0..table.lines.len()).filter(|row| results.iter().any(|it| it.1[*row].is_some())) {
        // A number that was read goes out with a decimal point, whatever it came with.
        let own = table.cells.iter().zip(&numbers).map(|(cells, numbers)| {
            match numbers.map(|it| it[row]) {
                Some(value) if value.is_nan() => String::new(),
                Some(value) if cells[row].parse() != Ok(value) => format!("{value:?}"),
                _ => as_text(&cells[row]),
            }
        });
        let results = results.iter().flat_map(|(_, values)| {
            values[row]
                .map_or([const { String::new() }; 2], |numbers| numbers.map(|it| format!("{it:?}")))
        });
        writer.write_record(own.chain(results))?;
    }
    Ok(writer.into_inner()?)
}
