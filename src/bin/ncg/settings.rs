//! From the flags to the settings of a fit.

use anyhow::{Context, Result, bail, ensure};
use burn_ncg::Bounds;
use burn_ncg::fit::{FitConfig, Loss, Search, Sigma};
use burn_ncg::model::{BoundModel, Data, Expression, Observation};

use crate::arguments::{FitArguments, LossKind, SearchKind};
use crate::job::Job;
use crate::table::Table;

/// One `--sigma`.
struct SigmaFlag<'a> {
    /// As given: the name of a column is taken as it is, whatever letters it has.
    text: &'a str,
    /// The observation that it is for.
    target: Option<&'a str>,
    expression: Result<Expression, burn_ncg::Error>,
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
        table: &Table,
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
                        Some(name) => return Err(table.lacks(name).context("in --sigma")),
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

fn stands_for(name: &str, parameter: &str) -> bool {
    parameter.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
}

fn check_names(flag: &str, given: &[(&str, f64)], job: &Job) -> Result<()> {
    let parameters = job.model.parameters();
    for (index, (name, _)) in given.iter().enumerate() {
        ensure!(
            job.data.numbers(name).is_none(),
            "{flag} names {name:?}, which is a column of the file: give the parameter another name"
        );
        ensure!(
            parameters.iter().any(|parameter| stands_for(name, parameter)),
            "{flag} names {name:?}, but the parameters are: {}",
            parameters.join(", ")
        );
        ensure!(
            given[..index].iter().all(|(earlier, _)| earlier != name),
            "{flag} gives {name:?} twice"
        );
    }
    Ok(())
}

fn loss(arguments: &FitArguments) -> Result<Loss> {
    let scale = arguments.loss_scale.unwrap_or(1.0);
    ensure!(
        scale > 0.0 && scale.is_finite(),
        "--loss-scale must be finite and above 0, but is {scale}"
    );
    Ok(match arguments.loss {
        LossKind::Huber => Loss::Huber(scale),
        LossKind::Cauchy => Loss::Cauchy(scale),
        _ if arguments.loss_scale.is_some() => {
            bail!("--loss-scale needs --loss huber or --loss cauchy")
        }
        LossKind::Squares => Loss::Squares,
        LossKind::Poisson => Loss::Poisson,
    })
}

pub fn config(arguments: &FitArguments, job: &Job) -> Result<FitConfig> {
    let (assignments, level) = (arguments.assignments(), arguments.level);
    assignments.iter().try_for_each(|(flag, given)| check_names(flag, given, job))?;
    ensure!(level > 0.0 && level < 1.0, "--level must be between 0 and 1, but is {level}");
    ensure!(arguments.max_evaluations > 0, "--max-evaluations must be at least 1");
    let mut config = FitConfig::new()
        .with_loss(loss(arguments)?)
        .with_level(level)
        .with_profiles(arguments.profile)
        .with_evaluation_budget(arguments.max_evaluations)
        .with_search(match arguments.search {
            SearchKind::Auto => Search::Auto,
            SearchKind::Always => Search::Always,
            SearchKind::Never => Search::Never,
        });
    let mut bounds = Bounds::new();
    for parameter in job.model.parameters() {
        // `A[red]` overrules `A`.
        let [start, fixed, lower, upper] = assignments.each_ref().map(|(_, given)| {
            let own = given.iter().filter(|(name, _)| stands_for(name, parameter));
            own.max_by_key(|(name, _)| name.len()).map(|(_, value)| *value)
        });
        if let Some(value) = fixed.or(start) {
            config = config.with_start(parameter, value);
        }
        if fixed.is_some() {
            config = config.with_fixed(parameter);
        }
        if lower.or(upper).is_some() {
            bounds = bounds.with(
                parameter,
                lower.unwrap_or(f64::NEG_INFINITY)..=upper.unwrap_or(f64::INFINITY),
            );
        }
    }
    if let Some(sigma) = job.sigma.clone() {
        config = config.with_missing(sigma.iter().map(|sigma| sigma.is_nan()).collect());
        config = config.with_sigma(if arguments.relative_sigma {
            Sigma::Relative(sigma)
        } else {
            Sigma::Absolute(sigma)
        });
    }
    Ok(config.with_bounds(bounds))
}
