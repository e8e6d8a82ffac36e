//! The elementary functions of a jet, each as the list of its derivatives.
//!
//! Burn's `sigmoid`, `powf_scalar` and gradient of GELU are accurate to only 1e-8 or less on some backends,
//! so none of them is used.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

use burn::tensor::{DType, Tensor};

use super::Jet;
use super::components::Components;

/// `value`, as a function of `z` with this `slope`. Both must be computed from a detached `z`. The backward
/// pass is then one product, where Burn's own would evaluate the function again.
fn with_slope(z: &Tensor<2>, value: Tensor<2>, slope: Tensor<2>) -> Tensor<2> {
    value + slope * (z.clone() - z.clone().detach())
}

fn tanh(z: Tensor<2>, order: usize) -> Vec<Tensor<2>> {
    if order == 0 {
        return vec![z.tanh()];
    }
    let slope = |tanh: &Tensor<2>| -tanh.clone().square() + 1.0;
    let value = z.clone().detach().tanh();
    let t = with_slope(&z, value.clone(), slope(&value));
    let s = slope(&t);
    let derivative = |k: usize| match k {
        0 => t.clone(),
        1 => s.clone(),
        2 => t.clone() * s.clone() * -2.0,
        3 => s.clone() * (s.clone() * -6.0 + 4.0),
        _ => t.clone() * s.clone() * (s.clone() * 24.0 - 8.0),
    };
    (0..=order).map(derivative).collect()
}

/// From `σ(z)` and `σ(−z)`, which keep their digits in both tails, unlike `½ + ½ tanh(z / 2)`.
fn sigmoid(z: Tensor<2>, order: usize) -> Vec<Tensor<2>> {
    let fixed = z.clone().detach();
    let [rising, falling] = [fixed.clone(), -fixed].map(|z| z.clamp_max(0.0).exp());
    let sum = rising.clone() + falling.clone();
    let (rising, falling) = (rising / sum.clone(), falling / sum);
    let slope = rising.clone() * falling.clone();
    let [s, c] = [with_slope(&z, rising, slope.clone()), with_slope(&z, falling, -slope)];
    let (d, gap) = (s.clone() * c.clone(), c - s.clone());
    let derivative = |k: usize| match k {
        0 => s.clone(),
        1 => d.clone(),
        2 => d.clone() * gap.clone(),
        3 => d.clone() * (d.clone() * -6.0 + 1.0),
        _ => d.clone() * gap.clone() * (d.clone() * -12.0 + 1.0),
    };
    (0..=order).map(derivative).collect()
}

/// The standard normal distribution function.
fn normal(z: Tensor<2>, order: usize) -> Vec<Tensor<2>> {
    let density = (z.clone().square() * -0.5).exp() * TAU.sqrt().recip();
    let value = (z.clone().detach() * FRAC_1_SQRT_2).erf() * 0.5 + 0.5;
    let derivative = |k: usize| match k {
        0 => with_slope(&z, value.clone(), density.clone().detach()),
        1 => density.clone(),
        2 => -density.clone() * z.clone(),
        3 => density.clone() * (z.clone().square() - 1.0),
        _ => density.clone() * z.clone() * (-z.clone().square() + 3.0),
    };
    (0..=order).map(derivative).collect()
}

/// The derivatives of `z f(z)`, from those of `f`.
fn gated(z: Tensor<2>, gate: &[Tensor<2>]) -> Vec<Tensor<2>> {
    let derivative = |k: usize| match z.clone() * gate[k].clone() {
        product if k == 0 => product,
        product => product + gate[k - 1].clone() * k as f64,
    };
    (0..gate.len()).map(derivative).collect()
}

/// The derivatives of the sine, from that of order `first` on.
fn sine(z: &Tensor<2>, first: usize, order: usize) -> Vec<Tensor<2>> {
    let (sin, cos) = (z.clone().detach().sin(), z.clone().detach().cos());
    let cycle = [with_slope(z, sin.clone(), cos.clone()), with_slope(z, cos, -sin)];
    let derivative =
        |k: usize| if k % 4 < 2 { cycle[k % 2].clone() } else { -cycle[k % 2].clone() };
    (first..=first + order).map(derivative).collect()
}

fn power(z: &Tensor<2>, exponent: f64) -> Tensor<2> {
    if exponent.fract() != 0.0 || exponent.abs() > f64::from(u32::MAX) {
        let of = |exponent: f64| (z.clone().detach().log() * exponent).exp();
        return with_slope(z, of(exponent), of(exponent - 1.0) * exponent);
    }
    match exponent {
        0.0 => z.ones_like(),
        1.0 => z.clone(),
        ..0.0 => power(&(z.ones_like() / z.clone()), -exponent),
        _ if exponent % 2.0 == 0.0 => power(&z.clone().square(), exponent / 2.0),
        _ => power(z, exponent - 1.0) * z.clone(),
    }
}

/// The first `count` derivatives of `zᵖ`, from order 0.
fn powers(z: &Tensor<2>, exponent: f64, count: usize) -> impl Iterator<Item = Tensor<2>> {
    (0..count).map(move |k| match (0..k).map(|j| exponent - j as f64).product::<f64>() {
        // The power would be infinite at 0.
        0.0 => z.zeros_like(),
        1.0 => power(z, exponent - k as f64),
        coefficient => power(z, exponent - k as f64) * coefficient,
    })
}

impl Jet {
    /// The hyperbolic tangent.
    pub fn tanh(self) -> Self {
        let jet = self.saturated();
        #[cfg(feature = "flex")]
        if let Ok(components) = &jet.0
            && let Some(stack) = super::fused::tanh(components)
        {
            return Self(Ok(components.with_stack(stack)));
        }
        jet.map(tanh)
    }

    /// The sine.
    pub fn sin(self) -> Self {
        self.map(|z, order| sine(&z, 0, order))
    }

    /// The cosine.
    pub fn cos(self) -> Self {
        self.map(|z, order| sine(&z, 1, order))
    }

    /// The exponential. Where it overflows, `tanh` and `sigmoid` of it still give their limits.
    pub fn exp(self) -> Self {
        let jet = self.map(|z, order| {
            // The slope stays finite, so that a backward pass through a saturated function gives 0 and not NaN.
            let largest = if z.dtype() == DType::F64 { f64::MAX } else { f32::MAX.into() };
            let value = z.clone().detach().exp();
            let slope = value.clone().clamp_max(largest);
            let mut derivatives = vec![with_slope(&z, slope.clone(), slope.clone()); order + 1];
            derivatives[0] = with_slope(&z, value, slope);
            derivatives
        });
        jet.then(|jet| Ok(Components { may_overflow: true, ..jet }))
    }

    fn saturated(self) -> Self {
        self.then(|jet| Ok(jet.saturated()))
    }

    /// The natural logarithm.
    pub fn log(self) -> Self {
        self.map(|z, order| {
            std::iter::once(z.clone().log()).chain(powers(&z, -1.0, order)).collect()
        })
    }

    /// `1 / (1 + exp(−z))`
    pub fn sigmoid(self) -> Self {
        self.saturated().map(sigmoid)
    }

    /// `log(1 + exp(z))`
    pub fn softplus(self) -> Self {
        self.map(|z, order| {
            let (slopes, fixed) = (sigmoid(z.clone(), order.saturating_sub(1)), z.clone().detach());
            let value = fixed.clone().clamp_min(0.0) + (-fixed.abs()).exp().log1p();
            std::iter::once(with_slope(&z, value, slopes[0].clone().detach()))
                .chain(slopes)
                .collect()
        })
    }

    /// `z` times its sigmoid.
    pub fn silu(self) -> Self {
        self.map(|z, order| gated(z.clone(), &sigmoid(z, order)))
    }

    /// `z` times the standard normal distribution function.
    pub fn gelu(self) -> Self {
        self.map(|z, order| gated(z.clone(), &normal(z, order)))
    }

    /// A whole power.
    pub fn powi(self, exponent: i32) -> Self {
        self.powf(exponent.into())
    }

    /// Any power. Unless it is whole, the values must be positive.
    pub fn powf(self, exponent: f64) -> Self {
        self.map(|z, order| powers(&z, exponent, order + 1).collect())
    }
}
