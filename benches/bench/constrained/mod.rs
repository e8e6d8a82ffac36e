//! `minimize_constrained` beside SciPy's SLSQP and NLopt's AUGLAG.

pub mod cutest;
pub mod large;
mod problems;

const FEASIBLE: f64 = 1e-6;

/// The loss and the largest violation of each evaluation.
#[derive(Default)]
struct Trace(Vec<[f64; 2]>);

/// How far above the best loss a problem counts as solved.
fn tolerance(best: f64) -> f64 {
    1e-4 * best.abs().max(1.0)
}

impl Trace {
    /// `rows` are the loss, the equalities and the inequalities.
    fn record(&mut self, rows: &[f64], equalities: usize) {
        let violation = |(i, value): (usize, &f64)| match value.is_nan() {
            true => f64::INFINITY,
            false if i < equalities => value.abs(),
            false => *value,
        };
        self.0.push([rows[0], rows[1..].iter().enumerate().map(violation).fold(0.0, f64::max)]);
    }

    /// Infinite for an evaluation that is not feasible.
    fn losses(&self) -> impl Iterator<Item = f64> {
        let counts = |[loss, violation]: [f64; 2]| violation < FEASIBLE && loss.is_finite();
        self.0.iter().map(move |it| if counts(*it) { it[0] } else { f64::INFINITY })
    }

    fn lowest(&self) -> f64 {
        self.losses().fold(f64::INFINITY, f64::min)
    }

    /// The index of the first evaluation that solves the problem.
    fn solution(&self, best: f64) -> Option<usize> {
        self.losses().position(|loss| loss.is_finite() && loss <= best + tolerance(best))
    }
}
