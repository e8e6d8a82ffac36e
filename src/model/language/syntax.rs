//! The statements and expressions of the language, as the parser produces them.

use std::collections::HashSet;

use crate::model::graph::functions::Function;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Item {
    Number(f64),
    Name(String),
    /// `name[column]`, `name[column, column]`
    Member {
        name: String,
        columns: Vec<String>,
        /// Whether it is `name["text"]`, which is one member unless the data have such a column.
        is_quoted: bool,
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
    /// `dA/dt` or `d2A/dt2`, with the two names as they are written.
    Rate {
        state: String,
        time: String,
        order: u8,
        written: [String; 2],
    },
    /// `A(0)`
    Initial {
        state: String,
        start: Box<Item>,
    },
    /// `hold(u)`
    Held(String),
    /// `steady()`
    Steady,
}

/// In postfix order, so that no length of formula can exhaust the stack.
pub(crate) type Postfix = Vec<Item>;

#[derive(Clone, Debug)]
pub(crate) enum Statement {
    Observation {
        left: Postfix,
        label: String,
        right: Postfix,
    },
    Definition {
        name: String,
        right: Postfix,
    },
    /// With `dA/dt` or `d2A/dt2` on its left side. One of the second order has the further state `dA/dt`.
    Equation {
        state: String,
        velocity: Option<String>,
        time: String,
        left: Postfix,
        right: Postfix,
    },
    /// `A(0) = …`. The start is a number or a name.
    Initial {
        state: String,
        start: Item,
        right: Postfix,
    },
    /// `A += …`
    Dose {
        state: String,
        amount: Postfix,
    },
    /// `when test: A = …, B = …`
    Event {
        test: Postfix,
        assignments: Vec<(String, Postfix)>,
    },
}

impl Statement {
    /// All its expressions but the left side of an observation.
    pub fn expressions(&self) -> Vec<&Postfix> {
        match self {
            Self::Observation { right, .. }
            | Self::Definition { right, .. }
            | Self::Initial { right, .. }
            | Self::Dose { amount: right, .. } => vec![right],
            Self::Equation { left, right, .. } => vec![left, right],
            Self::Event { test, assignments } => {
                [test].into_iter().chain(assignments.iter().map(|(_, value)| value)).collect()
            }
        }
    }
}

/// The name of the state that is the rate of another.
pub(crate) fn velocity_name(state: &str, time: &str) -> String {
    format!("d{state}/d{time}")
}

/// Each once, in the order given.
pub(crate) fn distinct<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut seen = HashSet::new();
    names.into_iter().filter(|name| seen.insert(*name)).collect()
}

/// The items, with those of their integrands, but without the variables of those.
pub(crate) fn flattened(items: &Postfix) -> Vec<&Item> {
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
        if let Self::Name(name) | Self::Held(name) = self { Some(name) } else { None }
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
