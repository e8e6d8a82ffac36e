//! Arithmetic on jets.

use std::ops::{Add, Div, Mul, Neg, Sub};

use burn::tensor::Tensor;

use super::Jet;

impl Add for Jet {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.then(|jet| jet.add(other.0?))
    }
}

impl Mul for Jet {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        self.then(|jet| jet.multiply(other.0?))
    }
}

impl Neg for Jet {
    type Output = Self;

    fn neg(self) -> Self {
        self * -1.0
    }
}

impl Sub for Jet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.add(-other)
    }
}

impl Div for Jet {
    type Output = Self;

    fn div(self, other: Self) -> Self {
        self.mul(other.powi(-1))
    }
}

impl Add<f64> for Jet {
    type Output = Self;

    fn add(self, number: f64) -> Self {
        self.then(|jet| Ok(jet.mapped(jet.value.clone().add_scalar(number), |same| same)))
    }
}

impl Mul<f64> for Jet {
    type Output = Self;

    fn mul(self, number: f64) -> Self {
        let scale = |tensor: Tensor<2>| tensor.mul_scalar(number);
        self.then(|jet| Ok(jet.mapped(scale(jet.value.clone()), scale)))
    }
}

impl Sub<f64> for Jet {
    type Output = Self;

    fn sub(self, number: f64) -> Self {
        self.add(-number)
    }
}

impl Div<f64> for Jet {
    type Output = Self;

    fn div(self, number: f64) -> Self {
        self.mul(number.recip())
    }
}

/// An operator with a row of parameters on the right, and with a number on the left.
macro_rules! mixed_operators {
    ($($operator:ident::$method:ident = $reversed:expr;)*) => {$(
        impl $operator<Tensor<2>> for Jet {
            type Output = Self;

            fn $method(self, row: Tensor<2>) -> Self {
                let other = Self(self.components().and_then(|jet| jet.parameter(row)));
                self.$method(other)
            }
        }

        impl $operator<Jet> for f64 {
            type Output = Jet;

            fn $method(self, jet: Jet) -> Jet {
                let reversed: fn(f64, Jet) -> Jet = $reversed;
                reversed(self, jet)
            }
        }
    )*};
}

mixed_operators! {
    Add::add = |number, jet| jet.add(number);
    Sub::sub = |number, jet| jet.neg().add(number);
    Mul::mul = |number, jet| jet.mul(number);
    Div::div = |number, jet| jet.powi(-1).mul(number);
}
