//! From the flags to the settings of a fit.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::arguments::{FLAGS, FitArguments, LossKind, SearchKind};
use super::job::Job;
use crate::error::some_names;
use crate::fit::likelihood::spec;
use crate::fit::{FitConfig, Loss, Search};
use crate::model::BoundModel;
use crate::optimizer::flatten::Bounds;

/// With these scales, the robust losses keep 95% of the efficiency of squares on normal noise.
const HUBER_SCALE: f64 = 1.345;
const CAUCHY_SCALE: f64 = 2.385;

fn stands_for(name: &str, parameter: &str) -> bool {
    parameter.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
}

/// What is `given` for a parameter. `A[red]` overrules `A`.
fn given_for<T: Copy>(parameter: &str, given: &[(&str, T)]) -> Option<T> {
    let own = given.iter().filter(|(name, _)| stands_for(name, parameter));
    own.max_by_key(|(name, _)| name.len()).map(|(_, value)| *value)
}

/// Each name must be a parameter of some curve, in either model.
fn check_names(flag: &str, names: &[&str], job: &Job) -> Result<()> {
    let curves = || job.main.curves.iter().chain(job.rival.iter().flat_map(|it| &it.curves));
    let models = || curves().flat_map(|curve| &curve.model);
    for (index, name) in names.iter().enumerate() {
        ensure!(
            job.data.numbers(name).is_none(),
            "{flag} names {name:?}, which is a column of the file: give the parameter another name"
        );
        if let Some(first) = models().next() {
            ensure!(
                models()
                    .flat_map(BoundModel::parameters)
                    .any(|parameter| stands_for(name, parameter)),
                "{flag} names {name:?}, but the parameters are: {}",
                some_names(first.parameters())
            );
        }
        ensure!(!names[..index].contains(name), "{flag} gives {name:?} twice");
    }
    Ok(())
}

/// The loss, and whether its scale is in units of a noise that has to be estimated.
fn loss(arguments: &FitArguments, job: &Job) -> Result<(Loss, bool)> {
    let is_estimated = |text: &String| {
        let text = spec::split(text).1;
        (text == spec::ESTIMATED || spec::estimated_by(text).is_some())
            && job.data.numbers(text).is_none()
    };
    let is_unknown = arguments.sigma.is_empty()
        || arguments.relative_sigma
        || arguments.sigma.iter().any(is_estimated);
    let is_scale_estimated = is_unknown && arguments.loss_scale.is_none();
    let scale = |usual: f64| arguments.loss_scale.unwrap_or(if is_unknown { usual } else { 1.0 });
    ensure!(
        scale(1.0) > 0.0 && scale(1.0).is_finite(),
        "--loss-scale must be finite and above 0, but is {}",
        scale(1.0)
    );
    let loss = match arguments.loss {
        LossKind::Huber => Loss::Huber(scale(HUBER_SCALE)),
        LossKind::Cauchy => Loss::Cauchy(scale(CAUCHY_SCALE)),
        _ if arguments.loss_scale.is_some() => {
            bail!("--loss-scale needs --loss huber or --loss cauchy")
        }
        LossKind::Squares => Loss::Squares,
        LossKind::Poisson => Loss::Poisson,
        LossKind::Binomial => Loss::Binomial,
    };
    Ok((loss, is_scale_estimated))
}

/// All but what names a parameter.
pub fn shared(
    arguments: &FitArguments,
    job: &Job,
    interrupt: Arc<AtomicBool>,
) -> Result<FitConfig> {
    arguments
        .named_parameters()
        .iter()
        .try_for_each(|(flag, names)| check_names(flag, names, job))?;
    let level = arguments.level;
    ensure!(level > 0.0 && level < 1.0, "--level must be between 0 and 1, but is {level}");
    ensure!(arguments.max_evaluations > 0, "--max-evaluations must be at least 1");
    let (loss, is_scale_estimated) = loss(arguments, job)?;
    let mut config = FitConfig::new()
        .with_setting_names(FLAGS)
        .with_loss(loss)
        .with_estimated_scale(is_scale_estimated)
        .with_relative_noise(arguments.relative_sigma)
        .with_level(level)
        .with_plot(arguments.plot_config())
        .with_profiles(arguments.profile)
        .with_evaluation_budget(arguments.max_evaluations)
        .with_interrupt(interrupt)
        .with_search(match arguments.search {
            SearchKind::Auto => Search::Auto,
            SearchKind::Always => Search::Always,
            SearchKind::Never => Search::Never,
        });
    if let Some(seconds) = arguments.max_time {
        let budget = Duration::try_from_secs_f64(seconds).ok().filter(|it| !it.is_zero());
        config =
            config.with_time_budget(budget.with_context(|| {
                format!("--max-time must be finite and above 0, but is {seconds}")
            })?);
    }
    let config = arguments.sigma.iter().fold(config, |config, text| config.with_noise(text));
    Ok(arguments.trials.iter().fold(config, |config, trials| config.with_trials(trials)))
}

/// Adds what the flags say of the parameters of this model.
pub fn for_model(mut config: FitConfig, arguments: &FitArguments, model: &BoundModel) -> FitConfig {
    let (assignments, priors, mut bounds) =
        (arguments.assignments(), arguments.priors(), Bounds::new());
    for parameter in model.parameters() {
        let [start, fixed, lower, upper] =
            assignments.each_ref().map(|(_, given)| given_for(parameter, given));
        if let Some(value) = fixed.or(start) {
            config = config.with_start(parameter, value);
        }
        if fixed.is_some() {
            config = config.with_fixed(parameter);
        }
        if let Some([mean, deviation]) = given_for(parameter, &priors) {
            config = config.with_prior(parameter, mean, deviation);
        }
        if lower.or(upper).is_some() {
            bounds = bounds.with(
                parameter,
                lower.unwrap_or(f64::NEG_INFINITY)..=upper.unwrap_or(f64::INFINITY),
            );
        }
    }
    config.with_bounds(bounds)
}
