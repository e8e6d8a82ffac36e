//! Plain charts, drawn with plotters.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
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

const FONT: (&str, u32) = ("sans-serif", 16);

type Points = Vec<(f64, f64)>;

#[derive(Default)]
pub struct Chart {
    pub title: String,
    pub labels: [String; 2],
    pub is_y_log: bool,
    pub lines: Vec<(String, Points)>,
    /// Grey lines behind the others.
    pub guides: Vec<Points>,
    /// x, y and the half-length of an error bar.
    pub dots: Vec<[f64; 3]>,
    /// x, and the two ends in y.
    pub band: Vec<(f64, [f64; 2])>,
    /// A square grid row by row from the bottom, with values from 0 to 1. A NaN is left blank.
    pub field: Vec<f64>,
    /// Its ends along each axis, unless it covers the unit square.
    pub field_sides: Option<[[f64; 2]; 2]>,
}

impl Chart {
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self { title: title.into(), labels: [x_label.into(), y_label.into()], ..Self::default() }
    }

    /// A square grid of `values` over these `sides`. The title gives the range of the colours.
    pub fn field(name: &str, labels: [&str; 2], sides: [[f64; 2]; 2], values: &[f64]) -> Self {
        let [least, most] = super::span(values, 2)[..] else { unreachable!() };
        let [dark, light] = [least, most].map(|end| match least.abs().max(most.abs()) {
            0.05..1e3 => format!("{end:.2}"),
            _ => format!("{end:.1e}"),
        });
        Self {
            field: values
                .iter()
                .map(|value| (value - least) / (most - least).max(f64::MIN_POSITIVE))
                .collect(),
            field_sides: Some(sides),
            ..Self::new(&format!("{name}, {dark} (dark) to {light}"), labels[0], labels[1])
        }
    }

    pub fn log_y(self) -> Self {
        Self { is_y_log: true, ..self }
    }

    pub fn line(mut self, name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let is_drawable = |(x, y): &(f64, f64)| (x + y).is_finite() && (*y > 0.0 || !self.is_y_log);
        let points = points.into_iter().filter(is_drawable).collect();
        self.lines.push((name.into(), points));
        self
    }

    fn ranges(&self) -> [Range<f64>; 2] {
        if !self.field.is_empty() {
            return self.field_sides.unwrap_or([[0.0, 1.0]; 2]).map(|[low, high]| low..high);
        }
        let lines = self.lines.iter().map(|(_, points)| points).chain(&self.guides).flatten();
        let bars = self.dots.iter().flat_map(|&[x, y, bar]| [(x, y - bar), (x, y + bar)]);
        let edges = self.band.iter().flat_map(|(x, ends)| ends.map(|y| (*x, y)));
        let (xs, ys): (Vec<f64>, Vec<f64>) = lines.copied().chain(bars).chain(edges).unzip();
        [(xs, false), (ys, self.is_y_log)].map(|(values, is_log)| {
            let [least, most] = super::span(&values, 2)[..] else { unreachable!() };
            let margin = if most > least { 0.03 * (most - least) } else { 1.0 };
            if is_log { least / 1.2..most * 1.2 } else { least - margin..most + margin }
        })
    }

    fn emptiest_corner(&self) -> SeriesLabelPosition {
        use SeriesLabelPosition::{LowerRight, UpperLeft, UpperRight};
        let [x, y] = self.ranges();
        let even = |value: f64| if self.is_y_log { value.ln() } else { value };
        let height = |value: f64| (even(value) - even(y.start)) / (even(y.end) - even(y.start));
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        // A legend takes up to half of the width, and a quarter of the height.
        let crowd = |(is_right, is_upper): (bool, bool)| {
            let is_covered = |(at, value): &&(f64, f64)| {
                (*at > x.start.midpoint(x.end)) == is_right
                    && if is_upper { height(*value) > 0.75 } else { height(*value) < 0.25 }
            };
            points().filter(is_covered).count()
        };
        let corners =
            [(UpperRight, (true, true)), (LowerRight, (true, false)), (UpperLeft, (false, true))];
        corners.into_iter().min_by_key(|(_, side)| crowd(*side)).map_or(UpperRight, |it| it.0)
    }

    fn draw<Y>(&self, area: &DrawingArea<SVGBackend<'_>, Shift>, x: Range<f64>, y: Y) -> Result<()>
    where
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let [_, Range { start, end }] = self.ranges();
        // Within two decades, powers of ten alone would be too few.
        let y_labels = if self.is_y_log && end < 100.0 * start { 24 } else { 8 };
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, ("sans-serif", 19))
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(x, y)?;
        let plain = |value: &f64| ((value * 1e9).round() / 1e9 + 0.0).to_string();
        let scientific = |value: &f64| format!("{value:.0e}");
        chart
            .configure_mesh()
            .x_desc(&self.labels[0])
            .y_desc(&self.labels[1])
            .x_labels(7)
            .y_labels(y_labels)
            .x_label_formatter(&plain)
            .y_label_formatter(if self.is_y_log { &scientific } else { &plain })
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.07))
            .label_style(FONT)
            .draw()?;

        let side = self.field.len().isqrt();
        let [across, up] = self.ranges();
        let along = |axis: &Range<f64>, cell: usize| {
            axis.start + (axis.end - axis.start) * cell as f64 / side as f64
        };
        let corner = |column: usize, row: usize| (along(&across, column), along(&up, row));
        let cells = self.field.iter().enumerate().filter(|(_, value)| !value.is_nan());
        chart.draw_series(cells.map(|(index, value)| {
            let (column, row) = (index % side, index / side);
            let colour = ViridisRGB::get_color(value.clamp(0.0, 1.0));
            Rectangle::new([corner(column, row), corner(column + 1, row + 1)], colour.filled())
        }))?;
        chart.draw_series(
            self.guides.iter().map(|it| PathElement::new(it.clone(), BLACK.mix(0.3))),
        )?;
        let edge = |end: usize| self.band.iter().map(move |(x, ends)| (*x, ends[end]));
        let outline: Points = edge(0).chain(edge(1).rev()).collect();
        chart.draw_series([Polygon::new(outline, COLOURS[0].mix(0.25))])?;
        for &[x, y, bar] in &self.dots {
            chart.draw_series([PathElement::new(
                [(x, y - bar), (x, y + bar)],
                COLOURS[6].mix(0.3),
            )])?;
            chart.draw_series([Circle::new((x, y), 2, COLOURS[6].filled())])?;
        }
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series([PathElement::new(points.clone(), style)])?;
            line.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        if self.lines.len() > 1 {
            chart
                .configure_series_labels()
                .position(self.emptiest_corner())
                .label_font(FONT)
                .background_style(WHITE.mix(0.85))
                .border_style(BLACK.mix(0.2))
                .draw()?;
        }
        Ok(())
    }
}

/// Writes the charts as one SVG, in rows of `columns`, and says where.
pub fn save(path: impl AsRef<Path>, charts: &[Chart], columns: usize) -> Result<()> {
    let (path, rows, mut svg) = (path.as_ref(), charts.len().div_ceil(columns), String::new());
    let size = ((500 * columns as u32).max(800), 420 * rows as u32);
    let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    root.fill(&WHITE)?;
    for (chart, area) in charts.iter().zip(root.split_evenly((rows, columns))) {
        let [x, y] = chart.ranges();
        if chart.is_y_log { chart.draw(&area, x, y.log_scale()) } else { chart.draw(&area, x, y) }?;
    }
    root.present()?;
    drop(root);
    std::fs::write(path, svg).with_context(|| format!("cannot write {path:?}"))?;
    println!("plot written to {path:?}");
    Ok(())
}
