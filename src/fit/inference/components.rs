//! What each estimated σ contributes to the covariance. With `F` for the covariance's factor and `Jₖ` for the rows
//! that have this σ, its share of the information is `A = Fᵀ Jₖᵀ Jₖ F`.

use nalgebra::DMatrix;

use super::intervals::Parts;
use super::solved::Solved;
use super::sparse::SparseMatrix;
use crate::error::Error;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::likelihood::reweighting::LEAST_FREEDOM;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::warning::{Obstacle, Warning};
use crate::fit::result::{BlockShare, Fit, VarianceComponent};
use crate::fit::solve::factor::Factor;
use crate::fit::solve::problem::{FitProblem, Linearize};
use crate::solver::vector::dot;

/// Splits the covariance among the estimated σ, and widens the intervals to allow for them. The
/// variance under a robust loss allows for its estimated scale already.
pub(crate) fn add_variance_components(
    noise: &Likelihood<'_>,
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
) -> Result<(), Error> {
    let fit = &mut solved.fit;
    if noise.estimated.is_empty() || fit.loss.is_robust() || fit.covariance_factor.is_none() {
        return Ok(());
    }
    let (point, whole) = (fit.values(), &task.weighting);
    for (index, set) in noise.estimated.iter().enumerate() {
        let mut precisions = vec![0.0; whole.precisions.len()];
        set.values.iter().for_each(|row| precisions[*row] = whole.precisions[*row]);
        let weighting = Weighting::squares(precisions, whole.epsilon);
        let rows = weighting.rows_used() as f64;
        let Ok(part) = function.linearize(&point, &FitProblem { weighting, ..task.clone() })?
        else {
            continue;
        };
        let (share, blocks, leverage) = share_of(fit, &part.r_factor);
        let observations = noise.places(index);
        let freedom = rows - leverage - noise.nuisance_in(&set.span());
        if freedom < LEAST_FREEDOM {
            let label = fit.noise[observations.start].name();
            solved.warnings.push(Warning::NoErrors(Obstacle::Interpolated(label)));
            fit.variance_components.clear();
            fit.remove_errors();
            break;
        }
        let rows = if noise.is_restricted { freedom } else { rows };
        fit.variance_components.push(VarianceComponent {
            observations,
            share,
            blocks,
            rows,
            freedom,
        });
    }
    fit.set_intervals();
    Ok(())
}

fn listed(matrix: &DMatrix<f64>) -> Vec<Vec<f64>> {
    matrix.row_iter().map(|row| row.iter().copied().collect()).collect()
}

/// `A` among the factor's dense rows, the rest of it, and its trace.
fn share_of(fit: &Fit, r_factor: &Factor) -> (Vec<Vec<f64>>, Option<BlockShare>, f64) {
    let count = fit.covariance_factor.as_ref().map_or(0, Vec::len);
    let (mut share, mut trace) = (DMatrix::zeros(count, count), 0.0);
    let (mut own, mut border) = (Vec::new(), Vec::new());
    let add_square = |sum: &mut DMatrix<f64>, parts: &[(usize, f64)]| {
        for &(i, a) in parts {
            parts.iter().for_each(|&(j, b)| sum[(j, i)] += a * b);
        }
    };
    r_factor.for_each_row(|row| {
        let Parts { dense, in_blocks } = fit.parts(row);
        let dense: Vec<_> = dense.into_iter().enumerate().filter(|it| it.1 != 0.0).collect();
        add_square(&mut share, &dense);
        for &(i, a) in &in_blocks {
            own.extend(in_blocks.iter().map(|&(j, b)| ((i, j), a * b)));
            border.extend(dense.iter().map(|&(j, b)| ((i, j), a * b)));
            trace += a * a;
        }
    });
    let blocks = (!own.is_empty()).then(|| {
        let [own, border] = [own, border].map(SparseMatrix::from_entries);
        let mut square = DMatrix::zeros(count, count);
        (0..border.columns())
            .for_each(|it| add_square(&mut square, &border.column(it).collect::<Vec<_>>()));
        BlockShare { own, border, square: listed(&square) }
    });
    (listed(&share), blocks, trace + share.trace())
}

impl VarianceComponent {
    /// `pᵀA p` and `‖A p‖²`, for a value with the parts `p`.
    pub(super) fn moments(&self, Parts { dense, in_blocks }: &Parts) -> [f64; 2] {
        let mut moved: Vec<f64> = self.share.iter().map(|row| dot(row, dense)).collect();
        let [mut first, mut second] = [0.0; 2];
        if let Some(BlockShare { own, border, square }) = &self.blocks {
            for (row, change) in border.times(in_blocks) {
                moved.get_mut(row).into_iter().for_each(|it| *it += change);
            }
            // The dense parts move every block. `square` sums that, and only the value's own blocks add to it.
            second +=
                square.iter().zip(dense).map(|(row, part)| part * dot(row, dense)).sum::<f64>();
            for (row, from_block) in own.times(in_blocks) {
                let terms = border.column(row).filter_map(|(j, it)| Some(it * dense.get(j)?));
                let from_dense: f64 = terms.sum();
                let place = in_blocks.binary_search_by_key(&row, |it| it.0);
                first += place.map_or(0.0, |it| in_blocks[it].1) * (from_block + from_dense);
                second += from_block * (from_block + 2.0 * from_dense);
            }
        }
        [first + dot(&moved, dense), second + dot(&moved, &moved)]
    }
}
