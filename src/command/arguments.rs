//! The command line.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};

use crate::fit::{AxisScale, PlotConfig};
use crate::model::graph::functions::function_names;
use crate::model::{Data, Expression};
use crate::setting::{Setting, SettingNames};
use crate::table::{Decimal, TableConfig};

/// Messages name settings by these flags.
pub const FLAGS: SettingNames = SettingNames(|setting| match setting {
    Setting::Start => "--start",
    Setting::Search => "--search",
    Setting::Sigma | Setting::Noise => "--sigma",
    Setting::RelativeNoise => "--relative-sigma",
    Setting::Trials => "--trials",
    Setting::EstimatedScale => "leave out --loss-scale, with --sigma fit or with no --sigma",
    Setting::TimeBudget => "--max-time",
    Setting::Each => "--each",
    Setting::Parameter => "give it a value with --start",
    Setting::HeaderLine => "--header-line",
    Setting::Sheet => "--sheet",
    Setting::Transpose => "--transpose",
    Setting::Profiles => "--profile",
    Setting::EvaluationBudget => "--max-evaluations",
    Setting::Runs => "--by",
    Setting::Filter => "--where",
    Setting::Decimal => "--decimal",
    Setting::DecimalPoint => "--decimal point",
    Setting::DecimalComma => "--decimal comma",
});

/// Fit formulas to tables, with error bars.
#[derive(Parser)]
#[command(name = "ncg", version)]
pub enum Command {
    /// Fit a formula to the columns of a table
    #[command(after_help = after_help(), override_usage = "ncg fit [OPTIONS] <FILE>... <FORMULA>")]
    Fit(FitArguments),
}

fn after_help() -> String {
    let names = function_names();
    let lines: Vec<String> =
        names.split(' ').collect::<Vec<_>>().chunks(13).map(|it| it.join(" ")).collect();
    format!(
        "Examples:\n  ncg fit data.csv \"y = b1*(1-exp(-b2*x))\"\n  \
        ncg fit data.csv \"y = A[batch]*exp(-k*t); half_life := log(2)/k\" --plot fit.svg\n  \
        ncg fit plate.xlsx \"y = d + (a - d)/(1 + (dose/c)^b)\" --each y=A1:H12\n  \
        ncg fit data.csv \"dA/dt = -k*A; A(0) = Dose; conc = A/V\" --by Subject\n\n\
        Functions:\n  {}\n\n\
        Exit status: 0 if the fit converged, 1 if not (it is still printed), 2 for bad input.\n\
        Limits: 512 MiB of file, and of an unpacked workbook; 10,000 operations, 200 levels of nesting\n\
        and 500 parameters in a formula, where those by the largest group count once.",
        lines.join("\n  ")
    )
}

const PARAMETERS: &str = "Parameters";
const NOISE: &str = "Noise";
const TABLE: &str = "Table";
const RESULTS: &str = "Results";
const PLOT: &str = "Plot";

#[derive(Args)]
pub struct FitArguments {
    /// A text table or a workbook (.xlsx, .xls, .ods), or - for standard input. Several are read as one, with the column `file`
    file: PathBuf,
    /// Such as "y = a*exp(-k*t)", or @FILE to read it from. Names that are columns are data; the others are parameters
    #[arg(allow_hyphen_values = true)]
    formula: String,
    /// With several files, the formula is the last of these.
    #[arg(hide = true)]
    rest: Vec<String>,
    /// A separate fit for each value of a column or an expression, or with each of a range of columns as y, as in y=W1:W96
    #[arg(long, value_name = "COLUMN|NAME=FIRST:LAST")]
    pub each: Option<String>,
    /// Each value of this column is a separate run of the differential equations
    #[arg(long, value_name = "COLUMN")]
    pub by: Option<String>,
    /// Most evaluations of the model from any one start
    #[arg(long, value_name = "COUNT", default_value_t = 10_000)]
    pub max_evaluations: usize,
    /// After this long, print the best fit so far, as Ctrl-C does
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true)]
    pub max_time: Option<f64>,

    /// Starting values, such as k=0.1,mid=log(300); any not given are searched for
    #[arg(long, help_heading = PARAMETERS, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub start: Vec<Assignments>,
    /// Parameters to hold at a value
    #[arg(long, help_heading = PARAMETERS, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub fix: Vec<Assignments>,
    /// Lower bounds
    #[arg(long, help_heading = PARAMETERS, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub lower: Vec<Assignments>,
    /// Upper bounds
    #[arg(long, help_heading = PARAMETERS, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub upper: Vec<Assignments>,
    /// What is known from elsewhere, as a mean and a standard deviation
    #[arg(long, help_heading = PARAMETERS, value_name = "NAME=MEAN+-SD,…", value_parser = priors)]
    prior: Vec<Assignments<[f64; 2]>>,
    /// When to search for starting values
    #[arg(long, help_heading = PARAMETERS, value_enum, default_value_t = SearchKind::Auto)]
    pub search: SearchKind,

    /// Absolute errors, from columns, numbers and `fitted`; `fit` estimates them, and `fit[COLUMN]` for each value of a column. Name the column for one of several observations, or for a predictor, as in x=dx
    #[arg(long, help_heading = NOISE, value_name = "[COLUMN=]EXPRESSION")]
    pub sigma: Vec<String>,
    /// Take --sigma as known only up to a common factor
    #[arg(long, help_heading = NOISE, requires = "sigma")]
    pub relative_sigma: bool,
    /// What each residual costs: huber and cauchy resist outliers, poisson is for counts, and binomial for successes in --trials
    #[arg(long, help_heading = NOISE, value_enum, default_value_t = LossKind::Squares)]
    pub loss: LossKind,
    /// The residual, in σ if there are any, beyond which huber and cauchy give less weight [default: 1 with absolute σ, or else from the residuals]
    #[arg(long, help_heading = NOISE, value_name = "SCALE", allow_negative_numbers = true)]
    pub loss_scale: Option<f64>,
    /// The number of trials in each row: a column, or a number
    #[arg(long, help_heading = NOISE, value_name = "COLUMN")]
    pub trials: Option<String>,

    /// Use only the readings in the rows that pass this test, such as 'x > 2 and state == "treated"' or 'block == 1'
    #[arg(long = "where", help_heading = TABLE, value_name = "TEST", allow_hyphen_values = true)]
    pub tests: Vec<String>,
    /// The sheet of a workbook [default: the first that has the columns]
    #[arg(long, help_heading = TABLE, value_name = "NAME")]
    sheet: Option<String>,
    /// The table lies on its side, with a row for each quantity
    #[arg(long, help_heading = TABLE)]
    transpose: bool,
    /// The line with the names of the columns, or 0 for none
    #[arg(long, help_heading = TABLE, value_name = "N")]
    header_line: Option<usize>,
    /// The character between the columns, or `tab` or `space`
    #[arg(long, help_heading = TABLE, value_name = "C", value_parser = separator)]
    separator: Option<char>,
    /// The decimal mark, where a file leaves it open
    #[arg(long, help_heading = TABLE, value_enum)]
    decimal: Option<DecimalMark>,

    /// The confidence level of intervals and bands
    #[arg(long, help_heading = RESULTS, default_value_t = 0.95, allow_negative_numbers = true)]
    pub level: f64,
    /// Add profile intervals, which hold where the model is far from linear
    #[arg(long, help_heading = RESULTS)]
    pub profile: bool,
    /// Fit this model too, and test the one against the other
    #[arg(long, help_heading = RESULTS, value_name = "MODEL", allow_hyphen_values = true)]
    pub compare: Option<String>,
    /// Find the value of the predictor that gives each reading, as in y=0.5,1.7
    #[arg(long, help_heading = RESULTS, value_name = "COLUMN=READING,…", value_parser = readings)]
    pub invert: Vec<(String, Vec<f64>)>,
    /// Print the curve and its bands at the rows of this table
    #[arg(long, help_heading = RESULTS, value_name = "FILE")]
    pub predict: Option<PathBuf>,
    /// Print one JSON object in place of the table
    #[arg(long, help_heading = RESULTS)]
    pub json: bool,
    /// Write the estimates, errors and intervals in full precision; with --each, a row for each curve
    #[arg(long, help_heading = RESULTS, value_name = "FILE.csv")]
    pub table: Option<PathBuf>,
    /// Write the rows that were fitted, with fitted values and residuals
    #[arg(long, help_heading = RESULTS, value_name = "FILE.csv")]
    pub output: Option<PathBuf>,
    /// Draw the data, the curve, its bands and the residuals; with --each, a sheet of small plots
    #[arg(long, help_heading = PLOT, value_name = "FILE.svg", value_parser = svg_path)]
    pub plot: Option<PathBuf>,
    /// Its title; "" for none [default: the formula]
    #[arg(long, help_heading = PLOT, value_name = "TEXT", requires = "plot", allow_hyphen_values = true)]
    title: Option<String>,
    /// The label of the horizontal axis [default: the name in the file]
    #[arg(long, help_heading = PLOT, value_name = "TEXT", requires = "plot", allow_hyphen_values = true)]
    x_label: Option<String>,
    /// The label of the vertical axis [default: the name in the file]
    #[arg(long, help_heading = PLOT, value_name = "TEXT", requires = "plot", allow_hyphen_values = true)]
    y_label: Option<String>,
    /// The scale of the horizontal axis [default: what suits the data]
    #[arg(long, help_heading = PLOT, value_name = "SCALE", requires = "plot", value_enum)]
    x_scale: Option<ScaleKind>,
    /// The scale of the vertical axis [default: what suits the data]
    #[arg(long, help_heading = PLOT, value_name = "SCALE", requires = "plot", value_enum)]
    y_scale: Option<ScaleKind>,
}

#[derive(Clone, Copy, ValueEnum)]
enum ScaleKind {
    Linear,
    Log,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LossKind {
    Squares,
    Huber,
    Cauchy,
    Poisson,
    Binomial,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum SearchKind {
    /// For parameters without a start, and for all if the fit is unsound
    Auto,
    /// For all, however good the fit is
    Always,
    /// Parameters without a start begin at 1
    Never,
}

#[derive(Clone, Copy, ValueEnum)]
enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

#[derive(Clone)]
pub struct Assignments<T = f64>(Vec<(String, T)>);

impl FitArguments {
    pub fn files(&self) -> Vec<&Path> {
        let others = [&self.formula].into_iter().chain(&self.rest).take(self.rest.len());
        [&*self.file].into_iter().chain(others.map(Path::new)).collect()
    }

    pub fn formula(&self) -> &str {
        self.rest.last().unwrap_or(&self.formula)
    }

    pub fn decimal(&self) -> Option<Decimal> {
        self.decimal.map(|mark| match mark {
            DecimalMark::Point => Decimal::Point,
            DecimalMark::Comma => Decimal::Comma,
        })
    }

    pub fn table_config(&self) -> TableConfig {
        TableConfig {
            decimal: self.decimal(),
            separator: self.separator,
            header_line: self.header_line,
            sheet: self.sheet.clone(),
            is_transposed: self.transpose,
            filters: self.tests.clone(),
            ..TableConfig::new()
        }
    }

    pub fn plot_config(&self) -> PlotConfig {
        let scale = |kind: ScaleKind| match kind {
            ScaleKind::Linear => AxisScale::Linear,
            ScaleKind::Log => AxisScale::Log,
        };
        PlotConfig {
            title: self.title.clone(),
            x_label: self.x_label.clone(),
            y_label: self.y_label.clone(),
            x_scale: self.x_scale.map(scale),
            y_scale: self.y_scale.map(scale),
        }
    }

    pub fn priors(&self) -> Vec<(&str, [f64; 2])> {
        joined(&self.prior)
    }

    /// Each flag that names parameters, with all that it names.
    pub fn named_parameters(&self) -> Vec<(&'static str, Vec<&str>)> {
        let given = self.assignments().map(|(flag, it)| (flag, it.iter().map(|it| it.0).collect()));
        given
            .into_iter()
            .chain([("--prior", self.priors().iter().map(|it| it.0).collect())])
            .collect()
    }

    /// Each flag that gives parameters values, with all that it gives.
    pub fn assignments(&self) -> [(&'static str, Vec<(&str, f64)>); 4] {
        [
            ("--start", &self.start),
            ("--fix", &self.fix),
            ("--lower", &self.lower),
            ("--upper", &self.upper),
        ]
        .map(|(flag, lists)| (flag, joined(lists)))
    }
}

/// Split at the commas outside brackets.
fn items(text: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    text.split(move |letter: char| {
        depth += i32::from(matches!(letter, '(' | '[')) - i32::from(matches!(letter, ')' | ']'));
        letter == ',' && depth <= 0
    })
}

pub fn unquoted(name: &str) -> &str {
    name.trim().trim_matches(['"', '\'', '`'])
}

fn number(text: &str) -> Result<f64> {
    let computed = || Some(Expression::parse(text).ok()?.evaluate(&Data::new()).ok()?[0]);
    let number =
        text.trim().parse::<f64>().ok().or_else(computed).filter(|number| !number.is_nan());
    number.with_context(|| format!("{text:?} is not a number, nor an expression of numbers"))
}

fn named<T>(text: &str, form: &str, value: impl Fn(&str) -> Result<T>) -> Result<(String, T)> {
    let (name, text) = text
        .rsplit_once('=')
        .with_context(|| format!("write {form}, with a point for decimals"))?;
    Ok((unquoted(name).to_owned(), value(text)?))
}

fn assignments(text: &str) -> Result<Assignments> {
    items(text).map(|it| named(it, "NAME=VALUE", number)).collect::<Result<_>>().map(Assignments)
}

fn priors(text: &str) -> Result<Assignments<[f64; 2]>> {
    let prior = |text: &str| {
        let parts = ["+-", "+/-", "±"].into_iter().find_map(|mark| text.split_once(mark));
        let (mean, deviation) = parts.context("write NAME=MEAN+-SD")?;
        let (mean, deviation) = (number(mean)?, number(deviation)?);
        ensure!(
            mean.is_finite() && deviation.is_normal() && deviation > 0.0,
            "the mean must be finite, and the deviation finite and above 0; to hold a value, use --fix"
        );
        Ok([mean, deviation])
    };
    items(text).map(|it| named(it, "NAME=MEAN+-SD", prior)).collect::<Result<_>>().map(Assignments)
}

fn readings(text: &str) -> Result<(String, Vec<f64>)> {
    named(text, "COLUMN=READING,READING", |list| items(list).map(number).collect())
}

fn separator(text: &str) -> Result<char> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        "space" => Ok(' '),
        _ => text.parse().context("write one character, or tab or space"),
    }
}

fn svg_path(text: &str) -> Result<PathBuf> {
    let path = PathBuf::from(text);
    ensure!(
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")),
        "the plot is SVG, so its name must end in .svg"
    );
    Ok(path)
}

fn joined<T: Copy>(lists: &[Assignments<T>]) -> Vec<(&str, T)> {
    lists.iter().flat_map(|list| &list.0).map(|(name, value)| (name.as_str(), *value)).collect()
}
