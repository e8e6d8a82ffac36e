//! What the data suggest to the draws: where the fit misses most, the edges, the frequencies, and the
//! sizes of the states.

use super::periodogram::Periodogram;
use super::structure::Structure;
use crate::fit::problem::FitProblem;
use crate::model::BoundModel;
use crate::model::graph::Id;
use crate::model::system::StateVariable;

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
}

/// A state is as large as its readings or its initial value, or failing those as the largest other.
fn sizes_of_states(model: &BoundModel, neutral: &[f64]) -> Vec<f64> {
    let (core, rows) = (&model.core, &model.observations[0].rows[..1]);
    let size = |state: &StateVariable| match state.measured {
        0.0 if !core.graph.dependencies[state.initial].on_parameters => {
            core.evaluate(state.initial, rows, neutral)[0].abs()
        }
        measured => measured,
    };
    let own: Vec<f64> = core.system.iter().flat_map(|system| &system.states).map(size).collect();
    let largest = |values: &mut dyn Iterator<Item = &f64>| {
        Some(values.fold(0.0, |most: f64, it| most.max(it.abs()))).filter(|it| *it > 0.0)
    };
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
    ) -> Self {
        let (model, core) = (structure.model, &structure.model.core);
        let (fitted, mut first) = (best.and_then(|point| model.predict(point).ok()), 0);
        let (mut residuals, mut edges) = (Vec::new(), Vec::new());
        for observation in &model.observations {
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
                &core.strata(observation),
            )
        };
        let periodograms = structure.waves.iter().map(periodogram).collect();
        Self {
            structure,
            task,
            residuals,
            edges,
            periodograms,
            states: sizes_of_states(model, &neutral),
        }
    }
}
