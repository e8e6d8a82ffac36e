//! Some nodes of a graph, compiled to steps on blocks of rows. A block's registers stay in cache, and
//! the choice of operation is made once for all its rows.

use super::functions::Binary;
use super::landmarks::{Marker, jumps};
use super::loops::{binary, unary};
use super::nodes::{Graph, Id, Node};
use super::quadrature::{self, Accuracy};
use crate::deadline::{OUT_OF_TIME, Stopwatch};
use crate::failure_note;

/// Rows in a block.
pub(crate) const BLOCK: usize = 256;

/// What fills a register. The operands are registers.
#[derive(Clone, Debug)]
enum Instruction {
    Node(Node),
    Integral(Integrand, Vec<usize>),
    /// Copies each NaN of this register, since `max` or a test would turn a failed integral into a number.
    KeepNan(usize),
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
            let strict = match graph.nodes[id] {
                Node::Where(..) => 1,
                Node::Binary(
                    Binary::Chain | Binary::Add | Binary::Subtract | Binary::Multiply,
                    ..,
                ) => 0,
                _ => 2,
            };
            let integrals =
                arguments(id).take(strict).filter(|it| graph.dependencies[*it].on_integrals);
            steps.extend(integrals.map(|it| (register[id], Instruction::KeepNan(register[it]))));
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
            Instruction::Integral(integrand, _) => {
                8 * quadrature::POINTS * integrand.program.work()
            }
            Instruction::KeepNan(_) => 0,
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
        Interpreter {
            program: self,
            registers,
            width,
            len: 0,
            accuracy: Accuracy::FULL,
            stopwatch: None,
        }
    }
}

pub(crate) struct Interpreter<'a> {
    program: &'a Program,
    registers: Vec<f64>,
    width: usize,
    len: usize,
    /// Of its integrals.
    pub accuracy: Accuracy,
    pub stopwatch: Option<&'a Stopwatch<'a>>,
}

struct RunBlock<'a, 'b> {
    interpreter: &'a mut Interpreter<'b>,
    load: &'a dyn Fn(Node, &mut [f64]),
}

impl pulp::WithSimd for RunBlock<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        self.interpreter.run_steps(self.load, !S::IS_SCALAR);
    }
}

impl Interpreter<'_> {
    /// Runs a block of `len` rows, whose leaves come from `load`.
    pub fn run(&mut self, len: usize, load: &dyn Fn(Node, &mut [f64])) {
        self.len = len;
        pulp::Arch::new().dispatch(RunBlock { interpreter: self, load });
    }

    /// `is_vectorized` says that the processor has vectors, and with them fused multiply-adds.
    #[inline(always)]
    fn run_steps(&mut self, load: &dyn Fn(Node, &mut [f64]), is_vectorized: bool) {
        let (width, len) = (self.width, self.len);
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
                    integrand.integrate(&arguments, (self.accuracy, self.stopwatch), out);
                    continue;
                }
                Instruction::KeepNan(from) => {
                    out.iter_mut()
                        .zip(of(*from))
                        .filter(|it| it.1.is_nan())
                        .for_each(|it| *it.0 = f64::NAN);
                    continue;
                }
            };
            match node {
                Node::Unary(function, a) => unary(function, out, of(a), is_vectorized),
                Node::Binary(function, a, b) => {
                    binary(function, out, [of(a), of(b)], is_vectorized)
                }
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

/// An integrand, compiled, with the outputs of a [`Sample`].
#[derive(Clone, Debug)]
struct Integrand {
    program: Program,
    markers: Vec<Marker>,
    /// Whether it stands for [`Binary::Jumps`].
    is_jumps: bool,
}

impl Integrand {
    fn new(graph: &Graph, integrand: Id, level: u8) -> Self {
        let (mut own, root) = graph.integrand(integrand, level);
        let (root, constant) = match own.nodes[root] {
            Node::Binary(Binary::Jumps, root, constant) => (root, Some(constant)),
            _ => (root, None),
        };
        let (gaps, markers): (Vec<Id>, Vec<Marker>) = own.markers(root).into_iter().unzip();
        let retreats: Vec<Id> =
            gaps.iter().filter_map(|gap| Some(own.retreat(*gap, constant?))).collect();
        Self {
            program: Program::new(&own, &[vec![root], gaps, retreats].concat()),
            markers,
            is_jumps: constant.is_some(),
        }
    }

    /// Fills `out`, row by row, from the columns of its [arguments](Graph::arguments).
    fn integrate(
        &self,
        arguments: &[&[f64]],
        (accuracy, stopwatch): (Accuracy, Option<&Stopwatch<'_>>),
        out: &mut [f64],
    ) {
        let mut interpreter = self.program.start(2 * quadrature::POINTS, |_| f64::NAN);
        (interpreter.accuracy, interpreter.stopwatch) = (accuracy, stopwatch);
        for row in 0..out.len() {
            // One run gives all the outputs at its points.
            let mut known = Vec::new();
            let sample = &mut |output: usize, points: &[f64]| {
                let mut values = Vec::with_capacity(points.len());
                for points in points.chunks(interpreter.width) {
                    if known != points {
                        interpreter.run(points.len(), &|leaf, out| match leaf {
                            Node::Column(constant @ 1..) => out.fill(arguments[1 + constant][row]),
                            _ => out.copy_from_slice(points),
                        });
                        points.clone_into(&mut known);
                    }
                    values.extend_from_slice(interpreter.output(output));
                }
                values
            };
            let limits = [arguments[0][row], arguments[1][row]];
            out[row] = match self.is_jumps {
                _ if row > 0 && arguments.iter().all(|it| it[row] == it[row - 1]) => out[row - 1],
                _ if stopwatch.is_some_and(Stopwatch::is_cut_off) => {
                    failure_note::set(Some(OUT_OF_TIME.into()));
                    f64::NAN
                }
                true => jumps(sample, &self.markers, limits),
                false => quadrature::integrate(sample, &self.markers, limits, accuracy),
            };
        }
    }
}
