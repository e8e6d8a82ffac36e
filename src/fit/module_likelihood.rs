//! Maximum likelihood for a Burn module. The covariance is the inverse of the observed information,
//! the Hessian of `−ln L`, which is taken by central differences of the gradient.

use std::time::Instant;

use burn::module::Module;
use burn::tensor::Tensor;
use nalgebra::DMatrix;

use super::config::FitConfig;
use super::inference::statistics::summarize;
use super::likelihood::loss::Loss;
use super::likelihood::noise::Likelihood;
use super::output::warning::Obstacle;
use super::result::{Fit, JacobianSource};
use super::solve::factor::Factor;
use super::solve::linearization::NonFiniteTerm;
use super::solve::local::{complete, confine, validate};
use super::solve::problem::{FitProblem, Linearize, Linearized};
use super::solve::qr::RFactor;
use super::solve::residuals::{ModuleResiduals, Residuals, check_rows};
use crate::error::Error;
use crate::model::blocks::MOST_PARAMETERS;
use crate::optimizer::flatten::FlatModule;
use crate::solver::Stop;

/// A step is this multiple of `∛ε`, in standard errors of its parameter with the others held. It is
/// tried until it is within the factor `STEP_SLACK` of that, at most `MOST_STEPS` times.
const STEP: f64 = 10.0;
const STEP_SLACK: f64 = 5.0;
const MOST_STEPS: usize = 6;

/// The Hessian, scaled to a diagonal of ones, is as inexact as it is asymmetric. An eigenvalue within
/// this multiple of that counts as 0, and above `LARGEST_ASYMMETRY` it is no Hessian at all.
const ASYMMETRY_MULTIPLE: f64 = 3.0;
const LARGEST_ASYMMETRY: f64 = 0.02;

/// `−2 ln L`, which rises by 1 over a standard error, as χ² does.
struct Deviance<'a>(&'a mut dyn Residuals);

impl Linearize for Deviance<'_> {
    fn source(&self) -> Option<JacobianSource> {
        None
    }

    fn linearize(&mut self, _: &[f64], _: &FitProblem) -> Result<Linearized, Error> {
        Ok(Err(NonFiniteTerm::Overflow))
    }

    fn gradient(
        &mut self,
        point: &[f64],
        task: &FitProblem,
    ) -> Result<Option<(f64, Vec<f64>)>, Error> {
        let weights: Vec<f64> = task.weighting.precisions.iter().map(|it| 2.0 * it).collect();
        let (terms, mut gradient) =
            self.0.vector_jacobian_product(point, &mut |_| weights.clone())?;
        check_rows(terms.len(), weights.len())?;
        let used = terms.iter().zip(&weights).filter(|(_, weight)| **weight > 0.0);
        let loss: f64 = used.map(|(term, weight)| term * weight).sum();
        Ok(Some((loss + task.weighting.prior_loss(point, &mut gradient), gradient)))
    }
}

impl FitConfig {
    /// Maximizes a likelihood over the trainable parameters of a module, and returns it fitted.
    ///
    /// The closure returns the negative log-likelihood of each row, or their **sum**. A mean would
    /// make every error too large by the root of the number of rows. [`Fit::rss`] is `−2 ln L`.
    /// Bounds, fixed parameters, priors and profiles work as in any fit, and [`Fit::band`] gives the
    /// error of any prediction. Above 500 parameters there are no error bars.
    ///
    /// # Errors
    /// If a setting is wrong, such as a σ or a loss, or the likelihood is not finite at the start.
    pub fn fit_likelihood<M: Module>(
        &self,
        model: M,
        mut negative_log_likelihood: impl FnMut(&M) -> Tensor<1>,
    ) -> Result<(M, Fit), Error> {
        validate(self)?;
        if self.sigma.is_some() || self.loss != Loss::Squares {
            return Err(Error::Combination(
                "a likelihood is its own noise model, so it takes no σ and no loss".into(),
            ));
        }
        let config = Self { loss: Loss::Likelihood, observations: None, ..self.clone() };
        let (deadline, mut flat) = (self.deadline(Instant::now()), FlatModule::new(model)?);
        let (mut layout, mut point) = (flat.layout.clone(), flat.numbers(None));
        let limits = confine(self, &mut layout, &mut point)?;
        let closure = |model: &M| Ok(negative_log_likelihood(model));
        let mut terms = ModuleResiduals { flat, closure };
        let first = terms.values(&point)?;
        let (noise, weighting) =
            Likelihood::new(&config, &layout, None, None, first.len(), layout.epsilon())?;
        if let Some(row) =
            (0..first.len()).find(|row| weighting.is_used(*row) && !first[*row].is_finite())
        {
            let fault =
                format!("the negative log-likelihood is {} at the starting values", first[row]);
            return Err(Error::Row { row, fault });
        }
        let (names, dtype) = (layout.names(), layout.dtype());
        let task = FitProblem { names, dtype, limits, weighting, deadline, inexact: None };
        let mut function = Deviance(&mut terms);
        let local = task.minimize(&mut function, point, None, self.evaluation_budget)?;
        let root = match local.report.stop {
            _ if local.point.len() > MOST_PARAMETERS => Err(Obstacle::TooManyParameters),
            Stop::Unbounded => Err(Obstacle::Unbounded),
            _ => square_root(hessian(&mut function, &task, &local.point)?, task.weighting.epsilon),
        };
        let factored =
            root.as_ref().map(|it| (it, JacobianSource::Hessian)).map_err(Obstacle::clone);
        let mut solved = summarize(&config, &noise, &task, &local, factored, Vec::new());
        solved.fit.converged &= matches!(root, Ok(_) | Err(Obstacle::TooManyParameters));
        solved.fit.bic = solved.fit.bic.filter(|_| first.len() > 1);
        solved.rounding = task.weighting.epsilon * solved.fit.rss.abs();
        complete(&config, &noise, &task, &mut function, &layout, &mut solved)?;
        Ok((terms.flat.at(&local.point, true), solved.into_fit(&config)))
    }
}

/// Of `−ln L`, with zeros for the parameters on a bound.
fn hessian(
    function: &mut Deviance<'_>,
    task: &FitProblem,
    point: &[f64],
) -> Result<DMatrix<f64>, Error> {
    let (count, epsilon) = (point.len(), task.weighting.epsilon);
    let is_free = |k: &usize| !task.range(*k).contains(&point[*k]);
    let mut hessian = DMatrix::zeros(count, count);
    for k in (0..count).filter(is_free) {
        let mut step = epsilon.cbrt() * if point[k] == 0.0 { 1.0 } else { point[k].abs() };
        for _ in 0..MOST_STEPS {
            let ends = [-step, step].map(|step| task.clamp(k, point[k] + step));
            let ends =
                ends.map(|end| if epsilon > f64::EPSILON { f64::from(end as f32) } else { end });
            let [behind, ahead] = ends.map(|end| {
                let found =
                    function.gradient(&[&point[..k], &[end], &point[k + 1..]].concat(), task)?;
                Ok::<_, Error>(found.unwrap_or_default().1)
            });
            let (behind, ahead) = (behind?, ahead?);
            for j in (0..count).filter(is_free) {
                hessian[(j, k)] = 0.5 * (ahead[j] - behind[j]) / (ends[1] - ends[0]);
            }
            let wanted = match hessian[(k, k)].abs() {
                curvature if curvature.is_finite() => STEP * epsilon.cbrt() / curvature.sqrt(),
                _ => 0.0,
            };
            let wanted =
                wanted.clamp(1e-2 * step, 1e2 * step).max(100.0 * epsilon * point[k].abs());
            if (wanted / STEP_SLACK..wanted * STEP_SLACK).contains(&step) {
                break;
            }
            step = wanted;
        }
    }
    Ok(hessian)
}

/// An `R` with `RᵀR` for the Hessian, which has no part along the eigenvalues that are lost in its error.
fn square_root(hessian: DMatrix<f64>, epsilon: f64) -> Result<Factor, Obstacle> {
    let sizes = hessian.diagonal().map(|entry| entry.abs().sqrt());
    let unit = |k: usize| if sizes[k] > 0.0 { sizes[k].recip() } else { 0.0 };
    let scaled = hessian.map_with_location(|j, k, entry| entry * unit(j) * unit(k));
    if !scaled.iter().all(|entry| entry.is_finite()) {
        return Err(Obstacle::NotFinite);
    }
    let asymmetry = 0.5 * (&scaled - scaled.transpose()).amax();
    if asymmetry > LARGEST_ASYMMETRY {
        return Err(Obstacle::NotSmooth);
    }
    let eigen = (0.5 * (&scaled + scaled.transpose())).symmetric_eigen();
    let resolved = JacobianSource::Hessian.resolution(epsilon).powi(2) * eigen.eigenvalues.max();
    let least = resolved.max(ASYMMETRY_MULTIPLE * asymmetry);
    if eigen.eigenvalues.min() < -least {
        return Err(Obstacle::NoMaximum);
    }
    let roots = eigen.eigenvalues.map(|value| if value > least { value.sqrt() } else { 0.0 });
    let entry = |j: usize, k: usize| roots[j] * eigen.eigenvectors[(k, j)] * sizes[k];
    Ok(Factor::Dense(RFactor::at_minimum(DMatrix::from_fn(sizes.len(), sizes.len(), entry))))
}
