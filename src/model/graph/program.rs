//! Some nodes of a graph, compiled to steps on blocks of rows. A block's registers stay in cache, and
//! the choice of operation is made once for all its rows.

use std::collections::HashMap;

use super::functions::{Binary, Unary};
use super::nodes::{Dependencies, Graph, Id, Node};
use super::quadrature::{self, Accuracy};

/// Rows in a block.
pub(crate) const BLOCK: usize = 256;

/// What fills a register. The operands are registers.
#[derive(Clone, Debug)]
enum Instruction {
    Node(Node),
    Integral(Integrand, Vec<usize>),
}

#[derive(Clone, Debug)]
pub(crate) struct Program {
    /// The steps that are the same for all rows. Their registers come first, in this order.
    shared: Vec<Node>,
    /// Those of them that the other steps or the outputs read.
    spread: Vec<usize>,
    steps: Vec<(usize, Instruction)>,
    outputs: Vec<usize>,
    registers: usize,
}

impl Program {
    pub fn new(graph: &Graph, outputs: &[Id]) -> Self {
        let varies = |id: Id| {
            let it = graph.dependencies[id];
            it.on_columns || it.on_groups || it.on_integrals || it.variables != 0
        };
        let mut arguments: Vec<Option<Vec<Id>>> = vec![None; graph.nodes.len()];
        let mut open = outputs.to_vec();
        while let Some(id) = open.pop() {
            if arguments[id].is_none() {
                open.extend(&*arguments[id].insert(graph.arguments(id)));
            }
        }
        let (varying, shared): (Vec<Id>, Vec<Id>) =
            (0..arguments.len()).filter(|id| arguments[*id].is_some()).partition(|id| varies(*id));
        let arguments = |id: Id| arguments[id].iter().flatten().copied();
        let (mut register, mut last_use) =
            (vec![0; graph.nodes.len()], vec![None; graph.nodes.len()]);
        for &id in &varying {
            arguments(id).for_each(|operand| last_use[operand] = Some(id));
        }
        outputs.iter().for_each(|output| last_use[*output] = Some(usize::MAX));
        shared.iter().enumerate().for_each(|(index, id)| register[*id] = index);

        let (mut registers, mut spare, mut steps) = (shared.len(), Vec::new(), Vec::new());
        for id in varying {
            register[id] = spare.pop().unwrap_or_else(|| {
                registers += 1;
                registers - 1
            });
            let instruction = match graph.nodes[id] {
                Node::Integral(level, integrand, ..) => Instruction::Integral(
                    Integrand::new(graph, integrand, level),
                    arguments(id).map(|argument| register[argument]).collect(),
                ),
                node => Instruction::Node(node.with_operands(|operand| register[operand])),
            };
            steps.push((register[id], instruction));
            for operand in arguments(id).filter(|operand| varies(*operand)) {
                spare.extend(
                    last_use[operand].take_if(|user| *user == id).map(|_| register[operand]),
                );
            }
        }
        Self {
            spread: shared
                .iter()
                .filter(|id| last_use[**id].is_some())
                .map(|id| register[*id])
                .collect(),
            shared: shared
                .iter()
                .map(|id| graph.nodes[*id].with_operands(|id| register[id]))
                .collect(),
            steps,
            outputs: outputs.iter().map(|id| register[*id]).collect(),
            registers,
        }
    }

    /// About the operations for one row.
    pub fn work(&self) -> usize {
        let work = |(_, instruction): &(usize, Instruction)| match instruction {
            Instruction::Node(_) => 1,
            Instruction::Integral(integrand, _) => integrand.work(),
        };
        self.steps.iter().map(work).sum()
    }

    /// For blocks of up to `width` rows. `leaf` gives the parameters that all rows share.
    pub fn start(&self, width: usize, leaf: impl Fn(Node) -> f64) -> Interpreter<'_> {
        let mut values = Vec::with_capacity(self.shared.len());
        self.shared.iter().for_each(|node| values.push(node.value(&values, &leaf)));
        let mut registers = vec![0.0; self.registers * width];
        for &register in &self.spread {
            registers[register * width..][..width].fill(values[register]);
        }
        Interpreter { program: self, registers, width, len: 0, accuracy: Accuracy::FULL }
    }
}

pub(crate) struct Interpreter<'a> {
    program: &'a Program,
    registers: Vec<f64>,
    width: usize,
    len: usize,
    /// Of its integrals.
    pub accuracy: Accuracy,
}

impl Interpreter<'_> {
    /// Runs a block of `len` rows, whose leaves come from `load`.
    pub fn run(&mut self, len: usize, load: &dyn Fn(Node, &mut [f64])) {
        let width = self.width;
        self.len = len;
        for &(target, ref instruction) in &self.program.steps {
            let (before, rest) = self.registers.split_at_mut(target * width);
            let (out, after) = rest.split_at_mut(width);
            let out = &mut out[..len];
            let of = |register: usize| match register.checked_sub(target + 1) {
                Some(later) => &after[later * width..][..len],
                None => &before[register * width..][..len],
            };
            let node = match instruction {
                Instruction::Node(node) => *node,
                Instruction::Integral(integrand, arguments) => {
                    let arguments: Vec<&[f64]> = arguments.iter().map(|it| of(*it)).collect();
                    integrand.integrate(&arguments, self.accuracy, out);
                    continue;
                }
            };
            match node {
                Node::Unary(function, a) => unary(function, out, of(a)),
                Node::Binary(function, a, b) => binary(function, out, of(a), of(b)),
                Node::Where(test, a, b) => {
                    for ((out, test), (a, b)) in
                        out.iter_mut().zip(of(test)).zip(of(a).iter().zip(of(b)))
                    {
                        *out = if *test != 0.0 { *a } else { *b };
                    }
                }
                leaf => load(leaf, out),
            }
        }
    }

    pub fn output(&self, index: usize) -> &[f64] {
        &self.registers[self.program.outputs[index] * self.width..][..self.len]
    }
}

/// The cheap operations each get a loop of their own, which the compiler can vectorize.
macro_rules! loops {
    ($function:expr, $each:ident, $($cheap:expr),*) => {
        match $function {
            $(function if function == $cheap => $each!($cheap),)*
            function => $each!(function),
        }
    };
}

fn unary(function: Unary, out: &mut [f64], a: &[f64]) {
    macro_rules! each {
        ($function:expr) => {
            out.iter_mut().zip(a).for_each(|(out, a)| *out = $function.of(*a))
        };
    }
    use Unary::{Exp, Negate, Reciprocal, Sqrt, WholePower};
    loops!(function, each, Negate, Reciprocal, Exp, Sqrt, WholePower(2), WholePower(3));
}

fn binary(function: Binary, out: &mut [f64], a: &[f64], b: &[f64]) {
    macro_rules! each {
        ($function:expr) => {
            out.iter_mut()
                .zip(a.iter().zip(b))
                .for_each(|(out, (a, b))| *out = $function.of(*a, *b))
        };
    }
    use Binary::{Add, Chain, Divide, Multiply, Subtract};
    loops!(function, each, Add, Subtract, Multiply, Divide, Chain);
}

/// An integrand, compiled. Its first column is the variable, and the others are its constants.
#[derive(Clone, Debug)]
pub(crate) struct Integrand(Program);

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
