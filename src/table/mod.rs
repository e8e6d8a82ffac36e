//! Reads text tables, and with the feature `workbook` .xlsx, .xls and .ods files, as people and instruments save them. What can be read in two ways is refused,
//! with its line and column. `docs/fitting.md` lists the forms that are accepted.
//!
//! ```
//! use burn_ncg::fit::FitConfig;
//! use burn_ncg::model::Model;
//! use burn_ncg::table::TableConfig;
//!
//! # let path = tempfile::NamedTempFile::new()?;
//! std::fs::write(&path, "Run 7\nt (s);y\n0;8,1\n1;3,9\n2;2,1\n3;0,9\n")?;
//!
//! let model = Model::parse("y = a*exp(-k*t)")?;
//! let table = TableConfig::new().read(&path, &model)?;
//! table.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
//!
//! let fit = FitConfig::new().fit_model(&model.bind(&table.data)?)?;
//! assert!((fit.parameters[1].value - 0.71).abs() < 0.01);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blocks;
mod body;
mod cells;
mod column;
mod filter;
mod grid;
pub(crate) mod header;
pub(crate) mod joined;
pub(crate) mod numbers;
pub(crate) mod parsed;
mod plain;
mod positions;
mod read;
mod records;
pub(crate) mod request;
#[cfg(feature = "workbook")]
mod sheets;
mod spelling;
#[cfg(test)]
mod tests;
pub(crate) mod text;
mod totals;
#[cfg(feature = "workbook")]
mod workbook;

use std::path::Path;

use crate::error::Error;
use crate::model::data::Line;
use crate::model::{Data, Expression, Model};
use crate::setting::{Setting, SettingNames};
use filter::Filter;
use header::some_lines;
use joined::read_all;
pub use numbers::Decimal;
use parsed::ParsedTable;
use records::Delimiter;
use request::{BLOCK, ROW, Request};

/// Settings for reading a table. The defaults suit any file that has only one interpretation.
#[derive(Clone, Debug, Default)]
pub struct TableConfig {
    pub(crate) decimal: Option<Decimal>,
    pub(crate) separator: Option<char>,
    pub(crate) header_line: Option<usize>,
    pub(crate) sheet: Option<String>,
    pub(crate) is_transposed: bool,
    pub(crate) filters: Vec<String>,
    pub(crate) numbers: Vec<String>,
    pub(crate) labels: Vec<String>,
}

/// The columns that were read, and what was assumed in reading them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Table {
    /// A missing number is NaN, and a missing label is empty.
    pub data: Data,
    /// The line of the file that each row came from, counted from 1; in a workbook, its row. Use it to place an [`Error::Row`].
    pub lines: Vec<usize>,
    /// What may be wrong: a guessed decimal mark, text that was skipped, a missing value, or a name
    /// that looks mistyped. Show these to the user.
    pub warnings: Vec<String>,
    /// How dates, times, percentages and a missing header were interpreted.
    pub notes: Vec<String>,
}

impl TableConfig {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// The decimal mark, for a file that leaves it open.
        with_decimal(decimal: Decimal) = Some(decimal);
        /// The character between the columns of a text file, in place of a guess. A space stands for
        /// any run of spaces and tabs.
        with_separator(separator: char) = Some(separator);
        /// The line that has the names of the columns, counted from 1, in place of a guess. 0 says that
        /// there is none.
        with_header_line(header_line: usize) = Some(header_line);
        /// The sheet of a workbook; by default, the first that has the columns.
        with_sheet(sheet: &str) = Some(sheet.to_owned());
        /// Reads a table that lies on its side, with a row for each quantity. Lines and columns are then exchanged in
        /// the other settings and in messages.
        with_transposed(is_transposed: bool) = is_transposed;
    }

    /// Also reads this column of numbers, if the file has it, as for a σ.
    #[must_use]
    pub fn with_numbers(mut self, name: &str) -> Self {
        self.numbers.push(name.to_owned());
        self
    }

    /// Also reads this column as labels, as for [`Curves::by_label`](crate::fit::Curves::by_label).
    /// `block` numbers the tables of a file that has several, `file` has each file's path, and `sheet` each sheet's name,
    /// which reads all sheets. An expression of columns and of the model's definitions will do too.
    #[must_use]
    pub fn with_labels(mut self, name: &str) -> Self {
        self.labels.push(name.to_owned());
        self
    }

    /// Keeps only the rows that pass a test, such as `x > 2 and state == "treated"`. A date goes in
    /// quotes, `block` is the number of a row's table, and the model's definitions may be used. Several tests must all hold. Cells that
    /// cannot be read do no harm in the other rows. Those rows still give differential equations their
    /// doses and inputs, unless they are of another run.
    #[must_use]
    pub fn with_filter(mut self, test: &str) -> Self {
        self.filters.push(test.to_owned());
        self
    }

    /// Reads the columns that `model` names, ready for [`Model::bind`]. The path `-` is standard input.
    ///
    /// # Errors
    /// If the file cannot be read, exceeds 512 MiB, is ambiguous or lacks a column, or if a filter is
    /// wrong or leaves no row. The message names the line and the column.
    pub fn read(&self, path: impl AsRef<Path>, model: &Model) -> Result<Table, Error> {
        self.read_files(&[path], model)
    }

    /// Reads several files as one table.
    ///
    /// # Errors
    /// As for [`Self::read`], and if they do not have the same columns of the model.
    pub fn read_files(&self, paths: &[impl AsRef<Path>], model: &Model) -> Result<Table, Error> {
        let paths: Vec<&Path> = paths.iter().map(AsRef::as_ref).collect();
        self.read_for_model(&paths, model, None, Request::default()).and_then(Table::of)
    }

    /// Reads these columns of numbers, all of which the file must have.
    ///
    /// # Errors
    /// As for [`Self::read`], and if there are no names.
    pub fn read_columns(&self, path: impl AsRef<Path>, names: &[&str]) -> Result<Table, Error> {
        refuse_unless!(!names.is_empty(), "no column was asked for");
        let request = Request { required: names.to_vec(), ..Request::default() };
        let (filters, model) = (self.parse_filters(&request)?, Model::of("", Vec::new()));
        let computed = self.computed_labels(&model);
        let request = self.complete(request, &filters, &computed)?;
        let mut table =
            read_all(&[path.as_ref()], &request, |_| is_named(&filters, &computed, ROW))?;
        add_computed(&computed, &model, &mut table)?;
        if let Some(name) = names.iter().find(|name| table.column(name).is_none()) {
            return Err(table.lacks(name));
        }
        let dropped = filter::apply(&filters, &model, &mut table, Some(names))?;
        self.check_rows(&filters, &mut table, Default::default())?;
        Table::of((table, dropped))
    }

    /// The columns of `model` and those of `extra`, and the lines that lack a value for a filter. The ranges
    /// of `extra` take the place of the column `replaced`. The table may have faults.
    pub(crate) fn read_for_model(
        &self,
        paths: &[&Path],
        model: &Model,
        replaced: Option<&str>,
        extra: Request<'_>,
    ) -> Result<(ParsedTable, Vec<usize>), Error> {
        let filters = self.parse_filters(&extra)?;
        let (mut required, mut names) = (model.required(), model.names());
        [&mut required, &mut names]
            .into_iter()
            .for_each(|it| it.retain(|name| Some(*name) != replaced));
        required.extend(extra.ranges.iter().flatten());
        refuse_unless!(!required.is_empty(), "the left side of the formula must name a column");
        let request = Request {
            required,
            optional: [names.clone(), model.states(), model.names_in_rates(), extra.optional]
                .concat(),
            labels: [model.labels(), extra.labels].concat(),
            declared: [model.names_in_rates(), extra.declared].concat(),
            ..extra
        };
        let computed = self.computed_labels(model);
        let request = self.complete(request, &filters, &computed)?;
        // Beside another column, `row` is a parameter like any other name.
        let is_counted = |table: &ParsedTable| match names.contains(&ROW) {
            true => {
                !request.declared.contains(&ROW)
                    && model.states().is_empty()
                    && names.iter().all(|name| table.column(name).is_none())
            }
            false => is_named(&filters, &computed, ROW),
        };
        let mut table = read_all(paths, &request, is_counted)
            .map_err(|error| hint_at_equation(error, model))?;
        add_computed(&computed, model, &mut table)?;
        if names.contains(&ROW) && !request.declared.contains(&ROW) && table.column(ROW).is_none() {
            table.notes.push(format!("{ROW} is a parameter here: it counts the rows only in a model that reads no other column"));
        }
        if model.labels().contains(&BLOCK) {
            table.add_labels(BLOCK, table.blocks.iter().map(u32::to_string).collect());
        }
        let positions =
            names.iter().filter(|name| name.starts_with('$') && table.column(name).is_none());
        let members = [model.members(), request.members.clone()].concat();
        let labels = (request.labels.iter()).filter(|name| {
            table.label(name).is_none() && **name != BLOCK && !members.contains(name)
        });
        if let Some(name) = positions.chain(labels).next() {
            return Err(table.lacks(name));
        }
        let readings = model.observed_columns();
        let readings =
            (request.has_equations || !model.states().is_empty()).then_some(&readings[..]);
        let dropped = filter::apply(&filters, model, &mut table, readings)?;
        self.check_rows(&filters, &mut table, request.setting_names)?;
        let has_states = !model.states().is_empty() || replaced.is_some();
        let mut warnings =
            spelling::misspelling_warnings(&names, &request.declared, &table, has_states);
        warnings.extend(
            table.labels.iter().filter_map(|(name, it)| spelling::similar_labels(name, it)),
        );
        let quoted =
            filters.iter().flat_map(|filter| filter.test.names()).chain(names.iter().copied());
        warnings.extend(spelling::date_without_offset(quoted, &table));
        table.warnings.extend(warnings);
        Ok((table, dropped))
    }

    fn parse_filters(&self, request: &Request<'_>) -> Result<Vec<Filter>, Error> {
        self.filters.iter().map(|text| Filter::parse(text, request.setting_names)).collect()
    }

    /// The labels that may be expressions, each with its text.
    fn computed_labels(&self, model: &Model) -> Vec<(&str, Expression)> {
        let is_computed = |(text, it): &(&str, Expression)| {
            it.names() != [*text] || model.definition(text).is_some()
        };
        let parsed =
            self.labels.iter().filter_map(|it| Some((it.as_str(), Expression::parse(it).ok()?)));
        parsed.filter(is_computed).collect()
    }

    /// Adds these settings, and the columns that the filters and the `computed` labels read.
    fn complete<'a>(
        &'a self,
        mut request: Request<'a>,
        filters: &'a [Filter],
        computed: &'a [(&'a str, Expression)],
    ) -> Result<Request<'a>, Error> {
        request.computed = computed;
        request.optional.extend(filters.iter().flat_map(|filter| filter.test.names()));
        request.optional.extend(self.numbers.iter().map(String::as_str));
        request.labels.extend(filters.iter().flat_map(|filter| filter.test.labels()));
        request.labels.extend(self.labels.iter().map(String::as_str));
        let delimiter = match self.separator {
            Some(' ') => Some(Delimiter::Blanks),
            Some(mark) if mark == '\t' || (mark.is_ascii_punctuation() && mark != '"') => {
                Some(Delimiter::Byte(mark as u8))
            }
            Some(mark) => refuse!(
                "the separator must be a tab, a space or ASCII punctuation, but is {mark:?}"
            ),
            None => None,
        };
        Ok(Request {
            decimal: self.decimal,
            delimiter,
            header_line: self.header_line,
            sheet: self.sheet.as_deref(),
            is_transposed: self.is_transposed,
            is_filtered: !filters.is_empty(),
            defers_faults: request.defers_faults || !filters.is_empty(),
            ..request
        })
    }

    /// Checks the rows that the filters have left.
    fn check_rows(
        &self,
        filters: &[Filter],
        table: &mut ParsedTable,
        names: SettingNames,
    ) -> Result<(), Error> {
        if let Some(name) = self.labels.iter().find(|name| table.label(name).is_none()) {
            if name != BLOCK {
                return Err(table.lacks(name));
            }
            table.labels.push((name.clone(), table.blocks.iter().map(u32::to_string).collect()));
        }
        let starts: Vec<usize> = (1..table.lines.len())
            .filter(|row| table.blocks[*row] > table.blocks[row - 1])
            .collect();
        let is_asked = filters.iter().any(|filter| filter.test.names().contains(&BLOCK));
        let are_labelled = |row: &usize| table.labels.iter().any(|(_, it)| it[*row] != it[row - 1]);
        if !is_asked && !starts.iter().all(are_labelled) {
            table.warnings.push(format!(
                "the file has {} blocks of rows, which are pooled (the second begins on line {}): choose one with {} \"block == 1\", or fit them apart with {} block",
                starts.len() + 1,
                Line(table.lines[starts[0]]),
                names.of(Setting::Filter),
                names.of(Setting::Each)
            ));
        }
        totals::check(table)
    }
}

fn is_named(filters: &[Filter], computed: &[(&str, Expression)], name: &str) -> bool {
    let mut all = filters.iter().map(|filter| &filter.test).chain(computed.iter().map(|it| &it.1));
    all.any(|expression| expression.names().contains(&name))
}

/// Adds each of the `computed` labels that is no column.
fn add_computed(
    computed: &[(&str, Expression)],
    model: &Model,
    table: &mut ParsedTable,
) -> Result<(), Error> {
    for (text, expression) in computed {
        if table.label(text).is_none() {
            let values = table.evaluate(expression, model).map_err(|error| {
                input_error!("{text:?} is no column, nor an expression of columns: {error}")
            })?;
            // To 12 digits, so that rounding parts no group.
            let label = |value: &f64| match format!("{value:.11e}").parse::<f64>() {
                Ok(value) if !value.is_nan() => (value + 0.0).to_string(),
                _ => String::new(),
            };
            table.add_labels(
                text,
                values.iter().cycle().take(table.lines.len()).map(label).collect(),
            );
        }
    }
    Ok(())
}

/// Without an initial value, `dA/dt` asks for two columns, which is rarely what was meant.
fn hint_at_equation(error: Error, model: &Model) -> Error {
    let (text, required) = (model.text.replace(' ', ""), model.required());
    let is_rate = |pair: &&[&str]| {
        pair.iter().all(|name| name.starts_with('d')) && text.contains(&pair.join("/"))
    };
    match required.windows(2).find(is_rate) {
        Some(pair) => input_error!(
            "{error}. If {} is a differential equation, add its initial value, as in {}(0) = 1",
            pair.join("/"),
            &pair[0][1..]
        ),
        None => error,
    }
}

impl Table {
    fn of((mut table, mut incomplete): (ParsedTable, Vec<usize>)) -> Result<Self, Error> {
        table.refuse_faults()?;
        let is_incomplete = |row: &usize| {
            table.columns.iter().any(|(_, values)| values[*row].is_nan())
                || table.labels.iter().any(|(_, labels)| labels[*row].is_empty())
        };
        incomplete.extend((0..table.lines.len()).filter(is_incomplete).map(|row| table.lines[row]));
        if !incomplete.is_empty() {
            incomplete.sort_unstable();
            table.warnings.push(format!("a value is missing ({})", some_lines(&incomplete)));
        }
        Ok(Self {
            data: table.take_data(),
            lines: table.lines.into_iter().map(|line| Line(line).number()).collect(),
            warnings: table.warnings,
            notes: table.notes,
        })
    }
}
