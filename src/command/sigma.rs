//! `--sigma`: the standard deviation of each observed value.

use anyhow::{Context, Result, bail, ensure};

use crate::model::{BoundModel, Data, Expression, Observation};
use crate::table::parsed::ParsedTable;

/// One `--sigma`.
struct SigmaFlag<'a> {
    /// As given: the name of a column is taken as it is, whatever letters it has.
    text: &'a str,
    /// The observation that it is for.
    target: Option<&'a str>,
    expression: Result<Expression, crate::Error>,
}

pub struct SigmaFlags<'a>(Vec<SigmaFlag<'a>>);

impl<'a> SigmaFlags<'a> {
    pub fn parse(texts: &'a [String]) -> Self {
        let source = |text: &'a String| {
            let split = text.split_once('=').filter(|(left, right)| {
                !left.ends_with(['<', '>', '!']) && !right.starts_with('=')
            });
            let target = split.map(|(left, _)| left.trim().trim_matches(['"', '\'', '`']));
            SigmaFlag {
                text,
                target,
                expression: Expression::parse(split.map_or(text, |(_, right)| right)),
            }
        };
        Self(texts.iter().map(source).collect())
    }

    pub fn texts(&self) -> impl Iterator<Item = &'a str> {
        self.0.iter().map(|source| source.text)
    }

    pub fn expressions(&self) -> impl Iterator<Item = &Expression> {
        self.0.iter().flat_map(|source| &source.expression)
    }

    /// For each of the model's values.
    pub fn evaluate(
        &self,
        model: &BoundModel,
        data: &Data,
        table: &ParsedTable,
    ) -> Result<Option<Vec<f64>>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let observes = |observation: &Observation, name: &str| {
            observation.label == name
                || Expression::parse(&observation.label)
                    .is_ok_and(|left| left.names().contains(&name))
        };
        let mut columns = Vec::new();
        for SigmaFlag { text, target, expression } in &self.0 {
            let (target, values) = match (data.numbers(text), expression) {
                (Some(values), _) => (None, values.to_vec()),
                (None, Ok(expression)) => {
                    match expression.names().into_iter().find(|name| data.numbers(name).is_none()) {
                        Some(name) => return Err(table.lacks(name)).context("in --sigma"),
                        None => (*target, expression.evaluate(data).context("in --sigma")?),
                    }
                }
                (None, Err(error)) => {
                    bail!("--sigma {text:?} is neither a column nor an expression: {error}")
                }
            };
            ensure!(
                columns.iter().all(|(other, _)| *other != target),
                "--sigma is given twice for the same values"
            );
            if let Some(name) =
                target.filter(|name| !model.observations().iter().any(|it| observes(it, name)))
            {
                bail!("--sigma names {name:?}, which is not observed");
            }
            columns.push((target, values));
        }
        let mut sigma = Vec::new();
        for observation in model.observations() {
            let own = columns
                .iter()
                .find(|(target, _)| target.is_some_and(|name| observes(observation, name)));
            let (_, values) =
                own.or(columns.iter().find(|(target, _)| target.is_none())).with_context(|| {
                    format!(
                        "{0:?} has no σ, though others do: add --sigma \"{0}=…\"",
                        observation.label
                    )
                })?;
            sigma.extend(observation.rows.iter().map(|row| values[*row]));
        }
        Ok(Some(sigma))
    }
}
