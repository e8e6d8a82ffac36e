use burn::tensor::DType;
use faer::Mat;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

fn matrix<const N: usize>(rows: [[f32; N]; N]) -> Mat<f32> {
    Mat::from_fn(N, N, |i, j| rows[i][j])
}

/// `K` and `K⁻¹`.
fn solve(a: Mat<f32>, b: Mat<f32>) -> Option<[Mat<f32>; 2]> {
    let [mut k, mut inverse] = [(); 2].map(|()| Mat::zeros(a.nrows(), a.nrows()));
    root::solve(a, b, k.as_mut(), inverse.as_mut()).map(|()| [k, inverse])
}

#[test]
fn the_root_is_the_geometric_mean_that_scipy_computes() {
    let a = matrix([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]]);
    let b = matrix([[2.0, 0.3, 0.0], [0.3, 1.0, 0.2], [0.0, 0.2, 5.0]]);
    // From `scipy.linalg.sqrtm`.
    let expected = matrix([
        [0.737_059_7, -0.068_003_67, -0.152_598_3],
        [-0.068_003_67, 0.659_749_7, 0.291_787_8],
        [-0.152_598_3, 0.291_787_8, 1.734_564_6],
    ]);
    let [k, inverse] = solve(a, b).unwrap();
    assert!((&k - &expected).norm_max() < 1e-5, "{k:?}");
    assert!((&expected * &inverse - Mat::<f32>::identity(3, 3)).norm_max() < 1e-5);
}

#[test]
fn an_indefinite_moment_has_no_root() {
    assert!(solve(matrix([[1.0, 2.0], [2.0, 1.0]]), Mat::identity(2, 2)).is_none());
}

const ROWS: usize = 6;
const COLUMNS: usize = 5;

/// `A S B`, where `A` and `B` are 1 on the diagonal and `correlation` elsewhere.
fn hessian_times(step: &[f64], correlation: f64) -> Vec<f64> {
    let entry = |i: usize, j: usize| if i == j { 1.0 } else { correlation };
    let weight =
        |a: usize, b: usize| entry(a / COLUMNS, b / COLUMNS) * entry(a % COLUMNS, b % COLUMNS);
    (0..step.len()).map(|a| (0..step.len()).map(|b| weight(a, b) * step[b]).sum()).collect()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The factors after 60 random steps on that quadratic, and the slot of a diagonal of ones.
fn learn(correlation: f64) -> (Kronecker, Vectors, Slot) {
    let mut vectors = Vectors::new(ROWS * COLUMNS, DType::F64, None);
    let [step, change, diagonal] = std::array::from_fn(|_| vectors.take());
    vectors.write_all(diagonal, vec![1.0; ROWS * COLUMNS]);
    let (mut factors, mut rng) = (Kronecker::default(), StdRng::seed_from_u64(1));
    factors.adopt_plan(&FactorPlan::new(&[vec![ROWS, COLUMNS]], Factors::Auto, None, false), true);
    for _ in 0..60 {
        let s: Vec<f64> = (0..ROWS * COLUMNS).map(|_| rng.random_range(-1.0..1.0)).collect();
        let y = hessian_times(&s, correlation);
        let curvature = dot(&s, &y);
        vectors.write_all(step, s);
        vectors.write_all(change, y);
        let sizes = factors.sizes(&mut vectors, [change, step]);
        factors.update(&mut vectors, &SecantPair { step, change, diagonal, curvature, sizes });
    }
    (factors, vectors, diagonal)
}

#[test]
fn the_factors_invert_a_kronecker_hessian_that_no_diagonal_can() {
    let (mut factors, mut vectors, diagonal) = learn(0.5);
    assert!(factors.is_active());
    // Eigenvectors of the Hessian, with the eigenvalues 3.5 · 3 and 0.5 · 0.5: a ratio of 42.
    let stiff = vec![1.0; ROWS * COLUMNS];
    let mut soft = vec![0.0; ROWS * COLUMNS];
    (soft[0], soft[1], soft[COLUMNS], soft[COLUMNS + 1]) = (1.0, -1.0, -1.0, 1.0);
    let [stiff, soft] = [stiff, soft].map(|v| {
        let slot = vectors.take();
        vectors.write_all(slot, hessian_times(&v, 0.5));
        factors.apply(&mut vectors, slot, diagonal, 1.0);
        dot(&v, &vectors.read_all(slot)) / dot(&v, &v)
    });
    assert!((1.0 / 3.0..3.0).contains(&(stiff / soft)), "{stiff} and {soft}");
}

#[test]
fn the_factors_turn_off_where_the_diagonal_is_exact() {
    assert!(!learn(0.0).0.is_active());
}
