//! Selecting rows by a test.

use super::parsed::ParsedTable;
use super::request::BLOCK;
use crate::error::Error;
use crate::model::data::Fate;
use crate::model::{Data, Expression, Model, dates};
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
        let is_date = |word: &&str| {
            word.len() == "2024-03-31".len() && dates::literal(word).is_ok_and(|it| it.is_some())
        };
        if let Some(date) = words.find(is_date) {
            refuse!("in {setting}, {date} would be arithmetic: put a date in quotes");
        }
        let test =
            Expression::parse(text).map_err(|error| input_error!("in {setting}: {error}"))?;
        Ok(Self { test, setting })
    }

    /// Its `test` or a part of that, for each row: 1 if it passes, 0 if not, and NaN if it lacks a value that would decide that.
    fn evaluate(
        &self,
        test: &Expression,
        model: &Model,
        table: &ParsedTable,
    ) -> Result<Vec<f64>, Error> {
        table.evaluate(test, model).map_err(|error| input_error!("in {}: {error}", self.setting))
    }
}

impl ParsedTable {
    /// An `expression` in each row. A name that is no column may be a definition of the `model`.
    pub(super) fn evaluate(
        &self,
        expression: &Expression,
        model: &Model,
    ) -> Result<Vec<f64>, Error> {
        let (expression, mut data) = (self.expanded(expression, model)?, Data::new());
        for (name, labels) in self.labels.iter().filter(|it| expression.labels().contains(&&*it.0))
        {
            data = data.with_labels(name, labels);
        }
        let is_block = |name: &&str| *name == BLOCK && self.label(name).is_none();
        for name in
            expression.names().into_iter().chain(expression.labels().into_iter().filter(is_block))
        {
            if self.column(name).is_none() && dates::literal(name)?.is_some() {
                continue;
            }
            let blocks =
                || (name == BLOCK).then(|| self.blocks.iter().map(|it| f64::from(*it)).collect());
            let Some(values) = self.column(name).map(<[f64]>::to_vec).or_else(blocks) else {
                refuse!(
                    "{}; text goes in quotes, and a definition must depend on columns alone",
                    self.lacks(name)
                );
            };
            data = data.with_numbers(name, values);
        }
        expression.evaluate(&data)
    }

    fn expanded(&self, expression: &Expression, model: &Model) -> Result<Expression, Error> {
        expression.expanded(model, |name| self.column(name).is_some())
    }
}

/// Keeps the rows that pass all `filters`, and returns the lines of those that lack a value for one. Given
/// the columns of `readings` and times, the table remembers its other rows.
pub fn apply(
    filters: &[Filter],
    model: &Model,
    table: &mut ParsedTable,
    readings: Option<&[&str]>,
) -> Result<Vec<usize>, Error> {
    let Some(Filter { setting, .. }) = filters.first() else { return Ok(Vec::new()) };
    let rows = table.lines.len();
    let (mut fates, mut fails) = (vec![Fate::Kept; rows], vec![false; rows]);
    for filter in filters {
        let passed = filter.evaluate(&filter.test, model, table)?;
        let is_test =
            passed.len() == rows && passed.iter().all(|it| it.is_nan() || [0.0, 1.0].contains(it));
        refuse_unless!(is_test, "{setting} must be a test of the columns, such as \"x > 2\"");
        for part in table.expanded(&filter.test, model)?.conjuncts() {
            let masks =
                readings.is_some_and(|names| part.names().iter().any(|it| names.contains(it)));
            for (row, passed) in
                filter.evaluate(&part, model, table)?.into_iter().cycle().take(rows).enumerate()
            {
                fails[row] |= passed == 0.0;
                if passed == 0.0 && !masks {
                    fates[row] = Fate::Excluded;
                } else if (passed == 0.0 || passed.is_nan()) && fates[row] == Fate::Kept {
                    fates[row] = Fate::Masked;
                }
            }
        }
    }
    let lacks = |row: &usize| fates[*row] != Fate::Kept && !fails[*row];
    let lacking: Vec<usize> = (0..rows).filter(lacks).map(|it| table.lines[it]).collect();
    if let Some(fault) = table.faults.iter().find(|it| lacking.binary_search(&it.line).is_ok()) {
        refuse!(&fault.message);
    }
    refuse_unless!(fates.contains(&Fate::Kept), "no row passes {setting}");
    if readings.is_some() {
        table.remember(|row| fates[row]);
    }
    table.retain(|row| fates[row] == Fate::Kept);
    Ok(lacking)
}
