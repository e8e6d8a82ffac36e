//! Heat flow in an insulated square plate of unit side whose diffusivity varies.

use std::f64::consts::PI;

use burn::tensor::{DType, Device, Tensor};

use crate::support::point::{tensor, with_noise};

/// Of each thermometer, in K; the initial ripples are 1 K high.
pub const NOISE: f64 = 0.03;

/// The explicit time steps are stable for diffusivities up to this.
pub const LARGEST_DIFFUSIVITY: f64 = 2.5;

pub struct Plate {
    pub side: usize,
    /// Half-waves of the initial temperature across the plate.
    pub ripples: usize,
    pub device: Device,
    pub dtype: DType,
}

/// The cells ahead of and behind each inner face along `axis`.
fn across<const D: usize>(field: Tensor<D>, axis: usize) -> (Tensor<D>, Tensor<D>) {
    let faces = field.dims()[axis] - 1;
    (field.clone().narrow(axis, 1, faces), field.narrow(axis, 0, faces))
}

impl Plate {
    fn grid(&self, value: impl Fn(f64, f64) -> f64) -> Tensor<1> {
        let centre = |cell: usize| (cell as f64 + 0.5) / self.side as f64;
        tensor(
            &(0..self.side * self.side)
                .map(|cell| value(centre(cell % self.side), centre(cell / self.side)))
                .collect::<Vec<_>>(),
            &self.device,
            self.dtype,
        )
    }

    /// The logarithm of the true diffusivity: a conducting patch, and an insulating crescent.
    pub fn truth(&self) -> Tensor<1> {
        let bump = |distance: f64, width: f64| (-(distance / width).powi(2)).exp();
        self.grid(|x, y| {
            0.7 * bump((x - 0.3).hypot(y - 0.68), 0.13)
                - 0.8
                    * bump((x - 0.4).hypot(y - 0.6) - 0.38, 0.08)
                    * bump((x - 0.7).hypot(y - 0.3), 0.45)
        })
    }

    /// `∂T/∂t = ∇·(κ ∇T)` by finite volumes: the temperatures of two experiments, with ripples along
    /// x and along y, once they would have faded by a factor of e at κ = 1.
    pub fn temperatures(&self, log_diffusivity: Tensor<1>) -> Tensor<3> {
        let (side, wavenumber) = (self.side, self.ripples as f64 * PI);
        let duration_in_cells = (side as f64 / wavenumber).powi(2);
        let steps = (4.0 * LARGEST_DIFFUSIVITY * duration_in_cells).ceil();
        let diffusivity = log_diffusivity.exp().reshape([1, side, side]);
        let conductances = [1, 2].map(|axis| {
            let (ahead, behind) = across(diffusivity.clone(), axis);
            let mut wall = [2, side, side];
            wall[axis] = 1;
            (
                axis,
                (ahead + behind) * (0.5 * duration_in_cells / steps),
                Tensor::<3>::zeros(wall, (&self.device, self.dtype)),
            )
        });

        let start = Tensor::cat(
            vec![
                self.grid(|x, _| (wavenumber * x).cos()),
                self.grid(|_, y| (wavenumber * y).cos()),
            ],
            0,
        )
        .reshape([2, side, side]);
        (0..steps as usize).fold(start, |temperature, _| {
            conductances.iter().fold(temperature.clone(), |next, (axis, conductance, wall)| {
                let (ahead, behind) = across(temperature.clone(), *axis);
                let flux = (ahead - behind) * conductance.clone();
                next + Tensor::cat(vec![flux.clone(), wall.clone()], *axis)
                    - Tensor::cat(vec![wall.clone(), flux], *axis)
            })
        })
    }

    /// Noisy temperatures from a grid twice as fine, so that the model cannot match them by sharing
    /// their discretization error.
    pub fn measure(&self) -> Tensor<3> {
        let fine =
            Self { side: 2 * self.side, device: self.device.clone().without_autodiff(), ..*self };
        let exact = fine
            .temperatures(fine.truth())
            .reshape([2 * self.side, 2, self.side, 2])
            .mean_dim(1)
            .mean_dim(3);
        tensor(&with_noise(exact.flatten(0, 3), NOISE), &self.device, self.dtype)
            .reshape([2, self.side, self.side])
    }

    /// χ² for each measurement: 1 at the level of the noise.
    pub fn misfit(&self, log_diffusivity: Tensor<1>, measured: &Tensor<3>) -> Tensor<1> {
        (self.temperatures(log_diffusivity) - measured.clone()).square().mean() * NOISE.powi(-2)
    }

    /// `∫ |∇ log κ|²`
    pub fn roughness(&self, log_diffusivity: Tensor<1>) -> Tensor<1> {
        let [down, along] = [0, 1]
            .map(|axis| across(log_diffusivity.clone().reshape([self.side, self.side]), axis))
            .map(|(ahead, behind)| (ahead - behind).square().sum());
        down + along
    }
}
