//! Integrals as nodes of the graph. By Leibniz's rule, the derivative of `∫ g(u, c) du` from `a` to `b` is
//!
//! ```text
//! ∫ (∂g/∂c) c′ du + g(b) b′ − g(a) a′ + Σ (g(τ⁻) − g(τ⁺)) τ′,
//! ```
//!
//! where the `c` are the parts of the integrand that are constant in `u`, and the `τ` are its steps.

use std::collections::{BTreeSet, HashMap};

use super::functions::{Binary, Unary};
use super::landmarks::Marker;
use super::nodes::{Dependencies, Graph, Id, Node};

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

    /// The constants that decide where an integrand has its steps.
    pub(crate) fn constants_of_steps(&self, integrand: Id, level: u8) -> BTreeSet<Id> {
        let inside = self.split_integrand(integrand, level).0.into_iter();
        let steps =
            inside.filter(|id| self.nodes[*id].is_step() && !self.is_inside(*id, level + 1));
        steps.flat_map(|id| self.split_integrand(id, level).1).collect()
    }

    /// An integrand as a graph of its own, whose first column is the variable and whose others are its
    /// constants. Also returns its root there.
    pub(crate) fn integrand(&self, integrand: Id, level: u8) -> (Self, Id) {
        let (inside, constants) = self.split_integrand(integrand, level);
        let (mut own, mut copies) = (Self::default(), HashMap::new());
        let column = Dependencies { on_columns: true, ..Dependencies::default() };
        let variable = own.leaf(Node::Column(0), column);
        for (index, id) in constants.into_iter().enumerate() {
            let on_integrals = self.dependencies[id].on_integrals;
            copies.insert(
                id,
                own.leaf(Node::Column(1 + index), Dependencies { on_integrals, ..column }),
            );
        }
        for id in inside {
            let copy = match self.nodes[id] {
                Node::Variable(its) if its == level => variable,
                node => own.insert(node.with_operands(|operand| copies[&operand])),
            };
            copies.insert(id, copy);
        }
        (own, copies[&integrand])
    }

    /// In such a graph, the values whose roots may be steps, corners or the centres of peaks of `root`.
    pub(crate) fn markers(&mut self, root: Id) -> Vec<(Id, Marker)> {
        let (mut moves, mut found) = (vec![false; root + 1], Vec::new());
        for id in self.parts([root]) {
            let node = self.nodes[id];
            moves[id] = node == Node::Column(0) || node.operands().any(|it| moves[it]);
            found.push(match node {
                _ if !moves[id] || self.dependencies[id].variables != 0 => continue,
                Node::Binary(test, a, b) if test.is_order() => {
                    (self.difference([a, b]), Marker::Test)
                }
                Node::Unary(Unary::Floor, a) => (a, Marker::Floor),
                Node::Binary(Binary::Min | Binary::Max, a, b) => {
                    (self.difference([a, b]), Marker::Centre)
                }
                Node::Column(_)
                | Node::Binary(Binary::Add | Binary::Subtract, ..)
                | Node::Unary(Unary::Log | Unary::Log10 | Unary::Log2, _) => (id, Marker::Centre),
                _ => continue,
            });
        }
        found
    }

    /// There too: how fast a root of a `marker` moves back as a `constant` grows.
    pub(crate) fn retreat(&mut self, marker: Id, constant: Id) -> Id {
        let (derivatives, zero) =
            (self.derivatives_by(marker, |it| it.on_columns), self.number(0.0));
        let by = |leaf: Node| derivatives.iter().find(|it| it.0 == leaf).map_or(zero, |it| it.1);
        let (top, bottom) =
            (by(self.nodes[constant]), self.unary(Unary::Reciprocal, by(Node::Column(0))));
        self.binary(Binary::Chain, top, bottom)
    }
}
