//! The functions that a formula may call.

use std::f64::consts::{LOG2_E, LOG10_E};

use burn::tensor::Tensor;

pub struct Function {
    pub names: &'static [&'static str],
    pub on_number: fn(f64) -> f64,
    pub on_tensor: fn(Tensor<1>) -> Tensor<1>,
    /// Whether it takes 0 to 0 and ∞ to ∞.
    pub keeps_extremes: bool,
}

const fn function(
    names: &'static [&'static str],
    on_number: fn(f64) -> f64,
    on_tensor: fn(Tensor<1>) -> Tensor<1>,
) -> Function {
    Function { names, on_number, on_tensor, keeps_extremes: false }
}

pub static NEGATE: Function = Function { keeps_extremes: true, ..function(&[], |x| -x, |x| -x) };

pub static FUNCTIONS: [Function; 17] = [
    function(&["exp"], f64::exp, exp),
    function(&["log", "ln"], f64::ln, |x| x.log()),
    function(&["log10"], f64::log10, |x| x.log() * LOG10_E),
    function(&["log2"], f64::log2, |x| x.log() * LOG2_E),
    function(&["log1p"], f64::ln_1p, |x| x.log1p()),
    Function { keeps_extremes: true, ..function(&["sqrt"], f64::sqrt, |x| x.sqrt()) },
    Function { keeps_extremes: true, ..function(&["abs"], f64::abs, |x| x.abs()) },
    function(&["sin"], f64::sin, |x| x.sin()),
    function(&["cos"], f64::cos, |x| x.cos()),
    function(&["tan"], f64::tan, |x| x.tan()),
    function(&["asin", "arcsin"], f64::asin, |x| x.asin()),
    function(&["acos", "arccos"], f64::acos, |x| x.acos()),
    function(&["atan", "arctan"], f64::atan, |x| x.atan()),
    function(&["sinh"], f64::sinh, |x| x.sinh()),
    function(&["cosh"], f64::cosh, |x| x.cosh()),
    function(&["tanh"], f64::tanh, |x| x.tanh()),
    function(&["asinh", "arcsinh"], f64::asinh, |x| x.asinh()),
];

/// Where the exponential overflows and the model is finite all the same, as in the tail of a
/// logistic curve, the derivative is 0; autodiff would make it 0 · ∞.
fn exp(x: Tensor<1>) -> Tensor<1> {
    let largest = f64::MAX.ln();
    if x.clone().without_autodiff().max().into_scalar::<f64>() <= largest {
        return x.exp();
    }
    x.clone().mask_where(x.clone().greater_scalar(largest), x.without_autodiff().autodiff()).exp()
}
