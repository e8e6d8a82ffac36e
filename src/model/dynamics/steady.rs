//! Initial values that have to be solved for: `fᵢ(y) = 0` for the steady states, and `yⱼ = gⱼ(y)` for the others,
//! which may use those. Pseudo-transient continuation (Kelley and Keyes 1998) takes implicit Euler steps of
//! growing length, so it follows the system to a stable state, and ends as Newton's method. The
//! sensitivities are those of the implicit function.

use nalgebra::{DMatrix, DVector};

use super::field::Field;

const MOST_STEPS: usize = 2000;

/// A step may change a state by this share of its value, plus `SMALL` of its usual size.
const LARGEST_CHANGE: f64 = 0.5;
const SMALL: f64 = 1e-3;

/// Newton's method takes over when its step is below the first share, and ends below the second.
const NEAR: f64 = 1e-3;
const SOLVED: f64 = 1e-12;

/// Pivots further apart than this show a conserved quantity.
const SINGULAR: f64 = 1e-13;
/// A change that grows by less than this share in a run does not count.
const LEAST_GROWTH: f64 = 1e-6;

impl Field<'_> {
    /// The equations at these states, and their derivatives by the states and by the parameters.
    fn balance(&mut self, time: f64, states: &[f64]) -> (DVector<f64>, DMatrix<f64>, DMatrix<f64>) {
        let (tape, count) = (self.tape, self.count());
        self.levels
            .iter_mut()
            .zip(&self.system.surfaces)
            .filter(|it| !it.1.is_timed)
            .for_each(|it| *it.0 = f64::NAN);
        self.update_levels(time, states);
        let (mut by_state, mut by_parameter) =
            (DMatrix::zeros(count, count), DMatrix::zeros(count, self.units.len()));
        let is_steady = |row: usize| self.system.states[row].is_steady;
        for (entries, matrix) in
            [(&tape.by_state, &mut by_state), (&tape.by_parameter, &mut by_parameter)]
        {
            let width = matrix.ncols();
            for entry in entries.iter().filter(|it| is_steady(it.row) && it.column < width) {
                matrix[(entry.row, entry.column)] = self.derivative(entry.at);
            }
        }
        for (row, initial) in tape.initials.iter().enumerate().filter(|(row, _)| !is_steady(*row)) {
            by_state[(row, row)] = -1.0;
            initial
                .by_state
                .iter()
                .for_each(|(column, at)| by_state[(row, *column)] += self.derivative(*at));
            for (column, at) in initial.by_parameter.iter().filter(|it| it.0 < self.units.len()) {
                by_parameter[(row, *column)] = self.derivative(*at);
            }
        }
        let residual = |row: usize, _| {
            if is_steady(row) {
                self.values[tape.rates[row]]
            } else {
                self.values[tape.initials[row].at] - states[row]
            }
        };
        (DVector::from_fn(count, residual), by_state, by_parameter)
    }

    /// Whether a small change of the steady ones among these `states` would grow within a run of this `span`.
    pub fn is_unstable(&mut self, time: f64, states: &[f64], span: f64) -> bool {
        let steady: Vec<usize> =
            (0..states.len()).filter(|k| self.system.states[*k].is_steady).collect();
        let jacobian = self.balance(time, states).1.select_rows(&steady).select_columns(&steady);
        let least = (LEAST_GROWTH / span).max(SOLVED * jacobian.amax());
        let schur =
            (!steady.is_empty()).then(|| jacobian.try_schur(f64::EPSILON, MOST_STEPS)).flatten();
        schur.is_some_and(|it| it.complex_eigenvalues().iter().any(|it| it.re > least))
    }

    /// The states at the start, then their sensitivities. The search for them begins at their `sizes`,
    /// and `span` is the length of the run.
    pub fn solve_initial_values(
        &mut self,
        time: f64,
        sizes: &[f64],
        span: f64,
    ) -> Result<Vec<f64>, String> {
        let is_steady: Vec<bool> = self.system.states.iter().map(|it| it.is_steady).collect();
        let (mut states, mut length) = (DVector::from_column_slice(sizes), 1e-3 * span);
        // The others follow the steady ones at once, and a few passes settle any chain of them.
        for _ in 0..3 {
            let residual = self.balance(time, states.as_slice()).0;
            (0..sizes.len())
                .filter(|k| !is_steady[*k] && residual[*k].is_finite())
                .for_each(|k| states[k] += residual[k]);
        }
        for _ in 0..MOST_STEPS {
            let (residual, by_state, mut by_parameter) = self.balance(time, states.as_slice());
            let units = DVector::from_fn(sizes.len(), |k, _| states[k].abs() + SMALL * sizes[k]);
            // With each equation and each state in its own unit, so that the pivots can be compared.
            let step = |inverse_length: f64, right: &DMatrix<f64>| {
                let damping =
                    |j: usize, k: usize| if j == k && is_steady[j] { inverse_length } else { 0.0 };
                let matrix =
                    by_state.map_with_location(|j, k, entry| (damping(j, k) - entry) * units[k]);
                let norms: Vec<f64> = matrix.row_iter().map(|row| row.amax()).collect();
                let [matrix, right] =
                    [&matrix, right].map(|it| it.map_with_location(|j, _, entry| entry / norms[j]));
                let lu = matrix.full_piv_lu();
                let solved = lu.solve(&right).filter(|it| it.iter().all(|it| it.is_finite()));
                solved.filter(|_| lu.u().diagonal().amin() > SINGULAR)
            };
            let residual = DMatrix::from_column_slice(sizes.len(), 1, residual.as_slice());
            let change = match step(0.0, &residual).filter(|newton| newton.amax() < NEAR) {
                Some(newton) if newton.amax() < SOLVED => {
                    by_parameter
                        .column_iter_mut()
                        .zip(self.units)
                        .for_each(|(mut column, unit)| column *= *unit);
                    let moved = if self.units.is_empty() {
                        Some(by_parameter)
                    } else {
                        step(0.0, &by_parameter)
                    };
                    let Some(moved) = moved else { break };
                    let sensitivities =
                        moved.map_with_location(|j, _, it| it * units[j]).transpose();
                    let states = states + newton.column(0).component_mul(&units);
                    return Ok([states.as_slice(), sensitivities.as_slice()].concat());
                }
                Some(newton) => newton,
                None => {
                    match step(length.recip(), &residual).filter(|it| it.amax() <= LARGEST_CHANGE) {
                        Some(change)
                            if change.amax() < SOLVED && step(0.0, &residual).is_none() =>
                        {
                            return Err("the steady state is not unique: if a total is conserved, give one state as that total less the others' initial values".into());
                        }
                        Some(change) => {
                            length *= (0.5 * LARGEST_CHANGE / change.amax()).clamp(0.5, 10.0);
                            change
                        }
                        None => {
                            length *= 0.25;
                            continue;
                        }
                    }
                }
            };
            states += change.column(0).component_mul(&units);
        }
        Err("no steady state was found".into())
    }
}
