//! The search of the memory gradient method, `min f(x − α g + β s)` over `(α, β)`: Newton's method with a
//! sign safeguard and step halving (Miele and Cantrell 1969, equations 24 to 31).

/// Their equation 38.
const TOLERANCE: f64 = 1e-6;
const MOST_ITERATIONS: usize = 50;
const MOST_HALVINGS: usize = 30;

/// A determinant below this share of its terms is lost in the error of the differences.
const SINGULAR: f64 = 1e-10;

/// The loss and its two partial derivatives at a pair of multipliers.
#[derive(Clone, Copy)]
pub(crate) struct PlaneSample {
    pub at: [f64; 2],
    pub value: f64,
    pub slopes: [f64; 2],
}

/// Returns the lowest point reached from `origin`, or none if no step lowered the value. `spacing`
/// is the step of the central differences along each axis.
pub(crate) fn search<Halt>(
    mut evaluate: impl FnMut([f64; 2]) -> Result<PlaneSample, Halt>,
    origin: PlaneSample,
    spacing: [f64; 2],
) -> Result<Option<PlaneSample>, Halt> {
    let mut best = origin;
    'newton: for _ in 0..MOST_ITERATIONS {
        let mut second = [[0.0; 2]; 2];
        for axis in 0..2 {
            let (mut ahead, mut behind) = (best.at, best.at);
            ahead[axis] += spacing[axis];
            behind[axis] -= spacing[axis];
            let (ahead, behind) = (evaluate(ahead)?.slopes, evaluate(behind)?.slopes);
            second[axis] = [0, 1].map(|k| (ahead[k] - behind[k]) / (2.0 * spacing[axis]));
        }
        let Some(mut change) = newton_step(best.slopes, second) else { break };
        let is_last = (0..2).all(|k| change[k].abs() <= TOLERANCE * best.at[k].abs());
        for _ in 0..if is_last { 1 } else { MOST_HALVINGS } {
            let trial = evaluate([0, 1].map(|k| best.at[k] + change[k]))?;
            if trial.value < best.value
                && (trial.value + trial.slopes[0] + trial.slopes[1]).is_finite()
            {
                best = trial;
                if is_last {
                    break;
                }
                continue 'newton;
            }
            change = change.map(|part| 0.5 * part);
        }
        break;
    }
    Ok((best.value < origin.value).then_some(best))
}

/// Newton's step, reversed if it leads uphill; none if the two axes are as good as parallel.
fn newton_step([a, b]: [f64; 2], second: [[f64; 2]; 2]) -> Option<[f64; 2]> {
    let (aa, ab, bb) = (second[0][0], 0.5 * (second[0][1] + second[1][0]), second[1][1]);
    let determinant = aa * bb - ab * ab;
    let change = [(b * ab - a * bb) / determinant, (a * ab - b * aa) / determinant];
    let sign = -(a * change[0] + b * change[1]).signum();
    (determinant.abs() > SINGULAR * ab * ab && (change[0] + change[1]).is_finite())
        .then(|| change.map(|part| sign * part))
}
