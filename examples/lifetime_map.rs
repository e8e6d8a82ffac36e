//! A map of fluorescence lifetimes, from a histogram of photon arrivals in each pixel of an image.
//!
//! A dye decays with a lifetime of 3 ns, or with 0.8 ns where it is quenched. First each pixel gets one lifetime of
//! its own, by `minimize_each`. Then all pixels share the two rates, and each has only the two amounts: one fit of
//! 4,610 parameters, with errors and without starting values.

#[path = "support/mod.rs"]
mod support;

use anyhow::{Context, Result, ensure};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::fit::{FitConfig, Loss};
use burn_ncg::model::{Data, Model};
use burn_ncg::{Bounds, ConjugateGradientConfig};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::Poisson;

use support::chart::{self, Chart};
use support::point::{numbers, tensor};

const SIDE: usize = 48;
const PIXELS: usize = SIDE * SIDE;
const BINS: usize = 32;
/// Times are in ns.
const BIN_WIDTH: f64 = 0.35;
const LIFETIMES: [f64; 2] = [0.8, 3.0];

/// Those of the quenched dye and of the free one, in counts of the first bin.
fn amounts(pixel: usize) -> [f64; 2] {
    let [x, y] = [pixel % SIDE, pixel / SIDE].map(|it| (it as f64 + 0.5) / SIDE as f64);
    let blob = |at: [f64; 2], radius: f64| (-((x - at[0]).hypot(y - at[1]) / radius).powi(4)).exp();
    let share = 0.2 + 0.65 * blob([0.35, 0.6], 0.22) + 0.35 * blob([0.72, 0.28], 0.16);
    [share, 1.0 - share].map(|share| share * (120.0 + 280.0 * x))
}

/// The mean over the molecules.
fn mean_lifetime(amounts: [f64; 2], lifetimes: [f64; 2]) -> f64 {
    (amounts[0] * lifetimes[0] + amounts[1] * lifetimes[1]) / (amounts[0] + amounts[1])
}

/// One decay for each pixel, as the logarithms of its height and its lifetime.
fn each_pixel(times: &[f64], counts: &[f64]) -> Result<Vec<f64>> {
    let device = Device::flex().autodiff();
    let times: Tensor<2> = tensor(times, &device, DType::F64).unsqueeze();
    let counts = tensor(counts, &device, DType::F64).reshape([PIXELS, BINS]);
    let starts = Tensor::zeros([PIXELS, 2], (&device, DType::F64));
    let (ends, reports) = ConjugateGradientConfig::new().init().minimize_each(starts, |x, rows| {
        let log_mean = x.clone().narrow(1, 0, 1) - times.clone() / x.narrow(1, 1, 1).exp();
        (log_mean.clone().exp() - counts.clone().select(0, rows) * log_mean)
            .sum_dim(1)
            .squeeze_dim(1)
    });
    let converged = reports.iter().filter(|report| report.converged()).count();
    println!("each pixel: {converged} of {PIXELS} converged");
    ensure!(converged == PIXELS, "some pixels did not converge");
    Ok(numbers(ends.narrow(1, 1, 1).exp()))
}

/// The mean lifetime of each pixel, and its error.
fn shared_rates(times: &[f64], counts: &[f64]) -> Result<[Vec<f64>; 2]> {
    let data = Data::new()
        .with_labels("pixel", (0..counts.len()).map(|row| (row / BINS).to_string()))
        .with_numbers("t", times.repeat(PIXELS))
        .with_numbers("counts", counts);
    let model = Model::parse(
        "counts = a[pixel]*exp(-t/short) + b[pixel]*exp(-t/long)
         mean := (a[pixel]*short + b[pixel]*long)/(a[pixel] + b[pixel])",
    )?;
    let bounds = Bounds::new().with("short", 0.1..=1.5).with("long", 1.5..=10.0);
    let config = FitConfig::new().with_loss(Loss::Poisson).with_bounds(bounds);
    let fit = config.fit_model(&model.bind(&data)?)?;
    fit.warnings.iter().for_each(|warning| println!("warning: {warning}"));
    ensure!(fit.converged(), "{}", fit.report);
    for name in ["short", "long"] {
        let estimate = fit.parameter(name).context("no such parameter")?;
        println!(
            "{name} = {:.4} ± {:.4} ns",
            estimate.value,
            estimate.std_error.context("no error")?
        );
    }
    let means = fit.derived.iter().map(|it| (it.value, it.std_error.unwrap_or(f64::NAN)));
    Ok(means.unzip::<_, _, Vec<_>, Vec<_>>().into())
}

fn main() -> Result<()> {
    let times: Vec<f64> = (0..BINS).map(|bin| BIN_WIDTH * bin as f64).collect();
    let (mut rng, mut counts) = (StdRng::seed_from_u64(0), Vec::new());
    for [a, b] in (0..PIXELS).map(amounts) {
        for t in &times {
            let mean = a * (-t / LIFETIMES[0]).exp() + b * (-t / LIFETIMES[1]).exp();
            counts.push(rng.sample(Poisson::new(mean)?));
        }
    }
    let truth: Vec<f64> = (0..PIXELS).map(|it| mean_lifetime(amounts(it), LIFETIMES)).collect();
    let (alone, [shared, errors]) = (each_pixel(&times, &counts)?, shared_rates(&times, &counts)?);
    let is_held = |it: &usize| (shared[*it] - truth[*it]).abs() < 1.96 * errors[*it];
    let share = 100.0 * (0..PIXELS).filter(is_held).count() as f64 / PIXELS as f64;
    println!("95% intervals hold the true mean lifetime in {share:.1}% of the pixels");

    let (labels, sides) = (["column", "row"], [[0.0, SIDE as f64]; 2]);
    let on_one_scale = |name: &str, map: Vec<f64>| Chart {
        title: format!("{name}, 1 (dark) to 3 ns"),
        field: map.iter().map(|lifetime| ((lifetime - 1.0) / 2.0).clamp(0.0, 1.0)).collect(),
        ..Chart::field(name, labels, sides, &map)
    };
    let charts = [
        on_one_scale("True mean", truth),
        on_one_scale("One decay in each pixel", alone),
        on_one_scale("Mean, from shared rates", shared),
        Chart::field("Its error / ns", labels, sides, &errors),
    ];
    chart::save("lifetime_map.svg", &charts, 2)
}
