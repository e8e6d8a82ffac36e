//! Warnings of names and labels that may be mistyped.

use std::collections::{HashMap, HashSet};

use csv::StringRecord;

use super::header::{likeliest, listed};
use super::parsed::ParsedTable;
use crate::model::dates::{self, CellKind};

/// Signs that a name on a right side was meant as a column.
pub fn misspelling_warnings(
    names: &[&str],
    declared: &[&str],
    table: &ParsedTable,
    has_states: bool,
) -> Vec<String> {
    let unknowns = names
        .iter()
        .filter(|name| table.column(name).is_none() && **name != "pi" && !declared.contains(name));
    let doubt = |name: &&str| {
        let column = likeliest(name, &table.unused)?;
        Some(format!(
            "{name:?} is no column, so it is fitted as a parameter; did you mean the column {column:?}?"
        ))
    };
    let mut misspelling_warnings: Vec<String> = unknowns.filter_map(doubt).collect();
    if !has_states
        && names.iter().all(|name| table.column(name).is_none())
        && table.labels.is_empty()
        && !table.unused.is_empty()
    {
        let others = listed(&table.unused);
        misspelling_warnings.push(format!(
            "the right side uses no column, so it is a constant; the file also has: {others}"
        ));
    }
    misspelling_warnings
}

/// Two labels that may be one, mistyped.
pub fn similar_labels(column: &str, labels: &StringRecord) -> Option<String> {
    let (mut seen, mut by_letters) = (HashSet::new(), HashMap::new());
    labels.iter().filter(|label| seen.insert(*label)).find_map(|label| {
        let letters = || label.trim_end_matches('.').to_lowercase().replace([' ', '_'], "");
        let other = by_letters
            .insert(label.parse::<f64>().map_or_else(|_| letters(), |it| it.to_string()), label)?;
        Some(format!(
            "the column {column:?} has both {other:?} and {label:?}, which count as different"
        ))
    })
}

/// One of the `names` that is a date with no offset from UTC, beside a column whose times have one.
pub fn date_without_offset<'a>(
    mut names: impl Iterator<Item = &'a str>,
    table: &ParsedTable,
) -> Option<String> {
    let column = &table.columns[table.kinds.iter().position(|kind| *kind == CellKind::Instant)?].0;
    let date = names.find(|name| {
        dates::read(name).is_some_and(|it| it.0.is_date() && it.0 != CellKind::Instant)
    })?;
    Some(format!(
        "{date:?} is taken as UTC, but the times of {column:?} have an offset: give it theirs, as in \"2024-03-31T00:00+02:00\""
    ))
}
