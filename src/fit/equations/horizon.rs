//! Fits of differential equations that grow over time. Far from the start, a solution that oscillates or is
//! chaotic has lost all likeness to the data unless its parameters are nearly right. Near the start it has
//! not, and each fit is then a good start for a slightly longer one.

use crate::fit::likelihood::loss::Loss;
use crate::fit::likelihood::weighting::Prior;
use crate::fit::starts::projection::Projection;
use crate::fit::starts::{FINALISTS, SHORT_FIT, Searcher, thin};

/// The first fit has this many values for each parameter, and each later one this many times as many.
const FIRST_VALUES_PER_PARAMETER: usize = 2;
const GROWTH: f64 = 1.5;

/// A search for starts looks at this many values for each parameter, or more.
const SEARCHED_VALUES_PER_PARAMETER: usize = 10;

/// Among more parameters than this, a pattern in the residuals alone sets off no search.
const MOST_SEARCHED: usize = 8;

/// Few values may leave a parameter open. So doubling one costs as much as a residual of this share of
/// the data's spread.
const ANCHOR: f64 = 0.02;

impl Searcher<'_> {
    /// The values in use, each after its time since the start, the earliest first.
    fn by_time(&self) -> Vec<(f64, usize)> {
        let rows = self.model.observations.iter().flat_map(|it| &it.rows).enumerate();
        let used = rows.filter(|(index, _)| self.task.weighting.is_used(*index));
        let mut values: Vec<(f64, usize)> =
            used.map(|(index, row)| (self.model.formula().elapsed(*row).max(0.0), index)).collect();
        values.sort_by(|a, b| a.0.total_cmp(&b.0));
        values
    }

    /// Looks only at the first so many of the `values`, and at those that are as early.
    fn look_at(&mut self, values: &[(f64, usize)], count: usize) {
        let (reach, mut early) = (values[count - 1].0, self.task.clone());
        let later = values.iter().filter(|(time, _)| *time > reach);
        later.for_each(|(_, index)| early.weighting.precisions[*index] = 0.0);
        self.sample = thin(self.model, &early, self.most_values);
        self.horizon = (reach / values[values.len() - 1].0).max(1e-6);
    }

    /// Where fits from `start` end that take ever more of the time, beginning with so many values.
    fn grow(
        &mut self,
        values: &[(f64, usize)],
        mut count: usize,
        start: &[f64],
    ) -> Option<Vec<f64>> {
        let (mut point, weighting) = (start.to_vec(), &self.task.weighting);
        let weighted =
            || values.iter().map(|(_, index)| self.observed[*index] * weighting.precisions[*index]);
        let mean = weighted().sum::<f64>() / values.len() as f64;
        let spread =
            (weighted().map(|it| (it - mean).powi(2)).sum::<f64>() / values.len() as f64).sqrt();
        while count < values.len() && !self.task.is_overdue() {
            self.look_at(values, count);
            let mut weighting = self.on_sample(weighting, Loss::Squares);
            let anchor = |(parameter, &mean): (usize, &f64)| Prior {
                parameter,
                mean,
                precision: ANCHOR * spread / mean.abs(),
            };
            weighting
                .priors
                .extend(point.iter().enumerate().map(anchor).filter(|it| it.precision.is_normal()));
            let early = self.model.subset(&self.sample);
            point = Projection::new(&early, &self.structure, self.task, weighting)
                .fit(&point, SHORT_FIT)?
                .point;
            count = (count as f64 * GROWTH).ceil() as usize;
        }
        self.look_at(values, values.len());
        self.approach(&point)
    }

    /// Whether there are few enough parameters to search among.
    pub fn is_affordable(&self) -> bool {
        self.drawn.len() <= MOST_SEARCHED
    }

    /// From a given start.
    pub fn grow_from(&mut self, start: &[f64]) -> Option<Vec<f64>> {
        let values = self.by_time();
        let at_start = values.partition_point(|(time, _)| *time == 0.0);
        self.grow(&values, at_start + FIRST_VALUES_PER_PARAMETER * start.len(), start)
    }

    /// From the best starts that a search finds on the earliest values.
    pub fn search_and_grow(&mut self, given: &[f64]) -> Vec<Vec<f64>> {
        let (values, mut found) = (self.by_time(), Vec::new());
        // Dense readings need more of themselves before they show anything.
        let fewest = SEARCHED_VALUES_PER_PARAMETER * given.len();
        for count in [fewest, values.len() / 6]
            .into_iter()
            .filter(|it| (fewest..values.len() / 2).contains(it))
        {
            self.look_at(&values, count);
            let starts = self.run(given, None);
            found.extend(
                starts.iter().take(FINALISTS / 2).filter_map(|it| self.grow(&values, count, it)),
            );
        }
        found
    }
}
