//! The nearest neighbours of a term's points: for points between them, and for patterns in the residuals.

use burn::tensor::{Tensor, TensorData};
use rayon::prelude::*;

use crate::error::Error;
use crate::optimizer::flatten::numbers;
use crate::solver::vector::dot;

const NEIGHBOURS: usize = 8;

/// Of more points, each is compared with an even sample of so many.
const MOST_CANDIDATES: usize = 4000;

/// How far a point is moved towards a neighbour. No point of a regular grid is there.
const FRACTION: f64 = 0.382;

pub(super) struct Neighbours {
    coordinates: Vec<f64>,
    /// For each point, the nearest first.
    nearest: Vec<Vec<usize>>,
}

impl Neighbours {
    /// Each coordinate is measured by its range.
    pub fn of(points: &Tensor<2>) -> Result<Self, Error> {
        let [count, width] = points.dims();
        let coordinates = numbers(points.clone())?;
        let unit = |input: usize| {
            let own = coordinates.iter().skip(input).step_by(width).copied();
            let range = own.clone().fold(f64::MIN, f64::max) - own.fold(f64::MAX, f64::min);
            if range.is_normal() { range.recip() } else { 0.0 }
        };
        let (units, stride) =
            ((0..width).map(unit).collect::<Vec<f64>>(), count.div_ceil(MOST_CANDIDATES));
        let nearest = |own: usize| {
            let distance = |other: usize| {
                let gap = |k: usize| {
                    (coordinates[own * width + k] - coordinates[other * width + k]) * units[k]
                };
                ((0..width).map(|k| gap(k).powi(2)).sum::<f64>(), other)
            };
            let others = (own % stride..count).step_by(stride).filter(|other| *other != own);
            let mut others: Vec<(f64, usize)> = others.map(distance).collect();
            let order =
                |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
            if others.len() > NEIGHBOURS {
                others.select_nth_unstable_by(NEIGHBOURS, order);
                others.truncate(NEIGHBOURS);
            }
            others.sort_by(order);
            others.iter().map(|it| it.1).collect()
        };
        let nearest = (0..count).into_par_iter().map(nearest).collect();
        Ok(Self { coordinates, nearest })
    }

    /// As many points as the `points` that these are the neighbours of, each between one of those and a neighbour.
    pub fn between(&self, points: &Tensor<2>) -> Tensor<2> {
        let width = points.dims()[1];
        let moved = |(index, value): (usize, &f64)| {
            let (own, nearest) = (index / width, &self.nearest[index / width]);
            let other = nearest.get(own % nearest.len().max(1)).unwrap_or(&own);
            value + FRACTION * (self.coordinates[other * width + index % width] - value)
        };
        let values: Vec<f64> = self.coordinates.iter().enumerate().map(moved).collect();
        Tensor::from_data(
            TensorData::new(values, points.dims()),
            (&points.device(), points.dtype()),
        )
    }

    /// By how many standard deviations the `residuals` of neighbours agree more than chance would have them.
    pub fn agreement(&self, residuals: &[f64]) -> f64 {
        let mut pairs: Vec<[usize; 2]> = (self.nearest.iter().enumerate())
            .flat_map(|(own, others)| {
                others.iter().map(move |other| [own.min(*other), own.max(*other)])
            })
            .collect();
        pairs.sort_unstable();
        pairs.dedup();
        let products: Vec<f64> = pairs.iter().map(|[i, j]| residuals[*i] * residuals[*j]).collect();
        products.iter().sum::<f64>() / dot(&products, &products).sqrt()
    }
}
