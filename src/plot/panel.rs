//! One pair of axes, and what is drawn between them.

use plotters::coord::ranged1d::ValueFormatter;
use plotters::prelude::*;

use super::axis::{Axis, Scale};
use super::series::{Frame, Mark, Series};
use super::{Area, Drawn, printable, shortened};

/// Readers with colour blindness can tell the first seven apart, which are Okabe and Ito's.
const COLOURS: [RGBColor; 12] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
    RGBColor(120, 40, 160),
    RGBColor(140, 150, 40),
    RGBColor(130, 70, 30),
    RGBColor(160, 160, 160),
    RGBColor(200, 20, 70),
];

/// The number of the grey among them.
pub(crate) const GREY: usize = 10;

/// A small plot has at most this many dots in a series.
const MOST_SMALL_DOTS: usize = 60;

/// Of more dots than this in a panel, an even sample is drawn.
const MOST_DOTS: usize = 5000;

/// The legend is above the axes, in lines of this height. An entry has a sample, and then its letters.
const LEGEND_LINE: u32 = 20;
const SAMPLE_WIDTH: usize = 44;
const LETTER_WIDTH: usize = 9;

const MARGIN: u32 = 12;
const Y_LABEL_WIDTH: u32 = 76;

/// In a panel that its dots frame, lines widen the range by at most this share of it on each side.
const LINES_REACH: f64 = 0.3;

/// Series with the same label share a colour, and an entry in the legend.
#[derive(Default)]
pub(crate) struct Panel {
    pub(super) labels: [String; 2],
    scales: [Scale; 2],
    is_framed_by_dots: bool,
    series: Vec<Series>,
}

impl Panel {
    pub fn new(x_label: &str, y_label: &str) -> Self {
        Self { labels: [x_label, y_label].map(printable), ..Self::default() }
    }

    /// For x, and for y.
    pub fn scaled(self, scales: [Scale; 2]) -> Self {
        Self { scales, ..self }
    }

    /// Keeps a pole of a line from flattening the dots.
    pub fn framed_by_dots(self) -> Self {
        Self { is_framed_by_dots: true, ..self }
    }

    fn add(mut self, mark: Mark, label: &str, points: impl Iterator<Item = [f64; 4]>) -> Self {
        self.series.push(Series {
            mark,
            label: shortened(label, 40),
            colour: None,
            points: points.collect(),
        });
        self
    }

    /// Gives the last series a colour by number, whatever its label.
    pub fn coloured(mut self, colour: usize) -> Self {
        self.series
            .iter_mut()
            .next_back()
            .into_iter()
            .for_each(|series| series.colour = Some(colour));
        self
    }

    /// Makes the last series a lighter band.
    pub fn faint(mut self) -> Self {
        self.series
            .iter_mut()
            .next_back()
            .into_iter()
            .for_each(|series| series.mark = Mark::Band(0.1));
        self
    }

    pub fn line(self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(Mark::Line, label, points.into_iter().map(|(x, y)| [x, y, y, y]))
    }

    pub fn dashed(self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(Mark::Dashed, label, points.into_iter().map(|(x, y)| [x, y, y, y]))
    }

    pub fn guide(self, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(Mark::Guide, "", points.into_iter().map(|(x, y)| [x, y, y, y]))
    }

    /// Each point is x, y and the half-length of its error bar.
    pub fn dots(self, label: &str, points: impl IntoIterator<Item = (f64, f64, f64)>) -> Self {
        let points = points.into_iter().filter(|(x, y, _)| (x + y).is_finite());
        self.add(Mark::Dots, label, points.map(|(x, y, error)| [x, y, y - error, y + error]))
    }

    pub fn band(self, label: &str, points: impl IntoIterator<Item = (f64, [f64; 2])>) -> Self {
        self.add(
            Mark::Band(0.25),
            label,
            points.into_iter().map(|(x, [lower, upper])| [x, lower, lower, upper]),
        )
    }

    /// Bands do not count, since a wide one would squeeze the data flat.
    fn axis(&self, which: usize) -> Axis {
        let values = |is_wanted: fn(Mark) -> bool| {
            let points = self
                .series
                .iter()
                .filter(move |series| is_wanted(series.mark))
                .flat_map(|it| &it.points);
            points.flat_map(move |point| &point[which..1 + 3 * which]).copied()
        };
        let frame = Axis::around(values(|mark| mark == Mark::Dots), self.scales[which]);
        let is_near = |value: &f64| {
            !self.is_framed_by_dots
                || (-LINES_REACH..1.0 + LINES_REACH).contains(&frame.share(*value))
        };
        Axis::around(
            values(|mark| !matches!(mark, Mark::Band(_) | Mark::Dashed)).filter(is_near),
            self.scales[which],
        )
    }

    /// Each label, with its place from the left of the axes and its line, in a legend of this `width`.
    fn legend(&self, width: usize) -> Vec<(&str, usize, u32)> {
        let (mut entries, mut x, mut line) = (Vec::<(&str, usize, u32)>::new(), 0, 0);
        for Series { label, .. } in self.series.iter().filter(|it| !it.label.is_empty()) {
            if entries.iter().all(|it| it.0 != label) {
                let own = SAMPLE_WIDTH + LETTER_WIDTH * label.chars().count();
                if x > 0 && x + own > width {
                    (x, line) = (0, line + 1);
                }
                entries.push((label, x, line));
                x += own;
            }
        }
        if (2..=COLOURS.len()).contains(&entries.len()) { entries } else { Vec::new() }
    }

    /// Draws the axes and the text, and adds the series to the SVG of the `marks`. `labels` are those of the panels
    /// before it, whose colours hold.
    pub(super) fn draw(
        &self,
        area: &Area<'_>,
        labels: &mut Vec<String>,
        marks: &mut String,
    ) -> Drawn {
        let (across, up, left) = (self.axis(0), self.axis(1), (MARGIN + Y_LABEL_WIDTH) as i32);
        let legend = self.legend(area.dim_in_pixel().0 as usize - left as usize);
        let legend_height = legend.last().map_or(0, |it| (it.2 + 1) * LEGEND_LINE);
        let mut chart = ChartBuilder::on(area)
            .margin(MARGIN)
            .margin_top(MARGIN + legend_height)
            .margin_right(40)
            .x_label_area_size(44)
            .y_label_area_size(Y_LABEL_WIDTH)
            .build_cartesian_2d(across.clone(), up.clone())?;
        chart
            .configure_mesh()
            .x_desc(&self.labels[0])
            .y_desc(&self.labels[1])
            .x_labels(if self.scales[0] == Scale::Dates {
                area.dim_in_pixel().0 as usize / 130
            } else {
                8
            })
            .y_labels(7)
            .x_label_formatter(&|value| across.format_ext(value))
            .y_label_formatter(&|value| up.format_ext(value))
            .bold_line_style(BLACK.mix(0.07))
            .label_style(("sans-serif", 16))
            .draw()?;

        let dots: usize =
            self.series.iter().filter(|it| it.mark == Mark::Dots).map(|it| it.points.len()).sum();
        let frame = Frame { axes: [across, up], pixels: chart.plotting_area().get_pixel_range() };
        let (corner, mut sampled) = (area.get_base_pixel(), Vec::new());
        for series in &self.series {
            let label = &series.label;
            labels.extend((!label.is_empty() && !labels.contains(label)).then(|| label.clone()));
            let colour =
                series.colour.or(labels.iter().position(|known| known == label)).unwrap_or(0);
            let colour = COLOURS[colour % COLOURS.len()];
            *marks += &series.svg(&frame, colour, dots > 200, dots.div_ceil(MOST_DOTS));
            let Some(&(_, x, line)) = legend.iter().find(|it| it.0 == label) else { continue };
            let (x, y) = (left + x as i32, (MARGIN + line * LEGEND_LINE + 6) as i32);
            if sampled.iter().all(|(known, _)| *known != label) {
                area.draw(&Text::new(label.as_str(), (x + 26, y - 6), ("sans-serif", 16)))?;
            }
            if !sampled.contains(&(label, series.mark)) {
                *marks += &series.sample((corner.0 + x, corner.1 + y), colour);
                sampled.push((label, series.mark));
            }
        }
        Ok(())
    }

    /// With a few ticks, and neither titles nor a legend.
    pub(super) fn draw_small(&self, area: &Area<'_>, marks: &mut String) -> Drawn {
        if self.series.is_empty() {
            return Ok(());
        }
        let (across, up) = (self.axis(0), self.axis(1));
        let mut chart = ChartBuilder::on(area)
            .margin_top(20)
            .margin_right(14)
            .x_label_area_size(22)
            .y_label_area_size(40)
            .build_cartesian_2d(across.clone(), up.clone())?;
        chart
            .configure_mesh()
            .disable_mesh()
            .x_labels(if self.scales[0] == Scale::Dates { 2 } else { 3 })
            .y_labels(4)
            .x_label_formatter(&|value| across.format_ext(value))
            .y_label_formatter(&|value| up.format_ext(value))
            .set_all_tick_mark_size(3)
            .axis_style(BLACK.mix(0.4))
            .label_style(("sans-serif", 12))
            .draw()?;
        let frame = Frame { axes: [across, up], pixels: chart.plotting_area().get_pixel_range() };
        for series in &self.series {
            let colour = COLOURS[series.colour.unwrap_or(0) % COLOURS.len()];
            *marks +=
                &series.svg(&frame, colour, true, series.points.len().div_ceil(MOST_SMALL_DOTS));
        }
        Ok(())
    }
}
