//! Selecting rows by a test.

use super::dates::unambiguous_date;
use super::parsed::ParsedTable;
use super::request::BLOCK;
use crate::error::Error;
use crate::model::{Data, Expression};
use crate::setting::{Setting, SettingNames};

pub struct Filter {
    pub test: Expression,
    /// What the user calls it.
    setting: &'static str,
}

impl Filter {
    pub fn parse(text: &str, names: SettingNames) -> Result<Self, Error> {
        let setting = names.of(Setting::Filter);
        let mut words =
            text.split(|letter: char| letter.is_whitespace() || "<>=()".contains(letter));
        let is_date =
            |word: &&str| word.len() == "2024-03-31".len() && unambiguous_date(word).is_some();
        if let Some(date) = words.find(is_date) {
            refuse!("in {setting}, {date} would be arithmetic: put a date in quotes");
        }
        let test =
            Expression::parse(text).map_err(|error| input_error!("in {setting}: {error}"))?;
        Ok(Self { test, setting })
    }

    /// For each row: 1 if it passes, 0 if not, and NaN if it lacks a value that would decide that.
    fn evaluate(&self, table: &ParsedTable) -> Result<Vec<f64>, Error> {
        let (Self { test, setting }, labels) = (self, table.labels.iter());
        let mut data =
            labels.fold(Data::new(), |data, (name, labels)| data.with_labels(name, labels));
        let is_block = |name: &&str| *name == BLOCK && table.label(name).is_none();
        for name in test.names().into_iter().chain(test.labels().into_iter().filter(is_block)) {
            let date = || Some(vec![unambiguous_date(name)?; table.lines.len()]);
            let blocks =
                || (name == BLOCK).then(|| table.blocks.iter().map(|it| f64::from(*it)).collect());
            let Some(values) =
                table.column(name).map(<[f64]>::to_vec).or_else(date).or_else(blocks)
            else {
                refuse!("in {setting} (text goes in quotes): {}", table.lacks(name));
            };
            data = data.with_numbers(name, values);
        }
        let evaluate = |test: &Expression| {
            test.evaluate(&data).map_err(|error| input_error!("in {setting}: {error}"))
        };
        let mut passed = evaluate(test)?;
        let is_test = passed.len() == table.lines.len()
            && passed.iter().all(|it| it.is_nan() || [0.0, 1.0].contains(it));
        refuse_unless!(is_test, "{setting} must be a test of the columns, such as \"x > 2\"");
        for part in test
            .conjuncts()
            .iter()
            .filter(|_| passed.iter().any(|it| it.is_nan()))
            .collect::<Vec<_>>()
        {
            passed
                .iter_mut()
                .zip(evaluate(part)?)
                .filter(|it| it.1 == 0.0)
                .for_each(|it| *it.0 = 0.0);
        }
        Ok(passed)
    }
}

/// Keeps the rows that pass all `filters`, and returns the lines of those that lack a value for one.
pub fn apply(filters: &[Filter], table: &mut ParsedTable) -> Result<Vec<usize>, Error> {
    let Some(Filter { setting, .. }) = filters.first() else { return Ok(Vec::new()) };
    let outcomes = filters.iter().map(|it| it.evaluate(table)).collect::<Result<Vec<_>, _>>()?;
    let fails = |row: usize| outcomes.iter().any(|it| it[row] == 0.0);
    let passes = |row: usize| outcomes.iter().all(|it| it[row] == 1.0);
    let rows = 0..table.lines.len();
    let lacking: Vec<usize> =
        rows.clone().filter(|it| !fails(*it) && !passes(*it)).map(|it| table.lines[it]).collect();
    if let Some(fault) = table.faults.iter().find(|it| lacking.binary_search(&it.line).is_ok()) {
        refuse!(&fault.message);
    }
    refuse_unless!(rows.into_iter().any(passes), "no row passes {setting}");
    table.retain(passes);
    Ok(lacking)
}
