//! Where a fit of differential equations begins, and when it looks further. Each solve is dear, so the
//! likelihood decides what is worth trying.

use std::collections::HashSet;

use super::accuracy::{MOST_REFINEMENTS, noticeable_error};
use crate::error::Error;
use crate::fit::fitter::{Fitter, LIKE_A_CONSTANT, POOR_R_SQUARED, Strategy};
use crate::fit::inference::diagnostics::{autocorrelation, is_like_a_constant};
use crate::fit::inference::goodness::IMPLAUSIBLE;
use crate::fit::inference::solved::Solved;
use crate::fit::output::warning::{Concern, Warning};
use crate::fit::solve::levenberg_marquardt::InexactResiduals;
use crate::fit::starts::{Effort, SHORT_FIT};
use crate::model::BoundModel;

/// A search is worth its time if the residuals have this multiple of the variance of the noise, or if the
/// fit leaves over this share of the loss of a constant.
const LARGE_EXCESS: f64 = 4.0;
const LARGE_SHARE: f64 = 0.5;

pub(crate) struct Equations;

/// The variance of the residuals over that of the noise, if they are more than noise. An unknown σ is
/// taken from the differences of neighbours.
fn excess(model: &BoundModel, solved: &Solved) -> Option<f64> {
    match solved.fit.p_value {
        Some(p) => (p < IMPLAUSIBLE).then(|| solved.fit.rss / solved.fit.degrees_of_freedom as f64),
        None => autocorrelation(model, solved).map(|correlation| (1.0 - correlation).recip()),
    }
}

impl Strategy for Equations {
    fn inexact(&self, freedom: f64) -> Option<InexactResiduals> {
        Some(InexactResiduals { freedom, ..Default::default() })
    }

    /// By coarse solves, and in the logarithms of the rates.
    fn approach(&self, fitter: &Fitter<'_>) -> Option<Vec<f64>> {
        (fitter.config.evaluation_budget >= SHORT_FIT).then_some(())?;
        fitter.searcher(&vec![true; fitter.start.len()], Effort::Usual).approach(&fitter.start)
    }

    /// Lets the fit grow over time, from the given starts and then from others.
    fn retry(
        &self,
        fitter: &mut Fitter<'_>,
        is_given: &[bool],
        fixed: &[bool],
    ) -> (Option<String>, bool) {
        let model = fitter.model;
        let like_a_constant = |best: &Solved| {
            let share = best.fit.r_squared.filter(|it| *it < POOR_R_SQUARED);
            is_like_a_constant(model, best, share, model.observations().len())
                .then_some(LIKE_A_CONSTANT)
        };
        let cause = fitter.fault(|best| {
            like_a_constant(best)
                .or(excess(model, best).map(|_| "left more than noise in its residuals"))
        });
        if cause.is_some() && !is_given.contains(&false) {
            let grown = fitter.searcher(is_given, Effort::Usual).grow_from(&fitter.start);
            fitter.solve_each(grown.into_iter().collect());
        }
        // Among many parameters a search has no chance, and would take minutes to show it.
        let is_affordable =
            cause.is_some() && fitter.searcher(fixed, Effort::Usual).is_affordable();
        let needs_search = |fitter: &Fitter<'_>| {
            let is_poor = |best: &Solved| {
                excess(model, best).is_some_and(|it| {
                    it > LARGE_EXCESS || best.fit.r_squared.is_some_and(|it| 1.0 - it > LARGE_SHARE)
                })
            };
            fitter.fault(like_a_constant).is_some() || (is_affordable && is_poor(&fitter.found[0]))
        };
        for held in [is_given, fixed]
            .into_iter()
            .skip(usize::from(!is_given.contains(&false) || is_given == fixed))
        {
            if is_affordable && needs_search(fitter) && !fitter.task.is_overdue() {
                let starts = fitter.searcher(held, Effort::Usual).search_and_grow(&fitter.start);
                fitter.solve_each(starts);
            }
        }
        (cause, needs_search(fitter))
    }

    fn confirm(&self, fitter: &mut Fitter<'_>) -> Result<Option<BoundModel>, Error> {
        let (model, task) = (fitter.model, &fitter.task);
        let Some(best) = fitter.found.first_mut().filter(|_| !task.is_overdue()) else {
            return Ok(None);
        };
        let Some(error) = noticeable_error(model, best.weighting(task), best, &model.observed())?
        else {
            return Ok(None);
        };
        best.fail(Warning::InexactSolve(error));
        Ok((model.refinement < MOST_REFINEMENTS && error.is_finite())
            .then(|| model.refined(model.refinement + 1)))
    }

    /// Names the parameters that the data hardly bound, unless a warning has named them already.
    fn warning(&self, solved: &Solved) -> Option<Warning> {
        let named = solved.warnings.iter().flat_map(|it| match it {
            Warning::Of(names, _) => &names[..],
            _ => &[],
        });
        let named: HashSet<&String> = named.collect();
        Warning::of(&solved.fit, Concern::PoorlyDetermined, |_, it| {
            it.std_error.is_some_and(|error| error > it.value.abs()) && !named.contains(&it.name)
        })
    }
}
