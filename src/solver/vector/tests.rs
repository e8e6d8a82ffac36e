use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::host::BLOCK;
use super::*;

/// Runs every operation once; returns the reductions, then each mapped vector.
fn every_operation(mut vectors: Vectors, inputs: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let [a, b, w, lower, upper] = std::array::from_fn(|index| {
        let slot = vectors.take();
        vectors.write_all(slot, inputs[index].clone());
        slot
    });
    let limits = Limits { lower, upper };
    let outs: [Slot; 14] = std::array::from_fn(|_| vectors.take());
    for (count, out) in outs[..6].iter().enumerate() {
        vectors.combine(*out, (0..count).map(|k| (k as f64 - 1.5, [a, b, w][k % 3])));
    }
    vectors.map(outs[6], Map::Fill(2.5));
    vectors.map(outs[7], Map::Product(3.0, a, b));
    vectors.map(outs[8], Map::SquaredScale(0.5, w));
    vectors.map(outs[9], Map::Clamp(a, limits));
    vectors.map(outs[10], Map::Free { point: outs[9], sign: -1.0, motion: b, limits });
    vectors.map(
        outs[11],
        Map::Diagonal { diagonal: w, step: a, change: b, step_norm: 7.0, change_norm: 3.0 },
    );
    vectors.map(outs[12], Map::Sizes(0.5, a, b));
    let (target, common, largest) = (2.0, 0.5, 2.1);
    vectors.map(
        outs[13],
        Map::Equilibrate { scale: w, response: upper, gradient: a, target, common, largest },
    );
    let pending = [
        Reduce::Dot(a, b),
        Reduce::AbsDot(a, b),
        Reduce::SquaresTimes(a, w),
        Reduce::SquaresOver(a, w),
        Reduce::Largest(a),
        Reduce::LargestRatio(a, w),
    ]
    .map(|reduction| vectors.reduce(reduction));
    let mut results = vec![pending.map(|pending| vectors.get(pending)).to_vec()];
    results.extend(outs.map(|out| vectors.read_all(out)));
    results
}

fn plain_loops(inputs: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let [a, b, w, lower, upper] = inputs else { unreachable!() };
    let each = |f: &dyn Fn(usize) -> f64| (0..a.len()).map(f).collect::<Vec<_>>();
    let sum = |f: &dyn Fn(usize) -> f64| each(f).iter().sum::<f64>();
    let max = |f: &dyn Fn(usize) -> f64| each(f).into_iter().fold(0.0, f64::max);
    let mut results = vec![vec![
        sum(&|i| a[i] * b[i]),
        sum(&|i| (a[i] * b[i]).abs()),
        sum(&|i| a[i] * a[i] * w[i]),
        sum(&|i| a[i] * a[i] / w[i]),
        max(&|i| a[i].abs()),
        max(&|i| (a[i] / w[i]).abs()),
    ]];
    results.extend(
        (0..6)
            .map(|count| each(&|i| (0..count).map(|k| (k as f64 - 1.5) * inputs[k % 3][i]).sum())),
    );
    results.extend([
        each(&|_| 2.5),
        each(&|i| 3.0 * a[i] * b[i]),
        each(&|i| w[i] * w[i] / 4.0),
        each(&|i| a[i].clamp(lower[i], upper[i])),
        each(&|i| f64::from(!(a[i] <= lower[i] && b[i] > 0.0 || a[i] >= upper[i] && b[i] < 0.0))),
        each(&|i| w[i] / (1.0 - a[i] * a[i] / w[i] / 7.0 + w[i] * b[i] * b[i] / 3.0)),
        each(&|i| 0.5 * (a[i].abs() + b[i].abs())),
        each(&|i| (0.5 * (2.0 * w[i] / upper[i]).sqrt()).min(2.1)),
    ]);
    results
}

fn inputs(len: usize) -> Vec<Vec<f64>> {
    let mut rng = StdRng::seed_from_u64(len as u64);
    [-1.0..1.0f32, -1.0..1.0, 0.5..2.0, -0.6..-0.1, 0.1..0.6]
        .map(|range| (0..len).map(|_| f64::from(rng.random_range(range.clone()))).collect())
        .to_vec()
}

#[test]
#[allow(deprecated)]
fn kernels_agree_with_plain_loops_at_every_length() {
    for len in (1..=70).chain([BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK + 17, 40_001]) {
        let inputs = inputs(len);
        let expected = plain_loops(&inputs);
        for device in [None, Some(Device::flex()), Some(Device::ndarray())] {
            for (dtype, tolerance) in [(DType::F32, 1e-7), (DType::F64, 1e-14)] {
                let actual = every_operation(Vectors::new(len, dtype, device.as_ref()), &inputs);
                for (op, (actual, expected)) in actual.iter().zip(&expected).enumerate() {
                    let is_rounded = device.is_some() || len >= super::single::SHORTEST;
                    let tolerance = match dtype {
                        // A device, and the host on long vectors, work in f32: each operation rounds, and so each term of a sum.
                        DType::F32 if is_rounded && op == 0 => 4e-7 * (len as f64).sqrt(),
                        DType::F32 if is_rounded => 4e-7,
                        // Otherwise the host accumulates in f64 whatever the type.
                        _ if op == 0 => 1e-12,
                        _ => tolerance,
                    };
                    assert_eq!(actual.len(), expected.len());
                    for (a, e) in actual.iter().zip(expected) {
                        assert!(
                            (a - e).abs() <= tolerance * (1.0 + e.abs()),
                            "op {op}, {len} × {dtype:?} on {device:?}: {a} ≠ {e}"
                        );
                    }
                }
            }
        }
    }
}

#[test]
fn the_thread_count_changes_no_bit() {
    let inputs = inputs(450_123);
    for dtype in [DType::F32, DType::F64] {
        let [one, rest @ ..] = [1, 2, 3, 8].map(|threads| {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| every_operation(Vectors::new(450_123, dtype, None), &inputs))
        });
        assert!(rest.iter().all(|other| *other == one));
    }
}

#[test]
fn the_largest_element_reveals_a_nan_anywhere() {
    for device in [None, Some(Device::flex())] {
        for at in [0, 17, BLOCK + 2] {
            let mut vectors = Vectors::new(BLOCK + 3, DType::F32, device.as_ref());
            let slot = vectors.take();
            vectors.map(slot, Map::Fill(1.0));
            vectors.write(slot, at, TensorData::from([f32::NAN]));
            assert_eq!(vectors.measure(Reduce::Largest(slot)), f64::INFINITY);
        }
    }
}

#[test]
fn a_reused_buffer_carries_the_right_values_and_spares_its_twins() {
    let device = Device::flex();
    for count in [super::host::WORTH_REUSING + 5, 450_123] {
        let (start, len) = (BLOCK - 3, count + 2 * BLOCK);
        let mut vectors = Vectors::new(len, DType::F32, None);
        let (point, gradient) = (vectors.take(), vectors.take());
        vectors.write_all(point, (0..len).map(|i| i as f64).collect());
        let kept = Tensor::<1>::ones([count], &device);
        vectors.insert(gradient, start, kept.clone());
        // The second finds no buffer.
        for _ in 0..2 {
            let out = vectors.extract::<2>(point, start, [1, count].into(), (&device, DType::F32));
            assert_eq!(out.dims(), [1, count]);
            assert!(out.into_data().iter::<f64>().eq((start..start + count).map(|i| i as f64)));
        }
        assert!(kept.into_data().iter::<f64>().all(|value| value == 1.0));
    }
}

#[test]
fn parts_are_read_written_and_summed_across_blocks() {
    let (len, part) = (3 * BLOCK, BLOCK - 5..2 * BLOCK + 7);
    let values = inputs(len).swap_remove(0);
    for dtype in [DType::F32, DType::F64] {
        let mut vectors = Vectors::new(len, dtype, None);
        let slot = vectors.take();
        vectors.write_all(slot, values.clone());
        let [squares] = vectors.sums_over(part.clone(), [Reduce::Dot(slot, slot)]);
        let exact: f64 = values[part.clone()].iter().map(|x| x * x).sum();
        assert!((squares - exact).abs() < if dtype == DType::F64 { 1e-9 } else { 4e-7 * exact });

        let mut copy = vec![0.0; part.len()];
        vectors.read_scaled(slot, part.start, 4.0, 1.0, &mut copy);
        vectors.write_scaled(slot, part.start, 0.5, &copy);
        let fours = vectors.take();
        vectors.map(fours, Map::Fill(4.0));
        vectors.multiply_over(part.clone(), slot, 0.5, Some(fours));
        let expected = |(index, x): (usize, &f64)| match part.contains(&index) {
            true if x.abs() < 0.25 => 0.0,
            true => 4.0 * x,
            false => *x,
        };
        assert_eq!(
            vectors.read_all(slot),
            values.iter().enumerate().map(expected).collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_device_sums_f32_products_beyond_the_range_of_f32() {
    let values = inputs(100);
    for scale in [1e-30, 1e-20, 1e20, 1e30] {
        let [host, device] = [None, Some(Device::flex())].map(|device| {
            let mut vectors = Vectors::new(100, DType::F32, device.as_ref());
            let [a, b, w] = [(0, scale), (1, scale), (2, 1.0)].map(|(index, scale)| {
                let slot = vectors.take();
                vectors.write_all(slot, values[index].iter().map(|value| value * scale).collect());
                slot
            });
            [
                Reduce::Dot(a, b),
                Reduce::AbsDot(a, b),
                Reduce::SquaresTimes(a, w),
                Reduce::SquaresOver(a, w),
            ]
            .map(|sum| vectors.reduce(sum))
            .map(|sum| vectors.get(sum))
        });
        assert!(
            host.iter().zip(device).all(|(host, device)| (device / host - 1.0).abs() < 1e-5),
            "{host:?} {device:?}"
        );
    }
}

#[cfg(debug_assertions)]
#[test]
#[should_panic(expected = "released twice")]
fn a_second_release_of_a_vector_is_caught() {
    let mut vectors = Vectors::new(1, DType::F64, None);
    let slot = vectors.take();
    vectors.release([slot, slot]);
}

#[test]
fn a_deep_history_fits_the_buffers_of_a_device() {
    let pairs = |len, device: Option<&Device>| Vectors::new(len, DType::F32, device).most_pairs();
    // 53 rows of 40 MB are the most below 2 GiB.
    assert_eq!(pairs(10_000_000, Some(&Device::flex())), 52);
    assert_eq!(pairs(1 << 30, Some(&Device::flex())), 1);
    assert_eq!(pairs(10, None), usize::MAX);
}

#[test]
fn long_f32_vectors_keep_the_range_of_f64() {
    for size in [1e-30f32, 1e30].map(f64::from) {
        let mut vectors = Vectors::new(3000, DType::F32, None);
        let (slot, out) = (vectors.take(), vectors.take());
        vectors.write_all(slot, vec![size; 3000]);
        let squares = vectors.measure(Reduce::Dot(slot, slot));
        assert!((squares / (3000.0 * size * size) - 1.0).abs() < 1e-12);
        vectors.combine(out, [(size.powi(-2), slot)]);
        assert!((vectors.measure(Reduce::Largest(out)) * size - 1.0).abs() < 1e-6);
    }
}
