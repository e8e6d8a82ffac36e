//! The right-hand side and all its derivatives, compiled to one pass over plain numbers.

use super::system::{Assignments, Differentiable, OdeSystem};
use crate::model::bound::{ColumnKind, Core};
use crate::model::graph::{Binary, Id, Node, Unary};

/// Each writes its first index. The common operations have a case of their own, to save a second choice.
#[derive(Clone, Copy, Debug)]
enum TapeStep {
    Add(u32, u32, u32),
    Subtract(u32, u32, u32),
    Multiply(u32, u32, u32),
    Divide(u32, u32, u32),
    Chain(u32, u32, u32),
    Negate(u32, u32),
    Other(u32),
}

/// Some nodes, in an order in which they can be evaluated.
#[derive(Debug, Default)]
pub(crate) struct Pass(Vec<TapeStep>);

/// Where a value is, and its derivatives: each as the index of what it is taken by, and its place.
#[derive(Debug, Default)]
pub(crate) struct Output {
    pub at: usize,
    pub by_state: Vec<(usize, usize)>,
    pub by_parameter: Vec<(usize, usize)>,
    pub by_input: Vec<(usize, usize)>,
    pub by_time: Option<usize>,
}

/// A derivative of a rate: by which state or parameter, and where its value is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JacobianEntry {
    pub row: usize,
    pub column: usize,
    pub at: usize,
}

/// A test or a `floor`. It keeps its value within a step, and changes only where its surface is crossed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Switch {
    pub surface: usize,
    /// 1 or −1, for the order of its sides.
    pub orientation: f64,
}

/// Its values begin with the states and the time.
#[derive(Debug)]
pub(crate) struct Tape {
    /// The operands are places among the values.
    pub nodes: Vec<Node>,
    pub switches: Vec<Option<Switch>>,
    /// For each node of the graph that it has.
    pub places: Vec<usize>,
    /// What changes within a step: for the rates, for their derivatives too, and for the surfaces.
    pub for_rates: Pass,
    pub for_derivatives: Pass,
    pub for_gaps: Pass,
    /// All that depends on the time alone, its switches too.
    pub for_time: Pass,
    pub rates: Vec<usize>,
    pub by_state: Vec<JacobianEntry>,
    /// By column.
    pub by_parameter: Vec<JacobianEntry>,
    pub initials: Vec<Output>,
    pub gaps: Vec<Output>,
    /// The assignments of each event, and of each dose.
    pub events: Vec<Vec<(usize, Output)>>,
    pub doses: Vec<Vec<(usize, Output)>>,
    pub inputs: Vec<usize>,
    /// Of roots and fractional powers of the states, which a step may take just below 0.
    pub bases: Vec<usize>,
    /// Whether the rates change with the time itself between break points.
    pub is_driven: bool,
}

fn with_derivatives(of: &Differentiable) -> impl Iterator<Item = Id> {
    of.derivatives.iter().map(|(_, id)| *id).chain([of.root])
}

impl Tape {
    /// With the derivatives by these `grouped_parameters`, in this order.
    pub fn new(core: &Core, system: &OdeSystem, grouped_parameters: &[usize]) -> Self {
        let (graph, count) = (&core.graph, system.states.len());
        let column = |grouped: usize| grouped_parameters.iter().position(|it| *it == grouped);
        let needed = |of: &Differentiable| -> Vec<Id> {
            let is_needed = |(leaf, _): &&(Node, Id)| !matches!(leaf, Node::GroupedParameter(it) if column(*it).is_none());
            of.derivatives.iter().filter(is_needed).map(|(_, id)| *id).chain([of.root]).collect()
        };
        let assignments = system
            .events
            .iter()
            .map(|it| &it.assignments)
            .chain(system.doses.iter().map(|it| &it.assignments));
        let gaps = || system.surfaces.iter().map(|surface| &surface.gap);
        let others = assignments.flatten().map(|(_, value)| value).chain(gaps());
        let rates = || system.states.iter().map(|state| &state.rate);
        let roots =
            (rates().chain(system.states.iter().map(|state| &state.initial)).flat_map(needed))
                .chain(others.flat_map(with_derivatives))
                .chain(system.roots());

        let mut nodes: Vec<Node> =
            (0..count).map(Node::State).chain([Node::Column(system.time)]).collect();
        let mut places = vec![0; graph.nodes.len()];
        let mut switch_of = vec![None; graph.nodes.len()];
        for (surface, it) in system.surfaces.iter().enumerate() {
            it.switches.iter().for_each(|&(id, orientation)| {
                switch_of[id] = Some(Switch { surface, orientation })
            });
        }
        let [mut is_live, mut has_time, mut has_others] =
            [(); 3].map(|()| vec![false; graph.nodes.len()]);
        let (mut switches, mut inputs) = (vec![None; count + 1], vec![0; system.inputs.len()]);
        for id in graph.parts(roots) {
            let node = graph.nodes[id];
            places[id] =
                nodes[..=count].iter().position(|leaf| *leaf == node).unwrap_or_else(|| {
                    nodes.push(node.with_operands(|operand| places[operand]));
                    switches.push(switch_of[id]);
                    nodes.len() - 1
                });
            let input = system.inputs.iter().position(|input| node == Node::Column(*input));
            input.into_iter().for_each(|input| inputs[input] = places[id]);
            let is_ramp =
                input.is_some_and(|it| core.columns[system.inputs[it]].kind == ColumnKind::Numbers);
            is_live[id] = places[id] <= count
                || is_ramp
                || (switch_of[id].is_none() && node.operands().any(|it| is_live[it]));
            has_time[id] = id == system.time_node || node.operands().any(|it| has_time[it]);
            has_others[id] =
                places[id] < count || input.is_some() || node.operands().any(|it| has_others[it]);
        }
        let pass = |roots: Vec<Id>, is_wanted: &dyn Fn(Id) -> bool| {
            let ids = graph
                .parts(roots)
                .into_iter()
                .filter(|id| is_wanted(*id) && graph.nodes[*id].operands().count() > 0);
            Pass(ids.map(|id| TapeStep::of(places[id], nodes[places[id]])).collect())
        };
        let output = |of: &Differentiable| {
            let mut output = Output { at: places[of.root], ..Output::default() };
            for &(leaf, id) in &of.derivatives {
                match leaf {
                    Node::State(state) => output.by_state.push((state, places[id])),
                    Node::GroupedParameter(it) => {
                        output.by_parameter.extend(column(it).map(|it| (it, places[id])))
                    }
                    Node::Column(it) if it == system.time => output.by_time = Some(places[id]),
                    _ => {
                        let input =
                            system.inputs.iter().position(|input| leaf == Node::Column(*input));
                        output.by_input.extend(input.map(|it| (it, places[id])));
                    }
                }
            }
            output
        };
        let assigned =
            |it: &Assignments| it.iter().map(|(state, value)| (*state, output(value))).collect();
        let (mut by_state, mut by_parameter) = (Vec::new(), Vec::new());
        for (row, rate) in rates().map(output).enumerate() {
            by_state.extend(rate.by_state.iter().map(|&(column, at)| JacobianEntry {
                row,
                column,
                at,
            }));
            by_parameter.extend(rate.by_parameter.iter().map(|&(column, at)| JacobianEntry {
                row,
                column,
                at,
            }));
        }
        by_parameter.sort_by_key(|entry| entry.column);
        let (plain_rates, plain_gaps) = (
            || rates().map(|it| it.root).collect::<Vec<_>>(),
            || gaps().map(|it| it.root).collect::<Vec<_>>(),
        );
        let written = graph.parts(plain_rates());
        let base = |id: &Id| match graph.nodes[*id] {
            Node::Unary(Unary::Sqrt, base) | Node::Binary(Binary::Power, base, _) => {
                graph.dependencies[base].on_states.then_some(places[base])
            }
            _ => None,
        };
        let uses_time =
            |id: &Id| is_live[*id] && graph.nodes[*id].operands().any(|it| it == system.time_node);
        Self {
            for_rates: pass(plain_rates(), &|id| is_live[id]),
            for_derivatives: pass(rates().flat_map(needed).collect(), &|id| is_live[id]),
            for_gaps: pass(plain_gaps(), &|id| is_live[id]),
            for_time: pass(system.continuous_roots().chain(plain_gaps()).collect(), &|id| {
                has_time[id] && !has_others[id]
            }),
            rates: rates().map(|rate| places[rate.root]).collect(),
            by_state,
            by_parameter,
            initials: system.states.iter().map(|state| output(&state.initial)).collect(),
            gaps: gaps().map(output).collect(),
            events: system.events.iter().map(|it| assigned(&it.assignments)).collect(),
            doses: system.doses.iter().map(|it| assigned(&it.assignments)).collect(),
            inputs,
            bases: written.iter().filter_map(base).collect(),
            is_driven: written.iter().any(uses_time)
                || rates().any(|it| it.root == system.time_node),
            switches,
            nodes,
            places,
        }
    }

    pub fn len(&self) -> usize {
        self.for_derivatives.0.len() + self.by_state.len() + self.by_parameter.len()
    }

    /// The place of the time.
    pub fn time(&self) -> usize {
        self.rates.len()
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

    pub fn run(&self, pass: &Pass, values: &mut [f64]) {
        for step in &pass.0 {
            let of = |at: u32| values[at as usize];
            let (at, value) = match *step {
                TapeStep::Add(at, a, b) => (at, of(a) + of(b)),
                TapeStep::Subtract(at, a, b) => (at, of(a) - of(b)),
                TapeStep::Multiply(at, a, b) => (at, of(a) * of(b)),
                TapeStep::Divide(at, a, b) => (at, of(a) / of(b)),
                TapeStep::Chain(at, a, b) => (at, Binary::Chain.of(of(a), of(b))),
                TapeStep::Negate(at, a) => (at, -of(a)),
                TapeStep::Other(at) => (at, self.value(at as usize, values)),
            };
            values[at as usize] = value;
        }
    }

    /// Of the node at this place, from its operands. A leaf keeps its own.
    #[inline(never)]
    pub fn value(&self, at: usize, values: &[f64]) -> f64 {
        self.nodes[at].value(values, |_| values[at])
    }
}

impl Pass {
    /// The places that it writes.
    pub fn targets(&self) -> impl Iterator<Item = usize> {
        use TapeStep::{Add, Chain, Divide, Multiply, Negate, Other, Subtract};
        self.0.iter().map(|step| {
            let (Add(at, ..)
            | Subtract(at, ..)
            | Multiply(at, ..)
            | Divide(at, ..)
            | Chain(at, ..)
            | Negate(at, _)
            | Other(at)) = *step;
            at as usize
        })
    }
}

impl TapeStep {
    fn of(at: usize, node: Node) -> Self {
        let at = at as u32;
        match node {
            Node::Binary(Binary::Add, a, b) => Self::Add(at, a as u32, b as u32),
            Node::Binary(Binary::Subtract, a, b) => Self::Subtract(at, a as u32, b as u32),
            Node::Binary(Binary::Multiply, a, b) => Self::Multiply(at, a as u32, b as u32),
            Node::Binary(Binary::Divide, a, b) => Self::Divide(at, a as u32, b as u32),
            Node::Binary(Binary::Chain, a, b) => Self::Chain(at, a as u32, b as u32),
            Node::Unary(Unary::WholePower(2), a) => Self::Multiply(at, a as u32, a as u32),
            Node::Unary(Unary::Negate, a) => Self::Negate(at, a as u32),
            _ => Self::Other(at),
        }
    }
}
