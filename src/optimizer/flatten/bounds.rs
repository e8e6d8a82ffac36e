//! Bounds as users state them: by parameter name.

use std::ops::{Bound, Range, RangeBounds};

use burn::tensor::DType;

use super::layout::{Layout, Segment};
use crate::error::{Error, some_names};
use crate::solver::ActiveBound;
use crate::solver::active_set::BoxLimits;

/// Lower and upper limits on parameters. The closure never sees a point outside them: a start that
/// lies outside is moved to the nearest point inside.
///
/// A name is a path in the module (`layers.0.weight`), the path of a whole submodule (`layers.0`),
/// or one element in row-major order (`rates[2]`). A `Param` that is the whole model is called
/// `value`. Where entries overlap, the later one holds.
///
/// ```
/// let bounds = burn_ncg::Bounds::new()
///     .with("rates", 0.0..)
///     .with("fraction", 0.0..=1.0)
///     .with_elements("position", [-1.0, -2.0], [1.0, f64::INFINITY]);
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bounds {
    entries: Vec<NamedLimits>,
}

#[derive(Clone, Debug, PartialEq)]
struct NamedLimits {
    /// None for every parameter.
    name: Option<String>,
    /// One limit for all the elements named, or one for each.
    lower: Vec<f64>,
    upper: Vec<f64>,
}

impl Bounds {
    /// No limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// The same limits on every trainable parameter.
    pub fn all(range: impl RangeBounds<f64>) -> Self {
        Self::new().with_range(None, range)
    }

    /// Limits one parameter, submodule or element. A range that excludes its end stops one float short of it.
    #[must_use]
    pub fn with(self, name: &str, range: impl RangeBounds<f64>) -> Self {
        self.with_range(Some(name.to_owned()), range)
    }

    /// Gives each element of a parameter its own limits, which may be infinite.
    #[must_use]
    pub fn with_elements(
        mut self,
        name: &str,
        lower: impl Into<Vec<f64>>,
        upper: impl Into<Vec<f64>>,
    ) -> Self {
        self.entries.push(NamedLimits {
            name: Some(name.to_owned()),
            lower: lower.into(),
            upper: upper.into(),
        });
        self
    }

    fn with_range(mut self, name: Option<String>, range: impl RangeBounds<f64>) -> Self {
        let limit = |bound: Bound<&f64>, inward: fn(f64) -> f64, none: f64| match bound {
            Bound::Excluded(limit) if limit.is_finite() => inward(*limit),
            Bound::Included(limit) | Bound::Excluded(limit) => *limit,
            Bound::Unbounded => none,
        };
        self.entries.push(NamedLimits {
            name,
            lower: vec![limit(range.start_bound(), f64::next_up, f64::NEG_INFINITY)],
            upper: vec![limit(range.end_bound(), f64::next_down, f64::INFINITY)],
        });
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// For one `row` of a batch of this shape. An entry with limits for the whole batch keeps that row's.
    pub(crate) fn of_row(&self, row: usize, [rows, columns]: [usize; 2]) -> Self {
        let own = |limits: &[f64]| match limits.len() == rows * columns {
            true => limits[row * columns..][..columns].to_vec(),
            false => limits.to_vec(),
        };
        let entries = self.entries.iter().map(|NamedLimits { name, lower, upper }| NamedLimits {
            name: name.clone(),
            lower: own(lower),
            upper: own(upper),
        });
        Self { entries: entries.collect() }
    }

    /// What can be checked without a model.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        for entry in &self.entries {
            let refuse = |fault: String| {
                Err(input_error!(
                    "the bounds of {} {fault}",
                    entry.name.as_ref().map_or("all parameters".into(), |name| format!("{name:?}"))
                ))
            };
            if entry.lower.len() != entry.upper.len() {
                return refuse(format!(
                    "have {} lower limits but {} upper ones",
                    entry.lower.len(),
                    entry.upper.len()
                ));
            }
            let holds_a_number = |(lower, upper): &(&f64, &f64)| {
                lower <= upper && **lower < f64::INFINITY && **upper > f64::NEG_INFINITY
            };
            if let Some((lower, upper)) =
                entry.lower.iter().zip(&entry.upper).find(|pair| !holds_a_number(pair))
            {
                return refuse(format!(
                    "hold no number: the lower limit is {lower} and the upper {upper}"
                ));
            }
        }
        Ok(())
    }

    /// The limits of each variable, or none if there are no bounds.
    pub(crate) fn resolve(&self, layout: &mut Layout) -> Result<Option<BoxLimits>, Error> {
        if self.is_empty() {
            return Ok(None);
        }
        self.validate()?;
        let mut limits = BoxLimits::open(layout.len());
        for entry in &self.entries {
            let range =
                entry.name.as_ref().map_or(Ok(0..layout.len()), |name| layout.find(name))?;
            if entry.lower.len() != 1 && entry.lower.len() != range.len() {
                refuse!(
                    "{:?} has {} elements, but its bounds have {}",
                    entry.name.as_deref().unwrap_or_default(),
                    range.len(),
                    entry.lower.len()
                );
            }
            for (index, (lower, upper)) in range.zip(entry.lower.iter().zip(&entry.upper).cycle()) {
                (limits.lower[index], limits.upper[index]) = (*lower, *upper);
            }
        }
        for segment in &mut layout.segments {
            for index in segment.range.clone() {
                let (lower, upper) = (&mut limits.lower[index], &mut limits.upper[index]);
                segment.is_used |= lower.is_finite() || upper.is_finite();
                if segment.dtype == DType::F32 {
                    (*lower, *upper) = single_precision(*lower, *upper).ok_or_else(|| {
                        input_error!(
                            "no f32 lies between the bounds of `{}`, {lower} and {upper}",
                            segment.name
                        )
                    })?;
                }
            }
        }
        Ok(Some(limits))
    }
}

/// Rounds limits inward, so that no f32 between them lies outside the user's. Equal limits fix the
/// variable at the nearest f32.
fn single_precision(lower: f64, upper: f64) -> Option<(f64, f64)> {
    let (mut low, mut high) = (lower as f32, upper as f32);
    if lower < upper {
        low = if f64::from(low) < lower { low.next_up() } else { low };
        high = if f64::from(high) > upper { high.next_down() } else { high };
    }
    (low <= high && low < f32::INFINITY && high > f32::NEG_INFINITY)
        .then(|| (low.into(), high.into()))
}

impl Layout {
    /// The variables that a name stands for.
    pub(crate) fn find(&self, name: &str) -> Result<Range<usize>, Error> {
        if let Some(segment) = self.named(name) {
            return Ok(segment.range.clone());
        }
        let is_under = |segment: &&Segment| {
            segment.name.strip_prefix(name).is_some_and(|rest| rest.starts_with(['.', '[']))
        };
        // The parameters of a submodule are visited together, so they are adjacent, as are a group's.
        let whole = self
            .segments
            .iter()
            .filter(is_under)
            .map(|segment| segment.range.clone())
            .reduce(|first, last| first.start..last.end);
        let element = || {
            let (path, index) = name.strip_suffix(']')?.rsplit_once('[')?;
            let index = self.named(path)?.range.clone().nth(index.parse().ok()?)?;
            Some(index..index + 1)
        };
        whole.or_else(element).ok_or_else(|| {
            let known: Vec<String> = self
                .segments
                .iter()
                .map(|segment| match segment.range.len() {
                    1 => segment.name.escape_debug().to_string(),
                    count => format!("{} ({count} elements)", segment.name),
                })
                .collect();
            input_error!(
                "there is no trainable parameter {name:?}; there are: {}",
                some_names(known)
            )
        })
    }

    pub(crate) fn active_bounds(&self, limits: &BoxLimits, point: &[f64]) -> Vec<ActiveBound> {
        let active = |segment: &Segment| {
            let on = |limit: &[f64]| {
                segment
                    .range
                    .clone()
                    .filter(|&index| point[index] == limit[index])
                    .map(|index| index - segment.range.start)
                    .collect()
            };
            ActiveBound {
                name: segment.name.clone(),
                lower: on(&limits.lower),
                upper: on(&limits.upper),
            }
        };
        self.segments
            .iter()
            .map(active)
            .filter(|bound| !(bound.lower.is_empty() && bound.upper.is_empty()))
            .collect()
    }
}
