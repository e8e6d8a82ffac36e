//! The words of differential equations: rates, initial values, doses, events and inputs.

use super::Parser;
use crate::model::graph::Binary;
use crate::model::graph::functions::Function;
use crate::model::language::lexer::{SyntaxError, Token};
use crate::model::language::syntax::{Item, Postfix, Statement, velocity_name};

/// What was read, and how many tokens it took.
type Read<T> = Option<(T, usize)>;

impl Parser {
    fn name_at(&self, ahead: usize) -> Option<&String> {
        if let Token::Name(name) | Token::Quoted(name) = self.peek(ahead) {
            Some(name)
        } else {
            None
        }
    }

    /// `dA/dt`, `d2A/dt2` or `d2A/dt^2`.
    fn rate(&self) -> Read<Item> {
        let (top, bottom) = self.name_at(0).zip(self.name_at(2))?;
        let (state, time) = top.strip_prefix('d').zip(bottom.strip_prefix('d'))?;
        let is_squared =
            [self.peek(3), self.peek(4)] == [&Token::Operator(Binary::Power), &Token::Number(2.0)];
        let (state, time, order, len) = match (state.strip_prefix('2'), time.strip_suffix('2')) {
            (Some(state), _) if is_squared => (state, time, 2, 5),
            (Some(state), Some(time)) => (state, time, 2, 3),
            _ => (state, time, 1, 3),
        };
        let is_rate = *self.peek(1) == Token::Operator(Binary::Divide)
            && !state.is_empty()
            && !time.is_empty();
        let written = [top.clone(), bottom.clone()];
        is_rate
            .then(|| (Item::Rate { state: state.into(), time: time.into(), order, written }, len))
    }

    /// `A` or `dA/dt`.
    fn state(&self) -> Read<String> {
        match self.rate() {
            Some((Item::Rate { state, time, order: 1, .. }, len)) => {
                Some((velocity_name(&state, &time), len))
            }
            _ => Some((self.name_at(0)?.clone(), 1)),
        }
    }

    /// `A(0)`, `A(t0)` or `dA/dt(0)`.
    fn state_at_start(&self) -> Read<(String, Item)> {
        let (state, len) = self.state().filter(|(_, len)| *self.peek(*len) == Token::Open(')'))?;
        let (start, end) = match [1, 2].map(|ahead| self.peek(len + ahead)) {
            [Token::Operator(Binary::Subtract), Token::Number(start)] => {
                (Item::Number(-start), len + 3)
            }
            [Token::Number(start), _] => (Item::Number(*start), len + 2),
            // `log(y) = …` is an observation.
            _ if Function::named(&state).is_some() => return None,
            _ => (Item::Name(self.name_at(len + 1)?.clone()), len + 2),
        };
        (*self.peek(end) == Token::Close(')')).then_some(((state, start), end + 1))
    }

    /// The same, before `=`.
    fn initial(&self) -> Read<(String, Item)> {
        self.state_at_start().filter(|(_, len)| *self.peek(*len) == Token::Equals)
    }

    /// Looks ahead for the initial values, since they say how all before them is read.
    pub(super) fn find_states(&mut self) {
        for next in 0..self.tokens.len() {
            self.next = next;
            if next == 0
                || self.here().starts_line
                || self.tokens[next - 1].token == Token::Semicolon
            {
                self.states.extend(self.initial().map(|((state, _), _)| state));
            }
        }
        self.next = 0;
    }

    /// An initial value, a dose or an event, if that comes next.
    pub(super) fn statement_of_states(&mut self) -> Result<Option<Statement>, SyntaxError> {
        if let Some(((state, start), len)) = self.initial() {
            self.next += len + 1;
            return Ok(Some(Statement::Initial { state, start, right: self.right_side()? }));
        }
        if let Some((state, len)) = self.state().filter(|(_, len)| *self.peek(*len) == Token::Adds)
        {
            self.next += len + 1;
            return Ok(Some(Statement::Dose { state, amount: self.right_side()? }));
        }
        let mut line = self.tokens[self.next + 1..]
            .iter()
            .take_while(|it| !it.starts_line && it.token != Token::Semicolon);
        if *self.peek(0) != Token::Name("when".into()) || !line.any(|it| it.token == Token::Colon) {
            return Ok(None);
        }
        self.next += 1;
        let (test, mut assignments) = (self.right_side()?, Vec::new());
        self.expect(&Token::Colon, "expected an operator, or a colon after the test")?;
        loop {
            assignments.push(self.assignment()?);
            if *self.peek(0) != Token::Comma {
                return Ok(Some(Statement::Event { test, assignments }));
            }
            self.next += 1;
        }
    }

    fn assignment(&mut self) -> Result<(String, Postfix), SyntaxError> {
        let found =
            self.state().filter(|(_, len)| matches!(self.peek(*len), Token::Equals | Token::Adds));
        let Some((state, len)) = found else {
            return Err(SyntaxError(
                self.here().at,
                "expected a state and its new value, as in v = -e*v".into(),
            ));
        };
        let adds = *self.peek(len) == Token::Adds;
        self.next += len + 1;
        let mut value = self.right_side()?;
        if adds {
            value.extend([Item::Name(state.clone()), Item::Call(Function::Binary(Binary::Add))]);
        }
        Ok((state, value))
    }

    /// A rate, an initial value, `hold(u)` or `steady()`, if that comes next.
    pub(super) fn operand_of_states(&mut self) -> Result<Option<Item>, SyntaxError> {
        if self.states.is_empty() {
            return Ok(None);
        }
        let is_state = |state: &String| self.states.contains(state);
        let initial = self
            .state_at_start()
            .filter(|((state, _), _)| is_state(state) && Function::named(state).is_none());
        // On a left side, any rate is meant as one, so that a missing initial value is named.
        let rate = self.rate().filter(
            |(it, _)| matches!(it, Item::Rate { state, .. } if !self.is_right || is_state(state)),
        );
        let word =
            self.name_at(0).filter(|_| *self.peek(1) == Token::Open(')')).map(String::as_str);
        let (item, len) = match (initial, rate, word) {
            (Some(((state, start), len)), ..) => {
                (Item::Initial { state, start: Box::new(start) }, len)
            }
            (_, Some(rate), _) => rate,
            (.., Some("steady")) if *self.peek(2) == Token::Close(')') => (Item::Steady, 3),
            (.., Some("hold")) => {
                match self.name_at(2).filter(|_| *self.peek(3) == Token::Close(')')) {
                    Some(column) => (Item::Held(column.clone()), 4),
                    None => {
                        return Err(SyntaxError(
                            self.here().at,
                            "hold takes the name of a column".into(),
                        ));
                    }
                }
            }
            _ => return Ok(None),
        };
        self.next += len;
        Ok(Some(item))
    }
}
