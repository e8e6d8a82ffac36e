//! Which statements are differential equations. `dA/dt` is a quotient of two columns, unless the
//! model gives initial values.

use super::functions::{Binary, Function};
use super::lexer::SyntaxError;
use super::syntax::{Item, Statement};

/// The state and the time, if the statement has the form of an equation.
fn as_rate(statement: &Statement) -> Option<(&str, &str)> {
    let Statement::Observation { left, .. } = statement else { return None };
    let [Item::Name(state), Item::Name(time), Item::Call(Function::Binary(Binary::Divide))] =
        &left[..]
    else {
        return None;
    };
    state
        .strip_prefix('d')
        .zip(time.strip_prefix('d'))
        .filter(|(state, time)| !state.is_empty() && !time.is_empty())
}

/// `places` are where the statements begin.
pub(super) fn find_rates(
    statements: Vec<Statement>,
    places: &[usize],
) -> Result<Vec<Statement>, SyntaxError> {
    let initials: Vec<(&str, f64, usize)> = (statements.iter().zip(places))
        .filter_map(|(statement, at)| match statement {
            Statement::Initial { state, start, .. } => Some((state.as_str(), *start, *at)),
            _ => None,
        })
        .collect();
    let Some(&(_, first_start, _)) = initials.first() else { return Ok(statements) };
    let rates: Vec<((&str, &str), usize)> =
        statements.iter().zip(places).filter_map(|(it, at)| Some((as_rate(it)?, *at))).collect();
    for (index, &(state, start, at)) in initials.iter().enumerate() {
        let fault = if initials[..index].iter().any(|earlier| earlier.0 == state) {
            format!("{state:?} has two initial values")
        } else if start != first_start {
            format!("all states must start at one time, and the first starts at {first_start}")
        } else if rates.iter().all(|((other, _), _)| *other != state) {
            format!("{state:?} has an initial value, but no equation such as d{state}/dt = …")
        } else {
            continue;
        };
        return Err(SyntaxError(at, fault));
    }
    let is_defined = |wanted: &str| {
        statements
            .iter()
            .any(|it| matches!(it, Statement::Definition { name, .. } if name == wanted))
    };
    for (index, &((state, time), at)) in rates.iter().enumerate() {
        let fault = if rates[..index].iter().any(|((earlier, _), _)| *earlier == state) {
            format!("{state:?} has two equations")
        } else if time != rates[0].0.1 {
            format!("all equations must be in one time, and the first is in {:?}", rates[0].0.1)
        } else if is_defined(state) || is_defined(time) || state == time {
            "a state and the time each need a name of their own, which is no definition".into()
        } else if initials.iter().all(|initial| initial.0 != state) {
            format!("{state:?} needs an initial value, such as {state}({first_start}) = 0")
        } else {
            continue;
        };
        return Err(SyntaxError(at, fault));
    }
    let convert = |statement: &Statement| match as_rate(statement) {
        Some((state, time)) => Statement::Rate {
            state: state.into(),
            time: time.into(),
            right: statement.right().clone(),
        },
        None => statement.clone(),
    };
    Ok(statements.iter().map(convert).collect())
}
