//! The named parameters as a small linear fit of their own, which the statistics of any fit then apply to.
//!
//! With the weights eliminated, the columns of the named parameters are `U R`, where `U` is orthonormal. Readings and
//! priors scatter by 1, but an equation is no measurement, and scatters only by its residual. With `N` for these variances,
//!
//! ```text
//! covariance = R⁻¹ (UᵀN U + b bᵀ) R⁻ᵀ.
//! ```
//!
//! The first term is the named part of `H⁻¹ JᵀN J H⁻¹`. In the second, `b` is `Uᵀ` times the residuals of the equations and
//! of the prior on the weights, so `R⁻¹b` is by how much those move the estimates: their bias, to first order.

use nalgebra::{DMatrix, DVector};

use super::linear_model::NetworkModel;
use super::normal::NormalFactor;
use crate::error::Error;
use crate::fit::likelihood::weighting::Prior;
use crate::fit::result::JacobianSource;
use crate::fit::solve::factor::Factor;
use crate::fit::solve::levenberg_marquardt::Linearization;
use crate::fit::solve::problem::{FitProblem, Linearize, Linearized};
use crate::fit::solve::qr::RFactor;

pub(super) struct Marginal {
    /// The root of the inverse of the covariance.
    pub root: RFactor,
    /// The Jacobian of the readings in the fit that has that covariance.
    readings: DMatrix<f64>,
    /// For each named parameter, the shares of its variance that come from the prior on the weights, and from its bias.
    pub prior_shares: Vec<f64>,
    pub bias_shares: Vec<f64>,
}

/// The rows of a network's fit.
pub(super) struct MarginalRows<'a> {
    pub model: &'a NetworkModel,
    pub factor: &'a NormalFactor,
    pub readings: usize,
    /// The standard deviation of each weighted row.
    pub scatter: &'a [f64],
}

impl Marginal {
    /// For the `named` variables, in the `task` of those alone. Singular values below `resolution` count as 0.
    pub fn new(
        rows: MarginalRows<'_>,
        named: &[usize],
        task: &FitProblem,
        resolution: f64,
    ) -> Option<Self> {
        let (count, weights) = (rows.scatter.len(), rows.model.jacobian.is_weight.len());
        let (priors, root_shift) = (&task.weighting.priors, rows.factor.shift.sqrt());
        let mut columns = DMatrix::zeros(count + weights + priors.len(), named.len());
        for ((k, _), elimination) in rows.model.jacobian.named.iter().zip(&rows.factor.eliminations)
        {
            let place = named.iter().position(|it| it == k)?;
            let of_weights = elimination.imitation.iter().map(|it| -it * root_shift);
            let of_prior = |prior: &Prior| f64::from(prior.parameter == place) * prior.precision;
            let entries = elimination
                .remainder
                .iter()
                .copied()
                .chain(of_weights)
                .chain(priors.iter().map(of_prior));
            columns.column_mut(place).iter_mut().zip(entries).for_each(|(to, from)| *to = from);
        }
        let mut this = Self {
            root: RFactor::at_minimum(DMatrix::zeros(named.len(), named.len())),
            readings: DMatrix::zeros(rows.readings, named.len()),
            prior_shares: vec![0.0; named.len()],
            bias_shares: vec![0.0; named.len()],
        };
        let norms = DVector::from_iterator(named.len(), columns.column_iter().map(|it| it.norm()));
        if norms.iter().all(|norm| *norm == 0.0) {
            return Some(this);
        }
        let units =
            DMatrix::from_diagonal(&norms.map(|it| if it > 0.0 { it.recip() } else { 0.0 }));
        let svd = (columns * &units).try_svd(true, true, f64::EPSILON, MOST_SWEEPS)?;
        let rank = svd.rank(resolution * svd.singular_values.max());
        let (u, axes) = (svd.u?.columns(0, rank).into_owned(), svd.v_t?.rows(0, rank).into_owned());
        let values = svd.singular_values.rows(0, rank);
        let mut r = DMatrix::from_diagonal(&values) * &axes * DMatrix::from_diagonal(&norms);
        let inverse = DMatrix::from_diagonal(&values.map(f64::recip)) * axes * units;

        let (of_rows, of_weights) = rows.model.noiseless_residuals(rows.readings);
        let pulls = of_rows.into_iter().chain(of_weights.iter().map(|it| it / root_shift));
        let bias =
            DVector::from_iterator(count + weights, pulls).tr_mul(&u.rows(0, count + weights));
        let noisy =
            u.map_with_location(|row, _, entry| entry * rows.scatter.get(row).unwrap_or(&1.0));
        let mut noisy = noisy.insert_row(u.nrows(), 0.0);
        noisy.row_mut(u.nrows()).copy_from(&bias);
        let eigen = noisy.tr_mul(&noisy).try_symmetric_eigen(f64::EPSILON, MOST_SWEEPS)?;
        let roots = eigen.eigenvalues.map(|value| value.max(f64::EPSILON).sqrt().recip());
        let whitening = DMatrix::from_diagonal(&roots) * eigen.eigenvectors.transpose();
        r = &whitening * r;
        this.readings = u.rows(0, rows.readings) * whitening.tr_mul(&r);
        this.root.matrix.rows_mut(0, rank).copy_from(&r);
        let parts = noisy * inverse;
        let shares = |first: usize, len: usize| {
            parts
                .column_iter()
                .map(|it| it.rows(first, len).norm_squared() / it.norm_squared())
                .collect()
        };
        (this.prior_shares, this.bias_shares) = (shares(count, weights), shares(u.nrows(), 1));
        Some(this)
    }
}

/// Far more than any finite matrix needs.
const MOST_SWEEPS: usize = 100_000;

impl Linearize for Marginal {
    fn source(&self) -> Option<JacobianSource> {
        None
    }

    /// Of the readings that the `task` uses, for their part in the errors.
    fn linearize(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        let used =
            |row: usize, _: usize, entry: f64| entry * f64::from(task.weighting.is_used(row));
        let r_factor = Factor::Dense(RFactor::at_minimum(self.readings.map_with_location(used)));
        let point = DVector::from_column_slice(point);
        Ok(Ok(Linearization { point, loss: 0.0, rounding: 0.0, r_factor }))
    }
}
