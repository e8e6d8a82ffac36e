//! How often 95% intervals hold the truth, for each noise model, on data at scales from 1e-4 to 1e5.

use burn_ncg::Error;
use burn_ncg::fit::{Fit, FitConfig, Loss};
use burn_ncg::model::{BoundModel, Data, Model};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::{Binomial, Poisson, StandardNormal};

const TRIALS: u64 = 200;

/// The predictor's true value for the band and for the inverse, where it runs over 0..1.
const PROBE: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Unknown,
    Absolute,
    Relative,
    /// Two observations, of which the second has 8 rows or more, and a thousandth of the noise.
    Estimated,
    OfFitted,
    ErrorsInX,
    Poisson,
    Binomial,
    /// With one value in ten from noise ten times as wide.
    Huber,
    Cauchy,
    /// On the offset, centred on a measurement of it; σ is unknown.
    Prior,
}

pub const KINDS: [Kind; 11] = [
    Kind::Unknown,
    Kind::Absolute,
    Kind::Relative,
    Kind::Estimated,
    Kind::OfFitted,
    Kind::ErrorsInX,
    Kind::Poisson,
    Kind::Binomial,
    Kind::Huber,
    Kind::Cauchy,
    Kind::Prior,
];

pub const QUANTITIES: [&str; 7] = ["a", "k", "c", "derived", "curve", "new value", "inverse"];

impl Kind {
    /// A reading of `mean`, in a row whose σ, where that is given, is `sigma`.
    fn measure(self, mean: f64, sigma: f64, rng: &mut StdRng) -> f64 {
        let normal: f64 = rng.sample(StandardNormal);
        match self {
            Self::Poisson => Poisson::new(mean).map_or(f64::NAN, |it| rng.sample(it)),
            Self::Binomial => Binomial::new(TRIALS, mean / TRIALS as f64)
                .map_or(f64::NAN, |it| rng.sample(it) as f64),
            Self::OfFitted => mean * (1.0 + 0.05 * normal),
            _ => mean + sigma * normal,
        }
    }

    fn config(self, y_unit: f64) -> FitConfig {
        let config = FitConfig::new();
        match self {
            Self::Unknown | Self::Prior => config,
            Self::Absolute => config.with_noise(&format!("{y_unit}*0.02*(0.5 + x/span)")),
            Self::Relative => config.with_noise("0.5 + x/span").with_relative_noise(true),
            Self::Estimated => config.with_noise("fit"),
            Self::OfFitted => config.with_noise("fitted").with_relative_noise(true),
            Self::ErrorsInX => {
                config.with_noise(&format!("y={y_unit}*0.02")).with_noise("x=0.01*span")
            }
            Self::Poisson => config.with_loss(Loss::Poisson),
            Self::Binomial => config.with_loss(Loss::Binomial).with_trials(&TRIALS.to_string()),
            Self::Huber => config.with_loss(Loss::Huber(1.345)).with_estimated_scale(true),
            Self::Cauchy => config.with_loss(Loss::Cauchy(2.385)).with_estimated_scale(true),
        }
    }

    /// Fits one draw with no starts. For each of the `QUANTITIES`, whether its interval holds the
    /// truth; and whether there was a warning. A missing interval is a miss.
    pub fn covers(self, seed: u64, rows: usize) -> Result<([bool; 7], bool), Error> {
        let mut rng = StdRng::seed_from_u64(seed);
        let [span, y_unit] = [(); 2].map(|()| 10f64.powf(rng.random_range(-4.0..5.0)));
        let y_unit = match self {
            Self::Poisson => 10f64.powf(rng.random_range(2.0..5.0)),
            Self::Binomial => 0.5 * TRIALS as f64,
            _ => y_unit,
        };
        let truth = [
            rng.random_range(0.8..1.4) * y_unit,
            rng.random_range(3.0..5.0) / span,
            rng.random_range(0.2..0.4) * y_unit,
        ];
        let curve = |x: f64| truth[0] * (-truth[1] * x).exp() + truth[2];
        let sigma = |x: f64| {
            0.02 * y_unit
                * if matches!(self, Self::Absolute | Self::Relative) { 0.5 + x / span } else { 1.0 }
        };
        let (mut x, mut y, mut z) = (Vec::new(), Vec::new(), vec![f64::NAN; rows]);
        for (row, z) in z.iter_mut().enumerate() {
            let at = span * row as f64 / (rows - 1) as f64;
            let is_outlier = matches!(self, Self::Huber | Self::Cauchy) && rng.random_bool(0.1);
            y.push(self.measure(
                curve(at),
                sigma(at) * if is_outlier { 10.0 } else { 1.0 },
                &mut rng,
            ));
            x.push(if self == Self::ErrorsInX {
                self.measure(at, 0.01 * span, &mut rng)
            } else {
                at
            });
            if self == Self::Estimated && row % (rows / 8) == 0 {
                *z = self.measure((-truth[1] * at).exp(), 0.02, &mut rng) * 1e-3 * y_unit;
            }
        }
        let (mut formula, mut config) =
            ("y = a*exp(-k*x) + c; half := log(2)/k".to_owned(), self.config(y_unit));
        match self {
            Self::Estimated => formula += "; z = b*exp(-k*x)",
            Self::Prior => {
                config = config.with_prior(
                    "c",
                    self.measure(truth[2], 0.01 * y_unit, &mut rng),
                    0.01 * y_unit,
                )
            }
            _ => {}
        }
        let with_span = |x: Vec<f64>| {
            Data::new().with_numbers("span", vec![span; x.len()]).with_numbers("x", x)
        };
        let model = Model::parse(&formula)?
            .bind(&with_span(x).with_numbers("y", y).with_numbers("z", z))?;
        let fit = config.fit_model(&model)?;

        let (probe, holds) = (PROBE * span, |ends: Option<[f64; 2]>, value: f64| {
            ends.is_some_and(|[a, b]| (a..=b).contains(&value))
        });
        let band = fit.band_model(&model.at(&with_span(vec![probe]))?)?;
        let reading = self.measure(curve(probe), sigma(probe), &mut rng);
        let inverse = fit.invert(&model, "y", &[reading])?.swap_remove(0).interval;
        let intervals = advised(&config, &model, &fit)?;
        let [a, k, c] = [0, 1, 2].map(|k| holds(intervals[k], truth[k]));
        let others = [
            holds(intervals[fit.parameters.len()], 2f64.ln() / truth[1]),
            holds(Some(band.confidence()[0]), curve(probe)),
            holds(Some(band.measurement()[0]), self.measure(curve(probe), sigma(probe), &mut rng)),
            holds(inverse[0].map(|lower| [lower, inverse[1].unwrap_or(f64::INFINITY)]), probe),
        ];
        Ok((
            [a, k, c, others[0], others[1], others[2], others[3]],
            !fit.converged() || !fit.warnings.is_empty(),
        ))
    }

    /// The percentage of so many draws for each of the `QUANTITIES`, and last for the warnings.
    pub fn coverage(self, seeds: std::ops::Range<u64>, rows: usize) -> Result<[f64; 8], Error> {
        let (mut counts, each) = ([0.0; 8], 100.0 / (seeds.end - seeds.start) as f64);
        for seed in seeds {
            let (covered, is_warned) = self.covers(seed + ((self as u64) << 32), rows)?;
            let outcomes = covered.into_iter().chain([is_warned]);
            counts.iter_mut().zip(outcomes).for_each(|(count, it)| *count += each * f64::from(it));
        }
        Ok(counts)
    }
}

/// Each parameter's interval and then each derived value's, or its profile interval if a warning names it and points to that.
fn advised(
    config: &FitConfig,
    model: &BoundModel,
    fit: &Fit,
) -> Result<Vec<Option<[f64; 2]>>, Error> {
    let pointers = fit
        .warnings
        .iter()
        .filter(|it| it.contains("with_profiles"))
        .filter_map(|it| it.split_once(": "));
    let named: Vec<&str> = pointers.flat_map(|it| it.0.split(", ")).collect();
    let profiled = if named.is_empty() {
        fit.clone()
    } else {
        config.clone().with_profiles(true).fit_model(model)?
    };
    let parameters =
        profiled.parameters.iter().map(|it| (&it.name, it.interval, it.profile_interval));
    let derived = profiled.derived.iter().map(|it| (&it.name, it.interval, it.profile_interval));
    let intervals = parameters.chain(derived).map(|(name, plain, profile)| {
        match profile.filter(|_| named.contains(&name.as_str())) {
            Some([lower, upper]) => {
                Some([lower.unwrap_or(f64::NEG_INFINITY), upper.unwrap_or(f64::INFINITY)])
            }
            None => plain,
        }
    });
    Ok(intervals.collect())
}

type Definition = (&'static str, fn(f64) -> f64);

/// Values that are derived from the slope of a line, which has an error of 2% to 30%.
pub const CURVED: [Definition; 4] = [
    ("1/b", f64::recip),
    ("10^(3*b)", |b| 10f64.powf(3.0 * b)),
    ("log(b)", f64::ln),
    ("cos(3*b)", |b| (3.0 * b).cos()),
];

/// For each of those: the percentages of draws whose plain interval holds the truth, and whose advised one does, and
/// of those in which the two differ.
pub fn curved_values(seeds: std::ops::Range<u64>) -> Result<[[f64; 3]; 4], Error> {
    let (mut shares, each) = ([[0.0; 3]; 4], 100.0 / (seeds.end - seeds.start) as f64);
    let (x, config): (Vec<f64>, _) = ((-10..=10).map(f64::from).collect(), FitConfig::new());
    for seed in seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let slope = rng.random_range(0.8..1.2);
        let noise = rng.random_range(0.02..0.3) * x.iter().map(|it| it * it).sum::<f64>().sqrt();
        let y: Vec<f64> =
            x.iter().map(|x| Kind::Unknown.measure(slope * x + 50.0, noise, &mut rng)).collect();
        let data = Data::new().with_numbers("x", &x[..]).with_numbers("y", y);
        for (shares, (definition, of)) in shares.iter_mut().zip(CURVED) {
            let model = Model::parse(&format!("y = a + b*x; d := {definition}"))?.bind(&data)?;
            let fit = config.fit_model(&model)?;
            let intervals = [fit.derived[0].interval, advised(&config, &model, &fit)?[2]];
            let [plain, advised] =
                intervals.map(|it| it.is_some_and(|[a, b]| (a..=b).contains(&of(slope))));
            let outcomes = [plain, advised, intervals[0] != intervals[1]];
            shares.iter_mut().zip(outcomes).for_each(|(share, it)| *share += each * f64::from(it));
        }
    }
    Ok(shares)
}

/// A peak of 4 to 8 counts on a background of 0.5, in 60 bins. For its height, place, width and background:
/// the percentages of draws whose plain interval holds the truth, and whose advised one does. Last, that
/// of the draws with a warning.
pub fn weak_peak(seeds: std::ops::Range<u64>) -> Result<([[f64; 2]; 4], f64), Error> {
    let (mut shares, mut warned, each) =
        ([[0.0; 2]; 4], 0.0, 100.0 / (seeds.end - seeds.start) as f64);
    let (formula, config) =
        (Model::parse("y = a*exp(-((x - m)/w)^2) + c")?, FitConfig::new().with_loss(Loss::Poisson));
    for seed in seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let truth @ [a, m, w, c] = [
            rng.random_range(4.0..8.0),
            rng.random_range(20.0..40.0),
            rng.random_range(1.5..4.0),
            0.5,
        ];
        let x: Vec<f64> = (0..60).map(f64::from).collect();
        let count = |x: &f64| {
            Kind::Poisson.measure(a * f64::exp(-((x - m) / w).powi(2)) + c, 0.0, &mut rng)
        };
        let model = formula.bind(
            &Data::new()
                .with_numbers("y", x.iter().map(count).collect::<Vec<_>>())
                .with_numbers("x", x),
        )?;
        let fit = config.fit_model(&model)?;
        for (k, advised) in advised(&config, &model, &fit)?.into_iter().enumerate() {
            for (share, ends) in shares[k].iter_mut().zip([fit.parameters[k].interval, advised]) {
                *share += each
                    * f64::from(
                        ends.is_some_and(|[lower, upper]| (lower..=upper).contains(&truth[k])),
                    );
            }
        }
        warned += each * f64::from(!fit.converged() || !fit.warnings.is_empty());
    }
    Ok((shares, warned))
}
