//! The command line.

use std::path::PathBuf;

use crate::model::{Data, Expression};
use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};

use crate::setting::{Setting, SettingNames};
use crate::table::Decimal;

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
    /// Fit a formula to the columns of a text table
    #[command(after_help = "Examples:\n  ncg fit data.csv \"y = b1*(1-exp(-b2*x))\"\n  \
        ncg fit data.csv \"y = A[batch]*exp(-k*t); half_life := log(2)/k\" --plot fit.svg\n  \
        ncg fit data.csv \"dA/dt = -k*A; A(0) = Dose; conc = A/V\" --by Subject\n\n\
        Exit status: 0 if the fit converged, 1 if not (it is still printed), 2 for bad input.\n\
        Limits: 512 MiB of file; 10,000 operations, 200 levels of nesting and 500 parameters in a\n\
        formula.")]
    Fit(FitArguments),
}

#[derive(Args)]
pub struct FitArguments {
    /// A table, or - for standard input
    pub file: PathBuf,
    /// Such as "y = a*exp(-k*t)", or @FILE to read it from. Names that are columns are data; the others are parameters
    #[arg(allow_hyphen_values = true)]
    pub formula: String,
    /// Starting values, such as k=0.1,mid=log(300); any not given are searched for
    #[arg(long, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub start: Vec<Assignments>,
    /// Parameters to hold at a value
    #[arg(long, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub fix: Vec<Assignments>,
    /// Lower bounds
    #[arg(long, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub lower: Vec<Assignments>,
    /// Upper bounds
    #[arg(long, value_name = "NAME=VALUE,…", value_parser = assignments)]
    pub upper: Vec<Assignments>,
    /// Each value of this column is a separate run of the differential equations
    #[arg(long, value_name = "COLUMN")]
    pub by: Option<String>,
    /// When to search for starting values
    #[arg(long, value_enum, default_value_t = SearchKind::Auto)]
    pub search: SearchKind,
    /// Use only the rows that pass this test, such as 'x > 2 and state == "treated"'
    #[arg(long = "where", value_name = "TEST", allow_hyphen_values = true)]
    pub tests: Vec<String>,
    /// Absolute errors of the left side, from columns and numbers; with several observations, one for each
    #[arg(long, value_name = "[COLUMN=]EXPRESSION")]
    pub sigma: Vec<String>,
    /// Take --sigma as known only up to a common factor
    #[arg(long, requires = "sigma")]
    pub relative_sigma: bool,
    /// What each residual costs; poisson is for counts
    #[arg(long, value_enum, default_value_t = LossKind::Squares)]
    pub loss: LossKind,
    /// The residual, in σ if there are any, beyond which huber and cauchy give less weight [default: 1]
    #[arg(long, value_name = "SCALE", allow_negative_numbers = true)]
    pub loss_scale: Option<f64>,
    /// The confidence level of intervals and bands
    #[arg(long, default_value_t = 0.95, allow_negative_numbers = true)]
    pub level: f64,
    /// Add profile intervals, which hold where the model is far from linear
    #[arg(long)]
    pub profile: bool,
    /// Most evaluations of the model from any one start
    #[arg(long, value_name = "COUNT", default_value_t = 10_000)]
    pub max_evaluations: usize,
    /// The decimal mark, where a file leaves it open
    #[arg(long, value_enum)]
    decimal: Option<DecimalMark>,
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub json: bool,
    /// Print the curve and its bands at the rows of this table
    #[arg(long, value_name = "FILE")]
    pub predict: Option<PathBuf>,
    /// Write the rows that were fitted, with fitted values and residuals
    #[arg(long, value_name = "FILE.csv")]
    pub output: Option<PathBuf>,
    /// Draw the data, the curve, its bands and the residuals
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    pub plot: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LossKind {
    Squares,
    Huber,
    Cauchy,
    Poisson,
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
pub struct Assignments(Vec<(String, f64)>);

impl FitArguments {
    pub fn decimal(&self) -> Option<Decimal> {
        self.decimal.map(|mark| match mark {
            DecimalMark::Point => Decimal::Point,
            DecimalMark::Comma => Decimal::Comma,
        })
    }

    /// Each flag that gives parameters values, with all that it gives.
    pub fn assignments(&self) -> [(&'static str, Vec<(&str, f64)>); 4] {
        [
            ("--start", &self.start),
            ("--fix", &self.fix),
            ("--lower", &self.lower),
            ("--upper", &self.upper),
        ]
        .map(|(flag, lists)| {
            (
                flag,
                lists
                    .iter()
                    .flat_map(|list| &list.0)
                    .map(|(name, value)| (name.as_str(), *value))
                    .collect(),
            )
        })
    }
}

fn assignments(text: &str) -> Result<Assignments> {
    let mut depth = 0;
    let is_gap = |letter: char| {
        depth += i32::from(matches!(letter, '(' | '[')) - i32::from(matches!(letter, ')' | ']'));
        letter == ',' && depth <= 0
    };
    text.split(is_gap).map(assignment).collect::<Result<_>>().map(Assignments)
}

fn assignment(text: &str) -> Result<(String, f64)> {
    let (name, value) =
        text.rsplit_once('=').context("write NAME=VALUE, with a point for decimals")?;
    let computed = || Some(Expression::parse(value).ok()?.evaluate(&Data::new()).ok()?[0]);
    let number =
        value.trim().parse::<f64>().ok().or_else(computed).filter(|number| !number.is_nan());
    Ok((
        name.trim().trim_matches(['"', '\'', '`']).to_owned(),
        number
            .with_context(|| format!("{value:?} is not a number, nor an expression of numbers"))?,
    ))
}

fn svg_path(text: &str) -> Result<PathBuf> {
    let path = PathBuf::from(text);
    ensure!(
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")),
        "the plot is SVG, so its name must end in .svg"
    );
    Ok(path)
}
