//! What the Jacobian at a solution says of the free parameters.

use nalgebra::DMatrix;

use super::sparse::SparseMatrix;
use crate::fit::likelihood::weighting::{Prior, Weighting};
use crate::fit::output::warning::Obstacle;
use crate::fit::result::{JacobianSource, NullSpace, Status};
use crate::fit::solve::factor::{Axes, Factor, SparseRow, usable};
use crate::fit::solve::problem::FitProblem;
use crate::model::blocks::MOST_PARAMETERS;

/// The R factor of a Jacobian and its source, or why there is none.
pub(crate) type Factored<'a> = Result<(&'a Factor, JacobianSource), Obstacle>;

pub(super) struct Information {
    /// Rows `f` with `(JᵀJ)⁺ = Σ f fᵀ`, as many as the rank, each with the share of it that is the priors'.
    pub factor: Vec<(Vec<f64>, f64)>,
    /// Above [`MOST_PARAMETERS`], the rows that lie within one block are kept apart.
    pub block_factor: Vec<(SparseRow, f64)>,
    /// For each parameter, whether it has a part in a direction that changes no residual.
    pub undetermined: Vec<bool>,
    /// For each, whether it changes no residual by itself.
    pub has_no_effect: Vec<bool>,
    pub null_space: Option<NullSpace>,
}

impl Information {
    pub fn new(factored: Factored<'_>, task: &FitProblem, point: &[f64]) -> Result<Self, Obstacle> {
        let ((r_factor, source), Weighting { epsilon, priors, .. }) = (factored?, &task.weighting);
        let count = point.len();
        let free: Vec<bool> =
            (0..count).map(|k| status(task, k, point[k]) == Status::Free).collect();
        let (norms, least_part) = (r_factor.column_norms(), source.axis_resolution(*epsilon));
        let Axes { mut known, mut null, mut known_in_blocks, mut null_in_blocks } =
            r_factor.axes(&free, &norms, source.resolution(*epsilon)).ok_or(Obstacle::NotFinite)?;
        if count <= MOST_PARAMETERS {
            let whole = |entries: SparseRow| {
                let mut row = vec![0.0; count];
                entries.into_iter().for_each(|(k, value)| row[k] = value);
                row
            };
            known.extend(known_in_blocks.drain(..).map(whole));
            null.extend(null_in_blocks.drain(..).map(whole));
        }

        let (scales, mut undetermined) = (usable(&norms), vec![false; count]);
        let parts = null.iter().flat_map(|axis| axis.iter().copied().enumerate());
        for (k, part) in parts.chain(null_in_blocks.iter().flatten().copied()) {
            undetermined[k] |= (part * scales[k]).abs() > least_part;
        }
        let null_space = (!null.is_empty() || !null_in_blocks.is_empty()).then(|| NullSpace {
            directions: null,
            block_directions: SparseMatrix::from_rows(null_in_blocks),
            errors: (0..count).map(|k| f64::from(free[k]) * least_part / scales[k]).collect(),
        });
        let with_share = |row: SparseRow| {
            let precision = |k: usize| {
                let place = priors.binary_search_by_key(&k, |prior| prior.parameter);
                place.map_or(0.0, |place| priors[place].precision)
            };
            let share: f64 = row.iter().map(|(k, it)| (it * precision(*k)).powi(2)).sum();
            (row, share.min(1.0))
        };
        Ok(Self {
            factor: with_shares(known, priors),
            block_factor: known_in_blocks.into_iter().map(with_share).collect(),
            undetermined,
            has_no_effect: (0..count).map(|k| free[k] && !norms[k].is_normal()).collect(),
            null_space,
        })
    }

    pub fn rank(&self) -> usize {
        self.factor.len() + self.block_factor.len()
    }

    pub fn leverage(&self) -> f64 {
        let shares =
            self.factor.iter().map(|it| it.1).chain(self.block_factor.iter().map(|it| it.1));
        shares.map(|share| 1.0 - share).sum()
    }
}

/// Turns the `rows` to the eigenvectors of the priors' share, along which those and the readings can be scaled apart.
fn with_shares(rows: Vec<Vec<f64>>, priors: &[Prior]) -> Vec<(Vec<f64>, f64)> {
    let root = DMatrix::from_fn(rows.len(), priors.len(), |row, k| {
        rows[row][priors[k].parameter] * priors[k].precision
    });
    let eigen = (!root.is_empty())
        .then(|| (&root * root.transpose()).try_symmetric_eigen(f64::EPSILON, 100_000));
    let Some(Some(eigen)) = eigen else { return rows.into_iter().map(|row| (row, 0.0)).collect() };
    let factor = DMatrix::from_fn(rows.len(), rows[0].len(), |row, k| rows[row][k]);
    let turned = eigen.eigenvectors.tr_mul(&factor);
    let pairs = turned.row_iter().zip(&eigen.eigenvalues);
    pairs.map(|(row, share)| (row.iter().copied().collect(), share.clamp(0.0, 1.0))).collect()
}

/// The number of parameters that the readings decide, and not the priors.
pub(crate) fn leverage(factored: Factored<'_>, task: &FitProblem, point: &[f64]) -> Option<f64> {
    Information::new(factored, task, point).ok().map(|it| it.leverage())
}

pub(super) fn status(task: &FitProblem, parameter: usize, value: f64) -> Status {
    match task.range(parameter) {
        [lower, upper] if lower == upper => Status::Fixed,
        [lower, _] if value == lower => Status::AtLowerBound,
        [_, upper] if value == upper => Status::AtUpperBound,
        _ => Status::Free,
    }
}
