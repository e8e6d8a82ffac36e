//! Tokens to statements, by precedence. Powers bind tightest and group to the right, so `-x^2` is
//! `-(x^2)`. A line end closes a statement only where it cannot go on.

mod equations;

use super::lexer::{Placed, SyntaxError, Token, tokens};
use super::rates::find_rates;
use super::syntax::{Item, Postfix, Statement};
use crate::error::Error;
use crate::model::graph::functions::{Function, function_names};
use crate::model::graph::{Binary, Unary};

const DEEPEST: usize = 200;
const MOST_OPERATIONS: usize = 10_000;

/// Characters shown on each side of a fault.
const EXCERPT: usize = 50;

const NOT_PRECEDENCE: u8 = 3;
const SIGN_PRECEDENCE: u8 = 7;

pub(super) fn statements(text: &str) -> Result<Vec<Statement>, Error> {
    parse(text, Parser::statements)
}

pub(crate) fn expression(text: &str) -> Result<Postfix, Error> {
    parse(text, |parser| {
        let items = parser.side()?;
        parser.expect(&Token::End, "expected an operator or the end; to compare, write ==")?;
        Ok(items)
    })
}

fn parse<T>(
    text: &str,
    read: impl FnOnce(&mut Parser) -> Result<T, SyntaxError>,
) -> Result<T, Error> {
    let text: Vec<char> = text.chars().collect();
    let parser = |tokens| Parser { text: text.clone(), tokens, ..Parser::default() };
    tokens(&text).and_then(|tokens| read(&mut parser(tokens))).map_err(|fault| show(&text, fault))
}

fn show(text: &[char], SyntaxError(at, fault): SyntaxError) -> Error {
    let start = text[..at].iter().rposition(|letter| *letter == '\n').map_or(0, |end| end + 1);
    let from = at.saturating_sub(EXCERPT).max(start);
    let line =
        text[from..text.len().min(at + EXCERPT)].iter().take_while(|letter| **letter != '\n');
    let excerpt: String =
        line.map(|letter| if letter.is_control() { ' ' } else { *letter }).collect();
    let line = match text.contains(&'\n') {
        true => {
            format!("line {}, ", 1 + text[..at].iter().filter(|letter| **letter == '\n').count())
        }
        false => String::new(),
    };
    let (column, indent) = (at - start + 1, " ".repeat(at - from));
    input_error!("in the formula, at {line}character {column}: {fault}\n  {excerpt}\n  {indent}^")
}

#[derive(Default)]
struct Parser {
    text: Vec<char>,
    tokens: Vec<Placed>,
    next: usize,
    items: Postfix,
    /// In the sides before this one.
    operations: usize,
    is_right: bool,
    /// The names that have initial values. Without any, `dA/dt` is a quotient.
    states: Vec<String>,
}

impl Parser {
    fn peek(&self, ahead: usize) -> &Token {
        self.tokens.get(self.next + ahead).map_or(&Token::End, |placed| &placed.token)
    }

    fn here(&self) -> &Placed {
        &self.tokens[self.next.min(self.tokens.len() - 1)]
    }

    fn expect(&mut self, token: &Token, fault: &str) -> Result<(), SyntaxError> {
        let fault = match self.peek(0) {
            found if found == token => {
                self.next += 1;
                return Ok(());
            }
            Token::Name(_) | Token::Quoted(_) | Token::Number(_) | Token::Open(_)
                if !self.here().starts_line =>
            {
                "an operator is missing: write * to multiply, and quote a name that has spaces"
            }
            Token::Comma => "unexpected comma: decimals take a point",
            _ => fault,
        };
        Err(SyntaxError(self.here().at, fault.into()))
    }

    fn statements(&mut self) -> Result<Vec<Statement>, SyntaxError> {
        self.find_states();
        let (mut statements, mut places) = (Vec::<Statement>::new(), Vec::new());
        loop {
            while *self.peek(0) == Token::Semicolon {
                self.next += 1;
            }
            if *self.peek(0) == Token::End && !statements.is_empty() {
                return find_rates(statements, &places);
            }
            let (at, statement) = (self.here().at, self.statement()?);
            if let Statement::Definition { name, .. } = &statement
                && statements.iter().any(
                    |it| matches!(it, Statement::Definition { name: other, .. } if other == name),
                )
            {
                return Err(SyntaxError(at, format!("{name:?} is defined twice")));
            }
            statements.push(statement);
            places.push(at);
            if !self.here().starts_line && *self.peek(0) != Token::End {
                self.expect(&Token::Semicolon, "expected an operator or the end of the formula")?;
            }
        }
    }

    fn statement(&mut self) -> Result<Statement, SyntaxError> {
        if let (Token::Name(name) | Token::Quoted(name), Token::Defines) =
            (self.peek(0), self.peek(1))
        {
            let name = name.clone();
            self.next += 2;
            return Ok(Statement::Definition { name, right: self.right_side()? });
        }
        if let Some(statement) = self.statement_of_states()? {
            return Ok(statement);
        }
        let from = self.here().at;
        let left = self.side()?;
        let label: String = self.text[from..self.here().at].iter().collect();
        self.expect(&Token::Equals, "expected = or ~, as in \"y = a*x + b\"")?;
        let label = label.trim().replace(char::is_whitespace, " ");
        Ok(Statement::Observation { left, label, right: self.right_side()? })
    }

    fn right_side(&mut self) -> Result<Postfix, SyntaxError> {
        self.is_right = true;
        let side = self.side();
        self.is_right = false;
        side
    }

    fn side(&mut self) -> Result<Postfix, SyntaxError> {
        self.expression(0, 0)?;
        self.operations += self.items.len();
        Ok(std::mem::take(&mut self.items))
    }

    /// Whether a statement begins here, on a line of its own, as `-log(y) = …` does.
    fn meets_statement(&self) -> bool {
        let rest = self.tokens[self.next + 1..].iter();
        let mut line = rest.take_while(|it| !it.starts_line && it.token != Token::Semicolon);
        self.is_right
            && self.here().starts_line
            && line.any(|it| matches!(it.token, Token::Equals | Token::Adds))
    }

    fn operator(&self) -> Option<Binary> {
        match self.peek(0) {
            Token::Operator(operator) => Some(*operator),
            Token::Name(name) if name == "and" && *self.peek(1) != Token::Defines => {
                Some(Binary::And)
            }
            Token::Name(name) if name == "or" && *self.peek(1) != Token::Defines => {
                Some(Binary::Or)
            }
            _ => None,
        }
        .filter(|_| !self.meets_statement())
    }

    /// An operand, and every operator of at least this precedence that follows it.
    fn expression(&mut self, least: u8, depth: usize) -> Result<(), SyntaxError> {
        let at = self.here().at;
        if depth > DEEPEST {
            return Err(SyntaxError(
                at,
                format!("the nesting is deeper than the limit of {DEEPEST}"),
            ));
        }
        if self.operations + self.items.len() > MOST_OPERATIONS {
            return Err(SyntaxError(
                at,
                format!("it is longer than the limit of {MOST_OPERATIONS} operations"),
            ));
        }
        self.operand(depth)?;
        let mut has_compared = false;
        while let Some(operator) = self.operator() {
            let (precedence, of_right_side) = match operator {
                Binary::Or => (1, 2),
                Binary::And => (2, 3),
                Binary::Add | Binary::Subtract => (5, 6),
                Binary::Multiply | Binary::Divide => (6, 7),
                Binary::Power => (8, 8),
                _ => (4, 5),
            };
            if precedence < least {
                break;
            }
            if std::mem::replace(&mut has_compared, operator.is_comparison())
                && operator.is_comparison()
            {
                return Err(SyntaxError(
                    self.here().at,
                    "join two comparisons with and, as in 1 < x and x < 2".into(),
                ));
            }
            let (first, count) = (self.next + 1, self.items.len());
            self.next += 1;
            self.expression(of_right_side, depth + usize::from(operator == Binary::Power))?;
            if !(self.next == first + 1 && self.compare_with_text(operator, first, count)) {
                self.items.push(Item::Call(Function::Binary(operator)));
            }
        }
        Ok(())
    }

    /// Makes one item of `column == "text"`, where the right operand is the token at `right` and
    /// follows `count` items. Returns whether it was that.
    fn compare_with_text(&mut self, operator: Binary, right: usize, count: usize) -> bool {
        let (column, text) = match (&self.tokens[right - 2].token, &self.tokens[right].token) {
            (Token::Name(column) | Token::Quoted(column), Token::Quoted(text))
            | (Token::Quoted(text), Token::Name(column)) => (column.clone(), text.clone()),
            _ => return false,
        };
        if !matches!(operator, Binary::Equal | Binary::Unequal)
            || self.items[count - 1].name().is_none()
        {
            return false;
        }
        self.items.truncate(count - 1);
        self.items.push(Item::Is { column, text });
        self.items.extend(
            (operator == Binary::Unequal).then_some(Item::Call(Function::Unary(Unary::Not))),
        );
        true
    }

    fn operand(&mut self, depth: usize) -> Result<(), SyntaxError> {
        if let Some(item) = self.operand_of_states()? {
            self.items.push(item);
            return Ok(());
        }
        let Placed { at, token, .. } = self.here().clone();
        self.next += 1;
        let begins_operand = matches!(
            self.peek(0),
            Token::Name(_) | Token::Quoted(_) | Token::Number(_) | Token::Open(')')
        );
        match token {
            Token::Number(number) => self.items.push(Item::Number(number)),
            Token::Name(name) if name == "not" && begins_operand => {
                self.expression(NOT_PRECEDENCE, depth + 1)?;
                self.items.push(Item::Call(Function::Unary(Unary::Not)));
            }
            Token::Name(name) | Token::Quoted(name) => match *self.peek(0) {
                Token::Open(closer) if !self.meets_statement() => {
                    self.bracketed(at, name, closer, depth)?
                }
                _ => self.items.push(Item::Name(name)),
            },
            Token::Open(closer) => {
                self.expression(0, depth + 1)?;
                self.close(closer, at)?;
            }
            Token::Operator(sign @ (Binary::Add | Binary::Subtract)) => {
                self.expression(SIGN_PRECEDENCE, depth + 1)?;
                self.items.extend(
                    (sign == Binary::Subtract)
                        .then_some(Item::Call(Function::Unary(Unary::Negate))),
                );
            }
            _ => return Err(SyntaxError(at, "expected a number, a name or a bracket".into())),
        }
        Ok(())
    }

    fn close(&mut self, closer: char, opened: usize) -> Result<(), SyntaxError> {
        let start =
            self.text[..opened].iter().rposition(|letter| *letter == '\n').map_or(0, |end| end + 1);
        let fault =
            format!("expected {closer} to close the bracket at character {}", opened - start + 1);
        self.expect(&Token::Close(closer), &fault)
    }

    /// From the bracket after `integral` on.
    fn integral(&mut self, at: usize, closer: char, depth: usize) -> Result<(), SyntaxError> {
        let usage = || SyntaxError(at, "write integral(expression, u, from, to)".into());
        let (opened, before) = (self.here().at, self.items.len());
        self.next += 1;
        self.expression(0, depth + 1)?;
        let integrand = self.items.split_off(before);
        self.operations += integrand.len();
        let (Token::Comma, Token::Name(variable) | Token::Quoted(variable)) =
            (self.peek(0), self.peek(1).clone())
        else {
            return Err(usage());
        };
        self.next += 2;
        for _ in 0..2 {
            self.expect(&Token::Comma, "").map_err(|_| usage())?;
            self.expression(0, depth + 1)?;
        }
        self.items.push(Item::Integral { integrand, variable });
        self.close(closer, opened)
    }

    /// The names in `[a]` or `[a, b]`, if that comes next.
    fn subscripts(&self) -> Option<Vec<String>> {
        let mut names = Vec::new();
        loop {
            let ahead = 1 + 2 * names.len();
            let (Token::Name(name) | Token::Quoted(name)) = self.peek(ahead) else { return None };
            names.push(name.clone());
            match self.peek(ahead + 1) {
                Token::Close(']') => return Some(names),
                Token::Comma => {}
                _ => return None,
            }
        }
    }

    /// A call, or a parameter by group.
    fn bracketed(
        &mut self,
        at: usize,
        name: String,
        closer: char,
        depth: usize,
    ) -> Result<(), SyntaxError> {
        let function = Function::named(&name);
        let is_call = |columns: &Vec<String>| {
            function.is_some_and(|function| function.takes_square_brackets(columns.len()))
        };
        if let Some(columns) = self.subscripts().filter(|it| closer == ']' && !is_call(it)) {
            let is_quoted = columns.len() == 1 && matches!(self.peek(1), Token::Quoted(_));
            self.next += 1 + 2 * columns.len();
            self.items.push(Item::Member { name, columns, is_quoted });
            return Ok(());
        }
        if name.eq_ignore_ascii_case("integral") {
            return self.integral(at, closer, depth);
        }
        let function = function.ok_or_else(|| {
            let known = function_names();
            SyntaxError(
                at,
                format!("{name:?} is not a function (write * to multiply); there are: {known}"),
            )
        })?;
        let (opened, mut count) = (self.here().at, 0);
        let takes_many = matches!(function, Function::Binary(Binary::Min | Binary::Max));
        while count == 0 || *self.peek(0) == Token::Comma {
            self.next += 1;
            self.expression(0, depth + 1)?;
            count += 1;
            self.items.extend((takes_many && count > 2).then_some(Item::Call(function)));
        }
        self.close(closer, opened)?;
        if count != function.arguments() && !(takes_many && count > 2) {
            let wanted =
                ["one argument (and decimals take a point)", "two arguments", "three arguments"];
            return Err(SyntaxError(
                at,
                format!("{name} takes {}, but has {count}", wanted[function.arguments() - 1]),
            ));
        }
        self.items.push(Item::Call(function));
        Ok(())
    }
}
