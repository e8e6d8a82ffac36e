//! Weights that depend on the fit. They are held within a fit, and updated from its residuals until they
//! settle. For an estimated σ that is coordinate descent on the likelihood, and for a σ that follows the
//! fitted value it is generalized least squares (Carroll and Ruppert 1988).

use super::noise::{EstimatedSigma, Likelihood, SigmaSource};
use super::spec;
use super::weighting::Weighting;
use crate::error::Error;
use crate::fit::result::Fit;
use crate::solver::vector::max_norm;

/// The median size of a standard normal variable.
const NORMAL_MEDIAN: f64 = 0.674_489_750_196_081_7;

/// A robust σ is at least this share of the mean size of the residuals, for data that are mostly exact.
const LEAST_ROBUST_SHARE: f64 = 1e-6;

/// An estimated σ is at least this multiple of the rounding error of its data.
const LEAST_ROUNDING_MULTIPLE: f64 = 1e3;
/// With fewer degrees of freedom, the parameters can all but remove an observation's residuals.
pub(crate) const LEAST_FREEDOM: f64 = 0.5;

/// The standard deviation of normal noise, from the median size of its `residuals`. A fit of so many
/// `parameters` can make about as many of them 0, so those do not count (Hill and Holland 1977).
pub(crate) fn robust_sigma(residuals: impl Iterator<Item = f64>, parameters: f64) -> f64 {
    let mut sizes: Vec<f64> = residuals.map(f64::abs).collect();
    let Some(last) = sizes.len().checked_sub(1) else { return f64::NAN };
    let mean = sizes.iter().sum::<f64>() / sizes.len() as f64;
    let twice = last + ((parameters + 0.01) as usize).saturating_sub(1).min(last);
    let middle = [twice / 2, twice.div_ceil(2)]
        .map(|place| *sizes.select_nth_unstable_by(place, f64::total_cmp).1);
    (middle[0].midpoint(middle[1]) / NORMAL_MEDIAN).max(LEAST_ROBUST_SHARE * mean)
}

pub(crate) fn root_mean_square(values: impl Iterator<Item = f64> + Clone) -> f64 {
    // Scaled, since the squares may be beyond the range of f64.
    let largest = values.clone().fold(f64::MIN_POSITIVE, |most, it| most.max(it.abs()));
    let squares: f64 = values.clone().map(|it| (it / largest).powi(2)).sum();
    largest * (squares / values.count() as f64).sqrt()
}

impl Likelihood<'_> {
    /// The values of a `set` that are in use, over their σ without its estimated factor.
    fn weighted<'v>(
        &'v self,
        set: &'v EstimatedSigma,
        values: &'v [f64],
    ) -> impl Iterator<Item = f64> + Clone + 'v {
        let used = set.values.iter().copied().filter(|row| self.unscaled[*row] > 0.0);
        used.map(|row| values[row] * self.unscaled[row])
    }

    fn set_estimate(&self, set: &EstimatedSigma, sigma: f64, weighting: &mut Weighting) {
        for row in set.values.iter().copied().filter(|_| sigma.is_normal()) {
            weighting.precisions[row] = self.unscaled[row] / sigma;
        }
    }

    /// Before any fit, the spread of the data stands in for each unknown σ.
    pub(crate) fn guess_estimates(&self, weighting: &mut Weighting) {
        for (set, observed) in self.estimated.iter().filter_map(|it| Some((it, self.observed?))) {
            let values = self.weighted(set, observed);
            let mean = values.clone().sum::<f64>() / values.clone().count() as f64;
            self.set_estimate(set, root_mean_square(values.map(|it| it - mean)), weighting);
        }
    }

    /// The weights for a fit of so many `parameters` that has these `residuals` under the `old` ones.
    /// With `fitted` values, the σ that follow them are updated too, where they are usable.
    pub(crate) fn reweighted(
        &self,
        old: &Weighting,
        residuals: &[f64],
        fitted: Option<&[f64]>,
        parameters: f64,
    ) -> Weighting {
        let mut new = old.clone();
        self.follow(fitted, &mut new);
        for set in &self.estimated {
            let own = self.weighted(set, residuals);
            let rows = own.clone().count() as f64;
            let sigma = match old.loss.is_robust() {
                true => {
                    robust_sigma(own, parameters * set.values.len() as f64 / residuals.len() as f64)
                }
                false if self.is_restricted => {
                    let freedom = rows - parameters - self.nuisance_in(&set.span());
                    root_mean_square(own) * (rows / freedom.max(LEAST_FREEDOM)).sqrt()
                }
                false => root_mean_square(own),
            };
            let size = self.observed.map_or(0.0, |it| root_mean_square(self.weighted(set, it)));
            let least = LEAST_ROUNDING_MULTIPLE * old.epsilon * size;
            self.set_estimate(set, sigma.max(least), &mut new);
        }
        if let Some(tuning) = self.tuning {
            let used = (0..residuals.len()).filter(|row| new.is_used(*row));
            let sigma =
                robust_sigma(used.map(|row| residuals[row] * new.precisions[row]), parameters);
            if sigma.is_normal() {
                new.loss = new.loss.with_scale(tuning * sigma);
            }
        }
        new
    }

    /// The weights that a `fit` ended with, from those that it began with.
    pub(crate) fn restored(&self, mut weighting: Weighting, fit: &Fit) -> Weighting {
        self.follow(self.fitted(&fit.values()).as_deref(), &mut weighting);
        for (own, noise) in self.observations.iter().zip(&fit.noise) {
            let Some(scale) = noise.scale.filter(|_| noise.is_fitted) else { continue };
            for row in own.values.clone() {
                let unscaled = self.unscaled.get(row).unwrap_or(&weighting.precisions[row]);
                weighting.precisions[row] = unscaled / scale;
            }
        }
        let groups = fit.noise.iter().skip(self.observations.len());
        for (set, noise) in self.estimated.iter().zip(groups) {
            self.set_estimate(set, noise.scale.unwrap_or(f64::NAN), &mut weighting);
        }
        Weighting { loss: fit.loss, ..weighting }
    }

    fn follow(&self, fitted: Option<&[f64]>, weighting: &mut Weighting) {
        for (row, sigma) in fitted.into_iter().flat_map(|fitted| self.following(fitted)) {
            if weighting.is_used(row) && sigma.is_normal() {
                weighting.precisions[row] = sigma.recip();
            }
        }
    }

    /// Each value whose σ follows the `fitted` values, and that σ.
    fn following(&self, fitted: &[f64]) -> Vec<(usize, f64)> {
        let (Some(model), mut found) = (self.model, Vec::new()) else { return Vec::new() };
        for (own, observation) in self.observations.iter().zip(model.observations()) {
            if let SigmaSource::OfFitted(text) = &own.source {
                let fitted = &fitted[own.values.clone()];
                let sigma = spec::sigma_at(model.data(), observation, text, fitted);
                found.extend(own.values.clone().zip(sigma.unwrap_or_default()));
            }
        }
        found
    }

    /// The predictions at `point`, if a σ follows them.
    pub(crate) fn fitted(&self, point: &[f64]) -> Option<Vec<f64>> {
        self.model.filter(|_| self.follows_fit())?.predict(point).ok()
    }

    /// Refuses a fit whose own `fitted` values give a row no σ.
    pub(crate) fn check_fitted(&self, fitted: &[f64], weighting: &Weighting) -> Result<(), Error> {
        let unusable = |(row, sigma): &(usize, f64)| weighting.is_used(*row) && !sigma.is_normal();
        self.following(fitted).into_iter().find(unusable).map_or(Ok(()), |(row, sigma)| {
            let fault = format!(
                "the fitted value {:e} gives a σ of {sigma}: add a floor to σ, as in 0.1 + 0.05*abs(fitted)",
                fitted[row]
            );
            Err(Error::Row { row, fault })
        })
    }
}

impl Weighting {
    /// The largest relative change of a σ or of the scale, from `old` to this.
    pub(crate) fn change_from(&self, old: &Self) -> f64 {
        let pairs = self.precisions.iter().copied().zip(old.precisions.iter().copied());
        let pairs = pairs.chain(self.loss.scale().zip(old.loss.scale()));
        max_norm(pairs.map(|(new, old)| new / old - 1.0))
    }

    /// Half of the way from `old` to this, which ends an oscillation.
    pub(crate) fn damped(mut self, old: &Self) -> Self {
        let between = |new: f64, old: f64| new.sqrt() * old.sqrt();
        self.precisions
            .iter_mut()
            .zip(&old.precisions)
            .for_each(|(new, old)| *new = between(*new, *old));
        if let Some((new, old)) = self.loss.scale().zip(old.loss.scale()) {
            self.loss = self.loss.with_scale(between(new, old));
        }
        self
    }
}
