//! Orthogonal distance regression (Boggs, Byrd and Schnabel 1987). With errors in its predictors, a row costs
//!
//! ```text
//! min over δ of (f(x + δ) − y)² / σ² + Σ δₖ² / σₖ².
//! ```
//!
//! Each row's `δ` is solved for at every evaluation, so the fit sees the parameters alone, and its
//! time is linear in the rows. The row's derivatives are those of `f` at `x + δ`, over the root of the
//! effective variance `σ² + Σ (σₖ ∂f/∂xₖ)²`.

use crate::solver::vector::dot;
use std::sync::Arc;

use crate::model::bound::{Core, Observation};
use crate::model::graph::Node;
use crate::model::graph::program::Program;

/// A row is done when its step is below this many σ, plus what rounding does.
const TOLERANCE: f64 = 1e-10;
const MOST_STEPS: usize = 100;

/// The secant method may shorten or lengthen a Gauss–Newton step by this factor.
const STEP_RANGE: f64 = 20.0;

/// A column of the model, and its σ in each row of the data.
#[derive(Clone)]
pub(crate) struct PredictorErrors {
    pub column: usize,
    pub name: String,
    pub sigma: Arc<Vec<f64>>,
}

/// One observation that reads such columns.
pub(crate) struct OrthogonalDistance {
    /// Its outputs are the prediction, then its derivative by each predictor.
    program: Program,
    predictors: Vec<PredictorErrors>,
}

/// The solution for a block of rows.
pub(crate) struct Shifts<'a> {
    predictors: &'a [PredictorErrors],
    /// `δₖ / σₖ`, row by row.
    shifts: Vec<f64>,
    rows: Vec<RowState>,
}

#[derive(Clone, Copy)]
struct RowState {
    cost: f64,
    /// Has the sign of the residual.
    side: f64,
    /// `σ` over the root of the effective variance.
    factor: f64,
    step_length: f64,
}

impl OrthogonalDistance {
    /// None if the observation reads none of these predictors.
    pub fn new(core: &Core, observation: &Observation, all: &[PredictorErrors]) -> Option<Self> {
        let mut graph = core.graph.clone();
        let derivatives = graph.derivatives_by(observation.root, |it| it.on_columns);
        let with_derivative = |errors: &PredictorErrors| {
            let found = derivatives.iter().find(|(leaf, _)| *leaf == Node::Column(errors.column));
            found.map(|(_, derivative)| (errors.clone(), *derivative))
        };
        let (predictors, slopes): (Vec<_>, Vec<_>) = all.iter().filter_map(with_derivative).unzip();
        let program = Program::new(&graph, &[&[observation.root], &slopes[..]].concat());
        (!predictors.is_empty()).then_some(Self { program, predictors })
    }

    /// Gauss–Newton steps, with their lengths from the secant method, for all `rows` at once.
    pub fn solve(
        &self,
        core: &Core,
        point: &[f64],
        rows: &[usize],
        observed: &[f64],
        precisions: &[f64],
    ) -> Shifts<'_> {
        let count = self.predictors.len();
        let mut interpreter = self.program.start(rows.len(), |leaf| core.leaf(leaf, 0, point));
        let first = RowState { cost: f64::NAN, side: 1.0, factor: 1.0, step_length: 1.0 };
        let mut states = vec![first; rows.len()];
        let [mut shifts, mut steps] = [(); 2].map(|()| vec![0.0; rows.len() * count]);
        let mut active: Vec<usize> = (0..rows.len()).filter(|it| precisions[*it] > 0.0).collect();
        let (mut trials, mut slopes) = (Vec::new(), vec![0.0; count]);
        for round in 0..MOST_STEPS {
            let active_rows: Vec<usize> = active.iter().map(|it| rows[*it]).collect();
            trials.clear();
            for &index in &active {
                let own = index * count..(index + 1) * count;
                trials.extend(own.map(|k| shifts[k] + states[index].step_length * steps[k]));
            }
            interpreter.run(active.len(), &|leaf, out| {
                core.load(leaf, &active_rows, point, out);
                shift(&self.predictors, &trials, leaf, &active_rows, out);
            });
            let mut outputs = trials.chunks_exact(count).zip(interpreter.output(0)).enumerate();
            active.retain(|&index| {
                let Some((place, (trial, value))) = outputs.next() else { return false };
                let (state, precision) = (&mut states[index], precisions[index]);
                let (shift, step) =
                    (&mut shifts[index * count..][..count], &mut steps[index * count..][..count]);
                let mut rounding = (value * precision).abs();
                for (k, (slope, errors)) in slopes.iter_mut().zip(&self.predictors).enumerate() {
                    let by_x = interpreter.output(1 + k)[place] * precision;
                    let by_x = if by_x.is_finite() { by_x } else { 0.0 };
                    *slope = by_x * errors.sigma[rows[index]];
                    rounding += (by_x * core.columns[errors.column].values[rows[index]]).abs();
                }
                let (residual, rounding) =
                    ((value - observed[index]) * precision, 4.0 * f64::EPSILON * rounding);
                let cost = residual * residual + dot(trial, trial);
                if round == 0
                    || cost <= state.cost * (1.0 + 1e-14) + 2.0 * rounding * residual.abs()
                {
                    let (variance, side) =
                        (1.0 + dot(&slopes, &slopes), residual - dot(&slopes, trial));
                    let (mut moved, mut bent) = (0.0, 0.0);
                    for k in 0..count {
                        let next = -slopes[k] * side / variance - trial[k];
                        moved += (trial[k] - shift[k]).powi(2);
                        bent += (trial[k] - shift[k]) * (step[k] - next);
                        (shift[k], step[k]) = (trial[k], next);
                    }
                    let step_length = if bent > 0.0 {
                        (moved / bent).clamp(STEP_RANGE.recip(), STEP_RANGE)
                    } else {
                        1.0
                    };
                    *state = RowState { cost, side, factor: variance.sqrt().recip(), step_length };
                } else {
                    state.step_length *= 0.25;
                }
                state.step_length * dot(step, step).sqrt() > TOLERANCE + rounding * state.factor
            });
            if active.is_empty() {
                break;
            }
        }
        Shifts { predictors: &self.predictors, shifts, rows: states }
    }
}

fn shift(
    predictors: &[PredictorErrors],
    shifts: &[f64],
    leaf: Node,
    rows: &[usize],
    out: &mut [f64],
) {
    let Some(k) = predictors.iter().position(|it| leaf == Node::Column(it.column)) else { return };
    for ((out, row), shifts) in out.iter_mut().zip(rows).zip(shifts.chunks_exact(predictors.len()))
    {
        *out += shifts[k] * predictors[k].sigma[*row];
    }
}

impl Shifts<'_> {
    /// Moves the values of a `leaf` to where the rows are closest to the curve.
    pub fn apply(&self, leaf: Node, rows: &[usize], out: &mut [f64]) {
        shift(self.predictors, &self.shifts, leaf, rows, out);
    }

    /// Turns the derivatives there into those of the distances, and writes the distances last, in the
    /// units of the left side.
    pub fn write_distances(&self, columns: &mut [f64], precisions: &[f64]) {
        let (derivatives, residuals) = columns.split_at_mut(columns.len() - self.rows.len());
        for column in derivatives.chunks_exact_mut(self.rows.len()) {
            column.iter_mut().zip(&self.rows).for_each(|(entry, row)| *entry *= row.factor);
        }
        for ((residual, row), precision) in residuals.iter_mut().zip(&self.rows).zip(precisions) {
            *residual = row.cost.sqrt().copysign(row.side) / precision;
        }
    }
}
