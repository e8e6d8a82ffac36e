//! The fits of many curves as one table.

use std::collections::{HashMap, HashSet};
use std::fmt;

use rayon::prelude::*;

use super::display::{Quantity, aligned, printable};
use super::numbers::{measured, significant};
use crate::error::first_names;
use crate::fit::{Fit, Fits};

/// Labels that are listed with one message.
const MOST_LABELS: usize = 12;

pub(crate) struct CurveLine<'a> {
    pub label: &'a str,
    pub fit: Result<&'a Fit, &'a str>,
}

pub(crate) struct FitsTable<'a>(pub Vec<CurveLine<'a>>);

impl Fits {
    pub(super) fn table(&self) -> FitsTable<'_> {
        let lines = self
            .fits
            .iter()
            .map(|it| CurveLine { label: &it.label, fit: it.fit.as_ref().map_err(String::as_str) });
        FitsTable(lines.collect())
    }
}

impl fmt::Display for Fits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table().fmt(f)
    }
}

impl<'a> CurveLine<'a> {
    fn converged(&self) -> bool {
        self.fit.is_ok_and(Fit::converged)
    }

    pub fn quantities(&self) -> impl Iterator<Item = Quantity<'a>> + use<'a> {
        self.fit.into_iter().flat_map(Fit::quantities)
    }

    /// Empty if all is well.
    pub fn status(&self) -> &'static str {
        match self.fit {
            Err(_) => "failed",
            Ok(fit) if !fit.converged => "not converged",
            Ok(fit) if !fit.warnings.is_empty() => "warning",
            Ok(_) => "",
        }
    }

    pub fn messages(&self) -> Vec<(&'static str, String)> {
        match self.fit {
            Err(error) => vec![("error", error.to_owned())],
            Ok(fit) => {
                let verdict =
                    (!fit.report.converged()).then(|| ("not converged", fit.report.cause()));
                verdict
                    .into_iter()
                    .chain(fit.warnings.iter().map(|it| ("warning", it.clone())))
                    .collect()
            }
        }
    }
}

impl<'a> FitsTable<'a> {
    /// Of the quantities that any curve has.
    pub fn names(&self) -> Vec<&'a str> {
        let mut known = HashSet::new();
        self.0
            .iter()
            .flat_map(CurveLine::quantities)
            .map(|it| it.name)
            .filter(|name| known.insert(*name))
            .collect()
    }
}

impl fmt::Display for FitsTable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let converged = self.0.iter().filter(|it| it.converged()).count();
        writeln!(
            f,
            "{converged} of {} fits converged; each value is ± its standard error",
            self.0.len()
        )?;
        let names = self.names();
        let row = |curve: &CurveLine<'_>| {
            let cell = |name: &&str| {
                let found = curve.quantities().find(|it| it.name == *name);
                found.map_or("-".into(), |it| measured(it.value, it.std_error))
            };
            let [rss, rows] = match &curve.fit {
                Ok(fit) => [significant(fit.rss, 5), fit.rows_used.to_string()],
                Err(_) => ["-", "-"].map(String::from),
            };
            [curve.label.to_owned()]
                .into_iter()
                .chain(names.iter().map(cell))
                .chain([rss, rows, curve.status().to_owned()])
                .collect()
        };
        let header = [&["curve"], &names[..], &["rss", "rows"]]
            .concat()
            .into_iter()
            .map(String::from)
            .collect();
        let rows: Vec<Vec<String>> =
            rayon::iter::once(header).chain(self.0.par_iter().map(row)).collect();
        write!(f, "{}", aligned(&rows))?;

        let (mut places, mut messages) = (HashMap::new(), Vec::<(_, Vec<&str>)>::new());
        for curve in &self.0 {
            for message in curve.messages() {
                let place = *places.entry(message.clone()).or_insert(messages.len());
                messages.extend((place == messages.len()).then(|| (message, Vec::new())));
                messages[place].1.push(curve.label);
            }
        }
        for (index, ((kind, message), labels)) in messages.iter().enumerate() {
            let labels = first_names(labels, MOST_LABELS);
            let gap = if index == 0 { "\n" } else { "" };
            write!(f, "{gap}\n{kind} ({}): {}", printable(&labels), printable(message))?;
        }
        Ok(())
    }
}
