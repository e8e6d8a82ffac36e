//! The search among many groups, in a time that is linear in them. A few groups give the shared parameters.
//! With those held, every group is a problem of its own.

use std::cmp::Reverse;

use rayon::prelude::*;

use super::background::looks_like_noise;
use super::{Effort, Searcher, is_rearranged};
use crate::fit::inference::misfits::misfits;
use crate::fit::likelihood::noise::Likelihood;
use crate::fit::likelihood::weighting::Prior;
use crate::fit::solve::factor::SparseRow;
use crate::fit::solve::problem::FitProblem;
use crate::model::part::Part;
use crate::solver::active_set::BoxLimits;

/// The shared parameters are searched for on so many groups: at least the first number, and up to the
/// second while those have fewer than `SPARE_VALUES` beyond what their own parameters take.
const PILOTS: [usize; 2] = [6, 64];
const SPARE_VALUES: usize = 60;

impl Searcher<'_> {
    pub fn draws_in_blocks(&self) -> bool {
        self.drawn.iter().any(|k| self.model.formula().block_of_parameter(*k).is_some())
    }

    pub(super) fn run_by_groups(&self, given: &[f64], known: Option<&[f64]>) -> Vec<Vec<f64>> {
        let core = self.model.formula();
        let (mut groups, mut ungrouped) =
            (vec![Vec::new(); self.model.block_labels().len()], Vec::new());
        for (index, block) in self.model.blocks_of_values().enumerate() {
            if self.task.weighting.is_used(index) {
                block.map_or(&mut ungrouped, |block| &mut groups[block]).push(index);
            }
        }
        let shared: Vec<usize> = (0..given.len())
            .filter(|k| core.block_of_parameter(*k).is_none() && !self.task.is_fixed(*k))
            .collect();
        let mut starts: Vec<Vec<f64>> = Vec::new();
        if !shared.is_empty() {
            let effort = if self.is_thorough() { Effort::Thorough } else { Effort::Usual };
            let pilots = self.pilot_values(&groups, ungrouped);
            let of_shared = |point: &[f64]| shared.iter().map(|k| point[*k]).collect::<Vec<_>>();
            for found in self.on_part(&pilots, |_| false, given, known, effort) {
                let mut start = given.to_vec();
                found.into_iter().for_each(|(k, value)| start[k] = value);
                if !starts.iter().any(|it| is_rearranged(&of_shared(it), &of_shared(&start))) {
                    starts.push(start);
                }
            }
        }
        if starts.is_empty() {
            starts.push(given.to_vec());
        }
        let all: Vec<&[usize]> = groups.iter().map(Vec::as_slice).collect();
        for start in &mut starts {
            self.search_each(&all, start, known, Effort::Quick);
            let fitted = self.model.predict(start).unwrap_or_default();
            let weighting = &self.task.weighting;
            let cost =
                |index: usize| weighting.term(index, fitted[index] - self.observed[index]).cost;
            let poor = misfits(self.model, weighting, self.noise.is_known(), cost);
            let poor: Vec<&[usize]> = poor.into_iter().map(|block| all[block]).collect();
            self.search_each(&poor, start, known, Effort::Usual);
        }
        starts
    }

    /// Searches for the own parameters of each of the `groups` of values, with the shared ones as in `point`.
    fn search_each(
        &self,
        groups: &[&[usize]],
        point: &mut [f64],
        known: Option<&[f64]>,
        effort: Effort,
    ) {
        let is_shared = |k: usize| self.model.formula().block_of_parameter(k).is_none();
        let found: Vec<Option<SparseRow>> = (groups.par_iter())
            .filter(|values| !values.is_empty() && !self.task.is_overdue())
            .map(|values| self.on_part(values, is_shared, point, known, effort).into_iter().next())
            .collect();
        found.into_iter().flatten().flatten().for_each(|(k, value)| point[k] = value);
    }

    /// Those of a few groups, which have a value for every shared parameter among them. Most of an image may be
    /// background, so they are among the groups whose readings vary most; but the very first may be faulty.
    fn pilot_values(&self, groups: &[Vec<usize>], mut values: Vec<usize>) -> Vec<usize> {
        let spread = |group: &Vec<usize>| {
            let mean = group.iter().map(|it| self.observed[*it]).sum::<f64>() / group.len() as f64;
            let weighted =
                |it: &usize| (self.observed[*it] - mean) * self.task.weighting.precisions[*it];
            group.iter().map(|it| weighted(it).powi(2)).sum::<f64>()
        };
        let mut order: Vec<usize> = (0..groups.len()).collect();
        order.sort_by_cached_key(|block| Reverse(spread(&groups[*block]).abs().to_bits()));
        // From a quarter of the way down, the ranks halve.
        let halving = (0..PILOTS[0]).map(|k| (groups.len() >> (k + 2)) + PILOTS[0] - 1 - k);
        let (own, mut is_pilot) = (self.model.block_parameters().len(), vec![false; groups.len()]);
        let (mut count, mut spare) = (0, 0);
        for block in halving.filter_map(|rank| order.get(rank)).chain(&order) {
            let is_wanted = count < PILOTS[0] || (count < PILOTS[1] && spare < SPARE_VALUES);
            if is_wanted && !std::mem::replace(&mut is_pilot[*block], true) {
                (count, spare) = (count + 1, spare + groups[*block].len().saturating_sub(own));
            }
        }

        let (core, mut first) = (self.model.formula(), 0);
        let mut readers: Vec<Option<usize>> = vec![None; self.task.names.len()];
        for observation in self.model.observations() {
            let read = core.graph.grouped_parameters([observation.root]);
            for (index, &row) in (first..).zip(&observation.rows) {
                let Some(block) =
                    core.block_of_row(row).filter(|_| self.task.weighting.is_used(index))
                else {
                    continue;
                };
                for member in read.iter().filter_map(|it| core.member(*it, row)) {
                    if readers[member].is_none() || is_pilot[block] {
                        readers[member] = Some(block);
                    }
                }
            }
            first += observation.rows.len();
        }
        for (k, reader) in readers.into_iter().enumerate() {
            reader
                .iter()
                .for_each(|block| is_pilot[*block] |= core.block_of_parameter(k).is_none());
        }
        values.extend(groups.iter().zip(is_pilot).filter(|it| it.1).flat_map(|it| it.0));
        values.sort_unstable();
        values
    }

    /// What a search finds on these `values` alone, the most promising first.
    fn on_part(
        &self,
        values: &[usize],
        is_fixed: impl Fn(usize) -> bool,
        given: &[f64],
        known: Option<&[f64]>,
        effort: Effort,
    ) -> Vec<SparseRow> {
        let Ok(Part { model, parameters }) = self.model.part(values) else { return Vec::new() };
        let (model, whole) = (model.observed_only(), &self.task.weighting);
        let varied: Vec<Option<usize>> =
            parameters.iter().map(|k| k.filter(|k| !is_fixed(*k))).collect();
        let start: Vec<f64> = parameters.iter().map(|k| k.map_or(1.0, |k| given[k])).collect();
        let each = || varied.iter().zip(&start);
        let known: Option<Vec<f64>> =
            known.map(|known| each().map(|(k, start)| k.map_or(*start, |k| known[k])).collect());
        let [lower, upper] = [0, 1].map(|end| {
            each().map(|(k, start)| k.map_or(*start, |k| self.task.range(k)[end])).collect()
        });
        let prior = |(parameter, k): (usize, &Option<usize>)| {
            let place = whole.priors.binary_search_by_key(&(*k)?, |it| it.parameter).ok()?;
            Some(Prior { parameter, ..whole.priors[place] })
        };
        let task = FitProblem {
            names: model.parameters().to_vec(),
            dtype: self.task.dtype,
            limits: Some(BoxLimits { lower, upper }),
            weighting: whole.of_rows(values, varied.iter().enumerate().filter_map(prior).collect()),
            deadline: self.task.deadline.clone(),
            inexact: None,
        };
        let observed = model.observed();
        let noise = Likelihood {
            model: Some(&model),
            observed: Some(&observed),
            tuning: self.noise.tuning,
            ..Likelihood::default()
        };
        let is_held = |k: &Option<usize>| k.is_none_or(|k| self.drawn.binary_search(&k).is_err());
        let held: Vec<bool> = varied.iter().map(is_held).collect();
        let is_brief = effort == Effort::Quick && looks_like_noise(&model, &task.weighting);
        let effort = if is_brief { Effort::Brief } else { effort };
        let searcher = Searcher::new(&model, &noise, &task, &held, self.budget, effort);
        let named = |point: Vec<f64>| {
            varied.iter().zip(point).filter_map(|(k, value)| Some(((*k)?, value))).collect()
        };
        searcher.run_whole(&start, known.as_deref()).into_iter().map(named).collect()
    }
}
