//! Which statements are differential equations, and whether they and their initial values fit together.

use super::lexer::SyntaxError;
use super::syntax::{Item, Statement, velocity_name};

/// The state and the time of each rate of the highest order on a left side, and that order.
fn leading_rates(statement: &Statement) -> Vec<(&str, &str, u8)> {
    let Statement::Observation { left, .. } = statement else { return Vec::new() };
    let rates = left.iter().filter_map(|item| match item {
        Item::Rate { state, time, order, .. } => Some((state.as_str(), time.as_str(), *order)),
        _ => None,
    });
    let highest = rates.clone().map(|it| it.2).max();
    rates.filter(|it| Some(it.2) == highest).collect()
}

/// Of several rates on a left side, the equation is for one that has none of its own.
fn as_equations(statements: &[Statement]) -> Vec<Statement> {
    let all: Vec<_> = statements.iter().map(leading_rates).collect();
    let mut taken: Vec<&str> = all.iter().filter(|it| it.len() == 1).map(|it| it[0].0).collect();
    let convert = |(statement, rates): (&Statement, &Vec<(&'_ str, &str, u8)>)| {
        let free = rates.iter().position(|it| !taken.contains(&it.0)).unwrap_or(0);
        let (Statement::Observation { left, right, .. }, Some(&(state, time, order))) =
            (statement, rates.get(free))
        else {
            return statement.clone();
        };
        taken.extend(all.iter().flatten().map(|it| it.0).find(|it| *it == state));
        let velocity = (order == 2).then(|| velocity_name(state, time));
        Statement::Equation {
            state: state.into(),
            velocity,
            time: time.into(),
            left: left.clone(),
            right: right.clone(),
        }
    };
    statements.iter().zip(&all).map(convert).collect()
}

/// `places` are where the statements begin.
pub(crate) fn find_rates(
    statements: Vec<Statement>,
    places: &[usize],
) -> Result<Vec<Statement>, SyntaxError> {
    let statements = as_equations(&statements);
    let (mut initials, mut states, mut defined) = (Vec::new(), Vec::new(), Vec::new());
    for statement in &statements {
        match statement {
            Statement::Initial { state, start, .. } => initials.push((state, start)),
            Statement::Equation { state, velocity, time, .. } => {
                states.extend([state].into_iter().chain(velocity).map(|state| (state, time)));
            }
            Statement::Definition { name, .. } => defined.push(name),
            _ => {}
        }
    }
    let first_start = initials.first().map_or("0".into(), |(_, start)| match start {
        Item::Number(start) => start.to_string(),
        name => name.name().unwrap_or_default().to_owned(),
    });
    let equations = |name: &String| states.iter().filter(|it| it.0 == name).count();
    let values = |name: &String| initials.iter().filter(|it| it.0 == name).count();
    let no_state = |name: &String| {
        (equations(name) == 0).then(|| format!("{name:?} is no state, so it cannot jump"))
    };
    let fault = |statement: &Statement| match statement {
        Statement::Initial { state, .. } if values(state) > 1 => {
            Some(format!("{state:?} has two initial values"))
        }
        Statement::Initial { start, .. } if start != initials[0].1 => Some(format!(
            "all states must start at one time, and the first starts at {first_start}"
        )),
        Statement::Initial { state, .. } if equations(state) == 0 => {
            Some(match state.contains('/') {
                true => format!(
                    "{state:?} has an initial value, but no equation is of the second order"
                ),
                false => format!(
                    "{state:?} is no function; as a state it has an initial value, but no equation such as d{state}/dt = …"
                ),
            })
        }
        Statement::Equation { state, .. } if equations(state) > 1 => {
            Some(format!("{state:?} has two equations"))
        }
        Statement::Equation { time, .. } if time != states[0].1 => Some(format!(
            "all equations must be in one time, and the first is in {:?}",
            states[0].1
        )),
        Statement::Equation { state, time, .. }
            if defined.contains(&state) || defined.contains(&time) || state == time =>
        {
            Some(
                "a state and the time each need a name of their own, which is no definition".into(),
            )
        }
        Statement::Equation { state, velocity, .. } => {
            let lacking = [state].into_iter().chain(velocity).find(|it| values(it) == 0)?;
            Some(format!(
                "{lacking:?} needs an initial value, such as {lacking}({first_start}) = 0"
            ))
        }
        Statement::Dose { state, .. } => no_state(state),
        Statement::Event { assignments, .. } => {
            assignments.iter().find_map(|(state, _)| no_state(state))
        }
        _ => None,
    };
    match statements
        .iter()
        .zip(places)
        .find_map(|(statement, at)| Some(SyntaxError(*at, fault(statement)?)))
    {
        Some(error) => Err(error),
        None => Ok(statements),
    }
}
