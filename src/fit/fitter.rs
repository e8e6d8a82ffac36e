//! Which starts a model is fitted from: those that were given, and further ones while the best fit is unsound.

use super::config::{FitConfig, Search};
use super::inference::{diagnostics, goodness};
use super::likelihood::loss::Loss;
use super::likelihood::noise::NoiseModel;
use super::likelihood::weighting::Weighting;
use super::solve::local::{Solved, solve};
use super::solve::model_residuals::ModelResiduals;
use super::solve::problem::FitProblem;
use super::starts::{Effort, SHORT_FIT, Searcher};
use crate::error::Error;
use crate::failure_note;
use crate::model::BoundModel;

/// For each minimum but the most promising. One that takes longer is hardly a rival. Weights that are
/// renewed take several fits.
const RUNNER_UP_EVALUATIONS: usize = 100;
const RENEWED_RUNNER_UP_EVALUATIONS: usize = 500;

/// Two fits whose losses differ by less than this share have found one minimum.
const SAME_LOSS: f64 = 1e-4;

pub(super) struct Fitter<'a> {
    pub config: &'a FitConfig,
    pub model: &'a BoundModel,
    pub noise: &'a NoiseModel<'a>,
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

impl Fitter<'_> {
    fn solve(&mut self, start: Vec<f64>, budget: usize) {
        failure_note::take();
        match solve(self.config, self.noise, &self.task, &mut self.function, start, budget) {
            Ok(mut solved) => {
                solved.fit.searched = self.has_searched;
                // A wider scale makes outliers cheaper, so robust fits compare at that of the first.
                if let (Some(_), Some((weighting, misfit))) =
                    (self.noise.tuning, &mut solved.renewed)
                {
                    let loss = *self.first_loss.get_or_insert(weighting.loss);
                    let total = solved.residuals.iter().map(|it| loss.value(*it)).sum();
                    *misfit = goodness::misfit(
                        self.noise,
                        &Weighting { loss, ..weighting.clone() },
                        total,
                    );
                }
                self.found.push(solved);
            }
            Err(error) => _ = self.refusal.get_or_insert(error),
        }
        // The best comes first, and only its residuals are needed.
        if let Some((last, [best, ..])) = self.found.split_last_mut() {
            if diagnostics::beats(last, best) {
                std::mem::swap(last, best);
            }
            last.residuals = Vec::new();
        }
    }

    fn searcher(&self, held: &[bool], effort: Effort) -> Searcher<'_> {
        Searcher::new(
            self.model,
            self.noise,
            &self.task,
            held,
            self.config.evaluation_budget,
            effort,
        )
    }

    /// Differential equations are first fitted coarsely, and in the logarithms of their rates.
    fn solve_from_given(&mut self) {
        let (budget, held) = (self.config.evaluation_budget, vec![true; self.start.len()]);
        let near = (self.model.core.system.is_some() && budget >= SHORT_FIT)
            .then(|| self.searcher(&held, Effort::Usual).approach(&self.start));
        self.solve(near.flatten().unwrap_or_else(|| self.start.clone()), budget);
    }

    /// Searches for the parameters that are not `held`, and fits from what is found.
    fn search(&mut self, held: &[bool], effort: Effort) {
        let known = self.found.first().map(|best| best.fit.values());
        let starts = self.searcher(held, effort).run(&self.start, known.as_deref());
        self.solve_each(starts);
    }

    /// From starts that a search has found, the most promising first.
    fn solve_each(&mut self, starts: Vec<Vec<f64>>) {
        self.has_searched = true;
        for (place, start) in starts.into_iter().enumerate() {
            let most = match place == 0 || self.found.is_empty() {
                true => usize::MAX,
                false if self.task.is_overdue() => break,
                false if self.noise.is_renewed() => RENEWED_RUNNER_UP_EVALUATIONS,
                false => RUNNER_UP_EVALUATIONS,
            };
            self.solve(start, most.min(self.config.evaluation_budget));
        }
    }

    fn fault(&self) -> Option<String> {
        match (self.found.first(), &self.refusal) {
            (Some(best), _) => {
                diagnostics::fault(self.model, self.noise, &self.task, best).map(str::to_owned)
            }
            (None, Some(Error::Row { fault, .. })) => Some(format!("could not begin ({fault})")),
            (None, _) => Some("could not begin".into()),
        }
    }

    /// What is wrong with a fit of differential equations, where a pattern in the residuals counts too.
    fn misfit(&self) -> Option<String> {
        let has_pattern =
            self.found.first().is_some_and(|best| diagnostics::has_misfit(self.model, best));
        self.fault().or_else(|| has_pattern.then(|| "left more than noise in its residuals".into()))
    }

    /// Whether the pattern in the residuals is the model's own: two fits agree, they determine every
    /// parameter, and the curves rise and fall no more than once, so no other period could match.
    fn is_confirmed(&self) -> bool {
        let ([best, other], Some(system)) = (&self.found[..], &self.model.core.system) else {
            return false;
        };
        let (fit, curves) =
            (&best.fit, system.experiment.runs.len() * self.model.observations.len());
        let is_determined = fit.parameters.iter().enumerate().all(|(k, it)| {
            self.task.is_fixed(k) || it.std_error.is_some_and(|error| error < it.value.abs())
        });
        let turns = |values: Vec<f64>| {
            values.windows(3).filter(|it| (it[1] - it[0]) * (it[2] - it[1]) < 0.0).count()
        };
        self.fault().is_none()
            && (other.fit.rss - fit.rss).abs() <= SAME_LOSS * fit.rss
            && is_determined
            && self.model.predict(&fit.values()).is_ok_and(|values| turns(values) <= 2 * curves)
    }

    /// Lets the fit of differential equations grow over time, from the given starts and then from others,
    /// while it has a misfit. Returns whether it has one still.
    fn grow(&mut self, is_given: &[bool], fixed: &[bool]) -> bool {
        let goes_on = |fitter: &Self| fitter.misfit().is_some() && !fitter.task.is_overdue();
        if goes_on(self) && !is_given.contains(&false) {
            let grown = self.searcher(is_given, Effort::Usual).grow_from(&self.start);
            self.solve_each(grown.into_iter().collect());
        }
        // Among many parameters a search has no chance, and would take minutes to show it.
        if !goes_on(self)
            || self.is_confirmed()
            || !self.searcher(fixed, Effort::Usual).is_affordable()
        {
            return false;
        }
        for held in [is_given, fixed]
            .into_iter()
            .skip(usize::from(!is_given.contains(&false) || is_given == fixed))
        {
            if goes_on(self) {
                let starts = self.searcher(held, Effort::Usual).search_and_grow(&self.start);
                self.solve_each(starts);
            }
        }
        goes_on(self)
    }

    /// Returns what the reader should be told of the starts.
    pub fn run(&mut self, is_given: &[bool], effort: Effort) -> Vec<String> {
        let (search, model) = (self.config.search, self.model);
        let named = |task: &FitProblem, is_wanted: &dyn Fn(usize) -> bool| {
            let wanted = (0..is_given.len()).filter(|&k| is_wanted(k));
            wanted.map(|k| task.names[k].as_str()).collect::<Vec<_>>().join(", ")
        };
        let (lacking, mut notes) = (named(&self.task, &|k| !is_given[k]), Vec::new());
        notes.extend(model.experiment().iter().flat_map(|it| it.notes.clone()));
        if lacking.is_empty() || search == Search::Never {
            self.solve_from_given();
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
            || self.config.evaluation_budget < SHORT_FIT
            || !fixed.contains(&false)
            || self.task.is_overdue()
        {
            return notes;
        }
        let before = self.found.first().map(|best| best.fit.values());
        let (mut cause, mut searches_all) = (self.fault(), search == Search::Always);
        if model.core.system.is_some() {
            cause = self.misfit();
            searches_all |= self.grow(is_given, &fixed);
        } else if cause.is_none()
            && !lacking.is_empty()
            && self.found.first().is_some_and(|it| diagnostics::is_autocorrelated(model, it))
        {
            self.search(is_given, Effort::Thorough);
        }
        searches_all |= self.fault().is_some() && !self.task.is_overdue();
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
