//! Integrals as nodes of the graph. By Leibniz's rule, the derivative of `∫ g(u, c) du` from `a` to `b` is
//!
//! ```text
//! ∫ (∂g/∂c) c′ du + g(b) b′ − g(a) a′,
//! ```
//!
//! where the `c` are the parts of the integrand that are constant in `u`.

use std::collections::HashMap;

use super::graph::{Dependencies, Graph, Id, Node};
use super::program::Program;
use super::quadrature::{self, Accuracy};

impl Graph {
    pub(super) fn variable(&mut self, level: u8) -> Id {
        self.insert(Node::Variable(level))
    }

    pub(super) fn integral(&mut self, level: u8, integrand: Id, [from, to]: [Id; 2]) -> Id {
        self.insert(Node::Integral(level, integrand, from, to))
    }

    /// Whether a node has a value only inside the integral at `level`.
    pub(super) fn is_inside(&self, id: Id, level: u8) -> bool {
        self.dependencies[id].variables >> level != 0
    }

    /// The nodes of an integrand that are inside its integral, and the constants that those read.
    fn split_integrand(&self, integrand: Id, level: u8) -> (Vec<Id>, Vec<Id>) {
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
    pub(super) fn arguments(&self, id: Id) -> Vec<Id> {
        match self.nodes[id] {
            Node::Integral(level, integrand, from, to) => {
                [vec![from, to], self.split_integrand(integrand, level).1].concat()
            }
            node => node.operands().collect(),
        }
    }

    /// The integrand where its variable is `value`.
    pub(super) fn substitute(&mut self, integrand: Id, level: u8, value: Id) -> Id {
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

/// An integrand, compiled. Its first column is the variable, and the others are its constants.
#[derive(Clone, Debug)]
pub(super) struct Integrand(Program);

impl Integrand {
    pub fn new(graph: &Graph, integrand: Id, level: u8) -> Self {
        let (inside, constants) = graph.split_integrand(integrand, level);
        let (mut own, mut copies) = (Graph::default(), HashMap::new());
        let column = Dependencies { on_columns: true, ..Dependencies::default() };
        for (index, id) in constants.into_iter().enumerate() {
            copies.insert(id, own.leaf(Node::Column(1 + index), column));
        }
        for id in inside {
            let copy = match graph.nodes[id] {
                Node::Variable(its) if its == level => own.leaf(Node::Column(0), column),
                node => own.insert(node.with_operands(|operand| copies[&operand])),
            };
            copies.insert(id, copy);
        }
        Self(Program::new(&own, &[copies[&integrand]]))
    }

    /// About the operations in one integral, of a few pieces.
    pub fn work(&self) -> usize {
        8 * quadrature::POINTS * self.0.work()
    }

    /// Fills `out`, row by row, from the columns of its [arguments](Graph::arguments).
    pub fn integrate(&self, arguments: &[&[f64]], accuracy: Accuracy, out: &mut [f64]) {
        let mut interpreter = self.0.start(quadrature::POINTS, |_| f64::NAN);
        interpreter.accuracy = accuracy;
        for row in 0..out.len() {
            if row > 0 && arguments.iter().all(|column| column[row] == column[row - 1]) {
                out[row] = out[row - 1];
                continue;
            }
            let integrand = |points: &[f64], values: &mut [f64]| {
                interpreter.run(points.len(), &|leaf, out| match leaf {
                    Node::Column(constant @ 1..) => out.fill(arguments[1 + constant][row]),
                    _ => out.copy_from_slice(points),
                });
                values.copy_from_slice(interpreter.output(0));
            };
            out[row] =
                quadrature::integrate(integrand, [arguments[0][row], arguments[1][row]], accuracy);
        }
    }
}
