//! Expressions as one graph, in which equal parts are the same node and operands come first.

use std::collections::HashMap;
use std::f64::consts::{FRAC_1_PI, FRAC_1_SQRT_2, FRAC_2_SQRT_PI};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::functions::{Binary, Function, Unary};

pub(crate) type Id = usize;

/// Up to this, a whole exponent is done by products.
const LARGEST_WHOLE_POWER: f64 = 64.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    /// Its bits.
    Number(u64),
    Column(usize),
    /// One parameter, or one for each group.
    GroupedParameter(usize),
    /// Of the differential equations.
    State(usize),
    Unary(Unary, Id),
    Binary(Binary, Id, Id),
    Where(Id, Id, Id),
    /// That of the integral at this level of nesting.
    Variable(u8),
    /// At its level: the integrand, and the limits.
    Integral(u8, Id, Id, Id),
}

impl Node {
    pub fn operands(self) -> impl Iterator<Item = Id> {
        match self {
            Self::Unary(_, a) => [Some(a), None, None],
            Self::Binary(_, a, b) => [Some(a), Some(b), None],
            Self::Where(a, b, c) | Self::Integral(_, a, b, c) => [Some(a), Some(b), Some(c)],
            _ => [None; 3],
        }
        .into_iter()
        .flatten()
    }

    /// Whether its value changes only by jumps.
    pub fn is_step(self) -> bool {
        match self {
            Self::Binary(function, ..) => function.is_comparison(),
            node => matches!(node, Self::Unary(Unary::Floor, _)),
        }
    }

    pub(crate) fn with_operands(self, new: impl Fn(Id) -> Id) -> Self {
        match self {
            Self::Unary(function, a) => Self::Unary(function, new(a)),
            Self::Binary(function, a, b) => Self::Binary(function, new(a), new(b)),
            Self::Where(test, a, b) => Self::Where(new(test), new(a), new(b)),
            Self::Integral(level, a, b, c) => Self::Integral(level, new(a), new(b), new(c)),
            leaf => leaf,
        }
    }

    /// Its value, given those of its operands; `leaf` supplies what comes from outside, and integrals.
    #[inline(always)]
    pub fn value(self, values: &[f64], leaf: impl FnOnce(Self) -> f64) -> f64 {
        match self {
            Self::Number(bits) => f64::from_bits(bits),
            Self::Unary(function, a) => function.of(values[a]),
            Self::Binary(function, a, b) => function.of(values[a], values[b]),
            Self::Where(test, a, b) => values[if values[test] != 0.0 { a } else { b }],
            other => leaf(other),
        }
    }
}

/// What a node's value depends on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dependencies {
    pub on_parameters: bool,
    pub on_columns: bool,
    pub on_groups: bool,
    /// A state counts as depending on parameters and columns too.
    pub on_states: bool,
    pub on_integrals: bool,
    /// A bit for each level whose variable of integration is free in it.
    pub variables: u8,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Graph {
    pub nodes: Vec<Node>,
    pub dependencies: Vec<Dependencies>,
    index: HashMap<Node, Id>,
}

/// A graph that its clones share, until one of them changes it.
#[derive(Clone, Debug, Default)]
pub(crate) struct SharedGraph(Arc<Graph>);

impl Deref for SharedGraph {
    type Target = Graph;

    fn deref(&self) -> &Graph {
        &self.0
    }
}

impl DerefMut for SharedGraph {
    fn deref_mut(&mut self) -> &mut Graph {
        Arc::make_mut(&mut self.0)
    }
}

impl Graph {
    pub(crate) fn leaf(&mut self, node: Node, dependencies: Dependencies) -> Id {
        *self.index.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.dependencies.push(dependencies);
            self.nodes.len() - 1
        })
    }

    pub(crate) fn insert(&mut self, node: Node) -> Id {
        let any =
            |of: fn(Dependencies) -> bool| node.operands().any(|id| of(self.dependencies[id]));
        let variables = node.operands().fold(0, |all, id| all | self.dependencies[id].variables);
        let (is_integral, variables) = match node {
            // Its limits have no variable of its own level or a deeper one.
            Node::Integral(level, ..) => (true, variables & !(1 << level)),
            Node::Variable(level) => (false, 1 << level),
            _ => (false, variables),
        };
        let dependencies = Dependencies {
            variables,
            on_integrals: is_integral || any(|it| it.on_integrals),
            on_parameters: any(|it| it.on_parameters),
            on_columns: any(|it| it.on_columns),
            on_groups: any(|it| it.on_groups),
            on_states: any(|it| it.on_states),
        };
        self.leaf(node, dependencies)
    }

    pub(crate) fn state(&mut self, index: usize) -> Id {
        let dependencies = Dependencies {
            on_parameters: true,
            on_columns: true,
            on_states: true,
            ..Dependencies::default()
        };
        self.leaf(Node::State(index), dependencies)
    }

    pub(crate) fn number(&mut self, value: f64) -> Id {
        self.insert(Node::Number(value.to_bits()))
    }

    pub fn constant(&self, id: Id) -> Option<f64> {
        if let Node::Number(bits) = self.nodes[id] { Some(f64::from_bits(bits)) } else { None }
    }

    pub(crate) fn unary(&mut self, function: Unary, a: Id) -> Id {
        match (function, self.nodes[a]) {
            (_, Node::Number(bits)) => self.number(function.of(f64::from_bits(bits))),
            (Unary::WholePower(1), _) => a,
            (Unary::Negate, Node::Unary(Unary::Negate, inner)) => inner,
            _ => self.insert(Node::Unary(function, a)),
        }
    }

    pub(crate) fn binary(&mut self, function: Binary, a: Id, b: Id) -> Id {
        use Binary::{Chain, Divide, Multiply, Power};
        match (function, self.constant(a), self.constant(b)) {
            (_, Some(a), Some(b)) => self.number(function.of(a, b)),
            (Multiply | Chain, Some(1.0), _) | (Chain, _, Some(0.0)) => b,
            (Multiply | Chain | Divide, _, Some(1.0)) | (Chain, Some(0.0), _) => a,
            (Multiply | Chain, Some(-1.0), _) => self.unary(Unary::Negate, b),
            (Multiply | Chain, _, Some(-1.0)) => self.unary(Unary::Negate, a),
            (Chain, Some(factor), _) | (Chain, _, Some(factor)) if factor.is_finite() => {
                self.insert(Node::Binary(Multiply, a, b))
            }
            (Power, _, Some(exponent))
                if exponent.fract() == 0.0 && exponent.abs() <= LARGEST_WHOLE_POWER =>
            {
                self.unary(Unary::WholePower(exponent as i32), a)
            }
            _ => self.insert(Node::Binary(function, a, b)),
        }
    }

    pub(crate) fn difference(&mut self, [a, b]: [Id; 2]) -> Id {
        self.binary(Binary::Subtract, a, b)
    }

    /// `number · a`
    pub(crate) fn times(&mut self, number: f64, a: Id) -> Id {
        let number = self.number(number);
        self.binary(Binary::Multiply, number, a)
    }

    /// `number + a`
    pub(crate) fn plus(&mut self, number: f64, a: Id) -> Id {
        let number = self.number(number);
        self.binary(Binary::Add, number, a)
    }

    pub(crate) fn choice(&mut self, test: Id, a: Id, b: Id) -> Id {
        self.insert(Node::Where(test, a, b))
    }

    pub(crate) fn call(&mut self, function: Function, arguments: &[Id]) -> Id {
        match function {
            Function::Unary(function) => self.unary(function, arguments[0]),
            Function::Binary(function) => self.binary(function, arguments[0], arguments[1]),
            Function::Where => self.choice(arguments[0], arguments[1], arguments[2]),
            Function::Voigt => self.voigt(arguments[0], arguments[1], arguments[2]),
            // Both are written out, so that all steps are tests or `floor`.
            Function::Sign => {
                let zero = self.number(0.0);
                let [above, below] =
                    [Binary::Greater, Binary::Less].map(|it| self.binary(it, arguments[0], zero));
                self.binary(Binary::Subtract, above, below)
            }
            Function::Modulo => {
                let quotient = self.binary(Binary::Divide, arguments[0], arguments[1]);
                let periods = self.unary(Unary::Floor, quotient);
                let whole = self.binary(Binary::Multiply, periods, arguments[1]);
                self.binary(Binary::Subtract, arguments[0], whole)
            }
        }
    }

    /// `Re w((x + iγ) / σ√2) / σ√(2π)`, and Lorentz's curve at `σ = 0`. The widths' signs do not count.
    fn voigt(&mut self, x: Id, sigma: Id, gamma: Id) -> Id {
        let [sigma, gamma] = [sigma, gamma].map(|width| self.unary(Unary::Abs, width));
        let unit = self.unary(Unary::Reciprocal, sigma);
        let unit = self.times(FRAC_1_SQRT_2, unit);
        let [real, imaginary] = [x, gamma].map(|part| self.binary(Binary::Multiply, part, unit));
        let shape = self.binary(Binary::Faddeeva, real, imaginary);
        let height = self.times(0.5 * FRAC_2_SQRT_PI, unit);
        let general = self.binary(Binary::Multiply, shape, height);

        let [across, width] = [x, gamma].map(|part| self.unary(Unary::WholePower(2), part));
        let (top, bottom) = (self.times(FRAC_1_PI, gamma), self.binary(Binary::Add, across, width));
        let lorentzian = self.binary(Binary::Divide, top, bottom);
        self.choice(sigma, general, lorentzian)
    }

    /// Every node that the `roots` are made of, themselves included, in order.
    pub fn parts(&self, roots: impl IntoIterator<Item = Id>) -> Vec<Id> {
        let mut is_part = vec![false; self.nodes.len()];
        roots.into_iter().for_each(|root| is_part[root] = true);
        for id in (0..is_part.len()).rev() {
            if is_part[id] {
                self.nodes[id].operands().for_each(|operand| is_part[operand] = true);
            }
        }
        (0..is_part.len()).filter(|&id| is_part[id]).collect()
    }

    /// The grouped parameters that the `roots` depend on.
    pub fn grouped_parameters(&self, roots: impl IntoIterator<Item = Id>) -> Vec<usize> {
        let index =
            |id: Id| if let Node::GroupedParameter(it) = self.nodes[id] { Some(it) } else { None };
        self.parts(roots).into_iter().filter_map(index).collect()
    }

    /// The columns that they read.
    pub fn columns(&self, roots: impl IntoIterator<Item = Id>) -> Vec<usize> {
        let index = |id: Id| if let Node::Column(it) = self.nodes[id] { Some(it) } else { None };
        self.parts(roots).into_iter().filter_map(index).collect()
    }

    /// The values of the `parts` that the columns alone decide, and NaN for all other nodes.
    pub fn known_values(&self, parts: &[Id], column: impl Fn(usize) -> f64) -> Vec<f64> {
        use Binary::{And, Divide, Multiply, Power};
        let mut known = vec![f64::NAN; parts.last().map_or(0, |id| id + 1)];
        for &id in parts {
            known[id] = match self.nodes[id] {
                Node::Column(index) => column(index),
                Node::Binary(Multiply | And, a, b) if known[a] == 0.0 || known[b] == 0.0 => 0.0,
                Node::Binary(Divide | Power, a, b) if known[a] == 0.0 && known[b].is_nan() => 0.0,
                Node::Where(test, a, b) if !known[test].is_nan() => {
                    known[if known[test] != 0.0 { a } else { b }]
                }
                node if node.operands().any(|it| known[it].is_nan()) => f64::NAN,
                node => node.value(&known, |_| f64::NAN),
            };
        }
        known
    }
}
