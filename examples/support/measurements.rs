//! Measurements for the physics examples: read from a file, or simulated.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use burn::tensor::{DType, Device, Tensor};
use burn_ncg::fit::Fit;
use burn_ncg::table::TableConfig;
use clap::Parser;

use super::chart::{self, Chart};
pub use super::point::with_noise;

#[derive(Parser)]
pub struct Options {
    /// A table of measurements; without one they are simulated
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// Where to write the plot [default: the example's name, with .svg]
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Where to write the estimates in full precision
    #[arg(long, value_name = "FILE.csv")]
    table: Option<PathBuf>,
}

impl Options {
    pub fn from_command_line() -> Self {
        Self::parse()
    }

    /// The named columns of the file, if one was given.
    pub fn columns<const N: usize>(&self, names: [&str; N]) -> Result<Option<[Vec<f64>; N]>> {
        let Some(path) = &self.data else { return Ok(None) };
        let table = TableConfig::new().read_columns(path, &names)?;
        table.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let columns = names.map(|name| table.data.numbers(name).unwrap_or_default());
        let is_complete = |row: &usize| columns.iter().all(|values| !values[*row].is_nan());
        let rows: Vec<usize> = (0..table.lines.len()).filter(is_complete).collect();
        ensure!(!rows.is_empty(), "every row has a missing value");
        println!("{} complete rows from {path:?}", rows.len());
        Ok(Some(columns.map(|values| rows.iter().map(|row| values[*row]).collect())))
    }

    /// The least value in a column of the file, if one was given.
    pub fn first(&self, name: &str) -> Result<Option<f64>> {
        let Some(path) = &self.data else { return Ok(None) };
        let table = TableConfig::new().read_columns(path, &[name])?;
        Ok(table.data.numbers(name).unwrap_or_default().iter().copied().reduce(f64::min))
    }

    /// Prints the table, then each estimate with its unit. A fit that did not converge is an error.
    pub fn report(&self, fit: &Fit, units: &[&str]) -> Result<()> {
        println!("{fit}\n");
        for (estimate, unit) in fit.parameters.iter().zip(units) {
            let error = estimate
                .std_error
                .map_or(format!("({:?})", estimate.status), |error| format!("± {error:.2e}"));
            println!("{} = {:.5e} {error} {unit}", estimate.name, estimate.value);
        }
        self.table.iter().try_for_each(|path| fit.write_table(path))?;
        ensure!(fit.converged(), "the fit did not converge");
        Ok(())
    }

    pub fn plot_path(&self) -> PathBuf {
        self.plot.clone().unwrap_or_else(|| concat!(env!("CARGO_CRATE_NAME"), ".svg").into())
    }
}

pub fn device() -> Device {
    Device::flex().autodiff()
}

/// The values as an f64 tensor.
pub fn column(values: &[f64]) -> Tensor<1> {
    super::point::tensor(values, &device(), DType::F64)
}

/// Each value, copied for every row, as a fit hands parameters to its closure.
pub fn copies(values: &[f64], rows: usize) -> Vec<Tensor<1>> {
    values.iter().map(|value| column(&vec![*value; rows])).collect()
}

/// One measured curve over `x`.
pub struct Curve<'a> {
    pub labels: [&'a str; 2],
    pub x: &'a [f64],
    pub y: &'a [f64],
    pub sigma: &'a [f64],
}

impl Curve<'_> {
    /// The data with the fitted `model(parameters, x)`, and under them the residuals with its band.
    pub fn plot(
        &self,
        path: PathBuf,
        title: &str,
        fit: &Fit,
        model: impl Fn(&[Tensor<1>], Tensor<1>) -> Tensor<1>,
    ) -> Result<()> {
        let grid = super::span(self.x, 300);
        let [band, fitted] = [&grid[..], self.x]
            .map(|x| fit.band_rows(x.len(), &device(), |parameters| model(parameters, column(x))));
        let (band, fitted, rows) = (band?, fitted?.values, 0..self.x.len());
        let about_zero = band
            .confidence()
            .into_iter()
            .zip(&band.values)
            .map(|(ends, value)| ends.map(|end| end - value));
        let [x_label, y_label] = self.labels;
        let top = Chart {
            dots: rows.clone().map(|row| [self.x[row], self.y[row], self.sigma[row]]).collect(),
            ..Chart::new(title, x_label, y_label)
        };
        let bottom = Chart {
            dots: rows
                .map(|row| [self.x[row], self.y[row] - fitted[row], self.sigma[row]])
                .collect(),
            band: grid.iter().copied().zip(about_zero).collect(),
            ..Chart::new("Residuals, with the fit's 95% confidence band", x_label, "data − fit")
        };
        chart::save(path, &[top.line("fit", grid.into_iter().zip(band.values.clone())), bottom], 1)
    }
}
