use burn::tensor::DType;
use faer::Mat;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::solver::preconditioner::initial::InitialRoot;
use crate::solver::vector::dot;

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

fn random(len: usize, rng: &mut StdRng) -> Vec<f64> {
    (0..len).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// `A S B` for a matrix of this many `columns`, where `A` and `B` are 1 on the diagonal and `correlation` elsewhere.
fn correlated(step: &[f64], columns: usize, correlation: f64) -> Vec<f64> {
    let mix = |own: f64, sum: f64| own + correlation * (sum - own);
    let half: Vec<f64> = step
        .chunks(columns)
        .flat_map(|row| row.iter().map(|own| mix(*own, row.iter().sum())))
        .collect();
    let sums: Vec<f64> = (0..columns).map(|j| half[j..].iter().step_by(columns).sum()).collect();
    half.iter().enumerate().map(|(index, own)| mix(*own, sums[index % columns])).collect()
}

struct Learned {
    factors: Kronecker,
    vectors: Vectors,
    diagonal: Slot,
}

impl Learned {
    /// After 40 random steps on a quadratic, beside a fixed `diagonal`.
    fn new(
        shape: [usize; 2],
        diagonal: impl Fn(usize) -> f64,
        hessian: impl Fn(&[f64]) -> Vec<f64>,
    ) -> Self {
        let len = shape[0] * shape[1];
        let (mut vectors, values) = (Vectors::new(len, DType::F64, None), (0..len).map(diagonal));
        let [step, change, diagonal] = std::array::from_fn(|_| vectors.take());
        vectors.write_all(diagonal, values.collect());
        let (mut factors, mut rng) = (Kronecker::default(), StdRng::seed_from_u64(1));
        factors.adopt_plan(&FactorPlan::new(&[shape.to_vec()], Factors::Auto, None), true);
        for _ in 0..40 {
            let s = random(len, &mut rng);
            let y = hessian(&s);
            let curvature = dot(&s, &y);
            vectors.write_all(step, s);
            vectors.write_all(change, y);
            let sizes = factors.sizes(&mut vectors, [change, step]);
            factors.update(&mut vectors, &SecantPair { step, change, diagonal, curvature, sizes });
        }
        Self { factors, vectors, diagonal }
    }

    fn form(&self) -> LayerForm {
        self.factors.layers[0].form()
    }

    fn times(&mut self, vector: &[f64]) -> Vec<f64> {
        let slot = self.vectors.take();
        self.vectors.write_all(slot, vector.to_vec());
        self.factors.apply(&mut self.vectors, slot, self.diagonal, 1.0);
        self.vectors.read_all(slot)
    }
}

#[test]
fn the_factors_invert_a_kronecker_hessian_that_no_diagonal_can() {
    // Dense, low-rank on either side, and low-rank over several bands. The eigenvalues of the stiff and
    // the soft vector have the ratios 42, 606, 606 and 30,351.
    for (shape, range) in [([6, 5], 3.0), ([100, 5], 10.0), ([5, 100], 10.0), ([200, 150], 30.0)] {
        let hessian = |step: &[f64]| correlated(step, shape[1], 0.5);
        let mut learned = Learned::new(shape, |_| 1.0, hessian);
        assert_eq!(learned.form(), LayerForm::Factored);
        let stiff = vec![1.0; shape[0] * shape[1]];
        let mut soft = vec![0.0; stiff.len()];
        (soft[0], soft[1], soft[shape[1]], soft[shape[1] + 1]) = (1.0, -1.0, -1.0, 1.0);
        let [stiff, soft] =
            [stiff, soft].map(|v| dot(&v, &learned.times(&hessian(&v))) / dot(&v, &v));
        assert!((1.0 / range..range).contains(&(stiff / soft)), "{shape:?}: {stiff} and {soft}");
    }
}

#[test]
fn without_evidence_the_initial_matrix_is_a_scalar() {
    for shape in [[6, 5], [200, 150]] {
        let mut learned = Learned::new(shape, |index| 1.0 + (index % 3) as f64, <[f64]>::to_vec);
        let product = learned.times(&vec![1.0; shape[0] * shape[1]]);
        assert_eq!(learned.form(), LayerForm::Scalar);
        assert!(product.iter().all(|value| *value == product[0] && *value > 0.0));
    }
}

#[test]
fn a_low_rank_factor_agrees_with_its_root_and_its_sketched_norm() {
    let (shape, len) = ([200, 150], 30_000);
    let scaled = |v: &[f64]| -> Vec<f64> {
        v.iter().enumerate().map(|(k, v)| v * (1 + k / 150 % 5) as f64).collect()
    };
    let mut learned =
        Learned::new(shape, |_| 1.0, |step| scaled(&correlated(&scaled(step), 150, 0.1)));
    learned.factors.refresh(&[true]);
    let vector: Vec<f64> =
        random(len, &mut StdRng::seed_from_u64(2)).iter().map(|it| it + 0.3).collect();
    let product = learned.times(&vector);

    let root = InitialRoot { diagonal: vec![0.0; len], layers: learned.factors.roots(1.0) };
    let by_root = root.multiply(false, &root.multiply(true, &vector));
    let gap: Vec<f64> = product.iter().zip(&by_root).map(|(a, b)| a - b).collect();
    assert!(dot(&gap, &gap) < 1e-9 * dot(&product, &product));

    let layer = &mut learned.factors.layers[0];
    let read = |offset: usize, out: &mut [f32]| {
        out.iter_mut().zip(&vector[offset..]).for_each(|(out, v)| *out = *v as f32)
    };
    let [sketch, _] = layer.sketch(read, &mut learned.factors.bands[0]);
    let rows = LayerRoot {
        start: 0,
        rows: layer.sides[0].root(1.0).unwrap(),
        columns: SideRoot::scalar(150, 1.0).unwrap(),
    };
    let half = InitialRoot { layers: vec![rows], ..root }.multiply(true, &vector);
    assert!((layer.sides[0].norms([&sketch, &sketch])[0] / dot(&half, &half) - 1.0).abs() < 1e-4);
}
