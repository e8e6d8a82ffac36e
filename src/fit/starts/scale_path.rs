//! A path from a parameter up the formula, to the first node whose scale is known: the argument of `exp`
//! is of order 1, what is subtracted from `x` is like `x`, the angle of a wave follows the periodogram,
//! and the prediction is like the data. Where the formula branches, the choice is random.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::structure::Structure;
use crate::model::dynamics::system::StateVariable;
use crate::model::graph::{Binary, Id, Node, Unary};

/// A place in the formula whose natural size is known.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ScaleRule {
    /// The prediction itself.
    Whole,
    /// The rate of this state, which changes by about its size in the time of the readings.
    Rate(usize),
    Initial(usize),
    /// What a dose adds to this state, or an event sets it to.
    Jump(usize),
    /// Like this other node: a position if their difference matters, a scale if their sum does.
    Like {
        other: Id,
        sign: f64,
        position_share: f64,
    },
    /// The argument of a function that bends where it is of order 1.
    OrderOne,
    Angle,
    /// Of this base.
    Exponent(Id),
    /// Of this exponent.
    Base(Id),
}

pub(super) struct ScalePath {
    pub parameter: usize,
    /// From the parameter's node to the one whose size is known.
    pub path: Vec<Id>,
    pub rule: ScaleRule,
    /// Whether it is added to something that varies from row to row, and so is drawn after that.
    pub is_offset: bool,
}

impl ScalePath {
    /// Whether its end is a power of the parameter, times something else.
    pub fn is_product(&self, structure: &Structure<'_>) -> bool {
        self.path[1..].iter().all(|id| {
            matches!(
                structure.model.formula().graph.nodes[*id],
                Node::Binary(Binary::Multiply | Binary::Divide, ..)
                    | Node::Unary(Unary::WholePower(_) | Unary::Reciprocal, _)
            )
        })
    }

    pub fn choose(structure: &Structure<'_>, parameter: usize, rng: &mut StdRng) -> Self {
        let graph = &structure.model.formula().graph;
        let varies = |id: Id| graph.dependencies[id].on_columns;
        let (mut path, mut passed) =
            (vec![structure.leaves[structure.grouped_of[parameter]].0], None);
        let states =
            structure.model.formula().system.as_ref().map_or(&[][..], |system| &system.states);
        let rule = loop {
            let own = path[path.len() - 1];
            let ends = |state: &StateVariable| {
                [state.rate.root, state.initial.root].iter().position(|root| *root == own)
            };
            let root = states.iter().enumerate().find_map(|(index, state)| {
                Some([ScaleRule::Rate(index), ScaleRule::Initial(index)][ends(state)?])
            });
            let root = root.or_else(|| {
                structure.model.formula().system.as_ref()?.jumped_by(own).map(ScaleRule::Jump)
            });
            if let Some(rule) =
                root.filter(|_| rng.random_range(0..=structure.users[own].len()) == 0)
            {
                break rule;
            }
            let Some(&user) = structure.users[own].choose(rng) else {
                // A sum that was passed says more than the size of the whole does.
                let Some((len, rule)) = passed else { break ScaleRule::Whole };
                path.truncate(len);
                break rule;
            };
            match graph.nodes[user] {
                Node::Unary(
                    Unary::Negate
                    | Unary::Abs
                    | Unary::Sqrt
                    | Unary::WholePower(_)
                    | Unary::Reciprocal,
                    _,
                ) => {}
                Node::Unary(Unary::Log | Unary::Log10 | Unary::Log2, _) if !varies(own) => {}
                Node::Unary(Unary::Exp, _)
                    if rng.random_bool(if varies(own) { 0.15 } else { 0.8 }) => {}
                Node::Unary(function, _) if function.oscillates() => break ScaleRule::Angle,
                Node::Binary(Binary::Power, base, _) if base != own => {
                    if graph.constant(base).is_none() || varies(own) || rng.random_bool(0.2) {
                        break ScaleRule::Exponent(base);
                    }
                }
                Node::Binary(Binary::Power, _, exponent) if varies(exponent) && !varies(own) => {
                    break ScaleRule::Base(exponent);
                }
                Node::Binary(Binary::Multiply | Binary::Divide | Binary::Power, ..)
                | Node::Where(..) => {}
                Node::Binary(function @ (Binary::Add | Binary::Subtract), a, b) => {
                    let (other, is_sum) = (if a == own { b } else { a }, function == Binary::Add);
                    let (sign, position_share) = if is_sum { (-1.0, 0.25) } else { (1.0, 0.8) };
                    let rule = ScaleRule::Like { other, sign, position_share };
                    if !structure.has_linear[other] {
                        // The terms of a rate are each like the whole, as the sums within a term are not.
                        let is_term = states.iter().any(|state| state.rate.root == user);
                        let share = match structure.is_free[other] {
                            true if !states.is_empty() => 0.0,
                            false if !is_term => 1.0,
                            _ => 0.25,
                        };
                        if rng.random_bool(share) {
                            break rule;
                        }
                        passed = passed.or(Some((path.len(), rule)));
                    }
                }
                Node::Binary(function, a, b)
                    if function.is_comparison()
                        || matches!(function, Binary::Min | Binary::Max) =>
                {
                    break ScaleRule::Like {
                        other: if a == own { b } else { a },
                        sign: 1.0,
                        position_share: 1.0,
                    };
                }
                _ => break ScaleRule::OrderOne,
            }
            path.push(user);
        };
        let is_added = |pair: &[Id]| {
            matches!(graph.nodes[pair[1]], Node::Binary(Binary::Add | Binary::Subtract, ..))
                && !varies(pair[0])
                && varies(pair[1])
        };
        let is_offset = path.windows(2).any(is_added) || !varies(path[path.len() - 1]);
        Self { parameter, path, rule, is_offset }
    }
}
