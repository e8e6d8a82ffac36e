//! What the undamped linear model of a network says of the weights of its terms.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::dense::unit;
use super::linear_model::NetworkModel;
use super::normal::NormalFactor;
use super::problem::{NetworkProblem, TermColumn};
use crate::solver::vector::dot;

/// Random sums of the fitted readings, which stand for the field.
const PROBES: usize = 4;

pub(super) struct Review {
    pub factor: NormalFactor,
    /// For each column of a term, the sum of the leverages of its rows.
    pub leverages: Vec<f64>,
    /// The largest share of a variance that the equations would give, were they measurements.
    pub share: f64,
    /// The most that the residuals of the equations and the prior on the weights move a named parameter or the fitted
    /// readings, in their errors.
    pub bias: f64,
    /// What the model's step would gain, in units of χ², and the most that it would move a named parameter, in its errors.
    pub gain: f64,
    pub drift: f64,
}

impl Review {
    pub fn new(problem: &NetworkProblem<'_>, model: &NetworkModel) -> Option<Self> {
        let (factor, jacobian) = (model.factor(0.0, |_| 0.0)?, &model.jacobian);
        let [rows, count] = jacobian.shape();
        let leverages = factor.leverages(jacobian);
        let sum = |column: &TermColumn| leverages[column.rows.clone()].iter().sum();

        // For `g = Jᵀb + c`, the variance of `gᵀx` is `gᵀH⁻¹g`, of which each row gives its square in `J H⁻¹g`.
        let variances = |b: &[f64], c: &[f64]| {
            let solution = factor.solve(jacobian, b, c);
            let image = jacobian.product(&solution);
            let of_equations = problem.equations().filter(|it| it.is_free);
            let squares = of_equations.flat_map(|it| &image[it.rows.clone()]).map(|it| it * it);
            (squares.sum::<f64>(), dot(b, &image) + dot(c, &solution))
        };
        let (of_rows, of_weights) = model.noiseless_residuals(problem.measured.len());
        let biases = factor.solve(jacobian, &of_rows, &of_weights);
        let (readings, of_field) = (0..problem.measured.len(), jacobian.product(&biases));
        let squares =
            dot(&of_field[readings.clone()], &of_field) / leverages[readings].iter().sum::<f64>();
        let (step, mut share, mut bias, mut drift) =
            (model.step(&factor), 0.0, squares.sqrt(), 0.0);
        for (k, _) in &jacobian.named {
            let (own, all) = variances(&vec![0.0; rows], &unit(*k, count));
            drift = f64::max(drift, step[*k].abs() / all.sqrt());
            (share, bias) =
                (f64::max(share, own / all), f64::max(bias, biases[*k].abs() / all.sqrt()));
        }
        let mut rng = StdRng::seed_from_u64(0);
        let probe = |_| {
            let mut signs = vec![0.0; rows];
            signs[..problem.measured.len()].fill_with(|| if rng.random() { 1.0 } else { -1.0 });
            variances(&signs, &vec![0.0; count])
        };
        let (own, all) =
            (0..PROBES).map(probe).fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        Some(Self {
            leverages: problem.columns.iter().map(sum).collect(),
            share: share.max(own / all),
            bias,
            gain: -dot(&model.gradient, &step),
            drift,
            factor,
        })
    }

    pub fn effective_weights(&self) -> f64 {
        self.leverages.iter().sum()
    }
}
