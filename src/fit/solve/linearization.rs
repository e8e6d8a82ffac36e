//! Gathers weighted rows into a linear model of the residuals.

use nalgebra::DVector;

use super::factor::Factor;
use super::levenberg_marquardt::Linearization;
use super::qr::StreamingQr;
use crate::fit::likelihood::weighting::{Prior, Weighting};
use crate::solver::vector::dot_in_lanes;

/// Why there is no linear model at a point.
#[derive(Clone, Debug)]
pub(crate) enum NonFiniteTerm {
    Residual { row: usize, value: f64 },
    Derivative { row: usize, column: usize },
    Overflow,
}

/// All of a linear model in the making but its factor.
#[derive(Default)]
pub(crate) struct RowSums {
    loss: f64,
    /// The summed squares of what rounding does to each row's cost, over ε.
    rounding: f64,
    pub non_finite: Option<NonFiniteTerm>,
    scratch: Vec<f64>,
}

impl RowSums {
    /// Weights so many rows from `first` on: columns of derivatives, and last the residuals. `value` gives the
    /// parameter of a column in one of these rows. Returns whether all is finite so far.
    #[inline(always)]
    pub fn weigh(
        &mut self,
        weighting: &Weighting,
        [first, len]: [usize; 2],
        value: impl Fn(usize, usize) -> f64,
        columns: &mut [f64],
    ) -> bool {
        if self.non_finite.is_some() {
            return false;
        }
        let (derivatives, residuals) = columns.split_at_mut(columns.len() - len);
        self.scratch.resize(2 * len, 0.0);
        let (weights, terms) = self.scratch.split_at_mut(len);
        let loss = weighting.terms(first, residuals, weights, terms);
        if let Some(offset) =
            (!loss.is_finite()).then(|| terms.iter().position(|it| !it.is_finite())).flatten()
        {
            self.non_finite =
                Some(NonFiniteTerm::Residual { row: first + offset, value: residuals[offset] });
            return false;
        }
        // A residual is a difference of terms, and as exact as the largest; |J x| stands in for those.
        for (term, weighted_residual) in terms.iter_mut().zip(&*residuals) {
            *term = weighted_residual.abs();
        }
        for (column, derivatives) in derivatives.chunks_exact_mut(len).enumerate() {
            let mut is_finite = true;
            for (offset, ((derivative, weight), term)) in
                derivatives.iter_mut().zip(&*weights).zip(&mut *terms).enumerate()
            {
                *derivative = if *weight == 0.0 { 0.0 } else { *derivative * weight };
                is_finite &= derivative.abs() < f64::INFINITY;
                *term += (*derivative * value(column, offset)).abs();
            }
            if !is_finite {
                let offset =
                    derivatives.iter().position(|derivative| !derivative.is_finite()).unwrap_or(0);
                self.non_finite = Some(NonFiniteTerm::Derivative { row: first + offset, column });
                return false;
            }
        }
        terms
            .iter_mut()
            .zip(&*residuals)
            .for_each(|(term, weighted_residual)| *term *= weighted_residual);
        (self.loss, self.rounding) =
            (self.loss + loss, self.rounding + dot_in_lanes::<8>(terms, terms));
        true
    }

    /// The row of a `prior` at the `point` of all parameters, whose own has this `column` among so many.
    pub fn prior_row(
        &mut self,
        prior: &Prior,
        point: &[f64],
        column: Option<usize>,
        count: usize,
    ) -> Vec<f64> {
        let (mut row, residual) = (vec![0.0; count + 1], prior.residual(point));
        column.into_iter().for_each(|column| row[column] = prior.precision);
        row[count] = residual;
        self.loss += residual * residual;
        self.rounding += (residual * prior.precision * point[prior.parameter]).powi(2);
        row
    }

    /// Adds those of the `next` rows.
    pub fn join(&mut self, next: Self) {
        (self.loss, self.rounding) = (self.loss + next.loss, self.rounding + next.rounding);
        self.non_finite = self.non_finite.take().or(next.non_finite);
    }

    /// `r_factor` is none if it has overflowed.
    pub fn finish(
        self,
        r_factor: Option<Factor>,
        weighting: &Weighting,
        values: &[f64],
    ) -> Result<Linearization, NonFiniteTerm> {
        let Self { loss, rounding, non_finite, .. } = self;
        non_finite.map_or(Ok(()), Err)?;
        let from_sum = weighting.epsilon * (weighting.precisions.len() as f64).sqrt() * loss;
        let error =
            Some(8.0 * weighting.epsilon * rounding.sqrt() + from_sum).filter(|it| it.is_finite());
        Ok(Linearization {
            point: DVector::from_column_slice(values),
            loss,
            rounding: error.unwrap_or(0.0),
            r_factor: r_factor.filter(|_| loss.is_finite()).ok_or(NonFiniteTerm::Overflow)?,
        })
    }
}

struct DenseRows<'a> {
    sums: &'a mut RowSums,
    weighting: &'a Weighting,
    rows: [usize; 2],
    values: &'a [f64],
    columns: &'a mut [f64],
}

impl pulp::WithSimd for DenseRows<'_> {
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> bool {
        self.sums.weigh(self.weighting, self.rows, |column, _| self.values[column], self.columns)
    }
}

/// A dense linear model in the making.
pub(crate) struct LinearizationBuilder {
    qr: StreamingQr,
    sums: RowSums,
}

impl LinearizationBuilder {
    pub fn new(count: usize) -> Self {
        Self { qr: StreamingQr::new(count), sums: RowSums::default() }
    }

    /// Takes in the rows from `first` on: a column of derivatives for each of `values`, the
    /// parameters, and last the residuals.
    pub fn push_rows(
        &mut self,
        weighting: &Weighting,
        first: usize,
        values: &[f64],
        columns: &mut [f64],
    ) {
        let len = columns.len() / (values.len() + 1);
        let rows =
            DenseRows { sums: &mut self.sums, weighting, rows: [first, len], values, columns };
        if pulp::Arch::new().dispatch(rows) {
            self.qr.push_rows(columns);
        }
    }

    /// Takes in the `next` rows.
    pub fn join(&mut self, next: Self) {
        self.qr.merge(next.qr);
        self.sums.join(next.sums);
    }

    /// Adds the priors, at the `point` of all parameters. `place` gives the column of one among the `values`.
    pub fn finish(
        mut self,
        weighting: &Weighting,
        point: &[f64],
        values: &[f64],
        place: impl Fn(usize) -> Option<usize>,
    ) -> Result<Linearization, NonFiniteTerm> {
        for prior in &weighting.priors {
            let column = place(prior.parameter);
            self.qr.push_rows(&mut self.sums.prior_row(prior, point, column, values.len()));
        }
        self.sums.finish(self.qr.finish().map(Factor::Dense), weighting, values)
    }
}
