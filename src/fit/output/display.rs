//! A fit as text.

use std::fmt;

use crate::fit::likelihood::loss::Loss;
use crate::fit::result::{Fit, Status};

/// Correlations at least this strong are listed.
const STRONG_CORRELATION: f64 = 0.9;

/// A longer name is not padded to.
const WIDEST_NAME: usize = 60;

/// `value` to `digits` significant digits, with an exponent only where that is shorter.
pub(crate) fn significant(value: f64, digits: usize) -> String {
    let scientific = format!("{value:.*e}", digits - 1);
    match scientific.split_once('e').and_then(|(_, exponent)| exponent.parse::<i32>().ok()) {
        Some(exponent) if (-3..digits as i32).contains(&exponent) => {
            format!("{value:.*}", (digits as i32 - 1 - exponent) as usize)
        }
        _ => scientific,
    }
}

/// `value` to at most 7 significant digits.
pub(crate) fn seven_digits(value: f64) -> String {
    let rounded: f64 = format!("{value:.6e}").parse().unwrap_or(value);
    match rounded.abs() {
        size if !size.is_finite() => "-".into(),
        0.0 | 1e-3..1e7 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

fn span([lower, upper]: [f64; 2]) -> String {
    format!("{} to {}", significant(lower, 6), significant(upper, 6))
}

/// A value to the digits that its error leaves it.
pub(crate) fn measured(value: f64, error: Option<f64>) -> String {
    let short = |value: f64, digits: usize| {
        seven_digits(format!("{value:.*e}", digits - 1).parse().unwrap_or(value))
    };
    match error.filter(|error| error.is_normal() && value.is_normal()) {
        Some(error) => {
            let digits = value.abs().log10().floor() - error.log10().floor() + 2.0;
            format!("{} ± {}", short(value, digits.clamp(2.0, 7.0) as usize), short(error, 2))
        }
        None => short(value, 6),
    }
}

fn measure(value: f64, std_error: Option<f64>) -> String {
    format!(
        "{:>17}  {:>12}",
        if value.is_nan() { "-".into() } else { significant(value, 10) },
        std_error.map_or("-".into(), |error| significant(error, 6))
    )
}

/// Users' names must not steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| {
            if letter.is_control() {
                letter.escape_default().to_string()
            } else {
                letter.to_string()
            }
        })
        .collect()
}

impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.converged, self.report.converged()) {
            (true, _) if self.searched => {
                writeln!(f, "converged, from the best start that a search found")?
            }
            (true, _) => {
                let count = self.report.evaluations;
                writeln!(
                    f,
                    "converged after {count} evaluation{}",
                    if count == 1 { "" } else { "s" }
                )?;
            }
            (false, true) if self.parameters.iter().any(|it| it.status == Status::Undetermined) => {
                writeln!(f, "not converged: the fit ended where a parameter has no effect")?
            }
            (false, true) => writeln!(f, "not converged: see the warnings")?,
            (false, false) => writeln!(f, "not converged, {}", self.report.verdict())?,
        }
        let names: Vec<String> =
            self.parameters.iter().map(|estimate| printable(&estimate.name)).collect();
        let derived: Vec<String> = self.derived.iter().map(|it| printable(&it.name)).collect();
        let width = names
            .iter()
            .chain(&derived)
            .map(|name| name.chars().count())
            .fold("parameter".len(), usize::max)
            .min(WIDEST_NAME);
        writeln!(
            f,
            "\n{:width$}  {:>17}  {:>12}  {}% interval",
            "parameter",
            "value",
            "std. error",
            (self.level * 1e6).round() / 1e4
        )?;
        for (name, estimate) in names.iter().zip(&self.parameters) {
            let remark = match (estimate.status, estimate.interval) {
                (_, Some(ends)) => span(ends),
                (Status::Free, None) => "-".into(),
                (Status::Fixed, None) => "fixed".into(),
                (Status::AtLowerBound, None) => "at its lower bound".into(),
                (Status::AtUpperBound, None) => "at its upper bound".into(),
                (Status::Undetermined, None) => "undetermined".into(),
            };
            write!(f, "{name:width$}  {}  ", measure(estimate.value, estimate.std_error))?;
            match estimate.profile_interval {
                Some(ends) => {
                    let [lower, upper] =
                        ends.map(|end| end.map_or("no end".into(), |end| significant(end, 6)));
                    writeln!(f, "{remark:28}  by profile {lower} to {upper}")?;
                }
                None => writeln!(f, "{remark}")?,
            }
        }
        for (name, value) in derived.iter().zip(&self.derived) {
            let interval = value.interval.map_or("-".into(), span);
            writeln!(
                f,
                "{name:width$}  {}  {interval:28}  derived",
                measure(value.value, value.std_error)
            )?;
        }

        // A likelihood may come as one sum.
        if self.loss != Loss::Likelihood || self.rows_used > 1 {
            write!(
                f,
                "\n{:15}{} ({} degrees of freedom)",
                "rows", self.rows_used, self.degrees_of_freedom
            )?;
        }
        let [total, per_freedom] = if self.loss == Loss::Likelihood {
            [("−2 ln L", Some(self.rss)), ("", None)]
        } else if self.loss.is_for_counts() {
            [("deviance", Some(self.rss)), ("per degree", self.residual_std.map(|std| std * std))]
        } else if self.noise.iter().any(|it| it.is_fitted) {
            [("χ²", Some(self.rss)), ("", None)]
        } else if self.absolute_sigma {
            [("χ²", Some(self.rss)), ("reduced χ²", self.residual_std.map(|std| std * std))]
        } else {
            [("RSS", Some(self.rss)), ("residual std.", self.residual_std)]
        };
        let measures = [("R²", self.r_squared), ("AIC", self.aic), ("BIC", self.bic)];
        let of_noise =
            [total, per_freedom, ("p-value", self.p_value), ("loss scale", self.loss.scale())];
        for (label, value) in of_noise.into_iter().chain(measures) {
            if let Some(value) = value {
                write!(f, "\n{label:15}{}", significant(value, 8))?;
            }
        }
        for noise in self.noise.iter().filter(|it| it.is_fitted) {
            let scale = significant(noise.scale.unwrap_or(f64::NAN), 6);
            let factor =
                noise.expression.as_ref().map_or(String::new(), |it| format!(" times {it}"));
            write!(
                f,
                "\n{:15}{}",
                "estimated σ",
                printable(&format!("{scale}{factor}  {}", noise.observation)).trim_end()
            )?;
        }
        let mut strong: Vec<(f64, usize, usize)> = self
            .correlation
            .iter()
            .enumerate()
            .flat_map(|(j, row)| {
                row.iter().take(j).enumerate().filter_map(move |(i, entry)| Some(((*entry)?, i, j)))
            })
            .filter(|(entry, _, j)| entry.abs() >= STRONG_CORRELATION && *j < names.len())
            .collect();
        strong.sort_by(|a, b| b.0.abs().total_cmp(&a.0.abs()));
        for (place, (correlation, i, j)) in strong.into_iter().take(5).enumerate() {
            write!(
                f,
                "\n{:15}{}, {}: {correlation:+.4}",
                if place == 0 { "correlated" } else { "" },
                names[i],
                names[j]
            )?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "\nnote: {}", printable(note)))?;
        self.warnings.iter().try_for_each(|warning| write!(f, "\nwarning: {}", printable(warning)))
    }
}

/// Rows of cells in columns, each line after a line end.
pub(crate) fn aligned(rows: &[Vec<String>]) -> String {
    let width =
        |k: usize| rows.iter().filter_map(|row| row.get(k)).map(|it| it.chars().count()).max();
    let widths: Vec<usize> = (0..).map_while(width).map(|it| it.min(WIDEST_NAME)).collect();
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().zip(&widths).map(|(cell, width)| format!("{:width$}", printable(cell)));
        format!("\n{}", cells.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
