//! Named columns.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use crate::error::Error;

/// The code of a missing label.
pub(super) const MISSING: u32 = u32::MAX;

/// Each row's label, as an index into the distinct ones.
#[derive(Clone, Debug, Default)]
pub(crate) struct Labels {
    pub codes: Vec<u32>,
    pub names: Arc<[String]>,
}

impl Labels {
    /// Empty if it is missing.
    pub fn get(&self, row: usize) -> &str {
        self.names.get(self.codes[row] as usize).map_or("", String::as_str)
    }

    /// The names and the codes, without most names that no row has: a few rows of a table keep all of its.
    pub(super) fn in_use(&self) -> (Vec<String>, Vec<u32>) {
        if self.names.len() <= self.codes.len() {
            return (self.names.to_vec(), self.codes.clone());
        }
        let mut used: Vec<u32> = self.codes.iter().copied().filter(|it| *it != MISSING).collect();
        used.sort_unstable();
        used.dedup();
        let codes =
            self.codes.iter().map(|it| used.binary_search(it).map_or(MISSING, |it| it as u32));
        (used.iter().map(|code| self.names[*code as usize].clone()).collect(), codes.collect())
    }

    fn of<S: AsRef<str>>(labels: impl IntoIterator<Item = S>) -> Self {
        let (mut index, mut names) = (HashMap::<String, u32>::new(), Vec::new());
        let code = |label: S| match (label.as_ref(), index.get(label.as_ref())) {
            ("", _) => MISSING,
            (_, Some(code)) => *code,
            (label, None) => {
                names.push(label.to_owned());
                *index.entry(label.to_owned()).or_insert(names.len() as u32 - 1)
            }
        };
        Self { codes: labels.into_iter().map(code).collect(), names: names.into() }
    }
}

/// A table for a [`Model`](super::Model): named columns of one length. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Data {
    numbers: Vec<(String, Arc<Vec<f64>>)>,
    labels: Vec<(String, Arc<Labels>)>,
    unfiltered: Option<Arc<Unfiltered>>,
    headings: Arc<[Heading]>,
}

/// How a file shows the column of this `name`.
#[derive(Debug)]
#[cfg_attr(not(feature = "plot"), allow(dead_code))]
pub(crate) struct Heading {
    pub name: String,
    pub title: String,
    /// Whether its numbers are days since 1970.
    pub is_date: bool,
}

/// A line of a file. If several tables are read as one, its high bits count them, so that lines still rise.
#[derive(Clone, Copy)]
pub(crate) struct Line(pub usize);

impl Line {
    const BITS: u32 = usize::BITS / 2 + 8;

    #[cfg(feature = "table")]
    pub fn in_table(number: usize, index: usize) -> usize {
        number | (index + 1) << Self::BITS
    }

    pub fn number(self) -> usize {
        self.0 & ((1 << Self::BITS) - 1)
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 >> Self::BITS {
            0 => write!(f, "{}", self.number()),
            table => write!(f, "{} of table {table}", self.number()),
        }
    }
}

/// The table that a filter has kept some rows of. Differential equations need the doses of the others.
#[derive(Clone, Debug)]
pub(crate) struct Unfiltered {
    pub data: Data,
    pub rows: Vec<SourceRow>,
}

#[derive(Clone, Debug)]
pub(crate) struct SourceRow {
    pub line: usize,
    pub fate: Fate,
    /// Each column whose value is lost here, and why.
    pub faults: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "table"), allow(dead_code))]
pub(crate) enum Fate {
    Kept,
    /// It is left out for its time or its readings, or lacks a value that the filter needs.
    Masked,
    /// It is left out for another column, which may tell runs apart.
    Excluded,
}

impl Data {
    /// No columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column of numbers, or replaces the one of that name. NaN is a missing value.
    #[must_use]
    pub fn with_numbers(mut self, name: &str, values: impl Into<Vec<f64>>) -> Self {
        self.numbers.retain(|(known, _)| known != name);
        self.numbers.push((name.to_owned(), Arc::new(values.into())));
        self
    }

    /// The same for text, which can name groups. An empty label is a missing value.
    #[must_use]
    pub fn with_labels<S: AsRef<str>>(
        mut self,
        name: &str,
        labels: impl IntoIterator<Item = S>,
    ) -> Self {
        self.labels.retain(|(known, _)| known != name);
        self.labels.push((name.to_owned(), Arc::new(Labels::of(labels))));
        self
    }

    /// The column of numbers of this name.
    pub fn numbers(&self, name: &str) -> Option<&[f64]> {
        self.shared_numbers(name).map(|values| &values[..])
    }

    pub(super) fn shared_numbers(&self, name: &str) -> Option<&Arc<Vec<f64>>> {
        self.numbers.iter().find(|(known, _)| known == name).map(|(_, values)| values)
    }

    /// A column of numbers serves too.
    pub(crate) fn labels(&self, name: &str) -> Result<Arc<Labels>, Error> {
        let as_text =
            |value: &f64| if value.is_nan() { String::new() } else { (value + 0.0).to_string() };
        let given = self.labels.iter().find(|(known, _)| known == name).map(|(_, it)| it.clone());
        given
            .or_else(|| Some(Arc::new(Labels::of(self.numbers(name)?.iter().map(as_text)))))
            .ok_or_else(|| self.lacks(name))
    }

    /// Each label that a column has in these `rows`, and the indices of those that have it.
    pub(crate) fn groups(
        &self,
        column: &str,
        rows: &[usize],
    ) -> Result<Vec<(String, Vec<usize>)>, Error> {
        let (labels, mut groups) = (self.labels(column)?, BTreeMap::<u32, Vec<usize>>::new());
        for (index, row) in rows.iter().enumerate().filter(|it| labels.codes[*it.1] != MISSING) {
            groups.entry(labels.codes[*row]).or_default().push(index);
        }
        Ok(groups
            .into_iter()
            .map(|(code, own)| (labels.names[code as usize].clone(), own))
            .collect())
    }

    /// The labels of several columns as one, such as `a,u`. It is missing where any of them is.
    pub(super) fn joined_labels(&self, names: &[String]) -> Result<Arc<Labels>, Error> {
        let mut columns: Vec<_> =
            names.iter().map(|it| self.labels(it)).collect::<Result<_, _>>()?;
        if let Some(only) = columns.pop_if(|_| names.len() == 1) {
            return Ok(only);
        }
        let joined = |row: usize| {
            let parts = columns.iter().map(|column| match column.get(row) {
                "" => None,
                // Or else `a,b` with `c` would be the same as `a` with `b,c`.
                label if label.contains([',', '"']) => Some(format!("{label:?}")),
                label => Some(label.to_owned()),
            });
            parts.collect::<Option<Vec<_>>>().unwrap_or_default().join(",")
        };
        Ok(Arc::new(Labels::of((0..self.rows()?).map(joined))))
    }

    /// The data without these columns of numbers, and those.
    pub(crate) fn split(&self, names: &[&str]) -> Result<(Self, Vec<&[f64]>), Error> {
        let mut columns: HashMap<&str, &[f64]> =
            self.numbers.iter().map(|(name, values)| (name.as_str(), &values[..])).collect();
        let taken =
            names.iter().map(|name| columns.get(name).copied().ok_or_else(|| self.lacks(name)));
        let taken = taken.collect::<Result<_, _>>()?;
        names.iter().for_each(|name| _ = columns.remove(name));
        let others = self.numbers.iter().filter(|(name, _)| columns.contains_key(name.as_str()));
        Ok((Self { numbers: others.cloned().collect(), ..self.clone() }, taken))
    }

    /// These rows, in this order, as a table of their own.
    pub(crate) fn select(&self, rows: &[usize]) -> Self {
        let numbers = |(name, values): &(String, Arc<Vec<f64>>)| {
            (name.clone(), Arc::new(rows.iter().map(|row| values[*row]).collect()))
        };
        let labels = |(name, labels): &(String, Arc<Labels>)| {
            let codes = rows.iter().map(|row| labels.codes[*row]).collect();
            (name.clone(), Arc::new(Labels { codes, names: labels.names.clone() }))
        };
        let (numbers, labels) =
            (self.numbers.iter().map(numbers).collect(), self.labels.iter().map(labels).collect());
        Self { numbers, labels, unfiltered: None, headings: self.headings.clone() }
    }

    #[cfg(feature = "table")]
    pub(crate) fn with_headings(self, headings: Arc<[Heading]>) -> Self {
        Self { headings, ..self }
    }

    #[cfg(feature = "plot")]
    pub(crate) fn heading(&self, name: &str) -> Option<&Heading> {
        self.headings.iter().find(|heading| heading.name == name)
    }

    pub(crate) fn with_unfiltered(self, unfiltered: Option<Unfiltered>) -> Self {
        Self { unfiltered: unfiltered.map(Arc::new), ..self }
    }

    pub(crate) fn is_filtered(&self) -> bool {
        self.unfiltered.is_some()
    }

    /// The table before its filter, with any column that was added or replaced since.
    pub(crate) fn unfiltered(&self) -> Option<Unfiltered> {
        let Unfiltered { mut data, mut rows } = Unfiltered::clone(self.unfiltered.as_ref()?);
        let kept: Vec<usize> =
            (0..rows.len()).filter(|row| rows[*row].fate == Fate::Kept).collect();
        let places: Vec<Option<usize>> =
            (0..rows.len()).map(|row| kept.binary_search(&row).ok()).collect();
        (self.rows().ok()? == kept.len()).then_some(())?;
        for (name, values) in &self.numbers {
            match data.numbers(name) {
                Some(old)
                    if kept
                        .iter()
                        .zip(&**values)
                        .all(|(row, it)| old[*row].to_bits() == it.to_bits()) =>
                {
                    continue;
                }
                Some(old) => (rows
                    .iter_mut()
                    .zip(old)
                    .filter(|it| it.0.fate != Fate::Kept && !it.1.is_nan()))
                .for_each(|(row, _)| {
                    row.faults.push((
                        name.clone(),
                        format!("line {}: {name:?} was replaced after the filter", Line(row.line)),
                    ));
                }),
                None => {}
            }
            data = data.with_numbers(
                name,
                places.iter().map(|it| it.map_or(f64::NAN, |row| values[row])).collect::<Vec<_>>(),
            );
        }
        for (name, labels) in &self.labels {
            let is_same = |old: Arc<Labels>| {
                kept.iter().enumerate().all(|(own, row)| old.get(*row) == labels.get(own))
            };
            if !data.labels(name).is_ok_and(is_same) {
                data = data.with_labels(
                    name,
                    places.iter().map(|it| it.map_or("", |row| labels.get(row))),
                );
            }
        }
        Some(Unfiltered { data, rows })
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.has_labels(name) || self.numbers(name).is_some()
    }

    pub(super) fn has_labels(&self, name: &str) -> bool {
        self.labels.iter().any(|(known, _)| known == name)
    }

    fn lengths(&self) -> impl Iterator<Item = (&String, usize)> {
        let numbers = self.numbers.iter().map(|(name, values)| (name, values.len()));
        numbers.chain(self.labels.iter().map(|(name, labels)| (name, labels.codes.len())))
    }

    pub(crate) fn lacks(&self, name: &str) -> Error {
        let known: Vec<String> = self.lengths().map(|(name, _)| format!("{name:?}")).collect();
        let others = if known.is_empty() {
            String::new()
        } else {
            format!("; there are: {}", known.join(", "))
        };
        input_error!("there is no column {name:?}{others}")
    }

    /// 1 if there are no columns, which is room for a constant.
    pub(crate) fn rows(&self) -> Result<usize, Error> {
        let Some((first, rows)) = self.lengths().next() else { return Ok(1) };
        match self.lengths().find(|(_, len)| *len != rows) {
            Some((name, len)) => {
                Err(input_error!("the column {name:?} has {len} rows, but {first:?} has {rows}"))
            }
            None => Ok(rows),
        }
    }
}

impl Unfiltered {
    /// The rows that have this `label` in a `column`.
    pub fn labelled(&self, column: &str, label: &str) -> Option<Self> {
        let labels = self.data.labels(column).ok()?;
        let rows: Vec<usize> =
            (0..self.rows.len()).filter(|row| labels.get(*row) == label).collect();
        Some(Self {
            data: self.data.select(&rows),
            rows: rows.iter().map(|row| self.rows[*row].clone()).collect(),
        })
    }

    /// With a `column` under another `name` too.
    pub fn aliased(&self, column: &str, name: &str) -> Option<Self> {
        Some(Self {
            data: self.data.clone().with_numbers(name, self.data.numbers(column)?),
            rows: self.rows.clone(),
        })
    }
}

impl Data {
    /// Each row's labels in all these `columns`, if there are any.
    pub(crate) fn levels(&self, columns: &[String]) -> Option<Arc<Labels>> {
        self.joined_labels(Some(columns).filter(|it| !it.is_empty())?).ok()
    }
}
