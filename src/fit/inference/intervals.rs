//! From the derivatives `j` of any value by the parameters to its interval, by the delta method. Its
//! variance is `jᵀC j`, where `C` is the covariance, and a new measurement adds its own `σ²`.
//!
//! Where several σ are estimated, each has a part `Vₖ` of that variance and `νₖ` degrees of freedom,
//! and Student's t has `(Σ Vₖ)² / Σ (Vₖ² / νₖ)` of them (Satterthwaite 1946). Weights that are
//! themselves estimated add the share `4 Σ θₖ (1 − θₖ) / (νₖ − 2)` to the variance, where the `θₖ` are their
//! shares. That is Meier's (1953) term, with the mean of `1 / s²` for few degrees of freedom.

use nalgebra::DMatrix;
use statrs::distribution::{ContinuousCDF, Normal, StudentsT};

use super::solved::Solved;
use crate::error::Error;
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::likelihood::reweighting::LEAST_FREEDOM;
use crate::fit::likelihood::weighting::{Prior, Weighting};
use crate::fit::output::warning::{Obstacle, Warning};
use crate::fit::result::{Fit, NullSpace, Status, VarianceComponent};
use crate::fit::solve::problem::{FitProblem, Linearize};

/// A standard deviation in two parts, each with its degrees of freedom: that which rests on the noise
/// of the value's own observation, and the rest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread {
    pub std_error: f64,
    own: [f64; 2],
    rest: [f64; 2],
}

/// Student's quantiles at one level. They are slow, and mostly the same as the last.
pub(crate) struct Quantiles {
    level: f64,
    last: [f64; 2],
}

impl Quantiles {
    pub fn new(level: f64) -> Self {
        Self { level, last: [f64::NAN; 2] }
    }

    /// How many standard errors an interval reaches to each side.
    pub fn of(&mut self, freedom: f64) -> f64 {
        let probability = (0.5 + 0.5 * self.level).clamp(0.5, 1.0);
        if probability.is_nan() || freedom == self.last[0] {
            return self.last[1];
        }
        let quantile = if freedom > 1e4 {
            // Fisher's expansion, where inverting the beta function loses digits.
            let normal = Normal::standard().inverse_cdf(probability);
            normal
                + (normal.powi(3) + normal) / (4.0 * freedom)
                + (5.0 * normal.powi(5) + 16.0 * normal.powi(3) + 3.0 * normal)
                    / (96.0 * freedom * freedom)
        } else {
            StudentsT::new(0.0, 1.0, freedom).map_or(f64::NAN, |t| t.inverse_cdf(probability))
        };
        self.last = [freedom, quantile];
        quantile
    }
}

impl Spread {
    pub const UNKNOWN: Self =
        Self { std_error: f64::NAN, own: [f64::NAN, f64::INFINITY], rest: [0.0, f64::INFINITY] };

    /// Half the width of the interval, for a measurement with this `noise` or for the value itself.
    pub fn reach(&self, noise: f64, quantiles: &mut Quantiles) -> f64 {
        let (own, rest) = (self.own[0].hypot(noise), self.rest[0]);
        let whole = own.hypot(rest);
        let freedom = match rest > 0.0 {
            true => ((own / whole).powi(4) / self.own[1] + (rest / whole).powi(4) / self.rest[1])
                .recip(),
            false => self.own[1],
        };
        quantiles.of(freedom) * whole
    }
}

impl Fit {
    /// The degrees of freedom of the noise's estimate.
    fn freedom(&self) -> f64 {
        let is_known =
            self.absolute_sigma || self.loss.is_for_counts() || self.loss == Loss::Likelihood;
        if is_known { f64::INFINITY } else { self.freedom_of_readings() }
    }

    /// The number of independent parameters that were estimated.
    pub(crate) fn rank(&self) -> usize {
        (self.rows_used + self.priors.len()).saturating_sub(self.degrees_of_freedom)
    }

    /// The degrees of freedom of the readings alone. A prior adds as much as it decides of its parameter.
    pub(crate) fn freedom_of_readings(&self) -> f64 {
        let share = |it: &Prior| {
            Some((self.parameters.get(it.parameter)?.std_error? * it.precision).powi(2).min(1.0))
        };
        self.rows_used as f64 - self.rank() as f64
            + self.priors.iter().filter_map(share).sum::<f64>()
    }

    /// How many standard errors an interval reaches to each side, where all σ are known or share one factor.
    pub(crate) fn quantile(&self) -> f64 {
        Quantiles::new(self.level).of(self.freedom())
    }

    /// The same for one parameter, in any case.
    pub(crate) fn quantile_of(&self, k: usize) -> Option<f64> {
        let spread = Some(self.spread_of(k)).filter(|it| it.std_error.is_normal())?;
        Some(spread.reach(0.0, &mut Quantiles::new(self.level)) / spread.std_error)
    }

    fn spread_of(&self, k: usize) -> Spread {
        self.spread_along(self.covariance_factor.iter().flatten().map(|row| row[k]).collect(), None)
    }

    /// Whether the data determine a value with these derivatives. They may, though they determine
    /// none of its parameters.
    pub(crate) fn determines(&self, derivatives: &[f64]) -> bool {
        let Some(NullSpace { directions, errors }) = &self.null_space else {
            // A stored fit may lack the directions.
            let mut pairs = derivatives.iter().zip(&self.parameters);
            return pairs.all(|(by, it)| *by == 0.0 || it.status != Status::Undetermined);
        };
        let sizes: Vec<f64> = derivatives.iter().map(|it| it.abs()).collect();
        let error = product(errors, &sizes);
        !directions.iter().any(|direction| product(direction, derivatives).abs() > error)
    }

    /// Of a value of this `observation` with these derivatives.
    pub(crate) fn spread(&self, derivatives: &[f64], observation: Option<usize>) -> Spread {
        self.covariance_factor.as_ref().map_or(Spread::UNKNOWN, |factor| {
            self.spread_along(
                factor.iter().map(|row| product(row, derivatives)).collect(),
                observation,
            )
        })
    }

    /// The `parts` are those of the value along each row of the covariance's factor.
    fn spread_along(&self, mut parts: Vec<f64>, observation: Option<usize>) -> Spread {
        let std_error = parts.iter().copied().fold(0.0, f64::hypot);
        if self.variance_components.is_empty() {
            return match self.robust_freedom {
                Some(freedom) => {
                    Spread { std_error, own: [0.0, self.freedom()], rest: [std_error, freedom] }
                }
                None => Spread { std_error, own: [std_error, self.freedom()], ..Spread::UNKNOWN },
            };
        }
        parts.iter_mut().for_each(|part| *part /= std_error.max(f64::MIN_POSITIVE));
        let (mut own, mut rest, mut uncertainty) = ([0.0, f64::INFINITY], 1.0, 0.0);
        let mut inflation = 1.0;
        for component in &self.variance_components {
            let moved: Vec<f64> = component.share.iter().map(|row| product(row, &parts)).collect();
            let share = product(&moved, &parts).max(0.0);
            // The likeliest variance is too small by this factor.
            let unbiased = share * component.rows / component.freedom;
            rest -= share;
            inflation += 4.0 * (share - product(&moved, &moved)).max(0.0)
                / (component.freedom - 2.0).max(1.0);
            if observation.is_some_and(|it| component.observations.contains(&it)) {
                own = [std_error * unbiased.sqrt(), component.freedom];
            } else {
                rest += unbiased;
                uncertainty += unbiased * unbiased / component.freedom;
            }
        }
        own[0] *= inflation.sqrt();
        let rest = if rest > 1e-9 {
            [std_error * f64::sqrt(rest * inflation), rest * rest / uncertainty]
        } else {
            Spread::UNKNOWN.rest
        };
        Spread { std_error, own, rest }
    }

    /// The standard deviation of a new measurement of this `observation` whose given σ is 1.
    pub(crate) fn unit_noise(&self, observation: usize) -> f64 {
        let is_known = self.absolute_sigma
            || self.freedom().is_infinite()
            || self.noise.iter().any(|it| it.is_fitted);
        let estimated = self.noise.get(observation).and_then(|it| it.scale);
        let scale = estimated.or(if is_known { Some(1.0) } else { self.residual_std });
        let mut components = self.variance_components.iter();
        let own = components.find(|it| it.observations.contains(&observation));
        scale.unwrap_or(f64::NAN) * own.map_or(1.0, |it| (it.rows / it.freedom).sqrt())
    }

    /// Gives an interval to each parameter that has an error.
    pub(crate) fn set_intervals(&mut self) {
        let mut quantiles = Quantiles::new(self.level);
        for k in 0..self.parameters.len() {
            let (value, has_error) =
                (self.parameters[k].value, self.parameters[k].std_error.is_some());
            let reach = has_error.then(|| self.spread_of(k).reach(0.0, &mut quantiles));
            self.parameters[k].interval =
                reach.filter(|it| it.is_finite()).map(|reach| [value - reach, value + reach]);
        }
    }

    fn remove_errors(&mut self) {
        self.parameters.iter_mut().for_each(|estimate| estimate.std_error = None);
        self.covariance.iter_mut().chain(&mut self.correlation).flatten().for_each(|it| *it = None);
        self.covariance_factor = None;
    }
}

/// A derivative need not be finite where its factor is 0, as for a fixed parameter.
fn product(factors: &[f64], derivatives: &[f64]) -> f64 {
    factors.iter().zip(derivatives).filter(|it| *it.0 != 0.0).map(|(a, b)| a * b).sum()
}

/// Splits the covariance among the estimated σ, and widens the intervals to allow for them. The
/// variance under a robust loss allows for its estimated scale already.
pub(crate) fn add_variance_components(
    noise: &Likelihood<'_>,
    task: &FitProblem,
    function: &mut dyn Linearize,
    solved: &mut Solved,
) -> Result<(), Error> {
    let fit = &mut solved.fit;
    let is_needed = !noise.estimated.is_empty() && !fit.loss.is_robust();
    let Some(factor) = fit.covariance_factor.as_ref().filter(|_| is_needed) else { return Ok(()) };
    let (point, whole) = (fit.values(), &task.weighting);
    let factor = DMatrix::from_fn(point.len(), factor.len(), |k, row| factor[row][k]);
    for range in &noise.estimated {
        let own = |row: usize| if range.contains(&row) { whole.precisions[row] } else { 0.0 };
        let weighting =
            Weighting::squares((0..whole.precisions.len()).map(own).collect(), whole.epsilon);
        let rows = weighting.rows_used() as f64;
        let Ok(part) = function.linearize(&point, &FitProblem { weighting, ..task.clone() })?
        else {
            continue;
        };
        let root = part.r_factor.matrix * &factor;
        let (share, all) = (root.tr_mul(&root), &noise.observations);
        let observations = all.partition_point(|it| it.values.start < range.start)
            ..all.partition_point(|it| it.values.end <= range.end);
        let freedom = rows - share.trace();
        if freedom < LEAST_FREEDOM {
            solved.warnings.push(Warning::NoErrors(Obstacle::Interpolated(
                all[observations.start].label.clone(),
            )));
            fit.variance_components.clear();
            fit.remove_errors();
            break;
        }
        let share = share.row_iter().map(|row| row.iter().copied().collect()).collect();
        let rows = if noise.is_restricted { freedom } else { rows };
        fit.variance_components.push(VarianceComponent { observations, share, rows, freedom });
    }
    fit.set_intervals();
    Ok(())
}
