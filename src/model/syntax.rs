//! The statements and expressions of the language, as the parser produces them.

use std::collections::HashSet;

use super::functions::Function;

#[derive(Clone, Debug)]
pub(super) enum Item {
    Number(f64),
    Name(String),
    /// `name[column]`, `name[column, column]`
    Member {
        name: String,
        columns: Vec<String>,
    },
    /// `column == "text"`
    Is {
        column: String,
        text: String,
    },
    Call(Function),
    /// `integral(integrand, variable, …)`, which follows its two limits.
    Integral {
        integrand: Postfix,
        variable: String,
    },
}

/// In postfix order, so that no length of formula can exhaust the stack.
pub(super) type Postfix = Vec<Item>;

#[derive(Clone, Debug)]
pub(super) enum Statement {
    Observation {
        left: Postfix,
        label: String,
        right: Postfix,
    },
    Definition {
        name: String,
        right: Postfix,
    },
    /// `dA/dt = …`
    Rate {
        state: String,
        time: String,
        right: Postfix,
    },
    /// `A(0) = …`
    Initial {
        state: String,
        start: f64,
        right: Postfix,
    },
}

impl Statement {
    pub fn right(&self) -> &Postfix {
        match self {
            Self::Observation { right, .. }
            | Self::Definition { right, .. }
            | Self::Rate { right, .. }
            | Self::Initial { right, .. } => right,
        }
    }
}

/// Each once, in the order given.
pub(super) fn distinct<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = HashSet::new();
    names.into_iter().filter(|name| seen.insert(*name)).collect()
}

/// The items, with those of their integrands, but without the variables of those.
pub(super) fn flattened(items: &Postfix) -> Vec<&Item> {
    let mut all = Vec::new();
    for item in items {
        all.push(item);
        if let Item::Integral { integrand, variable } = item {
            all.extend(flattened(integrand).into_iter().filter(|it| it.name() != Some(variable)));
        }
    }
    all
}

impl Item {
    pub fn name(&self) -> Option<&str> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }

    /// The columns that it reads as text.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        let columns = match self {
            Self::Member { columns, .. } => &columns[..],
            Self::Is { column, .. } => std::slice::from_ref(column),
            _ => &[],
        };
        columns.iter().map(String::as_str)
    }
}
