//! The labels and the scales that suit the data.

use super::config::AxisScale;
use super::{Figure, sorted};
use crate::fit::likelihood::reweighting::root_mean_square;
use crate::model::Observation;
use crate::plot::Scale;

/// An axis is logarithmic if its values span this ratio, and their median is below
/// `CROWDED_MEDIAN` of the largest, or their lower quartile below `CROWDED_QUARTILE` of it.
const LOG_X_RATIO: f64 = 100.0;
const LOG_Y_RATIO: f64 = 300.0;
const CROWDED_MEDIAN: f64 = 0.12;
const CROWDED_QUARTILE: f64 = 0.03;

/// The noise is uneven if the highest third of the values has this multiple of that of the lowest.
const UNEVEN_NOISE: f64 = 2.5;

/// The horizontal axis.
pub(super) struct Abscissa<'a> {
    pub label: String,
    /// The column along it, if the model has curves.
    pub column: Option<&'a str>,
    pub scale: Scale,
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
    /// What the file calls a column, with its unit.
    fn title_of(&self, name: &str) -> String {
        let title = self.data.heading(name).map(|it| it.title.as_str());
        title.filter(|it| !it.is_empty()).unwrap_or(name).to_owned()
    }

    /// `used` has the index of each value, and its row.
    pub(super) fn abscissa(
        &self,
        observation: &Observation,
        column: Option<&'a str>,
        used: &[(usize, usize)],
    ) -> Abscissa<'a> {
        let is_log = |suits: bool| self.settings.x_scale.map_or(suits, |it| it == AxisScale::Log);
        let (label, scale) = match column {
            Some(name) => {
                let mut values = sorted(used.iter().map(|(_, row)| self.column(name)[*row]));
                values.dedup();
                let has_zero = values.contains(&0.0);
                values.retain(|value| *value != 0.0);
                let is_date = self.data.heading(name).is_some_and(|it| it.is_date);
                let least = values.iter().find(|value| **value > 0.0).filter(|_| has_zero);
                let scale = match is_log(!is_date && calls_for_log(&values, LOG_X_RATIO)) {
                    true => Scale::Log(least.map(|least| least / 10.0)),
                    false if is_date => Scale::Dates,
                    false => Scale::Linear,
                };
                (self.title_of(name), scale)
            }
            None => {
                let (label, suits) = match self.lines {
                    _ if !observation.columns.is_empty() => {
                        let fitted = sorted(used.iter().map(|(index, _)| self.fitted[*index]));
                        (
                            "fitted value",
                            self.suits_log(used) && calls_for_log(&fitted, LOG_Y_RATIO),
                        )
                    }
                    Some(_) => ("line", false),
                    None => ("row", false),
                };
                (label.into(), if is_log(suits) { Scale::Log(None) } else { Scale::Linear })
            }
        };
        Abscissa { label: self.settings.x_label.clone().unwrap_or(label), column, scale }
    }

    /// The label and the scale of the readings.
    pub(super) fn ordinate(
        &self,
        observation: &Observation,
        x: &Abscissa<'_>,
        used: &[(usize, usize)],
    ) -> (String, Scale) {
        let is_log = match self.settings.y_scale {
            Some(scale) => scale == AxisScale::Log,
            None if x.column.is_none() => x.scale.is_log() && !observation.columns.is_empty(),
            None => self.suits_log(used),
        };
        let name = observation.label.trim_matches(['"', '\'', '`']);
        let label =
            self.settings.y_label.clone().unwrap_or_else(|| match self.data.heading(name) {
                Some(_) => self.title_of(name),
                None => observation.label.clone(),
            });
        (label, if is_log { Scale::Log(None) } else { Scale::Linear })
    }

    /// Under even noise, logarithms would show little but the noise of the lowest readings.
    fn suits_log(&self, used: &[(usize, usize)]) -> bool {
        let mut indices: Vec<usize> = used.iter().map(|it| it.0).collect();
        if !calls_for_log(&sorted(indices.iter().map(|it| self.observed[*it])), LOG_Y_RATIO) {
            return false;
        }
        indices.sort_by(|a, b| self.fitted[*a].total_cmp(&self.fitted[*b]));
        let noise = |indices: &[usize]| {
            root_mean_square(indices.iter().map(|it| self.observed[*it] - self.fitted[*it]))
        };
        let third = indices.len().div_ceil(3);
        noise(&indices[indices.len() - third..]) >= UNEVEN_NOISE * noise(&indices[..third])
    }
}
