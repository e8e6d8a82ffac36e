//! Among the points that give the same curve, picks the conventional one: widths and frequencies above
//! 0, and phases within ±π. A change is kept only if the loss stays the same.

use std::f64::consts::{PI, TAU};

use super::Searcher;
use super::projection::{Candidate, Projection};

impl Searcher<'_> {
    pub(super) fn canonical(&self, projection: &Projection<'_>, candidate: &Candidate) -> Vec<f64> {
        let changed = |point: &[f64], parameters: &[usize], change: &dyn Fn(f64) -> f64| {
            let mut point = point.to_vec();
            parameters.iter().for_each(|&k| point[k] = self.task.clamp(k, change(point[k])));
            projection
                .score(&point)
                .filter(|it| projection.ties(it.loss, candidate.loss))
                .map(|it| it.point)
        };
        let mut point = candidate.point.clone();
        let is_phase = |k: &usize| {
            let turned = |angle: f64| changed(&point, &[*k], &|value| value + angle);
            self.structure.has_waves() && turned(TAU).is_some() && turned(1.0).is_none()
        };
        let (phases, others): (Vec<usize>, Vec<usize>) =
            self.drawn.iter().copied().partition(is_phase);
        for k in others {
            if point[k] < 0.0 {
                let with_phases =
                    || changed(&point, &[&phases[..], &[k]].concat(), &|value| -value);
                point =
                    changed(&point, &[k], &|value| -value).or_else(with_phases).unwrap_or(point);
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
        point
    }
}
