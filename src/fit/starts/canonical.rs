//! Among the points that give the same curve, picks the conventional one: widths and frequencies above
//! 0, phases within ±π, and peaks from left to right. A change is kept only if the loss stays the same.

use std::f64::consts::{PI, TAU};

use super::Searcher;
use super::projection::{Candidate, Projection};
use crate::model::blocks::MOST_PARAMETERS;

/// Of at most this many values below 0, pairs change their signs together too.
const MOST_PAIRED: usize = 8;

impl Searcher<'_> {
    /// Exchanges the parameters of peaks until their positions rise.
    fn order_peaks(
        &self,
        mut point: Vec<f64>,
        kept: impl Fn(&[f64]) -> Option<Vec<f64>>,
    ) -> Vec<f64> {
        let (core, mut peaks) = (self.model.formula(), self.structure.peaks());
        let is_drawn = |grouped: &usize| core.members(*grouped).all(|k| self.drawn.contains(&k));
        peaks.retain(|(position, _)| is_drawn(position));
        peaks.iter_mut().for_each(|(_, own)| own.retain(is_drawn));
        for (index, (left, own)) in peaks.iter().enumerate() {
            for (right, other) in peaks[index + 1..].iter().filter(|it| it.1.len() == own.len()) {
                let levels = core.members(*left).zip(core.members(*right)).enumerate();
                // One group alone, or failing that all together.
                for ((level, (a, b)), is_whole) in levels.flat_map(|it| [(it, false), (it, true)]) {
                    if point[a] <= point[b] || (is_whole && level > 0) {
                        continue;
                    }
                    let mut exchanged = point.clone();
                    for (own, other) in own.iter().zip(other) {
                        let pairs = core.members(*own).zip(core.members(*other)).enumerate();
                        for (_, (a, b)) in pairs.filter(|it| is_whole || it.0 == level) {
                            (exchanged[a], exchanged[b]) =
                                (self.task.clamp(a, point[b]), self.task.clamp(b, point[a]));
                        }
                    }
                    point = kept(&exchanged).unwrap_or(point);
                }
            }
        }
        point
    }

    pub(super) fn canonical(&self, projection: &Projection<'_>, candidate: &Candidate) -> Vec<f64> {
        let kept = |point: &[f64]| {
            let same =
                projection.score(point).filter(|it| projection.ties(it.loss, candidate.loss));
            same.map(|it| it.point)
        };
        let mapped = |point: &[f64], parameters: &[usize], change: &dyn Fn(f64) -> f64| {
            let mut point = point.to_vec();
            parameters.iter().for_each(|&k| point[k] = self.task.clamp(k, change(point[k])));
            point
        };
        let changed = |point: &[f64], parameters: &[usize], change: &dyn Fn(f64) -> f64| {
            kept(&mapped(point, parameters, change))
        };
        let mut point = candidate.point.clone();
        // Each change takes a pass over all rows.
        if self.drawn.len() > MOST_PARAMETERS {
            return point;
        }
        let is_phase = |k: &usize| {
            let turned = |angle: f64| changed(&point, &[*k], &|value| value + angle);
            self.structure.is_in_angle(*k) && turned(TAU).is_some() && turned(1.0).is_none()
        };
        let (phases, others): (Vec<usize>, Vec<usize>) =
            self.drawn.iter().copied().partition(is_phase);
        let below: Vec<usize> = others.into_iter().filter(|k| point[*k] < 0.0).collect();
        let mut sets: Vec<Vec<usize>> = below.iter().map(|k| vec![*k]).collect();
        for (index, k) in below.iter().enumerate().filter(|_| below.len() <= MOST_PAIRED) {
            sets.extend(below[..index].iter().map(|j| vec![*j, *k]));
        }
        sets.extend((below.len() > 2).then_some(below));
        // A change of sign may have to be made up for by the phases.
        let turns: [fn(f64) -> f64; 4] = [|it| it, |it| -it, |it| it + PI, |it| PI - it];
        for set in sets {
            if set.iter().all(|k| point[*k] < 0.0) {
                let positive = mapped(&point, &set, &|value| -value);
                let mut turns = turns.iter().take(if phases.is_empty() { 1 } else { turns.len() });
                point = turns.find_map(|turn| changed(&positive, &phases, turn)).unwrap_or(point);
            }
        }
        let negatives =
            |point: &[f64]| self.structure.linear.iter().filter(|k| point[**k] < 0.0).count();
        for k in phases {
            let opposite = changed(&point, &[k], &|value| value + PI);
            point = opposite
                .filter(|opposite| negatives(opposite) < negatives(&point))
                .unwrap_or(point);
            point = changed(&point, &[k], &|value| value - TAU * (value / TAU).round())
                .unwrap_or(point);
        }
        self.order_peaks(point, kept)
    }
}
