//! Computes the tables of the papers, and prints ours beside theirs.
//!
//! `cargo run --release --example papers`

mod figures;
#[path = "../support/mod.rs"]
mod support;

use anyhow::Result;
use burn::tensor::{DType, Device};
use burn_ncg::Method;

use figures::{KIM_STARTS, Path};
use support::chart::{self, Chart};

fn counts(counts: &[Option<usize>]) -> String {
    counts
        .iter()
        .map(|count| count.map_or("-".into(), |count| count.to_string()))
        .collect::<Vec<_>>()
        .join("/")
}

fn powell() {
    println!(
        "Powell (1977), Table 1: the helical valley by Polak–Ribière, restarted every t iterations"
    );
    let table = [
        [520.451, 519.849, 11.164, 7.205, 6.355, 6.177, 6.087, 6.025, 5.965, 5.904],
        [520.451, 123.724, 10.193, 6.696, 6.563, 6.431, 6.317, 6.182, 6.029, 5.935],
        [520.451, 123.724, 9.794, 6.920, 2.637, 2.348, 1.487, 1.167, 1.088, 1.023],
        [520.451, 123.724, 9.794, 6.920, 6.145, 5.455, 3.446, 0.700, 0.504, 0.433],
        [520.451, 123.724, 9.794, 6.920, 6.082, 5.597, 5.501, 3.000, 2.218, 1.402],
    ];
    let row = |losses: &[f64]| losses.iter().map(|loss| format!("{loss:9.3}")).collect::<String>();
    for (cycle, paper) in (1..).zip(table) {
        println!(
            "  t = {cycle}  paper{}\n         ours {}",
            row(&paper),
            row(&figures::powell_table_1(cycle))
        );
    }
    println!("  The paper's 519.849 is a misprint: the rest of its row follows from 51.985.\n");

    println!(
        "Powell, Table 2: iterations of Polak–Ribière/Fletcher–Reeves/Beale–Powell (- is over 200)"
    );
    println!(
        "  {:24}{:14}ours\n  {:24}{:14}{}",
        "",
        "paper",
        "helical valley",
        "30/33/24",
        counts(&figures::helical_iterations())
    );
    for (n, paper) in [
        (2, "3/3/4"),
        (4, "12/12/9"),
        (6, "24/24/13"),
        (8, "56/64/35"),
        (10, "70/121/40"),
        (20, "-/-/83"),
        (30, "-/-/122"),
    ] {
        println!(
            "  trigonometric, n = {n:<5}{paper:14}{}",
            counts(&figures::trigonometric_medians(n, 9))
        );
    }
    println!(
        "  The trigonometric rows differ because their data are random: the paper has one draw,\n  which it does not print, and ours is the median of nine.\n"
    );
}

fn miele_and_cantrell() {
    println!(
        "Miele and Cantrell (1969): Wood's function, restarted never/every 4/every 5 (- is over 100)"
    );
    println!("  {:24}{:14}{:14}our loss after 1 to 4 iterations", "", "paper", "ours");
    for (method, paper) in [
        (Method::MemoryGradient, "34/17/15"),
        (Method::FletcherReeves, "-/39/29"),
        (Method::SteepestDescent, "-/-/-"),
    ] {
        let runs = [None, Some(4), Some(5)].map(|cycle| figures::wood_run(method, cycle));
        let losses: String = runs[0].1.iter().take(4).map(|loss| format!("{loss:.6}  ")).collect();
        println!(
            "  {:24}{paper:14}{:14}{losses}",
            format!("{method:?}"),
            counts(&runs.map(|run| run.0))
        );
    }
}

fn kim() -> Result<()> {
    println!(
        "\nKim (2024): iterations to ‖g‖ < 1e-9 by Fletcher–Reeves, plain/restarted by distance"
    );
    println!("  {:16}{:10}{:10}{:14}our minimum", "start", "paper", "ours", "Beale–Powell");
    let (contours, mut panels) = (contours(), Vec::new());
    for (start, paper) in
        KIM_STARTS.into_iter().zip(["78/10", "122/11", "11/11", "1495/29", "15/10", "1/1"])
    {
        let paths = figures::kim_paths(start);
        let minimum = paths[1].last().map_or(f64::NAN, |(_, loss)| *loss);
        println!(
            "  {:16}{paper:10}{:10}{:<14}{minimum:.4}",
            format!("{start:?}"),
            format!("{}/{}", paths[0].len(), paths[1].len()),
            paths[2].len()
        );
        let title = format!("Kim's function, from {start:?}");
        let panel = Chart { guides: contours.clone(), ..Chart::new(&title, "x₁", "x₂") };
        let trace = |panel: Chart, (name, path): (&str, Path)| {
            panel.line(
                name,
                [(start[0], start[1])].into_iter().chain(path.iter().map(|(x, _)| (x[0], x[1]))),
            )
        };
        panels.push(
            ["Fletcher–Reeves", "Kim's restarts", "Beale–Powell"]
                .into_iter()
                .zip(paths)
                .fold(panel, trace),
        );
    }
    println!(
        "  The counts differ because the paper does not fully state its search, and unrestarted\n  Fletcher–Reeves is sensitive to it; its own tables disagree too. The ordering is the same.\n"
    );
    chart::save("papers.svg", &panels, 3)
}

/// Pieces of contour lines, by marching squares.
fn contours() -> Vec<Vec<(f64, f64)>> {
    let axis = support::span(&[-6.5, 6.5], 66);
    let height = |x: f64, y: f64| {
        support::functions::kim(support::point::tensor(&[x, y], &Device::flex(), DType::F64))
            .into_scalar::<f64>()
    };
    let heights: Vec<Vec<f64>> =
        axis.iter().map(|x| axis.iter().map(|y| height(*x, *y)).collect()).collect();
    let mut pieces = Vec::new();
    for level in [-250.0, -180.0, -100.0, -50.0, -10.0, 20.0, 120.0, 300.0, 600.0] {
        for (i, j) in (1..axis.len()).flat_map(|i| (1..axis.len()).map(move |j| (i, j))) {
            let corners = [(i - 1, j - 1), (i, j - 1), (i, j), (i - 1, j), (i - 1, j - 1)]
                .map(|(i, j)| (axis[i], axis[j], heights[i][j] - level));
            let crossing = |edge: &[(f64, f64, f64)]| {
                let (a, b) = (edge[0], edge[1]);
                let share = a.2 / (a.2 - b.2);
                (a.2 * b.2 < 0.0).then_some((a.0 + share * (b.0 - a.0), a.1 + share * (b.1 - a.1)))
            };
            pieces.extend(
                corners
                    .windows(2)
                    .filter_map(crossing)
                    .collect::<Vec<_>>()
                    .chunks(2)
                    .map(<[_]>::to_vec),
            );
        }
    }
    pieces
}

fn main() -> Result<()> {
    powell();
    miele_and_cantrell();
    kim()
}
