//! The temperature of the cosmic microwave background, from Planck's law.
//!
//! `cargo run --release --example cmb_temperature [-- --data firas.csv]`
//!
//! Columns: `freq_per_cm`, `intensity_MJy_sr`, `sigma_kJy_sr`.

mod support;

use anyhow::Result;
use burn::tensor::Tensor;
use burn_ncg::Bounds;
use burn_ncg::fit::{FitConfig, Sigma};

use support::measurements::{Curve, Options, column, copies, device, with_noise};

const PLANCK: f64 = 6.626_070_15e-34;
const BOLTZMANN: f64 = 1.380_649e-23;
const LIGHT: f64 = 299_792_458.0;

/// W m⁻² Hz⁻¹ in a megajansky.
const MEGAJANSKY: f64 = 1e-20;

/// The intensity in MJy/sr, for a temperature in K and wavenumbers in 1/cm.
fn blackbody(parameters: &[Tensor<1>], wavenumber: Tensor<1>) -> Tensor<1> {
    let frequency = wavenumber * (100.0 * LIGHT);
    let occupation =
        ((frequency.clone() * (PLANCK / BOLTZMANN) / parameters[0].clone()).exp() - 1.0).recip();
    frequency.powi_scalar(3) * (2.0 * PLANCK / (LIGHT * LIGHT) / MEGAJANSKY) * occupation
}

fn simulate() -> [Vec<f64>; 3] {
    let (temperature, sigma_kjy) = (2.725, 20.0);
    println!(
        "No --data, so the spectrum is simulated: T = {temperature} K, noise {sigma_kjy} kJy/sr"
    );
    let wavenumber = support::span(&[2.27, 21.33], 43);
    let intensity =
        with_noise(blackbody(&copies(&[temperature], 43), column(&wavenumber)), sigma_kjy / 1000.0);
    [wavenumber, intensity, vec![sigma_kjy; 43]]
}

fn main() -> Result<()> {
    let options = Options::from_command_line();
    let [wavenumber, intensity, sigma_kjy] = options
        .columns(["freq_per_cm", "intensity_MJy_sr", "sigma_kJy_sr"])?
        .unwrap_or_else(simulate);
    // The errors come in kJy/sr, the intensities in MJy/sr.
    let sigma: Vec<f64> = sigma_kjy.iter().map(|sigma| sigma / 1000.0).collect();

    let config =
        FitConfig::new().with_sigma(Sigma::Absolute(sigma.clone())).with_bounds(Bounds::all(0.0..));
    let (x, y) = (column(&wavenumber), column(&intensity));
    let fit = config.fit_rows(&[("T", 5.0)], intensity.len(), &device(), |parameters| {
        blackbody(parameters, x.clone()) - y.clone()
    })?;
    options.report(&fit, &["K"])?;

    let curve = Curve {
        labels: ["wavenumber (1/cm)", "intensity (MJy/sr)"],
        x: &wavenumber,
        y: &intensity,
        sigma: &sigma,
    };
    curve.plot(
        options.plot_path(),
        &format!("A blackbody at {:.6} K", fit.parameters[0].value),
        &fit,
        blackbody,
    )
}
