//! NIST's Statistical Reference Datasets for regression, from their own files.

use std::path::Path;

use anyhow::{Context, Result};
use burn_ncg::fit::Fit;
use burn_ncg::model::{BoundModel, Data, Model};

/// Every file's data begin on the line after this one.
const HEADER_LINES: usize = 60;

pub struct Reference {
    pub name: String,
    pub formula: String,
    pub columns: Vec<String>,
    /// One for each column.
    pub data: Vec<Vec<f64>>,
    pub names: Vec<String>,
    pub starts: Vec<Vec<f64>>,
    pub values: Vec<f64>,
    pub errors: Vec<f64>,
}

impl Reference {
    pub fn model(&self) -> Result<BoundModel> {
        let columns = self.columns.iter().zip(&self.data);
        let data = columns
            .fold(Data::new(), |data, (name, values)| data.with_numbers(name, values.clone()));
        Ok(Model::parse(&self.formula)?.bind(&data)?)
    }

    /// Whether `fit` has converged to the sum of squares of the certified values, in whatever order.
    pub fn is_reached_by(&self, fit: &Fit) -> Result<bool> {
        let model = self.model()?;
        let certified =
            |name: &String| Some(self.values[self.names.iter().position(|known| known == name)?]);
        let predicted =
            model.predict(&model.parameters().iter().filter_map(certified).collect::<Vec<_>>())?;
        let least: f64 = predicted.iter().zip(model.observed()).map(|(a, b)| (a - b).powi(2)).sum();
        Ok(fit.converged() && fit.rss <= least * (1.0 + 1e-9))
    }
}

/// The fewest significant digits to which any of `found` agrees with `certified`.
pub fn digits(found: &[f64], certified: &[f64]) -> f64 {
    found
        .iter()
        .zip(certified)
        .map(|(found, certified)| -((found - certified) / certified).abs().log10())
        .map(|digits| if digits.is_nan() { 0.0 } else { digits })
        .fold(16.0, f64::min)
}

/// The problems of `nist-nls` or `nist-linear` in the reference data, by name.
pub fn read(kind: &str) -> Result<Vec<Reference>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data").join(kind);
    let mut paths = std::fs::read_dir(&folder)
        .with_context(|| format!("{folder:?} must hold NIST's .dat files"))?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    paths.iter().map(|path| parse(path).with_context(|| format!("{path:?}"))).collect()
}

fn parse(path: &Path) -> Result<Reference> {
    let text = std::fs::read_to_string(path)?;
    let lines: Vec<Vec<&str>> =
        text.lines().map(|line| line.split_whitespace().collect()).collect();
    let (header, body) = lines.split_at(HEADER_LINES);
    let numbers =
        |words: &[&str]| words.iter().map(|word| word.parse().ok()).collect::<Option<Vec<f64>>>();
    let transposed = |rows: &[Vec<f64>]| {
        (0..rows[0].len())
            .map(|k| rows.iter().map(|row| row[k]).collect())
            .collect::<Vec<Vec<f64>>>()
    };

    let data = transposed(
        &body
            .iter()
            .filter(|words| !words.is_empty())
            .map(|words| numbers(words))
            .collect::<Option<Vec<_>>>()
            .context("a row is not numbers")?,
    );
    let columns: Vec<String> = (0..data.len())
        .map(|k| match k {
            0 => "y".into(),
            _ if data.len() == 2 => "x".into(),
            _ => format!("x{k}"),
        })
        .collect();
    // `b1 = start start value error`, or for a linear problem `B1 value error`.
    let parameter = |words: &Vec<&str>| match words[..] {
        [name, "=", ref rest @ ..] | [name, ref rest @ ..]
            if name.starts_with(['b', 'B']) && rest.len() >= 2 =>
        {
            Some((name.to_owned(), numbers(rest)?))
        }
        _ => None,
    };
    let (names, table): (Vec<String>, Vec<Vec<f64>>) = header.iter().filter_map(parameter).unzip();
    let mut starts = transposed(&table);
    let (errors, values) = starts.pop().zip(starts.pop()).context("no certified values")?;

    let formula = if starts.is_empty() {
        starts.push(vec![1.0; names.len()]);
        let term = |name: &String| match &name[1..] {
            "0" => name.clone(),
            index if data.len() == 2 => format!("{name}*x**{index}"),
            index => format!("{name}*x{index}"),
        };
        format!("y = {}", names.iter().map(term).collect::<Vec<_>>().join(" + "))
    } else {
        let from_formula = header
            .iter()
            .skip_while(|words| !matches!(words[..], ["y" | "log[y]", "=", ..]))
            .flatten();
        from_formula
            .copied()
            .take_while(|word| *word != "e")
            .collect::<Vec<_>>()
            .join(" ")
            .trim_end_matches(['+', ' '])
            .to_owned()
    };
    Ok(Reference {
        name: path.file_stem().context("no name")?.to_string_lossy().into(),
        formula,
        columns,
        data,
        names,
        starts,
        values,
        errors,
    })
}
