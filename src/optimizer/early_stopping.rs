//! Early stopping: the model that is best on validation data, in one call.

use std::ops::ControlFlow;

use burn::module::Module;
use burn::optim::GradientsParams;

use super::ConjugateGradient;
use super::flatten::FlatModule;
use super::objective::Objective;
use crate::error::Error;
use crate::solver::{Progress, Report, Stop, Validation};

/// A run ends after as many iterations without a better model as it took to find the best, and at least so many.
const LEAST_PATIENCE: usize = 30;

const NEVER_FINITE: &str =
    "the validation loss was never finite, so this is the last model: check the validation data";

struct Candidate<M> {
    model: M,
    validation: Validation,
    loss: f64,
    gradient_norm: f64,
}

struct Validated<M, O, V> {
    objective: O,
    validate: V,
    best: Option<Candidate<M>>,
    iterations: usize,
    has_given_up: bool,
}

impl<M: Module, O, V: FnMut(&M) -> f64> Validated<M, O, V> {
    /// Keeps the model unless an earlier one was better, and returns whether it did.
    fn offer(&mut self, model: M, loss: f64, gradient_norm: f64) -> bool {
        let validation =
            Validation { loss: (self.validate)(&model.valid()), iteration: self.iterations };
        let least = self.best.as_ref().map_or(f64::MAX, |best| best.validation.loss);
        let is_best = validation.loss.is_finite() && validation.loss <= least;
        if is_best {
            self.best = Some(Candidate { model, validation, loss, gradient_norm });
        }
        is_best
    }
}

impl<M: Module, O: Objective<M>, V: FnMut(&M) -> f64> Objective<M> for Validated<M, O, V> {
    fn evaluate(&mut self, model: M) -> Result<(f64, GradientsParams), Error> {
        let (loss, gradients) = self.objective.evaluate(model)?;
        // The start is offered before its loss is known.
        if let Some(start) = self.best.as_mut().filter(|best| best.loss.is_nan()) {
            start.loss = loss;
        }
        Ok((loss, gradients))
    }

    fn has_loss(&self) -> bool {
        self.objective.has_loss()
    }

    fn loss(&mut self, model: M) -> Result<f64, Error> {
        self.objective.loss(model)
    }

    fn observe(&mut self, progress: &Progress, model: &mut dyn FnMut() -> M) -> ControlFlow<()> {
        self.iterations += 1;
        self.offer(model(), progress.loss, progress.gradient_norm);
        self.objective.observe(progress, model)?;
        let best = self.best.as_ref().map_or(0, |best| best.validation.iteration);
        self.has_given_up = self.iterations >= best + best.max(LEAST_PATIENCE);
        if self.has_given_up { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl ConjugateGradient {
    /// [`Self::minimize`] with early stopping. It returns the model whose `validation_loss` is least, and ends with
    /// [`Stop::EarlyStopping`] once that has not fallen for a long time. [`Report::validation`] says which it was.
    ///
    /// `objective` is the usual closure or any other [`Objective`]. `validation_loss` is called after each iteration, with
    /// the model as `valid()` gives it. The start is a candidate too, unless there are bounds.
    pub fn minimize_validated<M: Module>(
        &mut self,
        module: M,
        objective: impl Objective<M>,
        validation_loss: impl FnMut(&M) -> f64,
    ) -> (M, Report) {
        let mut run = Validated {
            objective,
            validate: validation_loss,
            best: None,
            iterations: 0,
            has_given_up: false,
        };
        if self.bounds.is_empty() {
            run.offer(module.clone(), f64::NAN, f64::NAN);
        }
        let (last, mut report) = self.minimize_with(module, &mut run);
        if !report.loss.is_finite() {
            return (last, report);
        }
        let is_last = run.offer(last.clone(), report.loss, report.gradient_norm);
        let model = match run.best {
            Some(best) => {
                if run.has_given_up || (!is_last && report.converged()) {
                    (report.stop, report.detail) = (Stop::EarlyStopping, None);
                }
                (report.loss, report.gradient_norm) = (best.loss, best.gradient_norm);
                report.validation = Some(best.validation);
                if let Ok(mut flat) = FlatModule::new(best.model.clone())
                    && let Ok(Some(limits)) = self.bounds.resolve(&mut flat.layout)
                {
                    let point = flat.numbers(None);
                    report.active_bounds = flat.layout.active_bounds(&limits, &point);
                }
                best.model
            }
            None => {
                (report.stop, report.error) = (Stop::Error, Some(NEVER_FINITE.into()));
                last
            }
        };
        self.report = Some(report.clone());
        (model, report)
    }
}
