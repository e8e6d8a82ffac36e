//! Globally adaptive Gauss–Legendre quadrature: the interval with the largest error is halved until the
//! errors are small. An error is the difference between the rule on an interval and on its halves. No
//! point lies on an end, so the integrand may be singular there.

use std::cmp::Ordering;
use std::sync::LazyLock;

use nalgebra::DMatrix;

use super::landmarks::{Marker, Sample, graded, landmarks, tail};
use crate::failure_note;

pub(crate) const POINTS: usize = 16;

/// How hard the rule tries. Its tolerances are shares of the integral of the integrand's size. They bound
/// the error of the coarser rule, so for a smooth integrand the result is far better.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accuracy {
    tolerance: f64,
    /// After so many halvings, a result within the last tolerance is taken, and any other is NaN.
    most_halvings: usize,
    last_tolerance: f64,
}

impl Accuracy {
    pub const FULL: Self = Self { tolerance: 1e-11, most_halvings: 400, last_tolerance: 1e-7 };
    /// For a search, to which a hard trial is not worth its time.
    pub const COARSE: Self = Self { tolerance: 1e-5, most_halvings: 20, last_tolerance: 1e-2 };
}

/// So many halvings that gain nothing show that the errors are the integrand's own rounding.
const MOST_IDLE: usize = 6;
/// In a piece below this share of its place, a point could round onto a singular end.
const NARROWEST: f64 = 1e3 * f64::EPSILON;

/// The points and weights on −1..1, from the eigenvectors of the Jacobi matrix (Golub and Welsch 1969).
static RULE: LazyLock<[[f64; 2]; POINTS]> = LazyLock::new(|| {
    let entry = |row: usize, column: usize| match row.max(column) as f64 {
        k if row.abs_diff(column) == 1 => k / (4.0 * k * k - 1.0).sqrt(),
        _ => 0.0,
    };
    let eigen = DMatrix::from_fn(POINTS, POINTS, entry).symmetric_eigen();
    std::array::from_fn(|k| [eigen.eigenvalues[k], 2.0 * eigen.eigenvectors[(0, k)].powi(2)])
});

struct Piece {
    ends: [f64; 2],
    /// The integral over each half.
    halves: [f64; 2],
    /// That of the integrand's size.
    size: f64,
    error: f64,
}

impl Piece {
    /// The rule gives `whole` for it, if that is known.
    fn new(sample: Sample<'_>, [a, b]: [f64; 2], whole: Option<f64>) -> Self {
        let mut rule = |a: f64, b: f64| {
            let (middle, radius) = (a.midpoint(b), 0.5 * (b - a));
            let values = sample(0, &RULE.map(|[point, _]| middle + radius * point));
            let terms =
                values.iter().zip(*RULE).map(|(value, [_, weight])| value * radius * weight);
            terms.fold([0.0; 2], |[sum, size], term| [sum + term, size + term.abs()])
        };
        let [left, right] = [rule(a, a.midpoint(b)), rule(a.midpoint(b), b)];
        let error = (left[0] + right[0] - whole.unwrap_or_else(|| rule(a, b)[0])).abs();
        Self { ends: [a, b], halves: [left[0], right[0]], size: left[1] + right[1], error }
    }
}

/// The pieces between the landmarks of a rising range. None if the integrand does not fade towards infinity.
fn first_pieces(
    sample: Sample<'_>,
    markers: &[Marker],
    range: [f64; 2],
    accuracy: Accuracy,
) -> Option<Vec<Piece>> {
    let tidy = |mut cuts: Vec<f64>| {
        cuts.sort_by(f64::total_cmp);
        cuts.dedup_by(|a, b| (*a - *b).abs() <= NARROWEST * a.abs());
        cuts
    };
    let roots = landmarks(sample, markers, range).into_iter().map(|it| it.0);
    let anchors = tidy(roots.chain(range).filter(|it| it.is_finite()).collect());
    let mut cuts = if anchors.is_empty() { vec![0.0] } else { anchors.clone() };
    for (origin, end) in
        [cuts[0], cuts[cuts.len() - 1]].into_iter().zip(range).filter(|it| it.1.is_infinite())
    {
        cuts.extend(tail(sample, origin, end.signum(), 0.01 * accuracy.tolerance)?);
    }
    let cuts = if cuts.len() > 1 { tidy(cuts) } else { range.to_vec() };
    let between = |sample: Sample<'_>, cuts: &[f64]| -> Vec<Piece> {
        cuts.windows(2).map(|it| Piece::new(sample, [it[0], it[1]], None)).collect()
    };
    let pieces = between(sample, &cuts);
    let area = accuracy.last_tolerance * pieces.iter().map(|it| it.size).sum::<f64>();
    let sides = cuts.windows(2).flat_map(|it| [[it[0], it[1]], [it[1], it[0]]]);
    let sides = sides.filter(|[end, _]| anchors.is_empty() || anchors.contains(end));
    let finer: Vec<f64> = sides.flat_map(|[end, other]| graded(sample, end, other, area)).collect();
    Some(if finer.is_empty() { pieces } else { between(sample, &tidy([cuts, finer].concat())) })
}

pub(super) fn integrate(
    sample: Sample<'_>,
    markers: &[Marker],
    [from, to]: [f64; 2],
    accuracy: Accuracy,
) -> f64 {
    match from.partial_cmp(&to) {
        None => return f64::NAN,
        Some(Ordering::Equal) => return 0.0,
        Some(Ordering::Greater) => return -integrate(sample, markers, [to, from], accuracy),
        Some(Ordering::Less) => {}
    }
    let Some(mut pieces) = first_pieces(sample, markers, [from, to], accuracy) else {
        failure_note::set(Some("an integral does not converge towards infinity".into()));
        return f64::NAN;
    };
    let most_pieces = pieces.len() + accuracy.most_halvings;
    let (mut idle, mut before) = (0, f64::INFINITY);
    loop {
        let total = |of: fn(&Piece) -> f64| pieces.iter().map(of).sum::<f64>();
        let (error, size) = (total(|it| it.error), total(|it| it.size));
        if !error.is_finite() {
            return f64::NAN;
        }
        idle += usize::from(error <= accuracy.last_tolerance * size && error > 0.99 * before);
        before = error;
        let worst = (0..pieces.len()).max_by(|a, b| pieces[*a].error.total_cmp(&pieces[*b].error));
        let Piece { ends: [a, b], halves, .. } = pieces[worst.unwrap_or(0)];
        let is_last = pieces.len() >= most_pieces
            || idle > MOST_IDLE
            || (b - a).abs() < NARROWEST * a.abs().max(b.abs());
        if error <= size * if is_last { accuracy.last_tolerance } else { accuracy.tolerance } {
            return total(|it| it.halves[0] + it.halves[1]);
        }
        if is_last {
            failure_note::set(Some(format!("an integral does not converge near {a:.6e}")));
            return f64::NAN;
        }
        pieces[worst.unwrap_or(0)] = Piece::new(sample, [a, a.midpoint(b)], Some(halves[0]));
        pieces.push(Piece::new(sample, [a.midpoint(b), b], Some(halves[1])));
    }
}
