//! The search for starting values. `docs/fitting.md` describes it.
//!
//! Parameters in which the model is linear are solved for at every candidate. The others are drawn
//! on the scales that the formula and the data give them. The best candidates get a short fit, and
//! then terms of the best fit are drawn anew, one or two at a time, where it misses the data most.

pub(crate) mod background;
mod canonical;
mod draw;
mod groups;
mod hints;
mod periodogram;
pub(crate) mod projection;
mod scale_path;
mod structure;
#[cfg(test)]
mod tests;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;

use super::likelihood::loss::Loss;
use super::likelihood::noise::Likelihood;
use super::likelihood::weighting::{Weighting, loss_tolerance};
use super::solve::problem::FitProblem;
use crate::model::BoundModel;
use crate::model::dynamics::COARSE;
use crate::solver::active_set::BoxLimits;
use hints::Hints;
use projection::{Candidate, Projection};
use structure::Structure;

/// A longer table is thinned to this many values, or to ten times as many in a thorough search.
const MOST_VALUES: usize = 1000;
const VALUES_PER_PARAMETER: usize = 30;

/// Candidates for each parameter that is drawn, and in all; then those of a later round.
const DRAWS_PER_PARAMETER: usize = 250;
const MOST_DRAWS: usize = 1500;
const REDRAWS: usize = 240;

/// Candidates that get a short fit, at first and in a later round. A third are picked at random, since
/// the best before a fit are often all in one basin.
const FIRST_FITS: usize = 30;
const LATER_FITS: usize = 15;

/// A quick search draws this many candidates for each parameter, and gives at most so many a short fit.
/// It ends as soon as two of those reach the lowest minimum.
const QUICK_DRAWS_PER_PARAMETER: usize = 20;
const QUICK_FITS: usize = 6;

/// Losses within this share of the noise's variance are the same for any purpose of statistics.
pub(super) const INDISTINGUISHABLE: f64 = 0.05;
/// A nearly even grid has hundreds of far aliases, and the luckiest gains several variances by chance. So one
/// has to gain this many.
const FAR_ALIAS: f64 = 16.0;

/// Evaluations. Under a budget that does not allow a short fit, candidates are only compared.
pub(super) const SHORT_FIT: usize = 25;
const LONG_FIT: usize = 300;

/// Evaluations of a coarse fit from given starts. What it leaves is done by dearer solves, and without logarithms.
const APPROACH: usize = 1500;

/// It ends after this many rounds in a row without a gain, or this many in all.
const IDLE_ROUNDS: usize = 3;
const MOST_ROUNDS: usize = 30;

/// A round gains if it lowers the loss by this share.
const LEAST_GAIN: f64 = 1e-4;

/// Short fits find a value to about this share.
const SAME_VALUE: f64 = 1e-3;

/// Above this many operations in one evaluation, there are fewer of everything.
const AFFORDABLE_WORK: f64 = 400_000.0;

/// Minima that are fitted on all the data.
pub(crate) const FINALISTS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Only the first few candidates.
    Brief,
    /// As the usual one, unless two of the first few candidates agree.
    Quick,
    Usual,
    Thorough,
}

pub(super) struct Searcher<'a> {
    pub model: &'a BoundModel,
    noise: &'a Likelihood<'a>,
    pub task: &'a FitProblem,
    pub observed: &'a [f64],
    pub structure: Structure<'a>,
    /// The parameters that are drawn.
    pub drawn: Vec<usize>,
    /// The values that the search looks at.
    pub sample: Vec<usize>,
    /// The share of the time of differential equations that those reach.
    pub horizon: f64,
    pub most_values: usize,
    budget: usize,
    effort: Effort,
}

impl<'a> Searcher<'a> {
    /// Parameters that are `held` begin each candidate's fit at their given values. No fit takes more
    /// evaluations than `budget`.
    pub fn new(
        model: &'a BoundModel,
        noise: &'a Likelihood<'a>,
        task: &'a FitProblem,
        held: &[bool],
        budget: usize,
        effort: Effort,
    ) -> Self {
        let is_thorough = effort == Effort::Thorough;
        let structure = Structure::new(model, task);
        let drawn = structure.nonlinear.iter().copied().filter(|k| !held[*k]).collect();
        let most =
            MOST_VALUES.max(VALUES_PER_PARAMETER * held.len()) * if is_thorough { 10 } else { 1 };
        Self {
            model,
            noise,
            task,
            observed: noise.observed.unwrap_or_default(),
            effort,
            structure,
            drawn,
            sample: thin(model, task, most),
            horizon: 1.0,
            most_values: most,
            budget,
        }
    }

    fn is_thorough(&self) -> bool {
        self.effort == Effort::Thorough
    }

    /// Starts for the full fit, the most promising first. `known` is the best fit so far.
    pub fn run(&self, given: &[f64], known: Option<&[f64]>) -> Vec<Vec<f64>> {
        match self.model.block_labels().is_empty() || self.model.experiment().is_some() {
            true => self.run_whole(given, known),
            false => self.run_by_groups(given, known),
        }
    }

    fn run_whole(&self, given: &[f64], known: Option<&[f64]>) -> Vec<Vec<f64>> {
        let thinned = self.model.subset(&self.sample);
        let project = |weighting| Projection::new(&thinned, &self.structure, self.task, weighting);
        let mut projection = project(self.on_sample(&self.task.weighting, Loss::Squares));
        let seeds: Vec<Vec<f64>> = known.into_iter().chain([given]).map(<[f64]>::to_vec).collect();
        let mut pool = self.explore(&projection, given, seeds);
        if let Some(task) = pool.first().and_then(|best| self.with_like_signs(&best.point)) {
            let weighting = self.on_sample(&self.task.weighting, Loss::Squares);
            let confined = self.explore(
                &Projection::new(&thinned, &self.structure, &task, weighting),
                given,
                Vec::new(),
            );
            let released = confined
                .par_iter()
                .take(FINALISTS)
                .filter_map(|it| projection.fit(&it.point, LONG_FIT.min(self.budget)));
            pool.par_extend(released);
            self.rank(&projection, &mut pool);
        }
        let mut weighting = None;
        // Again, with the weights that this fit gives, and with a robust loss itself.
        if let Some(best) = pool.first()
            && (self.noise.is_reweighted() || self.task.weighting.loss.is_robust())
            && let Ok(fitted) = self.model.predict(&best.point)
        {
            let residuals: Vec<f64> =
                fitted.iter().zip(self.observed).map(|(a, b)| a - b).collect();
            let reweighted = self.noise.reweighted(
                &self.task.weighting,
                &residuals,
                Some(&fitted),
                given.len() as f64,
            );
            projection = project(self.on_sample(&reweighted, reweighted.loss));
            let seeds = pool.iter().take(FINALISTS).map(|it| it.point.clone()).collect();
            let again = self.explore(&projection, given, seeds);
            (pool, weighting) = (again, Some(reweighted).filter(|it| it.loss.is_robust()));
        }
        let finish = |candidate: &Candidate| match &weighting {
            // Only squares are solved exactly enough to tell that a curve has stayed the same.
            Some(robust) => {
                let squares = project(
                    self.on_sample(&self.reweighted(robust, &candidate.point), Loss::Squares),
                );
                let own = squares.score(&candidate.point);
                own.map_or_else(|| candidate.point.clone(), |it| self.canonical(&squares, &it))
            }
            None => self.make_feasible(self.canonical(&projection, candidate)),
        };
        let mut starts: Vec<_> = self.finalists(&projection, pool).iter().map(finish).collect();
        // Squares do not mind a chance of exactly 1 beside a failure, at which the deviance has no value.
        let (weighting, loss) = (&self.task.weighting, self.task.weighting.loss);
        if loss.is_for_counts() {
            let exact = project(self.on_sample(weighting, loss));
            if starts.first().is_none_or(|start| exact.fit(start, 1).is_none()) {
                let pool = self.explore(&exact, given, vec![given.to_vec()]);
                starts.splice(..0, self.finalists(&exact, pool).into_iter().map(|it| it.point));
            }
        }
        if starts.is_empty() { vec![given.to_vec()] } else { starts }
    }

    /// Peaks that overlap have wide, false minima at which one is taken from another. If the amplitudes
    /// at `point` differ in sign, this is the task with all held to the sign of most.
    fn with_like_signs(&self, point: &[f64]) -> Option<FitProblem> {
        let amplitudes = self.structure.amplitudes();
        let below = amplitudes.iter().filter(|k| point[**k] < 0.0).count();
        if below == 0
            || below == amplitudes.len()
            || self.structure.has_waves()
            || self.drawn.is_empty()
        {
            return None;
        }
        let mut task = self.task.clone();
        let limits = task.limits.get_or_insert_with(|| BoxLimits::open(point.len()));
        let ends = if 2 * below > amplitudes.len() { &mut limits.upper } else { &mut limits.lower };
        amplitudes.into_iter().for_each(|k| ends[k] = self.task.clamp(k, 0.0));
        Some(task)
    }

    /// Where a coarse fit from `start` ends.
    pub fn approach(&self, start: &[f64]) -> Option<Vec<f64>> {
        let thinned = self.model.subset(&self.sample);
        let weighting = self.on_sample(&self.task.weighting, Loss::Squares);
        let projection = Projection::new(&thinned, &self.structure, self.task, weighting);
        projection
            .fit(start, APPROACH.min(self.budget))
            .map(|found| self.make_feasible(found.point))
    }

    /// The weights of the sample under this `loss`. Squares for counts resemble their deviance.
    pub(crate) fn on_sample(&self, all: &Weighting, loss: Loss) -> Weighting {
        let precision = |&index: &usize| match all.loss {
            _ if loss.is_for_counts() => 1.0,
            Loss::Poisson => all.sigma(index, all.counts[index].max(1.0)).recip(),
            Loss::Binomial => {
                let (count, trials) = (all.counts[index], all.trials[index]);
                all.sigma(index, trials * (count + 1.0) / (trials + 2.0)).recip()
            }
            _ => all.precisions[index],
        };
        Weighting {
            precisions: self.sample.iter().map(precision).collect(),
            loss,
            epsilon: self.model.epsilon(COARSE).max(all.epsilon),
            ..all.of_rows(&self.sample, all.priors.clone())
        }
    }

    /// With the weights that a `robust` loss gives the rows at `point`.
    fn reweighted(&self, robust: &Weighting, point: &[f64]) -> Weighting {
        let fitted = self.model.predict(point).unwrap_or_default();
        let weight = |(index, fitted): (usize, f64)| {
            robust.term(index, fitted - self.observed[index]).weight
        };
        Weighting {
            precisions: fitted.into_iter().enumerate().map(weight).collect(),
            ..robust.clone()
        }
    }

    /// The minima of a few candidates, if two of them agree on the lowest or the search is brief.
    fn agreed(&self, projection: &Projection<'_>, given: &[f64]) -> Option<Vec<Candidate>> {
        let hints = Hints::new(&self.structure, self.task, self.observed, None, self.horizon);
        let mut rng = self.generator(MOST_ROUNDS, 0);
        let draws = (0..QUICK_DRAWS_PER_PARAMETER * self.drawn.len())
            .filter_map(|_| projection.score(&hints.draw(given, &self.drawn, &mut rng)));
        let chosen = self.choose(draws.collect(), QUICK_FITS, 0);
        let mut pool: Vec<Candidate> = Vec::new();
        for candidate in chosen.iter().filter_map(|it| projection.fit(&it.point, SHORT_FIT)) {
            let least = pool.iter().map(|it| it.loss).reduce(f64::min);
            let agrees = least.is_some_and(|least| projection.ties(least, candidate.loss));
            pool.push(candidate);
            if agrees {
                self.rank(projection, &mut pool);
                return Some(pool);
            }
        }
        self.rank(projection, &mut pool);
        pool.truncate(1);
        Some(pool).filter(|pool| self.effort == Effort::Brief && !pool.is_empty())
    }

    /// The distinct minima that were met, the lowest first.
    fn explore(
        &self,
        projection: &Projection<'_>,
        given: &[f64],
        seeds: Vec<Vec<f64>>,
    ) -> Vec<Candidate> {
        if matches!(self.effort, Effort::Brief | Effort::Quick)
            && let Some(pool) = self.agreed(projection, given)
        {
            return pool;
        }
        let short = if self.budget < SHORT_FIT { 1 } else { SHORT_FIT };
        let mut pool: Vec<Candidate> =
            seeds.iter().filter_map(|seed| projection.fit(seed, short)).collect();
        let effort = (AFFORDABLE_WORK * if self.is_thorough() { 3.0 } else { 1.0 }
            / projection.work())
        .clamp(0.05, 1.0);
        let afford = |count: usize| (count as f64 * effort).ceil() as usize;
        let (mut idle, patience) = (0, IDLE_ROUNDS * if self.is_thorough() { 2 } else { 1 });
        for round in 0..if self.budget < SHORT_FIT { 1 } else { MOST_ROUNDS } {
            let best = pool.first().filter(|_| round > 0).cloned();
            let before = best.as_ref().map_or(f64::INFINITY, |best| best.loss);
            if !self.drawn.is_empty() && !self.task.is_overdue() {
                let hints = Hints::new(
                    &self.structure,
                    self.task,
                    self.observed,
                    best.as_ref().map(|it| &it.point[..]),
                    self.horizon,
                );
                let (draws, fits) = match best {
                    None => (MOST_DRAWS.min(DRAWS_PER_PARAMETER * self.drawn.len()), FIRST_FITS),
                    Some(_) => (REDRAWS, LATER_FITS),
                };
                let draw = |index: usize| {
                    let mut rng = self.generator(round, index);
                    let (base, subset) = match &best {
                        Some(best) if rng.random_bool(0.8) => {
                            (&best.point[..], self.structure.some_terms(&self.drawn, &mut rng))
                        }
                        _ => (given, self.drawn.clone()),
                    };
                    projection.score(&hints.draw(base, &subset, &mut rng))
                };
                let candidates = (0..afford(draws))
                    .into_par_iter()
                    .filter(|_| !self.task.is_overdue())
                    .filter_map(draw)
                    .collect();
                let chosen = self.choose(candidates, afford(fits).max(3), round);
                pool.par_extend(
                    chosen.par_iter().filter_map(|it| projection.fit(&it.point, short)),
                );
            }
            self.rank(projection, &mut pool);
            if self.budget >= SHORT_FIT {
                pool.par_iter_mut().take(3).filter(|it| !it.has_converged).for_each(|it| {
                    let further = projection.fit(&it.point, LONG_FIT.min(self.budget));
                    *it =
                        Candidate { has_converged: true, ..further.unwrap_or_else(|| it.clone()) };
                });
                self.rank(projection, &mut pool);
            }
            let after = pool.first().map_or(f64::INFINITY, |best| best.loss);
            idle = if after < before * (1.0 - LEAST_GAIN) && !projection.ties(after, before) {
                0
            } else {
                idle + 1
            };
            if idle >= patience || self.drawn.is_empty() || self.task.is_overdue() {
                break;
            }
        }
        pool
    }

    fn generator(&self, round: usize, index: usize) -> StdRng {
        StdRng::seed_from_u64(
            u64::from(self.is_thorough()) << 48 | (round as u64) << 32 | index as u64,
        )
    }

    fn choose(&self, mut candidates: Vec<Candidate>, count: usize, round: usize) -> Vec<Candidate> {
        candidates.sort_by(|a, b| a.loss.total_cmp(&b.loss));
        candidates.dedup_by(|a, b| (a.loss - b.loss).abs() <= loss_tolerance(0.0) * b.loss);
        let rest = candidates.split_off(candidates.len().min(count - count / 3));
        let mut rng = self.generator(round, u32::MAX as usize);
        candidates.extend(rest[..rest.len().div_ceil(2)].sample(&mut rng, count / 3).cloned());
        candidates
    }

    /// Sorts by loss, and drops repeats. Of equal losses the earlier stays ahead, unless its frequencies are higher:
    /// evenly spaced data fit many frequencies alike.
    fn rank(&self, projection: &Projection<'_>, pool: &mut Vec<Candidate>) {
        let mut ranked: Vec<Candidate> = Vec::new();
        for candidate in pool.drain(..) {
            // Positions are rounded in a file, so an alias does not fit exactly alike.
            let turns = |it: &Candidate| self.structure.turns(&it.point);
            let is_alias = |known: &Candidate| {
                let (variance, ratio) =
                    (self.variance(known.loss), turns(known) / turns(&candidate));
                let [loss, distance] = match ratio.max(ratio.recip()) {
                    ratio if ratio > 2.0 => [FAR_ALIAS; 2],
                    ratio if ratio > 1.01 => [1.0, INDISTINGUISHABLE],
                    _ => return false,
                };
                (known.loss - candidate.loss).abs() <= loss * variance
                    && projection.distance(&known.point, &candidate.point) <= distance * variance
            };
            if self.structure.has_waves()
                && let Some(place) = ranked.iter().position(is_alias)
            {
                if turns(&candidate) < turns(&ranked[place]) {
                    ranked[place] = candidate;
                    ranked.sort_by(|a, b| a.loss.total_cmp(&b.loss));
                }
                continue;
            }
            let equal =
                ranked.iter().rposition(|known| projection.ties(known.loss, candidate.loss));
            match equal {
                Some(place) if self.structure.has_waves() => {
                    if turns(&candidate) < 0.99 * turns(&ranked[place]) {
                        ranked[place] = candidate;
                    }
                }
                Some(_)
                    if ranked.iter().any(|known| is_rearranged(&known.point, &candidate.point)) => {
                }
                Some(place) => ranked.insert(place + 1, candidate),
                None => ranked
                    .insert(ranked.partition_point(|known| known.loss < candidate.loss), candidate),
            }
        }
        ranked.truncate(4 * FINALISTS);
        *pool = ranked;
    }

    /// Of the noise, were this the least loss.
    fn variance(&self, loss: f64) -> f64 {
        loss / self.sample.len().saturating_sub(self.task.names.len()).max(1) as f64
    }

    /// The best, and those that all the data or the real loss may yet put ahead of it, or near.
    fn finalists(&self, projection: &Projection<'_>, mut pool: Vec<Candidate>) -> Vec<Candidate> {
        let least = pool.first().map_or(0.0, |best| best.loss) + projection.floor;
        let variance = self.variance(least);
        let equals = pool.iter().take_while(|it| projection.ties(it.loss, pool[0].loss)).count();
        pool[..equals].sort_by_key(|it| negatives(&it.point));
        let is_other_loss = self.task.weighting.loss != Loss::Squares;
        pool.retain(|it| {
            it.loss <= least + 10.0 * variance || (is_other_loss && it.loss <= 2.0 * least)
        });
        pool.truncate(if self.observed.len() > 100 * MOST_VALUES { 2 } else { FINALISTS });
        pool
    }

    /// Least squares may predict a negative count, or more successes than trials, at which the deviance has no value.
    fn make_feasible(&self, mut point: Vec<f64>) -> Vec<f64> {
        let is_feasible = |point: &[f64]| {
            let means = self.model.predict(point).unwrap_or_default();
            means
                .iter()
                .zip(self.observed)
                .all(|(mean, count)| *mean > 0.0 || (*mean == 0.0 && *count == 0.0))
        };
        let Weighting { loss, trials, .. } = &self.task.weighting;
        for &k in self.structure.linear.iter().filter(|_| loss.is_for_counts()) {
            if point[k] < 0.0 && !is_feasible(&point) {
                point[k] = self.task.clamp(k, -0.5 * point[k]);
            }
        }
        if !trials.is_empty()
            && let Ok(means) = self.model.predict(&point)
        {
            let highest =
                means.iter().zip(trials).fold(0.0, |most: f64, (mean, all)| most.max(mean / all));
            for &k in self.structure.linear.iter().filter(|_| highest > 1.0) {
                point[k] = self.task.clamp(k, 0.99 * point[k] / highest);
            }
        }
        point
    }
}

pub(super) fn negatives(point: &[f64]) -> usize {
    point.iter().filter(|value| **value < 0.0).count()
}

/// Whether two points differ only in the order and the signs of their values.
pub(super) fn is_rearranged(a: &[f64], b: &[f64]) -> bool {
    let [a, b] = [a, b].map(|point| {
        let mut sizes: Vec<f64> = point.iter().map(|value| value.abs()).collect();
        sizes.sort_by(f64::total_cmp);
        sizes
    });
    a.iter().zip(b).all(|(a, b)| (a - b).abs() <= SAME_VALUE * a.max(b))
}

/// About `most` of the values in use, shared among the observations and their groups. Each is picked
/// at random from its own interval, since an even stride would alias a wave.
pub(crate) fn thin(model: &BoundModel, task: &FitProblem, most: usize) -> Vec<usize> {
    let mut strata = model.all_strata();
    strata.iter_mut().for_each(|it| it.retain(|index| task.weighting.is_used(*index)));
    let (total, mut rng) = (strata.iter().map(Vec::len).sum::<usize>(), StdRng::seed_from_u64(0));
    let mut sample = Vec::new();
    for stratum in strata {
        let len = stratum.len();
        let count = (len * most / total).max(VALUES_PER_PARAMETER).min(len);
        sample.extend(
            (0..count).map(|k| stratum[rng.random_range(k * len / count..(k + 1) * len / count)]),
        );
    }
    sample.sort_unstable();
    sample
}
