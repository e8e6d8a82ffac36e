//! The plot of a model's fit: for each observation, the data with the curve and its bands, and the residuals.

mod sheet;

use std::collections::HashMap;
use std::path::Path;

use super::display::measured;
use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::result::Fit;
use crate::model::{BoundModel, Data, Expression, Observation};
use crate::plot::{GREY, Panel, captioned};
use crate::stored::write_whole;

const CURVE_POINTS: usize = 800;

/// Columns besides the one along the axis may split the rows into this many curves.
const MOST_CURVES: usize = 12;

/// With more curves than this, bands would hide them.
const MOST_BANDS: usize = 4;

/// Of more groups than this, the others are grey, and have no curves.
const MOST_GROUPS: usize = 36;

/// Peaks and other terms that are drawn apart.
const MOST_TERMS: usize = 12;

const MOST_OBSERVATIONS: usize = 12;

/// An axis is logarithmic if its values span this ratio, and their median is below
/// `CROWDED_MEDIAN` of the largest, or their lower quartile below `CROWDED_QUARTILE` of it.
const LOG_X_RATIO: f64 = 100.0;
const LOG_Y_RATIO: f64 = 300.0;
const CROWDED_MEDIAN: f64 = 0.12;
const CROWDED_QUARTILE: f64 = 0.03;

/// Values in the caption.
const MOST_VALUES: usize = 18;

/// The rows of one curve, each as its index among all values and its row in the data.
struct CurveRows {
    name: String,
    values: Vec<(usize, usize)>,
}

/// The horizontal axis.
struct Abscissa<'a> {
    label: String,
    /// The column along it, if the model has curves.
    column: Option<&'a str>,
    is_log: bool,
    /// Where a logarithmic axis shows 0.
    zero: f64,
}

struct Figure<'a> {
    model: &'a BoundModel,
    data: &'a Data,
    fit: &'a Fit,
    weighting: Weighting,
    /// Whether the σ differ by more than a factor that all share.
    is_weighted: bool,
    /// The line of a file that each row came from, if that is known.
    lines: Option<&'a [usize]>,
    observed: Vec<f64>,
    fitted: Vec<f64>,
    /// Whether it is one of many small plots.
    is_small: bool,
    /// The names of the curves so far: each keeps its colour.
    names: Vec<String>,
}

impl FitConfig {
    /// Writes an SVG of the `fit` that [`Self::fit_model`] gave for `model`: the data with their σ, a
    /// curve for each group, bands, residuals and the estimates.
    ///
    /// # Errors
    /// If the fit is of another model or other settings, or the file cannot be written. An earlier
    /// file is then left as it was.
    pub fn plot(&self, model: &BoundModel, fit: &Fit, path: impl AsRef<Path>) -> Result<(), Error> {
        write(path.as_ref(), &self.svg(model, fit, None)?)
    }

    pub(crate) fn svg(
        &self,
        model: &BoundModel,
        fit: &Fit,
        lines: Option<&[usize]>,
    ) -> Result<String, Error> {
        let mut figure = Figure::new(self, model, fit, lines)?;
        let mut panels = Vec::new();
        for index in 0..model.observations().len().min(MOST_OBSERVATIONS) {
            panels.extend(figure.panels(index)?);
        }
        captioned(&title(model), &caption(fit), &panels)
            .map_err(|fault| Error::Output(fault.to_string()))
    }
}

fn write(path: &Path, svg: &str) -> Result<(), Error> {
    write_whole(path, svg.as_bytes())
        .map_err(|fault| Error::Output(format!("cannot write {path:?}: {fault}")))
}

fn title(model: &BoundModel) -> String {
    let lines = model.text().lines().map(|it| it.split('#').next().unwrap_or_default().trim());
    lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("; ")
}

fn caption(fit: &Fit) -> Vec<String> {
    let parameters = fit.parameters.iter().map(|it| (&it.name, it.value, it.std_error));
    let values = parameters.chain(fit.derived.iter().map(|it| (&it.name, it.value, it.std_error)));
    let mut caption: Vec<String> =
        values.map(|(name, value, error)| format!("{name} = {}", measured(value, error))).collect();
    if caption.len() > MOST_VALUES {
        let rest = caption.split_off(MOST_VALUES - 1);
        caption.push(format!("and {} more", rest.len()));
    }
    caption.extend((!fit.converged()).then(|| "not converged".to_owned()));
    caption
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

/// Whether rising values span at least this ratio, and crowd at the low end of an even axis.
fn calls_for_log(values: &[f64], ratio: f64) -> bool {
    let [least, .., most] = *values else { return false };
    let share = |part: usize| values[(values.len() - 1) / part] / most;
    least > 0.0
        && most >= ratio * least
        && (share(2) < CROWDED_MEDIAN || share(4) < CROWDED_QUARTILE)
}

impl<'a> Figure<'a> {
    fn new(
        config: &FitConfig,
        model: &'a BoundModel,
        fit: &'a Fit,
        lines: Option<&'a [usize]>,
    ) -> Result<Self, Error> {
        let observed = model.observed();
        let weighting = config.likelihood(model, &observed, Some(fit))?.1;
        Ok(Self {
            model,
            data: model.data(),
            fit,
            is_weighted: fit.absolute_sigma
                || weighting.precisions.iter().any(|it| *it != 1.0 && *it != 0.0),
            weighting,
            lines,
            observed,
            fitted: fit.predict(model)?,
            is_small: false,
            names: Vec::new(),
        })
    }

    fn column(&self, name: &str) -> &'a [f64] {
        self.data.numbers(name).unwrap_or_default()
    }

    /// The rows by their labels and by their values in the `columns`, unless there are more than `most` kinds.
    fn split(
        &self,
        observation: &Observation,
        used: &[(usize, usize)],
        columns: &[&String],
        most: usize,
    ) -> Option<Vec<CurveRows>> {
        let (mut places, mut series) = (HashMap::new(), Vec::<CurveRows>::new());
        let names = observation.labels.iter();
        let label_columns: Vec<_> =
            names.filter_map(|name| Some((name, self.data.labels(name).ok()?))).collect();
        for &(index, row) in used {
            let labels = label_columns.iter().map(|(name, labels)| (name, labels.get(row)));
            let key = (
                labels.clone().map(|it| it.1).collect::<Vec<_>>(),
                columns.iter().map(|name| self.column(name)[row].to_bits()).collect::<Vec<_>>(),
            );
            let place = *places.entry(key).or_insert_with(|| {
                let labels = labels.map(|(name, label)| {
                    if label.parse::<f64>().is_ok() {
                        format!("{name} {label}")
                    } else {
                        label.to_owned()
                    }
                });
                let numbers =
                    columns.iter().map(|name| format!("{name} = {}", self.column(name)[row]));
                series.push(CurveRows {
                    name: labels.chain(numbers).collect::<Vec<_>>().join(", "),
                    values: Vec::new(),
                });
                series.len() - 1
            });
            series.get_mut(place).filter(|_| place < most)?.values.push((index, row));
        }
        Some(series)
    }

    /// The column with the most values goes along the axis, if the others are settings with few.
    fn arrange(
        &self,
        observation: &'a Observation,
        used: &[(usize, usize)],
    ) -> (Option<&'a str>, Vec<CurveRows>) {
        let groups = self.split(observation, used, &[], usize::MAX).unwrap_or_default();
        let time = self.model.time(observation);
        let varies = |name: &&String| {
            let column = self.column(name);
            groups
                .iter()
                .any(|it| it.values.iter().any(|(_, row)| column[*row] != column[it.values[0].1]))
        };
        let variety = |name: &&String| {
            let mut values = sorted(used.iter().map(|(_, row)| self.column(name)[*row]));
            values.dedup();
            (time == Some(name.as_str()) && varies(name), varies(name), values.len())
        };
        let Some(axis) = observation.columns.iter().rev().max_by_key(variety) else {
            return (None, groups);
        };
        let settings: Vec<&String> =
            observation.columns.iter().filter(|name| *name != axis).filter(varies).collect();
        match self.split(observation, used, &settings, MOST_CURVES.min(used.len() / 3)) {
            _ if settings.is_empty() => (Some(axis), groups),
            Some(series) => (Some(axis), series),
            None => (None, groups),
        }
    }

    fn abscissa(
        &self,
        observation: &Observation,
        column: Option<&'a str>,
        used: &[(usize, usize)],
    ) -> Abscissa<'a> {
        let Some(name) = column else {
            let label = match self.lines {
                _ if !observation.columns.is_empty() => "fitted value",
                Some(_) => "line",
                None => "row",
            };
            let is_log = !observation.columns.is_empty()
                && [&self.observed, &self.fitted].into_iter().all(|values| {
                    calls_for_log(
                        &sorted(used.iter().map(|(index, _)| values[*index])),
                        LOG_Y_RATIO,
                    )
                });
            return Abscissa { label: label.into(), column, is_log, zero: 0.0 };
        };
        let mut values = sorted(used.iter().map(|(_, row)| self.column(name)[*row]));
        values.dedup();
        let others: Vec<f64> = values.iter().copied().filter(|value| *value != 0.0).collect();
        let is_log = calls_for_log(&others, LOG_X_RATIO);
        let zero = if is_log { others[0] / 10.0 } else { 0.0 };
        let remark = if is_log && others.len() < values.len() {
            format!(" (0 is drawn at {})", measured(zero, None))
        } else {
            String::new()
        };
        Abscissa { label: format!("{name}{remark}"), column, is_log, zero }
    }

    fn add_curve(
        &self,
        mut panel: Panel,
        index: usize,
        x: &Abscissa<'_>,
        series: &CurveRows,
        count: usize,
        colour: usize,
    ) -> Result<Panel, Error> {
        let Some(axis) = x.column else { return Ok(panel) };
        let values = sorted(series.values.iter().map(|(_, row)| self.column(axis)[*row]));
        let (least, most) =
            (if x.is_log { values[0].max(x.zero) } else { values[0] }, values[values.len() - 1]);
        let at = |share: f64| {
            if x.is_log {
                least * (most / least).powf(share)
            } else {
                least + (most - least) * share
            }
        };
        let points = if self.is_small { sheet::CURVE_POINTS } else { CURVE_POINTS };
        let grid: Vec<f64> = (0..points)
            .map(|k| at(k as f64 / (points - 1) as f64).clamp(least, most.max(least)))
            .collect();
        // All else is as in the first row.
        let data =
            self.data.select(&vec![series.values[0].1; points]).with_numbers(axis, &grid[..]);
        let model = self.model.at_times(&data)?.only(index);
        // A band costs the square of the parameters, and these curves show none.
        if (count > MOST_BANDS || self.is_small) && self.fit.null_space.is_none() {
            let name = if count == 1 { "fit" } else { &series.name };
            return Ok(panel
                .line(name, grid.into_iter().zip(self.fit.predict(&model)?))
                .coloured(colour));
        }
        let band = self.fit.band_model(&model)?;
        let (along, percent) = (|| grid.iter().copied(), (self.fit.level * 1e6).round() / 1e4);
        let name = |alone: String| if count == 1 { alone } else { series.name.clone() };
        // Between the rows there is no σ to predict a measurement with.
        let sigma = self.fit.noise.get(index).and_then(|it| it.expression.as_ref());
        let has_columns = sigma.is_some_and(|text| {
            let reads_rows = |it: Expression| {
                it.names().iter().any(|it| *it != axis && self.data.numbers(it).is_some())
            };
            self.data.numbers(text).is_some() || Expression::parse(text).is_ok_and(reads_rows)
        });
        let ends = band.measurement();
        if count == 1 && !self.is_small && !has_columns && ends.iter().any(|it| it[0].is_finite()) {
            let ends = along().zip(ends);
            panel = panel.band(&format!("{percent}% prediction"), ends).coloured(colour).faint();
        }
        if count <= MOST_BANDS && !self.is_small {
            let ends = along().zip(band.confidence());
            panel = panel.band(&name(format!("{percent}% confidence")), ends).coloured(colour);
        }
        if count == 1 && !self.is_small {
            for term in model.separate_terms(index, &self.fit.values(), MOST_TERMS) {
                panel = panel.dashed("terms", along().zip(term)).coloured(colour + 1);
            }
        }
        Ok(panel.line(&name("fit".into()), along().zip(band.values)).coloured(colour))
    }

    /// The data with the fit, and the residuals.
    fn panels(&mut self, index: usize) -> Result<[Panel; 2], Error> {
        let (fit, observations) = (self.fit, self.model.observations());
        let (observation, first) =
            (&observations[index], observations[..index].iter().map(|it| it.rows.len()).sum());
        let values = (first..).zip(observation.rows.iter().copied());
        let used = &values.filter(|(index, _)| self.weighting.is_used(*index)).collect::<Vec<_>>();
        let (column, mut series) = self.arrange(observation, used);
        let others = series.split_off(series.len().min(MOST_GROUPS));
        let x = self.abscissa(observation, column, used);
        let mut colours = Vec::new();
        for CurveRows { name, .. } in &series {
            colours.push(
                self.names.iter().position(|known| known == name).unwrap_or(self.names.len()),
            );
            self.names.extend((!self.names.contains(name)).then(|| name.clone()));
        }
        let place = |&(index, row): &(usize, usize)| match column.map(|name| self.column(name)[row])
        {
            Some(0.0) => x.zero,
            Some(value) => value,
            None if observation.columns.is_empty() => {
                self.lines.map_or(row, |lines| lines[row]) as f64
            }
            None => self.fitted[index],
        };
        let unit = |index: usize| self.weighting.sigma(index, self.fitted[index]);
        let is_standardized = self.is_weighted || fit.loss.is_for_counts();
        let label = if is_standardized { "(data − fit) / σ" } else { "data − fit" };
        let is_y_log = match column {
            Some(_) => calls_for_log(
                &sorted(used.iter().map(|(index, _)| self.observed[*index])),
                LOG_Y_RATIO,
            ),
            None => x.is_log,
        };
        let mut top = Panel::new(&x.label, &observation.label)
            .logarithmic([x.is_log, is_y_log])
            .framed_by_dots();
        let places = sorted(used.iter().map(place));
        let ends = [places.first(), places.last()].map(|end| end.copied().unwrap_or(0.0));
        let mut bottom = Panel::new(&x.label, label)
            .logarithmic([x.is_log, false])
            .guide(ends.map(|end| (end, 0.0)));
        let rest = CurveRows {
            name: String::new(),
            values: others.into_iter().flat_map(|it| it.values).collect(),
        };
        for (series, &colour) in [(&rest, &GREY)]
            .into_iter()
            .chain(series.iter().zip(&colours))
            .filter(|it| !it.0.values.is_empty())
        {
            let name = if colours.len() == 1 { "data" } else { &series.name };
            let bar = |index: usize| if fit.absolute_sigma { unit(index) } else { 0.0 };
            let points = || series.values.iter().map(|value| (place(value), value.0));
            top = top
                .dots(name, points().map(|(x, index)| (x, self.observed[index], bar(index))))
                .coloured(colour);
            let residuals = points().map(|(x, index)| {
                (x, (self.observed[index] - self.fitted[index]) / unit(index), 0.0)
            });
            bottom = bottom.dots("", residuals).coloured(colour);
        }
        for (series, &colour) in series.iter().zip(&colours) {
            top = self.add_curve(
                top,
                index,
                &x,
                series,
                colours.len(),
                colour + usize::from(colours.len() == 1),
            )?;
        }
        if column.is_none() && observation.columns.is_empty() {
            for (series, &colour) in series.iter().zip(&colours) {
                let name = if colours.len() == 1 { "fit" } else { &series.name };
                let level = series.values.iter().map(|value| (place(value), self.fitted[value.0]));
                top = top.line(name, level).coloured(colour + usize::from(colours.len() == 1));
            }
        } else if column.is_none() {
            top = top.guide(ends.map(|end| (end, end)));
        }
        Ok([top, bottom])
    }
}
