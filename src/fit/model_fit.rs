//! A fit of a model given as text, with the search for the starts that it lacks.

use std::time::Instant;

use burn::tensor::DType;

use super::config::FitConfig;
use super::equations::accuracy::{MOST_REFINEMENTS, noticeable_error};
use super::fitter::Fitter;
use super::inference::diagnostics;
use super::likelihood::noise::NoiseModel;
use super::likelihood::weighting::Weighting;
use super::output::display::significant;
use super::result::{Derived, Fit};
use super::solve::levenberg_marquardt::InexactResiduals;
use super::solve::local::{complete, confine, validate};
use super::solve::model_residuals::ModelResiduals;
use super::solve::problem::FitProblem;
use super::starts::Effort;
use crate::deadline::Deadline;
use crate::error::Error;
use crate::model::BoundModel;
use crate::model::dynamics::{FINE, refined};
use crate::model::evaluator::PredictorErrors;
use crate::optimizer::flatten::Layout;
use crate::setting::Setting;
use crate::solver::Stop;

/// The relative error of values that come from an inner iteration: integrals, and orthogonal distances.
const INNER_EPSILON: f64 = 1e-12;

impl FitConfig {
    /// Fits a model, in f64. Parameters without a [start](Self::with_start) are searched for, and the
    /// same input gives the same fit. σ and the flags for missing rows are in the order of
    /// [`BoundModel::observed`].
    ///
    /// # Errors
    /// If a setting or a name is wrong, or no start gives a finite model. [`Error::Row`] names a row
    /// of the data. A fit that does not converge is no error: see [`Fit::converged`].
    pub fn fit_model(&self, model: &BoundModel) -> Result<Fit, Error> {
        self.fit_by(model, self.deadline(Instant::now()), Effort::Usual)
    }

    /// The first search for starts takes this `effort`.
    pub(super) fn fit_by(
        &self,
        model: &BoundModel,
        deadline: Deadline,
        effort: Effort,
    ) -> Result<Fit, Error> {
        self.fit_values(&model.within(&deadline), deadline, effort)
            .map_err(|error| locate(error, model))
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
            return Err(Error::Input(format!(
                "{:?} is fixed, so it needs a value: see {}",
                names[k],
                self.setting_names.of(Setting::Start)
            )));
        }
        let (limits, observed) = (confine(self, &mut layout, &mut start)?, model.observed());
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
            weighting.epsilon = 0.1 * refined(FINE, model.refinement);
        } else if model.core.has_integrals() || !noise.predictors.is_empty() {
            weighting.epsilon = INNER_EPSILON;
        }
        let freedom = weighting.rows_used().saturating_sub(names.len()).max(1) as f64;
        let task = FitProblem {
            names: names.to_vec(),
            dtype: DType::F64,
            limits,
            weighting,
            deadline: deadline.showing_loss_of(observed.len()),
            inexact: model
                .core
                .system
                .as_ref()
                .map(|_| InexactResiduals { freedom, ..Default::default() }),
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
        if model.core.system.is_some()
            && !task.is_overdue()
            && let Some(error) = noticeable_error(model, best.weighting(&task), best, &observed)?
        {
            let starts = names.iter().cloned().zip(best.fit.values()).collect();
            let again = (model.refinement < MOST_REFINEMENTS && error.is_finite()).then(|| {
                Self { starts, ..self.clone() }.fit_values(
                    &model.refined(model.refinement + 1),
                    task.deadline.clone(),
                    effort,
                )
            });
            if let Some(Ok(mut fit)) = again {
                let note =
                    "a check showed that the equations had to be solved more accurately than usual"
                        .to_owned();
                let later = std::mem::take(&mut fit.notes)
                    .into_iter()
                    .filter(|it| *it != note && !notes.contains(it))
                    .collect();
                fit.notes = [notes, vec![note], later].concat();
                return Ok(fit);
            }
            best.fit.converged = false;
            best.fit.warnings.push(match error.is_finite() {
                true => format!("the equations cannot be solved accurately enough: a tighter solve moves the predictions by {} σ. Fit a shorter time", significant(error, 2)),
                false => "the result could not be confirmed, since a tighter solve of the equations fails".into(),
            });
        }
        complete(self, &noise, &task, &mut function, &layout, best)?;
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
