//! Many local searches from seeded random starts.

use burn::module::Module;
use burn::optim::GradientsParams;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::conjugate_gradient::ConjugateGradient;
use super::flatten::{Bounds, FlatModule, Layout};
use crate::error::{Error, require};
use crate::solver::Report;

/// Two ends are one minimum if they differ by less than this share of the region's width.
const SAME_PLACE: f64 = 1e-3;

/// Searches from starts spread over a region, and lists the distinct minima found.
///
/// The starts form a Latin hypercube. A variable without two finite limits starts at its given
/// value every time.
#[derive(Clone, Debug)]
pub struct MultiStart {
    starts: usize,
    seed: u64,
    region: Option<Bounds>,
    by_loss: bool,
}

/// One distinct minimum.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Minimum<T> {
    /// The model, or the fit, of the lowest run that ended here.
    pub result: T,
    /// The report of that run.
    pub report: Report,
    /// How many runs ended here.
    pub hits: usize,
}

/// What a [`MultiStart`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Minima<T> {
    /// Lowest first; never empty.
    pub found: Vec<Minimum<T>>,
    /// Runs that did not converge, and so are not listed.
    pub unconverged: usize,
}

impl<T> Minima<T> {
    /// The lowest minimum.
    pub fn best(&self) -> &Minimum<T> {
        &self.found[0]
    }
}

impl MultiStart {
    /// This many starts, the same ones for the same seed.
    pub fn new(starts: usize, seed: u64) -> Self {
        Self { starts, seed, region: None, by_loss: false }
    }

    /// Draws the starts from `region`, which the runs may leave. By default it is the bounds.
    #[must_use]
    pub fn with_region(self, region: Bounds) -> Self {
        Self { region: Some(region), ..self }
    }

    /// Counts ends with the same loss as one minimum, as suits a loss with symmetries.
    #[must_use]
    pub fn distinct_by_loss(self) -> Self {
        Self { by_loss: true, ..self }
    }

    /// Runs a fresh copy of `optimizer`, with its bounds and budgets, from each start.
    ///
    /// # Errors
    /// If no variable has two finite limits, a setting is refused, or no run converges.
    pub fn minimize<M: Module>(
        &self,
        optimizer: &ConjugateGradient,
        model: &M,
        mut closure: impl FnMut(M) -> (f64, GradientsParams),
    ) -> Result<Minima<M>, Error> {
        optimizer.config.validate()?;
        let mut flat = FlatModule::new(model.clone())?;
        let (given, layout) = (flat.numbers(None), flat.layout.clone());
        let mut fresh = optimizer.clone();
        self.search(layout, &optimizer.bounds, &given, |start| {
            fresh.forget();
            let (model, report) = fresh.minimize_with(flat.at(start, true), &mut closure);
            Ok((flat.numbers(Some(&model)), model, report))
        })
    }

    /// `run` takes a start to its end point, result and report. Its errors count as failed runs.
    pub(crate) fn search<T>(
        &self,
        mut layout: Layout,
        bounds: &Bounds,
        given: &[f64],
        mut run: impl FnMut(&[f64]) -> Result<(Vec<f64>, T, Report), Error>,
    ) -> Result<Minima<T>, Error> {
        require(self.starts > 0, "starts", "at least 1", self.starts)?;
        let region = self.region.as_ref().unwrap_or(bounds).resolve(&mut layout)?;
        let spans: Vec<Option<(f64, f64)>> = region
            .iter()
            .flat_map(|region| region.lower.iter().zip(&region.upper))
            .map(|(&lower, &upper)| (upper - lower).is_finite().then_some((lower, upper - lower)))
            .collect();
        refuse_unless!(
            !spans.iter().all(Option::is_none),
            "a multi-start needs a lower and an upper limit on some parameter: set bounds, or a region"
        );

        let (mut ends, mut last_failure) = (Vec::new(), String::new());
        for start in self.hypercube(&spans, given) {
            match run(&start) {
                Ok(end) if end.2.converged() => ends.push(end),
                Ok((_, _, report)) => last_failure = report.verdict(),
                Err(error) => last_failure = error.to_string(),
            }
        }
        if ends.is_empty() {
            return Err(Error::Evaluation(format!(
                "none of the {} runs converged; the last one said: {last_failure}",
                self.starts
            )));
        }
        ends.sort_by(|a, b| a.2.loss.total_cmp(&b.2.loss));
        let unconverged = self.starts - ends.len();

        let (precision, typical_loss) =
            (layout.epsilon().sqrt(), ends[ends.len() / 2].2.loss.abs());
        let (mut places, mut found) = (Vec::<Vec<f64>>::new(), Vec::<Minimum<T>>::new());
        for (point, result, report) in ends {
            let is_same = |(place, minimum): &(&Vec<f64>, &mut Minimum<T>)| {
                if self.by_loss {
                    return report.loss - minimum.report.loss
                        <= precision * minimum.report.loss.abs().max(precision * typical_loss);
                }
                (0..point.len()).all(|k| {
                    (point[k] - place[k]).abs()
                        <= SAME_PLACE
                            * spans[k].map_or(
                                place[k].abs().max(given[k].abs()).max(precision),
                                |(_, width)| width,
                            )
                })
            };
            if let Some((_, minimum)) = places.iter().zip(&mut found).find(is_same) {
                minimum.hits += 1;
            } else {
                places.push(point);
                found.push(Minimum { result, report, hits: 1 });
            }
        }
        Ok(Minima { found, unconverged })
    }

    fn hypercube(&self, spans: &[Option<(f64, f64)>], given: &[f64]) -> Vec<Vec<f64>> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let mut starts = vec![given.to_vec(); self.starts];
        let mut strata: Vec<usize> = (0..self.starts).collect();
        for (variable, span) in spans.iter().enumerate() {
            if let Some((lower, width)) = span {
                strata.shuffle(&mut rng);
                for (start, stratum) in starts.iter_mut().zip(&strata) {
                    start[variable] = lower
                        + width * (*stratum as f64 + rng.random::<f64>()) / self.starts as f64;
                }
            }
        }
        starts
    }
}
