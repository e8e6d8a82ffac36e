//! The rates and the initial values of the states, as nodes. Each may use others, so they are built on demand.

use super::binder::{Binder, Part};
use crate::error::Error;
use crate::model::bound::{ColumnKind, Core};
use crate::model::graph::{Binary, Id, Unary};
use crate::model::language::syntax::{Item, Postfix, Statement, flattened, velocity_name};

/// The unknown rate of an equation is a variable at this level, which no integral has.
const UNKNOWN: u8 = 7;

/// Rates and initial values that may wait for one another.
const DEEPEST: usize = 100;

impl<'a> Binder<'a> {
    /// So that the parameters have the order in which they are written.
    pub(crate) fn build_in_order(&mut self, statement: &'a Statement) -> Result<(), Error> {
        let (part, name) = match statement {
            Statement::Equation { state, velocity, .. } => {
                (Part::Rate, velocity.as_ref().unwrap_or(state))
            }
            Statement::Initial { state, .. } => (Part::Initial, state),
            other => {
                return other.expressions().into_iter().try_for_each(|it| self.build(it).map(drop));
            }
        };
        self.states.index(name).map_or(Ok(()), |state| self.part(part, state).map(drop))
    }

    pub(crate) fn rate(&mut self, state: usize) -> Result<Id, Error> {
        self.part(Part::Rate, state)
    }

    pub(crate) fn initial(&mut self, state: usize) -> Result<Id, Error> {
        self.part(Part::Initial, state)
    }

    fn part(&mut self, part: Part, state: usize) -> Result<Id, Error> {
        let (name, built) = (self.states.names[state], &mut self.states.built);
        let what = if part == Part::Rate { "rate" } else { "initial value" };
        match built.get(&(part, state)) {
            Some(Some(id)) => return Ok(*id),
            Some(None) => {
                refuse!("the {what} of {name:?} depends on itself, through other statements");
            }
            None if built.values().filter(|it| it.is_none()).count() >= DEEPEST => {
                refuse!("over {DEEPEST} equations wait for later ones: put each before its use");
            }
            None => built.insert((part, state), None),
        };
        let solving = self.states.solving.take();
        let id = match (part, self.model.initial(name)) {
            (Part::Initial, Some(right)) if right[..] != [Item::Steady] => self.build(right)?,
            (Part::Initial, _) => self.core.graph.state(state),
            (Part::Rate, _) => self.solve_for_rate(state)?,
        };
        self.states.solving = solving;
        self.states.built.insert((part, state), Some(id));
        Ok(id)
    }

    /// An equation `F(r) = left − right = 0` that is linear in the rate has `r = −F(0) / F′`.
    fn solve_for_rate(&mut self, state: usize) -> Result<Id, Error> {
        let name = self.states.names[state];
        let equation = self.model.statements.iter().find_map(|statement| match statement {
            Statement::Equation { state, velocity, left, right, .. }
                if velocity.as_ref().unwrap_or(state) == name =>
            {
                Some((state, left, right))
            }
            _ => None,
        });
        // The first state of an equation of the second order has the next for its rate.
        let Some((own, left, right)) = equation else {
            return Ok(self.core.graph.state(state + 1));
        };
        let is_own = |item: &&Item| matches!(item, Item::Rate { state, order, .. } if state == own && (*order == 2) == (own != name));
        if left.len() == 1 && !flattened(right).iter().any(is_own) {
            return self.build(right);
        }
        let (unknown, zero) = (self.core.graph.variable(UNKNOWN), self.core.graph.number(0.0));
        let [general, at_zero] =
            [unknown, zero].map(|rate| self.residual(state, rate, [left, right]));
        let graph = &mut self.core.graph;
        let (general, at_zero) = (general?, at_zero?);
        let has_step = graph
            .parts([general])
            .into_iter()
            .any(|id| graph.nodes[id].is_step() && graph.is_inside(id, UNKNOWN));
        match graph.derivatives_by(general, |it| it.variables >> UNKNOWN != 0)[..] {
            [(_, factor)] if !graph.is_inside(factor, UNKNOWN) && !has_step => {
                let quotient = graph.binary(Binary::Divide, at_zero, factor);
                Ok(graph.unary(Unary::Negate, quotient))
            }
            _ => Err(input_error!(
                "the equation of {own:?} must be linear in its highest derivative"
            )),
        }
    }

    fn residual(
        &mut self,
        state: usize,
        rate: Id,
        [left, right]: [&'a Postfix; 2],
    ) -> Result<Id, Error> {
        self.states.solving = Some((state, rate));
        let sides = [self.build(left)?, self.build(right)?];
        Ok(self.core.graph.difference(sides))
    }

    /// The node of a word that only a model with differential equations has.
    pub(crate) fn of_states(&mut self, item: &'a Item) -> Result<Id, Error> {
        let (time, start) = self.model.clock().unzip();
        match item {
            Item::Rate { state, time: own, order, written } => {
                let are_columns = written.iter().all(|name| self.data.numbers(name).is_some());
                let was_quotient =
                    |core: &Core| core.columns.iter().any(|it| it.name == written[0]);
                let velocity = self.states.index(&velocity_name(state, own));
                let of = if *order == 2 { velocity } else { self.states.index(state) };
                match (of, self.states.solving) {
                    (Some(state), Some((solved, rate))) if state == solved => Ok(rate),
                    _ if time != Some(own) || self.fitted.map_or(are_columns, was_quotient) => {
                        let (top, bottom) = (self.name(&written[0])?, self.name(&written[1])?);
                        Ok(self.core.graph.binary(Binary::Divide, top, bottom))
                    }
                    (Some(state), _) => self.rate(state),
                    (None, _) => Err(input_error!(
                        "{} needs an equation of that order for {state:?}",
                        written.join("/")
                    )),
                }
            }
            Item::Initial { state, start: own } => {
                let Some(state) = self.states.index(state).filter(|_| start == Some(own)) else {
                    refuse!(
                        "{state}(…) is an initial value, so it needs the starting time in its brackets"
                    );
                };
                let initial = self.initial(state)?;
                if !self.core.graph.dependencies[initial].on_columns {
                    return Ok(initial);
                }
                let remembered = &mut self.states.remembered;
                let place =
                    remembered.iter().position(|it| it.0 == state).unwrap_or(remembered.len());
                remembered.extend((place == remembered.len()).then_some((state, initial)));
                Ok(self.core.graph.state(self.states.names.len() + place))
            }
            Item::Held(column) => self.required_column(column, ColumnKind::Held),
            _ => Err(input_error!(
                "steady() must be the whole of an initial value, as in A(0) = steady()"
            )),
        }
    }
}
