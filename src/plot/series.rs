//! Lines, bands and dots as SVG. Plotters would round them to whole pixels, which turns a curve into stairs.

use std::ops::Range;

use plotters::style::RGBColor;

use super::axis::{Axis, Scale};

/// `2⁶⁴` over the golden ratio. Its multiples have no period.
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

/// Far beyond a panel, a line's direction within it no longer changes.
const FAR: f64 = 1e6;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mark {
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

pub(super) struct Series {
    pub mark: Mark,
    pub label: String,
    pub colour: Option<usize>,
    /// x, y, and the ends of an interval in y.
    pub points: Vec<[f64; 4]>,
}

/// Where the axes of a panel are on the page.
pub(super) struct Frame {
    pub axes: [Axis; 2],
    pub pixels: (Range<i32>, Range<i32>),
}

impl Frame {
    /// From 0 to 1 within the panel.
    fn shares(&self, x: f64, y: f64) -> [f64; 2] {
        [self.axes[0].share(x), self.axes[1].share(y)].map(|it| it.clamp(-FAR, FAR))
    }

    fn place(&self, shares: [f64; 2]) -> [f64; 2] {
        let ([x, y], (across, up)) = (shares.map(|it| it.clamp(0.0, 1.0)), &self.pixels);
        let length = |pixels: &Range<i32>| f64::from(pixels.end - 1 - pixels.start);
        [f64::from(across.start) + x * length(across), f64::from(up.end - 1) - y * length(up)]
    }

    fn path(&self, shares: impl Iterator<Item = [f64; 2]>) -> String {
        let points = shares.map(|it| self.place(it)).map(|[x, y]| format!("{x:.2},{y:.2}"));
        points.collect::<Vec<_>>().join(" ")
    }
}

fn is_inside([_, y]: &[f64; 2]) -> bool {
    (0.0..=1.0).contains(y)
}

/// The parts of a line that are within the panel. Where it passes from above to below, as across a pole, there is none.
fn visible(line: &[[f64; 2]]) -> Vec<Vec<[f64; 2]>> {
    let crossing = |inner: [f64; 2], outer: [f64; 2]| {
        let edge = outer[1].clamp(0.0, 1.0);
        [inner[0] + (outer[0] - inner[0]) * (edge - inner[1]) / (outer[1] - inner[1]), edge]
    };
    let (mut pieces, mut start) = (Vec::new(), 0usize);
    for run in line.chunk_by(|a, b| is_inside(a) == is_inside(b)) {
        let before = start.checked_sub(1).map(|index| crossing(run[0], line[index]));
        start += run.len();
        let after = line.get(start).map(|outer| crossing(run[run.len() - 1], *outer));
        if is_inside(&run[0]) {
            pieces.push(before.into_iter().chain(run.iter().copied()).chain(after).collect());
        }
    }
    pieces
}

impl Series {
    /// Of its dots, one in each `stride` is drawn.
    pub fn svg(&self, frame: &Frame, colour: RGBColor, is_crowded: bool, stride: usize) -> String {
        let colour = format!("#{:02X}{:02X}{:02X}", colour.0, colour.1, colour.2);
        let runs = self.points.split(|point| point.iter().any(|value| !value.is_finite()));
        let runs = runs.filter(|run| run.len() > 1);
        let shares = |run: &[[f64; 4]], k: usize| -> Vec<[f64; 2]> {
            run.iter().map(|point| frame.shares(point[0], point[k])).collect()
        };
        let polyline = |points: Vec<[f64; 2]>, style: &str| {
            format!(
                "<polyline fill=\"none\" stroke-linejoin=\"round\" {style} points=\"{}\"/>\n",
                frame.path(points.into_iter())
            )
        };
        let lines = |style: String| {
            let pieces = runs.clone().flat_map(|run| visible(&shares(run, 1)));
            pieces.map(|piece| polyline(piece, &style)).collect::<String>()
        };
        match self.mark {
            Mark::Line => lines(format!("stroke=\"{colour}\" stroke-width=\"1.6\"")),
            Mark::Dashed => lines(format!("stroke=\"{colour}\" stroke-dasharray=\"6 3\"")),
            Mark::Guide => lines("stroke=\"#000000\" opacity=\"0.3\"".into()),
            Mark::Band(opacity) => {
                let polygon = |run: &[[f64; 4]]| {
                    let outline = frame
                        .path(shares(run, 2).into_iter().chain(shares(run, 3).into_iter().rev()));
                    format!(
                        "<polygon fill=\"{colour}\" opacity=\"{opacity}\" points=\"{outline}\"/>\n"
                    )
                };
                runs.clone().map(polygon).collect()
            }
            Mark::Dots => {
                // An even stride could hide every other time of many groups.
                let strides = self.points.chunks(stride.max(1)).zip(1u64..);
                let sample = strides.map(|(own, index)| {
                    own[(index.wrapping_mul(GOLDEN) >> 40) as usize % own.len()]
                });
                let (radius, opacity) = if is_crowded { (2, 0.6) } else { (3, 1.0) };
                let dot = |[x, y, lower, upper]: [f64; 4]| {
                    let centre =
                        Some(frame.shares(x, y)).filter(|it| it.iter().all(|it| it.abs() < FAR))?;
                    let bar = (upper > lower).then(|| {
                        let style = format!("stroke=\"{colour}\" opacity=\"{:.2}\"", 0.4 * opacity);
                        polyline(vec![frame.shares(x, lower), frame.shares(x, upper)], &style)
                    });
                    let [x, y] = frame.place(centre);
                    Some(
                        bar.unwrap_or_default()
                            + &format!(
                                "<circle cx=\"{x:.2}\" cy=\"{y:.2}\" r=\"{radius}\" fill=\"{colour}\" opacity=\"{opacity}\"/>\n"
                            ),
                    )
                };
                sample.filter_map(dot).collect()
            }
        }
    }

    /// What stands for it in a legend, to the right of this point.
    pub fn sample(&self, (x, y): (i32, i32), colour: RGBColor) -> String {
        let axis = || Axis::around([-1.0, 1.0].into_iter(), Scale::Linear);
        let frame = Frame { axes: [axis(), axis()], pixels: (x..x + 23, y - 6..y + 7) };
        let points = match self.mark {
            Mark::Dots => vec![[0.0; 4]],
            _ => vec![[-1.0, 0.0, -1.0, 1.0], [1.0, 0.0, -1.0, 1.0]],
        };
        Self { mark: self.mark, label: String::new(), colour: None, points }
            .svg(&frame, colour, false, 1)
    }
}
