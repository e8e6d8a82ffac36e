//! The operations of the language, on numbers.

use std::f64::consts::FRAC_2_SQRT_PI;

use errorfunctions::{ComplexErrorFunctions, RealErrorFunctions};
use num_complex::Complex64;

/// The last five are not in the language, only in its derivatives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unary {
    Negate,
    Not,
    WholePower(i32),
    Exp,
    Expm1,
    Log,
    Log10,
    Log2,
    Log1p,
    Sqrt,
    Abs,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Erf,
    Erfc,
    Gamma,
    Lgamma,
    Sinc,
    Erfcx,
    J0,
    J1,
    LambertW,
    Floor,
    Reciprocal,
    AbsDerivative,
    J2,
    Digamma,
    SincDerivative,
}

/// A test gives 1 or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Min,
    Max,
    Atan2,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    And,
    Or,
    /// The product of the chain rule, in which 0 beats ∞ and NaN. So the derivative of `x^b` at `x = 0`,
    /// of a logistic curve whose exponential overflows, and of a branch not taken is 0.
    Chain,
    /// The real part of Faddeeva's function `w(a + ib)`, and the two parts of `w′`.
    Faddeeva,
    FaddeevaDerivativeReal,
    FaddeevaDerivativeImaginary,
    /// Only as a whole integrand: the part of the derivative of the first operand's integral by the second
    /// that comes from moving its steps.
    Jumps,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Function {
    Unary(Unary),
    Binary(Binary),
    Where,
    Voigt,
    Sign,
    Modulo,
}

/// Each with its names, the usual one first.
const FUNCTIONS: [(&[&str], Function); 35] = [
    (&["exp"], Function::Unary(Unary::Exp)),
    (&["log", "ln"], Function::Unary(Unary::Log)),
    (&["log10"], Function::Unary(Unary::Log10)),
    (&["log2"], Function::Unary(Unary::Log2)),
    (&["log1p"], Function::Unary(Unary::Log1p)),
    (&["expm1"], Function::Unary(Unary::Expm1)),
    (&["sqrt"], Function::Unary(Unary::Sqrt)),
    (&["abs"], Function::Unary(Unary::Abs)),
    (&["sin"], Function::Unary(Unary::Sin)),
    (&["cos"], Function::Unary(Unary::Cos)),
    (&["tan"], Function::Unary(Unary::Tan)),
    (&["asin", "arcsin"], Function::Unary(Unary::Asin)),
    (&["acos", "arccos"], Function::Unary(Unary::Acos)),
    (&["atan", "arctan"], Function::Unary(Unary::Atan)),
    (&["atan2", "arctan2"], Function::Binary(Binary::Atan2)),
    (&["sinh"], Function::Unary(Unary::Sinh)),
    (&["cosh"], Function::Unary(Unary::Cosh)),
    (&["tanh"], Function::Unary(Unary::Tanh)),
    (&["asinh", "arcsinh"], Function::Unary(Unary::Asinh)),
    (&["erf"], Function::Unary(Unary::Erf)),
    (&["erfc"], Function::Unary(Unary::Erfc)),
    (&["gamma"], Function::Unary(Unary::Gamma)),
    (&["lgamma"], Function::Unary(Unary::Lgamma)),
    (&["sinc"], Function::Unary(Unary::Sinc)),
    (&["erfcx"], Function::Unary(Unary::Erfcx)),
    (&["j0"], Function::Unary(Unary::J0)),
    (&["j1"], Function::Unary(Unary::J1)),
    (&["lambertw"], Function::Unary(Unary::LambertW)),
    (&["floor"], Function::Unary(Unary::Floor)),
    (&["sign"], Function::Sign),
    (&["mod"], Function::Modulo),
    (&["voigt"], Function::Voigt),
    (&["where"], Function::Where),
    (&["min"], Function::Binary(Binary::Min)),
    (&["max"], Function::Binary(Binary::Max)),
];

/// The usual name of each function, as a list in words.
pub(crate) fn function_names() -> String {
    FUNCTIONS.map(|(names, _)| names[0]).join(", ") + ", integral"
}

impl Function {
    pub fn named(name: &str) -> Option<Self> {
        let is_called = |names: &[&str]| names.iter().any(|known| known.eq_ignore_ascii_case(name));
        FUNCTIONS.iter().find(|(names, _)| is_called(names)).map(|(_, function)| *function)
    }

    pub fn arguments(self) -> usize {
        match self {
            Self::Unary(_) | Self::Sign => 1,
            Self::Binary(_) | Self::Modulo => 2,
            Self::Where | Self::Voigt => 3,
        }
    }

    /// Whether `name[…]`, with so many plain names inside, calls it. NIST writes `exp[x]`, but
    /// `gamma[batch]`, `j0[electrode]` and `max[batch]` are parameters.
    pub fn takes_square_brackets(self, names: usize) -> bool {
        use Unary::{Erfcx, Floor, Gamma, J0, J1, LambertW};
        match self {
            Self::Unary(Gamma | Erfcx | J0 | J1 | LambertW | Floor) | Self::Sign | Self::Modulo => {
                false
            }
            Self::Binary(Binary::Min | Binary::Max) => names > 1,
            _ => names == self.arguments(),
        }
    }
}

impl Unary {
    pub fn oscillates(self) -> bool {
        matches!(self, Self::Sin | Self::Cos | Self::Tan | Self::J0 | Self::J1)
    }

    #[inline(always)]
    pub fn of(self, x: f64) -> f64 {
        match self {
            Self::Negate => -x,
            Self::Not => f64::from(x == 0.0),
            Self::WholePower(2) => x * x,
            Self::WholePower(3) => x * x * x,
            Self::WholePower(exponent) => x.powi(exponent),
            Self::Exp => x.exp(),
            Self::Expm1 => x.exp_m1(),
            Self::Log => x.ln(),
            Self::Log10 => x.log10(),
            Self::Log2 => x.log2(),
            Self::Log1p => x.ln_1p(),
            Self::Sqrt => x.sqrt(),
            Self::Abs => x.abs(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::Asinh => x.asinh(),
            Self::Erf => libm::erf(x),
            Self::Erfc => libm::erfc(x),
            Self::Gamma => libm::tgamma(x),
            Self::Lgamma => libm::lgamma(x),
            Self::Sinc if x == 0.0 => 1.0,
            Self::Sinc => x.sin() / x,
            Self::Erfcx => RealErrorFunctions::erfcx(x),
            Self::J0 => libm::j0(x),
            Self::J1 => libm::j1(x),
            Self::J2 => libm::jn(2, x),
            Self::LambertW => lambert_w::lambert_w0(x),
            Self::Floor => x.floor(),
            Self::Reciprocal => x.recip(),
            // 1 at 0, so that a parameter under `abs` can leave a bound of 0.
            Self::AbsDerivative => 1.0 - 2.0 * f64::from(x < 0.0),
            Self::Digamma => statrs::function::gamma::digamma(x),
            Self::SincDerivative if x.abs() < 0.02 => {
                x * (-1.0 / 3.0 + x * x * (1.0 / 30.0 - x * x / 840.0))
            }
            Self::SincDerivative => (x.cos() - x.sin() / x) / x,
        }
    }
}

impl Binary {
    #[inline(always)]
    pub fn of(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
            Self::Min => a.min(b),
            Self::Max => a.max(b),
            Self::Atan2 => a.atan2(b),
            Self::Less => f64::from(a < b),
            Self::AtMost => f64::from(a <= b),
            Self::Greater => f64::from(a > b),
            Self::AtLeast => f64::from(a >= b),
            Self::Equal => f64::from(a == b),
            Self::Unequal => f64::from(a != b),
            Self::And => f64::from(a != 0.0 && b != 0.0),
            Self::Or => f64::from(a != 0.0 || b != 0.0),
            Self::Chain if (a == 0.0) | (b == 0.0) => 0.0,
            Self::Chain => a * b,
            Self::Jumps => f64::NAN,
            Self::Faddeeva => Complex64::new(a, b).w().re,
            Self::FaddeevaDerivativeReal => faddeeva_derivative(Complex64::new(a, b)).re,
            Self::FaddeevaDerivativeImaginary => faddeeva_derivative(Complex64::new(a, b)).im,
        }
    }

    /// Whether it asks which of two numbers is the greater.
    pub fn is_order(self) -> bool {
        matches!(self, Self::Less | Self::AtMost | Self::Greater | Self::AtLeast)
    }

    pub fn is_comparison(self) -> bool {
        self.is_order() || matches!(self, Self::Equal | Self::Unequal)
    }
}

/// `w′ = 2i/√π − 2 z w`. Far out those two cancel, and the asymptotic series takes over.
fn faddeeva_derivative(z: Complex64) -> Complex64 {
    let unit = Complex64::new(0.0, FRAC_2_SQRT_PI);
    if z.norm() < 50.0 {
        return unit - 2.0 * z * z.w();
    }
    let u = 0.5 * z.inv().powi(2);
    -unit * u * (1.0 + 3.0 * u * (1.0 + 5.0 * u * (1.0 + 7.0 * u * (1.0 + 9.0 * u))))
}
