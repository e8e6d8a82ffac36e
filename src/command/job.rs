//! From a formula and a file to a model on its data.

use std::path::Path;

use crate::Error;
use crate::model::{BoundModel, Data, Expression, Model};
use anyhow::{Result, anyhow, bail, ensure};

use super::arguments::{FLAGS, FitArguments};
use super::sigma::SigmaFlags;
use crate::table::parsed::{ParsedTable, Request, some_lines};
use crate::table::{TableConfig, text};

pub struct Job {
    pub formula: String,
    /// Without its numbers, which are in `data`.
    pub table: ParsedTable,
    pub data: Data,
    pub model: BoundModel,
    /// For each of the model's values; NaN where it is missing.
    pub sigma: Option<Vec<f64>>,
    sigma_column: Option<String>,
    /// Rows that give the fit nothing, for want of a value.
    pub dropped: usize,
    pub warnings: Vec<String>,
}

/// Names the line of the file, where the library names a row.
pub fn locate(error: Error, table: &ParsedTable) -> anyhow::Error {
    match error {
        Error::Row { row, fault, .. } => anyhow!("line {}: {fault}", table.lines[row]),
        error => error.into(),
    }
}

impl Job {
    pub fn prepare(arguments: &FitArguments) -> Result<Self> {
        let model_file = arguments.formula.strip_prefix('@').map(Path::new);
        protect_inputs(arguments, model_file)?;
        let formula = model_file.map_or(Ok(arguments.formula.clone()), text::read)?;
        let (model, errors) = (
            Model::parse(&formula)?.with_setting_names(FLAGS),
            SigmaFlags::parse(&arguments.sigma),
        );
        let model = arguments.by.iter().fold(model, |model, column| model.with_runs(column));
        let assignments = arguments.assignments();
        let declared: Vec<&str> =
            assignments.iter().flat_map(|(_, given)| given).map(|(name, _)| *name).collect();
        let extra = Request {
            optional: errors
                .texts()
                .chain(errors.expressions().flat_map(Expression::names))
                .collect(),
            labels: errors.expressions().flat_map(Expression::labels).collect(),
            declared,
            keeps_cells: arguments.output.is_some(),
            setting_names: FLAGS,
            ..Request::default()
        };
        let config = TableConfig { decimal: arguments.decimal(), filters: arguments.tests.clone(), ..TableConfig::new() };
        let (mut table, dropped) = config.read_for_model(&arguments.file, &model, None, extra)?;
        table.refuse_faults()?;
        let columns: Vec<String> = table.columns.iter().map(|(name, _)| name.clone()).collect();
        let (warnings, data) = (std::mem::take(&mut table.warnings), table.take_data());
        let model = model.bind(&data).map_err(|error| locate(error, &table))?;
        let sigma = errors.evaluate(&model, &data, &table)?;
        let sigma_column = arguments.sigma.first().filter(|text| columns.contains(text)).cloned();

        let mut job =
            Self { formula, table, data, model, sigma, sigma_column, dropped: 0, warnings };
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
        let (count, which) = (lines.len(), some_lines(&lines));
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
