//! The periodogram `|Σ vⱼ exp(−i ω xⱼ)|²` of detrended values `v` at any positions `x`, by an FFT of the
//! values placed on a fine grid.

use std::f64::consts::{PI, TAU};

use rustfft::FftPlanner;
use rustfft::num_complex::Complex;

/// Frequencies tried for each that the span can tell apart.
const OVERSAMPLING: usize = 4;

/// Cells across the span, at the most.
const MOST_CELLS: usize = 1 << 17;

/// Scattered positions have no aliases, so they show frequencies this many times that of their gaps.
const BEYOND_NYQUIST: f64 = 12.0;

const PEAKS: usize = 6;

/// Frequencies are given as the angle that a wave runs through over the whole span.
pub(super) struct Periodogram {
    /// The indices of the least and the greatest position.
    pub ends: [usize; 2],
    /// The strongest first.
    pub peaks: Vec<f64>,
    /// That the positions can show.
    pub highest: f64,
}

impl Periodogram {
    /// The powers of the `series`, which list indices, are added: each may have a phase of its own.
    pub fn new(positions: &[f64], values: &[f64], series: &[Vec<usize>]) -> Option<Self> {
        let finite = || (0..positions.len()).filter(|&index| positions[index].is_finite());
        let by_position = |a: &usize, b: &usize| positions[*a].total_cmp(&positions[*b]);
        let ends = [finite().min_by(by_position)?, finite().max_by(by_position)?];
        let (least, span) = (positions[ends[0]], positions[ends[1]] - positions[ends[0]]);
        let mut sorted: Vec<f64> = finite().map(|index| positions[index]).collect();
        sorted.sort_by(f64::total_cmp);
        let mut gaps: Vec<f64> =
            sorted.windows(2).map(|it| it[1] - it[0]).filter(|gap| *gap > 1e-9 * span).collect();
        let middle = gaps.len().checked_sub(1)? / 2;
        let usual = *gaps.select_nth_unstable_by(middle, f64::total_cmp).1;
        let is_even = |gap: &&f64| ((**gap / usual).round() - **gap / usual).abs() < 0.05;
        let is_scattered = 2 * gaps.iter().filter(is_even).count() < gaps.len();
        let steps = (span / usual).min(8.0 * gaps.len() as f64)
            * if is_scattered { BEYOND_NYQUIST } else { 1.0 };

        let cells = ((4.0 * steps) as usize).next_power_of_two().clamp(64, MOST_CELLS);
        let (len, highest) = (OVERSAMPLING * cells, PI * steps.min(0.5 * cells as f64));
        let fft = FftPlanner::new().plan_fft_forward(len);
        let mut power = vec![0.0; (highest / TAU * OVERSAMPLING as f64) as usize + 2];
        for indices in series {
            let points =
                indices.iter().map(|&index| ((positions[index] - least) / span, values[index]));
            let points: Vec<(f64, f64)> =
                points.filter(|(share, value)| (share + value).is_finite()).collect();
            let mut grid = vec![Complex::new(0.0, 0.0); len];
            detrended(&points).for_each(|(share, value)| {
                grid[(share * cells as f64).round() as usize].re += value
            });
            fft.process(&mut grid);
            power.iter_mut().zip(grid).for_each(|(power, wave)| *power += wave.norm_sqr());
        }
        let mut peaks: Vec<usize> = (1..power.len() - 1)
            .filter(|&k| power[k] > power[k - 1] && power[k] >= power[k + 1])
            .collect();
        peaks.sort_by(|a, b| power[*b].total_cmp(&power[*a]));
        let angle = |&k: &usize| {
            let offset = 0.5 * (power[k - 1] - power[k + 1])
                / (power[k - 1] - 2.0 * power[k] + power[k + 1]);
            (k as f64 + offset) * TAU / OVERSAMPLING as f64
        };
        Some(Self { ends, peaks: peaks.iter().take(PEAKS).map(angle).collect(), highest })
    }
}

/// Less the straight line through them.
fn detrended(points: &[(f64, f64)]) -> impl Iterator<Item = (f64, f64)> {
    let mean =
        |of: &dyn Fn(&(f64, f64)) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
    let (x, y) = (mean(&|it| it.0), mean(&|it| it.1));
    let derivative =
        mean(&|it| (it.0 - x) * (it.1 - y)) / mean(&|it| (it.0 - x).powi(2)).max(f64::MIN_POSITIVE);
    points.iter().map(move |&(position, value)| (position, value - y - derivative * (position - x)))
}
