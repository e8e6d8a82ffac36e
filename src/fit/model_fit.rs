//! A fit of a model given as text, with the search for the starts that it lacks.

use burn::tensor::DType;

use super::deadline::Deadline;
use super::model_residuals::ModelResiduals;
use super::noise::NoiseModel;
use super::problem::FitProblem;
use super::solve::{self, Solved};
use super::starts::{Effort, SHORT_FIT, Searcher};
use super::weighting::Weighting;
use super::{Derived, Fit, FitConfig, Loss, Search, diagnostics, goodness};
use crate::error::Error;
use crate::failure_note;
use crate::fit::levenberg_marquardt::InexactResiduals;
use crate::flatten::Layout;
use crate::model::BoundModel;
use crate::model::dynamics::FINE;
use crate::model::orthogonal::PredictorErrors;
use crate::setting::Setting;
use crate::solver::Stop;

/// For each minimum but the most promising. One that takes longer is hardly a rival. Weights that are
/// renewed take several fits.
const RUNNER_UP_EVALUATIONS: usize = 100;
const RENEWED_RUNNER_UP_EVALUATIONS: usize = 500;

/// The relative error of values that come from an inner iteration: integrals, and orthogonal distances.
const INNER_EPSILON: f64 = 1e-12;

struct Fitter<'a> {
    config: &'a FitConfig,
    model: &'a BoundModel,
    noise: &'a NoiseModel<'a>,
    task: FitProblem,
    function: ModelResiduals<'a>,
    /// The starts that were given, and for the others their priors' means, or 1.
    start: Vec<f64>,
    /// Every fit that was made.
    found: Vec<Solved>,
    /// Why the first start that could not be used was refused.
    refusal: Option<Error>,
    has_searched: bool,
    first_loss: Option<Loss>,
}

impl Fitter<'_> {
    fn solve(&mut self, start: Vec<f64>, budget: usize) {
        failure_note::take();
        match solve::solve(self.config, self.noise, &self.task, &mut self.function, start, budget) {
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

    /// Returns what the reader should be told of the starts.
    fn run(&mut self, is_given: &[bool], effort: Effort) -> Vec<String> {
        let (search, model) = (self.config.search, self.model);
        let named = |task: &FitProblem, is_wanted: &dyn Fn(usize) -> bool| {
            let wanted = (0..is_given.len()).filter(|&k| is_wanted(k));
            wanted.map(|k| task.names[k].as_str()).collect::<Vec<_>>().join(", ")
        };
        let (lacking, mut notes) = (named(&self.task, &|k| !is_given[k]), Vec::new());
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
        let (fault, has_starts) = (self.fault(), is_given != fixed);
        let has_autocorrelation =
            |best: &Solved| !lacking.is_empty() && diagnostics::is_autocorrelated(model, best);
        if fault.is_none() && self.found.first().is_some_and(has_autocorrelation) {
            self.search(is_given, Effort::Thorough);
        }
        if fault.is_some() || search == Search::Always {
            let before = self.found.first().map(|best| best.fit.values());
            self.search(&fixed, if lacking.is_empty() { Effort::Usual } else { Effort::Thorough });
            let outcome = match self.found.first().map(|best| best.fit.values()) == before {
                true => "nothing better",
                false => "this one",
            };
            if has_starts {
                let cause = fault.as_ref().map_or(String::new(), |fault| {
                    format!("the fit from the given starts {fault}, so ")
                });
                notes.push(format!(
                    "{cause}all starting values were searched for, which found {outcome}"
                ));
            }
        }
        notes
    }
}

impl FitConfig {
    /// Fits a model, in f64. Parameters without a [start](Self::with_start) are searched for, and the
    /// same input gives the same fit. σ and the flags for missing rows are in the order of
    /// [`BoundModel::observed`].
    ///
    /// # Errors
    /// If a setting or a name is wrong, or no start gives a finite model. [`Error::Row`] names a row
    /// of the data. A fit that does not converge is no error: see [`Fit::converged`].
    pub fn fit_model(&self, model: &BoundModel) -> Result<Fit, Error> {
        self.fit_by(model, Deadline::new(self), Effort::Usual)
    }

    /// The first search for starts takes this `effort`.
    pub(super) fn fit_by(
        &self,
        model: &BoundModel,
        deadline: Deadline,
        effort: Effort,
    ) -> Result<Fit, Error> {
        self.fit_values(model, deadline, effort).map_err(|error| locate(error, model))
    }

    /// For each of the model's values, whether it has all that its noise needs.
    #[cfg(feature = "cli")]
    pub(crate) fn used_values(&self, model: &BoundModel) -> Result<Vec<bool>, Error> {
        let precisions = self.weighting(model, None)?.0.precisions;
        Ok(precisions.into_iter().map(|precision| precision > 0.0).collect())
    }

    /// The weights of the data that a `fit` of the model ended with, or that one would begin with.
    pub(super) fn weighting(
        &self,
        model: &BoundModel,
        fit: Option<&Fit>,
    ) -> Result<(Weighting, Vec<PredictorErrors>), Error> {
        let (config, observed) = (Self { priors: Vec::new(), ..self.clone() }, model.observed());
        let layout = Layout::of_numbers([]);
        let (noise, weighting) = NoiseModel::new(
            &config,
            &layout,
            Some(model),
            Some(&observed),
            observed.len(),
            f64::EPSILON,
        )
        .map_err(|error| locate(error, model))?;
        let Some(fit) = fit else { return Ok((weighting, noise.predictors)) };
        let is_own = model.parameters().iter().eq(fit.parameters.iter().map(|it| &it.name))
            && fit.rows_used == weighting.rows_used()
            && (fit.loss == self.loss
                || (self.is_scale_estimated
                    && fit.loss.with_scale(1.0) == self.loss.with_scale(1.0)))
            && fit.absolute_sigma == (noise.is_known() && !self.loss.is_for_counts())
            && !observed.iter().any(|value| value.is_nan());
        if !is_own {
            return Err(Error::Input(
                "the fit was not made from this model with these settings".into(),
            ));
        }
        Ok((noise.restored(weighting, fit), noise.predictors))
    }

    fn fit_values(
        &self,
        model: &BoundModel,
        deadline: Deadline,
        effort: Effort,
    ) -> Result<Fit, Error> {
        solve::validate(self)?;
        let names = model.parameters();
        let mut layout = Layout::of_numbers(names.iter().map(String::as_str));
        let (mut start, mut is_given) = (vec![1.0; names.len()], vec![false; names.len()]);
        for (name, [mean, _]) in self.priors.iter().filter(|(_, [mean, _])| mean.is_normal()) {
            start[layout.find(name)?].fill(*mean);
        }
        for (name, value) in &self.starts {
            layout.find(name)?.for_each(|k| (start[k], is_given[k]) = (*value, true));
        }
        if let Some(k) = self
            .fixed_flags(&layout)?
            .iter()
            .zip(&is_given)
            .position(|(fixed, given)| fixed > given)
        {
            return Err(Error::Input(format!(
                "{:?} is fixed, so it needs a value: see {}",
                names[k],
                self.setting_names.of(Setting::Start)
            )));
        }
        let (limits, observed) = (solve::confine(self, &mut layout, &mut start)?, model.observed());
        if observed.iter().any(|value| value.is_nan()) {
            return Err(Error::Input(
                "a model on new rows has no left sides, so it cannot be fitted: bind it to them"
                    .into(),
            ));
        }
        let (noise, mut weighting) = NoiseModel::new(
            self,
            &layout,
            Some(model),
            Some(&observed),
            observed.len(),
            f64::EPSILON,
        )?;
        if model.core.system.is_some() {
            weighting.epsilon = 0.1 * FINE;
        } else if model.core.has_integrals() || !noise.predictors.is_empty() {
            weighting.epsilon = INNER_EPSILON;
        }
        let task = FitProblem {
            names: names.to_vec(),
            dtype: DType::F64,
            limits,
            weighting,
            deadline,
            inexact: model.core.system.as_ref().map(|_| InexactResiduals::default()),
        };
        let wanted: Vec<_> = (0..names.len()).map(|k| (!task.is_fixed(k)).then_some(k)).collect();
        is_given.iter_mut().zip(&wanted).for_each(|(is_given, free)| *is_given |= free.is_none());

        let mut fitter = Fitter {
            config: self,
            model,
            noise: &noise,
            task,
            function: ModelResiduals::new(model, &wanted, &noise.predictors),
            start,
            found: Vec::new(),
            refusal: None,
            has_searched: false,
            first_loss: None,
        };
        let notes = fitter.run(&is_given, effort);
        let Fitter { task, mut function, mut found, refusal, has_searched, .. } = fitter;
        let Some((best, others)) = found.split_first_mut() else {
            return Err(diagnostics::no_finite_start(refusal, self));
        };
        // Whatever the last descent says, the search has not had its say.
        if has_searched && task.is_overdue() {
            let stop =
                if task.deadline.is_interrupted() { Stop::Interrupted } else { Stop::TimeLimit };
            (best.fit.converged, best.fit.report.stop) = (false, stop);
        }
        solve::complete(self, &noise, &task, &mut function, &layout, best)?;
        diagnostics::advise(self, model, &noise, &task, best, others);
        let mut fit = found.swap_remove(0).fit;
        fit.notes = notes;
        derive(model, &mut fit)?;
        Ok(fit)
    }
}

/// Names the row of the data, where the fit names a value.
fn locate(error: Error, model: &BoundModel) -> Error {
    match error {
        Error::Row { row, fault } => Error::Row { row: model.row(row), fault },
        error => error,
    }
}

fn derive(model: &BoundModel, fit: &mut Fit) -> Result<(), Error> {
    let (definitions, names) = model.derived();
    if names.is_empty() {
        return Ok(());
    }
    let band = fit.band_of_model(&definitions, true)?;
    let derived = |(k, (name, interval)): (usize, (String, [f64; 2]))| Derived {
        name,
        value: band.values[k],
        std_error: Some(band.std_errors[k]).filter(|it| it.is_finite()),
        interval: Some(interval).filter(|ends| ends.iter().all(|end| end.is_finite())),
    };
    fit.derived = names.into_iter().zip(band.confidence()).enumerate().map(derived).collect();
    fit.warnings.extend(band.warnings);
    Ok(())
}
