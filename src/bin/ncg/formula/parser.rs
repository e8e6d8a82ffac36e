//! Tokens to expressions, by precedence. Powers bind tightest and group to the right, so `-x^2` is
//! `-(x^2)`.

use anyhow::{Result, anyhow};

use super::functions::{FUNCTIONS, NEGATE};
use super::lexer::{Fault, Token, tokens};
use super::{Expression, Formula, Item, Operator};

const DEEPEST: usize = 200;
const MOST_OPERATIONS: usize = 10_000;

/// Characters shown on each side of a fault.
const EXCERPT: usize = 50;

const SIGN_PRECEDENCE: u8 = 3;

impl Formula {
    pub fn parse(text: &str) -> Result<Self> {
        let letters: Vec<char> =
            text.chars().map(|letter| if letter.is_whitespace() { ' ' } else { letter }).collect();
        parse(&letters).map_err(|Fault(at, fault)| {
            let from = at.saturating_sub(EXCERPT);
            let excerpt: String = letters[from..letters.len().min(at + EXCERPT)].iter().collect();
            anyhow!(
                "in the formula, at character {}: {fault}\n  {excerpt}\n  {}^",
                at + 1,
                " ".repeat(at - from)
            )
        })
    }
}

fn parse(text: &[char]) -> Result<Formula, Fault> {
    let mut parser = Parser { tokens: tokens(text)?, next: 0, items: Vec::new() };
    parser.expression(0, 0)?;
    let left = Expression(std::mem::take(&mut parser.items));
    let left_text =
        text[..parser.tokens[parser.next].0].iter().collect::<String>().trim().to_owned();
    parser.expect(&Token::Equals, "expected = or ~, as in \"y = a*x + b\"")?;
    parser.expression(0, 0)?;
    parser.expect(&Token::End, "expected an operator or the end of the formula")?;
    Ok(Formula { left, left_text, right: Expression(parser.items) })
}

struct Parser {
    tokens: Vec<(usize, Token)>,
    next: usize,
    items: Vec<Item>,
}

impl Parser {
    fn expect(&mut self, token: &Token, fault: &str) -> Result<(), Fault> {
        match &self.tokens[self.next] {
            (_, found) if found == token => self.next += 1,
            (at, Token::Name(_) | Token::Number(_) | Token::Open(_)) => {
                return Err(Fault(
                    *at,
                    "an operator is missing: write * to multiply, and quote a name that has spaces"
                        .into(),
                ));
            }
            (at, _) => return Err(Fault(*at, fault.into())),
        }
        Ok(())
    }

    /// An operand, and every operator of at least this precedence that follows it.
    fn expression(&mut self, least: u8, depth: usize) -> Result<(), Fault> {
        let at = self.tokens[self.next].0;
        if depth > DEEPEST {
            return Err(Fault(at, format!("the nesting is deeper than the limit of {DEEPEST}")));
        }
        if self.items.len() > MOST_OPERATIONS {
            return Err(Fault(
                at,
                format!("it is longer than the limit of {MOST_OPERATIONS} operations"),
            ));
        }
        self.operand(depth)?;
        while let Token::Operator(operator) = self.tokens[self.next].1 {
            let (precedence, of_right_side) = match operator {
                Operator::Add | Operator::Subtract => (1, 2),
                Operator::Multiply | Operator::Divide => (2, 3),
                Operator::Power => (4, 4),
            };
            if precedence < least {
                break;
            }
            self.next += 1;
            self.expression(of_right_side, depth + usize::from(operator == Operator::Power))?;
            self.items.push(Item::Operator(operator));
        }
        Ok(())
    }

    fn operand(&mut self, depth: usize) -> Result<(), Fault> {
        let (at, token) = self.tokens[self.next].clone();
        self.next += 1;
        match token {
            Token::Number(number) => self.items.push(Item::Number(number)),
            Token::Name(name) if matches!(self.tokens[self.next].1, Token::Open(_)) => {
                let function = FUNCTIONS
                    .iter()
                    .find(|function| {
                        function.names.iter().any(|known| known.eq_ignore_ascii_case(&name))
                    })
                    .ok_or_else(|| {
                        let known: Vec<&str> =
                            FUNCTIONS.iter().map(|function| function.names[0]).collect();
                        Fault(
                            at,
                            format!(
                                "{name:?} is not a function (write * to multiply); there are: {}",
                                known.join(", ")
                            ),
                        )
                    })?;
                self.operand(depth)?;
                self.items.push(Item::Call(function));
            }
            Token::Name(name) => self.items.push(Item::Name(name)),
            Token::Open(closer) => {
                self.expression(0, depth + 1)?;
                self.expect(
                    &Token::Close(closer),
                    &format!("expected {closer} to close the bracket at character {}", at + 1),
                )?;
            }
            Token::Operator(sign @ (Operator::Add | Operator::Subtract)) => {
                self.expression(SIGN_PRECEDENCE, depth + 1)?;
                self.items.extend((sign == Operator::Subtract).then_some(Item::Call(&NEGATE)));
            }
            _ => return Err(Fault(at, "expected a number, a name or a bracket".into())),
        }
        Ok(())
    }
}
