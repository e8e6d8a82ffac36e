//! Inverse prediction: the `x` at which the fitted curve gives a reading `y`. Its standard error is
//! `√(σ² + var f(x)) / |f′(x)|`, and its interval holds every `x` whose prediction band contains `y`, which
//! for a straight line is Fieller's (1954).

use rayon::prelude::*;
use serde::Serialize;

use super::band::{Band, OTHER_PARAMETERS};
use crate::deadline::OUT_OF_TIME;
use crate::error::Error;
use crate::fit::likelihood::scale::finite;
use crate::fit::result::Fit;
use crate::model::part::Part;
use crate::model::{BoundModel, Data, Observation};
use crate::roots::{crosses, narrow};

/// The curve is scanned at about this many points within the data.
const SCAN: usize = 256;

/// Beyond the data, it is scanned at these powers of 2 times their range; a solution of differential
/// equations only so far.
const BEYOND: std::ops::Range<i32> = -6..20;
const BEYOND_EQUATIONS: std::ops::Range<i32> = -6..2;
/// A root is found to this share of its bracket. If the gap there is above `JUMP` of its first change, it is a jump.
const PRECISION: f64 = 1e-10;
const JUMP: f64 = 1e-3;

/// Solutions that are listed for one reading.
const MOST_SOLUTIONS: usize = 8;

/// A value of the predictor that gives a reading.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Inverse {
    /// The reading.
    pub y: f64,
    /// The name of the predictor.
    pub predictor: String,
    /// The labels of the curve, if the model has groups.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    /// None if the curve never gives the reading.
    pub x: Option<f64>,
    /// For one new reading, with the noise of the nearest row.
    pub std_error: Option<f64>,
    /// At [`Fit::level`]. An end is none if the band contains the reading however far one goes.
    pub interval: [Option<f64>; 2],
    /// If the band contains the reading again far away on the closed side of an open interval: that ray, as
    /// in Fieller's set for a slope that is not significant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_ray: Option<[Option<f64>; 2]>,
    /// What a reader should know.
    pub warnings: Vec<String>,
}

/// One observation, in one group, as a function of its predictor.
struct Calibration<'a> {
    fit: &'a Fit,
    part: Part,
    observation: usize,
    predictor: &'a str,
    /// With the reading in its column, for a σ that depends on it.
    data: &'a Data,
    /// Each value of the predictor, rising, and a row that has it.
    rows: Vec<(f64, usize)>,
    /// The left side, at the reading.
    target: f64,
}

/// For each value of a band, a number whose change of sign is sought.
type Gap<'a> = &'a dyn Fn(&Band) -> Vec<f64>;

impl Fit {
    /// For each of the `readings` of the observed `column`, the values of the predictor that give it:
    /// all within the data, or else the nearest beyond them, for each group. `model` is the one that was fitted.
    ///
    /// # Errors
    /// If the column is not observed, its right side has more or fewer than one predictor, or a
    /// reading is not finite.
    pub fn invert(
        &self,
        model: &BoundModel,
        column: &str,
        readings: &[f64],
    ) -> Result<Vec<Inverse>, Error> {
        let (table, observations) = (model.data(), model.observations());
        let Some(index) = observations.iter().position(|it| it.observes(column)) else {
            refuse!("{column:?} is not observed, so it has no inverse");
        };
        refuse_unless!(self.is_of(model), "{OTHER_PARAMETERS}");
        let first: usize = observations[..index].iter().map(|it| it.rows.len()).sum();
        let (observation, mut found) = (&observations[index], Vec::new());
        let levels = table.levels(&observation.labels);
        let mut groups = vec![Vec::new(); levels.as_ref().map_or(1, |it| it.names.len())];
        for &row in &observation.rows {
            groups[levels.as_ref().map_or(0, |it| it.codes[row] as usize)].push(row);
        }
        groups.retain(|rows| !rows.is_empty());
        let (predictor, values) = predictor(table, observation, &groups)?;
        let stopwatch = model.deadline.stopwatch();
        for &y in readings {
            let data = table.clone().with_numbers(column, vec![y; values.len()]);
            let left = data.evaluate(&observation.label)?;
            let invert = |rows: &Vec<usize>| {
                let own = first + observation.rows.partition_point(|row| *row < rows[0]);
                let group = levels.as_ref().map(|it| it.get(rows[0]).to_owned());
                let Some(target) = finite(left[rows[0]]) else {
                    refuse!("{} is not finite for a reading of {y}", observation.label);
                };
                let mut rows: Vec<(f64, usize)> =
                    rows.iter().map(|row| (values[*row], *row)).collect();
                rows.sort_by(|a, b| a.0.total_cmp(&b.0));
                rows.dedup_by_key(|it| it.0);
                let curve = Calibration {
                    fit: self,
                    part: model.part(&[own])?,
                    observation: index,
                    predictor,
                    data: &data,
                    rows,
                    target,
                };
                let blank =
                    Inverse { y, predictor: predictor.to_owned(), group, ..Inverse::default() };
                match stopwatch.is_cut_off() {
                    true => Ok(vec![Inverse { warnings: vec![OUT_OF_TIME.into()], ..blank }]),
                    false => curve.solve(&blank),
                }
            };
            for solutions in groups.par_iter().map(invert).collect::<Vec<Result<_, Error>>>() {
                found.extend(solutions?);
            }
        }
        Ok(found)
    }
}

/// The one column that varies within the `groups` of rows.
fn predictor<'a>(
    data: &'a Data,
    observation: &'a Observation,
    groups: &[Vec<usize>],
) -> Result<(&'a str, &'a [f64]), Error> {
    let columns =
        observation.columns.iter().filter_map(|name| Some((name.as_str(), data.numbers(name)?)));
    let varies = |values: &[f64]| {
        groups.iter().any(|rows| rows.iter().any(|row| values[*row] != values[rows[0]]))
    };
    match &columns.filter(|(_, values)| varies(values)).collect::<Vec<_>>()[..] {
        [only] => Ok(*only),
        several => Err(input_error!(
            "an inverse needs one predictor that varies, but {:?} has {}: {}",
            observation.label,
            several.len(),
            several.iter().map(|it| it.0).collect::<Vec<_>>().join(", ")
        )),
    }
}

impl Calibration<'_> {
    fn band(&self, grid: &[f64]) -> Result<Band, Error> {
        let nearest = |x: &f64| {
            let above = self.rows.partition_point(|it| it.0 < *x).min(self.rows.len() - 1);
            let [below, above] = [self.rows[above.saturating_sub(1)], self.rows[above]];
            if x - below.0 < above.0 - x { below.1 } else { above.1 }
        };
        let rows: Vec<usize> = grid.iter().map(nearest).collect();
        let data = self.data.select(&rows).with_numbers(self.predictor, grid);
        let Part { model, parameters } = &self.part;
        let model = model.at_times(&data)?.only(self.observation);
        Ok(self.fit.band_of_model(&model, |k| parameters[k], false))
    }

    fn ends(&self) -> [f64; 2] {
        [self.rows[0].0, self.rows[self.rows.len() - 1].0]
    }

    /// As dense as the data are, and then ever further beyond them.
    fn grid(&self) -> Vec<f64> {
        let [least, most] = self.ends();
        let every = self.rows.len().div_ceil(SCAN);
        let knots: Vec<f64> =
            self.rows.iter().step_by(every).map(|it| it.0).chain([most]).collect();
        let parts = SCAN.div_ceil(knots.len());
        let mut grid: Vec<f64> =
            knots.windows(2).flat_map(|it| between(it[0], it[1], parts)).collect();
        let system = self.part.model.experiment();
        for factor in
            if system.is_some() { BEYOND_EQUATIONS } else { BEYOND }.map(|it| 2f64.powi(it))
        {
            grid.push(most + factor * (most - least));
            // Many curves end at 0, and are steep there.
            grid.extend(
                system
                    .is_none()
                    .then(|| [least - factor * (most - least), least / (1.0 + factor)])
                    .into_iter()
                    .flatten(),
            );
        }
        grid.sort_by(f64::total_cmp);
        grid.dedup();
        grid
    }

    /// Where a `gap` changes its sign between two points, unless it does so by a jump or a pole.
    fn refine(&self, [from, to]: [f64; 2], gap: Gap<'_>) -> Result<Option<f64>, Error> {
        let first = gap(&self.band(&[from, to])?);
        let (ends, change) = ([(from, first[0]), (to, first[1])], (first[0] - first[1]).abs());
        let at = |x: f64| self.band(&[x]).map_or(f64::NAN, |band| gap(&band)[0]);
        let [a, b] = narrow(ends, PRECISION * (to - from).abs(), 0.0, at);
        let is_root =
            crosses(a.1, b.1) && ((a.1 - b.1).abs() < JUMP * change || a.1 == 0.0 || b.1 == 0.0);
        Ok(is_root.then(|| a.0.midpoint(b.0)))
    }

    fn solve(&self, blank: &Inverse) -> Result<Vec<Inverse>, Error> {
        let (grid, [least, most]) = (self.grid(), self.ends());
        let miss =
            |band: &Band| band.values.iter().map(|value| value - self.target).collect::<Vec<_>>();
        let band = self.band(&grid)?;
        let distance = |k: &usize| (least - grid[*k]).max(grid[k + 1] - most).max(0.0);
        let (misses, mut roots) = (miss(&band), Vec::new());
        let mut brackets: Vec<usize> =
            (0..grid.len() - 1).filter(|k| crosses(misses[*k], misses[k + 1])).collect();
        brackets.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        for k in brackets {
            if roots.len() == MOST_SOLUTIONS || (distance(&k) > 0.0 && !roots.is_empty()) {
                break;
            }
            roots.extend(self.refine([grid[k], grid[k + 1]], &miss)?.map(|x| (k, x)));
        }
        if roots.is_empty() {
            let warnings =
                [&["the curve never gives this reading".to_owned()][..], &band.warnings].concat();
            return Ok(vec![Inverse { warnings, ..blank.clone() }]);
        }
        // Above 0 where the band for a new reading does not contain this one.
        let outside = |band: &Band| {
            let gap = |[lower, upper]: [f64; 2]| {
                if lower.is_nan() { lower } else { (lower - self.target).max(self.target - upper) }
            };
            band.measurement().into_iter().map(gap).collect::<Vec<_>>()
        };
        let outsides = outside(&band);
        let is_outside = |j: &usize| outsides[*j] > 0.0;
        let described = |&(k, x): &(usize, f64)| {
            let step = 1e-4 * (grid[k + 1] - grid[k]);
            let near = self.band(&[(x - step).max(grid[k]), x, x + step])?;
            let slope = (near.values[2] - near.values[0]) / (x + step - (x - step).max(grid[k]));
            let std_error = finite(near.std_errors[1].hypot(near.noise(1)) / slope.abs());
            let end = |outside_at: Option<usize>, is_inward: bool| match outside_at {
                Some(j) if std_error.is_some() => {
                    let inner = match (grid[j] > x, is_inward) {
                        (true, true) => grid[j - 1].max(x),
                        (false, true) => grid[j + 1].min(x),
                        (is_above, false) => grid[if is_above { j + 1 } else { j - 1 }],
                    };
                    // The noise of the nearest row jumps between rows, and the end may lie on such a jump.
                    Ok(self.refine([inner, grid[j]], &outside)?.or(Some(grid[j])))
                }
                _ => Ok::<_, Error>(None),
            };
            let interval = [
                end((0..=k).rfind(is_outside), true)?,
                end((k + 1..grid.len()).find(is_outside), true)?,
            ];
            let other_ray = match interval {
                [Some(_), None] if outsides[0] <= 0.0 => {
                    Some([None, end((0..=k).find(is_outside), false)?])
                }
                [None, Some(_)] if outsides[grid.len() - 1] <= 0.0 => {
                    Some([end((k + 1..grid.len()).rfind(is_outside), false)?, None])
                }
                _ => None,
            };
            let doubts = [
                (roots.len() > 1, "the curve gives this reading more than once"),
                (!(least..=most).contains(&x), "this lies beyond the data"),
                (
                    std_error.is_none(),
                    "there is no error, since the fit has none or the σ of a new reading is unknown",
                ),
                (
                    std_error.is_some() && interval.contains(&None),
                    "the interval is open, so the standard error means little",
                ),
            ];
            let warnings = doubts.iter().filter(|it| it.0).map(|it| it.1.to_owned()).collect();
            Ok(Inverse { x: Some(x), std_error, interval, other_ray, warnings, ..blank.clone() })
        };
        roots.iter().map(described).collect()
    }
}

/// The ends of so many equal parts.
fn between(from: f64, to: f64, parts: usize) -> impl Iterator<Item = f64> {
    (0..=parts)
        .map(move |k| if k == parts { to } else { from + (to - from) * k as f64 / parts as f64 })
}
