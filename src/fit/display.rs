//! A fit as text.

use std::fmt;

use super::{Fit, Loss, Status};

/// Correlations at least this strong are listed.
const STRONG_CORRELATION: f64 = 0.9;

/// `value` to `digits` significant digits, with an exponent only where that is shorter.
pub(super) fn significant(value: f64, digits: usize) -> String {
    let scientific = format!("{value:.*e}", digits - 1);
    match scientific.split_once('e').and_then(|(_, exponent)| exponent.parse::<i32>().ok()) {
        Some(exponent) if (-3..digits as i32).contains(&exponent) => {
            format!("{value:.*}", (digits as i32 - 1 - exponent) as usize)
        }
        _ => scientific,
    }
}

/// `value` to at most 7 significant digits.
#[cfg(feature = "plot")]
pub(crate) fn seven_digits(value: f64) -> String {
    let rounded: f64 = format!("{value:.6e}").parse().unwrap_or(value);
    match rounded.abs() {
        size if !size.is_finite() => "-".into(),
        0.0 | 1e-3..1e7 => rounded.to_string(),
        _ => format!("{rounded:e}"),
    }
}

fn measure(value: f64, std_error: Option<f64>) -> String {
    format!(
        "{:>17}  {:>12}",
        significant(value, 10),
        std_error.map_or("-".into(), |error| significant(error, 6))
    )
}

/// Users' names must not steer a terminal.
fn printable(text: &str) -> String {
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
            (true, _) => writeln!(f, "converged after {} evaluations", self.report.evaluations)?,
            (false, true) => {
                writeln!(f, "not converged: the fit ended where a parameter has no effect")?
            }
            (false, false) => writeln!(f, "not converged, {}", self.report.verdict())?,
        }
        let names: Vec<String> =
            self.parameters.iter().map(|estimate| printable(&estimate.name)).collect();
        let derived: Vec<String> = self.derived.iter().map(|it| printable(&it.name)).collect();
        let width = names
            .iter()
            .chain(&derived)
            .map(|name| name.chars().count())
            .fold("parameter".len(), usize::max);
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
                (_, Some([lower, upper])) => {
                    format!("{} to {}", significant(lower, 6), significant(upper, 6))
                }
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
            writeln!(f, "{name:width$}  {}  derived", measure(value.value, value.std_error))?;
        }

        write!(
            f,
            "\n{:15}{} ({} degrees of freedom)",
            "rows", self.rows_used, self.degrees_of_freedom
        )?;
        let [total, per_freedom] = if self.loss == Loss::Poisson {
            [("deviance", Some(self.rss)), ("per degree", self.residual_std.map(|std| std * std))]
        } else if self.absolute_sigma {
            [("χ²", Some(self.rss)), ("reduced χ²", self.residual_std.map(|std| std * std))]
        } else {
            [("RSS", Some(self.rss)), ("residual std.", self.residual_std)]
        };
        for (label, value) in
            [total, per_freedom, ("R²", self.r_squared), ("AIC", self.aic), ("BIC", self.bic)]
        {
            if let Some(value) = value {
                write!(f, "\n{label:15}{}", significant(value, 8))?;
            }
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
