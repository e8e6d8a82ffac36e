//! The [`Fit`] of a trained network: the statistics of any fit, on the named parameters, and the checks of a network.

use std::sync::Arc;

use super::balance::weighted_rms;
use super::band::{NetworkCovariance, Unstored};
use super::checks;
use super::marginal::{Marginal, MarginalRows};
use super::training::{Reviewed, Training};
use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::inference::components::add_variance_components;
use crate::fit::inference::goodness::{Dispersion, test_noise};
use crate::fit::inference::statistics::summarize;
use crate::fit::likelihood::reweighting::root_mean_square;
use crate::fit::likelihood::scale::finite;
use crate::fit::likelihood::weighting::{Prior, Weighting};
use crate::fit::output::warning::{Obstacle, Warning, cause};
use crate::fit::result::{Fit, NetworkSummary, TermSummary};
use crate::fit::solve::factor::Factor;
use crate::fit::solve::problem::{FitProblem, LocalFit};
use crate::solver::active_set::BoxLimits;

impl Training<'_> {
    /// `between` has, for each term that is checked so, its residuals between its points.
    pub fn into_fit(
        mut self,
        config: &FitConfig,
        named: &[usize],
        reviewed: Reviewed,
        between: &[Option<Vec<f64>>],
    ) -> Result<Fit, Error> {
        let (task, terms) = (self.named_task(named), self.terms(between));
        let (readings, source) = (self.problem.measured.len(), self.problem.source());
        let mut scatter = vec![1.0; self.problem.rows()];
        for (column, term) in self.problem.columns.iter().zip(&terms).filter(|it| !it.0.is_readings)
        {
            let own = weighted_rms(&self.task.weighting, &self.here.residuals, &column.rows);
            let worst = term.rms_between.map_or(own, |between| own.max(between / term.sigma));
            scatter[column.rows.clone()].fill(worst);
        }
        let mut marginal =
            reviewed.as_ref().map_err(Obstacle::clone).and_then(|(model, review)| {
                let rows =
                    MarginalRows { model, factor: &review.factor, readings, scatter: &scatter };
                let resolution = source.resolution(task.weighting.epsilon);
                Marginal::new(rows, named, &task, resolution).ok_or(Obstacle::NotFinite)
            });

        if let Some(limits) = &self.task.limits {
            self.report.active_bounds = self.problem.layout.active_bounds(limits, &self.here.point);
        }
        if !self.report.converged() && !self.report.stop.failed() {
            self.report.detail = Some(cause(self.report.stop, config.loss, config.setting_names));
        }
        let point = named.iter().map(|k| self.here.point[*k]).collect();
        let local = LocalFit { point, report: self.report.clone(), model: None };
        let root =
            marginal.as_ref().map(|it| Factor::Dense(it.root.clone())).map_err(Obstacle::clone);
        let factored = root.as_ref().map(|it| (it, source)).map_err(Obstacle::clone);
        let residuals = self.here.weighted_residuals(&self.task)[..readings].to_vec();
        let likelihood = &self.balance.likelihood;
        let mut solved = summarize(config, likelihood, &task, &local, factored, residuals);
        // The likelihood of a network counts no parameters that two fits could be compared by.
        (solved.fit.aic, solved.fit.bic) = (None, None);
        if let Ok(marginal) = &mut marginal {
            add_variance_components(likelihood, &task, marginal, &mut solved)?;
            test_noise(&task.weighting, Dispersion::default(), &mut solved);
        }
        solved
            .warnings
            .retain(|it| !named.is_empty() || *it != Warning::NoErrors(Obstacle::NoReadings));
        if let (Ok((model, _)), Ok(marginal)) = (&reviewed, &marginal) {
            checks::of_parameters(&mut self, named, model, marginal, &mut solved)?;
        }
        checks::of_terms(&self, &terms, &mut solved)?;

        let effective_weights =
            reviewed.as_ref().ok().map(|(_, review)| review.effective_weights());
        solved.fit.network = Some(NetworkSummary {
            weights: self.here.point.len() - named.len(),
            effective_weights,
            weight_std: finite(self.balance.weight_std),
            terms,
        });
        if let (Ok((model, review)), Some(_)) = (reviewed, &solved.fit.covariance_factor) {
            let (jacobian, factor, point) = (model.jacobian, review.factor, self.here.point);
            let inflation = scatter.into_iter().fold(1.0, f64::max);
            let covariance =
                NetworkCovariance { jacobian, factor, point, inflation, bytes: self.problem.bytes };
            solved.fit.network_covariance = Unstored(Some(Arc::new(covariance)));
        }
        Ok(solved.into_fit(config))
    }

    /// The task of the readings and the `named` parameters alone.
    fn named_task(&self, named: &[usize]) -> FitProblem {
        let pick = |all: &[f64]| named.iter().map(|k| all[*k]).collect();
        let place = |prior: &Prior| {
            Some(Prior { parameter: named.iter().position(|k| *k == prior.parameter)?, ..*prior })
        };
        let precisions = self.task.weighting.precisions[..self.problem.measured.len()].to_vec();
        FitProblem {
            names: named.iter().map(|k| self.task.names[*k].clone()).collect(),
            limits: (self.task.limits.as_ref())
                .map(|it| BoxLimits { lower: pick(&it.lower), upper: pick(&it.upper) }),
            weighting: Weighting {
                priors: self.balance.priors.iter().filter_map(place).collect(),
                ..Weighting::squares(precisions, self.task.weighting.epsilon)
            },
            ..self.task.clone()
        }
    }

    fn terms(&self, between: &[Option<Vec<f64>>]) -> Vec<TermSummary> {
        let (weighting, columns) = (&self.task.weighting, &self.problem.columns);
        let summary = |column: &super::problem::TermColumn| {
            let used = column.rows.clone().filter(|row| weighting.is_used(*row));
            let first =
                columns.iter().find(|it| it.term == column.term).map_or(0, |it| it.rows.start);
            let own = |all: &Vec<f64>| {
                let rms = root_mean_square(used.clone().map(|row| all[row - first]));
                if rms.is_nan() { f64::MAX } else { rms.min(f64::MAX) }
            };
            TermSummary {
                name: column.label.clone(),
                is_readings: column.is_readings,
                rows: used.clone().count(),
                rms: root_mean_square(used.clone().map(|row| self.here.residuals[row])),
                rms_between: between[column.term].as_ref().map(own),
                sigma: root_mean_square(used.clone().map(|row| weighting.precisions[row].recip())),
            }
        };
        columns.iter().map(summary).collect()
    }
}
