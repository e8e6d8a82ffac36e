//! Formulas: `left = right`.

mod functions;
mod lexer;
mod model;
mod parser;

use functions::Function;
pub use model::{Binding, Model};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
}

#[derive(Clone)]
enum Item {
    Number(f64),
    Name(String),
    Call(&'static Function),
    Operator(Operator),
}

/// In postfix order, so that no length of formula can exhaust the stack.
pub struct Expression(Vec<Item>);

pub struct Formula {
    pub left: Expression,
    pub left_text: String,
    pub right: Expression,
}

impl Expression {
    /// Each name once, in the order written.
    pub fn names(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for item in &self.0 {
            if let Item::Name(name) = item
                && !names.contains(&name.as_str())
            {
                names.push(name);
            }
        }
        names
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
