//! The dense self-scaled Broyden method from the identity, as Urbán, Stefanou and Pons (2025) use it.
//!
//! It shares no code with the crate. The matrix is a packed f64 triangle whatever the model's type,
//! and an iteration makes one vectorized pass over it, on two threads where that pays.

type Function<'a> = &'a mut dyn FnMut(&[f64]) -> (f64, Vec<f64>);

#[derive(Clone)]
struct Trial {
    step: f64,
    loss: f64,
    slope: f64,
    x: Vec<f64>,
    gradient: Vec<f64>,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn combine(p: f64, a: &[f64], q: f64, b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| p * a + q * b).collect()
}

/// Strong Wolfe with c₁ = 1e-4 and c₂ = 0.9, by cubic interpolation. Failing that, the lowest trial.
fn search(function: Function<'_>, origin: &Trial, direction: &[f64], mut step: f64) -> Trial {
    let (mut low, mut high) = (origin.clone(), None::<Trial>);
    for _ in 0..20 {
        let x = combine(1.0, &origin.x, step, direction);
        let (loss, gradient) = function(&x);
        let trial = Trial { step, loss, slope: dot(&gradient, direction), x, gradient };
        if !(loss <= origin.loss + 1e-4 * step * origin.slope && loss < low.loss) {
            high = Some(trial);
        } else if trial.slope.abs() <= -0.9 * origin.slope {
            return trial;
        } else {
            if trial.slope * high.as_ref().map_or(1.0, |high| high.step - low.step) >= 0.0 {
                high = Some(low);
            }
            low = trial;
        }
        step = high.as_ref().map_or(4.0 * step, |high| {
            let width = high.step - low.step;
            let theta = low.slope + high.slope - 3.0 * (high.loss - low.loss) / width;
            let gamma = (theta * theta - low.slope * high.slope).sqrt().copysign(width);
            let share = 1.0 - (high.slope + gamma - theta) / (high.slope - low.slope + 2.0 * gamma);
            low.step + width * if share.is_nan() { 0.5 } else { share.clamp(0.1, 0.9) }
        });
    }
    low
}

/// `P ← scale · P + u aᵀ + v bᵀ`, which waits for the next product.
struct Update {
    scale: f64,
    vectors: [Vec<f64>; 4],
}

/// Updates these `rows`, and returns their part of `P g`.
fn pass(
    mut matrix: &mut [f64],
    rows: std::ops::Range<usize>,
    update: &Update,
    g: &[f64],
) -> Vec<f64> {
    let ([u, a, v, b], mut out) = (&update.vectors, vec![0.0; g.len()]);
    pulp::Arch::new().dispatch(
        #[inline(always)]
        || {
            for i in rows {
                let row = matrix.split_off_mut(..=i).expect("the triangle has this row");
                let (scale, ui, vi, gi) = (update.scale, u[i], v[i], g[i]);
                for (((entry, a), b), out) in row.iter_mut().zip(a).zip(b).zip(&mut out) {
                    *entry = scale * *entry + ui * a + vi * b;
                    *out += *entry * gi;
                }
                let ((lanes, tail), mut sums) = (row[..i].as_chunks::<16>(), [0.0; 16]);
                for (row, g) in lanes.iter().zip(g.as_chunks::<16>().0) {
                    (0..16).for_each(|k| sums[k] += row[k] * g[k]);
                }
                out[i] += std::hint::black_box(sums).iter().sum::<f64>()
                    + dot(tail, &g[i - tail.len()..]);
            }
        },
    );
    out
}

fn multiply(matrix: &mut [f64], update: &Update, g: &[f64]) -> Vec<f64> {
    let (n, middle) = (g.len(), (g.len() as f64 / 2f64.sqrt()) as usize);
    if n < 700 {
        return pass(matrix, 0..n, update, g);
    }
    let (top, bottom) = matrix.split_at_mut(middle * (middle + 1) / 2);
    let (top, bottom) =
        rayon::join(|| pass(top, 0..middle, update, g), || pass(bottom, middle..n, update, g));
    combine(1.0, &top, 1.0, &bottom)
}

fn self_scaled_update(step: f64, sg: f64, s: Vec<f64>, y: &[f64], py: Vec<f64>) -> Option<Update> {
    let (sy, ypy) = (dot(&s, y), dot(y, &py));
    let (b, h) = (-step * sg / sy, ypy / sy);
    let a = (b * h - 1.0).max(1e-12);
    let rho = (h * (1.0 - (a / (1.0 + a)).sqrt())).min(1.0);
    let theta = ((rho - 1.0) / a).max(rho.recip().min((1.0 - b) / b));
    let (sigma, r) = (1.0 + a * theta, b.recip().min(1.0));
    let q = sigma.abs().powf(1.0 / (1.0 - s.len() as f64));
    let tau = if theta <= 0.0 { (r * q).min(sigma) } else { r * q.min(theta.recip()) };
    let phi = (1.0 - theta) / sigma;
    let (ss, cross, pp) =
        ((1.0 + phi * h / tau) / sy, -phi / (tau * sy), (phi - 1.0) / (tau * ypy));
    let [for_s, for_py] = [combine(ss, &s, cross, &py), combine(cross, &s, pp, &py)];
    (sy > 0.0 && ypy > 0.0 && tau > 0.0 && (ss + pp).is_finite())
        .then_some(Update { scale: tau.recip(), vectors: [s, for_s, py, for_py] })
}

/// Runs while `may_go_on`, and returns the last point. After a failed search it starts again from the
/// identity, and it ends if that fails too.
pub fn minimize(function: Function<'_>, x: Vec<f64>, may_go_on: &dyn Fn() -> bool) -> Vec<f64> {
    let ((loss, gradient), n) = (function(&x), x.len());
    let mut at = Trial { step: 0.0, loss, slope: 0.0, x, gradient };
    let nothing = || Update { scale: 1.0, vectors: [(); 4].map(|()| vec![0.0; n]) };
    loop {
        let (mut matrix, mut update) = (vec![0.0; n * (n + 1) / 2], nothing());
        (0..n).for_each(|i| matrix[i * (i + 3) / 2] = 1.0);
        let (mut product, mut is_first) = (at.gradient.clone(), true);
        while may_go_on() {
            let direction: Vec<f64> = product.iter().map(|value| -value).collect();
            (at.step, at.slope) = (0.0, dot(&at.gradient, &direction));
            let guess = if is_first { (-at.slope).sqrt().recip().min(1.0) } else { 1.0 };
            let next =
                if at.slope < 0.0 { search(function, &at, &direction, guess) } else { at.clone() };
            if next.step == 0.0 {
                break;
            }
            let new = multiply(&mut matrix, &update, &next.gradient);
            let (s, y) = (
                combine(0.0, &direction, next.step, &direction),
                combine(1.0, &next.gradient, -1.0, &at.gradient),
            );
            let py = combine(1.0, &new, -1.0, &product);
            update = self_scaled_update(next.step, next.step * at.slope, s, &y, py)
                .unwrap_or_else(nothing);
            let [u, a, v, b] = &update.vectors;
            let correction = combine(dot(a, &next.gradient), u, dot(b, &next.gradient), v);
            (product, at, is_first) = (combine(update.scale, &new, 1.0, &correction), next, false);
        }
        if is_first {
            return at.x;
        }
    }
}
