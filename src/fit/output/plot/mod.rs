//! The plot of a model's fit: for each observation, the data with the curve and its bands, and the residuals.

mod axes;
pub(crate) mod config;
mod grid;
mod sheet;

use std::collections::HashMap;
use std::path::Path;

use super::numbers::measured;
use crate::error::Error;
use crate::fit::config::FitConfig;
use crate::fit::likelihood::weighting::Weighting;
use crate::fit::result::Fit;
use crate::model::data::Line;
use crate::model::{BoundModel, Data, Expression, Observation};
use crate::plot::{GREY, Panel, Scale, ZERO_GAP, captioned};
use crate::stored::write_whole;
use axes::Abscissa;
use config::PlotConfig;

/// Before those that its bends call for.
const CURVE_POINTS: usize = 600;

/// Columns besides the one along the axis may split the rows into this many curves.
const MOST_CURVES: usize = 12;

/// With more curves than this, bands would hide them.
const MOST_BANDS: usize = 4;

/// Of more groups than this, the others are grey, and have no curves.
const MOST_GROUPS: usize = 36;

/// Peaks and other terms that are drawn apart.
const MOST_TERMS: usize = 12;

const MOST_OBSERVATIONS: usize = 12;

/// Values in the caption.
const MOST_VALUES: usize = 18;

/// The rows of one curve, each as its index among all values and its row in the data.
struct CurveRows {
    name: String,
    values: Vec<(usize, usize)>,
}

struct Figure<'a> {
    model: &'a BoundModel,
    data: &'a Data,
    fit: &'a Fit,
    settings: &'a PlotConfig,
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
    /// The number of readings that a logarithmic axis cannot show.
    hidden: usize,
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
        let mut caption = caption(fit);
        caption.extend(
            (figure.hidden > 0).then(|| format!("not shown, at or below 0: {}", figure.hidden)),
        );
        captioned(&title(model, &self.plot), &caption, &panels)
            .map_err(|fault| Error::Output(fault.to_string()))
    }
}

fn write(path: &Path, svg: &str) -> Result<(), Error> {
    write_whole(path, svg.as_bytes())
        .map_err(|fault| Error::Output(format!("cannot write {path:?}: {fault}")))
}

fn title(model: &BoundModel, settings: &PlotConfig) -> String {
    if let Some(title) = &settings.title {
        return title.clone();
    }
    let lines = model.text().lines().map(|it| it.split('#').next().unwrap_or_default().trim());
    lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("; ")
}

fn caption(fit: &Fit) -> Vec<String> {
    let mut caption: Vec<String> = fit
        .quantities()
        .map(|it| format!("{} = {}", it.name, measured(it.value, it.std_error)))
        .collect();
    if caption.len() > MOST_VALUES {
        // Those that all groups share come first.
        caption.sort_by_key(|entry| entry.contains('['));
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

impl<'a> Figure<'a> {
    fn new(
        config: &'a FitConfig,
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
            settings: &config.plot,
            hidden: 0,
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

    fn add_curve(
        &self,
        mut panel: Panel,
        index: usize,
        (x, up): (&Abscissa<'_>, Scale),
        series: &CurveRows,
        count: usize,
        colour: usize,
    ) -> Result<Panel, Error> {
        let Some(axis) = x.column else { return Ok(panel) };
        let values = sorted(series.values.iter().map(|(_, row)| self.column(axis)[*row]));
        let zero = x.scale.place_of_zero().filter(|_| values.contains(&0.0));
        let first = values.iter().copied().find(|it| !x.scale.is_log() || *it > 0.0);
        // All else is as in the first row.
        let at = |grid: &[f64]| {
            let data =
                self.data.select(&vec![series.values[0].1; grid.len()]).with_numbers(axis, grid);
            Ok::<_, Error>(self.model.at_times(&data)?.only(index))
        };
        let Some(first) = first else { return Ok(panel) };
        let ends = [zero.map_or(first, |zero| ZERO_GAP * zero), values[values.len() - 1]];
        let points = if self.is_small { sheet::CURVE_POINTS } else { CURVE_POINTS };
        let readings = series.values.iter().map(|it| self.observed[it.0]);
        let mut grid = grid::adaptive(ends, points, [x.scale, up], readings, |grid| {
            self.fit.predict(&at(grid)?)
        })?;
        let mut places = grid.clone();
        // The value at 0 is a short level line, apart from the curve.
        if let Some(zero) = zero {
            grid.splice(..0, [0.0; 3]);
            places.splice(..0, [zero, zero * ZERO_GAP.sqrt(), f64::NAN]);
        }
        let model = at(&grid)?;
        // A band costs the square of the parameters, and these curves show none.
        if (count > MOST_BANDS || self.is_small) && self.fit.null_space.is_none() {
            let name = if count == 1 { "fit" } else { &series.name };
            return Ok(panel
                .line(name, places.into_iter().zip(self.fit.predict(&model)?))
                .coloured(colour));
        }
        let band = self.fit.band_model(&model)?;
        let (along, percent) = (|| places.iter().copied(), (self.fit.level * 1e6).round() / 1e4);
        let name = |alone: String| if count == 1 { alone } else { series.name.clone() };
        // Between the rows there is no σ to predict a measurement with.
        let sigma = self.fit.noise.get(index).and_then(|it| it.expression.as_ref());
        let has_columns = sigma.is_some_and(|text| {
            let reads_rows = |it: Expression| {
                it.names().iter().any(|it| *it != axis && self.data.numbers(it).is_some())
            };
            self.data.numbers(text).is_some() || Expression::parse(text).is_ok_and(reads_rows)
        });
        let has_columns =
            has_columns || self.fit.noise.get(index).is_some_and(|it| it.by.is_some());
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
            Some(0.0) => x.scale.place_of_zero().unwrap_or(0.0),
            Some(value) => value,
            None if observation.columns.is_empty() => {
                self.lines.map_or(row, |lines| Line(lines[row]).number()) as f64
            }
            None => self.fitted[index],
        };
        let unit = |index: usize| self.weighting.sigma(index, self.fitted[index]);
        let is_standardized = self.is_weighted || fit.loss.is_for_counts();
        let label = if is_standardized { "(data − fit) / σ" } else { "data − fit" };
        let (y_label, up) = self.ordinate(observation, &x, used);
        let is_shown = |value: &&(usize, usize)| {
            !(x.scale.is_log() && place(value) <= 0.0
                || up.is_log() && self.observed[value.0] <= 0.0)
        };
        let hidden = used.len() - used.iter().filter(is_shown).count();
        let mut top = Panel::new(&x.label, &y_label).scaled([x.scale, up]).framed_by_dots();
        let places = sorted(used.iter().map(place).filter(|it| !x.scale.is_log() || *it > 0.0));
        let ends = [places.first(), places.last()].map(|end| end.copied().unwrap_or(0.0));
        let mut bottom = Panel::new(&x.label, label)
            .scaled([x.scale, Scale::Linear])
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
                (&x, up),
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
        self.hidden += hidden;
        Ok([top, bottom])
    }
}
