//! A fit as text.

use std::fmt;

use super::numbers::{Precision, significant};
use crate::fit::likelihood::loss::Loss;
use crate::fit::result::{Fit, NetworkSummary, Status, TermSummary};

/// Correlations at least this strong are listed.
const STRONG_CORRELATION: f64 = 0.9;

/// A longer name is not padded to.
const WIDEST_NAME: usize = 60;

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

/// An estimate or a derived value, as a row of a table.
pub(crate) struct Quantity<'a> {
    pub name: &'a str,
    pub value: f64,
    pub std_error: Option<f64>,
    pub interval: Option<[f64; 2]>,
    pub profile_interval: Option<[Option<f64>; 2]>,
    /// None if it is derived.
    pub status: Option<Status>,
}

impl Quantity<'_> {
    pub fn status_text(&self) -> &'static str {
        match self.status {
            None => "derived",
            Some(Status::Free) => "free",
            Some(Status::Fixed) => "fixed",
            Some(Status::AtLowerBound) => "at its lower bound",
            Some(Status::AtUpperBound) => "at its upper bound",
            Some(Status::Undetermined) => "undetermined",
        }
    }

    fn cells(&self) -> [String; 5] {
        let ends = [self.interval.map(|it| it.map(Some)), self.profile_interval];
        let precision = Precision::new(
            self.value,
            self.std_error,
            ends.map(Option::unwrap_or_default).as_flattened(),
        );
        let interval = match (self.interval, self.status) {
            (Some(ends), _) => precision.span(ends),
            (None, None | Some(Status::Free)) => "-".into(),
            (None, _) => self.status_text().into(),
        };
        let profile =
            self.profile_interval.map(|ends| format!("by profile {}", precision.span(ends)));
        let remarks: Vec<String> =
            profile.into_iter().chain(self.status.is_none().then(|| "derived".into())).collect();
        [
            printable(self.name),
            precision.number(self.value),
            precision.error(self.std_error),
            interval,
            remarks.join("  "),
        ]
    }
}

impl Fit {
    /// Its estimates, then its derived values.
    pub(crate) fn quantities(&self) -> impl Iterator<Item = Quantity<'_>> {
        let estimates = self.parameters.iter().map(|it| Quantity {
            name: &it.name,
            value: it.value,
            std_error: it.std_error,
            interval: it.interval,
            profile_interval: it.profile_interval,
            status: Some(it.status),
        });
        estimates.chain(self.derived.iter().map(|it| Quantity {
            name: &it.name,
            value: it.value,
            std_error: it.std_error,
            interval: it.interval,
            profile_interval: it.profile_interval,
            status: None,
        }))
    }

    fn estimates_text(&self) -> String {
        let interval = format!("{}% interval", (self.level * 1e6).round() / 1e4);
        let header = ["parameter", "value", "std. error", &interval, ""].map(String::from);
        let rows: Vec<[String; 5]> =
            [header].into_iter().chain(self.quantities().map(|it| it.cells())).collect();
        let [a, b, c, d] = [0, 1, 2, 3].map(|k| {
            rows.iter().map(|row| row[k].chars().count()).fold(0, usize::max).min(WIDEST_NAME)
        });
        let line = |[name, value, error, interval, remarks]: &[String; 5]| {
            format!("{name:a$}  {value:>b$}  {error:>c$}  {interval:d$}  {remarks}")
                .trim_end()
                .to_owned()
                + "\n"
        };
        "\n".to_owned() + &rows.iter().map(line).collect::<String>()
    }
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
        if !names.is_empty() {
            write!(f, "{}", self.estimates_text())?;
        }
        if let Some(network) = &self.network {
            write!(f, "{}", network_text(network))?;
        }
        // A likelihood may come as one sum, and a network may have no readings.
        if self.rows_used > usize::from(self.loss == Loss::Likelihood) {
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
            if let Some(value) = value.filter(|_| self.rows_used > 0) {
                write!(f, "\n{label:15}{}", significant(value, 8))?;
            }
        }
        for noise in self.noise.iter().filter(|it| it.is_fitted && self.network.is_none()) {
            let scale = significant(noise.scale.unwrap_or(f64::NAN), 6);
            let factor =
                noise.expression.as_ref().map_or(String::new(), |it| format!(" times {it}"));
            write!(
                f,
                "\n{:15}{}",
                "estimated σ",
                printable(&format!("{scale}{factor}  {}", noise.name())).trim_end()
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

fn network_text(network: &NetworkSummary) -> String {
    let number = |value: f64| significant(value, 3);
    let row = |term: &TermSummary| {
        let between = term.rms_between.map_or(String::new(), number);
        vec![
            term.name.clone(),
            term.rows.to_string(),
            number(term.sigma),
            number(term.rms),
            between,
        ]
    };
    let head = ["term", "rows", "σ", "RMS residual", "between the points"].map(String::from);
    let columns = 4 + usize::from(network.terms.iter().any(|it| it.rms_between.is_some()));
    let rows: Vec<Vec<String>> =
        std::iter::once(head[..columns].to_vec()).chain(network.terms.iter().map(row)).collect();
    let effective =
        network.effective_weights.map(|it| format!(", of which {it:.0} are determined"));
    let prior = network.weight_std.map(|it| format!("; their prior is 0 ± {}", significant(it, 2)));
    let remarks: String = effective.into_iter().chain(prior).collect();
    format!("{}\n\n{:15}{}{remarks}", aligned(&rows), "weights", network.weights)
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
