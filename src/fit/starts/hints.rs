//! What the data suggest to the draws: where the fit misses most, the edges, the frequencies, and the
//! sizes of the states.

use super::periodogram::Periodogram;
use super::structure::Structure;
use crate::fit::solve::problem::FitProblem;
use crate::model::BoundModel;
use crate::model::dynamics::system::StateVariable;
use crate::model::graph::{Id, Node};
use crate::solver::vector::max_norm;

const SWINGS: f64 = 10.0;

/// What the data say, or what is left of them after the best fit so far.
pub(super) struct Hints<'a> {
    pub structure: &'a Structure<'a>,
    pub task: &'a FitProblem,
    /// For each observation and row of it.
    pub residuals: Vec<Vec<f64>>,
    /// For each observation: the indices at which a column is least or greatest.
    pub edges: Vec<Vec<usize>>,
    /// For each of the structure's waves.
    pub periodograms: Vec<Option<Periodogram>>,
    /// The size of each state.
    pub states: Vec<f64>,
    /// For each column that gives doses, one of those; and 0 for the others.
    pub doses: Vec<f64>,
    /// The share of the time of differential equations that the search looks at.
    pub horizon: f64,
}

fn largest_in(model: &BoundModel, column: usize) -> f64 {
    max_norm(model.formula().columns[column].values.iter())
}

/// A state is as large as its readings or its initial value, or failing those as the largest other.
fn sizes_of_states(model: &BoundModel, neutral: &[f64], horizon: f64) -> Vec<f64> {
    let (core, rows) = (model.formula(), &model.observations[0].rows[..1]);
    let size = |state: &StateVariable| match state.measured {
        0.0 if !core.graph.dependencies[state.initial.root].on_parameters => {
            core.evaluate(state.initial.root, rows, neutral)[0].abs()
        }
        measured => measured,
    };
    let mut own: Vec<f64> =
        core.system.iter().flat_map(|system| &system.states).map(size).collect();
    let longest = model
        .observations
        .iter()
        .flat_map(|it| &it.rows)
        .map(|row| core.elapsed(*row))
        .fold(0.0, f64::max);
    for (index, state) in core.system.iter().flat_map(|system| system.states.iter().enumerate()) {
        // A state that is the rate of another changes that one a few times over.
        if let Node::State(velocity) = core.graph.nodes[state.rate.root]
            && own[velocity] == 0.0
            && longest > 0.0
        {
            own[velocity] = SWINGS * own[index] / (longest * horizon);
        }
    }
    for dose in core.system.iter().flat_map(|system| &system.doses) {
        let size = &mut own[dose.assignments[0].0];
        *size = if *size > 0.0 {
            *size
        } else {
            dose.columns.iter().map(|it| largest_in(model, *it)).product()
        };
    }
    let largest =
        |values: &mut dyn Iterator<Item = &f64>| Some(max_norm(values)).filter(|it| *it > 0.0);
    let usual = largest(&mut own.iter())
        .or_else(|| largest(&mut model.observations.iter().flat_map(|it| &it.values)));
    own.iter().map(|size| if *size > 0.0 { *size } else { usual.unwrap_or(1.0) }).collect()
}

impl<'a> Hints<'a> {
    pub fn new(
        structure: &'a Structure<'a>,
        task: &'a FitProblem,
        observed: &[f64],
        best: Option<&[f64]>,
        horizon: f64,
    ) -> Self {
        let (model, core) = (structure.model, structure.model.formula());
        // A full solve for a poor candidate could take longer than the whole search.
        let (fitted, mut first) =
            (best.filter(|_| core.system.is_none()).and_then(|point| model.predict(point).ok()), 0);
        let (mut residuals, mut edges) = (Vec::new(), Vec::new());
        for observation in model.observations() {
            let mean = observation.values.iter().sum::<f64>() / observation.rows.len() as f64;
            let residual = |index: usize| {
                (observed[index] - fitted.as_ref().map_or(mean, |it| it[index]))
                    * f64::from(task.weighting.precisions[index] > 0.0)
            };
            residuals
                .push((first..first + observation.rows.len()).map(residual).collect::<Vec<f64>>());
            first += observation.rows.len();
            let ends = |values: &[f64]| {
                let by_value = |a: &usize, b: &usize| {
                    values[observation.rows[*a]].total_cmp(&values[observation.rows[*b]])
                };
                [
                    (0..observation.rows.len()).min_by(by_value),
                    (0..observation.rows.len()).max_by(by_value),
                ]
            };
            let columns =
                core.columns.iter().filter(|column| observation.columns.contains(&column.name));
            edges.push(
                columns.flat_map(|column| ends(&column.values)).flatten().chain([0]).collect(),
            );
        }
        let neutral: Vec<f64> = (0..task.names.len())
            .map(|k| if task.is_fixed(k) { task.range(k)[0] } else { 1.0 })
            .collect();
        let periodogram = |&(angle, index): &(Id, usize)| {
            let observation = &model.observations[index];
            Periodogram::new(
                &core.evaluate(angle, &observation.rows, &neutral),
                &residuals[index],
                &model.strata(observation),
            )
        };
        let dose = |column: usize| {
            let mut doses = core.system.iter().flat_map(|system| &system.doses);
            if doses.any(|dose| dose.columns.contains(&column)) {
                largest_in(model, column)
            } else {
                0.0
            }
        };
        let periodograms = structure.waves.iter().map(periodogram).collect();
        Self {
            structure,
            task,
            residuals,
            edges,
            periodograms,
            states: if core.system.is_some() {
                sizes_of_states(model, &neutral, horizon)
            } else {
                Vec::new()
            },
            doses: (0..core.columns.len()).map(dose).collect(),
            horizon,
        }
    }
}
