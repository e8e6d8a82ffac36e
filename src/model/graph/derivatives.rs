//! Reverse-mode differentiation, with the derivatives as further nodes of the graph: the adjoint of a node
//! `u` is `ū = Σ v̄ ∂v/∂u` over its users `v`. All derivatives together are a few times as large as the
//! expression.

use std::f64::consts::{FRAC_2_SQRT_PI, LOG2_E, LOG10_E};

use super::functions::{Binary, Unary};
use super::nodes::{Dependencies, Graph, Id, Node};

/// Whether a node changes with the leaves that the derivatives are taken by.
type Varies = fn(Dependencies) -> bool;

impl Graph {
    /// Each parameter and state that has an effect on `root`, with the derivative of `root` by it.
    pub(crate) fn derivatives(&mut self, root: Id) -> Vec<(Node, Id)> {
        self.derivatives_by(root, |it| it.on_parameters)
    }

    /// The same for the leaves that `vary`.
    pub(crate) fn derivatives_by(&mut self, root: Id, vary: Varies) -> Vec<(Node, Id)> {
        let adjoints = self.adjoints(root, None, vary);
        adjoints.into_iter().map(|(leaf, adjoint)| (self.nodes[leaf], adjoint)).collect()
    }

    /// The derivatives of `root` by its leaves, or by its constants if it is the integrand at a `level`.
    fn adjoints(&mut self, root: Id, level: Option<u8>, varies: Varies) -> Vec<(Id, Id)> {
        let (mut adjoints, mut found) = (vec![None; root + 1], Vec::new());
        adjoints[root] = Some(self.number(1.0));
        for id in (0..=root).rev() {
            let Some(adjoint) = adjoints[id].filter(|_| varies(self.dependencies[id])) else {
                continue;
            };
            let node = self.nodes[id];
            if level.map_or(node.operands().next().is_none(), |it| !self.is_inside(id, it)) {
                found.push((id, adjoint));
                continue;
            }
            let mut shares = Vec::new();
            if let Node::Integral(level, integrand, from, to) = node {
                let mut integrands = self.adjoints(integrand, Some(level), varies);
                for constant in self.constants_of_steps(integrand, level) {
                    if varies(self.dependencies[constant]) {
                        integrands
                            .push((constant, self.binary(Binary::Jumps, integrand, constant)));
                    }
                }
                for (constant, derivative) in integrands {
                    let integral = self.integral(level, derivative, [from, to]);
                    shares.push((constant, self.binary(Binary::Chain, adjoint, integral)));
                }
            }
            for (place, operand) in node.operands().enumerate() {
                if varies(self.dependencies[operand]) {
                    shares.extend(self.pull_back(id, place, adjoint).map(|it| (operand, it)));
                }
            }
            for (operand, share) in shares {
                let sum = adjoints[operand].map(|sum| self.binary(Binary::Add, sum, share));
                adjoints[operand] = sum.or(Some(share));
            }
        }
        found
    }

    /// `adjoint` times the derivative of the node `id` by its operand at `place`, unless that is 0.
    fn pull_back(&mut self, id: Id, place: usize, adjoint: Id) -> Option<Id> {
        let only_if = |graph: &mut Self, test: Id, holds: bool| {
            let zero = graph.number(0.0);
            Some(if holds {
                graph.choice(test, adjoint, zero)
            } else {
                graph.choice(test, zero, adjoint)
            })
        };
        let derivative = match self.nodes[id] {
            Node::Where(test, ..) if place > 0 => return only_if(self, test, place == 1),
            Node::Binary(Binary::Min | Binary::Max, a, _) => {
                let is_first = self.binary(Binary::Equal, id, a);
                return only_if(self, is_first, place == 0);
            }
            Node::Integral(level, integrand, from, to) if place > 0 => {
                let (limit, sign) = if place == 1 { (from, -1.0) } else { (to, 1.0) };
                let at_limit = self.substitute(integrand, level, limit);
                self.times(sign, at_limit)
            }
            Node::Unary(function, a) => self.unary_derivative(function, a, id)?,
            Node::Binary(function, a, b) => {
                self.binary_derivative(function, [a, b], place == 0, id)?
            }
            _ => return None,
        };
        Some(self.binary(Binary::Chain, adjoint, derivative))
    }

    fn unary_derivative(&mut self, function: Unary, a: Id, value: Id) -> Option<Id> {
        // `factor / (constant + sign · a²)`, under a root if asked.
        let over_square = |graph: &mut Self, factor: f64, sign: f64, has_root: bool| {
            let square = graph.unary(Unary::WholePower(2), a);
            let signed = graph.times(sign, square);
            let sum = graph.plus(1.0, signed);
            let divisor = if has_root { graph.unary(Unary::Sqrt, sum) } else { sum };
            graph.over(factor, divisor)
        };
        let scaled = |graph: &mut Self, factor: f64, function: Unary, of: Id| {
            let inner = graph.unary(function, of);
            graph.times(factor, inner)
        };
        Some(match function {
            Unary::Negate => self.number(-1.0),
            Unary::WholePower(0) => return None,
            Unary::WholePower(exponent) => {
                scaled(self, exponent.into(), Unary::WholePower(exponent - 1), a)
            }
            Unary::Exp => value,
            Unary::Expm1 => self.unary(Unary::Exp, a),
            Unary::Log => self.over(1.0, a),
            Unary::Log10 => self.over(LOG10_E, a),
            Unary::Log2 => self.over(LOG2_E, a),
            Unary::Log1p => {
                let sum = self.plus(1.0, a);
                self.over(1.0, sum)
            }
            Unary::Sqrt => self.over(0.5, value),
            Unary::Abs => self.unary(Unary::AbsDerivative, a),
            Unary::Sin => self.unary(Unary::Cos, a),
            Unary::Cos => scaled(self, -1.0, Unary::Sin, a),
            Unary::Tan => {
                let square = self.unary(Unary::WholePower(2), value);
                self.plus(1.0, square)
            }
            Unary::Asin => over_square(self, 1.0, -1.0, true),
            Unary::Acos => over_square(self, -1.0, -1.0, true),
            Unary::Atan => over_square(self, 1.0, 1.0, false),
            Unary::Asinh => over_square(self, 1.0, 1.0, true),
            Unary::Sinh => self.unary(Unary::Cosh, a),
            Unary::Cosh => self.unary(Unary::Sinh, a),
            Unary::Tanh => {
                let cosh = self.unary(Unary::Cosh, a);
                self.unary(Unary::WholePower(-2), cosh)
            }
            Unary::Erf | Unary::Erfc => {
                let exponent = scaled(self, -1.0, Unary::WholePower(2), a);
                let sign = if function == Unary::Erf { 1.0 } else { -1.0 };
                scaled(self, sign * FRAC_2_SQRT_PI, Unary::Exp, exponent)
            }
            Unary::Gamma => {
                let digamma = self.unary(Unary::Digamma, a);
                self.binary(Binary::Chain, value, digamma)
            }
            Unary::Lgamma => self.unary(Unary::Digamma, a),
            Unary::Sinc => self.unary(Unary::SincDerivative, a),
            Unary::Reciprocal => scaled(self, -1.0, Unary::WholePower(2), value),
            // `erfcx(a) = w(ia)`
            Unary::Erfcx => {
                let zero = self.number(0.0);
                let imaginary = self.binary(Binary::FaddeevaDerivativeImaginary, zero, a);
                self.unary(Unary::Negate, imaginary)
            }
            Unary::J0 => scaled(self, -1.0, Unary::J1, a),
            Unary::J1 => {
                let [lower, higher] = [Unary::J0, Unary::J2].map(|order| self.unary(order, a));
                let difference = self.binary(Binary::Subtract, lower, higher);
                self.times(0.5, difference)
            }
            Unary::LambertW => {
                let power = self.unary(Unary::Exp, value);
                let sum = self.binary(Binary::Add, a, power);
                self.over(1.0, sum)
            }
            Unary::Not | Unary::Floor => return None,
            // These only occur in derivatives, which are not differentiated.
            Unary::AbsDerivative | Unary::J2 | Unary::Digamma | Unary::SincDerivative => {
                return None;
            }
        })
    }

    fn binary_derivative(
        &mut self,
        function: Binary,
        [a, b]: [Id; 2],
        is_first: bool,
        value: Id,
    ) -> Option<Id> {
        Some(match (function, is_first) {
            (Binary::Add, _) | (Binary::Subtract, true) => self.number(1.0),
            (Binary::Subtract, false) => self.number(-1.0),
            (Binary::Multiply | Binary::Chain, true) => b,
            (Binary::Multiply | Binary::Chain, false) => a,
            (Binary::Divide, true) => self.over(1.0, b),
            (Binary::Divide, false) => {
                let factor = self.over(-1.0, b);
                self.binary(Binary::Chain, value, factor)
            }
            (Binary::Power, true) => {
                let less = self.plus(-1.0, b);
                let power = self.binary(Binary::Power, a, less);
                self.binary(Binary::Chain, b, power)
            }
            (Binary::Power, false) => {
                let log = self.unary(Unary::Log, a);
                self.binary(Binary::Chain, value, log)
            }
            (Binary::Atan2, _) => {
                let [first, second] = [a, b].map(|part| self.unary(Unary::WholePower(2), part));
                let sum = self.binary(Binary::Add, first, second);
                let factor = self.over(if is_first { 1.0 } else { -1.0 }, sum);
                self.binary(Binary::Chain, if is_first { b } else { a }, factor)
            }
            (Binary::Faddeeva, true) => self.binary(Binary::FaddeevaDerivativeReal, a, b),
            (Binary::Faddeeva, false) => {
                let imaginary = self.binary(Binary::FaddeevaDerivativeImaginary, a, b);
                self.unary(Unary::Negate, imaginary)
            }
            _ => return None,
        })
    }

    /// `number / a`
    fn over(&mut self, number: f64, a: Id) -> Id {
        let reciprocal = self.unary(Unary::Reciprocal, a);
        self.times(number, reciprocal)
    }
}
