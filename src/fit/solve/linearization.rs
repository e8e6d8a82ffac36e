//! Gathers weighted rows into a linear model of the residuals.

use nalgebra::DVector;

use super::levenberg_marquardt::Linearization;
use super::qr::StreamingQr;
use crate::fit::likelihood::weighting::Weighting;
use crate::solver::vector::dot_in_lanes;

/// Why there is no linear model at a point.
#[derive(Clone, Debug)]
pub(crate) enum NonFiniteTerm {
    Residual { row: usize, value: f64 },
    Derivative { row: usize, column: usize },
    Overflow,
}

/// A linear model in the making.
pub(crate) struct LinearizationBuilder {
    qr: StreamingQr,
    loss: f64,
    /// The summed squares of what rounding does to each row's cost, over ε.
    rounding: f64,
    non_finite: Option<NonFiniteTerm>,
    scratch: Vec<f64>,
}

impl LinearizationBuilder {
    pub fn new(count: usize) -> Self {
        Self {
            qr: StreamingQr::new(count),
            loss: 0.0,
            rounding: 0.0,
            non_finite: None,
            scratch: Vec::new(),
        }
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
        if self.non_finite.is_some() {
            return;
        }
        let len = columns.len() / (values.len() + 1);
        let (derivatives, residuals) = columns.split_at_mut(len * values.len());
        self.scratch.resize(2 * len, 0.0);
        let (weights, terms) = self.scratch.split_at_mut(len);
        let mut loss = 0.0;
        for (offset, (residual, weight)) in residuals.iter_mut().zip(&mut *weights).enumerate() {
            let term = weighting.term(first + offset, *residual);
            if !term.cost.is_finite() {
                self.non_finite =
                    Some(NonFiniteTerm::Residual { row: first + offset, value: *residual });
                return;
            }
            (loss, *weight, *residual) = (loss + term.cost, term.weight, term.weighted_residual);
        }
        // A residual is a difference of terms, and as exact as the largest; |J x| stands in for those.
        terms
            .iter_mut()
            .zip(&*residuals)
            .for_each(|(term, weighted_residual)| *term = weighted_residual.abs());
        for (column, (derivatives, value)) in
            derivatives.chunks_exact_mut(len).zip(values).enumerate()
        {
            let mut is_finite = true;
            for ((derivative, weight), term) in
                derivatives.iter_mut().zip(&*weights).zip(&mut *terms)
            {
                *derivative = if *weight == 0.0 { 0.0 } else { *derivative * weight };
                is_finite &= derivative.abs() < f64::INFINITY;
                *term += (*derivative * value).abs();
            }
            if !is_finite {
                let offset =
                    derivatives.iter().position(|derivative| !derivative.is_finite()).unwrap_or(0);
                self.non_finite = Some(NonFiniteTerm::Derivative { row: first + offset, column });
                return;
            }
        }
        terms
            .iter_mut()
            .zip(&*residuals)
            .for_each(|(term, weighted_residual)| *term *= weighted_residual);
        (self.loss, self.rounding) =
            (self.loss + loss, self.rounding + dot_in_lanes::<8>(terms, terms));
        self.qr.push_rows(columns);
    }

    /// Takes in a row for each prior, at the `point` of all parameters. `place` gives the column of
    /// one among the `count` that there are.
    pub fn push_priors(
        &mut self,
        weighting: &Weighting,
        point: &[f64],
        count: usize,
        place: impl Fn(usize) -> Option<usize>,
    ) {
        for prior in &weighting.priors {
            let (mut row, residual) = (vec![0.0; count + 1], prior.residual(point));
            place(prior.parameter).into_iter().for_each(|column| row[column] = prior.precision);
            row[count] = residual;
            self.loss += residual * residual;
            self.rounding += (residual * prior.precision * point[prior.parameter]).powi(2);
            self.qr.push_rows(&mut row);
        }
    }

    /// Joins the accumulators of consecutive intervals of rows.
    pub fn finish(
        builders: Vec<Self>,
        weighting: &Weighting,
        values: &[f64],
    ) -> Result<Linearization, NonFiniteTerm> {
        let join = |mut all: Self, next: Self| {
            all.qr.merge(next.qr);
            let (loss, rounding) = (all.loss + next.loss, all.rounding + next.rounding);
            Self { loss, rounding, non_finite: all.non_finite.or(next.non_finite), ..all }
        };
        let Self { qr, loss, rounding, non_finite, .. } =
            builders.into_iter().reduce(join).ok_or(NonFiniteTerm::Overflow)?;
        non_finite.map_or(Ok(()), Err)?;
        let from_sum = weighting.epsilon * (weighting.precisions.len() as f64).sqrt() * loss;
        let error =
            Some(8.0 * weighting.epsilon * rounding.sqrt() + from_sum).filter(|it| it.is_finite());
        let r_factor = qr.finish().filter(|_| loss.is_finite()).ok_or(NonFiniteTerm::Overflow)?;
        Ok(Linearization {
            point: DVector::from_column_slice(values),
            loss,
            rounding: error.unwrap_or(0.0),
            r_factor,
        })
    }
}
