//! The loss `Σ ρ(rᵢ / σᵢ)`, and its linearization by iteratively reweighted least squares, in which row `i`
//! has the weight `ρ′(z) / 2z` at `z = rᵢ / σᵢ`.

use nalgebra::DVector;

use super::{FitConfig, Loss, Sigma};
use crate::error::Error;
use crate::fit::levenberg_marquardt::Linearization;
use crate::fit::qr::{StreamingQr, dot};
use crate::setting::Setting;

/// An empty bin's variance is at least this, lest a mean of 0 give it an infinite weight.
const LEAST_VARIANCE: f64 = 1e-10;

#[derive(Clone)]
pub(super) struct Weighting {
    /// `1 / σ` for each row, and 0 for one that is skipped.
    pub precisions: Vec<f64>,
    /// The observations, if they are counts.
    pub counts: Vec<f64>,
    pub loss: Loss,
    /// The relative error of the residuals' terms.
    pub epsilon: f64,
}

/// One row in reweighted least squares.
#[derive(Default)]
pub(super) struct Term {
    pub cost: f64,
    /// The factor on its derivatives.
    pub weight: f64,
    /// Its weighted residual: the cost has the derivative `2 · weighted_residual · weight`.
    pub weighted_residual: f64,
}

/// Why there is no linear model at a point.
#[derive(Clone, Debug)]
pub(super) enum NonFiniteTerm {
    Residual { row: usize, value: f64 },
    Derivative { row: usize, column: usize },
    Overflow,
}

impl Weighting {
    pub fn new(
        config: &FitConfig,
        observations: Option<&[f64]>,
        rows: usize,
        epsilon: f64,
    ) -> Result<Self, Error> {
        let sigma =
            config.sigma.as_ref().map(|(Sigma::Absolute(sigma) | Sigma::Relative(sigma))| sigma);
        let lengths = [
            ("σ", sigma.map(Vec::len)),
            ("observations", observations.map(<[f64]>::len)),
            ("flags for missing rows", config.missing.as_ref().map(Vec::len)),
        ];
        if let Some((name, Some(len))) =
            lengths.into_iter().find(|(_, len)| len.is_some_and(|len| len != rows))
        {
            return Err(Error::Input(format!("there are {rows} residuals, but {len} {name}")));
        }
        let is_kept = |row: &usize| config.missing.as_ref().is_none_or(|missing| !missing[*row]);
        let check = |values: &[f64], holds: fn(f64) -> bool, fault: fn(f64) -> String| {
            let row = (0..rows).filter(is_kept).find(|row| !holds(values[*row]));
            row.map_or(Ok(()), |row| Err(Error::Row { row, fault: fault(values[row]) }))
        };
        if !(0..rows).any(|row| is_kept(&row)) {
            return Err(Error::Input("there are no rows".into()));
        }
        if let Some(sigma) = sigma {
            check(
                sigma,
                |it| it.is_normal() && it > 0.0,
                |it| format!("σ is {it}, but must be positive and finite"),
            )?;
        }
        let counts = match (config.loss, observations) {
            (Loss::Poisson, _) if sigma.is_some() => {
                return Err(Error::Combination(format!(
                    "counts have their own errors, so Poisson's loss takes no {}",
                    config.setting_names.of(Setting::Sigma)
                )));
            }
            (Loss::Poisson, None) => {
                return Err(Error::Combination(
                    "Poisson's loss needs the counts: see `with_observations`".into(),
                ));
            }
            (Loss::Poisson, Some(counts)) => {
                check(
                    counts,
                    |it| (0.0..f64::INFINITY).contains(&it),
                    |it| format!("the count is {it}, but must be at least 0"),
                )?;
                counts.to_vec()
            }
            _ => Vec::new(),
        };
        let precision = |row: usize| {
            if is_kept(&row) { sigma.map_or(1.0, |sigma| sigma[row].recip()) } else { 0.0 }
        };
        Ok(Self {
            precisions: (0..rows).map(precision).collect(),
            counts,
            loss: config.loss,
            epsilon,
        })
    }

    pub fn rows_used(&self) -> usize {
        self.precisions.iter().filter(|precision| **precision > 0.0).count()
    }

    #[inline]
    pub fn term(&self, row: usize, residual: f64) -> Term {
        let precision = self.precisions[row];
        let scaled = residual * precision;
        match self.loss {
            _ if precision == 0.0 => Term::default(),
            Loss::Squares => {
                Term { cost: scaled * scaled, weight: precision, weighted_residual: scaled }
            }
            Loss::Poisson => count_term(self.counts[row], residual),
            robust => {
                let root = robust.weight(scaled).sqrt();
                Term {
                    cost: robust.value(scaled),
                    weight: precision * root,
                    weighted_residual: scaled * root,
                }
            }
        }
    }

    pub fn total(&self, residuals: &[f64]) -> f64 {
        residuals.iter().enumerate().map(|(row, residual)| self.term(row, *residual).cost).sum()
    }

    /// Each residual over its σ, or for counts the signed root of its deviance; 0 for a skipped row.
    pub fn standardized(&self, row: usize, residual: f64) -> f64 {
        match self.loss {
            _ if self.precisions[row] == 0.0 => 0.0,
            Loss::Poisson => self.term(row, residual).cost.sqrt().copysign(residual),
            _ => residual * self.precisions[row],
        }
    }
}

/// The deviance, with the weight of Fisher's scoring. The mean is `count + residual`.
fn count_term(count: f64, residual: f64) -> Term {
    let mean = count + residual;
    if count == 0.0 && mean >= 0.0 {
        let deviation = mean.max(LEAST_VARIANCE).sqrt();
        return Term { cost: 2.0 * mean, weight: deviation.recip(), weighted_residual: deviation };
    }
    let cost = 2.0 * (residual - count * (residual / count).ln_1p());
    let weight = mean.sqrt().recip();
    Term { cost: if cost < 0.0 { 0.0 } else { cost }, weight, weighted_residual: residual * weight }
}

/// A linear model in the making.
pub(super) struct LinearizationBuilder {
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
        (self.loss, self.rounding) = (self.loss + loss, self.rounding + dot(terms, terms));
        self.qr.push_rows(columns);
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
        let noise =
            Some(8.0 * weighting.epsilon * rounding.sqrt() + from_sum).filter(|it| it.is_finite());
        let r_factor = qr.finish().filter(|_| loss.is_finite()).ok_or(NonFiniteTerm::Overflow)?;
        Ok(Linearization {
            point: DVector::from_column_slice(values),
            loss,
            noise: noise.unwrap_or(0.0),
            r_factor,
        })
    }
}
