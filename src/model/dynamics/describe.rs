//! A node as text, for a message.

use crate::model::bound::Core;
use crate::model::graph::{Binary, Id, Node, Unary};

impl Core {
    /// To so many levels of operations, and with an ellipsis for any function.
    pub(crate) fn describe(&self, id: Id, depth: usize) -> String {
        let operand = |id: Id| match self.graph.nodes[id] {
            Node::Binary(..) if depth > 1 => format!("({})", self.describe(id, depth - 1)),
            _ => self.describe(id, depth - 1),
        };
        match self.graph.nodes[id] {
            Node::Number(bits) => f64::from_bits(bits).to_string(),
            Node::Column(column) => self.columns[column].name.clone(),
            Node::GroupedParameter(grouped) => self.grouped_parameters[grouped].name.clone(),
            Node::State(state) => {
                self.system.as_ref().map_or(String::new(), |it| it.states[state].name.clone())
            }
            _ if depth == 0 => "…".into(),
            Node::Unary(Unary::Negate, a) => format!("-{}", operand(a)),
            Node::Unary(Unary::Floor, a) => format!("floor({})", self.describe(a, depth - 1)),
            Node::Binary(function, a, b) => {
                let sign = match function {
                    Binary::Add => "+",
                    Binary::Subtract => "-",
                    Binary::Multiply => "*",
                    Binary::Divide => "/",
                    Binary::Less => "<",
                    Binary::AtMost => "<=",
                    Binary::Greater => ">",
                    Binary::AtLeast => ">=",
                    _ => return "…".into(),
                };
                format!("{} {sign} {}", operand(a), operand(b))
            }
            _ => "…".into(),
        }
    }
}
