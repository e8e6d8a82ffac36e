//! The terms of a sum, such as the peaks of a spectrum, for a plot.

use crate::model::bound::BoundModel;
use crate::model::graph::{Binary, Id, Node, Unary};

impl BoundModel {
    /// If the right side of an observation sums from 2 to `most` terms that are nonlinear in their
    /// parameters: the values of each, on top of the other terms, which are its background.
    pub(crate) fn separate_terms(
        &self,
        observation: usize,
        point: &[f64],
        most: usize,
    ) -> Vec<Vec<f64>> {
        let (core, observation) = (&self.core, &self.observations[observation]);
        let (mut open, mut terms) = (vec![(1.0, observation.root)], Vec::new());
        while let Some((sign, id)) = open.pop() {
            match core.graph.nodes[id] {
                _ if open.len() + terms.len() > 4 * most => return Vec::new(),
                Node::Binary(Binary::Add, a, b) => open.extend([(sign, b), (sign, a)]),
                Node::Binary(Binary::Subtract, a, b) => open.extend([(-sign, b), (sign, a)]),
                Node::Unary(Unary::Negate, a) => open.push((-sign, a)),
                _ => terms.push((sign, id)),
            }
        }
        let is_shaped = |(_, id): &(f64, Id)| {
            core.graph.dependencies[*id].on_columns
                && core.graph.grouped_parameters([*id]).len() > 1
        };
        let (shaped, background): (Vec<_>, Vec<_>) = terms.into_iter().partition(is_shaped);
        if !(2..=most).contains(&shaped.len())
            || core.graph.dependencies[observation.root].on_states
        {
            return Vec::new();
        }
        let add = |mut sum: Vec<f64>, &(sign, id): &(f64, Id)| {
            let values = core.evaluate(id, &observation.rows, point);
            sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += sign * value);
            sum
        };
        let background = background.iter().fold(vec![0.0; observation.rows.len()], add);
        shaped.iter().map(|term| add(background.clone(), term)).collect()
    }
}
