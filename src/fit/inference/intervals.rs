//! From the derivatives `j` of any value by the parameters to its interval, by the delta method. Its
//! variance is `jᵀC j`, where `C` is the covariance, and a new measurement adds its own `σ²`.
//!
//! Where several σ are estimated, each has a part `Vₖ` of that variance and `νₖ` degrees of freedom,
//! and Student's t has `(Σ Vₖ)² / Σ (Vₖ² / νₖ)` of them (Satterthwaite 1946). Weights that are
//! themselves estimated add the share `4 Σ θₖ (1 − θₖ) / (νₖ − 2)` to the variance, where the `θₖ` are their
//! shares. That is Meier's (1953) term, with the mean of `1 / s²` for few degrees of freedom.

use std::cell::Cell;

use statrs::distribution::{ContinuousCDF, Normal, StudentsT};

use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::weighting::Prior;
use crate::fit::result::{Fit, NullSpace, Status};
use crate::fit::solve::factor::SparseRow;

/// The parts of a value along the rows of the covariance's factor. Its variance is the sum of their squares.
pub(super) struct Parts {
    pub dense: Vec<f64>,
    pub in_blocks: SparseRow,
}

impl Parts {
    fn std_error(&self) -> f64 {
        let all = self.dense.iter().chain(self.in_blocks.iter().map(|it| &it.1));
        all.filter(|part| **part != 0.0).fold(0.0, |length: f64, part| length.hypot(*part))
    }

    /// Over the value's standard error.
    pub fn unit(mut self) -> Self {
        let std_error = self.std_error().max(f64::MIN_POSITIVE);
        let all = self.dense.iter_mut().chain(self.in_blocks.iter_mut().map(|it| &mut it.1));
        all.filter(|part| **part != 0.0).for_each(|part| *part /= std_error);
        self
    }
}

/// A standard deviation in two parts, each with its degrees of freedom: that which rests on the noise
/// of the value's own observation, and the rest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread {
    pub std_error: f64,
    own: [f64; 2],
    rest: [f64; 2],
}

thread_local! {
    /// The last level and degrees of freedom, and their quantile, which is slow and mostly asked for again.
    static LAST_QUANTILE: Cell<([f64; 2], f64)> = const { Cell::new(([f64::NAN; 2], f64::NAN)) };
}

/// How many standard errors an interval at this `level` reaches to each side, by Student's t.
fn quantile(level: f64, freedom: f64) -> f64 {
    let (probability, (asked, last)) = ((0.5 + 0.5 * level).clamp(0.5, 1.0), LAST_QUANTILE.get());
    if probability.is_nan() {
        return f64::NAN;
    } else if asked == [level, freedom] {
        return last;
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
    LAST_QUANTILE.set(([level, freedom], quantile));
    quantile
}

impl Spread {
    pub const UNKNOWN: Self =
        Self { std_error: f64::NAN, own: [f64::NAN, f64::INFINITY], rest: [0.0, f64::INFINITY] };

    /// One that rests on a single estimate of the noise, with these degrees of `freedom`.
    pub fn simple(std_error: f64, freedom: f64) -> Self {
        Self { std_error, own: [std_error, freedom], ..Self::UNKNOWN }
    }

    /// Half the width of the interval, for a measurement with this `noise` or for the value itself.
    pub fn reach(&self, noise: f64, level: f64) -> f64 {
        let (own, rest) = (self.own[0].hypot(noise), self.rest[0]);
        let whole = own.hypot(rest);
        let freedom = match rest > 0.0 {
            true => ((own / whole).powi(4) / self.own[1] + (rest / whole).powi(4) / self.rest[1])
                .recip(),
            false => self.own[1],
        };
        quantile(level, freedom) * whole
    }
}

impl Fit {
    /// The degrees of freedom of the noise's estimate.
    pub(super) fn freedom(&self) -> f64 {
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
        quantile(self.level, self.freedom())
    }

    /// The same for one parameter, in any case.
    pub(crate) fn quantile_of(&self, k: usize) -> Option<f64> {
        let spread = self.spread(&[(k, 1.0)], None, self.freedom());
        let spread = Some(spread).filter(|it| it.std_error.is_normal())?;
        Some(spread.reach(0.0, self.level) / spread.std_error)
    }

    /// Whether the data determine a value with these derivatives, each after the index of its parameter. They
    /// may, though they determine none of its parameters.
    pub(crate) fn determines(&self, derivatives: &[(usize, f64)]) -> bool {
        let Some(NullSpace { directions, block_directions, errors }) = &self.null_space else {
            // A stored fit may lack the directions.
            let is_undetermined = |k: usize| self.parameters[k].status == Status::Undetermined;
            return derivatives.iter().all(|(k, by)| *by == 0.0 || !is_undetermined(*k));
        };
        let sizes: SparseRow = derivatives.iter().map(|(k, by)| (*k, by.abs())).collect();
        let (error, in_blocks) = (product(errors, &sizes), block_directions.times(derivatives));
        let dense = directions.iter().map(|direction| product(direction, derivatives));
        !dense.chain(in_blocks.into_iter().map(|it| it.1)).any(|change| change.abs() > error)
    }

    pub(super) fn parts(&self, derivatives: &[(usize, f64)]) -> Parts {
        let rows = self.covariance_factor.iter().flatten();
        let dense = rows.map(|row| product(row, derivatives)).collect();
        Parts { dense, in_blocks: self.block_factor.times(derivatives) }
    }

    /// How the parameter at `k` moves, to first order, when a value with these [`unit`](Parts::unit) parts is moved by its
    /// standard error.
    pub(super) fn change(&self, k: usize, unit: &Parts) -> f64 {
        let rows = self.covariance_factor.iter().flatten();
        let dense = rows.zip(&unit.dense).map(|(row, part)| row[k] * part);
        let in_blocks = self.block_factor.column(k).filter_map(|(row, entry)| {
            Some(unit.in_blocks.iter().find(|it| it.0 == row)?.1 * entry)
        });
        dense.chain(in_blocks).sum()
    }

    /// Of a value of this `observation` with these derivatives, in a fit of this [`Self::freedom`].
    pub(crate) fn spread(
        &self,
        derivatives: &[(usize, f64)],
        observation: Option<usize>,
        freedom: f64,
    ) -> Spread {
        if self.covariance_factor.is_none() {
            return Spread::UNKNOWN;
        }
        let parts = self.parts(derivatives);
        let std_error = parts.std_error();
        if self.variance_components.is_empty() {
            return match self.robust_freedom {
                Some(robust) => {
                    Spread { std_error, own: [0.0, freedom], rest: [std_error, robust] }
                }
                None => Spread::simple(std_error, freedom),
            };
        }
        let parts = parts.unit();
        let (mut own, mut rest, mut uncertainty) = ([0.0, f64::INFINITY], 1.0, 0.0);
        let mut inflation = 1.0;
        for component in &self.variance_components {
            let [share, square] = component.moments(&parts);
            let share = share.max(0.0);
            // The likeliest variance is too small by this factor.
            let unbiased = share * component.rows / component.freedom;
            rest -= share;
            inflation += 4.0 * (share - square).max(0.0) / (component.freedom - 2.0).max(1.0);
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
            || self.loss.is_for_counts()
            || self.loss == Loss::Likelihood
            || self.noise.iter().any(|it| it.is_fitted);
        let estimated = self.noise.get(observation).and_then(|it| it.scale);
        let scale = estimated.or(if is_known { Some(1.0) } else { self.residual_std });
        let mut components = self.variance_components.iter();
        let own = components.find(|it| it.observations.contains(&observation));
        scale.unwrap_or(f64::NAN) * own.map_or(1.0, |it| (it.rows / it.freedom).sqrt())
    }

    /// Gives an interval to each parameter that has an error.
    pub(crate) fn set_intervals(&mut self) {
        let freedom = self.freedom();
        for k in 0..self.parameters.len() {
            let (value, has_error) =
                (self.parameters[k].value, self.parameters[k].std_error.is_some());
            let reach =
                has_error.then(|| self.spread(&[(k, 1.0)], None, freedom).reach(0.0, self.level));
            self.parameters[k].interval =
                reach.filter(|it| it.is_finite()).map(|reach| [value - reach, value + reach]);
        }
    }

    pub(super) fn remove_errors(&mut self) {
        self.parameters.iter_mut().for_each(|estimate| estimate.std_error = None);
        self.covariance.iter_mut().chain(&mut self.correlation).flatten().for_each(|it| *it = None);
        (self.covariance_factor, self.block_factor) = Default::default();
    }
}

/// A derivative need not be finite where its factor is 0, as for a fixed parameter.
fn product(factors: &[f64], derivatives: &[(usize, f64)]) -> f64 {
    let factor = |k: usize| factors.get(k).filter(|it| **it != 0.0);
    derivatives.iter().filter_map(|(k, by)| Some(factor(*k)? * by)).sum()
}
