//! SVG charts, for the plots of a history and of a fit.
#![cfg_attr(not(feature = "fit"), allow(dead_code))]

mod axis;
mod calendar;
mod panel;
mod series;

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

#[cfg(feature = "fit")]
pub(crate) use axis::{Scale, ZERO_GAP};
#[cfg(feature = "fit")]
pub(crate) use panel::GREY;
pub(crate) use panel::Panel;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

const CAPTION_LINE: u32 = 20;

/// The width and the height of a small plot.
const TILE: (u32, u32) = (200, 150);

/// The SVG backend escapes markup, but control characters would make the file invalid.
fn printable(text: &str) -> String {
    text.replace(
        |letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}'),
        " ",
    )
}

fn shortened(text: &str, most: usize) -> String {
    let kept: String = printable(text).chars().take(most).collect();
    if text.chars().count() > most { kept + "…" } else { kept }
}

/// The `svg` of the axes and the text, with the `marks` above them.
fn joined(mut svg: String, marks: &str) -> String {
    svg.insert_str(svg.rfind("</svg>").unwrap_or(svg.len()), marks);
    svg
}

fn render(
    title: &str,
    caption: &[String],
    panels: &[Panel],
    (width, height): (u32, u32),
    split: impl for<'a> Fn(&Area<'a>) -> Vec<Area<'a>>,
) -> io::Result<String> {
    let longest = caption.iter().map(|entry| entry.chars().count().min(80)).max().unwrap_or(0);
    let columns = ((width as usize - 100) / (9 * longest + 20)).clamp(1, 4);
    let extra = CAPTION_LINE * caption.len().div_ceil(columns) as u32;
    let (mut svg, mut marks) = (String::new(), String::new());
    let mut draw = || -> Drawn {
        let root = SVGBackend::with_string(&mut svg, (width, height + extra)).into_drawing_area();
        root.fill(&WHITE)?;
        let titled = match title {
            "" => root.clone(),
            _ => root.titled(&shortened(title, width as usize / 10), ("sans-serif", 20))?,
        };
        let (hint, body) = titled.split_vertically(extra);
        for (index, entry) in caption.iter().enumerate() {
            let x = 84 + index % columns * ((width as usize - 100) / columns);
            let at = (x as i32, 6 + (index / columns) as i32 * CAPTION_LINE as i32);
            hint.draw(&Text::new(shortened(entry, 80), at, ("sans-serif", 16)))?;
        }
        let mut labels = Vec::new();
        split(&body)
            .iter()
            .zip(panels)
            .try_for_each(|(area, panel)| panel.draw(area, &mut labels, &mut marks))?;
        root.present()
    };
    draw().map_err(|fault| io::Error::other(fault.to_string()))?;
    Ok(joined(svg, &marks))
}

/// Panels one above the other, the first the tallest.
pub(crate) fn stacked(title: &str, panels: &[Panel]) -> io::Result<String> {
    stack(title, &[], panels)
}

fn stack(title: &str, caption: &[String], panels: &[Panel]) -> io::Result<String> {
    let breaks: Vec<u32> = (1..panels.len() as u32).map(|index| 200 + 220 * index).collect();
    render(title, caption, panels, (860, 235 + 220 * panels.len() as u32), |area| {
        area.split_by_breakpoints([0u32; 0], &breaks)
    })
}

/// Pairs of panels under a caption: one pair stacked, or each side by side.
pub(crate) fn captioned(title: &str, caption: &[String], panels: &[Panel]) -> io::Result<String> {
    let rows = panels.len().div_ceil(2) as u32;
    if rows == 1 {
        return stack(title, caption, panels);
    }
    let breaks: Vec<u32> = (1..rows).map(|index| 300 * index).collect();
    render(title, caption, panels, (1100, 35 + 300 * rows), |area| {
        area.split_by_breakpoints([660u32], &breaks)
    })
}

/// One small plot of a sheet.
pub(crate) struct Tile {
    pub label: String,
    /// What is wrong with it, if anything.
    pub remark: &'static str,
    pub panel: Panel,
}

/// Small plots in rows, as many across as a plate of so many wells has.
pub(crate) fn sheet(title: &str, tiles: &[Tile]) -> io::Result<String> {
    let columns = ((1.5 * tiles.len() as f64).sqrt().round() as usize).clamp(4, 48);
    let rows = tiles.len().div_ceil(columns);
    let (width, height) = (TILE.0 * columns as u32, TILE.1 * rows as u32 + 56);
    let axes = tiles.iter().map(|tile| &tile.panel.labels).find(|labels| !labels[0].is_empty());
    let (mut svg, mut marks) = (String::new(), String::new());
    let mut draw = || -> Drawn {
        let root = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
        root.fill(&WHITE)?;
        root.draw(&Text::new(shortened(title, width as usize / 10), (40, 8), ("sans-serif", 20)))?;
        if let Some([x, y]) = axes {
            let text = format!("{} against {}", shortened(y, 40), shortened(x, 60));
            root.draw(&Text::new(text, (40, 32), ("sans-serif", 15)))?;
        }
        for (area, tile) in
            root.split_vertically(56).1.split_evenly((rows, columns)).iter().zip(tiles)
        {
            let (room, colour) =
                if tile.remark.is_empty() { (22, BLACK) } else { (8, RGBColor(200, 20, 70)) };
            let text = format!("{} {}", shortened(&tile.label, room), tile.remark);
            area.draw(&Text::new(text, (40, 5), ("sans-serif", 15).into_font().color(&colour)))?;
            tile.panel.draw_small(area, &mut marks)?;
        }
        root.present()
    };
    draw().map_err(|fault| io::Error::other(fault.to_string()))?;
    Ok(joined(svg, &marks))
}
