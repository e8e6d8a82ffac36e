//! A model as it is written, before any data say which names are columns.

use std::collections::HashSet;
use std::str::FromStr;
use std::sync::Arc;

use super::parser;
use super::syntax::{Item, Postfix, Statement, distinct, flattened};
use crate::error::Error;
use crate::setting::SettingNames;

/// One or more statements, such as `y = a*exp(-k*t); half_life := log(2)/k`.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) statements: Arc<[Statement]>,
    #[cfg_attr(not(any(feature = "table", feature = "plot")), allow(dead_code))]
    pub(crate) text: Arc<str>,
    pub(crate) runs: Option<String>,
    pub(crate) setting_names: SettingNames,
}

impl Model {
    /// Reads a model.
    ///
    /// # Errors
    /// Shows the place where the text breaks the language, or exceeds 10,000 operations or 200 levels
    /// of nesting.
    pub fn parse(text: &str) -> Result<Self, Error> {
        Ok(Self::of(text, parser::statements(text)?))
    }

    pub(crate) fn of(text: &str, statements: Vec<Statement>) -> Self {
        Self {
            statements: statements.into(),
            text: text.into(),
            runs: None,
            setting_names: SettingNames::default(),
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn with_setting_names(self, setting_names: SettingNames) -> Self {
        Self { setting_names, ..self }
    }

    /// Makes each value of this column a separate run of the differential equations.
    #[must_use]
    pub fn with_runs(self, column: &str) -> Self {
        Self { runs: Some(column.to_owned()), ..self }
    }

    /// The states of its differential equations. Those that the data have as columns are observed.
    pub fn states(&self) -> Vec<&str> {
        let states = self.statements.iter().filter_map(|statement| match statement {
            Statement::Equation { state, velocity, .. } => {
                Some([state].into_iter().chain(velocity))
            }
            _ => None,
        });
        states.flatten().map(String::as_str).collect()
    }

    /// The column of times and the starting time, if there are equations.
    pub(crate) fn clock(&self) -> Option<(&str, &Item)> {
        let statements = || self.statements.iter();
        let time = statements().find_map(|it| {
            if let Statement::Equation { time, .. } = it { Some(time.as_str()) } else { None }
        });
        time.zip(statements().find_map(|it| {
            if let Statement::Initial { start, .. } = it { Some(start) } else { None }
        }))
    }

    /// The names in its rates. If the data have both of a rate as columns, it is their quotient.
    #[cfg(feature = "table")]
    pub(crate) fn names_in_rates(&self) -> Vec<&str> {
        let written = self.items().filter_map(|item| match item {
            Item::Rate { written, .. } => Some(written),
            _ => None,
        });
        distinct(written.flatten().map(String::as_str))
    }

    pub(crate) fn initial(&self, wanted: &str) -> Option<&Postfix> {
        self.statements.iter().find_map(|statement| match statement {
            Statement::Initial { state, right, .. } if state == wanted => Some(right),
            _ => None,
        })
    }

    pub(crate) fn definition(&self, wanted: &str) -> Option<&Postfix> {
        self.statements.iter().find_map(|statement| match statement {
            Statement::Definition { name, right } if name == wanted => Some(right),
            _ => None,
        })
    }

    /// Of all but the left sides of observations.
    fn items(&self) -> impl Iterator<Item = &Item> {
        self.statements.iter().flat_map(Statement::expressions).flat_map(flattened)
    }

    /// The definitions that use the variable of an integral, and so have a value only inside it.
    pub(crate) fn integrands(&self) -> HashSet<&str> {
        let mut bound: HashSet<&str> = (self.items())
            .filter_map(|item| match item {
                Item::Integral { variable, .. } => Some(variable.as_str()),
                _ => None,
            })
            .collect();
        let mut found = HashSet::new();
        while let Some(name) = self.statements.iter().find_map(|statement| match statement {
            Statement::Definition { name, right } if !found.contains(name.as_str()) => {
                let mut names = flattened(right).into_iter().filter_map(Item::name);
                names.any(|name| bound.contains(name)).then_some(name.as_str())
            }
            _ => None,
        }) {
            bound.insert(name);
            found.insert(name);
        }
        found
    }

    /// The names that the data must have as numbers: those on the left of an observation, and the time.
    pub fn required(&self) -> Vec<&str> {
        let mut sides: Vec<&Postfix> = (self.statements.iter())
            .filter_map(|statement| match statement {
                Statement::Observation { left, .. } => Some(left),
                _ => None,
            })
            .rev()
            .collect();
        let (mut required, mut seen) = (Vec::new(), HashSet::from(["pi"]));
        while let Some(side) = sides.pop() {
            let names = flattened(side).into_iter().filter_map(Item::name);
            for name in names.filter(|name| seen.insert(*name)) {
                match self.definition(name) {
                    Some(right) => sides.push(right),
                    None => required.push(name),
                }
            }
        }
        required.extend(self.clock().map(|(time, _)| time).filter(|time| !seen.contains(time)));
        required
    }

    /// The columns that may have readings, and that of the time.
    pub(crate) fn observed_columns(&self) -> Vec<&str> {
        [self.required(), self.states()].concat()
    }

    /// The names that are columns of numbers if the data have them, and otherwise parameters or `pi`.
    pub fn names(&self) -> Vec<&str> {
        let names = self.items().chain(self.clock().map(|(_, start)| start)).filter_map(Item::name);
        let is_free = |name: &&str| self.definition(name).is_none() && self.initial(name).is_none();
        distinct(names).into_iter().filter(is_free).collect()
    }

    /// Each different way in which the parameter `wanted` is written with brackets.
    pub(crate) fn subscripts(&self, wanted: &str) -> Vec<&[String]> {
        let mut all: Vec<&[String]> = Vec::new();
        for item in self.items() {
            if let Item::Member { name, columns, .. } = item
                && name == wanted
                && !all.contains(&&columns[..])
            {
                all.push(columns);
            }
        }
        all
    }

    /// Those of its [labels](Self::labels) that need be no columns, since they may name one member, as in `K["old"]`.
    #[cfg(feature = "table")]
    pub(crate) fn members(&self) -> Vec<&str> {
        let levels = self.items().filter_map(|item| match item {
            Item::Member { name, columns, is_quoted: true } if self.subscripts(name).len() > 1 => {
                Some(&*columns[0])
            }
            _ => None,
        });
        levels.collect()
    }

    /// The columns that the data must have as labels: groups, runs, and those compared with text. They include the text
    /// of a member such as `K["old"]`, since a column of that name would win.
    pub fn labels(&self) -> Vec<&str> {
        distinct(self.items().flat_map(Item::labels).chain(self.runs.as_deref()))
    }
}

impl FromStr for Model {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text)
    }
}
