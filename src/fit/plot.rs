//! The plot of a model's fit: for each observation, the data with the curve and its bands, and the residuals.

use std::collections::HashMap;
use std::path::Path;

use super::display::seven_digits;
use super::{Band, Fit, FitConfig, Loss, Sigma};
use crate::error::Error;
use crate::model::{BoundModel, Data, Observation};
use crate::plot::{Panel, captioned};
use crate::stored::write_whole;

const CURVE_POINTS: usize = 800;

/// Columns besides the one along the axis may split the rows into this many curves.
const MOST_CURVES: usize = 12;

/// With more curves than this, bands would hide them.
const MOST_BANDS: usize = 4;

const MOST_OBSERVATIONS: usize = 12;

/// An axis is logarithmic if its values span this ratio, and their median is below
/// `CROWDED_MEDIAN` of the largest.
const LOG_X_RATIO: f64 = 100.0;
const LOG_Y_RATIO: f64 = 300.0;
const CROWDED_MEDIAN: f64 = 0.12;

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
    sigma: Option<&'a [f64]>,
    /// The line of a file that each row came from, if that is known.
    lines: Option<&'a [usize]>,
    observed: Vec<f64>,
    fitted: Vec<f64>,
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
        let path = path.as_ref();
        write_whole(path, self.svg(model, fit, None)?.as_bytes())
            .map_err(|fault| Error::Output(format!("cannot write {path:?}: {fault}")))
    }

    pub(crate) fn svg(
        &self,
        model: &BoundModel,
        fit: &Fit,
        lines: Option<&[usize]>,
    ) -> Result<String, Error> {
        let sigma = self.sigma.as_ref().map(|(Sigma::Absolute(it) | Sigma::Relative(it))| &it[..]);
        let (observed, is_used) = (model.observed(), self.used_values(model, fit)?);
        let (data, fitted) = (&model.core.data, model.predict(&fit.values())?);
        let mut figure =
            Figure { model, data, fit, sigma, lines, observed, fitted, names: Vec::new() };
        let (mut panels, mut indices) = (Vec::new(), 0..);
        for (index, observation) in model.observations().iter().enumerate().take(MOST_OBSERVATIONS)
        {
            let values =
                observation.rows.iter().zip(&mut indices).map(|(row, index)| (index, *row));
            let used: Vec<_> = values.filter(|(index, _)| is_used[*index]).collect();
            panels.extend(figure.panels(index, &used)?);
        }
        let lines =
            model.core.model.text.lines().map(|it| it.split('#').next().unwrap_or_default().trim());
        let title = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("; ");
        captioned(&title, &caption(fit), &panels).map_err(|fault| Error::Output(fault.to_string()))
    }

    /// Which of the model's values count. Bands from another model or other weights would mislead,
    /// so a fit that cannot be theirs is refused.
    fn used_values(&self, model: &BoundModel, fit: &Fit) -> Result<Vec<bool>, Error> {
        let observed = model.observed();
        let weighting =
            super::weighting::Weighting::new(self, Some(&observed), observed.len(), f64::EPSILON)?;
        let is_own = model.parameters().iter().eq(fit.parameters.iter().map(|it| &it.name))
            && fit.rows_used == weighting.rows_used()
            && fit.loss == self.loss
            && fit.absolute_sigma == matches!(self.sigma, Some(Sigma::Absolute(_)))
            && !observed.iter().any(|value| value.is_nan());
        if !is_own {
            return Err(Error::Input(
                "the fit was not made from this model with these settings".into(),
            ));
        }
        Ok(weighting.precisions.iter().map(|precision| *precision > 0.0).collect())
    }
}

/// A value to the digits that its error leaves it.
fn measured(value: f64, error: Option<f64>) -> String {
    let short = |value: f64, digits: usize| {
        seven_digits(format!("{value:.*e}", digits - 1).parse().unwrap_or(value))
    };
    match error.filter(|error| error.is_normal() && value.is_normal()) {
        Some(error) => {
            let digits = value.abs().log10().floor() - error.log10().floor() + 2.0;
            format!("{} ± {}", short(value, digits.clamp(2.0, 7.0) as usize), short(error, 2))
        }
        None => short(value, 6),
    }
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
    least > 0.0 && most >= ratio * least && values[(values.len() - 1) / 2] < CROWDED_MEDIAN * most
}

impl<'a> Figure<'a> {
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
        let varies = |name: &&String| {
            let column = self.column(name);
            groups
                .iter()
                .any(|it| it.values.iter().any(|(_, row)| column[*row] != column[it.values[0].1]))
        };
        let variety = |name: &&String| {
            let mut values = sorted(used.iter().map(|(_, row)| self.column(name)[*row]));
            values.dedup();
            (varies(name), values.len())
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
            return Abscissa { label: label.into(), column, is_log: false, zero: 0.0 };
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

    /// The model of observation `index` on a `grid` along `axis`, with all else as in `row`.
    fn curve(
        &self,
        index: usize,
        axis: &str,
        grid: &[f64],
        row: usize,
    ) -> Result<(Band, usize), Error> {
        let model =
            self.model.at(&self.data.select(&vec![row; grid.len()]).with_numbers(axis, grid))?;
        Ok((
            self.fit.band_model(&model)?,
            model.observations()[..index].iter().map(|it| it.rows.len()).sum(),
        ))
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
        let grid: Vec<f64> =
            (0..CURVE_POINTS).map(|k| at(k as f64 / (CURVE_POINTS - 1) as f64)).collect();
        let (band, first) = self.curve(index, axis, &grid, series.values[0].1)?;
        let (along, percent) = (|| grid.iter().copied(), (self.fit.level * 1e6).round() / 1e4);
        let name = |alone: String| if count == 1 { alone } else { series.name.clone() };
        // Between the rows there is no σ to predict a measurement with.
        if count == 1 && self.sigma.is_none() && self.fit.loss != Loss::Poisson {
            let ends = along().zip(band.prediction(|_| 1.0).split_off(first));
            panel = panel.band(&format!("{percent}% prediction"), ends).coloured(colour).faint();
        }
        if count <= MOST_BANDS {
            let ends = along().zip(band.confidence().split_off(first));
            panel = panel.band(&name(format!("{percent}% confidence")), ends).coloured(colour);
        }
        Ok(panel
            .line(&name("fit".into()), along().zip(band.values[first..].iter().copied()))
            .coloured(colour))
    }

    /// The data with the fit, and the residuals.
    fn panels(&mut self, index: usize, used: &[(usize, usize)]) -> Result<[Panel; 2], Error> {
        let fit = self.fit;
        let observation = &self.model.observations()[index];
        let (column, series) = self.arrange(observation, used);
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
        let (unit, label): (&dyn Fn(usize) -> f64, _) = match self.sigma {
            Some(sigma) => (&move |index| sigma[index], "(data − fit) / σ"),
            None if fit.loss == Loss::Poisson => {
                (&|index| self.fitted[index].sqrt(), "(data − fit) / √fit")
            }
            None => (&|_| 1.0, "data − fit"),
        };
        let is_y_log = column.is_some()
            && calls_for_log(
                &sorted(used.iter().map(|(index, _)| self.observed[*index])),
                LOG_Y_RATIO,
            );
        let mut top = Panel::new(&x.label, &observation.label)
            .logarithmic([x.is_log, is_y_log])
            .framed_by_dots();
        let places = sorted(used.iter().map(place));
        let ends = [places.first(), places.last()].map(|end| end.copied().unwrap_or(0.0));
        let mut bottom = Panel::new(&x.label, label)
            .logarithmic([x.is_log, false])
            .guide(ends.map(|end| (end, 0.0)));
        for (series, &colour) in series.iter().zip(&colours) {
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
