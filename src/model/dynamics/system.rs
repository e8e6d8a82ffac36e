//! A model's differential equations, as nodes of its graph.
#![cfg_attr(not(feature = "dynamics"), allow(dead_code))]

use std::collections::HashMap;

use crate::model::experiment::Experiment;
use crate::model::graph::{Graph, Id, Node};

/// A node, with its derivative by each leaf.
#[derive(Clone, Debug)]
pub(crate) struct Differentiable {
    pub root: Id,
    pub derivatives: Vec<(Node, Id)>,
}

impl From<Id> for Differentiable {
    /// The derivatives come later.
    fn from(root: Id) -> Self {
        Self { root, derivatives: Vec::new() }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct StateVariable {
    pub name: String,
    pub rate: Differentiable,
    /// For a steady one, the state itself.
    pub initial: Differentiable,
    pub is_steady: bool,
    /// The largest size that its own column shows, or 0 if it has none.
    pub measured: f64,
    /// The share of its size down to which an observation resolves it.
    pub resolution: f64,
}

/// New values for some states, all computed from the old ones.
pub(crate) type Assignments = Vec<(usize, Differentiable)>;

#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub test: Id,
    pub assignments: Assignments,
}

#[derive(Clone, Debug)]
pub(crate) struct Dose {
    pub amount: Id,
    /// Those that the amount reads, in the dose's own row.
    pub columns: Vec<usize>,
    pub assignments: Assignments,
}

/// Where some tests or a `floor` change within a run.
#[derive(Clone, Debug)]
pub(crate) struct Surface {
    /// The difference of the two sides of the tests, or the argument of `floor`.
    pub gap: Differentiable,
    /// Each such node, and 1 or −1 for the order of its sides.
    pub switches: Vec<(Id, f64)>,
    pub is_floor: bool,
    /// Whether it depends on the time alone, so that its crossings are known before the solve.
    pub is_timed: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct OdeSystem {
    pub states: Vec<StateVariable>,
    pub events: Vec<Event>,
    pub doses: Vec<Dose>,
    pub surfaces: Vec<Surface>,
    /// The column of times, and its node.
    pub time: usize,
    pub time_node: Id,
    pub start: Id,
    /// The group whose levels are separate runs.
    pub runs: Option<usize>,
    /// The columns that change within a run.
    pub inputs: Vec<usize>,
    pub experiment: Experiment,
}

impl OdeSystem {
    /// All that is evaluated at any time of a run: the rates, the initial values and the events.
    pub fn continuous_roots(&self) -> impl Iterator<Item = Id> {
        let states = self.states.iter().flat_map(|state| [state.rate.root, state.initial.root]);
        let events = self.events.iter().flat_map(|event| {
            event.assignments.iter().map(|(_, value)| value.root).chain([event.test])
        });
        states.chain(events).chain([self.start])
    }

    /// Those, and the doses.
    pub fn roots(&self) -> impl Iterator<Item = Id> {
        self.continuous_roots().chain(self.doses.iter().map(|dose| dose.amount))
    }

    /// The state that a node is the dose or the new value of.
    pub fn jumped_by(&self, id: Id) -> Option<usize> {
        let mut assignments = self.events.iter().flat_map(|event| &event.assignments);
        let of_event = assignments.find(|(_, value)| value.root == id).map(|(state, _)| *state);
        of_event
            .or_else(|| Some(self.doses.iter().find(|dose| dose.amount == id)?.assignments[0].0))
    }

    /// Finds the surfaces, and adds all derivatives to the graph.
    pub(crate) fn differentiate(&mut self, graph: &mut Graph) {
        self.find_surfaces(graph);
        for state in &mut self.states {
            state.rate.derivatives = graph.derivatives(state.rate.root);
            state.initial.derivatives = graph.derivatives(state.initial.root);
        }
        // The time of a jump moves with the parameters, so these need their derivatives by it too.
        let events = self.events.iter_mut().map(|it| &mut it.assignments);
        let values = events.chain(self.doses.iter_mut().map(|it| &mut it.assignments)).flatten();
        for it in
            values.map(|(_, value)| value).chain(self.surfaces.iter_mut().map(|it| &mut it.gap))
        {
            it.derivatives = graph.derivatives_by(it.root, |it| it.on_parameters || it.on_columns);
        }
    }

    fn find_surfaces(&mut self, graph: &mut Graph) {
        let rates = self.states.iter().map(|state| state.rate.root);
        let parts = graph.parts(rates.chain(self.events.iter().map(|event| event.test)));
        let [mut has_time, mut has_others] = [(); 2].map(|()| vec![false; graph.nodes.len()]);
        let mut by_sides: HashMap<[Id; 2], usize> = HashMap::new();
        for id in parts {
            let node = graph.nodes[id];
            has_time[id] = id == self.time_node || node.operands().any(|it| has_time[it]);
            has_others[id] = node.operands().any(|it| has_others[it])
                || matches!(node, Node::State(_))
                || matches!(node, Node::Column(column) if self.inputs.contains(&column));
            let sides: Vec<Id> = node.operands().collect();
            let is_order = !matches!(node, Node::Binary(function, ..) if !function.is_order());
            if !(node.is_step() && is_order && (has_time[id] || has_others[id])) {
                continue;
            }
            let (is_floor, is_timed) = (sides.len() == 1, !has_others[id]);
            let key =
                if is_floor { [id; 2] } else { [sides[0].min(sides[1]), sides[0].max(sides[1])] };
            let index = *by_sides.entry(key).or_insert(self.surfaces.len());
            if index == self.surfaces.len() {
                let gap = if is_floor { sides[0] } else { graph.difference(key) };
                self.surfaces.push(Surface {
                    gap: gap.into(),
                    switches: Vec::new(),
                    is_floor,
                    is_timed,
                });
            }
            self.surfaces[index]
                .switches
                .push((id, if is_floor || sides[0] == key[0] { 1.0 } else { -1.0 }));
        }
    }
}
