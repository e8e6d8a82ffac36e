//! What a reader of a fit should know, as values, and in words.

use super::numbers::significant;
use crate::error::{Error, some_names};
use crate::fit::config::{FitConfig, Search};
use crate::fit::likelihood::loss::Loss;
use crate::fit::result::{Estimate, Fit};
use crate::model::blocks::MOST_PARAMETERS;
use crate::model::evaluator::Doubt;
use crate::setting::{Setting, SettingNames};
use crate::solver::Stop;

/// Of another minimum with more values, only those that differ are listed.
const MOST_VALUES: usize = 40;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Warning {
    /// Of the parameters or derived values of these names.
    Of(Vec<String>, Concern),
    NoErrors(Obstacle),
    /// That of a robust loss is far below this noise.
    SmallScale(f64),
    /// χ² for each degree of freedom is implausible.
    Scatter(f64),
    /// By this factor.
    UnequalNoise(Between, f64),
    /// This expression of σ is no number for so many values.
    UndefinedSigma(String, usize),
    UnsettledWeights,
    TooFewForCauchy,
    ProfilesCutShort,
    SharedProfilesOnly,
    /// A profile has met this loss.
    BetterFit(f64),
    EulersNumber,
    /// Its loss and its values.
    OtherMinimum(f64, Vec<f64>),
    HardlyBetterThanConstant,
    Autocorrelated,
    /// Their labels.
    PoorGroups(Vec<String>),
    /// A tighter solve moves the predictions by so many σ.
    InexactSolve(f64),
    Model(Doubt),
    /// Of the term of a network with this name.
    OfTerm(String, TermFault),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TermFault {
    Pattern,
    Overfitted,
    /// χ² for each degree of freedom is implausible.
    Scatter(f64),
    Unmet,
    /// By this multiple of the residual at the points.
    UnmetBetween(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Concern {
    NoEffect,
    Confounded,
    OnBound,
    FollowsBound,
    Nonlinear,
    PoorlyDetermined,
    Extreme,
    RanAway,
    RestsOnWeights,
    Biased,
}

/// Why there are no error bars.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Obstacle {
    TooManyParameters,
    TooLittleMemory,
    NeedsBytes(usize),
    NoReadings,
    NotFinite,
    NoFreedom,
    AllOutliers,
    /// The model can pass through all the values of this observation.
    Interpolated(String),
    NotSmooth,
    NoMaximum,
    Unbounded,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Between {
    Observations,
    /// The values of this column.
    Labels(String),
    Groups,
    LowAndHigh,
}

impl Warning {
    /// Of the parameters of a `fit` to which it `applies`, if there are any.
    pub fn of(
        fit: &Fit,
        concern: Concern,
        applies: impl Fn(usize, &Estimate) -> bool,
    ) -> Option<Self> {
        let own = fit.parameters.iter().enumerate().filter(|(k, it)| applies(*k, it));
        let names: Vec<String> = own.map(|(_, it)| it.name.clone()).collect();
        (!names.is_empty()).then_some(Self::Of(names, concern))
    }

    pub fn text(&self, fit: &Fit, config: &FitConfig) -> String {
        let name = |setting: Setting| config.setting_names.of(setting);
        let (sigma, relative) = (name(Setting::Noise), name(Setting::RelativeNoise));
        match self {
            Self::Of(names, concern) => format!("{}: {}", some_names(names), concern.text(fit, config)),
            Self::OfTerm(name, fault) => format!("{name}: {}", fault.text()),
            Self::NoErrors(obstacle) => format!("there are no error bars, since {}", obstacle.text(config)),
            Self::SmallScale(noise) => format!(
                "the scale of the loss, {}, is far below the noise of about {}, so the errors do not hold: raise it, or {}",
                significant(fit.loss.scale().unwrap_or(f64::NAN), 3), significant(*noise, 3), name(Setting::EstimatedScale)
            ),
            Self::Scatter(ratio) => {
                let (side, size) = if *ratio > 1.0 { ("more", "small") } else { ("less", "large") };
                let relative = if config.sigma.is_some() || fit.network.is_some() { "`Sigma::Relative`" } else { relative };
                let advice = match fit.loss.is_for_counts() {
                    true => format!("the model may lack a term, or these may be no independent counts; squares with {sigma} \"sqrt(fitted)\" and {relative} allow for that"),
                    false => format!("check σ and the model, or take the size of the noise from the residuals ({relative})"),
                };
                format!("the data scatter {side} than their σ allows (χ² is {} for each degree of freedom), so the errors are too {size}: {advice}", significant(*ratio, 3))
            }
            Self::UnequalNoise(between, ratio) => {
                let each: Vec<String> = fit.noise.iter().take(4).map(|it| format!("{sigma} {}=fit", it.observation)).collect();
                let (between, advice) = match between {
                    Between::Observations => ("the observations", format!("estimate a σ for each, with {}", each.join(" "))),
                    Between::Labels(column) => ("the groups", format!("estimate a σ for each, with {sigma} \"fit[{column}]\", or fit them apart ({})", name(Setting::Each))),
                    Between::Groups => ("the groups", format!("give {sigma}, or fit them apart ({})", name(Setting::Each))),
                    Between::LowAndHigh => ("low and high values", format!("describe it, as with {sigma} fitted {relative} for noise in proportion to the value")),
                };
                format!("the noise differs between {between}, by a factor of {}, so the errors do not hold: {advice}", significant(*ratio, 2))
            }
            Self::UndefinedSigma(text, count) => format!("σ = {text} is not a number for {count} of the values, and leaving those out may bias the fit: change {sigma} so that all have one"),
            Self::UnsettledWeights => "the weights did not settle: give σ, or the scale of the loss, as numbers".into(),
            Self::TooFewForCauchy => "with so few rows Cauchy's loss can take good readings for outliers, so the intervals are too narrow: those of Huber's loss hold better".into(),
            Self::SharedProfilesOnly => format!("above {MOST_PARAMETERS} parameters, only the shared ones get profile intervals: fix those, and fit the groups apart ({})", name(Setting::Each)),
            Self::ProfilesCutShort => "the time budget ran out, so some profile intervals are left out".into(),
            Self::BetterFit(loss) => format!("a profile passed through a better fit than this one, with a loss of {loss:.6e}: start elsewhere"),
            Self::EulersNumber => "e is fitted as a parameter: for a power of Euler's number, write exp(…)".into(),
            Self::OtherMinimum(loss, values) => {
                let is_listed = |(it, value): &(&Estimate, &f64)| values.len() <= MOST_VALUES || it.std_error.is_none_or(|error| (it.value - **value).abs() > error);
                let values = fit.parameters.iter().zip(values).filter(is_listed).map(|(it, value)| format!("{} = {}", it.name, significant(*value, 6)));
                let [loss, own] = [*loss, fit.report.loss].map(|it| significant(it, 6));
                format!("another minimum is about as good, with a loss of {loss} beside {own}: {}", some_names(values))
            }
            Self::HardlyBetterThanConstant => format!("the fit is hardly better than a constant: either the data do not follow the model, or it needs other starts ({})", name(Setting::Start)),
            Self::PoorGroups(labels) => format!("the model fits these groups far worse than the others, so their errors do not hold, and they may bias the shared parameters: {}. Check their data, and give {sigma} if their noise is larger", some_names(labels)),
            Self::Autocorrelated => "neighbouring residuals follow a pattern, so the errors are too small: the model may lack a term, or a better fit may exist".into(),
            Self::InexactSolve(error) if error.is_finite() => format!("the equations cannot be solved accurately enough: a tighter solve moves the predictions by {} σ. Fit a shorter time", significant(*error, 2)),
            Self::InexactSolve(_) => "the result could not be confirmed, since a tighter solve of the equations fails".into(),
            Self::Model(Doubt::EmptyIntegral(name)) => format!("an integral in {name} is 0, since its integrand was 0 at every point that was tried: if it has a narrow peak, give limits close to that"),
            Self::Model(Doubt::UnstableStart) => "the steady state that was found is unstable, so the system would not rest there: give the initial values in place of steady()".into(),
        }
    }
}

impl TermFault {
    fn text(self) -> String {
        match self {
            Self::Pattern => "neighbouring residuals follow a pattern, so they are no noise and the errors do not hold: check the equations, scale the network's inputs and outputs to about 1, or enlarge it. Exact readings can do this too".into(),
            Self::Overfitted => "the network takes most of the degrees of freedom of these readings, so their σ and the errors may be too small: give σ, scale the network's inputs and outputs to about 1, or use a smaller one".into(),
            Self::Scatter(ratio) => format!("χ² is {} for each degree of freedom, so the errors do not hold: check its σ, or leave that to be estimated", significant(ratio, 3)),
            Self::Unmet => "the network does not meet this equation, which biases the fit: check the equation, enlarge the network, or fit for longer".into(),
            Self::UnmetBetween(ratio) => format!("the equation fails between its points, where the residual is {} times as large, so do not trust the fit: add points. Its closure must compute everything from the points that it is given", significant(ratio, 2)),
        }
    }
}

impl Concern {
    fn text(self, fit: &Fit, config: &FitConfig) -> String {
        let advice = match config.profiles {
            _ if fit.network.is_some() => {
                "refit with it fixed at other values, and compare χ²".into()
            }
            true => "go by the profile interval".into(),
            false => format!(
                "{} gives an interval that holds",
                config.setting_names.of(Setting::Profiles)
            ),
        };
        String::from(match self {
            Self::NoEffect => {
                "no effect on the residuals at these values: start elsewhere, or fix or remove"
            }
            Self::Confounded => "cannot be told apart by these data: fix or remove one",
            Self::OnBound => {
                return format!(
                    "on a bound, so without an error, and taken as fixed in the errors of the rest; {advice}"
                );
            }
            Self::FollowsBound => {
                "without an error, since it depends only on parameters that are fixed or on a bound"
            }
            Self::Nonlinear => {
                return format!(
                    "the standard error means little, since the model is far from linear over its range; {advice}"
                );
            }
            Self::PoorlyDetermined => "poorly determined, with an error larger than the value",
            Self::RanAway => {
                "has run away to where it hardly matters: start it elsewhere, or give it bounds or a prior"
            }
            Self::Biased => {
                "the network is too stiff for the equations, and biases it by more than the noise does; the error allows for that only roughly: enlarge the network, or widen its prior (`with_weight_std`)"
            }
            Self::RestsOnWeights => {
                "not determined by the data, since the network can make up for it; its error rests on the prior of the weights: add readings or a condition"
            }
            Self::Extreme => {
                "near the end of the range of f64; rescale the model, as by dividing a column by its typical value or subtracting that"
            }
        })
    }
}

impl Obstacle {
    fn text(&self, config: &FitConfig) -> String {
        String::from(match self {
            Self::TooManyParameters => {
                return format!("the fit has more than {MOST_PARAMETERS} parameters");
            }
            Self::TooLittleMemory => "the Jacobian is too large for `with_jacobian_bytes`",
            Self::NeedsBytes(bytes) => {
                return format!(
                    "they need {} MiB: raise `with_jacobian_bytes`, or use fewer points or weights",
                    bytes.div_ceil(1 << 20)
                );
            }
            Self::NoReadings => "no term is readings",
            Self::NotFinite => "the derivatives are not finite near the estimates",
            Self::NoFreedom => {
                return format!(
                    "no row is left over to estimate the noise: add rows, or give absolute σ ({})",
                    config.setting_names.of(Setting::Sigma)
                );
            }
            Self::AllOutliers => "the loss takes nearly every row for an outlier: raise its scale",
            Self::Interpolated(label) => {
                return format!(
                    "the model can pass through all of {label:?}, which leaves nothing to estimate its σ from: give that σ"
                );
            }
            Self::NotSmooth => "the likelihood is not smooth near the estimates, or is random",
            Self::NoMaximum => "the estimates are at no maximum of the likelihood",
            Self::Unbounded => {
                "the likelihood has no maximum, as with separable classes: add a prior or bounds"
            }
        })
    }
}

pub(crate) fn cause(stop: Stop, loss: Loss, names: SettingNames) -> String {
    match stop {
        Stop::DomainEdge if loss == Loss::Poisson => {
            "an expected count falls below 0 just beyond the best fit: give the background a lower bound of 0".into()
        }
        Stop::EvaluationLimit => format!(
            "the evaluations ran out: raise {}, or if a parameter is running away, bound or fix it",
            names.of(Setting::EvaluationBudget)
        ),
        Stop::DomainEdge if loss == Loss::Binomial => {
            "a chance leaves the range from 0 to 1 just beyond the best fit: bound the parameters so that it cannot".into()
        }
        Stop::TimeLimit => format!("the time ran out, so this is the best fit so far: raise {}", names.of(Setting::TimeBudget)),
        Stop::Interrupted => "it was interrupted, so this is the best fit so far".into(),
        Stop::Unbounded => {
            "the fit keeps improving as a parameter grows without limit: the data do not settle it, so bound or fix it".into()
        }
        Stop::NotSmooth => {
            "the best fit lies on a corner, as abs, min, max and where make them: it may well be the minimum, but its errors do not hold".into()
        }
        Stop::DomainEdge => {
            "the model is not finite just beyond the best fit: bound the parameters so that it is, or rescale it".into()
        }
        _ => format!(
            "no step improves the fit, yet this is no minimum: rescale the model, or try other starts ({})",
            names.of(Setting::Start)
        ),
    }
}

pub(crate) fn no_finite_start(refusal: Option<Error>, config: &FitConfig) -> Error {
    let [start, search] = [Setting::Start, Setting::Search].map(|it| config.setting_names.of(it));
    let advice = match config.search {
        Search::Never => format!("see {start} and {search}"),
        _ => format!("nor did the search find values at which the model is finite; see {start}"),
    };
    match refusal {
        Some(Error::Row { row, fault }) => Error::Row { row, fault: format!("{fault} ({advice})") },
        Some(Error::Input(fault)) => input_error!("{fault} ({advice})"),
        other => other.unwrap_or_else(|| input_error!("no start could be used ({advice})")),
    }
}
