//! What the formula says of its parameters: which are linear, which form a term, and what they feed.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::fit::solve::problem::FitProblem;
use crate::model::BoundModel;
use crate::model::graph::{Binary, Graph, Id, Node, Unary};

pub(crate) struct Structure<'a> {
    pub model: &'a BoundModel,
    /// Free parameters in which the model is linear, all together; and the other free ones.
    pub linear: Vec<usize>,
    pub nonlinear: Vec<usize>,
    /// The grouped parameters that differential equations or their initial values use.
    pub in_equations: Vec<usize>,
    /// For each parameter.
    pub grouped_of: Vec<usize>,
    /// For each grouped parameter: its node, and the observations that use it.
    pub leaves: Vec<(Id, Vec<usize>)>,
    /// For each node of the model, those that use it.
    pub users: Vec<Vec<Id>>,
    /// For each node, whether it depends on a free parameter, and on a linear one.
    pub is_free: Vec<bool>,
    pub has_linear: Vec<bool>,
    /// The grouped parameters in each term of the sums that the right sides are.
    terms: Vec<Vec<usize>>,
    /// Each argument of an oscillating function that has a free parameter and a column, and its observation.
    pub waves: Vec<(Id, usize)>,
}

/// A largest set is hard to find; this takes those with the fewest conflicts first.
fn linear_grouped(model: &BoundModel, is_free: &[bool]) -> Vec<usize> {
    let graph = &model.formula().graph;
    let mut conflicts = vec![Vec::new(); is_free.len()];
    for observation in model.observations() {
        for &(leaf, derivative) in &observation.derivatives {
            if let Node::GroupedParameter(grouped) = leaf {
                conflicts[grouped].extend(graph.grouped_parameters([derivative]));
            }
        }
        // A step has no derivative to show it by.
        let parts = graph.parts([observation.root]);
        let tests = parts.into_iter().filter(|id| graph.nodes[*id].is_step());
        graph
            .grouped_parameters(tests)
            .into_iter()
            .for_each(|grouped| conflicts[grouped].push(grouped));
    }
    let mut eligible: Vec<usize> =
        (0..is_free.len()).filter(|&it| is_free[it] && !conflicts[it].contains(&it)).collect();
    let count = |grouped: &usize| {
        eligible.iter().filter(|other| conflicts[*grouped].contains(other)).count()
    };
    let counts: Vec<usize> = (0..is_free.len()).map(|grouped| count(&grouped)).collect();
    eligible.sort_by_key(|grouped| counts[*grouped]);
    eligible.into_iter().fold(Vec::new(), |mut chosen, grouped| {
        if !chosen.iter().any(|other: &usize| {
            conflicts[grouped].contains(other) || conflicts[*other].contains(&grouped)
        }) {
            chosen.push(grouped);
        }
        chosen
    })
}

fn terms(graph: &Graph, roots: &[Id]) -> Vec<Vec<usize>> {
    let (mut open, mut seen, mut terms) =
        (roots.to_vec(), vec![false; graph.nodes.len()], Vec::new());
    while let Some(id) = open.pop() {
        match graph.nodes[id] {
            _ if std::mem::replace(&mut seen[id], true) => {}
            node @ (Node::Binary(Binary::Add | Binary::Subtract, ..)
            | Node::Unary(Unary::Negate, _)) => {
                open.extend(node.operands());
            }
            _ => terms.push(graph.grouped_parameters([id])),
        }
    }
    terms
}

impl<'a> Structure<'a> {
    pub fn new(model: &'a BoundModel, task: &FitProblem) -> Self {
        let (core, graph) = (model.formula(), &model.formula().graph);
        let grouped_parameters = 0..core.grouped_parameters.len();
        let is_real = |grouped: &usize| core.grouped_parameters[*grouped].level.is_none();
        let grouped_of: Vec<usize> = grouped_parameters
            .clone()
            .filter(is_real)
            .flat_map(|it| core.members(it).map(move |_| it))
            .collect();
        let free_grouped: Vec<bool> = grouped_parameters
            .map(|it| is_real(&it) && core.members(it).any(|k| !task.is_fixed(k)))
            .collect();
        let equations: Vec<Id> = core.system.iter().flat_map(|system| system.roots()).collect();
        let in_equations = graph.grouped_parameters(equations.iter().copied());
        let eligible: Vec<bool> = (0..free_grouped.len())
            .map(|it| free_grouped[it] && !in_equations.contains(&it))
            .collect();
        let linear_grouped = linear_grouped(model, &eligible);
        let free = (0..grouped_of.len()).filter(|k| !task.is_fixed(*k));
        let (linear, nonlinear) = free.partition(|k| linear_grouped.contains(&grouped_of[*k]));

        let roots: Vec<Id> =
            model.observations.iter().map(|observation| observation.root).collect();
        let (mut users, mut leaves) =
            (vec![Vec::new(); core.written], vec![(0, Vec::new()); core.grouped_parameters.len()]);
        let (mut is_free, mut has_linear) = (vec![false; core.written], vec![false; core.written]);
        for id in graph.parts(roots.iter().chain(&equations).copied()) {
            for operand in graph.nodes[id].operands() {
                // The size of a test says nothing of the size of what it chooses.
                if !matches!(graph.nodes[id], Node::Where(test, a, b) if test == operand && a != test && b != test)
                {
                    users[operand].push(id);
                }
                (is_free[id], has_linear[id]) =
                    (is_free[id] || is_free[operand], has_linear[id] || has_linear[operand]);
            }
            if let Node::GroupedParameter(grouped) = graph.nodes[id] {
                (is_free[id], has_linear[id]) =
                    (free_grouped[grouped], linear_grouped.contains(&grouped));
            }
        }
        let mut waves = Vec::new();
        for (index, root) in roots.iter().enumerate() {
            for id in
                graph.parts([*root].into_iter().chain(
                    equations.iter().copied().filter(|_| graph.dependencies[*root].on_states),
                ))
            {
                match graph.nodes[id] {
                    Node::GroupedParameter(grouped) => {
                        leaves[grouped].0 = id;
                        leaves[grouped].1.push(index);
                    }
                    Node::Unary(function, angle)
                        if function.oscillates()
                            && is_free[angle]
                            && graph.dependencies[angle].on_columns
                            && graph.dependencies[angle].variables == 0
                            && !waves.iter().any(|(known, _)| *known == angle) =>
                    {
                        waves.push((angle, index));
                    }
                    _ => {}
                }
            }
        }
        let terms = terms(graph, &[roots, equations].concat());
        Self {
            model,
            linear,
            nonlinear,
            in_equations,
            grouped_of,
            leaves,
            users,
            is_free,
            has_linear,
            terms,
            waves,
        }
    }

    /// The linear parameters that are factors of terms with nonlinear ones.
    pub fn amplitudes(&self) -> Vec<usize> {
        let has = |term: &Vec<usize>, k: &usize| term.contains(&self.grouped_of[*k]);
        let shaped: Vec<&Vec<usize>> =
            self.terms.iter().filter(|term| self.nonlinear.iter().any(|k| has(term, k))).collect();
        let is_amplitude = |k: &usize| shaped.iter().any(|term| has(term, k));
        self.linear.iter().copied().filter(|k| shaped.len() > 1 && is_amplitude(k)).collect()
    }

    /// Whether an oscillating function reads this parameter.
    pub fn is_in_angle(&self, parameter: usize) -> bool {
        let graph = &self.model.formula().graph;
        let angles = graph.nodes[..self.users.len()].iter().filter_map(|node| match node {
            Node::Unary(function, angle) if function.oscillates() => Some(*angle),
            _ => None,
        });
        graph.grouped_parameters(angles).contains(&self.grouped_of[parameter])
    }

    /// The grouped parameters that are taken from something that varies, as `m` is in `x - m`. Each comes with those
    /// that are in its term and in no other's, in the order of the formula.
    pub fn peaks(&self) -> Vec<(usize, Vec<usize>)> {
        let graph = &self.model.formula().graph;
        let is_position = |grouped: &usize| {
            let (leaf, observations) = &self.leaves[*grouped];
            !observations.is_empty()
                && self.users[*leaf].iter().any(|user| {
                    matches!(graph.nodes[*user], Node::Binary(Binary::Subtract, ..))
                        && graph.dependencies[*user].on_columns
                })
        };
        let positions: Vec<usize> = (0..self.leaves.len()).filter(is_position).collect();
        if positions.len() < 2 {
            return Vec::new();
        }
        let term = |position: &usize| {
            let has = |id: Id| graph.grouped_parameters([id]);
            let belongs = |user: &&Id| {
                let is_sum =
                    matches!(graph.nodes[**user], Node::Binary(Binary::Add | Binary::Subtract, ..));
                let is_other_term = |id: Id| {
                    self.is_free[id]
                        && graph.dependencies[id].on_columns
                        && !has(id).contains(position)
                };
                has(**user).iter().all(|it| it == position || !positions.contains(it))
                    && !(is_sum && graph.nodes[**user].operands().any(is_other_term))
            };
            let (mut nodes, mut done) = (vec![self.leaves[*position].0], 0);
            while let Some(&node) = nodes.get(done) {
                let new: Vec<Id> = self.users[node]
                    .iter()
                    .filter(|it| !nodes.contains(it))
                    .filter(belongs)
                    .copied()
                    .collect();
                nodes.extend(new);
                done += 1;
            }
            graph.grouped_parameters(nodes)
        };
        let terms: Vec<Vec<usize>> = positions.iter().map(term).collect();
        let is_own = |grouped: &usize| terms.iter().filter(|it| it.contains(grouped)).count() == 1;
        let own = terms.iter().map(|term| term.iter().copied().filter(is_own).collect());
        positions.into_iter().zip(own).collect()
    }

    pub fn has_waves(&self) -> bool {
        !self.waves.is_empty()
    }

    /// Whether a wave is squared, or taken by its size.
    pub fn is_rectified(&self, wave: usize) -> bool {
        let mut users = self.users[self.waves[wave].0].iter().flat_map(|it| &self.users[*it]);
        users.any(|it| {
            matches!(
                self.model.formula().graph.nodes[*it],
                Node::Unary(Unary::WholePower(2) | Unary::Abs, _)
            )
        })
    }

    /// How far the angles of the waves run, in all, between some rows.
    pub fn turns(&self, point: &[f64]) -> f64 {
        let span = |&(angle, observation): &(Id, usize)| {
            let rows = &self.model.observations[observation].rows;
            let rows: Vec<usize> =
                rows.iter().copied().step_by(rows.len().div_ceil(16).max(1)).collect();
            let angles = self.model.formula().evaluate(angle, &rows, point);
            angles.windows(2).map(|pair| (pair[1] - pair[0]).abs()).sum::<f64>()
        };
        self.waves.iter().map(span).sum()
    }

    /// Those of the parameters `drawn` that are in a term or two, perhaps for one group only; or just one.
    pub fn some_terms(&self, drawn: &[usize], rng: &mut StdRng) -> Vec<usize> {
        let (core, mut chosen) = (self.model.formula(), Vec::new());
        let level = |k: usize| {
            let grouped = &core.grouped_parameters[self.grouped_of[k]];
            grouped.group.map(|group| (group, k - grouped.first))
        };
        for _ in 0..rng.random_range(1..=4) / 4 + 1 {
            let Some(&one) = drawn.choose(rng) else { break };
            let terms: Vec<&Vec<usize>> =
                self.terms.iter().filter(|it| it.contains(&self.grouped_of[one])).collect();
            match terms.choose(rng).filter(|_| rng.random_bool(0.75)) {
                Some(term) => chosen.extend(drawn.iter().filter(|&&k| {
                    term.contains(&self.grouped_of[k])
                        && (level(one).is_none() || level(k) == level(one))
                })),
                None => chosen.push(one),
            }
        }
        chosen.sort_unstable();
        chosen.dedup();
        chosen
    }
}
