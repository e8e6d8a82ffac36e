//! Integrals as nodes of the graph. By Leibniz's rule, the derivative of `∫ g(u, c) du` from `a` to `b` is
//!
//! ```text
//! ∫ (∂g/∂c) c′ du + g(b) b′ − g(a) a′,
//! ```
//!
//! where the `c` are the parts of the integrand that are constant in `u`.

use std::collections::HashMap;

use super::nodes::{Graph, Id, Node};

impl Graph {
    pub(crate) fn variable(&mut self, level: u8) -> Id {
        self.insert(Node::Variable(level))
    }

    pub(crate) fn integral(&mut self, level: u8, integrand: Id, [from, to]: [Id; 2]) -> Id {
        self.insert(Node::Integral(level, integrand, from, to))
    }

    /// Whether a node has a value only inside the integral at `level`.
    pub(crate) fn is_inside(&self, id: Id, level: u8) -> bool {
        self.dependencies[id].variables >> level != 0
    }

    /// The nodes of an integrand that are inside its integral, and the constants that those read.
    pub(super) fn split_integrand(&self, integrand: Id, level: u8) -> (Vec<Id>, Vec<Id>) {
        let mut is_reached = vec![false; integrand + 1];
        is_reached[integrand] = true;
        for id in (0..=integrand).rev() {
            if is_reached[id] && self.is_inside(id, level) {
                self.nodes[id].operands().for_each(|operand| is_reached[operand] = true);
            }
        }
        (0..=integrand).filter(|id| is_reached[*id]).partition(|id| self.is_inside(*id, level))
    }

    /// The nodes whose values a node's own is computed from. For an integral those are its limits,
    /// and then its constants.
    pub(crate) fn arguments(&self, id: Id) -> Vec<Id> {
        match self.nodes[id] {
            Node::Integral(level, integrand, from, to) => {
                [vec![from, to], self.split_integrand(integrand, level).1].concat()
            }
            node => node.operands().collect(),
        }
    }

    /// The integrand where its variable is `value`.
    pub(crate) fn substitute(&mut self, integrand: Id, level: u8, value: Id) -> Id {
        let mut copies = HashMap::new();
        for id in self.split_integrand(integrand, level).0 {
            let copy = match self.nodes[id] {
                Node::Variable(own) if own == level => value,
                node => self.insert(node.with_operands(|it| *copies.get(&it).unwrap_or(&it))),
            };
            copies.insert(id, copy);
        }
        *copies.get(&integrand).unwrap_or(&integrand)
    }
}
