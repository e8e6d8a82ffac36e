//! Diagnostics of a model's fit: whether to search for other starts, and what to warn of.

use super::display::significant;
use super::solve::Solved;
use super::starts::is_rearranged;
use super::{Fit, FitConfig, Loss, Search, Status};
use crate::error::Error;
use crate::model::BoundModel;
use crate::setting::{Setting, SettingNames};
use crate::solver::Stop;

/// Below this R², other starts are worth a search.
const POOR_R_SQUARED: f64 = 0.3;

/// Below this ratio of the variance explained by each parameter to that of the noise, the reader is
/// warned. A search over many starts can reach half of it on noise alone.
const SIGNIFICANT_F_RATIO: f64 = 10.0;

/// Neighbouring residuals that agree by this many standard deviations, and this strongly, are no chance.
const AUTOCORRELATION_Z_SCORE: f64 = 4.0;
const LEAST_AUTOCORRELATION: f64 = 0.3;

/// A fit with this R² is not warned of, however few its rows.
const GOOD_R_SQUARED: f64 = 0.9;

/// Above this R² the residuals are rounding error.
const EXACT_R_SQUARED: f64 = 1.0 - 1e-9;

/// Two losses are the same within this share, plus this multiple of their noise.
const SAME_LOSS: f64 = 1e-9;
const SAME_LOSS_NOISE_MULTIPLE: f64 = 10.0;

/// With few rows `t²` is huge, so another minimum must also be within three standard deviations.
const LARGEST_ALTERNATIVE_RISE: f64 = 9.0;

/// It must differ by this many standard errors in some parameter.
const DISTINCT_ERRORS: f64 = 2.0;

/// Values beyond this, or below its inverse, are close to the end of f64.
const EXTREME: f64 = 1e250;

fn is_degenerate(fit: &Fit) -> bool {
    fit.parameters.iter().any(|estimate| estimate.status == Status::Undetermined)
}

/// What is wrong with a fit, such that other starts may mend it.
pub(super) fn fault(model: &BoundModel, Solved { fit, .. }: &Solved) -> Option<&'static str> {
    if !fit.converged {
        Some("did not converge")
    } else if is_degenerate(fit) {
        Some("left a parameter undetermined")
    } else {
        let is_poor = varies(model) && fit.r_squared.is_some_and(|share| share < POOR_R_SQUARED);
        is_poor.then_some("was hardly better than a constant")
    }
}

fn varies(model: &BoundModel) -> bool {
    model.observations.iter().any(|observation| !observation.columns.is_empty())
}

/// A lower loss wins, and of two equal ones the sounder, or else the earlier.
pub(super) fn beats(new: &Solved, old: &Solved) -> bool {
    let (gain, rank) = (old.fit.report.loss - new.fit.report.loss, |fit: &Fit| {
        (fit.converged, !is_degenerate(fit))
    });
    let margin =
        SAME_LOSS * old.fit.report.loss + SAME_LOSS_NOISE_MULTIPLE * old.noise.min(new.noise);
    gain > margin || (gain >= -margin && rank(&new.fit) > rank(&old.fit))
}

/// Whether the residuals of an observation of one column run in waves along it.
pub(super) fn is_autocorrelated(model: &BoundModel, solved: &Solved) -> bool {
    let (core, mut end) = (&model.core, 0);
    // What is left of an exact fit is rounding, which has patterns of its own.
    solved.fit.r_squared.is_none_or(|share| share < EXACT_R_SQUARED)
        && model.observations.iter().any(|observation| {
            let (rows, first) = (&observation.rows, end);
            end += rows.len();
            let [name] = &observation.columns[..] else { return false };
            let Some(x) = core.columns.iter().find(|it| it.name == *name && !it.is_test) else {
                return false;
            };
            let group = core.finest_group(observation);
            let key = |index: &usize| {
                (group.map(|group| group.codes[rows[*index]]), x.values[rows[*index]])
            };
            let mut order: Vec<usize> = (0..rows.len()).collect();
            order.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
            let residuals = &solved.residuals[first..end];
            let products = order.windows(2).map(|pair| residuals[pair[0]] * residuals[pair[1]]);
            let (sum, squares) =
                products.fold((0.0, 0.0), |(sum, squares), it| (sum + it, squares + it * it));
            sum > AUTOCORRELATION_Z_SCORE * f64::sqrt(squares)
                && sum > LEAST_AUTOCORRELATION * residuals.iter().map(|it| it * it).sum::<f64>()
        })
}

/// Whether `other` is about as good, and more than the same terms in another order or sign.
fn is_alternative(best: &Solved, other: &Fit) -> bool {
    let mut pairs = best.fit.parameters.iter().zip(&other.parameters);
    other.converged
        && best.rise.is_some_and(|rise| {
            other.report.loss - best.fit.report.loss
                <= best.fit.quantile().powi(2).min(LARGEST_ALTERNATIVE_RISE) * rise
        })
        && !is_rearranged(&best.fit.values(), &other.values())
        && pairs.any(|(own, other)| {
            own.std_error
                .is_some_and(|error| (own.value - other.value).abs() > DISTINCT_ERRORS * error)
        })
}

/// Adds the warnings, and says why the solver stopped in the words of a fit.
pub(super) fn advise(
    model: &BoundModel,
    best: &mut Solved,
    others: &[Solved],
    names: SettingNames,
) {
    let mut warnings = Vec::new();
    if let Some(other) =
        others.iter().map(|other| &other.fit).find(|other| is_alternative(best, other))
    {
        let values =
            other.parameters.iter().map(|it| format!("{} = {}", it.name, significant(it.value, 6)));
        warnings.push(format!(
            "another minimum is about as good, with a loss of {} beside {}: {}",
            significant(other.report.loss, 6),
            significant(best.fit.report.loss, 6),
            values.collect::<Vec<_>>().join(", ")
        ));
    }
    let Fit { rows_used, degrees_of_freedom, r_squared, .. } = best.fit;
    let terms = (rows_used - degrees_of_freedom).saturating_sub(1).max(1) as f64;
    let is_significant = |share: f64| {
        share >= GOOD_R_SQUARED
            || share / terms >= SIGNIFICANT_F_RATIO * (1.0 - share) / degrees_of_freedom as f64
    };
    if varies(model) && r_squared.is_some_and(|share| !is_significant(share)) {
        warnings.push(format!("the fit is hardly better than a constant: either the data do not follow the model, or it needs other starts ({})", names.of(Setting::Start)));
    } else if is_autocorrelated(model, best) {
        warnings.push("neighbouring residuals follow a pattern, so the errors are too small: the model may lack a term, or a better fit may exist".into());
    }
    let fit = &mut best.fit;
    let is_extreme =
        |value: f64| value != 0.0 && !(EXTREME.recip()..EXTREME).contains(&value.abs());
    if let Some(extreme) =
        fit.parameters.iter().find(|it| it.status != Status::Fixed && is_extreme(it.value))
    {
        warnings.push(format!(
            "{}: near the end of the range of f64; rescale the model, as by dividing a column by its typical value or subtracting that",
            extreme.name
        ));
    }
    fit.warnings.extend(warnings);
    if !fit.report.converged() && fit.report.error.is_none() {
        fit.report.detail = Some(cause(fit.report.stop, fit.loss, names));
    }
}

fn cause(stop: Stop, loss: Loss, names: SettingNames) -> String {
    match stop {
        Stop::DomainEdge if loss == Loss::Poisson => {
            "an expected count falls below 0 just beyond the best fit: give the background a lower bound of 0".into()
        }
        Stop::EvaluationLimit => format!(
            "the evaluations ran out: raise {}, or if a parameter is running away, bound or fix it",
            names.of(Setting::EvaluationBudget)
        ),
        Stop::TimeLimit => "the time ran out: raise `with_time_budget`".into(),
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

pub(super) fn no_finite_start(refusal: Option<Error>, config: &FitConfig) -> Error {
    let [start, search] = [Setting::Start, Setting::Search].map(|it| config.setting_names.of(it));
    let advice = match config.search {
        Search::Never => format!("see {start} and {search}"),
        _ => format!("nor did the search find values at which the model is finite; see {start}"),
    };
    match refusal {
        Some(Error::Row { row, fault }) => Error::Row { row, fault: format!("{fault} ({advice})") },
        Some(Error::Input(fault)) => Error::Input(format!("{fault} ({advice})")),
        other => {
            other.unwrap_or_else(|| Error::Input(format!("no start could be used ({advice})")))
        }
    }
}
