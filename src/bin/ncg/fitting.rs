//! From a formula and a table to a fit.

use anyhow::{Context, Result, anyhow, bail, ensure};
use burn::tensor::Device;
use burn_ncg::fit::{Fit, FitConfig, Loss, Sigma};
use burn_ncg::{Bounds, Error};

use crate::arguments::{FitArguments, LossKind};
use crate::formula::{Binding, Formula, Model};
use crate::table::{self, Request, Table};

const MOST_PARAMETERS: usize = 500;

/// Autodiff keeps about 8 bytes for each row of each operation.
const MOST_WORK: usize = 500_000_000;

pub struct Job {
    pub formula: Formula,
    pub table: Table,
    /// Names and starting values, in the order of the formula.
    pub parameters: Vec<(String, f64)>,
    fixed: Vec<String>,
    /// The left side, for each row.
    pub observed: Vec<f64>,
    pub sigma: Option<Vec<f64>>,
    pub warnings: Vec<String>,
    pub device: Device,
}

fn value_of(assignments: &[(String, f64)], name: &str) -> Option<f64> {
    assignments.iter().find(|(given, _)| given == name).map(|(_, value)| *value)
}

impl Job {
    pub fn prepare(arguments: &FitArguments) -> Result<Self> {
        let formula = Formula::parse(&arguments.formula)?;
        let flags = [
            ("--start", &arguments.start),
            ("--fix", &arguments.fix),
            ("--lower", &arguments.lower),
            ("--upper", &arguments.upper),
        ];
        let declared: Vec<&str> = flags
            .iter()
            .flat_map(|(_, assignments)| assignments.iter().map(|(name, _)| name.as_str()))
            .collect();
        let required: Vec<&str> =
            formula.left.names().into_iter().filter(|name| *name != "pi").collect();
        ensure!(!required.is_empty(), "the left side of the formula must name a column");

        let names = formula.right.names();
        let request = Request {
            required,
            sigma: arguments.sigma.as_deref(),
            optional: names.clone(),
            declared: declared.clone(),
            decimal: arguments.decimal,
        };
        let table = table::read(&arguments.file, &request)?;
        if let Some(plot) = arguments.plot.as_ref().and_then(|plot| plot.canonicalize().ok()) {
            ensure!(
                arguments.file.canonicalize().ok() != Some(plot),
                "the plot would overwrite the data"
            );
        }
        let unknowns: Vec<&str> = names
            .iter()
            .copied()
            .filter(|name| table.column(name).is_none() && *name != "pi")
            .collect();
        ensure!(!unknowns.is_empty(), "the formula has no parameter: every name in it is a column");
        ensure!(
            unknowns.len() <= MOST_PARAMETERS,
            "the formula has {} parameters, and the limit is {MOST_PARAMETERS}",
            unknowns.len()
        );
        ensure!(
            table.lines.len() * formula.right.len() <= MOST_WORK,
            "{} rows times {} operations is beyond the limit of {MOST_WORK}",
            table.lines.len(),
            formula.right.len()
        );

        for (flag, assignments) in flags {
            for (index, (name, _)) in assignments.iter().enumerate() {
                ensure!(
                    table.column(name).is_none(),
                    "{flag} names {name:?}, which is a column of the file: give the parameter another name"
                );
                ensure!(
                    unknowns.contains(&name.as_str()),
                    "{flag} names {name:?}, but the parameters are: {}",
                    unknowns.join(", ")
                );
                ensure!(
                    value_of(&assignments[..index], name).is_none(),
                    "{flag} gives {name:?} twice"
                );
            }
        }
        let mut warnings = table.warnings.clone();
        warnings.extend(unknowns.iter().filter(|name| !declared.contains(name)).filter_map(|name| Some(format!("{name:?} is no column, so it is fitted as a parameter; did you mean the column {:?}?", table::likeliest(name, &table.unused)?))));
        if names.iter().all(|name| table.column(name).is_none()) && !table.unused.is_empty() {
            warnings.push(format!(
                "the right side uses no column, so it is a constant; the file also has: {}",
                table::listed(&table.unused)
            ));
        }

        let start = |name: &str| {
            value_of(&arguments.fix, name).or(value_of(&arguments.start, name)).unwrap_or(1.0)
        };
        let mut job = Self {
            parameters: unknowns.iter().map(|name| ((*name).to_owned(), start(name))).collect(),
            fixed: arguments.fix.iter().map(|(name, _)| name.clone()).collect(),
            sigma: arguments
                .sigma
                .as_deref()
                .and_then(|name| table.column(name))
                .map(<[f64]>::to_vec),
            observed: Vec::new(),
            formula,
            table,
            warnings,
            device: Device::flex().autodiff(),
        };
        job.observed = job
            .formula
            .left
            .numbers(|name| job.binding(name, job.table.column(name)), job.table.lines.len())
            .context("the left side of the formula may use only columns")?;
        if let Some(row) = job.observed.iter().position(|value| !value.is_finite()) {
            bail!(
                "line {}: the left side of the formula is {}",
                job.table.lines[row],
                job.observed[row]
            );
        }
        Ok(job)
    }

    fn binding<'a>(&self, name: &str, column: Option<&'a [f64]>) -> Binding<'a> {
        match (column, self.parameters.iter().position(|(parameter, _)| parameter == name)) {
            (Some(values), _) => Binding::Column(values),
            // As a number, so that a fixed whole exponent takes a negative base.
            (_, Some(index)) if self.fixed.iter().any(|fixed| fixed == name) => {
                Binding::Number(self.parameters[index].1)
            }
            (_, Some(index)) => Binding::Parameter(index),
            (None, None) => Binding::Number(std::f64::consts::PI),
        }
    }

    /// The right side, over `rows` values of each column.
    pub fn model<'a>(&self, rows: usize, column: impl Fn(&str) -> Option<&'a [f64]>) -> Model {
        self.formula.right.compile(|name| self.binding(name, column(name)), rows, &self.device)
    }

    pub fn fit(&self, arguments: &FitArguments) -> Result<Fit> {
        let scale = arguments.loss_scale.unwrap_or(1.0);
        let loss = match arguments.loss {
            LossKind::Squares if arguments.loss_scale.is_some() => {
                bail!("--loss-scale needs --loss huber or --loss cauchy")
            }
            LossKind::Squares => Loss::Squares,
            LossKind::Huber => Loss::Huber(scale),
            LossKind::Cauchy => Loss::Cauchy(scale),
        };
        let bounds = arguments.lower.iter().chain(&arguments.upper).fold(
            Bounds::new(),
            |bounds, (name, _)| {
                bounds.with(
                    name,
                    value_of(&arguments.lower, name).unwrap_or(f64::NEG_INFINITY)
                        ..=value_of(&arguments.upper, name).unwrap_or(f64::INFINITY),
                )
            },
        );
        let config = FitConfig::new()
            .with_observations(self.observed.clone())
            .with_loss(loss)
            .with_bounds(bounds)
            .with_level(arguments.level)
            .with_evaluation_budget(arguments.max_evaluations);
        let mut config = self.fixed.iter().fold(config, |config, name| config.with_fixed(name));
        if let Some(sigma) = self.sigma.clone() {
            config = config.with_sigma(if arguments.relative_sigma {
                Sigma::Relative(sigma)
            } else {
                Sigma::Absolute(sigma)
            });
        }

        let rows = self.observed.len();
        let model =
            self.model(rows, |name| self.table.column(name)).less(&self.observed, &self.device);
        let start: Vec<(&str, f64)> =
            self.parameters.iter().map(|(name, value)| (name.as_str(), *value)).collect();
        config
            .fit_rows(&start, rows, &self.device, |parameters| model.evaluate(parameters))
            .map_err(|error| match error {
                Error::Row { row, fault, .. } if fault.starts_with('σ') => anyhow!(
                    "line {}, column {:?}: {fault}",
                    self.table.lines[row],
                    arguments.sigma.as_deref().unwrap_or_default()
                ),
                Error::Row { row, fault, .. } => {
                    anyhow!("line {}: {fault} (see --start)", self.table.lines[row])
                }
                error => error.into(),
            })
    }
}
