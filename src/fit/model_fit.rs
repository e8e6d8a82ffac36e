//! A fit of a model given as text, with the search for the starts that it lacks.

use burn::tensor::DType;

use super::problem::{FitProblem, FitResiduals, Linearize, Linearized};
use super::solve::{self, Solved};
use super::starts::{SHORT_FIT, Searcher};
use super::weighting::{LinearizationBuilder, Weighting};
use super::{Derived, Fit, FitConfig, JacobianSource, Search, diagnostics};
use crate::error::Error;
use crate::failure_note;
use crate::fit::levenberg_marquardt::InexactResiduals;
use crate::flatten::Layout;
use crate::model::BoundModel;
use crate::model::dynamics::FINE;
use crate::model::evaluator::{Evaluator, RowBlock};
use crate::setting::Setting;

/// For each minimum but the most promising. One that takes longer is hardly a rival.
const RUNNER_UP_EVALUATIONS: usize = 100;

impl Evaluator<'_> {
    /// The linear model at `point`, whose parameters in this evaluator's columns have these `values`.
    pub(super) fn linearize_at(
        &self,
        point: &[f64],
        values: &[f64],
        weighting: &Weighting,
    ) -> Linearized {
        let push_rows =
            |builder: &mut LinearizationBuilder,
             RowBlock { first, observed, columns }: RowBlock<'_>| {
                let predictions = &mut columns[observed.len() * values.len()..];
                predictions
                    .iter_mut()
                    .zip(observed)
                    .for_each(|(value, observed)| *value -= observed);
                builder.push_rows(weighting, first, values, columns);
            };
        LinearizationBuilder::finish(
            self.sweep(point, || LinearizationBuilder::new(values.len()), push_rows),
            weighting,
            values,
        )
    }
}

struct ModelResiduals<'a> {
    /// With zeros for the fixed parameters, by which there need be no derivative.
    derivatives: Evaluator<'a>,
    observed: &'a [f64],
}

impl Linearize for ModelResiduals<'_> {
    fn source(&self) -> Option<JacobianSource> {
        Some(JacobianSource::Model)
    }

    fn linearize(&mut self, point: &[f64], task: &FitProblem) -> Result<Linearized, Error> {
        Ok(self.derivatives.linearize_at(point, point, &task.weighting))
    }
}

impl FitResiduals for ModelResiduals<'_> {
    fn residuals(&mut self, point: &[f64]) -> Result<Vec<f64>, Error> {
        let mut residuals = self.derivatives.model.predict(point)?;
        residuals.iter_mut().zip(self.observed).for_each(|(value, observed)| *value -= observed);
        Ok(residuals)
    }
}

struct Fitter<'a> {
    config: &'a FitConfig,
    task: FitProblem,
    function: ModelResiduals<'a>,
    /// The starts that were given, and 1 for the others.
    start: Vec<f64>,
    /// Every fit that was made.
    found: Vec<Solved>,
    /// Why the first start that could not be used was refused.
    refusal: Option<Error>,
}

impl Fitter<'_> {
    fn solve(&mut self, start: Vec<f64>, budget: usize) {
        let observed = Some(self.function.observed);
        failure_note::take();
        match solve::solve(self.config, &self.task, &mut self.function, start, observed, budget) {
            Ok(solved) => self.found.push(solved),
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

    /// Differential equations are first fitted coarsely, and in the logarithms of their rates.
    fn solve_from_given(&mut self) {
        let (model, budget) = (self.function.derivatives.model, self.config.evaluation_budget);
        let near = (model.core.system.is_some() && budget >= SHORT_FIT).then(|| {
            Searcher::new(
                model,
                &self.task,
                self.function.observed,
                &vec![true; self.start.len()],
                budget,
                false,
            )
            .approach(&self.start)
        });
        self.solve(near.flatten().unwrap_or_else(|| self.start.clone()), budget);
    }

    /// Searches for the parameters that are not `held`, and fits from what is found.
    fn search(&mut self, held: &[bool], is_thorough: bool) {
        let (model, budget) = (self.function.derivatives.model, self.config.evaluation_budget);
        let known = self.found.first().map(|best| best.fit.values());
        let searcher =
            Searcher::new(model, &self.task, self.function.observed, held, budget, is_thorough);
        for (place, start) in searcher.run(&self.start, known.as_deref()).into_iter().enumerate() {
            self.solve(
                start,
                if place == 0 || self.found.is_empty() {
                    budget
                } else {
                    budget.min(RUNNER_UP_EVALUATIONS)
                },
            );
        }
    }

    fn fault(&self) -> Option<String> {
        let model = self.function.derivatives.model;
        match (self.found.first(), &self.refusal) {
            (Some(best), _) => diagnostics::fault(model, best).map(str::to_owned),
            (None, Some(Error::Row { fault, .. })) => Some(format!("could not begin ({fault})")),
            (None, _) => Some("could not begin".into()),
        }
    }

    /// Returns what the reader should be told of the starts.
    fn run(&mut self, is_given: &[bool]) -> Vec<String> {
        let (search, model) = (self.config.search, self.function.derivatives.model);
        let named = |task: &FitProblem, is_wanted: &dyn Fn(usize) -> bool| {
            let wanted = (0..is_given.len()).filter(|&k| is_wanted(k));
            wanted.map(|k| task.names[k].as_str()).collect::<Vec<_>>().join(", ")
        };
        let (lacking, mut notes) = (named(&self.task, &|k| !is_given[k]), Vec::new());
        if lacking.is_empty() || search == Search::Never {
            self.solve_from_given();
            notes.extend((!lacking.is_empty()).then(|| format!("{lacking}: started at 1")));
        } else {
            self.search(is_given, false);
            notes.push(match is_given.contains(&true) {
                true => format!("{lacking}: the starting values were searched for"),
                false => "the starting values were searched for".into(),
            });
        }
        let fixed: Vec<bool> = (0..is_given.len()).map(|k| self.task.is_fixed(k)).collect();
        if search == Search::Never
            || self.config.evaluation_budget < SHORT_FIT
            || !fixed.contains(&false)
        {
            return notes;
        }
        let (fault, has_starts) = (self.fault(), is_given != fixed);
        let has_autocorrelation =
            |best: &Solved| !lacking.is_empty() && diagnostics::is_autocorrelated(model, best);
        if fault.is_none() && self.found.first().is_some_and(has_autocorrelation) {
            self.search(is_given, true);
        }
        if fault.is_some() || search == Search::Always {
            let before = self.found.first().map(|best| best.fit.values());
            self.search(&fixed, !lacking.is_empty());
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
        self.fit_values(model).map_err(|error| match error {
            Error::Row { row, fault } => Error::Row { row: model.row(row), fault },
            error => error,
        })
    }

    fn fit_values(&self, model: &BoundModel) -> Result<Fit, Error> {
        let (deadline, names) = (solve::validate(self)?, model.parameters());
        let mut layout = Layout::of_numbers(names.iter().map(String::as_str));
        let (mut start, mut is_given) = (vec![1.0; names.len()], vec![false; names.len()]);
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
        let epsilon = if model.core.system.is_some() { 0.1 * FINE } else { f64::EPSILON };
        let weighting = Weighting::new(self, Some(&observed), observed.len(), epsilon)?;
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

        let function =
            ModelResiduals { derivatives: Evaluator::new(model, &wanted), observed: &observed };
        let mut fitter =
            Fitter { config: self, task, function, start, found: Vec::new(), refusal: None };
        let notes = fitter.run(&is_given);
        let Fitter { task, mut function, mut found, refusal, .. } = fitter;
        let Some((best, others)) = found.split_first_mut() else {
            return Err(diagnostics::no_finite_start(refusal, self));
        };
        solve::complete(self, &task, &mut function, &layout, best)?;
        diagnostics::advise(model, best, others, self.setting_names);
        let mut fit = found.swap_remove(0).fit;
        (fit.derived, fit.notes) = (derive(model, &fit)?, notes);
        Ok(fit)
    }
}

fn derive(model: &BoundModel, fit: &Fit) -> Result<Vec<Derived>, Error> {
    let (definitions, names) = model.derived();
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let band = fit.band_model(&definitions)?;
    // A value may be well determined though its parameters are not, but the factor cannot tell.
    let rests_on_undetermined =
        Evaluator::of_all(&definitions).each_row(&fit.values(), |derivatives, _| {
            derivatives.iter().zip(&fit.parameters).any(|(derivative, it)| {
                *derivative != 0.0 && it.status == super::Status::Undetermined
            })
        });
    let derived = |(k, name): (usize, String)| {
        let std_error =
            Some(band.std_errors[k]).filter(|it| it.is_finite() && !rests_on_undetermined[k]);
        Derived { name, value: band.values[k], std_error }
    };
    Ok(names.into_iter().enumerate().map(derived).collect())
}
