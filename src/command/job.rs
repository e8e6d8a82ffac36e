//! From a formula and a file to a model on its data.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::Error;
use crate::model::{BoundModel, Data, Expression, Model};
use anyhow::{Context, Result, anyhow, bail, ensure};
use csv::StringRecord;

use super::arguments::{FLAGS, FitArguments};
use super::sigma::SigmaFlags;
use super::table::{self, Request, Table};

pub struct Job {
    pub formula: String,
    /// Without its numbers, which are in `data`.
    pub table: Table,
    pub data: Data,
    /// The columns of numbers that were read.
    pub columns: Vec<String>,
    pub model: BoundModel,
    /// For each of the model's values; NaN where it is missing.
    pub sigma: Option<Vec<f64>>,
    sigma_column: Option<String>,
    /// Rows that give the fit nothing, for want of a value.
    pub dropped: usize,
    pub warnings: Vec<String>,
}

/// Moves the table's numbers into a data set.
pub fn take_data(table: &mut Table) -> Data {
    let numbers = std::mem::take(&mut table.columns).into_iter();
    let data = numbers.fold(Data::new(), |data, (name, values)| data.with_numbers(&name, values));
    table.labels.iter().fold(data, |data, (name, labels)| data.with_labels(name, labels))
}

/// Names the line of the file, where the library names a row.
pub fn locate(error: Error, table: &Table) -> anyhow::Error {
    match error {
        Error::Row { row, fault, .. } => anyhow!("line {}: {fault}", table.lines[row]),
        error => error.into(),
    }
}

impl Job {
    pub fn prepare(arguments: &FitArguments) -> Result<Self> {
        let model_file = arguments.formula.strip_prefix('@').map(Path::new);
        protect_inputs(arguments, model_file)?;
        let formula = model_file.map_or(Ok(arguments.formula.clone()), table::read_text)?;
        let (model, errors) = (
            Model::parse(&formula)?.with_setting_names(FLAGS),
            SigmaFlags::parse(&arguments.sigma),
        );
        let model = arguments.by.iter().fold(model, |model, column| model.with_runs(column));
        let tests =
            arguments.tests.iter().map(|test| parse_test(test)).collect::<Result<Vec<_>>>()?;
        let assignments = arguments.assignments();
        let declared: Vec<&str> =
            assignments.iter().flat_map(|(_, given)| given).map(|(name, _)| *name).collect();

        let (required, names) = (model.required(), model.names());
        ensure!(!required.is_empty(), "the left side of the formula must name a column");
        let expressions = || tests.iter().chain(errors.expressions());
        let request = Request {
            required,
            optional: names
                .iter()
                .copied()
                .chain(model.states())
                .chain(errors.texts())
                .chain(expressions().flat_map(Expression::names))
                .collect(),
            labels: model
                .labels()
                .into_iter()
                .chain(expressions().flat_map(Expression::labels))
                .collect(),
            declared: declared.clone(),
            decimal: arguments.decimal,
            keeps_cells: arguments.output.is_some(),
        };
        let is_rate = |pair: &[&str]| {
            pair.iter().all(|name| name.starts_with('d'))
                && formula.replace(' ', "").contains(&pair.join("/"))
        };
        let mut table = table::read(&arguments.file, &request).map_err(|error| match request.required.windows(2).find(|pair| is_rate(pair)) {
            Some(pair) => anyhow!("{error:#}. If {} is a differential equation, add its initial value, as in {}(0) = 1", pair.join("/"), &pair[0][1..]),
            None => error,
        })?;
        let positions =
            names.iter().filter(|name| name.starts_with('$') && table.column(name).is_none());
        if let Some(name) =
            positions.chain(request.labels.iter().filter(|name| table.label(name).is_none())).next()
        {
            return Err(table.lacks(name));
        }
        let mut dropped = Vec::new();
        for test in &tests {
            dropped.extend(select(&mut table, test)?);
        }
        let columns: Vec<String> = table.columns.iter().map(|(name, _)| name.clone()).collect();
        let mut warnings = std::mem::take(&mut table.warnings);
        warnings.extend(misspelling_warnings(
            &names,
            &declared,
            &table,
            !model.states().is_empty(),
        ));
        warnings
            .extend(table.labels.iter().filter_map(|(name, labels)| similar_labels(name, labels)));
        let data = take_data(&mut table);
        let model = model.bind(&data).map_err(|error| locate(error, &table))?;
        let sigma = errors.evaluate(&model, &data, &table)?;
        let sigma_column = arguments.sigma.first().filter(|text| columns.contains(text)).cloned();

        let mut job = Self {
            formula,
            table,
            data,
            columns,
            model,
            sigma,
            sigma_column,
            dropped: 0,
            warnings,
        };
        job.count_dropped(dropped)?;
        Ok(job)
    }

    /// For each observation: each value's index among all, and its row, unless its σ is missing.
    pub fn used(&self) -> Vec<Vec<(usize, usize)>> {
        let mut indices = 0..;
        let has_sigma =
            |(index, _): &(usize, usize)| self.sigma.as_ref().is_none_or(|it| !it[*index].is_nan());
        let used = |rows: &[usize]| {
            rows.iter()
                .zip(&mut indices)
                .map(|(row, index)| (index, *row))
                .filter(has_sigma)
                .collect()
        };
        self.model
            .observations()
            .iter()
            .map(|observation| &observation.rows[..])
            .map(used)
            .collect()
    }

    /// `lines` have been dropped already.
    fn count_dropped(&mut self, mut lines: Vec<usize>) -> Result<()> {
        let mut is_used = vec![false; self.table.lines.len()];
        self.used().into_iter().flatten().for_each(|(_, row)| is_used[row] = true);
        lines.extend(
            self.table
                .lines
                .iter()
                .zip(&is_used)
                .filter(|(_, is_used)| !**is_used)
                .map(|(line, _)| *line),
        );
        lines.sort_unstable();
        let (count, which) = (lines.len(), table::some_lines(&lines));
        ensure!(
            is_used.contains(&true),
            "every row has a missing value in a column that the fit uses ({which})"
        );
        if count > 0 {
            self.warnings.push(format!(
                "dropped {count} row{} with a missing value ({which})",
                if count == 1 { "" } else { "s" }
            ));
        }
        self.dropped = count;
        Ok(())
    }

    pub fn locate(&self, error: Error) -> anyhow::Error {
        match (error, &self.sigma_column) {
            (Error::Row { row, fault, .. }, Some(column)) if fault.starts_with('σ') => {
                anyhow!("line {}, column {column:?}: {fault}", self.table.lines[row])
            }
            (error, _) => locate(error, &self.table),
        }
    }
}

fn protect_inputs(arguments: &FitArguments, model_file: Option<&Path>) -> Result<()> {
    let real = |path: &Path| path.canonicalize().ok().filter(|path| path.is_file());
    let inputs = [
        ("data", Some(&*arguments.file)),
        ("model", model_file),
        ("rows to predict", arguments.predict.as_deref()),
    ];
    for (output, path) in [("plot", &arguments.plot), ("output", &arguments.output)] {
        let path = path.as_deref().and_then(real);
        if let Some((input, _)) =
            inputs.iter().find(|(_, input)| path.is_some() && input.and_then(real) == path)
        {
            bail!("the {output} would overwrite the {input}");
        }
    }
    ensure!(
        arguments.plot.is_none() || arguments.plot != arguments.output,
        "--plot and --output name the same file"
    );
    Ok(())
}

fn parse_test(text: &str) -> Result<Expression> {
    let mut words = text.split(|letter: char| letter.is_whitespace() || "<>=()".contains(letter));
    if let Some(date) =
        words.find(|word| word.len() == 10 && table::unambiguous_date(word).is_some())
    {
        bail!("in --where, {date} would be arithmetic: put a date in quotes");
    }
    Expression::parse(text).context("in --where")
}

/// Keeps the rows that pass `test`, and returns the lines of those that lack a value for it.
fn select(table: &mut Table, test: &Expression) -> Result<Vec<usize>> {
    let mut data = table
        .labels
        .iter()
        .fold(Data::new(), |data, (name, labels)| data.with_labels(name, labels));
    for name in test.names() {
        let moment = || Some(vec![table::unambiguous_date(name)?; table.lines.len()]);
        let values = table.column(name).map(<[f64]>::to_vec).or_else(moment);
        data = data.with_numbers(
            name,
            values.ok_or_else(|| table.lacks(name)).context("in --where (text goes in quotes)")?,
        );
    }
    let passed = test.evaluate(&data).context("in --where")?;
    let is_test = passed.len() == table.lines.len()
        && passed.iter().all(|it| it.is_nan() || [0.0, 1.0].contains(it));
    ensure!(is_test, "--where must be a test of the columns, such as \"x > 2\"");
    ensure!(passed.contains(&1.0), "no row passes --where");
    let lacking = table
        .lines
        .iter()
        .zip(&passed)
        .filter(|(_, it)| it.is_nan())
        .map(|(line, _)| *line)
        .collect();
    table.retain(|row| passed[row] == 1.0);
    Ok(lacking)
}

/// Signs that a name on a right side was meant as a column.
fn misspelling_warnings(
    names: &[&str],
    declared: &[&str],
    table: &Table,
    has_states: bool,
) -> Vec<String> {
    let unknowns = names
        .iter()
        .filter(|name| table.column(name).is_none() && **name != "pi" && !declared.contains(name));
    let doubt = |name: &&str| {
        let column = table::likeliest(name, &table.unused)?;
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
        let others = table::listed(&table.unused);
        misspelling_warnings.push(format!(
            "the right side uses no column, so it is a constant; the file also has: {others}"
        ));
    }
    misspelling_warnings
}

/// Two labels that may be one, mistyped.
fn similar_labels(column: &str, labels: &StringRecord) -> Option<String> {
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
