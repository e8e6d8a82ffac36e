use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

struct Curve<F>(F, usize);

impl<F: Fn(f64) -> (f64, f64)> LineFunction for Curve<F> {
    type Halt = ();

    fn sample(&mut self, step: f64) -> Result<Sample, ()> {
        self.1 += 1;
        let (value, slope) = self.0(step);
        // As if the gradient had a fixed part across the line.
        let cosine = slope / slope.hypot(0.2 * self.0(0.0).1);
        Ok(Sample { step, value, slope, cosine, deflected: false })
    }

    fn value(&mut self, step: f64) -> Result<f64, ()> {
        Ok(self.0(step).0)
    }

    fn has_cheap_values(&self) -> bool {
        false
    }
}

fn run(
    search: LineSearch,
    guess: f64,
    function: impl Fn(f64) -> (f64, f64),
) -> (LineStart, SearchOutcome, usize) {
    let mut curve = Curve(function, 0);
    let origin = curve.sample(0.0).unwrap();
    let noise = 8.0 * f64::EPSILON * origin.value.abs();
    let start = LineStart {
        origin,
        guess,
        finest: 0.0,
        longest: 1e60,
        noise,
        ceiling: origin.value + noise,
    };
    (start, search.run(&mut curve, start).unwrap(), curve.1 - 1)
}

const WOLFE: LineSearch = LineSearch::Wolfe { decrease: 1e-4, curvature: 0.9 };

#[test]
fn an_accepted_step_meets_the_conditions_that_its_search_claims() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut by_slopes = 0;
    for case in 0..3000 {
        let mut decade = |span: f64| 10f64.powf(rng.random_range(-span..span));
        let (length, height, guess, ripple, quartic) =
            (decade(6.0), decade(9.0), decade(4.0), decade(1.0), decade(2.0));
        let offset = [0.0, height, 1e17 * height][case % 3];
        let function = |step: f64| {
            let u = step / length;
            let value = (u - 1.0).powi(2) + quartic * u.powi(4) + 0.3 * (1.0 - (ripple * u).cos());
            let slope =
                2.0 * (u - 1.0) + 4.0 * quartic * u.powi(3) + 0.3 * ripple * (ripple * u).sin();
            if u > 50.0 {
                (f64::NAN, f64::NAN)
            } else {
                (offset + height * value, height * slope / length)
            }
        };
        for (search, decrease, curvature) in [
            (WOLFE, 1e-4, 0.9),
            (LineSearch::Wolfe { decrease: 0.05, curvature: 0.1 }, 0.05, 0.1),
            (LineSearch::Powell, 1e-4, 0.1),
            (LineSearch::Exact { tolerance: 1e-9 }, 0.0, 1e-9),
            (LineSearch::Nash, 1e-4, f64::INFINITY),
        ] {
            let (start, outcome, _) = run(search, guess * length, function);
            let SearchOutcome::Accepted(sample, acceptance) = outcome else {
                assert!(
                    search == LineSearch::Nash && case % 3 == 2,
                    "{search:?} failed on case {case}"
                );
                continue;
            };
            let (value, slope) = function(sample.step);
            assert!(slope.abs() <= curvature * start.origin.slope.abs(), "{search:?}, case {case}");
            assert!(search != LineSearch::Powell || sample.cosine.abs() <= 0.1);
            match acceptance {
                Acceptance::Conditions if search == LineSearch::Nash => {
                    assert!(value < start.origin.value)
                }
                Acceptance::Conditions => assert!(
                    value <= start.origin.value + decrease * sample.step * start.origin.slope
                ),
                Acceptance::Slopes => {
                    by_slopes += 1;
                    assert!(value <= start.ceiling);
                }
                Acceptance::Limit => panic!("{search:?} met no limit on case {case}"),
            }
        }
    }
    assert!(by_slopes > 1000);
}

#[test]
fn the_exact_search_takes_the_first_valley() {
    let (_, outcome, _) =
        run(LineSearch::Exact { tolerance: 1e-10 }, 20.0, |t| (-t.sin() - 0.5 * t, -t.cos() - 0.5));
    assert!(
        matches!(outcome, SearchOutcome::Accepted(sample, _) if (sample.step - 2.0 * std::f64::consts::FRAC_PI_3).abs() < 1e-9)
    );
}

#[test]
fn a_slope_of_the_wrong_sign_fails_in_a_few_trials() {
    let (_, outcome, trials) = run(WOLFE, 1.0, |t| (1.0 + t, -1.0));
    assert!(
        matches!(outcome, SearchOutcome::Failed { .. }) && trials < 16,
        "{outcome:?} after {trials}"
    );
}

#[test]
fn an_endless_fall_ends_at_the_longest_step() {
    let (start, outcome, trials) = run(WOLFE, 1.0, |t| (-t, -1.0));
    assert!(
        matches!(outcome, SearchOutcome::Accepted(sample, Acceptance::Limit) if sample.step == start.longest)
            && trials < 16
    );
}
