//! The command line.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};

use crate::table::Decimal;

/// Fit formulas to tables, with error bars.
#[derive(Parser)]
#[command(name = "ncg", version)]
pub enum Command {
    /// Fit a formula to the columns of a text table
    #[command(
        after_help = "Example:\n  ncg fit data.csv \"y = b1*(1-exp(-b2*x))\" --start b1=500,b2=1e-4\n\n\
        Exit status: 0 if the fit converged, 1 if not (it is still printed), 2 for bad input.\n\
        Limits: 512 MiB of file; 10,000 operations, 200 levels of nesting and 500 parameters in a\n\
        formula; 500 million for rows times operations."
    )]
    Fit(FitArguments),
}

#[derive(Args)]
pub struct FitArguments {
    /// A table with a header row, or - for standard input
    pub file: PathBuf,
    /// Such as "y = a*exp(-k*t)". Names that are columns are data; the others are parameters
    #[arg(allow_hyphen_values = true)]
    pub formula: String,
    /// Starting values; 1 for any not given
    #[arg(long, value_name = "NAME=VALUE,…", value_delimiter = ',', value_parser = assignment)]
    pub start: Vec<(String, f64)>,
    /// Parameters to hold at a value
    #[arg(long, value_name = "NAME=VALUE,…", value_delimiter = ',', value_parser = assignment)]
    pub fix: Vec<(String, f64)>,
    /// Lower bounds
    #[arg(long, value_name = "NAME=VALUE,…", value_delimiter = ',', value_parser = assignment)]
    pub lower: Vec<(String, f64)>,
    /// Upper bounds
    #[arg(long, value_name = "NAME=VALUE,…", value_delimiter = ',', value_parser = assignment)]
    pub upper: Vec<(String, f64)>,
    /// The column of absolute errors of the formula's left side
    #[arg(long, value_name = "COLUMN")]
    pub sigma: Option<String>,
    /// Take --sigma as known only up to a common factor
    #[arg(long, requires = "sigma")]
    pub relative_sigma: bool,
    /// What each residual costs
    #[arg(long, value_enum, default_value_t = LossKind::Squares)]
    pub loss: LossKind,
    /// The residual, in σ if there are any, beyond which huber and cauchy give less weight [default: 1]
    #[arg(long, value_name = "SCALE", allow_negative_numbers = true)]
    pub loss_scale: Option<f64>,
    /// The confidence level of intervals and bands
    #[arg(long, default_value_t = 0.95, allow_negative_numbers = true)]
    pub level: f64,
    /// Most evaluations of the model
    #[arg(long, value_name = "COUNT", default_value_t = 10_000)]
    pub max_evaluations: usize,
    /// The decimal mark, where a file leaves it open
    #[arg(long, value_enum)]
    pub decimal: Option<Decimal>,
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub json: bool,
    /// Draw the data, the curve, its bands and the residuals
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    pub plot: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LossKind {
    Squares,
    Huber,
    Cauchy,
}

fn assignment(text: &str) -> Result<(String, f64)> {
    let (name, value) =
        text.rsplit_once('=').context("write NAME=VALUE, with a point for decimals")?;
    let number = value.trim().parse::<f64>().ok().filter(|number| !number.is_nan());
    Ok((
        name.trim().trim_matches(['"', '\'', '`']).to_owned(),
        number.with_context(|| format!("{value:?} is not a number"))?,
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
