//! What a fit found.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::inference::sparse::SparseMatrix;
use super::likelihood::loss::Loss;
use super::likelihood::weighting::Prior;
use super::network::band::Unstored;
use crate::solver::Report;
use crate::stored::{Version, nan_if_null};

/// Whether a parameter was estimated, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It was free to move.
    Free,
    /// It was held at its starting value.
    Fixed,
    /// It ended on its lower bound; the errors of the others take it as fixed there.
    AtLowerBound,
    /// It ended on its upper bound; likewise.
    AtUpperBound,
    /// The data cannot tell it apart from others, or it has no effect here.
    Undetermined,
}

/// Where a fit's Jacobian came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JacobianSource {
    /// Autodiff, in one backward pass.
    OnePass,
    /// Autodiff, in a backward pass for each row.
    PassPerRow,
    /// Central differences.
    Differences,
    /// A model's own exact derivatives.
    Model,
    /// There is none: the errors are from a likelihood's Hessian, by central differences of its gradient.
    Hessian,
}

/// One fitted number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// As given, or the path in the module, with an index for an element of a tensor.
    pub name: String,
    /// The best value.
    pub value: f64,
    /// The standard error, where there is a finite one.
    pub std_error: Option<f64>,
    /// The confidence interval at [`Fit::level`]: by Student's t, or with absolute σ by the normal
    /// distribution.
    pub interval: Option<[f64; 2]>,
    /// Whether it was estimated.
    pub status: Status,
    /// If [asked for](super::FitConfig::with_profiles): the values at which the loss, with the other
    /// parameters at their best, has risen by as much as `interval` assumes at its ends. An end is none
    /// if the loss never rises so far within the bounds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile_interval: Option<[Option<f64>; 2]>,
}

/// A definition of a model that depends on its parameters alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Derived {
    /// With the level in brackets, if its parameters are by group.
    pub name: String,
    /// At the estimates; NaN if the data do not determine it.
    #[serde(deserialize_with = "nan_if_null")]
    pub value: f64,
    /// By the delta method, where there is a finite one.
    pub std_error: Option<f64>,
    /// The confidence interval at [`Fit::level`], from that error.
    #[serde(default)]
    pub interval: Option<[f64; 2]>,
    /// As [`Estimate::profile_interval`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile_interval: Option<[Option<f64>; 2]>,
}

/// The noise of one observation, or of one group of it. Its σ is the `scale` times the `expression`, where it has them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Noise {
    /// The left side, as written; empty for a closure.
    pub observation: String,
    /// As given to [`with_noise`](super::FitConfig::with_noise).
    pub expression: Option<String>,
    /// The column of `fit[COLUMN]`. Only the entries with a `group` then have a scale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<String>,
    /// The value of that column.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// What was estimated from the residuals; under a robust loss, without the outliers. None if σ
    /// is absolute, and for counts.
    pub scale: Option<f64>,
    /// Whether the scale was estimated with the parameters, so that `rss` is in its unit.
    pub is_fitted: bool,
    /// Whether the σ came as a list, which says nothing of other rows.
    pub(super) is_listed: bool,
    /// For a group, the index of its observation. Two observations may have one left side.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) part_of: Option<usize>,
}

impl Noise {
    /// Such as `y`, or `y[parent]` for a group.
    pub(super) fn name(&self) -> String {
        let group = self.group.as_ref().map_or(String::new(), |it| format!("[{it}]"));
        self.observation.clone() + &group
    }
}

/// One column of a [`Term`](super::Term), at the end of a fit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TermSummary {
    /// With the index of the column, if the term has several.
    pub name: String,
    /// Whether it is readings, or else an equation.
    pub is_readings: bool,
    /// The number of its values, less those that are missing.
    pub rows: usize,
    /// The root mean square of its residuals, in their own unit.
    pub rms: f64,
    /// The same between the points of an equation; `f64::MAX` if it is not finite there.
    pub rms_between: Option<f64>,
    /// What the residuals were divided by, or the root mean square of that if it differs by row.
    pub sigma: f64,
}

/// What [`fit_network`](super::FitConfig::fit_network) found besides the named parameters.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NetworkSummary {
    /// The number of trainable parameters that were not named.
    pub weights: usize,
    /// How many of them the terms determine, rather than the prior.
    pub effective_weights: Option<f64>,
    /// The standard deviation of the prior on them, if there was one.
    pub weight_std: Option<f64>,
    /// The readings, and then the equations.
    pub terms: Vec<TermSummary>,
}

/// The result of a fit. It prints as a table, and serializes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fit {
    pub(super) version: Version<1>,
    pub(super) converged: bool,
    /// The estimates, in the order given.
    pub parameters: Vec<Estimate>,
    /// What a model defines from them.
    #[serde(default)]
    pub derived: Vec<Derived>,
    /// The sum of squared residuals, each divided by its σ: with absolute σ, χ². For counts, the deviance,
    /// and for a likelihood, `−2 ln L`. Priors count in it.
    #[serde(deserialize_with = "nan_if_null")]
    pub rss: f64,
    /// The number of residuals, less those skipped.
    pub rows_used: usize,
    /// The rows and the priors, less the number of independent parameters estimated.
    pub degrees_of_freedom: usize,
    /// `√(rss / degrees_of_freedom)`
    pub residual_std: Option<f64>,
    /// The share of the loss of a constant for each observation that the fit removes. For a closure
    /// it needs [`with_observations`](super::FitConfig::with_observations).
    pub r_squared: Option<f64>,
    /// Akaike's criterion for `k` parameters and `n` rows: `n ln(rss/n) + 2k`, or with absolute σ
    /// or counts `rss + 2k`. A σ that is estimated or follows the fit adds `Σ ln σ²`. None with a
    /// robust loss.
    pub aic: Option<f64>,
    /// The Bayesian criterion: as `aic`, with `k ln n` for `2k`.
    pub bic: Option<f64>,
    /// With absolute σ, the chance of a χ² at least this large. For counts it is that of Pearson's
    /// χ², over the rows whose variance is at least 1.
    #[serde(default)]
    pub p_value: Option<f64>,
    /// For each observation, and then for each group that has a σ of its own.
    #[serde(default)]
    pub noise: Vec<Noise>,
    /// The covariance of the estimates; none in the row and column of one without an error. It is empty
    /// above 500 parameters.
    pub covariance: Vec<Vec<Option<f64>>>,
    /// Their correlation, likewise.
    pub correlation: Vec<Vec<Option<f64>>>,
    /// The confidence level of intervals and bands.
    pub level: f64,
    /// Whether the σ were absolute.
    pub absolute_sigma: bool,
    /// The loss that was minimized, with the scale that was used.
    pub loss: Loss,
    /// None if the Jacobian was too large to form.
    pub jacobian: Option<JacobianSource>,
    /// What a reader of the estimates should know.
    pub warnings: Vec<String>,
    /// What was done on the way, such as a search for starting values.
    #[serde(default)]
    pub notes: Vec<String>,
    /// Why the solver stopped.
    pub report: Report,
    /// For the fit of a network. Its `rows_used` and `rss` are those of the readings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<NetworkSummary>,
    #[serde(skip)]
    pub(super) network_covariance: Unstored,
    /// Rows `f` with covariance `Σ f fᵀ`. Bands from the covariance itself would lose half their digits.
    pub(super) covariance_factor: Option<Vec<Vec<f64>>>,
    /// Above 500 parameters, those of the rows that lie within one block are here instead.
    #[serde(default, skip_serializing_if = "SparseMatrix::is_empty")]
    pub(super) block_factor: SparseMatrix,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) null_space: Option<NullSpace>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) variance_components: Vec<VarianceComponent>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) priors: Vec<Prior>,
    /// Those of the errors, if a robust loss leaves them fewer than the readings have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) robust_freedom: Option<f64>,
    /// As given to `with_trials`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) trials: Option<String>,
    /// Whether the solver began where a search had ended, so that its evaluations are only the last.
    #[serde(default)]
    pub(super) searched: bool,
    /// How many times the accuracy of its differential equations had to be raised.
    #[serde(default)]
    pub(super) refinement: u8,
}

impl Fit {
    /// Whether the solver reached a minimum at which every free parameter has an effect. If not, the
    /// estimates are the best so far.
    pub fn converged(&self) -> bool {
        self.converged
    }

    /// The estimate of this name.
    pub fn parameter(&self, name: &str) -> Option<&Estimate> {
        self.parameters.iter().find(|estimate| estimate.name == name)
    }

    /// The best values, in the order given.
    pub fn values(&self) -> Vec<f64> {
        self.parameters.iter().map(|estimate| estimate.value).collect()
    }
}

/// The changes of the parameters that change no residual.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NullSpace {
    pub directions: Vec<Vec<f64>>,
    /// Above 500 parameters, a row for each that lies within one block.
    #[serde(default, skip_serializing_if = "SparseMatrix::is_empty")]
    pub block_directions: SparseMatrix,
    /// For each parameter, the error of its part in them.
    pub errors: Vec<f64>,
}

/// What one estimated σ contributes to the covariance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct VarianceComponent {
    /// Its places in [`Fit::noise`].
    pub observations: Range<usize>,
    /// Its share of the information, in the coordinates of the covariance's factor.
    pub share: Vec<Vec<f64>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocks: Option<BlockShare>,
    pub rows: f64,
    /// The rows, less their leverage.
    pub freedom: f64,
}

/// The rest of a share, with a column for each row of the factor that lies within a block.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BlockShare {
    /// Between two such rows.
    pub own: SparseMatrix,
    /// `B`, between a dense row and such a one; and `B Bᵀ`.
    pub border: SparseMatrix,
    pub square: Vec<Vec<f64>>,
}
