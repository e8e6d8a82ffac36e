//! Which starts a model is fitted from: those that were given, and further ones while the best fit is unsound.

use super::config::{FitConfig, Search};
use super::inference::diagnostics::{self, autocorrelation, is_like_a_constant, poor_groups};
use super::inference::goodness::{IMPLAUSIBLE, r_squared};
use super::inference::solved::Solved;
use super::likelihood::loss::Loss;
use super::likelihood::noise::Likelihood;
use super::likelihood::weighting::Weighting;
use super::output::warning::Warning;
use super::solve::levenberg_marquardt::InexactResiduals;
use super::solve::local::solve;
use super::solve::model_residuals::ModelResiduals;
use super::solve::problem::FitProblem;
use super::solve::sample::fit_sample;
use super::starts::background::looks_like_noise;
use super::starts::{Effort, SHORT_FIT, Searcher};
use crate::error::{Error, some_names};
use crate::failure_note;
use crate::model::BoundModel;

/// For each minimum but the most promising. One that takes longer is hardly a rival. Weights that are
/// updated take several fits.
const RUNNER_UP_EVALUATIONS: usize = 100;
const REWEIGHTED_RUNNER_UP_EVALUATIONS: usize = 500;
/// For a curve among many that looks like noise. Its parameters may creep for thousands.
const BACKGROUND_EVALUATIONS: usize = 60;
pub(super) const BACKGROUND_NOTE: &str =
    "the readings look like noise about a constant, so the fit and its search were brief";
/// Below this R², other starts may be worth a search.
pub(super) const POOR_R_SQUARED: f64 = 0.3;
pub(super) const LIKE_A_CONSTANT: &str = "was hardly better than a constant";

pub(super) struct Fitter<'a> {
    pub config: &'a FitConfig,
    pub model: &'a BoundModel,
    pub likelihood: &'a Likelihood<'a>,
    pub task: FitProblem,
    pub function: ModelResiduals<'a>,
    /// The starts that were given, and for the others their priors' means, or 1.
    pub start: Vec<f64>,
    /// Every fit that was made.
    pub found: Vec<Solved>,
    /// Why the first start that could not be used was refused.
    pub refusal: Option<Error>,
    pub has_searched: bool,
    pub first_loss: Option<Loss>,
}

/// What differs between fits of formulas and fits of differential equations.
pub(super) trait Strategy {
    /// The settings for residuals that have so many degrees of `freedom`, if they are inexact.
    fn inexact(&self, _freedom: f64) -> Option<InexactResiduals> {
        None
    }

    /// A better start, found cheaply from the given one.
    fn approach(&self, _fitter: &Fitter<'_>) -> Option<Vec<f64>> {
        None
    }

    /// Tries to mend the best fit. Returns what was wrong with it, and whether that is left to a search
    /// for all parameters.
    fn retry(
        &self,
        fitter: &mut Fitter<'_>,
        is_given: &[bool],
        fixed: &[bool],
    ) -> (Option<String>, bool);

    /// Checks the best fit. Returns a more accurate model, if that has to be fitted in its place.
    fn confirm(&self, _fitter: &mut Fitter<'_>) -> Result<Option<BoundModel>, Error> {
        Ok(None)
    }

    fn warning(&self, _solved: &Solved) -> Option<Warning> {
        None
    }
}

/// A search costs little, so any doubt sets one off.
pub(super) struct Formulas;

impl Strategy for Formulas {
    /// On a long table, the first steps are taken on a sample.
    fn approach(&self, fitter: &Fitter<'_>) -> Option<Vec<f64>> {
        fit_sample(
            fitter.model,
            fitter.likelihood,
            &fitter.task,
            &fitter.start,
            fitter.config.evaluation_budget,
        )
    }

    fn retry(
        &self,
        fitter: &mut Fitter<'_>,
        is_given: &[bool],
        fixed: &[bool],
    ) -> (Option<String>, bool) {
        let fault = |fitter: &Fitter<'_>| {
            fitter.fault(|best| {
                if best.fit.is_degenerate() {
                    return Some("left a parameter undetermined");
                }
                // Only where a group has a nonlinear parameter can it have a better minimum of its own.
                if poor_groups(fitter.model, fitter.likelihood, &fitter.task, best).is_some()
                    && fitter.searcher(fixed, Effort::Usual).draws_in_blocks()
                {
                    return Some("fitted some groups far worse than the others");
                }
                // Groups at different levels must not hide a poor fit.
                let (model, weighting) = (fitter.model, best.weighting(&fitter.task));
                let (share, constants) = match model.has_groups().then(|| model.all_strata()) {
                    Some(strata) => (
                        r_squared(
                            fitter.likelihood,
                            weighting,
                            &best.residuals,
                            strata.iter().map(|it| it.iter().copied()),
                        ),
                        strata.len(),
                    ),
                    None => (best.fit.r_squared, model.observations().len()),
                };
                if is_like_a_constant(model, best, share, constants) {
                    return Some(LIKE_A_CONSTANT);
                }
                let is_poor = model.varies() && share? < POOR_R_SQUARED;
                (is_poor && best.fit.p_value.is_none_or(|p| p < IMPLAUSIBLE))
                    .then_some("explained little of the data")
            })
        };
        let cause = fault(fitter);
        if cause.is_none()
            && is_given.contains(&false)
            && autocorrelation(fitter.model, &fitter.found[0]).is_some()
        {
            fitter.search(is_given, Effort::Thorough);
        }
        (cause, fault(fitter).is_some())
    }
}

impl Fitter<'_> {
    fn solve(&mut self, start: Vec<f64>, budget: usize) {
        failure_note::take();
        match solve(self.config, self.likelihood, &self.task, &mut self.function, start, budget) {
            Ok(mut solved) => {
                solved.fit.searched = self.has_searched;
                // A wider scale makes outliers cheaper, so robust fits compare at that of the first.
                if let (Some(_), Some((weighting, deviance))) =
                    (self.likelihood.tuning, &mut solved.reweighted)
                {
                    let loss = *self.first_loss.get_or_insert(weighting.loss);
                    let total = solved.residuals.iter().map(|it| loss.value(*it)).sum();
                    *deviance = self.likelihood.deviance(
                        &Weighting { loss, ..weighting.clone() },
                        total,
                        0.0,
                    );
                }
                self.found.push(solved);
            }
            Err(error) => _ = self.refusal.get_or_insert(error),
        }
        // The best comes first, and only its residuals are needed.
        if let Some((last, [best, ..])) = self.found.split_last_mut() {
            if diagnostics::beats(last, best, &self.task.weighting) {
                std::mem::swap(last, best);
            }
            last.residuals = Vec::new();
        }
    }

    pub(super) fn searcher(&self, held: &[bool], effort: Effort) -> Searcher<'_> {
        Searcher::new(
            self.model,
            self.likelihood,
            &self.task,
            held,
            self.config.evaluation_budget,
            effort,
        )
    }

    /// Searches for the parameters that are not `held`, and fits from what is found.
    fn search(&mut self, held: &[bool], effort: Effort) {
        let known = self.found.first().map(|best| best.fit.values());
        let starts = self.searcher(held, effort).run(&self.start, known.as_deref());
        self.solve_each(starts);
    }

    /// From starts that a search has found, the most promising first.
    pub(super) fn solve_each(&mut self, starts: Vec<Vec<f64>>) {
        self.has_searched = true;
        for (place, start) in starts.into_iter().enumerate() {
            let most = match place == 0 || self.found.is_empty() {
                true => usize::MAX,
                false if self.task.is_overdue() => break,
                false if self.likelihood.is_reweighted() => REWEIGHTED_RUNNER_UP_EVALUATIONS,
                false => RUNNER_UP_EVALUATIONS,
            };
            self.solve(start, most.min(self.config.evaluation_budget));
        }
    }

    /// What is wrong with the best fit, such that other starts may mend it. `of_converged` judges one that converged.
    pub fn fault(
        &self,
        of_converged: impl FnOnce(&Solved) -> Option<&'static str>,
    ) -> Option<String> {
        match (self.found.first(), &self.refusal) {
            (Some(best), _) if best.fit.converged => of_converged(best).map(str::to_owned),
            (Some(_), _) => Some("did not converge".into()),
            (None, Some(Error::Row { fault, .. })) => Some(format!("could not begin ({fault})")),
            (None, _) => Some("could not begin".into()),
        }
    }

    /// Whether the readings are only background: they look like noise, and brief fits find no more in them than a
    /// constant does. If so it keeps those fits.
    pub fn finds_background(&mut self, is_given: &[bool]) -> bool {
        let (model, budget) = (self.model, self.config.evaluation_budget);
        if self.config.search != Search::Auto
            || budget < BACKGROUND_EVALUATIONS
            || model.has_groups()
            || !looks_like_noise(model, &self.task.weighting)
        {
            return false;
        }
        let is_constant = |best: &Solved| is_like_a_constant(model, best, best.fit.r_squared, 1);
        if !is_given.contains(&false) {
            self.solve(self.start.clone(), BACKGROUND_EVALUATIONS);
        }
        if self.found.first().is_none_or(is_constant) {
            let fixed: Vec<bool> = (0..is_given.len()).map(|k| self.task.is_fixed(k)).collect();
            let starts = self.searcher(&fixed, Effort::Brief).run(&self.start, None);
            self.has_searched = true;
            starts.into_iter().take(1).for_each(|start| self.solve(start, BACKGROUND_EVALUATIONS));
        }
        let is_background = self.found.first().is_some_and(is_constant);
        if !is_background {
            (self.found, self.refusal, self.has_searched, self.first_loss) = Default::default();
        }
        is_background
    }

    /// Returns what the reader should be told of the starts.
    pub fn run(
        &mut self,
        strategy: &dyn Strategy,
        is_given: &[bool],
        effort: Effort,
    ) -> Vec<String> {
        let (search, budget, mut notes) =
            (self.config.search, self.config.evaluation_budget, Vec::new());
        let lacking =
            self.task.names.iter().zip(is_given).filter(|it| !it.1).map(|it| it.0.as_str());
        let lacking = some_names(lacking);
        if lacking.is_empty() || search == Search::Never {
            self.solve(strategy.approach(self).unwrap_or_else(|| self.start.clone()), budget);
            notes.extend((!lacking.is_empty()).then(|| format!("{lacking}: started at 1")));
        } else {
            self.search(is_given, effort);
            notes.push(match is_given.contains(&true) {
                true => format!("{lacking}: the starting values were searched for"),
                false => "the starting values were searched for".into(),
            });
        }
        let fixed: Vec<bool> = (0..is_given.len()).map(|k| self.task.is_fixed(k)).collect();
        if search == Search::Never
            || budget < SHORT_FIT
            || !fixed.contains(&false)
            || self.task.is_overdue()
        {
            return notes;
        }
        let before = self.found.first().map(|best| best.fit.values());
        let (cause, needs_search) = strategy.retry(self, is_given, &fixed);
        let searches_all = search == Search::Always || (needs_search && !self.task.is_overdue());
        if searches_all {
            self.search(&fixed, if lacking.is_empty() { Effort::Usual } else { Effort::Thorough });
        }
        if is_given != fixed && (searches_all || cause.is_some()) {
            let cause = cause
                .map_or(String::new(), |it| format!("the fit from the given starts {it}, so "));
            let remedy = if searches_all {
                "all starting values were searched for"
            } else {
                "fits that grow over time were tried"
            };
            let is_same = self.found.first().map(|best| best.fit.values()) == before;
            notes.push(format!(
                "{cause}{remedy}, which found {}",
                if is_same { "nothing better" } else { "this one" }
            ));
        }
        notes
    }
}
