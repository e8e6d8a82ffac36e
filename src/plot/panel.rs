//! One pair of axes, and what is drawn between them.

use plotters::coord::ranged1d::ValueFormatter;
use plotters::prelude::*;

use super::axis::Axis;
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

/// In a panel that its dots frame, lines widen the range by at most this share of it on each side.
const LINES_REACH: f64 = 0.3;

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Line,
    /// A thin line, which does not widen the axes.
    Dashed,
    /// With an error bar where the interval has a width.
    Dots,
    /// Of this opacity.
    Band(f64),
    /// A line that is only background.
    Guide,
}

struct Series {
    mark: Mark,
    label: String,
    colour: Option<usize>,
    /// x, y, and the ends of an interval in y.
    points: Vec<[f64; 4]>,
}

/// Series with the same label share a colour, and an entry in the legend.
#[derive(Default)]
pub(crate) struct Panel {
    pub(super) labels: [String; 2],
    is_log: [bool; 2],
    is_framed_by_dots: bool,
    series: Vec<Series>,
}

impl Panel {
    pub fn new(x_label: &str, y_label: &str) -> Self {
        Self { labels: [x_label, y_label].map(printable), ..Self::default() }
    }

    /// For x, and for y.
    pub fn logarithmic(self, is_log: [bool; 2]) -> Self {
        Self { is_log, ..self }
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
        let frame = Axis::around(values(|mark| mark == Mark::Dots), self.is_log[which]);
        let is_near = |value: &f64| {
            !self.is_framed_by_dots
                || (-LINES_REACH..1.0 + LINES_REACH).contains(&frame.share(*value))
        };
        Axis::around(
            values(|mark| !matches!(mark, Mark::Band(_) | Mark::Dashed)).filter(is_near),
            self.is_log[which],
        )
    }

    /// `labels` are those of the panels before it, whose colours hold.
    pub(super) fn draw<'a>(&self, area: &Area<'a>, labels: &mut Vec<String>) -> Drawn {
        let (across, up) = (self.axis(0), self.axis(1));
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .margin_right(24)
            .x_label_area_size(44)
            .y_label_area_size(76)
            .build_cartesian_2d(across.clone(), up.clone())?;
        chart
            .configure_mesh()
            .x_desc(&self.labels[0])
            .y_desc(&self.labels[1])
            .x_labels(8)
            .y_labels(7)
            .x_label_formatter(&|value| across.format_ext(value))
            .y_label_formatter(&|value| up.format_ext(value))
            .bold_line_style(BLACK.mix(0.07))
            .label_style(("sans-serif", 16))
            .draw()?;

        let dots: usize =
            self.series.iter().filter(|it| it.mark == Mark::Dots).map(|it| it.points.len()).sum();
        let mut listed: Vec<(&str, RGBColor)> = Vec::new();
        for series in &self.series {
            let label = &series.label;
            labels.extend((!label.is_empty() && !labels.contains(label)).then(|| label.clone()));
            let colour =
                series.colour.or(labels.iter().position(|known| known == label)).unwrap_or(0);
            let colour = COLOURS[colour % COLOURS.len()];
            series.draw(&mut chart, &up, colour, dots > 200, dots.div_ceil(MOST_DOTS))?;
            listed.extend(
                (!label.is_empty() && listed.iter().all(|it| it.0 != label))
                    .then_some((label.as_str(), colour)),
            );
        }
        if !(2..=COLOURS.len()).contains(&listed.len()) {
            return Ok(());
        }
        for (label, colour) in listed {
            let marks = || {
                self.series.iter().filter(|series| series.label == label).map(|series| series.mark)
            };
            let shown = |mark: Mark| colour.mix(f64::from(marks().any(|own| own == mark)));
            let opacity = marks()
                .find_map(|mark| if let Mark::Band(opacity) = mark { Some(opacity) } else { None });
            let (band, line, dot) =
                (colour.mix(opacity.unwrap_or(0.0)), shown(Mark::Line), shown(Mark::Dots));
            let dash = shown(Mark::Dashed);
            chart.draw_series(std::iter::empty::<Circle<(f64, f64), i32>>())?.label(label).legend(
                move |at| {
                    EmptyElement::at(at)
                        + Rectangle::new([(0, -6), (20, 6)], band.filled())
                        + PathElement::new([(0, 0), (20, 0)], line.stroke_width(2))
                        + PathElement::new([(0, 0), (7, 0)], dash)
                        + PathElement::new([(13, 0), (20, 0)], dash)
                        + Circle::new((10, 0), 3, dot.filled())
                },
            );
        }
        chart
            .configure_series_labels()
            .position(self.emptiest_corner(&across, &up))
            .label_font(("sans-serif", 16))
            .background_style(WHITE.mix(0.85))
            .border_style(BLACK.mix(0.2))
            .draw()
    }

    /// With a few ticks, and neither titles nor a legend.
    pub(super) fn draw_small(&self, area: &Area<'_>) -> Drawn {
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
            .x_labels(3)
            .y_labels(4)
            .x_label_formatter(&|value| across.format_ext(value))
            .y_label_formatter(&|value| up.format_ext(value))
            .set_all_tick_mark_size(3)
            .axis_style(BLACK.mix(0.4))
            .label_style(("sans-serif", 12))
            .draw()?;
        self.series.iter().try_for_each(|series| {
            let colour = COLOURS[series.colour.unwrap_or(0) % COLOURS.len()];
            series.draw(
                &mut chart,
                &up,
                colour,
                true,
                series.points.len().div_ceil(MOST_SMALL_DOTS),
            )
        })
    }

    fn emptiest_corner(&self, across: &Axis, up: &Axis) -> SeriesLabelPosition {
        // A hidden dot is a greater loss than one of the many points of a line.
        let crowd = |x: f64, y: f64| {
            let is_near = |point: &&[f64; 4]| {
                (across.share(point[0]) - x).abs() < 0.3 && (up.share(point[1]) - y).abs() < 0.4
            };
            let hidden = |it: &Series| {
                it.points.iter().filter(is_near).count()
                    * if it.mark == Mark::Dots { 100 } else { 1 }
            };
            self.series
                .iter()
                .filter(|series| series.mark != Mark::Guide)
                .map(hidden)
                .sum::<usize>()
        };
        let corners = [
            (SeriesLabelPosition::UpperRight, crowd(1.0, 1.0)),
            (SeriesLabelPosition::UpperLeft, crowd(0.0, 1.0)),
            (SeriesLabelPosition::LowerRight, crowd(1.0, 0.0)),
            (SeriesLabelPosition::LowerLeft, crowd(0.0, 0.0)),
        ];
        corners
            .into_iter()
            .min_by_key(|(_, crowd)| *crowd)
            .map_or(SeriesLabelPosition::UpperRight, |(corner, _)| corner)
    }
}

impl Series {
    fn draw(
        &self,
        chart: &mut Chart<'_, '_>,
        up: &Axis,
        colour: RGBColor,
        is_crowded: bool,
        stride: usize,
    ) -> Drawn {
        let runs = self.points.split(|point| point.iter().any(|value| !value.is_finite()));
        let path = |points: &[[f64; 4]], k: usize| {
            points.iter().map(|point| (point[0], up.clamp(point[k]))).collect::<Vec<_>>()
        };
        match self.mark {
            Mark::Line | Mark::Guide => {
                let style = if self.mark == Mark::Line {
                    colour.stroke_width(2)
                } else {
                    BLACK.mix(0.3).into()
                };
                // Broken where it is out of the panel, as across a pole.
                let is_inside = |point: &[f64; 4]| up.clamp(point[1]) == point[1];
                let pieces = runs.flat_map(|run| run.chunk_by(|a, b| is_inside(a) || is_inside(b)));
                chart.draw_series(
                    pieces.filter(|it| it.len() > 1).map(|it| PathElement::new(path(it, 1), style)),
                )
            }
            Mark::Dashed => {
                let is_inside =
                    |piece: &&[[f64; 4]]| piece.iter().all(|it| up.clamp(it[1]) == it[1]);
                let dashes = runs.flat_map(|run| run.chunks(8)).map(|it| &it[..it.len().min(6)]);
                chart.draw_series(
                    dashes.filter(is_inside).map(|it| PathElement::new(path(it, 1), colour)),
                )
            }
            Mark::Band(opacity) => chart.draw_series(runs.filter(|run| run.len() > 1).map(|run| {
                let outline: Vec<_> =
                    path(run, 2).into_iter().chain(path(run, 3).into_iter().rev()).collect();
                Polygon::new(outline, colour.mix(opacity))
            })),
            Mark::Dots => {
                let sample = self.points.iter().step_by(stride.max(1));
                let (radius, opacity) = if is_crowded { (2, 0.6) } else { (3, 1.0) };
                let bars = sample.clone().filter(|point| point[3] > point[2]);
                chart.draw_series(bars.map(|&[x, _, lower, upper]| {
                    PathElement::new([(x, lower), (x, upper)], colour.mix(0.4 * opacity))
                }))?;
                chart.draw_series(sample.map(|point| {
                    Circle::new((point[0], point[1]), radius, colour.mix(opacity).filled())
                }))
            }
        }
        .map(drop)
    }
}
