//! Common models with random truths, on axes of any scale, for the search for starts.

use burn_ncg::model::{BoundModel, Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;

/// The noise, as a share of the range of the curve.
const NOISE: f64 = 0.02;

/// A parameter's range where x runs over 0..1 and y is of order 1, and the powers of their units in it.
type Range = (f64, f64, i32, i32);

const HEIGHT: Range = (0.5, 2.0, 0, 1);
const LEVEL: Range = (-1.0, 3.0, 0, 1);
const PLACE: Range = (0.2, 0.8, 1, 0);
const WIDTH: Range = (0.03, 0.15, 1, 0);
const PHASE: Range = (-3.0, 3.0, 0, 0);

pub struct Family {
    pub formula: &'static str,
    /// In the order of the formula.
    ranges: &'static [Range],
    /// Whether x may start far from 0, and the places with it.
    may_shift: bool,
    /// Whether it was kept out of the tuning of the search.
    pub is_held_out: bool,
}

const fn family(
    formula: &'static str,
    ranges: &'static [Range],
    may_shift: bool,
    is_held_out: bool,
) -> Family {
    Family { formula, ranges, may_shift, is_held_out }
}

pub const FAMILIES: [Family; 21] = [
    family("y = v*x/(k + x)", &[HEIGHT, (0.02, 0.6, 1, 0)], false, false),
    family("y = a*(1 - exp(-k*x))", &[HEIGHT, (1.5, 15.0, -1, 0)], false, false),
    family("y = a*exp(-x/tau) + c", &[HEIGHT, (0.05, 0.6, 1, 0), LEVEL], false, false),
    family(
        "y = a*exp(-k1*x) + b*exp(-k2*x)",
        &[HEIGHT, (12.0, 40.0, -1, 0), HEIGHT, (1.0, 3.0, -1, 0)],
        false,
        false,
    ),
    family("y = a*x^b + c", &[HEIGHT, (0.3, 3.0, 0, 0), LEVEL], false, false),
    family("y = a/(1 + exp(-k*(x - m)))", &[HEIGHT, (8.0, 40.0, -1, 0), PLACE], true, false),
    family(
        "y = lo + (hi - lo)/(1 + (e/x)^n)",
        &[(-0.3, 0.3, 0, 1), HEIGHT, (0.05, 0.5, 1, 0), (0.8, 4.0, 0, 0)],
        false,
        false,
    ),
    family("y = c + a*exp(-(x - m)^2/(2*s^2))", &[LEVEL, HEIGHT, PLACE, WIDTH], true, false),
    family("y = c + a/(1 + ((x - m)/w)^2)", &[LEVEL, HEIGHT, PLACE, WIDTH], true, false),
    family(
        "y = a*exp(-((x - m)/v)^2) + b*exp(-((x - n)/w)^2) + c",
        &[HEIGHT, PLACE, WIDTH, HEIGHT, PLACE, WIDTH, LEVEL],
        true,
        false,
    ),
    family("y = a*sin(w*x + p) + c", &[HEIGHT, (6.0, 60.0, -1, 0), PHASE, LEVEL], false, false),
    family(
        "y = a*exp(-k*x)*cos(2*pi*f*x + p) + c",
        &[HEIGHT, (0.5, 5.0, -1, 0), (1.5, 10.0, -1, 0), PHASE, LEVEL],
        false,
        false,
    ),
    family(
        "y = a*exp(-b*exp(-k*x))",
        &[HEIGHT, (2.0, 20.0, 0, 0), (4.0, 15.0, -1, 0)],
        false,
        false,
    ),
    family("y = c + a*tanh((x - m)/w)", &[LEVEL, HEIGHT, PLACE, WIDTH], true, false),
    family("y = v*x/(k + x + x^2/i)", &[HEIGHT, (0.03, 0.3, 1, 0), (0.2, 1.0, 1, 0)], false, true),
    family(
        "y = a*exp(-(x/tau)^b) + c",
        &[HEIGHT, (0.1, 0.5, 1, 0), (0.5, 2.5, 0, 0), LEVEL],
        false,
        true,
    ),
    family("y = a*x^b*exp(-x/s)", &[HEIGHT, (0.5, 3.0, 0, 0), (0.08, 0.3, 1, 0)], false, true),
    family(
        "y = k/(1 + b*exp(-r*x))",
        &[HEIGHT, (10.0, 200.0, 0, 0), (7.0, 20.0, -1, 0)],
        false,
        true,
    ),
    family(
        "y = c + d*x - a*w^2/((x - m)^2 + w^2)",
        &[LEVEL, (-0.5, 0.5, -1, 1), HEIGHT, WIDTH, PLACE],
        true,
        true,
    ),
    family(
        "y = exp(-x/tau)*(a*sin(2*pi*x/T) + b*cos(2*pi*x/T))",
        &[(0.2, 1.5, 1, 0), HEIGHT, (0.08, 0.5, 1, 0), LEVEL],
        false,
        true,
    ),
    family(
        "y = a*exp(-(log(x/m))^2/(2*s^2))",
        &[HEIGHT, (0.1, 0.5, 1, 0), (0.15, 0.7, 0, 0)],
        false,
        true,
    ),
];

impl Family {
    /// The model on noisy data, and the sum of squares of the truth.
    pub fn draw(&self, seed: u64) -> Result<(BoundModel, f64), burn_ncg::Error> {
        let (data, truth) = self.sample(seed)?;
        Ok((Model::parse(self.formula)?.bind(&data)?, truth))
    }

    /// The same, with the data alone.
    pub fn sample(&self, seed: u64) -> Result<(Data, f64), burn_ncg::Error> {
        let mut rng = StdRng::seed_from_u64(seed);
        let [x_unit, y_unit] = [(); 2].map(|()| 10f64.powf(rng.random_range(-4.0..5.0)));
        let (rows, is_even) = (rng.random_range(40..200), rng.random_bool(0.6));
        let shift =
            if self.may_shift && rng.random_bool(0.4) { rng.random_range(-2.0..40.0) } else { 0.0 };
        let place = |row: i32| {
            x_unit
                * (shift
                    + if is_even {
                        f64::from(row) / f64::from(rows)
                    } else {
                        rng.random_range(0.002..1.0)
                    })
        };
        let x: Vec<f64> = (1..=rows).map(place).collect();
        let value = |range: &Range| {
            let (least, most, of_x, of_y) = *range;
            (rng.random_range(least..most) + if *range == PLACE { shift } else { 0.0 })
                * x_unit.powi(of_x)
                * y_unit.powi(of_y)
        };
        let mut truth: Vec<f64> = self.ranges.iter().map(value).collect();
        if self.formula.contains("a*x^b") {
            truth[0] /= x_unit.powf(truth[1]);
        }
        let (model, data) = (Model::parse(self.formula)?, Data::new().with_numbers("x", x.clone()));
        let exact = model.bind(&data.clone().with_numbers("y", x))?.predict(&truth)?;
        let range = exact.iter().copied().fold(f64::MIN, f64::max)
            - exact.iter().copied().fold(f64::MAX, f64::min);
        let noise: Vec<f64> =
            exact.iter().map(|_| NOISE * range * rng.sample::<f64, _>(StandardNormal)).collect();
        let y: Vec<f64> = exact.iter().zip(&noise).map(|(exact, noise)| exact + noise).collect();
        Ok((data.with_numbers("y", y), noise.iter().map(|noise| noise * noise).sum()))
    }
}
