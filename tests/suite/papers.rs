//! The figures of the papers, as reproduced by an independent implementation.

use crate::common::*;
use crate::figures::*;

#[test]
fn powells_table_1() {
    let table = [
        [520.451, 51.985, 11.164, 7.205, 6.355, 6.177, 6.087, 6.025, 5.965, 5.904],
        [520.451, 123.724, 10.193, 6.696, 6.563, 6.431, 6.317, 6.182, 6.029, 5.935],
        [520.451, 123.724, 9.794, 6.920, 2.637, 2.348, 1.487, 1.167, 1.088, 1.023],
        [520.451, 123.724, 9.794, 6.920, 6.145, 5.455, 3.446, 0.700, 0.504, 0.433],
        [520.451, 123.724, 9.794, 6.920, 6.082, 5.597, 5.501, 3.000, 2.218, 1.402],
    ];
    for (index, row) in table.iter().enumerate() {
        let ours = crate::figures::powell_table_1(index + 1);
        assert!(
            ours.len() == 10
                && ours.iter().zip(row).all(|(ours, paper)| (ours - paper).abs() <= 0.002),
            "{ours:?}"
        );
    }
}

#[test]
fn beale_powell_solves_the_helical_valley_in_24_iterations() {
    assert_eq!(helical_iterations(), [Some(30), Some(33), Some(24)]);
}

#[test]
fn the_trigonometric_medians_are_within_30_percent() {
    // 0 where the reference has no median.
    let medians = [
        (2, [5, 5, 4]),
        (4, [10, 10, 10]),
        (6, [38, 36, 21]),
        (8, [38, 36, 21]),
        (10, [84, 67, 40]),
        (20, [0, 0, 97]),
        (30, [0, 0, 169]),
    ];
    for (n, expected) in medians {
        let ours = trigonometric_medians(n, 9);
        let agrees = |(ours, expected): (&Option<usize>, usize)| {
            expected == 0 || ours.is_some_and(|ours| 10 * ours.abs_diff(expected) <= 3 * expected)
        };
        assert!(ours.iter().zip(expected).all(agrees), "n = {n}: {ours:?}");
    }
}

#[test]
fn woods_function_takes_miele_and_cantrells_iterations() {
    let cycles = [None, Some(4), Some(5)];
    assert_eq!(
        cycles.map(|cycle| wood_run(Method::FletcherReeves, cycle).0),
        [None, Some(39), Some(29)]
    );
    assert_eq!(
        cycles.map(|cycle| wood_run(Method::MemoryGradient, cycle).0),
        [Some(34), Some(17), Some(15)]
    );
    assert_close(
        &wood_run(Method::MemoryGradient, None).1[..4],
        &[134.292, 5.0607, 0.05964, 0.004470],
        2e-4,
    );
    assert_close(
        &wood_run(Method::FletcherReeves, None).1[..4],
        &[134.292, 35.596, 34.435, 31.528],
        2e-5,
    );
    assert_eq!(wood_run(Method::SteepestDescent, None).0, None);
}

#[test]
fn kims_six_starts() {
    let counts = [[30, 9, 6], [148, 11, 7], [10, 10, 6], [2247, 26, 9], [15, 8, 6], [1, 1, 1]];
    let (local, global) = (-2.98907601, 4.39390103568654);
    for ((start, counts), minimum) in
        KIM_STARTS.into_iter().zip(counts).zip([local, global, local, global, global, local])
    {
        let paths = kim_paths(start);
        let ours = paths.each_ref().map(Vec::len);
        for (path, count) in paths.iter().zip(counts) {
            assert!(
                path.len().abs_diff(count) as f64
                    <= if count > 25 { 0.15 * count as f64 } else { 2.0 },
                "from {start:?}: {ours:?}, not {counts:?}"
            );
            assert_close(&path.last().unwrap().0, &[minimum; 2], 1e-8);
        }
        assert!(ours[2] <= ours[1] && ours[1] <= ours[0], "{ours:?}");
    }
}

#[test]
fn kims_quadratic_takes_two_iterations() {
    let loss = |x| {
        let [a, b] = parts(x);
        a.clone().square() + b.clone().square() + a.clone() * b - a * 3.0
    };
    let path =
        path(&exact(Method::FletcherReeves).with_iteration_budget(2), loss, &[0.0, 0.0], |_| false);
    assert_close(&path[1].0, &[2.0, -1.0], 1e-10);
}
