//! Selecting rows by a test.

use super::dates::unambiguous_date;
use super::parsed::ParsedTable;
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

    /// Keeps the rows that pass, and returns the lines of those that lack a value for the test.
    pub fn apply(&self, table: &mut ParsedTable) -> Result<Vec<usize>, Error> {
        let (Self { test, setting }, labels) = (self, table.labels.iter());
        let mut data =
            labels.fold(Data::new(), |data, (name, labels)| data.with_labels(name, labels));
        for name in test.names() {
            let date = || Some(vec![unambiguous_date(name)?; table.lines.len()]);
            let Some(values) = table.column(name).map(<[f64]>::to_vec).or_else(date) else {
                refuse!("in {setting} (text goes in quotes): {}", table.lacks(name));
            };
            data = data.with_numbers(name, values);
        }
        let passed = test.evaluate(&data).map_err(|error| input_error!("in {setting}: {error}"))?;
        let is_test = passed.len() == table.lines.len()
            && passed.iter().all(|it| it.is_nan() || [0.0, 1.0].contains(it));
        refuse_unless!(is_test, "{setting} must be a test of the columns, such as \"x > 2\"");
        refuse_unless!(passed.contains(&1.0), "no row passes {setting}");
        let lines = table.lines.iter().zip(&passed);
        let lacking = lines.filter(|(_, it)| it.is_nan()).map(|(line, _)| *line).collect();
        table.retain(|row| passed[row] == 1.0);
        Ok(lacking)
    }
}
