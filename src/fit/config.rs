//! The settings of a fit, and its entry points.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use super::likelihood::loss::Loss;
use crate::deadline::{Deadline, FitProgress};
use crate::error::Error;
use crate::optimizer::flatten::{Bounds, Layout};
use crate::setting::SettingNames;

/// The standard deviation of each row. Residuals are divided by it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Sigma {
    /// Known measurement errors: the error bars follow from them alone, and the sum of squares is χ².
    Absolute(Vec<f64>),
    /// Known up to a common factor, which is estimated from the scatter about the fit.
    Relative(Vec<f64>),
}

/// When [`FitConfig::fit_model`] searches for starting values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Search {
    /// For the parameters that have none; and for all if the fit then does not converge, leaves a
    /// parameter undetermined, or is hardly better than a constant.
    #[default]
    Auto,
    /// Also for all, however good the fit is.
    Always,
    /// Parameters without a start begin at 1.
    Never,
}

/// Settings for a least-squares fit. The defaults go to the precision of the float type.
#[derive(Clone, Debug)]
pub struct FitConfig {
    pub(super) sigma: Option<Sigma>,
    pub(super) noise: Vec<String>,
    pub(super) is_noise_relative: bool,
    pub(super) is_scale_estimated: bool,
    pub(super) trials: Option<String>,
    /// Each with its mean and standard deviation.
    pub(super) priors: Vec<(String, [f64; 2])>,
    pub(super) weight_std: Option<f64>,
    pub(super) observations: Option<Vec<f64>>,
    pub(super) missing: Option<Vec<bool>>,
    pub(super) starts: Vec<(String, f64)>,
    pub(super) search: Search,
    pub(super) profiles: bool,
    pub(super) loss: Loss,
    pub(super) bounds: Bounds,
    pub(super) fixed: Vec<String>,
    pub(super) level: f64,
    pub(super) evaluation_budget: usize,
    pub(super) time_budget: Option<Duration>,
    pub(super) interrupt: Option<Arc<AtomicBool>>,
    pub(crate) progress: Option<Arc<FitProgress>>,
    pub(super) jacobian_bytes: usize,
    pub(super) setting_names: SettingNames,
    #[cfg(feature = "plot")]
    pub(super) plot: Arc<super::PlotConfig>,
}

impl Default for FitConfig {
    fn default() -> Self {
        Self {
            sigma: None,
            noise: Vec::new(),
            is_noise_relative: false,
            is_scale_estimated: false,
            trials: None,
            priors: Vec::new(),
            weight_std: None,
            observations: None,
            missing: None,
            starts: Vec::new(),
            search: Search::Auto,
            profiles: false,
            loss: Loss::Squares,
            bounds: Bounds::new(),
            fixed: Vec::new(),
            level: 0.95,
            evaluation_budget: 10_000,
            time_budget: None,
            interrupt: None,
            progress: None,
            jacobian_bytes: 1 << 30,
            setting_names: SettingNames::default(),
            #[cfg(feature = "plot")]
            plot: Arc::default(),
        }
    }
}

impl FitConfig {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// Weights the rows.
        with_sigma(sigma: Sigma) = Some(sigma);
        /// Takes all σ of [`Self::with_noise`] as known only up to a common factor.
        with_relative_noise(is_noise_relative: bool) = is_noise_relative;
        /// Measures the scale of a robust loss in standard deviations of the noise, which are estimated
        /// from the median absolute residual. `Loss::Huber(1.345)` and `Loss::Cauchy(2.385)` then suit
        /// data in any unit, and [`Fit::loss`](super::Fit::loss) has the scale that was used.
        with_estimated_scale(is_scale_estimated: bool) = is_scale_estimated;
        /// The number of trials in each row of a model's data, for [`Loss::Binomial`]: a column, or an
        /// expression such as `1`.
        with_trials(trials: &str) = Some(trials.to_owned());
        /// The standard deviation of the Gaussian prior on the weights in [`Self::fit_network`], which is otherwise
        /// estimated. Infinity stands for no prior.
        with_weight_std(weight_std: f64) = Some(weight_std);
        /// The measured value of each row. Residuals alone cannot give R², nor [`Loss::Poisson`]. A model
        /// has its own.
        with_observations(observations: Vec<f64>) = Some(observations);
        /// Skips the rows flagged `true`: they count neither in the loss nor in the degrees of freedom.
        /// Their σ and observations may be NaN, and so may their residuals if rows share no tensor.
        with_missing(missing: Vec<bool>) = Some(missing);
        /// When the starting values of a model are searched for.
        with_search(search: Search) = search;
        /// Adds each parameter's [profile interval](super::Estimate::profile_interval), for about fifteen
        /// further fits each.
        with_profiles(profiles: bool) = profiles;
        /// A loss that gives outliers less weight, or one for counts.
        with_loss(loss: Loss) = loss;
        /// Keeps the parameters within bounds.
        with_bounds(bounds: Bounds) = bounds;
        /// The confidence level of intervals and bands; 0.95 by default.
        with_level(level: f64) = level;
        /// Most points at which the solver evaluates the loss, from any one start; 10,000 by default.
        with_evaluation_budget(evaluation_budget: usize) = evaluation_budget;
        /// How long the solver may go on.
        with_time_budget(time_budget: Duration) = Some(time_budget);
        /// Once this flag is set, as by a handler for Ctrl-C, the fit ends as if its time had run out.
        with_interrupt(interrupt: Arc<AtomicBool>) = Some(interrupt);
        /// Memory for the Jacobian, at 8 bytes an entry; 1 GiB by default. Above it, or above 500
        /// parameters, the fit uses the optimizer's default method and has no error bars. For
        /// [`Self::fit_network`] it is the memory of the normal equations too, and the only limit.
        with_jacobian_bytes(jacobian_bytes: usize) = jacobian_bytes;
    }

    /// Describes the noise of a model's data, as `EXPRESSION` for all observations or as
    /// `COLUMN=EXPRESSION` for one column. Call it once for each. A value whose σ is missing is skipped.
    ///
    /// | text | σ |
    /// |---|---|
    /// | `sqrt(y)`, `v=dv` | is known, from columns and numbers |
    /// | `0.05*fitted` | follows the fitted value; the weights are updated until they settle |
    /// | `fit`, `u=fit` | is estimated for each observation, by maximum likelihood |
    /// | `fit[lab]` | is estimated for each value of that column, of which there may be 100 |
    /// | `x=dx` | is that of a predictor, which makes the fit an orthogonal distance regression |
    #[must_use]
    pub fn with_noise(mut self, text: &str) -> Self {
        self.noise.push(text.to_owned());
        self
    }

    /// A Gaussian prior for a parameter, named as in [`Bounds`]. It counts as one more measurement.
    /// Later calls overrule earlier ones. If the σ of the data is unknown, it is estimated.
    #[must_use]
    pub fn with_prior(mut self, name: &str, mean: f64, std_deviation: f64) -> Self {
        self.priors.push((name.to_owned(), [mean, std_deviation]));
        self
    }

    /// Gives a parameter of a model its starting value; `A` stands for all of `A[red]` and `A[blue]`.
    /// Later calls overrule earlier ones.
    #[must_use]
    pub fn with_start(mut self, name: &str, value: f64) -> Self {
        self.starts.push((name.to_owned(), value));
        self
    }

    /// Holds a parameter, named as in [`Bounds`], at its starting value. Call it once for each.
    #[must_use]
    pub fn with_fixed(mut self, name: &str) -> Self {
        self.fixed.push(name.to_owned());
        self
    }

    #[cfg(feature = "cli")]
    pub(crate) fn with_setting_names(self, setting_names: SettingNames) -> Self {
        Self { setting_names, ..self }
    }

    pub(super) fn fixed_flags(&self, layout: &Layout) -> Result<Vec<bool>, Error> {
        let mut flags = vec![false; layout.len()];
        for name in &self.fixed {
            flags[layout.find(name)?].fill(true);
        }
        Ok(flags)
    }

    /// Of a fit that `began` then.
    pub(crate) fn deadline(&self, began: Instant) -> Deadline {
        let at = self.time_budget.and_then(|budget| began.checked_add(budget));
        Deadline {
            at,
            interrupt: self.interrupt.clone(),
            progress: self.progress.clone(),
            ..Deadline::default()
        }
    }
}
