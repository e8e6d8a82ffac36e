//! The right-hand side and all its derivatives, compiled to one pass over plain numbers.

use crate::model::bound::Core;
use crate::model::functions::{Binary, Unary};
use crate::model::graph::{Id, Node};
use crate::model::system::OdeSystem;

/// Each writes its first index. The common operations have a case of their own, to save a second choice.
#[derive(Clone, Copy, Debug)]
enum TapeStep {
    Add(u32, u32, u32),
    Subtract(u32, u32, u32),
    Multiply(u32, u32, u32),
    Chain(u32, u32, u32),
    Negate(u32, u32),
    Other(u32),
}

/// A derivative of a rate or an initial value: by which state or grouped parameter, and where its value is.
#[derive(Clone, Copy, Debug)]
pub(super) struct JacobianEntry {
    pub row: usize,
    pub column: usize,
    pub at: usize,
}

/// Two values whose meeting may be a break point.
#[derive(Clone, Copy, Debug)]
pub(super) struct Crossing {
    pub sides: [usize; 2],
    /// The second side is added, not subtracted.
    pub is_sum: bool,
    /// Whether both are straight lines in time.
    pub is_straight: bool,
}

/// Its values begin with the states and the time.
#[derive(Debug)]
pub(super) struct Tape {
    /// The operands are places among the values.
    nodes: Vec<Node>,
    /// The steps that change within an interval between break points: for the rates, then for their derivatives too.
    for_rates: Vec<TapeStep>,
    for_derivatives: Vec<TapeStep>,
    /// All that depends on the time and no state.
    for_time: Vec<TapeStep>,
    pub rates: Vec<usize>,
    pub initials: Vec<usize>,
    pub by_state: Vec<JacobianEntry>,
    pub by_parameter: Vec<JacobianEntry>,
    pub initial_by_parameter: Vec<JacobianEntry>,
    pub crossings: Vec<Crossing>,
    /// Whether the rates change with the time itself between break points.
    pub is_driven: bool,
    /// Whether a rate jumps at a time that the parameters move, which sensitivities do not follow.
    pub has_moving_jumps: bool,
}

/// How a node depends on the time.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum TimeDependence {
    #[default]
    Constant,
    Straight,
    Other,
}

fn shape(node: Node, of: &[TimeDependence]) -> TimeDependence {
    let most = node
        .operands()
        .map(|operand| of[operand])
        .fold(TimeDependence::Constant, |a, b| if a < b { b } else { a });
    match node {
        Node::Unary(Unary::Negate, _) | Node::Binary(Binary::Add | Binary::Subtract, ..) => most,
        Node::Binary(Binary::Multiply | Binary::Divide, _, b)
            if of[b] == TimeDependence::Constant =>
        {
            most
        }
        Node::Binary(Binary::Multiply, a, _) if of[a] == TimeDependence::Constant => most,
        _ if most == TimeDependence::Constant => most,
        _ => TimeDependence::Other,
    }
}

impl Tape {
    /// With the derivatives by these `grouped_parameters`, in this order.
    pub fn new(core: &Core, system: &OdeSystem, grouped_parameters: &[usize]) -> Self {
        let (graph, count) = (&core.graph, system.states.len());
        let column = |leaf: Node| {
            grouped_parameters.iter().position(|grouped| leaf == Node::GroupedParameter(*grouped))
        };
        let mut entries: [Vec<JacobianEntry>; 3] = Default::default();
        for (row, state) in system.states.iter().enumerate() {
            for &(leaf, at) in &state.rate_derivatives {
                entries[0].extend(if let Node::State(column) = leaf {
                    Some(JacobianEntry { row, column, at })
                } else {
                    None
                });
                entries[1].extend(column(leaf).map(|column| JacobianEntry { row, column, at }));
            }
            let initial = state.initial_derivatives.iter();
            entries[2].extend(
                initial.filter_map(|&(leaf, at)| {
                    Some(JacobianEntry { row, column: column(leaf)?, at })
                }),
            );
        }
        let rates = || system.states.iter().map(|state| state.rate);
        let derivatives = || entries.iter().flatten().map(|entry| entry.at);

        let mut place = vec![0; graph.nodes.len()];
        let mut nodes: Vec<Node> =
            (0..count).map(Node::State).chain([Node::Column(system.time)]).collect();
        let parts = graph.parts(system.roots().chain(derivatives()));
        let [mut is_live, mut is_timed] = [(); 2].map(|()| vec![false; graph.nodes.len()]);
        let mut shapes = vec![TimeDependence::Constant; graph.nodes.len()];
        for &id in &parts {
            let node = graph.nodes[id];
            place[id] =
                nodes.iter().take(count + 1).position(|leaf| *leaf == node).unwrap_or_else(|| {
                    nodes.push(node.with_operands(|operand| place[operand]));
                    nodes.len() - 1
                });
            shapes[id] = if id == system.time_node {
                TimeDependence::Straight
            } else {
                shape(node, &shapes)
            };
            is_timed[id] =
                shapes[id] != TimeDependence::Constant && !graph.dependencies[id].on_states;
            // A test on the time is evaluated once for each interval, so that it holds at both ends.
            let is_switch = is_timed[id]
                && matches!(node, Node::Binary(function, ..) if function.is_comparison());
            is_live[id] = place[id] <= count
                || (!is_switch && node.operands().any(|operand| is_live[operand]));
        }
        let steps = |ids: &[Id], is_wanted: &[bool]| -> Vec<TapeStep> {
            let places = ids
                .iter()
                .filter(|id| is_wanted[**id])
                .map(|id| place[*id])
                .filter(|at| *at > count);
            places.map(|at| TapeStep::of(at, nodes[at])).collect()
        };
        let written = graph.parts(rates());
        let crossing = |&id: &Id| {
            let Node::Binary(function, a, b) = graph.nodes[id] else { return None };
            let is_straight =
                shapes[a] <= TimeDependence::Straight && shapes[b] <= TimeDependence::Straight;
            // A pulse or a corner lies where a sum with the time in it passes 0.
            let matters = function.is_order()
                || (is_straight
                    && matches!(
                        function,
                        Binary::Add | Binary::Subtract | Binary::Min | Binary::Max
                    ));
            (is_timed[id] && matters).then(|| Crossing {
                sides: [place[a], place[b]],
                is_sum: function == Binary::Add,
                is_straight,
            })
        };
        let is_jump =
            |id: &Id| matches!(graph.nodes[*id], Node::Binary(function, ..) if function.is_order());
        let is_moving = |id: &Id| {
            graph.dependencies[*id].on_states
                || (is_timed[*id] && graph.dependencies[*id].on_parameters)
        };
        let uses_time = |id: &Id| {
            is_live[*id] && graph.nodes[*id].operands().any(|it| is_live[it] && is_timed[it])
        };
        let (for_rates, for_time) = (steps(&written, &is_live), steps(&written, &is_timed));
        let for_derivatives = steps(&graph.parts(rates().chain(derivatives())), &is_live);
        let [by_state, by_parameter, initial_by_parameter] = entries.map(|entries| {
            entries
                .into_iter()
                .map(|entry| JacobianEntry { at: place[entry.at], ..entry })
                .collect()
        });
        Self {
            for_rates,
            for_derivatives,
            for_time,
            rates: rates().map(|id| place[id]).collect(),
            initials: system.states.iter().map(|state| place[state.initial]).collect(),
            by_state,
            by_parameter,
            initial_by_parameter,
            crossings: written.iter().filter_map(crossing).collect(),
            is_driven: written.iter().any(uses_time) || rates().any(|id| id == system.time_node),
            has_moving_jumps: written.iter().filter(|id| is_jump(id)).any(is_moving),
            nodes,
        }
    }

    pub fn len(&self) -> usize {
        self.for_derivatives.len() + self.by_state.len() + self.by_parameter.len()
    }

    /// Every value at `time`, with the states at 0. `leaf` gives the columns and the parameters.
    pub fn start(&self, time: f64, leaf: impl Fn(Node) -> f64) -> Vec<f64> {
        let mut values = vec![0.0; self.rates.len()];
        values.push(time);
        for node in &self.nodes[values.len()..] {
            values.push(node.value(&values, &leaf));
        }
        values
    }

    /// Fixes the tests on the time, and all that follows from them, as they are at `time`.
    pub fn fix_switches(&self, values: &mut [f64], time: f64) {
        values[self.rates.len()] = time;
        for at in self.rates.len() + 1..values.len() {
            values[at] = self.nodes[at].value(values, |_| values[at]);
        }
    }

    /// Moves the time, and all that depends on it alone.
    pub fn set_time(&self, values: &mut [f64], time: f64) {
        values[self.rates.len()] = time;
        self.run(&self.for_time, values);
    }

    #[inline]
    pub fn evaluate(&self, values: &mut [f64], time: f64, states: &[f64], has_derivatives: bool) {
        values[..states.len()].copy_from_slice(states);
        values[states.len()] = time;
        self.run(if has_derivatives { &self.for_derivatives } else { &self.for_rates }, values);
    }

    fn run(&self, steps: &[TapeStep], values: &mut [f64]) {
        for step in steps {
            let of = |at: u32| values[at as usize];
            let (at, value) = match *step {
                TapeStep::Add(at, a, b) => (at, of(a) + of(b)),
                TapeStep::Subtract(at, a, b) => (at, of(a) - of(b)),
                TapeStep::Multiply(at, a, b) => (at, of(a) * of(b)),
                TapeStep::Chain(at, a, b) => (at, Binary::Chain.of(of(a), of(b))),
                TapeStep::Negate(at, a) => (at, -of(a)),
                TapeStep::Other(at) => (at, self.other(at as usize, values)),
            };
            values[at as usize] = value;
        }
    }

    #[inline(never)]
    fn other(&self, at: usize, values: &[f64]) -> f64 {
        self.nodes[at].value(values, |_| f64::NAN)
    }
}

impl TapeStep {
    fn of(at: usize, node: Node) -> Self {
        let at = at as u32;
        match node {
            Node::Binary(Binary::Add, a, b) => Self::Add(at, a as u32, b as u32),
            Node::Binary(Binary::Subtract, a, b) => Self::Subtract(at, a as u32, b as u32),
            Node::Binary(Binary::Multiply, a, b) => Self::Multiply(at, a as u32, b as u32),
            Node::Binary(Binary::Chain, a, b) => Self::Chain(at, a as u32, b as u32),
            Node::Unary(Unary::WholePower(2), a) => Self::Multiply(at, a as u32, a as u32),
            Node::Unary(Unary::Negate, a) => Self::Negate(at, a as u32),
            _ => Self::Other(at),
        }
    }
}
