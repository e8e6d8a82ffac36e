//! A fit, with all that is known of it besides its public fields.

use std::borrow::Cow;

use crate::fit::config::FitConfig;
use crate::fit::likelihood::scale::Scale;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::output::warning::Warning;
use crate::fit::result::Fit;
use crate::fit::solve::problem::FitProblem;

pub(crate) struct Solved {
    pub fit: Fit,
    pub warnings: Vec<Warning>,
    /// Standardized, and 0 in skipped rows.
    pub residuals: Vec<f64>,
    /// None if the residuals cannot give one.
    pub scale: Option<Scale>,
    /// The rounding error of the loss.
    pub rounding: f64,
    /// If the weights depend on the fit: those that it ended with, and `−2 ln L`, by which such fits compare.
    pub reweighted: Option<(Weighting, f64)>,
}

impl Solved {
    pub fn weighting<'a>(&'a self, task: &'a FitProblem) -> &'a Weighting {
        self.reweighted.as_ref().map_or(&task.weighting, |(weighting, _)| weighting)
    }

    /// With the weights that it ended with.
    pub fn task<'a>(&self, task: &'a FitProblem) -> Cow<'a, FitProblem> {
        match &self.reweighted {
            Some((weighting, _)) => {
                Cow::Owned(FitProblem { weighting: weighting.clone(), ..task.clone() })
            }
            None => Cow::Borrowed(task),
        }
    }

    /// The standardized residual, as far as the loss lets it count.
    pub fn influence(&self, index: usize) -> f64 {
        self.fit.loss.weight(self.residuals[index]) * self.residuals[index]
    }

    /// What fits are compared by, and by how much that rises one standard error away.
    pub fn score(&self) -> (f64, Option<f64>) {
        match self.reweighted {
            Some((_, deviance)) => (deviance, Some(1.0)),
            None => (self.fit.report.loss, self.scale.map(|it| it.rise)),
        }
    }

    /// Adds a warning that makes the fit count as not converged.
    pub fn fail(&mut self, warning: Warning) {
        self.fit.converged = false;
        self.warnings.push(warning);
    }

    pub fn into_fit(mut self, config: &FitConfig) -> Fit {
        let words: Vec<String> =
            self.warnings.iter().map(|it| it.text(&self.fit, config)).collect();
        self.fit.warnings.splice(..0, words);
        self.fit
    }
}
