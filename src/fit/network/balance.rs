//! Chooses what the user did not give: the σ of the readings, the prior on the weights, and the weights of the equations.
//!
//! With `γ` for the number of weights that the rows determine, which is the sum of their leverages, the prior's
//! precision is `γ / ‖w‖²` (MacKay's evidence rule). Each equation's rows of the weighted Jacobian are scaled to one multiple of the
//! readings' norm, so no unit matters. That multiple rises until the equations act as constraints: were they
//! measurements, their noise would give only a small share of any variance.

use std::ops::Range;

use super::dense::panels;
use super::jacobian::Jacobian;
use super::linear_model::Position;
use super::problem::NetworkProblem;
use super::review::Review;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::likelihood::reweighting::root_mean_square;
use crate::fit::likelihood::weighting::{Prior, Weighting};
use crate::solver::vector::dot;

/// The equations' share of a variance. Below about a tenth, more weight hardly lowers it, and only stiffens the network.
const TOLERATED_SHARE: f64 = 0.15;

/// Beyond this the readings would be lost in the rounding of the normal equations.
const LARGEST_MULTIPLE: f64 = 1e8;

/// The standard deviation of the prior is at least this until the network has found the signal, since the evidence would
/// shrink its weights to 0. With named parameters it stays so: the prior that is best for a field biases those.
const WIDE_PRIOR: f64 = 3.0;

/// On pure noise the evidence would shrink the weights, and so the bands, to 0.
const NARROWEST_PRIOR: f64 = 0.1;

/// A network follows the noise if it takes more than this share of the readings' degrees of freedom.
pub(super) const MOST_LEVERAGE: f64 = 0.5;

/// The solutions of an equation may rightly take up to so many. So few readings could not outweigh a narrow prior either.
const MOST_LEVERAGE_BY_EQUATIONS: f64 = 50.0;

/// Without readings an equation's σ is this share of the size of its terms.
const EQUATION_TOLERANCE: f64 = 1e-3;

/// The side from which the evidence for the prior is approached. It can have a maximum at either end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Attempt {
    Wide,
    /// After the wide prior let the hidden layers adapt to the noise, from where σ would only fall to 0.
    Narrow,
    /// After the narrow prior missed the signal.
    WideToTheEnd,
}

pub(super) struct Balance<'a> {
    pub likelihood: Likelihood<'a>,
    pub is_named: Vec<bool>,
    /// The user's, on named parameters.
    pub priors: Vec<Prior>,
    /// The standard deviation of the prior on the weights; infinite for none.
    pub weight_std: f64,
    pub is_prior_given: bool,
    pub has_found_signal: bool,
    pub attempt: Attempt,
    /// The squared norm of an equation's rows over that of the readings'.
    pub multiple: f64,
}

/// Under the narrowest prior a constant, which meets many an equation, would fit best.
fn narrow_prior(problem: &NetworkProblem<'_>) -> f64 {
    const WITH_EQUATIONS: f64 = 1.0;
    if problem.equations().next().is_some() { WITH_EQUATIONS } else { NARROWEST_PRIOR }
}

/// Of the weighted residuals.
pub(super) fn weighted_rms(weighting: &Weighting, residuals: &[f64], rows: &Range<usize>) -> f64 {
    root_mean_square(rows.clone().map(|row| weighting.standardized(row, residuals[row])))
}

impl Balance<'_> {
    /// The weights that follow from a `review` of the `old` ones, or without one from the residuals alone. The equations
    /// keep theirs if there is no `jacobian`.
    pub fn reweighted(
        &mut self,
        problem: &NetworkProblem<'_>,
        old: &Weighting,
        here: &Position,
        jacobian: Option<&Jacobian>,
        review: Option<&Review>,
    ) -> Weighting {
        if let Some(review) = review {
            self.learn(problem, here, review);
        }
        let named = self.is_named.iter().filter(|it| **it).count() as f64;
        let mut new = self.likelihood.reweighted(old, &here.residuals, None, named);
        if let Some(jacobian) = jacobian.filter(|_| problem.equations().any(|it| it.is_free)) {
            self.weigh_equations(problem, here, jacobian, &mut new);
        }
        new.priors.clone_from(&self.priors);
        if self.weight_std.is_finite() {
            let prior =
                |parameter| Prior { parameter, mean: 0.0, precision: self.weight_std.recip() };
            new.priors.extend((0..self.is_named.len()).filter(|k| !self.is_named[*k]).map(prior));
        }
        new
    }

    /// Whether the network follows the noise in its first attempt.
    pub fn is_too_wide(&self, problem: &NetworkProblem<'_>, review: &Review) -> bool {
        let leverage: f64 = review.leverages[..problem.readings().count()].iter().sum();
        let readings =
            self.likelihood.unscaled[..problem.measured.len()].iter().filter(|it| **it > 0.0);
        self.attempt == Attempt::Wide
            && !self.is_prior_given
            && leverage > MOST_LEVERAGE * readings.count() as f64
            && (leverage > MOST_LEVERAGE_BY_EQUATIONS || problem.equations().next().is_none())
    }

    /// Begins again at the `start`.
    pub fn restart(&mut self, problem: &NetworkProblem<'_>, attempt: Attempt, start: &[f64]) {
        self.weight_std = match attempt {
            Attempt::Narrow => root_mean_square(self.weights(start)).max(narrow_prior(problem)),
            _ => f64::INFINITY,
        };
        (self.attempt, self.has_found_signal, self.multiple) = (attempt, false, 1.0);
        self.likelihood.nuisance.clear();
    }

    fn weights<'p>(&'p self, point: &'p [f64]) -> impl Iterator<Item = f64> + Clone + 'p {
        point.iter().zip(&self.is_named).filter(|it| !it.1).map(|it| *it.0)
    }

    fn learn(&mut self, problem: &NetworkProblem<'_>, here: &Position, review: &Review) {
        self.likelihood.nuisance = review.leverages[..problem.readings().count()].to_vec();
        if !self.is_prior_given {
            let squares: f64 = self.weights(&here.point).map(|it| it * it).sum();
            let least = match self.attempt {
                Attempt::Narrow => narrow_prior(problem),
                _ if self.has_found_signal && !self.is_named.contains(&true) => NARROWEST_PRIOR,
                _ => WIDE_PRIOR,
            };
            self.weight_std = (squares / review.effective_weights().max(1.0)).sqrt().max(least);
        }
        // More weight on an equation than the network can meet would only add to the bias.
        if review.share > TOLERATED_SHARE && review.bias < 1.0 {
            let growth = 2.0 * review.share / TOLERATED_SHARE;
            self.multiple = (self.multiple * growth).min(LARGEST_MULTIPLE);
        }
    }

    fn weigh_equations(
        &self,
        problem: &NetworkProblem<'_>,
        here: &Position,
        jacobian: &Jacobian,
        weighting: &mut Weighting,
    ) {
        let is_weight: Vec<f64> = self.is_named.iter().map(|it| f64::from(!it)).collect();
        let ones = vec![1.0; jacobian.variables];
        // Before the factor that is being chosen.
        let factors: Vec<f64> = (0..jacobian.rows())
            .map(|row| match row < problem.measured.len() {
                true => weighting.precisions[row],
                false => self.likelihood.unscaled[row],
            })
            .collect();
        let squares = |rows: &Range<usize>, mask: &[f64]| {
            let of_panel = |panel: Range<usize>| {
                let panel = rows.start + panel.start..rows.start + panel.end;
                let tile = jacobian.tile((panel, &factors), (0..mask.len(), mask));
                dot(&tile, &tile)
            };
            panels(rows.len()).map(of_panel).sum::<f64>()
        };
        let squares = |rows: &Range<usize>| match squares(rows, &is_weight) {
            0.0 => squares(rows, &ones),
            sum => sum,
        };
        let wanted = if problem.has_readings() {
            self.multiple * squares(&(0..problem.measured.len()))
        } else {
            // The norm of a row times the size of a weight stands for the size of the terms in it.
            let rows = problem.rows() as f64 / problem.columns.len() as f64;
            rows / (EQUATION_TOLERANCE * root_mean_square(self.weights(&here.point))).powi(2)
        };
        for column in problem.equations().filter(|it| it.is_free) {
            let factor = Some((wanted / squares(&column.rows)).sqrt()).filter(|it| it.is_normal());
            for row in column.rows.clone() {
                weighting.precisions[row] = factors[row] * factor.unwrap_or(1.0);
            }
        }
    }
}
