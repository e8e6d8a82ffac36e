use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::solver::preconditioner::initial::{BlockRoot, LayerRoot};

fn random(len: usize, seed: u64) -> Vec<f64> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..len).map(|_| rng.random_range(-1.0..1.0)).collect()
}

#[track_caller]
fn assert_near(actual: &[f64], expected: &[f64], tolerance: f64) {
    let gap = combine(1.0, actual, -1.0, expected);
    let error = (dot(&gap, &gap) / dot(expected, expected)).sqrt();
    assert!(actual.len() == expected.len() && error <= tolerance, "{error:e}");
}

/// With factors on a matrix of 5 by 4, whose rows are in blocks of 3 and 2.
fn root(len: usize) -> InitialRoot {
    let side = |len: usize, width: usize| {
        let entry = |k: usize| 0.6f32.powi((k / width % width).abs_diff(k % width) as i32);
        let blocks: Vec<f32> = (0..len.div_ceil(width) * width * width).map(entry).collect();
        BlockRoot::cholesky(len, width, &blocks, 0.8).unwrap().into()
    };
    let layers = vec![LayerRoot { start: 2, rows: side(5, 3), columns: side(4, 4) }];
    InitialRoot { diagonal: random(len, 0).iter().map(|it| 1.0 + 0.5 * it).collect(), layers }
}

/// Of a convex function whose curvatures span four orders of magnitude.
fn gradient(x: &[f64]) -> Vec<f64> {
    let weight = |i: usize| 10f64.powf(-4.0 * i as f64 / x.len() as f64);
    x.iter().enumerate().map(|(i, x)| weight(i) * (x + 0.1 * x.powi(3))).collect()
}

/// Takes steps to where the slope's secant is 0, and returns the last point.
fn descend(form: BroydenForm, len: usize, steps: usize) -> Vec<f64> {
    let mut matrix = Broyden::new(form, root(len), std::iter::empty());
    let (mut x, mut secant) = (random(len, 1), None);
    for _ in 0..steps {
        let product = matrix.advance(&gradient(&x), secant).unwrap();
        let slope = |step: f64| dot(&gradient(&combine(1.0, &x, -step, &product)), &product);
        let step_length = 0.1 * slope(0.0) / (slope(0.0) - slope(0.1));
        x = combine(1.0, &x, -step_length, &product);
        secant = Some(Secant::Along { step_length, decrease: None });
    }
    x
}

#[test]
fn a_pass_updates_and_multiplies_at_every_size() {
    for len in (1..20).chain([63, 701, 777]) {
        let rows = random(len * (len + 1) / 2, 0);
        let [u, v, x] = [1, 2, 3].map(|seed| random(len, seed));
        let mut matrix = SymmetricMatrix::from_rows(len, &rows);
        let (left, right) = ([u.clone(), v.clone()], [v.clone(), u.clone()]);
        matrix.pending = Some(symmetric::RankTwo { scale: 0.7, left, right });
        let entry = |i: usize, j: usize| {
            0.7 * rows[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)] + u[i] * v[j] + v[i] * u[j]
        };
        let expected: Vec<f64> =
            (0..len).map(|i| (0..len).map(|j| entry(i, j) * x[j]).sum()).collect();
        assert_near(&matrix.multiply(&x), &expected, 1e-14);
        assert_eq!(
            SymmetricMatrix::from_rows(len, &matrix.rows()).multiply(&x),
            matrix.multiply(&x)
        );
    }
}

#[test]
fn the_update_is_that_of_the_paper() {
    // One case for each sign of θ, worked out from the paper's formulas with NumPy.
    for (step_length, expected) in [
        (0.3, [0.60646724068693, -0.747441620186158, -0.376747724151966]),
        (1.5, [1.39502442971271, -1.34935047334936, -0.852739689835408]),
    ] {
        let root = InitialRoot { diagonal: vec![1.0, 2.0, 0.5], layers: Vec::new() };
        let mut matrix = Broyden::new(BroydenForm::Dense, root, std::iter::empty());
        matrix.advance(&[1.0, 0.5, -2.0], None).unwrap();
        let product =
            matrix.advance(&[0.4, -0.3, -1.1], Some(Secant::Along { step_length, decrease: None }));
        assert_near(&product.unwrap(), &expected, 1e-13);
        assert_near(&matrix.matrix.multiply(&[0.4, -0.3, -1.1]), &expected, 1e-13);
    }
}

#[test]
fn the_dense_form_starts_from_the_pairs() {
    let (step, other) = (random(30, 4), random(30, 5));
    let pairs = [(other.clone(), gradient(&other), 1.0), (step.clone(), gradient(&step), 0.8)];
    let mut matrix = Broyden::new(BroydenForm::Dense, root(30), pairs.into_iter());
    assert_near(
        &matrix.advance(&gradient(&step), None).unwrap(),
        &combine(0.8, &step, 0.0, &step),
        1e-12,
    );
}

#[test]
fn the_reduced_form_is_the_dense_one_until_it_is_full() {
    assert_near(
        &descend(BroydenForm::Reduced(100), 600, 40),
        &descend(BroydenForm::Dense, 600, 40),
        1e-5,
    );
}

#[test]
fn the_reduced_form_converges_through_compressions() {
    let end = descend(BroydenForm::Reduced(100), 150, 400);
    assert!(dot(&end, &end) < 1e-12, "{:e}", dot(&end, &end));
}

#[test]
fn the_thread_count_changes_no_bit() {
    for (form, steps) in [(BroydenForm::Dense, 10), (BroydenForm::Reduced(100), 110)] {
        let [one, three] = [1, 3].map(|threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| descend(form, 1100, steps))
        });
        assert_eq!(one, three);
    }
}

#[test]
fn the_form_fits_its_budget() {
    let form = |len| BroydenForm::within(len, 48 << 20);
    assert_eq!([1, 3500].map(form), [Some(BroydenForm::Dense); 2]);
    assert!(matches!(form(20_000), Some(BroydenForm::Reduced(550..630))), "{:?}", form(20_000));
    assert_eq!([130_000, usize::MAX].map(form), [None; 2]);
}
