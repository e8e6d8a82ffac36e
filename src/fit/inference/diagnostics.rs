//! Diagnostics of a model's fit: whether to search for other starts, and what to warn of.

use std::cmp::Reverse;

use super::goodness::{IMPLAUSIBLE, equal_variance_p_value, r_squared};
use crate::error::Error;
use crate::fit::config::{FitConfig, Search};
use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::noise::NoiseModel;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::display::significant;
use crate::fit::result::{Fit, Status};
use crate::fit::solve::local::Solved;
use crate::fit::solve::problem::FitProblem;
use crate::fit::starts::{INDISTINGUISHABLE, is_rearranged, negatives};
use crate::model::BoundModel;
use crate::model::bound::ColumnKind;
use crate::model::graph::{Binary, Node};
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

/// The same for `−2 ln L`, for each row, under weights that have only settled to a tolerance.
const SAME_MISFIT: f64 = 1e-6;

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

fn is_degenerate(fit: &Fit) -> bool {
    fit.parameters.iter().any(|estimate| estimate.status == Status::Undetermined)
}

/// What is wrong with a fit, such that other starts may mend it.
pub(crate) fn fault(
    model: &BoundModel,
    noise: &NoiseModel<'_>,
    task: &FitProblem,
    solved: &Solved,
) -> Option<&'static str> {
    let fit = &solved.fit;
    if !fit.converged {
        Some("did not converge")
    } else if is_degenerate(fit) && model.core.system.is_none() {
        Some("left a parameter undetermined")
    } else {
        // Groups at different levels must not hide a misfit either.
        let share = match model.core.groups.is_empty() {
            true => fit.r_squared,
            false => {
                let strata = strata(model, noise).into_iter().flatten().collect::<Vec<_>>();
                let strata = strata.iter().map(|stratum| stratum.iter().copied());
                r_squared(noise, solved.weighting(task), &solved.residuals, strata)
            }
        };
        let is_poor = varies(model) && share.is_some_and(|share| share < POOR_R_SQUARED);
        is_poor.then_some("was hardly better than a constant")
    }
}

impl Solved {
    pub fn weighting<'a>(&'a self, task: &'a FitProblem) -> &'a Weighting {
        self.renewed.as_ref().map_or(&task.weighting, |(weighting, _)| weighting)
    }

    /// The standardized residual, as far as the loss lets it count.
    fn influence(&self, index: usize) -> f64 {
        self.fit.loss.weight(self.residuals[index]) * self.residuals[index]
    }

    /// What fits are compared by, and by how much that rises one standard error away.
    fn score(&self) -> (f64, Option<f64>) {
        self.renewed
            .as_ref()
            .map_or((self.fit.report.loss, self.rise), |(_, misfit)| (*misfit, Some(1.0)))
    }
}

/// For each observation and each level of its group, the indices of the values.
fn strata(model: &BoundModel, noise: &NoiseModel<'_>) -> Vec<Vec<Vec<usize>>> {
    let each = model.observations.iter().zip(&noise.observations).map(|(observation, own)| {
        let mut strata = model.core.strata(observation);
        strata.iter_mut().flatten().for_each(|index| *index += own.values.start);
        strata
    });
    each.collect()
}

fn varies(model: &BoundModel) -> bool {
    model.observations.iter().any(|observation| !observation.columns.is_empty())
}

/// A lower loss wins, and of two equal ones the sounder, then that with fewer values below 0, or else
/// the earlier.
pub(crate) fn beats(new: &Solved, old: &Solved) -> bool {
    let gain = old.score().0 - new.score().0;
    let rank = |fit: &Fit| (fit.converged, !is_degenerate(fit), Reverse(negatives(&fit.values())));
    let margin = match old.renewed {
        Some(_) => SAME_MISFIT * old.fit.rows_used as f64,
        None => {
            SAME_LOSS * old.fit.report.loss + SAME_LOSS_NOISE_MULTIPLE * old.noise.min(new.noise)
        }
    };
    gain > margin || (gain >= -margin && rank(&new.fit) > rank(&old.fit))
}

/// Whether the residuals of an observation of one column run in waves along it.
pub(crate) fn is_autocorrelated(model: &BoundModel, solved: &Solved) -> bool {
    let (core, mut end) = (&model.core, 0);
    // What is left of an exact fit is rounding, which has patterns of its own.
    solved.fit.r_squared.is_none_or(|share| share < EXACT_R_SQUARED)
        && model.observations.iter().any(|observation| {
            let (rows, first) = (&observation.rows, end);
            end += rows.len();
            let clock = core
                .system
                .as_ref()
                .filter(|_| core.graph.dependencies[observation.root].on_states);
            let name = match (clock, &observation.columns[..]) {
                (Some(system), _) => &core.columns[system.time].name,
                (None, [name]) => name,
                _ => return false,
            };
            let Some(x) =
                core.columns.iter().find(|it| it.name == *name && it.kind == ColumnKind::Numbers)
            else {
                return false;
            };
            let group = core.finest_group(observation);
            let key = |index: &usize| {
                (group.map(|group| group.codes[rows[*index]]), x.values[rows[*index]])
            };
            let mut order: Vec<usize> = (0..rows.len()).collect();
            order.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
            let residuals: Vec<f64> = (first..end).map(|index| solved.influence(index)).collect();
            let products = order.windows(2).map(|pair| residuals[pair[0]] * residuals[pair[1]]);
            let (sum, squares) =
                products.fold((0.0, 0.0), |(sum, squares), it| (sum + it, squares + it * it));
            sum > AUTOCORRELATION_Z_SCORE * f64::sqrt(squares)
                && sum > LEAST_AUTOCORRELATION * residuals.iter().map(|it| it * it).sum::<f64>()
        })
}

/// Whether the residuals are more than noise: by their χ² if σ is known, and else by their pattern.
pub(crate) fn has_misfit(model: &BoundModel, solved: &Solved) -> bool {
    solved.fit.p_value.map_or_else(|| is_autocorrelated(model, solved), |p| p < IMPLAUSIBLE)
}

/// Names the parameters that the data hardly bound, unless a warning has named them already.
fn poorly_determined(fit: &Fit) -> Option<String> {
    let is_named = |name: &str| {
        fit.warnings
            .iter()
            .filter_map(|it| it.split_once(": "))
            .any(|(names, _)| names.split(", ").any(|it| it == name))
    };
    let poor = fit.parameters.iter().filter(|it| {
        it.std_error.is_some_and(|error| error > it.value.abs()) && !is_named(&it.name)
    });
    let names: Vec<&str> = poor.map(|it| it.name.as_str()).collect();
    (!names.is_empty()).then(|| {
        format!("{}: poorly determined, with an error larger than the value", names.join(", "))
    })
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
    noise: &NoiseModel<'_>,
    task: &FitProblem,
    solved: &Solved,
    names: SettingNames,
) -> Option<String> {
    let (fit, weighting, observed) = (&solved.fit, solved.weighting(task), noise.observed?);
    if noise.is_known() || !fit.converged || fit.r_squared.is_some_and(|it| it >= EXACT_R_SQUARED) {
        return None;
    }
    let share = (fit.degrees_of_freedom as f64 / fit.rows_used as f64).min(1.0);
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
        (ratio >= least && equal_variance_p_value(&sets)? < UNEQUAL_P_VALUE)
            .then(|| significant(ratio, 2))
    };
    let [sigma, relative, each] =
        [Setting::Noise, Setting::RelativeNoise, Setting::Each].map(|it| names.of(it));
    let said = |between: &str, ratio: String, advice: String| {
        format!(
            "the noise differs between {between}, by a factor of {ratio}, so the errors do not hold: {advice}"
        )
    };
    let all = &noise.observations;
    if noise.is_relative && all.len() > 1 {
        let sets = all.iter().map(|it| sums(&mut it.values.clone())).collect();
        if let Some(ratio) = ratio(sets, UNEQUAL_RATIOS[0]) {
            let settings = all.iter().take(4).map(|it| format!("{sigma} {}=fit", it.label));
            let advice =
                format!("estimate a σ for each, with {}", settings.collect::<Vec<_>>().join(" "));
            return Some(said("the observations", ratio, advice));
        }
    }
    for strata in
        (!model.core.groups.is_empty()).then(|| strata(model, noise)).into_iter().flatten()
    {
        let sets = strata.into_iter().map(|it| sums(&mut it.into_iter())).collect();
        if let Some(ratio) = ratio(sets, UNEQUAL_RATIOS[1]) {
            return Some(said(
                "the groups",
                ratio,
                format!("give {sigma}, or fit them apart ({each})"),
            ));
        }
    }
    all.iter().filter(|_| varies(model)).find_map(|own| {
        let sample = own.values.clone().step_by(own.values.len().div_ceil(MOST_SORTED).max(1));
        let mut order: Vec<usize> = sample.filter(|index| weighting.is_used(*index)).collect();
        let fitted = |it: usize| observed[it] + solved.residuals[it] / weighting.precisions[it];
        order.sort_by(|a, b| fitted(*a).abs().total_cmp(&fitted(*b).abs()));
        let third = order.len() / 3;
        let sets = [&order[..third], &order[order.len() - third..]]
            .map(|it| sums(&mut it.iter().copied()));
        let advice = format!(
            "describe it, as with {sigma} fitted {relative} for noise in proportion to the value"
        );
        Some(said("low and high values", ratio(sets.to_vec(), UNEQUAL_RATIOS[2])?, advice))
    })
}

/// Whether a free parameter `e` is raised to a power, as if it were Euler's number.
fn raises_e(model: &BoundModel, task: &FitProblem) -> bool {
    let (core, nodes) = (&model.core, &model.core.graph.nodes);
    let is_e = |base: Node| match base {
        Node::GroupedParameter(it) => {
            core.grouped_parameters[it].name == "e" && !task.is_fixed(core.members(it).start)
        }
        _ => false,
    };
    nodes
        .iter()
        .any(|node| matches!(node, Node::Binary(Binary::Power, base, _) if is_e(nodes[*base])))
}

/// Adds the warnings, and says why the solver stopped in the words of a fit.
pub(crate) fn advise(
    config: &FitConfig,
    model: &BoundModel,
    noise: &NoiseModel<'_>,
    task: &FitProblem,
    best: &mut Solved,
    others: &[Solved],
) {
    let (mut warnings, names) = (Vec::new(), config.setting_names);
    if raises_e(model, task) && config.starts.iter().all(|(name, _)| name != "e") {
        warnings
            .push("e is fitted as a parameter: for a power of Euler's number, write exp(…)".into());
    }
    if let Some(Solved { fit: other, .. }) = others.iter().find(|it| is_alternative(best, it)) {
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
    let terms =
        rows_used.saturating_sub(degrees_of_freedom + model.observations.len()).max(1) as f64;
    let is_significant = |share: f64| {
        share >= GOOD_R_SQUARED
            || share / terms >= SIGNIFICANT_F_RATIO * (1.0 - share) / degrees_of_freedom as f64
    };
    if varies(model) && r_squared.is_some_and(|share| !is_significant(share)) {
        warnings.push(format!("the fit is hardly better than a constant: either the data do not follow the model, or it needs other starts ({})", names.of(Setting::Start)));
    } else if is_autocorrelated(model, best) {
        warnings.push("neighbouring residuals follow a pattern, so the errors are too small: the model may lack a term, or a better fit may exist".into());
    } else {
        warnings.extend(unequal_noise(model, noise, task, best, names));
    }
    let fit = &mut best.fit;
    warnings.extend(model.core.system.as_ref().and_then(|_| poorly_determined(fit)));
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
        Some(Error::Input(fault)) => Error::Input(format!("{fault} ({advice})")),
        other => {
            other.unwrap_or_else(|| Error::Input(format!("no start could be used ({advice})")))
        }
    }
}
