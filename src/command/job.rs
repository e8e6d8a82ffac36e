//! From the formulas and a file to models on their data.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::arguments::{FLAGS, FitArguments, unquoted};
use crate::error::Error;
use crate::fit::Curves;
use crate::fit::each::Curve;
use crate::fit::likelihood::spec;
use crate::model::data::Line;
use crate::model::{BoundModel, Data, Expression, Model};
use crate::table::header::some_lines;
use crate::table::parsed::ParsedTable;
use crate::table::request::Request;
use crate::table::text;

pub struct Job {
    /// Without its blocks, and its numbers, which are in `data`.
    pub table: ParsedTable,
    pub data: Data,
    pub main: Formula,
    /// That of `--compare`.
    pub rival: Option<Formula>,
    /// Lines that lack a value for `--where`.
    undecided: Vec<usize>,
    sigma_column: Option<String>,
}

pub struct Formula {
    pub text: String,
    /// One, unless there is `--each`.
    pub curves: Vec<Curve>,
}

enum Each<'a> {
    Label(&'a str),
    Columns(&'a str, Vec<[&'a str; 2]>),
}

impl<'a> Each<'a> {
    fn parse(text: &'a str) -> Self {
        let range = |text: &'a str| {
            let is_quoted = text.trim().starts_with(['"', '\''])
                && !text.contains("\":")
                && !text.contains("':");
            <[_; 2]>::from(text.split_once(':').filter(|_| !is_quoted).unwrap_or((text, text)))
                .map(unquoted)
        };
        match spec::split(text) {
            (Some(name), list) => {
                Self::Columns(unquoted(name), list.split(',').map(range).collect())
            }
            // An expression may begin or end with a name in quotes.
            _ if unquoted(text).contains(['"', '\'', '`']) && Expression::parse(text).is_ok() => {
                Self::Label(text)
            }
            _ => Self::Label(unquoted(text)),
        }
    }
}

fn read_formula(given: &str, arguments: &FitArguments) -> Result<(String, Model)> {
    let text = given.strip_prefix('@').map(Path::new).map_or(Ok(given.to_owned()), text::read)?;
    let model = Model::parse(&text)?.with_setting_names(FLAGS);
    Ok((text, arguments.by.iter().fold(model, |model, column| model.with_runs(column))))
}

/// What `--sigma` and `--trials` may read.
pub struct NoiseColumns<'a> {
    /// Each may be the name of a column, whatever letters it has.
    texts: Vec<&'a str>,
    expressions: Vec<Expression>,
    /// The columns of `fit[COLUMN]`.
    groups: Vec<&'a str>,
}

impl<'a> NoiseColumns<'a> {
    pub fn new(arguments: &'a FitArguments) -> Self {
        let sigma = arguments.sigma.iter().map(|text| spec::split(text).1);
        let mut texts: Vec<&str> = sigma.chain(arguments.trials.as_deref()).collect();
        let groups = texts.iter().filter_map(|text| spec::estimated_by(text)).collect();
        let others = texts.iter().filter(|text| spec::estimated_by(text).is_none());
        let expressions = others.flat_map(|text| Expression::parse(text)).collect();
        texts.extend(arguments.sigma.iter().map(String::as_str));
        Self { texts, expressions, groups }
    }

    pub fn numbers(&self) -> Vec<&str> {
        self.texts
            .iter()
            .copied()
            .chain(self.expressions.iter().flat_map(Expression::names))
            .collect()
    }

    pub fn labels(&self) -> Vec<&str> {
        self.expressions.iter().flat_map(Expression::labels).chain(self.groups.clone()).collect()
    }

    /// The library knows only the columns that were read, and so cannot list the others.
    fn check(&self, table: &ParsedTable, replaced: Option<&str>) -> Result<()> {
        let is_known = |name: &&str| {
            table.column(name).is_some()
                || [Some(spec::FITTED), Some(spec::ESTIMATED), replaced].contains(&Some(name))
        };
        let unknown = self.texts.iter().filter(|text| !is_known(text)).find_map(|text| {
            Expression::parse(text)
                .ok()?
                .names()
                .into_iter()
                .find(|name| !is_known(name))
                .map(str::to_owned)
        });
        let group = self.groups.iter().find(|name| table.label(name).is_none());
        unknown
            .or(group.map(|name| (*name).to_owned()))
            .map_or(Ok(()), |name| Err(table.lacks(&name)).context("in --sigma or --trials"))
    }
}

/// Names the line of the file, where the library names a row.
pub fn locate(error: Error, table: &ParsedTable) -> anyhow::Error {
    match error {
        Error::Row { row, fault, .. } => anyhow!("line {}: {fault}", Line(table.lines[row])),
        error => error.into(),
    }
}

impl Job {
    pub fn prepare(arguments: &FitArguments) -> Result<Self> {
        check_outputs(arguments)?;
        let main = read_formula(arguments.formula(), arguments).map_err(|error| match arguments
            .files()
            .len()
        {
            1 => error,
            _ => error.context(
                "the last of several arguments is the formula, which needs quotes if it has spaces",
            ),
        })?;
        let rival = arguments
            .compare
            .as_ref()
            .map(|it| read_formula(it, arguments))
            .transpose()
            .context("in --compare")?;
        let (each, noise) =
            (arguments.each.as_deref().map(Each::parse), NoiseColumns::new(arguments));
        let mut config = arguments.table_config();
        let mut extra = Request {
            optional: noise.numbers(),
            labels: noise.labels(),
            declared: arguments.named_parameters().into_iter().flat_map(|it| it.1).collect(),
            keeps_cells: arguments.output.is_some(),
            defers_faults: each.is_some(),
            setting_names: FLAGS,
            ..Request::default()
        };
        if let Some((_, rival)) = &rival {
            extra.optional.extend([rival.required(), rival.names(), rival.states()].concat());
            extra.labels.extend(rival.labels());
            extra.members = rival.members();
            extra.has_equations = !rival.states().is_empty();
        }
        let mut replaced = None;
        match &each {
            Some(Each::Label(column)) => config = config.with_labels(column),
            Some(Each::Columns(name, ranges)) => {
                (replaced, extra.ranges) = (Some(*name), ranges.clone())
            }
            None => {}
        }
        let (mut table, undecided) =
            config.read_for_model(&arguments.files(), &main.1, replaced, extra)?;
        noise.check(&table, replaced)?;
        let sigma_column = arguments
            .sigma
            .first()
            .filter(|it| arguments.sigma.len() == 1 && table.column(it).is_some())
            .cloned();
        let data = table.take_data();
        table.blocks = Vec::new();
        let bind = |(text, model): (String, Model)| {
            Ok::<_, Error>(Formula { text, curves: curves(&model, &data, &table, each.as_ref())? })
        };
        let (main, rival) = (bind(main)?, rival.map(bind).transpose().context("in --compare")?);
        let experiments =
            main.curves.iter().flat_map(|it| &it.model).filter_map(BoundModel::experiment);
        let doses: HashSet<&usize> = experiments.flat_map(|it| &it.masked_lines).collect();
        let undecided = undecided.into_iter().filter(|line| !doses.contains(line)).collect();
        Ok(Self { table, data, main, rival, undecided, sigma_column })
    }

    /// How many rows give the fit nothing for want of a value, given the lines of those that it does
    /// not use; and a warning if there are any.
    pub fn dropped(
        &self,
        mut lines: Vec<usize>,
        counts_undecided: bool,
    ) -> (usize, Option<String>) {
        lines.extend(self.undecided.iter().filter(|_| counts_undecided));
        lines.sort_unstable();
        let (count, which) = (lines.len(), some_lines(&lines));
        let plural = if count == 1 { "" } else { "s" };
        (
            count,
            (count > 0)
                .then(|| format!("dropped {count} row{plural} with a missing value ({which})")),
        )
    }

    /// Names the line of the file, where the library names a row of this curve.
    pub fn locate(&self, error: Error, curve: &Curve) -> String {
        match error {
            Error::Row { row, fault } => {
                format!("line {}: {fault}", Line(self.table.lines[curve.row(row)]))
            }
            error => error.to_string(),
        }
    }

    /// Names the line and the column of a fault in σ, if all σ come from one column.
    pub fn locate_sigma(&self, error: Error, curve: &Curve) -> Error {
        let (Error::Row { row, fault }, Some(name)) = (&error, &self.sigma_column) else {
            return error;
        };
        input_error!("line {}, column {name:?}: {fault}", Line(self.table.lines[curve.row(*row)]))
    }
}

/// A cell that cannot be read fails the one curve that it belongs to.
fn curves(
    model: &Model,
    data: &Data,
    table: &ParsedTable,
    each: Option<&Each<'_>>,
) -> Result<Vec<Curve>, Error> {
    let Curves(mut curves) = match each {
        Some(Each::Label(column)) => Curves::by_label(model, data, column)?,
        Some(Each::Columns(name, _)) => Curves::by_column(
            model,
            data,
            name,
            &table.spanned.iter().map(String::as_str).collect::<Vec<_>>(),
        )?,
        None => {
            table.refuse_faults()?;
            Curves(vec![Curve { label: String::new(), rows: None, model: model.bind(data) }])
        }
    };
    for fault in table.faults.iter().rev() {
        let label = match each {
            Some(Each::Label(column)) => table
                .label(column)
                .zip(table.lines.binary_search(&fault.line).ok())
                .map(|(labels, row)| &labels[row]),
            _ => fault.column.map(|column| table.names[column].as_str()),
        };
        let error = Error::Input(fault.message.clone());
        match curves.iter_mut().find(|curve| Some(curve.label.as_str()) == label) {
            Some(curve) => curve.model = Err(error),
            None => return Err(error),
        }
    }
    Ok(curves)
}

/// A file that cannot be written should be known before a long fit.
fn check_outputs(arguments: &FitArguments) -> Result<()> {
    let real = |path: &Path| path.canonicalize().ok().filter(|path| path.is_file());
    let others = [
        ("model", arguments.formula().strip_prefix('@').map(Path::new)),
        ("model", arguments.compare.as_ref().and_then(|it| it.strip_prefix('@')).map(Path::new)),
        ("rows to predict", arguments.predict.as_deref()),
    ];
    let inputs: Vec<_> =
        arguments.files().into_iter().map(|it| ("data", Some(it))).chain(others).collect();
    let outputs =
        [("plot", &arguments.plot), ("output", &arguments.output), ("table", &arguments.table)];
    for (index, (output, path)) in outputs.iter().enumerate() {
        let Some(path) = path else { continue };
        let existing = real(path);
        if let Some((input, _)) =
            inputs.iter().find(|(_, input)| existing.is_some() && input.and_then(real) == existing)
        {
            bail!("the {output} would overwrite the {input}");
        }
        if let Some((other, _)) = outputs[..index].iter().find(|it| it.1.as_ref() == Some(path)) {
            bail!("--{other} and --{output} name the same file");
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        ensure!(
            folder.is_none_or(Path::is_dir),
            "cannot write the {output} to {path:?}: there is no such folder"
        );
        ensure!(!path.is_dir(), "cannot write the {output} to {path:?}: that is a folder");
    }
    Ok(())
}
