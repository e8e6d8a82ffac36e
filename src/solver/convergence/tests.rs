//! The checks on functions whose answers are known in closed form.

use burn::tensor::DType;

use super::*;

type Formula = fn(&[f64]) -> (f64, Vec<f64>);

struct ClosedForm {
    vectors: Vectors,
    formula: Formula,
    evaluations: usize,
    /// Refuses every second evaluation.
    interrupts: bool,
    is_due: bool,
}

impl Oracle for ClosedForm {
    fn vectors(&mut self) -> &mut Vectors {
        &mut self.vectors
    }

    fn epsilon(&self) -> f64 {
        f64::EPSILON
    }

    fn known_noise(&self) -> f64 {
        0.0
    }

    fn evaluate(&mut self, point: Slot, gradient: Slot) -> Result<f64, Interrupted> {
        self.is_due = !self.is_due;
        if self.interrupts && self.is_due {
            return Err(Interrupted);
        }
        self.evaluations += 1;
        let (loss, values) = (self.formula)(&self.vectors.read_all(point));
        self.vectors.write_all(gradient, values);
        Ok(loss)
    }

    fn note_non_finite(&mut self, _: f64, _: Slot) {}
}

fn iterate(vectors: &mut Vectors, formula: Formula, x: &[f64]) -> Iterate {
    let ((loss, values), point, gradient) = (formula(x), vectors.take(), vectors.take());
    let largest = |values: &[f64]| values.iter().fold(0.0, |most: f64, it| most.max(it.abs()));
    let (gradient_norm, size) = (largest(&values), largest(x));
    vectors.write_all(point, x.to_vec());
    vectors.write_all(gradient, values);
    Iterate { point, gradient, loss, gradient_norm, size }
}

struct Checked {
    finding: Finding,
    direction: Vec<f64>,
    rounding: Rounding,
    evaluations: usize,
}

/// Checks `x`, in a run that began at `start`.
fn check(formula: Formula, start: &[f64], x: &[f64], interrupts: bool) -> Checked {
    let mut vectors = Vectors::new(x.len(), DType::F64, None);
    let monitor = Monitor::new(&iterate(&mut vectors, formula, start), f64::EPSILON);
    let (at, direction) = (iterate(&mut vectors, formula, x), vectors.take());
    let mut function = ClosedForm { vectors, formula, evaluations: 0, interrupts, is_due: false };
    let input = CheckInput {
        at,
        active_set: None,
        monitor: &monitor,
        drift: None,
        direction,
        history_size: 10,
    };
    let mut check = Check::full();
    let finding = (0..1000).find_map(|_| check.run(&mut function, input).ok()).unwrap();
    let (direction, evaluations) = (function.vectors.read_all(direction), function.evaluations);
    Checked { finding, direction, rounding: check.rounding(), evaluations }
}

fn finding(formula: Formula, start: &[f64], x: &[f64]) -> Finding {
    check(formula, start, x, false).finding
}

/// `1 + ½ (x − c)ᵀA (x − c)` with `A = [[1e6, 900], [900, 1]]` and `c = (2, −3)`.
fn bowl(x: &[f64]) -> (f64, Vec<f64>) {
    let (a, b) = (x[0] - 2.0, x[1] + 3.0);
    let gradient = vec![1e6 * a + 900.0 * b, 900.0 * a + b];
    (1.0 + 0.5 * (a * gradient[0] + b * gradient[1]), gradient)
}

#[test]
fn a_point_within_rounding_of_the_minimum_is_one() {
    let Checked { finding, rounding, .. } = check(bowl, &[1.0, 1.0], &[2.0, -3.0 + 1e-13], false);
    assert!(matches!(finding, Finding::Minimum { .. }), "{finding:?}");
    assert!((f64::EPSILON..100.0 * f64::EPSILON).contains(&rounding.loss), "{rounding:?}");
}

#[test]
fn a_nearby_point_is_led_to_the_minimum_by_the_newton_step() {
    let x = [2.0 + 3e-10, -3.0 - 2e-7];
    let Checked { finding, direction, .. } =
        check(|x| (bowl(x).0 - 1.0, bowl(x).1), &[1.0, 1.0], &x, false);
    assert!(matches!(finding, Finding::Descent { step_length: 1.0, .. }), "{finding:?}");
    assert!(
        (direction[0] / -3e-10 - 1.0).abs() < 1e-3 && (direction[1] / 2e-7 - 1.0).abs() < 1e-3,
        "{direction:?}"
    );
}

#[test]
fn interruptions_change_neither_the_finding_nor_the_count() {
    let [whole, broken] = [false, true].map(|it| check(bowl, &[1.0, 1.0], &[2.001, -3.5], it));
    assert!(matches!(broken.finding, Finding::Descent { .. }));
    assert_eq!((whole.direction, whole.evaluations), (broken.direction, broken.evaluations));
}

#[test]
fn a_negated_gradient_is_a_mismatch() {
    let found = finding(|x| ((x[0] - 2.0).powi(2), vec![-2.0 * (x[0] - 2.0)]), &[5.0], &[5.0]);
    assert!(matches!(found, Finding::GradientMismatch), "{found:?}");
}

#[test]
fn the_corner_of_an_absolute_value_is_a_kink() {
    let found =
        finding(|x| (1.0 + (x[0] - 1.0).abs(), vec![(x[0] - 1.0).signum()]), &[4.0], &[1.0]);
    assert!(matches!(found, Finding::Kink), "{found:?}");
}

#[test]
fn a_slope_that_ends_in_nan_is_an_edge() {
    let formula: Formula = |x| (if x[0] < 1.0 { f64::NAN } else { x[0] }, vec![1.0]);
    let found = finding(formula, &[3.0], &[1.0]);
    assert!(matches!(found, Finding::DomainEdge), "{found:?}");
}

#[test]
fn an_exponential_tail_has_its_infimum_at_infinity_but_a_hinge_does_not() {
    let logistic: Formula = |x| {
        let margin = 0.1 * x[0] + x[1];
        let slope = -1.0 / (1.0 + margin.exp());
        ((-margin).exp().ln_1p(), vec![0.1 * slope, slope])
    };
    let found = finding(logistic, &[0.0, 0.0], &[4.0, 40.0]);
    assert!(matches!(found, Finding::InfimumAtInfinity { fastest: 1 }), "{found:?}");

    let hinge: Formula = |x| ((1.0 - x[0]).max(0.0).powi(2), vec![-2.0 * (1.0 - x[0]).max(0.0)]);
    let found = finding(hinge, &[0.0], &[1.0]);
    assert!(matches!(found, Finding::ZeroGradient), "{found:?}");
}

#[test]
fn a_constant_loss_is_a_plateau() {
    let found = finding(|_| (3.0, vec![0.0]), &[1.0], &[1.0]);
    assert!(matches!(found, Finding::Plateau), "{found:?}");
}

#[test]
fn a_run_stalls_after_four_negligible_steps_or_thirty_idle_ones_and_a_twelfth() {
    let at = iterate(&mut Vectors::new(2, DType::F64, None), bowl, &[1.0, 1.0]);
    let steps_to_stall = |relative: f64| {
        let mut monitor = Monitor::new(&at, f64::EPSILON);
        let step =
            StepSize { relative, largest: relative, is_newton_like: true, is_salvaged: false };
        (1..).find(|_| monitor.record(&at, step, 0.0))
    };
    // The least k with k ≥ 30 + ⌊k/12⌋.
    assert_eq!((steps_to_stall(1e-12), steps_to_stall(1e-3)), (Some(4), Some(32)));
}
