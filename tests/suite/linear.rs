use burn_ncg::linear::{LinearConfig, LinearReport, LinearStop};

use crate::common::*;

fn diagonal(setup: &Setup, entries: &[f64]) -> impl Fn(Tensor<1>) -> Tensor<1> + use<> {
    let entries = setup.tensor(entries);
    move |v| v * entries.clone()
}

#[test]
fn r_distinct_eigenvalues_take_r_steps() {
    for setup in Setup::all() {
        let eigenvalues: Vec<f64> = (0..40).map(|i| [1.0, 2.0, 3.0, 5.0][i % 4]).collect();
        for scale in [1.0, 1e30, 1e-30] {
            let (x, report) = LinearConfig::new()
                .solve(diagonal(&setup, &eigenvalues), setup.tensor(&eigenvalues) * scale)
                .unwrap();
            assert_eq!((report.stop, report.iterations), (LinearStop::Converged, 4));
            assert_close(&numbers(x), &[scale; 40], setup.tolerance());
        }
        // In this metric two of the four eigenvalues merge with the others.
        let factors: Vec<f64> = (0..40).map(|i| [1.0, 0.5, 1.0, 0.6][i % 4]).collect();
        let config = LinearConfig::new()
            .with_preconditioner(Preconditioner::diagonal(setup.tensor(&factors)).unwrap());
        assert_eq!(
            config
                .solve(diagonal(&setup, &eigenvalues), setup.tensor(&eigenvalues))
                .unwrap()
                .1
                .iterations,
            2
        );
    }
}

#[test]
fn the_error_stays_under_the_condition_number_bound() {
    let (setup, eigenvalues) = (Setup::double(), (1..=100).map(f64::from).collect::<Vec<_>>());
    let error = |x: Vec<f64>| {
        x.iter().zip(&eigenvalues).map(|(x, a)| a * (x - 1.0).powi(2)).sum::<f64>().sqrt()
    };
    for steps in 1..40 {
        let (x, report) = LinearConfig::new()
            .with_max_iter(steps)
            .solve(diagonal(&setup, &eigenvalues), setup.tensor(&eigenvalues))
            .unwrap();
        assert_eq!(report.stop, LinearStop::IterationLimit);
        assert!(
            error(numbers(x)) <= 2.0 * (9.0f64 / 11.0).powi(steps as i32) * error(vec![0.0; 100])
        );
    }
}

#[test]
fn trouble_gets_a_clear_result() {
    for setup in Setup::all() {
        let solve = |config: LinearConfig, a: &[f64], b: &[f64]| {
            config
                .solve(diagonal(&setup, a), setup.tensor(b))
                .map(|(x, report)| (numbers(x), report.stop))
        };
        let new = LinearConfig::new;
        assert_eq!(
            solve(new(), &[1.0, -2.0], &[1.0, 1.0]),
            Ok((vec![0.0, 0.0], LinearStop::NotPositiveDefinite))
        );
        assert_eq!(
            solve(new(), &[1.0, f64::NAN], &[1.0, 1.0]),
            Ok((vec![0.0, 0.0], LinearStop::NotFinite))
        );
        assert_eq!(
            solve(new().with_start(setup.tensor(&[3.0, 4.0])), &[1.0, 2.0], &[0.0, 0.0]),
            Ok((vec![0.0, 0.0], LinearStop::Converged))
        );
        assert_eq!(
            solve(new().with_start(setup.tensor(&[3.0, 4.0])), &[1.0, 2.0], &[3.0, 8.0]),
            Ok((vec![3.0, 4.0], LinearStop::Converged))
        );
        assert_eq!(
            solve(new().with_preconditioner(Preconditioner::closure(|r| -r)), &[1.0], &[1.0])
                .unwrap()
                .1,
            LinearStop::PreconditionerNotPositiveDefinite
        );
        assert!(
            solve(new(), &[1.0], &[f64::NAN])
                .unwrap_err()
                .to_string()
                .contains("right-hand side has an element that is not finite")
        );
        assert!(
            solve(new().with_start(setup.tensor(&[1.0; 3])), &[1.0], &[1.0])
                .unwrap_err()
                .to_string()
                .contains("the start has 3 elements")
        );
        assert!(
            new()
                .solve(|v| v.repeat_dim(0, 2), setup.tensor(&[1.0]))
                .unwrap_err()
                .to_string()
                .contains("product has 2 elements")
        );
        assert!(
            solve(new().with_tolerance(-1.0), &[1.0], &[1.0])
                .unwrap_err()
                .to_string()
                .contains("tolerance")
        );

        let matrix = setup
            .tensor(
                &(0..400)
                    .map(|k| 1.0 / (1.0 + f64::abs((k / 20 - k % 20) as f64)))
                    .collect::<Vec<_>>(),
            )
            .reshape([20, 20]);
        let (_, report) = new()
            .with_tolerance(1e-30)
            .with_max_iter(9999)
            .solve(
                |v| matrix.clone().matmul(v.unsqueeze_dim(1)).squeeze_dim(1),
                setup.tensor(&(0..20).map(|k| f64::sin(k as f64)).collect::<Vec<_>>()),
            )
            .unwrap();
        assert_eq!(report.stop, LinearStop::PrecisionLimit);
    }
    let stored: LinearReport =
        serde_json::from_str(&std::fs::read_to_string(fixture("linear-report-v1.json")).unwrap())
            .unwrap();
    assert!(stored.converged() && stored.products == 4);
}

/// The counts are those of SciPy's `cg` for `b = A·1`, without and with Jacobi's preconditioner.
#[test]
#[ignore = "needs ../shared/data"]
fn real_matrices_take_as_many_iterations_as_in_scipy() {
    let setup = Setup::double();
    for (name, counts) in [
        ("bcsstk03", [407, 129]),
        ("gr_30_30", [41, 41]),
        ("494_bus", [1134, 393]),
        ("1138_bus", [2162, 935]),
    ] {
        let text = std::fs::read_to_string(reference(&format!("matrices/{name}.mtx"))).unwrap();
        let rows: Vec<Vec<f64>> = text
            .lines()
            .filter(|line| !line.starts_with('%'))
            .map(|line| line.split_whitespace().map(|word| word.parse().unwrap()).collect())
            .collect();
        let (n, entries) = (
            rows[0][0] as usize,
            rows[1..]
                .iter()
                .map(|row| (row[0] as usize - 1, row[1] as usize - 1, row[2]))
                .collect::<Vec<_>>(),
        );
        let multiply = |v: &[f64]| {
            let mut product = vec![0.0; n];
            for &(i, j, value) in &entries {
                product[i] += value * v[j];
                product[j] += if i == j { 0.0 } else { value * v[i] };
            }
            product
        };
        let b = multiply(&vec![1.0; n]);
        let mut jacobi = vec![0.0; n];
        entries
            .iter()
            .filter(|(i, j, _)| i == j)
            .for_each(|&(i, _, value)| jacobi[i] = 1.0 / value);
        let configs = [
            LinearConfig::new(),
            LinearConfig::new()
                .with_preconditioner(Preconditioner::diagonal(setup.tensor(&jacobi)).unwrap()),
        ];
        for (config, count) in configs.iter().zip(counts) {
            let (x, report) =
                config.solve(|v| setup.tensor(&multiply(&numbers(v))), setup.tensor(&b)).unwrap();
            let residual: f64 =
                multiply(&numbers(x)).iter().zip(&b).map(|(ax, b)| (ax - b).powi(2)).sum();
            assert!(
                report.converged() && residual <= 1e-16 * b.iter().map(|b| b * b).sum::<f64>(),
                "{name}: {report}"
            );
            assert_close(&[report.iterations as f64], &[f64::from(count)], 0.1);
        }
    }
}
