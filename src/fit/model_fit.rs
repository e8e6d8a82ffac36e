//! A fit of a model given as text, with the search for the starts that it lacks.

use std::time::Instant;

use burn::tensor::DType;

use super::config::FitConfig;
use super::equations::strategy::Equations;
use super::fitter::{BACKGROUND_NOTE, Fitter, Formulas, Strategy};
use super::inference::{derived, diagnostics, linearity, profile};
use super::likelihood::noise::Likelihood;
use super::likelihood::weighting::Weighting;
use super::output::warning::no_finite_start;
use super::result::Fit;
use super::solve::local::{complete, confine, validate};
use super::solve::model_residuals::ModelResiduals;
use super::solve::problem::FitProblem;
use super::starts::Effort;
use crate::deadline::Deadline;
use crate::error::Error;
use crate::model::BoundModel;
use crate::model::dynamics::FINE;
use crate::model::evaluator::sweep::INNER_EPSILON;
use crate::optimizer::flatten::Layout;
use crate::setting::Setting;
use crate::solver::Stop;

impl FitConfig {
    /// Fits a model, in f64. Parameters without a [start](Self::with_start) are searched for, and the
    /// same input gives the same fit. σ and the flags for missing rows are in the order of
    /// [`BoundModel::observed`].
    ///
    /// # Errors
    /// If a setting or a name is wrong, or no start gives a finite model. [`Error::Row`] names a row
    /// of the data. A fit that does not converge is no error: see [`Fit::converged`].
    pub fn fit_model(&self, model: &BoundModel) -> Result<Fit, Error> {
        self.fit_by(model, self.deadline(Instant::now()), Effort::Usual, false)
    }

    /// The first search for starts takes this `effort`. If it `spares_background`, readings that are only noise get a brief one.
    pub(super) fn fit_by(
        &self,
        model: &BoundModel,
        deadline: Deadline,
        effort: Effort,
        spares_background: bool,
    ) -> Result<Fit, Error> {
        let strategy: &dyn Strategy =
            if model.experiment().is_some() { &Equations } else { &Formulas };
        let notes = model.experiment().map_or(Vec::new(), |it| it.notes.clone());
        self.fit_values(&model.within(&deadline), strategy, effort, spares_background, notes)
            .map_err(|error| locate(error, model))
    }

    /// For each of the model's values: whether it is used, or none if its σ is no number, of which the fit warns.
    #[cfg(feature = "cli")]
    pub(crate) fn used_values(&self, model: &BoundModel) -> Result<Vec<Option<bool>>, Error> {
        let observed = model.left_sides();
        let (likelihood, weighting) = self.likelihood(model, &observed, None)?;
        let mut used: Vec<_> = weighting.precisions.iter().map(|it| Some(*it > 0.0)).collect();
        likelihood.undefined.iter().flat_map(|it| &it.1).for_each(|index| used[*index] = None);
        Ok(used)
    }

    /// The likelihood of the readings, with the weights that a `fit` of the model ended with, or that one
    /// would begin with.
    pub(super) fn likelihood<'a>(
        &self,
        model: &'a BoundModel,
        observed: &'a [f64],
        fit: Option<&Fit>,
    ) -> Result<(Likelihood<'a>, Weighting), Error> {
        let (config, layout) =
            (Self { priors: Vec::new(), ..self.clone() }, Layout::of_numbers([]));
        let found = Likelihood::new(
            &config,
            &layout,
            Some(model),
            Some(observed),
            observed.len(),
            f64::EPSILON,
        );
        let (noise, weighting) = found.map_err(|error| locate(error, model))?;
        let Some(fit) = fit else { return Ok((noise, weighting)) };
        let is_own = model.parameters().iter().eq(fit.parameters.iter().map(|it| &it.name))
            && fit.rows_used == weighting.rows_used()
            && (fit.loss == self.loss
                || (self.is_scale_estimated
                    && fit.loss.with_scale(1.0) == self.loss.with_scale(1.0)))
            && fit.absolute_sigma == (noise.is_known() && !self.loss.is_for_counts())
            && !observed.iter().any(|value| value.is_nan());
        refuse_unless!(is_own, "the fit was not made from this model with these settings");
        let weighting = noise.restored(weighting, fit);
        Ok((noise, weighting))
    }

    fn fit_values(
        &self,
        model: &BoundModel,
        strategy: &dyn Strategy,
        effort: Effort,
        spares_background: bool,
        mut notes: Vec<String>,
    ) -> Result<Fit, Error> {
        validate(self)?;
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
            refuse!(
                "{:?} is fixed, so it needs a value: see {}",
                names[k],
                self.setting_names.of(Setting::Start)
            );
        }
        let (limits, observed) = (confine(self, &mut layout, &mut start)?, model.left_sides());
        refuse_unless!(
            !observed.iter().any(|value| value.is_nan()),
            "a model on new rows has no left sides, so it cannot be fitted: bind it to them"
        );
        let (noise, mut weighting) = Likelihood::new(
            self,
            &layout,
            Some(model),
            Some(&observed),
            observed.len(),
            model.epsilon(FINE),
        )?;
        if !noise.predictors.is_empty() {
            weighting.epsilon = weighting.epsilon.max(INNER_EPSILON);
        }
        let freedom = weighting.rows_used().saturating_sub(names.len()).max(1) as f64;
        let task = FitProblem {
            names: names.to_vec(),
            dtype: DType::F64,
            limits,
            weighting,
            deadline: model.deadline.clone().showing_loss_of(observed.len()),
            inexact: strategy.inexact(freedom),
        };
        let wanted: Vec<_> = (0..names.len()).map(|k| (!task.is_fixed(k)).then_some(k)).collect();
        is_given.iter_mut().zip(&wanted).for_each(|(is_given, free)| *is_given |= free.is_none());

        let mut fitter = Fitter {
            config: self,
            model,
            likelihood: &noise,
            task,
            function: ModelResiduals::new(model, &wanted, &noise.predictors),
            start,
            found: Vec::new(),
            refusal: None,
            has_searched: false,
            first_loss: None,
        };
        let mut note = |note: String| notes.extend((!notes.contains(&note)).then_some(note));
        let is_background = spares_background && fitter.finds_background(&is_given);
        match is_background {
            true => note(BACKGROUND_NOTE.into()),
            false => fitter.run(strategy, &is_given, effort).into_iter().for_each(&mut note),
        }
        if let Some(finer) = strategy.confirm(&mut fitter)? {
            let starts = names.iter().cloned().zip(fitter.found[0].fit.values()).collect();
            note(
                "a check showed that the equations had to be solved more accurately than usual"
                    .into(),
            );
            if let Ok(fit) = (Self { starts, ..self.clone() }).fit_values(
                &finer,
                strategy,
                effort,
                spares_background,
                notes.clone(),
            ) {
                return Ok(fit);
            }
        }
        let Fitter { task, mut function, mut found, refusal, has_searched, .. } = fitter;
        let Some((best, others)) = found.split_first_mut() else {
            return Err(no_finite_start(refusal, self));
        };
        // Whatever the last descent says, the search has not had its say.
        if has_searched && task.is_overdue() {
            let stop =
                if task.deadline.is_interrupted() { Stop::Interrupted } else { Stop::TimeLimit };
            (best.fit.converged, best.fit.report.stop) = (false, stop);
        }

        complete(self, &noise, &task, &mut function, &layout, best)?;
        diagnostics::advise(self, model, &noise, &task, best, others);
        if is_background && best.fit.report.stop == Stop::EvaluationLimit {
            best.fit.report.detail = Some(BACKGROUND_NOTE.into());
        }
        best.warnings.extend(strategy.warning(best));
        best.fit.notes = notes;
        derived::derive(model, best);
        linearity::check_derived(model, &task, &mut function, best);
        if self.profiles {
            profile::add_derived_intervals(model, &task, &mut function, best);
        }
        Ok(found.swap_remove(0).into_fit(self))
    }
}

/// Names the row of the data, where the fit names a value.
fn locate(error: Error, model: &BoundModel) -> Error {
    match error {
        Error::Row { row, fault } => Error::Row { row: model.row(row), fault },
        error => error,
    }
}
