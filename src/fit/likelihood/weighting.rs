//! The loss `Σ ρ(rᵢ / σᵢ)` with its priors, and its linearization by iteratively reweighted least squares,
//! in which row `i` has the weight `ρ′(z) / 2z` at `z = rᵢ / σᵢ`. For counts the loss is the deviance, and the
//! weights are those of Fisher's scoring (McCullagh and Nelder 1989).

use serde::{Deserialize, Serialize};

use super::loss::Loss;

/// An empty bin's variance is at least this, lest a mean of 0 give it an infinite weight.
const LEAST_VARIANCE: f64 = 1e-10;

/// Rounding may put the expected successes this share above the trials.
const ROUNDING: f64 = 1e-14;

#[derive(Clone)]
pub(crate) struct Weighting {
    /// `1 / σ` for each row, and 0 for one that is skipped.
    pub precisions: Vec<f64>,
    /// The observations, if they are counts; and the trials, if they are successes.
    pub counts: Vec<f64>,
    pub trials: Vec<f64>,
    pub loss: Loss,
    pub priors: Vec<Prior>,
    /// The relative error of the residuals' terms.
    pub epsilon: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Prior {
    pub parameter: usize,
    pub mean: f64,
    pub precision: f64,
}

impl Prior {
    pub fn residual(&self, point: &[f64]) -> f64 {
        (point[self.parameter] - self.mean) * self.precision
    }
}

/// One row in reweighted least squares.
#[derive(Default)]
pub(crate) struct Term {
    pub cost: f64,
    /// The factor on its derivatives.
    pub weight: f64,
    /// Its weighted residual: the cost has the derivative `2 · weighted_residual · weight`.
    pub weighted_residual: f64,
}

impl Weighting {
    /// Plain squares, with no priors.
    pub fn squares(precisions: Vec<f64>, epsilon: f64) -> Self {
        let (counts, trials, priors) = Default::default();
        Self { precisions, counts, trials, loss: Loss::Squares, priors, epsilon }
    }

    /// Of these `rows` alone, with these `priors`.
    pub fn of_rows(&self, rows: &[usize], priors: Vec<Prior>) -> Self {
        let [precisions, counts, trials] = [&self.precisions, &self.counts, &self.trials]
            .map(|all| rows.iter().filter_map(|row| all.get(*row).copied()).collect());
        Self { precisions, counts, trials, priors, ..*self }
    }

    pub fn is_used(&self, row: usize) -> bool {
        self.precisions[row] > 0.0
    }

    pub fn rows_used(&self) -> usize {
        self.precisions.iter().filter(|precision| **precision > 0.0).count()
    }

    /// Those of the `values` whose rows are in use.
    pub fn used<'a>(&'a self, values: &'a [f64]) -> impl Iterator<Item = f64> + Clone + 'a {
        values.iter().zip(&self.precisions).filter(|it| *it.1 > 0.0).map(|it| *it.0)
    }

    #[inline]
    pub fn term(&self, row: usize, residual: f64) -> Term {
        let precision = self.precisions[row];
        let scaled = residual * precision;
        match self.loss {
            _ if precision == 0.0 => Term::default(),
            Loss::Squares => {
                Term { cost: scaled * scaled, weight: precision, weighted_residual: scaled }
            }
            Loss::Poisson => count_term(self.counts[row], residual),
            Loss::Binomial => binomial_term(self.counts[row], self.trials[row], residual),
            robust => {
                let root = robust.weight(scaled).sqrt();
                Term {
                    cost: robust.value(scaled),
                    weight: precision * root,
                    weighted_residual: scaled * root,
                }
            }
        }
    }

    /// The [terms](Self::term) of the rows from `first` on, and the sum of their costs. The `residuals` become
    /// the weighted ones, unless their cost is not finite.
    #[inline(always)]
    pub fn terms(
        &self,
        first: usize,
        residuals: &mut [f64],
        weights: &mut [f64],
        costs: &mut [f64],
    ) -> f64 {
        let each = residuals.iter_mut().zip(weights).zip(&mut *costs);
        if self.loss == Loss::Squares {
            // Without branches, so that it vectorizes.
            for (((residual, weight), cost), &precision) in each.zip(&self.precisions[first..]) {
                let scaled = if precision == 0.0 { 0.0 } else { *residual * precision };
                (*weight, *cost) = (precision, scaled * scaled);
                *residual = if *cost < f64::INFINITY { scaled } else { *residual };
            }
        } else {
            for (row, ((residual, weight), cost)) in (first..).zip(each) {
                let term = self.term(row, *residual);
                (*weight, *cost) = (term.weight, term.cost);
                *residual = if cost.is_finite() { term.weighted_residual } else { *residual };
            }
        }
        let (chunks, rest) = costs.as_chunks::<4>();
        let lanes =
            chunks.iter().fold([0.0; 4], |sums, it| std::array::from_fn(|k| sums[k] + it[k]));
        lanes.iter().chain(rest).sum()
    }

    /// The loss without the priors.
    pub fn total(&self, residuals: &[f64]) -> f64 {
        residuals.iter().enumerate().map(|(row, residual)| self.term(row, *residual).cost).sum()
    }

    /// The loss of the priors. Their part of its gradient is added to `gradient`, unless that is empty.
    pub fn prior_loss(&self, point: &[f64], gradient: &mut [f64]) -> f64 {
        let mut loss = 0.0;
        for prior in &self.priors {
            loss += prior.residual(point).powi(2);
            if let Some(entry) = gradient.get_mut(prior.parameter) {
                *entry += 2.0 * prior.residual(point) * prior.precision;
            }
        }
        loss
    }

    /// Each residual over its σ, or for counts the signed root of its deviance; 0 for a skipped row.
    pub fn standardized(&self, row: usize, residual: f64) -> f64 {
        match self.loss {
            _ if self.precisions[row] == 0.0 => 0.0,
            loss if loss.is_for_counts() => self.term(row, residual).cost.sqrt().copysign(residual),
            _ => residual * self.precisions[row],
        }
    }

    /// The standard deviation of a value with this `mean`, up to any factor that all share.
    pub fn sigma(&self, row: usize, mean: f64) -> f64 {
        match self.loss {
            Loss::Poisson => mean.sqrt(),
            Loss::Binomial => (mean * (1.0 - mean / self.trials[row])).sqrt(),
            _ => self.precisions[row].recip(),
        }
    }
}

/// The mean is `count + residual`.
fn count_term(count: f64, residual: f64) -> Term {
    let mean = count + residual;
    if count == 0.0 && mean >= 0.0 {
        let deviation = mean.max(LEAST_VARIANCE).sqrt();
        return Term { cost: 2.0 * mean, weight: deviation.recip(), weighted_residual: deviation };
    }
    let cost = 2.0 * (residual - count * (residual / count).ln_1p());
    let weight = mean.sqrt().recip();
    Term { cost: if cost < 0.0 { 0.0 } else { cost }, weight, weighted_residual: residual * weight }
}

/// The sum of Poisson's terms for the successes and for the failures.
fn binomial_term(count: f64, trials: f64, residual: f64) -> Term {
    let is_rounding = count == trials && (0.0..ROUNDING * trials).contains(&residual);
    let residual = if is_rounding { 0.0 } else { residual };
    let [up, down] = [count_term(count, residual), count_term(trials - count, -residual)];
    let weight = up.weight.hypot(down.weight);
    let slope = up.weighted_residual * up.weight - down.weighted_residual * down.weight;
    Term { cost: up.cost + down.cost, weight, weighted_residual: slope / weight }
}

/// Two losses whose terms have the relative error `epsilon` are the same if they differ by less than this share.
pub(crate) fn loss_tolerance(epsilon: f64) -> f64 {
    (1e3 * epsilon).max(1e-7)
}
