//! From the flags to the settings of a fit.

use crate::Bounds;
use crate::fit::{FitConfig, Loss, Search, Sigma};
use anyhow::{Result, bail, ensure};

use super::arguments::{FLAGS, FitArguments, LossKind, SearchKind};
use super::job::Job;

fn stands_for(name: &str, parameter: &str) -> bool {
    parameter.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('['))
}

fn check_names(flag: &str, given: &[(&str, f64)], job: &Job) -> Result<()> {
    let parameters = job.model.parameters();
    for (index, (name, _)) in given.iter().enumerate() {
        ensure!(
            job.data.numbers(name).is_none(),
            "{flag} names {name:?}, which is a column of the file: give the parameter another name"
        );
        ensure!(
            parameters.iter().any(|parameter| stands_for(name, parameter)),
            "{flag} names {name:?}, but the parameters are: {}",
            parameters.join(", ")
        );
        ensure!(
            given[..index].iter().all(|(earlier, _)| earlier != name),
            "{flag} gives {name:?} twice"
        );
    }
    Ok(())
}

fn loss(arguments: &FitArguments) -> Result<Loss> {
    let scale = arguments.loss_scale.unwrap_or(1.0);
    ensure!(
        scale > 0.0 && scale.is_finite(),
        "--loss-scale must be finite and above 0, but is {scale}"
    );
    Ok(match arguments.loss {
        LossKind::Huber => Loss::Huber(scale),
        LossKind::Cauchy => Loss::Cauchy(scale),
        _ if arguments.loss_scale.is_some() => {
            bail!("--loss-scale needs --loss huber or --loss cauchy")
        }
        LossKind::Squares => Loss::Squares,
        LossKind::Poisson => Loss::Poisson,
    })
}

pub fn config(arguments: &FitArguments, job: &Job) -> Result<FitConfig> {
    let (assignments, level) = (arguments.assignments(), arguments.level);
    assignments.iter().try_for_each(|(flag, given)| check_names(flag, given, job))?;
    ensure!(level > 0.0 && level < 1.0, "--level must be between 0 and 1, but is {level}");
    ensure!(arguments.max_evaluations > 0, "--max-evaluations must be at least 1");
    let mut config = FitConfig::new()
        .with_setting_names(FLAGS)
        .with_loss(loss(arguments)?)
        .with_level(level)
        .with_profiles(arguments.profile)
        .with_evaluation_budget(arguments.max_evaluations)
        .with_search(match arguments.search {
            SearchKind::Auto => Search::Auto,
            SearchKind::Always => Search::Always,
            SearchKind::Never => Search::Never,
        });
    let mut bounds = Bounds::new();
    for parameter in job.model.parameters() {
        // `A[red]` overrules `A`.
        let [start, fixed, lower, upper] = assignments.each_ref().map(|(_, given)| {
            let own = given.iter().filter(|(name, _)| stands_for(name, parameter));
            own.max_by_key(|(name, _)| name.len()).map(|(_, value)| *value)
        });
        if let Some(value) = fixed.or(start) {
            config = config.with_start(parameter, value);
        }
        if fixed.is_some() {
            config = config.with_fixed(parameter);
        }
        if lower.or(upper).is_some() {
            bounds = bounds.with(
                parameter,
                lower.unwrap_or(f64::NEG_INFINITY)..=upper.unwrap_or(f64::INFINITY),
            );
        }
    }
    if let Some(sigma) = job.sigma.clone() {
        config = config.with_missing(sigma.iter().map(|sigma| sigma.is_nan()).collect());
        config = config.with_sigma(if arguments.relative_sigma {
            Sigma::Relative(sigma)
        } else {
            Sigma::Absolute(sigma)
        });
    }
    Ok(config.with_bounds(bounds))
}
