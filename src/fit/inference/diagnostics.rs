//! Diagnostics of a model's fit: whether to search for other starts, and what to warn of.

use std::cmp::Reverse;

use super::goodness::equal_variance_p_value;
use super::misfits::misfits;
use super::solved::Solved;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::likelihood::spec::MOST_SIGMA_GROUPS;
use crate::fit::likelihood::weighting::{Weighting, loss_tolerance};
use crate::fit::output::warning::{Between, Concern, Warning, cause};
use crate::fit::result::{Fit, Status};
use crate::fit::solve::problem::FitProblem;
use crate::fit::starts::{INDISTINGUISHABLE, is_rearranged, negatives};
use crate::model::{BoundModel, Observation};

/// A fit is better than a constant if it has this F statistic, or if the chance of its own is below
/// `FALSE_ALARM`. A search can place a peak at any row, so that is divided by the rows, down to `LEAST_CHANCE`.
const SIGNIFICANT_F: f64 = 10.0;
const FALSE_ALARM: f64 = 3e-3;
const LEAST_CHANCE: f64 = 1e-6;

/// Neighbouring residuals that agree by this many standard deviations, and this strongly, are no chance.
pub(crate) const AUTOCORRELATION_Z_SCORE: f64 = 4.0;
const LEAST_AUTOCORRELATION: f64 = 0.3;

/// A fit with this R² is not warned of, however few its rows.
const GOOD_R_SQUARED: f64 = 0.9;

/// Above this R² the residuals are rounding error.
const EXACT_R_SQUARED: f64 = 1.0 - 1e-9;
/// Losses may differ by this multiple of their estimated rounding error through rounding alone.
const ROUNDING_MULTIPLE: f64 = 10.0;

/// Sets of residuals differ in their noise if Bartlett's test gives less than this chance, and their
/// standard deviations differ by these factors: for observations, for groups, and for low and high values.
const UNEQUAL_P_VALUE: f64 = 1e-4;
const UNEQUAL_RATIOS: [f64; 3] = [1.5, 2.5, 3.0];

/// Of a longer table, an even sample is sorted by the fitted value.
const MOST_SORTED: usize = 3000;

/// With few rows `t²` is huge, so another minimum must also be within three standard deviations.
const LARGEST_ALTERNATIVE_RISE: f64 = 9.0;

/// It must differ by this many standard errors in some parameter.
const DISTINCT_ERRORS: f64 = 2.0;

/// Values beyond this, or below its inverse, are close to the end of f64.
const EXTREME: f64 = 1e250;

impl Fit {
    pub(crate) fn is_degenerate(&self) -> bool {
        self.parameters.iter().any(|estimate| estimate.status == Status::Undetermined)
    }
}

/// Whether the model varies, yet its gain over so many `constants`, which is this `share` of their loss, could be chance.
pub(crate) fn is_like_a_constant(
    model: &BoundModel,
    solved: &Solved,
    share: Option<f64>,
    constants: usize,
) -> bool {
    let (fit, Some(share)) =
        (&solved.fit, share.filter(|it| *it < GOOD_R_SQUARED && model.varies()))
    else {
        return false;
    };
    let left: f64 = solved.residuals.iter().map(|it| fit.loss.value(*it)).sum();
    let added = fit.rank().saturating_sub(constants).max(1) as f64;
    solved.scale.is_none_or(|scale| {
        let f = scale.f_statistic(left * share / (1.0 - share), added).max(0.0);
        let chance = (FALSE_ALARM / fit.rows_used as f64).max(LEAST_CHANCE);
        f < SIGNIFICANT_F && scale.p_value(f, added).is_none_or(|p| p > chance)
    })
}

/// A lower loss wins, and of two equal ones the sounder, then that with fewer values below 0, or else
/// the earlier.
pub(crate) fn beats(new: &Solved, old: &Solved, weighting: &Weighting) -> bool {
    let rank = |fit: &Fit| (fit.converged, !fit.is_degenerate(), Reverse(negatives(&fit.values())));
    // A deviance has no natural 0, but each row adds about 1 to it.
    let margin = match old.reweighted {
        Some(_) => loss_tolerance(weighting.epsilon) * old.fit.rows_used as f64,
        None => {
            loss_tolerance(weighting.epsilon) * old.fit.report.loss
                + ROUNDING_MULTIPLE * old.rounding.min(new.rounding)
        }
    };
    let gain = old.score().0 - new.score().0;
    gain > margin || (gain >= -margin && rank(&new.fit) > rank(&old.fit))
}

/// The largest correlation of neighbouring residuals along the predictor of an observation, if it is no chance.
pub(crate) fn autocorrelation(model: &BoundModel, solved: &Solved) -> Option<f64> {
    let mut end = 0;
    let correlation = |observation: &Observation| {
        let (rows, first) = (&observation.rows, end);
        end += rows.len();
        let x = model.data().numbers(model.predictor(observation)?)?;
        let mut strata = model.strata(observation);
        strata.iter_mut().for_each(|it| it.sort_by(|a, b| x[rows[*a]].total_cmp(&x[rows[*b]])));
        let residuals = strata.iter().flatten().map(|index| solved.influence(first + index));
        let [mut sum, mut squares, mut total, mut last] = [0.0; 4];
        for residual in residuals.filter(|it| *it != 0.0) {
            let product = residual * std::mem::replace(&mut last, residual);
            (sum, squares, total) =
                (sum + product, squares + product * product, total + residual * residual);
        }
        let correlation = sum / total;
        (sum > AUTOCORRELATION_Z_SCORE * f64::sqrt(squares) && correlation > LEAST_AUTOCORRELATION)
            .then_some(correlation)
    };
    // What is left of an exact fit is rounding, which has patterns of its own.
    solved.fit.r_squared.is_none_or(|share| share < EXACT_R_SQUARED).then_some(())?;
    model.observations().iter().filter_map(correlation).reduce(f64::max)
}

/// The labels of the groups that fit far worse than the others.
pub(crate) fn poor_groups(
    model: &BoundModel,
    noise: &Likelihood<'_>,
    task: &FitProblem,
    solved: &Solved,
) -> Option<Vec<String>> {
    let cost = |index: usize| solved.fit.loss.value(solved.residuals[index]);
    let poor = misfits(model, solved.weighting(task), noise.is_known(), cost);
    (!poor.is_empty()).then(|| poor.iter().map(|it| model.block_labels()[*it].clone()).collect())
}

/// Whether `other` is about as good, and more than the same terms in another order, or the same curve
/// with more values below 0.
fn is_alternative(best: &Solved, other: &Solved) -> bool {
    let (least, Some(rise)) = best.score() else { return false };
    let (excess, other) = ((other.score().0 - least) / rise, &other.fit);
    let mut pairs = best.fit.parameters.iter().zip(&other.parameters);
    other.converged
        && excess <= best.fit.quantile().powi(2).min(LARGEST_ALTERNATIVE_RISE)
        && !(excess <= INDISTINGUISHABLE
            && negatives(&other.values()) > negatives(&best.fit.values()))
        && !is_rearranged(&best.fit.values(), &other.values())
        && pairs.any(|(own, other)| {
            own.std_error
                .is_some_and(|error| (own.value - other.value).abs() > DISTINCT_ERRORS * error)
        })
}

/// Says so if residuals that are taken to share one unknown σ do not.
fn unequal_noise(
    model: &BoundModel,
    noise: &Likelihood<'_>,
    task: &FitProblem,
    solved: &Solved,
) -> Option<Warning> {
    let (fit, weighting, observed) = (&solved.fit, solved.weighting(task), noise.observed?);
    if noise.is_known() || !fit.converged || fit.r_squared.is_some_and(|it| it >= EXACT_R_SQUARED) {
        return None;
    }
    let share = fit.freedom_of_readings() / fit.rows_used as f64;
    let sums = |set: &mut dyn Iterator<Item = usize>| {
        let used = set.filter(|index| weighting.is_used(*index));
        used.fold([0.0; 2], |[squares, freedom], it| {
            [squares + solved.influence(it).powi(2), freedom + share]
        })
    };
    let ratio = |mut sets: Vec<[f64; 2]>, least: f64| {
        sets.retain(|[_, freedom]| *freedom >= 1.5);
        let spreads = sets.iter().map(|[squares, freedom]| (squares / freedom).sqrt());
        let ratio = spreads.clone().fold(0.0, f64::max) / spreads.fold(f64::INFINITY, f64::min);
        (ratio >= least && equal_variance_p_value(&sets)? < UNEQUAL_P_VALUE).then_some(ratio)
    };
    let all = &noise.observations;
    if noise.has_common_factor() && all.len() > 1 {
        let sets = all.iter().map(|it| sums(&mut it.values.clone())).collect();
        if let Some(ratio) = ratio(sets, UNEQUAL_RATIOS[0]) {
            return Some(Warning::UnequalNoise(Between::Observations, ratio));
        }
    }
    for (observation, own) in model.observations().iter().zip(all) {
        // A column that chooses between formulas parts observations, as in the long layout.
        let choosers = model.compared_columns(observation).into_iter().map(|it| (it, 0));
        let labels = observation.labels.iter().map(|it| (it.as_str(), 1));
        for (column, kind) in choosers.chain(labels) {
            let groups = model.data().groups(column, &observation.rows).unwrap_or_default();
            let set = |indices: &[usize]| sums(&mut indices.iter().map(|it| own.values.start + it));
            if groups.len() <= MOST_SIGMA_GROUPS
                && let Some(ratio) =
                    ratio(groups.iter().map(|it| set(&it.1)).collect(), UNEQUAL_RATIOS[kind])
            {
                return Some(Warning::UnequalNoise(Between::Labels(column.to_owned()), ratio));
            }
        }
    }
    for (observation, own) in model.observations().iter().zip(all).filter(|_| model.has_groups()) {
        let sets = model
            .strata(observation)
            .into_iter()
            .map(|it| sums(&mut it.iter().map(|it| own.values.start + it)));
        if let Some(ratio) = ratio(sets.collect(), UNEQUAL_RATIOS[1]) {
            return Some(Warning::UnequalNoise(Between::Groups, ratio));
        }
    }
    all.iter().filter(|_| model.varies()).find_map(|own| {
        let sample = own.values.clone().step_by(own.values.len().div_ceil(MOST_SORTED).max(1));
        let mut order: Vec<usize> = sample.filter(|index| weighting.is_used(*index)).collect();
        let fitted = |it: usize| observed[it] + solved.residuals[it] / weighting.precisions[it];
        order.sort_by(|a, b| fitted(*a).abs().total_cmp(&fitted(*b).abs()));
        let third = order.len() / 3;
        let sets = [&order[..third], &order[order.len() - third..]]
            .map(|it| sums(&mut it.iter().copied()));
        Some(Warning::UnequalNoise(Between::LowAndHigh, ratio(sets.to_vec(), UNEQUAL_RATIOS[2])?))
    })
}

/// Adds the warnings, and says why the solver stopped in the words of a fit.
pub(crate) fn advise(
    config: &FitConfig,
    model: &BoundModel,
    likelihood: &Likelihood<'_>,
    task: &FitProblem,
    best: &mut Solved,
    others: &[Solved],
) {
    let is_extreme =
        |value: f64| value != 0.0 && !(EXTREME.recip()..EXTREME).contains(&value.abs());
    let other = others.iter().find(|it| is_alternative(best, it));
    let warnings = [
        (model.raises("e") && config.starts.iter().all(|(name, _)| name != "e"))
            .then_some(Warning::EulersNumber),
        other.map(|it| Warning::OtherMinimum(it.fit.report.loss, it.fit.values())),
        if is_like_a_constant(model, best, best.fit.r_squared, model.observations().len()) {
            Some(Warning::HardlyBetterThanConstant)
        } else {
            let pattern = autocorrelation(model, best).map(|_| Warning::Autocorrelated);
            pattern.or_else(|| unequal_noise(model, likelihood, task, best))
        },
        poor_groups(model, likelihood, task, best).map(Warning::PoorGroups),
        Warning::of(&best.fit, Concern::Extreme, |_, it| {
            it.status != Status::Fixed && is_extreme(it.value)
        }),
    ];
    best.warnings.extend(warnings.into_iter().flatten());
    best.warnings.extend(model.doubts(&best.fit.values()).into_iter().map(Warning::Model));
    let report = &mut best.fit.report;
    if !report.converged() && report.error.is_none() {
        report.detail = Some(cause(report.stop, best.fit.loss, config.setting_names));
    }
}
