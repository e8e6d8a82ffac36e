//! The fit of a network to readings and equations, with errors for the parameters that the user names.
//! `docs/networks.md` has the method.

mod balance;
pub(super) mod band;
mod checks;
mod dense;
mod derivatives;
mod gram;
mod input;
mod jacobian;
mod linear_model;
mod marginal;
mod neighbours;
mod normal;
mod problem;
mod review;
mod steps;
mod summary;
pub(super) mod term;
mod training;

use std::time::Instant;

use burn::module::Module;

use super::config::FitConfig;
use super::likelihood::noise::priors;
use super::likelihood::weighting::Weighting;
use super::result::Fit;
use super::solve::local::{confine, validate};
use super::solve::problem::FitProblem;
use super::solve::residuals::ModuleResiduals;
use crate::error::Error;
use crate::optimizer::flatten::FlatModule;
use crate::solver::{Report, Stop};
use balance::{Attempt, Balance};
use derivatives::TermFunction;
use input::TermRows;
use linear_model::Position;
use problem::{NetworkProblem, in_term};
use steps::Steps;
use term::{Statement, Term, by_column};
use training::Training;

impl FitConfig {
    /// Fits a network to readings and equations, and returns it with the [`Fit`] of the `parameters` that are named, as in
    /// [`Bounds`](crate::Bounds). All other trainable parameters are weights: their uncertainty is in every error, but they are
    /// not listed. Name none for a plain regression, whose predictions get their errors from [`Fit::band_network`].
    ///
    /// The σ of the readings, the weights of the equations and a Gaussian prior on the weights are found unless they are given.
    /// Bounds, fixed parameters, priors on named parameters and budgets work as in any fit. It is fastest if every layer
    /// is applied by [`Jet::linear`](crate::jet::Jet::linear). `docs/networks.md` is the manual.
    ///
    /// # Errors
    /// If a setting, a name or a shape is wrong, a closure fails, or a term is not finite at the start. A fit that
    /// does not converge is no error: see [`Fit::converged`] and [`Fit::warnings`].
    pub fn fit_network<'a, M: Module>(
        &self,
        model: M,
        parameters: &[&str],
        terms: impl IntoIterator<Item = Term<'a, M>>,
    ) -> Result<(M, Fit), Error> {
        validate(self)?;
        input::check_settings(self)?;
        let (deadline, mut flat) = (self.deadline(Instant::now()), FlatModule::new(model.clone())?);
        let (mut layout, mut point) = (flat.layout.clone(), flat.numbers(None));
        let limits = confine(self, &mut layout, &mut point)?;
        let named = input::named_variables(&layout, parameters)?;
        let is_named: Vec<bool> = (0..point.len()).map(|k| named.contains(&k)).collect();
        let priors = priors(self, &layout)?;
        if let Some(prior) = priors.iter().find(|it| !is_named[it.parameter]) {
            refuse!(
                "{:?} has a prior, so name it among the parameters, or see `with_weight_std`",
                layout.name(prior.parameter)
            );
        }

        let mut terms: Vec<Term<'a, M>> = terms.into_iter().collect();
        refuse_unless!(!terms.is_empty(), "there is no term to fit");
        terms.sort_by_key(|term| term.statement.measured.is_none());
        let statements: Vec<Statement> = terms.iter().map(|term| term.statement.clone()).collect();
        let (mut rows, mut closures, start) =
            (TermRows::default(), Vec::new(), flat.at(&point, false));
        for (index, term) in terms.iter().enumerate() {
            let name = &term.statement.name;
            refuse_unless!(
                statements[..index].iter().all(|it| it.name != *name),
                "two terms are named {name:?}"
            );
            let (shape, values) = term.first_values(&start).map_err(in_term(name))?;
            rows.push(&term.statement, shape, &values).map_err(in_term(name))?;
            let closure = |model: &M| (term.function)(model, None).map(by_column);
            closures
                .push((ModuleResiduals { flat: FlatModule::new(model.clone())?, closure }, shape));
        }
        let functions =
            closures.iter_mut().map(|(function, shape)| TermFunction::new(function, *shape));

        let balance = Balance {
            likelihood: rows.likelihood(&statements),
            is_named,
            priors,
            weight_std: self.weight_std.unwrap_or(f64::INFINITY),
            is_prior_given: self.weight_std.is_some(),
            has_found_signal: false,
            attempt: Attempt::Wide,
            multiple: 1.0,
        };
        let mut weighting = Weighting::squares(rows.unscaled.clone(), layout.epsilon());
        balance.likelihood.guess_estimates(&mut weighting);
        weighting.priors.clone_from(&balance.priors);
        let (names, dtype) = (layout.names(), layout.dtype());
        let mut problem = NetworkProblem {
            statements,
            functions: functions.collect(),
            columns: &rows.columns,
            measured: &rows.measured,
            layout: &layout,
            bytes: self.jacobian_bytes,
        };
        let mut training = Training {
            steps: Steps::new(point.len(), self.evaluation_budget),
            here: Position { residuals: problem.residuals(&point)?, point },
            problem,
            task: FitProblem { names, dtype, limits, weighting, deadline, inexact: None },
            balance,
            report: Report::new(Stop::EvaluationLimit),
        };
        let reviewed = training.run()?;

        let (end, fitted) =
            (flat.at(&training.here.point, false), flat.at(&training.here.point, true));
        let between = |(term, function): (&Term<'a, M>, &TermFunction<'_>)| {
            term.values_between(&end, function.len()).map_err(in_term(&term.statement.name))
        };
        let between: Vec<_> =
            terms.iter().zip(&training.problem.functions).map(between).collect::<Result<_, _>>()?;
        Ok((fitted, training.into_fit(self, &named, reviewed, &between)?))
    }
}
