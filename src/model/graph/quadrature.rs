//! Globally adaptive Gauss–Legendre quadrature: the interval with the largest error is halved until the
//! errors are small. An error is the difference between the rule on an interval and on its halves. No
//! point lies on an end, so the integrand may be singular there.

use std::sync::LazyLock;

use nalgebra::DMatrix;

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

/// `integrand` fills in its values at some points.
pub(crate) fn integrate(
    mut integrand: impl FnMut(&[f64], &mut [f64]),
    [from, to]: [f64; 2],
    accuracy: Accuracy,
) -> f64 {
    if from == to {
        return 0.0;
    }
    // An infinite range is mapped onto a finite one, by `u = origin + t / (1 − t²)`.
    let is_infinite = from.is_infinite() || to.is_infinite();
    let origin = [from, to].into_iter().find(|end| end.is_finite()).unwrap_or(0.0);
    let ends =
        [from, to].map(|end| if is_infinite { (end - origin).clamp(-1.0, 1.0) } else { end });
    let mut rule = |[a, b]: [f64; 2]| {
        let (middle, radius) = (a.midpoint(b), 0.5 * (b - a));
        let nodes = RULE.map(|[point, weight]| match middle + radius * point {
            t if is_infinite => {
                let gap = 1.0 - t * t;
                [origin + t / gap, radius * weight * (1.0 + t * t) / (gap * gap)]
            }
            u => [u, radius * weight],
        });
        let mut values = [0.0; POINTS];
        integrand(&nodes.map(|[point, _]| point), &mut values);
        let terms = values.iter().zip(nodes).map(|(value, [_, weight])| value * weight);
        terms.fold([0.0; 2], |[sum, size], term| [sum + term, size + term.abs()])
    };
    let [whole, _] = rule(ends);
    let mut piece = |[a, b]: [f64; 2], whole: f64| {
        let [left, right] = [rule([a, a.midpoint(b)]), rule([a.midpoint(b), b])];
        let error = (left[0] + right[0] - whole).abs();
        Piece { ends: [a, b], halves: [left[0], right[0]], size: left[1] + right[1], error }
    };
    let mut pieces = vec![piece(ends, whole)];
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
        // In a narrower piece, a point could round onto a singular end.
        let is_last = pieces.len() > accuracy.most_halvings
            || idle > MOST_IDLE
            || (b - a).abs() < 1e3 * f64::EPSILON * a.abs().max(b.abs());
        if error <= size * if is_last { accuracy.last_tolerance } else { accuracy.tolerance } {
            return total(|it| it.halves[0] + it.halves[1]);
        }
        if is_last {
            failure_note::set(Some(format!("an integral does not converge near {a:.6e}")));
            return f64::NAN;
        }
        pieces[worst.unwrap_or(0)] = piece([a, a.midpoint(b)], halves[0]);
        pieces.push(piece([a.midpoint(b), b], halves[1]));
    }
}
