//! What each residual costs.

use serde::{Deserialize, Serialize};

/// The cost of a residual `r`, after it is divided by its σ. Each is `r²` for small residuals.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Loss {
    /// `r²`
    Squares,
    /// `r²` up to the scale `c`, and `2c|r| − c²` beyond. A usual scale is 1.345 times the noise.
    Huber(f64),
    /// `c² ln(1 + r²/c²)`, which all but ignores far outliers. A usual scale is 2.385 times the noise.
    Cauchy(f64),
    /// The deviance of counts, empty bins included. It takes no σ, and with a closure it needs the
    /// [observations](crate::fit::FitConfig::with_observations) and residuals that are `mean − count`.
    Poisson,
    /// The deviance of successes in some [trials](crate::fit::FitConfig::with_trials), for a model of
    /// their expected number.
    Binomial,
    /// Twice a negative log-likelihood, as [`fit_likelihood`](crate::fit::FitConfig::fit_likelihood)
    /// reports it. It is no setting.
    Likelihood,
}

impl Loss {
    pub(crate) fn is_robust(self) -> bool {
        matches!(self, Self::Huber(_) | Self::Cauchy(_))
    }

    pub(crate) fn is_for_counts(self) -> bool {
        matches!(self, Self::Poisson | Self::Binomial)
    }

    pub(crate) fn scale(self) -> Option<f64> {
        if let Self::Huber(scale) | Self::Cauchy(scale) = self { Some(scale) } else { None }
    }

    pub(crate) fn with_scale(self, scale: f64) -> Self {
        match self {
            Self::Huber(_) => Self::Huber(scale),
            Self::Cauchy(_) => Self::Cauchy(scale),
            other => other,
        }
    }

    /// For counts, `residual` is the signed root of the deviance, here and below.
    pub(crate) fn value(self, residual: f64) -> f64 {
        match self {
            Self::Huber(scale) if residual.abs() > scale => scale * (2.0 * residual.abs() - scale),
            Self::Cauchy(scale) => scale * scale * (residual / scale).powi(2).ln_1p(),
            _ => residual * residual,
        }
    }

    /// The first derivative, over that of `r²`: the row's weight in reweighted least squares.
    pub(crate) fn weight(self, residual: f64) -> f64 {
        match self {
            Self::Huber(scale) => (scale / residual.abs()).min(1.0),
            Self::Cauchy(scale) => (1.0 + (residual / scale).powi(2)).recip(),
            _ => 1.0,
        }
    }

    /// The second derivative, over that of `r²`.
    pub(crate) fn curvature(self, residual: f64) -> f64 {
        let weight = self.weight(residual);
        match self {
            Self::Cauchy(_) => weight * (2.0 * weight - 1.0),
            _ => f64::from(weight == 1.0),
        }
    }
}
