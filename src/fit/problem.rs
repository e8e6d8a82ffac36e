//! Least squares as the solver's problem, with the Gauss–Newton metric.

use nalgebra::DVector;

use super::Loss;
use super::residuals::{Derivatives, Residuals, check_rows, differentiate};
use crate::error::Error;
use crate::metric::gauss_newton::{GaussNewton, Linearization, Triangle};
use crate::metric::{Metric, Reach, Site};
use crate::module::Layout;
use crate::solver::{BoxLimits, Problem};
use crate::vector::{Slot, Vectors};

/// How residuals become the loss.
pub(super) struct Weighting {
    /// `1 / σ` for each row.
    pub precisions: Vec<f64>,
    pub loss: Loss,
    pub epsilon: f64,
}

impl Weighting {
    pub fn standardized<'a>(
        &'a self,
        residuals: &'a [f64],
    ) -> impl Iterator<Item = f64> + Clone + 'a {
        residuals.iter().zip(&self.precisions).map(|(residual, precision)| residual * precision)
    }

    fn total(&self, residuals: &[f64]) -> f64 {
        self.standardized(residuals).map(|residual| self.loss.value(residual)).sum()
    }

    /// None where a residual or a derivative is not finite.
    pub fn linearize(&self, point: &[f64], derivatives: &Derivatives) -> Option<Linearization> {
        let Derivatives { residuals, jacobian, .. } = derivatives;
        let weight = |row: usize| {
            self.precisions[row] * self.loss.weight(residuals[row] * self.precisions[row]).sqrt()
        };
        let triangle = Triangle::new(jacobian, residuals, weight)?;
        // A residual is a difference of terms, and as exact as the largest; |J x| stands in for those.
        let mut terms: Vec<f64> = residuals.iter().map(|residual| residual.abs()).collect();
        for (column, value) in jacobian.column_iter().zip(point) {
            terms
                .iter_mut()
                .zip(column.iter())
                .for_each(|(term, entry)| *term += (entry * value).abs());
        }
        let loss = self.total(residuals);
        let from_terms = terms
            .iter()
            .enumerate()
            .map(|(row, term)| (weight(row).powi(2) * residuals[row] * term).powi(2))
            .sum::<f64>()
            .sqrt();
        let from_sum = (residuals.len() as f64).sqrt() * loss;
        let noise = Some(self.epsilon * (8.0 * from_terms + from_sum))
            .filter(|noise| noise.is_finite())
            .unwrap_or(0.0);
        Some(Linearization { point: DVector::from_column_slice(point), loss, noise, triangle })
    }
}

pub(super) struct LeastSquares<'a> {
    pub function: &'a mut dyn Residuals,
    pub weighting: &'a Weighting,
    pub limits: Option<&'a BoxLimits>,
    pub layout: &'a Layout,
    pub start: Vec<f64>,
    /// None when the Jacobian is too large to form.
    pub metric: Option<GaussNewton>,
    /// The latest linearization, which is usually at the point that the search then accepts.
    pub latest: Option<Linearization>,
    pub noise: f64,
}

impl LeastSquares<'_> {
    fn known_at(&self, point: &[f64]) -> Option<&Linearization> {
        self.latest.as_ref().filter(|latest| latest.point.as_slice() == point)
    }

    fn loss_and_gradient(&mut self, point: &[f64]) -> Result<(f64, Vec<f64>), Error> {
        let weighting = self.weighting;
        if self.metric.is_some()
            && self.known_at(point).is_none()
            && let Some(derivatives) = self.function.in_one_pass(point)?
        {
            self.latest = weighting.linearize(point, &derivatives);
            if self.latest.is_none() {
                return Ok((f64::NAN, vec![f64::NAN; point.len()]));
            }
        }
        if let Some(known) = self.known_at(point).filter(|_| self.function.is_one_pass()) {
            // From the factors, so that it agrees with the metric however ill-conditioned they are.
            return Ok((known.loss, (2.0 * known.triangle.gradient()).as_slice().to_vec()));
        }
        let mut weigh = |residuals: &[f64]| {
            weighting
                .standardized(residuals)
                .zip(&weighting.precisions)
                .map(|(residual, precision)| {
                    2.0 * weighting.loss.weight(residual) * residual * precision
                })
                .collect()
        };
        let (residuals, gradient) = self.function.pull_back(point, &mut weigh)?;
        check_rows(residuals.len(), weighting.precisions.len())?;
        Ok((weighting.total(&residuals), gradient))
    }
}

impl Problem for LeastSquares<'_> {
    fn start(&mut self, vectors: &mut Vectors, point: Slot) {
        vectors.write_all(point, self.start.clone());
    }

    fn evaluate(
        &mut self,
        vectors: &mut Vectors,
        point: Slot,
        gradient: Slot,
    ) -> Result<f64, Error> {
        let (loss, values) = self.loss_and_gradient(&vectors.read_all(point))?;
        vectors.write_all(gradient, values);
        Ok(loss)
    }

    fn name(&self, index: usize) -> String {
        self.layout.name(index)
    }

    fn epsilon(&self) -> f64 {
        self.weighting.epsilon
    }

    fn noise(&self) -> f64 {
        self.noise
    }

    fn metric(&mut self) -> Option<&mut dyn Metric> {
        self.metric.is_some().then_some(self as &mut dyn Metric)
    }
}

impl Metric for LeastSquares<'_> {
    fn apply(&mut self, vectors: &mut Vectors, site: Site, out: Slot) -> Result<Reach, Error> {
        let point = vectors.read_all(site.point);
        if self.known_at(&point).is_none() {
            let derivatives =
                differentiate(self.function, &point, self.weighting.epsilon, self.limits)?;
            check_rows(derivatives.residuals.len(), self.weighting.precisions.len())?;
            self.latest = self.weighting.linearize(&point, &derivatives);
        }
        let free = site.free.map_or_else(
            || vec![true; point.len()],
            |free| vectors.read_all(free).iter().map(|flag| *flag > 0.0).collect(),
        );
        let leaves_box = |k: usize, change: f64| {
            self.limits.is_some_and(|limits| {
                (change < 0.0 && point[k] <= limits.lower[k])
                    || (change > 0.0 && point[k] >= limits.upper[k])
            })
        };
        self.noise = self.latest.as_ref().map_or(0.0, |here| here.noise);
        match self
            .metric
            .as_mut()
            .zip(self.latest.as_ref())
            .and_then(|(metric, here)| metric.correction(here, free, leaves_box))
        {
            Some((correction, reach)) => {
                vectors.write_all(out, correction.as_slice().to_vec());
                Ok(reach)
            }
            // No usable model here, so a plain gradient step has to lead on.
            None => {
                vectors.combine(out, [(1.0, site.gradient)]);
                Ok(Reach::Unknown)
            }
        }
    }
}
