//! The expected values are NumPy's, from `linalg.qr`, `lstsq` and `svd`.

use super::*;

/// The columns `1`, `scale · x` and `sin x`, and the residuals `cos x + x²/10`, on these rows.
fn factorize(blocks: &[std::ops::Range<u32>], scale: f64) -> StreamingQr {
    let columns: [&dyn Fn(f64) -> f64; 4] =
        [&|_| 1.0, &|x| scale * x, &f64::sin, &|x| x.cos() + 0.1 * x * x];
    let mut qr = StreamingQr::new(3);
    for rows in blocks {
        let block = columns.iter().flat_map(|column| rows.clone().map(|x| column(x.into())));
        qr.push_rows(&mut block.collect::<Vec<_>>());
    }
    qr
}

#[track_caller]
fn assert_close(actual: impl IntoIterator<Item = f64>, expected: &[f64]) {
    let actual: Vec<f64> = actual.into_iter().collect();
    let is_close = |(a, e): (&f64, &f64)| (a - e).abs() <= 1e-10 * e.abs();
    assert!(
        actual.len() == expected.len() && actual.iter().zip(expected).all(is_close),
        "{actual:?}"
    );
}

#[test]
fn any_split_of_the_rows_gives_numpys_r_factor() {
    let mut merged = factorize(&[0..1, 1..3], 1.0);
    merged.merge(factorize(&[3..4, 4..10], 1.0));
    for qr in [factorize(&[0..0, 0..10], 1.0), factorize(&[7..10, 0..2, 2..7], 1.0), merged] {
        let r = qr.finish().unwrap();
        let by_columns = [
            [3.162277660168, 0.0, 0.0],
            [14.230249470758, 9.082951062292, 0.0],
            [0.618291526622, 0.111142003704, 2.076254971701],
        ];
        assert_close(r.matrix.iter().map(|it| it.abs()), by_columns.as_flattened());
        assert_close(
            r.gradient().iter().copied(),
            &[28.921623782621, 199.715932459709, 8.716850668023],
        );
        assert_close([r.rest], &[3.190468704629]);
    }
}

#[test]
fn least_squares_holds_for_columns_whose_squares_overflow_or_underflow() {
    for scale in [1.0, 1e200, 1e-200] {
        let r = factorize(&[0..4, 4..10], scale).finish().unwrap();
        let (solution, rest) = r.eliminate(&[0, 1, 2], &[]).unwrap();
        assert_close(solution, &[0.974523230529, -0.836980688673 / scale, -0.512847910563]);
        assert_close([rest.sum_of_squares()], &[10.179090555218]);
        let svd = r.svd(&[true; 3], &r.column_norms(), 0.0).unwrap();
        assert_close(svd.values.iter().copied(), &[1.412914875902, 0.920214895274, 0.396075876531]);
    }
}

#[test]
fn an_entry_that_is_not_finite_gives_no_factor() {
    assert!(factorize(&[0..4, 4..10], f64::NAN).finish().is_none());
}
