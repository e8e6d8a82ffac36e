//! What can be wrong with the fit of a network, though its loss is low.

use super::balance::MOST_LEVERAGE;
use super::linear_model::NetworkModel;
use super::marginal::Marginal;
use super::training::Training;
use crate::error::Error;
use crate::fit::inference::goodness::is_implausible;
use crate::fit::inference::solved::Solved;
use crate::fit::likelihood::reweighting::root_mean_square;
use crate::fit::output::warning::{Concern, TermFault, Warning};
use crate::fit::result::{Status, TermSummary};
use crate::solver::vector::dot;

/// An ill-determined parameter has run away if its squared effect has fallen to this share of the largest that it had.
const FADED: f64 = 1e-3;

/// The most of a parameter's variance that may come from the prior on the weights, or from its bias.
const LARGEST_SHARE: f64 = 0.5;

/// An equation is not met if its residual is so many times its σ. It fails between its points if the residual there is so
/// many times both that and its own.
const UNMET: f64 = 2.0;
const UNMET_BETWEEN: f64 = 3.0;

/// Residuals below this share of an estimated σ mean that σ is at its floor. They are rounding, which has patterns of its own.
const ROUNDING_ONLY: f64 = 0.1;

/// A Jacobian that takes more forward passes than this gets a note.
const SLOW_PASSES: usize = 50;

pub(super) fn of_parameters(
    training: &mut Training<'_>,
    named: &[usize],
    model: &NetworkModel,
    marginal: &Marginal,
    solved: &mut Solved,
) -> Result<(), Error> {
    let mut concerns = vec![None; named.len()];
    for (place, estimate) in solved.fit.parameters.iter().enumerate() {
        let k = named[place];
        let mut is_bent = false;
        for end in estimate.interval.into_iter().flatten() {
            let mut step = vec![0.0; training.here.point.len()];
            step[k] = end - estimate.value;
            is_bent |= !model.is_linear_in_named(
                &mut training.problem,
                &training.task,
                &training.here,
                &step,
            )?;
        }
        let is_vague = estimate.std_error.is_some_and(|error| error > estimate.value.abs());
        let [effect, largest] = training.steps.effects[k];
        let is_lost = is_bent || is_vague || estimate.status == Status::Undetermined;
        concerns[place] = if is_lost && effect < FADED * largest {
            Some(Concern::RanAway)
        } else if estimate.std_error.is_none() {
            None
        } else if marginal.prior_shares[place] > LARGEST_SHARE {
            Some(Concern::RestsOnWeights)
        } else if marginal.bias_shares[place] > LARGEST_SHARE {
            Some(Concern::Biased)
        } else if is_bent {
            Some(Concern::Nonlinear)
        } else {
            is_vague.then_some(Concern::PoorlyDetermined)
        };
    }
    for concern in [
        Concern::RanAway,
        Concern::RestsOnWeights,
        Concern::Biased,
        Concern::Nonlinear,
        Concern::PoorlyDetermined,
    ] {
        solved
            .warnings
            .extend(Warning::of(&solved.fit, concern, |k, _| concerns[k] == Some(concern)));
    }
    solved.fit.converged &= !concerns.contains(&Some(Concern::RanAway));
    Ok(())
}

pub(super) fn of_terms(
    training: &Training<'_>,
    terms: &[TermSummary],
    solved: &mut Solved,
) -> Result<(), Error> {
    let (problem, patterns) = (&training.problem, training.patterns()?);
    let residuals = training.here.weighted_residuals(&training.task);
    for (place, (column, term)) in problem.columns.iter().zip(terms).enumerate() {
        let own = &residuals[column.rows.clone()];
        let (size, leverage) = (
            root_mean_square(own.iter().copied()),
            training.balance.likelihood.nuisance.get(place),
        );
        let freedom = leverage.map_or(f64::NAN, |leverage| term.rows as f64 - leverage);
        let is_overfitted = freedom < (1.0 - MOST_LEVERAGE) * term.rows as f64;
        let fault = if !column.is_readings {
            let between =
                term.rms_between.filter(|it| *it > UNMET_BETWEEN * term.rms.max(term.sigma));
            if size > UNMET {
                Some(TermFault::Unmet)
            } else {
                between.map(|it| TermFault::UnmetBetween(it / term.rms))
            }
        } else if column.is_free && size < ROUNDING_ONLY && !is_overfitted {
            None
        } else if patterns[place] {
            Some(TermFault::Pattern)
        } else if column.is_free {
            is_overfitted.then_some(TermFault::Overfitted)
        } else {
            // A fit whose σ are all given has the test of any fit.
            let is_tested = solved.fit.converged && !solved.fit.absolute_sigma;
            (is_tested && is_implausible(dot(own, own), freedom))
                .then(|| TermFault::Scatter(dot(own, own) / freedom))
        };
        solved.warnings.extend(fault.map(|fault| Warning::OfTerm(term.name.clone(), fault)));
    }
    for (statement, function) in problem.statements.iter().zip(&problem.functions) {
        let (name, passes) = (&statement.name, function.untaped_cost());
        let cause = match function.rows_mix {
            true => "its rows share points, or it uses a layer outside its jets",
            false if passes > SLOW_PASSES => "many of its parameters pass through no `Jet::linear`",
            false => continue,
        };
        let note = format!(
            "each Jacobian of {name:?} took as long as {passes} evaluations of it, since {cause}"
        );
        solved.fit.notes.push(note);
    }
    Ok(())
}
