//! What may be wrong with a model's values, though they are finite.

use super::sweep::Evaluator;
use crate::model::bound::{BoundModel, Observation};
use crate::model::dynamics::Schedule;
use crate::model::graph::{Id, Node};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Doubt {
    /// In this observation or derived value, an integrand was 0 at every point that was tried.
    EmptyIntegral(String),
    UnstableStart,
}

impl BoundModel {
    /// Of the values at `point`.
    pub(crate) fn doubts(&self, point: &[f64]) -> Vec<Doubt> {
        let (core, graph) = (&self.core, &self.core.graph);
        let point = &core.with_aliases(point);
        let is_blind = |observation: &Observation| {
            let values = |id: Id| core.evaluate(id, &observation.rows, point);
            graph.parts([observation.root]).into_iter().any(|id| {
                let (Node::Integral(_, _, from, to), 0) =
                    (graph.nodes[id], graph.dependencies[id].variables)
                else {
                    return false;
                };
                values(from) != values(to) && values(id).iter().all(|it| *it == 0.0)
            })
        };
        let blind = self
            .observations
            .iter()
            .chain(&core.derived)
            .filter(|it| core.has_integrals() && is_blind(it));
        let mut doubts: Vec<Doubt> =
            blind.map(|it| Doubt::EmptyIntegral(it.label.clone())).collect();
        if core.system.iter().flat_map(|it| &it.states).any(|it| it.is_steady) {
            let evaluator = Evaluator::new(self, &[]);
            evaluator.values(point, None);
            doubts.extend(
                evaluator.schedule.filter(Schedule::began_unstable).map(|_| Doubt::UnstableStart),
            );
        }
        doubts
    }
}
