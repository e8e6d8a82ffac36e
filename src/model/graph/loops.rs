//! One operation on a block of rows. Each cheap one gets a loop of its own, which the compiler can vectorize.

use super::elementary::{exp, has_log, has_power, has_sine, log, power, sine};
use super::functions::{Binary, Unary};

macro_rules! loops {
    ($function:expr, $each:ident, $($cheap:expr),*) => {
        match $function {
            $(function if function == $cheap => $each!($cheap),)*
            function => $each!(function),
        }
    };
}

/// Fills `out` by a `$fast` formula of the `$row`, and by the `$slow` one where that does not hold.
macro_rules! mostly {
    ($out:expr, $row:ident, $fast:expr, $holds:expr, $slow:expr) => {{
        let mut all_hold = true;
        for ($row, out) in $out.iter_mut().enumerate() {
            *out = $fast;
            all_hold &= $holds;
        }
        if !all_hold {
            for ($row, out) in $out.iter_mut().enumerate().filter(|&($row, _)| !$holds) {
                *out = $slow;
            }
        }
    }};
}

/// The [elementary](super::elementary) functions are only used if it `is_vectorized`.
#[inline(always)]
pub(super) fn unary(function: Unary, out: &mut [f64], a: &[f64], is_vectorized: bool) {
    use Unary::{Abs, Cos, Exp, Log, Negate, Reciprocal, Sin, Sqrt, WholePower};
    let a = &a[..out.len()];
    macro_rules! each {
        ($function:expr) => {
            for (out, a) in out.iter_mut().zip(a) {
                *out = $function.of(*a);
            }
        };
    }
    match function {
        Exp if is_vectorized => {
            for (out, a) in out.iter_mut().zip(a) {
                *out = exp(*a);
            }
        }
        Log if is_vectorized => mostly!(out, row, log(a[row]), has_log(a[row]), Log.of(a[row])),
        Sin | Cos if is_vectorized => {
            let quarters = u64::from(function == Cos);
            mostly!(out, row, sine(a[row], quarters), has_sine(a[row]), function.of(a[row]));
        }
        _ => loops!(function, each, Negate, Reciprocal, Sqrt, Abs, WholePower(2), WholePower(3)),
    }
}

#[inline(always)]
pub(super) fn binary(function: Binary, out: &mut [f64], [a, b]: [&[f64]; 2], is_vectorized: bool) {
    use Binary::{Add, Chain, Divide, Multiply, Power, Subtract};
    let (a, b) = (&a[..out.len()], &b[..out.len()]);
    macro_rules! each {
        ($function:expr) => {
            for (out, (a, b)) in out.iter_mut().zip(a.iter().zip(b)) {
                *out = $function.of(*a, *b);
            }
        };
    }
    match function {
        Power if is_vectorized => {
            mostly!(
                out,
                row,
                power(a[row], b[row]),
                has_power(a[row], b[row]),
                Power.of(a[row], b[row])
            );
        }
        _ => loops!(function, each, Add, Subtract, Multiply, Divide, Chain),
    }
}
