//! Random losses whose lowest value is known. They are computed on the host, with every operation
//! rounded to the model's type, which is a hundred times as fast as autodiff.

use nalgebra::{DMatrix, DVector};
use rand::{RngExt, rngs::StdRng};
use rand_distr::StandardNormal;

pub type Round = fn(f64) -> f64;
pub type Formula = Box<dyn Fn(&[f64], Round) -> (f64, Vec<f64>)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Smooth,
    Kink,
    Edge,
    Separable,
}

pub struct Draw {
    pub kind: Kind,
    pub start: Vec<f64>,
    pub formula: Formula,
    pub lowest: f64,
    /// Added to the formula, and no part of `lowest`.
    pub offset: f64,
}

pub type Family = fn(&mut StdRng, Round) -> Draw;

pub const FAMILIES: [(&str, Family); 8] = [
    ("least squares", |rng, round| regression(rng, round, Link::Identity)),
    ("logistic", |rng, round| regression(rng, round, Link::Logit)),
    ("Poisson", |rng, round| regression(rng, round, Link::Log)),
    ("penalty", penalty),
    ("barrier", barrier),
    ("lasso", lasso),
    ("edge", edge),
    ("separable", separable),
];

fn decades(rng: &mut StdRng, from: f64, to: f64) -> f64 {
    10f64.powf(rng.random_range(from..to))
}

fn normal(rng: &mut StdRng) -> f64 {
    rng.sample(StandardNormal)
}

fn sum(terms: impl IntoIterator<Item = f64>, round: Round) -> f64 {
    terms.into_iter().fold(0.0, |sum, term| round(sum + round(term)))
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Identity,
    Logit,
    Log,
}

impl Link {
    /// One row's loss, and its first two derivatives by `z`.
    fn row(self, z: f64, y: f64, round: Round) -> [f64; 3] {
        match self {
            Self::Identity => [round(z - y).powi(2), 2.0 * round(z - y), 2.0],
            Self::Logit => {
                let p = round(1.0 / (1.0 + (-z).exp()));
                let softplus = round(z.max(0.0) + round(1.0 + (-z.abs()).exp()).ln());
                [softplus - y * z, p - y, p * (1.0 - p)]
            }
            Self::Log => [round(z.exp()) - round(y * z) + 3.0, round(z.exp()) - y, z.exp()],
        }
        .map(round)
    }

    fn formula(self, table: DMatrix<f64>, targets: Vec<f64>) -> Formula {
        Box::new(move |w, round| {
            let count = targets.len() as f64;
            let rows: Vec<[f64; 3]> = table
                .row_iter()
                .zip(&targets)
                .map(|(row, y)| {
                    self.row(sum(row.iter().zip(w).map(|(x, w)| x * w), round), *y, round)
                })
                .collect();
            let gradient = table.column_iter().map(|column| {
                sum(column.iter().zip(&rows).map(|(x, row)| x * round(row[1] / count)), round)
            });
            (round(sum(rows.iter().map(|row| row[0]), round) / count), gradient.collect())
        })
    }

    /// By Newton's method, in an orthonormal basis of the columns.
    fn lowest(self, table: &DMatrix<f64>, targets: &[f64]) -> f64 {
        let (basis, count) = (table.clone().qr().q(), targets.len());
        let mut z = DVector::zeros(count);
        let part = |z: &DVector<f64>, k: usize| {
            DVector::from_fn(count, |i, _| self.row(z[i], targets[i], |x| x)[k])
        };
        for round in 0..40 {
            let hessian = basis.transpose() * DMatrix::from_diagonal(&part(&z, 2)) * &basis;
            let step = hessian.lu().solve(&(basis.transpose() * part(&z, 1))).unwrap();
            z -= &basis * step * if round < 15 { 0.3 } else { 1.0 };
        }
        part(&z, 0).mean()
    }
}

/// Standard columns, and the same with scales from 1e-4 to 1e6 and means of up to 300 deviations.
/// The first is the intercept.
fn columns(rng: &mut StdRng, round: Round, count: usize) -> [DMatrix<f64>; 2] {
    let standard = DMatrix::from_fn(80, count, |_, k| if k == 0 { 1.0 } else { normal(rng) });
    let mut raw = standard.clone();
    for mut column in raw.column_iter_mut().skip(1) {
        let mean = if rng.random_bool(0.3) { decades(rng, 0.0, 2.5) } else { 0.0 };
        let scale = decades(rng, -4.0, 6.0);
        column.apply(|x| *x = round((*x + mean) * scale));
    }
    [standard, raw]
}

/// Zeros, or weights that each move the prediction a little.
fn start_for(rng: &mut StdRng, table: &DMatrix<f64>) -> Vec<f64> {
    let size = f64::from(rng.random_bool(0.5));
    table.column_iter().map(|column| size * normal(rng) / column.amax()).collect()
}

fn regression(rng: &mut StdRng, round: Round, link: Link) -> Draw {
    let count = rng.random_range(2..9);
    let [standard, table] = columns(rng, round, count);
    let truth = standard * DVector::from_fn(count, |_, _| 0.3 * normal(rng));
    let (level, unit) = (decades(rng, -1.0, 3.0), decades(rng, -3.0, 4.0));
    let target = |z: &f64| match link {
        Link::Identity => round((level + z + 0.3 * normal(rng)) * unit),
        Link::Logit => f64::from(rng.random_bool(1.0 / (1.0 + (-z).exp()))),
        Link::Log => rng.sample(rand_distr::Poisson::new(z.exp()).unwrap()),
    };
    let targets: Vec<f64> = truth.iter().map(target).collect();
    let (start, lowest) = (start_for(rng, &table), link.lowest(&table, &targets));
    let offset = if rng.random_bool(0.3) { lowest * decades(rng, 1.0, 5.0) } else { 0.0 };
    Draw { kind: Kind::Smooth, start, lowest, offset, formula: link.formula(table, targets) }
}

/// `Σ v w² + μ (Σ w − 1)²`
fn penalty(rng: &mut StdRng, _: Round) -> Draw {
    let count = rng.random_range(2..30);
    let v: Vec<f64> = (0..count).map(|_| decades(rng, -3.0, -1.0)).collect();
    let (mu, level) = (decades(rng, 2.0, 9.0), f64::from(rng.random_bool(0.7)));
    let lowest = 1.0 / (v.iter().map(|v| 1.0 / v).sum::<f64>() + 1.0 / mu);
    let formula: Formula = Box::new(move |w, round| {
        let gap = round(sum(w.iter().copied(), round) - 1.0);
        let loss = sum(w.iter().zip(&v).map(|(w, v)| v * w * w), round) + round(mu * gap * gap);
        (loss, w.iter().zip(&v).map(|(w, v)| round(2.0 * v * w) + round(2.0 * mu * gap)).collect())
    });
    Draw {
        kind: Kind::Smooth,
        start: vec![level / count as f64; count],
        formula,
        lowest,
        offset: 0.0,
    }
}

/// One term for each variable, of that variable in a unit of its own, and a constant 1.
/// `term(u, c)` gives its value and slope, and `best(c)` its minimum.
fn separate(
    rng: &mut StdRng,
    kind: Kind,
    constant: fn(&mut StdRng, usize) -> f64,
    term: fn(f64, f64) -> [f64; 2],
    best: fn(f64) -> f64,
) -> Draw {
    let terms: Vec<(f64, f64)> =
        (0..rng.random_range(1..7)).map(|k| (constant(rng, k), decades(rng, -3.0, 3.0))).collect();
    Draw {
        kind,
        start: terms.iter().map(|(_, unit)| rng.random_range(0.5..3.0) * unit).collect(),
        lowest: 1.0 + terms.iter().map(|&(c, _)| term(best(c), c)[0]).sum::<f64>(),
        offset: 0.0,
        formula: Box::new(move |x, round| {
            let (values, slopes): (Vec<f64>, _) = (x.iter().zip(&terms))
                .map(|(x, &(c, unit))| (term(round(x / unit), c), unit))
                .map(|([value, slope], unit)| (value, round(slope) / unit))
                .unzip();
            (1.0 + sum(values, round), slopes)
        }),
    }
}

/// A smooth minimum close to the edge of the domain.
fn barrier(rng: &mut StdRng, _: Round) -> Draw {
    let term = |u: f64, c: f64| [u - c * u.ln(), 1.0 - c / u];
    separate(rng, Kind::Smooth, |rng, _| decades(rng, -4.0, 0.0), term, |c| c)
}

/// The first variable's minimum is on the kink, and so are some others'.
fn lasso(rng: &mut StdRng, _: Round) -> Draw {
    separate(
        rng,
        Kind::Kink,
        |rng, k| rng.random_range(-0.9..0.9) * if k == 0 { 1.0 } else { 3.0 },
        |u, c| [0.5 * (u - c).powi(2) + u.abs(), u - c + u.signum()],
        |c| c.signum() * (c.abs() - 1.0).max(0.0),
    )
}

/// The first variable is pushed over the edge at 0, and so are some others.
fn edge(rng: &mut StdRng, _: Round) -> Draw {
    separate(
        rng,
        Kind::Edge,
        |rng, k| rng.random_range(if k == 0 { 0.1 } else { -1.0 }..1.0),
        |u, c| [u.powf(1.5) + c * u, 1.5 * u.sqrt() + c],
        |c| (c.min(0.0) / 1.5).powi(2),
    )
}

fn separable(rng: &mut StdRng, round: Round) -> Draw {
    let count = rng.random_range(2..7);
    let [standard, table] = columns(rng, round, count);
    let side = standard * DVector::from_fn(count, |k, _| if k == 0 { 0.1 } else { normal(rng) });
    let start = start_for(rng, &table);
    let formula = Link::Logit.formula(table, side.iter().map(|z| f64::from(*z > 0.0)).collect());
    Draw { kind: Kind::Separable, start, formula, lowest: 0.0, offset: 0.0 }
}
