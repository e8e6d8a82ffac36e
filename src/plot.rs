//! SVG charts. The command and the examples include this file too, so that it need not be public;
//! each uses a part of it.
#![allow(dead_code)]

use std::io;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

/// Okabe and Ito's colours, which readers with colour blindness can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];

/// Of more dots than this, an even sample is drawn.
const MOST_DOTS: usize = 5000;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Line,
    /// With an error bar where the interval has a width.
    Dots,
    Band,
    /// A line that is only background.
    Guide,
}

struct Series {
    mark: Mark,
    label: String,
    /// x, y, and the ends of an interval in y.
    points: Vec<[f64; 4]>,
}

/// A square grid of values, drawn in colour over the unit square.
struct Field {
    values: Vec<f64>,
    range: Range<f64>,
}

/// One pair of axes. Series with the same label share a colour.
pub(crate) struct Panel {
    x_label: String,
    y_label: String,
    series: Vec<Series>,
    field: Option<Field>,
}

/// The SVG backend escapes markup, but control characters would make the file invalid.
fn printable(text: &str) -> String {
    text.replace(
        |letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}'),
        " ",
    )
}

impl Panel {
    pub fn new(x_label: &str, y_label: &str) -> Self {
        Self {
            x_label: printable(x_label),
            y_label: printable(y_label),
            series: Vec::new(),
            field: None,
        }
    }

    fn add(mut self, mark: Mark, label: &str, points: impl Iterator<Item = [f64; 4]>) -> Self {
        self.series.push(Series {
            mark,
            label: printable(label),
            points: points.filter(|point| point.iter().all(|value| value.abs() < 1e300)).collect(),
        });
        self
    }

    pub fn line(self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(Mark::Line, label, points.into_iter().map(|(x, y)| [x, y, y, y]))
    }

    pub fn guide(self, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(Mark::Guide, "", points.into_iter().map(|(x, y)| [x, y, y, y]))
    }

    /// Each point is x, y and the half-length of its error bar.
    pub fn dots(self, label: &str, points: impl IntoIterator<Item = (f64, f64, f64)>) -> Self {
        self.add(
            Mark::Dots,
            label,
            points.into_iter().map(|(x, y, error)| [x, y, y - error, y + error]),
        )
    }

    pub fn band(self, label: &str, points: impl IntoIterator<Item = (f64, [f64; 2])>) -> Self {
        self.add(
            Mark::Band,
            label,
            points.into_iter().map(|(x, [lower, upper])| [x, lower, lower, upper]),
        )
    }

    /// `values` is a square grid, row by row from the bottom; `range` spans the colour scale.
    pub fn field(self, values: Vec<f64>, range: Range<f64>) -> Self {
        Self { field: Some(Field { values, range }), ..self }
    }

    /// Bands do not count, since a wide one would squeeze the data flat.
    fn extent(&self, coordinates: Range<usize>) -> Range<f64> {
        if self.field.is_some() {
            return 0.0..1.0;
        }
        let values = self
            .series
            .iter()
            .filter(|series| series.mark != Mark::Band)
            .flat_map(|series| &series.points)
            .flat_map(|point| &point[coordinates.clone()]);
        let (least, most) = values
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), value| {
                (least.min(*value), most.max(*value))
            });
        match 0.04 * (most - least) {
            _ if least > most => 0.0..1.0,
            margin if margin > 1e-12 * most.abs() + 1e-290 => least - margin..most + margin,
            _ => least - 1f64.max(least.abs())..most + 1f64.max(most.abs()),
        }
    }

    fn draw(&self, area: &Area<'_>, labels: &mut Vec<String>) -> Drawn {
        let (across, up) = (self.extent(0..1), self.extent(1..4));
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(across.clone(), up.clone())?;
        chart
            .configure_mesh()
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_labels(8)
            .y_labels(7)
            .x_label_formatter(&|value| tick(*value, &across))
            .y_label_formatter(&|value| tick(*value, &up))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.07))
            .label_style(("sans-serif", 16))
            .draw()?;

        if let Some(Field { values, range }) = &self.field {
            let side = values.len().isqrt();
            let corner =
                |column: usize, row: usize| (column as f64 / side as f64, row as f64 / side as f64);
            chart.draw_series(values.iter().enumerate().map(|(index, value)| {
                let colour = ViridisRGB::get_color(
                    ((value - range.start) / (range.end - range.start)).clamp(0.0, 1.0),
                );
                Rectangle::new(
                    [
                        corner(index % side, index / side),
                        corner(index % side + 1, index / side + 1),
                    ],
                    colour.filled(),
                )
            }))?;
        }
        let mut listed: Vec<&str> = Vec::new();
        for Series { mark, label, points } in &self.series {
            if !label.is_empty() && !labels.contains(label) {
                labels.push(label.clone());
            }
            let colour = COLOURS
                [labels.iter().position(|known| known == label).unwrap_or(0) % COLOURS.len()];
            let path =
                |coordinate: usize| points.iter().map(move |point| (point[0], point[coordinate]));
            let drawn = match mark {
                Mark::Line => chart.draw_series([PathElement::new(
                    path(1).collect::<Vec<_>>(),
                    colour.stroke_width(2),
                )])?,
                Mark::Guide => chart
                    .draw_series([PathElement::new(path(1).collect::<Vec<_>>(), BLACK.mix(0.3))])?,
                Mark::Band => chart.draw_series([Polygon::new(
                    path(2).chain(path(3).rev()).collect::<Vec<_>>(),
                    colour.mix(0.2),
                )])?,
                Mark::Dots => {
                    let sample = points.iter().step_by(points.len().div_ceil(MOST_DOTS).max(1));
                    chart.draw_series(sample.clone().filter(|point| point[3] > point[2]).map(
                        |&[x, _, lower, upper]| {
                            PathElement::new([(x, lower), (x, upper)], colour.mix(0.4))
                        },
                    ))?;
                    chart.draw_series(sample.map(|point| {
                        Circle::new(
                            (point[0], point[1]),
                            if points.len() > 200 { 2 } else { 3 },
                            colour.filled(),
                        )
                    }))?
                }
            };
            if !label.is_empty() && !listed.contains(&label.as_str()) {
                listed.push(label);
                drawn.label(label).legend(move |(x, y)| {
                    Rectangle::new([(x, y - 4), (x + 16, y + 4)], colour.filled())
                });
            }
        }
        if listed.len() > 1 {
            chart
                .configure_series_labels()
                .position(self.emptiest_corner(&across, &up))
                .label_font(("sans-serif", 16))
                .background_style(WHITE.mix(0.85))
                .border_style(BLACK.mix(0.2))
                .draw()?;
        }
        Ok(())
    }

    fn emptiest_corner(&self, across: &Range<f64>, up: &Range<f64>) -> SeriesLabelPosition {
        let is_near = |value: f64, range: &Range<f64>, end: f64| {
            ((value - range.start) / (range.end - range.start) - end).abs() < 0.33
        };
        let crowd = |x: f64, y: f64| {
            self.series
                .iter()
                .filter(|series| series.mark != Mark::Guide)
                .flat_map(|series| &series.points)
                .filter(|point| is_near(point[0], across, x) && is_near(point[1], up, y))
                .count()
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

/// A tick's value without the rounding in its last digits.
fn tick(value: f64, range: &Range<f64>) -> String {
    let value: f64 = if value.abs() < 1e-6 * (range.end - range.start) {
        0.0
    } else {
        format!("{value:.11e}").parse().unwrap_or(value)
    };
    if value == 0.0 || (1e-3..1e6).contains(&range.start.abs().max(range.end.abs())) {
        format!("{value}")
    } else {
        format!("{value:e}")
    }
}

fn render(
    title: &str,
    panels: &[Panel],
    size: (u32, u32),
    split: impl for<'a> Fn(&Area<'a>) -> Vec<Area<'a>>,
) -> io::Result<String> {
    let mut svg = String::new();
    let mut draw = || -> Drawn {
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        let mut labels = Vec::new();
        let title: String = printable(title).chars().take(size.0 as usize / 9).collect();
        split(&root.titled(&title, ("sans-serif", 20))?)
            .iter()
            .zip(panels)
            .try_for_each(|(area, panel)| panel.draw(area, &mut labels))?;
        root.present()
    };
    draw().map_err(|fault| io::Error::other(fault.to_string()))?;
    Ok(svg)
}

/// Panels one above the other, the first the tallest.
pub(crate) fn stacked(title: &str, panels: &[Panel]) -> io::Result<String> {
    let breaks: Vec<u32> = (1..panels.len() as u32).map(|index| 200 + 220 * index).collect();
    render(title, panels, (860, 235 + 220 * panels.len() as u32), |area| {
        area.split_by_breakpoints([0u32; 0], &breaks)
    })
}

/// Square panels in rows of `columns`.
pub(crate) fn grid(title: &str, panels: &[Panel], columns: usize) -> io::Result<String> {
    let rows = panels.len().div_ceil(columns);
    render(title, panels, (480 * columns as u32, 35 + 452 * rows as u32), |area| {
        area.split_evenly((rows, columns))
    })
}
